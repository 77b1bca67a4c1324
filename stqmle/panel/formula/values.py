"""The values of one factor of a formula on n rows: numbers, or positions in a list of levels.

A factor is one piece of Python code in a formula, such as ``np.log(rain)`` or ``C(region)``, and
`code` is its text. That code may return nearly anything: a Series, a list, a matrix, or the wrapper
made by ``C()``. `read_values` decides, by patsy's rules, whether the result is numeric or
categorical, and turns it into `FactorValues`, the one form that the rest of the package reads.

`FactorValues.data` takes one of three forms:

- numbers, (n,) or (n, q), dense or sparse;
- for a categorical factor, (n,) integer level codes: positions in `levels`, or `MISSING`, or
  `UNSEEN` for a level that the model was not fitted on;
- for a spline, whose q columns repeat over many rows, (n,) positions in `basis`, the matrix of its
  distinct rows.

A row is *known* if it is finite, or a valid level. It is *missing* if it is NaN or `MISSING`, and
then becomes a gap of the panel. A row that is neither (infinite, or unseen) is an error if the
model needs it. A row is *dropped* if it was made missing because the code's input was NaN, although
Python gave it a value, as it does to ``NaN > 0``. A categorical factor also carries the `contrast`
that was given to ``C()``, and is `inferred` if only its type made it categorical.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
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
        Numbers, (n,), (n, q) or sparse; or (n,) positions in `levels` or `basis`. A position in
        `levels` may also be `MISSING` or `UNSEEN`.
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
        """The number of levels of a categorical factor, or of columns q of a numeric one."""
        if self.levels is not None:
            return len(self.levels)
        numbers = self.data if self.basis is None else self.basis
        return 1 if numbers.ndim == 1 else numbers.shape[1]

    @cached_property
    def known(self) -> np.ndarray:
        """The (n,) mask of the rows that are finite in every column, or have a valid level.

        Only these can be stored in the design as they are; the others need a placeholder.
        """
        if self.levels is not None:
            return self.data >= 0
        if self.basis is None and self.data.ndim == 1:
            return np.isfinite(self.data)
        return ~self._in_any_column(lambda numbers: ~np.isfinite(numbers))

    @cached_property
    def missing(self) -> np.ndarray:
        """The (n,) mask of the rows that are NaN or have no level, and so become gaps.

        A row that is infinite, or has an unseen level, is not missing: it is to be reported.
        """
        if self.known.all():
            return np.zeros(len(self.known), dtype=bool)
        if self.levels is not None:
            return self.data == MISSING
        return self._in_any_column(np.isnan) & ~self._in_any_column(np.isinf)

    def _in_any_column(self, test: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return the (n,) mask of a numeric factor's rows in which some number passes `test`.

        `test` works entry by entry, as ``np.isnan`` does. It is applied only to the numbers that
        are stored: the entries of a sparse matrix, or the distinct rows in `basis`.
        """
        if sparse.issparse(self.data):
            entries = self.data.tocoo()
            return np.bincount(entries.row[test(entries.data)], minlength=entries.shape[0]) > 0
        passes = test(self.data if self.basis is None else self.basis)
        by_row: Any = passes if passes.ndim == 1 else passes.any(axis=1)
        return by_row if self.basis is None else by_row[self.data]

    def numbers(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return some `rows` of a dense numeric factor, by default all, as rows x q floats.

        That is the form that the design takes. A spline's rows are looked up in its `basis`.
        """
        chosen = self.data[rows] if self.basis is None else self.basis[self.data[rows]]
        return chosen.astype(np.float64, copy=False).reshape(len(chosen), self.size)

    def levels_in(self, rows: np.ndarray) -> tuple[Any, ...]:
        """Return, in their order, the levels that occur in the rows of a boolean mask.

        The design codes only the levels of the observed rows. Each of the `rows` must have a level.
        """
        assert self.levels is not None
        occurs = np.zeros(len(self.levels), dtype=bool)
        occurs[self.data if rows.all() else self.data[rows]] = True
        return tuple(level for level, kept in zip(self.levels, occurs, strict=True) if kept)

    def recode(self, levels: Sequence[Any]) -> FactorValues:
        """Return the same categorical values as positions in other `levels`, such as the model's.

        Codes from different rows, such as new data or another batch, then mean the same. A row
        whose level is not among them becomes `UNSEEN`. Missing rows stay missing.
        """
        assert self.levels is not None
        if tuple(levels) == self.levels:
            return self
        position = {level: j for j, level in enumerate(levels)}
        new_codes = [position.get(level, UNSEEN) for level in self.levels]
        # The last two entries are those that the codes UNSEEN = -2 and MISSING = -1 pick out.
        lookup = np.array([*new_codes, UNSEEN, MISSING], dtype=np.int32)
        return replace(self, data=lookup[self.data], levels=tuple(levels))

    def stored(self, levels: Sequence[Any] | None) -> np.ndarray:
        """Return the values as a design stores them, with a valid entry in every row.

        That is (n,) positions in `levels` or, if `levels` is None, (n, q) numbers. A row that is
        not known gets a placeholder: the first level, or the mean of the known rows. Such a row is
        a gap, so its value does not affect the fit, but NaN would spoil the sums.
        """
        if levels is not None:
            return self.recode(levels).data.clip(0)  # MISSING and UNSEEN are negative
        numbers = self.numbers()
        if self.known.all():
            return numbers
        placeholder = numbers[self.known].mean(axis=0) if self.known.any() else 0.0
        return np.where(self.known[:, None], numbers, placeholder)

    def without(self, rows: np.ndarray) -> FactorValues:
        """Return a copy of the values in which the rows of a boolean mask are missing.

        `Expression` drops rows by this, and then records them in the copy's `dropped` itself. The
        factor must be categorical, or hold plain dense numbers, which need no field but `data`.
        """
        if self.levels is not None:
            return replace(self, data=np.where(rows, MISSING, self.data))
        # Transposed, so that the mask runs over the rows of (n,) and (n, q) numbers alike.
        return FactorValues(np.where(rows, np.nan, self.data.T).T)


def read_values(
    code: str, result: Any, index: pd.Index, categorical: bool | None = None
) -> FactorValues:
    """Return what a factor's code evaluated to, as numbers or as categories.

    As in patsy, integers and floats are numeric unless they are inside ``C()``. Everything else,
    booleans included, is categorical.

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
    arguments_of_c = patsy_compat.unbox(result)
    inside_c = arguments_of_c is not None
    # `declared` is the levels= of C(). Without C(), patsy lets a result carry its own contrast.
    data, contrast, declared = arguments_of_c or (result, getattr(result, "contrast", None), None)
    data = _one_per_row(code, data, index)
    if data.ndim == 2:
        if inside_c or categorical:
            raise DataError(f"{code} has {data.shape[1]} columns; categories need exactly one.")
        return FactorValues(_matrix(code, data))
    column = clean(data)
    if column.dtype.kind == "c":
        raise DataError(f"{code} is complex; use its real part or its modulus.")
    if not inside_c and not categorical and column.dtype.kind in "iuf":
        return FactorValues(column.to_numpy())
    if categorical is False:
        raise DataError(
            f"{code} was numeric when the model was built, but now holds "
            f"{examples(column.dropna().unique(), 3)}. Convert it with pd.to_numeric."
        )
    values = _categories(code, column, contrast, declared)
    return replace(values, inferred=not (inside_c or isinstance(column.dtype, pd.CategoricalDtype)))


def _one_per_row(code: str, data: Any, index: pd.Index) -> Any:
    """Check that a factor's result has one entry for each row in `index`, in the same order.

    Return a Series if it has one column, and a DataFrame or array if it has several. The masked
    entries of a masked array become NaN.
    """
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
    """Return a factor's result of several columns, a frame or an array, as (n, q) floats.

    Such a factor is always numeric. Whatever converts to floats is taken, so booleans become 0 and
    1, and text such as "1.5" its number. A frame's missing values become NaN. If the conversion
    fails, the error names the factor by its `code`.
    """
    try:
        if isinstance(data, pd.DataFrame):
            return data.to_numpy(np.float64, na_value=np.nan)
        return np.asarray(data, dtype=np.float64)
    except (TypeError, ValueError):
        raise DataError(f"{code} has several columns, so they must all be numbers.") from None


def _categories(code: str, column: pd.Series, contrast: Any, declared: Any) -> FactorValues:
    """Return a column of labels as level codes, with the levels in the order that patsy would use.

    That is the order `declared` in ``C(x, levels=...)``, which must then list every value; or else
    that of a pandas Categorical; or else sorted order.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        values = FactorValues(column.cat.codes.to_numpy(), tuple(column.cat.categories), contrast)
    else:
        level_codes, labels = factorize(column, code)
        levels = tuple(labels.tolist())
        values = FactorValues(level_codes, levels, contrast)
        values = values.recode(patsy_compat.sort_levels(levels))
    if declared is None:
        return values
    declared = [level.item() if isinstance(level, np.number) else level for level in declared]
    recoded = values.recode(declared)
    unlisted = recoded.data == UNSEEN
    if unlisted.any():
        raise DataError(
            f"{code} has values that its levels= does not list: "
            f"{examples(values.levels_in(unlisted))}. List them, or drop their rows."
        )
    return recoded


def row_values(values: FactorValues, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Return some `rows` of a factor in a form that does not depend on how levels are numbered.

    That is rows x q numbers, or rows x 1 labels with None where one is missing. Two evaluations
    that met different levels can then be compared, to check that code means the same on part of the
    data as on all of it.
    """
    if values.levels is None:
        return values.numbers(rows)
    labels = pd.Series([*values.levels, None], dtype=object).to_numpy()  # MISSING picks the last
    return labels[values.data[rows], None]


def same_values(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether two evaluations of a factor, as rows of numbers or of labels, are the same.

    If a factor differs when evaluated on fewer rows, it depends on the others. Labels must be
    equal. Numbers may differ by rounding, and NaN equals NaN.
    """
    if first.shape != second.shape or first.dtype != second.dtype:
        return False
    if first.dtype == object:
        return bool((first == second).all())
    largest = np.abs(second[np.isfinite(second)]).max(initial=0.0)
    return np.allclose(first, second, rtol=1e-11, atol=1e-13 * largest, equal_nan=True)


def count_dropped(factors: Mapping[str, FactorValues]) -> Counter[str]:
    """Count, for each factor, its dropped rows that plain Python would have let into the fit.

    Those are the rows that it dropped, less those that are missing in any factor for an ordinary
    reason. The user is warned of them, as the sample is smaller than patsy's would be.
    """
    dropped = {code: f.dropped for code, f in factors.items() if f.dropped is not None}
    if not dropped:
        return Counter()
    missing_anyway = np.logical_or.reduce(
        [values.missing & ~dropped.get(code, np.False_) for code, values in factors.items()]
    )
    return Counter(
        {code: int(np.count_nonzero(rows & ~missing_anyway)) for code, rows in dropped.items()}
    )


def check_finite(code: str, values: FactorValues, rows: np.ndarray, table: Table) -> None:
    """Raise `DataError` if a factor is infinite in a row that would be used.

    `rows` is the mask of the rows of `table` in which no factor is missing.
    """
    infinite = rows & ~values.known
    if infinite.any():
        raise DataError(
            f"{code} is infinite in rows {examples(table.row_labels()[infinite])}. Correct the "
            "values, or replace them with NaN to make them missing."
        )


def check_width(count: int, cause: str) -> None:
    """Raise `LimitError` if a design of at least `count` columns is too wide; `cause` says why.

    A fit holds several square matrices of that order, so this is checked before any is built.
    """
    if count > limits.MAX_COLUMNS:
        raise LimitError(
            f"The design has at least {count:,} columns; the limit is {limits.MAX_COLUMNS:,} "
            f"(stqmle.limits.MAX_COLUMNS). {cause}"
        )
