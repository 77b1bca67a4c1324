"""Rook and queen neighbours of points on a lattice, whatever its units and rounding."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from stqmle.errors import WeightsError, check_choice, examples
from stqmle.weights.builders.points import read_points
from stqmle.weights.links import Links, from_pairs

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
