"""``weights=``: each unit's weight in a mean, from a column or from its cell's area."""

from __future__ import annotations

import importlib
import re
from typing import Any

import numpy as np
import pandas as pd

from stqmle.errors import DataError, examples, warn
from stqmle.panel.by_unit import by_unit
from stqmle.panel.grid import Grid, x_then_y
from stqmle.panel.record import Panel
from stqmle.panel.sources.cf import LATITUDE_NAMES

_OWN = "Give weights= a column that holds each unit's area."
_INDEX = re.compile(
    r"(\w+_)?(rows?|r|col(umn)?s?|c|lines?|samples?|[ij]|[ij]{2}|[ijn][xy]|[xy]i|irow|[ij]col"
    r"|\w*(index|idx))(_\w+)?|dim_\d"
)


def unit_weights(panel: Panel, grid: Grid, given: Any, used: np.ndarray) -> tuple[np.ndarray, str]:
    """Return the weights and a few words on them; the units that are `used` must have one."""
    if given is None:
        return np.ones(len(used)), "equal"
    if isinstance(given, str) and given == "area" and given not in panel.rows.table.names:
        return _cell_areas(panel, grid)
    values = by_unit(panel, given, "weights")
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)
    if (bad := used & ~(np.isfinite(numbers) & (numbers >= 0))).any():
        raise DataError(
            f"weights must be finite and not negative, but is {examples(values[bad].unique(), 3)} "
            f"for units {examples(values.index[bad], 3)}. Correct it; 0 leaves a unit out of means."
        )
    if not numbers[used].any():
        raise DataError("weights is zero for every unit. Give some a positive weight.")
    return np.where(used, numbers, 0.0), "given" if values.name is None else str(values.name)


def _cell_areas(panel: Panel, grid: Grid) -> tuple[np.ndarray, str]:
    layout = panel.layout
    if layout.coords is None or layout.coord_names is None:
        raise DataError(f"weights='area' needs a grid: give coords=('x', 'y'). Or: {_OWN}")
    order = x_then_y(layout)
    (x, y), names = layout.coords.T[order], [layout.coord_names[j] for j in order]
    if layout.grid is None and len(x) < 2 * max(len(np.unique(x)), len(np.unique(y))):
        raise DataError(
            f"weights='area' needs the cells of a grid, and {examples(names)} are not the axes of "
            f"one. {_OWN}"
        )
    lines = (None, None) if layout.grid is None else layout.grid.T[order]
    crs = _crs(grid)
    attrs = grid.coords[names[1]][2] if names[1] in grid.coords else {}
    if (units := str(attrs.get("units", "")).lower()).startswith("rad"):
        if crs is not None and crs.is_projected:
            raise DataError(f"weights='area' cannot use a satellite's scan angles. {_OWN}")
        x, y, units = np.degrees(x), np.degrees(y), "degrees"
    degrees = _in_degrees(x, y, names[1], units, crs)
    width, height = _widths(x, lines[0], degrees), _widths(y, lines[1], False)
    if degrees:
        if np.abs(y).max() > 90.001:
            raise DataError(
                f"The latitude {names[1]!r} reaches {np.abs(y).max():g} degrees. Give coords= as "
                "(longitude, latitude)."
            )
        south, north = (np.radians((y + side * height / 2).clip(-90, 90)) for side in (-1, 1))
        return width * (np.sin(north) - np.sin(south)) / _copies(x, y), "area, from degrees"
    if crs is None or not crs.is_projected:
        return width * height, "area, on a plane"
    return width * height / _areal_scale(crs, x, y, units), "area, from the CRS"


def _crs(grid: Grid) -> Any:
    if grid.mapping is None:
        return None
    try:
        pyproj = importlib.import_module("pyproj")
    except ImportError as error:
        raise ImportError("Areas from a CRS need pyproj: install the extra 'raster'.") from error
    try:
        return pyproj.CRS.from_cf(grid.coords[grid.mapping][2])
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise DataError(f"weights='area' cannot read the CRS ({error}). {_OWN}") from None


def _copies(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Count the units at each one's place, as a grid may hold both longitude 0 and 360."""
    if np.ptp(x) < 359.999:
        return np.ones(len(x))
    places = np.round((x - x.min()) * 1e3) % 360_000 + 1j * y
    _, at, counts = np.unique(places, return_inverse=True, return_counts=True)
    return counts[at]


def _in_degrees(x: np.ndarray, y: np.ndarray, name: Any, units: str, crs: Any) -> bool:
    if units.startswith("degree"):
        return True
    whole = not ((x % 1).any() or (y % 1).any())
    if str(name).lower() in LATITUDE_NAMES:
        small = np.abs(y).max() <= np.pi / 2 + 1e-6 and np.abs(x).max() <= 2 * np.pi + 1e-6
        if small and not whole and crs is None:
            warn(
                f"weights='area' takes {name!r}, from {y.min():g} to {y.max():g}, to be in "
                "degrees. If it is in radians, convert both coordinates with np.degrees; in a "
                "Dataset, the attribute units can say which."
            )
        return True
    if whole and _INDEX.fullmatch(str(name).lower()):
        return False
    if crs is not None or units:
        return crs is not None and crs.is_geographic
    indices = whole and min(x.min(), y.min()) >= 0 and max(x.min(), y.min()) <= 1
    if indices or np.abs(y).max() > 90 or np.abs(x).max() > 360:
        return False
    warn(
        f"weights='area' takes {name!r}, from {y.min():g} to {y.max():g}, to be latitude in "
        "degrees. If it is, name it 'lat'; if the cells are equal in area, leave out weights."
    )
    return True


def _widths(values: np.ndarray, lines: np.ndarray | None, circular: bool) -> np.ndarray:
    """Return each cell's extent along an axis: halfway to the next line on either side."""
    positions, first, at = np.unique(
        values if lines is None else lines, return_index=True, return_inverse=True
    )
    if len(first) < 2:
        return np.full(len(values), 1e-3)  # any width that is the same for all
    axis = np.unwrap(values[first], period=360) if circular and lines is not None else values[first]
    positions = np.arange(len(first)) if lines is None else positions
    widths = np.abs(np.gradient(axis, positions))
    # Rounded coordinates of a regular grid must not make its cells unequal.
    step = abs(axis[-1] - axis[0]) / np.ptp(positions)
    return np.full(len(values), step) if np.allclose(widths, step, 0.01, 0) else widths[at]


def _areal_scale(crs: Any, x: np.ndarray, y: np.ndarray, units: str) -> np.ndarray:
    """Return how much a projection enlarges areas at some points."""
    projection = importlib.import_module("pyproj").Proj(crs)
    metres = 1000.0 if units.startswith(("km", "kilom")) else 1.0
    scale = projection.get_factors(*projection(x * metres, y * metres, inverse=True)).areal_scale
    if not (np.isfinite(scale) & (scale > 0)).all():
        raise DataError(f"weights='area' finds cells outside the CRS's map of the Earth. {_OWN}")
    return np.asarray(scale)
