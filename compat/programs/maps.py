"""What plots draw, and what is exported."""
# ruff: noqa: D103

import numpy as np
import rioxarray
import xarray as xr
from matplotlib.figure import Figure

import stqmle
from compat.programs import cases
from compat.programs.simulated import GRID, LETTERS, cloudy, cube, edges, fit, panel


def _drawn(plot, *arguments, **options):
    ax = Figure().subplots()
    plot(*arguments, ax=ax, **options)
    return {
        "images": tuple((e.get_array(), e.get_extent(), e.get_clim()) for e in ax.images),
        "points": tuple((e.get_offsets(), e.get_array()) for e in ax.collections),
        "lines": tuple(e.get_xydata() for e in ax.lines),
        "upside_down": (ax.xaxis_inverted(), ax.yaxis_inverted()),
    }


def _trends(ds, **options):
    return stqmle.trends("v ~ time", ds, time="time", **options)


def _utm():
    ds = cube(4e6 - 30 * np.arange(5), 5e5 + 30 * np.arange(4), ("y", "x"))
    return ds.rio.write_crs("EPSG:32633")


@cases(
    default=lambda df: {},
    observed=lambda df: {"values": "observed", "time": 2003},
    fitted_change=lambda df: {"values": "fitted", "time": 2007, "since": 2001},
    innovations=lambda df: {"values": "innovations", "time": 2004, "limits": (-1, 1)},
    forecast=lambda df: {
        "values": "forecast",
        "newdata": panel().query("year == 2008 and id != 7"),
    },
    series_by_row=lambda df: {"values": df["elev"]},
    array_by_row=lambda df: {"values": df["x"].to_numpy(), "time": 2002},
    series_by_cell=lambda df: {"values": df.groupby(["cx", "cy"])["y"].mean()},
    booleans=lambda df: {"values": df["elev"] > 500},
    data_array=lambda df: {"values": df.groupby(["cy", "cx"])["y"].mean().to_xarray()},
)
def values(options):
    df = panel().query("year < 2008 and id != 7")
    return _drawn(fit("y ~ x", df, dependence="temporal").plot_map, **options(df))


@cases(numbers=np.arange(25)[::-1], letters=LETTERS)
def series_by_id(labels):
    df = panel().assign(id=lambda d: labels[d["id"]])
    result = fit("y ~ x", df, unit="id", unit_effects=True, dependence="none")
    return _drawn(result.plot_map, result.unit_effects)


@cases(by_row=lambda df: df["elev"], by_id=lambda df: df.groupby("id")["elev"].first())
def cross_section(pick):
    df = panel(1).sample(frac=1, random_state=0).reset_index(drop=True)
    return _drawn(fit("y ~ x", df, time=None, unit="id", dependence="none").plot_map, pick(df))


@cases(lon_lat=("lon", "lat"), lat_lon=("lat", "lon"), row_col=("row", "col"))
def orientation(names):
    df = panel().query("cx < 4").rename(columns={"cx": names[0], "cy": names[1]})
    return _drawn(fit("y ~ x", df, coords=names, dependence="none").plot_map, "observed", 2001)


def scattered_points():
    df = panel()
    result = fit("y ~ x", df, unit="id", coords=("elev", "pop"), W=edges(), dependence="none")
    return _drawn(result.plot_map, "resid", 2005)


@cases(degrees=cube, north_up=_utm)
def raster(make):
    result = stqmle.qmle("v ~ elev", make(), time="time", dependence="none").fit()
    return _drawn(result.plot_map, "fitted", 2003)


@cases(
    groups=lambda r: _drawn(r.plot_groups, r.group_slopes("x")["coef"]),
    coefficients=lambda r: _drawn(r.plot_coefficients),
    slopes=lambda r: _drawn(r.plot_coefficients, r.group_slopes("x")),
)
def estimates_by_group(draw):
    return draw(fit("y ~ x * C(region)", dependence="none"))


@cases(slopes={}, regions={"by": "region"}, errors={"values": "std_err"})
def trend_map(options):
    return _drawn(stqmle.trends("y ~ year", panel(), **GRID).plot_map, **options)


@cases(
    table=lambda: fit("y ~ x", cloudy(panel())),
    effects=lambda: fit(unit_effects=True, dependence="none"),
    units_without_places=lambda: fit(unit="id", coords=None, W=edges(), dependence="none"),
    raster=lambda: stqmle.qmle("v ~ elev", _utm(), time="time").fit(),
    trends_of_a_table=lambda: stqmle.trends("y ~ year", panel().query("id != 7"), **GRID),
    trends_north_up=lambda: _trends(_utm()),
    trends_time_last=lambda: _trends(cube().transpose("lon", "lat", "time")),
    trends_masked=lambda: _trends(cube().where(lambda ds: ds.lat > 50)),
)
def export(make):
    make().to_xarray().to_netcdf("out.nc")
    return xr.load_dataset("out.nc", decode_coords="all")


def export_geotiff():
    _trends(_utm()).to_xarray()["coef"].rio.to_raster("trend.tif")
    with rioxarray.open_rasterio("trend.tif") as image:
        return image.load(), image.rio.crs.to_epsg()


def export_regions():
    ds = cube()
    return _trends(ds).to_xarray(by=ds["lat"] > 51)
