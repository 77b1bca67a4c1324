"""Trends of units, and weighted sums of them, as plain arrays.

A group's trend is the weighted mean of its units' slopes. In a complete panel that is the slope of
its mean series, so any spatial correlation is allowed for by treating that one series as a unit's.
With gaps, the series is the weighted mean of the units' residuals, a gap counting as zero, so that
a period matters as much as it does to the slopes. A difference between groups, and a coefficient of
a regression of the slopes, are weighted sums too, with some weights negative.

`Analysis` holds what is fitted to every unit, and makes the passes over the panel, a block of units
at a time: one for the units' own trends, and one for each set of sums. The second gives
`GroupSums`, from which the trends follow without the data. gamma is the errors' autocorrelation,
and T the number of periods. `stqmle.trend.slopes` fits the single series, and
`stqmle.trend.errors` finds their uncertainty.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from stqmle.design.terms import Gaps
from stqmle.errors import SourceError
from stqmle.linalg.threads import one_thread
from stqmle.panel import Panel
from stqmle.panel.batches import map_series
from stqmle.trend.errors import COLUMNS, Errors, find_errors, influence_of, tabulate
from stqmle.trend.periods import parts_of_year
from stqmle.trend.sen import STATISTICS, Sen
from stqmle.trend.slopes import Regressors, SeriesFits, gamma_grid
from stqmle.trend.yearly import Years

R = TypeVar("R")

Weighting = Callable[[np.ndarray], sp.csc_array]
"""Gives some units' weights in each sum, as sums x units. One without a slope has no entry."""

BLOCK_NUMBERS = 400_000
"""About how many numbers a block of series may hold. It decides how many are fitted at a time."""

_SAMPLE_NUMBERS = 1_000_000  # residuals kept for the pooled prior, of 200 to 2,000 units


def block_size(regressors: Regressors, own_gaps: bool = True) -> int:
    """Return how many series to fit at a time. With its `own_gaps`, each has a k x k matrix."""
    n_periods, k = regressors.matrix.shape
    width = n_periods + (k * k if own_gaps else k) + len(gamma_grid(regressors)[0])
    return max(1, BLOCK_NUMBERS // width)


def check_same(now: np.ndarray, before: np.ndarray) -> None:
    """Refuse figures that differ from the fit's, as a Dask source may have been rewritten."""
    if not np.allclose(
        now, before, 1e-6, 1e-9 * (1 + np.nan_to_num(abs(before)).max()), equal_nan=True
    ):
        raise SourceError("The Dataset's source has changed since the fit. Run trends again.")


@dataclass(frozen=True, eq=False)
class UnitTrends:
    """What one pass over the panel finds of the N units.

    Attributes
    ----------
    estimates : ndarray
        N x `COLUMNS`.
    span, kurtosis, repeats, few_years : ndarray
        The periods from a unit's first observation to its last, the kurtosis of its residuals, how
        many of its values equal the one before, and whether it has too few years for the yearly
        sums that the others use.
    sample : Errors
        The errors of an evenly spread sample of the units, under the flat prior for gamma.
    """

    estimates: np.ndarray
    span: np.ndarray
    kurtosis: np.ndarray
    repeats: np.ndarray
    few_years: np.ndarray
    sample: Errors


@dataclass(frozen=True, eq=False)
class GroupSums:
    """Weighted sums over the units of each group that have a slope. They add over units.

    Attributes
    ----------
    totals : ndarray
        4 x groups: the weights and the weighted slopes; the units and their observations.
    series : ndarray
        4 x groups x T: the weight that is observed, the residuals, the slopes' influences, and the
        periods' weights in the slopes. Only yearly sums need the last, which older files lack.
    least : ndarray or None
        The sum of the variances of the weighted slopes whose errors those series do not show. A
        group's variance is no less.
    """

    totals: np.ndarray
    series: np.ndarray
    least: np.ndarray | None = None

    def __add__(self, other: GroupSums) -> GroupSums:
        """Return the sums over the units of both."""
        assert self.least is not None and other.least is not None  # only old files have None
        return GroupSums(
            self.totals + other.totals, self.series + other.series, self.least + other.least
        )

    @property
    def n_units(self) -> np.ndarray:
        """How many units each group's trend is the mean of."""
        return self.totals[2].astype(int)

    def undivided(self) -> GroupSums:
        """Return these with a total weight of one, so that they give sums and not means."""
        return replace(self, totals=np.vstack([np.ones(len(self.n_units)), self.totals[1:]]))

    def _means(self, groups: np.ndarray, sign: int = 1) -> list[np.ndarray]:
        """Return some groups' slopes, observations and residuals, then the `sums` of `find_errors`.

        All of them add, so a difference is one group's with the `sign` 1 plus another's with -1.
        """
        (weight, slope), series = self.totals[:2, groups], self.series[:, groups]
        weight = np.where(weight > 0, weight, np.nan)
        clear, resid, influence, a = series[[0, 1, 2, -1]] / weight[:, None]
        resid = np.where(clear > 0, sign * resid, np.nan)
        least = np.zeros(len(groups)) if self.least is None else self.least[groups] / weight**2
        coef, nobs = sign * slope / weight, self.totals[3, groups]
        return [coef, nobs, resid, sign * influence, clear, a, least]

    def estimates(
        self,
        analysis: Analysis,
        alpha: float,
        plus: np.ndarray | None = None,
        minus: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the `COLUMNS` for the groups `plus` (by default all), less any groups `minus`."""
        plus = np.arange(len(self.n_units)) if plus is None else plus
        estimates, size = [np.empty((0, len(COLUMNS)))], block_size(analysis.regressors)
        for start in range(0, len(plus), size):
            part = slice(start, start + size)
            means = self._means(plus[part])
            if minus is not None:
                means = list(map(operator.add, means, self._means(minus[part], sign=-1)))
            coef, nobs, series, influence, clear, a, least = means
            fits = SeriesFits(analysis.regressors, series)
            errors = find_errors(fits, analysis.years, (influence, clear, a, least))
            estimates.append(tabulate(coef, nobs, fits, errors, alpha))
        return np.vstack(estimates)


@dataclass(frozen=True, eq=False)
class Analysis:
    """What is fitted to each unit, and how its uncertainty is found.

    Attributes
    ----------
    regressors : Regressors
        Those that all units share.
    min_nobs : int
        The fewest observations that will do.
    own_dates : bool
        Whether the units take turns, so that the series of a group's mean does not show their
        serial correlation. Its standard error is then at least that of a mean of independent units.
    years : Years or None
        The record's years, if the intervals come from yearly sums.
    sen, sen_statistics : Sen and ndarray, or None
        For Sen's slopes, the pairs to use and the units' N x `STATISTICS`. Later passes take those
        as they are, and need not form the pairs again.
    prior : ndarray or None
        The pooled prior for the units' gamma. Groups keep the flat one.
    """

    regressors: Regressors
    min_nobs: int
    own_dates: bool = False
    years: Years | None = None
    sen: Sen | None = None
    sen_statistics: np.ndarray | None = None
    prior: np.ndarray | None = None

    def _over_blocks(
        self, panel: Panel, task: Callable[[np.ndarray, np.ndarray], R]
    ) -> Iterator[R]:
        """Make a pass over the panel: yield ``task(units, series)`` for each block of units."""
        own_gaps = (Gaps.of(panel.terms).per_period() % panel.terms.n_units).any()
        with one_thread():
            yield from map_series(panel.terms, task, block_size(self.regressors, own_gaps))

    def with_sens_slopes(self, panel: Panel, sen: Sen) -> Analysis:
        """Return the analysis of Sen's slopes, after a pass that finds them."""
        statistics = np.empty((panel.terms.n_units, len(STATISTICS)))
        for units, rows in self._over_blocks(panel, partial(_sen_block, sen)):
            statistics[units] = rows
        return replace(self, sen=sen, sen_statistics=statistics)

    def _fit(self, units: np.ndarray, series: np.ndarray) -> SeriesFits:
        """Fit the `series` of some `units`; one with too few observations gets no coefficient."""
        if self.sen is None or self.sen_statistics is None:
            fits = SeriesFits(self.regressors, series)
        else:
            check_same(np.nansum(series, axis=1), self.sen_statistics[units, -1])
            fits = self.sen.pseudo_fits(self.regressors, series, self.sen_statistics[units])
        fits.coef[fits.nobs < self.min_nobs] = np.nan
        return fits

    def _has_few_years(self, fits: SeriesFits) -> np.ndarray:
        """Return which series have too few years for yearly sums; none if those are not in use."""
        if self.years is None:
            return np.zeros(len(fits.coef), dtype=bool)
        return np.isnan(self.years.fit(fits).coef)

    def _units_block(
        self, alpha: float, every: int, part: np.ndarray, units: np.ndarray, series: np.ndarray
    ) -> tuple[np.ndarray, UnitTrends]:
        """Return a block of `units` and their trends, with one unit in `every` as the sample.

        The (T,) `part` of the year of each period serves the kurtosis.
        """
        fits = self._fit(units, series)
        errors = find_errors(fits, self.years)
        main = errors[0]  # any others are of units with too few years, whose gamma is by period
        chosen = units[main.rows] % every == 0
        sample = Errors(units[main.rows[chosen]], main.mixture[chosen], main.resid[chosen])
        if self.prior is not None:
            errors[0] = replace(main, mixture=main.mixture.under(self.prior))
        estimates = tabulate(fits.coef, fits.nobs, fits, errors, alpha)
        repeats = np.count_nonzero(series[:, 1:] == series[:, :-1], axis=1)
        described = fits.span(), fits.kurtosis(part), repeats, self._has_few_years(fits)
        return units, UnitTrends(estimates, *described, sample)

    def units(self, panel: Panel, alpha: float) -> UnitTrends:
        """Return each unit's trend, with intervals that cover ``1 - alpha``."""
        length = self.years.count if self.years else panel.terms.n_periods
        every = math.ceil(panel.terms.n_units / np.clip(_SAMPLE_NUMBERS // length, 200, 2_000))
        part = parts_of_year(panel) * (self.years is not None)
        task = partial(self._units_block, alpha, every, part)
        units, blocks = zip(*self._over_blocks(panel, task), strict=True)
        order = np.argsort(np.concatenate(units))
        by_unit = {
            name: np.concatenate([getattr(each, name) for each in blocks])[order]
            for name in ("estimates", "span", "kurtosis", "repeats", "few_years")
        }
        return UnitTrends(**by_unit, sample=Errors.joined([each.sample for each in blocks]))

    def _sums_block(
        self, estimates: np.ndarray, weights_of: Weighting, units: np.ndarray, series: np.ndarray
    ) -> GroupSums:
        """Fit a block of `units` again, check their slopes against `estimates`, and sum them."""
        fits, (coef, std_err) = self._fit(units, series), estimates[units, :2].T
        check_same(fits.coef, coef)
        weights = weights_of(units)
        members = (weights != 0).astype(float)
        totals = [
            weights.sum(axis=1),
            weights @ fits.coef,
            members.sum(axis=1),
            members @ fits.nobs,
        ]
        in_pattern = sp.csr_array((np.ones(len(units)), fits.pattern, np.arange(len(units) + 1)))
        by_pattern = abs(weights) @ in_pattern
        by_period = [
            by_pattern @ fits.seen,
            weights @ fits.resid,
            weights @ influence_of(fits, self.years),
            by_pattern @ fits.weights,
        ]
        not_shown = self.own_dates | self._has_few_years(fits)
        least = weights.power(2) @ np.where(not_shown, np.nan_to_num(std_err) ** 2, 0.0)
        return GroupSums(np.array(totals), np.array(by_period), least)

    def sums(self, panel: Panel, estimates: np.ndarray, weights_of: Weighting) -> GroupSums:
        """Return weighted sums of the units' slopes, given their `estimates`."""
        parts = self._over_blocks(panel, partial(self._sums_block, estimates, weights_of))
        return functools.reduce(operator.add, parts)

    def groups(
        self, panel: Panel, estimates: np.ndarray, group: np.ndarray, weight: np.ndarray, count: int
    ) -> GroupSums:
        """Return the sums over each of `count` groups; a unit of a negative `group` is in none."""
        used = np.flatnonzero((group >= 0) & (weight > 0) & np.isfinite(estimates[:, 0]))
        weights = sp.csc_array((weight[used], (group[used], used)), (count, len(group)))
        return self.sums(panel, estimates, partial(_columns, weights))


def _columns(weights: sp.csc_array, units: np.ndarray) -> sp.csc_array:
    """Return the columns of some `units` in the groups x N `weights`."""
    return weights[:, units]


def _sen_block(sen: Sen, units: np.ndarray, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a block of `units` with their `STATISTICS`."""
    return units, sen.statistics(series)
