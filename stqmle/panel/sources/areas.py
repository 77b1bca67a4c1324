"""The areas of a grid's cells, up to a common factor."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from stqmle.errors import DataError, examples, warn
from stqmle.panel.sources.grid import Grid, library
from stqmle.panel.sources.grid_lines import cell_widths

Read = Callable[..., np.ndarray]
"""Returns a variable so that it broadcasts to the cells; if asked, with a last axis of bounds."""

OWN_AREAS = (
    "Give weights= a column that holds each unit's area, or leave it out if the areas are equal."
)
_MOST_COPIES = 4  # a place that more cells have is a placeholder, as ocean models put on land
_SMALL = 300_000  # metres; across a smaller cell a projection's scale is as good as constant
# The next of some evenly spaced values, by a cubic, a parabola or a line through the last ones.
_EXTRAPOLATIONS = ((4, -6, 4, -1), (3, -3, 1), (2, -1))


def cell_areas(grid: Grid, axes: Sequence[Hashable], read: Read) -> tuple[np.ndarray, str]:
    """Return the cells' areas and a few words on their source; raise if nothing gives them.

    Parameters
    ----------
    grid : Grid
        What the data declare.
    axes : sequence
        The two coordinates that place the cells, x first; empty if there are none.
    read : callable
        Gives the variables.
    """
    if grid.cell_area is not None and (np.nan_to_num(given := read(grid.cell_area)) > 0).any():
        return given, f"area, from {grid.cell_area}"
    x_unit, y_unit = units = [grid.units.get(name) for name in axes] or ["", ""]
    projected = grid.mapping and tuple(axes) == grid.xy and grid.crs.is_projected
    if projected and not {"degrees", "index"} & {*units} and _are_axes(*map(read, axes)):
        return _projected(grid, axes, read), "area, from the CRS"
    angular = y_unit in ("degrees", "radians") and x_unit in (y_unit, None)
    if angular or grid.lon_lat:
        return _on_sphere(grid, axes if angular else grid.lon_lat, read), "area, from degrees"
    if axes and all(map(grid.metres, axes)) and _are_axes(*map(read, axes)):
        warn(
            f"{examples(axes)} are lengths, but the data have no CRS, so weights='area' uses the "
            "cells' sizes on the map. They are true areas only in an equal-area projection. Give "
            "the CRS with .rio.write_crs."
        )
        return _extent(grid, axes[0], read) * _extent(grid, axes[1], read), "area, on the map"
    undeclared = y_unit is None and x_unit in (None, "degrees")
    if undeclared and _could_be_degrees(axes[1], *map(read, axes)):
        warn(
            f"weights='area' takes {axes[1]!r} to be latitude in degrees. If it is, name it 'lat'; "
            "if the cells are equal in area, leave out weights."
        )
        return _on_sphere(grid, axes, read), "area, from degrees"
    raise DataError(
        f"weights='area' needs to know where on Earth the cells of a grid are, and "
        f"{examples(axes) or 'the units'} do not say, or are scattered. Give axes named 'lon' and "
        f"'lat', or a raster with a CRS (.rio.write_crs). Or: {OWN_AREAS}"
    )


def _could_be_degrees(name: Hashable, x: np.ndarray, y: np.ndarray) -> bool:
    by_one = all((e % 1 == 0).all() and (np.diff(np.unique(e))[:1] == 1).all() for e in (x, y))
    counts = by_one and (str(name).lower() != "y" or 0 <= min(x.min(), y.min()) <= 1)
    return not counts and np.abs(y).max() <= 90 and np.abs(x).max() <= 360


def _edges(grid: Grid, name: Hashable, read: Read) -> np.ndarray | None:
    """Return a coordinate's bounds, unless arithmetic on the Dataset has moved them off it."""
    if name not in grid.bounds:
        return None
    centres = read(name)[..., None]
    # Dataset.where spreads the bounds of one axis over the other, and masks them there.
    spread = tuple(np.flatnonzero(np.equal(centres.shape[:-1], 1)))
    away = (edges := np.fmax.reduce(read(grid.bounds[name], True), spread, keepdims=True)) - centres
    away = (away + 180) % 360 - 180 if grid.is_longitude(name) else away
    # The few cells at a pole may fail this and be sound.
    enclosed = (away.min(axis=-1) <= 0) & (away.max(axis=-1) >= 0) & away.any(axis=-1)
    return edges if np.isfinite(edges).all() and enclosed.mean() > 0.95 else None


def _extent(grid: Grid, name: Hashable, read: Read) -> np.ndarray:
    """Return the cells' widths along an axis, from its bounds or else from its spacing."""
    edges = _edges(grid, name, read)
    return cell_widths(read(name), longitude=False) if edges is None else np.ptp(edges, axis=-1)


def _on_sphere(grid: Grid, names: Sequence[Hashable], read: Read) -> np.ndarray:
    """Return areas from a longitude and a latitude, whose pole may be rotated."""
    scale = 180 / np.pi if grid.units.get(names[1]) == "radians" else 1.0
    lon, lat = (scale * read(name) for name in names)
    edges = (_edges(grid, name, read) for name in names)
    lon_edges, lat_edges = (None if each is None else scale * each for each in edges)
    if np.nanmax(np.abs(lat)) > 90.001:
        raise DataError(
            f"The latitude {names[1]!r} reaches {np.nanmax(np.abs(lat)):g} degrees. Give coords= "
            "as (longitude, latitude)."
        )
    tiny = np.nanmax(np.abs(lat)) <= np.pi / 2 + 1e-6 and np.nanmax(np.abs(lon)) <= 2 * np.pi + 1e-6
    if tiny and scale == 1 and not grid.mapping and ((lat % 1).any() or (lon % 1).any()):
        warn(
            f"weights='area' takes {names[1]!r}, which is nowhere far from zero, to be in degrees. "
            "If it is in radians, convert both coordinates with np.degrees."
        )
    copies = _copies(lon, lat)
    if lon_edges is not None and lat_edges is not None and lon_edges.shape[-1] > 2:
        return _polygons(sphere_points(lon_edges, lat_edges)) / copies
    if _are_axes(lon, lat):
        return _boxes(lon, lat, lon_edges, lat_edges) / copies
    if lon.ndim < 2:
        raise DataError(
            f"weights='area' needs the cells of a grid, and {examples(names)} are not the axes of "
            f"one. Give a curvilinear grid as a Dataset. Or: {OWN_AREAS}"
        )
    points = sphere_points(lon, np.where(copies > _MOST_COPIES, np.nan, lat))
    return np.linalg.norm(np.cross(_tangents(points, 0), _tangents(points, 1)), axis=-1) / copies


def _copies(lon: np.ndarray, lat: np.ndarray) -> Any:
    """Count how often a grid holds each cell, as it may at both longitude 0 and 360."""
    if np.nanmax(lon) - np.nanmin(lon) < 359.999 and min(lon.shape) == 1:
        return 1
    places = np.round((lon - np.nanmin(lon)) * 1e5) % 36_000_000 + 1j * lat
    _, at, copies = np.unique(places, return_inverse=True, return_counts=True)
    return copies[at].reshape(places.shape)


def _are_axes(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether cells lie on shared lines of two coordinates, and not on curves or at random."""
    n_cells, n_x, n_y = np.broadcast(x, y).size, len(np.unique(x)), len(np.unique(y))
    if x.ndim == 2:
        return n_x * n_y <= n_cells
    # A table lacks the masked cells, but even a thin coast has several to each line.
    shared = n_cells >= 1.5 * max(n_x, n_y) and n_x * n_y <= 1000 * n_cells
    return shared or min(n_x, n_y) == 1


def _boxes(lon: np.ndarray, lat: np.ndarray, lon_edges: Any, lat_edges: Any) -> np.ndarray:
    """Return ``width * (sin north - sin south)``, for cells between meridians and parallels."""
    if lon_edges is None:
        width = cell_widths(lon, longitude=True)
    else:
        width = np.ptp(lon_edges, axis=-1)
        width = np.where((width > 180) & (width < 360), 360 - width, width)  # across the seam
    if lat_edges is None:
        lat_edges = lat[..., None] + cell_widths(lat, longitude=False)[..., None] * [-0.5, 0.5]
    return np.asarray(width * np.ptp(np.sin(np.radians(lat_edges.clip(-90, 90))), axis=-1))


def sphere_points(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Return places on the unit sphere, along a last axis of length 3."""
    lon, lat = np.broadcast_arrays(np.radians(lon), np.radians(lat))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def _polygons(corners: np.ndarray) -> np.ndarray:
    """Return the areas of spherical polygons, given as (..., corners, 3), by a fan of triangles.

    A triangle's area E has ``tan(E / 2) = a . (b x c) / (1 + a . b + b . c + c . a)``.
    """
    a, b, c = corners[..., :1, :], corners[..., 1:-1, :], corners[..., 2:, :]
    volume = (a * np.cross(b - a, c - a)).sum(axis=-1)
    return np.abs(2 * np.arctan2(volume, 1 + (a * b + b * c + c * a).sum(axis=-1)).sum(axis=-1))


def _tangents(points: np.ndarray, axis: int) -> np.ndarray:
    """Return the central differences of (rows, columns, 3) centres along one axis of the grid.

    At an edge, or beside a cell without coordinates, the missing neighbour is extrapolated.
    """
    padded = np.pad(points.swapaxes(0, axis), ((3, 3), (0, 0), (0, 0)), constant_values=np.nan)

    def shifted(by: int) -> np.ndarray:
        return padded[3 + by : len(padded) - 3 + by]

    def neighbour(side: int) -> np.ndarray:
        found = shifted(side)
        for weights in _EXTRAPOLATIONS:
            guess = sum(weight * shifted(-side * back) for back, weight in enumerate(weights))
            found = np.where(np.isnan(found), guess, found)
        return found

    return (neighbour(1) - neighbour(-1)).swapaxes(0, axis) / 2


def _projected(grid: Grid, axes: Sequence[Hashable], read: Read) -> np.ndarray:
    """Return each cell's size on the map, over the factor by which the projection enlarges it."""
    projection = library("pyproj").Proj(grid.crs)
    if (unit := grid.units.get(axes[0], "radians")) != "radians" and not grid.metres(axes[0]):
        warn(f"{axes[0]!r} is in {unit!r}, which is taken to be the unit of its CRS.")
    x, y = np.broadcast_arrays(*(read(name) * grid.to_crs_units(name) for name in axes))
    width, height = (_extent(grid, name, read) * grid.to_crs_units(name) for name in axes)
    largest = max(width.max(), height.max()) * grid.crs.axis_info[0].unit_conversion_factor
    nodes, shares = np.polynomial.legendre.leggauss(1 if largest < _SMALL else 3)
    total = np.zeros(x.shape)
    for i, j in np.ndindex(len(nodes), len(nodes)):
        lon, lat = projection(x + nodes[i] * width / 2, y + nodes[j] * height / 2, inverse=True)
        scale = projection.get_factors(lon, lat).areal_scale
        on_map = np.isfinite(scale) & (scale > 0)
        total += shares[i] * shares[j] / 4 / np.where(on_map, scale, np.nan)
    return np.asarray(width * height * total)


def reader(data: Any, space: Sequence[Hashable]) -> Read:
    """Return the `read` of `cell_areas` for a Dataset whose cells lie along `space`."""

    def read(name: Hashable, bounds: bool = False) -> np.ndarray:
        variable = data[name].variable
        # Joining files, or masking the Dataset, repeats a variable along time.
        others = [dim for dim in variable.dims if dim not in space]
        unlabelled = [dim for dim in others if dim not in data.coords] or others
        vertices = unlabelled[-1:] if bounds else []
        variable = variable.isel({dim: 0 for dim in others if dim not in vertices})
        dims = [*space, *vertices]
        return np.asarray(variable.set_dims(dims).transpose(*dims).values, dtype=np.float64)

    return read
