"""A small simulated panel with lasting unit and period levels, and its dense twins."""

import functools

import numpy as np
import pandas as pd
import patsy

import stqmle
from tests.cases import Case
from tests.core.variants.dense import DensePanel

FORMULA = "y ~ x + z + year:z"
N, T = 12, 6


@functools.cache
def panel(gaps=None):
    """`gaps` is None, "cells" or "period" (a whole period too). No unit is an island."""
    rng, total = np.random.default_rng(0), T + 2
    w = np.roll(np.eye(N), 1, axis=1) * rng.uniform(0.5, 1.5, N)
    w[rng.integers(0, 5, 5), rng.integers(6, N, 5)] = 1.0
    w, ids = w + w.T, np.array([f"u{i}" for i in rng.permutation(N)], dtype=object)
    spread = np.linalg.inv(np.eye(N) - 0.1 * w)
    x, z, errors = rng.normal(size=(total, N)), rng.normal(size=N), rng.normal(size=(total, N))
    levels = rng.normal(size=N) + 0.3 * rng.normal(size=(total, 1))
    both = pd.DataFrame(
        {
            "id": np.tile(ids, total),
            "year": np.arange(total).repeat(N),
            "x": x.ravel(),
            "z": np.tile(z, total),
            "size": np.tile(rng.uniform(0.5, 2, N), total),
            "y": ((1 + 2 * x + z + levels + errors @ spread) @ spread).ravel(),
        }
    )
    ordered, future = both.iloc[: N * T].copy(), both.iloc[N * T :].drop(columns="y")
    if gaps:
        ordered.loc[[13, 17, 18, 40, N * T - 2, *range(2 * N, 3 * N * (gaps == "period"))], "y"] = (
            None
        )
    frame = ordered.sample(frac=1, random_state=0)
    return Case(ordered, future, frame, w, stqmle.Weights(w, ids))


def design(case, formula=FORMULA, **options):
    """Patsy's design over the panel and its future, less the columns that the effects absorb."""
    both = pd.concat([case.ordered, case.future])
    x = patsy.dmatrix(formula.split("~")[1], both, return_type="dataframe")
    for key, option in (("id", "unit_effects"), ("year", "time_effects")):
        if options.get(option) is True:
            x = x.loc[:, x.groupby(both[key].to_numpy()).std().max() > 1e-12]
    return x.to_numpy()


@functools.cache
def panel_design(formula, unit_effects, time_effects):
    """The design of `panel`, whose gaps are in the response alone."""
    return design(panel(), formula, unit_effects=unit_effects, time_effects=time_effects)[: N * T]


def twin(case, formula=FORMULA, **options):
    """The dense model of a case that has the regressors of `panel`."""
    if options.get("weights"):
        options["weights"] = case.ordered["size"].to_numpy()[:N]
    effects = [options.get(name) is True for name in ("unit_effects", "time_effects")]
    x = panel_design(formula, *effects)
    return DensePanel(case.ordered["y"].to_numpy(), x, case.w, **options)
