"""Sen's slopes and the Mann-Kendall test, against SciPy and definitions. All are simulated."""

import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import stqmle
from tests.trend.test_estimates import cube, fit_series, long
from validation.false_trends import noise

pytestmark = pytest.mark.filterwarnings("ignore:Units whose Sen")


def sen(series, formula="y ~ t", **options):
    return fit_series(series, formula, method="sen", **options).summary_frame()


def awkward(periods, n_units=30, seed=0):
    """Return series with a trend, of which a half have ties and two thirds have gaps."""
    rng = np.random.default_rng(seed)
    series = rng.normal(size=(periods, n_units)) + np.linspace(0, 1, periods)[:, None]
    series[:, ::2] = np.round(2 * series[:, ::2]) / 10
    return np.where(rng.random(series.shape) < np.arange(n_units) % 3 / 6, np.nan, series)


@pytest.mark.parametrize("periods", [12, 33, 45])
@pytest.mark.parametrize("repeats", [1, 3], ids=["distinct times", "tied times"])
def test_slopes_and_tests_are_scipys(periods, repeats):
    series, x = awkward(periods), np.arange(periods) // repeats
    table = sen(series, f"y ~ I(t // {repeats})")
    for y, row in zip(series.T, table.itertuples(), strict=True):
        seen = np.isfinite(y)
        assert_allclose(row.coef, stats.theilslopes(y[seen], x[seen]).slope, atol=1e-14)
        assert_allclose([row.mk_tau, row.mk_pvalue], stats.kendalltau(x[seen], y[seen]), atol=1e-14)


def test_seasons_compare_like_with_like():
    series = awkward(80) + 9 * np.sin(np.arange(80) % 4)[:, None].round()
    table = sen(series, "y ~ t + C(t % 4)")
    for y, row in zip(series.T, table.itertuples(), strict=True):
        pairs = itertools.combinations(np.flatnonzero(np.isfinite(y)), 2)
        slopes = np.array([(y[j] - y[i]) / (j - i) for i, j in pairs if (j - i) % 4 == 0])
        variance = denominator = 0
        for season in y.reshape(-1, 4).T:
            ties = pd.Series(season).value_counts().to_numpy()
            n = ties.sum()
            variance += (n * (n - 1) * (2 * n + 5) - ties @ ((ties - 1) * (2 * ties + 5))) / 18
            denominator += np.sqrt(n * (n - 1) * (n * (n - 1) - ties @ (ties - 1))) / 2
        score = np.sign(slopes).sum()
        expected = (
            np.median(slopes),
            score / denominator,
            2 * stats.norm.sf(abs(score) / variance**0.5),
        )
        assert_allclose([row.coef, row.mk_tau, row.mk_pvalue], expected, atol=1e-14)


@pytest.mark.filterwarnings("ignore:.*(one season of each year|unevenly spaced)")
@pytest.mark.parametrize("months", [[3, 4, 5], [4], [12, 1]])
def test_the_rise_through_a_season_is_no_trend(months):
    time = pd.date_range("2001-02", "2011-01-31", freq="3D")
    time = time[time.month.isin(months)]
    cycle = -12 * np.cos(2 * np.pi * time.day_of_year.to_numpy() / 365)
    series = cycle[:, None] + np.random.default_rng(0).normal(size=(len(time), 300))
    frame = long(series).assign(t=lambda rows: time[rows["t"]])
    formula = "y ~ years(t) + C(t.dt.month)"
    table = stqmle.trends(formula, frame, time="t", unit="unit", method="sen").summary_frame()
    assert (table[["pvalue", "mk_pvalue"]] < 0.05).mean().max() < 0.065
    x, year = time.year + (time.day_of_year - 1) / (365 + time.is_leap_year), time.year
    pairs = itertools.combinations(range(len(time)), 2)
    same = time.month.to_numpy()
    i, j = np.array([(i, j) for i, j in pairs if same[i] == same[j]]).T
    i, j = i[year[i] != year[j]], j[year[i] != year[j]]
    assert_allclose(table["coef"][0], np.median((series[j, 0] - series[i, 0]) / (x[j] - x[i])))


def test_a_season_that_crosses_new_year_is_one_season():
    time = pd.date_range("2001-10", "2006-09-30", freq="4D")
    wet, water_year = (time.month >= 10) | (time.month <= 3), time.year + (time.month >= 10)
    y = 10 * np.sin(2 * np.pi * time.day_of_year.to_numpy() / 365) * wet
    y += np.random.default_rng(0).normal(size=len(time))
    frame = pd.DataFrame({"y": y, "t": time, "wet": wet, "x": np.arange(len(time))})
    i, j = np.triu_indices(len(time), 1)
    slopes = ((y[j] - y[i]) / (j - i))[(wet[i] == wet[j]) & (water_year[i] != water_year[j])]
    fit = stqmle.trends("y ~ x + C(wet)", frame, time="t", method="sen")
    assert_allclose(fit.overall["coef"], np.median(slopes))


@pytest.mark.parametrize("years", [6, 10, 20])
def test_outliers_in_monthly_records_draw_the_note(years):
    rng, time = np.random.default_rng(0), pd.date_range("2001", periods=12 * years, freq="MS")
    shape = len(time), 100
    frame = long(rng.normal(size=shape) - 8 * (rng.random(shape) < 0.05))
    frame["t"] = time[frame["t"]]
    fit = stqmle.trends("y ~ years(t) + C(t.dt.month)", frame, time="t", unit="unit")
    assert 'method="sen"' in fit.summary().extra_txt


def test_dry_months_are_no_outliers_and_their_ties_are_noted():
    rng, time = np.random.default_rng(0), pd.date_range("2000", periods=360, freq="MS")
    usual = np.tile([100, 80, 40, 10, 0, 0, 0, 0, 5, 30, 60, 90], 30) * np.linspace(1, 0.55, 360)
    frame = long(usual[:, None] * rng.gamma(4, 0.25, (360, 40)))
    frame["t"] = time[frame["t"]]
    formula, keys = "y ~ years(t) + C(t.dt.month)", {"time": "t", "unit": "unit"}
    for data in (frame, frame.assign(y=frame["y"] * (rng.random(len(frame)) < 0.2))):
        assert "outliers" not in stqmle.trends(formula, data, **keys).summary().extra_txt
    with pytest.warns(stqmle.StqmleWarning, match="exactly zero, though Mann-Kendall"):
        stqmle.trends(formula, frame, **keys, method="sen")


def test_the_intervals_are_those_of_the_pseudo_values():
    series, t = awkward(25)[:, 1::2], np.arange(25)
    pseudo = np.full(series.shape, np.nan)
    for y, values in zip(series.T, pseudo.T, strict=True):
        x, y = t[np.isfinite(y)], y[np.isfinite(y)]
        slope, _, low, high = stats.theilslopes(y, x, 0.9)
        ranks = stats.rankdata(np.round(y - slope * x, 10))
        line = stats.linregress(x, ranks)
        scale = (high - low) / (2 * stats.norm.ppf(0.95)) / line.stderr
        values[x] = slope * x + scale * (ranks - line.intercept - line.slope * x)
    ours, expected = fit_series(series, method="sen"), fit_series(pseudo)
    assert_allclose(ours.summary_frame().iloc[:, :-2], expected.summary_frame(), rtol=1e-8)
    assert_allclose(ours.overall, expected.overall, rtol=1e-8)


def test_the_unit_of_measurement_changes_nothing():
    series = awkward(25)
    in_kelvin, in_celsius = sen(series + 273.15), sen(series)
    assert_allclose(in_kelvin, in_celsius, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("gamma", [0, 0.3, 0.6])
@pytest.mark.parametrize(
    "shape", [np.asarray, np.exp, np.round], ids=["Gaussian", "skewed", "tied"]
)
def test_few_units_show_a_false_trend(gamma, shape):
    table = sen(shape(noise(3000, 19, gamma, np.random.default_rng(1))))
    assert 0.005 < (table["pvalue"] < 0.05).mean() <= 0.065


def test_outliers_draw_a_note_and_sens_slope_resists_them():
    rng = np.random.default_rng(0)
    clean = rng.normal(0.7, 0.02, size=(32, 400))
    dimmed = clean * np.where(rng.random(clean.shape) < 0.1, 0.5, 1)
    plain, robust = fit_series(dimmed), fit_series(dimmed, method="sen")
    assert robust.summary_frame()["coef"].std() < 0.4 * plain.summary_frame()["coef"].std()
    assert 'method="sen"' in plain.summary().extra_txt
    assert "outliers" not in fit_series(clean).summary().extra_txt + robust.summary().extra_txt
    assert "Mann-Kendall" in robust.summary().extra_txt


def test_degenerate_series():
    series = np.random.default_rng(0).normal(size=(12, 6))
    series[:, 0], series[2:, 1], series[:, 2], series[:, 3] = np.nan, np.nan, 7, np.arange(12) / 10
    series[:, 4] = np.arange(12) == 9  # so many ties that Sen's interval is a point
    table = sen(series)
    assert table.iloc[:2].drop(columns="nobs").isna().all(axis=None)
    assert_allclose(table.loc[2:3, ["coef", "std_err", "mk_tau"]], [[0, 0, np.nan], [0.1, 0, 1]])
    assert table["coef"][4] == 0 and table["std_err"][4] > 0.02 and table["pvalue"][4] > 0.99


@pytest.mark.parametrize("right", ["t + np.sin(t)", "t * C(t % 2)", "t + I(t ** 2)"])
def test_other_numeric_terms_are_refused(right):
    with pytest.raises(stqmle.ModelError, match=r'categories.*method="ols"'):
        sen(awkward(12), f"y ~ {right}")


def test_long_records_hold_a_few_units_pairs_at_a_time(monkeypatch):
    series = np.random.default_rng(0).normal(size=(600, 200))
    monkeypatch.setattr("stqmle.trend.sen.PAIRS_AT_ONCE", 1)
    tracemalloc.start()
    table = sen(series[:, :40])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40 * 600 * 599 / 2 * 8 / 2
    assert_allclose(table["coef"][39], stats.theilslopes(series[:, 39]).slope)
    monkeypatch.setattr("stqmle.limits.MAX_PAIRS", 100_000)
    with pytest.raises(stqmle.LimitError, match=r"179,700 pairs.*seasons"):
        sen(series[:, :2])


def test_the_map_has_mann_kendall_and_groups_do_not():
    fit = stqmle.trends("v ~ year", cube(0.1), time="year", method="sen")
    maps, table = fit.to_xarray(), fit.summary_frame()
    assert_allclose(maps["mk_tau"].to_series().swaplevel()[table.index], table["mk_tau"])
    assert maps.attrs["method"] == "sen" and maps.attrs["prior"] == "flat"
    assert "mk_tau" not in fit.to_xarray("zone") and "mk_tau" not in fit.summary_frame("zone")
    assert_allclose(fit.overall["coef"], table["coef"].mean())
    with pytest.raises(stqmle.InputError, match="'sen'"):
        stqmle.trends("v ~ year", cube(), time="year", method="theil")


def test_a_source_that_changes_is_noticed():
    array = pytest.importorskip("dask.array")
    data = cube()
    values = data["v"].values
    lazy = array.map_blocks(
        lambda: values, chunks=values.shape, dtype=float, meta=values[:0, :0, :0]
    )
    fit = stqmle.trends(
        "v ~ year", data.assign(v=(data["v"].dims, lazy)), time="year", method="sen"
    )
    values[3] += 1
    with pytest.raises(stqmle.DataError, match="changed since the fit"):
        fit.summary_frame("zone")
