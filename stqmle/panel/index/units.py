"""The units of some rows, joined to W by label."""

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
from stqmle.panel.sources.grid_lines import Lines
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
    grid: Grid = field(default_factory=lambda: Grid({}, {}))

    @property
    def uses_w(self) -> bool:
        """Whether neighbours enter the model."""
        return self.spatial and self.W is not UNLINKED

    @property
    def needs_w(self) -> bool:
        """Whether neighbours enter the model, or were given all the same."""
        return self.W is not UNLINKED and (self.spatial or self.wrap or self.W is not None)

    @property
    def gap_limit(self) -> str:
        """The name of the limit on the number of gaps."""
        return "MAX_GAPS" if self.uses_w else "MAX_TREND_GAPS"

    def masks(self, raster: RasterTable) -> bool:
        """Return whether a raster's cells that are always missing can go before it is read."""
        return len(raster.space_dims) == 2 and self.unobserved == "drop"

    def __post_init__(self) -> None:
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
    """Check that `coords` is None or two different names."""
    if coords is None:
        return None
    if isinstance(coords, tuple | list | pd.Index) and len(coords) == 2:
        x, y = coords
        if isinstance(x, Hashable) and isinstance(y, Hashable) and x != y:
            return x, y
    raise InputError("coords must name two different columns, as in coords=('x', 'y').")


def read_coordinate(table: Table, name: Hashable) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's rank among the distinct values of a coordinate, and those values."""
    what = f"The coordinate {name!r}"
    codes, labels = factorize(table.stored(name, "coords"), what)
    check_complete(codes, table.index, what)
    dates = labels.dtype.kind in "mM"
    numbers = pd.to_numeric(labels.astype(object) if dates else labels, "coerce")
    # float32 is kept, as it tells the lattice builder how much rounding to expect.
    plain = getattr(numbers.dtype, "numpy_dtype", numbers.dtype)
    values = np.asarray(numbers.astype(float if numbers.hasnans else plain))
    if not (finite := np.isfinite(values)).all():
        raise DataError(f"{what} must hold finite numbers, but has {examples(labels[~finite])}.")
    distinct, rank = np.unique(values, return_inverse=True)
    return rank[codes], distinct


def match_places(known: pd.Index, wanted: pd.Index, around: Sequence[bool] = ()) -> np.ndarray:
    """Return the position in `known` of each distinct place, or -1.

    A place has one coordinate or two, which may have been rounded. Those that are `around` the
    globe may differ by 360.
    """
    if known.nlevels == 1 and not {known.dtype.kind, wanted.dtype.kind} <= set("iuf"):
        return match_labels(known, wanted)
    places, points = (each.to_frame().to_numpy(np.float64) for each in (known, wanted))
    parts = np.array([1, 1j])[: known.nlevels]
    position = pd.Index(places @ parts).get_indexer(points @ parts)
    for turn in (0, 360, -360) if any(around) else (0,):
        if len(loose := np.flatnonzero(position < 0)) and len(known) > 1:
            position[loose] = match_points(places, points[loose] + turn * np.array(around or 0))
    return position


def _by_pair(table: Table, names: tuple[Hashable, Hashable]) -> tuple[np.ndarray, pd.MultiIndex]:
    """Number the coordinate pairs in sorted order, which does not depend on the rows' order."""
    key, xs = read_coordinate(table, names[0])
    rank, ys = read_coordinate(table, names[1])
    key *= len(ys)
    key += rank
    del rank
    if len(xs) * len(ys) <= 4 * len(key):
        present = np.zeros(len(xs) * len(ys), dtype=bool)
        present[key] = True
        unit, pairs = (np.cumsum(present) - 1)[key], np.flatnonzero(present)
    else:
        unit, pairs = pd.factorize(key, sort=True)
    codes = np.divmod(pairs, len(ys))
    return unit, pd.MultiIndex([xs, ys], list(codes), names=names, verify_integrity=False)


def _by_label(
    table: Table, name: Hashable, coords: tuple[Hashable, Hashable] | None
) -> tuple[np.ndarray, pd.Index, list[np.ndarray] | None]:
    unit, labels = factorize(table.column(name, "unit"), f"unit={name!r}")
    check_complete(unit, table.index, f"unit={name!r}")
    labels = labels.rename(name)
    if coords is None:
        return unit, labels, None
    axes = []
    for axis in coords:
        rank, values = read_coordinate(table, axis)
        own = np.empty(len(labels), dtype=rank.dtype)
        own[unit] = rank
        if (moved := own[unit] != rank).any():
            raise DataError(
                f"The coordinate {axis!r} changes between the rows of units "
                f"{examples(labels[np.unique(unit[moved])])}. Give each unit one location."
            )
        axes.append(values[own])
    return unit, labels, axes


def _lattice_kind(W: Any, has_coords: bool, wrap: bool) -> str | None:
    """Return "rook" or "queen" if W is to be built from the coordinates."""
    if isinstance(W, str) and W.isalpha() and not os.path.exists(W):
        check_choice("W", W, _LATTICES)
    if W is not None and not (isinstance(W, str) and W in _LATTICES):
        if wrap:
            raise InputError("wrap=True applies only to W='rook' or W='queen'; leave it out.")
        return None
    if not has_coords:
        raise WeightsError(
            f"W={W!r} needs the units' places on a lattice: give coords=('x', 'y'), or pass the "
            "neighbours themselves as W. dependence='temporal' and 'none' need no W."
        )
    return W or "rook"


def _sorted(labels: pd.Index) -> np.ndarray:
    with contextlib.suppress(TypeError):  # labels of mixed types
        return labels.argsort()
    return labels.astype(str).argsort()


def _on_lattice(
    axes: list[np.ndarray], lines: list[Lines] | None, kind: str, ids: pd.Index, keys: Keys
) -> Weights:
    """Link the units by their coordinates or, where a raster has them, by its `lines`."""
    if lines is None or lines[0].values is None:
        try:
            return lattice_weights(axes[0], axes[1], kind=kind, ids=ids, wrap=keys.wrap)
        except WeightsError:
            if lines is None or keys.wrap:
                raise
    cells = [each.positions(quiet=not keys.needs_w) for each in lines]
    return from_links(lattice(axes[0], axes[1], kind, ids, keys.wrap, cells))


def _lines(table: Table, keys: Keys, codes: np.ndarray, order: np.ndarray) -> list[Lines] | None:
    """Return a raster's lines with one entry for each unit, in `order`."""
    if not (isinstance(table, RasterTable) and keys.coords):
        return None
    units, cell = np.unique(codes[: len(table.cells)], return_index=True)
    return table.lines(keys.coords, keys.grid, cell[order]) if len(units) == len(order) else None


def learn_units(table: Table, keys: Keys, n_times: int) -> UnitIndex:
    """Find the units of some rows that have `n_times` distinct times, and build or align W.

    If the model does not need W and none is given, a lattice's links are kept for the checks and
    its cells for maps. Units that lie on no lattice then get a W without links.
    """
    unit, coords, W, optional = keys.unit, keys.coords, keys.W, not keys.needs_w
    axes: list[np.ndarray] | None
    if unit is not None:
        codes, labels, axes = _by_label(table, unit, coords)
    elif coords is not None:
        codes, labels = _by_pair(table, coords)
        axes = [labels.get_level_values(level).to_numpy() for level in range(2)]
    elif optional and len(table) == n_times > 1:  # a single series
        codes, labels, axes = np.zeros(len(table), dtype=np.int64), pd.Index([0]), None
    else:
        raise InputError(
            "Say which unit each row belongs to: give unit= (the labels that W uses), or "
            "coords=('x', 'y'). A single series needs dependence='temporal' or 'none'."
        )
    kind = "rook" if optional else _lattice_kind(W, axes is not None, keys.wrap)
    if kind is None:
        weights, position = align(as_weights(W), labels)
        order = np.argsort(position)
        position = position[order]
    else:
        order = position = np.arange(len(labels))
        if unit is not None:
            order = _sorted(labels) if axes is None or W is UNLINKED else np.lexsort(axes[::-1])
        weights = from_links(Links(sp.csr_array((len(labels),) * 2), labels[order], NO_W))
        if axes is not None:
            places = [axis[order] for axis in axes]
            lines = _lines(table, keys, codes, order)
            with contextlib.suppress(*[WeightsError] * optional):
                weights = _on_lattice(places, lines, kind, labels[order], keys)
    if (np.diff(order) < 0).any():
        codes = np.argsort(order)[codes]
    points = None if axes is None else np.column_stack(axes).astype(np.float64)[order]
    return UnitIndex(labels[order], points, weights, position, codes)
