"""Axes, projections, longitudes, times and neighbours of rasters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import stqmle
from stqmle.errors import DataError, StqmleWarning
from stqmle.panel import as_frame, open_raster
from stqmle.panel.index.units import UNLINKED
from stqmle.panel.sources.tables import without_unused_dimensions
from tests.panel.helpers import assert_same, build, links

xr = pytest.importorskip("xarray")
pytest.importorskip("netCDF4")

MONTHS = pd.date_range("2001", periods=6, freq="MS")
GAUSSIAN = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(12)[0]))
STRETCHED = 1.11 ** np.arange(12)


def cube(lat=range(4), lon=range(5), time=MONTHS):
    coords = {"time": time, "lat": np.array(lat, float), "lon": np.array(lon, float)}
    shape = [len(each) for each in coords.values()]
    return xr.DataArray(np.random.default_rng(0).normal(size=shape), coords, name="v")


def panel(data, **options):
    return build("v ~ 1", data, **{"time": "time", "coords": None} | options)


def place(lon):
    """A layer whose value is its longitude east of Greenwich."""
    layer = cube(lon=lon).isel(time=0, drop=True)
    return layer * 0 + layer["lon"].values % 360


@pytest.mark.parametrize(
    ("grid", "layer"),
    [
        (np.arange(0, 360, 20), np.arange(-180, 180, 10)),
        (np.arange(-180, 180, 20), np.arange(0, 360, 10)),
        ([340, 350, 0, 10], np.arange(-30, 30, 5)),
        ([-20, -10, 0, 10], [0, 10, 20, 330, 340, 350]),
        ([170, 180, 190], [160, 170, -180, -170]),
        ([-170, 170, 180], np.arange(200, 150, -10)),
        ([260, 270], [-110, -100, -90]),
    ],
)
def test_longitudes_meet_in_either_convention(grid, layer):
    found = open_raster(v=cube(lon=grid), place=place(layer))
    assert_array_equal(found["x"], grid)
    assert_array_equal(found["place"][0], np.mod(grid, 360))


def test_a_layer_does_not_reach_beyond_its_cells():
    grid, given = np.arange(0, 360, 10), [0, 10, 340, 350]
    with pytest.warns(StqmleWarning, match="covers only 16 of the 144 cells"):
        found = open_raster(v=cube(lon=grid), place=place(given))
    assert_array_equal(found["place"][0], np.where(np.isin(grid, given), grid, np.nan))
    land = cube(lon=grid).where(lambda v: v["lon"].isin(given))
    assert int(open_raster(v=land, place=place(given))["place"].count()) == 16
    metres = [each.rename(lon="x", lat="y") for each in (cube(), place(range(360, 365)))]
    with pytest.raises(DataError, match="spans x = 360"):
        open_raster(v=metres[0], place=metres[1])
    with pytest.raises(DataError, match="no y coordinates"):
        open_raster(v=cube(lat=range(1, 5)), place=place(range(5)).drop_vars("lat"))


@pytest.mark.parametrize(
    ("x", "y"),
    [
        ({"units": "degree_E"}, {}),
        ({}, {"units": "degrees_north"}),
        ({"standard_name": "projection_x_coordinate"}, {}),
        ({}, {"standard_name": "grid_latitude"}),
        ({}, {"axis": "Y"}),
    ],
)
def test_axes_are_known_by_their_attributes(x, y):
    data = cube().rename(lon="a", lat="b").transpose("a", "time", "b")
    data["a"].attrs, data["b"].attrs = x, y
    assert_array_equal(open_raster(data)["v"], cube())
    assert panel(data).layout.coord_names == ("a", "b")


def test_projections_are_compared_by_meaning(tmp_path):
    pyproj = pytest.importorskip("pyproj")
    pytest.importorskip("rioxarray")
    albers = pyproj.CRS(5070)
    parameters = {k: v for k, v in albers.to_cf().items() if k != "crs_wkt"}
    grid = cube(2e6 + 30 * np.arange(4), 1e6 + 30 * np.arange(5)).rename(lat="y", lon="x")

    def source(name, attrs):
        layer = grid.assign_attrs(grid_mapping="crs")
        return xr.Dataset({name: layer, "crs": ((), 0, attrs)})

    first = source("v", parameters)
    for wkt in (albers.to_wkt(), albers.to_wkt("WKT1_ESRI")):
        found = open_raster(grid.rename("bare"), first, source("w", {"spatial_ref": wkt}))
        assert_array_equal(found["w"], grid)
    found.to_netcdf(tmp_path / "saved.nc")
    assert open_raster(tmp_path / "saved.nc").rio.crs.to_epsg() == 5070
    # With this false easting, the same place has an x that is one cell greater.
    moved = open_raster(first, source("w", parameters | {"false_easting": 30.0}))["w"]
    assert_array_equal(moved[..., :-1], grid[..., 1:])
    assert moved[..., -1].isnull().all()
    with pytest.raises(DataError, match="cover the same place"):
        open_raster(first, source("w", pyproj.CRS(32617).to_cf()))
    with pytest.warns(StqmleWarning, match="cannot be compared"):
        open_raster(first, source("w", {"grid_mapping_name": "home_made"}))
    assert panel(first).layout.declared.crs.equals(pyproj.CRS.from_cf(parameters))


def test_bounds_and_other_variables_are_not_layers():
    data = cube().to_dataset()
    data["lat_bnds"] = ("time", "lat", "nv"), np.zeros((6, 4, 2))
    data["edges"] = ("lon", "nv"), np.zeros((5, 2))
    data["lon"].encoding["bounds"] = "edges"
    assert len(as_frame(data)) == 120
    data["section"] = ("depth", "lat"), np.zeros((3, 4))
    assert list(open_raster(data)) == ["v"]
    assert_same(panel(data), panel(cube()))


def test_extra_dimensions_are_named():
    deep = cube().expand_dims(depth=[1, 2]).rename("soil")
    with pytest.raises(DataError, match="Select one value of 'depth'"):
        open_raster(deep)
    with pytest.warns(StqmleWarning, match="'soil' .* 'depth' .* left out"):
        assert list(open_raster(both := xr.merge([cube(), deep]))) == ["v"]
    assert list(open_raster(v=both)) == ["v"]
    assert_array_equal(open_raster(deep.isel(depth=[0], lat=[0]))["soil"], cube()[:, :1])
    bands = cube(time=range(6)).rename(time="band")
    with pytest.raises(DataError, match="6 bands of 'v'"):
        open_raster(bands)
    assert_array_equal(open_raster(bands, time=MONTHS)["time"], MONTHS)


def test_new_data_lose_the_dimensions_that_the_model_does_not_read():
    keys = ["time", "lon", "lat"]
    data = xr.Dataset({"soil": cube().expand_dims(depth=3), "rain": cube().expand_dims(member=2)})
    data["time_bnds"] = ("time", "nv"), np.zeros((6, 2))
    for variables, n_rows in (([], 120), (["rain"], 240), (["soil", "lat"], 360)):
        assert len(as_frame(without_unused_dimensions(data, variables + keys))) == n_rows


def test_new_data_on_other_longitudes_are_warned_of():
    layout = panel(cube(lon=range(-2, 3))).layout
    with pytest.warns(StqmleWarning, match=r"\(358\.0, 0\.0\).* differ by 360"):
        found = layout.locate_units(cube(lon=[0, 1, 2, 358, 359]), strict=False)
    assert ((found < 0).reshape(-1, 5) == [False, False, False, True, True]).all()
    assert (layout.locate_units(cube(lon=[200]), strict=False) < 0).all()


def test_files_are_joined_along_time(tmp_path):
    whole, paths = cube().assign_attrs(units="K"), [tmp_path / f"{n}.nc" for n in range(3)]
    for path, steps, scale in zip(paths, ([4, 5], 3, [0, 1, 2]), (1e-3, 1e-4, 2e-4), strict=True):
        packing = {"dtype": "i4", "scale_factor": scale, "_FillValue": -(2**30)}
        whole.isel(time=steps).to_netcdf(path, encoding={"v": packing})
    for found in (open_raster(*paths), open_raster(v=paths), open_raster(v=(paths, "v"))):
        assert_allclose(found["v"], whole, atol=1e-3)
        assert_array_equal(found["time"], MONTHS)
        assert "scale_factor" not in found["v"].encoding
    counts = [
        cube(time=[0, 1]).assign_coords(time=("time", [0, 1], {"units": f"days since {year}"}))
        for year in (2001, 2002)
    ]
    for parts, message in [
        ([whole, whole[:2]], "more than one layer"),
        ([whole[:2], whole[2:].assign_attrs(units="degC")], "'K', 'degC'"),
        ([whole, cube(time=range(2))], "different kinds"),
        (counts, "days since 2001"),
        ([], "empty list"),
    ]:
        with pytest.raises(DataError, match=message):
            open_raster(v=parts)


@pytest.mark.parametrize(
    ("units", "values", "expected"),
    [
        ("months since 1960-01-01", 492.5 + np.arange(6), MONTHS),
        ("Months since 2001-7", np.arange(-6, 0), MONTHS),
        ("years since 2001-01-01 00:00", np.float32(np.arange(6) / 12), MONTHS),
        ("years since 2000-1-1", np.arange(1, 7), pd.date_range("2001", periods=6, freq="YS")),
        ("months since 2001-01-31", np.arange(6), MONTHS + pd.offsets.MonthEnd()),
        ("months since 2001-01-01", np.arange(6) / 3, None),
    ],
)
def test_months_and_years_since(tmp_path, units, values, expected):
    cube().assign_coords(time=("time", values, {"units": units})).to_netcdf(tmp_path / "v.nc")
    if expected is None:
        with pytest.raises(DataError, match="not whole months apart"):
            open_raster(tmp_path / "v.nc")
    else:
        assert_array_equal(open_raster(tmp_path / "v.nc")["time"], expected)


@pytest.mark.parametrize("name", ["cut.nc", "cut.tif"])
def test_a_damaged_file_is_named(tmp_path, name):
    pytest.importorskip("rasterio")
    (tmp_path / name).write_text("<html>Please log in</html>")
    with pytest.raises(DataError, match=f"{name} cannot be read"):
        open_raster(tmp_path / name)


def pairs(data, **options):
    """Return the links as sets of two (lat, lon) indices."""
    found = panel(data, **options)
    lon, lat = found.layout.coords.T
    cells = list(
        zip(
            data.get_index("lat").get_indexer(lat),
            data.get_index("lon").get_indexer(lon),
            strict=True,
        )
    )
    return {frozenset((cells[i], cells[j])) for i, j in zip(*links(found).nonzero(), strict=True)}


def adjacent(data, queen=False):
    cells = [tuple(each) for each in np.argwhere(data[0].notnull().values)]
    apart = max if queen else sum
    return {frozenset((a, b)) for a in cells for b in cells if apart(abs(np.subtract(a, b))) == 1}


@pytest.mark.parametrize(
    ("lat", "lon"),
    [
        (GAUSSIAN, range(5)),
        (STRETCHED[::-1], STRETCHED[:5]),
        ([0, 1.3, 2, 4.4, 5.1, 6.9], range(5)),
        (range(4), [358, 359, 0, 1, 2]),
        (STRETCHED, [170, 175, -180, -175, -170]),
    ],
)
def test_neighbours_follow_the_grids_indices(lat, lon):
    data = cube(lat, lon)
    data[:, 2], data[:, 0, 1] = np.nan, np.nan
    assert pairs(data) == adjacent(data)
    assert pairs(data, W="queen") == adjacent(data, queen=True)


def test_uneven_grids_wrapped_chunked_and_curvilinear():
    pytest.importorskip("dask")
    data = cube(STRETCHED, range(0, 360, 60))
    seam = {frozenset([(row, 0), (row, 5)]) for row in range(12)}
    assert pairs(data, wrap=True) == adjacent(data) | seam
    assert pairs(data.chunk(time=2)) == adjacent(data)
    skew = {"e": data["lon"] + np.sin(data["lat"]), "n": data["lat"] + np.sqrt(data["lon"])}
    fits = [
        stqmle.qmle("v ~ 1", data.assign_coords(skew), time="time", coords=coords).fit().params
        for coords in (("e", "n"), None)
    ]
    assert_allclose(*fits, atol=1e-7)


@pytest.mark.parametrize("lat", [np.arange(12.0), STRETCHED])
def test_lines_that_may_have_been_left_out(lat):
    whole = cube(lat)
    cut = whole.drop_isel(lat=[5, 6])
    with pytest.warns(StqmleWarning, match=f"'lat' is unevenly .* between \\[{round(lat[4], 6)}"):
        found = panel(cut)
    assert_same(found, panel(cut.reindex_like(whole)))
    assert links(panel(cut.drop_vars("lat"))).nnz == links(found).nnz + 10
    assert_array_equal(panel(cut, W=UNLINKED).layout.grid, found.layout.grid)


def test_climate_model_files_as_they_come():
    folder = pytest.importorskip("iris_sample_data").path
    netCDF4 = pytest.importorskip("netCDF4")
    for name, variable in [
        ("ostia_monthly.nc", "surface_temperature"),
        ("toa_brightness_stereographic.nc", "data"),
    ]:
        found = open_raster(f"{folder}/{name}")
        with netCDF4.Dataset(f"{folder}/{name}") as file:
            assert_array_equal(found[variable], file[variable][:].filled(np.nan))
            mapping = file[file[variable].grid_mapping]
            assert found["spatial_ref"].attrs["earth_radius"] == mapping.earth_radius


def test_predictions_are_not_repeated_along_an_unused_dimension():
    data = xr.Dataset({"v": cube(), "rain": cube() ** 2, "soil": cube().expand_dims(depth=3)})
    past, future = data.isel(time=slice(5)), data.isel(time=[5])
    results = stqmle.qmle("v ~ rain", past, time="time", unit_effects=True).fit()
    for method in (results.predict, results.forecast):
        pd.testing.assert_series_equal(method(future), method(future[["rain"]]))


def test_a_layer_in_degrees_is_sampled_at_the_cells_of_a_projected_grid():
    pyproj = pytest.importorskip("pyproj")
    x, y = 5e5 + 2e4 * np.arange(5), 4.5e6 + 2e4 * np.arange(4)
    utm = cube(y, x).rename(lat="y", lon="x").assign_attrs(crs_wkt=pyproj.CRS(32617).to_wkt())
    fine = cube(np.arange(40, 42, 0.01), np.arange(278, 281, 0.01)).isel(time=0, drop=True)
    found = open_raster(v=utm, east=0 * fine + fine["lon"], north=0 * fine + fine["lat"])
    lon, lat = pyproj.Transformer.from_crs(32617, 4326, always_xy=True).transform(
        *np.meshgrid(x, y)
    )
    assert_allclose(found["east"], lon + 360, atol=0.0051)
    assert_allclose(found["north"], lat, atol=0.0051)


def test_kilometres_meet_metres():
    def layer(per_unit, units):
        found = cube(np.arange(4) * 1e3 / per_unit, np.arange(5) * 1e3 / per_unit)
        found = found.rename(lat="y", lon="x")
        found["x"].attrs = found["y"].attrs = {"units": units}
        return found

    both = open_raster(v=layer(1, "m"), w=layer(1000, "km"))
    assert_array_equal(both["w"], both["v"])


def test_curvilinear_layers_of_other_places_are_not_joined_by_index():
    def layer(east):
        row, column = np.indices((4, 5))
        places = {"lon": east + column + 0.2 * row, "lat": 50 + row + 0.1 * column}
        coords = {"time": MONTHS} | {name: (("j", "i"), each) for name, each in places.items()}
        return xr.DataArray(cube().values, coords, ("time", "j", "i"))

    assert_array_equal(open_raster(v=layer(0), w=layer(0))["w"], cube())
    pyproj = pytest.importorskip("pyproj")
    for attrs in ({}, {"crs_wkt": pyproj.CRS(4326).to_wkt()}):
        with pytest.raises(DataError, match="grid of other places"):
            open_raster(v=layer(0).assign_attrs(attrs), w=layer(40).assign_attrs(attrs))


def test_rotated_axes_without_their_crs_are_warned_of():
    with pytest.warns(StqmleWarning, match="about a rotated pole"):
        open_raster(v=cube().rename(lat="rlat", lon="rlon"), w=cube())


def test_a_datum_that_moves_no_cell_changes_no_sample():
    pyproj = pytest.importorskip("pyproj")

    def layer(size, code):
        found = cube(*(start + np.arange(size / 2, 600, size) for start in (5.5e6, 5e5)))
        return found.rename(lat="y", lon="x").assign_attrs(crs_wkt=pyproj.CRS(code).to_wkt())

    found, wanted = (open_raster(v=layer(60, 25832), w=layer(30, code)) for code in (32632, 25832))
    assert_array_equal(found["w"], wanted["w"])
