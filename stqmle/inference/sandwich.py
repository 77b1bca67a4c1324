"""Theorem 2's covariance, which allows skewed or heavy-tailed innovations.

Equation (7) has two terms. The first is the plug-in covariance; the second, from the innovations'
third and fourth moments, is computed here without the dense matrices of the paper's formula.

Write the errors of N units in T periods as ``u = sigma L z``. z holds the standardised innovations,
those before the first period included, and L runs the process ``S u_t = R u_{t-1} + v_t``. The
score of theta or sigma2 is then a quadratic form ``z' B z`` less a constant, and that of beta is a
linear form ``b' z``. With d the diagonal of B, their covariances exceed the Gaussian ones by
``kurtosis * d_j' d_k`` and ``skewness * b' d_j``, where the kurtosis is the excess over 3.

B is never formed. For a *probe* z of random signs, ``z * (B z)`` is unbiased for d. So products
over distinct probes are unbiased for these sums, and their noise falls with the size of the panel.

The scores of the p free parameters are taken along the *axes* in which the estimate holds their
information. Those of the k coefficients are for Q, the orthonormal basis of X.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from stqmle.errors import ModelError
from stqmle.inference.fit import (
    Covariance,
    Fit,
    inverse_information,
    plugin,
    require_memory,
)
from stqmle.inference.innovations import innovation_moments
from stqmle.inference.simulation import Precision

_PROBE_CELLS = 300_000  # over all probes, so that a smaller panel gets more of them
_MAX_PAST_CELLS = 10_000_000  # bounds the memory that the periods before the first take
_PAST_TOLERANCE = 2e-4  # the share of the information that may be left out with older periods


def _past_periods(fit: Fit) -> int:
    """Return how many periods before the first have innovations that z must include.

    The stationary first period sums all earlier innovations, with weights that die out at the rate
    of the process's largest autocorrelation. None is needed if that period is conditioned on.
    """
    persistence = min(fit.process.persistence, 1 - 1e-9)
    if fit.structure.initial.periods_lost or persistence < 1e-3:
        return 0
    # Those older than J periods hold a share (1 - a) a^4J of the information, at persistence a.
    needed = math.log(_PAST_TOLERANCE / (1 - persistence)) / (4 * math.log(persistence))
    return max(1, min(math.ceil(needed), _MAX_PAST_CELLS // fit.problem.gaps.n_units))


def _run_forward(fit: Fit, z: np.ndarray) -> np.ndarray:
    """Return the errors ``L z`` that the fitted process makes of the innovations z.

    z is (past + T, N, draws), and the process starts from zero. Only the last T periods are kept,
    as (N, T, draws).
    """
    n_periods = fit.problem.gaps.n_periods
    panels, u = np.empty((z.shape[1], n_periods, z.shape[2])), np.zeros(z.shape[1:])
    for t, innovation in enumerate(z, n_periods - len(z)):
        u = fit.process.advance(u, innovation)
        panels[:, max(t, 0)] = u
    return panels


def score_excess(fit: Fit, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return by how much the scores' covariance exceeds its value for Gaussian innovations.

    Gaps and unit effects are projected out of each probe's errors, as they are out of the data.
    `seed` fixes the probes.

    Returns
    -------
    among_dependence : ndarray
        (p + 1) x (p + 1): ``kurtosis * d_j' d_k``, for the scores along the axes and of sigma2.
    with_beta : ndarray
        k x (p + 1): ``skewness * b' d_j``, for the scores of Q's coefficients with those.
    """
    require_memory(fit.problem, "cov_type='sandwich'")
    moments = innovation_moments(fit)
    if moments.count < 20 or not np.isfinite([moments.skewness, moments.kurtosis]).all():
        raise ModelError(
            "cov_type='sandwich' cannot estimate the innovations' skewness and kurtosis: it needs "
            "20 that no gap touches and, with unit effects, three of them in a unit. Use another "
            "cov_type."
        )
    problem, process, sigma2 = fit.problem, fit.process, fit.estimate.sigma2
    n, past = problem.gaps.n_units, _past_periods(fit)
    length = past + problem.gaps.n_periods
    probes = max(
        2, min(_PROBE_CELLS // (n * problem.gaps.n_periods), 4 * _PROBE_CELLS // (n * length))
    )
    z = np.random.default_rng(seed).integers(0, 2, (length, n, probes), dtype=np.int8) * 2 - 1
    z[: fit.structure.initial.periods_lost] = 0

    # B z = L' g, where g is the matrix of a score's quadratic form in u, applied to u = L z.
    precision = Precision(fit)
    u = precision.project(_run_forward(fit, z))
    gradients = [precision.project_transposed(precision.slope(u, d)) / -2 for d in fit.theta_axes.T]
    gradients.append(precision.apply(u) / (2 * sigma2))
    diagonal_products = np.zeros((len(gradients),) * 2)
    diagonals = np.empty((length, n, len(gradients)))
    adjoint = np.zeros((n, probes * len(gradients)))
    for step in reversed(range(length)):  # L' runs the process backwards
        adjoint = process.filter.transposed.r(adjoint)
        if step >= past:
            adjoint += np.hstack([gradient[:, step - past] for gradient in gradients])
        adjoint = process.factor.solve_transposed(adjoint)
        by_probe = adjoint.reshape(n, len(gradients), probes) * z[step][:, None]
        total = by_probe.sum(axis=2)
        # Products of a probe with itself are biased, and are taken out.
        diagonal_products += total.T @ total - np.tensordot(by_probe, by_probe, ([0, 2], [0, 2]))
        diagonals[step] = total / probes
    del u, gradients

    # b' d is the basis of X times Sigma^-1 L d, so d runs through the process as z did.
    design = problem.regression.design
    weighted = precision.apply(precision.project(_run_forward(fit, diagonals)))
    with_basis = sum(design.basis_rows(t).T @ weighted[:, t] for t in range(design.n_periods))
    # No distribution has a kurtosis below its squared skewness less two.
    kurtosis = max(moments.kurtosis, moments.skewness**2 - 2)
    return (
        kurtosis * diagonal_products / (probes * (probes - 1)),
        moments.skewness / math.sqrt(sigma2) * (design.coefficients[:, :-1].T @ with_basis),
    )


def sandwich(fit: Fit, seed: int = 0) -> Covariance:
    """Return the covariance of equation (7), which holds for any distribution of the innovations.

    It is the plug-in covariance plus ``J^-1 E J^-1``, where J is the information and E the excess
    covariance of the scores. beta's own block has no excess (Corollary 1), but skewness correlates
    beta with theta and sigma2.
    """
    gaussian, inverse, k = plugin(fit), inverse_information(fit), fit.problem.n_beta
    excess, with_beta = score_excess(fit, seed)
    matrix = gaussian.matrix.copy()
    matrix[k:, k:] += inverse @ excess @ inverse.T
    beta_inverse = np.sqrt(fit.estimate.sigma2) * gaussian.beta_root @ fit.whitener.T
    # The block is doubled here, and halved when the matrix is made symmetric.
    matrix[:k, k:] = 2 * beta_inverse @ with_beta @ inverse.T
    return replace(
        gaussian,
        matrix=(matrix + matrix.T) / 2,
        description="Standard errors assume that the error model is right, and allow skewed or "
        "heavy-tailed innovations.",
    )
