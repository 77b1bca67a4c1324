"""One plain form for each kind of column, and checks on what a column holds."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from stqmle.errors import DataError, examples

_NUMBER_TEXT = re.compile(r"\s*[<>]?[-+\u2212$€£]?\s*[.,]?\d[\d.,' ]*([eE][-+]?\d+)?\s*%?\s*")
_MOSTLY = 0.8
_OBJECT_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian", "julian")
_FILL_CODES = np.concatenate(
    [
        [-99.99, -999, -999.9, -9999, -99999, -999999, 9999, 99999, 999999],
        [-327.68, -32767, -32768, 32767, 65535, -(2**31), 2**31 - 1, 2**32 - 1],
        [1e20, -1e20, -1e30, 9.96921e36, -9.96921e36, -3.4e38, -3.402823e38, 3.402823e38],
    ]
)


def clean(column: pd.Series) -> pd.Series:
    """Return a column with numbers as int64 or float64, and dates as datetime64.

    Narrow integers would overflow in a formula, and NumPy functions stumble on ``pd.NA``.
    Labels keep their type. Nothing is copied if the column is already plain.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype | pd.PeriodDtype | pd.DatetimeTZDtype):
        return column
    if isinstance(dtype, pd.SparseDtype):
        return clean(column.sparse.to_dense())
    if types.is_object_dtype(dtype):
        return _from_objects(column)
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind not in "iufbU":
        return clean(_like(column, column.array.__arrow_array__().to_pandas().array))
    # NumPy converts, since pandas would change the warning filters that Dask's threads share.
    if dtype.kind == "b":
        plain = not column.hasnans
        return _like(column, np.asarray(column, bool)) if plain else column.astype("boolean")
    if dtype.kind not in "iuf" or dtype in (np.int64, np.float64):
        return column
    whole = dtype.kind != "f" and not column.hasnans
    if whole and (dtype.kind == "i" or not len(column) or column.max() < 2**63):
        return _like(column, np.asarray(column, np.int64))
    return _like(column, column.to_numpy(np.float64, na_value=np.nan))


def _like(column: pd.Series, values: Any) -> pd.Series:
    return pd.Series(values, index=column.index, name=column.name, copy=False)


def _from_objects(column: pd.Series) -> pd.Series:
    kind = types.infer_dtype(column, skipna=True)
    if kind == "string":
        return column
    known = column.notna().to_numpy()
    if not known.any():
        return _like(column, np.full(len(column), np.nan))
    if not known.all():
        kind = types.infer_dtype(column[known])
    if kind == "integer" and known.all():
        return _like(column, pd.to_numeric(column))
    if kind in _OBJECT_NUMBERS:
        return _like(column, np.where(known, column.to_numpy(), np.nan).astype(np.float64))
    if kind == "boolean":
        return clean(column.astype("boolean"))
    # Satellite products call their calendar Julian, and mean the ordinary date as written.
    if getattr(column.iloc[known.argmax()], "calendar", None) in _REAL_CALENDARS:
        with contextlib.suppress(ValueError, TypeError):  # a Julian 29 February; two calendars
            codes, dates = pd.factorize(column, sort=True)
            stamps = np.array([date.isoformat() for date in dates] + ["NaT"], dtype="M8[us]")
            # Days that are consecutive on their own calendar must stay so, as in October 1582.
            if len(set(np.diff(stamps[:-1]))) <= len(set(np.diff(dates))):
                return _like(column, stamps[codes])
    return column


def factorize(column: pd.Series, what: str) -> tuple[np.ndarray, pd.Index]:
    """Return each row's code (-1 if missing) and the distinct values, in order of appearance."""
    try:
        codes, values = pd.factorize(column)
    except (TypeError, NotImplementedError) as error:
        raise DataError(
            f"{what} holds values that cannot be labels ({error}); use numbers or text."
        ) from None
    if isinstance(values, pd.CategoricalIndex):
        values = values.categories.take(values.codes)
    return codes, values


def check_complete(codes: np.ndarray, index: pd.Index, what: str) -> None:
    """Raise `DataError` if a column that places rows in the panel has missing values."""
    if len(codes) and codes.min() < 0:
        raise DataError(
            f"{what} is missing in rows {examples(index[codes < 0])}. Such rows have no place "
            "in the panel: fill in the values or drop the rows."
        )


def numbers_as_text(name: str, codes: np.ndarray, levels: Sequence[Any]) -> str:
    """Return a sentence if text is nearly all numbers, and otherwise an empty string."""
    sample = levels[:5000]  # these decide it as well as millions
    numeric = np.array([bool(_NUMBER_TEXT.fullmatch(str(level))) for level in sample])
    counts = np.bincount(codes[codes >= 0], minlength=len(levels))[: len(sample)]
    if not numeric.any() or max(numeric.mean(), counts[numeric].sum() / counts.sum()) < _MOSTLY:
        return ""
    text = pd.Series(sample, dtype=object)
    odd = text[pd.to_numeric(text, errors="coerce").isna()]
    return (
        f"{name} is text, but holds numbers ({examples(odd if len(odd) else text)}"
        f"{' do not parse' if len(odd) else ''}). Convert it with pd.to_numeric, or read the "
        f"file with decimal= and na_values=."
    )


def may_have_fill_code(values: np.ndarray) -> bool:
    """Whether the least or greatest value is a common no-data code."""
    return bool(_is_fill(np.array([np.fmin.reduce(values), np.fmax.reduce(values)])).any())


def fill_codes(name: object, values: np.ndarray, observed: np.ndarray) -> Iterator[str]:
    """Yield a doubt if an extreme of a column is a common no-data code, far from the rest."""
    if not may_have_fill_code(values):
        return
    values = values[observed]
    for extreme in {np.fmin.reduce(values), np.fmax.reduce(values)}:
        rest = values[(values != extreme) & np.isfinite(values)]
        if not len(rest) or not _is_fill(np.array([extreme]))[0]:
            continue
        low, high = float(rest.min()), float(rest.max())
        if max(low - extreme, extreme - high) > (high - low) / 2 or extreme < 0 <= low:
            yield (
                f"{name!r} is {extreme:g} in {np.count_nonzero(values == extreme):,} rows, and "
                f"between {low:g} and {high:g} elsewhere. That looks like a fill code, and is "
                "being used as data; if it means no data, replace it with NaN."
            )


def _is_fill(values: np.ndarray) -> np.ndarray:
    return (np.abs(values[:, None] / _FILL_CODES - 1) < 5e-7).any(axis=1)
