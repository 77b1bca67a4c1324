"""The data, W and a structure, tied into one likelihood of ``params = (beta, free, sigma2)``.

The panel has N units and T periods, and its *gaps* are the cells that are not observed. A
`Structure` is the choice of model. The *free* parameters are those that the search runs over: the
unrestricted ones of theta = (lambda, gamma, rho), with delta before them and phi after them if the
model has these. delta is the coefficient of a spatial lag ``W y_t`` (not the paper's vector of all
parameters), and phi the variance of random unit effects over sigma2. A *point* is a dict of them by
name, restricted ones too. `stqmle.core.estimation` maximises this likelihood.

A `Problem` is set up in three steps, none of which depends on theta:

1. Time effects and a spatial lag, if any, add their columns to X: the first `n_time_columns`, and
   the last. `terms` describes the result, and `raw` is its ``[X y]``.
2. Each unit's rows are multiplied by its `scale`, so that all innovations have one variance.
   `jacobian` is the constant that turns the scaled data's log-likelihood into the data's. `W` acts
   on the scaled data, and `W.unbalanced` is the matrix that does the same to the user's own.
3. ``[X y]`` is recast as ``[Q r]``: Q is an orthonormal basis of X, and r is the least squares
   residual. This keeps the digits that cross-products of the raw columns would lose. `regression`
   holds ``[Q r]`` as its `design`, with ``X = Q triangle`` and ``y = Q offset + r``. A column that
   fixed effects absorb is dropped, and `kept` lists the user's columns that remain, one for each
   entry of the beta in ``params``. `n_beta` counts those and the time columns.

With fixed unit or time effects, the likelihood is that of the *contrasts*: orthonormal combinations
of the observations that are free of the effects. Fixed unit effects so cost each unit an
observation. `unit_effects.periods_lost` is 1 for them alone, and serves as the flag for them.

The residual of any beta is then ``[Q r] @ v`` for a vector v that ends in 1, its `residual_coef`.
The `Likelihood` works in those coordinates, and the methods here translate to and from the user's.
An `Evaluation` is its value at one point. Its determinant is made of ``f(c) = log det(I - cW)``,
which a `LogDet` approximates by its `spectrum` and, by factorisations, makes exact where it is
asked to. The c that a point needs are its *spatial coefficients*. They must lie between the
reciprocals of W's extreme eigenvalues, of which a `LogDet` starts with mere bounds.

Unit effects and the values in gaps are *latent*: `stqmle.core.latent` integrates them out. So are
the time effects of a long record (`latent_time_effects`), which are then not columns. With b for
all latent values, the model is ``y = X beta + A b + u``, where the matrix A (not the paper's) is
the `loadings`. Given the data, b has the precision ``P / sigma2``. A `Latent` is a way to integrate
b out: by a closed form, or by the *general path*, `Marginal`, whose `system` builds and factorises
the sparse P. The paper's own case has nothing latent.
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
        """Check that the model suits the data, and take the three steps that lead to ``[Q r]``.

        `terms` is the response and the design. `scale` is (N,), or None for ones. Any time effects
        are latent or are columns as `latent_time_effects` says; by default, whichever is cheaper.
        Raise `ModelError` if the model has no exact likelihood or is not identified. The
        `likelihood` itself takes another pass over the data, and is built at its first use.
        """
        self._arguments = terms, W, structure, scale
        self.W = W
        # On unevenly spaced dates, the errors become an AR(1) in continuous time.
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
            fixed_units = structure.unit_effects.periods_lost
            self.terms = time_effects.with_time_columns(terms, fixed_units)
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

        Both forms give the same likelihood. If `wanted` is True or False, it decides. Otherwise the
        cheaper form is taken, except that unevenly spaced dates need the columns.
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
        last_column = len(self.terms.names) - 1  # the lag, if there is one
        if self.structure.spatial_lag and last_column not in self.regression.kept:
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
        """Return the constant that turns the scaled data's log-likelihood into the reported one.

        It does not move the estimates, but makes `llf` comparable between models. Its parts are:

        - ``log scale_i`` for each observation, or contrast, of unit i.
        - For random effects, the constant in half the log-determinant of their prior precision.
        - For time effects with the dummies D, ``log det(D'D) / 2`` of the unscaled D, since the
          likelihood is that of contrasts which are orthonormal on the data's own scale. Latent time
          effects need all of this term. As columns they are part of Q, which has already accounted
          for the scaled D, so only the ratio of the two determinants is left.

        `scale` is the constructor's argument. It tells whether the data were scaled at all: it is
        None if not, where `self.scale` has ones.
        """
        total = float(np.log(self.scale) @ self.structure.counts(self.gaps))
        if self.structure.unit_effects.blocks:  # only random effects have a parameter
            total += self.structure.unit_effects.prior_determinant(self.W)
        if levels := self.regression.effects.levels:  # the dummies of latent time effects
            if scale is not None:
                levels = replace(levels, scale=np.ones(self.gaps.n_units))
            total += levels.logdet / 2  # log det(D'D) / 2
        elif self.n_time_columns and scale is not None:
            # D comes first in X, so det(D'D) is the squared product of its diagonal in `triangle`.
            unscaled = self.regress(None).triangle.diagonal()[: self.n_time_columns]
            scaled = self.regression.triangle.diagonal()[: self.n_time_columns]
            total += float(np.log(np.abs(unscaled / scaled)).sum())
        return total

    def regress(self, scale: np.ndarray | None, dummies: np.ndarray | None = None) -> Regression:
        """Return the least squares fit, as ``[Q r]``, with each unit's rows multiplied by `scale`.

        This is step 3 of the set-up. It is repeated with another `scale`, or with None for no
        scaling, where a result is needed on another scale. Fixed unit effects and latent time
        effects are taken out first.

        If `dummies` is given, a column that nearly repeats others draws a warning. `dummies` marks
        the columns of X that are dummies. A column that nearly repeats those alone is exempt, as it
        is merely far from zero, like a year beside an intercept.
        """
        design = self.raw if scale is None else self.raw.scaled(scale)
        fixed_units = bool(self.structure.unit_effects.periods_lost)  # only fixed effects lose one
        levels = None  # the period dummies of latent time effects, which are never written out
        if self.latent_time_effects:
            row_scale = np.ones(design.n_units) if scale is None else scale
            levels = Levels(self.gaps, row_scale, fixed_units)
        effects = AbsorbedEffects(fixed_units, self.n_time_columns, levels)
        return orthonormalise(design, self.terms.names, effects, dummies)

    @property
    def can_be_clustered(self) -> bool:
        """Whether clustered covariances are available, as far as any time effects are concerned.

        Their jackknife refits those effects without each cluster, and needs them as columns. So
        this is False only if they are latent, and as columns would exceed the limit on columns.
        """
        given_terms = self._arguments[0]  # before any columns were added
        return not self.latent_time_effects or time_effects.fit_as_columns(given_terms)

    def recast(self, latent: bool) -> Problem:
        """Return the same problem with any time effects `latent`, or else as columns of X.

        Clustering needs the columns, and loaded results need the form in which they were saved. If
        the form is another than this one's, the problem is set up again from the same arguments.
        """
        if not self.structure.time_effects or latent == self.latent_time_effects:
            return self
        with quietly():  # this one has given the warnings
            return Problem(*self._arguments, latent)

    # The likelihood.

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood of ``[Q r]``, which the search maximises.

        One pass over the data gives the 13 matrices of cross-products (moments) from which equation
        (10) follows at any theta. That is the complete panel's likelihood, to which are added the
        terms for any latent values, time columns and lag.
        """
        design, regression = self.regression.design, self.regression
        complete_panel = Likelihood.of_moments(
            moments(design, self.W.matrix), self.structure, design.n_units, design.n_periods
        )
        latent = self.choose_latent()
        lag_column = None
        if self.structure.spatial_lag:
            # The lag's entry in v is the first of these plus delta times the second.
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
        """Evaluate the likelihood cheaply, at `free` parameters known to be in their region.

        It is for callers that need the quadratic form, and so beta and sigma2, which are exact. f
        is only the first approximation, as no factorisation is spent on it. Derivatives are along
        the columns of `axes`, by default in the free parameters themselves.
        """
        logdet = self.logdet()
        # `free` may be outside the region that mere bounds give; if so, find W's eigenvalue itself.
        logdet.widen(self.parameters.spatial_coefficients(free))
        return self.likelihood.at(Jet.variables(free, axes), logdet.spectrum)

    def process(self, theta: Theta, ends: Ends) -> Process:
        """Return the scaled errors' process, equation (2), at `theta`.

        Whitening, forecasts and simulation run on it. `ends` are bounds on W's eigenvalues.
        """
        return Process(self.W, self.dependence, theta, ends)

    # The likelihood as a function of the user's `params`.

    def split(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the three parts of `params`: beta, the free parameters and sigma2."""
        return params[: len(self.kept)], params[len(self.kept) : -1], float(params[-1])

    def _residual_coef(self, evaluation: Evaluation, beta: np.ndarray) -> np.ndarray:
        """Return the v for which ``[Q r] @ v`` is the residual of the user's `beta`.

        The likelihood at a user's ``params`` is taken at this v. ``params`` has no time effects, so
        any that are columns take their generalised least squares values given beta. A lag's delta
        is that of the `evaluation`.
        """
        delta = [evaluation.point[name].value for name in self.structure.lag_names]
        coefficients = np.concatenate([np.zeros(self.n_time_columns), beta, delta])
        v = self.regression.residual_coef(coefficients)
        # `triangle` is upper triangular, so the zeros affect only the time columns' entries of v.
        # Those are dropped, and `completed` puts their best values in their place.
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
        """Return the score and the Hessian of `loglike` in `params`, which users may ask for.

        They are first computed in *working coordinates*, in which they are well conditioned:

        - the coefficients of Q's k columns for beta, after any time columns are profiled out;
        - a step along each column of `axes`, the p x p derivative of the free parameters in the
          unconstrained variables of the search (a column is short if the boundary is near);
        - sigma2.

        A lag's delta counts only among the free parameters, and its column of Q has no coordinate.
        The working coordinates are linear in `params`, so one matrix transforms both results. The
        Hessian is exact only if `order` is 2; a score alone needs fewer factorisations.

        Raise `InputError` outside the parameter space. On its edge, phi = 0 is moved just inside,
        and gamma = 0 on unevenly spaced dates gets NaN.
        """
        beta, free, sigma2 = self.split(params)
        if not sigma2 > 0:
            raise InputError(f"params has sigma2 = {sigma2}; it must be positive.")
        logdet = self.logdet_inside(free, "params")

        # The derivative at phi = 0 is one-sided, so it is taken just inside. On uneven dates that
        # of gamma**d at gamma = 0 may be infinite, and is given as NaN.
        at_zero = self.parameters.resting(free)  # which of those two are exactly zero
        is_gamma = np.array([name == "gamma" for name in self.parameters.names], dtype=bool)
        infinite = at_zero & is_gamma
        free = np.where(at_zero & ~is_gamma, 1e-6, free)
        evaluation, axes = search.evaluate(self.likelihood, logdet, free, order)
        score, hessian = evaluation.derivatives(self._residual_coef(evaluation, beta), sigma2)

        # Profile out the m time columns, whose score is zero.
        m, k = self.n_time_columns, len(self.kept)
        through_time = hessian[m:, :m] @ np.linalg.solve(hessian[:m, :m], hessian[:m, m:])
        score, hessian = score[m:], hessian[m:, m:] - through_time

        # `change` is the derivative of the working coordinates (rows) in params (columns). Q's k
        # coefficients are ``triangle @ beta``, or with a lag ``triangle @ (beta, delta)``.
        # A gamma that is held at zero has a zero axis, so a one is put there before inverting.
        triangle = self.regression.triangle[m : m + k, m:]
        change = block_diag(triangle[:, :k], np.linalg.inv(axes + np.diag(infinite)), 1.0)
        change[:, k + np.flatnonzero(infinite)] = np.nan
        if self.structure.spatial_lag:  # delta follows beta in params
            change[:k, k] = triangle[:, k]
        return score @ change, change.T @ hessian @ change

    def reduced_form(self, point: Point) -> Callable[[np.ndarray], np.ndarray]:
        """Return the map from ``X_t beta + u_t`` to y_t, to predict and simulate the response.

        It is ``(I - delta W)^-1`` with a spatial lag, and else the identity. It acts on arrays
        whose first axis is the unit. They are not multiplied by `scale`, so it uses the W of the
        user's own data, `W.unbalanced`. (That name has nothing to do with gaps in the panel.)
        """
        if not self.structure.spatial_lag:
            return np.asarray
        return self.W.unbalanced.factor(point["delta"]).solve

    # Gaps and effects. The paper's own case needs none of the rest.

    def choose_latent(self) -> Latent | None:
        """Return the quickest exact way to integrate out the latent values; None if there are none.

        Latent time effects always take the general path. Otherwise the unit effects of a complete,
        evenly spaced panel may have a closed form. In a model without W each unit is its own AR(1),
        and `Serial` has a closed form for gaps and effects; it also corrects for uneven dates, even
        if nothing is latent. Everything else takes the general path.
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
        """The matrix A of ``y = X beta + A b + u``, which says what cells each latent value enters.

        It has an indicator column for each gap and for each unit's effect, if there are effects.
        Latent time effects add columns that are a coding of the periods times the units' `scale`.
        """
        effects = self.structure.unit_effects
        if not self.latent_time_effects:
            return Loadings(self.gaps, effects.per_unit)
        coding = time_effects.latent_coding(self.gaps, effects.per_unit, effects.periods_lost)
        return Loadings(self.gaps, effects.per_unit, coding, self.scale)

    def marginal(self) -> Marginal:
        """Return the general way to integrate out latent values, by factorising their precision P.

        It serves whenever there is no closed form. It is given ``[Q r]``, what the errors'
        precision is made of (W, the restriction on theta, and the weights of equation (10)), A, and
        the effects' prior. Raise `LimitError` if P's factor would be too large. No data are read.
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
        """The general path for the latent values, whose P gives their variances after any fit.

        It is the likelihood's own, or a new one if the fit used a closed form that has no P.
        """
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
        """Return the columns ``[Q r] @ right``, each less the ``A b`` that fits it best at `point`.

        The effects are thereby removed, and each gap holds its best linear prediction, so the
        columns can be filtered to innovations as in a complete panel. With v as `right` they are
        the estimated errors u. If nothing is latent, nothing is subtracted.
        """
        design, latent = self.regression.design, self.likelihood.latent
        return latent.projected(design, point, right) if latent else design.times_matrix(right)

    def prior_rows(self, point: Point, right: np.ndarray) -> np.ndarray | None:
        """Return the N rows that random effects add to the regression ``[Q r] @ right``; else None.

        `right` is (k + 1) x m, and picks m combinations of the columns, such as the residual.
        Filtering these to innovations gives rows whose squares sum to the likelihood's quadratic
        form, but for a penalty that random effects add, as in ridge regression. The rows returned
        have that penalty as their squares. They are each column's fitted effects mu, made white:
        ``mu / sqrt(phi)``, or ``(I - lambda W) mu / sqrt(phi)`` for spatial effects. Cluster-robust
        covariances add up the rows of each cluster of units, and need these too.
        """
        latent = self.likelihood.latent
        return latent.prior_rows(point, right) if latent else None

    def posterior(self, point: Point) -> Posterior:
        """Return the distribution of the estimation errors in the fitted b, given beta and `point`.

        Its covariance is ``sigma2 P^-1``, which gives the standard errors of filled gaps and of
        effects. P is factorised only when that is needed, as `Serial`, the closed form of a model
        without W, has formulas of its own for some of them.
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

        They enter the standard errors of those effects and of predictions. They are the diagonal of
        ``C P^-1 C'``, where C (`to_time_effects`) takes b to each period's effect.
        """
        system = self._general_path.system
        return inverse_squares(
            system.precision.at(system.weights(point)), self.loadings.to_time_effects
        )
