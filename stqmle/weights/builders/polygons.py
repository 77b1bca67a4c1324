"""Neighbours of polygons, by their outlines: a shared border need not have shared vertices."""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from stqmle.errors import WeightsError, check_choice, examples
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


def polygons(frame: Any, kind: str, ids: str | Sequence[Any] | None) -> Links:
    """Link the polygons that touch; see `Weights.from_polygons`."""
    check_choice("kind", kind, ("queen", "rook"))
    shapes = getattr(frame, "geometry", None)
    if (
        shapes is None
        or (~shapes.geom_type.isin(["Polygon", "MultiPolygon"]) | shapes.is_empty).any()
    ):
        raise WeightsError("from_polygons needs a GeoDataFrame with a polygon in every row.")
    if isinstance(ids, str) and ids not in frame:
        raise WeightsError(f"ids={ids!r} is not a column; there are {examples(frame.columns)}.")
    labels = frame.index if ids is None else frame[ids] if isinstance(ids, str) else ids
    warn_of_other_orders(labels, geometry=shapes)
    shapely = importlib.import_module("shapely")  # geopandas has loaded it
    inside, slack = shapes.representative_point(), _ROUNDING * np.abs(shapes.total_bounds).max()
    shapes = shapely.make_valid(shapes.to_numpy())
    pairs = shapely.STRtree(shapes).query(shapes, "dwithin", slack)
    check_count(pairs.shape[1] - len(shapes), "Look for polygons that cover many others.")
    pairs = pairs[:, pairs[0] < pairs[1]]
    if kind == "rook":
        pairs = pairs[:, _share_a_border(shapely, shapes[pairs[0]], shapes[pairs[1]], slack)]
    matrix = from_pairs(pairs[0], pairs[1], len(shapes))
    return Links(matrix, labels, f"{kind} polygons", np.column_stack([inside.x, inside.y]))
