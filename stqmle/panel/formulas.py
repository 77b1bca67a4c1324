"""A formula and a frame or raster become a `Panel`."""

from __future__ import annotations

import functools
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import patsy

from stqmle.errors import DataError, check_choice, examples, warn
from stqmle.panel import patsy_compat
from stqmle.panel.assembly import Assembly
from stqmle.panel.columns import warn_of_fill_codes
from stqmle.panel.expressions import Expression
from stqmle.panel.layout import Layout, Rows
from stqmle.panel.placement import Keys, observed_rows, place
from stqmle.panel.rasters import RasterTable, raster_table
from stqmle.panel.record import Panel, make_panel
from stqmle.panel.spec import FormulaSpec, check_finite
from stqmle.panel.tables import FrameTable, Table, as_dataset, as_frame, is_raster
from stqmle.panel.terms import Subterm
from stqmle.panel.units import coordinate_names
from stqmle.panel.values import Values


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
        table, keys = raster_table(as_dataset(data), keys, response, namespace)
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
    _check_response(response, found[response])
    observed = observed_rows({code: each.missing for code, each in found.items()}, table, missing)
    _check_values(expressions, found, observed, table)

    levels = {
        code: _observed_levels(code, found[code], observed)
        for code in regressors
        if found[code].levels is not None
    }
    spec = FormulaSpec(
        formula,
        terms,
        {code: expressions[code] for code in regressors},
        {code: found[code].size for code in regressors if code not in levels},
        levels,
        {code: found[code].contrast for code in levels},
    )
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


def _check_response(code: str, values: Values) -> None:
    if values.levels is not None:
        raise DataError(
            f"The response {code} must be numeric, but holds {examples(values.levels, 3)}. "
            "Convert it with .astype(float) if it stands for numbers."
        )
    if values.size != 1:
        raise DataError(f"The response {code} has {values.size} columns; fit one at a time.")


def _check_values(
    expressions: dict[str, Expression], found: dict[str, Values], observed: np.ndarray, table: Table
) -> None:
    """Refuse infinity, and warn of fill codes and of NaN that the formula itself made."""
    for code, expression in expressions.items():
        check_finite(code, found[code], observed, table)
        if expression.is_column or not expression.columns or not found[code].missing.any():
            continue
        made = found[code].missing.copy()
        for name in expression.columns:
            made &= table.column(name).notna().to_numpy()
        if made.any():
            warn(
                f"{code} is NaN in rows {examples(table.row_labels()[made])}, although the data "
                "are not missing there. Those rows are left out; if that is intended, compute the "
                "variable as a column first."
            )
    for name in dict.fromkeys(name for each in expressions.values() for name in each.columns):
        column = table.column(name)
        if column.dtype.kind in "if":
            warn_of_fill_codes(name, column.to_numpy(), observed)


def _observed_levels(code: str, values: Values, observed: np.ndarray) -> tuple[Any, ...]:
    """Return the levels that have an observation, if the contrast can do without the rest."""
    levels = values.levels_in(observed)
    kept = set(levels)
    dropped = [level for level in values.levels or () if level not in kept]
    # patsy would read an absent integer level as a position, and pick another level.
    if (named := patsy_compat.named_level(values.contrast)) is not None and named in dropped:
        raise DataError(f"The level {named!r} in {code} has no observation; name another.")
    shape = patsy_compat.contrast_shape(values.contrast)
    if shape is not None and (len(shape) != 2 or shape[0] != len(levels)):
        raise DataError(
            f"The contrast matrix in {code} has shape {shape}, but needs one row for each of the "
            f"{len(levels)} observed levels: {examples(levels)}."
        )
    return levels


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
