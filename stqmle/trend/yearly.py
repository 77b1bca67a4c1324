"""Records with several periods a year, whose intervals come from yearly sums.

Within the year, AR(1) from one period to the next is the wrong model. Whole seasons and years are
high or low together, which it misses, and snow that melts every summer has no memory beyond the
winter, though one day is very like the next. So the errors may have any correlation within a year,
and only their yearly sums are AR(1).

A slope is ``b = sum_t a_t y_t``, with the residuals e. For each year let ``z = sum e_t`` and
``s = sum a_t e_t``. Regress z on the year, which gives the slope weights w and the residuals r. The
error of b has the distribution of the error of that slope, times ``|s| / |w r|``. The slope itself
does not change. `Years.least_factor` guards that ratio where the years are unequally observed, and
`stqmle.trend.errors` applies it.

The formula may have other *slow* columns than the trend, which change mainly from year to year,
such as a climate index or a change of sensor. z is regressed on the yearly means of all of them,
and w are the weights of the coefficient that is reported.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp

from stqmle.panel import Panel
from stqmle.trend.periods import number_years, period_design
from stqmle.trend.slopes import Regressors, SeriesFits

_MIN_DF = 3  # of the yearly sums; with fewer, intervals are two to four times too wide
_SLOW = 0.25  # the share of a column's variance that lies between years


@dataclass(frozen=True, eq=False)
class Years:
    """The years of a record, and the regression of the yearly sums.

    Attributes
    ----------
    number : ndarray
        The (T,) year of each period, from 0.
    count : int
        How many years have an observation.
    regressors : Regressors
        A row for each year: a constant, and the means of the formula's slow columns.
    """

    number: np.ndarray
    count: int
    regressors: Regressors

    @classmethod
    def of(cls, panel: Panel, term: str) -> Years | None:
        """Return a panel's years; None unless they have several periods, and `term` is slow.

        A column is slow if the year explains over a quarter of its variance, by adjusted R^2. The
        coefficient of one that is not, such as a season's, owes little to high and low years.
        """
        design, seen = period_design(panel)
        if (number := number_years(panel, seen)) is None:
            return None
        by_year = pd.DataFrame(design[seen]).groupby(number[seen])
        within = np.square(design[seen] - by_year.transform("mean").to_numpy()).sum(axis=0)
        within /= np.count_nonzero(seen) - by_year.ngroups
        varies = np.ptp(design[seen], axis=0) > 0
        slow = varies & (within < (1 - _SLOW) * design[seen].var(axis=0, ddof=1))
        column = panel.spec.names.index(term)
        if not slow[column] and by_year.ngroups > 1:
            return None
        slow[column] = False
        means = by_year.mean()[[column, *np.flatnonzero(slow)]].assign(constant=1.0)
        yearly = means.reindex(range(number.max() + 1), fill_value=0.0).to_numpy()
        return cls(number, by_year.ngroups, Regressors.of(yearly, 0))

    @property
    def needed(self) -> int:
        """How many years a series needs: 5, if the trend is the only slow column."""
        return max(2, self.regressors.matrix.shape[1]) + _MIN_DF

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Return the n x years sums of n x T `values`."""
        periods = np.arange(len(self.number))
        return values @ sp.csr_array((np.ones(len(periods)), (periods, self.number)))

    def fit(self, fits: SeriesFits) -> SeriesFits:
        """Regress z, the yearly sums of some fits' residuals. A year without any is a gap.

        A series with too few years gets no coefficient.
        """
        sums = self.sums(fits.resid)
        sums[(self.sums(fits.seen) == 0)[fits.pattern]] = np.nan
        by_year = SeriesFits(self.regressors, sums)
        by_year.coef[by_year.df[by_year.pattern] < _MIN_DF] = np.nan
        return by_year

    def least_factor(
        self, fits: SeriesFits, by_year: SeriesFits, seen: np.ndarray, a: np.ndarray
    ) -> np.ndarray:
        """Return the least by which to multiply the error of the slopes of z: ``|A||m| / |w||r|``.

        If a few well observed years carry a slope, the line passes through them, and s is too
        small. But high and low years alone give the slope the error ``sum A_Y m_Y``, for the yearly
        sums A of its weights `a`, and the yearly means m of its errors; and every year says how
        large those are. `seen` is the share of each period that is observed. In a complete record
        this factor is almost that of s.
        """
        counts = self.sums(seen * fits.seen[fits.pattern])  # a difference has fewer periods
        counts[counts == 0] = np.nan
        means = SeriesFits(self.regressors, self.sums(fits.resid) / counts)
        ours = np.linalg.norm(self.sums(a), axis=1) * np.linalg.norm(means.resid, axis=1)
        w = np.linalg.norm(by_year.weights, axis=1)[by_year.pattern]
        return ours / (w * np.linalg.norm(by_year.resid, axis=1)).clip(1e-300)
