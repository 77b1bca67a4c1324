"""An xarray Dataset seen as a long table: one row for each period and unmasked cell."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stqmle.errors import DataError, examples
from stqmle.panel.formula.expressions import Expression
from stqmle.panel.index.placement import Keys
from stqmle.panel.sources.cleaning import clean
from stqmle.panel.tables import Table

_X_NAMES = ("x", "xdim", "lon", "longitude", "easting", "col", "column")


def x_first(data: Any, dims: list[Hashable]) -> tuple[Hashable, Hashable]:
    """Order two spatial dimensions as (x, y). Unless it says otherwise, a raster is (y, x)."""
    first, second = dims
    is_x = str(first).lower() in _X_NAMES or data[first].attrs.get("axis") == "X"
    return (first, second) if is_x else (second, first)


class RasterTable(Table):
    """Some periods and cells of a Dataset, the cells changing fastest.

    Parameters
    ----------
    dataset : xarray.Dataset
        The data. A variable is read only when it is asked for.
    time_dims, space_dims : list
        The dimension of time, if any, and those of space.
    steps, cells : ndarray, optional
        Positions along time, and in the flattened space; by default all.
    """

    def __init__(
        self,
        dataset: Any,
        time_dims: list[Hashable],
        space_dims: list[Hashable],
        steps: np.ndarray | None = None,
        cells: np.ndarray | None = None,
    ) -> None:
        self.dataset, self.time_dims, self.space_dims = dataset, time_dims, space_dims
        self._shape = [dataset.sizes[dim] for dim in space_dims]
        n_steps = math.prod(dataset.sizes[dim] for dim in time_dims)
        self.steps = np.arange(n_steps) if steps is None else steps
        self.cells = np.arange(math.prod(self._shape)) if cells is None else cells
        self.names = list(dict.fromkeys([*dataset.variables, *dataset.sizes]))
        self.index = pd.RangeIndex(len(self.steps) * len(self.cells))

    def _read(self, name: Hashable) -> pd.Series:
        variable = self.dataset[name].variable
        dims = [*self.time_dims, *self.space_dims]
        extra = [dim for dim in variable.dims if dim not in dims]
        if any(variable.sizes[dim] > 1 for dim in extra):
            raise DataError(
                f"{name!r} has the dimensions {examples(variable.dims)}, but the panel has only "
                f"{examples(dims)}. Select one layer with .sel or .isel, or put it on the same "
                "grid with stqmle.panel.open_raster."
            )
        variable = variable.squeeze(extra)
        over_time = any(dim in variable.dims for dim in self.time_dims)
        over_space = any(dim in variable.dims for dim in self.space_dims)
        sizes = {dim: self.dataset.sizes[dim] for dim in self.time_dims if over_time}
        sizes |= {dim: self.dataset.sizes[dim] for dim in self.space_dims if over_space}
        array = variable.set_dims(sizes).transpose(*sizes).values
        array = array.reshape(-1, math.prod(self._shape) if over_space else 1)
        only = np.arange(1)
        steps, cells = self.steps if over_time else only, self.cells if over_space else only
        array = array[np.ix_(steps, cells)]
        # Labels are converted while there are few of them, before they are repeated.
        small = pd.Series(array.ravel(), copy=False)
        if isinstance(variable.dtype, pd.CategoricalDtype):
            small = small.astype(variable.dtype)
        values = clean(small) if small.dtype == object else small
        shape = (len(self.steps), len(self.cells))
        if array.shape != shape:
            positions = np.broadcast_to(np.arange(array.size).reshape(array.shape), shape)
            values = values.array.take(positions.ravel())
        return pd.Series(values, index=self.index, name=name, copy=False)

    def holds_integers(self, name: Hashable) -> bool:
        """Whether a variable is stored as unscaled integers, even if masking made it float."""
        encoding = self.dataset[name].encoding
        unscaled = encoding.get("scale_factor", 1) == 1 and encoding.get("add_offset", 0) == 0
        return unscaled and np.dtype(encoding.get("dtype", float)).kind in "iu"

    def row_labels(self) -> pd.Index:
        """Return the coordinates of each row along the Dataset's dimensions."""
        dims = [*self.time_dims, *self.space_dims]
        codes = [np.repeat(self.steps, len(self.cells)) for _ in self.time_dims]
        codes += [np.tile(c, len(self.steps)) for c in np.unravel_index(self.cells, self._shape)]
        axes = [pd.factorize(self.dataset.get_index(dim).to_flat_index()) for dim in dims]
        codes = [own[positions] for (own, _), positions in zip(axes, codes, strict=True)]
        return pd.MultiIndex([labels for _, labels in axes], codes, names=dims)

    def window(self, steps: np.ndarray) -> RasterTable:
        """Return some steps along time, of a Dataset that is cut to them."""
        adjacent = (np.diff(steps) == 1).all()
        cut = slice(int(steps[0]), int(steps[-1]) + 1) if adjacent else steps
        dataset = self.dataset.isel(dict.fromkeys(self.time_dims, cut))
        return RasterTable(dataset, self.time_dims, self.space_dims, None, self.cells)

    @property
    def n_places(self) -> int:
        """The number of cells of the Dataset, masked or not."""
        return math.prod(self._shape)

    def keeping(self, names: Sequence[Hashable]) -> RasterTable:
        """Return the table with only the named variables; the static ones are read."""
        dataset = self.dataset
        dims = [dim for dim in (*self.time_dims, *self.space_dims) if dim not in dataset.coords]
        dataset = dataset.assign_coords({dim: np.arange(dataset.sizes[dim]) for dim in dims})
        spare = [
            n for n, each in dataset.variables.items() if n not in names and n not in each.dims
        ]
        dataset = dataset.drop_vars(spare)
        for name, variable in dict(dataset.variables).items():
            if variable.chunks and not set(self.time_dims) & set(variable.dims):
                dataset[name] = variable.compute()
        return RasterTable(dataset, self.time_dims, self.space_dims, self.steps, self.cells)

    def with_cells(self, cells: np.ndarray, steps: np.ndarray | None = None) -> RasterTable:
        """Return other cells of the same Dataset, in all periods or some."""
        return RasterTable(self.dataset, self.time_dims, self.space_dims, steps, cells)

    def around(self, rows: np.ndarray) -> RasterTable:
        """Return the periods and cells that have any of the rows in a boolean mask."""
        grid = rows.reshape(len(self.steps), -1)
        steps, cells = self.steps[grid.any(axis=1)], self.cells[grid.any(axis=0)]
        return RasterTable(self.dataset, self.time_dims, self.space_dims, steps, cells)

    def unmasked(self, missing: np.ndarray) -> RasterTable:
        """Return the table without the cells whose rows are all in the mask `missing`."""
        cells = self.cells[~missing.reshape(-1, len(self.cells)).all(axis=0)]
        for along in np.unravel_index(cells, self._shape):
            # With no two adjacent lines left, the lattice's step could not be recovered.
            jumps = np.diff(np.unique(along))
            if not len(cells) or (len(jumps) and jumps.min() > 1):
                return self
        return RasterTable(self.dataset, self.time_dims, self.space_dims, self.steps, cells)


def raster_table(dataset: Any, keys: Keys, response: str) -> tuple[RasterTable, Keys]:
    """Return the rows of a Dataset, and the keys with its default units filled in."""
    dataset = dataset.copy(deep=False)
    names = RasterTable(dataset, [], [])

    def dims_of(name: Hashable, argument: str) -> list[Hashable]:
        if not isinstance(name, Hashable) or name not in names.names:
            raise DataError(f"{argument} {names.not_found(name)}")
        return list(dataset[name].dims)

    time_dims = [] if keys.time is None else dims_of(keys.time, "time")
    if len(time_dims) > 1:
        raise DataError(f"time={keys.time!r} must have one dimension, not {examples(time_dims)}.")
    expression = Expression(response)
    placing = [(name, "coords") for name in keys.coords or ()]
    placing += [] if keys.unit is None else [(keys.unit, "unit")]
    spanned = [
        dim for name in expression.mentions() if name in names.names for dim in dataset[name].dims
    ]
    if not spanned and expression.mentions():
        raise DataError(f"The formula's {names.not_found(expression.mentions()[-1])}")
    placed = [dim for name, argument in placing for dim in dims_of(name, argument)]
    space = [dim for dim in dict.fromkeys([*spanned, *placed]) if dim not in time_dims]
    if placed or len(space) > 2:
        space = [dim for dim in space if dim in placed or dataset.sizes[dim] > 1]
    if len(space) not in (1, 2):
        raise DataError(
            f"Besides time={keys.time!r}, {response} must have two spatial dimensions or one of "
            f"units, but it has {examples(space) or 'none'}. Name its time dimension in time=, "
            "and select one layer of any other with .sel or .isel."
        )
    table = RasterTable(dataset, time_dims, space)
    if len(space) == 1:
        by_coords = keys.coords is not None and space[0] not in dataset.coords
        return table, replace(keys, unit=space[0]) if keys.unit is None and not by_coords else keys
    if keys.coords is None:
        keys = replace(keys, coords=x_first(dataset, space))
    return table, keys
