"""Sen's slopes and the Mann-Kendall test, of many series at once (``method="sen"``).

Sen's slope is the median of the slopes between all pairs of a series' observations. With seasons,
only pairs in the same season count (Hirsch, Slack and Smith 1982). Days of the same April are then
tied in time and make no pair, or the rise through spring would pass for a trend. The Mann-Kendall
statistic S is the number of the pairs that rise, less the number that fall.

The usual test and interval assume independent errors. For ours, each series is replaced by
*pseudo-values*: Sen's line, plus the centred and detrended ranks of its residuals, scaled so that
their least squares standard error is Sen's. Their least squares slope is Sen's, so everything that
`stqmle.trends` does with least squares fits applies to them.

There are n series over T periods, with NaN in the gaps. x is the regressor, usually the time.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from stqmle import limits
from stqmle.errors import LimitError
from stqmle.panel import Panel
from stqmle.trend.periods import calendar_years, has_categories, period_design
from stqmle.trend.slopes import Regressors, SeriesFits

STATISTICS = ("coef", "std_err", "mk_tau", "mk_pvalue", "total")
"""What `Sen.statistics` gives. ``total`` sums the series, to show later that it is unchanged."""

PAIRS_AT_ONCE = 2_000_000
"""About how many pairs are held by each thread, or those of one series if it has more."""

_Z = special.ndtri(0.95)  # Sen's standard error is the width of his 90% interval over twice this
_MOST_EXACT = 33  # observations, up to which SciPy too gives the exact p-value of Kendall's tau
_ROUNDING = 1e-13  # residuals that differ by this share of the values are tied


def _ranks(values: np.ndarray, tolerance: np.ndarray | float = 0.0) -> tuple[np.ndarray, ...]:
    """Return the rank of each value within its row, and how many values tie with it (itself too).

    Tied values share their mean rank. NaN is ranked last, and ties with nothing.
    """
    order = np.argsort(values, axis=1)
    ordered, position = np.take_along_axis(values, order, 1), np.arange(values.shape[1])
    starts = ~(np.diff(ordered, axis=1, prepend=np.nan) <= tolerance)  # a new run of ties
    first = np.maximum.accumulate(np.where(starts, position, 0), axis=1)
    ends = np.where(np.roll(starts, -1, axis=1), position, len(position))
    last = np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1]
    ranks, ties = np.empty((2, *values.shape))
    np.put_along_axis(ranks, order, (first + last) / 2 + 1, 1)
    np.put_along_axis(ties, order, last - first + 1, 1)
    return ranks, ties


def _tie_sums(values: np.ndarray) -> np.ndarray:
    """Return the 3 x n sums of ``t(t-1)``, ``t(t-1)(t-2)`` and ``t(t-1)(2t+5)`` over runs of ties.

    t is the length of a run. Summing over the values instead counts each run t times.
    """
    sums = np.zeros((3, len(values)))
    tied = np.flatnonzero((np.diff(np.sort(values, axis=1), axis=1) == 0).any(axis=1))
    t = _ranks(values[tied])[1]
    sums[:, tied] = [each.sum(axis=1) for each in (t - 1, (t - 1) * (t - 2), (t - 1) * (2 * t + 5))]
    return sums


def _moments(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the sums that one season adds for each of n series, as 4 x n.

    They are Sen's (1968) variance of S, for his interval; Kendall's, which differs if both x and y
    have ties; the denominator of tau-b; and the number of pairs that are tied in x or in y.
    """
    n = np.count_nonzero(~np.isnan(y), axis=1).astype(float)
    (x2, x3, x5), (y2, y3, y5), twice_pairs = _tie_sums(x), _tie_sums(y), n * (n - 1)
    sens = (twice_pairs * (2 * n + 5) - x5 - y5) / 18
    both = x2 * y2 / (2 * twice_pairs).clip(1) + x3 * y3 / (9 * twice_pairs * (n - 2)).clip(1)
    denominator = np.sqrt((twice_pairs - x2) * (twice_pairs - y2)) / 2
    return np.array([sens, sens + both, denominator, (x2 + y2) / 2])


def _sorted_slopes(seasons: list[np.ndarray], n_pairs: int) -> np.ndarray:
    """Return the n x `n_pairs` slopes within the seasons, in order and with NaN last.

    Each season is 3 x n x observations: the time by which they are tied, x, and y.
    """
    slopes, start = np.empty((seasons[0].shape[1], n_pairs)), 0
    for time, x, y in seasons:
        for i in range(y.shape[1] - 1):
            run = x[:, i + 1 :] - x[:, i, None]
            run[(run == 0) | (time[:, i + 1 :] == time[:, i, None])] = np.nan
            stop = start + run.shape[1]
            np.divide(y[:, i + 1 :] - y[:, i, None], run, out=slopes[:, start:stop])
            start = stop
    slopes.sort(axis=1)
    return slopes


def _order_statistics(slopes: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return Sen's slope, its standard error and S, as 3 x n, from each series' sorted `slopes`.

    The limits of his interval lie ``z sqrt(variance) / 2`` slopes to either side of the median.
    """
    count, spread = np.count_nonzero(~np.isnan(slopes), axis=1), _Z * np.sqrt(variance.clip(0))
    lower, upper = np.round((count - spread) / 2) - 1, np.round((count + spread) / 2)
    at = np.clip([(count - 1) // 2, count // 2, lower, upper], 0, (count - 1).clip(0)).astype(int)
    below, above, low, high = np.take_along_axis(slopes, at.T, 1).T
    score = np.count_nonzero(slopes > 0, axis=1) - np.count_nonzero(slopes < 0, axis=1)
    return np.array([(below + above) / 2, (high - low) / (2 * _Z), score])


@functools.cache
def _exact_pvalues(n: int) -> np.ndarray:
    """Return the two-sided p-value of 0, 1, 2, ... falling pairs among n values without ties.

    The jth value lies below 0 to j - 1 of the earlier ones, with equal chances and independently.
    """
    chances = functools.reduce(np.convolve, (np.full(j, 1 / j) for j in range(1, n + 1)))
    return (2 * chances.cumsum()).clip(max=1)


@dataclass(frozen=True, eq=False)
class Sen:
    """Which observations make pairs.

    Attributes
    ----------
    x, season : ndarray
        The (T,) regressor, and the number of each period's season.
    time : ndarray
        x at the start of that season in that year. Periods with the same `time` are tied.
    """

    x: np.ndarray
    season: np.ndarray
    time: np.ndarray

    @classmethod
    def of(cls, panel: Panel, term: str) -> Sen:
        """Return the pairs for the slope on `term`. Periods alike in all else are a season."""
        (design, seen), column = period_design(panel), panel.spec.names.index(term)
        x, others = design[:, column], np.delete(design, column, axis=1)
        others = np.column_stack([np.zeros(len(x)), others])  # there may be no other columns
        season = np.unique(others, axis=0, return_inverse=True)[1].ravel()
        starts = np.diff(season[seen], prepend=-1) != 0
        if (year := calendar_years(panel)) is not None:
            # A winter stays whole, but a category that lasts for years starts anew in each.
            new_year, spell = np.diff(year[seen], prepend=year[seen][0]) != 0, starts.cumsum()
            starts |= new_year & (np.bincount(spell, new_year & ~starts) > 1)[spell]
        time, steps = x.copy(), np.diff(x[seen])
        recurs = has_categories(panel) and starts.sum() > len(np.unique(season[seen]))
        if recurs and ((steps >= 0).all() or (steps <= 0).all()):  # x is a time, not an index
            time[seen] = x[seen][starts][starts.cumsum() - 1]
        return cls(x, season, time)

    def _periods(self) -> Iterator[np.ndarray]:
        """Yield the periods of each season."""
        for season in np.unique(self.season):
            yield np.flatnonzero(self.season == season)

    def _observations(self, series: np.ndarray) -> Iterator[np.ndarray]:
        """Yield each season's time, x and y, with every series' gaps moved to the end as NaN.

        Columns that hold only gaps are dropped, so sparse series cost no more than their pairs.
        """
        for periods in self._periods():
            gaps = np.isnan(series[:, periods])
            order = np.argsort(gaps, axis=1, kind="stable")[:, : (~gaps).sum(axis=1).max()]
            at = periods[order]
            y = np.take_along_axis(series, at, 1)
            yield np.where(np.isnan(y), np.nan, [self.time[at], self.x[at], y])

    def statistics(self, series: np.ndarray) -> np.ndarray:
        """Return the n x `STATISTICS` of some series; NaN for one without a pair.

        tau is Kendall's tau-b. Its p-value is that of `scipy.stats.kendalltau`: exact for up to 33
        observations without ties or seasons, and otherwise from ``S / sqrt(variance)``.
        """
        seasons = [each for each in self._observations(series) if each.shape[2] > 1]
        statistics = np.full((len(STATISTICS), len(series)), np.nan)
        statistics[-1] = np.nansum(series, axis=1)
        if not seasons:
            return statistics.T
        n_pairs = sum(math.comb(each.shape[2], 2) for each in seasons)
        if n_pairs > limits.MAX_PAIRS:
            raise LimitError(
                f"A unit has {n_pairs:,} pairs of observations for Sen's slope; the limit is "
                f"{limits.MAX_PAIRS:,} (stqmle.limits.MAX_PAIRS). Add seasons to the formula, such "
                "as C(time.dt.month), or average over longer periods."
            )
        sens, kendalls, denominator, tied = np.sum([_moments(t, y) for t, _, y in seasons], axis=0)
        size, score = max(1, PAIRS_AT_ONCE // n_pairs), np.empty(len(series))
        for start in range(0, len(series), size):
            rows = slice(start, start + size)
            slopes = _sorted_slopes([each[:, rows] for each in seasons], n_pairs)
            *statistics[:2, rows], score[rows] = _order_statistics(slopes, sens[rows])

        varies = denominator > 0
        statistics[2, varies] = score[varies] / denominator[varies]
        statistics[3, varies] = 2 * special.ndtr(-abs(score[varies]) / np.sqrt(kendalls[varies]))
        if not np.ptp(self.season):
            nobs = np.count_nonzero(~np.isnan(series), axis=1)
            exact = varies & (tied == 0) & (nobs <= _MOST_EXACT)
            fewer = np.rint((denominator - abs(score)) / 2).astype(int)  # rising or falling pairs
            for n in np.unique(nobs[exact]):
                statistics[3, exact & (nobs == n)] = _exact_pvalues(n)[fewer[exact & (nobs == n)]]
        return statistics.T

    def pseudo_fits(
        self, regressors: Regressors, series: np.ndarray, statistics: np.ndarray
    ) -> SeriesFits:
        """Return the least squares fits of some series' pseudo-values, given their `statistics`.

        The residuals are ranked within each season, as shares of its observations. Where so many
        values are tied that Sen's interval is a point, the error is that of least squares.
        """
        coef, std_err = statistics[:, 0], statistics[:, 1].copy()
        line = np.nan_to_num(coef)[:, None] * self.x
        largest = np.nan_to_num(abs(series) + abs(line)).max(axis=1, keepdims=True)
        resid, shares = series - line, np.empty(series.shape)
        for periods in self._periods():
            seen = ~np.isnan(resid[:, periods])
            ranks = _ranks(resid[:, periods], _ROUNDING * largest)[0]
            count = seen.sum(axis=1, keepdims=True).clip(1)
            shares[:, periods] = np.where(seen, (ranks - 0.5) / count - 0.5, np.nan)
        fits = SeriesFits(regressors, shares)
        point = std_err * np.ptp(self.x) <= _ROUNDING * largest[:, 0]
        if point.any():
            std_err[point] = SeriesFits(regressors, series[point]).plain_std_err()
        own = fits.plain_std_err()
        factor = np.divide(np.nan_to_num(std_err), own, out=np.zeros(len(own)), where=own > 0)
        fits.resid *= factor[:, None]
        fits.coef = np.where(np.isnan(fits.coef), np.nan, coef)
        return fits
