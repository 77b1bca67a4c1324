"""What users read off a fit, and so what the checks look at: coefficients and group slopes."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from stqmle.errors import InputError
from stqmle.results.state import State

Contrasts = dict[str, np.ndarray]
"""Linear combinations of beta, by name."""


def coefficients(state: State) -> Contrasts:
    """Return each coefficient."""
    return dict(zip(state.data.xnames, np.eye(state.k), strict=True))


def _slope_tables(state: State) -> Iterator[tuple[str, pd.Index, np.ndarray]]:
    """Yield each variable that `group_slopes` takes, with its groups and their contrasts."""
    spec = state.data.spec
    terms = dict.fromkeys(block.term for block in getattr(spec, "blocks", ()))
    for pair in (term for term in terms if len(term) == 2):
        for variable, by in (pair, pair[::-1]):
            with suppress(InputError):  # they are not a number and a grouping, or are absorbed
                groups, rows = spec.slope_contrasts(variable, by)
                yield variable, groups, state.data.embed(rows)[:, : state.k]


def group_slopes(state: State) -> Contrasts:
    """Return the groups' slopes that are not coefficients themselves."""
    return {
        f"{variable} in {groups.name} {group}": row
        for variable, groups, rows in _slope_tables(state)
        for group, row in zip(groups, rows, strict=True)
        if np.count_nonzero(row) > 1
    }


def mean_slopes(state: State) -> Contrasts:
    """Return the mean of each variable's group slopes: what the whole map has in common."""
    return {
        f"{variable}, mean over {groups.name}": rows.mean(axis=0)
        for variable, groups, rows in _slope_tables(state)
    }
