"""Saved fits with time effects, random effects, a spatial lag and weights, to simulated data."""

import numpy as np

from tests.core.variants.cases import FORMULA, panel

ROW = {"transform": "row", "dependence": "separable"}


def examples():
    """Return each kind with its data, and without."""
    durbin = panel().model(f"{FORMULA} + splag(x)", spatial_lag=True, unit_effects=True, **ROW)
    models = {
        "durbin": durbin,
        "two-way": panel("period").model(FORMULA, unit_effects=True, time_effects=True, **ROW),
        "random": panel("cells").model(FORMULA, unit_effects="spatial", weights="size", **ROW),
    }
    fits = {name: model.fit() for name, model in models.items()}
    for name, model in models.items():
        fits[f"{name}, stripped"] = model.fit("cluster", {"groups": "unit"})
        fits[f"{name}, stripped"].remove_data()
    return fits


def figures(fits):
    """Return numbers from every part of the results."""
    rows, found = panel().ordered.query("year == 1"), {}
    for name, results in fits.items():
        parts = [results.params, results.bse, results.llf, results.rsquared, results.unit_effects]
        parts.append(results.impacts().filter(like="total"))
        if name != "durbin, stripped":
            parts.append(results.get_prediction(rows).summary_frame())
        if "two-way" in name:
            parts.append(results.time_effects.dropna())
        if "stripped" not in name:
            parts += [results.resid.dropna()[:5], results.model.fit().params]
        found[name] = np.concatenate([np.ravel(part) for part in parts]).tolist()
    return found
