"""Finding the columns from, to and weight in a table of edges, the links of W.

`read_edges` takes columns by name where they are named, and otherwise in order. Such tables usually
come from a CSV file, which is easily misread: with its row numbers as a column, its first edge as
the header, or the wrong separator. Each gives a wrong W without an error, so the other functions
look for their signs. A sign gives only a warning, as a sound table can show it too.
"""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from stqmle.errors import WeightsError, examples, warn

_ENDS = (("from", "to"), ("source", "target"), ("focal", "neighbor"), ("origin", "destination"))
_FROM, _TO = "from|orig|source|focal", "to|dest|target|neighbo"
_WEIGHT = {"weight", "weights", "w", "value"}
# What pandas, polars and R call a column without a heading, and what pandas and R call an index.
_UNNAMED = re.compile(r"|unnamed: \d+(\.\d+)?|\.\.\.\d+")
_INDEX = re.compile(_UNNAMED.pattern + "|index|level_0|x")
_NUMBER = re.compile(r"[-+]?\d[\d.]*(e[-+]?\d+)?")
_NO_WEIGHT = re.compile(
    r"(?!.*(inv|weight))(.*[ _.])?"
    r"(year|yr|month|date|time|period|[fgo]?id|objectid|code|fips|type|dist|distance)"
    r"([ _.](km|m|mi))?"
)


def column_names(frame: pd.DataFrame) -> list[str]:
    """Return the columns' names in lower case, without spaces or quotes around them."""
    return [str(name).strip('\ufeff \t\xa0"').lower() for name in frame.columns]


def named_ends(frame: pd.DataFrame) -> list[int]:
    """Return the positions of the columns called from and to, or the like, if there are both."""
    names = column_names(frame)
    return next(([*map(names.index, pair)] for pair in _ENDS if set(pair) <= set(names)), [])


def _is_whole(column: pd.Series) -> bool:
    """Return whether a column is numeric, and all the values that it has are whole."""
    return column.dtype.kind in "iuf" and bool((column.dropna() % 1 == 0).all())


def _counts_rows(column: pd.Series) -> bool:
    """Return whether a column counts up by one from 0 or 1, over more than three rows."""
    values = column.tolist() if _is_whole(column) and not column.hasnans else []
    return len(values) > 3 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _drop_saved_index(frame: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """Drop empty rows, empty unnamed columns, and leading columns that are a saved index.

    Also returns a sentence for a warning if what was dropped may have been data, or else "".
    """
    empty, names, warning = frame.isna().to_numpy(), column_names(frame), ""
    used = [not (_UNNAMED.fullmatch(name) and empty[:, j].all()) for j, name in enumerate(names)]
    frame = frame.iloc[~empty.all(axis=1), used]
    while len(names := column_names(frame)) > 2 and _INDEX.fullmatch(names[0]):
        first, named = frame.iloc[:, 0], named_ends(frame)
        if len(names) == 3 and (names[0] == "x" or not named):
            # If the first column is no index, it is the weight or the "from" of weighted edges.
            weight = frame.iloc[:, 0 if named else 2]
            alone = _UNNAMED.fullmatch(names[0]) and not _UNNAMED.fullmatch(names[1])
            may_be_index = named or (alone and names[2] not in _WEIGHT)
            if weight.dtype.kind in "iuf":
                may_be_index = may_be_index and first.is_unique and _is_whole(weight)
                warning = f"{first.name!r} is left out as a saved index." if may_be_index else ""
            if not may_be_index:
                break
        frame = frame.iloc[:, 1:]
    return frame, warning


def _first_holds_the_ids(frame: pd.DataFrame) -> bool:
    """Whether the first two of three columns list each pair once, and the last two do not."""
    first_two, last_two = (frame.iloc[:, j : j + 2].duplicated().any() for j in (0, 1))
    return bool(last_two and not first_two)


def _separator_warning(frame: pd.DataFrame) -> str:
    """Return a sentence if the first column's name holds a separator, so the file was not split."""
    first = str(frame.columns[0]) if frame.shape[1] else ""
    if not (separator := re.search(r"[;\t|]" if frame.shape[1] > 1 else r"[;\t|,]| (?=\S)", first)):
        return ""
    sep = r"\s+" if separator[0] == " " else separator[0]
    return (
        f"The file seems not to be split into columns: read it with pd.read_csv(path, "
        f"sep={sep!r}), and decimal=',' if it has decimal commas."
    )


def _header_warning(frame: pd.DataFrame) -> str:
    """Return a sentence if the columns' names may be a title, or an edge that the rows lack."""
    names, ends = column_names(frame), frame.iloc[:, :2]
    if names[:2] == ["i", "j"] or not all(isinstance(name, str) for name in frame.columns):
        return ""
    if re.match(_TO, names[0]) and re.match(_FROM, names[1]):
        return "Their names suggest the other direction."
    if _UNNAMED.fullmatch(names[1]):
        return "Their names look like a title: skip it with skiprows=."
    numbers = [bool(_NUMBER.fullmatch(name)) for name in names]
    like_an_edge = all(numbers[:2]) or ends.isin([*ends.columns]).to_numpy().any()
    like_a_weight = len(names) == 3 and numbers[2] and names[2] not in ("0", "2")
    if (like_an_edge or like_a_weight) and not (ends.astype(str) == ends.columns).all(axis=1).any():
        return "Their names may be its first edge: read a file without a header with header=None."
    return ""


def _weight_warning(frame: pd.DataFrame) -> str:
    """Return a sentence if the third column may be no weight, or the first may be row numbers."""
    names, first, last = column_names(frame), frame.iloc[:, 0], frame.iloc[:, -1]
    if len(names) < 3 or names[2] in _WEIGHT or last.dtype.kind not in "iuf":
        return ""
    numbered = not named_ends(frame) and (_UNNAMED.fullmatch(names[0]) or _counts_rows(first))
    if _counts_rows(last) or (numbered and last.dtype.kind != "f" and last.nunique() > 1):
        return "One looks like row numbers; if it is, drop it."
    if _NO_WEIGHT.fullmatch(names[2]) or last.isin(range(1900, 2101)).all():
        return f"The last ({examples(last.unique(), 3)}) does not look like weights."
    return ""


def _edge_weights(column: pd.Series, linked: np.ndarray) -> np.ndarray:
    """Return a column of weights as floats; each row that is `linked` must have a finite one."""
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    if len(bad := column[linked & ~np.isfinite(numbers)]):
        commas = any(re.search(r"\d,\d", str(value)) for value in bad.iloc[:100])
        remedy = "For decimal commas, read the file with decimal=','." if commas else ""
        raise WeightsError(
            f"The edges in rows {examples(bad.index)} lack a finite weight: {column.name!r} holds "
            f"{examples(bad)}. {remedy or 'Correct or drop them.'}"
        )
    return numbers


def read_edges(frame: pd.DataFrame) -> tuple[pd.Series, pd.Series, np.ndarray]:
    """Return each row's from, to and weight; "to" is missing for a unit without neighbours."""
    if frame.index.nlevels == 2 and frame.shape[1] == 1:  # libpysal's adjacency table
        frame = frame.reset_index()
    frame, warning = _drop_saved_index(frame)
    names = column_names(frame)
    if len(names) not in (2, 3) or not len(frame) or (len(names) == 2 and "weight" in names):
        raise WeightsError(
            f"W has {len(frame):,} rows and the columns {examples(frame.columns)}. An edge list "
            "has from, to and an optional weight; a square table has the same labels on both axes "
            f"(read it with index_col=0). {_separator_warning(frame)}".rstrip()
        )
    if not (ends := named_ends(frame)):
        warning, ends = _separator_warning(frame) or _header_warning(frame) or warning, [0, 1]
        first_is_weight = names[0].startswith("weight") and names[-1] not in _WEIGHT
        if len(names) == 3 and first_is_weight and not _first_holds_the_ids(frame):
            ends = [1, 2]
            if not warning and names[0] not in _WEIGHT:
                warning = "The weight was the first column."
    frame = frame.iloc[:, ends + [j for j in range(len(names)) if j not in ends]]
    if warning := warning or _weight_warning(frame):
        warn(
            f"W's columns {examples(frame.columns)} are read as "
            f"{'from, to and weight' if len(names) == 3 else 'from and to'}. {warning} To confirm "
            "this reading, pass only those columns, named 'from', 'to' and 'weight'."
        )
    source, target = frame.iloc[:, 0], frame.iloc[:, 1]
    if source.hasnans:
        raise WeightsError(
            f"The edges in rows {examples(frame.index[source.isna()])} lack their first unit. "
            "Correct or drop them. If a unit is called NA, read with keep_default_na=False."
        )
    if frame.shape[1] == 2:
        return source, target, np.ones(len(frame))
    return source, target, _edge_weights(frame.iloc[:, 2], target.notna().to_numpy())
