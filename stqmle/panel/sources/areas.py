"""The areas of a grid's cells, up to a common factor."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from stqmle.errors import DataError, examples, warn
from stqmle.panel.sources.cf import library
from stqmle.panel.sources.grid import Grid
from stqmle.panel.sources.grid_lines import cell_widths

OWN_AREAS = (
    "Give weights= a column that holds each unit's area, or leave it out if the areas are equal."
)
_SMALL = 300_000  # metres; across a smaller cell a projection's scale is as good as constant
# The next of some evenly spaced values, by a cubic, a parabola or a line through the last ones.
_EXTRAPOLATIONS = ((4, -6, 4, -1), (3, -3, 1), (2, -1))


def cell_areas(
    grid: Grid, axes: Sequence[Hashable], read: Callable[[Hashable], np.ndarray]
) -> tuple[np.ndarray, str]:
    """Return the cells' areas and a few words on their source; raise if nothing gives them.

    Parameters
    ----------
    grid : Grid
        What the data declare.
    axes : sequence
        The two coordinates that place the cells, x first; empty if there are none.
    read : callable
        Returns a variable as an array that broadcasts to the cells, with a last axis for bounds.
    """
    if grid.cell_area is not None:
        return read(grid.cell_area), f"area, from {grid.cell_area}"
    units = {grid.units.get(name) for name in axes}
    angular = bool(axes) and units <= {"degrees", "radians"}
    projected = bool(grid.mapping) and tuple(axes) == grid.dims and grid.crs.is_projected
    if projected and not angular and "index" not in units:
        return _projected(grid, axes, read), "area, from the CRS"
    if angular and not (projected and "radians" in units):  # those are a satellite's scan angles
        return _on_sphere(grid, axes, read), "area, from degrees"
    if grid.lon_lat:
        return _on_sphere(grid, grid.lon_lat, read), "area, from degrees"
    if axes and all(grid.metres(name) for name in axes):
        warn(
            f"{examples(axes)} are lengths, but the data have no CRS, so weights='area' uses the "
            "cells' sizes on the map. They are true areas only in an equal-area projection. Give "
            "the CRS with .rio.write_crs."
        )
        return _extent(grid, axes[0], read) * _extent(grid, axes[1], read), "area, on the map"
    if units == {None} and _could_be_degrees(axes[1], *map(read, axes)):
        warn(
            f"weights='area' takes {axes[1]!r} to be latitude in degrees. If it is, name it 'lat'; "
            "if the cells are equal in area, leave out weights."
        )
        return _on_sphere(grid, axes, read), "area, from degrees"
    raise DataError(
        f"weights='area' needs to know where on Earth the cells of a grid are, and "
        f"{examples(axes) or 'the units'} do not say. Give coordinates named 'lon' and 'lat', or a "
        f"Dataset with a CRS (.rio.write_crs). Or: {OWN_AREAS}"
    )


def _could_be_degrees(name: Hashable, x: np.ndarray, y: np.ndarray) -> bool:
    by_one = all((e % 1 == 0).all() and (np.diff(np.unique(e))[:1] == 1).all() for e in (x, y))
    counts = by_one and (str(name).lower() != "y" or 0 <= min(x.min(), y.min()) <= 1)
    return not counts and np.abs(y).max() <= 90 and np.abs(x).max() <= 360


def _extent(grid: Grid, name: Hashable, read: Callable[[Hashable], np.ndarray]) -> np.ndarray:
    """Return the cells' widths along an axis, from its bounds or else from its spacing."""
    if name in grid.bounds:
        return np.ptp(read(grid.bounds[name]), axis=-1)
    return cell_widths(read(name), longitude=False)


def _on_sphere(
    grid: Grid, names: Sequence[Hashable], read: Callable[[Hashable], np.ndarray]
) -> np.ndarray:
    """Return areas from a longitude and a latitude, whose pole may be rotated."""
    scale = 180 / np.pi if grid.units.get(names[1]) == "radians" else 1.0
    lon, lat = (scale * read(name) for name in names)
    edges = {name: scale * read(grid.bounds[name]) for name in names if name in grid.bounds}
    lon_edges, lat_edges = map(edges.get, names)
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
    n_cells, n_lon, n_lat = np.broadcast(lon, lat).size, len(np.unique(lon)), len(np.unique(lat))
    lines_are_shared = n_cells >= 2 * max(n_lon, n_lat) or min(n_lon, n_lat) == 1
    if lon_edges is not None and lat_edges is not None and lon_edges.shape[-1] > 2:
        areas = _polygons(sphere_points(lon_edges, lat_edges))
    elif n_lon * n_lat <= n_cells * (1 if lon.ndim == 2 else 100) and lines_are_shared:
        areas = _boxes(lon, lat, lon_edges, lat_edges)
    elif lon.ndim == 2:
        points = sphere_points(lon, lat)
        areas = np.linalg.norm(np.cross(_tangents(points, 0), _tangents(points, 1)), axis=-1)
    else:
        raise DataError(
            f"weights='area' needs the cells of a grid, and {examples(names)} are not the axes of "
            f"one. {OWN_AREAS}"
        )
    if np.nanmax(lon) - np.nanmin(lon) < 359.999 and min(lon.shape) == 1:
        return areas
    # A grid may hold both longitude 0 and 360, or repeat its first columns after its last.
    places = np.round((lon - np.nanmin(lon)) * 1e5) % 36_000_000 + 1j * lat
    _, at, copies = np.unique(places, return_inverse=True, return_counts=True)
    return areas / copies[at].reshape(places.shape)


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


def _projected(
    grid: Grid, axes: Sequence[Hashable], read: Callable[[Hashable], np.ndarray]
) -> np.ndarray:
    """Return each cell's size on the map, over the factor by which the projection enlarges it."""
    projection = library("pyproj").Proj(grid.crs)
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


def reader(data: Any, space: Sequence[Hashable]) -> Callable[[Hashable], np.ndarray]:
    """Return the `read` of `cell_areas` for a Dataset whose cells lie along `space`."""

    def read(name: Hashable) -> np.ndarray:
        variable = data[name].variable
        # Joining files along time repeats the bounds.
        variable = variable.isel({dim: 0 for dim in variable.dims[:-1] if dim not in space})
        dims = list(dict.fromkeys([*space, *variable.dims]))
        return np.asarray(variable.set_dims(dims).transpose(*dims).values, dtype=np.float64)

    return read
