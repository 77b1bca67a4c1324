"""The areas of a grid's cells, up to a common factor, for ``weights="area"``.

Cells of equal size in degrees shrink towards the poles, so an average over a region must weight
them by area. Here a cell is a place on the grid. `cell_areas` chooses the best method that the data
allow: areas that they hold, a map projection, or longitude and latitude on a sphere.

A `Grid` records what the data declare: each coordinate's `units`, the names of the longitude and
latitude (`lon_lat`), any variable of areas (`cell_area`), and the `bounds` variables, which give
the two edges of each cell along an axis or all its corners. Its `mapping` describes the CRS
(coordinate reference system, or projection) of the axes `xy`, and `crs` is the same for pyproj. A
grid is *rectilinear* if its cells lie on shared lines of x and of y, and *curvilinear* if longitude
and latitude each vary along both of its dimensions. `_are_axes` tests for the first. `cell_widths`
finds widths from the spacing of the centres on an axis, and ``grid.metres(name)`` gives the metres
in one unit of an axis, or None if that unit is not a known length.

The values come through ``read(name)``, which returns a variable as an array that broadcasts to the
cells: two-dimensional for a raster, and with one entry for each unit for a table. ``read(name,
True)`` returns a bounds variable, with its edges or corners along a last axis. Areas broadcast in
the same way.
"""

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
    """Return the cells' relative areas, and a few words on their source for the summary.

    The first of these that the data have is used: a variable of areas; axes in a projected CRS;
    longitude and latitude; axes that are lengths, without a CRS; axes without a declared unit that
    could be degrees. Axes in lengths serve only if the grid is rectilinear. The last two methods
    are guesses, and warn. With none of them, `DataError` is raised.

    Parameters
    ----------
    grid : Grid
        What the data declare.
    axes : sequence
        The two coordinates that place the cells, x first; empty if there are none.
    read : callable
        Gives the variables.
    """
    if grid.cell_area is not None:
        given = read(grid.cell_area)
        if (np.nan_to_num(given) > 0).any():
            return given, f"area, from {grid.cell_area}"
    units = [grid.units.get(name) for name in axes] or ["", ""]
    x_unit, y_unit = units
    projected = grid.mapping and tuple(axes) == grid.xy and grid.crs.is_projected
    # Axes in degrees, or mere row numbers ("index"), are not the lengths that the CRS describes.
    if projected and not {"degrees", "index"} & {*units} and _are_axes(*map(read, axes)):
        return _projected_areas(grid, axes, read), "area, from the CRS"
    angular = y_unit in ("degrees", "radians") and x_unit in (y_unit, None)
    if angular or grid.lon_lat:
        return _spherical_areas(grid, axes if angular else grid.lon_lat, read), "area, from degrees"
    if axes and all(map(grid.metres, axes)) and _are_axes(*map(read, axes)):
        warn(
            f"{examples(axes)} are lengths, but the data have no CRS, so weights='area' uses the "
            "cells' sizes on the map. They are true areas only in an equal-area projection. Give "
            "the CRS with .rio.write_crs."
        )
        return _widths(grid, axes[0], read) * _widths(grid, axes[1], read), "area, on the map"
    undeclared = y_unit is None and x_unit in (None, "degrees")
    if undeclared and _could_be_degrees(axes[1], *map(read, axes)):
        warn(
            f"weights='area' takes {axes[1]!r} to be latitude in degrees. If it is, name it 'lat'; "
            "if the cells are equal in area, leave out weights."
        )
        return _spherical_areas(grid, axes, read), "area, from degrees"
    raise DataError(
        f"weights='area' needs to know where on Earth the cells of a grid are, and "
        f"{examples(axes) or 'the units'} do not say, or are scattered. Give axes named 'lon' and "
        f"'lat', or a raster with a CRS (.rio.write_crs). Or: {OWN_AREAS}"
    )


def _could_be_degrees(name: Hashable, x: np.ndarray, y: np.ndarray) -> bool:
    """Return whether coordinates without a declared unit could be longitude and latitude.

    This is the last resort for areas. x and y must be within 360 and 90 of zero, and not look like
    column and row numbers: whole numbers that start with a step of one. If the second coordinate's
    `name` is "y", which is what rioxarray calls a latitude, such numbers could still be a
    one-degree grid, and are ruled out only if their least value is 0 or 1.
    """
    step_by_one = all(
        (axis % 1 == 0).all() and (np.diff(np.unique(axis))[:1] == 1).all() for axis in (x, y)
    )
    are_indices = step_by_one and (str(name).lower() != "y" or 0 <= min(x.min(), y.min()) <= 1)
    return not are_indices and np.abs(y).max() <= 90 and np.abs(x).max() <= 360


def _checked_edges(grid: Grid, name: Hashable, read: Read) -> np.ndarray | None:
    """Return the bounds of a coordinate's cells, along a last axis; None if absent or unsound.

    Bounds give exact areas, but arithmetic on a whole Dataset changes them and not the coordinates.
    So they are used only if they are finite and enclose the centres of over 95% of the cells.
    """
    if name not in grid.bounds:
        return None
    centres = read(name)[..., None]
    # Dataset.where spreads the bounds of one axis over the other, and masks them there. Along that
    # other axis the copies are equal or NaN, so `fmax`, which skips NaN, recovers the original.
    other_axes = tuple(np.flatnonzero(np.equal(centres.shape[:-1], 1)))
    edges = np.fmax.reduce(read(grid.bounds[name], True), other_axes, keepdims=True)
    offset = edges - centres
    if grid.is_longitude(name):
        offset = (offset + 180) % 360 - 180
    # Edges lie on both sides of the centre, and not all on it. Sound cells at a pole may fail this.
    enclosed = (offset.min(axis=-1) <= 0) & (offset.max(axis=-1) >= 0) & offset.any(axis=-1)
    return edges if np.isfinite(edges).all() and enclosed.mean() > 0.95 else None


def _widths(grid: Grid, name: Hashable, read: Read) -> np.ndarray:
    """Return the cells' widths along the axis `name`, from its bounds or else from its spacing.

    They are in the axis' own unit. The product of those along x and y is the area on the map.
    """
    edges = _checked_edges(grid, name, read)
    return cell_widths(read(name), longitude=False) if edges is None else np.ptp(edges, axis=-1)


def _spherical_areas(grid: Grid, names: Sequence[Hashable], read: Read) -> np.ndarray:
    """Return relative areas on a sphere, from the longitude and latitude that `names` gives.

    Cells whose corners are given are spherical polygons. On a rectilinear grid they are boxes
    between meridians and parallels. On a curvilinear one a cell is the parallelogram spanned by the
    differences between its neighbours' centres. A cell that the grid holds several times, as at
    longitudes 0 and 360, shares its area among the copies. Angles about a displaced ("rotated")
    pole give the same areas.

    Scattered points and latitudes beyond 90 degrees raise `DataError`. Angles that are taken as
    degrees, but are small enough to be radians, give a warning.
    """
    scale = 180 / np.pi if grid.units.get(names[1]) == "radians" else 1.0
    lon, lat = (scale * read(name) for name in names)
    edges = (_checked_edges(grid, name, read) for name in names)
    lon_edges, lat_edges = (None if each is None else scale * each for each in edges)
    if np.nanmax(np.abs(lat)) > 90.001:
        raise DataError(
            f"The latitude {names[1]!r} reaches {np.nanmax(np.abs(lat)):g} degrees. Give coords= "
            "as (longitude, latitude)."
        )
    could_be_radians = (
        np.nanmax(np.abs(lat)) <= np.pi / 2 + 1e-6 and np.nanmax(np.abs(lon)) <= 2 * np.pi + 1e-6
    )
    # A CRS settles the unit, and nobody would lay out a grid in whole radians.
    has_fractions = (lat % 1).any() or (lon % 1).any()
    if could_be_radians and scale == 1 and not grid.mapping and has_fractions:
        warn(
            f"weights='area' takes {names[1]!r}, which is nowhere far from zero, to be in degrees. "
            "If it is in radians, convert both coordinates with np.degrees."
        )
    copies = _count_copies(lon, lat)
    if lon_edges is not None and lat_edges is not None and lon_edges.shape[-1] > 2:
        return _polygon_areas(sphere_points(lon_edges, lat_edges)) / copies
    if _are_axes(lon, lat):
        return _box_areas(lon, lat, lon_edges, lat_edges) / copies
    if lon.ndim < 2:
        raise DataError(
            f"weights='area' needs the cells of a grid, and {examples(names)} are not the axes of "
            f"one. Give a curvilinear grid as a Dataset. Or: {OWN_AREAS}"
        )
    # A place that many cells share is a placeholder, and must not serve as a neighbour's centre.
    points = sphere_points(lon, np.where(copies > _MOST_COPIES, np.nan, lat))
    return np.linalg.norm(np.cross(_tangents(points, 0), _tangents(points, 1)), axis=-1) / copies


def _count_copies(lon: np.ndarray, lat: np.ndarray) -> Any:
    """Return how many cells of the grid are at each cell's place; simply 1 if none can repeat.

    A global grid may hold the same cell at longitudes 0 and 360, and its area must count once.
    Longitudes are compared modulo 360, to five decimals.
    """
    # The axis of a rectilinear raster repeats a place only by going right round. Other grids may do
    # so anywhere, as an ocean model's does where it folds over at the North Pole.
    is_raster_axis = min(lon.shape) == 1
    if np.nanmax(lon) - np.nanmin(lon) < 359.999 and is_raster_axis:
        return 1
    # Each place becomes one complex number, so that np.unique can count them.
    places = np.round((lon - np.nanmin(lon)) * 1e5) % 36_000_000 + 1j * lat
    _, place, copies = np.unique(places, return_inverse=True, return_counts=True)
    return copies[place].reshape(places.shape)


def _are_axes(x: np.ndarray, y: np.ndarray) -> bool:
    """Return whether cells with the coordinates x and y form a rectilinear grid.

    Only then can widths be read from the spacing of each coordinate. The sign is that cells share
    their values of x and of y, which scattered points and curvilinear grids do not. A raster must
    have a cell for every pair of values. A table needs only 1.5 cells to a line and a thousandth of
    the pairs, or to be a single line.
    """
    n_cells, n_x, n_y = np.broadcast(x, y).size, len(np.unique(x)), len(np.unique(y))
    if x.ndim == 2:
        return n_x * n_y <= n_cells
    # A table lacks the masked cells, but even a thin coast has several to each line.
    shared = n_cells >= 1.5 * max(n_x, n_y) and n_x * n_y <= 1000 * n_cells
    return shared or min(n_x, n_y) == 1


def _box_areas(lon: np.ndarray, lat: np.ndarray, lon_edges: Any, lat_edges: Any) -> np.ndarray:
    """Return ``width * (sin(north) - sin(south))``, for cells between meridians and parallels.

    That is proportional to their area on a sphere. All arguments are in degrees. Where edges are
    None, a cell is as wide as the mean spacing to its two neighbours, and lies evenly about its
    centre. No cell reaches beyond a pole.
    """
    if lon_edges is None:
        width = cell_widths(lon, longitude=True)
    else:
        width = np.ptp(lon_edges, axis=-1)
        width = np.where((width > 180) & (width < 360), 360 - width, width)  # across the seam
    if lat_edges is None:
        lat_edges = lat[..., None] + cell_widths(lat, longitude=False)[..., None] * [-0.5, 0.5]
    return np.asarray(width * np.ptp(np.sin(np.radians(lat_edges.clip(-90, 90))), axis=-1))


def sphere_points(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Return longitudes and latitudes in degrees as unit vectors, along a last axis of length 3.

    Distances and areas computed from these need no care at the poles or at longitude 360.
    """
    lon, lat = np.broadcast_arrays(np.radians(lon), np.radians(lat))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def _polygon_areas(corners: np.ndarray) -> np.ndarray:
    """Return the areas of polygons on the unit sphere, from their (..., corners, 3) unit vectors.

    Each is cut into triangles (a, b, c) that share its first corner a. A triangle's signed area E
    has ``tan(E / 2) = a . (b x c) / (1 + a . b + b . c + c . a)``.
    """
    a, b, c = corners[..., :1, :], corners[..., 1:-1, :], corners[..., 2:, :]
    triple_product = (a * np.cross(b - a, c - a)).sum(axis=-1)
    return np.abs(
        2 * np.arctan2(triple_product, 1 + (a * b + b * c + c * a).sum(axis=-1)).sum(axis=-1)
    )


def _tangents(points: np.ndarray, axis: int) -> np.ndarray:
    """Return the vector across each cell of a curvilinear grid, along its dimension `axis`.

    `points` are the (rows, columns, 3) centres on the unit sphere, and the result, of that shape,
    is half the difference between the next centre and the previous one. The cross product of the
    two dimensions' vectors gives a cell's area. At an edge, or beside a cell without coordinates,
    the missing neighbour is extrapolated.
    """
    padded = np.pad(points.swapaxes(0, axis), ((3, 3), (0, 0), (0, 0)), constant_values=np.nan)

    def shifted(by: int) -> np.ndarray:
        """Return the centre `by` cells along the axis from each cell; NaN off the grid.

        `padded` is the centres with three lines of NaN at each end, the furthest that `by` reaches.
        """
        return padded[3 + by : len(padded) - 3 + by]

    def neighbour(side: int) -> np.ndarray:
        """Return each cell's next (`side` 1) or previous (-1) centre, for a central difference.

        A missing one is extrapolated from the cell's own centre and those on its other side: by a
        cubic through four if there are so many, or else by a parabola or a line.
        """
        centre = shifted(side)
        for weights in _EXTRAPOLATIONS:
            guess = sum(weight * shifted(-side * back) for back, weight in enumerate(weights))
            centre = np.where(np.isnan(centre), guess, centre)
        return centre

    return (neighbour(1) - neighbour(-1)).swapaxes(0, axis) / 2


def _projected_areas(grid: Grid, axes: Sequence[Hashable], read: Read) -> np.ndarray:
    """Return the true areas of cells whose axes are in a projected CRS.

    An area is ``width * height`` on the map, times the cell's mean of 1 / s, where s is the factor
    by which the projection enlarges areas. The mean is taken by 3 x 3 Gauss-Legendre quadrature, or
    at the centre alone if all cells are under 300 km across. A cell off the map gets NaN. An axis
    in an unknown unit is taken to be in that of the CRS, with a warning.
    """
    projection = library("pyproj").Proj(grid.crs)
    unit = grid.units.get(axes[0])
    # Radians are known too: they are the scan angles of a geostationary satellite.
    if unit is not None and unit != "radians" and not grid.metres(axes[0]):
        warn(f"{axes[0]!r} is in {unit!r}, which is taken to be the unit of its CRS.")
    # pyproj needs everything in the unit of the CRS, and `largest` is in metres.
    x, y = np.broadcast_arrays(*(read(name) * grid.to_crs_units(name) for name in axes))
    width, height = (_widths(grid, name, read) * grid.to_crs_units(name) for name in axes)
    largest = max(width.max(), height.max()) * grid.crs.axis_info[0].unit_conversion_factor
    nodes, node_weights = np.polynomial.legendre.leggauss(1 if largest < _SMALL else 3)
    total = np.zeros(x.shape)
    for i, j in np.ndindex(len(nodes), len(nodes)):
        lon, lat = projection(x + nodes[i] * width / 2, y + nodes[j] * height / 2, inverse=True)
        scale = projection.get_factors(lon, lat).areal_scale
        on_map = np.isfinite(scale) & (scale > 0)
        total += node_weights[i] * node_weights[j] / 4 / np.where(on_map, scale, np.nan)
    return np.asarray(width * height * total)


def reader(data: Any, space: Sequence[Hashable]) -> Read:
    """Return the ``read(name)`` function of a Dataset whose cells lie along the dimensions `space`.

    Through it, the same code computes areas for a Dataset and for a table.
    """

    def read(name: Hashable, bounds: bool = False) -> np.ndarray:
        """Return a variable as float64 on `space`, with a last axis of edges if it is `bounds`.

        A dimension of space that it lacks has length 1, so that x, y and their bounds broadcast to
        the cells. Any other, such as time, is cut to its first entry.
        """
        variable = data[name].variable
        # Joining files, or masking the Dataset, repeats a variable along time.
        others = [dim for dim in variable.dims if dim not in space]
        unlabelled = [dim for dim in others if dim not in data.coords] or others
        vertices = unlabelled[-1:] if bounds else []  # the dimension of edges has no coordinate
        variable = variable.isel({dim: 0 for dim in others if dim not in vertices})
        dims = [*space, *vertices]
        return np.asarray(variable.set_dims(dims).transpose(*dims).values, dtype=np.float64)

    return read
