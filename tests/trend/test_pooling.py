"""`pool=True`: its power, its level, and what it leaves alone. All data are simulated."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.trend.test_estimates import fit_series
from validation.false_trends import noise

T = np.arange(19) - 9.0


def planted(n_units=3000):
    """Return independent noise, in which a tenth of the units have five standard errors' trend."""
    series = noise(n_units, 19, 0, np.random.default_rng(0))
    series[:, : n_units // 10] += 5 * (T / np.linalg.norm(T))[:, None]
    return series


def worth(series):
    text = " ".join(fit_series(series, pool=True).summary().extra_txt.split())
    return float(re.search(r"worth (\S+) independent", text)[1])


def test_strong_trends_are_marked_and_the_summary_foretells_it():
    alone, pooled = fit_series(planted()), fit_series(planted(), pool=True)
    marked = pooled.summary_frame()["pvalue_fdr"].to_numpy() < 0.05
    assert marked[:300].mean() > 0.8 and (alone.summary_frame()["pvalue_fdr"] < 0.05).mean() < 0.02
    foretold = re.search(r"pool=True about (\d+)%", " ".join(alone.summary().extra_txt.split()))
    assert abs(int(foretold[1]) - 100 * marked.mean()) < 2
    assert "pool=True" not in pooled.summary().extra_txt
    assert "pool=True" not in fit_series(planted()[:, 300:]).summary().extra_txt


def test_a_large_map_of_independent_errors_nearly_gets_the_t_test():
    series = noise(2000, 19, 0, np.random.default_rng(0))
    table = fit_series(series, pool=True).summary_frame()
    plain = np.array([stats.linregress(T, y).stderr for y in series.T]) * stats.t.ppf(0.975, 17)
    assert 0.97 < np.median((table["ci_upper"] - table["coef"]) / plain) < 1.08


@pytest.mark.parametrize("gamma", [0, 0.3, 0.6])
@pytest.mark.parametrize("gaps", [0, 0.3])
def test_few_units_show_a_false_trend(gamma, gaps):
    rng = np.random.default_rng(1)
    series = np.where(rng.random((19, 4000)) < gaps, np.nan, noise(4000, 19, gamma, rng))
    table = fit_series(series, pool=True).summary_frame()
    assert 0.015 < (table["pvalue"] < 0.05).mean() <= 0.065
    assert abs(table["gamma"].mean() - gamma) < 0.1


def test_copies_of_a_series_are_worth_one_unit():
    series = noise(500, 60, 0, np.random.default_rng(0))
    assert worth(series) > 100 and 4 <= worth(np.tile(series[:, :5], 40)) <= 6
    copies = np.tile(series[:, :1], 30)
    assert_allclose(*(fit_series(copies, pool=pool).summary_frame() for pool in (True, False)))


def test_slopes_and_groups_stay_and_other_levels_are_pooled_too():
    alone, pooled = fit_series(planted(300)), fit_series(planted(300), pool=True)
    by = pd.Series(np.arange(300) % 3).rename_axis("unit")
    pd.testing.assert_frame_equal(pooled.summary_frame(by), alone.summary_frame(by))
    table = pooled.summary_frame(alpha=0.01)
    assert_allclose(table["coef"], alone.summary_frame()["coef"])
    assert ((table["ci_lower"] * table["ci_upper"] > 0) == (table["pvalue"] < 0.01)).all()


def test_a_map_without_residuals_has_nothing_to_pool():
    assert (fit_series(np.ones((8, 3)), pool=True).summary_frame()["std_err"] == 0).all()
