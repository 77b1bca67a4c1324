"""From a panel and a model's options to the problem that the core estimates."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from stqmle.core.problem import Problem
from stqmle.core.structure import Structure
from stqmle.errors import DataError, InputError, ModelError, examples
from stqmle.linalg.weight_matrix import WeightMatrix
from stqmle.panel import Panel
from stqmle.panel.data_arguments import unit_weights
from stqmle.weights import Weights
from stqmle.weights.standardising import Standardised, standardise


def weighted(panel: Panel, given: Any) -> Panel:
    """Return the panel with the units' weights."""
    if given is None:
        return panel
    if isinstance(given, Weights) or (isinstance(given, str) and given in ("rook", "queen")):
        raise InputError("weights= is each unit's weight in the regression. Pass neighbours as W=.")
    everyone = np.ones(panel.terms.n_units, dtype=bool)
    values, weighting = unit_weights(panel, given, everyone)
    if not values.all():
        raise DataError(
            f"weights is zero for units {examples(panel.layout.units[values == 0])}, whose errors "
            "would be infinite. Leave them out with subset=."
        )
    if weighting.startswith("area,"):  # areas have no natural unit, and sigma2 should keep its own
        values = values / values.mean()
    return replace(panel, unit_weights=values, weighting=weighting)


def build_problem(panel: Panel, structure: Structure) -> Problem:
    """Return the estimation problem.

    Its structure has the transform in effect, which is "row" if W arrives row-standardised.
    """
    if panel.weights.matrix.nnz or structure.uses_w or structure.variance == "degree":
        weights = standardise(panel.weights, panel.keep, structure.transform)
    else:
        no_links = sp.csr_array((panel.terms.n_units,) * 2)
        weights = Standardised(no_links, no_links, None, None)
    radius, cache = np.inf if weights.transform is None else 1.0, panel.weights.cache
    W = WeightMatrix(weights.matrix, weights.symmetric, weights.degree, radius, cache)
    if structure.variance == "degree":
        if weights.transform != "row":
            raise ModelError(
                "variance='degree' belongs to a row-standardised W. Add transform='row', or use "
                "variance='constant'."
            )
        if weights.symmetric is None or weights.degree is None:
            raise ModelError(
                "variance='degree' needs a W that was symmetric before it was row-standardised, "
                "and this one is asymmetric. Symmetrise it, or use variance='constant' with "
                "dependence='separable' or 'spatial', or with initial='conditional'."
            )
        W = WeightMatrix(weights.symmetric, weights.symmetric, None, radius, cache, unbalanced=W)
    scale = W.balance * np.sqrt(1.0 if panel.unit_weights is None else panel.unit_weights)
    structure = replace(structure, transform=weights.transform)
    return Problem(panel.terms, W, structure, None if (scale == 1).all() else scale)
