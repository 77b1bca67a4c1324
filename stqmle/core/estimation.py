"""The paper's estimator, from the data to the estimates. Start reading at `estimate`.

The model is equations (1) and (2), for N units in T periods::

    y_t = X_t beta + u_t
    u_t = lambda W u_t + gamma u_{t-1} + rho W u_{t-1} + v_t,        v_t iid(0, sigma2 I)

With ``theta = (lambda, gamma, rho)`` and ``cov(u) = sigma2 Sigma(theta)``, the estimator maximises
the Gaussian quasi log-likelihood, equation (4)::

    llf = -NT/2 log(2 pi sigma2) + log det(Sigma^-1)/2 - H / (2 sigma2)
    H   = (y - X beta)' Sigma^-1 (y - X beta)

beta and sigma2 have closed forms given theta, so the search runs over the *free* parameters alone:
those of theta that are not restricted, and delta and phi if the model has them. delta is the
coefficient of a spatial lag ``W y_t`` (not the paper's vector of all parameters), and phi the
variance of random unit effects over sigma2. A *gap* is a unit's missing observation in a period.

- A `Problem` holds the data, W and the choice of model (`structure`). Its `parameters` know the
  free ones' region and starting values, and its `likelihood` is llf as a function of them. That is
  for data scaled to one innovation variance; the constant `jacobian` restores the user's scale.
- A `LogDet` approximates ``f(c) = log det(I - cW)``, and is made exact where it is needed. Its
  `ends` bound W's eigenvalues from outside, and its `inner_ends` from inside. The stationary region
  requires each *spatial coefficient* c, such as ``(lambda + rho)/(1 - gamma)``, to lie between the
  reciprocals of the `ends`. If some c is near such a limit, `widen` replaces that bound by the
  eigenvalue itself, which can only enlarge the region.
- An `Evaluation` is the likelihood at one point. Its `profile` is llf at the best beta and sigma2,
  and its `gram` is ``Z' Sigma^-1 Z``, where Z is ``[X y]`` with X made orthonormal.
- A `Maximum` is where a search ended. A *climb* is one run of Newton's method to a local peak.
- An `Estimate` is the result. Its `values` are the free and the restricted parameters by name, and
  its `information` is minus the Hessian in the free parameters and sigma2. The former are measured
  along `axes`, directions that shorten near the boundary and so keep that matrix well conditioned.
  Its `slopes` are f' at each c in the determinant, which standard errors clustered by period need.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from stqmle.core import search
from stqmle.core.dependence import DEPENDENCE
from stqmle.core.likelihood import Evaluation
from stqmle.core.parameters import Point, Theta
from stqmle.core.problem import Problem
from stqmle.core.search import Maximum
from stqmle.core.sign_identification import with_positive_signs
from stqmle.errors import ModelError
from stqmle.linalg.logdet import LogDet
from stqmle.linalg.weight_matrix import Ends


def estimate(
    problem: Problem,
    start: np.ndarray | None,
    maxiter: int,
    report: Callable[[], None] = lambda: None,
) -> tuple[Estimate, Evaluation]:
    """Compute the quasi maximum likelihood estimate of the paper's Section 2.2.

    The estimator is the paper's, and the steps stand for those of its Section 4. They reach the
    same maximum by a quicker route, which ``docs/departures.md`` sets beside the paper's.

    Parameters
    ----------
    problem : Problem
        The data, W and the model.
    start : ndarray or None
        Free parameters to start from. Other peaks are looked for whether or not they are given.
    maxiter : int
        The most Newton steps in one climb.
    report : callable
        Called for the progress bar after each step and, if there is no `start`, each factorisation.

    Returns
    -------
    Estimate
        The estimates and their information, as plain values.
    Evaluation
        The likelihood at the estimates, from which `stqmle.inference` takes beta's covariance,
        ``sigma2 (X' Sigma^-1 X)^-1`` (Corollary 1).
    """
    # Step 1. The regression, equation (1).
    # [X y] has been recast as [Q r]: an orthonormal basis of X, and the least squares residual.
    # The estimates are the same, and cross-products of these columns lose no digits.
    regression = problem.regression

    # Step 2. The determinants of equation (4).
    # With f(c) = log det(I - cW), a = (lambda + rho)/(1 - gamma), b = (lambda - rho)/(1 + gamma):
    #     log det(Sigma^-1) = N log(1 - gamma^2) + f(a) + f(b) + 2 (T - 1) f(lambda).
    # So one scalar function is all that is needed of W. It starts as a cheap approximation, which
    # sparse Cholesky factorisations make exact wherever the search asks.
    if start is None:
        logdet = problem.logdet(report)
    else:
        logdet = problem.logdet_inside(start, "start_params")

    # Step 3. The quadratic form, equation (10).
    # G(theta) = [Q r]' Sigma^-1 [Q r] is a weighted sum of 13 small matrices of cross-products.
    # One pass over the data gives those, and the search never reads the data again.
    likelihood = problem.likelihood
    if problem.structure.initial.periods_lost:  # the first period is conditioned on
        _check_rank_after_first_period(problem, logdet)

    # Step 4. Maximise over the stationary region, equation (9).
    # At each theta, beta is generalised least squares on G, and sigma2 = H / NT (Section 4.2).
    # Newton's method climbs this profile likelihood, and a grid is scanned for higher peaks,
    # even if a start was given (`everywhere`). That scan assumes evenly spaced periods.
    if problem.dependence.times is None:  # evenly spaced periods, as in the paper
        maximum = search.search(likelihood, logdet, start, maxiter, report, everywhere=True)
    else:
        maximum = _search_at_uneven_dates(problem, logdet, start, maxiter, report)
    # Gaps can make two peaks equally high: gamma and -gamma, if only even periods are observed.
    if problem.unidentified_signs and maxiter:
        maximum = _at_positive_peak(problem, logdet, maximum, maxiter, report)

    # Step 5. Evaluate equation (4) exactly at the maximum, with two derivatives.
    # Minus the Hessian is the observed information of theta and sigma2. It stands for the expected
    # information of Theorem 2, which would take dense inverses.
    try:
        at_maximum, axes = search.evaluate(likelihood, logdet, maximum.free, order=2)
        information = at_maximum.information()
    except np.linalg.LinAlgError:
        raise search.degenerate(likelihood) from None
    # A phi (or a gamma on uneven dates) that is estimated as zero, its lower limit, is held there
    # and has a row of zeros. A one on the diagonal keeps the matrix invertible.
    information[:-1, :-1] += np.diag(problem.parameters.resting(maximum.free))

    # Step 6. Go back from [Q r] to the user's columns and scale.
    # The coefficient after the first `n_beta` is a lag's delta, which is already in `free`.
    result = Estimate(
        beta=regression.beta(at_maximum.residual_coef)[: problem.n_beta],
        free=maximum.free,
        sigma2=at_maximum.sigma2,
        llf=at_maximum.profile + problem.jacobian,
        values=dict(at_maximum.point.numbers()),
        axes=axes,
        information=information,
        slopes=at_maximum.slopes,
        ends=logdet.spectrum.ends,
        inner_ends=logdet.inner_ends,
        converged=maximum.converged,
        on_boundary=maximum.on_boundary,
        iterations=maximum.iterations,
        method=logdet.method,
        factorisations=logdet.factorisations,
    )
    return result, at_maximum


@dataclass(frozen=True, eq=False)
class Estimate:
    """The paper's QMLE (Section 2.2), and what inference needs to know of the search.

    Nothing here depends on the basis Q, whose signs differ between processors. So it can be saved.

    Attributes
    ----------
    beta, free, sigma2, llf
        The estimates, and the log-likelihood of the data on their own scale. The coefficients of
        any time effects come first in beta, unless they are latent.
    values : dict
        The free parameters by name, with those that they determine.
    axes : ndarray
        p x p, for p free parameters. Each column is a direction in them, and is shorter the nearer
        the boundary lies that way. Along these the information is well conditioned.
    information : ndarray
        (p + 1) x (p + 1): minus the Hessian along `axes` and in sigma2, with beta profiled out.
    slopes : ndarray
        f' at the points where the determinant needs f, in the order that it lists them.
    ends, inner_ends : tuple of float
        Outer and inner bounds on W's extreme eigenvalues.
    converged, on_boundary, iterations
        How the search ended.
    method, factorisations
        How the log-determinants were computed, and how many came from a factorisation.
    """

    beta: np.ndarray
    free: np.ndarray
    sigma2: float
    llf: float
    values: dict[str, float]
    axes: np.ndarray
    information: np.ndarray
    slopes: np.ndarray
    ends: Ends
    inner_ends: Ends
    converged: bool
    on_boundary: bool
    iterations: int
    method: str
    factorisations: int

    @property
    def point(self) -> Point:
        """The estimates of all parameters but beta and sigma2, by name, restricted ones too."""
        return Point(self.values)

    @property
    def theta(self) -> Theta:
        """The estimates of lambda, gamma and rho, restricted ones too."""
        return self.point.theta

    @property
    def identified(self) -> bool:
        """Whether the information is positive definite, as standard errors need it to be.

        It is scaled to a unit diagonal first, so that the test does not depend on units.
        """
        size = np.sqrt(np.abs(self.information.diagonal())) + 1e-150
        scaled = self.information / size / size[:, None]
        return bool(np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled)[0] > 1e-10)


def _check_rank_after_first_period(problem: Problem, logdet: LogDet) -> None:
    """Raise `ModelError` if conditioning on the first period makes the regressors collinear.

    The conditional likelihood sees only the innovations of periods 2 to T, so a full set of period
    dummies is one too many. ``X' Sigma^-1 X`` is then singular at every theta, so its smallest
    eigenvalue is tested at one arbitrary theta. A model without regressors passes.
    """
    k = problem.n_beta
    if not k:
        return
    # The point whose search coordinates (logits) are all 1 is inside the region.
    anywhere = problem.parameters.free(np.ones(len(problem.parameters)), logdet.spectrum.ends)
    if np.linalg.eigvalsh(problem.evaluate(anywhere).gram[:k, :k])[0] < 1e-12:
        raise ModelError(
            "The regressors are collinear without the first period, which "
            "initial='conditional' leaves out: there is room for one period dummy fewer. "
            "Drop some regressors."
        )


def _search_at_uneven_dates(
    problem: Problem,
    logdet: LogDet,
    start: np.ndarray | None,
    maxiter: int,
    report: Callable[[], None],
) -> Maximum:
    """Return the highest peak in gamma (and any phi) when the dates are unevenly spaced.

    The errors' correlation over an interval d is then ``gamma**d``, with ``gamma >= 0``. The usual
    grid scan for other peaks assumes even steps, so this climbs from the user's `start`, if any,
    and from several fixed ones. If some d is very short, ``gamma**d`` and the likelihood all but
    jump at gamma = 0. So the model with gamma = 0 is fitted separately, and is preferred in a tie.

    Such dates are allowed only in a model without W. So there is no lambda, rho or delta, and the
    free parameters are gamma and then any phi. With `maxiter` zero no step is taken, and the result
    is at the first start.
    """
    likelihood = problem.likelihood
    starts = problem.parameters.starts(logdet.spectrum.ends)
    if start is not None:
        starts.insert(0, start)
    if not maxiter:
        return search.search(likelihood, logdet, starts[0], maxiter, report)

    independent = replace(problem.structure, dependence=DEPENDENCE["none"])
    without_gamma = replace(likelihood, structure=independent)
    # A start of None has phi searched from its default values. Without phi, the start is empty.
    phi_start = None if without_gamma.parameters else np.zeros(0)
    best = search.search(without_gamma, logdet, phi_start, maxiter)
    best = replace(best, free=np.append(0.0, best.free))  # gamma = 0 comes before phi
    for free in starts:
        peak = search.search(likelihood, logdet, free, maxiter, report)
        if problem.evaluate(peak.free).profile > problem.evaluate(best.free).profile + 1e-6:
            best = peak
    return best


def _at_positive_peak(
    problem: Problem, logdet: LogDet, maximum: Maximum, maxiter: int, report: Callable[[], None]
) -> Maximum:
    """Return, of peaks that the gaps make equally high, the one with positive dependence.

    Some patterns of gaps leave the sign of gamma or lambda unidentified. If only even periods are
    observed, for example, the data depend on gamma only through its even powers. The search may
    have ended at either peak. If it is the negative one, the sign is changed, and rho's with it,
    as rho multiplies both W and the period before. The climb is run again from there, which also
    makes the log-determinants exact at the new point.
    """
    parameters = problem.parameters
    by_name = with_positive_signs(parameters.at(maximum.free), problem.unidentified_signs)
    reflected = parameters.pick(by_name)  # the free ones, as an array
    if (reflected == maximum.free).all():
        return maximum
    logdet.widen(parameters.spatial_coefficients(reflected))
    again = search.search(problem.likelihood, logdet, reflected, maxiter, report)
    return replace(again, iterations=maximum.iterations + again.iterations)
