"""What skewed or heavy-tailed innovations add to the variance of the score (Theorem 2).

That is the second term of equation (7); the first is the plug-in covariance.

Write the errors as ``u = sigma L z``, with z the standardised innovations, those before the first
period included. The score of theta or sigma2 is then a quadratic form ``z' B z`` and that of beta
a linear form ``b' z``. With d the diagonal of B, their covariances exceed the Gaussian ones by
``kurtosis * d_j' d_k`` and ``skewness * b' d_j``. For random signs z, ``z * (B z)`` is unbiased for
d, so products over distinct probes are unbiased for these sums; their noise falls with the size of
the panel.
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

_PROBE_CELLS = 300_000
_MAX_PAST_CELLS = 10_000_000
_PAST_TOLERANCE = 2e-4


def _past_periods(fit: Fit) -> int:
    """Count the periods before the first whose innovations still matter."""
    persistence = min(fit.process.persistence, 1 - 1e-9)
    if fit.structure.initial.periods_lost or persistence < 1e-3:
        return 0
    # Those older than J periods hold a share (1 - phi) phi^4J of the information.
    needed = math.log(_PAST_TOLERANCE / (1 - persistence)) / (4 * math.log(persistence))
    return max(1, min(math.ceil(needed), _MAX_PAST_CELLS // fit.problem.gaps.n_units))


def _run_forward(fit: Fit, z: np.ndarray) -> np.ndarray:
    """Return ``L z``, for z shaped (past + T, N, draws)."""
    n_periods = fit.problem.gaps.n_periods
    panels, u = np.empty((z.shape[1], n_periods, z.shape[2])), np.zeros(z.shape[1:])
    for t, innovation in enumerate(z, n_periods - len(z)):
        u = fit.process.advance(u, innovation)
        panels[:, max(t, 0)] = u
    return panels


def score_excess(fit: Fit, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return the excess covariance of the scores of (theta's axes, sigma2).

    Returns
    -------
    own : ndarray
        With themselves.
    with_beta : ndarray
        With the scores of the coefficients of Q.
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
        diagonal_products += total.T @ total - np.tensordot(by_probe, by_probe, ([0, 2], [0, 2]))
        diagonals[step] = total / probes
    del u, gradients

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
    """Return Theorem 2's covariance, which holds for any distribution of the innovations."""
    gaussian, inverse, k = plugin(fit), inverse_information(fit), fit.problem.n_beta
    excess, with_beta = score_excess(fit, seed)
    matrix = gaussian.matrix.copy()
    matrix[k:, k:] += inverse @ excess @ inverse.T
    beta_inverse = np.sqrt(fit.estimate.sigma2) * gaussian.beta_root @ fit.whitener.T
    matrix[:k, k:] = 2 * beta_inverse @ with_beta @ inverse.T
    return replace(
        gaussian,
        matrix=(matrix + matrix.T) / 2,
        description="Standard errors assume that the error model is right, and allow skewed or "
        "heavy-tailed innovations.",
    )
