"""A formula and a frame or raster become a `Panel`, by the same steps in memory and in chunks."""

from __future__ import annotations

import ast
from collections import ChainMap
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import patsy

from stqmle.design.terms import Factor, Subterm, Terms
from stqmle.errors import DataError, InputError, WeightsError, examples, quietly, warn
from stqmle.panel import doubts
from stqmle.panel.chunked import InChunks, is_chunked
from stqmle.panel.formula import patsy_compat
from stqmle.panel.formula.expressions import Expression
from stqmle.panel.formula.screening import (
    check_no_lag_of_response,
    check_no_lagged_column,
    check_response,
    check_values,
    observed_levels,
)
from stqmle.panel.formula.spec import FormulaSpec
from stqmle.panel.formula.syntax import splag_arguments
from stqmle.panel.formula.values import Values
from stqmle.panel.in_memory import InMemory
from stqmle.panel.index.layout import Rows
from stqmle.panel.index.placement import Extent, Keys
from stqmle.panel.index.spatial_lag import SpatialLag
from stqmle.panel.index.units import NO_W, UNLINKED, coordinate_names
from stqmle.panel.record import Panel, make_panel
from stqmle.panel.slabs import ChunkedRows
from stqmle.panel.sources import cf
from stqmle.panel.sources.rasters import RasterTable
from stqmle.panel.sources.tables import FrameTable, Table, as_dataset, as_frame, is_raster
from stqmle.panel.subset import chosen_cells, subset_dataset, subset_frame


class Source(Protocol):
    """Data on which a formula's factors have been learned. Its methods are called in order.

    Attributes
    ----------
    expressions : dict
        The factors by their code, the response first.
    table, found
        The rows to check, and each factor on them: all rows, or the most doubtful period.
    """

    expressions: dict[str, Expression]
    table: Table
    found: dict[str, Values]

    @property
    def observed(self) -> np.ndarray:
        """The rows of `table` in which nothing is missing."""

    def place(self) -> Extent:
        """Find the model's units and periods, by `find_extent`."""

    def categories(self, code: str) -> tuple[Values, np.ndarray]:
        """Return values of a categorical factor, and a mask of those that the model observes."""

    def factor(self, code: str, levels: tuple[Any, ...] | None) -> Factor:
        """Store a factor of the design, coded by `levels` if it is categorical."""

    def finish(
        self, subterms: Sequence[Subterm], names: Sequence[str]
    ) -> tuple[Terms, Rows | ChunkedRows, int]:
        """Return the design, the caller's rows, and the number of gaps that have no row."""


def from_formula(
    formula: str,
    data: Any,
    *,
    time: Hashable | None,
    unit: Hashable | None = None,
    coords: tuple[Hashable, Hashable] | None = None,
    W: Any = None,
    wrap: bool = False,
    missing: str = "drop",
    islands: str = "keep",
    unobserved: str = "drop",
    subset: Any = None,
    transform: str | None = None,
    spatial: bool = True,
    temporal: bool = True,
    lag: bool = False,
    eval_env: patsy.EvalEnvironment | None = None,
) -> Panel:
    """Read a panel regression from a formula.

    Parameters
    ----------
    formula : str
        A patsy formula with one response.
    data : DataFrame, polars frame or xarray.Dataset
        Long rows in any order, or a raster. It is not modified.
    time : hashable or None
        The column or index level of the periods. None means a cross-section.
    unit : hashable, optional
        That of the units. Without it, each distinct coordinate pair is a unit.
    coords : pair of hashable, optional
        The x and y columns. For a Dataset, its two spatial dimensions by default.
    W : str, Weights or other form of weights, optional
        "rook" (the default with `coords`), "queen", or what `stqmle.weights.as_weights` takes.
    wrap : bool
        Whether a lattice closes on itself in longitude.
    missing : {"drop", "raise"}
        Whether absent rows and rows with NaN are gaps, or an error.
    islands : {"keep", "drop"}
        Whether units without neighbours stay.
    unobserved : {"drop", "keep"}
        Whether units without an observation stay.
    subset : optional
        A mask or index labels of the rows to use; for a Dataset, a DataArray of booleans.
    transform : {None, "symmetric", "row"}
        The transform of W, for ``splag()``.
    spatial, temporal, lag : bool
        Whether the model uses W, links the periods, and has a spatial lag of the response. They
        decide whether it needs neighbours and a regular step, and how many gaps it takes.
    eval_env : patsy.EvalEnvironment, optional
        Where the formula finds names that are not columns; by default, in the caller.

    Returns
    -------
    Panel
    """
    keys = Keys(
        time,
        unit,
        coordinate_names(coords),
        W,
        wrap,
        missing,
        islands,
        unobserved,
        spatial,
        temporal,
        lag,
    )
    namespace = patsy.EvalEnvironment.capture(eval_env or 0, reference=1).namespace
    response, terms = patsy_compat.parse(formula)
    codes = list(dict.fromkeys([response, *(code for term in terms for code in term)]))
    before = None
    if not callable(namespace.get("splag")) and _unlagged(codes) != codes:
        before, splag = _before_lagging(data, subset, keys, codes, namespace, transform)
        namespace = ChainMap({"splag": splag}, namespace)
        # The islands that left have no lag, and the rest has been checked.
        keys = replace(keys, missing="drop") if before.counts["n_dropped_islands"] else keys
    source = _source(data, subset, keys, codes, namespace)
    expressions, found = source.expressions, source.found
    check_no_lag_of_response(list(expressions.values()))
    check_response(response, found[response])
    check_values(expressions, found, source.observed, source.table)

    extent = source.place() if before is None else _same_units(source.place(), before)
    levels, contrasts = {}, {}
    for code in codes:
        if found[code].levels is not None:
            levels[code], contrasts[code] = observed_levels(code, *source.categories(code))
    regressors = {code: expressions[code] for term in terms for code in term}
    widths = {code: found[code].size for code in regressors if code not in levels}
    spec = FormulaSpec(formula, terms, regressors, widths, levels, contrasts)

    blocks = [block for block in spec.blocks if block.width]
    used = dict.fromkeys(code for block in blocks for code in block.factors)
    factors = {code: source.factor(code, levels.get(code)) for code in used}
    subterms = [Subterm(tuple(factors[code] for code in b.factors), b.contrasts) for b in blocks]
    design, rows, n_absent = source.finish(subterms, spec.names)
    if W is not UNLINKED:
        check_no_lagged_column(factors, design, extent)
    panel = make_panel(design, extent, spec, rows, response, n_absent)
    for doubt in doubts.about_panel(panel, keys):
        warn(doubt)
    return panel


def _unlagged(codes: list[str]) -> list[str]:
    """Return the factors, with what ``splag()`` is given in place of those that call it."""
    found: list[str] = []
    for code in codes:
        arguments = splag_arguments(Expression(code).tree)
        if arguments and not found:
            raise InputError(f"The response {code} cannot use splag(). Compute it with W.lag().")
        found += [ast.unparse(each) for each in arguments if not splag_arguments(each)] or [code]
    return found


def _before_lagging(
    data: Any, subset: Any, keys: Keys, codes: list[str], namespace: Any, transform: str | None
) -> tuple[Extent, SpatialLag]:
    """Settle the units, and so W, by their own values: a lag cannot decide what it rests on."""
    if keys.W is UNLINKED:
        raise InputError(
            "splag() needs a W, and trends has none: its regressors depend on the period alone. "
            "Use qmle for a model with the neighbours' values."
        )
    with quietly():  # the second reading of the data gives the warnings
        source = _source(data, subset, keys, list(dict.fromkeys(_unlagged(codes))), namespace)
    hidden = {code: each for code, each in source.expressions.items() if code not in codes}
    check_values(hidden, source.found, source.observed, source.table)
    with quietly():
        extent = source.place()
    if extent.weights.description == NO_W:
        raise WeightsError("splag() needs neighbours: give W=, or coords= on a lattice.")
    lag = SpatialLag.of(extent, transform)
    return extent, lag.for_slabs(source.one_period) if isinstance(source, InChunks) else lag


def _same_units(extent: Extent, before: Extent) -> Extent:
    """Make sure that the lags have cost no unit all its observations, which would change W."""
    units = before.layout.units
    if len(lost := units[~units.isin(extent.layout.units)]):
        raise DataError(
            f"splag() leaves units {examples(lost)} without any observation, as a neighbour's "
            "value is missing in each of their periods. Fill in those values, or drop these units "
            "or those neighbours from the data."
        )
    if len(extra := extent.layout.units[~extent.layout.units.isin(units)]):
        raise DataError(
            f"Units {examples(extra)} never have the value that splag() is given, so they are not "
            "in its W. Drop them, or fill in the value inside splag()."
        )
    counts = {name: before.counts[name] for name in ("n_dropped_units", "n_dropped_islands")}
    return replace(extent, counts=extent.counts | counts)


def _source(data: Any, subset: Any, keys: Keys, codes: list[str], namespace: Any) -> Source:
    if not is_raster(data):
        return InMemory(FrameTable(subset_frame(as_frame(data), subset)), keys, codes, namespace)
    dataset = subset_dataset(as_dataset(data), subset, Expression(codes[0]).mentions(), keys.time)
    raster, keys = _raster_table(dataset, keys, codes[0])
    if keys.unobserved == "keep":
        raster = chosen_cells(raster, subset)
    if is_chunked(raster, codes):
        return InChunks(raster, keys, codes, namespace)
    return InMemory(raster, keys, codes, namespace)


def _raster_table(dataset: Any, keys: Keys, response: str) -> tuple[RasterTable, Keys]:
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
        keys = replace(keys, coords=cf.x_first(dataset, space))
    return table, keys
