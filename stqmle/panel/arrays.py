"""Long arrays become a table of their labels and the factors of a design, as a formula's do.

The counterpart of a formula for a design that was given as a matrix.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from stqmle.errors import DataError, InputError, examples
from stqmle.panel.formula.values import FactorValues, check_width
from stqmle.panel.sources.tables import FrameTable, as_frame, clean, is_instance, is_raster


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
        values = FactorValues(matrix)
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


Product = dict[str, tuple[FactorValues, np.ndarray | None]]
"""Consecutive columns of a design: its factors by name, each with any contrast."""

# Sparse columns that together fill less than this share of the rows stay sparse.
_THIN = 0.1


def vector(value: Any, argument: str) -> Any:
    """Return an argument as one value for each row."""
    if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
        return value.iloc[:, 0]
    if isinstance(value, pd.MultiIndex):
        return value.to_flat_index()
    if isinstance(value, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return value
    array = np.asanyarray(value, dtype=object if isinstance(value, list | tuple) else None)
    array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.ndim != 1:
        got = repr(value) if array.ndim == 0 else f"an array of shape {array.shape}"
        raise DataError(
            f"{argument} must have one value for each row, not be {got}. Stack a wide array into "
            "long form; column names are for formulas."
        )
    return array


def coordinates(coords: Any) -> dict[str, Any]:
    """Return the x and y of each row."""
    if coords is None:
        return {}
    if isinstance(coords, pd.DataFrame) and coords.shape[1] == 2:
        return {"x": coords.iloc[:, 0], "y": coords.iloc[:, 1]}
    if isinstance(coords, tuple | list) and len(coords) == 2:
        return {"x": coords[0], "y": coords[1]}
    array = np.asarray(coords)
    if array.shape[1:] != (2,):
        raise DataError(f"coords must be n x 2 or a pair of arrays, not of shape {array.shape}.")
    return {"x": array[:, 0], "y": array[:, 1]}


def common_index(arrays: dict[str, Any]) -> pd.Index:
    """Check that the arrays have the same rows, and return their index."""
    n_rows, index, owner = len(arrays["endog"]), None, None
    if not n_rows:
        raise DataError("endog has no rows.")
    for name, value in arrays.items():
        if value is None:
            continue
        shape = np.shape(value)
        if shape[:1] != (n_rows,) or len(shape) > 2:
            raise DataError(f"{name} has shape {shape}, but endog has {n_rows:,} rows.")
        if not isinstance(value, pd.Series | pd.DataFrame):
            continue
        if index is None:
            index, owner = value.index, name
        elif not index.equals(value.index):
            raise DataError(
                f"{name} and {owner} have different indexes, so their rows may not correspond. "
                "Align them, or pass .to_numpy() to match them by position."
            )
    return pd.RangeIndex(n_rows) if index is None else index


def read_exog(exog: Any) -> tuple[list[Product], ArraySpec]:
    """Return the columns as products of factors, and their names."""
    if exog is None:
        return [], ArraySpec(())
    check_width(int(np.prod(np.shape(exog)[1:])), "Give exog fewer columns.")
    if sparse.issparse(exog):
        matrix = sparse.csc_array(exog.reshape(exog.shape[0], -1), dtype=np.float64, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        parts = np.split(matrix.data, matrix.indptr[1:-1])[: matrix.shape[1]]
        constant = [len(each) == matrix.shape[0] and _is_constant(each) for each in parts]
        return list(_sparse_products(matrix)), ArraySpec(_default_names(constant))
    if isinstance(exog, pd.Series) and exog.name is not None:
        exog = exog.to_frame()
    if isinstance(exog, pd.DataFrame):
        labels: tuple[Hashable, ...] = tuple(exog.columns)
        names = pd.Index([str(label) for label in labels])
        if names.has_duplicates:
            raise DataError(
                f"exog has several columns named {examples(names[names.duplicated()])}; keep one "
                "or rename them."
            )
        columns = [numbers(each, f"exog's {name!r}") for name, each in exog.items()]
        spec = ArraySpec(tuple(names), labels)
    else:
        array = exog if isinstance(exog, np.ma.MaskedArray) else np.asarray(exog)
        columns = [numbers(each, "exog") for each in array.reshape(len(array), -1).T]
        spec = ArraySpec(_default_names([_is_constant(each) for each in columns]))
    named = zip(spec.names, columns, strict=True)
    return [{f"exog[{name}]": (FactorValues(each), None)} for name, each in named], spec


def _is_constant(values: np.ndarray) -> bool:
    return bool(np.fmin.reduce(values) == np.fmax.reduce(values) != 0)


def _default_names(constant: list[bool]) -> tuple[str, ...]:
    """Name columns as statsmodels does: const, x1, x2 and so on."""
    names = [f"x{j + 1}" for j in range(len(constant) - any(constant))]
    if any(constant):
        names.insert(constant.index(True), "const")
    return tuple(names)


def _disjoint_runs(matrix: sparse.csc_array) -> list[tuple[int, int]]:
    """Split the columns into runs within which no row has two entries, like a set of dummies."""
    owner = np.full(matrix.shape[0], -1, dtype=np.int32)
    starts: list[int] = []
    for j, (low, high) in enumerate(itertools.pairwise(matrix.indptr)):
        rows = matrix.indices[low:high]
        if not starts or (owner[rows] == starts[-1]).any():
            starts.append(j)
        owner[rows] = starts[-1]
    return list(itertools.pairwise([*starts, matrix.shape[1]]))


def _sparse_products(matrix: sparse.csc_array) -> Iterator[Product]:
    """Express each run of columns as (the column that a row uses) x (its value there)."""
    n_rows = matrix.shape[0]

    def is_thin(run: tuple[int, int]) -> bool:
        return matrix.indptr[run[1]] - matrix.indptr[run[0]] < _THIN * n_rows

    for thin, group in itertools.groupby(_disjoint_runs(matrix), is_thin):
        runs = list(group)
        if thin:
            start, stop = runs[0][0], runs[-1][1]
            yield {f"exog[:, {start}:{stop}]": (FactorValues(matrix[:, start:stop].tocsr()), None)}
            continue
        for start, stop in runs:
            name, entries = f"exog[:, {start}:{stop}]", matrix[:, start:stop].tocoo()
            value, codes = np.zeros(n_rows), np.zeros(n_rows, dtype=np.int32)
            value[entries.row], codes[entries.row] = entries.data, entries.col + 1
            product: Product = {}
            if several := stop - start > 1:
                which = FactorValues(codes, levels=tuple(range(stop - start + 1)))
                product[f"The column of {name}"] = which, np.eye(which.size)[:, 1:].copy()
            if not (several and (entries.data == 1).all()):
                product[name] = FactorValues(value, zero_is_free=several), None
            yield product
