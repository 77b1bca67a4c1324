"""Fixed unit effects in a complete panel: a closed form for the within-unit contrasts.

The panel has N units and T periods, and errors with ``S = I - lambda W`` and
``R = gamma I + rho W``, where theta = (lambda, gamma, rho). The K columns of the design Z have been
demeaned within each unit. That would remove the effects if the errors were independent over time.
As they are not, the generalised least squares effects are ``P^-1 h``, and for a symmetric W::

    P = (S - R) (T S - (T - 2) R)        h = (S - R) R e        e = Z_1 + Z_T

So all that is needed of the data is the N x K *end sum* e. Write
``T S - (T - 2) R = kappa (I - cW)``, for two numbers kappa and c. Then::

    effects   = R (I - cW)^-1 e / kappa
    h' P^-1 h = e' R^2 (S - R) (I - cW)^-1 e / kappa

The second is what the effects take from the K x K matrix G, whose quadratic form ``v'Gv`` is the
sum of squares of the residual ``Z v``. `Within` computes it with one factorisation of ``I - cW``.
In a separable model ``R = gamma S`` and ``c = lambda``, so the inverse cancels, and
`SeparableWithin` needs no factorisation and no symmetry. The log-determinant has a closed form too,
in `stqmle.core.variants.unit_effects`.

Many columns, such as a linear trend, have ``e = 0``. Only the others are *used*: `_used` has their
positions among the K, and `_end_sum` has their columns of e.

Both classes are *forms*: ``at(point)`` gives the likelihood their *term* of G, ``-h' P^-1 h``,
with a function `slopes` for its derivatives. Each first computes ``+h' P^-1 h`` among the used
columns. Two shared methods then change the sign and put it among all K columns: `_term_of_g` for
the matrix, and `_slopes` for the derivatives. Those are in lambda, gamma and rho themselves, for
which `_theta_variables` makes new jets.

The classes share an interface with the code for gaps (unobserved cells), which is why they return
None for a gaps' *fill*. A *point* holds the parameters by name, and a `Jet` is a number with its
gradient and Hessian. K is a count, not the paper's matrix.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from stqmle.core.dependence import Dependence
from stqmle.core.latent.latent_values import Latent
from stqmle.core.moments import N_MOMENTS, Form, FormValue, MomentForm, independent, moment_terms
from stqmle.core.parameters import Point, Theta
from stqmle.core.process import Filter
from stqmle.design.matrix import Design
from stqmle.design.products import FIRST, LAG, LAST, MIDDLE
from stqmle.linalg.jet import Jet, jacobian, values
from stqmle.linalg.weight_matrix import WeightMatrix

_NEGLIGIBLE = 1e-11  # the design is orthonormal, so a column of e this short is only rounding
_COLUMNS_AT_ONCE = 16  # so that the unused columns of a wide design are never held together
_POWERS = 3  # of W, in the series that stands in for the residual's effects


def within_coefficients(dependence: Dependence, theta: Theta, t: int) -> tuple[Any, Any]:
    """Return kappa and c, for which ``T S - (T - 2) R = kappa (I - cW)``, given T as `t`.

    They are ``kappa = T - (T - 2) gamma`` and ``c = (T lambda + (T - 2) rho) / kappa``, as numbers
    or as jets. The effects, their term of G and the log-determinant are all written in them. A
    separable model gets lambda itself for c, so that ``I - cW`` shares S's factorisation.
    """
    lam, gamma, rho = theta
    kappa = t - (t - 2) * gamma
    c = lam if dependence.separable else (t * lam + (t - 2) * rho) / kappa
    return kappa, c


class Within(Latent):
    """Fixed unit effects, for a symmetric W and any dependence. It is its own one form."""

    def __init__(self, design: Design, W: WeightMatrix, dependence: Dependence) -> None:
        """Read the first and last periods of a demeaned `design`, and keep e's used columns.

        The columns are formed a few at a time, to save memory. The last, the response's, is kept
        even if it is zero.
        """
        self._W, self._dependence = W, dependence
        self._n_periods = design.n_periods
        k = design.coefficients.shape[1]
        self._n_columns = k
        used, end_sums = [], []
        for block in np.array_split(np.arange(k), math.ceil(k / _COLUMNS_AT_ONCE)):
            columns = design.times_matrix(np.eye(k)[:, block])  # picks the block's columns of Z
            end_sum = columns.period(0) + columns.period(design.n_periods - 1)
            keep = (np.linalg.norm(end_sum, axis=0) > _NEGLIGIBLE) | (block == k - 1)
            used.append(block[keep])
            end_sums.append(end_sum[:, keep])
        self._used = np.concatenate(used)
        self._end_sum = np.hstack(end_sums)

    @property
    def forms(self) -> tuple[Form, ...]:
        """The forms that the likelihood adds to the demeaned panel's: this object alone.

        Its `at` gives ``-h' P^-1 h``.
        """
        return (self,)

    @property
    def surrogates(self) -> list[tuple[Form, ...]]:
        """The cheap stand-ins for the exact likelihood that the search climbs first.

        There is one, with no forms: the demeaned panel's likelihood without ``-h' P^-1 h``. It
        saves a factorisation at each early step.
        """
        return [()]

    def at(self, point: Point) -> FormValue:
        """Return G's term ``-e' R^2 (S - R) (I - cW)^-1 e / kappa`` at a point of jets.

        One factorisation of ``I - cW`` serves the term and its exact derivatives in theta.
        """
        theta = _theta_variables(point)
        kappa, c = within_coefficients(self._dependence, theta, self._n_periods)
        cubic = [coefficient / kappa for coefficient in _cubic_coefficients(theta)]
        matrix = self._W.matrix
        solve = self._W.factor(c.value).solve  # applies (I - cW)^-1

        solved = solve(self._end_sum)
        product = cubic[3].value * solved
        for coefficient in reversed(cubic[:3]):  # Horner's rule
            product = matrix @ product + coefficient.value * solved

        def slopes(v: np.ndarray) -> tuple[Jet, np.ndarray]:
            """Return ``v' term v`` as a jet in theta, and the K x 3 derivative of ``term v``.

            Newton's method needs both. With ``M = (I - c0 W)^-1`` at the present c0, the inverse at
            a nearby c is the sum of ``(c - c0)^i (MW)^i M``, and a jet needs i up to 2. `solved` is
            ``M e``, and `cubic` has the coefficients of the four powers of W in
            ``R^2 (S - R) / kappa``. So ``term v`` is a sum of 12 fixed vectors whose weights are
            jets. All is zero if v has none of the used columns.
            """
            if not v[self._used].any():
                return Jet.constant(0.0, 3), np.zeros((self._n_columns, 3))
            series = [solved @ v[self._used]]
            for _ in range(2):
                series.append(solve(matrix @ series[-1]))
            change = c - c.value
            times_power_of_w = np.column_stack(series)  # W^j times the series, for j = 0 to 3
            weights, vectors = [], []
            for coefficient in cubic:
                weights += [coefficient, coefficient * change, coefficient * change * change]
                vectors.append(times_power_of_w.T @ self._end_sum)
                times_power_of_w = matrix @ times_power_of_w
            return self._slopes(v, weights, np.vstack(vectors))

        return FormValue(self._term_of_g(self._end_sum.T @ product), slopes)

    def _term_of_g(self, explained: np.ndarray) -> np.ndarray:
        """Return G's K x K term ``-h' P^-1 h``, given ``h' P^-1 h`` among the used columns.

        It is zero in the other rows and columns, and is made exactly symmetric.
        """
        term = np.zeros((self._n_columns, self._n_columns))
        term[np.ix_(self._used, self._used)] = -(explained + explained.T) / 2
        return term

    def _slopes(
        self, v: np.ndarray, weights: Sequence[Jet], vectors: np.ndarray
    ) -> tuple[Jet, np.ndarray]:
        """Return what Newton's method needs of G's term ``-h' P^-1 h``, at the residual ``Z v``.

        That is ``v' term v`` as a jet in theta, and the K x 3 derivative of ``term v``. The caller
        has written ``h' P^-1 h v``, in the used columns, as ``sum_j weights[j] * vectors[j]``,
        where only the weights depend on theta.
        """
        explained = Jet.constant(0.0, 3)
        for weight, product in zip(weights, vectors @ v[self._used], strict=True):
            explained = explained + weight * float(product)
        term_slopes = np.zeros((self._n_columns, 3))
        term_slopes[self._used] = -vectors.T @ jacobian(weights)
        return -explained, term_slopes

    def fitted(self, point: Point, right: np.ndarray) -> tuple[np.ndarray, None]:
        """Return the N effects ``R (I - cW)^-1 e right / kappa`` of the demeaned ``Z @ right``.

        `right` is a K-vector or a K x m matrix. Residuals are what is left once these are
        subtracted. The None that follows is for the gaps' fill, as there are no gaps.
        """
        kappa, c = within_coefficients(self._dependence, point.theta, self._n_periods)
        solved = self._W.factor(c).solve(self._end_sum)
        effects = Filter(point.theta, self._W.matrix).r(solved) / kappa
        return effects @ right[self._used], None

    def as_regressors(
        self, form: MomentForm, combinations: np.ndarray, points: list[Point]
    ) -> MomentForm:
        """Return `form` with a few time-constant regressors in front, to stand in for the effects.

        `form` is the G of ``Z @ combinations`` without effects, held as 13 fixed matrices (moments)
        whose weights depend on theta. `combinations` is K x m, and its last column gives the
        residual. `bordered` adds the new regressors' rows and columns to each matrix. Profiling
        them out needs no factorisation, so a grid of theta can be scanned for other peaks.

        A column's effects are a power series in W times its end sum. So the new regressors are an
        orthonormal basis of each end sum and, for the residual, of W, W^2 and W^3 times it. That
        suits any theta, so the `points` at which to be most accurate are not needed. A separable
        model needs no powers.
        """
        end_sum = self._end_sum @ combinations[self._used]
        series = [end_sum[:, -1]]
        for _ in range(0 if self._dependence.separable else _POWERS):
            series.append(self._W.matrix @ series[-1] / self._W.radius)
        regressors = independent(np.column_stack([end_sum[:, :-1], *series]))
        # These are 13 x n x (n + m): the n regressors with themselves, and then with the m columns.
        moments = _time_constant_moments(regressors, end_sum, self._W, self._n_periods)
        with_themselves, with_design = np.split(moments, [regressors.shape[1]], axis=2)
        return form.bordered(with_themselves, with_design)


class SeparableWithin(Within):
    """Fixed unit effects when ``R = gamma S``: no factorisation, and W may be asymmetric."""

    def __init__(self, design: Design, W: WeightMatrix, dependence: Dependence) -> None:
        """Keep the end sum e of a demeaned `design`, and the three products that make ``e'S'Se``.

        They are ``e'e``, ``e'We`` plus its transpose, and ``(We)'We``.
        """
        super().__init__(design, W, dependence)
        end_sum = self._end_sum
        lagged = W.matrix @ end_sum
        mixed = end_sum.T @ lagged
        self._products = np.array([end_sum.T @ end_sum, mixed + mixed.T, lagged.T @ lagged])

    @property
    def surrogates(self) -> list[tuple[Form, ...]]:
        """No stand-ins for the search, as a separable model's exact term costs next to nothing."""
        return []

    def at(self, point: Point) -> FormValue:
        """Return a separable model's term of G, ``-gamma^2 (1 - gamma) e'S'Se / kappa``.

        ``e'S'Se`` is the sum of the three stored `_products` times 1, -lambda and lambda^2. So
        neither the term nor its derivatives cost anything that grows with N.
        """
        theta = _theta_variables(point)
        lam, gamma, _ = theta
        kappa, _ = within_coefficients(self._dependence, theta, self._n_periods)
        multiple = gamma * gamma * (1 - gamma) / kappa
        weights = [multiple, -multiple * lam, multiple * lam * lam]
        return FormValue(
            self._term_of_g(np.tensordot(values(weights), self._products, 1)),
            lambda v: self._slopes(v, weights, self._products @ v[self._used]),
        )

    def fitted(self, point: Point, right: np.ndarray) -> tuple[np.ndarray, None]:
        """Return a separable model's N effects of the demeaned ``Z @ right``, and no gaps' fill.

        They are ``gamma e right / kappa``, since ``R (I - cW)^-1`` is then gamma times I.
        """
        kappa, _ = within_coefficients(self._dependence, point.theta, self._n_periods)
        return point["gamma"] / kappa * (self._end_sum @ right[self._used]), None


def _theta_variables(point: Point) -> Theta:
    """Return the point's theta as jets whose three variables are lambda, gamma and rho themselves.

    A term of G gives its derivatives in those, and the likelihood applies the chain rule.
    """
    return Theta(*Jet.variables(values(point.theta)))


def _cubic_coefficients(theta: Theta) -> list[Jet]:
    """Return the coefficients of I, W, W^2 and W^3 in ``R^2 (S - R)``, as jets.

    It is the product of ``(gamma I + rho W)^2`` and ``(1 - gamma) I - (lambda + rho) W``. Written
    so, ``h' P^-1 h`` can be differentiated in theta through four numbers.
    """
    lam, gamma, rho = theta
    zero = gamma * 0.0
    r_squared = [gamma * gamma, 2 * gamma * rho, rho * rho]
    times_identity, times_w = [*r_squared, zero], [zero, *r_squared]
    return [(1 - gamma) * a - (lam + rho) * b for a, b in zip(times_identity, times_w, strict=True)]


def _time_constant_moments(
    regressors: np.ndarray, end_sum: np.ndarray, W: WeightMatrix, n_periods: int
) -> np.ndarray:
    """Return the 13 moments of m time-constant `regressors` with themselves and then a design.

    They let those regressors stand in for the effects in the scan for other peaks. The moments are
    the sums that G is a weighted sum of (see `stqmle.core.moments`): products of columns and their
    spatial lags within the FIRST, MIDDLE and LAST periods, and between adjacent periods (LAG).

    `regressors` is N x m, the demeaned design has the N x K `end_sum` e, and the result is
    13 x m x (m + K). No pass over the data is needed. The first and last periods have the same
    weight in G, so each may be taken as ``e / 2``. The middle periods then sum to ``-e``, and all
    but either end to ``-e / 2``.
    """
    left = regressors, W.matrix @ regressors
    right = np.hstack([left[0], end_sum / 2]), np.hstack([left[1], W.matrix @ end_sum / 2])
    # Entry [a, b] is (W^a regressors)' W^b [regressors, e / 2], as in an end period.
    products = np.array([[a.T @ b for b in right] for a in left])
    is_regressor = np.arange(products.shape[-1]) < regressors.shape[1]
    sums_by_kind = {
        FIRST: products,
        MIDDLE: products * np.where(is_regressor, n_periods - 2, -2),
        LAST: products,
        LAG: (products + products.swapaxes(0, 1)) * np.where(is_regressor, n_periods - 1, -1),
    }
    moments = np.zeros((N_MOMENTS, *products.shape[2:]))
    for kind, sums in sums_by_kind.items():
        for moment, term in moment_terms(kind, sums):
            moments[moment] = term
    return moments
