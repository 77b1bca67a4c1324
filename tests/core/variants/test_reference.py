"""The fits and tests of splm, spatialreg, nlme, plm and spdep on real panels."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stqmle
from validation.common import DATA

FILE = DATA / "panels" / "reference_models.json"
ROWS = json.loads(FILE.read_text()) if FILE.exists() else []


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row['dataset']}-{row['peer'].split()[0]}")
def test_a_reference_row(row):
    frame, edges = (
        pd.read_csv(FILE.parent / row["dataset"] / f"{n}.csv") for n in ("data", "edges")
    )
    options = dict(row["options"])
    if column := row.get("weights_unit_mean_of"):
        options["weights"] = frame.groupby(options["unit"])[column].mean()
    results = stqmle.qmle(row["formula"], frame, W=edges, **options).fit()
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
