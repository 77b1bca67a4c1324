"""What the whole map says about gamma, as a prior for each unit's test (``pool=True``).

On its own, a short series cannot rule out an autocorrelation gamma near 1. That gives its p-value a
heavy tail, so that few trends survive the false discovery rate. The map as a whole knows better.

Let ``atanh(gamma)`` be normal over the units, with a mean and a standard deviation that lie on a
grid. Units share their weather, so the map is worth only n independent ones. Each point of the grid
is weighted by the likelihood of ``n - 1`` units, which is ``n - 1`` times the mean over all units
of the log marginal likelihood. The prior is that mixture of normals, with a share ``1 / n`` left
flat. With n = 1 nothing changes.

A prior is given relative to the flat one: as the ratio of the two at each value of gamma.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from stqmle.output.significance import adjusted
from stqmle.trend.errors import Errors
from stqmle.trend.mixture import Mixture

_MOST_INDEPENDENT = 200  # so that some of the prior stays flat, for the odd unit
_DEVIATIONS = np.array([0.05, 0.1, 0.2, 0.3, 0.45, 0.7, 1.0])  # of atanh(gamma) over the units


@dataclass(frozen=True, eq=False)
class Pooling:
    """What a sample of the units says about gamma.

    Attributes
    ----------
    prior : ndarray
        The pooled prior.
    n_independent : float
        How many independent units the map is worth.
    marked_alone, marked_pooled : float
        The shares of the sample that are significant at a false discovery rate of 5%, under the
        flat prior and under the pooled one.
    """

    prior: np.ndarray
    n_independent: float
    marked_alone: float
    marked_pooled: float

    @classmethod
    def of(cls, sample: Errors, coef: np.ndarray) -> Pooling:
        """Learn from the errors of a `sample` of the units, whose N slopes are `coef`."""
        alone = sample.mixture
        if not len(sample.rows):
            return cls(np.ones(len(alone.gammas)), 1.0, 0.0, 0.0)
        n_independent = _independent_units(sample.resid, alone.df)
        prior, size = _prior(alone, n_independent), np.abs(coef[sample.rows])
        marked = [np.mean(adjusted(each.tail(size)) < 0.05) for each in (alone, alone.under(prior))]
        return cls(prior, n_independent, *map(float, marked))


def _independent_units(resid: np.ndarray, own_df: np.ndarray) -> float:
    """Return n, the number of independent units that some residual series are worth.

    ``1 / n = (m - 1 / df) / (1 - 1 / df)``, where m is the mean squared correlation of two series,
    and ``1 / df`` is what chance alone gives. `resid` is units x periods, and zero in the gaps. df
    is that of a series without gaps, whereas `own_df` is each one's own.
    """
    n_coefficients = (np.count_nonzero(resid, axis=1) - own_df).max()
    df = np.count_nonzero(resid.any(axis=0)) - n_coefficients
    if df <= 1:
        return 1.0
    scaled = resid / np.linalg.norm(resid, axis=1, keepdims=True)
    # The two Gram matrices have the same sum of squares, so the smaller will do.
    gram = scaled.T @ scaled if len(scaled) > scaled.shape[1] else scaled @ scaled.T
    mean_square = np.square(gram).sum() / len(scaled) ** 2
    share = (mean_square - 1 / df) / (1 - 1 / df)
    return float(1 / np.clip(share, 1 / _MOST_INDEPENDENT, 1))


def _normal_priors(gammas: np.ndarray) -> np.ndarray:
    """Return a prior for each mean and standard deviation of ``atanh(gamma)``: priors x gammas.

    Each gamma stands for the stretch half way to its neighbours in arcsin(gamma). A prior's value
    there is the normal probability of that stretch, over the flat one.
    """
    angles = np.arcsin(gammas)
    edges = np.sin((angles[:-1] + angles[1:]) / 2)
    means = np.arctanh(np.concatenate([gammas, edges]))
    below = special.ndtr((np.arctanh(edges) - means[:, None, None]) / _DEVIATIONS[:, None])
    normal = np.diff(below.reshape(-1, len(edges)), prepend=0, append=1)
    return normal / (np.diff(edges, prepend=-1, append=1) / 2)


def _prior(mixture: Mixture, n_independent: float) -> np.ndarray:
    """Return the prior that some units give, from their `mixture` under the flat one.

    Up to a constant, a unit's marginal likelihood under a prior is the mean of that prior over the
    unit's shares.
    """
    priors = _normal_priors(mixture.gammas)
    marginal = np.maximum(mixture.shares @ priors.T, 1e-300)  # units x priors
    weights = special.softmax((n_independent - 1) * np.log(marginal).mean(axis=0))
    return (1 - 1 / n_independent) * weights @ priors + 1 / n_independent
