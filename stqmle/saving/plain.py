"""Arrays and labels as built-in values, which mean the same under every NumPy and pandas.

`take_apart` turns a value into a `Plain`: the name of one of `BUILDERS`, and the arguments from
which that makes it again. The arguments may be arrays or labels themselves, and the pickler takes
those apart in turn. The names are part of the saved format.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

Plain = tuple[str, tuple[Any, ...]]

# pandas 2.2 renamed these frequencies. Files hold the new names.
_FREQUENCIES = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
_MASKED = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)


def frequency(name: str) -> str:
    """Return the name of a Period's frequency in its current spelling."""
    return re.sub(r"^(\d*)([AHTSLUN])(?=-|$)", lambda m: m[1] + _FREQUENCIES[m[2]], name)


def readable(name: str) -> str:
    """Return the name of a frequency as this pandas reads it; 2.1 has no "Y-DEC"."""
    try:
        pd.PeriodDtype(name := frequency(name))
    except ValueError:
        return name.replace("Y-", "A-")
    return name


def column(labels: pd.Index | pd.Series) -> Any:
    """Return the values of an index or a Series, as a NumPy array if they are one."""
    return labels.to_numpy() if isinstance(labels.dtype, np.dtype) else labels.array


def _zone(zone: Any) -> Any:
    """Return a time zone's name, from zoneinfo or pytz; the zone itself if it has none."""
    return getattr(zone, "key", None) or getattr(zone, "zone", None) or zone


def _numpy(value: Any) -> Plain | None:
    """Return a NumPy array, scalar or dtype, or a CSR array, taken apart; or else None."""
    if isinstance(value, sp.sparray) and value.format == "csr":
        return "sparse", (value.data, value.indices, value.indptr, value.shape)
    if isinstance(value, np.dtype):
        return None if value.names else ("dtype", (value.str,))
    if isinstance(value, np.generic):
        return "item", (np.asarray(value),)
    if type(value) is not np.ndarray or value.dtype.names:
        return None
    if value.dtype.kind in "OT":
        return "objects", (value.ravel().tolist(), value.shape)
    return "array", (value.tobytes(), value.dtype.str, value.shape)


def _extension_array(value: Any) -> Plain | None:
    """Return one of pandas' own kinds of array taken apart; None for a kind not known here."""
    if isinstance(value, pd.Categorical):
        return "categorical", (np.array(value.codes), value.categories, bool(value.ordered))
    if isinstance(value, pd.arrays.PeriodArray):
        return "periods", (value.asi8, frequency(value.freqstr))
    if isinstance(value, pd.arrays.DatetimeArray):
        instants = value if value.tz is None else value.tz_convert(None)
        return "dates", (np.asarray(instants), value.tz)
    if isinstance(value, pd.arrays.IntervalArray):
        return "intervals", (value.left, value.right, value.closed)
    if isinstance(value, _MASKED):
        numbers = value.to_numpy(value.dtype.numpy_dtype, na_value=0)
        return "masked", (numbers, np.array(value.isna()), value.dtype.name)
    if isinstance(value.dtype, pd.StringDtype):
        codes, labels = pd.factorize(value)
        return "text", (codes.astype(np.int32), list(labels))
    if isinstance(value.dtype, pd.SparseDtype | pd.ArrowDtype):
        return "same", (np.asarray(value),)
    return None


def _pandas(value: Any) -> Plain | None:
    """Return a pandas scalar, index, Series or array, or a time zone, taken apart; or else None."""
    if isinstance(value, tzinfo) and isinstance(_zone(value), str):  # pandas 2 has pytz's
        return "zone", (_zone(value),)
    if value is pd.NA or value is pd.NaT:
        return "missing", (value is pd.NaT,)
    if isinstance(value, pd.Timestamp | pd.Period | pd.Interval):
        return "first", (pd.array([value]),)
    if isinstance(value, pd.Timedelta):
        return "duration", (value.to_timedelta64(),)
    if isinstance(value, pd.RangeIndex):
        return "range", (value.start, value.stop, value.step, value.name)
    if isinstance(value, pd.MultiIndex):
        codes = [np.asarray(each) for each in value.codes]
        return "levels", (list(value.levels), codes, list(value.names))
    if isinstance(value, pd.Index):
        return "index", (column(value), value.name)
    if isinstance(value, pd.Series):
        return "series", (column(value), value.index, value.name)
    return _extension_array(value) if isinstance(value, pd.api.extensions.ExtensionArray) else None


def take_apart(value: Any) -> Plain | None:
    """Return the name of one of `BUILDERS` and its arguments; None for another library's object."""
    return _numpy(value) or _pandas(value)


def _objects(items: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    """Return an array of objects, without NumPy reading tuples among them as another axis."""
    return np.fromiter(items, object, len(items)).reshape(shape)


def _periods(ticks: np.ndarray, freq: str) -> Any:
    """Return periods from their integer ordinals and the saved name of their frequency."""
    return pd.arrays.PeriodArray(ticks, dtype=pd.PeriodDtype(readable(freq)))


def _dates(instants: np.ndarray, zone: Any) -> Any:
    """Return dates from their saved instants, which are in UTC if there is a time `zone`."""
    dates = pd.DatetimeIndex(instants)
    return (dates if zone is None else dates.tz_localize("UTC").tz_convert(zone)).array


def _masked(numbers: np.ndarray, lost: np.ndarray, dtype: str) -> Any:
    """Return a nullable array of `numbers`, which is missing where `lost` is true."""
    values = pd.array(numbers, dtype=dtype)
    values[lost] = pd.NA
    return values


def _text(codes: np.ndarray, labels: list[str]) -> Any:
    """Return text in whichever type this pandas gives it by default."""
    return column(pd.Series([*labels, None]).iloc[codes])


BUILDERS: dict[str, Callable[..., Any]] = {
    "sparse": lambda *parts: sp.csr_array(parts[:3], shape=parts[3]),
    "dtype": np.dtype,
    "item": lambda array: array[()],
    "objects": _objects,
    "array": lambda data, dtype, shape: np.ndarray(shape, dtype, bytearray(data)),
    "categorical": lambda codes, levels, ordered: pd.Categorical.from_codes(codes, levels, ordered),
    "periods": _periods,
    "dates": _dates,
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "masked": _masked,
    "text": _text,
    "same": lambda value: value,
    "missing": lambda is_time: pd.NaT if is_time else pd.NA,
    "first": lambda values: values[0],
    "zone": lambda name: pd.Timestamp(0, tz=name).tz,
    "duration": pd.Timedelta,
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "levels": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "index": lambda values, name: pd.Index(values, values.dtype, name=name, tupleize_cols=False),
    "series": lambda values, index, name: pd.Series(values, index, values.dtype, name),
}
