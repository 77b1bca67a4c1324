"""Where things are in a panel: its units and periods, and the caller's rows."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from stqmle.errors import DataError, examples
from stqmle.panel.calendars import Calendar
from stqmle.panel.index.units import read_coordinate
from stqmle.panel.sources.cleaning import check_complete, factorize
from stqmle.panel.tables import FrameTable, Table, as_frame
from stqmle.weights import match_labels

# A point is at a unit if it is within this share of the distance to the next unit.
_NEAR = 0.02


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
    """

    units: pd.Index
    periods: pd.Index
    coords: np.ndarray | None
    grid: np.ndarray | None
    time_name: Hashable | None
    unit_name: Hashable | None
    coord_names: tuple[Hashable, Hashable] | None
    calendar: Calendar | None

    def locate_units(self, newdata: Any, *, strict: bool = True) -> np.ndarray:
        """Return the position in `units` of each row.

        Parameters
        ----------
        newdata : DataFrame, polars frame, dict or xarray.Dataset
            Rows with the unit column, or with the coordinates.
        strict : bool
            Whether a unit that the model does not have is an error. If not, it gets -1.
        """
        table = FrameTable(as_frame(newdata))
        if self.coord_names is not None and (
            self.unit_name is None
            or (self.unit_name not in table.names and set(self.coord_names) <= set(table.names))
        ):
            codes, labels, position = self._by_coordinates(table, self.coord_names)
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
        return np.append(position, -1)[codes]

    def _by_coordinates(
        self, table: Table, names: tuple[Hashable, Hashable]
    ) -> tuple[np.ndarray, pd.Index, np.ndarray]:
        assert self.coords is not None
        (in_x, xs), (in_y, ys) = (read_coordinate(table, name) for name in names)
        codes, pairs = pd.factorize(in_x * len(ys) + in_y)
        x, y = xs[pairs // len(ys)], ys[pairs % len(ys)]
        known = pd.Index(self.coords[:, 0] + 1j * self.coords[:, 1])
        if not known.is_unique:
            raise DataError(f"Units share coordinates, so the new data need {self.unit_name!r}.")
        position = known.get_indexer(x.astype(np.float64) + 1j * y)
        if len(loose := np.flatnonzero(position < 0)) and len(known) > 1:
            from scipy.spatial import KDTree

            # The same places may have been through float32 or a text file since.
            distance, nearest = KDTree(self.coords).query(np.column_stack([x, y])[loose], k=2)
            position[loose] = np.where(distance[:, 0] <= _NEAR * distance[:, 1], nearest[:, 0], -1)
        return codes, pd.MultiIndex.from_arrays([x, y]), position

    def locate_periods(self, newdata: Any) -> np.ndarray:
        """Return the period of each row: T or more in the future, negative before the start.

        Parameters
        ----------
        newdata : DataFrame, polars frame, dict or xarray.Dataset
            Rows with the time column.
        """
        table = FrameTable(as_frame(newdata))
        if self.calendar is None:
            return np.zeros(len(table), dtype=np.int64)
        return self.calendar.locate(
            table.column(self.time_name, "time"), f"time={self.time_name!r}"
        )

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
    """

    table: Table
    cell: np.ndarray

    @cached_property
    def index(self) -> pd.Index:
        """The caller's index; for a Dataset, the time and place of each cell of the model."""
        return self.table.row_labels()

    def column(self, name: Hashable) -> np.ndarray:
        """Return the value of a data column in each row."""
        return self.table.column(name).to_numpy()
