"""Which likelihood is meant, and the part of its determinant that has a closed form."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from stqmle.core.dependence import Dependence
from stqmle.design.gaps import Gaps
from stqmle.errors import ModelError
from stqmle.linalg.jet import Jet


@dataclass(frozen=True)
class Determinant:
    """Half the log-determinant of a precision: ``N rest + sum of weight * f(point)``."""

    rest: Jet
    points: list[tuple[float, Jet]]


def stationary_determinant(dependence: Dependence, theta: Sequence[Jet], t: int) -> Determinant:
    """Return the determinant of `t` periods of the stationary process."""
    a, b = dependence.poles(theta)
    rest = ((1 - theta[1]).log() + (1 + theta[1]).log()) / 2
    return Determinant(rest, [(0.5, a), (0.5, b), (t - 1, theta[0])])


def conditional_determinant(dependence: Dependence, theta: Sequence[Jet], t: int) -> Determinant:
    """Return the determinant of periods 2 to `t`, given the first."""
    return Determinant(theta[1] * 0.0, [(t - 1, theta[0])])


def within_pole(dependence: Dependence, theta: Sequence[Jet], t: int) -> tuple[Jet, Jet]:
    """Return kappa and c, for which ``T S - (T - 2) R = kappa (I - cW)``."""
    lam, gamma, rho = theta
    kappa = t - (t - 2) * gamma
    return kappa, lam if dependence.separable else (t * lam + (t - 2) * rho) / kappa


def within_determinant(dependence: Dependence, theta: Sequence[Jet], t: int) -> Determinant:
    """Return the determinant of the orthonormal within-unit contrasts of `t` periods."""
    kappa, c = within_pole(dependence, theta, t)
    rest = ((1 + theta[1]).log() - (kappa / t).log()) / 2
    return Determinant(rest, [(0.5, dependence.poles(theta)[1]), (t - 1, theta[0]), (-0.5, c)])


@dataclass(frozen=True)
class Variant:
    """A model's options, as far as the likelihood depends on them."""

    dependence: Dependence
    stationary: bool = True
    unit_effects: bool = False

    def nobs(self, gaps: Gaps) -> int:
        """Count the observations, or contrasts, whose density the likelihood is."""
        lost = self.unit_effects or not self.stationary
        return gaps.n_units * (gaps.n_periods - lost) - len(gaps)

    def check(self, symmetric: bool, symmetrisable: bool, gaps: Gaps) -> None:
        """Raise `ModelError` unless an exact likelihood exists and identifies the model."""
        name = self.dependence.name
        if self.unit_effects and not self.stationary:
            raise ModelError(
                "unit_effects=True does not combine with initial='conditional': given the first "
                "period, removing the effects biases gamma by a term of order 1/T. Use "
                "initial='stationary', with a symmetric W, with transform='row' and "
                "variance='degree', or with dependence='separable'."
            )
        if self.stationary and not symmetric and not self.dependence.separable:
            remedies = ["dependence='separable' or 'spatial'"]
            remedies += [] if self.unit_effects else ["initial='conditional'"]
            remedies += ["variance='degree'", "transform='symmetric'"] if symmetrisable else []
            raise ModelError(
                f"W is asymmetric{' (row-standardised)' if symmetrisable else ''}, so with "
                f"dependence={name!r} the first period has no exact likelihood. Use a symmetric "
                f"W, or one of: {'; '.join(remedies)}."
            )
        needs = [
            (self.dependence.temporal, f"dependence={name!r}", "dependence='spatial'"),
            (self.unit_effects, "unit_effects=True", "unit_effects=False"),
            (
                not (self.stationary or self.dependence.temporal),
                "initial='conditional'",
                "initial='stationary'",
            ),
        ]
        needs = [need for need in needs if need[0]]
        if (periods := len(gaps.periods_seen())) <= len(needs):
            remedy = " or ".join(need[2] for need in needs)
            raise ModelError(
                f"The data cannot identify the model: {' with '.join(need[1] for need in needs)} "
                f"needs at least {len(needs) + 1} periods, and T = {periods}. Use {remedy}."
            )
        if not self.stationary and (lost := len(gaps.units(0))):
            raise ModelError(
                f"initial='conditional' needs a complete first period, but {lost:,} units have a "
                "gap in it. Start the panel at a complete period, or use initial='stationary'."
            )
