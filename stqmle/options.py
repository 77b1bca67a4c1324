"""A model's options: checked once, then turned into the objects that the core is given."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from stqmle.core.dependence import DEPENDENCE
from stqmle.core.problem import Problem
from stqmle.core.variant import Variant
from stqmle.errors import ModelError, check_choice
from stqmle.linalg.space import Space
from stqmle.panel import Panel
from stqmle.weights import standardise


@dataclass(frozen=True)
class Options:
    """The arguments of `stqmle.qmle` that choose the likelihood."""

    dependence: str = "full"
    transform: str | None = None
    variance: str = "constant"
    initial: str = "stationary"
    unit_effects: bool = False

    def __post_init__(self) -> None:
        check_choice("dependence", self.dependence, DEPENDENCE)
        check_choice("transform", self.transform, (None, "symmetric", "row"))
        check_choice("variance", self.variance, ("constant", "degree"))
        check_choice("initial", self.initial, ("stationary", "conditional"))
        if isinstance(self.unit_effects, np.bool_):
            object.__setattr__(self, "unit_effects", bool(self.unit_effects))
        check_choice("unit_effects", self.unit_effects, (False, True))

    def as_dict(self) -> dict[str, Any]:
        """Return the options by name."""
        return asdict(self)


def build_problem(panel: Panel, options: Options) -> tuple[Problem, Options]:
    """Return the estimation problem, and the options in effect.

    They differ from those given when W arrives already row-standardised.
    """
    weights = standardise(panel.weights, panel.keep, options.transform)
    matrix, degree, scale = weights.matrix, weights.degree, None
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
        matrix, degree, scale = weights.symmetric, None, np.sqrt(weights.degree)
    radius = np.inf if weights.transform is None else 1.0
    space = Space(matrix, weights.symmetric, degree, radius, panel.weights.cache)
    stationary = options.initial == "stationary"
    variant = Variant(DEPENDENCE[options.dependence], stationary, options.unit_effects)
    return Problem(panel.terms, space, variant, scale), replace(
        options, transform=weights.transform
    )
