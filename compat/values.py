"""What a program returns, as JSON that any release can write, and how two such values differ."""

import numbers

import numpy as np
import pandas as pd

RELATIVE = 1e-5
"""Numbers agree within this share of themselves, as searches stop at slightly different places."""
FLOOR = 1e-8
"""They also agree within this share of the largest in their array, or a zero would never match."""


def plain(value):
    """Return dicts of arrays, each as its shape and a list of numbers, text and None for NaN."""
    if isinstance(value, dict):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, tuple):
        return plain({"length": len(value), **dict(enumerate(value))})
    if isinstance(value, pd.DataFrame):
        columns = {f"[{name}]": column.to_numpy() for name, column in value.items()}
        return plain({"index": value.index, "columns": value.columns, **columns})
    if isinstance(value, pd.Series):
        return plain({"index": value.index, "values": value.to_numpy()})
    if isinstance(value, pd.Index):
        return plain({"names": [*map(_label, value.names)], "labels": [*map(_label, value)]})
    if hasattr(value, "data_vars"):
        return plain(dict(value.data_vars))
    if hasattr(value, "dims"):
        axes = {name: pd.Index(c.values.ravel()) for name, c in value.coords.items() if c.ndim}
        return plain({"dims": list(value.dims), "coords": axes, "values": value.values})
    array = np.ma.filled(value.astype(float), np.nan) if np.ma.isMA(value) else np.asarray(value)
    return [list(array.shape), [_item(each) for each in array.ravel()]]


def _label(label):
    """Return text, since a coordinate or an id must not move even by a share of `RELATIVE`."""
    if isinstance(label, tuple):
        return ", ".join(map(_label, label))
    if isinstance(label, float | np.floating):
        return f"{label:.12g}"
    return repr(str(label)) if isinstance(label, str) else str(label)


def _item(item):
    if pd.isna(item):
        return None
    if isinstance(item, numbers.Integral | np.bool_):
        return int(item)
    if isinstance(item, numbers.Real):
        return float(item)
    if isinstance(item, np.datetime64):
        return str(pd.Timestamp(item))
    if isinstance(item, str | pd.Period | pd.Interval) or hasattr(item, "isoformat"):
        return str(item)
    raise TypeError(f"A program must return plain values, not {type(item).__name__}.")


def difference(old, new, where="result"):
    """Word the first difference between two results of `plain`, or return None.

    A dict may gain keys, as an exported Dataset may gain a variable. A table's columns are fixed.
    """
    if isinstance(old, dict) != isinstance(new, dict):
        return f"{where} is of another type"
    if isinstance(old, dict):
        for key in old:
            if key not in new:
                return f"{where} has lost {key}"
            if found := difference(old[key], new[key], f"{where}.{key}"):
                return found
        return None
    if old[0] != new[0]:
        return f"{where} had the shape {tuple(old[0])}, and has {tuple(new[0])}"
    largest = max((abs(a) for a in old[1] if isinstance(a, float) and np.isfinite(a)), default=0)
    for position, (a, b) in enumerate(zip(old[1], new[1], strict=True)):
        if a != b and not _close(a, b, FLOOR * largest):
            a, b = ("NaN" if each is None else each for each in (a, b))
            return f"{where}[{position}] was {a}, and is {b}"
    return None


def _close(a, b, floor):
    if {type(a), type(b)} not in ({float}, {float, int}) or not np.isfinite([a, b]).all():
        return False
    return abs(a - b) <= RELATIVE * abs(a) + floor
