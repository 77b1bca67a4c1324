"""Records with several periods a year, whose intervals come from yearly sums. All are simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stqmle
from tests.trend.test_estimates import dense_mixture, xr
from validation.false_trends import noise

SEASONAL = "v ~ years(time) + C(time.dt.month)"
UNCERTAINTY = ["std_err", "pvalue", "ci_lower", "ci_upper", "gamma"]


def months(count, start="2001-01"):
    return pd.date_range(start, periods=count, freq="MS")


def record(time, n_units=3, gamma=0.3, seed=0):
    """Return weather on top of high and low calendar years, which follow AR(1)."""
    rng, year = np.random.default_rng(seed), np.array([date.year for date in time])
    levels = noise(n_units, np.ptp(year) + 1, gamma, rng)[year - year[0]]
    values = rng.normal(size=levels.shape) + 0.5 * levels
    return xr.Dataset({"v": (("time", "unit"), values)}, {"time": time, "unit": range(n_units)})


def units(data, formula=SEASONAL, **options):
    return stqmle.trends(formula, data, time="time", **options).summary_frame()


def notes(data, formula=SEASONAL, **options):
    return " ".join(
        stqmle.trends(formula, data, time="time", **options).summary().extra_txt.split()
    )


def by_definition(y, time, year):
    """The slope, gamma, standard error and p-value, from dense matrices and quadrature."""
    length = 365 + time.is_leap_year
    x = np.column_stack(
        [time.year + (time.day_of_year - 1) / length - 2000, pd.get_dummies(time.month)]
    )
    seen = np.isfinite(y)
    a = np.linalg.pinv(x[seen])[0]
    e = y[seen] - x[seen] @ np.linalg.lstsq(x[seen], y[seen], rcond=None)[0]
    z, s = (pd.Series(each).groupby(year[seen]).sum().to_numpy() for each in (e, a * e))
    line = np.column_stack([np.ones(len(z)), pd.Series(x[:, 0]).groupby(year).mean()])
    w, r = np.linalg.pinv(line)[1], z - line @ np.linalg.pinv(line) @ z
    factor = np.linalg.norm(s) / np.linalg.norm(w * r)
    sums, m = pd.Series(a).groupby(year[seen]).sum(), pd.Series(e).groupby(year[seen]).mean()
    m -= line @ np.linalg.pinv(line) @ m
    factor = max(factor, np.sqrt((sums @ sums) * (m @ m) / (w @ w) / (r @ r)))
    gamma, variance, pvalue = dense_mixture(z, line, 1)([a @ y[seen] / factor])
    return a @ y[seen], gamma, factor * np.sqrt(variance), pvalue


ALL = months(15 * 12)
WINTERS = ALL[ALL.month.isin([12, 1, 2])][2:-1]


@pytest.mark.parametrize(
    ("time", "year", "gaps"),
    [
        (ALL, ALL.year, 0),
        (ALL, ALL.year, 0.3),
        (ALL[3:-4], ALL.year[3:-4], 0),
        (ALL[10:-9], np.clip(ALL.year[10:-9], 2002, 2014), 0),  # short ends join their neighbours
        (WINTERS, WINTERS.year + (WINTERS.month == 12), 0),
    ],
)
@pytest.mark.filterwarnings("ignore:.*one season of each year")
def test_the_error_is_that_of_the_yearly_sums(time, year, gaps):
    data = record(time)
    data["v"] = data["v"].where(np.random.default_rng(1).random(data["v"].shape) >= gaps)
    table = units(data)[["coef", "gamma", "std_err", "pvalue"]]
    expected = [by_definition(y, time, np.asarray(year)) for y in data["v"].values.T]
    assert_allclose(table, expected, rtol=0.015, atol=2e-3)


@pytest.mark.parametrize(
    "time",
    [
        months(240),
        months(131, "2001-08"),
        pd.date_range("2001", "2016", freq="16D"),
        pd.Timestamp("2001") + pd.to_timedelta(np.arange(300) ** 1.5, unit="D").round("h"),
        xr.date_range("2001", periods=180, freq="MS", calendar="360_day", use_cftime=True),
        xr.date_range("2001", periods=500, freq="10D", calendar="noleap", use_cftime=True),
    ],
    ids=["months", "partial", "16 days", "uneven", "360 days", "no leap"],
)
@pytest.mark.parametrize("method", ["ols", "sen"])
def test_few_units_and_regions_show_a_false_trend(time, method):
    fit = stqmle.trends(SEASONAL, record(time, 1500), time="time", method=method)
    for by in (None, pd.Series(np.arange(1500) // 2).rename_axis("unit")):
        assert 0.005 < (fit.summary_frame(by)["pvalue"] < 0.05).mean() < 0.065


@pytest.mark.parametrize(("early", "n_full"), [(0.15, 5), (0.25, 3)])
def test_a_record_that_grows_denser_holds_its_level(early, n_full):
    time, rng = months(240), np.random.default_rng(2)
    data = record(time, 3000, gamma=0)
    data["v"] += record(time, 1000, gamma=0, seed=1)["v"].values.repeat(3, axis=1)
    share = np.where(time.year <= 2020 - n_full, early, 1)[:, None]
    fit = stqmle.trends(SEASONAL, data.where(rng.random((240, 3000)) < share), time="time")
    for by in (None, data["unit"] // 3):
        assert 0.01 < (fit.summary_frame(by)["pvalue"] < 0.05).mean() < 0.065
    pairs = fit.differences((data["unit"] // 3).clip(max=100))
    assert (pairs["pvalue"] < 0.05).mean() < 0.065


@pytest.mark.filterwarnings("ignore::stqmle.StqmleWarning")
def test_yearly_visits_and_a_column_named_year_stay_annual():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"site": np.tile(range(30), 15), "t": np.repeat(range(15), 30)})
    days = np.round(365.25 * frame["t"]) + rng.integers(0, 60, len(frame))
    frame["date"] = pd.Timestamp("2001-06") + pd.to_timedelta(days, unit="D")
    frame = frame.assign(v=rng.normal(size=len(frame)), year=frame["t"] / 2)
    for formula, time in (("v ~ years(date)", "date"), ("v ~ year", "t")):
        fit = stqmle.trends(formula, frame, time=time, unit="site")
        assert fit.to_xarray().attrs["autoregression"] == "by period"


def test_a_few_monthly_sites_among_annual_ones_get_yearly_sums():
    data = record(ALL, 60)
    mixed = data.where((data["unit"] == 0) | (data["time"].dt.month == 7))
    assert_allclose(units(mixed).iloc[0, :4], units(data).iloc[0, :4])


def test_a_complete_group_is_its_mean_series():
    data = record(ALL, 6)
    group = stqmle.trends(SEASONAL, data, time="time").overall
    assert_allclose(group[UNCERTAINTY], units(data.mean("unit")).iloc[0][UNCERTAINTY], rtol=1e-8)


def test_every_way_of_giving_the_years_agrees():
    frame = record(ALL).to_dataframe().reset_index()
    frame["month"], frame["step"] = frame["time"].dt.month, frame.index // 3
    frame["decimal"] = (2001 + frame["step"] / 12).round(3)
    frame["text"], frame["period"] = frame["time"].astype(str), frame["time"].dt.to_period("M")
    tables = [
        stqmle.trends(
            "v ~ years(decimal) + C(month)", frame, time=time, unit="unit"
        ).summary_frame()
        for time in ("time", "text", "period", "decimal", "step")
    ]
    for table in tables[1:]:
        assert_allclose(table, tables[0], rtol=1e-8)
    undeclared = stqmle.trends("v ~ decimal + C(month)", frame, time="decimal", unit="unit")
    assert "write years(decimal)" in " ".join(undeclared.summary().extra_txt.split())
    by_step = stqmle.trends("v ~ decimal", frame, time="step", unit="unit")
    assert "how long a year is" in " ".join(by_step.summary().extra_txt.split())
    counted = stqmle.trends("v ~ step + C(month)", frame, time="step", unit="unit")
    assert "years(2001 + step / 12)" in " ".join(counted.summary().extra_txt.split())


def test_too_few_years_keep_the_intervals_by_period_and_say_so():
    data = record(months(48))
    dates = data["time"].dt
    decimal = dates.year + (dates.dayofyear - 1) / (365 + dates.is_leap_year)
    steps = data.assign(x=decimal, month=data["time"].dt.month).assign_coords(time=np.arange(48))
    assert_allclose(units(data), units(steps, "v ~ x + C(month)"), rtol=1e-7)
    assert "need 5 years, and the record has 4" in notes(data)
    assert "sums of the 5 years" in notes(record(months(60)))
    assert "yearly sums" not in notes(
        record(pd.date_range("2001", periods=4, freq="YS")), "v ~ years(time)"
    )


def test_a_short_unit_in_a_long_record_keeps_its_slope_and_widens_the_mean():
    data = record(ALL, 1200)
    short = data["unit"] % 4 == 0
    data["v"] = data["v"].where(~short | (data["time"].dt.year == 2005))
    fit = stqmle.trends("v ~ years(time)", data, time="time")
    alone = units(data.isel(unit=[0]).dropna("time"), "v ~ years(time)")
    assert_allclose(fit.summary_frame().iloc[0][:4], alone.iloc[0][:4], rtol=0.03)
    assert "too few years for yearly sums: 300" in " ".join(fit.summary().extra_txt.split())
    assert (fit.summary_frame(data["unit"] // 4)["pvalue"] < 0.05).mean() < 0.065


@pytest.mark.parametrize("column", ["index", "step", "one year", "weather"])
def test_other_regressors_hold_their_level_without_wasting_power(column):
    rng, t = np.random.default_rng(1), np.arange(240)
    columns = {"index": noise(1, 240, 0.9, rng)[:, 0], "weather": rng.normal(size=240)}
    columns |= {"step": 1.0 * (t > 130), "one year": 1.0 * (t // 12 == 3)}
    data = record(months(240), 2000, gamma=0.6).assign(x=("time", columns[column]))
    for term in ("x", "years(time)"):
        assert 0.02 < (units(data, SEASONAL + " + x", term=term)["pvalue"] < 0.05).mean() < 0.07


def test_annual_dates_that_cross_new_year_stay_annual():
    days = np.round(365.25 * np.arange(20)) + 4 * (np.arange(20) % 2)
    time = pd.Timestamp("2000-12-29") + pd.to_timedelta(days, unit="D")
    assert "within a year" not in notes(record(time), "v ~ years(time)")


@pytest.mark.parametrize("options", [{}, {"method": "sen", "pool": True}])
def test_dask_agrees_with_memory(options, monkeypatch):
    pytest.importorskip("dask")
    monkeypatch.setattr("stqmle.panel.batches.BATCH_CELLS", 60)
    data = record(months(84), 12).drop_isel(time=9)
    data = data.where(data["v"] < 1.5).assign(x=("unit", np.arange(12.0)))
    loaded, chunked = (
        stqmle.trends(SEASONAL, each, time="time", **options) for each in (data, data.chunk(time=9))
    )
    assert_allclose(chunked.summary_frame(alpha=0.1), loaded.summary_frame(alpha=0.1), rtol=1e-8)
    assert_allclose(chunked.regress("~ x"), loaded.regress("~ x"), rtol=1e-8)
    assert chunked.detrended().chunks
    xr.testing.assert_allclose(chunked.detrended(), loaded.detrended())
