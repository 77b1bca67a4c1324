"""A formula and a frame or raster become a `Panel`."""

from __future__ import annotations

import functools
from collections.abc import Hashable
from typing import Any

import pandas as pd
import patsy

from stqmle.errors import DataError, check_choice
from stqmle.panel.assembly import Assembly
from stqmle.panel.chunked import from_chunks, is_chunked
from stqmle.panel.formula import patsy_compat
from stqmle.panel.formula.expressions import Expression
from stqmle.panel.formula.screening import check_response, check_values, observed_levels
from stqmle.panel.formula.values import Values
from stqmle.panel.index.placement import Keys, observed_rows, place
from stqmle.panel.index.units import coordinate_names
from stqmle.panel.layout import Layout, Rows
from stqmle.panel.rasters import RasterTable, raster_table
from stqmle.panel.record import Panel, make_panel
from stqmle.panel.spec import FormulaSpec
from stqmle.panel.tables import FrameTable, Table, as_dataset, as_frame, is_raster
from stqmle.panel.terms import Subterm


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
    eval_env : patsy.EvalEnvironment, optional
        Where the formula finds names that are not columns; by default, in the caller.

    Returns
    -------
    Panel
    """
    check_choice("missing", missing, ("drop", "raise"))
    keys = Keys(time, unit, coordinate_names(coords), W, wrap, missing)
    namespace = patsy.EvalEnvironment.capture(eval_env or 0, reference=1).namespace
    response, terms = patsy_compat.parse(formula)
    table: Table
    if is_raster(data):
        raster, keys = raster_table(as_dataset(data), keys, response)
        if is_chunked(raster, [response, *(code for term in terms for code in term)]):
            return from_chunks(formula, raster, keys, namespace)
        table = raster
        if len(raster.space_dims) == 2:
            (expression := Expression(response)).learn(lambda: [raster], namespace)
            table = raster.unmasked(expression.evaluate(raster).missing)
    else:
        table = FrameTable(as_frame(data))
    if not len(table):
        raise DataError("The data have no rows.")

    regressors = list(dict.fromkeys(code for term in terms for code in term))
    expressions = {code: Expression(code) for code in (response, *regressors)}
    found = {}
    for code, expression in expressions.items():
        expression.learn(lambda: [table], namespace)
        found[code] = expression.evaluate(table)
        expression.detach()
    check_response(response, found[response])
    observed = observed_rows({code: each.missing for code, each in found.items()}, table, missing)
    check_values(expressions, found, observed, table)

    levels = {
        code: observed_levels(code, found[code], observed)
        for code in regressors
        if found[code].levels is not None
    }
    spec = FormulaSpec.of(formula, terms, expressions, found, levels)
    placement = place(table, keys, observed)
    assembly = Assembly(placement, found[response])
    blocks = [block for block in spec.blocks if block.width]
    factors = {}
    for code in dict.fromkeys(code for block in blocks for code in block.factors):
        values = found[code].recode(levels[code]) if code in levels else found[code]
        extend = functools.partial(_on_periods, expressions[code], values, placement.layout)
        factors[code] = assembly.add(values, in_every_period=extend)
    subterms = [Subterm(tuple(factors[code] for code in b.factors), b.contrasts) for b in blocks]

    rows = Rows(table, placement.cell)
    if isinstance(table, RasterTable) and not (inside := placement.cell >= 0).all():
        rows = Rows(table.around(inside), placement.cell[inside])
    return make_panel(assembly.terms(subterms, spec.names), placement, spec, rows, response)


def _on_periods(expression: Expression, like: Values, layout: Layout) -> Values | None:
    """Evaluate a function of the time column alone on every period, skipped ones included."""
    if expression.columns != [layout.time_name]:
        return None
    table = FrameTable(pd.DataFrame({layout.time_name: layout.periods}))
    try:
        values = expression.evaluate(table, like.levels is not None)
    except DataError:
        # The labels may differ in type from the column; those periods then stay unknown.
        return None
    if like.levels is not None:
        return values.recode(like.levels)
    return values if values.size == like.size else None
