"""Fits on odd graphs, options and data (all simulated), against a brute-force search.

``python -m validation.sweep [count [first seed]]`` fails if a fit that claims convergence is
beaten, or if an exception that is not stqmle's own escapes. The brute force evaluates the profile
at random points of the region, one at a time and from all of W's eigenvalues, and climbs from many.
"""

import sys
import warnings
from contextlib import nullcontext
from unittest import mock

import numpy as np
import pandas as pd

import stqmle
from stqmle.linalg.logdet import EigenLogDet
from stqmle.linalg.newton import maximise
from validation.common import in_parallel, markdown

TOLERANCE = 1e-3
POINTS, BEST_STARTS, RANDOM_STARTS = 60, 4, 4


def _ring(n, rng):
    return np.roll(np.eye(n), 1, axis=1)


def _star(n, rng):
    return np.outer(np.arange(n) == 0, np.ones(n))


def _bipartite(n, rng):
    left = np.arange(n) < rng.integers(2, n - 1)
    return np.outer(left, ~left)


def _cliques(n, rng):
    group = rng.integers(rng.integers(1, 5), size=n)
    return group[:, None] == group


def _random(n, rng):
    return (rng.random((n, n)) < 2.5 / n) * rng.lognormal(size=(n, n))


def _nearest(n, rng):
    points = rng.random((n, 2))
    distance = np.linalg.norm(points[:, None] - points, axis=-1)
    return distance <= np.sort(distance)[:, 3:4]


GRAPHS = {
    "star": _star,
    "bipartite": _bipartite,
    "cliques": _cliques,
    "ring": _ring,
    "path": lambda n, rng: np.eye(n, k=1),
    "random": _random,
    "nearest": _nearest,
    "negative weights": lambda n, rng: _random(n, rng) * rng.choice([-1, 1], (n, n)),
    "disconnected": lambda n, rng: _cliques(n, rng) * _nearest(n, rng) * (np.arange(n) > 2),
}
FORMULAS = [
    "y ~ 1",
    "y ~ x",
    "y ~ x + t",
    "y ~ x + t",
    "y ~ x + z + t * C(g)",
    "y ~ x * z * t + C(g)",
]


def _options(kind, directed, rng):
    """Draw options that have an exact likelihood."""
    transforms = [None] if kind == "negative weights" else [None, None, "row", "symmetric"]
    transform = transforms[rng.integers(len(transforms) - (directed and len(transforms) > 1))]
    degree = transform == "row" and not directed and rng.random() < 0.5
    names = ["full", "separable", "additive", "spatial", "temporal", "none"]
    dependence = str(rng.choice(names, p=[0.42, 0.2, 0.2, 0.1, 0.07, 0.01]))
    asymmetric = directed or (transform == "row" and not degree)
    conditional = (asymmetric and dependence in ("full", "additive")) or rng.random() < 0.15
    return {
        "dependence": dependence,
        "transform": transform,
        "variance": "degree" if degree else "constant",
        "initial": "conditional" if conditional else "stationary",
        "unit_effects": bool(not conditional and rng.random() < 0.35),
    }


def _errors(w, t, rng):
    """Draw T x N errors: a process from weak to explosive, perhaps with what the model lacks."""
    n, radius = len(w), max(np.abs(np.linalg.eigvals(w)).max(), 1.0)
    a, gamma, b = np.tanh(rng.normal(size=3) * rng.choice([0.5, 2, 4]) + rng.choice([0, 1.5]))
    lam, rho = (np.array([[1, 1], [1, -1]]) @ [a * (1 - gamma), b * (1 + gamma)]) / 2.0001 / radius
    gamma *= rng.choice([1, 1, 1, 1.05])
    u, found = np.zeros(n), []
    for _ in range(t + 20):
        noise = rng.standard_t(rng.choice([2, 30]), n)
        found.append(u := np.linalg.solve(np.eye(n) - lam * w, gamma * u + rho * w @ u + noise))
    extras = [rng.normal(size=n), rng.normal(size=(t, 1)), np.outer(range(t), rng.normal(size=n))]
    sizes = (rng.random(3) < 0.25) * 10 ** rng.uniform(-1, 2, 3)
    return np.array(found[-t:]) + sum(size * each for size, each in zip(sizes, extras, strict=True))


def draw(seed):
    """Return a description of a case, and the arguments of `stqmle.qmle` for it."""
    rng = np.random.default_rng(seed)
    kind, n, t = (
        list(GRAPHS)[seed % len(GRAPHS)],
        int(rng.integers(6, 40)),
        int(rng.integers(3, 10)),
    )
    w, directed = GRAPHS[kind](n, rng) * (1 - np.eye(n)), rng.random() < 0.25
    w = w if directed else np.maximum(w, w.T) + np.minimum(np.minimum(w, w.T), 0)
    options = _options(kind, directed, rng)
    frame = pd.DataFrame({"t": np.arange(t).repeat(n), "id": np.tile(np.arange(n), t)})
    frame["x"] = (rng.normal(size=(t, n)) + rng.choice([0, 3]) * _errors(w, t, rng)).ravel()
    frame["z"], frame["g"] = np.tile(rng.normal(size=n), t), frame["id"] % 3
    y = frame["x"] + rng.normal() * frame["t"] + _errors(w, t, rng).ravel()
    frame["y"] = (y + rng.choice([0, 1e4])) * 10.0 ** rng.choice([-8, 0, 0, 8])
    gaps = rng.choice([0, 0, 0, 0, 0.04, 0.25])
    lost = (rng.random(n * t) < gaps) | ((frame["t"] == 2) & (t > 4) & (rng.random() < gaps))
    frame.loc[lost & (frame["t"] >= (options["initial"] == "conditional")), "y"] = np.nan
    described = {"graph": kind, "directed": directed, "gaps": gaps, "sparse": rng.random() < 0.35}
    arguments = {"formula": str(rng.choice(FORMULAS)), "data": frame, "time": "t", "unit": "id"}
    return described | options, arguments | options | {"W": w}


def brute_force(model, rng):
    """Return the highest log-likelihood that many climbs reach."""
    problem = model.data.problem
    space, separable = problem.W, problem.dependence.separable
    spectrum = EigenLogDet(space.eigenvalues(), space.radius, "", separable).spectrum
    objective = problem.likelihood.in_logits(spectrum)
    points = rng.uniform(-1, 1, (POINTS, len(problem.parameters)))
    points *= rng.choice([3, 10], (POINTS, 1))
    order = np.argsort([-maximise(objective, point, 0).value for point in points])
    starts = np.vstack([points[order[:BEST_STARTS]], points[:RANDOM_STARTS]])
    return max(maximise(objective, start, 60).value for start in starts) + problem.jacobian


def trial(seed):
    """Fit one case; return its description and what came of it."""
    found, arguments = draw(seed)
    found |= {"seed": seed, "shortfall": np.nan}
    sparse = (
        mock.patch("stqmle.linalg.weight_matrix.EIGENVALUE_SIZE", 0)
        if found["sparse"]
        else nullcontext()
    )
    try:
        with sparse, warnings.catch_warnings():
            warnings.filterwarnings("error", category=RuntimeWarning, module="stqmle")
            weights = stqmle.Weights(arguments["W"], range(len(arguments["W"])))
            model = stqmle.qmle(**arguments | {"W": weights})
            results = model.fit()
    except stqmle.StqmleError as error:
        return found | {"outcome": "refused", "message": str(error)}
    except Exception as error:
        return found | {"outcome": "foreign exception", "message": repr(error)}
    found["shortfall"] = brute_force(model, np.random.default_rng(seed)) - results.llf
    if not results.converged:
        return found | {"outcome": "not converged"}
    if found["shortfall"] > TOLERANCE:
        return found | {"outcome": "beaten", "message": f"boundary: {results.on_boundary}"}
    return found | {"outcome": "on the boundary" if results.on_boundary else "converged"}


def main(count=500, first=0):
    """Print the outcomes by graph, and the failures."""
    table = pd.DataFrame(in_parallel(trial, [(seed,) for seed in range(first, first + count)]))
    print(markdown(pd.crosstab(table["graph"], table["outcome"], margins=True).reset_index()))
    failed = table[table["outcome"].isin(["beaten", "foreign exception"])]
    if len(failed):
        raise SystemExit(failed.to_string(index=False))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
