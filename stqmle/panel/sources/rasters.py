"""An xarray Dataset (a raster) presented as a long table, without making that table.

A formula is evaluated on columns with a row for each observation. A Dataset instead holds arrays
over time and space, or over only one of them. `RasterTable` reads one variable when it is asked
for, decodes its stored numbers by `packing`, and repeats it to fill a column. Its rows run through
the grid cells of the first time step, then those of the second, and so on.

A table is a view of part of its `dataset`. `time_dims` is the dimension of time (none for a
cross-section), and `space_dims` the one or two of space. `steps` are the positions along time that
it covers, and `cells` the positions in the flattened grid, which has the shape `_shape` and
`n_places` positions in all. So it has ``len(steps) * len(cells)`` rows. In this module a cell is a
place on the grid, and a *masked* cell is one that is missing at all times, such as the sea in a map
of land. A *line* is a row or column of the grid. A *static* variable has no dimension of time.

The Dataset may be lazy (in files or Dask arrays), so several methods return a smaller view, by
which a large one is read a few periods at a time. `on` and `with_cells` make such views.
`packing.remember` decides once how a whole variable is decoded, and `packing.unpack` then decodes
any part of it: no-data codes become NaN, and any scale and offset are applied.
"""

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
from stqmle.panel.sources.grid_lines import line_positions
from stqmle.panel.sources.tables import Table, clean


@contextmanager
def reading_source() -> Iterator[None]:
    """Turn an `OSError` from reading a lazy Dataset into a `SourceError` that gives the remedy.

    Such a Dataset reads its files long after it was opened, by when they may have been moved.
    """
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
        """View the given `steps` and `cells` of a Dataset, by default all. Nothing is read yet."""
        self.dataset, self.time_dims, self.space_dims = dataset, time_dims, space_dims
        self._shape = [dataset.sizes[dim] for dim in space_dims]
        n_steps = math.prod(dataset.sizes[dim] for dim in time_dims)
        self.steps = np.arange(n_steps) if steps is None else steps
        self.cells = np.arange(self.n_places) if cells is None else cells
        self.names = list(dict.fromkeys([*dataset.variables, *dataset.sizes]))
        self.index = pd.RangeIndex(len(self.steps) * len(self.cells))

    def _read(self, name: Hashable) -> pd.Series:
        """Return a variable as a column for a formula: decoded, and with a value in every row.

        A variable that lacks time or space is repeated along it. That is done last, so that
        decoding and the conversion of labels work on as few values as possible. The coordinate of a
        dimension is not decoded. Any further dimension, such as depth, must have length 1.
        """
        variable = self.dataset[name].variable
        dims = [*self.time_dims, *self.space_dims]
        extra = [dim for dim in variable.dims if dim not in dims]
        if any(variable.sizes[dim] > 1 for dim in extra):
            raise DataError(
                f"{name!r} has the dimensions {examples(variable.dims)}, but the panel has only "
                f"{examples(dims)}. Select one layer with .sel or .isel, or put it on the same "
                "grid with stqmle.panel.open_raster."
            )
        over_time = any(dim in variable.dims for dim in self.time_dims)
        over_space = any(dim in variable.dims for dim in self.space_dims)
        spanned = [*(self.time_dims if over_time else ()), *(self.space_dims if over_space else ())]
        sizes = {dim: self.dataset.sizes[dim] for dim in spanned}
        with reading_source():
            if name not in dims:
                packing.remember(name, variable)
            array = variable.squeeze(extra).set_dims(sizes).transpose(*sizes).values
        array = array.reshape(-1, self.n_places if over_space else 1)
        # The array is now steps x places, with length 1 along what the variable lacks.
        steps = self.steps if over_time else np.arange(1)
        cells = self.cells if over_space else np.arange(1)
        array = array[np.ix_(steps, cells)]
        if name not in dims:
            array = packing.unpack(name, array, variable)
        unrepeated = pd.Series(array.ravel(), copy=False)
        if isinstance(variable.dtype, pd.CategoricalDtype):
            unrepeated = unrepeated.astype(variable.dtype)
        values = clean(unrepeated) if unrepeated.dtype == object else unrepeated
        shape = (len(self.steps), len(self.cells))
        is_plain = isinstance(values.dtype, np.dtype) and values.dtype != object
        if array.shape != shape and is_plain:
            values = np.broadcast_to(values.to_numpy().reshape(array.shape), shape).flatten()
        elif array.shape != shape:  # repeated by position, which is slower but works for categories
            positions = np.broadcast_to(np.arange(array.size).reshape(array.shape), shape)
            values = values.array.take(positions.ravel())
        return pd.Series(values, index=self.index, name=name, copy=False)

    def is_static(self, name: Hashable) -> bool:
        """Return whether `name` is a variable without a dimension of time, as elevation is.

        One period of it is then enough to read, for example to group or weight the units.
        """
        return name in self.names and not set(self.time_dims) & set(self.dataset[name].dims)

    def holds_integers(self, name: Hashable) -> bool:
        """Return whether a variable is stored as unscaled integers, even if it is now float.

        Missing values make it float, but class codes should keep their integer names.
        """
        return packing.holds_integers(self.dataset[name])

    def is_curvilinear(self, coords: Sequence[Hashable]) -> bool:
        """Return whether either of the coordinates (x, y) varies along both axes of the grid.

        They do on an ocean model's grid. Neighbours must then be found from the array's rows and
        columns, as the coordinates need not lie on a lattice.
        """
        # The axes of a rectilinear grid have one dimension each. Any more is taken as the sign,
        # without asking which dimension it is.
        return sum(self.dataset[name].ndim for name in coords) > 2

    def lattice_positions(
        self, coords: Sequence[Hashable], grid: Grid, wanted: np.ndarray, warns: bool
    ) -> list[np.ndarray] | None:
        """Return the column and the row of some cells, numbered so that neighbours differ by one.

        These define the rook and queen neighbours of W. On a curvilinear grid, whose coordinates
        are two-dimensional, they are the array's own indices. Otherwise the lines are numbered in
        the order of their coordinates, skipping numbers where lines seem to be cut out. The result
        is None if the coordinates do not span a two-dimensional grid, or are axes that are not
        finite numbers.

        Parameters
        ----------
        coords : pair of hashable
            The names of x and y.
        grid : Grid
            What the Dataset declares: its `dims` with x first, and which axis is a longitude.
        wanted : ndarray
            Positions in `cells`.
        warns : bool
            Whether to warn where rows or columns seem to have been cut out of the grid.
        """
        x, y = (self.dataset[name] for name in coords)
        if len(self.space_dims) != 2 or {*x.dims, *y.dims} != set(self.space_dims):
            return None
        indices = np.divmod(self.cells[wanted], self._shape[1])
        index_along = dict(zip(self.space_dims, indices, strict=True))
        if self.is_curvilinear(coords):
            return [index_along[dim] for dim in grid.dims]
        if not all(a.ndim and a.dtype.kind in "iuf" and np.isfinite(a.data).all() for a in (x, y)):
            return None
        positions = []
        for axis in (x, y):
            of_lines = line_positions(axis.name, axis.values, grid.is_longitude(axis.name), warns)
            positions.append(of_lines[index_along[axis.dims[0]]])
        return positions

    def row_labels(self) -> pd.Index:
        """Return a MultiIndex of each row's coordinates along the dimensions of time and space.

        It labels residuals, and rows in messages. It is built only on request, being large.
        """
        dims = [*self.time_dims, *self.space_dims]
        # Each row's position along every dimension, and then its code among the distinct labels.
        codes = [np.repeat(self.steps, len(self.cells)) for _ in self.time_dims]
        codes += [np.tile(c, len(self.steps)) for c in np.unravel_index(self.cells, self._shape)]
        axes = [pd.factorize(self.dataset.get_index(dim).to_flat_index()) for dim in dims]
        codes = [
            axis_codes[positions] for (axis_codes, _), positions in zip(axes, codes, strict=True)
        ]
        return pd.MultiIndex([labels for _, labels in axes], codes, names=dims)

    def window(self, steps: np.ndarray) -> RasterTable:
        """Return the same cells at the time positions `steps`, on a Dataset that is cut to them.

        Reading a variable then loads only those steps of a lazy Dataset, and not all of it.
        """
        adjacent = (np.diff(steps) == 1).all()
        cut = slice(int(steps[0]), int(steps[-1]) + 1) if adjacent else steps
        return self.on(self.dataset.isel(dict.fromkeys(self.time_dims, cut)))

    def read(self, **options: Any) -> RasterTable:
        """Return the same table with all its variables in memory; `options` go to Dask.

        Computing them together lets Dask do any work that they share only once.
        """
        with reading_source():
            return self.on(self.dataset.compute(**options), self.steps)

    @property
    def n_places(self) -> int:
        """The number of cells in the whole grid, masked or not: the size of one stored period."""
        return math.prod(self._shape)

    def keeping(self, names: Sequence[Hashable]) -> RasterTable:
        """Return the same rows with only the variables `names`, ready to be read in parts.

        A fit to a Dask Dataset thus loads only what its formula uses. How each variable is decoded
        is settled first, on the whole of it, so that all parts agree. Static variables are loaded
        now, as every part needs them. The coordinates of the dimensions stay, or are made up, so
        that the Dataset keeps its shape even with no variables.
        """
        dataset = self.dataset
        with reading_source():
            for name in set(names) - set(dataset.dims):
                packing.remember(name, dataset.variables[name])
        dims = [dim for dim in (*self.time_dims, *self.space_dims) if dim not in dataset.coords]
        dataset = dataset.assign_coords({dim: np.arange(dataset.sizes[dim]) for dim in dims})
        # A variable that is named after its own dimension is that dimension's coordinate.
        unused = [
            name
            for name, variable in dataset.variables.items()
            if name not in names and name not in variable.dims
        ]
        dataset = dataset.drop_vars(unused)
        for name, variable in dict(dataset.variables).items():
            if variable.chunks and not set(self.time_dims) & set(variable.dims):
                dataset[name] = variable.compute()
        return self.on(dataset, self.steps)

    def on(self, dataset: Any, steps: np.ndarray | None = None) -> RasterTable:
        """Return the same cells of another Dataset on this grid, at `steps` or at all times.

        That Dataset is a part of this one, or a loaded copy, as when a batch of periods is read.
        """
        return RasterTable(dataset, self.time_dims, self.space_dims, steps, self.cells)

    def with_cells(self, cells: np.ndarray, steps: np.ndarray | None = None) -> RasterTable:
        """Return a table of other `cells` of the same Dataset, at `steps` or at all times.

        This narrows a table, for example to the cells that are the model's units. Nothing is read.
        """
        return RasterTable(self.dataset, self.time_dims, self.space_dims, steps, cells)

    def around(self, rows: np.ndarray) -> RasterTable:
        """Return the table without the steps and the cells that have no row in the mask `rows`.

        The mask marks the rows whose unit and period are in the model. Residuals and fitted values
        are then reported for those alone.
        """
        wanted = rows.reshape(len(self.steps), -1)  # steps x cells
        return self.with_cells(self.cells[wanted.any(axis=0)], self.steps[wanted.any(axis=1)])

    def unmasked(self, missing: np.ndarray) -> RasterTable:
        """Return the table without its masked cells: those whose rows are all marked `missing`.

        This saves evaluating the formula on them. The table is returned unchanged if no cell would
        be left, or if along some axis several lines would be left and no two of them be adjacent.
        """
        cells = self.cells[~missing.reshape(-1, len(self.cells)).all(axis=0)]
        for along in np.unravel_index(cells, self._shape):
            # With no two adjacent lines left, the lattice's step could not be recovered.
            jumps = np.diff(np.unique(along))
            if not len(cells) or (len(jumps) and jumps.min() > 1):
                return self
        return self.with_cells(cells, self.steps)
