"""Long arrays become a table of their labels and the factors of a design, as a formula's do."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from stqmle.errors import DataError, examples
from stqmle.panel.array_spec import ArraySpec, numbers
from stqmle.panel.formula.values import Values, check_width
from stqmle.panel.in_memory import InMemory
from stqmle.panel.index.units import Keys
from stqmle.panel.reading import assemble, placed
from stqmle.panel.record import Panel
from stqmle.panel.sources.grid import Grid
from stqmle.panel.sources.tables import FrameTable, as_frame, is_instance

Product = dict[str, tuple[Values, np.ndarray | None]]
"""Consecutive columns of a design: its factors by name, each with any contrast."""

# Sparse columns that together fill less than this share of the rows stay sparse.
_THIN = 0.1


def from_arrays(
    endog: Any,
    exog: Any,
    *,
    time: Any,
    unit: Any = None,
    coords: Any = None,
    W: Any = None,
    **options: Any,
) -> Panel:
    """Read a panel regression from long arrays, with one row for each observation.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : ndarray, DataFrame, sparse matrix or None
        The design. No intercept is added.
    time : array_like or None
        The period of each row. None means a cross-section.
    unit : array_like, optional
        The unit of each row.
    coords : array_like, optional
        An n x 2 array or frame, or a pair of arrays.
    W, **options
        As in `from_formula`.

    Returns
    -------
    Panel
        To place new rows, its layout reads the columns "time", "unit", "x" and "y", or the
        names that the arguments had as pandas objects.
    """
    if is_instance(exog, "polars", "DataFrame"):
        exog = as_frame(exog)
    given = {"time": time, "unit": unit, **_coordinates(coords)}
    given = {key: _vector(value, key) for key, value in given.items() if value is not None}
    endog = _vector(endog, "endog")
    index = _common_index({"endog": endog, "exog": exog, **given})
    label = {key: getattr(value, "name", None) or key for key, value in given.items()}
    if len({*label.values(), "endog"}) <= len(label):
        label = {key: key for key in given}
    columns = {label[key]: getattr(value, "array", value) for key, value in given.items()}
    table = FrameTable(pd.DataFrame(columns | {"endog": numbers(endog, "endog")}, index=index))
    pair = (label["x"], label["y"]) if "x" in label else None
    grid = Grid.of_table(pair or ())
    keys = Keys(label.get("time"), label.get("unit"), pair, W, grid=grid, **options)

    products, spec = _design(exog)
    factors = {name: values for each in products for name, (values, _) in each.items()}
    source = InMemory(table, keys, ["endog"], {}, factors)
    blocks = [(tuple(each), tuple(contrast for _, contrast in each.values())) for each in products]
    panel = assemble(source, keys, placed(source), spec, blocks, {})
    name = getattr(endog, "name", None)
    return replace(panel, response_name="y" if name is None else str(name))


def _vector(value: Any, argument: str) -> Any:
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


def _design(exog: Any) -> tuple[list[Product], ArraySpec]:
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
    return [{f"exog[{name}]": (Values(each), None)} for name, each in named], spec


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
            yield {f"exog[:, {start}:{stop}]": (Values(matrix[:, start:stop].tocsr()), None)}
            continue
        for start, stop in runs:
            name, entries = f"exog[:, {start}:{stop}]", matrix[:, start:stop].tocoo()
            value, codes = np.zeros(n_rows), np.zeros(n_rows, dtype=np.int32)
            value[entries.row], codes[entries.row] = entries.data, entries.col + 1
            product: Product = {}
            if several := stop - start > 1:
                which = Values(codes, levels=tuple(range(stop - start + 1)))
                product[f"The column of {name}"] = which, np.eye(which.size)[:, 1:].copy()
            if not (several and (entries.data == 1).all()):
                product[name] = Values(value, zero_is_free=several), None
            yield product
