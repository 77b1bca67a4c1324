"""A model's options: checked once, then turned into the objects that the core is given."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from stqmle.core.dependence import DEPENDENCE
from stqmle.core.problem import Problem
from stqmle.core.process import INITIAL_CONDITIONS
from stqmle.core.structure import UNIT_EFFECTS, Structure
from stqmle.core.variants.spatial_lag import LAGS
from stqmle.core.variants.time_effects import TIME_EFFECTS
from stqmle.errors import DataError, InputError, ModelError, check_choice, examples
from stqmle.linalg.weight_matrix import WeightMatrix
from stqmle.panel import Panel
from stqmle.panel.data_arguments import unit_weights
from stqmle.weights import Weights
from stqmle.weights.standardising import Standardised, standardise


@dataclass(frozen=True)
class Options:
    """The arguments of `stqmle.qmle` that choose the likelihood."""

    dependence: str = "full"
    transform: str | None = None
    variance: str = "constant"
    initial: str = "stationary"
    unit_effects: bool | str = False
    time_effects: bool = False
    spatial_lag: bool = False

    def __post_init__(self) -> None:
        check_choice("dependence", self.dependence, DEPENDENCE)
        check_choice("transform", self.transform, (None, "symmetric", "row"))
        check_choice("variance", self.variance, ("constant", "degree"))
        check_choice("initial", self.initial, INITIAL_CONDITIONS)
        switches = {"unit_effects": UNIT_EFFECTS, "time_effects": TIME_EFFECTS, "spatial_lag": LAGS}
        for name, choices in switches.items():
            if isinstance(value := getattr(self, name), np.bool_):
                object.__setattr__(self, name, value := bool(value))
            check_choice(name, value, choices)  # type: ignore[arg-type]

    @property
    def structure(self) -> Structure:
        """The objects that the options stand for."""
        return Structure(
            DEPENDENCE[self.dependence],
            INITIAL_CONDITIONS[self.initial],
            UNIT_EFFECTS[self.unit_effects],
            TIME_EFFECTS[self.time_effects],
            LAGS[self.spatial_lag],
        )

    def as_dict(self) -> dict[str, Any]:
        """Return the options by name."""
        return asdict(self)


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


def build_problem(panel: Panel, options: Options) -> tuple[Problem, Options]:
    """Return the estimation problem, and the options in effect.

    They differ from those given when W arrives already row-standardised.
    """
    if panel.weights.matrix.nnz or options.structure.uses_w or options.variance == "degree":
        weights = standardise(panel.weights, panel.keep, options.transform)
    else:
        no_links = sp.csr_array((panel.terms.n_units,) * 2)
        weights = Standardised(no_links, no_links, None, None)
    radius, cache = np.inf if weights.transform is None else 1.0, panel.weights.cache
    W = WeightMatrix(weights.matrix, weights.symmetric, weights.degree, radius, cache)
    if options.variance == "degree":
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
    problem = Problem(panel.terms, W, options.structure, None if (scale == 1).all() else scale)
    return problem, replace(options, transform=weights.transform)
