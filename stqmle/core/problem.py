"""A design, weights and options, tied into one estimation problem on the scale of the data."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from stqmle.core import estimate as estimates
from stqmle.core.estimate import Estimate
from stqmle.core.likelihood import Likelihood
from stqmle.core.marginal import Marginal
from stqmle.core.process import Process
from stqmle.core.variant import Variant
from stqmle.design.matrix import Design
from stqmle.design.regression import orthonormalise
from stqmle.errors import InputError, ModelError
from stqmle.linalg.jet import Jet
from stqmle.linalg.logdet import LogDet, log_determinant
from stqmle.linalg.space import Space
from stqmle.panel.terms import Terms


class Problem:
    """The likelihood of ``params = (beta, the free ones of theta, sigma2)``.

    Parameters
    ----------
    terms : Terms
        The response and the design.
    space : Space
        W, as it acts on the scaled data.
    variant : Variant
        The likelihood's options.
    scale : ndarray, optional
        What each unit's data are multiplied by to give its innovations the variance sigma2.
    """

    def __init__(
        self, terms: Terms, space: Space, variant: Variant, scale: np.ndarray | None = None
    ) -> None:
        self.space, self.variant, self.dependence = space, variant, variant.dependence
        self.raw = Design.from_terms(terms)
        self.gaps = gaps = self.raw.gaps
        variant.check(space.is_symmetric, space.degree is not None, gaps)
        self.nobs = variant.nobs(gaps)
        self.scale = np.ones(terms.n_units) if scale is None else scale
        self.scaled = self.raw if scale is None else self.raw.scaled(scale)
        self.regression = orthonormalise(self.scaled, terms.names, variant.unit_effects)
        self.n_beta = len(self.regression.kept)
        if self.nobs <= self.n_beta + len(self.dependence.free):
            raise ModelError(
                f"The data cannot identify the model: it has {self.nobs} observations for "
                f"{self.n_beta + len(self.dependence.free) + 1} parameters. Drop some regressors."
            )
        lost = variant.unit_effects or not variant.stationary
        self.jacobian = float(np.log(self.scale) @ (gaps.n_periods - lost - gaps.per_unit()))

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood of the scaled data, after one pass over them."""
        return Likelihood.build(self.regression.design, self.space, self.variant)

    @cached_property
    def marginal(self) -> Marginal | None:
        """The joint precision of the gap values and effects; None if there are neither."""
        if len(self.gaps):
            nuisance = self.likelihood.nuisance
            assert isinstance(nuisance, Marginal)
            return nuisance
        if not self.variant.unit_effects:
            return None
        return Marginal(self.regression.design, self.space, self.variant)

    def logdet(self, report: Callable[[], None] = lambda: None) -> LogDet:
        """Start learning the log-determinant afresh, so that no result depends on earlier calls."""
        return log_determinant(self.space, self.dependence.spatial, report)

    def stationary_logdet(self, free: np.ndarray, argument: str) -> LogDet:
        """Return `logdet`, after checking that the parameters in `argument` are stationary."""
        logdet = self.logdet()
        if not estimates.is_stationary(self.dependence, free, logdet):
            low, high = (1 / end for end in logdet.spectrum.ends)
            raise InputError(
                f"{argument} has dependence parameters {free.tolist()} outside the stationary "
                "region: |gamma| < 1, with (lambda + rho)/(1 - gamma) and (lambda - rho)/"
                f"(1 + gamma) between {low:.6g} and {high:.6g}."
            )
        return logdet

    def fit(
        self, start: np.ndarray | None, maxiter: int, report: Callable[[], None] = lambda: None
    ) -> Estimate:
        """Maximise the likelihood, from the free dependence parameters `start` if given."""
        logdet = self.logdet(report)
        if start is not None:
            logdet = self.stationary_logdet(start, "start_params")
        if not self.variant.stationary and self.n_beta:
            # Dropping the first period can cost the design its rank; any theta shows whether.
            anywhere = Jet.variables(self.dependence.strong(logdet.spectrum.ends) / 2)
            gram = self.likelihood.at(anywhere, logdet.spectrum).gram
            if np.linalg.eigvalsh(gram[:-1, :-1])[0] < 1e-12:
                raise estimates.collinear()
        maximum = estimates.search(self.likelihood, logdet, start, maxiter, report)
        try:
            return estimates.estimate_at(self.likelihood, logdet, maximum)
        except np.linalg.LinAlgError:
            raise estimates.collinear() from None

    def split(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return beta, the free dependence parameters and sigma2."""
        return params[: self.n_beta], params[self.n_beta : -1], float(params[-1])

    def loglike(self, params: np.ndarray) -> float:
        """Return the log-likelihood, which is minus infinity outside the parameter space."""
        beta, free, sigma2 = self.split(params)
        logdet = self.logdet()
        if not (sigma2 > 0 and estimates.is_stationary(self.dependence, free, logdet)):
            return -np.inf
        point, _ = estimates.evaluate(self.likelihood, logdet, free, 0)
        v = self.regression.direction(beta)
        return point.loglike(float(v @ point.gram @ v), sigma2) + self.jacobian

    def derivatives(self, params: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the score and the Hessian; the Hessian is exact only if `order` is 2."""
        beta, free, sigma2 = self.split(params)
        if not sigma2 > 0:
            raise InputError(f"params has sigma2 = {sigma2}; it must be positive.")
        logdet = self.stationary_logdet(free, "params")
        point, axes = estimates.evaluate(self.likelihood, logdet, free, order)
        score, hessian = point.derivatives(self.regression.direction(beta), sigma2)
        change = block_diag(self.regression.triangle, np.linalg.inv(axes), 1.0)
        return score @ change, change.T @ hessian @ change

    def projected(self, theta: np.ndarray, right: np.ndarray) -> Design:
        """Return ``[Q r] @ right`` less its unit effects, with its gaps at their best fill."""
        design = self.regression.design.times_matrix(right)
        if not (len(self.gaps) or self.variant.unit_effects):
            return design
        nuisance = self.likelihood.nuisance
        assert nuisance is not None
        return design.minus(*nuisance.fitted(theta, right))

    def process(self, theta: np.ndarray, ends: tuple[float, float]) -> Process:
        """Return the process of the scaled errors."""
        return Process(self.space, self.dependence, theta, ends)
