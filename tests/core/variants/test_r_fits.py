"""Fits of a simulated panel by R's spatialreg and nlme, from fixtures/make_r_panel_fits.R."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stqmle

FIXTURES = Path(__file__).parents[2] / "fixtures"
ROWS = json.loads((FIXTURES / "r_panel_fits.json").read_text())


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row["peer"].split()[0])
def test_it_matches_r(row):
    data = pd.read_csv(FIXTURES / "simulated_panel.csv").drop(index=row["gaps"])
    data = data.assign(lasting=data["y"] + 2 * np.sin(data["id"]), size=1 + data["id"] % 4)
    keys = {"time": "t", "unit": "id", "W": pd.read_csv(FIXTURES / "simulated_edges.csv")}
    results = stqmle.qmle(row["formula"], data, **keys, **row["options"]).fit()
    assert ("impacts" in row) == (row["options"].get("transform") == "row")
    bse = results.bse[results.beta.index]
    assert results.converged and not results.on_boundary
    assert_allclose(results.llf, row["llf"], rtol=0, atol=1e-6)
    assert_allclose((results.beta - row["beta"]) / bse, 0, atol=1e-4)
    assert set(results.params.index) == {*results.beta.index, *row["params"]}
    for name, value in row["params"].items():
        assert abs(results.params[name] - value) < 1e-4 * results.bse[name], name
    if "bse" in row:
        assert_allclose(bse, row["bse"], rtol=1e-4)
    if "effects" in row:
        assert_allclose(results.unit_effects.sort_index(), row["effects"], rtol=0, atol=1e-4)
    for kind, values in row.get("impacts", {}).items():
        found = results.impacts().loc[["t", "x"]]
        assert_allclose((found[kind] - values) / found[f"{kind}_se"], 0, atol=1e-4)
