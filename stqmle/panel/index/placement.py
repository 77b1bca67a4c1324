"""Rows become cells: empty units and outer periods leave, and what else is missing is a gap."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stqmle import limits
from stqmle.errors import DataError, LimitError, WeightsError, examples
from stqmle.panel.index.calendars import Timeline, learn_timeline
from stqmle.panel.index.layout import Layout
from stqmle.panel.index.time_labels import DECLARE, could_be_years
from stqmle.panel.index.units import UNLINKED, Keys, Units, learn_units
from stqmle.panel.sources.tables import Table
from stqmle.weights import Weights

# A calendar is mostly empty if its dates are usually this many steps apart, and skip this many.
_FAR_APART, _MANY_EMPTY = 5, 50


@dataclass(frozen=True, eq=False)
class Extent:
    """Which of the data's units and periods are the model's.

    Attributes
    ----------
    layout, weights, keep
        See `Panel`.
    alive : ndarray of bool
        Whether each unit of the data stays.
    period : ndarray
        The model's period for each distinct time of the data, or -1.
    counts : dict
        What was left out or is empty, under the names that `Panel` has for it.
    """

    layout: Layout
    weights: Weights
    keep: np.ndarray | None
    alive: np.ndarray
    period: np.ndarray
    counts: dict[str, Any]

    @property
    def shape(self) -> tuple[int, int]:
        """T and N."""
        return len(self.layout.periods), len(self.layout.units)


@dataclass(frozen=True, eq=False)
class Placement:
    """The cell of every row that is in memory.

    Attributes
    ----------
    extent : Extent
        The model's units and periods.
    unit, period, cell : ndarray
        For each row. `cell` is -1 for a row that left, and the other two are then meaningless.
    gaps : ndarray
        The unobserved cells, sorted.
    gap_rows : ndarray
        The row of each gap, or -1 if it has none.
    """

    extent: Extent
    unit: np.ndarray
    period: np.ndarray
    cell: np.ndarray
    gaps: np.ndarray
    gap_rows: np.ndarray


def find_extent(
    units: Units,
    timeline: Timeline | None,
    keys: Keys,
    seen: np.ndarray,
    count: Callable[[np.ndarray | None], np.ndarray],
) -> Extent:
    """Leave out the empty units, any islands, and the empty periods at either end.

    `seen` marks the units with an observation. ``count(wanted)`` is the number of observations
    at each distinct time, of the units in a mask or, given None, of all.
    """
    alive = _kept_units(units, keys, seen)
    n_islands = int(np.count_nonzero((seen | (keys.unobserved == "keep")) & ~alive))
    counts = count(alive if n_islands else None)
    weights, keep = units.weights, units.position[alive]
    active = np.flatnonzero(counts)
    period, labels, calendar, elapsed, n_trimmed = np.arange(1), pd.RangeIndex(1), None, None, 0
    if timeline is not None and _keeps_calendar(timeline, counts, len(keep), keys):
        first, last = timeline.steps[active[[0, -1]]].tolist()
        _check_period_count(last - first + 1, timeline, keys)
        period = np.where(timeline.steps <= last, (timeline.steps - first).clip(-1), -1)
        labels, calendar = timeline.every_label(first, last), timeline.calendar.starting_at(first)
        n_trimmed = int(timeline.steps[-1]) + 1 - len(labels)
    elif timeline is not None:
        kept = active if keys.lag else np.arange(active[0], active[-1] + 1)
        _check_period_count(len(kept), timeline, keys)
        period = pd.Index(kept).get_indexer(np.arange(len(counts)))
        labels, calendar, elapsed = timeline.labels[kept], timeline.calendar, timeline.steps[kept]
        n_trimmed = len(counts) - int(active[-1] - active[0] + 1)
    _check_gap_count(len(labels), len(keep), int(counts.sum()), keys)
    coords = None if weights.coords is None else weights.coords[keep]
    layout = Layout(
        units=units.labels if alive.all() else units.labels[alive],
        periods=labels,
        coords=coords if units.coords is None else units.coords[alive],
        grid=None if weights.grid is None else weights.grid[keep],
        time_name=keys.time,
        unit_name=keys.unit,
        coord_names=keys.coords,
        calendar=calendar,
        elapsed=elapsed,
        source_grid=keys.grid,
    )
    left_out = {
        "n_empty_periods": len(labels) - len(active),
        "n_trimmed_periods": n_trimmed,
        "n_dropped_units": len(alive) - len(keep) - n_islands,
        "n_dropped_islands": n_islands,
    }
    kept_units = None if len(keep) == weights.n else keep
    return Extent(layout, weights, kept_units, alive, period, left_out)


def _keeps_calendar(timeline: Timeline, counts: np.ndarray, n_units: int, keys: Keys) -> bool:
    """Return whether the periods are a calendar's steps, and not the data's own uneven dates.

    On a calendar a skipped period is a gap, which can be filled. So the calendar is kept wherever
    the model can hold those gaps. Dependence in both space and time has no other form.
    """
    steps, calendar = timeline.steps[counts > 0], timeline.calendar
    if keys.uses_w and keys.temporal:
        if not timeline.regular:
            raise DataError(
                f"time={keys.time!r} has no regular step: {examples(timeline.labels.astype(str))}. "
                "It needs one if errors are serially dependent and W enters the model too, by "
                "dependence or a spatial lag. Leave out either, or round the values to their "
                f"period (for dates, with .dt.to_period or .dt.floor). {DECLARE}"
            )
        return True
    if not timeline.regular:
        return False
    n_periods = int(steps[-1] - steps[0]) + 1
    if keys.lag or n_periods == len(steps):  # a spatial lag takes no gaps
        return n_periods == len(steps)
    n_gaps = n_periods * n_units - int(counts.sum())
    # Periods, ordered categories and whole years state their step.
    stated = calendar.kind in ("period", "declared") or could_be_years(timeline.labels)
    mostly_empty = np.median(np.diff(steps)) >= _FAR_APART and n_periods - len(steps) >= _MANY_EMPTY
    per_step = keys.temporal and n_gaps <= limits.MAX_GAPS  # qmle's gamma is, where it can be
    if mostly_empty and (keys.W is UNLINKED or not (stated or per_step)):
        return False
    return n_periods <= limits.MAX_PERIODS and n_gaps <= getattr(limits, keys.gap_limit)


def observed_rows(missing: dict[str, np.ndarray], table: Table, policy: str) -> np.ndarray:
    """Return the rows in which no variable is missing, given each variable's missing rows."""
    for name, rows in missing.items():
        if policy == "raise" and rows.any():
            raise DataError(
                f"{name} is missing in rows {examples(table.row_labels()[rows])}, and "
                "missing='raise'. Fill them in, or use missing='drop' to treat them as gaps."
            )
    if (lost := functools.reduce(np.logical_or, missing.values())).all():
        worst = max(missing, key=lambda name: int(missing[name].sum()))
        raise DataError(
            f"No row is complete: {worst} is missing in {missing[worst].sum():,} of the "
            f"{len(table):,} rows. Check the variables, or leave that one out."
        )
    return ~lost


def place(table: Table, keys: Keys, observed: np.ndarray) -> Placement:
    """Lay the rows out as T periods of N units."""
    timeline = None
    if keys.time is not None:
        timeline = learn_timeline(table.column(keys.time, "time"), f"time={keys.time!r}")
    time = timeline.time if timeline else np.zeros(len(table), dtype=np.int64)
    n_times = len(timeline.labels) if timeline else 1
    unit = (units := learn_units(table, keys, n_times)).unit

    def count(wanted: np.ndarray | None) -> np.ndarray:
        rows = observed if wanted is None else observed & wanted[unit]
        return np.bincount(time if rows.all() else time[rows], minlength=n_times)

    seen = _occurs(unit if observed.all() else unit[observed], len(units.labels))
    extent = find_extent(units, timeline, keys, seen, count)
    layout, alive, n_units = extent.layout, extent.alive, extent.shape[1]
    period = time if np.array_equal(extent.period, np.arange(n_times)) else extent.period[time]
    if alive.all() and extent.period.min() >= 0:
        cell = period * n_units
        cell += unit
    else:
        inside = alive[unit] & (period >= 0)
        unit = (np.cumsum(alive) - 1)[unit]
        cell = np.where(inside, period * n_units + unit, -1)
    gaps, gap_rows = _find_gaps(cell, observed, layout)
    if keys.missing == "raise" and len(gaps):
        raise DataError(
            f"The data have no row for {name_cells(gaps, layout)}, and missing='raise'. Add "
            "the rows, or use missing='drop' to treat them as gaps."
        )
    return Placement(extent, unit, period, cell, gaps, gap_rows)


def _kept_units(units: Units, keys: Keys, seen: np.ndarray) -> np.ndarray:
    """Return which units the model keeps. Only W has reason to lose those not `seen`."""
    alive = seen | (keys.W is UNLINKED or keys.unobserved == "keep")
    if keys.islands == "drop":
        links = abs(units.weights.matrix)[units.position][:, units.position]
        # In a directed W, a unit may lose its last neighbour when an island goes.
        while (lonely := alive & (links @ alive == 0)).any():
            alive = alive & ~lonely
        if not alive.any():
            raise WeightsError("No unit has a neighbour, so islands='drop' leaves none. Check W.")
    return alive


def _occurs(codes: np.ndarray, size: int) -> np.ndarray:
    found = np.zeros(size, dtype=bool)
    found[codes] = True
    return found


def _check_period_count(count: int, timeline: Timeline, keys: Keys) -> None:
    if count > limits.MAX_PERIODS:
        labels = timeline.labels
        raise LimitError(
            f"time={keys.time!r} implies {count:,} periods from {labels[0]} to {labels[-1]}, of "
            f"which the data have {len(labels):,}; the limit is {limits.MAX_PERIODS:,} "
            "(stqmle.limits.MAX_PERIODS). Look for a stray value, or round the times to the real "
            "step."
        )


def _check_gap_count(n_periods: int, n_units: int, n_observed: int, keys: Keys) -> None:
    n_cells = n_periods * n_units
    if n_cells - n_observed > (limit := getattr(limits, keys.gap_limit)):
        raise LimitError(
            f"{n_units:,} units in {n_periods:,} periods leave "
            f"{n_cells - n_observed:,} gaps among {n_cells:,} cells; the limit is "
            f"{limit:,} (stqmle.limits.{keys.gap_limit}). Check the time column and the units, "
            "drop the emptiest of them, or average over longer periods."
            + (" dependence='temporal' and stqmle.trends take far more." if keys.uses_w else "")
        )


def _find_gaps(cell: np.ndarray, observed: np.ndarray, layout: Layout) -> tuple[np.ndarray, ...]:
    # The spare last entry takes the rows that left, whose cell is -1.
    filled = _occurs(cell, len(layout.periods) * len(layout.units) + 1)[:-1]
    if np.count_nonzero(filled) < np.count_nonzero(cell >= 0):
        repeated = np.flatnonzero(np.bincount(cell[cell >= 0]) > 1)
        hint = "give time= if the rows are periods" if layout.calendar is None else "check time="
        raise DataError(
            f"The data have duplicate rows for {name_cells(repeated, layout)}. A unit can have "
            f"one row in each period: drop or average the duplicates, or {hint}."
        )
    nan_rows = np.flatnonzero(~observed & (cell >= 0))
    filled[cell[nan_rows]] = False
    gaps = np.flatnonzero(~filled).astype(np.int64)
    gap_rows = np.full(len(gaps), -1)
    gap_rows[np.searchsorted(gaps, cell[nan_rows])] = nan_rows
    return gaps, gap_rows


def name_cells(cells: np.ndarray, layout: Layout) -> str:
    """Name the unit and period of the first few cells."""
    period, unit = np.divmod(cells[:3], len(layout.units))
    pairs = zip(layout.units[unit], layout.periods[period].astype(str), strict=True)
    when = "" if layout.calendar is None else " in {}"
    named = ", ".join(f"unit {examples([label])}{when.format(time)}" for label, time in pairs)
    return f"{named} and {len(cells) - 3:,} more" if len(cells) > 3 else named
