"""MODIS 8-day land surface temperature (MOD11A2), as NASA's AppEEARS exports it. Needs xarray."""

from __future__ import annotations

import importlib
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

from stqmle.errors import DataError
from stqmle.panel import open_raster

CREDIT = "NASA LP DAAC, MOD11A2 (Wan, Hook and Hulley)"
_IGBP = {0: "water", 17: "water", 11: "wetland", 13: "urban", 15: "bare", 16: "bare"}
_IGBP |= dict.fromkeys(range(1, 6), "forest") | dict.fromkeys(range(6, 11), "grass or shrub")
_IGBP |= {12: "cropland", 14: "cropland mosaic"}


def open_mod11a2(path: Any, variable: str = "LST_Day_1km", cover: Any = None, **layers: Any) -> Any:
    """Read an AppEEARS NetCDF export, in degrees C. No quality flags are applied.

    Parameters
    ----------
    path : path
        The MOD11A2 file.
    variable : str
        "LST_Day_1km" or "LST_Night_1km".
    cover : path, optional
        An MCD12Q1 export of the same area. Its last year's IGBP classes are merged into a few.
    **layers
        More variables, as in `stqmle.panel.open_raster`.

    Returns
    -------
    xarray.Dataset
        ``lst`` on (time, y, x), NaN under cloud, with ``cover`` and the other layers.
    """
    if cover is not None:
        found = open_raster(cover)
        names = [name for name in ("Land_Cover_Type_1", "LC_Type1") if name in found]
        if not names:
            raise DataError(f"{cover} has no IGBP layer; export LC_Type1 of MCD12Q1.")
        layers["cover"] = found[names[0]].isel(time=-1, missing_dims="ignore")
    data = open_raster(lst=(path, variable), **layers)
    data["lst"] = data["lst"] - 273.15
    if cover is not None:
        classes = pd.Series(data["cover"].values.ravel()).map(_IGBP).to_numpy(object)
        data["cover"] = data["cover"].dims, classes.reshape(data["cover"].shape)
    return data.assign_attrs(source=CREDIT)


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
    """
    annual = annual_means(data)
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
