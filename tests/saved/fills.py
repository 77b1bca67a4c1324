"""Filled stacks and a filled image, beside `make`'s."""

import numpy as np
import pandas as pd

import stqmle
from tests.cases import simulated_lattice


def examples():
    """Return fills of simulated data."""
    frame = simulated_lattice(8, 6, [0.1, 0.4, 0], seed=9)
    frame["y"] = frame["y"].mask((frame["t"] == 0) | (frame["r"] + frame["c"] < frame["t"] + 2))
    frame["t"] = pd.Timestamp("2015") + pd.to_timedelta(8 * frame["t"], unit="D")
    frame.loc[64, "z"] = np.nan
    raster = frame.set_index(["t", "r", "c"]).to_xarray().assign_attrs(title="Simulated")
    raster["y"].attrs = {"units": "K"}
    return {
        "frame": stqmle.fill("y ~ z", frame, time="t", coords=("r", "c")),
        "dask": stqmle.fill("y ~ 1", raster.chunk(t=2), time="t"),
        "image": stqmle.fill("y ~ 1", raster.isel(t=5), time=None),
    }


def figures(fits):
    """Return numbers from every part of the results."""
    numbers = {}
    for name, fit in fits.items():
        maps = fit.to_xarray()
        parts = [fit.summary_frame(0.1).iloc[:, -4:], fit.images, fit.self_check, fit.n_not_filled]
        parts += [maps["filled"], maps["filled_se"], len(maps.attrs), len(maps["filled"].attrs)]
        numbers[name] = np.concatenate([np.ravel(part) for part in parts]).tolist()
    return numbers
