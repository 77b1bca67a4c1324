"""A formula and a frame or raster become a `Panel`, by the same steps in memory and in chunks."""

from __future__ import annotations

import ast
from collections import ChainMap
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from stqmle.design.terms import Gaps, Subterm, Terms
from stqmle.errors import DataError, InputError, WeightsError, examples, quietly, warn
from stqmle.panel import arrays, input_checks
from stqmle.panel.chunked import ChunkedReader, is_chunked
from stqmle.panel.data_arguments import chosen_raster, chosen_rows
from stqmle.panel.formula import patsy_compat
from stqmle.panel.formula.expressions import Expression
from stqmle.panel.formula.factor_code import splag_arguments
from stqmle.panel.formula.spec import FormulaSpec
from stqmle.panel.in_memory import MemoryReader
from stqmle.panel.index.given_values import LabelledRows
from stqmle.panel.index.layout import Extent, Rows
from stqmle.panel.index.splag import RegressorLag
from stqmle.panel.index.units import NO_W, UNLINKED, Keys, coordinate_names
from stqmle.panel.record import Panel, Spec
from stqmle.panel.sources.grid import Grid
from stqmle.panel.sources.rasters import RasterTable
from stqmle.panel.sources.tables import (
    FrameTable,
    Table,
    as_dataset,
    as_frame,
    is_instance,
    is_raster,
)

Reader = MemoryReader | ChunkedReader
"""Data on which a formula's factors have been learned. `MemoryReader` describes the members."""

Blocks = Sequence[tuple[tuple[str, ...], tuple[np.ndarray | None, ...]]]
"""The runs of a design's columns, each given by its factors and their contrasts."""


def from_formula(
    formula: str,
    data: Any,
    *,
    time: Hashable | None,
    unit: Hashable | None = None,
    coords: tuple[Hashable, Hashable] | None = None,
    W: Any = None,
    subset: Any = None,
    transform: str | None = None,
    eval_env: patsy.EvalEnvironment | None = None,
    **options: Any,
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
    subset : optional
        A mask, in any form that `LabelledRows.read` takes, or index labels of the rows to use.
    transform : {None, "symmetric", "row"}
        The transform of W, for ``splag()``.
    eval_env : patsy.EvalEnvironment, optional
        Where the formula finds names that are not columns; by default, in the caller.
    **options
        `wrap`, `missing`, `islands` and `unobserved`, as in `stqmle.qmle`. And `spatial`,
        `temporal` and `lag`: whether the model uses W, links the periods, and lags the response,
        which decide whether it needs neighbours and a regular step, and how many gaps it takes.

    Returns
    -------
    Panel
    """
    keys = Keys(time, unit, coordinate_names(coords), W, **options)
    namespace = patsy.EvalEnvironment.capture(eval_env or 0, reference=1).namespace
    response, terms = patsy_compat.parse(formula)
    for doubt in patsy_compat.idle_operators(formula):
        warn(doubt)
    codes = list(dict.fromkeys([response, *(code for term in terms for code in term)]))
    table, keys = _as_table(data, keys, left := Expression(response))
    n_given, chosen = len(table), None
    if subset is not None:
        rows = LabelledRows(table, keys.time, keys.unit, keys.coords, keys.grid)
        if isinstance(table, FrameTable):
            chosen = chosen_rows(rows, subset(table.frame) if callable(subset) else subset)
            table = FrameTable(table.frame.iloc[chosen])
        else:
            table = chosen_raster(rows, subset, left, keys.unobserved == "keep")
    before = None
    if not callable(namespace.get("splag")) and _unlagged(codes) != codes:
        before, splag = _before_lagging(table, keys, codes, namespace, transform)
        namespace = ChainMap({"splag": splag}, namespace)
        # The islands that left have no lag, and the rest has been checked.
        keys = replace(keys, missing="drop") if before.counts["n_dropped_islands"] else keys
    source = _reader(table, keys, codes, namespace)
    extent = (
        _check_and_place(source)
        if before is None
        else _same_units(_check_and_place(source), before)
    )

    levels, contrasts, found = {}, {}, source.found
    for code in codes:
        if found[code].levels is not None:
            values, observed = source.categories(code)
            levels[code], contrasts[code] = input_checks.observed_levels(code, values, observed)
    regressors = {code: source.expressions[code] for term in terms for code in term}
    widths = {code: found[code].size for code in regressors if code not in levels}
    spec = FormulaSpec(formula, terms, regressors, widths, levels, contrasts)
    blocks = [(block.factors, block.contrasts) for block in spec.subterms if block.width]
    panel = _assemble(source, keys, extent, spec, blocks, levels)
    if isinstance(panel.rows, Rows) and chosen is not None:
        return replace(panel, rows=replace(panel.rows, chosen=chosen, n_given=n_given))
    return panel


def from_arrays(
    endog: Any,
    exog: Any,
    *,
    time: Any,
    unit: Any = None,
    coords: Any = None,
    W: Any = None,
    **options: Any,
) -> Panel:
    """Read a panel regression from long arrays, with one row for each observation.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : ndarray, DataFrame, sparse matrix or None
        The design. No intercept is added.
    time : array_like or None
        The period of each row. None means a cross-section.
    unit : array_like, optional
        The unit of each row.
    coords : array_like, optional
        An n x 2 array or frame, or a pair of arrays.
    W, **options
        As in `from_formula`.

    Returns
    -------
    Panel
        To place new rows, its layout reads the columns "time", "unit", "x" and "y", or the
        names that the arguments had as pandas objects.
    """
    if is_instance(exog, "polars", "DataFrame"):
        exog = as_frame(exog)
    given = {"time": time, "unit": unit, **arrays.coordinates(coords)}
    given = {key: arrays.vector(value, key) for key, value in given.items() if value is not None}
    endog = arrays.vector(endog, "endog")
    index = arrays.common_index({"endog": endog, "exog": exog, **given})
    label = {key: getattr(value, "name", None) or key for key, value in given.items()}
    if len({*label.values(), "endog"}) <= len(label):
        label = {key: key for key in given}
    columns = {label[key]: getattr(value, "array", value) for key, value in given.items()}
    table = FrameTable(
        pd.DataFrame(columns | {"endog": arrays.numbers(endog, "endog")}, index=index)
    )
    pair = (label["x"], label["y"]) if "x" in label else None
    grid = Grid.of_table(pair or ())
    keys = Keys(label.get("time"), label.get("unit"), pair, W, grid=grid, **options)

    products, spec = arrays.read_exog(exog)
    factors = {name: values for each in products for name, (values, _) in each.items()}
    source = MemoryReader(table, keys, ["endog"], {}, factors)
    blocks = [(tuple(each), tuple(contrast for _, contrast in each.values())) for each in products]
    panel = _assemble(source, keys, _check_and_place(source), spec, blocks, {})
    name = getattr(endog, "name", None)
    return replace(panel, response_name="y" if name is None else str(name))


def _check_and_place(source: Reader) -> Extent:
    """Check the factors' values, and find the model's units and periods."""
    evaluated = source.expressions, source.found, source.observed, source.table
    input_checks.check_values(*evaluated)
    for doubt in input_checks.factor_warnings(*evaluated, source.n_dropped):
        warn(doubt)
    return source.place()


def _assemble(
    source: Reader, keys: Keys, extent: Extent, spec: Spec, blocks: Blocks, levels: dict[str, Any]
) -> Panel:
    """Store the design, given the `levels` of its categorical factors."""
    used = dict.fromkeys(code for codes, _ in blocks for code in codes)
    factors = {code: source.factor(code, levels.get(code)) for code in used}
    subterms = [Subterm(tuple(map(factors.__getitem__, codes)), each) for codes, each in blocks]
    cells, gaps, unknown, rows, n_absent = source.finish()
    (t, n), layout = extent.shape, extent.layout
    terms = Terms(n, t, tuple(subterms), spec.names, cells, gaps, unknown, layout.times)
    if keys.W is not UNLINKED:
        input_checks.check_no_lagged_column(factors, terms, extent)
    for doubt in input_checks.placement_warnings(extent, Gaps(gaps, n, t), keys.temporal):
        warn(doubt)
    response = next(iter(source.expressions.values()))
    counts: Any = dict(extent.counts, n_nan_rows=len(gaps) - n_absent, n_absent=n_absent)
    design = terms, extent.weights, extent.keep, layout, spec, rows, response.code
    return Panel(*design, response=response, **counts)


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
    table: Table, keys: Keys, codes: list[str], namespace: Any, transform: str | None
) -> tuple[Extent, RegressorLag]:
    """Settle the units, and so W, by their own values: a lag cannot decide what it rests on."""
    if keys.W is UNLINKED:
        raise InputError(
            "splag() needs a W, and trends has none: its regressors depend on the period alone. "
            "Use qmle for a model with the neighbours' values."
        )
    source = _reader(table, keys, list(dict.fromkeys(_unlagged(codes))), namespace)
    with quietly():  # the second reading of the data gives the warnings
        extent = _check_and_place(source)
    if extent.weights.description == NO_W:
        raise WeightsError("splag() needs neighbours: give W=, or coords= on a lattice.")
    lag = RegressorLag.of(extent, transform)
    return extent, lag.for_slabs(source.one_period) if isinstance(source, ChunkedReader) else lag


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


def _reader(table: Table, keys: Keys, codes: list[str], namespace: Any) -> Reader:
    if isinstance(table, RasterTable) and is_chunked(table, codes):
        return ChunkedReader(table, keys, codes, namespace)
    return MemoryReader(table, keys, codes, namespace)


def _as_table(data: Any, keys: Keys, response: Expression) -> tuple[Table, Keys]:
    """Return the rows of the data, and the keys with its grid and a Dataset's default units."""
    if not is_raster(data):
        frame = FrameTable(as_frame(data))
        return frame, replace(keys, grid=Grid.of_table([*(keys.coords or ()), *frame.names]))
    dataset = as_dataset(data).copy(deep=False)
    names = RasterTable(dataset, [], [])

    def dims_of(name: Hashable, argument: str) -> list[Hashable]:
        if not isinstance(name, Hashable) or name not in names.names:
            raise DataError(f"{argument} {names.not_found(name)}")
        return list(dataset[name].dims)

    time_dims = [] if keys.time is None else dims_of(keys.time, "time")
    if len(time_dims) > 1:
        raise DataError(f"time={keys.time!r} must have one dimension, not {examples(time_dims)}.")
    placing = [(name, "coords") for name in keys.coords or ()]
    placing += [] if keys.unit is None else [(keys.unit, "unit")]
    variables = [name for name in response.mentions() if name in names.names]
    spanned = [dim for name in variables for dim in dataset[name].dims]
    if not spanned and response.mentions():
        raise DataError(f"The formula's {names.not_found(response.mentions()[-1])}")
    by_keys = [dim for name, argument in placing for dim in dims_of(name, argument)]
    space = [dim for dim in dict.fromkeys([*spanned, *by_keys]) if dim not in time_dims]
    if by_keys or len(space) > 2:
        space = [dim for dim in space if dim in by_keys or dataset.sizes[dim] > 1]
    if not space and time_dims and "unit" not in names.names:  # a single series
        dataset, space, keys = dataset.assign_coords(unit=[0]), ["unit"], replace(keys, coords=None)
    if len(space) not in (1, 2):
        raise DataError(
            f"Besides time={keys.time!r}, {response.code} must have two spatial dimensions or one "
            f"of units, but it has {examples(space) or 'none'}. Name its time dimension in time=, "
            "and select one layer of any other with .sel or .isel."
        )
    keys = replace(keys, grid=Grid.of_raster(dataset, space, next(iter(variables), None)))
    if len(space) == 2:
        keys = replace(keys, coords=keys.coords or (keys.grid.dims[0], keys.grid.dims[1]))
    elif keys.unit is None and (keys.coords is None or space[0] in dataset.coords):
        keys = replace(keys, unit=space[0])
    return RasterTable(dataset, time_dims, space), keys
