"""Neighbours of scattered points: distance bands and nearest neighbours."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.spatial import KDTree

from stqmle.errors import WeightsError, check_choice, examples
from stqmle.weights.links import Links, check_count, from_pairs
from stqmle.weights.matching import warn_of_other_orders

EARTH_RADIUS = 6371.0
"""In kilometres."""


def read_points(x: Any, y: Any, ids: Any) -> tuple[np.ndarray, Any]:
    """Return N x 2 coordinates, and the ids: the coordinate pairs unless others are given."""
    try:
        points = np.column_stack([np.asarray(axis, dtype=np.float64) for axis in (x, y)])
    except (TypeError, ValueError):
        points = np.empty((0, 0))
    if points.shape[1] != 2 or not len(points) or (ids is not None and len(ids) != len(points)):
        raise WeightsError("x, y and any ids must each have one value for each unit.")
    if len(bad := np.flatnonzero(~np.isfinite(points).all(axis=1))):
        raise WeightsError(
            f"The coordinates at positions {examples(bad)} are not finite. Drop them."
        )
    warn_of_other_orders(ids, x=x, y=y)
    return points, pd.MultiIndex.from_arrays([np.asarray(x), np.asarray(y)]) if ids is None else ids


def _tree(points: np.ndarray, metric: str) -> KDTree:
    check_choice("metric", metric, ("planar", "great_circle"))
    if metric == "planar":
        return KDTree(points)
    if np.abs(points[:, 1]).max() > 90 or np.abs(points[:, 0]).max() > 360:
        raise WeightsError(
            "metric='great_circle' needs x = longitude and y = latitude in degrees, but they reach "
            f"{examples(np.abs(points).max(axis=0))}. Swap them, or use metric='planar'."
        )
    lon, lat = np.radians(points).T
    # Chords through the unit sphere order pairs as arcs do.
    return KDTree(
        np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    )


def distance_band(x: Any, y: Any, threshold: float, ids: Any, metric: str, power: float) -> Links:
    """Link the points within a distance; see `Weights.from_distance_band`."""
    points, ids = read_points(x, y, ids)
    if not 0 < threshold < np.inf:
        raise WeightsError(f"threshold={threshold!r} must be a positive distance.")
    tree, planar = _tree(points, metric), metric == "planar"
    reach = threshold if planar else 2 * np.sin(min(threshold / EARTH_RADIUS, np.pi) / 2)
    reach *= 1 + 1e-9  # a pair at the threshold itself must not be left to rounding
    sample = tree.data[:: max(1, len(points) // 500)]
    each = tree.query_ball_point(sample, reach, return_length=True).mean() - 1
    check_count(each * len(points), "Lower the threshold, and check its units.")
    rows, columns = tree.query_pairs(reach, output_type="ndarray").T
    matrix = from_pairs(rows, columns, len(points))
    if power:
        entries = matrix.tocoo()
        distance = np.linalg.norm(tree.data[entries.row] - tree.data[entries.col], axis=1)
        distance = distance if planar else 2 * EARTH_RADIUS * np.arcsin((distance / 2).clip(max=1))
        with np.errstate(divide="ignore"):
            matrix.data = distance**-power
    return Links(matrix, ids, f"within {threshold:g}{'' if planar else ' km'}", points)


def nearest(x: Any, y: Any, k: int, ids: Any, metric: str, symmetric: bool) -> Links:
    """Link each point to its nearest; see `Weights.from_knn`."""
    points, ids = read_points(x, y, ids)
    n = len(points)
    if not isinstance(k, int | np.integer) or not 0 < k < n:
        raise WeightsError(f"k={k!r} must be a whole number from 1 to {n - 1}.")
    check_count(n * k, "Lower k.")
    tree = _tree(points, metric)
    found = tree.query(tree.data, k + 1)[1]
    others = found != np.arange(n)[:, None]
    others[others.all(axis=1), -1] = False  # among coincident points, a point may miss itself
    rows, columns = np.arange(n).repeat(k), found[others]
    if symmetric:
        return Links(from_pairs(rows, columns, n), ids, f"{k} nearest, symmetrised", points)
    return Links(
        sp.csr_array((np.ones(n * k), (rows, columns)), (n, n)), ids, f"{k} nearest", points
    )
