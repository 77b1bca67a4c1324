"""A design, W and a structure, tied into one estimation problem on the scale of the data.

This is equation (1) with the errors of equation (2), and the way into the core.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from stqmle.core import search
from stqmle.core.dependence import DEPENDENCE
from stqmle.core.estimation import Estimate
from stqmle.core.latent.latent_values import Posterior
from stqmle.core.latent.marginal import Marginal
from stqmle.core.latent.serial.block import Serial
from stqmle.core.likelihood import Evaluation, Likelihood
from stqmle.core.parameters import Point, Theta
from stqmle.core.process import Process
from stqmle.core.sign_identification import Mirror, unidentified_signs, upright
from stqmle.core.structure import Structure
from stqmle.core.variants.time_effects import fit_as_columns
from stqmle.design.gaps import Gaps
from stqmle.design.levels import Levels
from stqmle.design.matrix import Design
from stqmle.design.rank import Absorbing
from stqmle.design.regression import Regression, dummy_columns, orthonormalise, warn_of_rounding
from stqmle.design.terms import Terms
from stqmle.errors import InputError, ModelError, quietly
from stqmle.linalg.cholesky import Factorisation
from stqmle.linalg.inverse import inverse_squares
from stqmle.linalg.jet import Jet
from stqmle.linalg.logdet import LogDet
from stqmle.linalg.spectrum import Ends
from stqmle.linalg.weight_matrix import WeightMatrix


class Problem:
    """The likelihood of ``params = (beta, the free parameters, sigma2)``.

    Parameters
    ----------
    terms : Terms
        The response and the design.
    space : WeightMatrix
        W, as it acts on the scaled data.
    structure : Structure
        Which likelihood is meant.
    scale : ndarray, optional
        What each unit's data are multiplied by to give its innovations the variance sigma2.
    latent : bool, optional
        Whether any time effects are latent, and not columns; by default, whichever is cheaper.

    Attributes
    ----------
    terms : Terms
        The design with the variants' columns: `n_time_columns` ones first, and a lag last.
    kept : ndarray
        The caller's columns that the effects do not absorb, whose coefficients are in ``params``.
    n_beta : int
        The coefficients that are profiled out: the hidden ones, and those.
    n_time_effects : int
        How many observations the time effects use up, whether they are columns or latent.
    """

    def __init__(
        self,
        terms: Terms,
        W: WeightMatrix,
        structure: Structure,
        scale: np.ndarray | None = None,
        latent: bool | None = None,
    ) -> None:
        self._given = terms, W, structure, scale
        self.scale = np.ones(terms.n_units) if scale is None else scale
        structure = structure.at_times(terms.times).for_length(terms, self.scale, latent)
        self.W, self.structure = W, structure
        self.dependence, self.parameters = structure.dependence, structure.parameters
        self.gaps = Gaps.of(terms)
        structure.check(W, self.gaps)
        self.terms, self.n_time_columns = structure.extend(terms, W)
        self.raw, counts = Design.from_terms(self.terms), structure.counts(self.gaps)
        self.n_time_effects = structure.periods.count(
            self.gaps, structure.unit_effects.periods_lost
        )
        self.nobs = int(counts.sum()) - self.n_time_effects
        self.regression = self.regress(scale, dummy_columns(self.terms))
        warn_of_rounding(self.regression, self.raw, self.terms.names, structure.fixed_effects)
        kept, tied = self.regression.kept, len(structure.lag.names)
        if tied and len(self.terms.names) - 1 not in kept:
            raise ModelError(
                "The effects absorb the spatial lag of the response. Leave out either."
            )
        self.n_beta = len(kept) - tied
        self.kept = kept[self.n_time_columns : self.n_beta] - self.n_time_columns
        if self.nobs <= (count := len(self.kept) + len(self.parameters)):
            raise ModelError(
                f"The data cannot identify the model: it has {self.nobs} observations for "
                f"{count + 1} parameters. Drop some regressors."
            )
        self.jacobian = float(
            np.log(self.scale) @ counts
        ) + structure.unit_effects.prior_determinant(W)
        # The contrasts that are free of time effects are orthonormal on the data's own scale.
        if levels := self.regression.effects.levels:
            plain = levels if scale is None else replace(levels, scale=np.ones(terms.n_units))
            self.jacobian += plain.logdet / 2
        elif self.n_time_columns and scale is not None:
            own, scaled = (
                each.triangle.diagonal()[: self.n_time_columns]
                for each in (self.regress(None), self.regression)
            )
            self.jacobian += float(np.log(np.abs(own / scaled)).sum())

    def regress(self, scale: np.ndarray | None, dummies: np.ndarray | None = None) -> Regression:
        """Return the least squares regression, with each unit's rows multiplied by `scale`."""
        design, within = (
            self.raw if scale is None else self.raw.scaled(scale),
            bool(self.structure.unit_effects.periods_lost),
        )
        levels = None
        if self.structure.periods.latent:
            levels = Levels(self.gaps, np.ones(design.n_units) if scale is None else scale, within)
        return orthonormalise(
            design, self.terms.names, Absorbing(within, self.n_time_columns, levels), dummies
        )

    @property
    def can_be_clustered(self) -> bool:
        """Whether any time effects may be columns, as a jackknife needs."""
        return not self.structure.periods.latent or fit_as_columns(self._given[0])

    def recast(self, latent: bool) -> Problem:
        """Return the same problem with any time effects `latent`, or as columns."""
        if not self.structure.periods.option or latent == self.structure.periods.latent:
            return self
        with quietly():  # this one has given the warnings
            return Problem(*self._given, latent)

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood of the scaled data, after one pass over them."""
        return Likelihood.build(self.regression, self.W, self.structure)

    @cached_property
    def unidentified_signs(self) -> list[Mirror]:
        """The signs that the gaps hide. The fit takes the first of each to be positive."""
        return unidentified_signs(self.gaps, self.W.matrix, self.structure)

    @cached_property
    def _marginal(self) -> Marginal:
        latent, design = self.likelihood.latent, self.regression.design
        return latent if isinstance(latent, Marginal) else self.structure.marginal(design, self.W)

    def posterior(self, point: Point) -> Posterior:
        """Return the distribution of the errors in the fitted gap values and effects."""

        def factorise() -> Factorisation:
            system = self._marginal.system
            try:
                return system.factor(point)
            except np.linalg.LinAlgError:  # in a corner of the region, effects look like errors
                return system.precision.factor_lifted(system.weights(point))

        if isinstance(latent := self.likelihood.latent, Serial):
            return latent.posterior(point, factorise)
        return Posterior(self.structure.loadings(self.gaps), factorise)

    def level_variances(self, point: Point) -> np.ndarray:
        """Return the (T,) variances over sigma2, given beta, of latent time effects."""
        system, rows = self._marginal.system, self.structure.loadings(self.gaps).levels
        return inverse_squares(system.precision.at(system.weights(point)), rows)

    def logdet(self, report: Callable[[], None] = lambda: None) -> LogDet:
        """Start learning the log-determinant afresh, so that no result depends on earlier calls."""
        return self.structure.logdet(self.W, report)

    def logdet_inside(self, free: np.ndarray, argument: str) -> LogDet:
        """Return `logdet`, after checking that the parameters in `argument` are in their region."""
        logdet = self.logdet()
        if not search.is_inside(self.parameters, free, logdet):
            regions = (block.region(logdet.spectrum.ends) for block in self.parameters.blocks)
            raise InputError(
                f"{argument} has dependence parameters {free.tolist()} outside the stationary "
                f"region: {'; '.join(filter(None, regions))}."
            )
        return logdet

    def evaluate(self, free: np.ndarray, axes: np.ndarray | None = None) -> Evaluation:
        """Evaluate the quadratic form at free parameters that are known to be in their region."""
        logdet = self.logdet()
        logdet.widen(self.parameters.spatial_coefficients(free))
        return self.likelihood.at(Jet.variables(free, axes), logdet.spectrum)

    def _search(
        self, logdet: LogDet, start: np.ndarray | None, maxiter: int, report: Callable[[], None]
    ) -> search.Maximum:
        """Find the highest peak."""
        likelihood = self.likelihood
        if self.dependence.times is None:
            return search.search(likelihood, logdet, start, maxiter, report, everywhere=True)
        # The survey of the region assumes even steps, so climb from each starting point.
        starts = [start] * (start is not None) + self.parameters.starts(logdet.spectrum.ends)
        if not maxiter:
            return search.search(likelihood, logdet, starts[0], maxiter, report)
        # Beside a very short interval the likelihood all but jumps at gamma = 0. So that edge is
        # searched on its own, and is preferred in a tie.
        edge = replace(likelihood, structure=replace(self.structure, dependence=DEPENDENCE["none"]))
        best = search.search(edge, logdet, None if edge.parameters else np.zeros(0), maxiter)
        best = replace(best, free=np.append(0.0, best.free))
        for each in starts:
            other = search.search(likelihood, logdet, each, maxiter, report)
            if self.evaluate(other.free).profile > self.evaluate(best.free).profile + 1e-6:
                best = other
        return best

    def fit(
        self, start: np.ndarray | None, maxiter: int, report: Callable[[], None] = lambda: None
    ) -> tuple[Estimate, Evaluation]:
        """Maximise the likelihood, from the free parameters `start` if given."""
        logdet = self.logdet(report) if start is None else self.logdet_inside(start, "start_params")
        if self.structure.initial.periods_lost and self.n_beta:
            # Dropping the first period can cost the design its rank; any theta shows whether.
            anywhere = self.parameters.free(np.ones(len(self.parameters)), logdet.spectrum.ends)
            if (
                np.linalg.eigvalsh(self.evaluate(anywhere).gram[: self.n_beta, : self.n_beta])[0]
                < 1e-12
            ):
                raise ModelError(
                    "The regressors are collinear without the first period, which "
                    "initial='conditional' leaves out: there is room for one period dummy fewer. "
                    "Drop some regressors."
                )
        maximum = self._search(logdet, start, maxiter, report)
        image = self.parameters.pick(
            upright(self.parameters.at(maximum.free), self.unidentified_signs)
        )
        if maxiter and (image != maximum.free).any():
            logdet.widen(self.parameters.spatial_coefficients(image))
            again = search.search(self.likelihood, logdet, image, maxiter, report)
            maximum = replace(again, iterations=maximum.iterations + again.iterations)
        try:
            found, axes = search.evaluate(self.likelihood, logdet, maximum.free, 2)
            information, resting = found.information(), self.parameters.resting(maximum.free)
        except np.linalg.LinAlgError:
            raise search.degenerate(self.likelihood) from None
        information[:-1, :-1] += np.diag(resting)  # their axes are zero
        estimate = Estimate(
            self.regression.beta(found.residual_coef)[: self.n_beta],
            maximum.free,
            found.sigma2,
            found.profile + self.jacobian,
            dict(found.point.numbers()),
            axes,
            information,
            found.slopes,
            logdet.spectrum.ends,
            logdet.inner_ends,
            maximum.converged,
            maximum.on_boundary,
            maximum.iterations,
            logdet.method,
            logdet.factorisations,
        )
        return estimate, found

    def split(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return beta, the free parameters and sigma2."""
        return params[: len(self.kept)], params[len(self.kept) : -1], float(params[-1])

    def _direction(self, found: Evaluation, beta: np.ndarray) -> np.ndarray:
        """Return the residual's direction at `beta`, with the hidden coefficients at their best."""
        tied = [found.point[name].value for name in self.structure.lag.names]
        given = self.regression.residual_coef(
            np.concatenate([np.zeros(self.n_time_columns), beta, tied])
        )
        return found.completed(given[self.n_time_columns :])

    def coefficients(self, params: np.ndarray) -> np.ndarray:
        """Return those of all the columns kept: time effects, beta and a lag."""
        beta, free, _ = self.split(params)
        if not self.n_time_columns:
            return np.append(beta, [self.parameters.at(free)[n] for n in self.structure.lag.names])
        return self.regression.beta(self._direction(self.evaluate(free), beta))

    def loglike(self, params: np.ndarray) -> float:
        """Return the log-likelihood, which is minus infinity outside the parameter space."""
        beta, free, sigma2 = self.split(params)
        logdet = self.logdet()
        if not (sigma2 > 0 and search.is_inside(self.parameters, free, logdet)):
            return -np.inf
        point, _ = search.evaluate(self.likelihood, logdet, free, 0)
        v = self._direction(point, beta)
        return point.loglike(float(v @ point.gram @ v), sigma2) + self.jacobian

    def derivatives(self, params: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the score and the Hessian; the Hessian is exact only if `order` is 2."""
        beta, free, sigma2 = self.split(params)
        if not sigma2 > 0:
            raise InputError(f"params has sigma2 = {sigma2}; it must be positive.")
        logdet = self.logdet_inside(free, "params")
        # The derivative at phi = 0 is one-sided. That of gamma**d at gamma = 0 may be infinite.
        resting = self.parameters.resting(free)
        steep = resting & np.array([name == "gamma" for name in self.parameters.names], dtype=bool)
        free = free + 1e-6 * (resting & ~steep)
        found, axes = search.evaluate(self.likelihood, logdet, free, order)
        score, hessian = found.derivatives(self._direction(found, beta), sigma2)
        p, n, triangle = self.n_time_columns, self.n_beta, self.regression.triangle
        hessian = hessian[p:, p:] - hessian[p:, :p] @ np.linalg.solve(
            hessian[:p, :p], hessian[:p, p:]
        )
        change = block_diag(triangle[p:n, p:n], np.linalg.inv(axes + np.diag(steep)), 1.0)
        change[:, n - p + np.flatnonzero(steep)] = np.nan
        change[: n - p, n - p : len(triangle) - p] = triangle[p:n, n:]  # a lag is the first of them
        return score[p:] @ change, change.T @ hessian @ change

    def projected(self, point: Point, right: np.ndarray) -> Design:
        """Return ``[Q r] @ right`` less its latent effects, with its gaps at their best fill."""
        return self.likelihood.latent.projected(self.regression.design, point, right)

    def process(self, theta: Theta, ends: Ends) -> Process:
        """Return the process of the scaled errors."""
        return Process(self.W, self.dependence, theta, ends)
