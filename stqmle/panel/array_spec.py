"""The counterpart of a formula for a design that was given as a matrix."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from stqmle.errors import DataError, InputError, examples
from stqmle.panel.formula.values import Values
from stqmle.panel.sources.cleaning import clean
from stqmle.panel.sources.tables import FrameTable, as_frame, is_instance, is_raster


def numbers(column: Any, name: str) -> np.ndarray:
    """Return one column as float64, with NaN for what is missing."""
    if isinstance(column, np.ma.MaskedArray):
        column = np.ma.filled(column.astype(np.float64), np.nan)
    series = clean(pd.Series(column, copy=False))
    if series.dtype.kind not in "iufb":
        raise DataError(
            f"{name} must hold numbers, but has {examples(series.dropna().unique(), 3)}. Convert "
            "it with pd.to_numeric, or use a formula for categories."
        )
    return series.to_numpy(np.float64, na_value=np.nan)


@dataclass(eq=False)
class ArraySpec:
    """The columns of a design matrix.

    Attributes
    ----------
    names : tuple of str
        The name of each column.
    labels : tuple or None
        The columns of the DataFrame that it came as, if it did.
    """

    names: tuple[str, ...]
    labels: tuple[Hashable, ...] | None = None
    formula: str | None = None

    @property
    def term_slices(self) -> dict[str, slice]:
        """Each column, as a term of its own."""
        return {name: slice(j, j + 1) for j, name in enumerate(self.names)}

    @property
    def variables(self) -> tuple[Hashable, ...]:
        """The columns that a frame of new data needs."""
        return self.labels or self.names

    @property
    def design_info(self) -> None:
        """None, as there is no formula."""

    def matrix(self, newdata: Any) -> tuple[sparse.csr_array, np.ndarray, pd.Index]:
        """Return new rows as a sparse matrix, which of them are complete, and their index.

        Parameters
        ----------
        newdata : array, sparse matrix or frame
            n x k values. A frame is read by name, unless the design had no names and the frame
            has k other columns.
        """
        matrix, index = self._read(newdata)
        if matrix.shape[1] != len(self.names):
            raise DataError(
                f"The new data have {matrix.shape[1]} columns, but the design has "
                f"{len(self.names)}: {examples(self.names)}."
            )
        index = pd.RangeIndex(matrix.shape[0]) if index is None else index
        values = Values(matrix)
        valid = values.known
        if (infinite := ~valid & ~values.missing).any():
            raise DataError(
                f"The new data are infinite in rows {examples(index[infinite])}. Correct the "
                "values, or replace them with NaN."
            )
        matrix.data[np.repeat(~valid, np.diff(matrix.indptr))] = 0.0
        matrix.eliminate_zeros()
        return matrix, valid, index

    def _read(self, newdata: Any) -> tuple[sparse.csr_array, pd.Index | None]:
        if sparse.issparse(newdata):
            return sparse.csr_array(newdata, dtype=np.float64, copy=True), None
        if isinstance(newdata, pd.Series) and len(self.names) == 1:
            newdata = newdata.to_frame(self.variables[0])
        if not _has_names(newdata):
            try:
                values = np.ma.filled(np.ma.asarray(newdata, dtype=np.float64), np.nan)
            except (TypeError, ValueError) as error:
                raise DataError(f"The new data must be a matrix of numbers: {error}.") from None
            if values.ndim < 2:
                values = values.reshape((-1, 1) if len(self.names) == 1 else (1, -1))
            return sparse.csr_array(values), None
        frame = as_frame(newdata)
        table, wanted = FrameTable(frame), self.variables
        unnamed = self.labels is None and not set(wanted) & set(table.names)
        if unnamed and frame.shape[1] == len(wanted):
            wanted = tuple(frame.columns)
        columns = [
            sparse.csc_array(numbers(table.stored(name, "The regressor"), repr(name))[:, None])
            for name in wanted
        ]
        empty = sparse.csc_array((len(frame), 0))
        return sparse.csr_array(sparse.hstack([empty, *columns])), frame.index

    def levels(self, term_name: str) -> tuple[list[Any], np.ndarray]:
        """Raise `InputError`: only a formula knows the levels of a term."""
        raise InputError(f"The levels of {term_name!r} are known only to a model with a formula.")

    def lagged_columns(self) -> dict[str, str]:
        """Return nothing: without a formula, no column is known to be a spatial lag."""
        return {}

    def slope_contrasts(self, variable: str, by: str | None = None) -> tuple[pd.Index, np.ndarray]:
        """Raise `InputError`: only a formula knows which columns are interactions."""
        raise InputError(
            f"Slopes of {variable!r} by group need a model with a formula; use t_test with the "
            "combinations of columns instead."
        )


def _has_names(data: Any) -> bool:
    named = isinstance(data, pd.DataFrame | pd.Series | Mapping)
    return named or is_raster(data) or is_instance(data, "polars", "DataFrame", "LazyFrame")
