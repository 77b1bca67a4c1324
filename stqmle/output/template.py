"""Results laid back on the grid that the data came on."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stqmle.panel.batches import ChunkedRows
from stqmle.panel.record import Panel
from stqmle.panel.sources.grid import Grid, library
from stqmle.panel.sources.rasters import RasterTable

_PLAIN = ("string", "integer", "floating", "mixed-integer-float")
Coordinate = tuple[tuple[Hashable, ...], Any, dict[str, Any]]


@dataclass(frozen=True, eq=False)
class Template:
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
    units : str or None
        The response's unit of measurement.
    """

    sizes: dict[Hashable, int]
    places: np.ndarray
    time: Hashable | None
    steps: np.ndarray
    coords: dict[Hashable, Coordinate]
    mapping: Hashable | None = None
    units: str | None = None

    def dataset(
        self, layers: Mapping[str, tuple[np.ndarray, str, str | None]], attrs: Mapping[str, Any]
    ) -> Any:
        """Return a Dataset, given each variable's values (N, or T x N), description and unit."""
        xr = library("xarray")
        encoding: dict[str, Any] = {"_FillValue": np.nan}  # a GeoTIFF's nodata
        if self.mapping is not None:
            encoding["grid_mapping"] = self.mapping
        variables = {}
        for name, (values, meaning, units) in layers.items():
            described = {"long_name": meaning} | ({"units": units} if units else {})
            variables[name] = xr.Variable(*self._spread(values), described, dict(encoding))
        dims = {dim for each in variables.values() for dim in each.dims}
        coords = {
            str(name): xr.Variable([*map(str, own)], _storable(values), storable_attrs(described))
            for name, (own, values, described) in self.coords.items()
            if set(map(str, own)) <= dims and name not in variables
        }
        return xr.Dataset(variables, coords, dict(attrs))

    def _spread(self, values: Any) -> tuple[list[str], Any]:
        """Return the dimensions, and values by unit (N, or T x N) in the input's own arrangement.

        A Dask array, which must be T x N and chunked by period alone, stays unread.
        """
        dims = [*map(str, self.sizes)]
        if values.ndim == 1 or self.time is None:
            return dims, self._on_grid(values if values.ndim == 1 else values[0])
        dims, values = [str(self.time), *dims], values[self.steps]
        if (self.steps < 0).any():
            values[self.steps < 0] = np.nan
        if isinstance(values, np.ndarray):
            return dims, self._on_grid(values)
        shape = {
            "chunks": (values.chunks[0], *self.sizes.values()),
            "new_axis": range(2, len(dims)),
        }
        return dims, values.map_blocks(self._on_grid, meta=np.empty((0,) * len(dims)), **shape)

    def _on_grid(self, values: np.ndarray) -> np.ndarray:
        """Return values whose last axis is the N units, with the grid's axes in its place."""
        whole = np.full((*values.shape[:-1], np.prod(list(self.sizes.values()))), np.nan)
        whole[..., self.places] = values
        return whole.reshape(*values.shape[:-1], *self.sizes.values())


def template_of(panel: Panel) -> Template:
    """Return the grid of a Dataset, the lattice of a frame's coordinates, or a list of units."""
    table, layout, units = panel.rows.table, panel.layout, None
    grid = layout.declared
    if isinstance(table, RasterTable):
        grid = layout.source_grid or Grid.of_raster(table.dataset, table.space_dims)
        sizes, places, time, steps, coords = _of_raster(panel, table, grid)
        units = getattr(table.dataset.variables.get(panel.response_name), "attrs", {}).get("units")
    else:
        sizes, places, time, steps, coords = _of_frame(panel)
    for dim, axis in zip(sizes, "YX", strict=True) if len(sizes) == 2 else ():
        if dim in coords:  # by which rioxarray and GDAL know the axes, whatever their names
            coords[dim] = *coords[dim][:2], {"axis": axis} | coords[dim][2]
    if mapping := grid.mapping_of([*sizes][::-1]):
        coords[grid.mapping_name] = (), np.array(0), mapping
    crs = grid.mapping_name if mapping else None
    return Template(sizes, places, time, steps, coords, crs, units)


def _of_raster(panel: Panel, table: RasterTable, grid: Grid) -> tuple[Any, ...]:
    dataset, layout, rows, n = table.dataset, panel.layout, panel.rows, panel.terms.n_units
    dims = list(table.space_dims)
    if layout.coord_names is not None and set(layout.coord_names) == set(dims):
        dims = [layout.coord_names[j] for j in grid.order(layout.coord_names)[::-1]]
    sizes = {dim: dataset.sizes[dim] for dim in dims}
    flat = np.arange(table.n_places).reshape([*sizes.values()])
    places = flat.transpose([dims.index(dim) for dim in table.space_dims]).ravel()
    time = table.time_dims[0] if table.time_dims else None
    steps = np.full(dataset.sizes.get(time, 1), -1)
    steps[table.steps] = rows.periods if isinstance(rows, ChunkedRows) else rows.cell[::n] // n
    # The levels of a stacked dimension are coordinates of their own.
    stacked = [dim for dim in dims if isinstance(dataset.indexes.get(dim), pd.MultiIndex)]
    coords = {
        name: (each.dims, np.array(each.values), storable_attrs(each.attrs))
        for name, each in dataset.variables.items()
        if name in (*dataset.coords, *layout.names, *grid.lon_lat) and name not in stacked
        if set(each.dims) <= {time, *dims}
    }
    return sizes, places[panel.raster_cells], time, steps, coords


def _of_frame(panel: Panel) -> tuple[Any, ...]:
    layout, weights, n = panel.layout, panel.weights, panel.terms.n_units
    time, steps = layout.time_name, np.arange(len(layout.periods))
    coords: dict[Hashable, Coordinate] = {}
    if time is not None:
        coords[time] = (time,), layout.periods.to_numpy(), {}
    if layout.image_cells is not None and layout.coord_names and layout.coords is not None:
        # W still has the cells that the model left out for having no observation.
        kept = slice(None) if panel.keep is None else panel.keep
        own = weights.coords is not None and np.array_equal(weights.coords[kept], layout.coords)
        points, cells = (weights.coords, weights.grid) if own else (layout.coords, layout.grid)
        assert points is not None and cells is not None and layout.grid is not None
        sizes, at = {}, []
        for j in layout.declared.order(layout.coord_names)[::-1]:
            name, first = layout.coord_names[j], cells[:, j].min()
            axis = lattice_axis(cells[:, j] - first, points[:, j])
            sizes[name], coords[name] = len(axis), ((name,), axis, {})
            at.append(layout.grid[:, j] - first)
        return sizes, np.ravel_multi_index(at, [*sizes.values()]), time, steps, coords
    unit = "unit" if layout.unit_name is None else layout.unit_name
    if layout.unit_name is not None:
        coords[unit] = (unit,), np.array(layout.units.to_flat_index()), {}
    if layout.coords is not None:
        for name, values in zip(layout.coord_names or ("x", "y"), layout.coords.T, strict=True):
            coords.setdefault(name, ((unit,), values, {}))
    return {unit: n}, np.arange(n), time, steps, coords


def lattice_axis(positions: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the coordinate of every line of a lattice, those without a unit included."""
    known, first = np.unique(positions, return_index=True)
    return np.interp(np.arange(known[-1] + 1), known, values[first])


def _storable(values: np.ndarray) -> np.ndarray:
    """Return a copy of a coordinate that NetCDF can hold: numbers, dates or text."""
    if values.dtype != object or not values.size:
        return values.copy()
    labels = pd.Index(values.ravel().tolist(), tupleize_cols=False)
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    elif labels.inferred_type in ("date", "datetime", "datetime64"):
        labels = pd.to_datetime(labels, utc=True).tz_convert(None)
    elif labels.dtype.kind not in "iufbm" and not hasattr(labels[0], "calendar"):
        labels = pd.Index([str(each) for each in labels], dtype=object)
    return labels.to_numpy(copy=True).reshape(values.shape)


def storable_attrs(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Return attributes without the bounds, and those that NetCDF cannot hold as text."""

    def storable(value: Any) -> Any:
        parts = value if isinstance(value, list | tuple | np.ndarray) else [value]
        return value if pd.api.types.infer_dtype(parts) in _PLAIN else str(value)

    return {key: storable(value) for key, value in attrs.items() if key != "bounds"}
