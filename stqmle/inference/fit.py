"""An estimate together with the problem it solves: where all inference starts.

Covariances of (beta, the free ones of theta, sigma2).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy.linalg import solve_triangular

from stqmle.core.estimation import Estimate
from stqmle.core.likelihood import Evaluation
from stqmle.core.problem import Problem
from stqmle.core.process import Process
from stqmle.design.matrix import Design
from stqmle.errors import InputError
from stqmle.linalg.jet import Jet, jacobian

R = TypeVar("R")


class Fit:
    """A problem and its estimate.

    Parameters
    ----------
    problem : Problem
    estimate : Estimate
    evaluation : Evaluation, optional
        The likelihood at the estimate, if it is at hand.

    Attributes
    ----------
    coefficients : ndarray
        Those of every column: time effects unless they are latent, beta and a lag.
    residual_coef : ndarray
        ``[Q r] @ direction`` is the residual.
    """

    def __init__(self, problem: Problem, estimate: Estimate, evaluation: Evaluation | None = None):
        self.problem = problem
        self.structure = problem.structure
        self.estimate = estimate
        self.point = estimate.point
        self.beta = estimate.beta
        delta = [self.point[name] for name in self.structure.lag_names]
        self.coefficients = np.append(self.beta, delta)
        self._remembered: dict[Any, Any] = {}
        self._gls: tuple[np.ndarray, np.ndarray] | None = None
        if evaluation is None:
            self.residual_coef = problem.regression.residual_coef(self.coefficients)
        else:  # only these are kept, as an evaluation may hold a large factorisation
            self.residual_coef = evaluation.residual_coef
            self._gls = evaluation.root, evaluation.lag_derivative

    def with_columns(self) -> Fit:
        """Return the same fit with any time effects as columns, so that they can be refitted."""
        if (problem := self.problem.recast(latent=False)) is self.problem:
            return self
        evaluation = problem.evaluate(self.estimate.free)
        beta = problem.regression.beta(evaluation.residual_coef)[: problem.n_beta]
        return Fit(problem, replace(self.estimate, beta=beta), evaluation)

    def remember(self, function: Callable[[Fit], R]) -> R:
        """Return ``function(self)``, computed once."""
        if function not in self._remembered:
            self._remembered[function] = function(self)
        return self._remembered[function]

    def _gls_factors(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower Cholesky factor of G at the estimate, and `lag_derivative`.

        Both depend on the basis Q, so they are not saved. After loading, the likelihood is
        evaluated again when they are first needed.
        """
        if self._gls is None:
            evaluation = self.problem.evaluate(self.estimate.free)
            self._gls = evaluation.root, evaluation.lag_derivative
        return self._gls

    @property
    def lag_derivative(self) -> np.ndarray:
        """The derivative of `residual_coef` in delta, as a column; no column without a lag."""
        return self._gls_factors()[1]

    @cached_property
    def reduced_form(self) -> Callable[[np.ndarray], np.ndarray]:
        """The map from ``X_t beta + u_t`` to the response."""
        return self.problem.reduced_form(self.point)

    @property
    def columns(self) -> np.ndarray:
        """The combinations of ``[Q r]`` that are X made orthonormal, and the residual."""
        n_other = len(self.residual_coef) - self.problem.n_beta
        return np.column_stack([np.pad(self.whitener, ((0, n_other), (0, 0))), self.residual_coef])

    @cached_property
    def process(self) -> Process:
        """The fitted process of the scaled errors."""
        return self.problem.process(self.estimate.theta, self.estimate.ends)

    @cached_property
    def errors(self) -> Design:
        """The scaled residuals, less any unit effects, with the gaps at their best fill."""
        return self.problem.projected(self.point, self.residual_coef)

    @cached_property
    def whitener(self) -> np.ndarray:
        """M, for which ``Q @ M`` is orthonormal in the fitted precision."""
        root = self._gls_factors()[0][: self.problem.n_beta, : self.problem.n_beta]
        return solve_triangular(root, np.eye(len(root)), lower=True).T if root.size else root

    @cached_property
    def standardised(self) -> Design:
        """``Q @ whitener`` and then the residuals, less any unit effects and with gaps filled."""
        design = self.problem.projected(self.point, np.eye(len(self.residual_coef)))
        return design.times_matrix(self.columns)

    @property
    def prior_rows(self) -> np.ndarray | None:
        """The whitened rows of `standardised` that random effects add; None without them."""
        return self.problem.prior_rows(self.point, self.columns)

    @cached_property
    def theta_axes(self) -> np.ndarray:
        """The directions in (lambda, gamma, rho) along which the information is held."""
        free = Jet.variables(self.estimate.free, self.estimate.axes)
        return jacobian(self.problem.parameters.point(free).theta)


def require_memory(problem: Problem, feature: str) -> None:
    """Raise `InputError`, naming the feature, unless the problem's panel is in memory."""
    if not problem.raw.cells.in_memory:
        raise InputError(
            f"{feature} needs the panel in memory, and this one is backed by Dask. "
            "Call .load() on the Dataset, or on a part of it, first."
        )


def raw_columns(problem: Problem, beta: np.ndarray, response: Any = 0.0) -> Design:
    """Return ``X @ beta + response * y``, on the data's scale; beta is like `Fit.coefficients`."""
    right = np.zeros((problem.raw.coefficients.shape[1], *beta.shape[1:]))
    right[problem.regression.kept], right[-1] = beta, response
    return problem.raw.times_matrix(right)


@dataclass(frozen=True, eq=False)
class Covariance:
    """A covariance of all the parameters.

    Attributes
    ----------
    matrix : ndarray
        NaN in the rows and columns of parameters that have no standard error.
    beta_root : ndarray
        L with ``L @ L.T`` the covariance of `Fit.coefficients`; variances of predictions lose no
        digits by it.
    description : str
        A sentence for the summary.
    df : int or None
        The degrees of freedom of a t reference; None for the normal.
    """

    matrix: np.ndarray
    beta_root: np.ndarray
    description: str
    df: int | None = None


def inverse_information(fit: Fit) -> np.ndarray:
    """Return the map from scores along (theta's axes, sigma2) to changes in the parameters."""
    information = fit.estimate.information
    if not fit.estimate.identified:
        return np.full(information.shape, np.nan)
    scale = np.outer(*[np.sqrt(information.diagonal())] * 2)
    return information_axes(fit) @ (np.linalg.inv(information / scale) / scale)


def information_axes(fit: Fit) -> np.ndarray:
    """Return the directions in (the free parameters, sigma2) of the information."""
    axes = np.pad(fit.estimate.axes, (0, 1))
    axes[-1, -1] = 1.0
    return axes


def beta_lag_derivative(fit: Fit) -> np.ndarray:
    """Return how beta moves with the first free parameters, those of a lag."""
    return fit.problem.regression.to_beta(-fit.lag_derivative[:-1])[: fit.problem.n_beta]


def reported_covariance(
    fit: Fit, matrix: np.ndarray, root: np.ndarray, description: str, df: int | None
) -> Covariance:
    """Leave out the time effects, and blank the parameters that rest at zero."""
    n_time_columns, resting = (
        fit.problem.n_time_columns,
        fit.problem.parameters.resting(fit.estimate.free),
    )
    no_error = fit.problem.n_beta + np.flatnonzero(resting)
    matrix[no_error] = matrix[:, no_error] = np.nan
    return Covariance(matrix[n_time_columns:, n_time_columns:], root, description, df)


def assemble(
    fit: Fit, root: np.ndarray, description: str, df: int | None = None, dependence_cov: Any = None
) -> Covariance:
    """Return a covariance, given a root of beta's at known values of the other parameters.

    That of the `others` is by default the inverse of the observed Gaussian information.
    """
    dependence_cov = (
        inverse_information(fit) @ information_axes(fit).T
        if dependence_cov is None
        else dependence_cov
    )
    k, beta_by_delta = len(root), beta_lag_derivative(fit)
    n_lags = beta_by_delta.shape[1]
    matrix = np.pad((dependence_cov + dependence_cov.T) / 2, (k, 0))
    matrix[:k, k:] = beta_by_delta @ matrix[k : k + n_lags, k:]
    matrix[k:, :k] = matrix[:k, k:].T
    through_delta = np.vstack([beta_by_delta, np.eye(n_lags)]) * np.sqrt(
        dependence_cov.diagonal()[:n_lags]
    )
    root = np.hstack([np.pad(root, ((0, n_lags), (0, 0))), through_delta])
    matrix[:k, :k] = root[:k] @ root[:k].T
    return reported_covariance(fit, matrix, root, description, df)


def plugin_root(fit: Fit) -> np.ndarray:
    """Return a root of Corollary 1's covariance of beta, equation (6)."""
    return np.sqrt(fit.estimate.sigma2) * fit.problem.regression.to_beta(fit.whitener)


def plugin(fit: Fit) -> Covariance:
    """Return Corollary 1 for beta, and the observed Gaussian information for the rest."""
    return assemble(
        fit,
        plugin_root(fit),
        "Standard errors assume that the error model is right; those of the dependence "
        "parameters also assume Gaussian innovations.",
    )
