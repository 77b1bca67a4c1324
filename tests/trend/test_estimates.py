"""Slopes against xarray and statsmodels, and their uncertainty against its dense definition."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import integrate, stats

import stqmle
from stqmle.trend.mixture import Mixture
from validation.false_trends import noise, ours

xr = pytest.importorskip("xarray")


def cube(gaps=0.0, shape=(19, 6, 7), seed=0):
    rng, dims = np.random.default_rng(seed), ("year", "lat", "lon")
    values = 280 + rng.normal(size=shape) + rng.normal(size=(shape[0], 1, 1))
    values[rng.random(shape) < gaps] = np.nan
    axes = [2001 + np.arange(shape[0]), 70.0 - 5 * np.arange(shape[1]), 5.0 * np.arange(shape[2])]
    data = xr.Dataset({"v": (dims, values)}, dict(zip(dims, axes, strict=True)))
    data["zone"] = dims[1:], rng.choice(["a", "b", "c"], shape[1:])
    return data.assign(people=(dims[1:], rng.exponential(size=shape[1:])))


def long(series):
    t, unit = np.indices(series.shape).reshape(2, -1)
    return pd.DataFrame({"y": series.ravel(), "t": t, "unit": unit})


def fit_series(series, formula="y ~ t", **options):
    return stqmle.trends(formula, long(series), time="t", unit="unit", **options)


@pytest.mark.parametrize("gaps", [0, 0.4])
@pytest.mark.parametrize("weights", [None, "area", "people"])
def test_units_are_polyfit_and_groups_their_weighted_means(gaps, weights):
    data = cube(gaps)
    fit = stqmle.trends("v ~ year", data, time="year", weights=weights)
    slopes = data["v"].polyfit("year", 1)["polyfit_coefficients"].sel(degree=1, drop=True)
    assert_allclose(fit.to_xarray()["coef"], slopes, atol=1e-9, rtol=0)
    given = {None: 1, "area": np.cos(np.radians(data["lat"])), "people": data["people"]}
    weight = given[weights] * xr.ones_like(slopes)
    means = (slopes * weight).groupby(data["zone"]).sum() / weight.groupby(data["zone"]).sum()
    assert_allclose(fit.summary_frame("zone")["coef"], means, atol=1e-10, rtol=0)
    assert_allclose(fit.overall["coef"], slopes.weighted(weight).mean(), atol=1e-10, rtol=0)
    pairs = fit.differences("zone")
    assert list(pairs.index) == [("b", "a"), ("c", "a"), ("c", "b")]
    assert_allclose(pairs["coef"], means.values[[1, 2, 2]] - means.values[[0, 0, 1]], atol=1e-10)
    assert fit.overall["nobs"] == data["v"].count() == fit.summary_frame()["nobs"].sum()


def dense_mixture(y, x, column):
    """The posterior of gamma and the slope's tail by adaptive quadrature, from dense matrices."""
    seen = np.flatnonzero(np.isfinite(y))
    y, x = y[seen] - np.nanmean(y), x[seen]
    c, df = np.linalg.pinv(x)[column], len(y) - x.shape[1]

    def parts(gamma, size):
        v = gamma ** np.abs(seen[:, None] - seen)
        gram = x.T @ np.linalg.solve(v, x)
        resid = y - x @ np.linalg.solve(gram, x.T @ np.linalg.solve(v, y))
        squares = resid @ np.linalg.solve(v, resid)
        logs = np.linalg.slogdet(v)[1] + np.linalg.slogdet(gram)[1] + df * np.log(squares / df)
        se = np.sqrt(squares / df * c @ v @ c)
        return np.exp(-logs / 2) * np.array([1, gamma, se**2, *(2 * stats.t.sf(size / se, df))])

    def at(size):
        found = integrate.quad_vec(lambda g: parts(g, np.abs(size)), -1, 1, epsrel=1e-6)[0]
        return found[1:] / found[0]

    return at


@pytest.mark.parametrize(
    ("periods", "gaps", "gamma"), [(19, 0, 0.3), (24, 0.35, 0.7), (120, 0.2, 0.9)]
)
def test_the_uncertainty_is_the_mixture_over_gamma(periods, gaps, gamma):
    rng, t = np.random.default_rng(periods), np.arange(periods)
    series = np.where(rng.random((periods, 3)) < gaps, np.nan, noise(3, periods, gamma, rng))
    series[[0, -1], 0] = 1.0
    table = fit_series(series, "y ~ t + C(t % 2)").summary_frame(alpha=0.1)
    for y, row in zip(series.T, table.itertuples(), strict=True):
        at = dense_mixture(y, np.column_stack([t**0, t, t % 2]), 1)
        mean, variance, pvalue, level = at([row.coef, row.ci_upper - row.coef])
        found = [row.gamma, row.std_err, row.pvalue, 0.1]
        assert_allclose(found, [mean, np.sqrt(variance), pvalue, level], rtol=0.015, atol=1e-3)


def test_a_complete_group_is_its_mean_series():
    data = cube()
    fit, means = (
        stqmle.trends("v ~ year", data, time="year"),
        data["v"].groupby(data["zone"]).mean(),
    )
    means = means.transpose("year", "zone").values
    series = np.column_stack([means, means[:, 1] - means[:, 0]])
    found = pd.concat([fit.summary_frame("zone"), fit.differences("zone")[:1]])
    columns = ["coef", "std_err", "pvalue", "ci_lower", "gamma"]
    assert_allclose(found[columns], fit_series(series).summary_frame()[columns], atol=1e-9)


def test_each_unit_has_its_own_seasons_even_if_it_never_sees_one():
    rng, t = np.random.default_rng(0), np.arange(96)
    series = rng.normal(size=(96, 5)) + 9 * rng.normal(size=(12, 5))[t % 12]
    series[rng.random(series.shape) < 0.3] = np.nan
    series[t % 12 == 0, 1] = series[t % 12 > 8, 2] = np.nan
    table = fit_series(series, "y ~ C(t % 12) + t").summary_frame()
    for unit, rows in long(series).dropna().groupby("unit"):
        assert_allclose(table["coef"][unit], smf.ols("y ~ C(t % 12) + t", rows).fit().params["t"])
        alone = stqmle.trends("y ~ C(t % 12) + t", rows, time="t", unit="unit").summary_frame()
        assert_allclose(table["std_err"][unit], alone["std_err"].item(), rtol=1e-3)


def test_units_with_too_little_get_nan_and_are_counted():
    series = np.random.default_rng(0).normal(size=(12, 6))
    series[:, 0], series[2:, 1], series[5:, 2], series[:, 3] = np.nan, np.nan, np.nan, 7.0
    fit = fit_series(series)
    table = fit.summary_frame()
    assert list(table["nobs"]) == [0, 2, 5, 12, 12, 12] and fit.n_too_few == 2
    assert list(table["coef"].isna()) == [True, True, False, False, False, False]
    assert table["std_err"][3] == 0 and np.isnan(table["pvalue"][3])
    assert_allclose(fit.overall["coef"], table["coef"].mean())
    notes = fit.summary().extra_txt
    assert "left out of the means: 2." in notes and "no p-value: 1." in notes
    assert "half of the record: 1." in notes and fit_series(series, min_nobs=6).n_too_few == 3


def test_scale_and_raw_years_cost_no_digits():
    series = np.random.default_rng(0).normal(size=(19, 4))
    series[3, 1] = np.nan
    formula = "y ~ I(t + 2001) + I((t + 2001) ** 2)"
    found = fit_series(1e6 + series, formula, term="I((t+2001)**2)").summary_frame()
    expected = fit_series(series, "y ~ t + I(t ** 2)", term="I(t ** 2)").summary_frame()
    assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("gamma", [0, 0.3, 0.6])
def test_few_units_show_a_false_trend(gamma):
    assert 0.015 < ours(noise(4000, 19, gamma, np.random.default_rng(1))) <= 0.065


@pytest.mark.parametrize("shared", [0.0, 1.0, 5.0])
def test_groups_of_short_staggered_records_are_covered(shared):
    """Each unit sees a third of the record, so the mean series alone would be far too sure."""
    rng, groups, size, t = np.random.default_rng(2), 600, 8, np.arange(30)[:, None]
    series = rng.normal(size=(30, groups * size)) + shared * rng.normal(size=(30, groups)).repeat(
        size, 1
    )
    start = np.tile(np.linspace(0, 20, size).round(), groups)
    fit = fit_series(np.where((t >= start) & (t < start + 10), series, np.nan))
    table = fit.summary_frame(pd.Series(np.arange(groups).repeat(size)))
    assert 0.92 < (table["pvalue"] > 0.05).mean() < 0.995  # it errs wide when shocks are shared


@pytest.mark.parametrize("response", ["v", "np.log(v)"])
def test_dask_agrees_with_memory_across_bands(response, monkeypatch):
    pytest.importorskip("dask")
    monkeypatch.setattr("stqmle.panel.batches.BATCH_CELLS", 30)
    data = cube(0.3).drop_sel(year=2005)
    data["v"][:, 2:4, 1:] = np.nan
    data["index"] = "year", np.where(data["year"] == 2009, np.nan, np.sin(data["year"]))
    loaded, chunked = (
        stqmle.trends(f"{response} ~ year + index", each, time="year", weights="area")
        for each in (data, data.chunk(year=4))
    )
    for by in (None, "zone"):
        pd.testing.assert_frame_equal(
            chunked.summary_frame(by), loaded.summary_frame(by), rtol=1e-8
        )
    xr.testing.assert_allclose(chunked.to_xarray(), loaded.to_xarray())


def test_blocks_and_the_limit_on_gaps_change_nothing(monkeypatch):
    data = cube(0.6)
    whole = stqmle.trends("v ~ year", data, time="year")
    monkeypatch.setattr("stqmle.trend.estimates.BLOCK_NUMBERS", 200)
    monkeypatch.setattr("stqmle.limits.MAX_GAPS", 5)
    blockwise = stqmle.trends("v ~ year", data, time="year")
    for by in (None, "zone"):
        pd.testing.assert_frame_equal(
            blockwise.summary_frame(by), whole.summary_frame(by), rtol=1e-8
        )


@pytest.mark.parametrize("df", [1, 2, 3, 16, 17, 300, 301, 302])
def test_the_mixture_of_one_scale_is_students_t(df):
    t = np.r_[0, np.geomspace(1e-3, 30, 200)]
    ones = np.ones((len(t), 1))
    mixture = Mixture(np.zeros(1), ones, ones, np.full(len(t), df))
    assert_allclose(mixture.tail(t), 2 * stats.t.sf(t, df), rtol=1e-8)
    assert_allclose(mixture.reach(1e-7), stats.t.isf(5e-8, df), rtol=1e-7)
