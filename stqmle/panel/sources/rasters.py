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
from stqmle.panel.sources.grid import Grid
from stqmle.panel.sources.grid_lines import Lines
from stqmle.panel.sources.tables import Table, clean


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
        self.cells = np.arange(self.n_places) if cells is None else cells
        self.names = list(dict.fromkeys([*dataset.variables, *dataset.sizes]))
        self.index = pd.RangeIndex(len(self.steps) * len(self.cells))

    def _read(self, name: Hashable) -> pd.Series:
        variable, time, space = self.dataset[name].variable, self.time_dims, self.space_dims
        dims = [*time, *space]
        extra = [dim for dim in variable.dims if dim not in dims]
        if any(variable.sizes[dim] > 1 for dim in extra):
            raise DataError(
                f"{name!r} has the dimensions {examples(variable.dims)}, but the panel has only "
                f"{examples(dims)}. Select one layer with .sel or .isel, or put it on the same "
                "grid with stqmle.panel.open_raster."
            )
        over_time, over_space = ({*each} & {*variable.dims} for each in (time, space))
        spanned = [*(time if over_time else ()), *(space if over_space else ())]
        sizes = {dim: self.dataset.sizes[dim] for dim in spanned}
        with reading_source():
            if name not in dims:
                packing.remember(name, variable)
            array = variable.squeeze(extra).set_dims(sizes).transpose(*sizes).values
        array = array.reshape(-1, self.n_places if over_space else 1)
        only = np.arange(1)
        array = array[np.ix_(self.steps if over_time else only, self.cells if over_space else only)]
        if name not in dims:
            array = packing.unpack(name, array, variable)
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
        return name in self.names and not set(self.time_dims) & set(self.dataset[name].dims)

    def holds_integers(self, name: Hashable) -> bool:
        """Whether a variable is stored as unscaled integers, even if masking made it float."""
        return packing.holds_integers(self.dataset[name])

    def lines(self, coords: Sequence[Hashable], grid: Grid, at: np.ndarray) -> list[Lines] | None:
        """Return the columns and rows of the cells `at`, if the two coordinates lie on the grid."""
        x, y = (self.dataset[name] for name in coords)
        if len(self.space_dims) != 2 or {*x.dims, *y.dims} != set(self.space_dims):
            return None
        line = dict(zip(self.space_dims, np.divmod(self.cells[at], self._shape[1]), strict=True))
        if x.ndim + y.ndim > 2:
            return [Lines(dim, None, line[dim]) for dim in grid.dims]
        if not all(a.ndim and a.dtype.kind in "iuf" and np.isfinite(a.data).all() for a in (x, y)):
            return None
        return [Lines(a.name, a.values, line[a.dims[0]], grid.is_longitude(a.name)) for a in (x, y)]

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
        return self.on(self.dataset.isel(dict.fromkeys(self.time_dims, cut)))

    def read(self, **options: Any) -> RasterTable:
        """Return the table with all its variables in memory, which Dask reads in one go."""
        with reading_source():
            return self.on(self.dataset.compute(**options), self.steps)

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
        return self.on(dataset, self.steps)

    def on(self, dataset: Any, steps: np.ndarray | None = None) -> RasterTable:
        """Return the same cells of another Dataset on this grid, in all its periods or some."""
        return RasterTable(dataset, self.time_dims, self.space_dims, steps, self.cells)

    def with_cells(self, cells: np.ndarray, steps: np.ndarray | None = None) -> RasterTable:
        """Return other cells of the same Dataset, in all periods or some."""
        return RasterTable(self.dataset, self.time_dims, self.space_dims, steps, cells)

    def around(self, rows: np.ndarray) -> RasterTable:
        """Return the periods and cells that have any of the rows in a boolean mask."""
        grid = rows.reshape(len(self.steps), -1)
        return self.with_cells(self.cells[grid.any(axis=0)], self.steps[grid.any(axis=1)])

    def unmasked(self, missing: np.ndarray) -> RasterTable:
        """Return the table without the cells whose rows are all in the mask `missing`."""
        cells = self.cells[~missing.reshape(-1, len(self.cells)).all(axis=0)]
        for along in np.unravel_index(cells, self._shape):
            # With no two adjacent lines left, the lattice's step could not be recovered.
            jumps = np.diff(np.unique(along))
            if not len(cells) or (len(jumps) and jumps.min() > 1):
                return self
        return self.with_cells(cells, self.steps)
