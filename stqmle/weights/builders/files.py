"""GAL and GWT files, as GeoDa, spdep and libpysal write them."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import pandas as pd

from stqmle.errors import WeightsError, examples
from stqmle.weights.builders import listings
from stqmle.weights.links import Links

Lines = Iterator[tuple[int, list[str]]]

_COUNT = re.compile(r"[0-9]{1,12}")
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_FIELD = re.compile(r'"([^"]*)"|(\S+)')


def _decode(raw: bytes, encoding: str | None) -> str:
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


def _lines(text: str) -> Lines:
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text.strip("\ufeff\x1a")), 1):
        fields = [a or b for a, b in _FIELD.findall(line)] if '"' in line else line.split()
        if fields:
            yield number, fields


def _fault(number: int, fields: list[str], expected: str) -> WeightsError:
    return WeightsError(f"line {number} should be {expected}, but is {' '.join(fields)[:60]!r}.")


def _header(lines: Lines) -> int:
    """Return the number of units: alone on the line, or between a flag and two names."""
    number, fields = next(lines, (1, [""]))
    count = fields[min(1, len(fields) - 1)]
    # Three numbers are a link of a GWT file that has lost its header.
    is_link = len(fields) == 3 and re.fullmatch(r"[-+.,\deE]+", fields[2])
    if is_link or not _COUNT.fullmatch(count) or (len(fields) > 1 and fields[0] not in ("0", "1")):
        raise _fault(number, fields, "a header such as '49' or '0 49 layer id'")
    return int(count)


def _gal(lines: Lines) -> Links:
    count = _header(lines)
    listed: dict[str, list[str]] = {}
    for number, fields in lines:
        if len(fields) != 2 or not _COUNT.fullmatch(fields[1]) or fields[0] in listed:
            raise _fault(number, fields, "a new id and its number of neighbours")
        others: list[str] = []
        if int(fields[1]):
            number, others = next(lines, (number + 1, []))
        if len(others) != int(fields[1]):
            raise _fault(number, others, f"the {fields[1]} neighbours of {fields[0]!r}")
        listed[fields[0]] = others
    if len(listed) != count:
        raise WeightsError(f"the header promises {count:,} units, and {len(listed):,} follow.")
    return listings.neighbours(listed, "GAL file")


def _gwt(lines: Lines) -> Links:
    count, edges = _header(lines), []
    for number, fields in lines:
        try:
            source, target, weight = fields
            edges.append((source, target, float(weight)))
        except ValueError:
            raise _fault(number, fields, "two ids and a weight with a decimal point") from None
    links = listings.edge_list(pd.DataFrame(edges), description="GWT file")
    if len(links.ids) > count:
        raise WeightsError(f"the header promises {count:,} units, and {len(links.ids):,} follow.")
    return replace(links, lists_islands=len(links.ids) == count)


def read(path: str | os.PathLike[str], encoding: str | None) -> Links:
    """Read a file by its suffix; see `Weights.from_file`."""
    path, readers = Path(path), {".gal": _gal, ".gwt": _gwt}
    if path.suffix.lower() not in readers:
        raise WeightsError(
            f"W={str(path)!r} is not 'rook', 'queen' or a file ending in {examples(readers)}. Read "
            "other files into a DataFrame of edges."
        )
    try:
        links = readers[path.suffix.lower()](_lines(_decode(path.read_bytes(), encoding)))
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
