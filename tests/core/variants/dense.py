"""The lag, the effects and the weights from their definitions, on top of the dense model."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from tests.dense import FREE, Dense, climb, gradient, polish


@dataclass
class DensePanel(Dense):
    """`free` is delta, the errors' parameters and phi, each where the model has it."""

    time_effects: bool = False
    spatial_lag: bool = False
    weights: np.ndarray | None = None

    def __post_init__(self):
        kind, self.unit_effects = self.unit_effects, self.unit_effects is True
        super().__post_init__()
        self.random = kind if isinstance(kind, str) else None
        self.periods = np.repeat(np.eye(self.t), self.n, axis=0)
        if self.time_effects:
            fixed = np.hstack([self.periods, *[self.dummies] * self.unit_effects])[self.seen]
            self.contrasts = linalg.null_space(fixed.T).T @ np.eye(len(self.y))[self.seen]
            self.nobs = len(self.contrasts)
        self.observed = self.y

    def theta(self, free):
        return super().theta(free[int(self.spatial_lag) :][: len(FREE[self.dependence])])

    def covariance(self, free, periods=None):
        t, total = periods or self.t, super().covariance(free, periods)
        if self.random:
            inverse = self.steps(free)[0]
            each = inverse @ self.noise @ inverse.T if self.random == "spatial" else np.eye(self.n)
            total = total + np.tile(free[-1] * each, (t, t))
        if self.weights is None:
            return total
        root = np.tile(self.weights, t) ** -0.5
        return total * np.outer(root, root)

    def lag(self, free, periods=None):
        """B, for which B y follows the error model."""
        return np.kron(np.eye(periods or self.t), np.eye(self.n) - self.delta(free) * self.w)

    def delta(self, free):
        return free[0] if self.spatial_lag else 0.0

    def gls(self, free):
        if not self.spatial_lag:
            return super().gls(free)
        lag = self.lag(free)
        self.y = lag @ self.observed
        *found, logdet = super().gls(free)
        kept = self.contrasts[self.n * (self.initial == "conditional") :]
        return *found, logdet + 2 * np.linalg.slogdet(kept @ lag @ kept.T)[1]

    def profile(self, free):
        outside = self.delta(free) * self.eigenvalues.real >= 1
        return -1e10 if outside.any() or (self.random and free[-1] < 0) else super().profile(free)

    def starts(self):
        """A coarse grid over the region, beginning with no dependence."""
        limit = 1 / self.eigenvalues.real.max()
        points = set()
        for delta, lam, gamma, phi in itertools.product(
            [0, limit / 2], [0, limit / 2], [0, 0.5], [1, 5]
        ):
            theta = np.array([lam, gamma, -lam * gamma])[list(FREE[self.dependence])]
            points.add((*[delta] * self.spatial_lag, *theta, *[phi] * bool(self.random)))
        return [np.array(point, dtype=float) for point in sorted(points, key=np.linalg.norm)]

    def fit(self, everywhere=False):
        """Return params, their covariance and the log-likelihood.

        The search climbs from no dependence, or from `everywhere` on a grid.
        """
        starts = self.starts() if everywhere else self.starts()[:1]
        free = starts[0]
        if len(free):
            peaks = [climb(self.profile, start) for start in starts]
            free = max(peaks, key=self.profile)
            free = polish(self.profile, free, self.spacing(free))
        beta, unscaled, squares, _ = self.gls(free)
        sigma2 = squares / self.nobs
        rest, theirs = np.append(free, sigma2), self.covariance_of_the_rest(free, sigma2)
        moves = np.zeros((len(beta), len(rest)))  # beta follows delta, and is free of the others
        if self.spatial_lag:
            moves[:, 0] = gradient(lambda z: self.gls(z)[0], free)[0]
        both = np.vstack([moves, np.eye(len(rest))])
        covariance = both @ theirs @ both.T
        covariance[: len(beta), : len(beta)] += sigma2 * unscaled
        return np.append(beta, rest), covariance, self.profile(free)
