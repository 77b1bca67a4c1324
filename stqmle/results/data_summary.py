"""The summary of a model's data: plain values, which are saved and outlive the data themselves.

`describe` makes it once, when the model is built. It is a dict, known as ``facts`` after its key
in saved files, with the counts and labels that a summary prints.

It also holds checksums and fingerprints of the response and of the spatial weights W, by which
`differences` tells whether two fits used the same data, and so can be compared. None depends on the
order of the units. A fingerprint is a few sums of values under arbitrary weights, which are derived
from the units' labels or, as two fits may label their units differently, from their responses.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from stqmle.core.problem import Problem
from stqmle.design.matrix import Design
from stqmle.linalg.columns import Sums
from stqmle.output.summaries import spacing_notes
from stqmle.panel import Panel
from stqmle.weights.matching import canonical_text


def _has_constant(panel: Panel, problem: Problem) -> bool:
    """Return whether the design spans a constant, explicitly or through dummies.

    Without an intercept, that is whether a column of ones keeps its length when it is projected on
    the regressors. The model's degrees of freedom leave the constant out.
    """
    if problem.structure.fixed_effects or not problem.n_beta:
        return False
    if any(not subterm.factors for subterm in panel.terms.subterms):
        return True
    design, scale = problem.regression.design, problem.scale
    projection = scale @ design.basis_sums() @ design.coefficients[:, : problem.n_beta]
    total = scale**2 @ (design.n_periods - design.gaps.per_unit())
    return bool(projection @ projection > (1 - 1e-10) * total)


def _response_sums(design: Design, periods: range) -> Sums:
    """Return sums of the observed response y over `periods` that change if any value does.

    They are two checksums, the sums of ``(t + 1) |y|`` and of ``y^2``; and for each unit the sum of
    ``(2 + sin(t + 1)) y``, whose arbitrary weights tell the periods apart.
    """
    checksums, by_unit = np.zeros(2), np.zeros(design.n_units)
    for t in periods:
        response = design.cells.period(t)[0]
        if len(design.gaps):
            response = response * design.gaps.observed(t)
        checksums += np.abs(response).sum() * (t + 1), response @ response
        by_unit += response * (2 + np.sin(t + 1))
    return Sums((checksums, by_unit))


def _hashes(units: pd.Index) -> np.ndarray:
    """Return 64 arbitrary bits for each unit, which depend on its label but not on its type."""
    bits = np.zeros(len(units), dtype=np.uint64)
    for level in range(units.nlevels):
        codes, labels = units.get_level_values(level).factorize(use_na_sentinel=False)
        spell = str if labels.dtype.kind in "iu" else canonical_text
        text = [spell(label).encode(errors="backslashreplace") for label in labels.tolist()]
        label_bits = pd.util.hash_array(np.array(text, dtype=object), categorize=False)
        bits = pd.util.hash_array(bits ^ label_bits[codes])
    return bits


def _fingerprint(values: np.ndarray, weightings: np.ndarray) -> list[float]:
    """Return the length of some values, and their sums under two arbitrary weightings."""
    return [float(np.linalg.norm(values)), *(weightings @ values).tolist()]


def _fingerprints(units: pd.Index, response: np.ndarray, matrix: sp.csr_array) -> dict[str, Any]:
    """Return numbers that change with any value or link, or with the unit that it belongs to.

    They are sums and not hashes, so that rounding does not change them.
    """
    bits = _hashes(units)
    words = np.array([(bits >> np.uint64(16 * j)).astype(np.uint16) for j in range(3)])
    by_label = words / 2**15 - 1  # three arbitrary numbers in [-1, 1) for each unit
    # Where two fits name their units differently, a unit is known by its response.
    score = (response - response.mean()) / (response.std() or 1.0)
    by_response = np.sin(np.outer([3, 7, 13], score) + 1)
    return {
        "units": f"{int(bits.sum()):x}",
        "response_by_label": _fingerprint(response, by_label[:2]),
        "weights_by_label": _fingerprint(matrix @ by_label[2], by_label[:2]),
        "weights_by_response": _fingerprint(matrix @ by_response[2], by_response[:2]),
    }


def _compare_fingerprints(ours: dict[str, Any], theirs: dict[str, Any]) -> tuple[bool, bool]:
    """Return whether the responses agree, and whether the weights do, however units are named."""

    def agree(key: str, tolerance: float, count: int = 3) -> bool:
        a, b = ours[key][:count], theirs[key][:count]
        return bool(np.allclose(a, b, 0, tolerance * a[0]))

    same_labels = ours["units"] == theirs["units"]
    same_links = same_labels and agree("weights_by_label", 1e-9)
    if same_labels and agree("response_by_label", 1e-10):
        return True, same_links
    # The units may have been renamed, even among the same labels, as when x and y change places.
    if not agree("response_by_label", 1e-10, count=1):  # a norm, which no renaming changes
        return False, same_links or not same_labels
    if agree("weights_by_response", 1e-7):
        return True, True
    return not same_links, same_links


def differences(ours: dict[str, Any], theirs: dict[str, Any]) -> list[str]:
    """Return which of "the response", "W" and "weights" differ between the facts of two fits.

    Results saved without fingerprints are compared by their checksums alone.
    """
    response, weights = (
        np.allclose(ours[key], theirs[key], 1e-10, 0)
        for key in ("response_checksum", "weights_checksum")
    )
    if (a := ours.get("fingerprints")) and (b := theirs.get("fingerprints")):
        same_response, same_weights = _compare_fingerprints(a, b)
        response, weights = response and same_response, weights and same_weights
    first, second = (each.get("scale_checksum", [0.0]) for each in (ours, theirs))
    alike = {
        "the response": response,
        "W": weights,
        "weights": not response or np.allclose(first, second),
    }
    return [name for name in alike if not alike[name]]


def hidden_signs(facts: dict[str, Any]) -> list[str]:
    """Return a sentence for each sign, of gamma or lambda, that the gaps leave unidentified."""
    causes = {
        ("gamma",): "No unit is observed in two periods an odd number apart",
        ("lambda",): "No two cells observed together are an odd number of links apart",
        ("gamma", "lambda"): "The observations alternate in space and time, as on a chessboard",
    }
    return [
        f"{causes[tuple(names)]}, so the data cannot tell the sign of {' and '.join(names)}. "
        f"The fit takes {names[0]} to be positive, and rho follows. Fills and forecasts rest on "
        f"that; the regression coefficients do not. Near zero, the p-value of {names[0]} is too "
        "small and its interval too narrow."
        for names in facts.get("hidden_signs", [])
    ]


def describe(panel: Panel, problem: Problem) -> dict[str, Any]:
    """Return the summary of a panel and its weights. Its keys are part of the saved format."""
    matrix, layout = problem.W.matrix, panel.layout
    neighbours = np.diff(matrix.indptr)
    first, last = layout.periods[[0, -1]].astype(str)
    checksums, response_by_unit = problem.raw.sweep(_response_sums)
    facts = {
        "response": panel.response_name,
        "kept": problem.kept.tolist(),
        "constant": int(_has_constant(panel, problem)),
        "nobs": problem.nobs,
        "n_units": panel.terms.n_units,
        "n_periods": panel.terms.n_periods,
        "first_period": first,
        "last_period": last,
        "spacing": spacing_notes(layout),
        "keys": list(layout.names),
        "weights": panel.weights.description,
        "unit_weights": panel.weighting,
        "scale_checksum": [float(np.log(problem.scale / problem.W.balance) @ response_by_unit)],
        "mean_neighbours": float(neighbours.mean()),
        "islands": int(np.count_nonzero(neighbours == 0)),
        "gaps": len(problem.gaps),
        "hidden_signs": [list(each) for each in problem.unidentified_signs],
        "nan_rows": panel.n_nan_rows,
        "absent_rows": panel.n_absent,
        "empty_periods": panel.n_empty_periods,
        "trimmed_periods": panel.n_trimmed_periods,
        "dropped_units": panel.n_dropped_units,
        "dropped_islands": panel.n_dropped_islands,
        # These tell whether two fits can be compared. None depends on the order of the units.
        "fingerprints": _fingerprints(panel.layout.units, response_by_unit, matrix),
        "response_checksum": checksums.tolist(),
        "weights_checksum": [
            matrix.nnz,
            float(np.square(matrix.data).sum()),
            float((matrix @ neighbours) @ neighbours),
        ],
    }
    if (times := panel.terms.times) is not None:
        facts["span"] = float(times[-1] + 1)  # the length of the record, in median intervals
    return facts
