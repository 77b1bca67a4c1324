"""Placing rows in the panel: which N units and T periods the model has, and each row's cell.

The likelihood is written for T periods of N units, stacked by period, so unit i in period t is
*cell* ``t * N + i``. When the data are read, `place` numbers their times (by `calendars`) and their
units (by `units`), and `find_extent` decides which of them stay. By default a unit without any
observation is dropped, as are the empty periods at either end. Every other cell without an
observation is a *gap*, which the likelihood integrates out. An *island* is a unit without
neighbours in W, the spatial weights matrix. A row is *empty* if all its columns are missing, as a
spreadsheet's last rows can be.

A *calendar* counts the *steps* (years, months, ...) from its origin to any time label. The periods
are usually *even*: every step, including those that the data skip. A model without dependence in
both space and time may use *uneven* periods instead, which are just the data's own dates.

The inputs are a `Table` (the data as named columns) and these:

- `Keys`, the user's arguments: the `time`, `unit` and `coords` columns; `W`, which is `UNLINKED` in
  `stqmle.trends`, as that uses no neighbours; and the choices `missing`, `unobserved` and
  `islands`. They also say whether the likelihood `uses_w`, is `temporal` (serially dependent), and
  has a spatial `lag` of the response. `gap_limit` names the setting in `limits` that caps its gaps.
- A `Timeline`: the data's distinct times in order (`labels`), their `calendar`, the `steps` to
  each, whether those are whole (`regular`), and each row's position among them (`time`).
- A `UnitIndex`: the data's distinct units (`labels`), W (`weights`), each unit's `position` in W,
  and each row's `unit`.

The results are these:

- `Layout`: the labels of the N `units` and T `periods`, the names of the columns that gave them,
  and the `calendar`, which is None for a cross-section. `elapsed` is the steps to each uneven
  period, and None if they are even. Units may have `coords`, whose meaning (which is a longitude,
  say) is `declared`, and a column and row on a lattice (`grid`). The layout stays with the results,
  and places new rows in prediction. Periods are numbered from 0, so the last is T - 1.
- `Extent`: a layout, W, the rows of W to `keep` (None for all), a mask of the data's units that
  stay (`alive`), the `period` of each of the data's times or -1, and `counts` of what was left out.
- `Placement`: an extent, each row's unit, period and cell, and the gaps.
- `Rows`: the caller's `table` and each row's `cell`, so that residuals go back in the rows' order.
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

_MAX_IMAGE_CELLS = 20_000_000
_TAKE_MORE_GAPS = " dependence='temporal' and stqmle.trends take far more, as does stqmle.fill."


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
        """What the coordinates mean (axes, units, projection), for maps, areas and export.

        It is `source_grid`, which was read from the data. Results saved by early releases lack
        that, and it is then inferred from the names of the coordinate columns.
        """
        return self.source_grid or Grid.of_table(self.coord_names or ())

    @property
    def names(self) -> tuple[Hashable | None, ...]:
        """The names of the time, coordinate and unit columns; None for a time or unit not given.

        These are the columns by which a row of new data is placed in the panel.
        """
        return self.time_name, *(self.coord_names or ()), self.unit_name

    @property
    def image_cells(self) -> np.ndarray | None:
        """Each unit's (column, row) on the lattice, counted from 0, for drawing it as a pixel.

        None if there is no lattice, or if the image would be too large for what it shows: over 20
        million pixels, and over 100 for each unit.
        """
        if self.grid is None:
            return None
        pixels = self.grid - self.grid.min(axis=0)
        n_pixels = np.prod(pixels.max(axis=0) + 1.0)
        return pixels if n_pixels <= max(_MAX_IMAGE_CELLS, 100 * len(pixels)) else None

    @property
    def times(self) -> np.ndarray | None:
        """The (T,) times of uneven periods since the first, in median intervals; None if even.

        The likelihood needs them: errors that are d apart on this scale have the correlation
        ``gamma ** d``, so gamma keeps its meaning as the correlation over a usual interval.
        """
        return None if self.elapsed is None else (self.elapsed - self.elapsed[0]) / self._interval

    @property
    def _interval(self) -> float:
        """The median number of calendar steps between consecutive periods; 1 if they are even.

        It is the unit of time for gamma, and for the horizon of a forecast.
        """
        return 1.0 if self.elapsed is None else float(np.median(np.diff(self.elapsed)))

    def _nonempty_table(self, newdata: Any) -> tuple[FrameTable, np.ndarray | None]:
        """Return new data without their empty rows, and the mask of the rows kept (None if all).

        Empty rows have no unit or period to look up. The mask lets the caller put them back.
        """
        frame = as_frame(newdata)
        nonempty = nonempty_rows(frame, self.names)
        return FrameTable(frame if nonempty is None else frame[nonempty]), nonempty

    def locate_units(self, newdata: Any, *, strict: bool = True) -> np.ndarray:
        """Return the unit i of each row of new data, for prediction; -1 for an empty row.

        Rows are matched by the unit column. They are matched by their coordinates if the model has
        no such column, or if they lack it and have those. A model with neither is a single series,
        and every row is unit 0.

        Parameters
        ----------
        newdata : DataFrame, polars frame, dict or xarray.Dataset
            Rows with the unit column, or with the coordinates.
        strict : bool
            Whether a unit that the model does not have is an error. If not, it gets -1.
        """
        table, nonempty = self._nonempty_table(newdata)
        if self.unit_name is None and self.coord_names is None:  # a single series
            return spread_to_all_rows(np.zeros(len(table), dtype=np.int64), nonempty)
        pair = self.coord_names
        columns = set(table.names)
        only_coordinates = self.unit_name not in columns and set(pair or ()) <= columns
        if pair and (self.unit_name is None or only_coordinates):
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
        # A missing label has the code -1, which picks the -1 that is appended.
        return spread_to_all_rows(np.append(position, -1)[codes], nonempty)

    def _by_coordinates(
        self, table: Table, names: tuple[Hashable, Hashable]
    ) -> tuple[np.ndarray, pd.Index, np.ndarray]:
        """Match new rows to the model's units by the coordinate columns `names`, up to rounding.

        This places rows for prediction when they have no unit column. It is an error if two of the
        model's units have the same coordinates. A place that would match if its longitude were
        shifted by 360 stays unmatched, with a warning.

        Returns
        -------
        codes : ndarray
            Each row's position in `labels`.
        labels : pandas.MultiIndex
            The distinct (x, y) of the rows.
        position : ndarray
            The model's unit at each of `labels`, or -1.
        """
        x_rank, xs = read_coordinate(table, names[0])
        y_rank, ys = read_coordinate(table, names[1])
        # `xs` and `ys` are the distinct values, so a pair of ranks in them is one integer.
        codes, pairs = pd.factorize(x_rank * len(ys) + y_rank)
        labels = pd.MultiIndex.from_arrays([xs[pairs // len(ys)], ys[pairs % len(ys)]])
        assert self.coords is not None
        known = pd.MultiIndex.from_arrays(self.coords.T)
        if not known.is_unique:
            raise DataError(f"Units share coordinates, so the new data need {self.unit_name!r}.")
        position = match_places(known, labels)
        # Longitudes that are 360 off are reported but not matched, since a formula may read them.
        is_longitude = [self.declared.is_longitude(name) for name in names]
        if any(is_longitude):
            unknown = labels[position < 0]
            # With `around`, those coordinates are compared modulo 360.
            shifted = unknown[match_places(known, unknown, around=is_longitude) >= 0]
            if len(shifted):
                warn(
                    f"The new data have the places {examples(shifted, 3)}, which the model knows "
                    "under longitudes that differ by 360. Add or subtract 360 to make them agree."
                )
        return codes, labels, position

    def locate_periods(self, newdata: Any) -> np.ndarray:
        """Return the period t of each new row: T or more in the future, negative before the start.

        Prediction tells by it whether a row is a cell of the panel or a forecast. If the periods
        are uneven, the distinct dates after the last are numbered from T up, and any other date
        that the model lacks gets a negative number.

        An empty row has no date, and gets the placeholder T + 1. That puts it in the future, where
        a row need not be a cell of the panel. Its unit is unknown too (`locate_units` gives it -1),
        and its forecast is NaN.

        Parameters
        ----------
        newdata : DataFrame, polars frame, dict or xarray.Dataset
            Rows with the time column.
        """
        steps, nonempty = self._steps(newdata)
        if self.elapsed is not None:
            known = pd.Index(self.elapsed).get_indexer(steps)
            new = np.unique(steps[known < 0])
            # Counted from the first new date after the last period, so earlier ones are negative.
            rank = new.searchsorted(steps) - new.searchsorted(self.elapsed[-1])
            number = np.where(steps > self.elapsed[-1], rank + len(self.periods), rank)
            steps = np.where(known >= 0, known, number)
        return spread_to_all_rows(steps, nonempty, empty=len(self.periods) + 1)

    def steps_ahead(self, newdata: Any, whole: bool = True) -> np.ndarray:
        """Return how far each new row lies after the last period: the horizon of its forecast.

        Even periods count calendar steps, and a label between two steps is an error if `whole`.
        Uneven periods count in units of the median interval between the model's periods.

        An empty row has no date, and its forecast is NaN whatever the horizon. It gets 2, since its
        placeholder for a period is T + 1, two after the last.
        """
        steps, nonempty = self._steps(newdata, whole)  # from the origin, for the nonempty rows
        last = len(self.periods) - 1 if self.elapsed is None else self.elapsed[-1]
        horizon = (steps - last) / self._interval  # the median interval is 1 for even periods
        return spread_to_all_rows(horizon, nonempty, empty=2)

    def _steps(self, newdata: Any, whole: bool = True) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the calendar steps from the origin to each nonempty new row, and those rows' mask.

        A row's period and its forecast horizon both follow from its steps. The mask is None if no
        row is empty. If `whole` and the periods are even, a label between two steps is an error. In
        a cross-section, which has no calendar, the steps are all 0.
        """
        table, nonempty = self._nonempty_table(newdata)
        if self.calendar is None:
            return np.zeros(len(table), dtype=np.int64), nonempty
        column = table.column(self.time_name, "time")
        what = f"time={self.time_name!r}"
        return self.calendar.locate(column, what, whole and self.elapsed is None), nonempty

    def period_position(self, label: Any) -> int:
        """Return the period t of one time label, as when a user names a period to draw.

        It is from 0 to T - 1 if the label is one of the model's, and outside that range if not.
        """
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
        """The labels for residuals: a frame's own index, or a Dataset's times and places."""
        return self.table.row_labels()

    def column(self, name: Hashable) -> np.ndarray:
        """Return a column of the caller's data as an array that lines up with `cell`.

        With it a user of ``model.panel.rows`` can arrange any variable by unit and period.
        """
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
        """(T, N), the numbers of periods and of units in the model."""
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
    """Decide which of the data's units and times are the model's N units and T periods.

    Unobserved units and islands leave as `keys` ask, and so do the empty periods at either end.
    The periods are even, unless the times have no regular step, or skip steps that the model cannot
    or should not take as gaps. For `filling` they are the data's own times, all of them, as an
    empty image is to be filled too. Only counts of observations are needed, so this also serves
    data that are not in memory. Too many periods or gaps raise `LimitError`.

    Parameters
    ----------
    units, timeline
        The distinct units and times of the data. `timeline` is None for a cross-section.
    keys : Keys
        The user's arguments.
    seen : ndarray of bool
        Whether each unit has an observation.
    count : callable
        ``count(mask)`` is the number of observations at each distinct time, of the units in the
        mask or, given None, of all.
    """
    alive = _kept_units(units, keys, seen)
    stay_unless_islands = seen | (keys.unobserved == "keep")
    n_islands = int(np.count_nonzero(stay_unless_islands & ~alive))
    counts = count(alive if n_islands else None)
    weights = units.weights
    rows_of_w = units.position[alive]  # those of the N units that stay
    observed_times = np.flatnonzero(counts)
    calendar = elapsed = None
    # Each branch finds the T `labels`, and the `period` of each of the data's times (-1 if cut).
    if timeline is None:
        period = np.arange(1)
        labels = pd.RangeIndex(1)
        n_trimmed = 0
    elif keys.filling:
        period = np.arange(len(counts))
        labels = timeline.labels
        calendar = timeline.calendar
        elapsed = timeline.steps if len(labels) > 1 else None
        n_trimmed = 0
    elif _uses_even_steps(timeline, counts, len(rows_of_w), keys):
        first, last = timeline.steps[observed_times[[0, -1]]].tolist()
        _check_period_count(last - first + 1, timeline, keys)
        period = np.where(timeline.steps <= last, (timeline.steps - first).clip(-1), -1)
        labels = timeline.every_label(first, last)
        calendar = timeline.calendar.starting_at(first)
        n_trimmed = int(timeline.steps[-1]) + 1 - len(labels)
    else:
        span = np.arange(observed_times[0], observed_times[-1] + 1)
        kept_times = observed_times if keys.lag else span  # a spatial lag allows no empty period
        _check_period_count(len(kept_times), timeline, keys)
        period = pd.Index(kept_times).get_indexer(np.arange(len(counts)))
        labels = timeline.labels[kept_times]
        calendar = timeline.calendar
        elapsed = timeline.steps[kept_times]
        n_trimmed = len(counts) - len(span)
    _check_gap_count(len(labels), len(rows_of_w), int(counts.sum()), keys)
    coords = None if weights.coords is None else weights.coords[rows_of_w]
    layout = Layout(
        units=units.labels if alive.all() else units.labels[alive],
        periods=labels,
        coords=coords if units.coords is None else units.coords[alive],
        grid=None if weights.grid is None else weights.grid[rows_of_w],
        time_name=keys.time,
        unit_name=keys.unit,
        coord_names=keys.coords,
        calendar=calendar,
        elapsed=elapsed,
        source_grid=keys.grid,
    )
    left_out = {
        "n_empty_periods": len(labels) - len(observed_times),
        "n_trimmed_periods": n_trimmed,
        "n_dropped_units": len(alive) - len(rows_of_w) - n_islands,
        "n_dropped_islands": n_islands,
    }
    keep = None if len(rows_of_w) == weights.n else rows_of_w
    return Extent(layout, weights, keep, alive, period, left_out)


def _uses_even_steps(timeline: Timeline, counts: np.ndarray, n_units: int, keys: Keys) -> bool:
    """Return whether the periods are every step of the calendar, and not the data's own dates.

    On the calendar a skipped period is N gaps, which can be filled in, so that form is preferred.
    The first of these rules that applies decides:

    1. A model with both W and serial dependence has no other form. Times without a regular step
       raise `DataError`.
    2. Times without a regular step are uneven, and those that skip no step are even.
    3. A model with a spatial lag uses the data's dates, as its likelihood allows no gaps.
    4. So does one whose calendar would be mostly empty, as with a few dates a year on a calendar
       of days, unless there is a reason to keep that calendar (see the comments).
    5. Otherwise the calendar is used if its periods and gaps are within the model's limits.

    `counts` is the number of observations at each distinct time, and `n_units` is N.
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
    if keys.lag or n_periods == len(steps):  # even just if no period is skipped
        return n_periods == len(steps)
    n_gaps = n_periods * n_units - int(counts.sum())
    mostly_empty = np.median(np.diff(steps)) >= _FAR_APART and n_periods - len(steps) >= _MANY_EMPTY
    # One reason to keep it is that the labels state their step, as Periods, ordered categories and
    # whole years do.
    step_is_stated = calendar.kind in ("period", "declared") or could_be_years(timeline.labels)
    # The other is that gamma should be the correlation over one step. That is worth `MAX_GAPS`
    # gaps, the limit for a model with W, but not the far greater number that this one could take.
    gamma_is_per_step = keys.temporal and n_gaps <= limits.MAX_GAPS
    is_trends = keys.W is UNLINKED  # `stqmle.trends` heeds neither reason
    if mostly_empty and (is_trends or not (step_is_stated or gamma_is_per_step)):
        return False
    return n_periods <= limits.MAX_PERIODS and n_gaps <= getattr(limits, keys.gap_limit)


def observed_rows(missing: dict[str, np.ndarray], table: Table, policy: str) -> np.ndarray:
    """Return the mask of the rows in which no variable is missing: the model's observations.

    `missing` has a mask of rows for each variable of the formula. It is an error if no row is
    complete, or if any is incomplete and `policy`, the user's ``missing=``, is "raise".
    """
    for name, rows in missing.items():
        if policy == "raise" and rows.any():
            raise DataError(
                f"{name} is missing in rows {examples(table.row_labels()[rows])}, and "
                "missing='raise'. Fill them in, or use missing='drop' to treat them as gaps."
            )
    incomplete = functools.reduce(np.logical_or, missing.values())
    if incomplete.all():
        worst = max(missing, key=lambda name: int(missing[name].sum()))
        raise DataError(
            f"No row is complete: {worst} is missing in {missing[worst].sum():,} of the "
            f"{len(table):,} rows. Check the variables, or leave that one out."
        )
    return ~incomplete


def place(table: Table, keys: Keys, observed: np.ndarray) -> Placement:
    """Give each row in memory its unit i, period t and cell ``t * N + i``, and find the gaps.

    `observed` marks the rows in which no variable is missing. A row whose unit or period is not in
    the model gets the cell -1. Two rows in one cell are an error, as is a gap if
    ``missing="raise"``.
    """
    timeline = None
    if keys.time is not None:
        timeline = learn_timeline(table.column(keys.time, "time"), f"time={keys.time!r}")
    time = timeline.time if timeline else np.zeros(len(table), dtype=np.int64)
    n_times = len(timeline.labels) if timeline else 1
    units = learn_units(table, keys, n_times)
    unit = units.unit

    def count(wanted: np.ndarray | None) -> np.ndarray:
        """Return the number of observations at each time, of the `wanted` units or of all."""
        rows = observed if wanted is None else observed & wanted[unit]
        return np.bincount(time if rows.all() else time[rows], minlength=n_times)

    seen = _occurs(unit if observed.all() else unit[observed], len(units.labels))
    extent = find_extent(units, timeline, keys, seen, count)
    layout, alive = extent.layout, extent.alive
    n_units = len(layout.units)
    # These arrays have an entry for each row, so they are not copied if nothing was left out.
    period = time if np.array_equal(extent.period, np.arange(n_times)) else extent.period[time]
    if alive.all() and extent.period.min() >= 0:
        cell = period * n_units
        cell += unit
    else:
        inside = alive[unit] & (period >= 0)
        unit = (np.cumsum(alive) - 1)[unit]  # renumbered among the units that stay
        cell = np.where(inside, period * n_units + unit, -1)
    gaps, gap_rows = _find_gaps(cell, observed, layout)
    if keys.missing == "raise" and len(gaps):
        raise DataError(
            f"The data have no row for {name_cells(gaps, layout)}, and missing='raise'. Add "
            "the rows, or use missing='drop' to treat them as gaps."
        )
    return Placement(extent, unit, period, cell, gaps, gap_rows)


def _kept_units(units: UnitIndex, keys: Keys, seen: np.ndarray) -> np.ndarray:
    """Return the mask of the data's units that stay in the model.

    A unit that is not `seen` (has no observation) would be a gap in every period, and leaves unless
    ``unobserved="keep"`` or W is `UNLINKED`. With ``islands="drop"``, units without a
    neighbour among those that stay leave too, repeatedly until there are none.
    """
    alive = seen | (keys.W is UNLINKED or keys.unobserved == "keep")
    if keys.islands == "drop":
        links = abs(units.weights.matrix)[units.position][:, units.position]
        # In a directed W, a unit may lose its last neighbour when an island goes.
        while (islands := alive & (links @ alive == 0)).any():
            alive = alive & ~islands
        if not alive.any():
            raise WeightsError("No unit has a neighbour, so islands='drop' leaves none. Check W.")
    return alive


def _occurs(codes: np.ndarray, size: int) -> np.ndarray:
    """Return a mask of length `size` that is True at each number that occurs in `codes`.

    It finds the units that are observed, and the cells that have a row, without sorting the rows.
    """
    present = np.zeros(size, dtype=bool)
    present[codes] = True
    return present


def _check_period_count(count: int, timeline: Timeline, keys: Keys) -> None:
    """Raise `LimitError` if the model would have too many periods, `count`.

    One stray time label can imply a vast calendar, so this runs before any of it is allocated.
    """
    if count > limits.MAX_PERIODS:
        labels = timeline.labels
        raise LimitError(
            f"time={keys.time!r} implies {count:,} periods from {labels[0]} to {labels[-1]}, of "
            f"which the data have {len(labels):,}; the limit is {limits.MAX_PERIODS:,} "
            "(stqmle.limits.MAX_PERIODS). Look for a stray value, or round the times to the real "
            "step."
        )


def _check_gap_count(n_periods: int, n_units: int, n_observed: int, keys: Keys) -> None:
    """Raise `LimitError` if the gaps, ``N * T - n_observed``, are more than the model can take.

    Each gap is an unknown that the likelihood integrates out, at a cost in time and memory.
    """
    n_cells = n_periods * n_units
    if n_cells - n_observed > (limit := getattr(limits, keys.gap_limit)):
        raise LimitError(
            f"{n_units:,} units in {n_periods:,} periods leave "
            f"{n_cells - n_observed:,} gaps among {n_cells:,} cells; the limit is "
            f"{limit:,} (stqmle.limits.{keys.gap_limit}). Check the time column and the units, "
            "drop the emptiest of them, or average over longer periods."
            + (_TAKE_MORE_GAPS if keys.gap_limit == "MAX_GAPS" else "")
        )


def _find_gaps(cell: np.ndarray, observed: np.ndarray, layout: Layout) -> tuple[np.ndarray, ...]:
    """Return the sorted cells without an observation, and the row of each (-1 if it has none).

    `cell` is each row's cell, or -1 if it is not in the model, and `observed` marks the rows
    without missing values. A gap is thus a cell with an incomplete row, or with no row. Two rows in
    one cell raise `DataError`.
    """
    # The spare last entry takes the rows that left, whose cell is -1.
    occupied = _occurs(cell, len(layout.periods) * len(layout.units) + 1)[:-1]
    if np.count_nonzero(occupied) < np.count_nonzero(cell >= 0):
        repeated = np.flatnonzero(np.bincount(cell[cell >= 0]) > 1)
        hint = "give time= if the rows are periods" if layout.calendar is None else "check time="
        raise DataError(
            f"The data have duplicate rows for {name_cells(repeated, layout)}. A unit can have "
            f"one row in each period: drop or average the duplicates, or {hint}."
        )
    nan_rows = np.flatnonzero(~observed & (cell >= 0))
    occupied[cell[nan_rows]] = False
    gaps = np.flatnonzero(~occupied).astype(np.int64)
    gap_rows = np.full(len(gaps), -1)
    gap_rows[np.searchsorted(gaps, cell[nan_rows])] = nan_rows
    return gaps, gap_rows


def name_cells(cells: np.ndarray, layout: Layout) -> str:
    """Return text such as "unit 'a' in 2003" for the first three of some cells, for an error."""
    period, unit = np.divmod(cells[:3], len(layout.units))
    pairs = zip(layout.units[unit], layout.periods[period].astype(str), strict=True)
    if layout.calendar is None:  # a cross-section has no period to name
        named = ", ".join(f"unit {examples([label])}" for label, _ in pairs)
    else:
        named = ", ".join(f"unit {examples([label])} in {time}" for label, time in pairs)
    return f"{named} and {len(cells) - 3:,} more" if len(cells) > 3 else named
