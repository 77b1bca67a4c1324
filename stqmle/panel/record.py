"""The result of reading a user's data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from stqmle.panel.index.placement import Placement
from stqmle.panel.layout import Layout, Rows
from stqmle.panel.slabs import ChunkedRows
from stqmle.panel.spec import Spec
from stqmle.panel.terms import Terms
from stqmle.weights import Weights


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


def make_panel(terms: Terms, placement: Placement, spec: Spec, rows: Rows, response: str) -> Panel:
    """Gather the parts of a `Panel`."""
    n_absent = int(np.count_nonzero(placement.gap_rows < 0))
    return Panel(
        terms,
        placement.weights,
        placement.keep,
        placement.layout,
        spec,
        rows,
        response,
        n_nan_rows=len(placement.gaps) - n_absent,
        n_absent=n_absent,
        n_empty_periods=placement.n_empty_periods,
        n_trimmed_periods=placement.n_trimmed_periods,
        n_dropped_units=placement.n_dropped_units,
    )
