"""What the T periods of a panel say: the regressors that all units share, and their spacing."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from stqmle.design.terms import Gaps, sparse_design
from stqmle.errors import DataError, ModelError, examples
from stqmle.panel import Panel
from stqmle.panel.formula.functions import years
from stqmle.trend.slopes import Regressors, SeriesFits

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


def has_categories(panel: Panel) -> bool:
    """Return whether the formula has a categorical factor, even one with a single level."""
    spec: Any = panel.spec
    return any(each is not None for block in spec.subterms for each in block.contrasts)


def dates_of(panel: Panel) -> Any:
    """Return the periods' dates, with pandas periods at their start; None if they are no dates."""
    periods = panel.layout.periods
    if isinstance(periods, pd.PeriodIndex):
        return periods.to_timestamp()
    return periods if hasattr(periods[0], "timetuple") else None


def lacks_seasons(panel: Panel) -> bool:
    """Whether the periods are parts of a year, and no regressor follows the year's cycle."""
    dates = dates_of(panel)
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
