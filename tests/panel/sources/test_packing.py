"""Fill values, valid ranges and scale, against netCDF4's own reading of the same file."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import stqmle
from stqmle.errors import StqmleWarning
from stqmle.panel import as_frame, open_raster
from tests.panel.helpers import assert_same, build

xr = pytest.importorskip("xarray")
netCDF4 = pytest.importorskip("netCDF4")

DIMS, SHAPE = ("time", "y", "x"), (4, 5, 6)
I2 = np.int16
# The stored type, the codes that are put among values from 10 to 99, and the attributes.
PACKINGS = {
    "range": ("u1", [254, 255], {"_FillValue": 255, "valid_range": np.uint8([0, 100])}),
    "ends": ("i2", [-5, 120], {"valid_min": I2(10), "valid_max": I2(99), "scale_factor": 0.1}),
    "offset": ("i2", [9, 0], {"valid_min": I2(10), "scale_factor": -0.02, "add_offset": 273.15}),
    "missing": ("f4", [-99.9], {"missing_value": np.float32(-99.9)}),
    "float": ("f4", [1e30], {"valid_max": np.float32(99), "scale_factor": np.float32(0.3)}),
    "unwritten": ("i2", [-32767], {"scale_factor": 0.5}),
    "unsigned": (
        "i2",
        [-1, -3, -20],
        {"_FillValue": -1, "_Unsigned": "true", "valid_range": I2([0, -6]), "scale_factor": 0.5},
    ),
}


def write(path, kind, codes, attrs, form="NETCDF4"):
    """Write stored values, and return netCDF4's reading of them."""
    stored = np.random.default_rng(0).integers(10, 100, SHAPE).astype(kind)
    stored.flat[:2], stored.flat[37 : 37 + len(codes)] = (10, 99), codes
    with netCDF4.Dataset(path, "w", format=form) as file:
        for dim, size in zip(DIMS, SHAPE, strict=True):
            file.createDimension(dim, size)
            file.createVariable(dim, "i4", (dim,))[:] = np.arange(size)
        variable = file.createVariable("v", kind, DIMS, fill_value=attrs.get("_FillValue"))
        variable.set_auto_maskandscale(False)
        variable.setncatts({key: value for key, value in attrs.items() if key != "_FillValue"})
        variable[:] = stored
    return stored


def read(path):
    with netCDF4.Dataset(path) as file:
        return file["v"][:].astype(float).filled(np.nan)


def panel(data):
    return build("v ~ time", data, time="time", coords=None)


@pytest.mark.parametrize("packing", PACKINGS)
def test_every_route_reads_what_netcdf4_reads(tmp_path, packing):
    write(path := tmp_path / "v.nc", *PACKINGS[packing])
    expected = read(path)
    assert np.isnan(expected).any()
    opened = open_raster(path)
    assert_allclose(opened["v"], expected, rtol=1e-6)
    clean = panel(xr.Dataset({"v": (DIMS, expected)}))
    assert_same(panel(opened), clean, rtol=1e-6)
    for decode in (True, False):
        given = xr.load_dataset(path, mask_and_scale=decode)
        before = given.copy(deep=True)
        assert_allclose(open_raster(given)["v"], expected, rtol=1e-6)
        assert_allclose(as_frame(given)["v"], expected.ravel(), rtol=1e-6)
        assert_same(panel(given), clean, rtol=1e-6)
        xr.testing.assert_identical(given, before)
    opened.to_netcdf(tmp_path / "again.nc")
    assert_allclose(read(tmp_path / "again.nc"), expected, rtol=1e-6)


def test_unwritten_cells_of_a_classic_file(tmp_path):
    write(tmp_path / "v.nc", "f4", [netCDF4.default_fillvals["f4"]], {}, "NETCDF3_CLASSIC")
    assert_array_equal(open_raster(tmp_path / "v.nc")["v"], read(tmp_path / "v.nc"))


def test_packed_values_under_dask_and_in_prediction(tmp_path):
    pytest.importorskip("dask")
    write(path := tmp_path / "v.nc", *PACKINGS["ends"])
    noise = (DIMS, np.random.default_rng(1).normal(size=SHAPE))
    packed = xr.load_dataset(path, mask_and_scale=False).assign(u=noise)
    plain = packed.assign(v=(DIMS, read(path)))
    expected = stqmle.qmle("u ~ v", plain, time="time").fit()
    model = stqmle.qmle("u ~ v", packed.chunk(time=1), time="time")
    assert not model.panel.terms.cells.in_memory
    found = model.fit()
    assert_allclose(found.params, expected.params, atol=1e-7)
    assert_allclose(found.predict(packed), expected.predict(plain), atol=1e-7)


def test_a_range_in_the_measurements_units(tmp_path):
    attrs = {"scale_factor": 0.5, "add_offset": 200.0, "valid_range": np.float32([150, 350])}
    stored = write(path := tmp_path / "v.nc", "i2", [9000], attrs)
    assert_allclose(open_raster(path)["v"], np.where(stored < 9000, 200 + stored / 2, np.nan))
    stored = write(path, "i2", [254], {"scale_factor": 0.1, "valid_range": [0.0, 100.0]})
    with pytest.warns(StqmleWarning, match="before or after scaling"):
        assert_allclose(open_raster(path)["v"], stored / 10)


def test_a_range_that_excludes_measurements_is_named(tmp_path):
    stored = write(path := tmp_path / "v.nc", "i2", [], {"valid_min": I2(7500)})
    with pytest.warns(StqmleWarning, match="7500 to inf.* ignored"):
        assert_array_equal(open_raster(path)["v"], stored)
    write(path, "i2", [], {"valid_min": I2(60)})
    with pytest.warns(StqmleWarning, match="look like measurements"):
        assert_array_equal(open_raster(path)["v"], read(path))


@pytest.mark.parametrize(
    ("values", "attrs", "message"),
    [
        ([-0.5, 0.5], {"valid_range": [0, 100]}, "may no longer apply"),
        ([280.5, 281.0], {"scale_factor": 0.02}, "applied already"),
        ([0, 1], {"_FillValue": 0}, "used as they are"),
        ([3, 4], {"scales": (1.0, 2.0)}, "differ between bands"),
    ],
)
def test_attributes_left_over_from_arithmetic_are_not_applied(values, attrs, message):
    layer = xr.DataArray([values], dims=("y", "x"), attrs=attrs)
    with pytest.warns(StqmleWarning, match=message):
        assert_array_equal(open_raster(v=layer)["v"], [values])


def test_attributes_that_do_not_bear_on_the_model_are_quiet():
    values = np.random.default_rng(0).normal(size=SHAPE)
    celsius = (DIMS, values, {"valid_min": 7500, "scale_factor": "n/a"})
    data = xr.Dataset({"v": celsius, "spare": (DIMS, values, {"valid_min": 0})})
    assert_same(panel(data), panel(xr.Dataset({"v": (DIMS, values)})))


def test_masked_classes_keep_integer_names():
    codes = np.resize([1, 2, 255], SHAPE[1:]).astype("u1")
    data = xr.Dataset({"v": (DIMS, np.random.default_rng(0).normal(size=SHAPE))})
    data["k"] = DIMS[1:], codes, {"_FillValue": 255}
    for read in (lambda data: data, open_raster):
        with pytest.warns(StqmleWarning, match="make 10 of its values missing"):
            panel = build("v ~ C(k)", read(data), time="time", coords=None)
        assert panel.terms.names[1:] == ("C(k)[T.2]",)


@pytest.mark.parametrize("options", [{}, {"masked": True}, {"mask_and_scale": True}])
def test_a_geotiff_by_path_or_through_rioxarray(tmp_path, options):
    rasterio, rioxarray = pytest.importorskip("rasterio"), pytest.importorskip("rioxarray")
    stored = np.random.default_rng(0).integers(0, 100, SHAPE).astype("u2")
    stored[1, 2, :2] = 255, 250
    grid = rasterio.Affine(30, 0, 0, 0, -30, 0)
    path = tmp_path / "v.tif"
    with rasterio.open(path, "w", "GTiff", 6, 5, 4, "EPSG:32617", grid, "uint16", 255) as file:
        file.write(stored)
        file.scales, file.offsets, file.descriptions = [0.1] * 4, [2] * 4, list("1234")
        file.update_tags(valid_range="0, 100")
    expected = np.where(stored > 100, np.nan, 2 + stored / 10)
    with rioxarray.open_rasterio(path, **options) as layer:
        for found in (open_raster(path), open_raster(v=layer)):
            assert_allclose(found["v"], expected, rtol=1e-6)
            assert found["time"].values.tolist() == [1, 2, 3, 4]
            assert found.rio.crs.to_epsg() == (found["v"] * 2).rio.crs.to_epsg() == 32617
            assert found.rio.transform() == grid
        direct = panel(layer.rename("v").rename(band="time"))
    assert_same(direct, panel(found), rtol=1e-6)


def stored_counts():
    values = np.random.default_rng(0).integers(14000, 15000, SHAPE).astype("u2")
    return xr.DataArray(values, dims=DIMS, attrs={"scale_factor": 0.02, "_FillValue": np.uint16(0)})


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize(
    "derive", [lambda hot: hot.astype(int), lambda hot: hot.cumsum("time"), lambda hot: 1.0 * hot]
)
def test_a_count_is_not_unpacked_by_the_attributes_that_it_inherits(derive, chunked):
    plain = xr.Dataset({"v": (DIMS, derive(stored_counts() > 14500).values)})
    stale = plain.assign(v=plain["v"].assign_attrs(stored_counts().attrs))
    with pytest.warns(StqmleWarning, match="used as they are"):
        found = build("v ~ 1", stale.chunk(time=1) if chunked else stale, time="time", coords=None)
    assert_same(found, build("v ~ 1", plain, time="time", coords=None))


def test_attributes_that_may_be_stale_are_applied_with_a_count():
    layer = stored_counts().rename("v")
    layer[0, 0, :3] = 0
    with pytest.warns(
        StqmleWarning, match="make 3 of its values missing, and rescale the other 117"
    ):
        found = as_frame(layer)["v"]
    assert_allclose(found, np.where(layer == 0, np.nan, 0.02 * layer).ravel())


def test_stored_numbers_of_a_wider_type_are_still_unpacked():
    layer = stored_counts().rename("v")
    layer[0, 0, :3] = 0
    with pytest.warns(StqmleWarning, match="make 3 of its values missing"):
        found = as_frame(layer.astype(int))["v"]
    assert_allclose(found, np.where(layer == 0, np.nan, 0.02 * layer).ravel())


def test_small_stored_numbers_are_not_taken_for_counts():
    attrs = {"scale_factor": 0.1, "_FillValue": np.int16(-32768)}
    tenths = xr.DataArray(np.arange(120).reshape(SHAPE), dims=DIMS, attrs=attrs, name="v")
    with pytest.warns(StqmleWarning, match="rescale the other 120"):
        assert_allclose(as_frame(tenths)["v"], np.arange(120) / 10)


def test_a_layer_that_was_scaled_in_place_is_not_scaled_again():
    layer = stored_counts().rename("v").astype(float)
    layer.encoding["dtype"] = "u2"
    layer *= 0.02
    with pytest.warns(StqmleWarning, match="not applied again"):
        assert_allclose(as_frame(layer)["v"], layer.values.ravel())
