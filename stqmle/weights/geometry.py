"""Building W from where the units are: cells of a lattice, scattered points, or polygons.

These are the builders behind `Weights.from_lattice`, `from_distance_band`, `from_knn` and
`from_polygons`, which describe their arguments. Each returns a `Links` record: the sparse N x N
matrix, the units' labels (ids) and their coordinates. None forms a dense N x N array.

*Rook* neighbours share a side, and *queen* neighbours a side or a corner. A lattice is recognised
whatever its units and rounding, by finding the common *step* of each coordinate. Polygons are
compared by their outlines, since a shared border need not have shared vertices.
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
    """Return the error for coordinates that form no lattice, with the other ways to make W."""
    return WeightsError(
        f"The coordinates are not a lattice: {why}. For a raster, use its row and column or its "
        "own projection. For scattered points, pass W=Weights.from_distance_band(...) or "
        "Weights.from_knn(...); for areas, Weights.from_polygons(...)."
    )


def _decimal_rounding(values: np.ndarray, step: float) -> float:
    """Return the decimal place, such as 0.01, to which all the values seem to be rounded.

    A lattice's coordinates may be off by that much. It is 0 if there is none, or if it is over a
    third of the `step`, since any points would then pass for a lattice.
    """
    for place in 10.0 ** -np.arange(8):
        if np.abs(values / place - np.round(values / place)).max() < 0.02:
            return place if step >= 3 * place else 0.0
    return 0.0


def axis_positions(values: np.ndarray, name: str) -> tuple[np.ndarray, float]:
    """Return each value's integer position along an axis of a lattice, and the step.

    The step is first taken from the smallest differences, and then refined by regressing the values
    on their positions. `WeightsError` is raised if a value is further from that line than 5% of a
    step and than rounding explains. `name` is "first" or "second", for that message.
    """
    code, distinct = pd.factorize(values, sort=True)
    gaps, noise = np.diff(distinct), 4 * _FLOAT32 * np.abs(distinct).max()
    if not len(gaps):
        return np.zeros(len(values), dtype=np.int64), np.nan
    # One line of the lattice may come with several values that differ in their last digits.
    between_lines = (gaps >= 1) | (gaps > min(noise, 0.02 * gaps.max()))
    step = gaps[between_lines & (gaps < 1.5 * gaps[between_lines].min())].mean()
    position = np.append(0, np.round(gaps / step).cumsum())
    if position[-1] < 2**30:
        step, origin = np.polyfit(position, distinct - distinct[0], 1)
        error = np.abs(distinct - distinct[0] - origin - step * position)
        if error.max() <= max(0.05 * step, _decimal_rounding(distinct, step), min(noise, step / 4)):
            return position.astype(np.int64)[code], float(step)
    raise _not_a_lattice(f"the values of the {name} one, {examples(distinct)}, have no common step")


def lattice(x: Any, y: Any, kind: str, ids: Any, wrap: bool, cells: Any = None) -> Links:
    """Return the rook or queen links of points on a lattice; see `Weights.from_lattice`.

    Each point gets a cell number from its column and row, and its neighbours are found by searching
    the sorted numbers. `cells` gives the columns and rows if a raster tells them; otherwise they
    are found from x and y.
    """
    check_choice("kind", kind, _STEPS)
    points, ids = read_points(x, y, ids)
    if cells is None or wrap:
        column, step = axis_positions(points[:, 0], "first")
    else:
        column = cells[0] - cells[0].min()
    row = axis_positions(points[:, 1], "second")[0] if cells is None else cells[1] - cells[1].min()
    n_columns = int(column.max()) + 2  # a spare column, so that the two ends do not meet
    if wrap:
        if (
            not abs(360 / step - np.round(360 / step)) < 0.25
            or np.ptp(points[:, 0]) > 360 + step / 2
        ):
            raise WeightsError(
                f"wrap=True needs longitudes in degrees first, with a step that divides 360; the "
                f"first coordinate has a step of {step:g} and spans {np.ptp(points[:, 0]):g}."
            )
        n_columns = round(360 / step)
    height = int(row.max()) + 2
    cell = column % n_columns * height + row
    order = np.argsort(cell, kind="stable")
    ordered = cell[order]
    if len(twice := order[1:][np.diff(ordered) == 0]):
        raise WeightsError(
            f"Several units fall in the same cell, at {examples(points[twice].tolist())}. "
            "Round the coordinates alike, and keep one of longitudes 0 and 360."
        )
    pairs = []
    for across, up in _STEPS[kind]:
        wanted = ((column + across) % n_columns * height + row + up)[order]
        position = ordered.searchsorted(wanted).clip(max=len(cell) - 1)
        exists = (ordered[position] == wanted) & (wanted != ordered)
        pairs.append(np.array([order[exists], order[position[exists]]], dtype=np.int32))
    # Any rounded points lie on some fine lattice, but then hardly any are adjacent.
    linked = np.count_nonzero(np.bincount(np.hstack(pairs[:2]).ravel()))
    if 2 * linked < len(cell) > 1:
        raise _not_a_lattice(f"only {linked:,} of the {len(cell):,} points have an adjacent one")
    rows, columns = np.hstack(pairs)
    grid = np.column_stack([column, row]).astype(np.int32)
    description = f"{kind}, wrapped" if wrap else kind
    return Links(from_pairs(rows, columns, len(cell)), ids, description, points, grid)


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


def _search_tree(points: np.ndarray, metric: str) -> KDTree:
    """Return a k-d tree of the points: on the plane, or for "great_circle" on the unit sphere."""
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
    """Return the links between points within a distance; see `Weights.from_distance_band`.

    Their number is first estimated from a sample, so that a threshold in the wrong unit is refused
    before it fills the memory.
    """
    points, ids = read_points(x, y, ids)
    if not 0 < threshold < np.inf:
        raise WeightsError(f"threshold={threshold!r} must be a positive distance.")
    tree, planar = _search_tree(points, metric), metric == "planar"
    reach = threshold if planar else 2 * np.sin(min(threshold / EARTH_RADIUS, np.pi) / 2)
    reach *= 1 + 1e-9  # a pair at the threshold itself must not be left to rounding
    sample = tree.data[:: max(1, len(points) // 500)]
    mean_neighbours = tree.query_ball_point(sample, reach, return_length=True).mean() - 1
    check_count(mean_neighbours * len(points), "Lower the threshold, and check its units.")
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
    """Return the links from each point to its `k` nearest; see `Weights.from_knn`."""
    points, ids = read_points(x, y, ids)
    n = len(points)
    if not isinstance(k, int | np.integer) or not 0 < k < n:
        raise WeightsError(f"k={k!r} must be a whole number from 1 to {n - 1}.")
    check_count(n * k, "Lower k.")
    tree = _search_tree(points, metric)
    closest = tree.query(tree.data, k + 1)[1]
    others = closest != np.arange(n)[:, None]
    others[others.all(axis=1), -1] = False  # among coincident points, a point may miss itself
    rows, columns = np.arange(n).repeat(k), closest[others]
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
    """Return whether each pair of touching polygons shares a stretch of border, not just points.

    `slack` is the distance by which rounding may have moved a vertex.
    """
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
    """Return those of the 2 x K `pairs` of polygons that share an area, but no vertex.

    True neighbours rarely do that, so it suggests faulty outlines.
    """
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
