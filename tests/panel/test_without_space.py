"""Models without spatial terms need no lattice or W, and those without serial terms no step."""

import threading
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import stqmle
from stqmle.panel.formula.functions import years as decimal_years


def stations(n=15, t=9):
    """Return simulated readings at scattered places and irregular moments."""
    rng = np.random.default_rng(0)
    when, unit = np.indices((t, n)).reshape(2, -1)
    dates = pd.Timestamp("2015") + pd.to_timedelta(np.cumsum(rng.uniform(5, 90, t)), unit="D")
    lon, lat = rng.uniform(0, 20, (2, n))[:, unit]
    rain, v = rng.normal(size=(2, n * t))
    placed = pd.DataFrame({"id": unit, "date": dates[when], "lon": lon, "lat": lat})
    return placed.assign(rain=rain, v=v + rain)


@pytest.mark.parametrize("keys", [{"unit": "id"}, {"coords": ("lon", "lat")}])
def test_no_dependence_is_least_squares(keys):
    data = stations().drop(index=[4, 50])
    fit = stqmle.qmle("v ~ rain", data, time="date", dependence="none", **keys).fit()
    ols = smf.ols("v ~ rain", data).fit()
    assert_allclose([*fit.beta, fit.llf], [*ols.params, ols.llf])
    assert "neighbours" not in str(fit.summary()).partition("Notes")[0]
    with pytest.raises(stqmle.InputError):
        stqmle.qmle("v ~ rain", data, time="date", dependence="spatial", **keys)


def test_spatial_dependence_uses_only_the_order_of_the_dates():
    data, chain = stations(), pd.DataFrame({"from": range(14), "to": range(1, 15)})
    keys = {"unit": "id", "W": chain, "dependence": "spatial"}
    counted = data.assign(date=data["date"].rank(method="dense"))
    ours, theirs = (stqmle.qmle("v ~ rain", each, time="date", **keys) for each in (data, counted))
    assert_allclose(ours.fit().params, theirs.fit().params)
    with pytest.raises(stqmle.DataError, match="no regular step"):
        stqmle.qmle("v ~ rain", data, time="date", unit="id", W=chain)


def test_blocks_need_places():
    model = stqmle.qmle("v ~ rain", stations(), time="date", unit="id", dependence="none")
    with pytest.raises(stqmle.InputError, match="where the units are"):
        model.fit("cluster", cov_kwds={"groups": "blocks"})


def test_unlinked_periods_are_forecast_off_their_step():
    data = stations()
    data["date"] = pd.Timestamp("2015") + 16 * pd.to_timedelta(data.index // 15, unit="D")
    fit = stqmle.qmle("v ~ rain", data, time="date", unit="id", dependence="none").fit()
    later = data[:3].assign(date=pd.Timestamp("2016-02-02"))
    assert_allclose(fit.forecast(later), fit.predict(later))


def test_a_single_series_needs_no_unit():
    data = stations().query("id == 0")
    found = stqmle.trends("v ~ years(date)", data, time="date").overall["coef"]
    years = decimal_years(data["date"])
    assert_allclose(found, np.polyfit(years, data["v"], 1)[0])


def test_fits_leave_the_warning_filters_of_other_threads_alone():
    data, seen, done = stations(), set(), threading.Event()

    def fit():
        formula = "v ~ rain.rank() + splag(rain)"
        chain = pd.DataFrame({"from": range(14), "to": range(1, 15)})
        stqmle.qmle(formula, data, time="date", unit="id", W=chain, dependence="spatial").fit()

    def watch():
        while not done.wait(1e-4):
            seen.update(each for each in warnings.filters if each[0] == "ignore")

    fit()  # imports may add filters of their own
    before, watcher = set(warnings.filters), threading.Thread(target=watch)
    watcher.start()
    try:
        fit()
    finally:
        done.set()
        watcher.join()
    assert [each for each in seen - before if issubclass(stqmle.StqmleWarning, each[2])] == []


def test_a_single_series_is_forecast():
    data = stations(n=1, t=30).assign(year=range(1991, 2021))
    keys = {"time": "year", "dependence": "temporal"}
    alone, named = (stqmle.qmle("v ~ rain", data[:-2], **keys, unit=u).fit() for u in (None, "id"))
    assert_allclose(alone.forecast(data[-2:]), named.forecast(data[-2:]))
    assert "A few units" not in str(alone.summary())


def test_visits_are_not_spread_over_a_daily_calendar():
    data = stations(t=12)
    data["date"] = pd.Timestamp("2015") + pd.to_timedelta((data.index // 15) ** 2, unit="D")
    keys = {"time": "date", "unit": "id", "dependence": "none", "missing": "raise"}
    assert stqmle.qmle("v ~ rain", data, **keys).fit().fill_gaps().empty


def test_fits_on_different_time_axes_are_not_nested():
    data, keys = stations(), {"time": "date", "unit": "id", "dependence": "temporal"}
    data["v"] += data["id"] % 3
    counted = stqmle.qmle("v ~ rain", data.assign(date=data.index // 15), **keys).fit()
    with pytest.raises(stqmle.ModelError, match="time between periods"):
        counted.compare_lr_test(stqmle.qmle("v ~ 1", data, **keys).fit())


def test_a_map_of_one_of_several_future_dates():
    axes = pytest.importorskip("matplotlib.figure").Figure().subplots()
    data = stations().assign(lon=lambda d: d["id"] % 5, lat=lambda d: d["id"] // 5)
    keys = {"time": "date", "coords": ("lon", "lat"), "dependence": "none"}
    fit = stqmle.qmle("v ~ rain", data, **keys).fit()
    later = data[:45].assign(date=pd.to_datetime(["2020-01", "2020-03", "2021-01"]).repeat(15))
    fit.plot_map("forecast", "2020-03-01", newdata=later, ax=axes)
    assert_allclose(axes.images[0].get_array().ravel(), fit.predict(later[15:30]))
    assert axes.get_title() == "2020-03-01"
