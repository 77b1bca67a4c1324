"""Fits at uneven dates, without W, on a grid with a CRS and of a long record, beside `make`'s."""

import numpy as np
import pandas as pd

import stqmle
from tests.cases import simulated_lattice

DATES = pd.Timestamp("2015") + pd.to_timedelta([0, 9.2, 41.4, 50.1, 98.7, 130.3, 171.9], unit="D")
MERCATOR = {
    "grid_mapping_name": "mercator",
    "standard_parallel": 0.0,
    "longitude_of_projection_origin": 0.0,
    "false_easting": 0.0,
    "false_northing": 0.0,
}


def examples():
    """Return fits to simulated data."""
    frame = simulated_lattice(6, 7, [0.1, 0.4, 0], seed=7).assign(t=lambda d: DATES[d["t"]])
    frame.loc[[9, 60], "y"] = frame.loc[100, "z"] = np.nan
    raster = frame.set_index(["t", "r", "c"])[["y", "z"]].to_xarray()
    raster = raster.assign_coords(r=raster["r"] * 1e6, c=raster["c"] * 1e6, crs=((), 0, MERCATOR))
    raster["y"].attrs = {"grid_mapping": "crs", "units": "K"}
    stations = frame.assign(id=10 * frame["r"] + frame["c"])
    options = {"time": "t", "dependence": "temporal"}
    stripped = stqmle.qmle("y ~ z", stations, unit="id", **options).fit()
    record = simulated_lattice(3, 130, [0.1, 0.4, 0], seed=8)
    long = stqmle.qmle("y ~ z", record, time="t", coords=("r", "c"), time_effects=True)
    long_stripped = long.fit()
    for each in (stripped, long_stripped):
        each.remove_data()
    return {
        "stripped": stripped,
        "long": long.fit(),
        "long, stripped": long_stripped,
        "stations": stqmle.qmle("y ~ z", stations, unit="id", **options).fit(),
        "projected": stqmle.qmle("I(2 * y) ~ z", raster, weights="area", **options).fit(),
        "trends": stqmle.trends("y ~ years(t)", raster, time="t", weights="area"),
    }


def figures(fits):
    """Return numbers that rest on the times, the grid and the response's code."""
    stations, maps, trends = fits["stations"], fits["projected"].to_xarray(), fits["trends"]
    later = pd.DataFrame({"id": 11, "z": 0.0, "t": pd.to_datetime(["2015-06-25", "2015-08-01"])})
    forecast = stations.get_forecast(later).summary_frame()
    found = {
        "stripped": [fits["stripped"].bse, fits["stripped"].predict(later)],
        "long": [fits["long"].bse, fits["long"].time_effects[:5], fits["long"].resid[:5]],
        "long, stripped": [fits["long, stripped"].bse, fits["long, stripped"].time_effects[:5]],
        "stations": [stations.bse, stations.model.fit().params, forecast],
        "projected": [maps["filled"].sum(), maps["crs"].attrs == MERCATOR],
        "trends": [trends.overall, trends.weights, trends.to_xarray()["std_err"]],
    }
    return {k: np.concatenate([*map(np.ravel, v)]).astype(float).tolist() for k, v in found.items()}
