"""Spatial lags of a variable, joined to W by label."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from stqmle.errors import WeightsError, examples
from stqmle.weights.links import as_ids
from stqmle.weights.matching import match_labels, near_misses


def _key(values: Any, given: Any, argument: str) -> pd.Index:
    """Return a label for each row, from values, an index level's name, or a pair of either."""
    if isinstance(given, tuple) and len(given) == 2:
        return pd.MultiIndex.from_arrays([_key(values, each, argument) for each in given])
    index = values.index if isinstance(values, pd.Series | pd.DataFrame) else None
    if isinstance(given, str):
        if index is None or given not in index.names:
            raise WeightsError(
                f"{argument}={given!r} is not an index level; pass the column itself."
            )
        return index.get_level_values(given)
    other_rows = (
        index is not None and isinstance(given, pd.Series) and not index.equals(given.index)
    )
    if other_rows or np.shape(given)[:1] != (len(values),):
        raise WeightsError(f"{argument} must have the same rows as the values. Align them.")
    return pd.Index(given)


def lag(matrix: sp.csr_array, ids: pd.Index, values: Any, unit: Any, time: Any) -> Any:
    """Return W times the values, within each period; see `Weights.lag`."""
    labelled = isinstance(values, pd.Series | pd.DataFrame)
    try:
        numbers = values.to_numpy(float, na_value=np.nan) if labelled else np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise WeightsError(f"Only numbers can be lagged: {error}.") from None
    if unit is None and not labelled:
        if numbers.shape[:1] != (len(ids),) or time is not None:
            raise WeightsError(
                f"An array needs one row for each of the {len(ids):,} ids, and this one has shape "
                f"{numbers.shape}. For a long panel, give unit= and time=."
            )
        return matrix @ numbers
    codes, units = (values.index if unit is None else _key(values, unit, "unit")).factorize()
    position = match_labels(ids, units := as_ids(units))
    period = np.zeros(len(codes), dtype=int)
    if time is not None:
        period = _key(values, time, "time").factorize()[0]
    if (position < 0).any() or min(codes.min(initial=0), period.min(initial=0)) < 0:
        absent = units[position < 0]
        raise WeightsError(
            f"The values have units that W lacks: {examples(absent) or 'missing labels'}."
            f"{near_misses(ids, absent)} Index them by unit, or give unit= and time=."
        )
    rows, width = position[codes], period.max(initial=0) + 1
    if pd.Index(rows * width + period).has_duplicates:
        raise WeightsError(
            "A unit has several values in one period. Give time=, or drop duplicates."
        )
    panel = np.full((len(ids), width, *numbers.shape[1:]), np.nan)
    panel[rows, period] = numbers
    lagged = (matrix @ panel.reshape(len(ids), -1)).reshape(panel.shape)[rows, period]
    if isinstance(values, pd.DataFrame):
        return pd.DataFrame(lagged, values.index, values.columns)
    return pd.Series(lagged, values.index, name=values.name) if labelled else lagged
