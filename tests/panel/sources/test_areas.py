"""Area weights against geodesic areas on the WGS 84 ellipsoid, from pyproj."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import stqmle
from stqmle.panel import open_raster

xr, pyproj = pytest.importorskip("xarray"), pytest.importorskip("pyproj")
GEOD = pyproj.Geod(ellps="WGS84")
ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}


def geodesic(to_lon_lat, x, y):
    """Return the (y, x) areas of the cells between the edges x and y, whose sides may be curved."""
    side, flat = np.linspace(0, 1, 8, endpoint=False), np.zeros(8)
    u, v = np.r_[side, flat + 1, 1 - side, flat], np.r_[flat, side, flat + 1, 1 - side]
    areas = np.empty((len(y) - 1, len(x) - 1))
    for i, j in np.ndindex(areas.shape):
        outline = to_lon_lat(x[j] + u * (x[j + 1] - x[j]), y[i] + v * (y[i + 1] - y[i]))
        areas[i, j] = abs(GEOD.polygon_area_perimeter(*outline)[0])
    return areas


def centres(edges):
    return (edges[1:] + edges[:-1]) / 2


def raster(x, y, x_attrs=None, y_attrs=None, mapping=None):
    """Return simulated values on axes whose names say nothing."""
    values = np.random.default_rng(0).normal(size=(6, len(y) - 1, len(x) - 1))
    coords = {
        "year": np.arange(6),
        "b": ("b", centres(y), y_attrs),
        "a": ("a", centres(x), x_attrs),
    }
    data = xr.Dataset({"v": (("year", "b", "a"), values)}, coords)
    if mapping:
        data["crs"], data["v"].attrs = ((), 0, mapping), {"grid_mapping": "crs"}
    return data


def regular(x=None, y=None):
    x, y = np.arange(0, 41, 5.0) if x is None else x, np.arange(-20, 76, 5.0) if y is None else y
    data = raster(x, y, {"units": "degrees_east"}, {"standard_name": "latitude"})
    return data, geodesic(lambda lon, lat: (lon, lat), x, y)


def masked():
    data, areas = regular()
    sea = np.random.default_rng(1).random(areas.shape) < 0.6
    sea[[3, 4, 9]] = sea[:, 2] = True
    return data.where(xr.DataArray(~sea, dims=("b", "a"))), np.where(sea, np.nan, areas)


def uneven_with_bounds():
    data, areas = regular(x := np.array([0, 1, 5, 6, 20.0]), y := np.array([0, 2, 3, 30, 34, 60.0]))
    for name, edges in (("a", x), ("b", y)):
        data[name].attrs["bounds"] = f"{name}_edges"
        data[f"{name}_edges"] = (name, "side"), np.column_stack([edges[:-1], edges[1:]])
    return data, areas


def in_crs(crs, x, y, units="m", per_unit=1):
    to_lon_lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform
    described = ({"axis": axis, "units": units} for axis in "XY")
    data = raster(x / per_unit, y / per_unit, *described, crs.to_cf())
    return data, geodesic(to_lon_lat, x, y), to_lon_lat


def rotated():
    crs = pyproj.CRS.from_cf(ROTATED)
    return in_crs(crs, np.arange(-28, 20, 4.0), np.arange(-24, 25, 4.0), "degrees")[:2]


def projected(code, x, y, *units):
    return lambda: in_crs(pyproj.CRS(code), np.linspace(*x, 9), np.linspace(*y, 12), *units)[:2]


def curvilinear(corners):
    """Return a grid round the North Pole, which has only two-dimensional coordinates."""
    x, y = np.linspace(-3.1e6, 2.9e6, 13), np.linspace(-5e6, 1e6, 16)
    data, areas, to_lon_lat = in_crs(pyproj.CRS(3413), x, y)
    data = data.drop_vars(["a", "b", "crs"])
    data["v"].attrs = {}
    places, edges = to_lon_lat(*np.meshgrid(centres(x), centres(y))), to_lon_lat(*np.meshgrid(x, y))
    for name, values, e in zip(("east", "north"), places, edges, strict=True):
        data.coords[name] = ("b", "a"), values, {"units": f"degrees_{name}"}
        if corners:
            around = np.stack([e[:-1, :-1], e[:-1, 1:], e[1:, 1:], e[1:, :-1]], axis=-1)
            data[name].attrs["bounds"] = f"{name}_corners"
            data[f"{name}_corners"] = ("b", "a", "corner"), around
    return data, areas


GRIDS = {
    "regular": regular,
    "masked": masked,
    "uneven, with bounds": uneven_with_bounds,
    "rotated": rotated,
    "Mercator": projected(3857, (0, 3e6), (1e6, 1.1e7)),
    "polar stereographic, in km": projected(3413, (-3e6, 3e6), (-5e6, 1e6), "km", 1000),
    "UTM": projected(32617, (2e5, 8e5), (3e6, 5e6)),
    "equal-area": projected(5070, (-2e6, 2e6), (5e5, 3e6)),
    "curvilinear": lambda: curvilinear(corners=False),
    "curvilinear, with corners": lambda: curvilinear(corners=True),
}


def area_weights(data, time="year", dims=("b", "a")):
    """Return the weights as an array on `dims`, with NaN where there is no unit."""
    weights = stqmle.trends(f"v ~ {time}", data, time=time, weights="area").weights
    axes = {dim: data[dim].values for dim in dims}
    return weights.to_xarray().reindex(axes).transpose(*dims).values


@pytest.mark.parametrize("order", [("b", "a"), ("a", "b")])
@pytest.mark.parametrize("name", GRIDS)
def test_weights_are_within_a_hundredth_of_geodesic_areas(name, order):
    data, areas = GRIDS[name]()
    found = area_weights(data.transpose("year", *order, ...))
    assert_allclose(found, areas / np.nansum(areas), rtol=0.01)


@pytest.mark.parametrize("name", GRIDS)
def test_open_raster_and_dask_keep_the_areas(name):
    pytest.importorskip("dask")
    data = GRIDS[name]()[0]
    wanted = area_weights(data)
    assert_allclose(area_weights(data.chunk(year=2)), wanted)
    assert_allclose(area_weights(open_raster(data), "time", ("y", "x")), wanted)


def test_declared_areas_are_used():
    data = regular()[0]
    data["size"] = ("a", "b"), np.random.default_rng(0).uniform(1, 2, data["v"].shape[:0:-1])
    data["v"].attrs["cell_measures"] = "area: size"
    assert_allclose(area_weights(data), (data["size"] / data["size"].sum()).T)


def test_an_ocean_model_against_its_own_corners():
    samples = pytest.importorskip("iris_sample_data")
    ocean = xr.open_dataset(f"{samples.path}/NEMO/nemo_1m_20150101-20150201_grid-T.nc")
    ocean = ocean.isel(time_counter=0, y=slice(270, 325), x=slice(40, 120)).drop_encoding()
    noise = xr.DataArray(np.random.default_rng(0).normal(size=5), {"year": range(5)})
    found = area_weights(ocean.assign(v=noise + ocean["tos"]), dims=("y", "x"))
    lon, lat = (ocean[name].values[np.isfinite(found)] for name in ("bounds_lon", "bounds_lat"))
    areas = np.abs([GEOD.polygon_area_perimeter(*each)[0] for each in zip(lon, lat, strict=True)])
    assert areas.max() > 2 * areas.min()
    assert_allclose(found[np.isfinite(found)], areas / areas.sum(), rtol=0.01)


def test_a_grid_that_is_nowhere_is_an_error():
    data = raster(np.arange(0, 9e3, 1e3), np.arange(0, 5e3, 1e3))
    with pytest.raises(stqmle.DataError, match="where on Earth"):
        area_weights(data)
    data["a"].attrs = data["b"].attrs = {"units": "m"}
    with pytest.warns(stqmle.StqmleWarning, match="no CRS"):
        assert_allclose(area_weights(data), 1 / 32)


@pytest.mark.parametrize(
    "change",
    [
        lambda data: 1.8 * data,
        lambda data: data - 273.15,
        lambda data: data - data.mean("year"),
        lambda data: data.where(data["v"].notnull()),
        lambda data: data.transpose(),
    ],
)
def test_arithmetic_on_a_dataset_with_bounds(change):
    data = regular()[0]
    wanted = area_weights(data)
    for name in ("a", "b"):
        data[f"{name}_bnds"] = data[name] + xr.DataArray([-2.5, 2.5], dims="side")
    with xr.set_options(keep_attrs=True):
        changed = change(data)
    assert_allclose(area_weights(changed), wanted)
    assert_allclose(area_weights(open_raster(changed), "time", ("y", "x")), wanted)


@pytest.mark.parametrize(("units", "metres"), [("ft", 0.3048), ("100 km", 1e5)])
def test_axes_in_another_unit_than_their_crs(units, metres):
    data, areas = projected(3857, (0, 3e6), (1e6, 1.1e7), units, metres)()
    assert_allclose(area_weights(data), areas / areas.sum(), rtol=0.01)


def test_the_scan_angles_of_a_satellite():
    crs = pyproj.CRS("+proj=geos +h=35786023 +lon_0=-75 +sweep=x +ellps=GRS80")
    x, y = np.linspace(-2e6, 0, 9), np.linspace(2e6, 4e6, 12)
    data, areas, _ = in_crs(crs, x, y, "rad", 35786023)
    assert_allclose(area_weights(data), areas / areas.sum(), rtol=0.01)


def test_stacked_cells_keep_their_areas():
    data = GRIDS["Mercator"]()[0]
    stacked = stqmle.trends("v ~ year", data.stack(cell=("b", "a")), time="year", weights="area")
    assert_allclose(stacked.weights.sort_index(), area_weights(data).ravel())


@pytest.mark.parametrize("change", ["repeated in time", "placeholders on land"])
def test_curvilinear_coordinates_as_models_write_them(change):
    data, areas = curvilinear(corners=False)
    land = xr.zeros_like(data["north"], dtype=bool)
    land[5:8, 4:8] = change == "placeholders on land"
    for name in ("east", "north"):
        places = data[name].variable.where(~land.variable, -1)
        if change == "repeated in time":
            places = places.set_dims({"year": 6} | dict(places.sizes))
        data.coords[name] = places.dims, places.values, data[name].attrs
    areas[land] = np.nan
    assert_allclose(area_weights(data.where(~land.variable)), areas / np.nansum(areas), rtol=0.01)


@pytest.mark.parametrize("across", ["lon", "lng", "x"])
def test_a_thin_coast_in_a_table(across):
    data, areas = regular()
    row, column = np.indices(areas.shape)
    coast = data.where(xr.DataArray((row - column >= 0) & (row - column < 2), dims=("b", "a")))
    table = coast.rename(a=across, b="lat").to_dataframe().dropna().reset_index()
    fit = stqmle.trends("v ~ year", table, time="year", coords=(across, "lat"), weights="area")
    wanted = np.cos(np.radians(fit.weights.index.get_level_values("lat").to_numpy()))
    assert_allclose(fit.weights, wanted / wanted.sum())


def test_scattered_stations_have_no_areas_in_any_crs():
    x, y, *values = np.random.default_rng(0).uniform(4e5, 6e5, (8, 40))
    coords = {"year": range(6), "x": ("station", x), "y": ("station", y)}
    data = xr.Dataset({"v": (("year", "station"), values)}, coords)
    data["v"].attrs["crs_wkt"] = pyproj.CRS(32633).to_wkt()
    with pytest.raises(stqmle.DataError, match="scattered"):
        stqmle.trends("v ~ year", data, time="year", weights="area")


def test_masking_a_dataset_keeps_its_bounds():
    data, areas = uneven_with_bounds()
    masked = data.where((data["a"] > 1) | (data["b"] > 2))
    areas[0, 0] = np.nan
    assert_allclose(area_weights(masked), areas / np.nansum(areas), rtol=0.01)
