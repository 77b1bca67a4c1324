"""Trends at uneven dates, and in long records. All data are simulated."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import stqmle


def scenes(n_units, gamma, seed):
    """Return 40 scenes at odd times, whose errors decay by `gamma` in a median interval."""
    rng = np.random.default_rng(seed)
    days = np.cumsum(rng.uniform(3, 60, 40))
    times = days / np.median(np.diff(days))
    errors = np.linalg.cholesky(gamma ** np.abs(times[:, None] - times))
    series = errors @ rng.normal(size=(40, n_units))
    t, unit = np.indices(series.shape).reshape(2, -1)
    dates = pd.Timestamp("2014") + pd.to_timedelta(days, unit="D")
    frame = pd.DataFrame({"v": series.ravel(), "date": dates[t], "day": days[t], "unit": unit})
    return frame, series, days, times


def test_the_error_is_the_dense_mixture_over_gamma():
    frame, series, days, times = scenes(2, 0.6, 0)
    table = stqmle.trends("v ~ day", frame, time="date", unit="unit").summary_frame()
    x, order = np.column_stack([days**0, days]), np.arange(40)
    slope = np.linalg.pinv(x)[1]
    for y, row in zip(series.T, table.itertuples(), strict=True):

        def parts(gamma, y=y):
            v = abs(gamma) ** np.abs(times[:, None] - times)
            v *= np.sign(gamma) ** np.abs(order[:, None] - order)
            gram = x.T @ np.linalg.solve(v, x)
            resid = y - x @ np.linalg.solve(gram, x.T @ np.linalg.solve(v, y))
            variance = resid @ np.linalg.solve(v, resid) / 38
            logs = np.linalg.slogdet(v)[1] + np.linalg.slogdet(gram)[1] + 38 * np.log(variance)
            return np.exp(-logs / 2) * np.array([1, gamma, variance * slope @ v @ slope])

        total, gamma, variance = integrate.quad_vec(parts, -0.9999, 0.9999, points=[0])[0]
        assert_allclose(row.coef, slope @ y)
        assert_allclose([row.gamma, row.std_err**2], [gamma / total, variance / total], rtol=0.03)


@pytest.mark.parametrize("gamma", [0.01, 0.6])
def test_few_trends_are_found_where_there_are_none(gamma):
    frame = scenes(3000, gamma, 1)[0]
    fit = stqmle.trends("v ~ years(date)", frame, time="date", unit="unit")
    assert 0.025 < (fit.summary_frame()["pvalue"] < 0.05).mean() < 0.065
    assert "unevenly spaced" in str(fit.summary())


def test_memory_grows_in_proportion_to_the_periods():
    def peak(periods):
        t, unit = np.indices((periods, 3)).reshape(2, -1)
        values = np.random.default_rng(0).normal(size=len(t))
        frame = pd.DataFrame({"v": values, "t": t, "unit": unit}).drop(index=[7, 50])
        tracemalloc.start()
        stqmle.trends("v ~ t", frame, time="t", unit="unit").summary_frame()
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(4000) < min(5 * peak(1000), 30e6)


def visits(days, n_units=300):
    """Return each unit's visits, whose errors have the correlation 0.5 over its median interval."""
    rng, parts = np.random.default_rng(1), []
    for unit in range(n_units):
        own = days(rng)
        apart = np.abs(own[:, None] - own) / np.median(np.diff(own))
        values = np.linalg.cholesky(0.5**apart) @ rng.normal(size=len(own))
        dates = pd.Timestamp("2005") + pd.to_timedelta(own, unit="D")
        parts.append(pd.DataFrame({"unit": unit, "date": dates, "v": values}))
    return pd.concat(parts, ignore_index=True)


@pytest.mark.filterwarnings("ignore:.*is unevenly spaced")
@pytest.mark.parametrize(
    "days",
    [
        lambda rng: np.cumsum(rng.integers(15, 60, 20)),
        lambda rng: 16 * np.arange(20) + rng.integers(2),
    ],
)
def test_units_with_their_own_dates(days):
    with pytest.warns(stqmle.StqmleWarning, match="seen on different dates"):
        fit = stqmle.trends("v ~ years(date)", visits(days), time="date", unit="unit")
    table = fit.summary_frame()
    assert 0.92 < ((table["ci_lower"] < 0) & (table["ci_upper"] > 0)).mean() < 0.995
    assert fit.overall["std_err"] > 0.9 * table["coef"].sem()


def test_dates_and_periods_give_the_same_intervals():
    frame = visits(lambda _: 365 * (np.arange(20) // 2) + 150 * (np.arange(20) % 2), 5)
    found, wanted = (
        stqmle.trends("v ~ years(date)", frame.assign(date=dates), time="date", unit="unit")
        for dates in (frame["date"].dt.to_period("D"), frame["date"])
    )
    assert_allclose(found.summary_frame(), wanted.summary_frame())


def test_overlapping_scenes_are_warned_of():
    frame = scenes(2, 0.6, 0)[0]
    again = frame[:2].assign(date=frame["date"][0] + pd.Timedelta(seconds=24), v=0.0)
    with pytest.warns(stqmle.StqmleWarning, match="far closer than usual"):
        stqmle.trends("v ~ years(date)", pd.concat([frame, again]), time="date", unit="unit")


def test_sparse_units_leave_complete_ones_as_they_are():
    t, unit = np.indices((60, 65)).reshape(2, -1)
    frame = pd.DataFrame({"v": np.random.default_rng(0).normal(size=len(t)), "t": t, "unit": unit})
    mixed, alone = frame.query("unit < 5 or t % 10 == 0"), frame.query("unit < 5")
    found, wanted = (stqmle.trends("v ~ t", each, time="t", unit="unit") for each in (mixed, alone))
    assert_allclose(found.summary_frame()["std_err"][:5], wanted.summary_frame()["std_err"])
