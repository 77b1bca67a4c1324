"""What a summary says about the data: plain values, which outlive the data themselves."""

from __future__ import annotations

from typing import Any

import numpy as np

from stqmle.core.problem import Problem
from stqmle.design.matrix import Design
from stqmle.panel import Panel


def _has_constant(panel: Panel, problem: Problem) -> bool:
    """Return whether the design spans a constant, explicitly or through dummies."""
    if problem.variant.unit_effects or not problem.n_beta:
        return False
    if any(not subterm.factors for subterm in panel.terms.subterms):
        return True
    design, scale = problem.regression.design, problem.scale
    projection = scale @ design.basis_sums() @ design.coefficients[:, :-1]
    total = scale**2 @ (design.n_periods - design.gaps.per_unit())
    return bool(projection @ projection > (1 - 1e-10) * total)


def _checksum(design: Design, periods: range) -> np.ndarray:
    total = np.zeros(2)
    for t in periods:
        response = design.cells.period(t)[0] * design.gaps.observed(t)
        total += np.abs(response).sum() * (t + 1), response @ response
    return total


def describe(panel: Panel, problem: Problem) -> dict[str, Any]:
    """Return the facts about a panel and its weights."""
    matrix, periods = problem.space.matrix, panel.layout.periods
    neighbours = np.diff(matrix.indptr)
    first, last = periods[[0, -1]].astype(str)
    response = problem.raw.sweep(_checksum)
    return {
        "response": panel.response_name,
        "kept": problem.regression.kept.tolist(),
        "constant": int(_has_constant(panel, problem)),
        "nobs": problem.nobs,
        "n_units": panel.terms.n_units,
        "n_periods": panel.terms.n_periods,
        "first_period": first,
        "last_period": last,
        "weights": panel.weights.description,
        "mean_neighbours": float(neighbours.mean()),
        "islands": int(np.count_nonzero(neighbours == 0)),
        "gaps": len(problem.gaps),
        "nan_rows": panel.n_nan_rows,
        "absent_rows": panel.n_absent,
        "empty_periods": panel.n_empty_periods,
        "trimmed_periods": panel.n_trimmed_periods,
        "dropped_units": panel.n_dropped_units,
        # Neither depends on the order of the units; they tell whether two fits can be compared.
        "response_checksum": response.tolist(),
        "weights_checksum": [
            matrix.nnz,
            float(np.square(matrix.data).sum()),
            float((matrix @ neighbours) @ neighbours),
        ],
    }
