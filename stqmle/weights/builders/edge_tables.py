"""Finding from, to and weight in a table of edges, and the signs that its file was misread."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from stqmle.errors import WeightsError, examples, warn

_ENDS = (("from", "to"), ("source", "target"), ("focal", "neighbor"), ("origin", "destination"))
_WEIGHT = {"weight", "weights", "w", "value"}
# What pandas, polars and R call a column without a heading, and what pandas calls an index.
_UNNAMED = re.compile(r"|unnamed: \d+(\.\d+)?|\.\.\.\d+")
_INDEX = re.compile(_UNNAMED.pattern + "|index|level_0|x")
_NUMBER = re.compile(r"[-+]?\d[\d.]*(e[-+]?\d+)?")
_NO_WEIGHT = re.compile(
    r"(.*[ _.])?(year|yr|month|date|time|period|[fgo]?id|objectid|code|fips|type|dist|distance)"
    r"([ _.](km|m|mi))?"
)
_NAME_THEM = "name the columns 'from', 'to' and, if there is one, 'weight'"


def _names(frame: pd.DataFrame) -> list[str]:
    return [str(name).strip('\ufeff \t\xa0"').lower() for name in frame.columns]


def _named_ends(names: list[str]) -> list[int]:
    pairs = [pair for pair in _ENDS if set(pair) <= set(names)]
    return [names.index(name) for name in pairs[0]] if pairs else []


def names_its_ends(frame: pd.DataFrame) -> bool:
    """Return whether two columns are called from and to, or the like."""
    return bool(_named_ends(_names(frame)))


def _counts_rows(column: pd.Series) -> bool:
    return (
        len(column) > 3
        and column.dtype.kind in "iuf"
        and not column.hasnans
        and column.iloc[0] in (0, 1)
        and bool((np.diff(column) == 1).all())
    )


def _without_extras(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop empty rows, empty columns without a heading, and any saved index."""
    empty, names = frame.isna().to_numpy(), _names(frame)
    used = [not (_UNNAMED.fullmatch(name) and empty[:, j].all()) for j, name in enumerate(names)]
    frame = frame.iloc[~empty.all(axis=1), used]
    while len(names := _names(frame)) > 2 and _INDEX.fullmatch(names[0]):
        first, unnamed = frame.iloc[:, 0], _UNNAMED.fullmatch(names[0])
        # Of three columns, an index may also be the "from" of weighted edges.
        is_extra = _named_ends(names) or (names[0] != "x" and len(names) > 3)
        could_be = unnamed and first.dtype.kind in "iuf" and first.is_unique
        if not (is_extra or (could_be and names[-1] not in _WEIGHT)):
            break
        frame = frame.iloc[:, 1:]
    return frame


def _check_shape(frame: pd.DataFrame) -> None:
    first = str(frame.columns[0]) if frame.shape[1] else ""
    separator = re.search(r"[;\t|]" if frame.shape[1] > 1 else r"[;\t|,]| (?=\S)", first)
    if separator:
        sep = r"\s+" if separator[0] == " " else separator[0]
        raise WeightsError(
            f"W has a column named {first[:60]!r}, so its file was not split into columns. Read it "
            f"with pd.read_csv(path, sep={sep!r}), and decimal=',' if it has decimal commas."
        )
    lacks_an_end = frame.shape[1] == 2 and "weight" in _names(frame)
    if frame.shape[1] not in (2, 3) or not len(frame) or lacks_an_end:
        raise WeightsError(
            f"W has {len(frame):,} rows and the columns {examples(frame.columns)}. An edge list "
            "has from, to and an optional weight; a square table has the same labels on both axes "
            "(read it with index_col=0)."
        )


def _check_heading(frame: pd.DataFrame) -> None:
    """Refuse columns whose names are the first edge of a file without a header."""
    names, ends = _names(frame), frame.iloc[:, :2]
    if not all(isinstance(name, str) for name in frame.columns):
        return
    remedy = f"Read a file without a header with header=None; otherwise {_NAME_THEM}."
    if names == ["0", "1", "2"][: len(names)]:  # pandas writes these for columns without names
        if not ((ends.iloc[:, 0] == 0) & (ends.iloc[:, 1] == 1)).any():
            warn(f"W's columns are named {examples(names)}, which may be its first edge. {remedy}")
    elif (
        all(_NUMBER.fullmatch(name) for name in names[:2])
        or ends.isin([*ends.columns]).to_numpy().any()
        or (len(names) == 3 and names[2] not in ("0", "2") and _NUMBER.fullmatch(names[2]))
    ):
        raise WeightsError(
            f"W's columns are named {examples(frame.columns)}, which look like its first edge. "
            + remedy
        )
    elif _UNNAMED.fullmatch(names[1]):
        raise WeightsError(
            f"W's columns are named {examples(frame.columns)}, as if its file began with a title. "
            f"Skip that with skiprows=, or {_NAME_THEM}."
        )


def _check_third_column(frame: pd.DataFrame) -> None:
    """Warn of three columns that may be row numbers, from and to, or whose last is no weight."""
    names = _names(frame)
    if len(names) < 3 or names[2] in _WEIGHT:
        return
    first, last = frame.iloc[:, 0], frame.iloc[:, 2]
    suspect = not _named_ends(names) and (_UNNAMED.fullmatch(names[0]) or _counts_rows(first))
    if _counts_rows(last) or (suspect and last.dtype.kind != "f" and last.nunique() > 1):
        warn(
            f"W's columns {examples(frame.columns)} are read as from, to and weight, but one looks "
            f"like row numbers. If so, drop it; otherwise {_NAME_THEM}."
        )
    elif last.dtype.kind in "iuf" and (
        (_NO_WEIGHT.fullmatch(names[2]) and not re.search("inv|weight", names[2]))
        or last.isin(range(1900, 2101)).all()
    ):
        warn(
            f"W's column {last.name!r} ({examples(last.unique(), 3)}) is read as the links' "
            f"weights, but does not look like weights. If it is not, drop it; otherwise "
            f"{_NAME_THEM}."
        )


def _weights(column: pd.Series, linked: np.ndarray) -> np.ndarray:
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
    frame = _without_extras(frame)
    _check_shape(frame)
    names = _names(frame)
    if not (ends := _named_ends(names)):
        _check_heading(frame)
        ends = [1, 2] if len(names) == 3 and names[0].startswith("weight") else [0, 1]
    frame = frame.iloc[:, ends + [j for j in range(len(names)) if j not in ends]]
    _check_third_column(frame)
    source, target = frame.iloc[:, 0], frame.iloc[:, 1]
    if source.hasnans:
        raise WeightsError(
            f"The edges in rows {examples(frame.index[source.isna()])} lack their first unit. "
            "Correct or drop them. If a unit is called NA, read with keep_default_na=False."
        )
    if frame.shape[1] == 2:
        return source, target, np.ones(len(frame))
    return source, target, _weights(frame.iloc[:, 2], target.notna().to_numpy())
