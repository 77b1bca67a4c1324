"""The quasi log-likelihood, equation (4), with beta and sigma2 profiled out.

For errors with the covariance ``sigma2 Sigma`` and `nobs` observations::

    llf = -nobs/2 log(2 pi sigma2) + log det(Sigma^-1)/2 - H / (2 sigma2)

The columns are ``Z = [Q r]``: an orthonormal basis of the k regressors, and the least squares
residual. The residual of any beta is ``Z v`` for a vector v, its `residual_coef`, whose last entry
is 1. So the paper's H is ``v'Gv``, where ``G = Z' Sigma^-1 Z`` (`gram`) is only (k + 1) x (k + 1).
One Cholesky factorisation of G gives the generalised least squares v, and ``sigma2 = H / nobs``
(Section 4.2). What is left, the *profile*, is a function of the *free* parameters: theta =
(lambda, gamma, rho) or what a restriction leaves of it, and any delta and phi. delta is the
coefficient of a spatial lag ``W y_t`` (not the paper's vector of all parameters), and phi the
variance of random unit effects over sigma2.

A `Likelihood` holds what one pass over the N units and T periods gave, and the choice of model
(`structure`). An `Evaluation` is its value at one *point* of the parameters. Each parameter there
is a `Jet`, a number with its gradient and Hessian in p variables of the caller's choice, so all
derivatives are in those variables. An evaluation has G's Cholesky factor as `root`, half of
``log det(Sigma^-1)`` as `logdet`, and the number of v's entries that are profiled out as `n_beta`.
Three of its members serve the others:

- `completed` takes v's last entries, and fills in those before them by generalised least squares.
- `quadratic` takes a v, and gives ``v'Gv`` as a jet and the (k + 1) x p derivative of ``Gv``.
- `least_squares` is H at the best beta, as a jet.

The determinant has a *closed form*, a `Determinant`: a term `rest` that is free of W, plus a
weighted sum of values of ``f(c) = log det(I - cW)``. A `Spectrum` supplies f, and the bounds on W's
eigenvalues (`ends`) that fix the stationary region.

G is a sum of *forms*. Each gives its term of G with derivatives in the parameters that it `reads`,
and may have a term of the log-determinant too. The paper's case has one, `complete`: equation (10)
as a weighted sum of 13 matrices of cross-products, the *moments*. Three things may be added:

- *Latent* values are integrated out, which adds the `latent_forms`. They are the unit effects, and
  the values in the *gaps*, the cells of the panel that are not observed.
- Time effects may be the first `n_time_columns` of Q. They are integrated out too, which takes half
  the log-determinant of their block of G from the likelihood.
- A spatial lag is the last column of Q. Its entry in v (`_lag_entry`) is not profiled out, but is a
  linear function of delta, with the slope `_lag_slope`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrs, dtrtri

from stqmle.core.latent.latent_values import Latent
from stqmle.core.moments import Form, MomentForm
from stqmle.core.parameters import Parameters, Point
from stqmle.core.process import Determinant
from stqmle.core.structure import Structure
from stqmle.linalg.jet import Jet, jacobian
from stqmle.linalg.logdet import Spectrum


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The likelihood of the columns ``[Q r]`` of a regression.

    Attributes
    ----------
    structure : Structure
        Which model it is.
    n_units, n_periods, nobs : int
        N, T, and the number of observations or contrasts.
    complete : MomentForm
        The quadratic form of a complete panel without effects: equation (10).
    latent : Latent or None
        The gaps and unit effects, if there are any.
    latent_forms : tuple of Form
        What integrating them out adds, or what a surrogate has in its place.
    share : float
        How much of the closed-form determinant counts; less than all only in `approximated`.
    n_time_columns : int
        How many of the first columns are time effects.
    lag_column : tuple of float or None
        With a spatial lag, ``(c0, c1)`` for which its entry in v is ``c0 + c1 delta``.
    """

    structure: Structure
    n_units: int
    n_periods: int
    nobs: int
    complete: MomentForm
    latent: Latent | None = None
    latent_forms: tuple[Form, ...] = ()
    share: float = 1.0
    n_time_columns: int = 0
    lag_column: tuple[float, float] | None = None

    @classmethod
    def of_moments(cls, moments: np.ndarray, structure: Structure, n: int, t: int) -> Likelihood:
        """Return the likelihood of a complete panel of `n` units and `t` periods.

        `moments` is 13 x (k + 1) x (k + 1): the cross-products of which G is a weighted sum. Every
        fit starts from this, and then adds anything latent. nobs is NT, less N if each unit gives
        up an observation to its fixed effect or to conditioning on the first period.
        """
        form = MomentForm(moments, structure.moment_weights(t))
        return cls(structure, n, t, n * (t - structure.periods_lost), form)

    @property
    def parameters(self) -> Parameters:
        """The free parameters, which the profile is a function of, and their region."""
        return self.structure.parameters

    def determinant(self, point: Point) -> Determinant:
        """Return the closed-form part of ``log det(Sigma^-1) / 2``, with f not yet evaluated.

        It is the complete panel's. `share` is 1, except in the rough likelihood that is scanned for
        other peaks, where it is the fraction of a complete panel's observations that there are.
        """
        return self.structure.determinant(point, self.n_units, self.n_periods) * self.share

    def points(self, free: np.ndarray) -> list[float]:
        """Return each c at which these `free` parameters need f(c), so that it can be made exact.

        In the paper's model they are ``(lambda + rho)/(1 - gamma)``, ``(lambda - rho)/(1 + gamma)``
        and lambda. A c whose term has the weight zero, as lambda's has if T = 1, is left out.
        """
        determinant = self.determinant(self.parameters.point(Jet.variables(free)))
        return [c.value for weight, c in determinant.points if weight]

    def at(self, free: Sequence[Jet], spectrum: Spectrum) -> Evaluation:
        """Evaluate at the `free` parameters, with f from `spectrum`.

        Raise LinAlgError if a precision matrix is not positive definite there.
        """
        return Evaluation(self, self.parameters.point(free), spectrum)

    def in_logits(self, spectrum: Spectrum) -> Callable[[np.ndarray], Evaluation]:
        """Return the objective that Newton's method climbs: `at`, without constraints.

        The stationary region is mapped onto the unit cube, and the argument is the logit of each
        coordinate there. The derivatives are in those logits.
        """
        return lambda logits: self.at(self.parameters.from_logits(logits, spectrum.ends), spectrum)

    @property
    def _nobs_if_complete(self) -> int:
        """What `nobs` would be without gaps or time effects, for approximations that ignore them.

        It is NT, less N if each unit gives up an observation to its fixed effect or to conditioning
        on the first period.
        """
        return self.n_units * (self.n_periods - self.structure.periods_lost)

    def surrogates(self) -> list[Likelihood]:
        """Return cheaper likelihoods to climb first, the roughest first; none if nothing is latent.

        Latent values can cost a factorisation at every step, so the early steps are taken with
        their forms left out or approximated. Where they are left out, the placeholders in the gaps
        are treated as data. `nobs` is then the complete panel's (NT, or N fewer with fixed unit
        effects or a first period that is conditioned on), less one for each time column, as those
        are still integrated out.
        """
        if self.latent is None:
            return []
        gaps_as_data = self._nobs_if_complete - self.n_time_columns
        return [
            replace(self, latent_forms=forms, nobs=self.nobs if forms else gaps_as_data)
            for forms in self.latent.surrogates
        ]

    def approximated(self, form: MomentForm) -> Likelihood:
        """Return a likelihood with nothing latent, cheap enough to evaluate on a grid of theta.

        After a first peak has been found, such a grid is scanned for others. G is given by `form`,
        13 moments whose columns include a few extra regressors: the fitted gap values and effects
        at a few values of theta. Fitting their coefficients approximates fitting all latent values.
        Any time effects count as ordinary regressors. The determinant is the complete panel's,
        times the fraction of that panel's observations that there are.
        """
        share = self.nobs / self._nobs_if_complete
        return replace(
            self, complete=form, latent=None, latent_forms=(), share=share, n_time_columns=0
        )


class Evaluation:
    """The likelihood at one point. Derivatives are in the variables that the point was given in.

    Attributes
    ----------
    point : Point
        The parameters, as jets.
    gram : ndarray
        G.
    logdet : float
        ``log det(Sigma^-1) / 2``, with all that latent values and time effects add.
    slopes : ndarray
        f' at each point where the determinant needs f.
    n_beta : int
        How many of the first entries of v are profiled out.
    """

    def __init__(self, likelihood: Likelihood, point: Point, spectrum: Spectrum) -> None:
        """Compute G and half of ``log det(Sigma^-1)`` at `point`, with f from `spectrum`.

        These are the two parts of equation (4) that depend on the free parameters. beta, sigma2 and
        the derivatives follow from them on request. Raise LinAlgError outside the region.
        """
        self.point, self.nobs = point, likelihood.nobs
        self._complete = likelihood.complete

        # The determinant: rest + sum of weight * f(c). A c that repeats is evaluated once.
        determinant = likelihood.determinant(point)
        f = {c: spectrum.logdet(c) for c in {c.value for _, c in determinant.points}}
        self._closed_form = determinant.rest
        for weight, c in determinant.points:
            self._closed_form += weight * c.through(*f[c.value])  # chain rule, from f, f' and f''
        # f' at each c is kept for standard errors clustered by period, whose scores it centres.
        self.slopes = np.array([f[c.value][1] for _, c in determinant.points])

        # The quadratic form: equation (10), and what any latent values add.
        self._forms = [form.at(point) for form in (likelihood.complete, *likelihood.latent_forms)]
        self.gram = np.sum([form.gram for form in self._forms], axis=0)
        self.logdet = self._closed_form.value + sum(form.logdet for form in self._forms)

        self.n_beta = len(self.gram) - 1
        self._lag_entry: Jet | None = None
        if likelihood.lag_column is not None:  # the intercept and slope, in delta, of its entry
            intercept, self._lag_slope = likelihood.lag_column
            self._lag_entry = point["delta"] * self._lag_slope + intercept
            self.n_beta -= 1

        self._n_time_columns = likelihood.n_time_columns
        if self._n_time_columns:
            self.logdet -= float(np.log(self.root.diagonal()[: self._n_time_columns]).sum())

    # Profiling out beta and sigma2.

    @cached_property
    def root(self) -> np.ndarray:
        """The lower Cholesky factor of G, from which beta, sigma2 and beta's covariance follow.

        Its leading k x k block is the factor of ``Q' Sigma^-1 Q``.
        """
        return np.linalg.cholesky(self.gram)

    def _solve(self, right: np.ndarray) -> np.ndarray:
        """Return ``G[:m, :m]^-1 right`` for a `right` with m rows: the normal equations of GLS."""
        m = len(right)
        return dpotrs(self.root[:m, :m], right, lower=1)[0] if right.size else right

    def completed(self, tail: np.ndarray) -> np.ndarray:
        """Return the v that minimises ``v'Gv`` among those whose last entries are `tail`.

        This is generalised least squares for the first m coefficients, with the others held:
        ``v[:m] = -G[:m, :m]^-1 G[:m, m:] tail``. It profiles out beta, or only the time effects if
        a user has given beta. `tail` may have several columns.
        """
        m = len(self.gram) - len(tail)
        return np.concatenate([-self._solve(self.gram[:m, m:] @ tail), tail])

    @cached_property
    def residual_coef(self) -> np.ndarray:
        """The (k + 1,) v for which ``[Q r] @ v`` is the generalised least squares residual.

        The estimate of beta is read from it. r's entry is held at 1, and any lag's at the value
        that delta gives it.
        """
        held = [1.0] if self._lag_entry is None else [self._lag_entry.value, 1.0]
        return self.completed(np.array(held))

    @cached_property
    def sigma2(self) -> float:
        """The estimate ``H / nobs`` of the innovations' variance at this point.

        ``H = |v' root|^2``, and the entries of ``v' root`` that were profiled out are zero. Leaving
        them out avoids the cancellation in ``v'Gv``.
        """
        k = self.n_beta
        whitened = self.residual_coef[k:] @ self.root[k:, k:]
        return float(whitened @ whitened / self.nobs)

    def loglike(self, squares: float, sigma2: float) -> float:
        """Return equation (4) at this point, given the quadratic form H as `squares`."""
        return self.logdet - (self.nobs * math.log(2 * math.pi * sigma2) + squares / sigma2) / 2

    @cached_property
    def profile(self) -> float:
        """The log-likelihood at this point, maximised over beta and sigma2."""
        return self.loglike(self.nobs * self.sigma2, self.sigma2)

    @property
    def height(self) -> float:
        """The value that the search compares: `profile`, less what rounding in G may have added.

        Near the boundary ``Sigma^-1`` can all but annihilate a regressor. What rounding leaves of
        it would fit the response by chance, with a huge coefficient, and make a false peak. With
        the likely error e_j in ``G_jj``, that in H is about ``sum e_j v_j^2``, and that over
        ``2 sigma2`` is subtracted.
        """
        weights = self._complete.moment_weights.values(self.point.numbers().theta)
        error_in_squares = float(self._complete.rounding(weights) @ self.residual_coef**2)
        return self.profile - error_in_squares / (2 * self.sigma2)

    # Derivatives, in the p variables of the point.

    def logdet_jet(self, precise: bool = True) -> Jet:
        """Return a jet with the gradient and Hessian of ``log det(Sigma^-1) / 2``.

        The score and the information need them. They sum those of the closed form, of the latent
        values' terms and of any time columns' term. That last jet has derivatives but the value
        zero, so take the value from `logdet`, and not from the result.

        The latent values' derivatives may come from finite differences. Standard errors need them
        `precise`. Otherwise cheaper ones are taken, which suffice for a Newton step.
        """
        of_latent = (form.logdet_jet(precise) for form in self._forms if form.logdet_jet)
        total = sum(of_latent, self._closed_form)
        return total + self.time_columns_logdet() if self._n_time_columns else total

    def time_columns_logdet(self) -> Jet:
        """Return the derivatives of ``-log det(G_m) / 2``, where G_m is the m time columns' block.

        That is the term which integrating out the time effects adds to the likelihood. Let E be the
        inverse transpose of G_m's Cholesky factor, padded with zeros to k + 1 rows, so that
        ``E'GE = I``. With G_i and G_ij for G's derivatives, those of ``log det G_m`` are
        ``tr(E' G_i E)`` and ``tr(E' G_ij E) - tr(E' G_i E E' G_j E)``. The jet's value is zero.
        """
        m, p = self._n_time_columns, len(self._closed_form.grad)
        columns = np.zeros((len(self.gram), m))  # E
        columns[:m] = dtrtri(self.root[:m, :m], lower=1)[0].T
        trace = Jet.constant(0.0, p)  # tr(E'GE), with E held fixed
        products = np.zeros(())  # G_i E for each variable i
        for form in self._forms:
            form_trace, form_products = form.slopes_of(columns)
            # The chain rule, from the parameters that the form reads to the point's variables.
            arguments = [self.point[name] for name in form.reads]
            trace = trace + form_trace.of(arguments)
            products = products + np.tensordot(form_products, jacobian(arguments), 1)
        first_order = np.tensordot(columns, products, (0, 1)).reshape(m * m, p)  # E' G_i E
        return Jet(0.0, -trace.grad / 2, (first_order.T @ first_order - trace.hess) / 2)

    def quadratic(self, v: np.ndarray) -> tuple[Jet, np.ndarray]:
        """Return ``H = v'Gv`` as a jet, and the (k + 1) x p derivative of ``Gv``.

        The first gives the likelihood's derivatives in the point's variables, and the second its
        mixed derivatives in those and beta. v is held fixed, except for a lag's entry, which moves
        with delta.
        """
        squares = Jet.constant(0.0, len(self._closed_form.grad))
        gv_slopes = np.zeros(())
        for form in self._forms:
            form_squares, form_slopes = form.slopes(v)
            # The chain rule, from the parameters that the form reads to the point's variables.
            arguments = [self.point[name] for name in form.reads]
            squares = squares + form_squares.of(arguments)
            gv_slopes = gv_slopes + form_slopes @ jacobian(arguments)
        if (entry := self._lag_entry) is not None:
            # Moving entry j of v by a step adds 2 step (Gv)_j + step^2 G_jj.
            j = self.n_beta
            step = entry - entry.value  # zero, but with the entry's derivatives
            gv = Jet(self.gram[j] @ v, gv_slopes[j], 0 * entry.hess)
            squares += step * (2 * gv + step * self.gram[j, j])
            gv_slopes = gv_slopes + np.outer(self.gram[j], entry.grad)
        return squares, gv_slopes

    @cached_property
    def least_squares(self) -> Jet:
        """H minimised over beta, as a jet, for the profile's Newton step and its information.

        The gradient is that at fixed beta (the envelope theorem). The Hessian loses
        ``2 M' G_kk^-1 M`` because beta adapts. G_kk is the block of G for the profiled
        coefficients, and M the derivative of their normal equations, which are those rows of Gv.
        """
        squares, gv_slopes = self.quadratic(self.residual_coef)
        normal_slopes = gv_slopes[: self.n_beta]
        hessian = squares.hess - 2 * normal_slopes.T @ self._solve(normal_slopes)
        return Jet(self.nobs * self.sigma2, squares.grad, hessian)

    def profile_jet(self) -> Jet:
        """Return the profile's gradient and Hessian for a Newton step, as a jet.

        Up to a constant the profile is ``log det(Sigma^-1)/2 - nobs/2 log H``, with H at the best
        beta. A step tolerates rough derivatives, so the latent values' determinant gets cheaper
        finite differences than the `precise` ones of standard errors.
        """
        return self.logdet_jet(precise=False) - self.nobs / 2 * self.least_squares.log()

    def information(self) -> np.ndarray:
        """Return the (p + 1) x (p + 1) observed information of the p variables and sigma2.

        It is minus the Hessian of equation (4), with beta profiled out, at the estimate of sigma2.
        Its inverse gives their standard errors.
        """
        squares, sigma2 = self.least_squares, self.sigma2
        information = np.pad(squares.hess / (2 * sigma2) - self.logdet_jet().hess, (0, 1))
        with_sigma2 = np.append(-squares.grad, self.nobs) / (2 * sigma2**2)
        information[-1] = information[:, -1] = with_sigma2
        return information

    def derivatives(self, v: np.ndarray, sigma2: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the score and the Hessian of equation (4), with nothing profiled out.

        They serve the model's public ``score`` and ``hessian``, which take any parameters. They are
        at the residual ``[Q r] @ v`` and at `sigma2`, in this order: the coefficients of Q's first
        `n_beta` columns (which enter v with a minus sign), the point's p variables, and sigma2.
        """
        k = self.n_beta
        squares, gv_slopes = self.quadratic(v)
        in_point = self.logdet_jet() - squares / (2 * sigma2)
        beta_score = (self.gram @ v)[:k] / sigma2
        sigma2_score = (squares.value / sigma2 - self.nobs) / (2 * sigma2)

        mixed = gv_slopes[:k] / sigma2
        hessian = np.block([[-self.gram[:k, :k] / sigma2, mixed], [mixed.T, in_point.hess]])
        hessian = np.pad(hessian, (0, 1))
        corner = (self.nobs / 2 - squares.value / sigma2) / sigma2
        with_sigma2 = np.concatenate([-beta_score, squares.grad / (2 * sigma2), [corner]]) / sigma2
        hessian[-1] = hessian[:, -1] = with_sigma2
        return np.concatenate([beta_score, in_point.grad, [sigma2_score]]), hessian

    def residual_coef_jacobian(self) -> np.ndarray:
        """Return the (k + 1) x p derivative of the generalised least squares v.

        The profiled entries' rows come from differentiating the normal equations, which set those
        rows of ``Gv`` to zero. Any lag's entry moves with delta, and the last entry is always 1.

        On a large problem the search replaces the costly latent forms by an approximation that is
        fitted to v at one point. Given this derivative too, it stays accurate near that point.
        """
        _, gv_slopes = self.quadratic(self.residual_coef)
        of_lag = [] if self._lag_entry is None else [self._lag_entry.grad]
        of_response = np.zeros(gv_slopes.shape[1])
        return np.vstack([-self._solve(gv_slopes[: self.n_beta]), *of_lag, of_response])

    @property
    def lag_derivative(self) -> np.ndarray:
        """The total derivative of v in delta, as one column; no column if the model has no lag.

        v's last two entries are the lag's, whose derivative is `_lag_slope`, and r's, which is
        constant. The generalised least squares entries before them are linear in those two, so
        `completed` gives their derivatives from these. It says how beta adapts to delta, and so
        how the error in delta enters beta's covariance.
        """
        if self._lag_entry is None:
            return np.zeros((len(self.gram), 0))
        return self.completed(np.array([[self._lag_slope], [0.0]]))
