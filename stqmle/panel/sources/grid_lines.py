"""The rows and columns of a raster: which are adjacent, how wide, and which holds a place.

A *line* is one row or one column of a grid, known by its value on the axis. The *spacings* are the
differences between consecutive sorted lines. They need not be equal: coordinates are rounded, some
grids stretch smoothly, and a user may have cut lines out. A spacing over `_JUMP` (1.8) times those
beside it is a *jump*, and is taken as a sign of lines cut out.

`line_positions` numbers the lines for rook and queen neighbours, `cell_widths` gives their extent
for weighting by area, and `nearest` finds the cell that holds a place, for joining two grids. If an
axis is a `longitude`, in degrees, values 360 apart are the same place, and a region may lie across
the *seam* at which the numbering starts again (359, 0, 1).
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from stqmle.errors import WeightsError, examples, warn
from stqmle.weights.geometry import axis_positions

# A spacing this many times those beside it has room for another line.
_JUMP = 1.8
# The most that one spacing exceeds the next on a grid whose spacing changes smoothly.
_SMOOTH = 1.25


def _neighbouring_spacing(spacings: np.ndarray) -> np.ndarray:
    """Return, for each spacing, the larger of the two beside it: the yardstick for a jump."""
    padded = np.pad(spacings, 1, mode="reflect")
    return np.maximum(padded[:-2], padded[2:])


def unwrapped(longitudes: np.ndarray) -> np.ndarray:
    """Return longitudes with 360 added to some, so that a region across the seam is in one run.

    (359, 0, 1) becomes (359, 360, 361), so that lines that are adjacent on Earth are adjacent when
    sorted. A region is taken to cross the seam if its lines meet there at no more than 1.5 times
    the median spacing, and have a jump elsewhere. Other longitudes are returned unchanged.
    """
    lines = np.unique(longitudes)
    spacings = np.diff(lines, append=lines[0] + 360)  # the last is that across the seam
    widest = int(spacings.argmax())
    if len(lines) < 2:
        return longitudes
    meets_at_seam = 0 < spacings[-1] <= 1.5 * np.median(np.delete(spacings, widest))
    beside_widest = max(spacings[widest - 1], spacings[(widest + 1) % len(spacings)])
    if meets_at_seam and spacings[widest] > _JUMP * beside_widest:
        return np.where(longitudes <= lines[widest], longitudes + 360, longitudes)
    return longitudes


def nearest(have: np.ndarray, want: np.ndarray, longitude: bool) -> np.ndarray:
    """Return the position in the axis `have` of the cell that holds each value of `want`, or -1.

    A cell reaches half way to the next line on each side. At the ends of the axis, and beside a
    jump, it reaches half a usual spacing, and values beyond that get -1. This is nearest-neighbour
    regridding along one axis, without extrapolation.
    """
    have, want = have.astype(np.float64), want.astype(np.float64)
    lines, first = np.unique(unwrapped(have) if longitude else have, return_index=True)
    # An axis of one line borrows the spacing of `want`, or failing that has no width.
    spacings = np.diff(lines) if len(lines) > 1 else np.abs(np.diff(want))[:1]
    spacings = spacings if len(spacings) else np.zeros(1)
    # A cell reaches half way to the next, but not across lines that were left out.
    widths = np.where(
        spacings > _JUMP * _neighbouring_spacing(spacings),
        _neighbouring_spacing(spacings),
        spacings,
    )
    widths = np.pad(widths, 1, mode="edge")  # entry j is now below line j, and j + 1 above it
    position = np.full(len(want), -1)
    for shift in (0, 360, -360, 720) if longitude else (0,):
        line = pd.Index(lines).get_indexer(want + shift, method="nearest")
        offset = want + shift - lines[line]
        # A little over half a cell, so that a centre on a cell's edge finds that cell.
        inside = np.abs(offset) <= 0.501 * widths[line + (offset > 0)]
        position = np.where(inside & (position < 0), first[line], position)
    return position


def line_positions(name: Hashable, values: np.ndarray, longitude: bool, warns: bool) -> np.ndarray:
    """Return an integer position for each line of an axis, such that adjacent lines differ by one.

    `values` is the whole axis `name`, in any order, including lines that hold no data. Positions
    are skipped where lines seem to have been cut out, so that cells on the two sides do not become
    neighbours. As that is a guess, it gives a warning if `warns`.
    """
    values = values.astype(np.float64)
    in_one_run = unwrapped(values) if longitude else values
    lines, first, rank = np.unique(in_one_run, return_index=True, return_inverse=True)
    position = _number_lines(lines)
    holes = np.flatnonzero(np.diff(position) > 1)
    if len(holes) and warns:
        ends = np.column_stack([values[first][holes], values[first][holes + 1]]).round(6)
        warn(
            f"The coordinate {name!r} is unevenly spaced, as if lines of the grid were "
            f"left out between {examples(ends.tolist(), 3)}. Cells on the two sides are not "
            "taken as neighbours. If that is right, add the lines as NaN with .reindex. If "
            f"they are adjacent, number the lines with .drop_vars({name!r})."
        )
    return position[rank]


def _number_lines(lines: np.ndarray) -> np.ndarray:
    """Number sorted, distinct lines from 0, skipping numbers where lines seem to be cut out.

    Neighbours and cell widths then do not reach across the cut. If the lines are multiples of a
    common step from the first, those multiples are the numbers. Otherwise they are consecutive,
    except that one number is skipped at each jump if the other spacings change smoothly. On a grid
    that is irregular throughout, a jump means nothing.
    """
    try:
        return axis_positions(lines, "")[0]
    except WeightsError:  # no common step
        spacings = np.diff(lines)
        jumps = spacings > _JUMP * _neighbouring_spacing(spacings)
        change = np.abs(np.diff(np.log(spacings)))[~jumps[1:] & ~jumps[:-1]]
        smooth = len(change) > 1 and change.max() < np.log(_SMOOTH)
        increments = np.where(jumps & smooth, 2, 1)
        return np.append(0, np.cumsum(increments))


def cell_widths(values: np.ndarray, longitude: bool) -> np.ndarray:
    """Return the width of the cell round each value of an axis, in the shape of `values`.

    A cell reaches half way to the lines on either side, allowing for lines that were cut out.
    Widths that are all within 1% of the mean step are set to it. This serves for areas when the
    data do not give the edges of their cells.
    """
    lines, line_of_value = np.unique(
        unwrapped(values) if longitude else values, return_inverse=True
    )
    # The lines are numbered by integers that skip where some were cut out, so that a width is the
    # distance per number. Lines that differ only by rounding have the same number, and count once.
    positions, first, position_of_line = np.unique(
        _number_lines(lines), return_index=True, return_inverse=True
    )
    if len(positions) < 2:
        return np.full(values.shape, 1e-3)  # any width that is the same for all
    widths = np.gradient(lines[first], positions)
    step = np.ptp(lines[first]) / np.ptp(positions)
    # Rounded coordinates of a regular grid must not make its cells unequal.
    widths = np.full(len(widths), step) if np.allclose(widths, step, 0.01, 0) else widths
    return widths[position_of_line][line_of_value].reshape(values.shape)
