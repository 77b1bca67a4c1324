"""``splag(x)`` in a formula: the regressor W x_t, a weighted sum of neighbours' x in period t.

W is the model's own N x N spatial weights matrix, cut to its units and transformed as for the
errors. This is a lag of a regressor; the lag of the response is a part of the likelihood, in
`core`.

A formula is evaluated on a `Table` of rows in any order, which may be the data, a few periods of a
Dask Dataset, or new data in prediction. `RegressorLag` is the function that the name ``splag`` is
bound to. It holds W (`weights`) and the model's `layout` (the labels of its units and periods), by
which it finds each row's unit and period before it applies W.

A Dataset is seen as a `RasterTable`. Its `cells` are positions in the flattened grid, which has
`n_places` in all, and its rows run through those cells in one period after another. For a Dask
Dataset, `unit_of_cell` is the model's unit at each position, or -1; otherwise it is None.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stqmle.errors import DataError, examples
from stqmle.panel.index.layout import Extent, Layout
from stqmle.panel.sources.rasters import RasterTable
from stqmle.panel.sources.tables import Table
from stqmle.weights import Weights
from stqmle.weights.standardising import standardise

_ONE_GROUP = "For the neighbours in a group, write splag(group == 'a')."


@dataclass(frozen=True, eq=False)
class RegressorLag:
    """The function behind ``splag()``. It is saved with the formula, and holds no rows.

    Attributes
    ----------
    layout : Layout
        The model's units and calendar.
    weights : Weights
        W after cutting and any transform. Its ids are the positions of the units.
    unit_of_cell : ndarray or None
        The unit, or -1, at each place of a chunked Dataset, whose batches come without labels.
    """

    layout: Layout
    weights: Weights
    unit_of_cell: np.ndarray | None = None

    @classmethod
    def of(cls, extent: Extent, transform: str | None) -> RegressorLag:
        """Return the ``splag`` function of a model, with the same W that its errors will have.

        `extent` holds W as given (`weights`) and the positions in it of the units that stay
        (`keep`). W is cut to those, and then given the `transform`: None, "row" or "symmetric".
        """
        matrix = standardise(extent.weights, extent.keep, transform).matrix
        return cls(extent.layout, Weights(matrix, pd.RangeIndex(matrix.shape[0])))

    def for_batches(self, one_period: RasterTable) -> RegressorLag:
        """Return a copy that knows the unit at each position of a Dask Dataset's grid.

        Such a Dataset is evaluated in batches of periods that come without their coordinates. So
        the units are looked up once, in `one_period`, which has them.
        """
        unit_of_cell = np.full(one_period.n_places, -1)
        unit_of_cell[one_period.cells] = self._locate(one_period)[0]
        return replace(self, unit_of_cell=unit_of_cell)

    def _locate(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's unit (-1 if it is not in the model), and a number for its period.

        Rows are found by their labels, or in a batch of a Dask Dataset by their position. The
        period's number serves only to group the rows that are lagged together.
        """
        if self.unit_of_cell is not None and isinstance(table, RasterTable):
            period, cell = np.divmod(np.arange(len(table)), len(table.cells))
            return self.unit_of_cell[table.cells][cell], period
        layout = self.layout
        keys = {name: table.stored(name).array for name in layout.names if name in table.names}
        frame = pd.DataFrame(keys, index=pd.RangeIndex(len(table)), copy=False)
        try:
            return layout.locate_units(frame, strict=False), layout.locate_periods(frame)
        except DataError as error:
            raise DataError(f"splag() needs the unit and period of every row: {error}") from None

    def __call__(self, table: Table, values: Any) -> Any:
        """Return ``sum_j w_ij x_jt`` for each row of `table`, where the row is unit i in period t.

        `values` is x: one or several numeric columns, in the order of the rows. The result is a
        Series for one column and an array for several. It is NaN where a neighbour's value is
        missing or has no row, and for a unit that is not in the model. Values that are not numbers
        in that order raise `DataError`, as do two rows for one unit and period.
        """
        labelled = isinstance(values, pd.Series | pd.DataFrame)
        shuffled = labelled and not values.index.equals(table.index)
        if hasattr(values, "contrast"):  # the mark of what patsy's C() returns
            raise DataError(f"splag() takes numbers, not the categories of C(). {_ONE_GROUP}")
        if np.shape(values)[:1] != (len(table),) or shuffled:
            raise DataError("splag() takes numbers, one for each row of the data and in its order.")
        columns = pd.DataFrame(values)
        if not all(each.kind in "iufb" for each in columns.infer_objects().dtypes):
            raise DataError(
                f"splag() takes numbers, not {examples(columns.iloc[:, 0].dropna().unique(), 3)}. "
                + _ONE_GROUP
            )
        numbers = columns.to_numpy(np.float64, na_value=np.nan)
        unit, period = self._locate(table)
        inside = np.flatnonzero(unit >= 0)
        unit, period = unit[inside], period[inside]
        twice = pd.Index(period * self.weights.n + unit).duplicated()
        if twice.any():
            raise DataError(
                f"splag() needs one row for each unit and period, but rows "
                f"{examples(table.row_labels()[inside[twice]])} repeat others. Predict one "
                "scenario at a time."
            )
        lagged = np.full(numbers.shape, np.nan)
        if len(inside):
            lagged[inside] = self.weights.lag(numbers[inside], unit, period)
        return lagged if np.ndim(values) > 1 else pd.Series(lagged[:, 0], table.index, copy=False)
