"""The kinds of unit effect: ``y_t = X_t beta + mu + u_t``, with a lasting level mu_i for each unit.

There are N units and T periods. The errors follow ``S u_t = R u_{t-1} + v_t``, with
``S = I - lambda W``, ``R = gamma I + rho W`` and theta = (lambda, gamma, rho). The paper's model
has no effects. It is `UnitEffects`, whose methods are the defaults for the other kinds:

- `FixedEffects`: mu is free, and the likelihood is that of the T - 1 orthonormal contrasts within
  each unit. Unlike estimating mu, that leaves no incidental-parameter bias in theta.
- `RandomEffects`: the mu_i are independent, with variance ``phi * sigma2``.
- `SpatialEffects`: ``S mu`` is such noise. These alone are `linked` through W.

Each kind says how many observations it uses up, what it does to the log-determinant of the errors'
precision, and what its prior is. `stqmle.core.latent` integrates mu out. Its *general path* is a
sparse factorisation of mu's precision given the data. For a complete panel, `closed_form` may offer
a quicker way: exact formulas for fixed effects, or approximations that speed the search for random.

- `dependence` is the model's restriction on theta. It is `spatial` if lambda is free, and
  `separable` if ``rho = -lambda gamma``. `initial` is the treatment of the first period: drawn from
  the stationary distribution, or conditioned on. The arguments `n` and `t` are N and T.
- A `Determinant` is a term `rest` plus a sum of ``weight * f(c)`` over some pairs (weight, c), with
  ``f(c) = log det(I - cW)``. That of the errors alone, which `initial` gives, has f at
  ``a = (lambda + rho)/(1 - gamma)``, ``b = (lambda - rho)/(1 + gamma)`` and lambda, in that order.
- A `Prior` is flat. Under ``GaussianPrior(L0, L1)``, ``(L0 + lambda L1) mu`` is white noise with
  the variance ``phi * sigma2``. Its determinant enters `llf`, the reported log-likelihood.
- `W.balance` is what each unit's data were multiplied by before the fit: the root of its row sum in
  the weights with ``variance="degree"``, and otherwise 1.
- `VarianceRatio` gives the search phi's region. The search runs on the logit of a *share*, a
  position in the unit interval, which is phi's axis of the search's unit *cube*. Such maps are
  given `ends`, W's extreme eigenvalues, but phi's does not depend on them. `free` is ``[phi]``.
- A `Point` is a dict of the parameters by name.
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

        By default this is that of the errors alone, as in equation (4). That holds for independent
        random effects too, as what they add is computed when they are integrated out.
        """
        return initial.determinant(dependence, point, n, t)

    def prior(self, W: WeightMatrix, dependence: Dependence) -> Prior:
        """Return the prior under which mu is integrated out: flat, unless mu is random."""
        return Prior()

    def prior_determinant(self, W: WeightMatrix) -> float:
        """Return the part of half the prior precision's log-determinant that has no parameter.

        It does not move the estimates, but belongs in `llf`. For independent random effects it is
        ``-sum(log W.balance)``. It is zero by default, as a flat prior has no such term.
        """
        return 0.0

    def closed_form(self, design: Design, W: WeightMatrix, dependence: Dependence) -> Latent | None:
        """Return a quick way to integrate the effects out of a complete panel, if there is one.

        The default is None, which leaves any effects to the general path.
        """
        return None

    def expected_squares(
        self, dependence: Dependence, theta: Theta, slopes: np.ndarray, n: int, t: int
    ) -> np.ndarray:
        """Return the expectations of ``v'v / sigma2`` and its derivatives, for one period.

        v is the innovations of any period after the first, whose score of theta is a derivative of
        that sum of squares. Standard errors clustered by period subtract these to centre it.

        Parameters
        ----------
        dependence, theta
            The restriction on theta, and its estimate. Only fixed effects need them.
        slopes : ndarray
            f' at each c of the model's determinant; the last is ``f'(lambda)``.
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

        It takes the place of equation (4)'s determinants. With the numbers kappa and c for which
        ``T S - (T - 2) R = kappa (I - cW)``, it is::

            N/2 [log(1 + gamma) - log(kappa / T)] + f(b)/2 + (T - 1) f(lambda) - f(c)/2

        The first period's precision and that of mu share the factor ``S - R``. It cancels, and with
        it f(a).
        """
        lam, gamma, _ = point.theta
        kappa, c = within_coefficients(dependence, point.theta, t)
        _, b = dependence.spatial_coefficients(point)
        rest = n / 2 * ((1 + gamma).log() - (kappa / t).log())
        return Determinant(rest, [(0.5, b), (t - 1, lam), (-0.5, c)])

    def closed_form(self, design: Design, W: WeightMatrix, dependence: Dependence) -> Latent:
        """Return the closed form that integrates fixed effects out of a complete panel.

        It computes what fitting mu subtracts from the quadratic form, equation (10). That costs one
        factorisation of a matrix ``I - cW`` at each theta, and none if ``rho = -lambda gamma`` (a
        separable model).
        """
        within = SeparableWithin if dependence.separable else Within
        return within(design, W, dependence)

    def expected_squares(
        self, dependence: Dependence, theta: Theta, slopes: np.ndarray, n: int, t: int
    ) -> np.ndarray:
        """Return the expectations of ``v'v / sigma2`` and its derivatives, with mu estimated.

        v is the innovations of any one period after the first. The four entries are the expected
        derivatives in lambda, gamma and rho, and the expected value. Standard errors that are
        clustered by period subtract them to centre each period's score.

        The estimate of mu has the precision ``(S - R) M``, with ``M = T S - (T - 2) R``, and its
        error enters v multiplied by ``S - R``. That changes the entries from those without effects,
        ``(2 f'(lambda), 0, 0, N)``, by::

            2 tr(W M^-1),    2 tr(M^-1),    2 tr(W M^-1),    -tr[(S - R) M^-1]

        M is ``kappa (I - cW)`` for two numbers, so all follow from ``f'(c) = -tr[W (I - cW)^-1]``.
        `slopes` is f' at b, lambda and c, after any spatial lag's. `dependence` serves only to make
        c exactly lambda in a separable model.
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

        The fit sees each effect multiplied by its unit's `W.balance`. So L0 divides by that again
        to give white noise, and L1 is zero.
        """
        return GaussianPrior(diagonal(1 / W.balance), sp.csr_array(W.matrix.shape))

    def prior_determinant(self, W: WeightMatrix) -> float:
        """Return ``-sum(log W.balance)``: the constant that the prior adds to `llf`.

        It is ``log det L0``, for the L0 that divides the scaled effects by `W.balance`.
        """
        return -float(np.log(W.balance).sum())

    def closed_form(self, design: Design, W: WeightMatrix, dependence: Dependence) -> Latent | None:
        """Return a quicker path for the random effects of a large complete panel, or else None.

        The caller has checked that there are no gaps. `Spectral` is not a closed form in the strict
        sense: it is the general path, with approximations on W's eigenvectors that spare the search
        most of its factorisations. mu's precision given the data must then be a polynomial in a
        symmetric W. It pays only with many units and few columns, and if lambda is free, as
        otherwise that precision is diagonal and cheap already. None means the general path alone.
        """
        # The approximation replaces W by a matrix of order at most `MOST_NODES`: its projection on
        # the span of F, WF, ..., where the `spanning_width` columns F span the design's sums over
        # time. There must be room for two such blocks, F and WF.
        worthwhile = W.size >= marginal.LARGE and 2 * spanning_width(design) <= MOST_NODES
        # Independent effects that were scaled unequally have a prior that is no polynomial in W.
        same_prior = self.linked or (W.balance == 1).all()
        if worthwhile and same_prior and dependence.spatial and W.is_symmetric:
            return Spectral(design, W, dependence, self.prior)
        return None


class SpatialEffects(RandomEffects):
    """Effects that follow the errors' spatial process, with the same lambda."""

    option, label = "spatial", "random, spatial"
    linked = True

    def prior(self, W: WeightMatrix, dependence: Dependence) -> Prior:
        """Return the prior under which ``S mu`` is white noise: L0 = I and L1 = -W.

        If the model has no lambda, L1 is zero, and the effects are independent.
        """
        lagged = -W.matrix if dependence.spatial else sp.csr_array(W.matrix.shape)
        return GaussianPrior(diagonal(np.ones(W.size)), lagged)

    def prior_determinant(self, W: WeightMatrix) -> float:
        """Return 0: this prior's log-determinant has no constant, only phi and ``log det S``."""
        return 0.0

    def determinant(
        self, initial: InitialCondition, dependence: Dependence, point: Point, n: int, t: int
    ) -> Determinant:
        """Return half the errors' log-determinant, plus the prior's ``f(lambda) = log det S``.

        The prior's precision is ``S'S / phi``. Its term in phi is added when mu is integrated out.
        """
        zero = point["lambda"] * 0.0  # as a jet in the point's variables
        of_prior = Determinant(zero, [(1.0, point["lambda"])])
        return of_prior + initial.determinant(dependence, point, n, t)


UNIT_EFFECTS: dict[bool | str, UnitEffects] = {
    kind.option: kind for kind in (UnitEffects(), FixedEffects(), RandomEffects(), SpatialEffects())
}
"""The kind that each value of ``unit_effects=`` stands for."""
