"""Rows become cells: empty units and outer periods leave, and what else is missing is a gap."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stqmle import limits
from stqmle.errors import DataError, LimitError, WeightsError, check_choice, examples, warn
from stqmle.panel.index.calendars import Timeline, learn_timeline
from stqmle.panel.index.layout import Layout
from stqmle.panel.index.units import UNLINKED, Units, learn_units
from stqmle.panel.sources import cf
from stqmle.panel.sources.cleaning import factorize
from stqmle.panel.sources.rasters import RasterTable
from stqmle.panel.sources.tables import FrameTable, Table
from stqmle.weights import Weights, as_weights
from stqmle.weights.matching import same_numbers
from stqmle.weights.spelling import describe_variants, variants

# A warning is given if less than this share is observed of the periods that have data.
_THIN = 0.1
_OR_TWO = "If they are different units, list both in W or rename one."


@dataclass(frozen=True)
class Keys:
    """The arguments that place rows in a panel; see `from_formula`."""

    time: Hashable | None
    unit: Hashable | None
    coords: tuple[Hashable, Hashable] | None
    W: Any
    wrap: bool
    missing: str
    islands: str = "keep"
    unobserved: str = "drop"
    spatial: bool = True

    @property
    def columns(self) -> tuple[Hashable | None, ...]:
        """The names of the columns that place a row."""
        return self.time, *(self.coords or ()), self.unit

    def masks(self, raster: RasterTable) -> bool:
        """Return whether a raster's cells that are always missing can go before it is read."""
        return len(raster.space_dims) == 2 and self.unobserved == "drop"

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, ("drop", "raise"))
        check_choice("islands", self.islands, ("keep", "drop"))
        check_choice("unobserved", self.unobserved, ("drop", "keep"))


@dataclass(frozen=True, eq=False)
class Extent:
    """Which of the data's units and periods are the model's.

    Attributes
    ----------
    layout, weights, keep
        See `Panel`.
    alive : ndarray of bool
        Whether each unit of the data stays.
    start : int
        The model's first period among those of the data.
    n_empty_periods, n_trimmed_periods, n_dropped_units, n_dropped_islands : int
        See `Panel`.
    """

    layout: Layout
    weights: Weights
    keep: np.ndarray | None
    alive: np.ndarray
    start: int
    n_empty_periods: int
    n_trimmed_periods: int
    n_dropped_units: int
    n_dropped_islands: int

    @property
    def shape(self) -> tuple[int, int]:
        """T and N."""
        return len(self.layout.periods), len(self.layout.units)


@dataclass(frozen=True, eq=False)
class Placement:
    """The cell of every row that is in memory.

    Attributes
    ----------
    extent : Extent
        The model's units and periods.
    unit, period, cell : ndarray
        For each row. `cell` is -1 for a row that left, and the other two are then meaningless.
    gaps : ndarray
        The unobserved cells, sorted.
    gap_rows : ndarray
        The row of each gap, or -1 if it has none.
    """

    extent: Extent
    unit: np.ndarray
    period: np.ndarray
    cell: np.ndarray
    gaps: np.ndarray
    gap_rows: np.ndarray


def find_extent(
    units: Units,
    timeline: Timeline | None,
    keys: Keys,
    seen: np.ndarray,
    count: Callable[[np.ndarray | None], np.ndarray],
) -> Extent:
    """Leave out the empty units, any islands, and the empty periods at either end.

    `seen` marks the units with an observation. ``count(wanted)`` is the number of observations
    in each period, of the units in a mask or, given None, of all.
    """
    alive = _kept_units(units, keys, seen)
    n_islands = int(np.count_nonzero((seen | (keys.unobserved == "keep")) & ~alive))
    counts = count(alive if n_islands else None)
    active = np.flatnonzero(counts)
    start, stop = int(active[0]), int(active[-1]) + 1
    weights, keep = units.weights, units.position[alive]
    coords = None if weights.coords is None else weights.coords[keep]
    layout = Layout(
        units=units.labels if alive.all() else units.labels[alive],
        periods=timeline.labels[start:stop] if timeline else pd.RangeIndex(1),
        coords=coords if units.coords is None else units.coords[alive],
        grid=None if weights.grid is None else weights.grid[keep],
        time_name=keys.time,
        unit_name=keys.unit,
        coord_names=keys.coords,
        calendar=timeline.calendar.starting_at(start) if timeline else None,
    )
    _check_gap_count(counts[start:stop], len(keep), keys)
    return Extent(
        layout,
        weights,
        None if len(keep) == weights.n else keep,
        alive,
        start,
        n_empty_periods=stop - start - len(active),
        n_trimmed_periods=len(counts) - (stop - start),
        n_dropped_units=len(alive) - len(keep) - n_islands,
        n_dropped_islands=n_islands,
    )


def observed_rows(missing: dict[str, np.ndarray], table: Table, policy: str) -> np.ndarray:
    """Return the rows in which no variable is missing, given each variable's missing rows."""
    lost = np.zeros(len(table), dtype=bool)
    for name, rows in missing.items():
        if policy == "raise" and rows.any():
            raise DataError(
                f"{name} is missing in rows {examples(table.row_labels()[rows])}, and "
                "missing='raise'. Fill them in, or use missing='drop' to treat them as gaps."
            )
        lost |= rows
    if lost.all():
        worst = max(missing, key=lambda name: int(missing[name].sum()))
        raise DataError(
            f"No row is complete: {worst} is missing in {missing[worst].sum():,} of the "
            f"{len(table):,} rows. Check the variables, or leave that one out."
        )
    return ~lost


def place(table: Table, keys: Keys, observed: np.ndarray) -> Placement:
    """Lay the rows out as T periods of N units."""
    timeline = None
    if keys.time is not None:
        timeline = learn_timeline(table.column(keys.time, "time"), f"time={keys.time!r}")
    period = timeline.period if timeline else np.zeros(len(table), dtype=np.int64)
    units = learn_units(
        _with_checked_ids(table, keys, period), keys.unit, keys.coords, keys.W, keys.wrap
    )
    unit = units.unit
    if keys.unit is None and isinstance(table, FrameTable):
        _refuse_split_places(units, period, keys)
    span = len(timeline.labels) if timeline else 1

    def count(wanted: np.ndarray | None) -> np.ndarray:
        rows = observed if wanted is None else observed & wanted[unit]
        return np.bincount(period if rows.all() else period[rows], minlength=span)

    seen = _occurs(unit if observed.all() else unit[observed], len(units.labels))
    extent = find_extent(units, timeline, keys, seen, count)
    layout, alive, (n_periods, n_units) = extent.layout, extent.alive, extent.shape
    if alive.all() and n_periods == span:
        cell = period * n_units
        cell += unit
    else:
        period = period - extent.start
        inside = alive[unit] & (period >= 0) & (period < n_periods)
        unit = (np.cumsum(alive) - 1)[unit]
        cell = np.where(inside, period * n_units + unit, -1)
    gaps, gap_rows = _find_gaps(cell, observed, layout)
    if keys.missing == "raise" and len(gaps):
        raise DataError(
            f"The data have no row for {name_cells(gaps, layout)}, and missing='raise'. Add "
            "the rows, or use missing='drop' to treat them as gaps."
        )
    return Placement(extent, unit, period, cell, gaps, gap_rows)


def _with_checked_ids(table: Table, keys: Keys, period: np.ndarray) -> Table:
    """Check ids that are text, and return the units' columns with that text already coded."""
    if keys.unit is None or not isinstance(table, FrameTable):
        return table
    if pd.api.types.is_numeric_dtype(table.stored(keys.unit, "unit")):
        return table
    unit, labels = factorize(table.column(keys.unit), f"unit={keys.unit!r}")
    if doubtful := _maybe_one(variants(labels.tolist()), unit, labels, period, table, keys):
        raise DataError(f"unit={keys.unit!r} has ids that {describe_variants(doubtful)} {_OR_TWO}")
    if doubtful := _maybe_one(same_numbers(labels), unit, labels, period, table, keys):
        raise DataError(
            f"unit={keys.unit!r} has ids that differ only in type or leading zeros: "
            f"{examples([*map(tuple, doubtful)], 3)}. Spell each unit one way. {_OR_TWO}"
        )
    if labels.inferred_type != "string":
        return table
    columns = {name: table.stored(name, "coords").array for name in keys.coords or ()}
    columns[keys.unit] = pd.Categorical.from_codes(unit, labels)
    return FrameTable(pd.DataFrame(columns, index=table.index, copy=False))


def _maybe_one(
    groups: list[list[Any]],
    unit: np.ndarray,
    labels: pd.Index,
    period: np.ndarray,
    table: Table,
    keys: Keys,
) -> list[list[Any]]:
    """Return the pairs of ids that look like one unit spelled in two ways.

    Ids such as "aB" and "Ab" are two units if they share a period, lie apart, or are both in W.
    """
    if not groups:
        return []
    listed = set()
    if (
        keys.W is not None
        and keys.W is not UNLINKED
        and not (isinstance(keys.W, str) and keys.W in ("rook", "queen"))
    ):
        listed = set(as_weights(keys.W).ids)
    places = [table.stored(name, "coords").to_numpy() for name in keys.coords or ()]
    order = np.argsort(unit, kind="stable")
    starts = np.searchsorted(unit[order], np.arange(len(labels) + 1))
    rows = {label: order[starts[at] : starts[at + 1]] for at, label in enumerate(labels)}

    def are_two(a: str, b: str) -> bool:
        apart = any(axis[rows[a][0]] != axis[rows[b][0]] for axis in places)
        return apart or {a, b} <= listed or bool(np.isin(period[rows[a]], period[rows[b]]).any())

    pairs = (pair for group in groups for pair in itertools.combinations(group, 2))
    return [list(pair) for pair in pairs if not are_two(*pair)]


def _refuse_split_places(units: Units, period: np.ndarray, keys: Keys) -> None:
    """Refuse coordinates that spell one place in two ways, in different periods."""
    assert units.coords is not None and keys.coords is not None
    spellings = {"rounding to float32": units.coords.astype(np.float32).astype(np.float64)}
    around = np.array([cf.names_longitude(name) for name in keys.coords])
    if around.any() and np.ptp(units.coords[:, around]) > 359:
        turned = np.where(around, units.coords.round(4) % 360, units.coords)
        spellings["360 degrees of longitude"] = turned.round(4)
    for cause, points in spellings.items():
        place, distinct = pd.factorize(points[:, 0] + 1j * points[:, 1])
        if len(distinct) == len(place):
            continue
        twins = np.bincount(place) > 1
        rows = np.flatnonzero(twins[place][units.unit])
        at = place[units.unit[rows]]
        twins[at[pd.Index(period[rows] * len(place) + at).duplicated()]] = False
        if twins.any():
            raise DataError(
                f"The places {examples(units.labels[place == twins.argmax()])} differ only by "
                f"{cause}, and never share a period. Write each place one way or, if they are "
                "different units, name them in unit=."
            )


def _kept_units(units: Units, keys: Keys, seen: np.ndarray) -> np.ndarray:
    """Return which units the model keeps. Only W has reason to lose those not `seen`."""
    alive = seen | (keys.W is UNLINKED or keys.unobserved == "keep")
    if keys.islands == "drop":
        links = abs(units.weights.matrix)[units.position][:, units.position]
        # In a directed W, a unit may lose its last neighbour when an island goes.
        while (lonely := alive & (links @ alive == 0)).any():
            alive = alive & ~lonely
        if not alive.any():
            raise WeightsError("No unit has a neighbour, so islands='drop' leaves none. Check W.")
    return alive


def _occurs(codes: np.ndarray, size: int) -> np.ndarray:
    found = np.zeros(size, dtype=bool)
    found[codes] = True
    return found


def _check_gap_count(counts: np.ndarray, n_units: int, keys: Keys) -> None:
    """Refuse too many gaps, and warn of a panel that is nearly all gaps; `counts` is by period."""
    n_cells, n_observed = len(counts) * n_units, int(counts.sum())
    name = "MAX_GAPS" if keys.spatial and keys.W is not UNLINKED else "MAX_TREND_GAPS"
    if n_cells - n_observed > (limit := getattr(limits, name)):
        raise LimitError(
            f"{n_units:,} units in {len(counts):,} periods leave "
            f"{n_cells - n_observed:,} gaps among {n_cells:,} cells; the limit is "
            f"{limit:,} (stqmle.limits.{name}). Check the time column and the units, "
            "drop the emptiest of them, or average over longer periods."
            + " dependence='temporal' and stqmle.trends take far more."
            * (name == "MAX_GAPS")
        )
    # Periods that are wholly empty are the calendar's to warn of.
    typical = n_observed / np.count_nonzero(counts)
    if keys.W is not UNLINKED and typical < _THIN * n_units:
        warn(
            f"A period has on average {typical:,.1f} of the {n_units:,} units, so "
            f"{n_cells - n_observed:,} of the {n_cells:,} cells are gaps"
            f"{' and the fit may be very slow' * keys.spatial}. If the units were seen on "
            "different days, round the dates to a period that they share, as with "
            ".dt.to_period('M')."
        )


def _find_gaps(cell: np.ndarray, observed: np.ndarray, layout: Layout) -> tuple[np.ndarray, ...]:
    # The spare last entry takes the rows that left, whose cell is -1.
    filled = _occurs(cell, len(layout.periods) * len(layout.units) + 1)[:-1]
    if np.count_nonzero(filled) < np.count_nonzero(cell >= 0):
        repeated = np.flatnonzero(np.bincount(cell[cell >= 0]) > 1)
        hint = "give time= if the rows are periods" if layout.calendar is None else "check time="
        raise DataError(
            f"The data have duplicate rows for {name_cells(repeated, layout)}. A unit can have "
            f"one row in each period: drop or average the duplicates, or {hint}."
        )
    nan_rows = np.flatnonzero(~observed & (cell >= 0))
    filled[cell[nan_rows]] = False
    gaps = np.flatnonzero(~filled).astype(np.int64)
    gap_rows = np.full(len(gaps), -1)
    gap_rows[np.searchsorted(gaps, cell[nan_rows])] = nan_rows
    return gaps, gap_rows


def name_cells(cells: np.ndarray, layout: Layout) -> str:
    """Name the unit and period of the first few cells."""
    period, unit = np.divmod(cells[:3], len(layout.units))
    pairs = zip(layout.units[unit], layout.periods[period].astype(str), strict=True)
    when = "" if layout.calendar is None else " in {}"
    named = ", ".join(f"unit {examples([label])}{when.format(time)}" for label, time in pairs)
    return f"{named} and {len(cells) - 3:,} more" if len(cells) > 3 else named
