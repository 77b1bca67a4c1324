"""An xarray Dataset seen as a long table: one row for each period and unmasked cell."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from stqmle.errors import DataError, SourceError, examples
from stqmle.panel.sources import packing
from stqmle.panel.sources.cleaning import clean
from stqmle.panel.sources.grid import Grid
from stqmle.panel.sources.grid_lines import Lines
from stqmle.panel.sources.tables import Table


@contextmanager
def reading_source() -> Iterator[None]:
    """Name the files of a Dataset that is read only now, if they have gone."""
    try:
        yield
    except OSError as error:
        raise SourceError(
            f"The Dataset's source cannot be read ({error}). Put it back, or open it from its new "
            "place and fit again. Results hold their data only if you .load() them before the fit."
        ) from error


class RasterTable(Table):
    """Some periods and cells of a Dataset, the cells changing fastest.

    Parameters
    ----------
    dataset : xarray.Dataset
        The data. A variable is read, and unpacked, only when it is asked for.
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
        variable = stored = self.dataset[name].variable
        dims = [*self.time_dims, *self.space_dims]
        extra = [dim for dim in variable.dims if dim not in dims]
        if any(variable.sizes[dim] > 1 for dim in extra):
            raise DataError(
                f"{name!r} has the dimensions {examples(variable.dims)}, but the panel has only "
                f"{examples(dims)}. Select one layer with .sel or .isel, or put it on the same "
                "grid with stqmle.panel.open_raster."
            )
        if name not in dims:
            with reading_source():
                packing.remember(name, stored)
        variable = variable.squeeze(extra)
        over_time = any(dim in variable.dims for dim in self.time_dims)
        over_space = any(dim in variable.dims for dim in self.space_dims)
        sizes = {dim: self.dataset.sizes[dim] for dim in self.time_dims if over_time}
        sizes |= {dim: self.dataset.sizes[dim] for dim in self.space_dims if over_space}
        with reading_source():
            array = variable.set_dims(sizes).transpose(*sizes).values
        array = array.reshape(-1, math.prod(self._shape) if over_space else 1)
        only = np.arange(1)
        steps, cells = self.steps if over_time else only, self.cells if over_space else only
        array = array[np.ix_(steps, cells)]
        if name not in dims:
            array = packing.unpack(name, array, stored)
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

    def is_static(self, name: Hashable) -> bool:
        """Whether a variable has no dimension of time."""
        return not set(self.time_dims) & set(self.dataset[name].dims)

    def holds_integers(self, name: Hashable) -> bool:
        """Whether a variable is stored as unscaled integers, even if masking made it float."""
        return packing.holds_integers(self.dataset[name])

    def lines(self, coords: tuple[Hashable, Hashable], grid: Grid) -> list[Lines] | None:
        """Return the columns and rows of the grid, if the two coordinates lie on it."""
        x, y = (self.dataset[name] for name in coords)
        if len(self.space_dims) != 2 or {*x.dims, *y.dims} != set(self.space_dims):
            return None
        line = dict(zip(self.space_dims, np.unravel_index(self.cells, self._shape), strict=True))
        if x.ndim + y.ndim > 2:
            return [Lines(dim, None, line[dim]) for dim in grid.dims]
        if not all(
            a.ndim and a.dtype.kind in "iuf" and np.isfinite(a.values).all() for a in (x, y)
        ):
            return None
        return [
            Lines(name, axis.values, line[axis.dims[0]], grid.is_longitude(name))
            for name, axis in zip(coords, (x, y), strict=True)
        ]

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

    def read(self) -> RasterTable:
        """Return the table with all its variables in memory, which Dask reads in one go."""
        with reading_source():
            dataset = self.dataset.compute()
        return RasterTable(dataset, self.time_dims, self.space_dims, self.steps, self.cells)

    @property
    def n_places(self) -> int:
        """The number of cells of the Dataset, masked or not."""
        return math.prod(self._shape)

    def keeping(self, names: Sequence[Hashable]) -> RasterTable:
        """Return the table with only some variables; static ones are read."""
        dataset = self.dataset
        with reading_source():
            for name in set(names) - set(dataset.dims):
                packing.remember(name, dataset.variables[name])
        dims = [dim for dim in (*self.time_dims, *self.space_dims) if dim not in dataset.coords]
        dataset = dataset.assign_coords({dim: np.arange(dataset.sizes[dim]) for dim in dims})
        spare = [n for n, each in dataset.variables.items() if n not in (*names, *each.dims)]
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
