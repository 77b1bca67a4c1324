"""A regression that is given as arrays, ``endog`` and ``exog``, and not as a formula.

The arrays are long, with one row for each of n observations, and `exog` has k columns. For
`reading.from_arrays` to treat them as it does a formula's data, `as_table` puts the response and
the labels of time and place in a table, and `read_exog` turns the columns into *factors*: the
variables that are each stored once for each unit, period or cell, whichever is enough.

A dense column is a factor by itself. A sparse matrix often holds dummies, or dummies times a
variable, and storing its columns one by one would waste memory and time. So each *run* of adjacent
columns in which no row has two entries becomes a `Product` of two factors: a categorical one that
says which column a row uses, and a numeric one with its value there. A `Product` maps each factor's
name to its `FactorValues` (n numbers or level codes) and its contrast, the levels x columns matrix
that turns codes into columns, which is None for numbers.

An `ArraySpec` is saved with the results. It holds the columns' `names` as text and, if `exog` was a
DataFrame, their original `labels`. It has the members of a formula's `FormulaSpec`, so that the
results need not ask which they have; those that need a formula give nothing, or raise an error that
says so.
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

Product = dict[str, tuple[FactorValues, np.ndarray | None]]
"""Consecutive columns of a design: its factors by name, each with its contrast if categorical."""

# A run of sparse columns with entries in less than this share of the rows stays sparse.
_STAYS_SPARSE = 0.1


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
        """The design's columns of each term, by name, for joint tests. Here a column is a term."""
        return {name: slice(j, j + 1) for j, name in enumerate(self.names)}

    @property
    def variables(self) -> tuple[Hashable, ...]:
        """The columns that a frame needs for prediction: those of `exog`, or the default names."""
        return self.labels or self.names

    @property
    def design_info(self) -> None:
        """None, for statsmodels, which asks for patsy's description of a design if there is one."""

    def matrix(self, newdata: Any) -> tuple[sparse.csr_array, np.ndarray, pd.Index]:
        """Check new rows of the design, for prediction, and return them as a sparse matrix.

        Parameters
        ----------
        newdata : array, sparse matrix or frame
            n x k values. Arrays are matched to the design's columns by position, and a frame by
            name. But if `exog` had no names, a frame of k columns that has none of the default
            names ("const", "x1", ...) is matched by position too.

        Returns
        -------
        matrix : scipy.sparse.csr_array
            n x k. Rows that are not valid are empty.
        valid : ndarray of bool
            Whether each row is free of NaN. An infinite value is an error.
        index : pandas.Index
            The index of the rows.
        """
        matrix, index = self._read(newdata)
        if matrix.shape[1] != len(self.names):
            raise DataError(
                f"The new data have {matrix.shape[1]} columns, but the design has "
                f"{len(self.names)}: {examples(self.names)}."
            )
        index = pd.RangeIndex(matrix.shape[0]) if index is None else index
        values = FactorValues(matrix)
        valid = values.known  # the rows that are finite in every column
        infinite = ~valid & ~values.missing  # `missing` marks the rows whose only fault is NaN
        if infinite.any():
            raise DataError(
                f"The new data are infinite in rows {examples(index[infinite])}. Correct the "
                "values, or replace them with NaN."
            )
        entries_per_row = np.diff(matrix.indptr)
        matrix.data[np.repeat(~valid, entries_per_row)] = 0.0
        matrix.eliminate_zeros()
        return matrix, valid, index

    def _read(self, newdata: Any) -> tuple[sparse.csr_array, pd.Index | None]:
        """Return new rows for prediction as a sparse matrix of floats, and their index if any.

        Arrays and sparse matrices are taken by position. A plain vector is one column if the design
        has only one, and otherwise one row. A frame's columns are picked by name, in the design's
        order. Only if `exog` had no names, and the frame has k columns with none of the default
        names, are those taken by position too.
        """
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
            sparse.csc_array(_numbers(table.stored(name, "The regressor"), repr(name))[:, None])
            for name in wanted
        ]
        no_columns = sparse.csc_array((len(frame), 0))  # lets an empty design be stacked too
        return sparse.csr_array(sparse.hstack([no_columns, *columns])), frame.index

    def levels(self, term_name: str) -> tuple[list[Any], np.ndarray]:
        """Raise `InputError`: comparing a term's levels needs a formula, to say what they are."""
        raise InputError(f"The levels of {term_name!r} are known only to a model with a formula.")

    def lagged_columns(self) -> dict[str, str]:
        """Return an empty dict: no column of a design matrix is known to be another's spatial lag.

        For a formula it maps the name of each column W x, written ``splag(x)``, to that of x. The
        results use it to combine the two coefficients into the direct and indirect effects of x.
        """
        return {}

    def slope_contrasts(self, variable: str, by: str | None = None) -> tuple[pd.Index, np.ndarray]:
        """Raise `InputError`: slopes by group need a formula, to say which columns interact."""
        raise InputError(
            f"Slopes of {variable!r} by group need a model with a formula; use t_test with the "
            "combinations of columns instead."
        )


def _has_names(data: Any) -> bool:
    """Return whether new data have named columns, and so are matched by name, not by position."""
    named = isinstance(data, pd.DataFrame | pd.Series | Mapping)
    return named or is_raster(data) or is_instance(data, "polars", "DataFrame", "LazyFrame")


def _numbers(column: Any, name: str) -> np.ndarray:
    """Return one column of the response or the design as floats, NaN if missing or masked.

    Text, dates and other labels are refused, by the column's `name`: only a formula codes them.
    """
    if isinstance(column, np.ma.MaskedArray):
        column = np.ma.filled(column.astype(np.float64), np.nan)
    series = clean(pd.Series(column, copy=False))
    if series.dtype.kind not in "iufb":
        raise DataError(
            f"{name} must hold numbers, but has {examples(series.dropna().unique(), 3)}. Convert "
            "it with pd.to_numeric, or use a formula for categories."
        )
    return series.to_numpy(np.float64, na_value=np.nan)


# The response and the labels


def as_table(
    endog: Any, exog: Any, time: Any, unit: Any, coords: Any
) -> tuple[FrameTable, dict[str, Hashable], str]:
    """Put the response and the labels of time and place in one table, to be read like a frame.

    All arguments must have the same number of rows, and those from pandas the same index.

    Returns
    -------
    table : FrameTable
        The column "endog", and one for each label that is not None. `exog` is only checked.
    key_names : dict
        The table's column for each of "time", "unit", "x" and "y" that it has. An argument from
        pandas keeps its own name, so that new data can use it, unless two names would clash.
    response_name : str
        The name that `endog` had in pandas, or else "y".
    """
    given = {"time": time, "unit": unit, **_coordinates(coords)}
    labels = {key: _vector(value, key) for key, value in given.items() if value is not None}
    endog = _vector(endog, "endog")
    index = _common_index({"endog": endog, "exog": exog, **labels})
    key_names = {key: getattr(value, "name", None) or key for key, value in labels.items()}
    column_names = [*key_names.values(), "endog"]
    if len(set(column_names)) < len(column_names):  # two would clash
        key_names = {key: key for key in labels}
    # `.array` drops a Series' index, and keeps its type.
    columns = {key_names[key]: getattr(value, "array", value) for key, value in labels.items()}
    columns["endog"] = _numbers(endog, "endog")
    name = getattr(endog, "name", None)
    response_name = "y" if name is None else str(name)
    return FrameTable(pd.DataFrame(columns, index=index)), key_names, response_name


def _vector(value: Any, argument: str) -> Any:
    """Return the `value` of ``endog`` or of a label as a vector, to be a column of the table.

    pandas' types are kept, a matrix of one column is flattened, and a MultiIndex becomes tuples. A
    scalar or a wider array is refused, by the name of the `argument`.
    """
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


def _coordinates(coords: Any) -> dict[str, Any]:
    """Split ``coords=`` into the table's columns "x" and "y"; there are none if it is None.

    It may be an n x 2 array or frame, or a pair of arrays.
    """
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


def _common_index(arrays: dict[str, Any]) -> pd.Index:
    """Check that the arguments, given by name, have the rows of "endog", and return their index.

    Rows are matched by position, so pandas objects with different indexes are refused. If there are
    no pandas objects, the index counts from 0.
    """
    n_rows = len(arrays["endog"])
    if not n_rows:
        raise DataError("endog has no rows.")
    index = owner = None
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


# The design


def read_exog(exog: Any) -> tuple[list[Product], ArraySpec]:
    """Return the columns of `exog`, in order, as products of factors, and the columns' names.

    A dense column is one numeric factor, and a sparse matrix gives one product for each run. The
    columns of a frame keep their names, which must differ; any others get "const", "x1", "x2" and
    so on. None gives a design without columns, and one wider than the package's limit is refused.
    """
    if exog is None:
        return [], ArraySpec(())
    check_width(int(np.prod(np.shape(exog)[1:])), "Give exog fewer columns.")
    if sparse.issparse(exog):
        matrix = sparse.csc_array(exog.reshape(exog.shape[0], -1), dtype=np.float64, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        n_rows, n_columns = matrix.shape
        by_column = np.split(matrix.data, matrix.indptr[1:-1])[:n_columns]  # the nonzero entries
        constant = [len(entries) == n_rows and _is_constant(entries) for entries in by_column]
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
        columns = [_numbers(column, f"exog's {name!r}") for name, column in exog.items()]
        spec = ArraySpec(tuple(names), labels)
    else:
        array = exog if isinstance(exog, np.ma.MaskedArray) else np.asarray(exog)
        columns = [_numbers(column, "exog") for column in array.reshape(len(array), -1).T]
        spec = ArraySpec(_default_names([_is_constant(column) for column in columns]))
    named = zip(spec.names, columns, strict=True)
    return [{f"exog[{name}]": (FactorValues(column), None)} for name, column in named], spec


def _is_constant(values: np.ndarray) -> bool:
    """Return whether a column is one nonzero number, NaN aside: an intercept, to name "const"."""
    return bool(np.fmin.reduce(values) == np.fmax.reduce(values) != 0)


def _default_names(constant: list[bool]) -> tuple[str, ...]:
    """Name columns as statsmodels does: "const" for the first that is `constant`, else x1, x2..."""
    names = [f"x{j + 1}" for j in range(len(constant) - any(constant))]
    if any(constant):
        names.insert(constant.index(True), "const")
    return tuple(names)


def _disjoint_runs(matrix: sparse.csc_array) -> list[tuple[int, int]]:
    """Return the start and stop of each run of columns in which no row has two entries.

    A set of dummies is such a run, and can be stored as one categorical factor. The columns are
    taken from the left, and a new run starts at each that shares a row with the current run.
    """
    run_of_row = np.full(matrix.shape[0], -1, dtype=np.int32)  # the last run with an entry there
    starts: list[int] = []
    for j, (low, high) in enumerate(itertools.pairwise(matrix.indptr)):
        rows = matrix.indices[low:high]  # where column j has entries
        if not starts or (run_of_row[rows] == starts[-1]).any():
            starts.append(j)
        run_of_row[rows] = starts[-1]
    return list(itertools.pairwise([*starts, matrix.shape[1]]))


def _sparse_products(matrix: sparse.csc_array) -> Iterator[Product]:
    """Yield the columns of a sparse `exog`, in order, as one product of factors for each run.

    A product takes n numbers however few entries the run has. So adjacent runs with entries in few
    of the rows are joined instead, into one factor that stays a sparse matrix.
    """

    def stays_sparse(run: tuple[int, int]) -> bool:
        """Return whether a run of columns has too few entries to be worth a product of factors."""
        start, stop = run
        n_entries = matrix.indptr[stop] - matrix.indptr[start]
        return n_entries < _STAYS_SPARSE * matrix.shape[0]

    for is_sparse, adjacent in itertools.groupby(_disjoint_runs(matrix), stays_sparse):
        runs = list(adjacent)
        if is_sparse:
            start, stop = runs[0][0], runs[-1][1]
            yield {f"exog[:, {start}:{stop}]": (FactorValues(matrix[:, start:stop].tocsr()), None)}
        else:
            for start, stop in runs:
                yield _run_as_product(f"exog[:, {start}:{stop}]", matrix[:, start:stop].tocoo())


def _run_as_product(name: str, run: sparse.coo_array) -> Product:
    """Return a run of q columns as (the column that a row uses) x (the row's value there).

    That takes at most 2 n numbers whatever q is. The first factor has the levels 0 to q, with 0 for
    a row without an entry, and its contrast turns level j into a dummy in column j. It is left out
    if q is 1, and the second factor is left out for plain dummies.
    """
    n_rows, width = run.shape
    value = np.zeros(n_rows)
    value[run.row] = run.data
    if width == 1:
        return {name: (FactorValues(value), None)}
    level = np.zeros(n_rows, dtype=np.int32)
    level[run.row] = run.col + 1
    column_used = FactorValues(level, levels=tuple(range(width + 1)))
    contrast = np.eye(width + 1)[:, 1:].copy()  # a row of zeros for level 0, then the identity
    product: Product = {f"The column of {name}": (column_used, contrast)}
    if not (run.data == 1).all():
        # Where the value is zero so are all the dummies, so the product is zero whatever is stored
        # there. `zero_is_free` lets the reader ignore those rows when it tests whether the value is
        # constant within units or periods (as in region dummies x year), to store just N or T.
        product[name] = FactorValues(value, zero_is_free=True), None
    return product
