"""Matching labels that may differ in type: 1001, 1001.0, "1001" and "01001" are one unit."""

from __future__ import annotations

import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from stqmle.errors import WeightsError, examples

_WHOLE = re.compile(r"([-+]?[0-9]{1,40})(\.0*)?")
_NEAR = 0.02  # the share of the distance to the next unit within which a point is at a unit


def _key(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_key, label))
    if isinstance(label, bytes):
        label = label.decode(errors="replace")
    if isinstance(label, str) and (whole := _WHOLE.fullmatch(label)):
        return int(whole[1])
    return label  # equal numbers of any type already hash alike


def _points(index: pd.Index) -> np.ndarray | None:
    if index.nlevels != 2:
        return None
    axes = [np.asarray(index.get_level_values(level)) for level in range(2)]
    return np.column_stack(axes) if all(axis.dtype.kind in "iuf" for axis in axes) else None


def match_labels(known: pd.Index, wanted: pd.Index) -> np.ndarray:
    """Return the position in `known` of each label in `wanted`, or -1; both are unique."""
    if known.equals(wanted):
        return np.arange(len(known))
    position = np.full(len(wanted), -1)
    if known.nlevels == wanted.nlevels:
        position = known.get_indexer(wanted)
    if not len(loose := np.flatnonzero(position < 0)) or not len(known):
        return position
    places, points = _points(known), _points(wanted)
    if places is not None and points is not None:
        # The same places may have been through float32 or a text file.
        if len(known) > 1 and "f" in (places.dtype.kind, points.dtype.kind):
            distance, nearest = KDTree(places).query(points[loose], k=2)
            position[loose] = np.where(distance[:, 0] <= _NEAR * distance[:, 1], nearest[:, 0], -1)
    else:
        keys, asked = [*map(_key, known.tolist())], [*map(_key, wanted[loose].tolist())]
        counts, where = Counter(keys), {key: at for at, key in enumerate(keys)}
        if unclear := [at for at, key in zip(loose, asked, strict=True) if counts[key] > 1]:
            raise WeightsError(
                f"The labels {examples(wanted[unclear])} each match several ids that differ only "
                "in type or leading zeros. Give both sides the same type."
            )
        position[loose] = [where.get(key, -1) for key in asked]
    if (shared := pd.Index(position).duplicated(keep=False) & (position >= 0)).any():
        raise WeightsError(
            f"The labels {examples(wanted[shared])} match the same id, as they differ only in "
            "type, leading zeros or rounding. Spell each unit one way."
        )
    return position


def near_misses(known: pd.Index, absent: pd.Index) -> str:
    """Return a sentence on labels that would match but for case or spacing, if there are any."""

    def plain(label: Any) -> Any:
        return _key(re.sub(r"[\s_]+", "", str(label)).casefold())

    spelled = {plain(label): label for label in known[:200_000]}
    pairs = [(each, spelled[plain(each)]) for each in absent[:1000] if plain(each) in spelled]
    return f" Some differ only in case or spacing: {examples(pairs, 3)}." if pairs else ""
