"""An estimate joined to its data, and its plug-in covariance: where all inference starts.

The model is ``y = X beta + u`` with ``cov(u) = sigma2 Sigma(theta)``, for N units in T periods. A
`Problem` holds the data and an `Estimate` the maximum. A `Fit` joins the two, and computes on
demand the residuals and factorisations that covariances, checks and predictions share. A
`Covariance` is what each covariance type returns. The simplest, `plugin`, is here, with `assemble`,
on which the others build.

Coefficients. X has k columns here, any time effects first (unless they are *latent*, that is,
integrated out as gap values and unit effects are). A spatial lag adds the column ``W y``, whose
coefficient is delta. The problem works on *scaled* data, in which all innovations have one
variance, and recasts ``[X y]`` as ``[Q r]``: an orthonormal basis of X, and the least squares
residual. G is ``[Q r]' Sigma^-1 [Q r]``. A `Design` is a set of columns over all cells, held in
factored form and read a period at a time.

Dependence parameters. The p *free* parameters are any delta, the unrestricted ones of
theta = (lambda, gamma, rho), and any phi. Their observed information J, with sigma2's, is held
along *axes* in which it is well conditioned; these are the columns of A. Scores are taken along the
same axes.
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
    """A problem and its estimate, with what follows from them. It is never saved.

    Parameters
    ----------
    problem : Problem
    estimate : Estimate
    evaluation : Evaluation, optional
        The likelihood at the estimate, if it is at hand.

    Attributes
    ----------
    point : Point
        All parameters but beta and sigma2, by name.
    beta : ndarray
        (k,): any time effects that are columns, and then the user's coefficients.
    coefficients : ndarray
        `beta`, and then any lag's delta: one for each column of Q.
    residual_coef : ndarray
        ``[Q r] @ residual_coef`` is the scaled residual.
    """

    def __init__(self, problem: Problem, estimate: Estimate, evaluation: Evaluation | None = None):
        """Join an estimate to its problem; an `evaluation` there spares computing G again."""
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
        """Return the same fit with any latent time effects turned into columns of X.

        A jackknife must estimate them again without each cluster, which it can do only for columns.
        The likelihood is the same, so nothing is searched: beta is solved for at the same theta.
        """
        if (problem := self.problem.recast(latent=False)) is self.problem:
            return self
        evaluation = problem.evaluate(self.estimate.free)
        beta = problem.regression.beta(evaluation.residual_coef)[: problem.n_beta]
        return Fit(problem, replace(self.estimate, beta=beta), evaluation)

    def remember(self, function: Callable[[Fit], R]) -> R:
        """Return ``function(self)``, computed once for this fit however many callers ask."""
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
        """The derivative of `residual_coef` in delta, as one column; no column without a lag.

        It lets beta adapt to delta, so ``[Q r] @ lag_derivative`` is minus the part of ``W y`` that
        X does not explain.
        """
        return self._gls_factors()[1]

    @cached_property
    def reduced_form(self) -> Callable[[np.ndarray], np.ndarray]:
        """The map from ``X_t beta + u_t`` to y_t: ``(I - delta W)^-1``, or else the identity."""
        return self.problem.reduced_form(self.point)

    @property
    def columns(self) -> np.ndarray:
        """The k + 1 combinations of ``[Q r]``, as columns, that give `standardised`.

        The first k are `whitener`, and the last is `residual_coef`.
        """
        n_other = len(self.residual_coef) - self.problem.n_beta
        return np.column_stack([np.pad(self.whitener, ((0, n_other), (0, 0))), self.residual_coef])

    @cached_property
    def process(self) -> Process:
        """The scaled errors' process at the estimate, for whitening, forecasting and drawing."""
        return self.problem.process(self.estimate.theta, self.estimate.ends)

    @cached_property
    def errors(self) -> Design:
        """The estimated errors u, as one column: the scaled residuals less any latent effects.

        Each gap holds its best linear prediction, so that the filter can run over a complete panel.
        """
        return self.problem.projected(self.point, self.residual_coef)

    @cached_property
    def whitener(self) -> np.ndarray:
        """The k x k matrix M for which ``(Q M)' Sigma^-1 (Q M) = I``.

        It is the inverse transpose of the Cholesky factor of G's leading block, so the generalised
        least squares coefficients of Q have the covariance ``sigma2 M M'``.
        """
        root = self._gls_factors()[0][: self.problem.n_beta, : self.problem.n_beta]
        return solve_triangular(root, np.eye(len(root)), lower=True).T if root.size else root

    @cached_property
    def standardised(self) -> Design:
        """The k + 1 columns ``Q @ whitener`` and the residual, with their latent values removed.

        Effects are subtracted and gaps filled, as in `errors`. Once filtered, the first k are
        orthonormal, so the cross-products of a cluster's rows give its leverage and score directly.
        """
        design = self.problem.projected(self.point, np.eye(len(self.residual_coef)))
        return design.times_matrix(self.columns)

    @property
    def prior_rows(self) -> np.ndarray | None:
        """The N x (k + 1) rows that random effects add to the whitened `standardised`, or None.

        They are each column's fitted effects, whitened by the prior. Only with them are the first k
        columns orthonormal.
        """
        return self.problem.prior_rows(self.point, self.columns)

    @cached_property
    def theta_axes(self) -> np.ndarray:
        """The 3 x p derivative of (lambda, gamma, rho) along each of the estimate's axes.

        It turns a gradient in theta into a score along the axes, under any restriction on theta.
        """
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
    """Return ``X @ beta + response * y`` on the data's own scale, without forming it densely.

    `beta` has a row for each of `Fit.coefficients`, and may have several columns. So
    ``raw_columns(problem, beta)`` is the regression mean, and ``raw_columns(problem, -beta, 1.0)``
    the residual.
    """
    right = np.zeros((problem.raw.coefficients.shape[1], *beta.shape[1:]))
    right[problem.regression.kept], right[-1] = beta, response
    return problem.raw.times_matrix(right)


@dataclass(frozen=True, eq=False)
class Covariance:
    """A covariance of all the parameters. Its fields are saved with the results.

    Attributes
    ----------
    matrix : ndarray
        Of the user's coefficients, the free parameters and sigma2. It is NaN in the rows and
        columns of parameters that have no standard error.
    beta_root : ndarray
        L with ``L @ L.T`` the covariance of `Fit.coefficients`. A prediction's variance is then the
        sum of squares ``|x' L|^2``, which loses no digits to cancellation.
    description : str
        What the standard errors assume, for the summary.
    df : int or None
        The degrees of freedom of a t reference; None for the normal.
    """

    matrix: np.ndarray
    beta_root: np.ndarray
    description: str
    df: int | None = None


def inverse_information(fit: Fit) -> np.ndarray:
    """Return ``A J^-1``, which turns a score along the axes into the change that it makes.

    The change is in the free parameters and sigma2, so the matrix is (p + 1) x (p + 1): the bread
    of a sandwich. It is NaN if J is singular. J is scaled to a unit diagonal to be inverted, as
    sigma2 may be of any size.
    """
    information = fit.estimate.information
    if not fit.estimate.identified:
        return np.full(information.shape, np.nan)
    root_diagonal = np.sqrt(information.diagonal())
    scale = np.outer(root_diagonal, root_diagonal)
    return _information_axes(fit) @ (np.linalg.inv(information / scale) / scale)


def plugin_dependence_cov(fit: Fit) -> np.ndarray:
    """Return the (p + 1) x (p + 1) plug-in covariance of the free parameters and sigma2.

    It is the inverse observed information, ``A J^-1 A'``, and holds for Gaussian innovations. It
    stands for the first term of equation (7), whose expected information needs dense inverses.
    """
    return inverse_information(fit) @ _information_axes(fit).T


def _information_axes(fit: Fit) -> np.ndarray:
    """Return A, (p + 1) x (p + 1): the estimate's axes, and then sigma2 as its own axis."""
    axes = np.pad(fit.estimate.axes, (0, 1))
    axes[-1, -1] = 1.0
    return axes


def beta_lag_derivative(fit: Fit) -> np.ndarray:
    """Return the derivative of the generalised least squares beta in a spatial lag's delta.

    It is k x 1, or k x 0 without a lag. Through it delta's error enters beta's covariance.
    """
    return fit.problem.regression.to_beta(-fit.lag_derivative[:-1])[: fit.problem.n_beta]


def reported_covariance(
    fit: Fit, matrix: np.ndarray, root: np.ndarray, description: str, df: int | None
) -> Covariance:
    """Return the `Covariance` that users see, given the `matrix` of all k + p + 1 parameters.

    Time effects are not among the reported parameters, so their rows are dropped; `root` keeps them
    for predictions. A parameter that is estimated at its lower limit of zero has no standard error,
    so its row and column are set to NaN, in place.
    """
    n_time_columns = fit.problem.n_time_columns
    resting = fit.problem.parameters.resting(fit.estimate.free)
    no_error = fit.problem.n_beta + np.flatnonzero(resting)
    matrix[no_error] = matrix[:, no_error] = np.nan
    return Covariance(matrix[n_time_columns:, n_time_columns:], root, description, df)


def assemble(
    fit: Fit,
    root: np.ndarray,
    description: str,
    df: int | None = None,
    dependence_cov: np.ndarray | None = None,
) -> Covariance:
    """Return the covariance of all the parameters, from that of beta and that of the rest.

    The two are asymptotically independent if the innovations are symmetric (Corollary 1), so the
    matrix is block diagonal. A spatial lag is the exception: beta moves with delta by the vector b,
    which adds ``b var(delta) b'`` to beta's block, and ``b cov(delta, .)`` beside it.

    Parameters
    ----------
    root : ndarray
        k rows: ``root @ root.T`` is beta's covariance were the other parameters known. A row of NaN
        leaves its coefficient without a standard error.
    description : str
        What the standard errors assume, for the summary.
    df : int, optional
        The degrees of freedom of a t reference; by default the reference is normal.
    dependence_cov : ndarray, optional
        (p + 1) x (p + 1), of the free parameters and sigma2; by default `plugin_dependence_cov`.
    """
    if dependence_cov is None:
        dependence_cov = plugin_dependence_cov(fit)
    k = len(root)
    matrix = np.pad((dependence_cov + dependence_cov.T) / 2, (k, 0))

    # Without a lag, n_lags is 0 and these lines add nothing.
    beta_by_delta = beta_lag_derivative(fit)
    n_lags = beta_by_delta.shape[1]
    matrix[:k, k:] = beta_by_delta @ matrix[k : k + n_lags, k:]
    matrix[k:, :k] = matrix[:k, k:].T
    delta_se = np.sqrt(dependence_cov.diagonal()[:n_lags])
    through_delta = np.vstack([beta_by_delta, np.eye(n_lags)]) * delta_se
    root = np.hstack([np.pad(root, ((0, n_lags), (0, 0))), through_delta])

    matrix[:k, :k] = root[:k] @ root[:k].T
    return reported_covariance(fit, matrix, root, description, df)


def plugin_root(fit: Fit) -> np.ndarray:
    """Return the k x k L with ``L @ L.T = sigma2 (X' Sigma^-1 X)^-1``.

    That is beta's covariance by Corollary 1, equation (6). It holds for any distribution of the
    innovations.
    """
    return np.sqrt(fit.estimate.sigma2) * fit.problem.regression.to_beta(fit.whitener)


def plugin(fit: Fit) -> Covariance:
    """Return the default covariance, which takes the error model to be right.

    beta's block is ``sigma2 (X' Sigma^-1 X)^-1`` (Corollary 1). That of the other parameters is the
    inverse of their observed Gaussian information.
    """
    return assemble(
        fit,
        plugin_root(fit),
        "Standard errors assume that the error model is right; those of the dependence "
        "parameters also assume Gaussian innovations.",
    )
