"""Fits by R's spatialreg, splm and nlme, and by least squares."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import stqmle
from tests.cases import make_case

FIXTURES = Path(__file__).parents[1] / "fixtures"


def assert_matches(results, row):
    assert results.converged and not results.on_boundary
    assert_allclose(
        results.theta[["lambda", "gamma"]], [row["lambda"], row["gamma"]], atol=1e-5, rtol=0
    )
    assert_allclose((results.beta - row["beta"]) / row["bse"], 0, atol=1e-4)
    assert_allclose(results.bse[: len(row["bse"])], row["bse"], rtol=1e-4)
    assert_allclose(results.sigma2, row["sigma2"], rtol=1e-5)
    if row["llf"] is not None:
        assert_allclose(results.llf, row["llf"], atol=1e-6, rtol=0)


@pytest.mark.parametrize("row", json.loads((FIXTURES / "r_fits.json").read_text()))
def test_the_projects_own_r_fits(backend, row):
    data = pd.read_csv(FIXTURES / "simulated_panel.csv").drop(index=row["gaps"])
    edges = pd.read_csv(FIXTURES / "simulated_edges.csv")
    options = {name: row[name] for name in ("dependence", "transform")}
    assert_matches(
        stqmle.qmle("y ~ x + t", data, time="t", unit="id", W=edges, **options).fit(), row
    )


def test_reference_fits_of_real_panels(backend, shared_data):
    rows = json.loads((shared_data / "panels" / "reference.json").read_text())
    assert rows
    for row in rows:
        folder = shared_data / "panels" / row["dataset"]
        data, edges = pd.read_csv(folder / "data.csv"), pd.read_csv(folder / "edges.csv")
        names = ("time", "unit", "dependence", "transform", "unit_effects")
        model = stqmle.qmle(row["formula"], data, W=edges, **{name: row[name] for name in names})
        assert_matches(model.fit(), row)


@pytest.mark.parametrize("gaps", [None, "period"])
@pytest.mark.parametrize(
    "formula", ["y ~ x + year * C(group)", "y ~ 0 + C(group) + x", "y ~ 0 + x"]
)
def test_no_dependence_is_least_squares(formula, gaps):
    case = make_case(gaps=gaps)
    results, ols = case.model(formula, dependence="none").fit(), smf.ols(formula, case.frame).fit()
    assert_allclose(np.sort(results.beta), np.sort(ols.params), rtol=1e-10)
    shrink = np.sqrt(ols.df_resid / ols.nobs)
    assert_allclose(np.sort(results.bse[:-1]), np.sort(ols.bse) * shrink, rtol=1e-10)
    assert_allclose(results.llf, ols.llf, rtol=1e-12)
    assert (results.nobs, results.df_model, results.df_resid) == (
        ols.nobs,
        ols.df_model,
        ols.df_resid,
    )
    pd.testing.assert_series_equal(results.resid.dropna(), ols.resid, check_names=False)
