"""Covariances of (beta, the free ones of theta, sigma2)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from stqmle.inference.covariance import period_clusters as cluster
from stqmle.inference.covariance import subsample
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
        L with ``L @ L.T`` the covariance of beta; variances of predictions lose no digits by it.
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
    size = np.sqrt(np.outer(information.diagonal(), information.diagonal()))
    return _axes(fit) @ (np.linalg.inv(information / size) / size)


def _axes(fit: Fit) -> np.ndarray:
    axes = np.pad(fit.estimate.axes, (0, 1))
    axes[-1, -1] = 1.0
    return axes


def _joined(beta_root: np.ndarray, dependence: np.ndarray) -> np.ndarray:
    k = len(beta_root)
    matrix = np.pad((dependence + dependence.T) / 2, (k, 0))
    matrix[:k, :k] = beta_root @ beta_root.T
    return matrix


def plugin(fit: Fit) -> Covariance:
    """Return Corollary 1 for beta, and the observed Gaussian information for the rest."""
    root = np.sqrt(fit.estimate.sigma2) * fit.problem.regression.to_beta(fit.whitener)
    return Covariance(
        _joined(root, _inverse_information(fit) @ _axes(fit).T),
        root,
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
    root, free = plugin(fit).beta_root, [*fit.problem.dependence.free, 3]
    small, failed = (fits.status.count(why) for why in (subsample.TOO_SMALL, subsample.FAILED))
    return Covariance(
        _joined(root, fits.covariance[np.ix_(free, free)]),
        root,
        "Standard errors of the coefficients assume that the error model is right; those of the "
        f"dependence parameters come from {len(fits.status) - small - failed} spatial blocks "
        f"({small} more were too small, {failed} failed).",
    )


def clustered(fit: Fit) -> Covariance:
    """Return the covariance clustered by period, which allows any correlation within a period."""
    count = cluster.require_clusters(fit.problem)
    jackknife = cluster.jackknife(fit)
    others = _inverse_information(fit) @ cluster.dependence_scores(fit) / np.sqrt(1 - 1 / count)
    root = np.where(jackknife.valid[:, None], jackknife.changes, np.nan)
    changes = np.vstack([root, others])
    return Covariance(
        changes @ changes.T,
        root,
        f"Standard errors are clustered by period (a jackknife over {count} periods), and "
        f"referred to t({count - 1}).",
        count - 1,
    )
