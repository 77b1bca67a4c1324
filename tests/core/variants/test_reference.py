"""The fits and tests of splm, spatialreg, nlme, plm and spdep on real panels."""

import functools
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stqmle
from validation.common import DATA

FILE = DATA / "panels" / "reference_models.json"
ROWS = json.loads(FILE.read_text()) if FILE.exists() else []


@functools.cache
def tables(dataset):
    return [pd.read_csv(FILE.parent / dataset / f"{name}.csv") for name in ("data", "edges")]


@functools.cache
def fit(dataset, formula, weights_column, **options):
    """A fit, which the rows of its several tests share."""
    frame, edges = tables(dataset)
    if weights_column:
        options["weights"] = frame.groupby(options["unit"])[weights_column].mean()
    return stqmle.qmle(formula, frame, W=edges, **options).fit()


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row['dataset']}-{row['peer'].split()[0]}")
def test_a_reference_row(row):
    options = row["options"]
    results = fit(row["dataset"], row["formula"], row.get("weights_unit_mean_of"), **options)
    if "test" in row:
        found = results.specification_tests().loc[row["test"], "statistic"]
        assert_allclose(found, row["statistic"], rtol=1e-6)
        return
    assert list(results.beta.index) == row["names"]
    assert_allclose((results.beta - row["beta"]) / results.bse[row["names"]], 0, atol=1e-4)
    if row.get("llf") is not None:
        assert_allclose(results.llf, row["llf"], rtol=0, atol=1e-6)
    for name, value in row["params"].items():
        flat = {"phi": 1e-3, "sigma2": 1e-4}.get(name, 0)
        assert_allclose(results.params[name], value, rtol=flat, atol=2e-5 * (name != "sigma2"))
    # With a lag theirs are from the expected information, and ours from the observed.
    if row.get("bse") and not options.get("spatial_lag"):
        assert_allclose(results.bse[row["names"]], row["bse"], rtol=1e-3)
    for kind in ("direct", "indirect", "total") if "impacts" in row else ():
        found = results.impacts().loc[row["impacts"]["terms"]]
        assert np.all(abs(found[kind] - row["impacts"][kind]) <= 1e-3 * found[f"{kind}_se"])
