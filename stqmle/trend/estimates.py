"""Trends of units, of groups and of differences between groups, as plain arrays.

A group's trend is the weighted mean of its units' slopes. In a complete panel that is the slope of
its mean series, so any spatial correlation is allowed for by treating that one series as a unit's.
With gaps, the series is the weighted mean of the units' residuals, a gap counting as zero, so that
a period matters as much as it does to the slopes. The standard error is then scaled by how much
more the units' own slopes move with the residuals than the slope of that one series does.

`Analysis` holds what is fitted to every unit, and makes the passes over the panel, a block of units
at a time: one for the units' own trends, and one for each grouping of them. A grouping's pass gives
`GroupSums`, from which its trends follow without the data. gamma is the errors' autocorrelation,
and T the number of periods; `stqmle.trend.slopes` fits the single series.
"""

from __future__ import annotations

import functools
import operator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from stqmle.errors import SourceError
from stqmle.linalg.cholesky import one_thread
from stqmle.panel import Panel
from stqmle.panel.batches import map_series
from stqmle.trend.slopes import Regressors, SeriesFits, gamma_grid, slope_errors

COLUMNS = ("coef", "std_err", "pvalue", "reach", "gamma", "nobs")
"""What is estimated for each trend; ``reach`` is half the width of its interval."""


BLOCK_NUMBERS = 400_000
"""About how many numbers a block of series may hold. It decides how many are fitted at a time."""


def block_size(regressors: Regressors) -> int:
    """Return how many series to fit at a time."""
    n_periods, k = regressors.matrix.shape
    return max(1, BLOCK_NUMBERS // (n_periods + k * k + len(gamma_grid(regressors)[0])))


def _estimates(
    fits: SeriesFits,
    coef: np.ndarray,
    inflation: np.ndarray,
    nobs: np.ndarray,
    alpha: float,
    least: np.ndarray | None = None,
) -> np.ndarray:
    """Return the `COLUMNS` of trends `coef`, with the uncertainty of the series in `fits`.

    Each series' error is multiplied by its `inflation`, and further if its variance would be below
    any `least`. A series that is fitted exactly has the error 0 and no p-value.
    """
    estimates = np.full((len(coef), len(COLUMNS)), np.nan)
    estimates[:, 0], estimates[:, -1] = coef, nobs
    usable = np.isfinite(coef) & np.isfinite(fits.coef)
    varies = fits.resid.any(axis=1) & (inflation > 0)
    estimates[usable & ~varies, 1:4] = 0.0, np.nan, 0.0
    if len(rows := np.flatnonzero(usable & varies)):
        errors, scale = slope_errors(fits, rows), inflation[rows]
        if least is not None:
            scale = np.maximum(scale, np.sqrt(least[rows]) / errors.std_err)
        columns = [
            errors.std_err * scale,
            errors.tail(np.abs(coef[rows]) / scale),
            errors.reach(alpha) * scale,
            errors.shares @ errors.gammas,
        ]
        estimates[rows, 1:5] = np.column_stack(columns)
    return estimates


def fit_units(regressors: Regressors, min_nobs: int, series: np.ndarray) -> SeriesFits:
    """Fit some units; one with fewer than `min_nobs` observations gets no coefficient."""
    fits = SeriesFits(regressors, series)
    fits.coef[fits.nobs < min_nobs] = np.nan
    return fits


def unit_estimates(fits: SeriesFits, alpha: float) -> np.ndarray:
    """Return the `COLUMNS` for each unit."""
    return _estimates(fits, fits.coef, np.ones(len(fits.coef)), fits.nobs, alpha)


@dataclass(frozen=True, eq=False)
class GroupSums:
    """Weighted sums over the units of each group that have a slope. They add over units.

    Attributes
    ----------
    totals : ndarray
        4 x groups: the weights and the weighted slopes; the units and their observations.
    series : ndarray
        3 x groups x T: the weight that is observed, the residuals, and the slopes' influences.
    least : ndarray or None
        The sum of the variances of the weighted slopes, if a group's may be no smaller.
    """

    totals: np.ndarray
    series: np.ndarray
    least: np.ndarray | None = None

    @classmethod
    def of(cls, fits: SeriesFits, group: np.ndarray, weight: np.ndarray, count: int) -> GroupSums:
        """Sum some units into `count` groups; a negative group or a zero weight leaves one out."""
        used = np.flatnonzero((group >= 0) & (weight > 0) & np.isfinite(fits.coef))
        weighted = sp.csr_array((weight[used], (group[used], used)), (count, len(group)))
        parts = weight, weight * fits.coef, np.ones(len(group)), fits.nobs
        return cls(
            np.array([np.bincount(group[used], each[used], count) for each in parts], dtype=float),
            np.array(
                [weighted @ s for s in (fits.seen[fits.pattern], fits.resid, fits.influence())]
            ),
        )

    def __add__(self, other: GroupSums) -> GroupSums:
        return GroupSums(self.totals + other.totals, self.series + other.series)

    @property
    def n_units(self) -> np.ndarray:
        """How many units each group's trend is the mean of."""
        return self.totals[2].astype(int)

    def _means(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return some groups' slopes, their series of residuals, and their slopes' influences."""
        (weight, slope), (clear, resid, influence) = self.totals[:2, groups], self.series[:, groups]
        weight = np.where(weight > 0, weight, np.nan)
        series = np.where(clear > 0, resid, np.nan)
        return slope / weight, series / weight[:, None], influence / weight[:, None]

    def estimates(
        self,
        regressors: Regressors,
        alpha: float,
        plus: np.ndarray,
        minus: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the `COLUMNS` for the groups `plus`, less the groups `minus` if given."""
        estimates, size = [np.empty((0, len(COLUMNS)))], block_size(regressors)
        for start in range(0, len(plus), size):
            part = slice(start, start + size)
            (coef, series, influence), nobs = self._means(plus[part]), self.totals[3, plus[part]]
            if minus is not None:
                others = self._means(minus[part])
                coef, series, influence = (
                    coef - others[0],
                    series - others[1],
                    influence - others[2],
                )
                nobs = nobs + self.totals[3, minus[part]]
            fits = SeriesFits(regressors, series)
            actual, own = (np.linalg.norm(each, axis=1) for each in (influence, fits.influence()))
            inflation = np.divide(actual, own, out=np.ones(len(own)), where=own > 0)
            least = None
            if self.least is not None:
                both = [plus[part]] if minus is None else [plus[part], minus[part]]
                least = (self.least / self.totals[0].clip(1e-150) ** 2)[np.array(both)].sum(axis=0)
            estimates.append(_estimates(fits, coef, inflation, nobs, alpha, least))
        return np.vstack(estimates)


def check_same(now: np.ndarray, before: np.ndarray) -> None:
    """Refuse slopes that differ from the fit's, as a Dask source may have been rewritten."""
    if not np.allclose(
        now, before, 1e-6, 1e-9 * (1 + np.nan_to_num(abs(before)).max()), equal_nan=True
    ):
        raise SourceError("The Dataset's source has changed since the fit. Run trends again.")


def _units_block(
    regressors: Regressors, min_nobs: int, alpha: float, units: np.ndarray, series: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit a block of units; return them, their `COLUMNS`, and how many periods each one spans."""
    fits = fit_units(regressors, min_nobs, series)
    spans = fits.seen.shape[1] - fits.seen.argmax(axis=1) - fits.seen[:, ::-1].argmax(axis=1)
    return units, unit_estimates(fits, alpha), spans[fits.pattern]


def _groups_block(
    regressors: Regressors,
    min_nobs: int,
    coef: np.ndarray,
    group: np.ndarray,
    weight: np.ndarray,
    count: int,
    units: np.ndarray,
    series: np.ndarray,
) -> GroupSums:
    """Fit a block of units again, check their slopes against `coef`, and sum them by `group`."""
    fits = fit_units(regressors, min_nobs, series)
    check_same(fits.coef, coef[units])
    return GroupSums.of(fits, group[units], weight[units], count)


@dataclass(frozen=True, eq=False)
class Analysis:
    """What is fitted to each unit: the regressors, and the fewest observations that will do.

    With `own_dates`, the series of a group's mean does not show its units' serial correlation. Its
    standard error is then at least that of a mean of independent units.
    """

    regressors: Regressors
    min_nobs: int
    own_dates: bool = False

    def units(self, panel: Panel, alpha: float) -> tuple[np.ndarray, np.ndarray]:
        """Return each unit's estimates, and how many periods its observations span."""
        estimates = np.empty((panel.terms.n_units, len(COLUMNS)))
        spans = np.empty(len(estimates), dtype=int)
        task = partial(_units_block, self.regressors, self.min_nobs, alpha)
        with one_thread():
            for units, rows, span in map_series(panel.terms, task, block_size(self.regressors)):
                estimates[units], spans[units] = rows, span
        return estimates, spans

    def groups(
        self, panel: Panel, units: np.ndarray, group: np.ndarray, weight: np.ndarray, count: int
    ) -> GroupSums:
        """Return the sums over the units of each of `count` groups, given their estimates."""
        coef, std_err = units[:, :2].T
        task = partial(_groups_block, self.regressors, self.min_nobs, coef, group, weight, count)
        with one_thread():
            parts = map_series(panel.terms, task, block_size(self.regressors))
            sums = functools.reduce(operator.add, parts)
        if not self.own_dates:
            return sums
        used = (group >= 0) & np.isfinite(coef)
        return replace(sums, least=np.bincount(group[used], (weight * std_err)[used] ** 2, count))
