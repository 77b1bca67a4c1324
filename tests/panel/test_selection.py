"""Which rows and units enter a model: ``subset=`` and ``islands=``; and values by unit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stqmle
from stqmle.panel.data_arguments import by_unit
from tests.cases import lattice, on_lattice


@pytest.fixture
def coast():
    """The corner cell is cut off by sea, and is a zone of its own."""
    frame = lattice(7, 7, 6)
    frame["zone"] = np.where(
        frame["r"] + frame["c"] == 0, "isle", np.where(frame["r"] < 4, "n", "s")
    )
    return frame.assign(y=frame["y"].mask(frame["r"] + frame["c"] == 1))


def forms(frame):
    pytest.importorskip("dask")
    raster = frame.set_index(["t", "r", "c"]).to_xarray()
    raster["zone"] = raster["zone"].isel(t=0, drop=True)
    return {"frame": frame, "raster": raster, "dask": raster.chunk(t=2)}


@pytest.mark.parametrize("form", ["frame", "raster", "dask"])
def test_dropping_islands_is_fitting_without_their_rows(coast, form):
    expected = on_lattice(coast.query("r + c > 1"), "y ~ z + C(zone)").fit()
    found = on_lattice(forms(coast)[form], "y ~ z + C(zone)", islands="drop").fit()
    pd.testing.assert_series_equal(found.params, expected.params, atol=1e-7)
    assert "Units without neighbours, left out: 1." in found.summary().extra_txt


def test_islands_from_arrays_and_in_a_directed_graph():
    frame = lattice(6, 1, 12)
    w = stqmle.Weights.from_neighbours({0: [], 1: [0], 2: [1, 3], 3: [4], 4: [5, 2], 5: [2]})
    keys = {"time": frame["t"], "unit": frame["r"], "W": w, "dependence": "spatial"}
    model = stqmle.STQMLE(frame["y"], frame[["z"]], islands="drop", **keys)
    assert list(model.panel.layout.units) == [2, 3, 4, 5]
    with pytest.raises(stqmle.InputError, match="islands='yes'"):
        stqmle.STQMLE(frame["y"], frame[["z"]], islands="yes", **keys)


@pytest.mark.parametrize("form", ["frame", "raster", "dask"])
@pytest.mark.parametrize("condition", ["t > 0", "r + c > 2", "z > -1.5"])
def test_subset_is_fitting_those_rows(coast, form, condition):
    data = forms(coast)[form]
    mask = eval(condition, {name: data[name] for name in "trcz"})
    expected = on_lattice(coast.query(condition)).fit().params
    assert_allclose(on_lattice(data, subset=mask).fit().params, expected, atol=1e-7)


@pytest.mark.parametrize("subset", ["t > 0", [True, False], [-5, -6], np.zeros(294, dtype=bool)])
def test_a_bad_subset_is_named(coast, subset):
    with pytest.raises(stqmle.DataError, match="subset"):
        on_lattice(coast, subset=subset)


@pytest.mark.parametrize("form", ["frame", "raster", "dask"])
def test_values_by_unit_in_every_form(coast, form):
    panel = on_lattice(forms(coast)[form]).panel
    expected = coast.groupby(["r", "c"])["zone"].first()
    for given in ("zone", expected, expected.to_dict(), expected.to_xarray().T):
        assert list(by_unit(panel, given, "by")) == list(expected[panel.layout.units])
    with pytest.raises(stqmle.InputError, match="by='z' changes over time"):
        by_unit(panel, "z", "by")


@pytest.mark.parametrize("form", ["frame", "raster", "dask"])
def test_unobserved_units_stay_unless_subset_leaves_them_out(coast, form):
    data, rows = forms(coast)[form], coast.query("r < 6")
    found = on_lattice(data, unobserved="keep", subset=data["r"] < 6).fit()
    arrays = {"time": rows["t"], "coords": rows[["r", "c"]], "unobserved": "keep"}
    expected = stqmle.STQMLE(rows["y"], rows.assign(one=1.0)[["one", "z"]], **arrays).fit()
    assert_allclose(found.params, expected.params, atol=1e-7)
    assert found.model.weights.n >= len(found.model.panel.layout.units) == 42
    if form != "dask":
        filled = found.fill_gaps()
        assert len(filled) == 12 and filled.notna().all(axis=None)
        assert found.to_xarray()["filled"].count() == 42 * 6
    assert found.specification_tests()["statistic"].notna().all()
    assert "Gaps are" in found.get_robustcov_results("plugin").summary().extra_txt


def test_an_unobserved_unit_of_an_unseen_level_is_not_filled(coast):
    coast["zone"] = (
        coast["zone"].replace("isle", "n").mask((coast["r"] == 0) & (coast["c"] == 1), "cloudy")
    )
    results = on_lattice(coast, "y ~ C(zone)", unobserved="keep").fit("cluster", {"groups": "unit"})
    assert results.cov_kwds["n_groups"] == 47
    filled = results.fill_gaps()
    assert (filled["mean"].isna() == (filled["c"] == 1)).all()
    with pytest.raises(stqmle.InputError, match="unobserved"):
        on_lattice(coast, unobserved=True)
