"""Datasets, Dask, packed values and files."""
# ruff: noqa: D103

import numpy as np
import pandas as pd
import rasterio
import rioxarray
import xarray as xr

import stqmle
from compat.programs import cases
from compat.programs.simulated import cube, edges, estimates, panel
from stqmle.panel import open_raster

YEARS = pd.date_range("2001", periods=8, freq="YS")
PACKED = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 10.0, "_FillValue": -32768}


def _fit(data, formula="v ~ time + elev", **options):
    return stqmle.qmle(formula, data, **{"time": "time", "dependence": "separable"} | options).fit()


def _geotiff(path, values, cell=30, nodata=None, crs="EPSG:32633", scale=1, bands=None, tags=None):
    values = values.reshape(-1, *values.shape[-2:])
    shape = dict(zip(("count", "height", "width"), values.shape, strict=True))
    place = {"crs": crs, "transform": rasterio.Affine(cell, 0, 500_000, 0, -cell, 4_000_000)}
    with rasterio.open(path, "w", dtype=values.dtype, nodata=nodata, **shape, **place) as file:
        file.write(values)
        file.scales = [scale] * len(values)
        file.descriptions = bands or [None] * len(values)
        file.update_tags(**tags or {})
    return path


def _counts():
    """Return the temperature as MODIS stores it, in fiftieths of a kelvin."""
    return (50 * (cube()["v"] + 273.15)).round().astype("uint16")


def _with_attrs(ds, **attrs):
    return ds.assign(v=ds["v"].assign_attrs(attrs))


def _curvilinear(ds):
    ds = ds.rename(lat="j", lon="i").drop_vars(["j", "i"])
    return ds.assign_coords(lat=50 + ds.j + 0.2 * ds.i, lon=10 + ds.i + 0.3 * ds.j)


@cases(
    plain=lambda ds: ds,
    north_up=lambda ds: ds.sortby("lat", ascending=False),
    time_last=lambda ds: ds.transpose("lon", "lat", "time"),
    long_names=lambda ds: ds.rename(lat="latitude", lon="longitude"),
    unknown_names=lambda ds: ds.rename(lat="along", lon="across"),
    easting_first=lambda ds: ds.rename(lat="easting", lon="northing"),
    no_coordinates=lambda ds: ds.drop_vars(["lat", "lon"]),
    sea_masked=lambda ds: ds.assign(v=ds.v.where(ds.lat + ds.lon > 61)),
    clouds=lambda ds: ds.assign(v=ds.v.where(ds.rain < 8)),
    one_level=lambda ds: ds.expand_dims(height=[2.0]),
    float32=lambda ds: ds.astype("float32"),
    unused_variable=lambda ds: ds.assign(profile=(("time", "depth"), np.ones((8, 3)))),
    row_left_out=lambda ds: ds.assign_coords(lat=[50.0, 51, 53, 54, 55]),
    gaussian_latitudes=lambda ds: ds.assign_coords(lat=[79.04, 82.77, 86.48, 75.3, 71.56]),
    stretched=lambda ds: ds.assign_coords(lat=[0.0, 1, 2.2, 3.7, 5.6]),
    doubling_steps=lambda ds: ds.assign_coords(lat=[0.0, 1, 2, 4, 8]),
    across_greenwich=lambda ds: ds.assign_coords(lon=[358.0, 359, 0, 1]),
    curvilinear=_curvilinear,
    dask_by_year=lambda ds: ds.chunk(time=1),
    dask_tiles=lambda ds: ds.chunk(time=4, lat=3),
    dask_clouds=lambda ds: ds.assign(v=ds.v.where(ds.rain < 8)).chunk(time=4),
)
def dataset(prepare):
    result = _fit(prepare(cube()))
    return estimates(result), result.resid


@cases(
    centred="v ~ center(rain)",
    spline="v ~ bs(rain, df=4)",
    threshold="v ~ I(rain > 4)",
    classes="v ~ time * C(elev > 500)",
    latitude="v ~ np.cos(np.radians(lat))",
    since_start="v ~ I(time - time.min())",
    static_anomaly="v ~ I(elev - elev.mean())",
    years_mean="v ~ I(rain - rain.groupby(time).transform('mean'))",
    rank_in_year="v ~ rain.groupby(time).rank()",
    knots_at_quantiles="v ~ bs(time, knots=[np.median(time)], degree=1)",
)
def dask_formula(formula):
    return estimates(_fit(cube().chunk(time=1), formula, dependence="temporal"))


def dask_effects_and_clusters():
    result = _fit(cube().chunk(time=4), "v ~ rain", unit_effects=True)
    return estimates(result.get_robustcov_results("cluster")), result.unit_effects


def global_grid():
    return estimates(_fit(cube(x=[0.0, 90, 180, 270]), wrap=True))


def stations():
    ds = panel().set_index(["year", "id"])[["y", "x"]].to_xarray()
    return estimates(stqmle.qmle("y ~ x", ds, time="year", W=edges()).fit())


def forecast_and_fill():
    ds = cube()
    past = ds.assign(v=ds.v.where(ds.rain < 8)).sel(time=slice(2007))
    result, future = _fit(past, "v ~ rain + elev"), ds.sel(time=[2008])
    return result.predict(future), result.forecast(future), result.fill_gaps()


def zarr_store():
    cube().to_zarr("cube.zarr", consolidated=False)
    return estimates(_fit(xr.open_zarr("cube.zarr", consolidated=False)))


@cases(
    decoded=lambda path: xr.open_dataset(path),
    lazily=lambda path: xr.open_dataset(path, chunks={"time": 4}),
    by_open_raster=open_raster,
    in_kelvin=lambda path: xr.load_dataset(path).pipe(lambda ds: ds.assign(v=ds.v + 273.15)),
    undecoded=lambda path: xr.open_dataset(path, mask_and_scale=False),
)
def packed_file(read):
    ds = cube()
    ds.assign(v=ds.v.where(ds.rain < 8)).to_netcdf("v.nc", encoding={"v": PACKED})
    return estimates(_fit(read("v.nc")))


@cases(
    scaled_by_hand=lambda raw: 0.02 * raw - 273.15,
    whole_degrees=lambda raw: (0.02 * raw - 273.15).round(),
    hot_or_not=lambda raw: (raw > 14350).astype(int),
    count_of_hot_years=lambda raw: (raw > 14350).cumsum("time"),
    anomaly=lambda raw: raw - raw.mean("time"),
    change_in_counts=lambda raw: raw.astype(int).diff("time"),
)
def derived_from_packed(derive):
    """Arithmetic keeps attributes that no longer describe the values."""
    raw = _counts().assign_attrs(scale_factor=0.02, _FillValue=np.uint16(0))
    with xr.set_options(keep_attrs=True):
        return estimates(_fit(derive(raw).to_dataset(name="v"), "v ~ time"))


def stored_counts_rescaled_in_the_formula():
    _geotiff("lst.tif", _counts().values, scale=0.02)
    ds = rioxarray.open_rasterio("lst.tif").to_dataset(name="lst")
    return estimates(_fit(ds, "I(0.02 * lst - 273.15) ~ band", time="band"))


def fill_value_left_by_rioxarray():
    ds = cube()
    _geotiff("v.tif", ds.v.where(ds.rain < 8, -9999).values, nodata=-9999)
    return estimates(
        _fit(rioxarray.open_rasterio("v.tif").to_dataset(name="v"), "v ~ 1", time="band")
    )


@cases(
    holds=lambda ds: _with_attrs(ds, valid_range=[-50.0, 60.0]),
    stale=lambda ds: _with_attrs(ds.assign(v=ds.v - 14), valid_min=0.0),
    with_codes=lambda ds: _with_attrs(ds.assign(v=ds.v.where(ds.rain < 8, 999)), valid_max=60.0),
)
def valid_range_in_a_file(prepare):
    prepare(cube()).to_netcdf("v.nc")
    return estimates(_fit(xr.load_dataset("v.nc")))


def stale_valid_range_in_memory():
    ds = cube()
    return estimates(_fit(_with_attrs(ds.assign(v=ds.v - 14), valid_range=[0.0, 60.0])))


def class_zero_declared_as_fill():
    ds = cube()
    ds["cover"] = (ds.elev // 300).astype("uint8").assign_attrs(_FillValue=0)
    return estimates(_fit(ds, "v ~ C(cover)"))


@cases(
    whole=lambda: open_raster("a.nc"),
    renamed=lambda: open_raster(temperature=("a.nc", "v")),
    by_keyword=lambda: open_raster(v="a.nc"),
    dataset=lambda: open_raster(xr.load_dataset("a.nc")),
    arrays=lambda: open_raster(v=cube().v, dem=cube().elev),
    finer_layer=lambda: open_raster("a.nc", dem=cube(np.r_[49.6:55:0.3], np.r_[9.6:14:0.3]).elev),
    flipped_layer=lambda: open_raster("a.nc", dem=cube().elev[::-1]),
    smaller_layer=lambda: open_raster("a.nc", dem=cube().elev[:4]),
    layer_with_a_hole=lambda: open_raster(
        v=cube(np.r_[50.0:58]).v, dem=cube([50, 51, 56, 57]).elev
    ),
    one_date_as_static=lambda: open_raster("a.nc", cover=cube(time=YEARS).rain[:1]),
    shorter_record=lambda: open_raster("a.nc", wet=cube(time=YEARS).rain[:6]),
    other_longitudes=lambda: open_raster(v=cube(x=[250.0, 251]).v, dem=cube(x=[-110.0, -109]).elev),
    with_a_depth=lambda: open_raster(cube().assign(soil=cube().v.expand_dims(depth=[1, 2]))),
)
def netcdf(read):
    cube(time=YEARS).to_netcdf("a.nc")
    return read()


def files_joined_along_time():
    ds = cube(time=YEARS)
    ds.isel(time=slice(4)).to_netcdf("early.nc")
    ds.isel(time=slice(4, None)).to_netcdf("late.nc")
    return open_raster(v=(["late.nc", "early.nc"], "v"))


def months_since():
    ds = cube(time=np.arange(8) + 0.5)
    ds["time"].attrs["units"] = "months since 1960-01-01"
    ds.to_netcdf("a.nc")
    return open_raster("a.nc")


@cases(
    plain=lambda layer, i: layer,
    sensor_raised=lambda layer, i: layer.assign_coords(height=1.5 if i < 2 else 2.0),
    units_respelt=lambda layer, i: layer.assign_attrs(units="mm/day" if i < 2 else "mm d-1"),
    units_changed=lambda layer, i: (layer + 273.15 * i).assign_attrs(units="K" if i else "degC"),
    without_coordinates=lambda layer, i: layer.drop_vars(["lat", "lon"]),
)
def one_layer_for_each_year(label):
    layers = [label(cube().v.isel(time=i, drop=True), i) for i in range(3)]
    return open_raster(v=layers, time=[2001, 2002, 2003])


def two_scenes_a_year_averaged():
    scenes = open_raster(v=[layer.drop_vars("time") for layer in cube().v[:4]], time=[1, 1, 2, 2])
    return scenes.groupby("time").mean()


def layer_without_coordinates():
    ds = cube(range(5), range(4), ("y", "x"))
    return open_raster(v=ds.v, dem=ds.elev.drop_vars(["y", "x"]))


def layers_in_two_projections():
    ds = cube(dims=("y", "x"))
    ds.elev.rio.write_crs("EPSG:3857").to_netcdf("dem.nc")
    v = ds.v.assign_coords(crs=((), 0, {"grid_mapping_name": "latitude_longitude"}))
    return open_raster(v=v.assign_attrs(grid_mapping="crs"), dem="dem.nc")


@cases(
    described_years={"bands": [str(year) for year in range(2001, 2009)]},
    described_dates={"bands": list(YEARS.strftime("%Y-%m-%d"))},
    scaled={"scale": 0.02},
    no_data={"nodata": int(_counts()[0, 0, 0])},
    without_crs={"crs": None},
    valid_range={"tags": {"valid_range": "7500, 65535"}},
)
def geotiff(options):
    time = None if "bands" in options else range(2001, 2009)
    return open_raster(_geotiff("lst.tif", _counts().values, **options), time=time)


def geotiff_for_each_year():
    paths = [_geotiff(f"{int(layer.time)}.tif", layer.values) for layer in cube().v]
    return open_raster(v=paths, time=range(2001, 2009))


def geotiffs_with_finer_classes():
    classes = np.random.default_rng(0).integers(1, 4, (15, 12)).astype("uint8")
    cover = _geotiff("cover.tif", classes, cell=10, nodata=255)
    ds = open_raster(v=_geotiff("v.tif", cube().v.values), cover=cover, time=range(2001, 2009))
    return ds, estimates(_fit(ds, "v ~ time + C(cover)"))


def modis_quality_flags():
    ds = cube(time=YEARS)
    ds["QC_Day"] = (ds.rain > 6).astype("uint8")
    ds.to_netcdf("a.nc", encoding={"QC_Day": {"_FillValue": 0}})
    return open_raster("a.nc")["QC_Day"]


@cases(means=stqmle.datasets.annual_means, table=stqmle.datasets.annual_table)
def simulated_modis_by_year(summarise):
    return summarise(stqmle.datasets.simulate_mod11a2(side=4, n_years=2))


def a_file_with_only_profiles():
    cube().v.expand_dims(depth=[1, 2]).to_dataset(name="soil").to_netcdf("soil.nc")
    return open_raster(cube(), "soil.nc")


def axes_declared_by_attributes():
    ds = cube(dims=("a", "b"))
    ds["a"].attrs["standard_name"] = "projection_x_coordinate"
    ds["b"].attrs["standard_name"] = "projection_y_coordinate"
    return open_raster(ds)
