"""Fits from rasters, Dask and sparse arrays, saved beside those of `make`.

``version1-sources`` was written by commit 34c77fb, under the oldest supported dependencies.
"""

import numpy as np
import pandas as pd
import scipy.sparse as sp

import stqmle
from tests.cases import simulated_lattice


def examples():
    """Return fits to simulated data; their designs have a basis with many free signs."""
    frame = simulated_lattice(8, 7, [0.1, 0.4, 0], seed=5).assign(zone=lambda d: d["r"] // 2)
    frame.loc[(frame["r"] + frame["c"] == 0) | (frame.index % 37 == 9), "y"] = np.nan
    raster = frame.set_index(["t", "r", "c"]).to_xarray()
    raster["zone"] = raster["zone"].isel(t=0, drop=True)
    whole, formula = raster.fillna(0.0), "y ~ z + t * C(zone)"
    dummies = pd.get_dummies(frame["zone"], dtype=float).to_numpy()
    thin = (frame.index % 23 == 0) * frame["z"]
    design = sp.csr_array(np.column_stack([dummies, dummies * frame[["t"]].to_numpy(), thin]))
    return {
        "raster": stqmle.qmle(formula, raster, time="t", unit_effects=True).fit(),
        "dask": stqmle.qmle(formula, whole.chunk(t=3), time="t").fit(),
        "sparse": stqmle.STQMLE(
            frame["y"], design, time=frame["t"], coords=frame[["r", "c"]]
        ).fit(),
    }


def figures(fits):
    """Return numbers that loading must compute again from the data."""
    found = {}
    for name, results in fits.items():
        parts = [results.params, results.bse, results.llf, results.diagnostics().moran]
        parts += [results.resid.dropna()[:9], results.innovations.dropna()[-9:]]
        parts += [(refit := results.get_robustcov_results("cluster")).params, refit.bse]
        parts.append(results.get_prediction().se_mean.dropna()[:9])
        found[name] = np.concatenate([np.ravel(part) for part in parts]).tolist()
    return found
