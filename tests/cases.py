"""Small simulated panels on irregular weighted graphs, each with its dense twin."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import patsy

import stqmle
from stqmle.results.results import state_of
from tests.dense import Dense

FORMULA = "y ~ x + year * C(group) + z"


def graph(n, rng, directed=False):
    """A random weighted graph with two components and a unit without neighbours."""
    w = np.zeros((n, n))
    for part in (np.arange(n - 4), np.arange(n - 4, n - 1)):
        w[part[:-1], part[1:]] = rng.uniform(0.5, 1.5, len(part) - 1)
    extra = rng.integers(0, n - 4, (2, n // 2))
    w[extra[0], extra[1]] = rng.uniform(0.5, 1.5, n // 2)
    np.fill_diagonal(w, 0)
    back = rng.uniform(0.3, 1.5, w.shape) * (rng.random(w.shape) < 0.7) if directed else 1
    return w + back * w.T


@dataclass
class Case:
    """`ordered` is by period, then unit, with `future` more periods; `frame` is shuffled."""

    ordered: pd.DataFrame
    future: pd.DataFrame
    frame: pd.DataFrame
    w: np.ndarray
    weights: stqmle.Weights

    def model(self, formula=FORMULA, **options):
        return stqmle.qmle(formula, self.frame, time="year", unit="id", W=self.weights, **options)

    def design(self, formula=FORMULA, unit_effects=False):
        """Patsy's design over the panel and its future, less the columns constant in time."""
        both = pd.concat([self.ordered, self.future])
        x = patsy.dmatrix(formula.split("~")[1], both, return_type="dataframe")
        if unit_effects:
            x = x.loc[:, x.groupby(both["id"].to_numpy()).std().max() > 1e-12]
        return x

    def dense(self, formula=FORMULA, **options):
        x = self.design(formula, options.get("unit_effects", False)).to_numpy()
        return Dense(self.ordered["y"].to_numpy(), x[: len(self.ordered)], self.w, **options)


def make_case(n=12, t=5, seed=0, gaps=None, directed=False, strength=0.35):
    """`gaps` is None, "cells" (NaN and absent rows) or "period" (a whole period too)."""
    rng = np.random.default_rng(seed)
    w, total = graph(n, rng, directed), t + 3
    lam = strength / np.abs(np.linalg.eigvals(w)).max()
    u, errors = np.zeros(n), []
    for _ in range(30 + total):
        u = np.linalg.solve(np.eye(n) - lam * w, 0.3 * u - 0.2 * lam * w @ u + rng.normal(size=n))
        errors.append(u)
    ids = np.array([f"u{i}" for i in rng.permutation(n)], dtype=object)
    both = pd.DataFrame(
        {
            "id": np.tile(ids, total),
            "year": np.arange(total).repeat(n),
            "group": np.tile(np.arange(n) % 2, total),
            "z": np.tile(rng.normal(size=n), total),
            "x": rng.normal(size=n * total),
        }
    )
    both["y"] = 1 + 0.5 * both["x"] + 0.1 * both["year"] + np.concatenate(errors[30:])
    ordered, future = both.iloc[: n * t].copy(), both.iloc[n * t :].drop(columns="y")
    absent = []
    if gaps:
        lost = [*rng.choice(np.arange(n, n * t), max(4, n * t // 12), replace=False), n * t - 2]
        lost += list(range(2 * n, 3 * n)) if gaps == "period" else []
        ordered.loc[lost, "y"] = np.nan
        absent = [*lost[:2], *lost[-n:]] if gaps == "period" else lost[:2]
    frame = ordered.drop(index=absent).sample(frac=1, random_state=seed)
    order = rng.permutation(n)
    return Case(ordered, future, frame, w, stqmle.Weights(w[np.ix_(order, order)], ids[order]))


def fit_of(results):
    """The `Fit` behind some results: their problem and estimate, as arrays. Nothing is refitted."""
    return state_of(results).fit


def lattice(rows, columns, periods, seed=0):
    """A frame on a full grid, with a regressor `z` and pure noise `y`."""
    t, r, c = np.unravel_index(np.arange(rows * columns * periods), (periods, rows, columns))
    z, y = np.random.default_rng(seed).normal(size=(2, len(t)))
    return pd.DataFrame({"t": t, "r": r, "c": c, "z": z, "y": y})


def on_lattice(frame, formula="y ~ z", **options):
    return stqmle.qmle(formula, frame, time="t", coords=("r", "c"), **options)


def simulated_lattice(side, periods, theta, seed=0, innovations=None, **options):
    """A square lattice whose `y` is drawn from the model with beta = (1, 0.5), sigma2 = 1."""
    frame = lattice(side, side, periods, seed)
    model = on_lattice(frame, **options)
    return frame.assign(y=model.simulate([1, 0.5, *theta, 1], seed + 1, innovations))
