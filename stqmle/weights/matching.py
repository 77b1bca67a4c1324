"""Matching the labels of units across sources, and noticing labels that were meant to match.

The data and W often come from different files, which may give one unit different types: 1001,
1001.0, "1001" and "01001". `match_labels` takes those as the same, and likewise pairs of
coordinates that differ only by rounding.

Labels that differ in spacing, case or Unicode form (*variants*) are never matched, as they may be
different units. They are probably meant as one, so the rest of the module finds them for warnings
and errors.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from stqmle.errors import WeightsError, examples, warn

_WHOLE = re.compile(r"([-+]?[0-9]{1,40})(\.0*)?")
_NEAR = 0.02  # the share of the distance to the next unit within which a point is at a unit


def _comparable(label: Any) -> Any:
    """Return a label as it is compared: text that spells a whole number becomes that number."""
    if isinstance(label, tuple):
        return tuple(map(_comparable, label))
    if isinstance(label, bytes):
        label = label.decode(errors="replace")
    if isinstance(label, str) and (whole := _WHOLE.fullmatch(label)):
        return int(whole[1])
    return label  # equal numbers of any type already hash alike


def _as_points(index: pd.Index) -> np.ndarray | None:
    """Return labels that are pairs of numbers as (n, 2) coordinates; None for any other labels."""
    if index.nlevels != 2:
        return None
    axes = [np.asarray(index.get_level_values(level)) for level in range(2)]
    return np.column_stack(axes) if all(axis.dtype.kind in "iuf" for axis in axes) else None


def match_points(places: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return which of two or more `places` each point is at, or -1; both have a row for each.

    The same places may have been through float32 or a text file. So a point is at its nearest place
    if that is within 2% of its distance to the second nearest.
    """
    distance, nearest = KDTree(places).query(points, k=2)
    return np.where(distance[:, 0] <= _NEAR * distance[:, 1], nearest[:, 0], -1)


def match_labels(known: pd.Index, wanted: pd.Index) -> np.ndarray:
    """Return the position in `known` of each label in `wanted`, or -1; both are unique.

    Equal labels match first. The rest match if they spell the same whole number, or are coordinates
    that differ by rounding. A match that is then not one to one raises `WeightsError`.
    """
    if known.equals(wanted):
        return np.arange(len(known))
    position = np.full(len(wanted), -1)
    if known.nlevels == wanted.nlevels:
        position = known.get_indexer(wanted)
    unmatched = np.flatnonzero(position < 0)
    if not len(unmatched) or not len(known):
        return position
    places, points = _as_points(known), _as_points(wanted)
    if places is not None and points is not None:
        if len(known) > 1 and "f" in (places.dtype.kind, points.dtype.kind):
            position[unmatched] = match_points(places, points[unmatched])
    else:
        keys, asked = (
            [*map(_comparable, known.tolist())],
            [*map(_comparable, wanted[unmatched].tolist())],
        )
        counts, where = Counter(keys), {key: at for at, key in enumerate(keys)}
        if unclear := [at for at, key in zip(unmatched, asked, strict=True) if counts[key] > 1]:
            raise WeightsError(
                f"The labels {examples(wanted[unclear])} each match several ids that differ only "
                "in type or leading zeros. Give both sides the same type."
            )
        position[unmatched] = [where.get(key, -1) for key in asked]
    if (shared := pd.Index(position).duplicated(keep=False) & (position >= 0)).any():
        raise WeightsError(
            f"The labels {examples(wanted[shared])} match the same id, as they differ only in "
            "type, leading zeros or rounding. Spell each unit one way."
        )
    return position


def same_numbers(labels: pd.Index) -> list[list[Any]]:
    """Return the groups of distinct labels that spell one number, as "007", "7" and 7 do."""
    groups = defaultdict(list)
    for label in labels.tolist():
        groups[_comparable(label)].append(label)
    return [group for group in groups.values() if len(group) > 1]


def warn_of_other_orders(ids: Any, **given: Any) -> None:
    """Warn if Series that are paired by position would be paired otherwise by their indexes.

    `given` are a builder's other arguments, by name. One of them may have been sorted alone.
    """
    named = {**given, "ids": ids}.items()
    indexes = [(name, each.index) for name, each in named if isinstance(each, pd.Series)]
    if not indexes:
        return
    (first, index), remedy = indexes[0], "Put them in one order, or pass .to_numpy() to confirm."
    for name, other in indexes[1:]:
        if not other.equals(index) and other.isin(index).any():
            warn(
                f"{first} and {name} have different indexes ({examples(index, 3)}; "
                f"{examples(other, 3)}), but are paired by position. {remedy}"
            )
            return
    if ids is None or isinstance(ids, pd.Series) or index.equals(pd.RangeIndex(len(index))):
        return
    labels = pd.Index(list(ids))
    if labels.nlevels == index.nlevels and not labels.equals(index) and labels.isin(index).all():
        warn(
            f"{first} is indexed by the ids in another order ({examples(index, 3)}; ids has "
            f"{examples(labels, 3)}), but they are paired by position. {remedy}"
        )


def canonical_text(label: Any) -> str:
    """Return the same text for all labels that `match_labels` takes as one: "7" for 7.0 or "07"."""
    key = _comparable(label)
    whole = isinstance(key, float | np.floating) and float(key).is_integer()
    return str(int(key) if whole else key)


def near_misses(known: pd.Index, absent: pd.Index) -> str:
    """Return a sentence on `absent` labels that are variants of `known` ones; "" if none is."""

    def plain(label: Any) -> Any:
        """Return a label without case, spaces or underscores."""
        return _comparable(folded(str(label)).replace("_", ""))

    spelled = {plain(label): label for label in known[:200_000]}
    pairs = [(each, spelled[plain(each)]) for each in absent[:1000] if plain(each) in spelled]
    if not pairs:
        return ""
    return f" Some differ only in case or spacing, or in Unicode form: {examples(pairs, 3)}."


# Zero-width spaces and joiners, the byte order mark and the soft hyphen.
_INVISIBLE = dict.fromkeys([0x200B, 0x200C, 0x200D, 0x2060, 0xFEFF, 0xAD])


def folded(label: str, case: bool = True) -> str:
    """Return a label without spaces, in one Unicode form and, if `case`, in one case."""
    if not label.isascii():
        label = unicodedata.normalize("NFKC", label.translate(_INVISIBLE))
    return "".join((label.casefold() if case else label).split())


def variants(labels: Iterable[Any], case: bool = True) -> list[list[str]]:
    """Return the groups of distinct labels that differ only in spacing, case or Unicode form."""
    texts = [str(label) for label in labels if isinstance(label, str)]
    plain = [folded(text, case) for text in texts]
    if len(set(plain)) == len(plain):
        return []
    groups = defaultdict(list)
    for text, meant in zip(texts, plain, strict=True):
        groups[meant].append(text)
    return [group for group in groups.values() if len(group) > 1]


def describe_variants(groups: list[list[str]]) -> str:
    """Return the end of a sentence that lists some groups of variants, and gives the remedy."""

    def shown(group: list[str]) -> str:
        """Return up to three labels, with escapes if they would look the same in print."""
        alike = len({unicodedata.normalize("NFKC", each) for each in group}) < len(group)
        return " and ".join(map(ascii if alike else repr, group[:3]))

    rest = f"; and {len(groups) - 3:,} more" if len(groups) > 3 else ""
    return (
        f"differ only in spacing, case or Unicode form: {'; '.join(map(shown, groups[:3]))}{rest}. "
        "If they mean the same, spell them one way, as .str.strip().str.lower()"
        ".str.normalize('NFKC') does."
    )


def warn_of_variants(what: str, levels: Iterable[Any]) -> None:
    """Warn if some of the distinct `levels` of `what` look like misspellings of each other."""
    if groups := variants(levels):
        warn(f"{what} has separate levels that {describe_variants(groups)}")
