"""A panel's passes for trends: one for the units, and one for each grouping of them."""

from __future__ import annotations

import functools
import operator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from stqmle.design.terms import Gaps, sparse_design
from stqmle.errors import DataError, ModelError, SourceError, examples
from stqmle.linalg.cholesky import one_thread
from stqmle.panel import Panel
from stqmle.panel.batches import map_series
from stqmle.trend.estimates import COLUMNS, GroupSums, block_size, fit_units, unit_estimates
from stqmle.trend.least_squares import Regressors, SeriesFits

_FAR_APART = 5  # even steps that three quarters of the intervals within units reach
_CLOSER = 0.2  # the periods' median interval, as a share of a unit's


def period_design(panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    """Return the first unit's T x k design, and which periods have an observation."""
    terms = panel.terms
    seen = Gaps.of(terms).per_period() < terms.n_units
    return sparse_design(terms, np.arange(terms.n_periods) * terms.n_units).toarray(), seen


def usual_interval(panel: Panel) -> float | None:
    """Return the median time between a unit's observations; None if a period will do for it.

    gamma's prior is flat over this interval. Over a much shorter one, nearly all of it would say
    that a unit's errors are independent.
    """
    terms = panel.terms
    gaps = Gaps.of(terms)
    if terms.times is not None:
        return float(gaps.intervals(terms.times)[-1]) if len(gaps) else None
    if 2 * len(gaps) < terms.n_units * terms.n_periods:
        return None
    _, quartile, median = gaps.intervals(terms.period_times)
    return float(median) if quartile >= _FAR_APART else None


def has_own_dates(panel: Panel, regressors: Regressors) -> bool:
    """Whether the units take turns, so that the periods lie much closer than a unit's visits."""
    if regressors.times is None:
        return False
    seen = Gaps.of(panel.terms).periods_seen()
    return bool(np.median(np.diff(regressors.times[seen])) <= _CLOSER)


def period_regressors(panel: Panel, term: str, interval: float | None) -> Regressors:
    """Return the regressors that every unit shares; raise if any differs between units."""
    terms, spec = panel.terms, panel.spec
    blocks = [block for block in spec.subterms if block.width]  # type: ignore[union-attr]
    uneven = {
        code
        for block, subterm in zip(blocks, terms.subterms, strict=True)
        for code, factor in zip(block.factors, subterm.factors, strict=True)
        if factor.varies == "cell" or (factor.varies == "unit" and np.ptp(factor.values, 0).any())
    }
    if uneven:
        raise DataError(
            f"{examples(sorted(uneven))} in the formula differs between units, but trends fits "
            "each unit to regressors that depend on the period alone. For trends by region, leave "
            "it out and use summary_frame(by=...); for a covariate's effect, use stqmle.qmle."
        )
    design, seen = period_design(panel)
    times = terms.times if interval is None else terms.period_times / interval
    regressors = Regressors.of(design * seen[:, None], spec.names.index(term), times)
    if np.isnan(SeriesFits(regressors, np.where(seen, 0.0, np.nan)[None]).coef[0]):
        if seen.sum() <= len(spec.names):
            raise ModelError(
                f"The formula has {len(spec.names)} columns, and the data {seen.sum()} periods. A "
                "trend and its error need more periods than columns; drop some terms."
            )
        raise ModelError(
            f"{term} is constant, or collinear with the formula's other columns, so it has no "
            "slope of its own. Drop the terms that repeat it, such as a dummy for each year."
        )
    return regressors


def check_same(now: np.ndarray, before: np.ndarray) -> None:
    """Refuse slopes that differ from the fit's, as a Dask source may have been rewritten."""
    if not np.allclose(
        now, before, 1e-6, 1e-9 * (1 + np.nan_to_num(abs(before)).max()), equal_nan=True
    ):
        raise SourceError("The Dataset's source has changed since the fit. Run trends again.")


def _units_block(
    regressors: Regressors, min_nobs: int, alpha: float, units: np.ndarray, series: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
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
        found = np.empty((panel.terms.n_units, len(COLUMNS)))
        spans = np.empty(len(found), dtype=int)
        task = partial(_units_block, self.regressors, self.min_nobs, alpha)
        with one_thread():
            for units, rows, span in map_series(panel.terms, task, block_size(self.regressors)):
                found[units], spans[units] = rows, span
        return found, spans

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
