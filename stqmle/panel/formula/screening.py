"""Checks on what a formula's factors evaluate to."""

from __future__ import annotations

from typing import Any

import numpy as np

from stqmle.errors import DataError, examples, warn
from stqmle.panel.formula import patsy_compat
from stqmle.panel.formula.expressions import Expression
from stqmle.panel.formula.values import Values
from stqmle.panel.sources.cleaning import warn_of_fill_codes
from stqmle.panel.spec import check_finite
from stqmle.panel.tables import Table


def check_response(code: str, values: Values) -> None:
    """Refuse a response that is not one column of numbers."""
    if values.levels is not None:
        raise DataError(
            f"The response {code} must be numeric, but holds {examples(values.levels, 3)}. "
            "Convert it with .astype(float) if it stands for numbers."
        )
    if values.size != 1:
        raise DataError(f"The response {code} has {values.size} columns; fit one at a time.")


def check_values(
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


def observed_levels(code: str, values: Values, observed: np.ndarray) -> tuple[Any, ...]:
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
