"""Neighbours of polygons, by their outlines: a shared border need not have shared vertices."""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from stqmle.errors import WeightsError, check_choice, examples, warn
from stqmle.weights.links import Links, check_count, from_pairs
from stqmle.weights.matching import warn_of_other_orders

# A vertex on a slanted edge misses it by rounding: up to this share of the largest coordinate.
_ROUNDING = 1e-12


def _share_a_border(
    shapely: Any, first: np.ndarray, second: np.ndarray, slack: float
) -> np.ndarray:
    """Return whether each pair of touching polygons has more than points in common."""
    least = 1000 * slack
    boxes = shapely.bounds(first), shapely.bounds(second)
    overlap = np.minimum(*boxes)[:, 2:] - np.maximum(*boxes)[:, :2]
    shared, unsure = np.zeros(len(first), dtype=bool), overlap.max(axis=1) > least
    shared[unsure] = shapely.length(shapely.intersection(first[unsure], second[unsure])) > least
    # Snapping is slow, so it is kept for the pairs that seem to meet only at points.
    unsure &= ~shared
    ours = shapely.make_valid(shapely.snap(first[unsure], second[unsure], slack))
    theirs = shapely.make_valid(shapely.snap(second[unsure], ours, slack))
    shared[unsure] = shapely.length(shapely.intersection(ours, theirs)) > least
    return shared


def _only_overlapping(
    shapely: Any, shapes: np.ndarray, pairs: np.ndarray, slack: float
) -> list[tuple[int, int]]:
    """Return those of the 2 x K `pairs` of polygons that share an area, but no vertex."""
    points, owner = shapely.get_coordinates(shapes, return_index=True)
    vertex = np.unique(points @ [1, 1j], return_inverse=True)[1]
    has = sp.csr_array((np.ones(len(owner)), (owner, vertex)), (len(shapes), len(owner) + 1))
    pairs = pairs[:, has[pairs[0]].multiply(has[pairs[1]]).sum(axis=1) == 0]
    common = shapely.intersection(*shapes[pairs])
    return [*zip(*pairs[:, shapely.area(common) > slack * shapely.length(common)], strict=True)]


def polygons(frame: Any, kind: str, ids: str | Sequence[Any] | None) -> Links:
    """Link the polygons that touch; see `Weights.from_polygons`."""
    check_choice("kind", kind, ("queen", "rook"))
    shapes = getattr(frame, "geometry", None)
    if shapes is None or not shapes.geom_type.isin(["Polygon", "MultiPolygon"]).all():
        raise WeightsError("from_polygons needs a GeoDataFrame with a polygon in every row.")
    if isinstance(ids, str) and ids not in frame:
        raise WeightsError(f"ids={ids!r} is not a column; there are {examples(frame.columns)}.")
    labels = frame.index if ids is None else frame[ids] if isinstance(ids, str) else ids
    warn_of_other_orders(labels, geometry=shapes)
    shapely = importlib.import_module("shapely")  # geopandas has loaded it
    if (empty := np.flatnonzero(shapes.is_empty)).size:
        warn(f"The polygons at positions {examples(empty)} are empty, and have no neighbours.")
    inside, slack = shapes.representative_point(), _ROUNDING * np.abs(shapes.total_bounds).max()
    shapes = shapely.make_valid(shapes.to_numpy())
    pairs = shapely.STRtree(shapes).query(shapes, "dwithin", slack)
    check_count(pairs.shape[1] - len(shapes), "Look for polygons that cover many others.")
    pairs = pairs[:, pairs[0] < pairs[1]]
    if kind == "rook":
        pairs = pairs[:, _share_a_border(shapely, shapes[pairs[0]], shapes[pairs[1]], slack)]
    if overlapping := _only_overlapping(shapely, shapes, pairs, slack):
        warn(
            f"The polygons at positions {examples(overlapping, 3)} overlap without a vertex in "
            "common, and are taken as neighbours. If they are not, correct their outlines."
        )
    matrix = from_pairs(pairs[0], pairs[1], len(shapes))
    return Links(matrix, labels, f"{kind} polygons", np.column_stack([inside.x, inside.y]))
