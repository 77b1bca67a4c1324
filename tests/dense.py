"""The model written straight from its definition, with dense NT x NT matrices.

Nothing here uses the package. Cells are ordered by period, then by unit.
"""

import functools
import itertools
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
    """Second differences of a scalar `f` at one step and two, combined to the fourth order."""
    centre = f(x)

    def second_differences(h):
        e, second = h * np.eye(len(x)), np.zeros((len(x), len(x)))
        for i in range(len(x)):
            second[i, i] = f(x + e[i]) - 2 * centre + f(x - e[i])
        for i, j in itertools.combinations(range(len(x)), 2):
            along, across = e[i] + e[j], e[i] - e[j]
            corners = f(x + along) + f(x - along) - f(x + across) - f(x - across)
            second[i, j] = second[j, i] = corners / 4
        return second / h**2

    return (4 * second_differences(step) - second_differences(2 * step)) / 3


def remembering(f):
    """`f` of a vector, evaluated once at each point: finite differences return to many."""
    at_point = functools.cache(lambda *point: f(np.array(point)))
    return lambda point: at_point(*point)


def climb(f, start):
    """A point near the peak of `f` that lies uphill from `start`."""
    first_step = 0.05  # BFGS begins with a step of length one, which would leave the region

    def depth(z):
        return -f(start + first_step * z)

    search = optimize.minimize(depth, np.zeros(len(start)), method="BFGS", options={"gtol": 1e-4})
    if np.abs(search.jac).max() > 1e-2:  # it ran into the region's edge, which a simplex can follow
        simplex = search.x - 0.6 * np.vstack([np.zeros(len(start)), np.eye(len(start))])
        options = {"initial_simplex": simplex, "xatol": 1e-2, "fatol": 1e-3}
        search = optimize.minimize(depth, search.x, method="Nelder-Mead", options=options)
    return start + first_step * search.x


def polish(f, x, spacing):
    """The peak of `f` that is near `x`, by Newton's steps on differences of that `spacing`."""
    curvature = hessian(f, x, spacing)
    for _ in range(5):
        step = np.linalg.solve(curvature, gradient(f, x, spacing / 10))
        x = x - step
        if np.abs(step).max() < 1e-9:
            break
    return x


def stationary_variance(a, shocks):
    """The sum over k >= 0 of A^k Q A'^k, for Q = `shocks`. Each round doubles its terms."""
    total, power = shocks, a
    for _ in range(60):
        total, power = total + power @ total @ power.T, power @ power
        if np.abs(power).max() < 1e-10:  # the terms that remain are of the order of its square
            return total
    raise ValueError("The process is not stationary.")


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
        lags = [stationary_variance(a, inverse @ self.noise @ inverse.T)]
        periods = periods or self.t
        for _ in range(periods - 1):
            lags.append(a @ lags[-1])
        # Block (s, t) is cov(u_s, u_t): A^(s - t) var(u), or the transpose of block (t, s).
        by_lag = np.array([each.T for each in lags[:0:-1]] + lags)
        blocks = by_lag[np.subtract.outer(range(periods), range(periods)) + periods - 1]
        return blocks.transpose(0, 2, 1, 3).reshape(periods * self.n, -1)

    def contrasts_of(self, cells):
        """`contrasts @ cells`, which without fixed effects only picks the observed rows."""
        picks_rows = len(self.contrasts) == self.seen.sum()
        return cells[self.seen] if picks_rows else self.contrasts @ cells

    def whiten(self, free, columns):
        """F `columns` and a log-determinant, for which the density is exp((logdet - |Fu|^2) / 2).

        With LL' the covariance of the contrasts C u, F is L^-1 C. Each of its rows gives the
        density of one contrast given those before it. So to condition on the first period is to
        leave out the first N rows.
        """
        covariance = self.contrasts_of(self.contrasts_of(self.covariance(free)).T)
        root = linalg.cholesky(covariance, lower=True, check_finite=False)
        white = linalg.solve_triangular(
            root, self.contrasts_of(columns), lower=True, check_finite=False
        )
        given = self.n * (self.initial == "conditional")
        return white[given:], -2 * np.log(root.diagonal()[given:]).sum()

    def precision(self, free):
        """P and a log-determinant, for which the density is exp((logdet - u'Pu) / 2)."""
        white, logdet = self.whiten(free, np.eye(len(self.y)))
        return white.T @ white, logdet

    def loglike(self, params):
        k, sigma2 = self.x.shape[1], params[-1]
        u = np.where(self.seen, self.y - self.x @ params[:k], 0)
        white, logdet = self.whiten(params[k:-1], u)
        return (logdet - self.nobs * np.log(2 * np.pi * sigma2) - white @ white / sigma2) / 2

    def gls(self, free):
        """beta, its unscaled covariance, the sum of squares and the log-determinant."""
        design = np.column_stack([self.x, np.where(self.seen, self.y, 0)])
        white, logdet = self.whiten(free, design)
        x, y = white[:, :-1], white[:, -1]
        unscaled = np.linalg.inv(x.T @ x)
        beta = unscaled @ (x.T @ y)
        return beta, unscaled, np.square(y - x @ beta).sum(), logdet

    @functools.cached_property
    def eigenvalues(self):
        return np.linalg.eigvals(self.w)

    def is_stationary(self, free):
        """Whether A's eigenvalues, (gamma + rho w) / (1 - lambda w) for W's, are all below 1."""
        lam, gamma, rho = self.theta(free)
        return (abs(gamma + rho * self.eigenvalues) < abs(1 - lam * self.eigenvalues)).all()

    def spacing(self, free):
        """A step for finite differences that is short beside the way to the region's edge."""
        step, axes = 1e-3, np.vstack([np.eye(len(free)), -np.eye(len(free))])
        while step > 1e-5 and not all(self.is_stationary(free + 20 * step * e) for e in axes):
            step /= 2
        return step

    def profile(self, free):
        if not self.is_stationary(free):
            return -1e10
        *_, squares, logdet = self.gls(free)
        return (logdet - self.nobs * (np.log(2 * np.pi * squares / self.nobs) + 1)) / 2

    def covariance_of_the_rest(self, free, sigma2):
        """The covariance of `free` and sigma2: the inverse curvature, with beta maximised out."""
        gls = remembering(self.gls)

        def without_beta(z):
            *_, squares, logdet = gls(z[:-1])
            return (logdet - self.nobs * np.log(z[-1]) - squares / z[-1]) / 2

        step = self.spacing(free) / 2
        return np.linalg.inv(-hessian(without_beta, np.append(free, sigma2), step))

    def fit(self):
        """Return params, their standard errors and the log-likelihood, searching from zero."""
        free = np.zeros(len(FREE[self.dependence]))
        if len(free):
            free = climb(self.profile, free)
            free = polish(self.profile, free, self.spacing(free))
        beta, unscaled, squares, _ = self.gls(free)
        sigma2 = squares / self.nobs
        variances = self.covariance_of_the_rest(free, sigma2).diagonal()
        bse = np.sqrt(np.append(sigma2 * np.diag(unscaled), variances))
        return np.concatenate([beta, free, [sigma2]]), bse, self.profile(free)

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
        return self.y[..., seen] @ solved[: len(seen)], sigma2 * variance
