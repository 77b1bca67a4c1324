"""The kinds of unit effect: ``y_t = X_t beta + b + u_t``, with a lasting level b_i for each unit.

The paper's model has none (`UnitEffects`). The others are:

- `FixedEffects`: b is free, and the likelihood is that of the T - 1 orthonormal contrasts within
  each unit. Unlike estimating b, that leaves no incidental-parameter bias in theta.
- `RandomEffects`: the b_i are independent, with variance ``phi * sigma2``.
- `SpatialEffects`: ``S b`` is such noise, where ``S = I - lambda W`` is the errors' own filter.

Each kind says how many observations it uses up, what it does to the log-determinant of the N x T
errors' precision, and what its prior is. b itself is integrated out in `stqmle.core.latent`. As
elsewhere ``R = gamma I + rho W``, ``f(c) = log det(I - cW)``, and a and b of the paper's region are
``(lambda + rho)/(1 - gamma)`` and ``(lambda - rho)/(1 + gamma)``.

`VarianceRatio` gives the search phi's region, which it sees as a share of the unit interval.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from stqmle.core.dependence import Dependence
from stqmle.core.latent import marginal
from stqmle.core.latent.latent_values import GaussianPrior, Latent, Prior
from stqmle.core.latent.spectral import MOST_NODES, Spectral, spanning_width
from stqmle.core.latent.within import SeparableWithin, Within, within_coefficients
from stqmle.core.parameters import ParameterBlock, Point, Theta
from stqmle.core.process import Determinant, InitialCondition
from stqmle.design.matrix import Design
from stqmle.linalg.columns import diagonal
from stqmle.linalg.jet import Jet
from stqmle.linalg.weight_matrix import Ends, WeightMatrix


class UnitEffects:
    """No unit effects, and the defaults of the other kinds.

    Attributes
    ----------
    option : bool or str
        The value of ``unit_effects=``.
    label : str
        What the summary calls them.
    per_unit : int
        1 if each unit has a level of its own, else 0. Units' own slopes are not provided for.
    periods_lost : int
        How many of a unit's observations they use up. If any, they absorb what is constant in time.
    linked : bool
        Whether they are correlated through W.
    blocks : tuple of ParameterBlock
        Their parameters: phi, for random effects.
    """

    option: bool | str = False
    label = "no"
    per_unit = periods_lost = 0
    linked = False
    blocks: tuple[ParameterBlock, ...] = ()

    def determinant(
        self, initial: InitialCondition, dependence: Dependence, point: Point, n: int, t: int
    ) -> Determinant:
        """Return the closed-form part of half the log-determinant, for `n` units in `t` periods.

        Unless a kind of effect changes it, this is that of the errors alone.
        """
        return initial.determinant(dependence, point, n, t)

    def prior(self, W: WeightMatrix, dependence: Dependence) -> Prior:
        """Return the prior of the effects, which is flat unless they are random."""
        return Prior()

    def prior_determinant(self, W: WeightMatrix) -> float:
        """Return the constant in half the log-determinant of the prior's precision, for `llf`."""
        return 0.0

    def closed_form(self, design: Design, W: WeightMatrix, dependence: Dependence) -> Latent | None:
        """Return a quick way to integrate the effects out of a complete panel, if there is one.

        None leaves them to the general path, which factorises their precision.
        """
        return None

    def expected_squares(
        self, dependence: Dependence, theta: Theta, slopes: np.ndarray, n: int, t: int
    ) -> np.ndarray:
        """Return ``E[v_t'v_t] / sigma2`` and its derivatives, for a period after the first.

        Clustering by period centres each period's score of theta with these.

        Parameters
        ----------
        dependence, theta
            The fitted errors, whose innovations are ``v_t = S u_t - R u_{t-1}``.
        slopes : ndarray
            f' at the points of `determinant`; the last is ``f'(lambda)``.
        n, t : int
            N and T.

        Returns
        -------
        ndarray
            The expected derivatives in lambda, gamma and rho, and then the expected value:
            ``(2 f'(lambda), 0, 0, N)``.
        """
        return np.array([2 * slopes[-1], 0, 0, n])


class FixedEffects(UnitEffects):
    """A free level for each unit, by the likelihood of the orthonormal within-unit contrasts."""

    option, label = True, "yes"
    per_unit = periods_lost = 1

    def determinant(
        self, initial: InitialCondition, dependence: Dependence, point: Point, n: int, t: int
    ) -> Determinant:
        """Return half the log-determinant of the precision of the ``N (T - 1)`` within contrasts.

        With ``T S - (T - 2) R = kappa (I - cW)``, it is::

            N/2 [log(1 + gamma) - log(kappa / T)] + f(b)/2 + (T - 1) f(lambda) - f(c)/2

        The factor ``S - R`` of the first period's precision, and with it f(a), has cancelled
        against that of the effects' own precision.
        """
        lam, gamma, _ = point.theta
        kappa, c = within_coefficients(dependence, point.theta, t)
        _, b = dependence.spatial_coefficients(point)
        rest = n / 2 * ((1 + gamma).log() - (kappa / t).log())
        return Determinant(rest, [(0.5, b), (t - 1, lam), (-0.5, c)])

    def closed_form(self, design: Design, W: WeightMatrix, dependence: Dependence) -> Latent:
        """Return what estimating the levels takes from a complete panel's quadratic form.

        It costs one factorisation of ``I - cW`` at each theta, and none in a separable model.
        """
        within = SeparableWithin if dependence.separable else Within
        return within(design, W, dependence)

    def expected_squares(
        self, dependence: Dependence, theta: Theta, slopes: np.ndarray, n: int, t: int
    ) -> np.ndarray:
        """Return ``E[v_t'v_t] / sigma2`` of a later period's residuals, after its derivatives.

        The four entries are the expected derivatives in lambda, gamma and rho, and the expected
        value; clustering by period centres its scores with them. Without effects they are
        ``(2 f'(lambda), 0, 0, N)``. Estimating the levels takes
        ``tr[(S - R)(T S - (T - 2) R)^-1]`` from the value, and like traces from the derivatives.
        All follow from f' at lambda and at c, the last two `slopes`, where
        ``T S - (T - 2) R = kappa (I - cW)``.
        """
        lam, gamma, rho = theta
        kappa, c = within_coefficients(dependence, theta, t)
        slope_at_lambda, slope_at_c = slopes[-2:]
        trace = n - c * slope_at_c  # of the inverse of I - cW
        from_value = (1 - gamma) * trace + (lam + rho) * slope_at_c
        taken = np.array([2 * slope_at_c, -2 * trace, 2 * slope_at_c, from_value]) / kappa
        return np.array([2 * slope_at_lambda, 0, 0, n]) - taken


class VarianceRatio(ParameterBlock):
    """phi, which may be any size. Zero, its lower limit, is an ordinary estimate."""

    names = rests_at_zero = ("phi",)

    def from_cube(self, shares: Sequence[Jet], ends: Ends) -> list[Jet]:
        """Return ``phi = share / (1 - share)``, so that the search on logits runs on log phi."""
        return [shares[0] / (1 - shares[0])]

    def to_cube(self, free: np.ndarray, ends: Ends) -> np.ndarray:
        """Return the share ``phi / (1 + phi)``, from which a search can start at a given phi."""
        return free / (1 + free)

    def starts(self, ends: Ends) -> list[np.ndarray]:
        """Return starting values of phi, from small to huge.

        A gamma near one can mimic large effects, so a search from a small phi may miss their peak.
        """
        return [np.array([phi]) for phi in (0.3, 10.0, 1e3)]

    def allows(self, point: Point) -> bool:
        """Return whether phi, a ratio of variances, is not negative."""
        return point["phi"] >= 0

    def region(self, ends: Ends) -> str:
        """Describe phi's limit, for the error about a value outside it."""
        return "phi >= 0"


class RandomEffects(UnitEffects):
    """Effects that are independent between units."""

    option = label = "random"
    per_unit = 1
    blocks = (VarianceRatio(),)

    def prior(self, W: WeightMatrix, dependence: Dependence) -> Prior:
        """Return the prior of independent effects with one variance on the data's own scale.

        With ``variance="degree"`` each unit's data were multiplied by `W.balance`, the root of its
        degree. The scaled effects are divided by it again to give white noise.
        """
        return GaussianPrior(diagonal(1 / W.balance), sp.csr_array(W.matrix.shape))

    def prior_determinant(self, W: WeightMatrix) -> float:
        """Return ``-sum(log balance)``: the constant that `llf` gains from scaling the effects.

        `W.balance` is what each unit's data were multiplied by; one unless ``variance="degree"``.
        """
        return -float(np.log(W.balance).sum())

    def closed_form(self, design: Design, W: WeightMatrix, dependence: Dependence) -> Latent | None:
        """Return the quick path for the random effects of a large complete panel, if it applies.

        It needs the effects' precision, given the data, to be a polynomial in a symmetric W, and
        few enough columns to approximate on W's eigenvectors. None means the general path.
        """
        worthwhile = W.size >= marginal.LARGE and 2 * spanning_width(design) <= MOST_NODES
        same_prior = self.linked or (W.balance == 1).all()  # else it differs between units
        if worthwhile and same_prior and dependence.spatial and W.is_symmetric:
            return Spectral(design, W, dependence, self.prior)
        return None


class SpatialEffects(RandomEffects):
    """Effects that follow the errors' spatial process, with the same lambda."""

    option, label = "spatial", "random, spatial"
    linked = True

    def prior(self, W: WeightMatrix, dependence: Dependence) -> Prior:
        """Return the prior under which ``(I - lambda W) b`` is white noise."""
        lagged = -W.matrix if dependence.spatial else sp.csr_array(W.matrix.shape)
        return GaussianPrior(diagonal(np.ones(W.size)), lagged)

    def prior_determinant(self, W: WeightMatrix) -> float:
        """Return 0: this prior's log-determinant has no constant, only phi and ``log det S``."""
        return 0.0

    def determinant(
        self, initial: InitialCondition, dependence: Dependence, point: Point, n: int, t: int
    ) -> Determinant:
        """Return half the errors' log-determinant, plus ``f(lambda) = log det S`` for the prior."""
        of_prior = Determinant(point["lambda"] * 0.0, [(1.0, point["lambda"])])
        return of_prior + initial.determinant(dependence, point, n, t)


UNIT_EFFECTS: dict[bool | str, UnitEffects] = {
    kind.option: kind for kind in (UnitEffects(), FixedEffects(), RandomEffects(), SpatialEffects())
}
"""The kind that each value of ``unit_effects=`` stands for."""
