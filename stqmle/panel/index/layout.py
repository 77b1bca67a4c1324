"""Where things are in a panel: its units and periods, and the caller's rows.

Rows become cells: empty units and outer periods leave, and what else is missing is a gap.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from stqmle import limits
from stqmle.errors import DataError, LimitError, WeightsError, examples, warn
from stqmle.panel.index.calendars import Calendar, Timeline, learn_timeline
from stqmle.panel.index.time_labels import DECLARE, could_be_years
from stqmle.panel.index.units import (
    UNLINKED,
    Keys,
    UnitIndex,
    learn_units,
    match_places,
    read_coordinate,
)
from stqmle.panel.sources.grid import Grid
from stqmle.panel.sources.tables import (
    FrameTable,
    Table,
    as_frame,
    check_complete,
    factorize,
    nonempty_rows,
    spread_to_all_rows,
)
from stqmle.weights import Weights, match_labels

_IMAGE = 20_000_000


@dataclass(frozen=True, eq=False)
class Layout:
    """The N units and T periods of a model. It holds no rows.

    Attributes
    ----------
    units : pandas.Index
        The labels, as the data spell them; coordinate pairs if there is no `unit_name`.
    periods : pandas.Index
        The labels, skipped periods included. Text is given as the numbers or dates it spells.
    coords, grid : ndarray or None
        (N, 2) coordinates, and positions on the lattice.
    time_name, unit_name : hashable or None
        The columns that gave the periods and the units.
    coord_names : tuple or None
        The columns that gave the coordinates.
    calendar : Calendar or None
        The rule that numbers periods; None for a cross-section.
    elapsed : ndarray or None
        If the periods are the data's own uneven dates, the (T,) steps of `calendar` to each.
    source_grid : Grid or None
        What the data declare about their coordinates. Formats 1 and 2 did not save it.
    """

    units: pd.Index
    periods: pd.Index
    coords: np.ndarray | None
    grid: np.ndarray | None
    time_name: Hashable | None
    unit_name: Hashable | None
    coord_names: tuple[Hashable, Hashable] | None
    calendar: Calendar | None
    elapsed: np.ndarray | None = None
    source_grid: Grid | None = None

    @property
    def declared(self) -> Grid:
        """`source_grid`, or else what the names of the coordinates say."""
        return self.source_grid or Grid.of_table(self.coord_names or ())

    @property
    def names(self) -> tuple[Hashable | None, ...]:
        """The columns that place a row."""
        return self.time_name, *(self.coord_names or ()), self.unit_name

    @property
    def image_cells(self) -> np.ndarray | None:
        """`grid` counted from 0; None without a lattice, or if it is vast and all but empty."""
        if self.grid is None:
            return None
        cells = self.grid - self.grid.min(axis=0)
        return cells if np.prod(cells.max(axis=0) + 1.0) <= max(_IMAGE, 100 * len(cells)) else None

    @property
    def times(self) -> np.ndarray | None:
        """The time of each uneven period from the first, in median intervals; None if even."""
        return None if self.elapsed is None else (self.elapsed - self.elapsed[0]) / self._interval

    @property
    def _interval(self) -> float:
        return 1.0 if self.elapsed is None else float(np.median(np.diff(self.elapsed)))

    def _filled(self, newdata: Any) -> tuple[FrameTable, np.ndarray | None]:
        """Return the rows that are not wholly empty, and their mask; None if they are all."""
        frame = as_frame(newdata)
        filled = nonempty_rows(frame, self.names)
        return FrameTable(frame if filled is None else frame[filled]), filled

    def locate_units(self, newdata: Any, *, strict: bool = True) -> np.ndarray:
        """Return the position in `units` of each row; -1 for a wholly empty one.

        Parameters
        ----------
        newdata : DataFrame, polars frame, dict or xarray.Dataset
            Rows with the unit column, or with the coordinates.
        strict : bool
            Whether a unit that the model does not have is an error. If not, it gets -1.
        """
        table, filled = self._filled(newdata)
        if self.unit_name is None and self.coord_names is None:  # a single series
            return spread_to_all_rows(np.zeros(len(table), dtype=np.int64), filled)
        pair, has = self.coord_names, set(table.names)
        if pair and (self.unit_name is None or (self.unit_name not in has and set(pair) <= has)):
            codes, labels, position = self._by_coordinates(table, pair)
        else:
            what = f"unit={self.unit_name!r}"
            codes, labels = factorize(table.column(self.unit_name, "unit"), what)
            if strict:
                check_complete(codes, table.index, what)
            position = match_labels(self.units, labels)
        if strict and (position < 0).any():
            raise DataError(
                f"The new data have units that the model was not fitted on: "
                f"{examples(labels[position < 0])}. Its units are {examples(self.units, 3)}. "
                "Drop the other rows."
            )
        return spread_to_all_rows(np.append(position, -1)[codes], filled)

    def _by_coordinates(
        self, table: Table, names: tuple[Hashable, Hashable]
    ) -> tuple[np.ndarray, pd.Index, np.ndarray]:
        (in_x, xs), (in_y, ys) = (read_coordinate(table, name) for name in names)
        codes, pairs = pd.factorize(in_x * len(ys) + in_y)
        x, y = xs[pairs // len(ys)], ys[pairs % len(ys)]
        assert self.coords is not None
        known, labels = (pd.MultiIndex.from_arrays(each) for each in (self.coords.T, [x, y]))
        if not known.is_unique:
            raise DataError(f"Units share coordinates, so the new data need {self.unit_name!r}.")
        position = match_places(known, labels)
        # They are not taken as the model's places, since a formula may read the longitude.
        around = [self.declared.is_longitude(name) for name in names]
        unknown = labels[position < 0]
        if any(around) and len(turned := unknown[match_places(known, unknown, around) >= 0]):
            warn(
                f"The new data have the places {examples(turned, 3)}, which the model knows under "
                "longitudes that differ by 360. Add or subtract 360 to make them agree."
            )
        return codes, labels, position

    def locate_periods(self, newdata: Any) -> np.ndarray:
        """Return the period of each row: T or more in the future, negative before the start.

        Among uneven periods, each new date after the last gets a number from T up, and any other
        a negative one. A wholly empty row gets T + 1. With its unit of -1 it is then no cell of
        the panel, and its forecast is NaN.

        Parameters
        ----------
        newdata : DataFrame, polars frame, dict or xarray.Dataset
            Rows with the time column.
        """
        steps, filled = self._steps(newdata)
        if self.elapsed is not None:
            known = pd.Index(self.elapsed).get_indexer(steps)
            later, new = steps > self.elapsed[-1], np.unique(steps[known < 0])
            rank = new.searchsorted(steps) - new.searchsorted(self.elapsed[-1])
            steps = np.where(known >= 0, known, rank + later * len(self.periods))
        return spread_to_all_rows(steps, filled, empty=len(self.periods) + 1)

    def steps_ahead(self, newdata: Any, whole: bool = True) -> np.ndarray:
        """Return the time after the last period, in the unit of `times` or `whole` even steps."""
        steps, filled = self._steps(newdata, whole)
        last = len(self.periods) - 1 if self.elapsed is None else self.elapsed[-1]
        return spread_to_all_rows((steps - last) / self._interval, filled, empty=2)

    def _steps(self, newdata: Any, whole: bool = True) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the calendar's steps to the rows that are not wholly empty, and their mask."""
        table, filled = self._filled(newdata)
        if self.calendar is None:
            return np.zeros(len(table), dtype=np.int64), filled
        column, what = table.column(self.time_name, "time"), f"time={self.time_name!r}"
        return self.calendar.locate(column, what, whole and self.elapsed is None), filled

    def period_position(self, label: Any) -> int:
        """Return the period of one time label, as `locate_periods` does."""
        return int(self.locate_periods({self.time_name: [label]})[0])


@dataclass(frozen=True, eq=False)
class Rows:
    """The caller's rows, and their cells.

    Attributes
    ----------
    table : Table
        A shallow view of the data.
    cell : ndarray of int64
        ``t * N + i`` for each row, or -1 if its unit or period is not in the model.
    chosen, n_given
        If ``subset=`` cut a frame: the position that each row had, and the rows that there were.
    """

    table: Table
    cell: np.ndarray
    chosen: np.ndarray | None = None
    n_given: int | None = None

    @cached_property
    def index(self) -> pd.Index:
        """The caller's index; for a Dataset, the time and place of each cell of the model."""
        return self.table.row_labels()

    def column(self, name: Hashable) -> np.ndarray:
        """Return the value of a data column in each row."""
        return self.table.column(name).to_numpy()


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
    units: UnitIndex,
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


def _kept_units(units: UnitIndex, keys: Keys, seen: np.ndarray) -> np.ndarray:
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
