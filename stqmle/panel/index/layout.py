"""Where things are in a panel: its units and periods, and the caller's rows."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from stqmle.errors import DataError, examples, warn
from stqmle.panel.index.calendars import Calendar
from stqmle.panel.index.units import match_places, read_coordinate
from stqmle.panel.sources.cleaning import check_complete, factorize
from stqmle.panel.sources.grid import Grid
from stqmle.panel.sources.tables import FrameTable, Table, among_all, as_frame, filled_rows
from stqmle.weights import match_labels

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
        filled = filled_rows(frame, self.names)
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
            return among_all(np.zeros(len(table), dtype=np.int64), filled)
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
        return among_all(np.append(position, -1)[codes], filled)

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
        return among_all(steps, filled, empty=len(self.periods) + 1)

    def steps_ahead(self, newdata: Any, whole: bool = True) -> np.ndarray:
        """Return the time after the last period, in the unit of `times` or `whole` even steps."""
        steps, filled = self._steps(newdata, whole)
        last = len(self.periods) - 1 if self.elapsed is None else self.elapsed[-1]
        return among_all((steps - last) / self._interval, filled, empty=2)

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
