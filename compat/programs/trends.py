"""Trends, their groups and their weights."""
# ruff: noqa: D103

import numpy as np
import pandas as pd
import polars as pl
import rioxarray  # noqa: F401
import xarray as xr

import stqmle
from compat.programs import cases
from compat.programs.simulated import GRID, cloudy, cube, estimates, panel

MONTHS = pd.date_range("2001", periods=36, freq="MS")
LATITUDES = np.array([10.0, 25, 40, 55, 70])


def _tables(fit):
    return fit.summary_frame(), fit.overall


def _declared(ds, **attributes):
    return ds.assign_coords({name: ds[name].assign_attrs(a) for name, a in attributes.items()})


def _projected(crs, y, x, step):
    return cube(y - step * np.arange(5), x + step * np.arange(4), ("y", "x")).rio.write_crs(crs)


@cases(
    plain=lambda df: {},
    by_id=lambda df: {"unit": "id", "coords": None},
    clouds=lambda df: {"data": cloudy(df, share=0.2)},
    enough_years=lambda df: {"data": cloudy(df, share=0.2), "min_nobs": 7},
    skipped_year=lambda df: {"data": df.query("year != 2004")},
    polars=lambda df: {"data": pl.from_pandas(df)},
    subset=lambda df: {"subset": df["cx"] > 1},
    index_response=lambda df: {"formula": "y ~ year + enso", "term": "enso"},
    logarithm=lambda df: {"formula": "np.log(y) ~ I((year - 2000) / 10)"},
    step=lambda df: {"formula": "y ~ year + I(year > 2004)"},
    weights_column=lambda df: {"weights": "pop"},
    weights_by_row=lambda df: {"weights": df["pop"].to_numpy()},
    weights_by_id=lambda df: {"unit": "id", "weights": df.groupby("id")["pop"].first()},
    column_called_area=lambda df: {"data": df.assign(area=df["pop"]), "weights": "area"},
)
def table(options):
    df = panel()
    return _tables(stqmle.trends(**{"formula": "y ~ year", "data": df} | GRID | options(df)))


@cases(
    months=MONTHS,
    noleap=xr.date_range("2001", periods=36, freq="MS", calendar="noleap"),
    days_360=xr.date_range("2001", periods=36, freq="MS", calendar="360_day"),
    summers=pd.DatetimeIndex([f"{y}-{m}-01" for y in range(2001, 2007) for m in (6, 7, 8)]),
)
def seasonal(time):
    return _tables(
        stqmle.trends("v ~ years(time) + C(time.dt.month)", cube(time=time), time="time")
    )


@cases(
    dask=lambda ds: {"data": ds.chunk(time=4)},
    dask_tiles_with_clouds=lambda ds: {"data": ds.where(ds.rain < 8).chunk(lat=2)},
    subset=lambda ds: {"data": ds, "subset": ds["lat"] > 51},
    cosine_weights=lambda ds: {"data": ds, "weights": np.cos(np.radians(ds["lat"]))},
    layer_of_weights=lambda ds: {"data": ds, "weights": ds["elev"]},
    stacked_cells=lambda ds: {"data": ds.stack(cell=("lat", "lon"))},
)
def raster(options):
    return _tables(stqmle.trends("v ~ time", time="time", **options(cube())))


@cases(
    column=lambda df: "region",
    two_columns=lambda df: ["region", df["elev"] > 500],
    bins=lambda df: pd.cut(df["elev"], 3),
    array=lambda df: df["region"].to_numpy(),
    series_by_id=lambda df: df.groupby("id")["region"].first(),
    dict_by_id=lambda df: {i: "odd" if i % 2 else "even" for i in range(25)},
    some_unlabelled=lambda df: df["region"].where(df["cx"] > 0),
)
def by_in_a_table(groups):
    df = panel()
    fit = stqmle.trends("y ~ year", df, time="year", unit="id")
    return fit.summary_frame(by=groups(df)), fit.differences(groups(df))


@cases(
    one_axis=lambda ds: ds["lat"] > 51,
    layer=lambda ds: xr.where(ds["elev"] > 500, "high", "low"),
    flipped_layer=lambda ds: (ds["elev"] > 500)[::-1].T,
    larger_map=lambda ds: cube(np.r_[48.0:57], np.r_[8.0:16])["elev"] > 500,
    coordinate=lambda ds: "lat",
)
def by_in_a_raster(groups):
    ds = cube()
    return stqmle.trends("v ~ time", ds, time="time").summary_frame(by=groups(ds))


@cases(
    named_lat_lon=lambda: cube(LATITUDES),
    north_up=lambda: cube(LATITUDES[::-1]),
    longitude_first=lambda: cube(LATITUDES).transpose("time", "lon", "lat"),
    long_names=lambda: cube(LATITUDES, dims=("latitude", "longitude")),
    declared_units=lambda: _declared(
        cube(LATITUDES, dims=("b", "a")), b={"units": "degrees_north"}, a={"units": "degrees_east"}
    ),
    radians=lambda: _declared(
        cube(np.radians(LATITUDES), [0, 0.1, 0.2]),
        lat={"units": "radians"},
        lon={"units": "radians"},
    ),
    poles=lambda: cube([-90.0, -45, 0, 45, 90], [0.0, 90, 180, 270]),
    repeated_meridian=lambda: cube(LATITUDES, [0.0, 120, 240, 360]),
    across_greenwich=lambda: cube(LATITUDES, [340.0, 350, 0, 10]),
    uneven_latitudes=lambda: cube([0.0, 5, 11, 18, 26]),
    masked=lambda: cube(LATITUDES).where(lambda ds: ds.elev > 250),
    dask=lambda: cube(LATITUDES).chunk(time=4),
    only_latitude_named=lambda: cube(LATITUDES, dims=("lat", "x")),
    bounds_after_arithmetic=lambda: (
        cube(LATITUDES)[["v"]].assign(lat_bnds=(("lat", "n"), np.add.outer(LATITUDES, [-1, 1])))
        - 273.15
    ),
    geographic_crs=lambda: _projected("EPSG:4326", 60, 0, 5.0),
    utm=lambda: _projected("EPSG:32633", 5e6, 4e5, 1e3),
    web_mercator=lambda: _projected("EPSG:3857", 9e6, 0, 1e5),
    equal_area=lambda: _projected("EPSG:3035", 3e6, 4e6, 1e4),
    polar_stereographic=lambda: _projected("EPSG:3413", -1e6, 0, 1e5),
    metres_without_crs=lambda: cube(5e6 + 30 * np.arange(5), 4e5 + 30 * np.arange(4), ("y", "x")),
    degrees_called_x_y=lambda: cube(LATITUDES, dims=("y", "x")),
    rows_and_columns=lambda: cube(range(5), range(4), ("row", "col")),
)
def area(make):
    fit = stqmle.trends("v ~ time", make(), time="time", weights="area")
    return fit.weights, fit.overall["coef"]


@cases(lon_lat=("lon", "lat"), lat_lon=("lat", "lon"))
def area_in_a_table(coords):
    df = cube(LATITUDES).to_dataframe().reset_index()
    return stqmle.trends("v ~ time", df, time="time", coords=coords, weights="area").weights


@cases(
    area=lambda ds: {"weights": "area"},
    subset=lambda ds: {"subset": ds["lat"] > 20},
)
def regression_on_a_raster(options):
    ds = cube(LATITUDES)
    return estimates(stqmle.qmle("v ~ time + elev", ds, time="time", **options(ds)).fit())


def clusters_from_a_layer():
    ds = cube()
    model = stqmle.qmle("v ~ rain", ds, time="time", dependence="none")
    return model.fit("cluster", {"groups": ds["lat"]}).bse


@cases(whole=False, without_data=True)
def saved(remove_data):
    fit = stqmle.trends("y ~ year", panel(), **GRID)
    fit.summary_frame(by="region")
    fit.save("trends.pickle", remove_data=remove_data)
    loaded = stqmle.TrendResults.load("trends.pickle")
    return _tables(loaded), loaded.summary_frame(by="region")
