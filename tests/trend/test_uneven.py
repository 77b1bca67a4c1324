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

    assert peak(4000) < 5 * peak(1000)
