"""Values of a formula's factors that would certainly give a wrong fit, and are refused."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from typing import Any

import numpy as np

from stqmle.design.terms import Factor, Terms
from stqmle.errors import DataError, ModelError, examples, warn
from stqmle.panel.formula import patsy_compat
from stqmle.panel.formula.expressions import Expression
from stqmle.panel.formula.spec import check_finite
from stqmle.panel.formula.syntax import called, name_of
from stqmle.panel.formula.values import Values
from stqmle.panel.index.placement import Extent
from stqmle.panel.sources.cleaning import numbers_as_text
from stqmle.panel.sources.rasters import RasterTable
from stqmle.panel.sources.tables import Table

USE_THE_OPTION = (
    "As a regressor it is correlated with the errors, and would bias every coefficient. Leave it "
    "out, and pass spatial_lag=True."
)


def check_values(
    expressions: dict[str, Expression], found: dict[str, Values], observed: np.ndarray, table: Table
) -> None:
    """Refuse a response that is not one column of numbers, infinity, and misread times."""
    code, response = next(iter(found.items()))
    if response.levels is not None:
        raise DataError(
            numbers_as_text(f"The response {code}", response.data, response.levels)
            or f"The response {code} must be numeric, but holds {examples(response.levels, 3)}. "
            "Convert it with .astype(float) if it stands for numbers."
        )
    if response.size != 1:
        raise DataError(f"The response {code} has {response.size} columns; fit one at a time.")
    for code, values in found.items():
        check_finite(code, values, observed, table)
    for expression in expressions.values():
        _check_decoded(expression, table)


def _check_decoded(expression: Expression, table: Table) -> None:
    """Refuse ``years()`` of a count since some date, which may look like a calendar year."""
    if not isinstance(table, RasterTable) or "years" in expression.names_used():
        return
    calls = (n for n in ast.walk(expression.tree) if isinstance(n, ast.Call) and n.args)
    converted = [name_of(call.args[0]) for call in calls if called(call) == "years"]
    for name in expression.columns:
        units = str((variable := table.dataset[name]).attrs.get("units"))
        if name in converted and " since " in units and variable.dtype.kind in "iuf":
            raise DataError(
                f"{name!r} holds numbers of {units!r}, which years() would take for calendar "
                "years. Read the file with stqmle.panel.open_raster, which makes dates of them."
            )


def observed_levels(code: str, values: Values, observed: np.ndarray) -> tuple[tuple[Any, ...], Any]:
    """Return the levels that have an observation, and the contrast that suits them."""
    levels, every, contrast = values.levels_in(observed), values.levels or (), values.contrast
    named = patsy_compat.named_level(contrast)
    # patsy reads an integer that is no level as a position among all levels, observed or not.
    if isinstance(named, int) and named not in every and -len(every) <= named < len(every):
        position, named = named, every[named]
        contrast = type(contrast)(named)
        if named in levels and levels[position : position + 1 or None] != (named,):
            warn(
                f"In {code}, position {position} is counted among all the levels, observed or "
                f"not, and means {named!r}. To be sure, name the level itself."
            )
    if named is not None and named in every and named not in levels:
        raise DataError(f"The level {named!r} in {code} has no observation; name another.")
    shape = patsy_compat.contrast_shape(values.contrast)
    if shape is not None and (len(shape) != 2 or shape[0] != len(levels)):
        raise DataError(
            f"The contrast matrix in {code} has shape {shape}, but needs one row for each of the "
            f"{len(levels)} observed levels: {examples(levels)}."
        )
    return levels, contrast


def check_no_lagged_column(factors: dict[str, Factor], design: Terms, extent: Extent) -> None:
    """Refuse a regressor that was computed beforehand as W y, under any transform of W."""
    single = {c: f for c, f in factors.items() if f.size == 1 and not f.categorical}
    varies = "cell" if design.n_periods > 1 else "unit"
    suspects = {(c, kind) for c, f in single.items() if f.varies == varies for kind in range(3)}
    if not suspects:
        return
    matrix, compared = extent.weights.matrix, set()
    matrix = matrix if extent.keep is None else matrix[extent.keep][:, extent.keep]
    for t in range(design.n_periods):
        slots, n = design.cells.period(t), design.n_units
        y = np.array(slots[0], dtype=np.float64)
        y[design.gaps[design.gaps // n == t] % n] = np.nan
        for kind, lag in enumerate(_lags(matrix, y)):
            if len(np.unique(lag[rows := np.flatnonzero(np.isfinite(lag + y))])) < 4:
                continue
            compared.add(kind)
            slack = 2e-4 * np.ptp(lag[rows])
            for code in [code for code, own in suspects if own == kind]:
                at = single[code].values
                column = (slots[at] if isinstance(at, int) else at)[:, 0]
                if any(np.abs(column[i] - lag[i]).max() > slack for i in (rows[:100], rows)):
                    suspects.remove((code, kind))
        if not suspects:
            return
    if found := sorted(code for code, kind in suspects if kind in compared):
        raise ModelError(f"{found[0]} equals W times the response. {USE_THE_OPTION}")


def _lags(matrix: Any, y: np.ndarray) -> Iterator[np.ndarray]:
    """Yield W y with W as it is, row-standardised, and standardised symmetrically."""
    degree = abs(matrix).sum(axis=1)
    degree[degree == 0] = 1
    yield (raw := matrix @ y)
    yield raw / degree
    yield matrix @ (y / np.sqrt(degree)) / np.sqrt(degree)
