"""MODIS 8-day land surface temperature (MOD11A2), as NASA's AppEEARS exports it. Needs xarray."""

from __future__ import annotations

import importlib
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

from stqmle.errors import DataError, InputError
from stqmle.panel import open_raster
from stqmle.panel.sources.grid import CRS

CREDIT = "NASA LP DAAC, MOD11A2 (Wan, Hook and Hulley)"
_IGBP = {0: "water", 17: "water", 11: "wetland", 13: "urban", 15: "bare", 16: "bare"}
_IGBP |= dict.fromkeys(range(1, 6), "forest") | dict.fromkeys(range(6, 11), "grass or shrub")
_IGBP |= {12: "cropland", 14: "cropland mosaic"}


def open_mod11a2(
    path: Any,
    variable: str = "LST_Day_1km",
    cover: Any = None,
    *,
    good_only: bool = False,
    max_error: int | None = None,
    **layers: Any,
) -> Any:
    """Read an AppEEARS NetCDF export, in degrees C, and screen it by quality if asked.

    Parameters
    ----------
    path : path
        The MOD11A2 file.
    variable : str
        "LST_Day_1km" or "LST_Night_1km".
    cover : path, optional
        An MCD12Q1 export of the same area. Its last year's IGBP classes are merged: forest (1-5),
        grass or shrub (6-10), wetland (11), cropland (12), urban (13), cropland mosaic (14), bare
        (15, 16) and water (0, 17).
    good_only : bool
        Keep only the values that the file's quality layer, ``QC_Day`` or ``QC_Night``, marks as
        of good quality (bits 0 and 1 are both zero).
    max_error : {1, 2, 3}, optional
        Keep only the values whose average error it puts at this many kelvin or less (bits 6, 7).
    **layers
        More variables, as in `stqmle.panel.open_raster`.

    Returns
    -------
    xarray.Dataset
        ``lst`` on (time, y, x), NaN under cloud and where it was screened out, with ``cover`` and
        the other layers.

    Examples
    --------
    A simulated file, in kelvin, stands in for an export:

    >>> import stqmle
    >>> data = stqmle.datasets.simulate_mod11a2(side=6, n_years=3)
    >>> (data["lst"] + 273.15).rename("LST_Day_1km").to_netcdf("simulated_mod11a2.nc")
    >>> lst = stqmle.datasets.open_mod11a2("simulated_mod11a2.nc")["lst"]
    >>> lst.shape, lst.attrs["units"], round(float(lst.mean()), 1)
    ((138, 6, 6), 'degC', 14.9)
    """
    if max_error is not None and (isinstance(max_error, bool) or max_error not in (1, 2, 3)):
        raise InputError(f"max_error={max_error!r} must be 1, 2 or 3 kelvin, as the flags record.")
    if cover is not None:
        found = open_raster(cover)
        names = [name for name in ("Land_Cover_Type_1", "LC_Type1") if name in found]
        if not names:
            raise DataError(f"{cover} has no IGBP layer; export LC_Type1 of MCD12Q1.")
        layers["cover"] = found[names[0]].isel(time=-1, missing_dims="ignore")
    data = open_raster(lst=(path, variable), **layers)
    kelvin = data["lst"]
    celsius = kelvin.values - 273.15
    if good_only or max_error is not None:
        celsius[~_passes(path, variable, good_only, max_error or 4)] = np.nan
    attrs = {key: kelvin.attrs[key] for key in ("long_name", "crs_wkt") if key in kelvin.attrs}
    placed = {key: kelvin.encoding[key] for key in {"grid_mapping"} & set(kelvin.encoding)}
    data["lst"] = kelvin.dims, celsius, attrs | {"units": "degC"}, placed
    if cover is not None:
        classes = pd.Series(data["cover"].values.ravel()).map(_IGBP).to_numpy(object)
        data["cover"] = data["cover"].dims, classes.reshape(data["cover"].shape), {}, placed
    return data.assign_attrs(source=CREDIT)


def _passes(path: Any, variable: str, good_only: bool, max_error: int) -> np.ndarray:
    """Return where the quality flags of a variable meet the conditions."""
    name = "QC_Night" if "night" in variable.lower() else "QC_Day"
    try:
        stored = open_raster(flags=(path, name))["flags"].values
    except DataError as error:
        raise DataError(f"Screening by quality needs {name} in the export. {error}") from None
    flags = np.where(np.isnan(stored), 255, stored).astype(np.int64) & 255
    return ((flags & 3) <= (0 if good_only else 1)) & (flags >> 6 < max_error)


def annual_means(data: Any) -> Any:
    """Average ``lst`` by year, leaving out years with fewer than 44 of their 46 composites.

    Cloud comes mostly in one season, which would bias a plain mean. Each pixel's mean departure
    from its usual value on each date is therefore added to its usual annual mean.

    Parameters
    ----------
    data : xarray.Dataset
        From `open_mod11a2`.

    Returns
    -------
    xarray.Dataset
        ``lst`` on (year, y, x), with the static layers.

    Examples
    --------
    >>> import stqmle
    >>> data = stqmle.datasets.simulate_mod11a2(side=6, n_years=3)
    >>> annual = stqmle.datasets.annual_means(data)
    >>> annual["lst"].mean(["x", "y"]).values.round(1)
    array([14.8, 14.3, 14.7])
    """
    dates = data["lst"].groupby("time.dayofyear")
    usual = dates.mean()
    yearly = (dates - usual).groupby("time.year").mean() + usual.mean("dayofyear")
    whole = data["time"].groupby("time.year").count() >= 44
    return data.drop_dims("time").assign(lst=yearly.isel(year=whole.values))


def annual_table(data: Any, coarsen: int = 1) -> pd.DataFrame:
    """Return `annual_means` as a long frame, on cells of `coarsen` pixels a side.

    Parameters
    ----------
    data : xarray.Dataset
        From `open_mod11a2`.
    coarsen : int
        ``lst`` is averaged over each cell. Other layers, which may be classes, are read at its
        central pixel.

    Returns
    -------
    DataFrame
        ``year``, ``y``, ``x``, ``lst`` and the other layers, in the rows that have all of them.

    Examples
    --------
    >>> import stqmle
    >>> data = stqmle.datasets.simulate_mod11a2(side=6, n_years=3)
    >>> table = stqmle.datasets.annual_table(data, coarsen=3)
    >>> table[["year", "x", "y", "cover", "lst"]].head(3).round(1)
       year       x       y  cover   lst
    0  2001  1000.0  4000.0  urban  15.6
    1  2002  1000.0  4000.0  urban  15.0
    2  2003  1000.0  4000.0  urban  15.4
    """
    annual = annual_means(data).drop_vars(CRS, errors="ignore")
    lst = annual["lst"].coarsen(x=coarsen, y=coarsen, boundary="trim").mean()
    layers = annual.drop_vars("lst").reindex(x=lst["x"], y=lst["y"], method="nearest")
    frame = layers.assign(lst=lst).to_dataframe().dropna().reset_index()
    frame.attrs = dict(data.attrs)
    return frame


def simulate_mod11a2(side: int = 30, n_years: int = 10, rng: Any = 0) -> Any:
    """Return a SIMULATED Dataset like that of `open_mod11a2`, with seasons, cloud and land cover.

    Parameters
    ----------
    side, n_years : int
        The pixels along each axis, and the years from 2001.
    rng : int or numpy.random.Generator
        The source of randomness.

    Returns
    -------
    xarray.Dataset

    Examples
    --------
    >>> import stqmle
    >>> data = stqmle.datasets.simulate_mod11a2(side=6, n_years=3)
    >>> dict(data["lst"].sizes)
    {'time': 138, 'y': 6, 'x': 6}
    >>> round(float(data["lst"].isnull().mean()), 2)  # the share under cloud
    0.06
    """
    generator = np.random.default_rng(rng)
    starts = (pd.date_range(str(2001 + year), periods=46, freq="8D") for year in range(n_years))
    time = pd.DatetimeIndex(np.concatenate(list(starts)))

    def smooth(n: int) -> np.ndarray:
        field = gaussian_filter(generator.normal(size=(n, side, side)), (0, 2, 2))
        return field / field.std()

    land = smooth(1)[0]
    kind = np.searchsorted(np.quantile(land, [0.3, 0.7]), land)
    season = -14 * np.cos(2 * np.pi * time.day_of_year.to_numpy() / 365)[:, None, None]
    years = np.arange(len(time))[:, None, None] / 46
    lst = 13 + season + kind * (1.5 + 0.03 * years) + generator.normal(0, 2, season.shape)
    lst += smooth(len(time)) + generator.normal(0, 0.4, lst.shape)
    lst[smooth(len(time)) > 1.7 + season / 30] = np.nan
    cover = np.array(["forest", "cropland", "urban"], dtype=object)[kind]
    return importlib.import_module("xarray").Dataset(
        {"lst": (("time", "y", "x"), lst), "cover": (("y", "x"), cover)},
        {"time": time, "y": 1000.0 * np.arange(side)[::-1], "x": 1000.0 * np.arange(side)},
        {"source": "SIMULATED by stqmle.datasets.simulate_mod11a2; not real temperatures"},
    )
