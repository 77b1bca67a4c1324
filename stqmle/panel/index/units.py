"""Numbering the units of a panel, and giving them a W.

A unit is a location. The data name it by a label (``unit=``) or by a pair of coordinates
(``coords=``). When the data are read, `learn_units` finds the distinct units and puts them in the
order of the rows of W, the spatial weights matrix. A W that the user gave is matched to them by
label. For ``W="rook"`` or ``"queen"`` it is built from their positions on a lattice, linking cells
that share a side, or a corner too. `layout` then decides which of the units stay in the model.

`Keys` holds the user's arguments that say how rows are placed in the panel: the names of the
`time`, `unit` and `coords` columns, `W`, whether to `wrap` a lattice round the globe, and whether
to keep `missing` rows as gaps, `islands` (units without neighbours) and `unobserved` units. A gap
is a unit in a period without an observation. `Keys` also says whether the model is `spatial`, is
`temporal`, and has a spatial `lag` of the response; in `filling`, whether the caller is
`stqmle.fill`, which takes one image at a time; and in `grid`, what the coordinates mean. W is
`UNLINKED` in `stqmle.trends`, which never uses neighbours. The likelihood `uses_w` if the model is
spatial and W is not that. The model `needs_w` if it uses W or the user asked for one, and failing
to get a W is then an error. Otherwise it may get a W without links, described as `NO_W`.

`UnitIndex` is the result: the units' labels and coordinates, W as a `Weights` (a sparse matrix with
labelled rows), each unit's position in W, and each row's unit. On the way there, `axes` is a list
of two arrays: each unit's x, and its y.

A `Table` is the data as named columns. A raster is a table that comes from an xarray Dataset. Its
rows run through its `cells`, the places on its grid, in one period after another. `factorize` gives
a column's distinct labels and each row's position among them, its *code*.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from stqmle.errors import DataError, InputError, WeightsError, check_choice, examples
from stqmle.panel.sources.grid import Grid
from stqmle.panel.sources.rasters import RasterTable
from stqmle.panel.sources.tables import Table, check_complete, factorize
from stqmle.weights import Weights, align, as_weights, lattice_weights, match_labels, match_points
from stqmle.weights.geometry import lattice
from stqmle.weights.links import Links
from stqmle.weights.weights import from_links

_LATTICES = ("rook", "queen")

UNLINKED: Any = object()
"""Passed as W by an analysis that uses no neighbours."""

NO_W = "none"
"""The description of the W of a model that was given none, and needs none."""


@dataclass(frozen=True)
class Keys:
    """The arguments that place rows in a panel; see `from_formula`."""

    time: Hashable | None
    unit: Hashable | None
    coords: tuple[Hashable, Hashable] | None
    W: Any
    wrap: bool = False
    missing: str = "drop"
    islands: str = "keep"
    unobserved: str = "drop"
    spatial: bool = True
    temporal: bool = True
    lag: bool = False
    filling: bool = False
    grid: Grid = field(default_factory=lambda: Grid({}, {}))

    @property
    def uses_w(self) -> bool:
        """Whether W enters the likelihood, by spatial dependence or a spatial lag.

        `spatial` covers both of those, so `lag` need not be read. It is True by default, even for
        `stqmle.trends`, which is told apart by its W. A model that uses W can take fewer gaps and,
        if it is also `temporal`, needs evenly spaced periods.
        """
        return self.spatial and self.W is not UNLINKED

    @property
    def needs_w(self) -> bool:
        """Whether failing to get a W is an error: the model uses one, or the user asked for one.

        Giving ``W=`` or ``wrap=True`` is asking. Otherwise a lattice is built only if it can be.
        """
        return self.W is not UNLINKED and (self.spatial or self.wrap or self.W is not None)

    @property
    def gap_limit(self) -> str:
        """The name, in `stqmle.limits`, of the most gaps that the model can take.

        A model without W treats each unit's series separately, as `stqmle.trends` does. It shares
        that function's limit, which is far higher. So does `stqmle.fill`.
        """
        return "MAX_GAPS" if self.uses_w and not self.filling else "MAX_TREND_GAPS"

    def masks(self, raster: RasterTable) -> bool:
        """Return whether a raster's cells that are missing in every period are dropped at once.

        On a two-dimensional grid such cells, like the sea in a map of land, are a mask and not
        units, unless the user asks to keep them by ``unobserved="keep"``.
        """
        return len(raster.space_dims) == 2 and self.unobserved == "drop"

    def __post_init__(self) -> None:
        """Refuse an unknown choice for `missing`, `islands` or `unobserved`."""
        check_choice("missing", self.missing, ("drop", "raise"))
        check_choice("islands", self.islands, ("keep", "drop"))
        check_choice("unobserved", self.unobserved, ("drop", "keep"))


@dataclass(frozen=True, eq=False)
class UnitIndex:
    """The distinct units of the data, in the order of W.

    Attributes
    ----------
    labels : pandas.Index
        As the data spell them.
    coords : ndarray or None
        (n, 2), from the data.
    weights : Weights
        W, which may have more units.
    position : ndarray
        The increasing position of each unit in ``weights.ids``.
    unit : ndarray
        The unit of each row.
    """

    labels: pd.Index
    coords: np.ndarray | None
    weights: Weights
    position: np.ndarray
    unit: np.ndarray


def coordinate_names(coords: Any) -> tuple[Hashable, Hashable] | None:
    """Check the user's ``coords=``, and return it as the pair of column names (x, y), or None.

    Anything but None or two different names raises `InputError`.
    """
    if coords is None:
        return None
    if isinstance(coords, tuple | list | pd.Index) and len(coords) == 2:
        x, y = coords
        if isinstance(x, Hashable) and isinstance(y, Hashable) and x != y:
            return x, y
    raise InputError("coords must name two different columns, as in coords=('x', 'y').")


def read_coordinate(table: Table, name: Hashable) -> tuple[np.ndarray, np.ndarray]:
    """Read a coordinate column as ``(rank, distinct)``, so that its values are ``distinct[rank]``.

    `distinct` is sorted. The integer ranks let pairs of coordinates be numbered without comparing
    floats row by row. A value that is missing, infinite or not a number raises `DataError`.
    """
    if isinstance(table, RasterTable) and len(table.steps) > 1 and table.is_static(name):
        rank, distinct = read_coordinate(table.with_cells(table.cells, table.steps[:1]), name)
        return np.tile(rank, len(table.steps)), distinct  # every period repeats the first
    what = f"The coordinate {name!r}"
    codes, labels = factorize(table.stored(name, "coords"), what)
    check_complete(codes, table.index, what)
    # pandas would turn dates into counts of nanoseconds. As objects they become NaN, and so fail.
    are_dates = labels.dtype.kind in "mM"
    numbers = pd.to_numeric(labels.astype(object) if are_dates else labels, "coerce")
    # float32 is kept, as it tells the lattice builder how much rounding to expect.
    dtype = getattr(numbers.dtype, "numpy_dtype", numbers.dtype)
    values = np.asarray(numbers.astype(float if numbers.hasnans else dtype))
    finite = np.isfinite(values)
    if not finite.all():
        raise DataError(f"{what} must hold finite numbers, but has {examples(labels[~finite])}.")
    distinct, rank = np.unique(values, return_inverse=True)
    return rank[codes], distinct


def match_places(known: pd.Index, wanted: pd.Index, around: Sequence[bool] = ()) -> np.ndarray:
    """Return the position in `known` of each place in `wanted`, or -1 if it is not there.

    This finds the units of new rows, or of a user's values, from their coordinates. Exact matches
    are taken first. The rest go to the nearest known place if it is at least 50 times as near as
    the next, since coordinates are often rounded on their way through float32 or a text file.

    Parameters
    ----------
    known, wanted : pandas.Index
        Distinct places: an Index of one coordinate, or a MultiIndex of two. A single coordinate
        that is not numeric is matched as a label.
    around : sequence of bool
        Whether each coordinate is a longitude, so that values 360 apart are the same place.
    """
    if known.nlevels == 1 and not {known.dtype.kind, wanted.dtype.kind} <= set("iuf"):
        return match_labels(known, wanted)
    places = known.to_frame().to_numpy(np.float64)
    points = wanted.to_frame().to_numpy(np.float64)
    to_complex = np.array([1, 1j])[: known.nlevels]  # x + iy is one value that can be hashed
    position = pd.Index(places @ to_complex).get_indexer(points @ to_complex)
    if len(known) <= 1:  # there is no next place by which to judge what is near
        return position
    is_longitude = np.array(around, dtype=bool) if any(around) else False
    for shift in (0, 360, -360) if any(around) else (0,):
        unmatched = np.flatnonzero(position < 0)
        if len(unmatched):
            shifted = points[unmatched] + np.where(is_longitude, shift, 0)
            position[unmatched] = match_points(places, shifted)
    return position


def _units_by_coordinates(
    table: Table, names: tuple[Hashable, Hashable]
) -> tuple[np.ndarray, pd.MultiIndex]:
    """Take each distinct pair of coordinates as a unit; return each row's unit, and the pairs.

    The pairs are sorted by x and then y, so the numbering does not depend on the order of the rows.
    """
    key, xs = read_coordinate(table, names[0])
    rank, ys = read_coordinate(table, names[1])
    # The pair's key is x's rank * len(ys) + y's rank, formed in place as the rows are many.
    key *= len(ys)
    key += rank
    del rank
    if len(xs) * len(ys) <= 4 * len(key):  # few possible pairs: marking them beats hashing
        present = np.zeros(len(xs) * len(ys), dtype=bool)
        present[key] = True
        unit, pairs = (np.cumsum(present) - 1)[key], np.flatnonzero(present)
    else:
        unit, pairs = pd.factorize(key, sort=True)
    codes = np.divmod(pairs, len(ys))
    return unit, pd.MultiIndex([xs, ys], list(codes), names=names, verify_integrity=False)


def _units_by_label(
    table: Table, name: Hashable, coords: tuple[Hashable, Hashable] | None
) -> tuple[np.ndarray, pd.Index, list[np.ndarray] | None]:
    """Take each distinct value of the column `name` as a unit.

    Returns
    -------
    unit : ndarray
        Each row's position in `labels`.
    labels : pandas.Index
        The units, in order of first appearance.
    axes : list of two ndarrays, or None
        Each unit's x and y, if there are `coords`. A unit with two locations raises `DataError`.
    """
    unit, labels = factorize(table.column(name, "unit"), f"unit={name!r}")
    check_complete(unit, table.index, f"unit={name!r}")
    labels = labels.rename(name)
    if coords is None:
        return unit, labels, None
    axes = []
    for axis in coords:
        rank, values = read_coordinate(table, axis)
        unit_rank = np.empty(len(labels), dtype=rank.dtype)
        unit_rank[unit] = rank  # that of one row of each unit, which its others must equal
        if (moved := unit_rank[unit] != rank).any():
            raise DataError(
                f"The coordinate {axis!r} changes between the rows of units "
                f"{examples(labels[np.unique(unit[moved])])}. Give each unit one location."
            )
        axes.append(values[unit_rank])
    return unit, labels, axes


def _lattice_kind(W: Any, has_coords: bool, wrap: bool) -> str | None:
    """Return "rook" or "queen" if W is to be built from the coordinates; None if it was given.

    ``W=None`` means "rook". A string is otherwise the path of a file, but a bare word that names no
    file is reported as a misspelt choice. A lattice without coordinates, and `wrap` (joining the
    ends of the longitudes) without a lattice, are errors.
    """
    if isinstance(W, str) and W.isalpha() and not os.path.exists(W):
        check_choice("W", W, _LATTICES)
    if W is not None and not (isinstance(W, str) and W in _LATTICES):
        if wrap:
            raise InputError("wrap=True applies only to W='rook' or W='queen'; leave it out.")
        return None
    if not has_coords:
        raise WeightsError(
            f"W={W!r} needs the units' places on a lattice: give coords=('x', 'y'), or pass the "
            "neighbours themselves as W. In qmle, dependence='temporal' and 'none' need no W."
        )
    return W or "rook"


def _sorting_order(labels: pd.Index) -> np.ndarray:
    """Return the permutation that sorts unit labels, as text if their types cannot be compared.

    It numbers units that have no other order, so that results do not depend on that of the rows.
    """
    with contextlib.suppress(TypeError):  # labels of mixed types
        return labels.argsort()
    return labels.astype(str).argsort()


def _lattice_weights(
    table: Table,
    keys: Keys,
    kind: str,
    ids: pd.Index,
    axes: list[np.ndarray],
    positions: list[np.ndarray] | None,
) -> Weights:
    """Return the W of `kind` "rook" or "queen" for the units `ids`, whose x and y are in `axes`.

    `positions` is each unit's column and row in a raster, which say which cells are adjacent even
    if they are unevenly spaced. If it is None, the lattice is found from the coordinates, and
    `WeightsError` is raised if they lie on none. For a curvilinear raster, whose coordinates are
    two-dimensional arrays, the coordinates are tried first too, as they may be a regular lattice;
    its positions serve if that fails. They do not if the lattice is to `wrap`, since wrapping
    takes the columns from evenly spaced longitudes.
    """
    x, y = axes
    curvilinear = isinstance(table, RasterTable) and table.is_curvilinear(keys.coords or ())
    if positions is None or curvilinear:
        try:
            # The public builder, which infers the columns and rows from the coordinates.
            return lattice_weights(x, y, kind=kind, ids=ids, wrap=keys.wrap)
        except WeightsError:
            if positions is None or keys.wrap:
                raise
    # The same builder's two steps, to which the positions can be given: the links, and then W.
    return from_links(lattice(x, y, kind, ids, keys.wrap, positions))


def _raster_positions(
    table: Table, keys: Keys, codes: np.ndarray, order: np.ndarray
) -> list[np.ndarray] | None:
    """Return the column and the row of each unit in a raster, to find its neighbours by.

    `codes` is each row's unit, and `order` the permutation that puts the units in the order of W.
    If rows or columns seem to have been cut out of the raster, the positions skip a number there.
    That gives a warning, but only if the model needs W.

    The result is None, and the units are placed by their coordinates alone, unless the table is a
    raster whose first period has every unit, and whose ``coords=`` span its two dimensions of
    space. It is None too if those are axes that hold anything but finite numbers.
    """
    if not (isinstance(table, RasterTable) and keys.coords):
        return None
    first_period = codes[: len(table.cells)]
    units, first_cell = np.unique(first_period, return_index=True)
    if len(units) != len(order):  # some unit appears only later, so cells are not units
        return None
    return table.lattice_positions(keys.coords, keys.grid, first_cell[order], warns=keys.needs_w)


def _distinct_units(
    table: Table, keys: Keys, n_times: int
) -> tuple[np.ndarray, pd.Index, list[np.ndarray] | None]:
    """Return each row's unit, the units' labels, and their x and y if the data have coordinates.

    Units are named by ``unit=``, or else by ``coords=``. With neither, rows that are all at
    different times (there are `n_times`) are a single series, if the model needs no W.
    """
    if keys.unit is not None:
        return _units_by_label(table, keys.unit, keys.coords)
    if keys.coords is not None:
        codes, pairs = _units_by_coordinates(table, keys.coords)
        return codes, pairs, [pairs.get_level_values(level).to_numpy() for level in range(2)]
    if not keys.needs_w and len(table) == n_times > 1:
        return np.zeros(len(table), dtype=np.int64), pd.Index([0]), None
    raise InputError(
        "Say which unit each row belongs to: give unit= (the labels that any W uses), or "
        "coords=('x', 'y'). In qmle, a single series needs dependence='temporal' or 'none'."
    )


def learn_units(table: Table, keys: Keys, n_times: int) -> UnitIndex:
    """Find the units of a table's rows, and build or match W.

    The units take the order of a W that was given. Otherwise they are sorted, so that results do
    not depend on the order of the rows: by their coordinates if they have any, and else by label.
    `stqmle.trends` reports a row for each unit, and so sorts by label whenever there is one.

    If the model does not need W and none is given, a lattice is still built where the coordinates
    allow it: the residual checks use its links, and maps its cells. Units that lie on no lattice
    then get a W without links. `n_times`, the number of distinct times, serves to recognise a
    single series, which needs no column for its one unit.
    """
    codes, labels, axes = _distinct_units(table, keys, n_times)
    kind = _lattice_kind(keys.W, axes is not None, keys.wrap) if keys.needs_w else "rook"
    if kind is None:  # the user gave W
        weights, position = align(as_weights(keys.W), labels)
        order = np.argsort(position)
        position = position[order]
    else:
        position = np.arange(len(labels))
        if keys.unit is None:
            order = position  # pairs of coordinates are sorted already
        elif axes is None or keys.W is UNLINKED:
            order = _sorting_order(labels)
        else:
            order = np.lexsort(axes[::-1])  # by x, and then y
        ids = labels[order]
        # A W without links, which stays if no lattice can be built.
        weights = from_links(Links(sp.csr_array((len(ids), len(ids))), ids, NO_W))
        if axes is not None:
            sorted_axes = [axis[order] for axis in axes]
            on_raster = _raster_positions(table, keys, codes, order)  # columns and rows, or None
            try:
                weights = _lattice_weights(table, keys, kind, ids, sorted_axes, on_raster)
            except WeightsError:
                if keys.needs_w:
                    raise
    if (np.diff(order) < 0).any():
        codes = np.argsort(order)[codes]  # renumbered to the new order
    points = None if axes is None else np.column_stack(axes).astype(np.float64)[order]
    return UnitIndex(labels[order], points, weights, position, codes)
