"""The distribution of a slope's error: a mixture of t distributions, one for each value of gamma.

gamma is the errors' autocorrelation, and takes the values on a grid. `stqmle.trend.slopes` finds
the weight of each value and the standard error that it implies. Here those become p-values and
intervals.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

_MOST_TERMS = 150  # a longer series for the t distribution is slower than SciPy's function
_SMALL_TAIL = 1e-5  # below this, subtracting that series from one leaves under ten digits


def _t_tails(t: np.ndarray, df: int) -> np.ndarray:
    """Return ``P(|T| > t)`` for Student's T on a whole number `df`, to about 15 decimals.

    A map needs millions of these, and a finite series is ten times as quick as SciPy's general
    function (Abramowitz and Stegun 26.7.3 and 26.7.4). With ``tan(a) = t / sqrt(df)``,
    ``P(|T| < t)`` is ``sin(a) S`` for an even df, and ``2 / pi (a + sin(a) cos(a) S)`` for an odd
    one. S has ``df // 2`` terms: ``1 + 1/2 cos^2 + 1/2 3/4 cos^4 + ...`` in the first case, and
    ``1 + 2/3 cos^2 + 2/3 4/5 cos^4 + ...`` in the second.
    """
    n_terms, odd = divmod(df, 2)
    if n_terms > _MOST_TERMS:
        return 2 * special.stdtr(df, -t)
    tangent = t / np.sqrt(df)
    cos_squared = 1 / (1 + tangent * tangent)
    numerators = np.arange(1, 2 * n_terms - 1, 2) + odd
    coefficients = np.cumprod(np.append(1, numerators / (numerators + 1)))[:n_terms]
    series = np.zeros(t.shape)
    for coefficient in coefficients[::-1]:  # Horner's rule, in place
        series *= cos_squared
        series += coefficient
    if odd:
        return 1 - 2 / np.pi * (np.arctan(tangent) + tangent * cos_squared * series)
    return 1 - tangent * np.sqrt(cos_squared) * series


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

    @classmethod
    def joined(cls, parts: list[Mixture]) -> Mixture:
        """Return the mixtures of several blocks of slopes, which have the same grid."""
        fields = ([getattr(part, name) for part in parts] for name in ("shares", "scales", "df"))
        return cls(parts[0].gammas, *map(np.concatenate, fields))

    def __getitem__(self, rows: np.ndarray) -> Mixture:
        """Return the mixtures of some of the slopes."""
        return Mixture(self.gammas, self.shares[rows], self.scales[rows], self.df[rows])

    def times(self, factor: np.ndarray) -> Mixture:
        """Return the distributions of the errors multiplied by `factor`, one for each slope."""
        return replace(self, scales=self.scales * factor[:, None])

    def under(self, prior: np.ndarray) -> Mixture:
        """Return the mixtures under another prior for gamma, given as its ratio to the flat one."""
        shares = self.shares * prior
        return replace(self, shares=shares / shares.sum(axis=1, keepdims=True))

    @property
    def std_err(self) -> np.ndarray:
        """The root of the mean squared standard error."""
        return np.sqrt(np.einsum("ig,ig,ig->i", self.shares, self.scales, self.scales))

    def tail(self, size: np.ndarray) -> np.ndarray:
        """Return the chance of an error larger than `size`, of either sign.

        It is ``sum_g share_g P(|T| > size / scale_g)``, for T on the slope's degrees of freedom.
        """
        t, chance = size[:, None] / self.scales, np.empty(len(size))
        distinct = np.unique(self.df)
        for df in distinct:
            rows = self.df == df if len(distinct) > 1 else slice(None)
            chance[rows] = np.einsum("ig,ig->i", self.shares[rows], _t_tails(t[rows], int(df)))
        small = np.flatnonzero(~(chance > _SMALL_TAIL))
        tails = 2 * special.stdtr(self.df[small, None], -t[small])
        chance[small] = np.einsum("ig,ig->i", self.shares[small], tails)
        return chance.clip(max=1)

    def _fall(self, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return minus the first and second derivatives of `tail` in the log of `size`.

        The first is ``2 sum_g share_g t_g f(t_g)``, for the density f of t and
        ``t_g = size / scale_g``. In the second, each term is times ``(df + 1) cos^2 - df``, where
        ``cos^2 = 1 / (1 + t_g^2 / df)``.
        """
        tangent = (size / np.sqrt(self.df))[:, None] / self.scales
        cos_squared = 1 / (1 + tangent * tangent)
        terms = np.exp((self.df[:, None] + 1) / 2 * np.log(cos_squared))
        terms *= tangent
        distinct, at = np.unique(self.df, return_inverse=True)
        constant = 2 / special.beta(0.5, distinct / 2)[at]
        first = constant * np.einsum("ig,ig->i", self.shares, terms)
        weighted = constant * np.einsum("ig,ig,ig->i", self.shares, terms, cos_squared)
        return first, (self.df + 1) * weighted - self.df * first

    def reach(self, alpha: float) -> np.ndarray:
        """Return each interval's half-width: the size of error whose `tail` is `alpha`.

        Halley's method solves ``log(tail / alpha) = 0`` in the log of the size, usually in two
        steps. A step that leaves the bracket around the root is replaced by bisection.
        """
        counts, at = np.unique(self.df, return_inverse=True)
        logs = np.log(-special.stdtrit(counts, alpha / 2)[at] * self.std_err)
        rows, low, high = np.arange(len(logs)), logs - 20, logs + 20
        for _ in range(60):
            part, now = self if len(rows) == len(logs) else self[rows], logs[rows]
            tail = np.maximum(part.tail(np.exp(now)), 1e-300)
            low, high = np.where(tail > alpha, now, low), np.where(tail > alpha, high, now)
            first, second = part._fall(np.exp(now))
            first = np.maximum(first, 1e-300)
            newton = (np.log(tail / alpha) * tail / first).clip(-40, 40)
            step = newton / (1 + newton * (second / first + first / tail) / 2).clip(0.5, 2)
            going = np.abs(step) > 1e-3  # the error after it is about its cube
            outside = going & ((now + step < low) | (now + step > high))
            logs[rows] = np.where(outside, (low + high) / 2, now + step)
            rows, low, high = rows[going], low[going], high[going]
            if not len(rows):
                break
        return np.exp(logs)
