"""Rows become cells: empty units and outer periods leave, and what else is missing is a gap."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stqmle import limits
from stqmle.errors import DataError, LimitError, examples
from stqmle.panel.calendars import Timeline, learn_timeline
from stqmle.panel.index.units import Units, learn_units
from stqmle.panel.layout import Layout
from stqmle.panel.tables import Table
from stqmle.weights import Weights


@dataclass(frozen=True)
class Keys:
    """The arguments that place rows in a panel; see `from_formula`."""

    time: Hashable | None
    unit: Hashable | None
    coords: tuple[Hashable, Hashable] | None
    W: Any
    wrap: bool
    missing: str


@dataclass(frozen=True, eq=False)
class Placement:
    """The cell of every row.

    Attributes
    ----------
    layout : Layout
        The model's units and periods.
    weights : Weights
        W, before it is cut to `keep`.
    keep : ndarray or None
        The model's units among ``weights.ids``; None if all.
    unit, period, cell : ndarray
        For each row. `cell` is -1 for a row that left, and the other two are then meaningless.
    gaps : ndarray
        The unobserved cells, sorted.
    gap_rows : ndarray
        The row of each gap, or -1 if it has none.
    n_empty_periods, n_trimmed_periods, n_dropped_units : int
        See `Panel`.
    """

    layout: Layout
    weights: Weights
    keep: np.ndarray | None
    unit: np.ndarray
    period: np.ndarray
    cell: np.ndarray
    gaps: np.ndarray
    gap_rows: np.ndarray
    n_empty_periods: int
    n_trimmed_periods: int
    n_dropped_units: int

    @property
    def shape(self) -> tuple[int, int]:
        """T and N."""
        return len(self.layout.periods), len(self.layout.units)


def observed_rows(missing: dict[str, np.ndarray], table: Table, policy: str) -> np.ndarray:
    """Return the rows in which no variable is missing, given each variable's missing rows."""
    lost = np.zeros(len(table), dtype=bool)
    for name, rows in missing.items():
        if policy == "raise" and rows.any():
            raise DataError(
                f"{name} is missing in rows {examples(table.row_labels()[rows])}, and "
                "missing='raise'. Fill them in, or use missing='drop' to treat them as gaps."
            )
        lost |= rows
    if lost.all():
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
    units = learn_units(table, keys.unit, keys.coords, keys.W, keys.wrap)
    unit = units.unit
    period = timeline.period if timeline else np.zeros(len(table), dtype=np.int64)
    span = len(timeline.labels) if timeline else 1

    complete = observed.all()
    alive = _occurs(unit if complete else unit[observed], len(units.labels))
    active = np.flatnonzero(_occurs(period if complete else period[observed], span))
    start, stop = int(active[0]), int(active[-1]) + 1
    layout, keep = make_layout(units, timeline, keys, alive, start, stop)
    n_periods, n_units = stop - start, len(layout.units)
    check_gap_count(n_periods * n_units, int(observed.sum()), layout)

    if alive.all() and n_periods == span:
        cell = period * n_units
        cell += unit
    else:
        inside = alive[unit] & (period >= start) & (period < stop)
        unit, period = (np.cumsum(alive) - 1)[unit], period - start
        cell = np.where(inside, period * n_units + unit, -1)
    gaps, gap_rows = _find_gaps(cell, observed, layout)
    if keys.missing == "raise" and len(gaps):
        raise DataError(
            f"The data have no row for {name_cells(gaps, layout)}, and missing='raise'. Add "
            "the rows, or use missing='drop' to treat them as gaps."
        )
    return Placement(
        layout,
        units.weights,
        keep,
        unit,
        period,
        cell,
        gaps,
        gap_rows,
        n_empty_periods=n_periods - len(active),
        n_trimmed_periods=span - n_periods,
        n_dropped_units=len(alive) - n_units,
    )


def _occurs(codes: np.ndarray, size: int) -> np.ndarray:
    found = np.zeros(size, dtype=bool)
    found[codes] = True
    return found


def make_layout(
    units: Units, timeline: Timeline | None, keys: Keys, alive: np.ndarray, start: int, stop: int
) -> tuple[Layout, np.ndarray | None]:
    """Return the labels of the units that are `alive` and of some periods, and the units' ids."""
    weights, keep = units.weights, units.position[alive]
    coords = None if weights.coords is None else weights.coords[keep]
    layout = Layout(
        units=units.labels if alive.all() else units.labels[alive],
        periods=timeline.labels[start:stop] if timeline else pd.RangeIndex(1),
        coords=coords if units.coords is None else units.coords[alive],
        grid=None if weights.grid is None else weights.grid[keep],
        time_name=keys.time,
        unit_name=keys.unit,
        coord_names=keys.coords,
        calendar=timeline.calendar.starting_at(start) if timeline else None,
    )
    return layout, None if len(keep) == weights.n else keep


def check_gap_count(n_cells: int, n_observed: int, layout: Layout) -> None:
    """Refuse a panel with more gaps than the limit."""
    if n_cells - n_observed > limits.MAX_GAPS:
        raise LimitError(
            f"{len(layout.units):,} units in {len(layout.periods):,} periods leave "
            f"{n_cells - n_observed:,} gaps among {n_cells:,} cells; the limit is "
            f"{limits.MAX_GAPS:,} (stqmle.limits.MAX_GAPS). Check the time column and the units, "
            "drop the emptiest of them, or average over longer periods."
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
