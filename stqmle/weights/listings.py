"""Reading a W that the user has listed: edges, dicts, groups, tables, libpysal objects and files.

These are the readers behind the `Weights.from_...` constructors of those names. Each returns a
`Links` record: the sparse N x N matrix and the units' labels (ids). An *edge* is a link from one
unit to another, with a weight; `edge_tables` finds those three columns in a frame.

GAL and GWT files are read as GeoDa, spdep and libpysal write them. Both start with a header that
gives N. A GAL file then has two lines for each unit: its id and number of neighbours, and their
ids. A GWT file has a line for each edge.
"""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from stqmle.errors import WeightsError, examples, warn
from stqmle.weights.edge_tables import column_names, named_ends, read_edges
from stqmle.weights.links import Links, as_ids, check_count
from stqmle.weights.matching import (
    describe_variants,
    match_labels,
    near_misses,
    variants,
    warn_of_other_orders,
)


def _positions(ids: pd.Index, labels: Any, what: str) -> np.ndarray:
    """Return the position in `ids` of each label; `what` opens the error for any that lack one."""
    codes, distinct = pd.factorize(pd.Series(labels, dtype=None if len(labels) else object))
    position = match_labels(ids, as_ids(distinct.tolist()))
    if (position < 0).any() or (codes < 0).any():
        absent = distinct[position < 0]
        raise WeightsError(
            f"{what} {examples(absent) or 'missing labels'}, which are not among its ids."
            f"{near_misses(ids, absent)} Correct or add them."
        )
    return position[codes]


def _edge_matrix(
    ids: pd.Index, source: Any, target: Any, weight: Any, mirror: bool
) -> sp.csr_array:
    """Return the N x N matrix of some edges. One given twice with the same weight counts once.

    If `mirror`, and no edge is listed in both directions, all are taken to be mutual.
    """
    check_count(len(source))
    rows, columns = (_positions(ids, each, "W has links of") for each in (source, target))
    edges = pd.DataFrame({"row": rows, "column": columns, "weight": weight}).drop_duplicates()
    if len(clash := edges[edges.duplicated(["row", "column"])]):
        pairs = list(zip(ids[clash["row"]], ids[clash["column"]], strict=True))
        raise WeightsError(
            f"W gives the links {examples(pairs)} several weights. Keep one of each."
        )
    where, shape = (edges["row"].to_numpy(), edges["column"].to_numpy()), (len(ids), len(ids))
    matrix = sp.csr_array((edges["weight"].to_numpy(float), where), shape)
    if mirror:
        listed = sp.csr_array((1.0 * (where[0] != where[1]), where), shape)
        if not listed.multiply(listed.T).sum():
            return sp.csr_array(matrix + matrix.T)
    return matrix


def edge_list(frame: pd.DataFrame, ids: Any = None, description: str = "edge list") -> Links:
    """Read a frame of from, to and an optional weight; see `Weights.from_edges`."""
    source, target, weight = read_edges(frame)
    linked = target.notna().to_numpy()
    known = as_ids(source.unique().tolist() if ids is None else ids)
    if ids is None:
        others = as_ids(target[linked].unique().tolist())
        known = as_ids([*known, *others[match_labels(known, others) < 0]])
        # Ids such as "aB" and "Ab" may be two units; `align` sees whether the data have both.
        if twins := variants(known, case=False):
            warn(
                f"W has ids that {describe_variants(twins)} read_csv's skipinitialspace=True drops "
                "spaces after commas. To confirm that they are different units, list all units in "
                "Weights.from_edges(edges, ids)."
            )
    _positions(known, source[~linked], "W lists")
    matrix = _edge_matrix(known, source[linked], target[linked], weight[linked], mirror=True)
    if column_names(frame)[:2] == ["destination", "origin"] and (matrix != matrix.T).nnz:
        warn(
            "W's edges are read by name, so an origin's neighbours are its destinations; release "
            "0.1 read the columns in order. To choose the direction, name them 'from' and 'to'."
        )
    return Links(matrix, known, description, lists_islands=ids is not None)


def table(frame: pd.DataFrame) -> Links:
    """Read a square frame with the same labels on both axes, or else an edge list."""
    if frame.shape[0] != frame.shape[1]:
        return edge_list(frame)
    rows, columns = as_ids(frame.index), as_ids(frame.columns)
    order = match_labels(columns, rows)
    if (order < 0).any():
        if len(frame) <= 3 or named_ends(frame):
            return edge_list(frame)
        raise WeightsError(
            f"The rows {examples(rows[order < 0])} of the square W have no column of that label; "
            f"its columns are {examples(columns)}.{near_misses(columns, rows[order < 0])} Label "
            "both axes by unit."
        )
    try:
        values = frame.to_numpy(np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise WeightsError(f"The square W must hold only numbers: {error}.") from None
    return Links(values[:, order], rows, "table")


def neighbours(listed: Mapping[Any, Any], description: str = "neighbour list") -> Links:
    """Read a dict from each id to its neighbours, or to a dict of their weights."""
    source: list[Any] = []
    target: list[Any] = []
    weight: list[Any] = []
    for unit, others in listed.items():
        if isinstance(others, str) or not np.iterable(others):
            raise WeightsError(
                f"W[{unit!r}] is {others!r}; give a list of neighbours, even of one."
            )
        weighted = others if isinstance(others, Mapping) else dict.fromkeys(others, 1.0)
        source += [unit] * len(weighted)
        target += weighted.keys()
        weight += weighted.values()
    ids = as_ids(list(listed))
    numbers = pd.to_numeric(pd.Series(weight, dtype=object), errors="coerce").to_numpy(float)
    return Links(_edge_matrix(ids, source, target, numbers, mirror=False), ids, description)


def groups(labels: Any, ids: Any) -> Links:
    """Link all the units of each group; see `Weights.from_groups`."""
    if ids is None and not isinstance(labels, pd.Series | Mapping):
        raise WeightsError("Give ids=, or the groups as a Series or dict by unit.")
    labels = pd.Series(labels)
    warn_of_other_orders(ids, labels=labels)
    ids = as_ids(labels.index if ids is None else ids)
    codes, _ = pd.factorize(labels)
    if len(codes) != len(ids) or (codes < 0).any():
        raise WeightsError("Every id needs one group. A unit alone in its group has no neighbours.")
    sizes = np.bincount(codes).astype(float)
    check_count(sizes @ (sizes - 1), "Use smaller groups.")
    member = sp.csr_array((np.ones(len(ids)), (np.arange(len(ids)), codes)))
    return Links(member @ member.T - sp.identity(len(ids)), ids, "groups")


def is_libpysal(given: Any) -> bool:
    """Return whether this looks like a libpysal ``W``, ``WSP`` or ``Graph``."""
    return any(hasattr(type(given), name) for name in ("id_order", "unique_ids"))


def libpysal_object(given: Any, description: str = "libpysal") -> Links:
    """Read a libpysal object, whose ids are in the order of its sparse matrix."""
    ids = given.unique_ids if hasattr(type(given), "unique_ids") else given.id_order
    if ids is None:
        raise WeightsError("The libpysal weights have no ids. Use Weights(w.sparse, ids).")
    return Links(given.sparse, ids, description)


Lines = Iterator[tuple[int, list[str]]]

_COUNT = re.compile(r"[0-9]{1,12}")
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_FIELD = re.compile(r'"([^"]*)"|(\S+)')


def _decode(raw: bytes, encoding: str | None) -> str:
    """Return a file's text, in the given encoding or else the one that its bytes suggest."""
    if encoding is not None:
        return raw.decode(encoding)
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if 0 in raw[:2]:  # the header begins with a digit
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        # If the code page is another, the ids fail to match the data, which is an error.
        return raw.decode("cp1252")


def _split_lines(text: str) -> Lines:
    """Yield the number and the fields of each line that has any; a field may be in quotes."""
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text.strip("\ufeff\x1a")), 1):
        fields = [a or b for a, b in _FIELD.findall(line)] if '"' in line else line.split()
        if fields:
            yield number, fields


def _line_error(number: int, fields: list[str], expected: str) -> WeightsError:
    """Return the error for a line of a file that is not what was `expected`."""
    return WeightsError(f"line {number} should be {expected}, but is {' '.join(fields)[:60]!r}.")


def _read_header(lines: Lines) -> int:
    """Return the number of units: alone on the line, or between a flag and two names."""
    number, fields = next(lines, (1, [""]))
    count = fields[min(1, len(fields) - 1)]
    # Three numbers are a link of a GWT file that has lost its header.
    is_link = len(fields) == 3 and re.fullmatch(r"[-+.,\deE]+", fields[2])
    if is_link or not _COUNT.fullmatch(count) or (len(fields) > 1 and fields[0] not in ("0", "1")):
        raise _line_error(number, fields, "a header such as '49' or '0 49 layer id'")
    return int(count)


def _read_gal(lines: Lines) -> Links:
    """Return the binary links of a GAL file, checking the counts that it states."""
    count = _read_header(lines)
    listed: dict[str, list[str]] = {}
    for number, fields in lines:
        if len(fields) != 2 or not _COUNT.fullmatch(fields[1]) or fields[0] in listed:
            raise _line_error(number, fields, "a new id and its number of neighbours")
        others: list[str] = []
        if int(fields[1]):
            number, others = next(lines, (number + 1, []))
        if len(others) != int(fields[1]):
            raise _line_error(number, others, f"the {fields[1]} neighbours of {fields[0]!r}")
        listed[fields[0]] = others
    if len(listed) != count:
        raise WeightsError(f"the header promises {count:,} units, and {len(listed):,} follow.")
    return neighbours(listed, "GAL file")


def _read_gwt(lines: Lines) -> Links:
    """Return the weighted links of a GWT file, which cannot name units without neighbours."""
    count, edges = _read_header(lines), []
    for number, fields in lines:
        try:
            source, target, weight = fields
            edges.append((source, target, float(weight)))
        except ValueError:
            raise _line_error(number, fields, "two ids and a weight with a decimal point") from None
    links = edge_list(pd.DataFrame(edges), description="GWT file")
    if len(links.ids) > count:
        raise WeightsError(f"the header promises {count:,} units, and {len(links.ids):,} follow.")
    return replace(links, lists_islands=len(links.ids) == count)


def read_file(path: str | os.PathLike[str], encoding: str | None) -> Links:
    """Read a GAL or GWT file, by its suffix. Ids that are all plain integers become numbers."""
    path, readers = Path(path), {".gal": _read_gal, ".gwt": _read_gwt}
    if path.suffix.lower() not in readers:
        raise WeightsError(
            f"W={str(path)!r} is not 'rook', 'queen' or a file ending in {examples(readers)}. Read "
            "other files into a DataFrame of edges."
        )
    try:
        links = readers[path.suffix.lower()](_split_lines(_decode(path.read_bytes(), encoding)))
    except OSError as error:
        raise WeightsError(f"{path} cannot be opened: {error.strerror}. Check the path.") from None
    except (UnicodeError, LookupError) as error:
        raise WeightsError(
            f"{path} cannot be decoded ({error}). Name its code page, as in "
            "Weights.from_file(path, encoding='cp1250')."
        ) from None
    except WeightsError as error:
        raise WeightsError(f"{path} cannot be read: {error}") from None
    if all(_PLAIN_INTEGER.fullmatch(label) for label in links.ids):
        return replace(links, ids=[int(label) for label in links.ids])
    return links
