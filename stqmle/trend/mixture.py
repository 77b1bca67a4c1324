"""The distribution of a slope's error: a mixture of t distributions, one for each value of gamma.

gamma is the errors' autocorrelation, and takes the values on a grid. `stqmle.trend.slopes` finds
the weight of each value and the standard error that it implies. Here those become p-values and
intervals.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special


@dataclass(frozen=True, eq=False)
class Mixture:
    """For each of n slopes, a mixture of scaled t distributions.

    Attributes
    ----------
    gammas : ndarray
        The grid.
    shares, scales : ndarray
        n x grid: the weight of each gamma, and the standard error that it implies.
    df : ndarray
        The degrees of freedom of each slope.
    """

    gammas: np.ndarray
    shares: np.ndarray
    scales: np.ndarray
    df: np.ndarray

    @property
    def std_err(self) -> np.ndarray:
        """The root of the mean squared standard error."""
        return np.sqrt(np.einsum("ig,ig,ig->i", self.shares, self.scales, self.scales))

    def tail(self, size: np.ndarray) -> np.ndarray:
        """Return the chance of an error larger than `size`, of either sign."""
        tails = 2 * special.stdtr(self.df[:, None], -size[:, None] / self.scales)
        return np.einsum("ig,ig->i", self.shares, tails).clip(max=1)

    def _fall(self, size: np.ndarray) -> np.ndarray:
        """Return how fast `tail` falls with the log of `size`."""
        t, df = size[:, None] / self.scales, self.df[:, None]
        density = np.exp(-(df + 1) / 2 * np.log1p(t * t / df) - special.betaln(0.5, df / 2))
        return 2 * np.einsum("ig,ig,ig->i", self.shares, t, density) / np.sqrt(self.df)

    def reach(self, alpha: float) -> np.ndarray:
        """Return each interval's half-width: the size of error whose `tail` is `alpha`."""
        counts, at = np.unique(self.df, return_inverse=True)
        quantile = -special.stdtrit(counts, alpha / 2)[at]
        low, high = (np.log(quantile * end(self.scales, axis=1)) for end in (np.min, np.max))
        logs, rows = np.log(quantile * self.std_err), np.arange(len(quantile))
        for _ in range(60):  # Newton's method on logs, kept within a bracket
            part = Mixture(self.gammas, self.shares[rows], self.scales[rows], self.df[rows])
            now = logs[rows]
            tail = np.maximum(part.tail(np.exp(now)), 1e-300)
            low, high = np.where(tail > alpha, now, low), np.where(tail > alpha, high, now)
            step = np.log(tail / alpha) * tail / np.maximum(part._fall(np.exp(now)), 1e-300)
            going = np.abs(step) > 1e-4
            outside = going & ((now + step < low) | (now + step > high))
            logs[rows] = np.where(outside, (low + high) / 2, now + step)
            rows, low, high = rows[going], low[going], high[going]
            if not len(rows):
                break
        return np.exp(logs)
