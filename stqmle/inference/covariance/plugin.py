"""Covariances of (beta, the free ones of theta, sigma2)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stqmle.inference.covariance import lag_clusters, period_clusters, subsample
from stqmle.inference.covariance.sandwich import score_excess
from stqmle.inference.fit import Fit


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


def _inverse_information(fit: Fit) -> np.ndarray:
    """Return the map from scores along (theta's axes, sigma2) to changes in the parameters."""
    information = fit.estimate.information
    if not fit.estimate.identified:
        return np.full(information.shape, np.nan)
    size = np.outer(*[np.sqrt(information.diagonal())] * 2)
    return _axes(fit) @ (np.linalg.inv(information / size) / size)


def _axes(fit: Fit) -> np.ndarray:
    axes = np.pad(fit.estimate.axes, (0, 1))
    axes[-1, -1] = 1.0
    return axes


def _beta_drift(fit: Fit) -> np.ndarray:
    """Return how beta moves with the first free parameters, those of a lag."""
    return fit.problem.regression.to_beta(-fit.lag_derivative[:-1])[: fit.problem.n_beta]


def _assembled(
    fit: Fit, matrix: np.ndarray, root: np.ndarray, description: str, df: int | None
) -> Covariance:
    """Leave out the time effects, and blank the parameters that rest at zero."""
    n_time_columns, resting = (
        fit.problem.n_time_columns,
        fit.problem.parameters.resting(fit.estimate.free),
    )
    at = fit.problem.n_beta + np.flatnonzero(resting)
    matrix[at] = matrix[:, at] = np.nan
    return Covariance(matrix[n_time_columns:, n_time_columns:], root, description, df)


def joined(
    fit: Fit, root: np.ndarray, description: str, df: int | None = None, others: Any = None
) -> Covariance:
    """Return a covariance, given a root of beta's at known values of the other parameters.

    That of the `others` is by default the inverse of the observed Gaussian information.
    """
    others = _inverse_information(fit) @ _axes(fit).T if others is None else others
    k, lag_derivative = len(root), _beta_drift(fit)
    tied = lag_derivative.shape[1]
    matrix = np.pad((others + others.T) / 2, (k, 0))
    matrix[:k, k:] = lag_derivative @ matrix[k : k + tied, k:]
    matrix[k:, :k] = matrix[:k, k:].T
    spread = np.vstack([lag_derivative, np.eye(tied)]) * np.sqrt(others.diagonal()[:tied])
    root = np.hstack([np.pad(root, ((0, tied), (0, 0))), spread])
    matrix[:k, :k] = root[:k] @ root[:k].T
    return _assembled(fit, matrix, root, description, df)


def widened(fit: Fit, labels: np.ndarray) -> np.ndarray | None:
    """Return the `others` of `joined` for clusters of units; None unless there is a lag."""
    if not fit.structure.spatial_lag:
        return None
    others = _inverse_information(fit) @ _axes(fit).T
    extra = lag_clusters.design_effect(fit, labels, others[0]) - 1
    return others + extra * np.outer(others[0], others[0]) / others[0, 0]


def plugin_root(fit: Fit) -> np.ndarray:
    """Return a root of Corollary 1's covariance of beta, equation (6)."""
    return np.sqrt(fit.estimate.sigma2) * fit.problem.regression.to_beta(fit.whitener)


def plugin(fit: Fit) -> Covariance:
    """Return Corollary 1 for beta, and the observed Gaussian information for the rest."""
    return joined(
        fit,
        plugin_root(fit),
        "Standard errors assume that the error model is right; those of the dependence "
        "parameters also assume Gaussian innovations.",
    )


def sandwich(fit: Fit, seed: int = 0) -> Covariance:
    """Return Theorem 2's covariance, which holds for any distribution of the innovations."""
    gaussian, inverse, k = plugin(fit), _inverse_information(fit), fit.problem.n_beta
    own, with_beta = score_excess(fit, seed)
    matrix = gaussian.matrix.copy()
    matrix[k:, k:] += inverse @ own @ inverse.T
    through = np.sqrt(fit.estimate.sigma2) * gaussian.beta_root @ fit.whitener.T
    matrix[:k, k:] = 2 * through @ with_beta @ inverse.T
    return replace(
        gaussian,
        matrix=(matrix + matrix.T) / 2,
        description="Standard errors assume that the error model is right, and allow skewed or "
        "heavy-tailed innovations.",
    )


def from_blocks(fit: Fit, fits: subsample.BlockFits) -> Covariance:
    """Return Corollary 1 for beta, and the spread over spatial blocks for the rest."""
    root, free = plugin_root(fit), subsample.free_positions(fit)
    small, failed = (fits.status.count(why) for why in (subsample.TOO_SMALL, subsample.FAILED))
    return joined(
        fit,
        root,
        "Standard errors of the coefficients assume that the error model is right; those of the "
        f"dependence parameters come from {len(fits.status) - small - failed} spatial blocks "
        f"({small} more were too small, {failed} failed).",
        others=fits.covariance[np.ix_(free, free)],
    )


def clustered(fit: Fit) -> Covariance:
    """Return the covariance clustered by period, which allows any correlation within a period."""
    count = period_clusters.require_clusters(fit.problem)
    jackknife = period_clusters.jackknife(fit)
    root = np.where(jackknife.valid[:, None], jackknife.changes, np.nan)
    description = (
        f"Standard errors are clustered by period (a jackknife over {count} periods), and "
        f"referred to t({count - 1})."
    )
    if fit.structure.unit_effects.blocks:  # every period's score of theta shares the same effects
        description += (
            " The share of the random effects in them, and those of the dependence parameters, "
            "still assume the model."
        )
        return joined(fit, root, description, count - 1)
    scores = period_clusters.dependence_scores(fit) / np.sqrt(1 - 1 / count)
    others, lag_derivative = _inverse_information(fit) @ scores, _beta_drift(fit)
    changes = np.vstack([root + lag_derivative @ others[: lag_derivative.shape[1]], others])
    return _assembled(
        fit, changes @ changes.T, changes[: len(fit.coefficients)], description, count - 1
    )
