"""The kinds of unit effects, which the paper's model does not have.

A kind says what it does to the count of observations and to the determinant. Its quadratic form is
that of a latent block; see `stqmle.core.latent`.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from stqmle.core.dependence import Dependence
from stqmle.core.latent.block import Latent
from stqmle.core.latent.prior import Prior
from stqmle.core.latent.within import SeparableWithin, Within, within_pole
from stqmle.core.parameters import Block, Point, Theta
from stqmle.core.variants.start import STARTS, Determinant, Start
from stqmle.design.matrix import Design
from stqmle.errors import ModelError
from stqmle.linalg.space import Space


class Effects:
    """No unit effects, and the interface of the other kinds.

    Attributes
    ----------
    option : bool or str
        The value of ``unit_effects=``.
    label : str
        What the summary calls them.
    per_unit : int
        1 if each unit has a level of its own, else 0. Units' own slopes are not provided for.
    lost : int
        How many of its observations they use up. If any, they absorb what is constant in time.
    linked : bool
        Whether they are correlated through W.
    blocks : tuple of Block
        Their parameters.
    starts : tuple of str
        The values of ``initial=`` that they combine with.
    needs : dict
        If they need one more period: the option, and what to use if there is none.
    """

    option: bool | str = False
    label = "no"
    per_unit = lost = 0
    linked = False
    blocks: tuple[Block, ...] = ()
    starts: tuple[str, ...] = tuple(STARTS)
    needs: ClassVar[Mapping[str, str]] = {}

    def check(self, start: Start) -> None:
        """Raise `ModelError` unless the effects combine with a start."""
        if start.name not in self.starts:
            raise ModelError(
                f"unit_effects={self.option!r} does not combine with initial={start.name!r}: given "
                "the first period, the effects bias gamma by a term of order 1/T. Use "
                "initial='stationary', with a symmetric W, with transform='row' and "
                "variance='degree', or with dependence='separable'."
            )

    def determinant(
        self, start: Start, dependence: Dependence, point: Point, n: int, t: int
    ) -> Determinant:
        """Return the part of a complete panel's determinant that has a closed form."""
        return start.determinant(dependence, point, n, t)

    def prior(self, space: Space, dependence: Dependence) -> Prior:
        """Return what is assumed of the effects before the data."""
        return Prior()

    def prior_determinant(self, space: Space) -> float:
        """Return half the part of the prior's log-determinant that no parameter enters."""
        return 0.0

    def closed_form(self, design: Design, space: Space, dependence: Dependence) -> Latent | None:
        """Return the effects' term in a complete panel; None if only the general path has it."""
        return Latent()

    def expected_squares(
        self, dependence: Dependence, theta: Theta, slopes: np.ndarray, n: int, t: int
    ) -> np.ndarray:
        """Return the mean, over sigma2, of a later period's sum of squared innovations.

        Its derivatives in theta come first. `slopes` ends with f' at the points of `determinant`.
        """
        return np.array([2 * slopes[-1], 0, 0, n])


class FixedEffects(Effects):
    """A free level for each unit, by the likelihood of the orthonormal within-unit contrasts.

    Unlike estimating the levels, that leaves no incidental-parameter bias in theta.
    """

    option, label = True, "yes"
    per_unit = lost = 1
    starts = ("stationary",)
    needs: ClassVar[Mapping[str, str]] = {"unit_effects=True": "unit_effects=False"}

    def determinant(
        self, start: Start, dependence: Dependence, point: Point, n: int, t: int
    ) -> Determinant:
        """Return that of the contrasts, in which the factor ``S - R`` cancels."""
        (lam, gamma, _), (kappa, c) = point.theta, within_pole(dependence, point.theta, t)
        rest = n / 2 * ((1 + gamma).log() - (kappa / t).log())
        return Determinant(rest, [(0.5, dependence.poles(point)[1]), (t - 1, lam), (-0.5, c)])

    def closed_form(self, design: Design, space: Space, dependence: Dependence) -> Latent:
        """Return the effects' term of the quadratic form in a complete panel."""
        return (SeparableWithin if dependence.separable else Within)(design, space, dependence)

    def expected_squares(
        self, dependence: Dependence, theta: Theta, slopes: np.ndarray, n: int, t: int
    ) -> np.ndarray:
        """Return those without effects, less what fitting the effects takes from each period."""
        (lam, gamma, rho), (kappa, c) = theta, within_pole(dependence, theta, t)
        at_lambda, at_c = slopes[-2:]
        trace = n - c * at_c
        lost = [2 * at_c, -2 * trace, 2 * at_c, (1 - gamma) * trace + (lam + rho) * at_c]
        return np.array([2 * at_lambda, 0, 0, n]) - np.array(lost) / kappa
