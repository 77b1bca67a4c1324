"""What the T periods of a panel say: the regressors that all units share, their spacing and years.

A period is *seen* if some unit is observed in it. gamma is the errors' autocorrelation.
"""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np
import pandas as pd

from stqmle.design.terms import Gaps, sparse_design
from stqmle.errors import DataError, ModelError, examples
from stqmle.panel import Panel
from stqmle.panel.formula.functions import years
from stqmle.panel.index.time_labels import could_be_years
from stqmle.trend.slopes import Regressors, SeriesFits

_FAR_APART = 5  # even steps that three quarters of the intervals within units reach
_CLOSER = 0.2  # the periods' median interval, as a share of a unit's
_SEVERAL = 1.5  # periods a year; annual dates that wander across New Year make just over one
_ROUNDING = 0.05  # of a month: decimal years such as 2001.083 fall just short of February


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


def has_categories(panel: Panel) -> bool:
    """Return whether the formula has a categorical factor, even one with a single level."""
    spec: Any = panel.spec
    return any(each is not None for block in spec.subterms for each in block.contrasts)


def _dates(panel: Panel) -> Any:
    """Return the periods' dates, with pandas periods at their start; None if they are no dates."""
    periods = panel.layout.periods
    if isinstance(periods, pd.PeriodIndex):
        return periods.to_timestamp()
    return periods if hasattr(periods[0], "timetuple") else None


def lacks_seasons(panel: Panel) -> bool:
    """Whether the periods are parts of a year, and no regressor follows the year's cycle."""
    dates = _dates(panel)
    if dates is None or not 300 < (dates[-1] - dates[0]).days < 200 * len(dates):
        return False
    design, seen = period_design(panel)
    design = design[seen] - design[seen].mean(axis=0)
    design /= np.where(design.any(axis=0), np.abs(design).max(axis=0), 1.0)
    angle = 2 * np.pi * years(dates).to_numpy()[seen]
    cycle = np.column_stack([np.sin(angle), np.cos(angle)])
    cycle -= cycle.mean(axis=0)
    times = panel.terms.period_times[seen]
    line = times[:, None] - times.mean()
    before, after = (
        np.square(cycle - x @ np.linalg.lstsq(x, cycle, rcond=1e-10)[0]).sum()
        for x in (line, np.hstack([line / len(seen), design]))
    )
    # A single dummy for the wet season takes 40% of the two waves.
    return bool(after > 0.7 * before)


def is_yearly(column: str) -> bool:
    """Return whether a column of the formula counts years, by its name, even if it is shifted."""
    shifted = re.fullmatch(r"center\((.*)\)|I\((.*) [-+] [\d.]+\)", column)
    inner = (shifted[1] or shifted[2]) if shifted else column
    return bool(re.fullmatch(r"(?i:year)|\w+\.dt\.year|years\([^()]*(\([^()]*\)[^()]*)*\)", inner))


def _months(panel: Panel) -> np.ndarray | None:
    """Return the (T,) calendar month of each period, counted from the year 0.

    It comes from the dates, or else from a column ``years(...)`` of the formula. It is None if
    the periods are mere numbers, which do not say how long a year is.
    """
    if (dates := _dates(panel)) is not None:
        return np.array([12 * date.year + date.month - 1 for date in dates])
    for name, column in zip(panel.spec.names, period_design(panel)[0].T, strict=True):
        if "years(" in name and is_yearly(name):  # a column merely named year is no declaration
            return np.floor(12 * column + _ROUNDING).astype(int)
    return None


def calendar_years(panel: Panel) -> np.ndarray | None:
    """Return the (T,) year of each period; None if nothing says how long a year is.

    A year starts after the longest run of calendar months that are never observed, so a winter is
    not cut in two. Without such a run it starts in January.
    """
    if (months := _months(panel)) is None:
        return None
    observed = np.unique(months[Gaps.of(panel.terms).periods_seen()] % 12)
    since_previous = np.diff(observed, prepend=observed[-1] - 12)
    return (months - observed[since_previous.argmax()]) // 12


def _some_unit_has_several(panel: Panel, year: np.ndarray) -> bool:
    """Return whether any unit has several observations a year, and not just an odd second one.

    Sites that are each visited once a year are an annual record, however many their dates.
    """
    gaps = Gaps.of(panel.terms)
    n_years, nobs = np.zeros(gaps.n_units), gaps.n_periods - gaps.per_unit()
    for each in np.unique(year):
        n_years += np.any([gaps.observed(t) for t in np.flatnonzero(year == each).tolist()], axis=0)
    return bool(((nobs >= _SEVERAL * n_years) & (nobs > n_years + 2)).any())


def number_years(panel: Panel, seen: np.ndarray) -> np.ndarray | None:
    """Return the (T,) year of each period, from 0; None unless there are several periods a year.

    A first or last year with under half the usual number of periods joins its neighbour, as its sum
    would pass for a very quiet year. `seen` marks the periods that have an observation.
    """
    if (year := calendar_years(panel)) is None:
        return None
    distinct, counts = np.unique(year[seen], return_counts=True)
    if counts.mean() < _SEVERAL or not _some_unit_has_several(panel, year):
        return None
    short = 2 * counts < np.median(counts)
    first, last = distinct[1 if short[0] else 0], distinct[-2 if short[-1] else -1]
    return year.clip(first, last) - first


def may_hide_years(panel: Panel) -> bool:
    """Return whether periods that are mere numbers look like parts of years.

    The signs are times or a regressor between 1500 and 2300, with several periods to each whole
    number; and a dummy that recurs, as a season's does.
    """
    if _months(panel) is not None:
        return False
    periods, (design, seen) = panel.layout.periods, period_design(panel)
    numbers = [periods.to_numpy()[seen]] if periods.dtype.kind == "f" else []
    for column in [*numbers, *design[seen].T]:
        whole = np.unique(column.clip(0, 9999).astype(int))
        if could_be_years(whole) and len(column) >= _SEVERAL * len(whole):
            return True
    spells = np.count_nonzero(np.diff(design[seen] == 1, axis=0), axis=0) // 2
    return has_categories(panel) and not could_be_years(periods) and spells.max() >= 4


def parts_of_year(panel: Panel) -> np.ndarray:
    """Return the (T,) part of the year of each period: its month, or a few in a short record.

    A part then has about 18 periods or more, which a kurtosis needs. All are 0 if nothing says how
    long a year is.
    """
    months, count = _months(panel), panel.terms.n_periods
    if months is None:
        return np.zeros(count, dtype=int)
    return months % 12 // math.ceil(18 * 12 / count)
