"""The model written straight from its definition, with dense NT x NT matrices.

Nothing here uses the package. Cells are ordered by period, then by unit.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

FREE = {
    "full": (0, 1, 2),
    "separable": (0, 1),
    "additive": (0, 1),
    "spatial": (0,),
    "temporal": (1,),
    "none": (),
}


def gradient(f, x, step=1e-3):
    """Central differences of the fourth order; `f` may return an array."""
    rows = []
    for e in np.eye(len(x)) * step:
        near, far = f(x + e) - f(x - e), f(x + 2 * e) - f(x - 2 * e)
        rows.append((8 * near - far) / (12 * e.sum()))
    return np.array(rows)


def hessian(f, x, step=1e-3):
    return gradient(lambda z: gradient(f, z, step), x, step)


@dataclass
class Dense:
    y: np.ndarray  # NaN in gaps
    x: np.ndarray
    w: np.ndarray
    dependence: str = "full"
    transform: str | None = None
    variance: str = "constant"
    initial: str = "stationary"
    unit_effects: bool = False

    def __post_init__(self):
        self.n = len(self.w)
        self.t = len(self.y) // self.n
        degree = np.where(self.w.any(axis=1), self.w.sum(axis=1), 1.0)
        self.noise = np.diag(1 / degree) if self.variance == "degree" else np.eye(self.n)
        if self.transform == "row":
            self.w = self.w / degree[:, None]
        elif self.transform == "symmetric":
            self.w = self.w / np.sqrt(np.outer(degree, degree))
        self.seen = np.isfinite(self.y)
        self.dummies = np.tile(np.eye(self.n), (self.t, 1))
        self.contrasts = np.eye(len(self.y))[self.seen]
        if self.unit_effects:
            self.contrasts = linalg.null_space(self.dummies[self.seen].T).T @ self.contrasts
        self.nobs = len(self.contrasts) - self.n * (self.initial == "conditional")

    def theta(self, free):
        theta = np.zeros(3)
        theta[list(FREE[self.dependence])] = free
        if self.dependence == "separable":
            theta[2] = -theta[0] * theta[1]
        return theta

    def steps(self, free):
        """S^-1 and A, for which u_t = A u_{t-1} + S^-1 v_t."""
        lam, gamma, rho = self.theta(free)
        inverse = np.linalg.inv(np.eye(self.n) - lam * self.w)
        return inverse, inverse @ (gamma * np.eye(self.n) + rho * self.w)

    def covariance(self, free, periods=None):
        """The stationary covariance of the errors, over sigma2."""
        inverse, a = self.steps(free)
        lags = [linalg.solve_discrete_lyapunov(a, inverse @ self.noise @ inverse.T, "direct")]
        periods = range(periods or self.t)
        for _ in periods:
            lags.append(a @ lags[-1])
        return np.block(
            [[lags[s - t] if s >= t else lags[t - s].T for t in periods] for s in periods]
        )

    def precision(self, free):
        """P and a log-determinant, for which the density is exp((logdet - u'Pu) / 2)."""
        full = self.covariance(free)
        covariance = self.contrasts @ full @ self.contrasts.T
        precision = self.contrasts.T @ np.linalg.solve(covariance, self.contrasts)
        logdet = -np.linalg.slogdet(covariance)[1]
        if self.initial == "conditional":  # the joint density over that of the first period
            first = full[: self.n, : self.n]
            precision[: self.n, : self.n] -= np.linalg.inv(first)
            logdet += np.linalg.slogdet(first)[1]
        return precision, logdet

    def loglike(self, params):
        k, sigma2 = self.x.shape[1], params[-1]
        precision, logdet = self.precision(params[k:-1])
        u = np.nan_to_num(self.y - self.x @ params[:k])
        return (logdet - self.nobs * np.log(2 * np.pi * sigma2) - u @ precision @ u / sigma2) / 2

    def gls(self, free):
        """beta, its unscaled covariance, the sum of squares and the log-determinant."""
        precision, logdet = self.precision(free)
        y = np.nan_to_num(self.y)
        unscaled = np.linalg.inv(self.x.T @ precision @ self.x)
        beta = unscaled @ self.x.T @ precision @ y
        return beta, unscaled, (y - self.x @ beta) @ precision @ (y - self.x @ beta), logdet

    def profile(self, free):
        if np.abs(np.linalg.eigvals(self.steps(free)[1])).max() >= 1:
            return -1e10
        *_, squares, logdet = self.gls(free)
        return (logdet - self.nobs * (np.log(2 * np.pi * squares / self.nobs) + 1)) / 2

    def fit(self):
        """Return params, their standard errors and the log-likelihood, searching from zero."""
        free = np.zeros(len(FREE[self.dependence]))
        if len(free):
            simplex = np.vstack([free, 0.03 * np.eye(len(free))])
            options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": 1e-3}
            free = optimize.minimize(
                lambda z: -self.profile(z), free, method="Nelder-Mead", options=options
            ).x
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
        variances = np.diag(np.linalg.inv(-hessian(without_beta, rest, 5e-4)))
        bse = np.sqrt(np.append(sigma2 * np.diag(unscaled), variances))
        return np.append(beta, rest), bse, self.profile(free)

    def krige(self, free, sigma2, cells, x, periods=None):
        """The best linear unbiased prediction of y at `cells`, and its error variance."""
        covariance, seen = self.covariance(free, periods), np.flatnonzero(self.seen)
        known, wanted = self.x[seen], x
        if self.unit_effects:
            known = np.hstack([known, self.dummies[seen]])
            wanted = np.hstack([x, np.eye(self.n)[cells % self.n]])
        if self.initial == "conditional":  # nothing is known of the first period's errors
            spread = np.vstack(
                [
                    np.linalg.matrix_power(self.steps(free)[1], t)
                    for t in range(len(covariance) // self.n)
                ]
            )
            known, wanted = np.hstack([known, spread[seen]]), np.hstack([wanted, spread[cells]])
        system = np.block(
            [[covariance[np.ix_(seen, seen)], known], [known.T, np.zeros((known.shape[1],) * 2)]]
        )
        right = np.vstack([covariance[np.ix_(seen, cells)], wanted.T])
        solved = np.linalg.solve(system, right)
        variance = covariance[cells, cells] - (solved * right).sum(axis=0)
        return self.y[seen] @ solved[: len(seen)], sigma2 * variance
