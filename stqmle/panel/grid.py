"""The grid that the data came on, kept as plain values, and results laid back on it."""

from __future__ import annotations

import importlib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stqmle.panel.index.layout import Layout
from stqmle.panel.record import Panel
from stqmle.panel.slabs import ChunkedRows
from stqmle.panel.sources.cf import ROW_NAMES, Y_NAMES, grid_mapping_name
from stqmle.panel.sources.rasters import RasterTable

Coordinate = tuple[tuple[Hashable, ...], Any, dict[str, Any]]


def x_then_y(layout: Layout) -> list[int]:
    """Return which of a layout's two coordinates runs across a map, and which up."""
    first = str((layout.coord_names or "x")[0]).lower()
    return [1, 0] if first in (*Y_NAMES, *ROW_NAMES) else [0, 1]


@dataclass(frozen=True, eq=False)
class Grid:
    """Where a model's units and periods lie among all those of the input.

    Attributes
    ----------
    sizes : dict
        The spatial dimensions, y before x; or the one dimension of units.
    places : ndarray
        Each unit's position in them, flattened.
    time : hashable or None
        The dimension of time.
    steps : ndarray
        The period of each position along it; -1 for one that is not in the model.
    coords : dict
        Each coordinate's dimensions, values and attributes.
    mapping : hashable or None
        The coordinate that holds the CRS.
    """

    sizes: dict[Hashable, int]
    places: np.ndarray
    time: Hashable | None
    steps: np.ndarray
    coords: dict[Hashable, Coordinate]
    mapping: Hashable | None = None

    def dataset(
        self, layers: Mapping[str, tuple[np.ndarray, str]], attrs: Mapping[str, Any]
    ) -> Any:
        """Return a Dataset, given each variable's values (N, or T x N) and its description."""
        try:
            xr = importlib.import_module("xarray")
        except ImportError as error:
            raise ImportError("to_xarray needs xarray: install the extra 'raster'.") from error
        encoding: dict[str, Any] = {"_FillValue": np.nan}  # a GeoTIFF's nodata
        if self.mapping is not None:
            encoding["grid_mapping"] = self.mapping
        variables = {
            name: xr.Variable(*self._spread(values), {"long_name": meaning}, dict(encoding))
            for name, (values, meaning) in layers.items()
        }
        dims = {dim for each in variables.values() for dim in each.dims}
        coords = {
            name: xr.Variable(own, values.copy(), dict(described))
            for name, (own, values, described) in self.coords.items()
            if set(own) <= dims and name not in variables
        }
        return xr.Dataset(variables, coords, dict(attrs))

    def _spread(self, values: np.ndarray) -> tuple[list[Hashable], np.ndarray]:
        dims = list(self.sizes)
        if values.ndim == 2 and self.time is None:
            values = values[0]
        elif values.ndim == 2:
            dims, values = [self.time, *dims], values[self.steps]
            values[self.steps < 0] = np.nan
        whole = np.full((*values.shape[:-1], np.prod(list(self.sizes.values()))), np.nan)
        whole[..., self.places] = values
        return dims, whole.reshape(*values.shape[:-1], *self.sizes.values())


def grid_of(panel: Panel) -> Grid:
    """Return the grid of a Dataset, the lattice of a frame's coordinates, or a list of units."""
    table = panel.rows.table
    grid = _of_raster(panel, table) if isinstance(table, RasterTable) else _of_frame(panel)
    if len(grid.sizes) == 1:
        return grid
    coords = dict(grid.coords)
    for dim, axis in zip(grid.sizes, "YX", strict=True):
        if dim in coords:  # by which rioxarray and GDAL know the axes, whatever their names
            coords[dim] = *coords[dim][:2], {"axis": axis} | coords[dim][2]
    return replace(grid, coords=coords)


def _of_raster(panel: Panel, table: RasterTable) -> Grid:
    dataset, layout, rows = table.dataset, panel.layout, panel.rows
    n, cells = len(layout.units), np.empty(len(layout.units), dtype=np.int64)
    if isinstance(rows, ChunkedRows):
        cells, periods = table.cells, rows.periods
    else:
        cells[rows.cell[:n] % n], periods = table.cells, rows.cell[::n] // n
    dims = list(table.space_dims)
    if layout.coord_names is not None and set(layout.coord_names) == set(dims):
        dims = [layout.coord_names[j] for j in x_then_y(layout)[::-1]]
    at = np.unravel_index(cells, [dataset.sizes[dim] for dim in table.space_dims])
    sizes = {dim: dataset.sizes[dim] for dim in dims}
    places = np.ravel_multi_index([at[table.space_dims.index(d)] for d in dims], [*sizes.values()])

    time = table.time_dims[0] if table.time_dims else None
    steps = np.full(dataset.sizes.get(time, 1), -1)
    steps[table.steps] = periods
    mapping = grid_mapping_name(dataset)
    placing = [layout.time_name, layout.unit_name, *(layout.coord_names or ()), mapping]
    coords = {}
    for name, each in dataset.variables.items():
        if (name in dataset.coords or name in placing) and set(each.dims) <= {time, *dims}:
            attrs = {key: value for key, value in each.attrs.items() if key != "bounds"}
            coords[name] = each.dims, np.array(each.values), attrs
    return Grid(sizes, np.asarray(places), time, steps, coords, mapping)


def _of_frame(panel: Panel) -> Grid:
    layout, weights = panel.layout, panel.weights
    time, steps = layout.time_name, np.arange(len(layout.periods))
    coords: dict[Hashable, Coordinate] = {}
    if time is not None:
        coords[time] = (time,), _storable(layout.periods), {}
    if layout.grid is not None and layout.coord_names is not None and layout.coords is not None:
        # W still has the cells that the model left out for having no observation.
        own = weights.coords is not None and np.array_equal(
            weights.coords[slice(None) if panel.keep is None else panel.keep], layout.coords
        )
        points, cells = (weights.coords, weights.grid) if own else (layout.coords, layout.grid)
        assert points is not None and cells is not None
        sizes, at = {}, []
        for j in x_then_y(layout)[::-1]:
            name, axis = (
                layout.coord_names[j],
                lattice_axis(cells[:, j] - cells[:, j].min(), points[:, j]),
            )
            sizes[name], coords[name] = len(axis), ((name,), axis, {})
            at.append(layout.grid[:, j] - cells[:, j].min())
        return Grid(
            sizes, np.asarray(np.ravel_multi_index(at, [*sizes.values()])), time, steps, coords
        )
    unit = layout.unit_name or "unit"
    if layout.unit_name is not None:
        coords[unit] = (unit,), _storable(layout.units), {}
    if layout.coords is not None:
        for name, values in zip(layout.coord_names or ("x", "y"), layout.coords.T, strict=True):
            coords.setdefault(name, ((unit,), values, {}))
    return Grid({unit: len(layout.units)}, np.arange(len(layout.units)), time, steps, coords)


def lattice_axis(positions: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the coordinate of every line of a lattice, those without a unit included."""
    known, first = np.unique(positions, return_index=True)
    return np.interp(np.arange(known[-1] + 1), known, values[first])


def _storable(labels: pd.Index) -> np.ndarray:
    """Return labels in a form that NetCDF can hold."""
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if isinstance(labels, pd.DatetimeIndex) and labels.tz is not None:
        labels = labels.tz_convert(None)
    return np.array(labels.to_flat_index())
