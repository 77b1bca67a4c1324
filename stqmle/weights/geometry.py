"""Rook and queen neighbours of points on a lattice, whatever its units and rounding.

Neighbours of scattered points: distance bands and nearest neighbours.

Neighbours of polygons, by their outlines: a shared border need not have shared vertices.
"""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.spatial import KDTree

from stqmle.errors import WeightsError, check_choice, examples, warn
from stqmle.weights.links import Links, check_count, from_pairs
from stqmle.weights.matching import warn_of_other_orders

_STEPS = {"rook": ((1, 0), (0, 1)), "queen": ((1, 0), (0, 1), (1, 1), (1, -1))}
_FLOAT32 = float(np.finfo(np.float32).eps)


def _not_a_lattice(why: str) -> WeightsError:
    return WeightsError(
        f"The coordinates are not a lattice: {why}. For a raster, use its row and column or its "
        "own projection. For scattered points, pass W=Weights.from_distance_band(...) or "
        "Weights.from_knn(...); for areas, Weights.from_polygons(...)."
    )


def _rounding(values: np.ndarray, step: float) -> float:
    """Return the last decimal place of the values, if it is fine enough to leave a lattice."""
    for place in 10.0 ** -np.arange(8):
        if np.abs(values / place - np.round(values / place)).max() < 0.02:
            return place if step >= 3 * place else 0.0
    return 0.0


def axis_positions(values: np.ndarray, name: str) -> tuple[np.ndarray, float]:
    """Return each value's position along an axis, and the step."""
    code, distinct = pd.factorize(values, sort=True)
    gaps, noise = np.diff(distinct), 4 * _FLOAT32 * np.abs(distinct).max()
    if not len(gaps):
        return np.zeros(len(values), dtype=np.int64), np.nan
    # One line of the lattice may come with several values that differ in their last digits.
    real = (gaps >= 1) | (gaps > min(noise, 0.02 * gaps.max()))
    step = gaps[real & (gaps < 1.5 * gaps[real].min())].mean()
    position = np.append(0, np.round(gaps / step).cumsum())
    if position[-1] < 2**30:
        step, origin = np.polyfit(position, distinct - distinct[0], 1)
        error = np.abs(distinct - distinct[0] - origin - step * position)
        if error.max() <= max(0.05 * step, _rounding(distinct, step), min(noise, step / 4)):
            return position.astype(np.int64)[code], float(step)
    raise _not_a_lattice(f"the values of the {name} one, {examples(distinct)}, have no common step")


def lattice(x: Any, y: Any, kind: str, ids: Any, wrap: bool, cells: Any = None) -> Links:
    """Link the adjacent cells of a lattice; see `Weights.from_lattice`.

    `cells` gives each point's column and row, if a raster tells them.
    """
    check_choice("kind", kind, _STEPS)
    points, ids = read_points(x, y, ids)
    if cells is None or wrap:
        column, step = axis_positions(points[:, 0], "first")
    else:
        column = cells[0] - cells[0].min()
    row = axis_positions(points[:, 1], "second")[0] if cells is None else cells[1] - cells[1].min()
    around = int(column.max()) + 2  # a spare column, so that the two ends do not meet
    if wrap:
        if (
            not abs(360 / step - np.round(360 / step)) < 0.25
            or np.ptp(points[:, 0]) > 360 + step / 2
        ):
            raise WeightsError(
                f"wrap=True needs longitudes in degrees first, with a step that divides 360; the "
                f"first coordinate has a step of {step:g} and spans {np.ptp(points[:, 0]):g}."
            )
        around = round(360 / step)
    height = int(row.max()) + 2
    cell = column % around * height + row
    order = np.argsort(cell, kind="stable")
    ordered = cell[order]
    if len(twice := order[1:][np.diff(ordered) == 0]):
        raise WeightsError(
            f"Several units fall in the same cell, at {examples(points[twice].tolist())}. "
            "Round the coordinates alike, and keep one of longitudes 0 and 360."
        )
    pairs = []
    for across, up in _STEPS[kind]:
        wanted = ((column + across) % around * height + row + up)[order]
        at = ordered.searchsorted(wanted).clip(max=len(cell) - 1)
        found = (ordered[at] == wanted) & (wanted != ordered)
        pairs.append(np.array([order[found], order[at[found]]], dtype=np.int32))
    # Any rounded points lie on some fine lattice, but then hardly any are adjacent.
    linked = np.count_nonzero(np.bincount(np.hstack(pairs[:2]).ravel()))
    if 2 * linked < len(cell) > 1:
        raise _not_a_lattice(f"only {linked:,} of the {len(cell):,} points have an adjacent one")
    rows, columns = np.hstack(pairs)
    grid = np.column_stack([column, row]).astype(np.int32)
    return Links(from_pairs(rows, columns, len(cell)), ids, kind + ", wrapped" * wrap, points, grid)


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


# A vertex on a slanted edge misses it by rounding: up to this share of the largest coordinate.
_VERTEX_ROUNDING = 1e-12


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
    inside, slack = (
        shapes.representative_point(),
        _VERTEX_ROUNDING * np.abs(shapes.total_bounds).max(),
    )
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
