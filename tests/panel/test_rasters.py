import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from stqmle.errors import DataError
from stqmle.panel import as_frame, open_raster
from stqmle.weights import Weights
from tests.panel.helpers import assert_same, build

xr = pytest.importorskip("xarray")

FORMULA = "lst ~ center(year) * g + standardize(elev) + rain + y"


@pytest.fixture
def raster(frame):
    dataset = frame.set_index(["year", "y", "x"]).to_xarray()
    static = {name: dataset[name].isel(year=0, drop=True) for name in ("elev", "g", "zone", "id")}
    return dataset.assign(static)


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d,
        lambda d: d.transpose("x", "year", "y"),
        lambda d: d.isel(y=slice(None, None, -1), year=[3, 0, 4, 1, 2]),
        lambda d: d.assign(elev=d["elev"].expand_dims(band=[1]), spare=("nv", [0, 1])),
        lambda d: d.rename_dims(year="step"),
        lambda d: d.drop_vars("x"),
    ],
)
def test_a_dataset_equals_its_long_frame(frame, raster, change):
    assert_same(build(FORMULA, change(raster), coords=None), build(FORMULA, frame))


def test_masked_cells_are_not_units_or_gaps(frame, raster):
    raster["lst"] = raster["lst"].where(raster["id"] != 104)
    clean = build(FORMULA, frame.query("id != 104"))
    panel = build(FORMULA, raster, coords=None, missing="raise")
    assert_same(panel, clean)
    assert (panel.n_dropped_units, panel.n_nan_rows, panel.keep) == (0, 0, None)
    assert panel.layout.units.equals(clean.layout.units)
    matrix, valid, index = panel.spec.matrix(raster)
    assert matrix.shape[0] == 60 and valid.all() and index.names == ["year", "y", "x"]
    assert np.count_nonzero(panel.layout.locate_units(raster, strict=False) < 0) == 5


def test_rows_are_the_cells_of_the_model(frame, raster):
    cloud = (raster["year"] == 2001) | ((raster["id"] == 107) & (raster["year"] == 2003))
    raster["lst"] = raster["lst"].where(~cloud)
    raster["elev"] = raster["elev"].where(raster["id"] != 100)
    panel = pickle.loads(pickle.dumps(build("lst ~ elev", raster, coords=None)))
    assert (panel.n_trimmed_periods, panel.n_dropped_units, panel.n_nan_rows) == (1, 1, 1)
    rows = panel.rows
    assert sorted(rows.cell) == list(range(44))
    wanted = frame.set_index(["year", "y", "x"]).loc[rows.index]
    assert_array_equal(rows.column("rain"), wanted["rain"])
    assert_array_equal(rows.cell, panel.layout.locate_periods(wanted) * 11 + wanted["id"] - 101)


def test_masked_lines_do_not_make_neighbours(raster):
    raster["lst"] = raster["lst"].where(raster["x"] % 2 == 0)
    panel = build("lst ~ 1", raster, coords=None)
    assert panel.weights.matrix[panel.keep][:, panel.keep].nnz == 8


def test_time_by_unit_datasets_and_data_arrays(frame, raster):
    clean = build("lst ~ year + rain", frame)
    dataset = frame.set_index(["year", "id"]).to_xarray()
    weights = Weights(clean.weights.matrix, np.arange(100, 112))
    assert_same(build("lst ~ year + rain", dataset, coords=None, W=weights), clean)
    assert_same(build("lst ~ year + rain", dataset), clean)
    assert_same(build("lst ~ year + rain", raster, coords=None, unit="id", W=weights), clean)
    assert_same(build("lst ~ year", raster["lst"], coords=None), build("lst ~ year", frame))
    layer = build("lst ~ rain", raster.isel(year=0), time=None, coords=None)
    assert_same(layer, build("lst ~ rain", frame.iloc[:12]))


def test_bad_datasets(raster):
    with pytest.raises(DataError, match="time 'time' is not in the data"):
        build("lst ~ 1", raster, time="time")
    with pytest.raises(DataError, match="'lts' is not in the data"):
        build("lts ~ 1", raster)
    with pytest.raises(DataError, match="two spatial dimensions"):
        build("lst ~ 1", raster, time=None, coords=None)
    with pytest.raises(DataError, match="'soil' has the dimensions 'depth'"):
        build("lst ~ soil", raster.assign(soil=raster["elev"].expand_dims(depth=2)))
    with pytest.raises(DataError, match="no name"):
        build("lst ~ 1", raster["lst"].rename(None))


def test_time_bounds_do_not_multiply_rows(raster):
    raster["bounds"] = ("year", "nv"), np.zeros((5, 2))
    raster["year"].attrs["bounds"] = "bounds"
    assert len(as_frame(raster)) == 60


@pytest.fixture
def write_tif(tmp_path):
    rasterio = pytest.importorskip("rasterio")

    def write(name, values, cell=1.0, west=0.0, crs="EPSG:4326", scale=1.0):
        count, height, width = values.shape
        grid = rasterio.Affine(cell, 0, west, 0, -cell, 4.0)
        path = tmp_path / f"{name}.tif"
        with rasterio.open(
            path, "w", "GTiff", width, height, count, crs, grid, "int16", -1
        ) as file:
            file.write(values.astype("int16"))
            file.scales = [scale] * count
        return path

    return write


def test_geotiffs_are_scaled_masked_and_put_on_one_grid(write_tif):
    values = np.arange(48).reshape(3, 4, 4) - 1
    stack = write_tif("lst", values, scale=0.5)
    cover = write_tif("classes", np.array([[[1, 2], [3, -1]]]), cell=2.0)
    raster = open_raster(stack, cover=cover, time=range(2001, 2004))
    assert_array_equal(raster["lst"], np.where(values < 0, np.nan, values / 2))
    assert raster["x"].values.tolist() == [0.5, 1.5, 2.5, 3.5]
    assert_array_equal(raster["cover"], np.kron([[1, 2], [3, np.nan]], np.ones((2, 2))))
    panel = build("lst ~ C(cover)", raster, time="time", coords=None)
    assert panel.terms.names == ("Intercept", "C(cover)[T.2]", "C(cover)[T.3]")
    files = [write_tif(f"year{t}", values[[t]], scale=0.5) for t in range(3)]
    xr.testing.assert_equal(open_raster(lst=files, time=range(2001, 2004))["lst"], raster["lst"])


def test_bad_files(write_tif, tmp_path):
    one, stack = write_tif("one", np.ones((1, 4, 4))), write_tif("stack", np.ones((3, 4, 4)))
    for files, options, message in [
        ([tmp_path / "absent.nc"], {}, "does not exist"),
        ([stack], {}, "not labelled with times"),
        ([stack], {"time": [1, 2]}, "2 labels"),
        ([one, one], {}, "Two sources"),
        ([one, write_tif("utm", np.ones((1, 4, 4)), crs="EPSG:32617")], {}, "same place"),
        ([one, write_tif("far", np.ones((1, 4, 4)), west=50)], {}, "spans x = 50.5 to 53.5"),
    ]:
        with pytest.raises(DataError, match=message):
            open_raster(*files, **options)


def test_modis_exports_as_they_come(shared_data):
    pytest.importorskip("netCDF4")
    lst = shared_data / "buffalo" / "MOD11A2.006_aid0001.nc"
    cover = shared_data / "buffalo" / "MCD12Q1.051_aid0001.nc"
    with xr.open_dataset(lst) as dataset:
        direct = build("LST_Day_1km ~ time.dt.year", dataset, time="time", coords=None)
        n_observed = int(dataset["LST_Day_1km"].count())
    # 811 composites, and two that were lost in June 2001.
    assert (direct.terms.n_units, direct.terms.n_periods) == (1488, 813)
    assert 1488 * 813 - len(direct.terms.gaps) == n_observed
    assert direct.terms.unknown.size == 0
    assert direct.layout.period_position("2018-01-01") == 822

    with pytest.raises(DataError, match="only 13 of the 811 times"):
        open_raster(lst, cover=(cover, "Land_Cover_Type_1"))
    classes = open_raster(cover)["Land_Cover_Type_1"].isel(time=-1)
    raster = open_raster(lst=(lst, "LST_Day_1km"), cover=classes)
    panel = build("lst ~ time.dt.year", raster, time="time", coords=None)
    assert_same(panel, direct)
    by_cover = build("lst ~ C(cover)", raster.sel(time="2010"), time="time", coords=None)
    assert "C(cover)[T.13]" in by_cover.terms.names


def test_conus_geotiffs_equal_the_long_table(shared_data):
    pytest.importorskip("rasterio")
    folder = shared_data / "conus"
    raster = open_raster(
        tmean=folder / "tmean_8km_2001_2019.tif",
        elevation=folder / "elevation_8km.tif",
        ecoregion=folder / "ecoregion_8km.tif",
    )
    panel = build("tmean ~ time * C(ecoregion) + elevation", raster, time="time", coords=None)
    assert panel.layout.periods.tolist() == list(range(2001, 2020))
    assert (panel.terms.n_units, len(panel.terms.names), panel.terms.gaps.size) == (117_929, 171, 0)
    assert panel.weights.matrix.nnz == 2 * 234_030
    with np.load(folder / "conus_prism_8km.npz") as table:
        unit = panel.layout.locate_units(pd.DataFrame({"x": table["lon"], "y": table["lat"]}))
        assert_allclose(panel.terms.cells.period(18)[0][unit], table["tmean_centi_c"][:, 18] / 100)
        assert_array_equal(
            panel.terms.subterms[-1].factors[0].values[unit, 0], table["elevation_m"]
        )
