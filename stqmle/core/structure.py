"""Which likelihood is meant: a dependence, a start, unit and time effects, and a lag.

Everything above the core asks a `Structure` or its parts, and tests no option.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stqmle.core.dependence import Dependence, Uneven
from stqmle.core.latent.interface import Latent
from stqmle.core.latent.latent_values import Loadings
from stqmle.core.latent.marginal import Marginal
from stqmle.core.latent.serial.block import Serial
from stqmle.core.moments import MomentWeights
from stqmle.core.parameters import Parameters, Point
from stqmle.core.process import INITIAL_CONDITIONS, Determinant, InitialCondition
from stqmle.core.variants.spatial_lag import LAGS, Lag
from stqmle.core.variants.time_effects import (
    TIME_EFFECTS,
    LatentTimeEffects,
    NoTimeEffects,
    is_long,
)
from stqmle.core.variants.unit_effects import (
    FixedEffects,
    RandomEffects,
    SpatialEffects,
    UnitEffects,
)
from stqmle.design.gaps import Gaps
from stqmle.design.matrix import Design
from stqmle.design.terms import Terms
from stqmle.errors import ModelError
from stqmle.linalg.logdet import LogDet, log_determinant
from stqmle.linalg.weight_matrix import WeightMatrix

UNIT_EFFECTS: dict[bool | str, UnitEffects] = {
    each.option: each for each in (UnitEffects(), FixedEffects(), RandomEffects(), SpatialEffects())
}


@dataclass(frozen=True)
class Structure:
    """The parts of a model that its likelihood depends on. The defaults are the paper's."""

    dependence: Dependence
    initial: InitialCondition = INITIAL_CONDITIONS["stationary"]
    unit_effects: UnitEffects = UNIT_EFFECTS[False]
    periods: NoTimeEffects = TIME_EFFECTS[False]
    lag: Lag = LAGS[False]

    @cached_property
    def parameters(self) -> Parameters:
        """The parameters that the search runs over."""
        return Parameters((self.lag, self.dependence, *self.unit_effects.blocks))

    @property
    def uses_w(self) -> bool:
        """Whether W enters the likelihood."""
        return self.dependence.spatial or bool(self.lag.names)

    def at_times(self, times: np.ndarray | None) -> Structure:
        """Return the model for periods at these `Terms.times`, which matter only to gamma."""
        dependence = self.dependence
        if times is None or not dependence.temporal:
            return self
        if self.uses_w:
            lag = " with spatial_lag=True" * self.lag.option
            raise ModelError(
                f"The dates are unevenly spaced, and dependence={dependence.name!r}{lag} needs "
                "evenly spaced ones, as it links both periods and neighbours. Use "
                "dependence='temporal' without a spatial lag, or 'spatial' or 'none'; or average "
                "the data to regular periods."
            )
        return replace(self, dependence=Uneven(dependence.name, dependence.names, times))

    def for_length(self, terms: Terms, scale: np.ndarray, latent: bool | None) -> Structure:
        """Return the model with any time effects `latent` or as columns; by default the cheaper."""
        if not self.periods.option:
            return self
        if latent is None:  # the sparse equations assume even steps
            even = self.dependence.times is None
            latent = even and is_long(terms, self.unit_effects.per_unit, self.uses_w)
        return replace(self, periods=LatentTimeEffects(scale) if latent else TIME_EFFECTS[True])

    @property
    def additions(self) -> list[str]:
        """The options in use that make this more than the paper's model of some contrasts."""
        used = {
            "spatial_lag=True": self.lag.option,
            "time_effects=True": self.periods.option,
            f"unit_effects={self.unit_effects.option!r}": self.unit_effects.blocks,
            "dependence='temporal' on unevenly spaced dates": self.dependence.times is not None,
        }
        return [option for option in used if used[option]]

    @property
    def fixed_effects(self) -> str:
        """Which effects are fixed: "unit", "time", "unit and time" or ""."""
        return " and ".join(
            ["unit"] * self.unit_effects.periods_lost + ["time"] * self.periods.option
        )

    def extend(self, terms: Terms, W: WeightMatrix) -> tuple[Terms, int]:
        """Return the design with the columns that the variants add, and how many come first."""
        wider = self.periods.extend(terms, self.unit_effects.periods_lost)
        return self.lag.extend(wider, W), len(wider.names) - len(terms.names)

    @property
    def periods_lost(self) -> int:
        """How many of each unit's observations the likelihood gives up."""
        return self.initial.periods_lost + self.unit_effects.periods_lost

    def counts(self, gaps: Gaps) -> np.ndarray:
        """Count each unit's observations, or contrasts, whose density the likelihood is."""
        return gaps.n_periods - self.periods_lost - gaps.per_unit()

    def moment_weights(self, n_periods: int) -> MomentWeights:
        """Return the weights of the moments in the quadratic form."""
        return MomentWeights(n_periods, 1 - self.initial.periods_lost)

    def determinant(self, point: Point, n: int, t: int) -> Determinant:
        """Return the part of the determinant that has a closed form."""
        lag = self.lag.determinant(point, t - self.periods_lost, self.periods.option)
        return lag + self.unit_effects.determinant(self.initial, self.dependence, point, n, t)

    def logdet(self, W: WeightMatrix, report: Callable[[], None] = lambda: None) -> LogDet:
        """Start learning f for a W, calling `report` after each factorisation."""
        return log_determinant(W, self.uses_w, report, separable=self.dependence.separable)

    def loadings(self, gaps: Gaps) -> Loadings:
        """Return the columns of the gaps and of the effects that are latent."""
        return self.periods.loadings(
            gaps, self.unit_effects.per_unit, self.unit_effects.periods_lost
        )

    def marginal(self, design: Design, W: WeightMatrix) -> Marginal:
        """Return the general treatment of the gaps and effects."""
        loadings = self.loadings(design.gaps)
        prior, moment_weights = (
            self.unit_effects.prior(W, self.dependence),
            self.moment_weights(design.n_periods),
        )
        return Marginal(design, W, self.dependence, moment_weights, loadings, prior)

    def latent(self, design: Design, W: WeightMatrix) -> Latent:
        """Return the treatment of the gaps and effects: in closed form, where there is one."""
        if self.periods.latent:
            return self.marginal(design, W)
        closed, times = None, self.dependence.times
        if not len(design.gaps) and times is None:
            closed = self.unit_effects.closed_form(design, W, self.dependence)
        elif not self.uses_w:
            loadings = self.loadings(design.gaps)
            closed = Serial(design, loadings, self.unit_effects.prior(W, self.dependence), times)
        return closed or self.marginal(design, W)

    def check(self, W: WeightMatrix, gaps: Gaps) -> None:
        """Raise `ModelError` unless an exact likelihood exists and identifies the model."""
        self.unit_effects.check(self.initial)
        if self.unit_effects.periods_lost and (never := gaps.n_units - len(gaps.units_seen())):
            raise ModelError(
                f"{never:,} units have no observation, so their fixed effects are not known. Use "
                "unit_effects='random' or 'spatial', or unobserved='drop'."
            )
        self.periods.check(self.initial)
        self.lag.check(W, gaps, self.periods.option)
        others = [
            f"initial={name!r}" for name in self.unit_effects.starts if name != self.initial.name
        ]
        others = [] if self.periods.option else others
        # Each of these uses up a period; beside it is what would not.
        needs = dict(self.unit_effects.needs)
        if self.dependence.temporal:
            needs = {
                f"dependence={self.dependence.name!r}": "dependence='spatial' or 'none'"
            } | needs
        elif self.initial.periods_lost:
            needs[f"initial={self.initial.name!r}"] = "initial='stationary'"
        self.initial.check(self.dependence, W, gaps, others)
        if (periods := len(gaps.periods_seen())) <= len(needs):
            raise ModelError(
                f"The data cannot identify the model: {' with '.join(needs)} needs at least "
                f"{len(needs) + 1} periods, and T = {periods}. Use {' or '.join(needs.values())}."
            )
