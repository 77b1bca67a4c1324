"""Subsampling standard errors against the true standard deviation, on simulated panels.

Usage: python -m validation.subsampling [replicates]
"""

import sys

import numpy as np
import pandas as pd
from scipy.sparse.linalg import eigsh

import stqmle
from validation.common import in_parallel, lattice, markdown

SIDE, PERIODS, SUBSAMPLED = 60, 10, 5  # every fifth replicate is subsampled
CASES = {
    "Grid, weak": ("grid", 0.2, 0.5, 0.2),
    "Grid, near the boundary": ("grid", 0.986, 0.93, 0.9975),
    "Irregular graph, no coordinates": ("graph", 0.6, 0.5, 0.6),
}


def replicate(case: str, seeds: range) -> list[np.ndarray]:
    """Return theta, then its standard errors from separate and from overlapping blocks."""
    kind, a, gamma, b = CASES[case]
    frame = lattice(SIDE, PERIODS).eval(f"id = row * {SIDE} + column")
    if kind == "grid":
        keys, largest = {"coords": ("row", "column")}, 4 * np.cos(np.pi / (SIDE + 1))
    else:
        points = np.random.default_rng(0).random((2, SIDE * SIDE))
        matrix = stqmle.Weights.from_knn(*points, 4).matrix
        keys = {"unit": "id", "W": stqmle.Weights(matrix, range(SIDE * SIDE))}
        largest = eigsh(matrix, 1, which="LA")[0][0]
    total, difference = a / largest * (1 - gamma), b / largest * (1 + gamma)
    truth = [1, 0.5, (total + difference) / 2, gamma, (total - difference) / 2, 1]
    source, found = stqmle.qmle("y ~ x", frame, time="t", **keys), []
    keys["W"] = source.weights
    for seed in seeds:
        data = frame.assign(y=source.simulate(truth, [1, seed + 1]))
        results, errors = stqmle.qmle("y ~ x", data, time="t", **keys).fit(), np.full(6, np.nan)
        if seed % SUBSAMPLED == 0:
            errors = np.ravel([results.subsample(overlap=each).bse[:3] for each in (False, True)])
        found.append(np.append(results.theta, errors))
    return found


if __name__ == "__main__":
    count, rows = int(sys.argv[1]) if len(sys.argv) > 1 else 500, []
    for case in CASES:
        runs = np.vstack(in_parallel(replicate, [(case, range(count)[i::2]) for i in (0, 1)]))
        ratios = np.nanmean(runs[:, 3:], axis=0).reshape(2, 3) / runs[:, :3].std(axis=0, ddof=1)
        rows += [[case, bool(i), *(f"{x:.2f}" for x in each)] for i, each in enumerate(ratios)]
    print(markdown(pd.DataFrame(rows, columns=["Case", "overlap", "lambda", "gamma", "rho"])))
