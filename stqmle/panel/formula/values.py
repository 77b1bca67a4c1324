"""What one factor evaluates to on some rows: numbers, or codes into a list of levels."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from stqmle import limits
from stqmle.errors import DataError, LimitError, examples
from stqmle.panel.formula import patsy_compat
from stqmle.panel.sources.tables import Table, clean, factorize

MISSING, UNSEEN = -1, -2


@dataclass(frozen=True, eq=False)
class FactorValues:
    """One factor on n rows. The arrays may be views of the user's data.

    Attributes
    ----------
    data : ndarray
        Numbers, (n,), (n, q) or sparse; or codes (n,) into `levels` or `basis`. A code is
        `MISSING`, or `UNSEEN` for a level that the model does not have.
    levels : tuple or None
        The levels of a categorical factor, in patsy's order.
    contrast : object
        The second argument of ``C()``.
    basis : ndarray or None
        The distinct rows of a wide numeric factor, such as a spline of elevation.
    dropped : ndarray of bool or None
        The rows that are missing although plain Python would have given them a value.
    inferred : bool
        Whether it is categorical by its type alone, without ``C()`` or declared categories.
    zero_is_free : bool
        Whether it is multiplied by zero wherever it is zero, so that any value would do there.
    """

    data: Any
    levels: tuple[Any, ...] | None = None
    contrast: Any = None
    basis: np.ndarray | None = None
    dropped: np.ndarray | None = None
    inferred: bool = False
    zero_is_free: bool = False

    @property
    def size(self) -> int:
        """The number of levels, or of columns."""
        if self.levels is not None:
            return len(self.levels)
        numbers = self.data if self.basis is None else self.basis
        return 1 if numbers.ndim == 1 else numbers.shape[1]

    @cached_property
    def known(self) -> np.ndarray:
        """Whether each row is finite, or a level of the model."""
        if self.levels is not None:
            return self.data >= 0
        if self.basis is None and self.data.ndim == 1:
            return np.isfinite(self.data)
        return ~self._any(lambda numbers: ~np.isfinite(numbers))

    @cached_property
    def missing(self) -> np.ndarray:
        """Whether each row is NaN. A row that is infinite or unseen is not missing."""
        if self.known.all():
            return np.zeros(len(self.known), dtype=bool)
        if self.levels is not None:
            return self.data == MISSING
        return self._any(np.isnan) & ~self._any(np.isinf)

    def _any(self, test: Any) -> np.ndarray:
        if sparse.issparse(self.data):
            entries = self.data.tocoo()
            return np.bincount(entries.row[test(entries.data)], minlength=entries.shape[0]) > 0
        hits = test(self.data if self.basis is None else self.basis)
        hits = hits if hits.ndim == 1 else hits.any(axis=1)
        return hits if self.basis is None else hits[self.data]

    def numbers(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return some rows of a numeric factor, as float64 with two axes."""
        chosen = self.data[rows] if self.basis is None else self.basis[self.data[rows]]
        return chosen.astype(np.float64, copy=False).reshape(len(chosen), self.size)

    def levels_in(self, rows: np.ndarray) -> tuple[Any, ...]:
        """Return the levels that occur in the rows of a boolean mask."""
        assert self.levels is not None
        used = np.zeros(len(self.levels), dtype=bool)
        used[self.data if rows.all() else self.data[rows]] = True
        return tuple(level for level, occurs in zip(self.levels, used, strict=True) if occurs)

    def recode(self, levels: Sequence[Any]) -> FactorValues:
        """Return the codes for other levels, with `UNSEEN` where there is none."""
        assert self.levels is not None
        if tuple(levels) == self.levels:
            return self
        position = {level: code for code, level in enumerate(levels)}
        codes = [position.get(level, UNSEEN) for level in self.levels]
        lookup = np.array([*codes, UNSEEN, MISSING], dtype=np.int32)
        return replace(self, data=lookup[self.data], levels=tuple(levels))

    def stored(self, levels: Sequence[Any] | None) -> np.ndarray:
        """Return codes into `levels`, or else numbers, with a placeholder for what is unknown."""
        if levels is not None:
            return self.recode(levels).data.clip(0)
        numbers = self.numbers()
        if self.known.all():
            return numbers
        typical = numbers[self.known].mean(axis=0) if self.known.any() else 0.0
        return np.where(self.known[:, None], numbers, typical)

    def without(self, rows: np.ndarray) -> FactorValues:
        """Return the values with the rows of a boolean mask made missing."""
        if self.levels is not None:
            return replace(self, data=np.where(rows, MISSING, self.data))
        return FactorValues(np.where(rows, np.nan, self.data.T).T)


def row_values(values: FactorValues, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Return some rows of a factor with two axes: its numbers, or its labels as objects."""
    if values.levels is None:
        return values.numbers(rows)
    return pd.Series([*values.levels, None], dtype=object).to_numpy()[values.data[rows], None]


def same_values(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Whether two results of `row_values` are the same but for rounding."""
    if ours.shape != theirs.shape or ours.dtype != theirs.dtype:
        return False
    if ours.dtype == object:
        return bool((ours == theirs).all())
    size = np.abs(theirs[np.isfinite(theirs)]).max(initial=0.0)
    return np.allclose(ours, theirs, rtol=1e-11, atol=1e-13 * size, equal_nan=True)


def check_finite(code: str, values: FactorValues, rows: np.ndarray, table: Table) -> None:
    """Raise `DataError` if a numeric factor is infinite in rows that have no missing value."""
    if (infinite := rows & ~values.known).any():
        raise DataError(
            f"{code} is infinite in rows {examples(table.row_labels()[infinite])}. Correct the "
            "values, or replace them with NaN to make them missing."
        )


def count_dropped(found: Mapping[str, FactorValues]) -> Counter[str]:
    """Count, for each factor, the rows that it `dropped` and that nothing else makes missing."""
    dropped = {code: each.dropped for code, each in found.items() if each.dropped is not None}
    if not dropped:
        return Counter()
    gone = np.logical_or.reduce([e.missing & ~dropped.get(c, np.False_) for c, e in found.items()])
    return Counter({code: int(np.count_nonzero(rows & ~gone)) for code, rows in dropped.items()})


def check_width(count: int, cause: str) -> None:
    """Raise `LimitError` for a design with too many columns."""
    if count > limits.MAX_COLUMNS:
        raise LimitError(
            f"The design has at least {count:,} columns; the limit is {limits.MAX_COLUMNS:,} "
            f"(stqmle.limits.MAX_COLUMNS). {cause}"
        )


def read_values(
    code: str, result: Any, index: pd.Index, categorical: bool | None = None
) -> FactorValues:
    """Interpret what a factor's code returned.

    Parameters
    ----------
    code : str
        The code, for errors.
    result : object
        Its value.
    index : pandas.Index
        The rows that it was evaluated on.
    categorical : bool, optional
        What the factor was when the model was built. By default the type decides.
    """
    boxed = patsy_compat.unbox(result)
    data, contrast, declared = boxed or (result, getattr(result, "contrast", None), None)
    data = _one_per_row(code, data, index)
    if data.ndim == 2:
        if boxed or categorical:
            raise DataError(f"{code} has {data.shape[1]} columns; categories need exactly one.")
        return FactorValues(_matrix(code, data))
    column = clean(data)
    if column.dtype.kind == "c":
        raise DataError(f"{code} is complex; use its real part or its modulus.")
    if not boxed and not categorical and column.dtype.kind in "iuf":
        return FactorValues(column.to_numpy())
    if categorical is False:
        raise DataError(
            f"{code} was numeric when the model was built, but now holds "
            f"{examples(column.dropna().unique(), 3)}. Convert it with pd.to_numeric."
        )
    values = _categories(code, column, contrast, declared)
    return replace(values, inferred=not (boxed or isinstance(column.dtype, pd.CategoricalDtype)))


def _one_per_row(code: str, data: Any, index: pd.Index) -> Any:
    """Return a Series, or a DataFrame or array of several columns."""
    if isinstance(data, pd.Series | pd.DataFrame):
        if len(data) == len(index) and not data.index.equals(index):
            raise DataError(
                f"{code} has another index than the data, so its rows cannot be matched. Add it "
                "to the data as a column."
            )
    elif isinstance(data, np.ma.MaskedArray):
        data = np.where(np.ma.getmaskarray(data), np.nan, data.data)
    elif not isinstance(data, pd.api.extensions.ExtensionArray | pd.Index):
        data = np.asarray(data, dtype=object if isinstance(data, list | tuple) else None)
    if data.ndim not in (1, 2) or len(data) != len(index):
        raise DataError(
            f"{code} must give one value for each of the {len(index):,} rows, but its shape is "
            f"{data.shape}."
        )
    if data.ndim == 2 and data.shape[1] == 1:
        data = data.iloc[:, 0] if isinstance(data, pd.DataFrame) else data[:, 0]
    if data.ndim == 1 and not isinstance(data, pd.Series):
        return pd.Series(data, index=index, copy=False)
    return data


def _matrix(code: str, data: Any) -> np.ndarray:
    try:
        if isinstance(data, pd.DataFrame):
            return data.to_numpy(np.float64, na_value=np.nan)
        return np.asarray(data, dtype=np.float64)
    except (TypeError, ValueError):
        raise DataError(f"{code} has several columns, so they must all be numbers.") from None


def _categories(code: str, column: pd.Series, contrast: Any, declared: Any) -> FactorValues:
    if isinstance(column.dtype, pd.CategoricalDtype):
        values = FactorValues(column.cat.codes.to_numpy(), tuple(column.cat.categories), contrast)
    else:
        codes, found = factorize(column, code)
        levels = tuple(found.tolist())
        values = FactorValues(codes, levels, contrast).recode(patsy_compat.sort_levels(levels))
    if declared is None:
        return values
    declared = [each.item() if isinstance(each, np.number) else each for each in declared]
    listed = values.recode(declared)
    if (listed.data == UNSEEN).any():
        raise DataError(
            f"{code} has values that its levels= does not list: "
            f"{examples(values.levels_in(listed.data == UNSEEN))}. List them, or drop their rows."
        )
    return listed
