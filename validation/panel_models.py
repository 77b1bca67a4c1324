"""How often the panel models' 95% intervals cover the truth, on simulated panels.

W is the row-standardised contiguity of the US states without Maine and Washington, so N = 46. The
responses are drawn here from the models' definitions, with Gaussian innovations of variance one.
The regressors are drawn once.

Usage: python -m validation.panel_models [replicates]
"""

import sys

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy import stats

import stqmle
from validation.common import in_parallel, markdown

EDGES = stqmle.datasets.load_us_contiguity()
EDGES = EDGES[~EDGES.isin(["Maine", "Washington"]).any(axis=1)]
LINKS = pd.crosstab(EDGES["from"], EDGES["to"], normalize="index")
W, N = LINKS.to_numpy(), len(LINKS)
KEYS = {"time": "t", "unit": "state", "W": EDGES, "transform": "row"}
TWO_WAY = {"unit_effects": True, "time_effects": True}
LAMBDA, DELTA, GAMMA, PHI, SLOPE, SPILLOVER = 0.4, 0.4, 0.5, 1.0, 1.0, 0.5


def spread(coefficient: float, values: np.ndarray) -> np.ndarray:
    """Return ``(I - coefficient W)^-1`` times each row."""
    return np.linalg.solve(np.eye(N) - coefficient * W, values.T).T


def regressors(periods: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return x, a z that is constant in time, and two-way effects that are correlated with x."""
    rng = np.random.default_rng(0)
    effects = rng.normal(size=N) + rng.normal(size=(periods, 1))
    return rng.normal(size=(periods, N)) + effects / 2, rng.normal(size=N), effects


def table(**columns: np.ndarray) -> pd.DataFrame:
    """Return arrays of periods by units, or by unit alone, as a long table."""
    shape = columns["y"].shape
    index = pd.MultiIndex.from_product([range(shape[0]), LINKS.index], names=["t", "state"])
    long = {name: np.broadcast_to(each, shape).ravel() for name, each in columns.items()}
    return pd.DataFrame(long, index).reset_index()


def two_way(rng: np.random.Generator) -> list[tuple]:
    """Fit spatial errors with two-way effects, T = 30, by contrasts and by period dummies."""
    x, _, effects = regressors(30)
    data = table(x=x, y=SLOPE * x + effects + spread(LAMBDA, rng.normal(size=x.shape)))
    keys = KEYS | {"dependence": "spatial", "unit_effects": True}
    fits = {
        "Two-way effects": stqmle.qmle("y ~ x", data, time_effects=True, **keys).fit(),
        "The same, by period dummies": stqmle.qmle("y ~ x + C(t)", data, **keys).fit(),
    }
    return [
        (name, "lambda", LAMBDA, fit.params["lambda"], fit.bse["lambda"])
        for name, fit in fits.items()
    ]


def durbin(rng: np.random.Generator) -> list[tuple]:
    """Fit a Durbin model with two-way effects, T = 10."""
    x, _, effects = regressors(10)
    y = spread(DELTA, SLOPE * x + SPILLOVER * x @ W.T + effects + rng.normal(size=x.shape))
    keys = KEYS | TWO_WAY | {"dependence": "none", "spatial_lag": True}
    fit = stqmle.qmle("y ~ x + splag(x)", table(x=x, y=y), **keys).fit()
    responses = np.linalg.solve(np.eye(N) - DELTA * W, SLOPE * np.eye(N) + SPILLOVER * W)
    direct, total = np.trace(responses) / N, responses.sum() / N
    truths = {"direct": direct, "indirect": total - direct, "total": total}
    name, found = "Durbin, two-way effects", fit.impacts().loc["x"]
    return [(name, "delta", DELTA, fit.params["delta"], fit.bse["delta"])] + [
        (name, f"{kind} impact", truth, found[kind], found[f"{kind}_se"])
        for kind, truth in truths.items()
    ]


def random_effects(rng: np.random.Generator) -> list[tuple]:
    """Fit random effects with separable errors, T = 10, and least squares that ignores both."""
    x, z, _ = regressors(10)
    errors = spread(LAMBDA, rng.normal(size=x.shape))
    errors[0] /= np.sqrt(1 - GAMMA**2)
    for t in range(1, len(errors)):
        errors[t] += GAMMA * errors[t - 1]
    data = table(x=x, z=z, y=SLOPE * (x + z) + np.sqrt(PHI) * rng.normal(size=N) + errors)
    model = stqmle.qmle("y ~ x + z", data, dependence="separable", unit_effects="random", **KEYS)
    fits = {"Random effects": model.fit(), "Pooled least squares": smf.ols("y ~ x + z", data).fit()}
    return [
        (name, "constant regressor", SLOPE, fit.params["z"], fit.bse["z"])
        for name, fit in fits.items()
    ]


DESIGNS = two_way, durbin, random_effects


def replicate(design: int, seed: int) -> list[tuple]:
    """Return each target's truth, estimate and standard error in one draw of a design."""
    return DESIGNS[design](np.random.default_rng([design + 1, seed + 1]))


def summarise(rows: list[tuple]) -> pd.DataFrame:
    """Return each target's bias, spread and coverage. A missing standard error does not cover."""
    runs = pd.DataFrame(rows, columns=["Fit", "Target", "truth", "estimate", "se"])
    runs["covered"] = 100 * (abs(runs.estimate - runs.truth) < stats.norm.isf(0.025) * runs.se)
    columns = {
        "Truth": ("truth", "first"),
        "Mean estimate": ("estimate", "mean"),
        "Its SD": ("estimate", "std"),
        "Mean SE": ("se", "mean"),
        "Covered, %": ("covered", "mean"),
    }
    found = runs.groupby(["Fit", "Target"], sort=False).agg(**columns)
    return found.round(3).round({"Covered, %": 1}).reset_index()


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    parts = in_parallel(replicate, [(d, i) for d in range(len(DESIGNS)) for i in range(count)])
    print(markdown(summarise([row for part in parts for row in part])))
