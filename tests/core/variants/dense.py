"""The lag, the effects and the weights from their definitions, on top of the dense model."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from tests.dense import FREE, Dense, gradient, hessian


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
            total = total + free[-1] * np.kron(np.ones((t, t)), each)
        root = np.tile(np.ones(self.n) if self.weights is None else self.weights, t) ** -0.5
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
        outside = self.delta(free) * np.linalg.eigvals(self.w).real >= 1
        return -1e10 if outside.any() or (self.random and free[-1] < 0) else super().profile(free)

    def fit(self, rival):
        """Return params, their covariance and the log-likelihood.

        The search is from no dependence. If it ends below `rival`, Newton's steps start there.
        """
        size = self.spatial_lag + len(FREE[self.dependence]) + bool(self.random)
        free = np.zeros(size)
        if size:
            free[-1] = bool(self.random)
            simplex = free + np.vstack([0 * free, 0.03 * np.eye(size)])
            options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": 1e-3}
            free = optimize.minimize(
                lambda z: -self.profile(z), free, method="Nelder-Mead", options=options
            ).x
            free = max(free, rival.round(4), key=self.profile)
            curvature = hessian(self.profile, free)
            for _ in range(5):
                free = free - np.linalg.solve(curvature, gradient(self.profile, free, 1e-4))
        beta, unscaled, squares, _ = self.gls(free)
        sigma2, known = squares / self.nobs, {}

        def without_beta(z):
            key = z[:-1].round(12).tobytes()
            if key not in known:
                known[key] = self.gls(z[:-1])[2:]
            squares, logdet = known[key]
            return (logdet - self.nobs * np.log(z[-1]) - squares / z[-1]) / 2

        rest = np.append(free, sigma2)
        theirs = np.linalg.inv(-hessian(without_beta, rest, 5e-4))
        moves = np.zeros((len(beta), len(rest)))  # beta follows delta, and is free of the others
        if self.spatial_lag:
            moves[:, 0] = gradient(lambda z: self.gls(z)[0], free)[0]
        both = np.vstack([moves, np.eye(len(rest))])
        covariance = both @ theirs @ both.T
        covariance[: len(beta), : len(beta)] += sigma2 * unscaled
        return np.append(beta, rest), covariance, self.profile(free)
