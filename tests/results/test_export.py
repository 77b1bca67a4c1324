"""``to_xarray`` of both kinds of results, and maps of a DataArray."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from patsy import EvalEnvironment

import stqmle
from tests.cases import make_case
from tests.trend.test_estimates import cube, xr

EMPTY_YEAR = "Periods at the start or end that have no observation"


def coastal():
    """The first row, a column and the first year are empty; there is cloud besides."""
    data = cube(0.05, (8, 7, 8))
    data["v"][:, 0] = data["v"][:, :, 3] = data["v"][0] = np.nan
    return data


@pytest.mark.parametrize("form", ["raster", "transposed", "dask", "frame"])
def test_a_fit_comes_back_on_the_whole_grid(form):
    data = coastal()
    given = {"raster": data, "transposed": data.transpose("lon", "year", "lat")}
    given |= {"dask": data.chunk(year=3), "frame": data.to_dataframe().reset_index()}
    results = stqmle.qmle(
        "v ~ year", given[form], time="year", coords=("lon", "lat"), unit_effects=True
    ).fit()
    with pytest.warns(stqmle.StqmleWarning, match=EMPTY_YEAR):
        found, gaps = results.to_xarray(), results.fill_gaps()
    if form == "frame":
        found = found.sortby("lat", ascending=False).reindex(year=data["year"])
    assert found["fitted"].dims == ("year", "lat", "lon")
    assert all(found.indexes[name].equals(data.indexes[name]) for name in ("year", "lat", "lon"))
    assert_allclose(found["fitted"] + found["resid"], data["v"])
    trend = found["unit_effects"] + results.beta["year"] * data["year"]
    assert_allclose(found["fitted"], trend.transpose(*data["v"].dims).where(data["v"].notnull()))
    at = {name: xr.DataArray(gaps[name]) for name in ("year", "lat", "lon")}
    assert_allclose(found["filled"].sel(at), gaps["mean"])
    assert_allclose(found["filled_se"].sel(at), gaps["mean_se"])
    assert found["filled"].count() == data["v"].count() + len(gaps)


@pytest.mark.parametrize("fit", [stqmle.trends, lambda *a, **k: stqmle.qmle(*a, **k).fit()])
@pytest.mark.filterwarnings(f"ignore:{EMPTY_YEAR}")
def test_the_crs_survives_netcdf_and_geotiff(fit, tmp_path):
    rioxarray = pytest.importorskip("rioxarray")
    data = coastal().rio.set_spatial_dims("lon", "lat").rio.write_crs(4269)
    found = fit("v ~ year", data, time="year").to_xarray()
    name = next(iter(found.data_vars))
    found.to_netcdf(tmp_path / "a.nc")
    found[name].rio.to_raster(tmp_path / "a.tif")
    with rioxarray.open_rasterio(tmp_path / "a.tif", masked=True) as tiff:
        assert tiff.rio.crs == 4269 and tiff.rio.transform() == data.rio.transform()
        assert_allclose(tiff.squeeze(), found[name])
    again = xr.load_dataset(tmp_path / "a.nc", decode_coords="all")
    assert again.rio.crs == 4269 and again[name].equals(found[name])


def test_units_without_a_grid_lie_along_one_dimension(tmp_path):
    case = make_case()
    case.frame["year"] = pd.period_range("2001", periods=5, freq="Y")[case.frame["year"]]
    results = case.model("y ~ x").fit()
    found = results.to_xarray()
    at = {"year": case.frame["year"].dt.start_time.to_numpy(), "id": case.frame["id"].to_numpy()}
    assert_allclose(found["resid"].sel({k: xr.DataArray(v) for k, v in at.items()}), results.resid)
    found.to_netcdf(tmp_path / "a.nc")


def test_a_map_of_a_dataarray_in_any_order_and_period():
    pytest.importorskip("matplotlib").use("agg")
    from matplotlib.figure import Figure

    data = cube(shape=(6, 5, 7))
    results, v = stqmle.qmle("v ~ year", data, time="year").fit(), data["v"].sortby("lat")
    cases = [
        (data["people"].T, {}, data["people"].sortby("lat")),
        (data["v"], {}, v[-1]),
        (data["v"], {"time": 2003, "since": 2001}, v[2] - v[0]),
    ]
    for layer, options, expected in cases:
        results.plot_map(layer, ax=(ax := Figure().subplots()), **options)
        assert_allclose(ax.images[0].get_array(), expected)
    with pytest.raises(stqmle.InputError, match="no value at the data's 'lon', 'lat'"):
        results.plot_map(data["people"].assign_coords(lon=data["lon"] + 1002.5))


def test_a_single_image_keeps_its_units_and_has_no_time_column():
    xr = pytest.importorskip("xarray")
    values = np.random.default_rng(0).normal(size=(6, 6))
    values[2, 3] = np.nan
    image = xr.Dataset({"lst": (("y", "x"), values, {"units": "degC"})})
    results = stqmle.qmle(
        "lst ~ 1", image, time=None, dependence="spatial", unobserved="keep"
    ).fit()
    assert list(results.fill_gaps().columns[:3]) == ["x", "y", "mean"]
    assert {each.attrs["units"] for each in results.to_xarray().values()} == {"degC"}


@pytest.mark.parametrize("form", ["raster", "frame"])
def test_a_response_whose_regressor_is_missing_keeps_its_observed_value(form):
    data = cube(shape=(6, 5, 7))
    data["rain"] = data["v"].copy(data=np.random.default_rng(1).normal(size=(6, 5, 7)))
    data["rain"][2, 3, 3] = data["rain"][:, 1, 2] = np.nan
    given = data if form == "raster" else data.to_dataframe().reset_index()
    found = stqmle.qmle("v ~ rain", given, time="year", coords=("lon", "lat")).fit().to_xarray()
    assert_allclose(found["filled"].sortby("lat"), data["v"].sortby("lat"))
    assert found["fitted"].count() == data["rain"].count()


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.stack(cell=("lat", "lon")),
        lambda data: data.assign_coords(year=pd.period_range("2001", periods=6, freq="Y")),
        lambda data: data.assign_coords(lat=data["lat"].assign_attrs(checked=[True], by=None)),
        lambda data: data.assign_coords(lat=data["lat"].assign_attrs(bounds="left_behind")),
    ],
)
def test_what_can_be_fitted_can_be_written(change, tmp_path):
    pytest.importorskip("netCDF4")
    found = stqmle.trends("v ~ years(year)", change(cube(shape=(6, 5, 7))), time="year").to_xarray()
    found.to_netcdf(tmp_path / "trends.nc")
    assert_allclose(xr.load_dataset(tmp_path / "trends.nc")["coef"], found["coef"])


def test_plain_longitude_and_latitude_get_a_crs():
    pytest.importorskip("rioxarray")
    found = stqmle.trends("v ~ year", cube(), time="year").to_xarray()
    assert (found.rio.crs.to_epsg(), found.rio.x_dim, found.rio.y_dim) == (4326, "lon", "lat")


def test_a_response_that_calls_a_method():
    data = cube()
    found = stqmle.trends("v.clip(279, 281) ~ year", data, time="year").to_xarray()["coef"]
    assert_allclose(found, data["v"].clip(279, 281).polyfit("year", 1)["polyfit_coefficients"][0])


def test_a_loaded_fit_is_exported_without_the_function_of_its_response():
    data, names = cube(shape=(6, 5, 7)), {"twice": lambda values: 2 * values}
    data["people"][1, 2] = np.nan
    fit = stqmle.qmle("twice(v) ~ people", data, time="year", eval_env=EvalEnvironment([names]))
    loaded = pickle.loads(pickle.dumps(results := fit.fit()))
    assert_allclose(loaded.to_xarray()["resid"], results.to_xarray()["resid"])
