"""The data, W and a structure, tied into one likelihood of ``params = (beta, free, sigma2)``.

The *free* parameters are those that the search runs over: the unrestricted ones of
theta = (lambda, gamma, rho), with delta before them and phi after them if the model has these. A
*point* is all of them by name. `stqmle.core.estimation` maximises this likelihood.

A `Problem` is set up in three steps, none of which depends on theta:

1. Time effects and a spatial lag, if any, add their columns to X: the first and the last.
2. Each unit's rows are multiplied by its `scale`, so that all innovations have one variance.
3. ``[X y]`` is recast as ``[Q r]``: Q is an orthonormal basis of X, and r is the least squares
   residual. This keeps the digits that cross-products of the raw columns would lose.

The residual of any beta is then ``[Q r] @ v`` for a vector v that ends in 1, its `residual_coef`.
The `Likelihood` works in those coordinates, and the methods here translate to and from the user's.

Gap values and unit effects are *latent*: they are integrated out, by `stqmle.core.latent`. So are
the time effects of a long record. The paper's own case has nothing latent. N is the number of
units, T that of periods, and ``f(c) = log det(I - cW)``.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from stqmle.core import search
from stqmle.core.latent.latent_values import Latent, Loadings, Posterior
from stqmle.core.latent.marginal import Marginal
from stqmle.core.latent.serial import Serial
from stqmle.core.likelihood import Evaluation, Likelihood
from stqmle.core.moments import moments
from stqmle.core.parameters import Point, Theta
from stqmle.core.process import Process
from stqmle.core.sign_identification import SignChange, unidentified_signs
from stqmle.core.structure import Structure
from stqmle.core.variants import spatial_lag, time_effects
from stqmle.design.levels import Levels
from stqmle.design.matrix import Design
from stqmle.design.regression import (
    AbsorbedEffects,
    Regression,
    dummy_columns,
    orthonormalise,
    warn_of_rounding,
)
from stqmle.design.terms import Gaps, Terms
from stqmle.errors import InputError, ModelError, quietly
from stqmle.linalg.cholesky import Factorisation
from stqmle.linalg.inverse import inverse_squares
from stqmle.linalg.jet import Jet
from stqmle.linalg.logdet import LogDet
from stqmle.linalg.weight_matrix import Ends, WeightMatrix


class Problem:
    """The likelihood of one model on one panel.

    Parameters
    ----------
    terms : Terms
        The response and the design.
    W : WeightMatrix
        W, as it acts on the scaled data.
    structure : Structure
        Which model is meant.
    scale : ndarray, optional
        (N,): what each unit's data are multiplied by to give its innovations the variance sigma2.
    latent_time_effects : bool, optional
        Whether any time effects are latent, and not columns; by default, whichever is cheaper.

    Attributes
    ----------
    terms : Terms
        The design, with the columns that time effects and a lag add.
    raw : Design
        ``[X y]`` of those terms, on the data's own scale.
    regression : Regression
        The scaled ``[X y]``, recast as ``[Q r]``.
    n_time_columns : int
        How many of the first columns are time effects.
    n_beta : int
        How many coefficients are profiled out: those of the time columns and of the `kept` ones.
    kept : ndarray
        The user's columns that fixed effects do not absorb, whose coefficients are in ``params``.
    n_time_effects : int
        How many observations the time effects use up, whether they are columns or latent.
    nobs : int
        The observations, or contrasts, whose density the likelihood is.
    jacobian : float
        The constant that turns the log-likelihood of the scaled data into that of the data.
    """

    def __init__(
        self,
        terms: Terms,
        W: WeightMatrix,
        structure: Structure,
        scale: np.ndarray | None = None,
        latent_time_effects: bool | None = None,
    ) -> None:
        self._arguments = terms, W, structure, scale
        self.W = W
        self.structure = structure = structure.at_times(terms.times)
        self.dependence, self.parameters = structure.dependence, structure.parameters
        self.scale = np.ones(terms.n_units) if scale is None else scale
        self.gaps = Gaps.of(terms)
        structure.check(W, self.gaps)
        self.n_time_effects = structure.n_time_effects(self.gaps)
        self.nobs = int(structure.counts(self.gaps).sum()) - self.n_time_effects

        self.latent_time_effects = self._time_effects_are_latent(terms, latent_time_effects)
        self.terms = terms
        if structure.time_effects and not self.latent_time_effects:
            self.terms = time_effects.with_time_columns(terms, structure.unit_effects.periods_lost)
        self.n_time_columns = len(self.terms.names) - len(terms.names)
        if structure.spatial_lag:
            self.terms = spatial_lag.with_lag_column(self.terms, W)

        self.raw = Design.from_terms(self.terms)
        self.regression = self.regress(scale, dummy_columns(self.terms))
        warn_of_rounding(self.regression, self.raw, self.terms.names, structure.fixed_effects)
        self.n_beta = len(self.regression.kept) - len(structure.lag_names)
        self.kept = self.regression.kept[self.n_time_columns : self.n_beta] - self.n_time_columns
        self._check_identified()
        self.jacobian = self._log_jacobian(scale)

    def _time_effects_are_latent(self, terms: Terms, wanted: bool | None) -> bool:
        """Return whether there are time effects that are latent values, and not columns of X.

        Both forms give the same likelihood. Unless one is `wanted`, the cheaper is taken.
        """
        structure = self.structure
        if not structure.time_effects:
            return False
        if wanted is not None:
            return wanted
        if self.dependence.times is not None:  # the sparse equations assume even steps
            return False
        return time_effects.is_long(terms, structure.unit_effects.per_unit, structure.uses_w)

    def _check_identified(self) -> None:
        """Raise `ModelError` if fixed effects absorb the lag, or the observations are too few."""
        if self.structure.spatial_lag and len(self.terms.names) - 1 not in self.regression.kept:
            raise ModelError(
                "The effects absorb the spatial lag of the response. Leave out either."
            )
        n_params = len(self.kept) + len(self.parameters) + 1
        if self.nobs < n_params:
            raise ModelError(
                f"The data cannot identify the model: it has {self.nobs} observations for "
                f"{n_params} parameters. Drop some regressors."
            )

    def _log_jacobian(self, scale: np.ndarray | None) -> float:
        """Return the constant that the `Likelihood` of the scaled data lacks to be `llf`.

        Scaling adds ``log scale_i`` for each observation of unit i. With time effects D, the
        likelihood is that of contrasts which are orthonormal on the data's own scale, and so has
        ``log det(D'D) / 2`` for the unscaled D. As columns they are part of Q, which has already
        accounted for the scaled D; only the ratio of the two determinants is then left.
        """
        total = float(np.log(self.scale) @ self.structure.counts(self.gaps))
        if self.structure.unit_effects.blocks:
            total += self.structure.unit_effects.prior_determinant(self.W)
        if levels := self.regression.effects.levels:
            if scale is not None:
                levels = replace(levels, scale=np.ones(self.gaps.n_units))
            total += levels.logdet / 2
        elif self.n_time_columns and scale is not None:
            unscaled = self.regress(None).triangle.diagonal()[: self.n_time_columns]
            scaled = self.regression.triangle.diagonal()[: self.n_time_columns]
            total += float(np.log(np.abs(unscaled / scaled)).sum())
        return total

    def regress(self, scale: np.ndarray | None, dummies: np.ndarray | None = None) -> Regression:
        """Return the least squares fit, as ``[Q r]``, with each unit's rows multiplied by `scale`.

        Fixed effects are taken out first. If told which columns are `dummies`, it warns of near
        collinearity that they do not explain.
        """
        design = self.raw if scale is None else self.raw.scaled(scale)
        fixed_units = bool(self.structure.unit_effects.periods_lost)
        levels = None
        if self.latent_time_effects:
            row_scale = np.ones(design.n_units) if scale is None else scale
            levels = Levels(self.gaps, row_scale, fixed_units)
        effects = AbsorbedEffects(fixed_units, self.n_time_columns, levels)
        return orthonormalise(design, self.terms.names, effects, dummies)

    @property
    def can_be_clustered(self) -> bool:
        """Whether any time effects are or may be columns, which a jackknife needs to refit them."""
        return not self.latent_time_effects or time_effects.fit_as_columns(self._arguments[0])

    def recast(self, latent: bool) -> Problem:
        """Return the same problem with any time effects `latent`, or else as columns of X.

        Clustering needs the columns, and loaded results need the form in which they were saved.
        """
        if not self.structure.time_effects or latent == self.latent_time_effects:
            return self
        with quietly():  # this one has given the warnings
            return Problem(*self._arguments, latent)

    # The likelihood.

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood of ``[Q r]``. One pass over the data gives the moments that it needs."""
        design, regression = self.regression.design, self.regression
        complete_panel = Likelihood.of_moments(
            moments(design, self.W.matrix), self.structure, design.n_units, design.n_periods
        )
        latent = self.choose_latent()
        lag_column = None
        if self.structure.spatial_lag:
            lag_column = regression.offset[-1], -regression.triangle[-1, -1]
        return replace(
            complete_panel,
            nobs=self.nobs,
            latent=latent,
            latent_forms=latent.forms if latent else (),
            n_time_columns=self.n_time_columns,
            lag_column=lag_column,
        )

    def logdet(self, report: Callable[[], None] = lambda: None) -> LogDet:
        """Return a new approximation of f, so that no result depends on what was computed before.

        `report` is called after each factorisation, for the progress bar.
        """
        return self.structure.logdet(self.W, report)

    def logdet_inside(self, free: np.ndarray, argument: str) -> LogDet:
        """Return a new approximation of f that is valid at the `free` parameters a user gave.

        Raise `InputError`, naming the user's `argument`, if they are outside the stationary region.
        """
        logdet = self.logdet()
        if not search.is_inside(self.parameters, free, logdet):
            regions = (block.region(logdet.spectrum.ends) for block in self.parameters.blocks)
            raise InputError(
                f"{argument} has dependence parameters {free.tolist()} outside the stationary "
                f"region: {'; '.join(filter(None, regions))}."
            )
        return logdet

    def evaluate(self, free: np.ndarray, axes: np.ndarray | None = None) -> Evaluation:
        """Evaluate the likelihood at `free` parameters that are known to be in their region.

        The quadratic form, and so beta and sigma2, are exact. f is only the first approximation,
        as no factorisation is spent on it. Derivatives are along the columns of `axes`, by default
        in the free parameters themselves.
        """
        logdet = self.logdet()
        logdet.widen(self.parameters.spatial_coefficients(free))
        return self.likelihood.at(Jet.variables(free, axes), logdet.spectrum)

    def process(self, theta: Theta, ends: Ends) -> Process:
        """Return the scaled errors' process at `theta`, given bounds on W's eigenvalues.

        Whitening, forecasts and simulation run on it.
        """
        return Process(self.W, self.dependence, theta, ends)

    # The likelihood as a function of the user's `params`.

    def split(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the three parts of `params`: beta, the free parameters and sigma2."""
        return params[: len(self.kept)], params[len(self.kept) : -1], float(params[-1])

    def _residual_coef(self, evaluation: Evaluation, beta: np.ndarray) -> np.ndarray:
        """Return the v for which ``[Q r] @ v`` is the residual of the user's `beta`.

        ``params`` has no time effects, so any that are columns take their generalised least squares
        values given beta. A lag's delta is that of the `evaluation`.
        """
        delta = [evaluation.point[name].value for name in self.structure.lag_names]
        coefficients = np.concatenate([np.zeros(self.n_time_columns), beta, delta])
        v = self.regression.residual_coef(coefficients)
        return evaluation.completed(v[self.n_time_columns :])

    def coefficients(self, params: np.ndarray) -> np.ndarray:
        """Return the coefficient of every column of X at `params`, for predicting and simulating.

        They are any time columns' (at their best, given beta), then beta, then any lag's delta.
        """
        beta, free, _ = self.split(params)
        if self.n_time_columns:
            return self.regression.beta(self._residual_coef(self.evaluate(free), beta))
        point = self.parameters.at(free)
        return np.append(beta, [point[name] for name in self.structure.lag_names])

    def loglike(self, params: np.ndarray) -> float:
        """Return equation (4) at `params`, exactly; minus infinity outside the parameter space."""
        beta, free, sigma2 = self.split(params)
        logdet = self.logdet()
        if not (sigma2 > 0 and search.is_inside(self.parameters, free, logdet)):
            return -np.inf
        evaluation, _ = search.evaluate(self.likelihood, logdet, free, order=0)
        v = self._residual_coef(evaluation, beta)
        return evaluation.loglike(float(v @ evaluation.gram @ v), sigma2) + self.jacobian

    def derivatives(self, params: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the score and the Hessian of `loglike` in `params`.

        They are computed in Q's coefficients and along scaled axes of the free parameters, where
        they are well conditioned, and then transformed linearly. The Hessian is exact only if
        `order` is 2; a score alone needs fewer factorisations.
        """
        beta, free, sigma2 = self.split(params)
        if not sigma2 > 0:
            raise InputError(f"params has sigma2 = {sigma2}; it must be positive.")
        logdet = self.logdet_inside(free, "params")

        # The derivative at phi = 0 is one-sided, so it is taken just inside. On uneven dates that
        # of gamma**d at gamma = 0 may be infinite, and is given as NaN.
        at_zero = self.parameters.resting(free)
        is_gamma = np.array([name == "gamma" for name in self.parameters.names], dtype=bool)
        infinite = at_zero & is_gamma
        free = free + 1e-6 * (at_zero & ~is_gamma)
        evaluation, axes = search.evaluate(self.likelihood, logdet, free, order)
        score, hessian = evaluation.derivatives(self._residual_coef(evaluation, beta), sigma2)

        # Profile out the m time columns, whose score is zero.
        m, k = self.n_time_columns, len(self.kept)
        through_time = hessian[m:, :m] @ np.linalg.solve(hessian[:m, :m], hessian[:m, m:])
        score, hessian = score[m:], hessian[m:, m:] - through_time

        # `change` is the derivative of those coordinates in params. Q's coefficients are
        # ``triangle @ (beta, delta)``, and a lag's delta is the first free parameter.
        triangle = self.regression.triangle[m : m + k, m:]
        change = block_diag(triangle[:, :k], np.linalg.inv(axes + np.diag(infinite)), 1.0)
        change[:, k + np.flatnonzero(infinite)] = np.nan
        change[:k, k : triangle.shape[1]] = triangle[:, k:]
        return score @ change, change.T @ hessian @ change

    def reduced_form(self, point: Point) -> Callable[[np.ndarray], np.ndarray]:
        """Return the map from ``X_t beta + u_t`` to y_t: ``(I - delta W)^-1``, or the identity.

        It acts on the data's own scale, on arrays whose first axis is the unit.
        """
        if not self.structure.spatial_lag:
            return np.asarray
        return self.W.unbalanced.factor(point["delta"]).solve

    # Gaps and effects. The paper's own case needs none of the rest.

    def choose_latent(self) -> Latent | None:
        """Return the quickest exact way to integrate out the latent values; None if there are none.

        The effects of a complete panel may have a closed form, and so has all that is latent in a
        model without W. Everything else takes the general path, `marginal`.
        """
        effects, design = self.structure.unit_effects, self.regression.design
        if self.latent_time_effects:
            return self.marginal()
        if not len(self.gaps) and self.dependence.times is None:
            if not effects.per_unit:
                return None
            return effects.closed_form(design, self.W, self.dependence) or self.marginal()
        if not self.structure.uses_w:
            prior = effects.prior(self.W, self.dependence)
            return Serial(design, self.loadings, prior, self.dependence.times)
        return self.marginal()

    @cached_property
    def loadings(self) -> Loadings:
        """A in ``y = X beta + A b + u``: an indicator column for each of the latent values b."""
        effects = self.structure.unit_effects
        if not self.latent_time_effects:
            return Loadings(self.gaps, effects.per_unit)
        coding = time_effects.latent_coding(self.gaps, effects.per_unit, effects.periods_lost)
        return Loadings(self.gaps, effects.per_unit, coding, self.scale)

    def marginal(self) -> Marginal:
        """Return the general way to integrate out latent values, by factorising their precision.

        Raise `LimitError` if that factor would be too large. The data are not read yet.
        """
        return Marginal(
            self.regression.design,
            self.W,
            self.dependence,
            self.structure.moment_weights(self.gaps.n_periods),
            self.loadings,
            self.structure.unit_effects.prior(self.W, self.dependence),
        )

    @cached_property
    def _general_path(self) -> Marginal:
        """The latent values' sparse equations, which give their variances after any kind of fit."""
        latent = self.likelihood.latent
        return latent if isinstance(latent, Marginal) else self.marginal()

    @cached_property
    def unidentified_signs(self) -> list[SignChange]:
        """The sets of parameters whose joint change of sign the gaps leave undetectable.

        If only every other period is observed, for example, gamma and -gamma fit equally well.
        """
        if not len(self.gaps):
            return []
        return unidentified_signs(self.gaps, self.W.matrix, self.structure)

    def projected(self, point: Point, right: np.ndarray) -> Design:
        """Return the columns ``[Q r] @ right`` less the latent values that fit each best.

        The effects are thereby removed, and each gap holds its best linear prediction. With
        ``right = residual_coef`` these are the estimated errors u, ready to be whitened.
        """
        design, latent = self.regression.design, self.likelihood.latent
        return latent.projected(design, point, right) if latent else design.times_matrix(right)

    def prior_rows(self, point: Point, right: np.ndarray) -> np.ndarray | None:
        """Return the N rows that random effects add to the whitened ``[Q r] @ right``, or None.

        They are the columns' fitted effects, whitened by the prior. Only with them do the whitened
        rows' cross-products add up to the likelihood's quadratic form.
        """
        latent = self.likelihood.latent
        return latent.prior_rows(point, right) if latent else None

    def posterior(self, point: Point) -> Posterior:
        """Return the distribution of the errors in the fitted gap values and effects, given beta.

        It gives the standard errors of fills and effects. Their precision is factorised only if
        one of those is asked for.
        """

        def factorise() -> Factorisation:
            """Factorise the latent values' precision, with a ridge if rounding made it singular."""
            system = self._general_path.system
            try:
                return system.factor(point)
            except np.linalg.LinAlgError:  # in a corner of the region, effects look like errors
                return system.precision.factor_lifted(system.weights(point))

        if isinstance(latent := self.likelihood.latent, Serial):
            return latent.posterior(point, factorise)
        return Posterior(self.loadings, factorise)

    def level_variances(self, point: Point) -> np.ndarray:
        """Return the (T,) variances over sigma2, given beta, of time effects that are latent.

        They are the diagonal of ``C P^-1 C'``, where P is the latent values' precision and C takes
        those values to each period's effect.
        """
        system = self._general_path.system
        return inverse_squares(
            system.precision.at(system.weights(point)), self.loadings.to_time_effects
        )
