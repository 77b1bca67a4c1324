"""Which model is meant: the options of `stqmle.qmle`, checked once and held in one object.

The paper's model is ``y_t = X_t beta + u_t`` with ``S u_t = R u_{t-1} + v_t``, where
``S = I - lambda W``, ``R = gamma I + rho W`` and the first errors are stationary. It is the default
`Structure`. The options change it in five ways: a restriction on theta = (lambda, gamma, rho),
another treatment of the first period, unit effects, time effects, and a spatial lag
``delta W y_t``. `stqmle.core.variants` has the last three. Two further options say how W and the
data were prepared, and are only recorded here: `transform` is how the user's weights are
standardised, and `variance` whether the innovations' variance depends on a unit's row sum in them.

A structure holds no data. It says what the choices imply: which parameters there are, how many
observations count, the part of the log-determinant that has a closed form, and which combinations
have no exact likelihood. Three of the options are held as objects:

- `dependence` is the restriction. It is `spatial` if lambda is free, `temporal` if gamma is, and
  `separable` if ``rho = -lambda gamma``. It has `times` if the dates are unevenly spaced.
- `initial` is the treatment of the first period. Its `periods_lost` is 1 if the likelihood
  conditions on that period, and 0 if it is stationary.
- `unit_effects` has `per_unit` = 1 if there are effects of any kind. Fixed effects have
  `periods_lost` = 1, since their likelihood is that of the *contrasts* within each unit, which are
  one fewer than its observations. Only random effects have parameter `blocks`, which hold phi, the
  effects' variance over sigma2.

The structure's own `periods_lost` is the sum of those two, and it `uses_w` if lambda is free or
there is a lag. W enters the likelihood's determinant only through ``f(c) = log det(I - cW)``, at a
few numbers c that depend on the parameters, such as lambda.

N is the number of units, T that of periods, and a *gap* is a unit's missing observation in a
period. A `Point` is a dict of the parameters by name. Our delta is the lag's coefficient, and not
the paper's vector of all parameters.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from stqmle.core.dependence import DEPENDENCE, Dependence, Uneven
from stqmle.core.moments import MomentWeights
from stqmle.core.parameters import Parameters, Point
from stqmle.core.process import INITIAL_CONDITIONS, Determinant, InitialCondition
from stqmle.core.variants import spatial_lag as lag
from stqmle.core.variants.unit_effects import UNIT_EFFECTS, UnitEffects
from stqmle.design.terms import Gaps
from stqmle.errors import ModelError, check_choice
from stqmle.linalg.logdet import LogDet, log_determinant
from stqmle.linalg.weight_matrix import WeightMatrix

OPTIONS: dict[str, Any] = {
    "dependence": DEPENDENCE,
    "transform": (None, "symmetric", "row"),
    "variance": ("constant", "degree"),
    "initial": INITIAL_CONDITIONS,
    "unit_effects": UNIT_EFFECTS,
    "time_effects": (False, True),
    "spatial_lag": (False, True),
}
"""The arguments of `stqmle.qmle` that choose the likelihood, and the values that each may take."""

_USE_STATIONARY = (
    "Use initial='stationary', with a symmetric W, with transform='row' and variance='degree', or "
    "with dependence='separable'."
)


@dataclass(frozen=True)
class Structure:
    """The choices that a likelihood depends on. The defaults are the paper's.

    Attributes
    ----------
    dependence, initial, unit_effects
        The object that stands for each of these options.
    transform, variance, time_effects, spatial_lag
        These options as `stqmle.qmle` takes them.
    """

    dependence: Dependence = DEPENDENCE["full"]
    transform: str | None = None
    variance: str = "constant"
    initial: InitialCondition = INITIAL_CONDITIONS["stationary"]
    unit_effects: UnitEffects = UNIT_EFFECTS[False]
    time_effects: bool = False
    spatial_lag: bool = False

    @classmethod
    def from_options(cls, **options: Any) -> Structure:
        """Return the model that keyword `options` ask for; raise `InputError` for a bad value.

        `OPTIONS` lists the values that each may take. Where it has a dict, that gives the object
        which stands for the value. An option that is left out has the paper's default.
        """
        fields = {}
        for name, value in options.items():
            choices = OPTIONS[name]
            if isinstance(value, np.bool_) and False in choices:
                value = bool(value)
            check_choice(name, value, choices)
            fields[name] = choices[value] if isinstance(choices, dict) else value
        return cls(**fields)

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `stqmle.qmle` that give this model, as they are shown and saved."""
        return {
            "dependence": self.dependence.name,
            "transform": self.transform,
            "variance": self.variance,
            "initial": self.initial.name,
            "unit_effects": self.unit_effects.option,
            "time_effects": self.time_effects,
            "spatial_lag": self.spatial_lag,
        }

    def with_options(self, **changes: Any) -> Structure:
        """Return the model with some options changed, for a refit or an auxiliary regression."""
        return Structure.from_options(**self.options | changes)

    def at_times(self, times: np.ndarray | None) -> Structure:
        """Return the model for periods at the (T,) uneven `times`; None means even steps.

        The spacing matters only if gamma links the periods; otherwise the model is unchanged. The
        errors then become an AR(1) in continuous time, with the correlation ``gamma**d`` over an
        interval d. That likelihood needs independent units, so `ModelError` is raised if W is used.
        """
        dependence = self.dependence
        if times is None or not dependence.temporal:
            return self
        if self.uses_w:
            with_lag = " with spatial_lag=True" if self.spatial_lag else ""
            raise ModelError(
                f"The dates are unevenly spaced, and dependence={dependence.name!r}{with_lag} "
                "needs evenly spaced ones, as it links both periods and neighbours. Use "
                "dependence='temporal' without a spatial lag, or 'spatial' or 'none'; or average "
                "the data to regular periods."
            )
        return replace(self, dependence=Uneven(dependence.name, dependence.names, times))

    @cached_property
    def parameters(self) -> Parameters:
        """The parameters that the search runs over: any delta, the free part of theta, any phi."""
        delta = (lag.LagCoefficient(),) if self.spatial_lag else ()
        return Parameters((*delta, self.dependence, *self.unit_effects.blocks))

    @property
    def lag_names(self) -> tuple[str, ...]:
        """``("delta",)`` if there is a spatial lag, and else empty.

        delta is searched over, but is also the coefficient of the regressor ``W y``. So code that
        lists or counts the regression's coefficients adds these names to beta's.
        """
        return lag.LagCoefficient.names if self.spatial_lag else ()

    @property
    def uses_w(self) -> bool:
        """Whether W enters the errors or a lag. If not, the units are independent time series."""
        return self.dependence.spatial or bool(self.spatial_lag)

    @property
    def additions(self) -> list[str]:
        """The options in use that Theorem 2's covariance does not cover, worded for an error.

        They are a lag, time effects, random unit effects, and gamma on uneven dates. Subsampling,
        which estimates that covariance, refuses a model that has any.
        """
        in_use = {
            "spatial_lag=True": self.spatial_lag,
            "time_effects=True": self.time_effects,
            f"unit_effects={self.unit_effects.option!r}": self.unit_effects.blocks,
            "dependence='temporal' on unevenly spaced dates": self.dependence.times is not None,
        }
        return [option for option in in_use if in_use[option]]

    @property
    def fixed_effects(self) -> str:
        """Which effects are fixed, worded for a message: "unit", "time", "unit and time" or ""."""
        fixed = {"unit": self.unit_effects.periods_lost, "time": self.time_effects}
        return " and ".join(kind for kind in fixed if fixed[kind])

    @property
    def periods_lost(self) -> int:
        """The observations that each unit gives up: 1 to conditioning or a fixed effect, else 0."""
        return self.initial.periods_lost + self.unit_effects.periods_lost

    def counts(self, gaps: Gaps) -> np.ndarray:
        """Return the (N,) number of each unit's observations, or contrasts, in the likelihood.

        It is T less the unit's gaps and the `periods_lost`. Their sum, less what any time effects
        use up, takes the place of NT in equation (4).
        """
        return gaps.n_periods - self.periods_lost - gaps.per_unit()

    def n_time_effects(self, gaps: Gaps) -> int:
        """Return how many observations any time effects use up, to subtract from the sample size.

        That is one for each period with data, or one fewer beside fixed unit effects, which already
        hold the overall level.
        """
        if not self.time_effects:
            return 0
        return len(gaps.periods_seen()) - self.unit_effects.periods_lost

    def moment_weights(self, n_periods: int) -> MomentWeights:
        """Return the weights that sum the data's 13 cross-product matrices to equation (10).

        They are functions of theta. The first period's own density is left out of them if the
        likelihood conditions on that period.
        """
        return MomentWeights(n_periods, first=1 - self.initial.periods_lost)

    def determinant(self, point: Point, n: int, t: int) -> Determinant:
        """Return half the log-determinant of the precision of `n` units in `t` periods.

        This is the determinant term of equation (4) for a complete panel at the parameters `point`,
        as a sum of values of ``f(c) = log det(I - cW)``. Fixed and spatial unit effects change it,
        and a spatial lag adds its Jacobian. That is over the periods that count, and beside time
        effects it leaves out each period's mean. What else gaps, random effects and time effects
        add has no closed form, and is computed where they are integrated out.
        """
        if self.unit_effects.per_unit:
            errors = self.unit_effects.determinant(self.initial, self.dependence, point, n, t)
        else:
            errors = self.initial.determinant(self.dependence, point, n, t)
        if self.spatial_lag:
            return lag.determinant(point, t - self.periods_lost, self.time_effects) + errors
        return errors

    def logdet(self, W: WeightMatrix, report: Callable[[], None] = lambda: None) -> LogDet:
        """Return a new approximation of ``f(c) = log det(I - cW)``, which the search will refine.

        `report` is called after each factorisation, for the progress bar. If the model does not use
        W, only f(0) = 0 is needed, and nothing is computed. The approximation also holds the limits
        of c. If W's eigenvalues are complex, these are wider for a separable model, whose
        stationarity depends only on their real parts.
        """
        return log_determinant(W, self.uses_w, report, separable=self.dependence.separable)

    def check(self, W: WeightMatrix, gaps: Gaps) -> None:
        """Raise `ModelError` unless this W and these gaps give an exact, identified likelihood.

        Effects do not combine with conditioning on the first period, and a fixed effect needs an
        observation of its unit. A lag allows no gaps and, beside time effects, needs W's rows to
        sum to one. A stationary first period needs a symmetric W or a separable model, and one that
        is conditioned on must have no gaps. Last, there must be enough periods.
        """
        effects, initial = self.unit_effects, self.initial
        if effects.per_unit and initial.periods_lost:
            raise ModelError(
                f"unit_effects={effects.option!r} does not combine with initial={initial.name!r}: "
                "given the first period, the effects bias gamma by a term of order 1/T. "
                + _USE_STATIONARY
            )
        if effects.periods_lost and (never := gaps.n_units - len(gaps.units_seen())):
            raise ModelError(
                f"{never:,} units have no observation, so their fixed effects are not known. Use "
                "unit_effects='random' or 'spatial', or unobserved='drop'."
            )
        if self.time_effects and initial.periods_lost:
            raise ModelError(
                f"time_effects=True does not combine with initial={initial.name!r}: the first "
                "period's effect is not known, so neither are its errors. " + _USE_STATIONARY
            )
        if self.spatial_lag:
            lag.check(W, gaps, self.time_effects)
        # Whether an error about the stationary start may advise conditioning instead.
        may_condition = not (effects.per_unit or self.time_effects)
        initial.check(self.dependence, W, gaps, may_condition)
        self._check_periods(len(gaps.periods_seen()))

    def _check_periods(self, n_observed: int) -> None:
        """Raise `ModelError` if the options use up all of the `n_observed` periods.

        Dependence in time (or conditioning on the first period) and unit effects each need one
        period more than a cross-section has.
        """
        remedies = {}  # for each option that needs a period, one that does not
        if self.dependence.temporal:
            remedies[f"dependence={self.dependence.name!r}"] = "dependence='spatial' or 'none'"
        elif self.initial.periods_lost:
            remedies[f"initial={self.initial.name!r}"] = "initial='stationary'"
        if self.unit_effects.per_unit:
            option = "random effects" if self.unit_effects.blocks else "unit_effects=True"
            remedies[option] = "unit_effects=False"
        if n_observed <= len(remedies):
            raise ModelError(
                f"The data cannot identify the model: {' with '.join(remedies)} needs at least "
                f"{len(remedies) + 1} periods, and T = {n_observed}. "
                f"Use {' or '.join(remedies.values())}."
            )
