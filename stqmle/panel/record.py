"""`Panel`, the result of reading a user's data: the numbers to fit, and their labels.

The estimator sees only `Panel.terms`, the response and the design on N units and T periods. The
rest leads back to the user's data, so that results can be given by row, by unit or on a map, and
new rows can be predicted. Cell ``t * N + i`` is unit i in period t; a gap is an unobserved cell.

`Panel.rows` holds the user's rows as a table, with the cell of each. The table of a raster (an
xarray Dataset) has a row for each period and unmasked pixel, the pixels changing fastest, and its
attribute `cells` holds those pixels' positions in the flattened grid, not cells of the panel. A
Dask-backed raster has `ChunkedRows`, whose pixels are already in the order of the units.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from stqmle.design.terms import Terms
from stqmle.panel.arrays import ArraySpec
from stqmle.panel.batches import ChunkedRows
from stqmle.panel.formula.expressions import Expression
from stqmle.panel.formula.spec import FormulaSpec
from stqmle.panel.index.layout import Layout, Rows
from stqmle.panel.sources.rasters import RasterTable
from stqmle.weights import Weights

Spec = FormulaSpec | ArraySpec
"""What is known about a design apart from its rows: its columns, and how to make new ones."""


@dataclass(frozen=True, eq=False)
class Panel:
    """A response and a design on N units and T periods, with their labels.

    Attributes
    ----------
    terms : Terms
        The numbers.
    weights : Weights
        W as it was built or given. It may have more units than the model.
    keep : ndarray or None
        The sorted positions in ``weights.ids`` of the model's units; None if all.
    layout : Layout
        The labels of the units and periods.
    spec : Spec
        The names and coding of the columns, and the design on new rows.
    rows : Rows
        The caller's rows.
    response_name : str
        The left side of the formula.
    n_nan_rows, n_absent : int
        The gaps that are rows with a missing value, and those that have no row.
    n_empty_periods : int
        Inner periods without any observation.
    n_trimmed_periods : int
        Leading and trailing periods without any observation, which are not in the model.
    n_dropped_units : int
        Units of the data without any observation, which are not in the model. The masked cells
        of a raster were never units.
    n_dropped_islands : int
        Units without neighbours that ``islands="drop"`` left out.
    unit_weights, weighting
        Each unit's weight in the regression and a few words on them; None if they are equal.
    response : Expression or None
        The left side, to evaluate on rows that the model left out. Formats 1 and 2 lack it.
    """

    terms: Terms
    weights: Weights
    keep: np.ndarray | None
    layout: Layout
    spec: Spec
    rows: Rows | ChunkedRows
    response_name: str
    n_nan_rows: int
    n_absent: int
    n_empty_periods: int
    n_trimmed_periods: int
    n_dropped_units: int
    n_dropped_islands: int = 0
    unit_weights: np.ndarray | None = None
    weighting: str | None = None
    response: Expression | None = None

    @property
    def raster_cells(self) -> np.ndarray:
        """The (N,) position of each unit in the flattened grid of the raster that it came from.

        Maps and cell areas need it, as the units are in the order of W and not of the grid. The
        table was cut to the model's units and periods when it was read. So it has exactly N pixels,
        and its first N rows are those units in one period, whatever left the model.
        """
        table, n_units = self.rows.table, self.terms.n_units
        assert isinstance(table, RasterTable)
        if isinstance(self.rows, ChunkedRows):
            return table.cells
        unit_of_pixel = self.rows.cell[:n_units] % n_units  # from the rows of one period
        return table.cells[np.argsort(unit_of_pixel)]
