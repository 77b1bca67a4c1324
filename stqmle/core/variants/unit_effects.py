"""The kinds of unit effects, which the paper's model does not have.

A kind says what it does to the count of observations and to the determinant. Its quadratic form is
that of a latent block; see `stqmle.core.latent`.

Random unit effects: lasting differences between units that leave constant regressors in.

They are a latent block with a Gaussian prior, of variance ``phi * sigma2``.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from stqmle.core.dependence import Dependence
from stqmle.core.latent import marginal
from stqmle.core.latent.interface import Latent
from stqmle.core.latent.latent_values import GaussianPrior, Prior
from stqmle.core.latent.spectral import MOST_NODES, Spectral, spanning_width
from stqmle.core.latent.within import SeparableWithin, Within, within_coefficients
from stqmle.core.parameters import ParameterBlock, Point, Theta
from stqmle.core.process import INITIAL_CONDITIONS, Determinant, InitialCondition
from stqmle.design.matrix import Design
from stqmle.errors import ModelError
from stqmle.linalg.columns import diagonal
from stqmle.linalg.jet import Jet
from stqmle.linalg.spectrum import Ends
from stqmle.linalg.weight_matrix import WeightMatrix


class UnitEffects:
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
    per_unit = periods_lost = 0
    linked = False
    blocks: tuple[ParameterBlock, ...] = ()
    starts: tuple[str, ...] = tuple(INITIAL_CONDITIONS)
    needs: ClassVar[Mapping[str, str]] = {}

    def check(self, start: InitialCondition) -> None:
        """Raise `ModelError` unless the effects combine with a start."""
        if start.name not in self.starts:
            raise ModelError(
                f"unit_effects={self.option!r} does not combine with initial={start.name!r}: given "
                "the first period, the effects bias gamma by a term of order 1/T. Use "
                "initial='stationary', with a symmetric W, with transform='row' and "
                "variance='degree', or with dependence='separable'."
            )

    def determinant(
        self, start: InitialCondition, dependence: Dependence, point: Point, n: int, t: int
    ) -> Determinant:
        """Return the part of a complete panel's determinant that has a closed form."""
        return start.determinant(dependence, point, n, t)

    def prior(self, W: WeightMatrix, dependence: Dependence) -> Prior:
        """Return what is assumed of the effects before the data."""
        return Prior()

    def prior_determinant(self, W: WeightMatrix) -> float:
        """Return half the part of the prior's log-determinant that no parameter enters."""
        return 0.0

    def closed_form(self, design: Design, W: WeightMatrix, dependence: Dependence) -> Latent | None:
        """Return the effects' term in a complete panel; None if only the general path has it."""
        return Latent()

    def expected_squares(
        self, dependence: Dependence, theta: Theta, slopes: np.ndarray, n: int, t: int
    ) -> np.ndarray:
        """Return the mean, over sigma2, of a later period's sum of squared innovations.

        Its derivatives in theta come first. `slopes` ends with f' at the points of `determinant`.
        """
        return np.array([2 * slopes[-1], 0, 0, n])


class FixedEffects(UnitEffects):
    """A free level for each unit, by the likelihood of the orthonormal within-unit contrasts.

    Unlike estimating the levels, that leaves no incidental-parameter bias in theta.
    """

    option, label = True, "yes"
    per_unit = periods_lost = 1
    starts = ("stationary",)
    needs: ClassVar[Mapping[str, str]] = {"unit_effects=True": "unit_effects=False"}

    def determinant(
        self, start: InitialCondition, dependence: Dependence, point: Point, n: int, t: int
    ) -> Determinant:
        """Return that of the contrasts, in which the factor ``S - R`` cancels."""
        (lam, gamma, _), (kappa, c) = point.theta, within_coefficients(dependence, point.theta, t)
        rest = n / 2 * ((1 + gamma).log() - (kappa / t).log())
        return Determinant(
            rest, [(0.5, dependence.spatial_coefficients(point)[1]), (t - 1, lam), (-0.5, c)]
        )

    def closed_form(self, design: Design, W: WeightMatrix, dependence: Dependence) -> Latent:
        """Return the effects' term of the quadratic form in a complete panel."""
        return (SeparableWithin if dependence.separable else Within)(design, W, dependence)

    def expected_squares(
        self, dependence: Dependence, theta: Theta, slopes: np.ndarray, n: int, t: int
    ) -> np.ndarray:
        """Return those without effects, less what fitting the effects takes from each period."""
        (lam, gamma, rho), (kappa, c) = theta, within_coefficients(dependence, theta, t)
        at_lambda, at_c = slopes[-2:]
        trace = n - c * at_c
        periods_lost = [2 * at_c, -2 * trace, 2 * at_c, (1 - gamma) * trace + (lam + rho) * at_c]
        return np.array([2 * at_lambda, 0, 0, n]) - np.array(periods_lost) / kappa


class VarianceRatio(ParameterBlock):
    """phi, which may be any size. Zero, its lower limit, is an ordinary estimate."""

    names = rests_at_zero = ("phi",)

    def from_cube(self, shares: Sequence[Jet], ends: Ends) -> list[Jet]:
        """Return phi as the odds of a share, so that the search runs on its logarithm."""
        return [shares[0] / (1 - shares[0])]

    def to_cube(self, free: np.ndarray, ends: Ends) -> np.ndarray:
        """Invert `from_cube`."""
        return free / (1 + free)

    def starts(self, ends: Ends) -> list[np.ndarray]:
        """Return effects from small to huge: gamma near one can stand in for the large."""
        return [np.array([phi]) for phi in (0.3, 10.0, 1e3)]

    def allows(self, point: Point) -> bool:
        """Return whether phi is not negative."""
        return point["phi"] >= 0

    def region(self, ends: Ends) -> str:
        """Describe the region."""
        return "phi >= 0"


class RandomEffects(UnitEffects):
    """Effects that are independent between units."""

    option = label = "random"
    per_unit = 1
    blocks = (VarianceRatio(),)
    starts = ("stationary",)
    needs: ClassVar[Mapping[str, str]] = {"random effects": "unit_effects=False"}

    def prior(self, W: WeightMatrix, dependence: Dependence) -> Prior:
        """Return the prior of the scaled effects; on the data's scale their variances are equal."""
        return GaussianPrior(diagonal(1 / W.balance), sp.csr_array(W.matrix.shape))

    def prior_determinant(self, W: WeightMatrix) -> float:
        """Return half the part of the prior's log-determinant that no parameter enters."""
        return -float(np.log(W.balance).sum())

    def closed_form(self, design: Design, W: WeightMatrix, dependence: Dependence) -> Latent | None:
        """Return a shorter path for a large panel whose P is a function of a symmetric W."""
        large = W.size >= marginal.LARGE and 2 * spanning_width(design) <= MOST_NODES
        alike = self.linked or (W.balance == 1).all()  # else the prior differs between units
        if large and alike and dependence.spatial and W.is_symmetric:
            return Spectral(design, W, dependence, self.prior)
        return None


class SpatialEffects(RandomEffects):
    """Effects that follow the errors' spatial process, with the same lambda."""

    option, label = "spatial", "random, spatial"
    linked = True

    def prior(self, W: WeightMatrix, dependence: Dependence) -> Prior:
        """Return the prior under which ``S b`` is independent noise."""
        lagged = -W.matrix if dependence.spatial else sp.csr_array(W.matrix.shape)
        return GaussianPrior(diagonal(np.ones(W.size)), lagged)

    def prior_determinant(self, W: WeightMatrix) -> float:
        """Return zero: all of that determinant is ``det S``."""
        return 0.0

    def determinant(
        self, start: InitialCondition, dependence: Dependence, point: Point, n: int, t: int
    ) -> Determinant:
        """Return that of the errors, and one more ``det S`` for the effects."""
        own = Determinant(point["lambda"] * 0.0, [(1.0, point["lambda"])])
        return own + start.determinant(dependence, point, n, t)
