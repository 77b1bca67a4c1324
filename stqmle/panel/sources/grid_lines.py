"""The rows and columns of a raster: which are adjacent, how wide, and nearest to a place."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stqmle.errors import WeightsError, examples, warn
from stqmle.weights.geometry import axis_positions

# A gap this many times those beside it has room for another line.
_JUMP = 1.8
# The most that one gap exceeds the next on a grid whose spacing changes smoothly.
_SMOOTH = 1.25


def _beside(gaps: np.ndarray) -> np.ndarray:
    """Return the greater of the two gaps beside each."""
    padded = np.pad(gaps, 1, mode="reflect")
    return np.maximum(padded[:-2], padded[2:])


def unwrapped(longitudes: np.ndarray) -> np.ndarray:
    """Return the longitudes of a region that lies across the seam (359, 0, 1) in one run."""
    lines = np.unique(longitudes)
    gaps = np.diff(lines, append=lines[0] + 360)
    widest = int(gaps.argmax())
    meets = len(lines) > 1 and 0 < gaps[-1] <= 1.5 * np.median(np.delete(gaps, widest))
    if meets and gaps[widest] > _JUMP * max(gaps[widest - 1], gaps[(widest + 1) % len(gaps)]):
        return np.where(longitudes <= lines[widest], longitudes + 360, longitudes)
    return longitudes


def nearest(have: np.ndarray, want: np.ndarray, longitude: bool) -> np.ndarray:
    """Return the position in `have` of the cell that holds each of `want`, or -1."""
    have, want = have.astype(np.float64), want.astype(np.float64)
    lines, first = np.unique(unwrapped(have) if longitude else have, return_index=True)
    gaps = np.diff(lines) if len(lines) > 1 else np.abs(np.diff(want))[:1]
    gaps = gaps if len(gaps) else np.zeros(1)
    # A cell reaches half way to the next, but not across lines that were left out.
    widths = np.where(gaps > _JUMP * _beside(gaps), _beside(gaps), gaps)
    widths = np.pad(widths, 1, mode="edge")
    found = np.full(len(want), -1)
    for turn in (0, 360, -360, 720) if longitude else (0,):
        at = pd.Index(lines).get_indexer(want + turn, method="nearest")
        away = want + turn - lines[at]
        # A little over half a cell, so that a centre on a cell's edge finds that cell.
        inside = np.abs(away) <= 0.501 * widths[at + (away > 0)]
        found = np.where(inside & (found < 0), first[at], found)
    return found


@dataclass(frozen=True, eq=False)
class Lines:
    """The rows, or the columns, of a raster.

    Attributes
    ----------
    name : hashable
        The coordinate.
    values : ndarray or None
        Its value on every line, masked or not. None on a curvilinear grid, where it has many.
    line : ndarray
        The line of each cell of the table.
    longitude : bool
        Whether it is in degrees east.
    """

    name: Hashable
    values: np.ndarray | None
    line: np.ndarray
    longitude: bool = False

    def positions(self, quiet: bool) -> np.ndarray:
        """Return each cell's position on a lattice; warn, unless `quiet`, of a doubtful gap."""
        if self.values is None:
            return self.line
        values = self.values.astype(np.float64)
        in_one_run = unwrapped(values) if self.longitude else values
        lines, first, rank = np.unique(in_one_run, return_index=True, return_inverse=True)
        position = _positions(lines)
        if len(holes := np.flatnonzero(np.diff(position) > 1)) and not quiet:
            ends = np.column_stack([values[first][holes], values[first][holes + 1]]).round(6)
            warn(
                f"The coordinate {self.name!r} is unevenly spaced, as if lines of the grid were "
                f"left out between {examples(ends.tolist(), 3)}. Cells on the two sides are not "
                "taken as neighbours. If that is right, add the lines as NaN with .reindex. If "
                f"they are adjacent, number the lines with .drop_vars({self.name!r})."
            )
        return position[rank][self.line]


def _positions(lines: np.ndarray) -> np.ndarray:
    """Number sorted lines, skipping the numbers of those that seem to have been left out."""
    try:
        return axis_positions(lines, "")[0]
    except WeightsError:  # a gap then counts if it breaks a spacing that changes smoothly
        gaps = np.diff(lines)
        jumps = gaps > _JUMP * _beside(gaps)
        change = np.abs(np.diff(np.log(gaps)))[~jumps[1:] & ~jumps[:-1]]
        smooth = len(change) > 1 and change.max() < np.log(_SMOOTH)
        return np.append(0, np.cumsum(1 + (jumps & smooth)))


def cell_widths(values: np.ndarray, longitude: bool) -> np.ndarray:
    """Return the extent of the cell round each value of an axis: halfway to the next lines."""
    lines, at = np.unique(unwrapped(values) if longitude else values, return_inverse=True)
    positions, first, same = np.unique(_positions(lines), return_index=True, return_inverse=True)
    if len(positions) < 2:
        return np.full(values.shape, 1e-3)  # any width that is the same for all
    widths, step = np.gradient(lines[first], positions), np.ptp(lines[first]) / np.ptp(positions)
    # Rounded coordinates of a regular grid must not make its cells unequal.
    widths = np.full(len(widths), step) if np.allclose(widths, step, 0.01, 0) else widths
    return widths[same][at].reshape(values.shape)
