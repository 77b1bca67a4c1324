"""The quasi log-likelihood: a determinant in closed form, and a sum of quadratic forms."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrs

from stqmle.core import variant as variants
from stqmle.core.dependence import Dependence
from stqmle.core.forms import MomentForm, Nuisance, WithoutDeterminant
from stqmle.core.latent.within import SeparableWithin, Within
from stqmle.core.marginal import Marginal
from stqmle.core.moments import Weighting, moments
from stqmle.core.variant import Determinant, Variant
from stqmle.design.matrix import Design
from stqmle.linalg.jet import Jet, jacobian
from stqmle.linalg.space import Space
from stqmle.linalg.spectrum import Spectrum

DeterminantRule = Callable[[Dependence, Sequence[Jet], int], Determinant]


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The likelihood of the columns ``[Q r]`` of a regression.

    Attributes
    ----------
    dependence : Dependence
        The restriction on theta.
    n_units, n_periods, nobs : int
        N, T, and the number of observations or contrasts.
    rule : callable
        Gives the part of the determinant that has a closed form.
    complete : MomentForm
        The quadratic form of a complete panel without effects.
    nuisance : Nuisance or None
        The correction for gaps and unit effects.
    """

    dependence: Dependence
    n_units: int
    n_periods: int
    nobs: int
    rule: DeterminantRule
    complete: MomentForm
    nuisance: Nuisance | None = None

    @classmethod
    def of_moments(cls, found: np.ndarray, variant: Variant, n: int, t: int) -> Likelihood:
        """Return the likelihood of `n` units and `t` periods, without gaps or effects."""
        form = MomentForm(found, Weighting(t, variant.stationary))
        if variant.stationary:
            return cls(variant.dependence, n, t, n * t, variants.stationary_determinant, form)
        return cls(variant.dependence, n, t, n * (t - 1), variants.conditional_determinant, form)

    @classmethod
    def build(cls, design: Design, space: Space, variant: Variant) -> Likelihood:
        """Return the likelihood of a design, which is demeaned if there are unit effects."""
        found = moments(design, space.matrix)
        plain = cls.of_moments(found, variant, design.n_units, design.n_periods)
        rule = variants.within_determinant if variant.unit_effects else plain.rule
        nuisance: Nuisance | None = None
        if len(design.gaps):
            nuisance = Marginal(design, space, variant)
        elif variant.unit_effects:
            within = SeparableWithin if variant.dependence.separable else Within
            nuisance = within(design, space, variant.dependence)
        return replace(plain, nobs=variant.nobs(design.gaps), rule=rule, nuisance=nuisance)

    def pilots(self) -> list[Likelihood]:
        """Return cheaper likelihoods, each with its maximum nearer to this one's."""
        if self.nuisance is None or isinstance(self.nuisance, SeparableWithin):
            return []
        lost = self.rule is not variants.stationary_determinant
        found = [replace(self, nobs=self.n_units * (self.n_periods - lost), nuisance=None)]
        if isinstance(self.nuisance, Marginal):
            found.append(replace(self, nuisance=WithoutDeterminant(self.nuisance)))
        return found

    def points(self, free: np.ndarray) -> list[float]:
        """Return where f is needed."""
        theta = self.dependence.theta(Jet.variables(free))
        points = self.rule(self.dependence, theta, self.n_periods).points
        return [point.value for weight, point in points if weight]

    def at(self, free: Sequence[Jet], spectrum: Spectrum) -> Evaluation:
        """Evaluate at the free parameters; raise LinAlgError where that cannot be done."""
        return Evaluation(self, self.dependence.theta(free), spectrum)


class Evaluation:
    """The likelihood at one theta. Derivatives are in the variables that theta was given in."""

    def __init__(self, likelihood: Likelihood, theta: list[Jet], spectrum: Spectrum) -> None:
        self.theta, self.nobs = theta, likelihood.nobs
        closed = likelihood.rule(likelihood.dependence, theta, likelihood.n_periods)
        self._closed = likelihood.n_units * closed.rest
        found = {c: spectrum.logdet(c) for c in {point.value for _, point in closed.points}}
        for weight, point in closed.points:
            self._closed += weight * point.through(*found[point.value])
        self.slopes = np.array([found[point.value][1] for _, point in closed.points])
        forms = (likelihood.complete, likelihood.nuisance)
        self._terms = [form.at(theta) for form in forms if form is not None]
        self.gram = np.sum([term.gram for term in self._terms], axis=0)
        self.logdet = self._closed.value + sum(term.logdet for term in self._terms)

    def logdet_jet(self, precise: bool = True) -> Jet:
        """Return half the log-determinant of the precision."""
        others = (term.logdet_jet(precise) for term in self._terms if term.logdet_jet)
        return sum(others, self._closed)

    def quadratic(self, v: np.ndarray) -> tuple[Jet, np.ndarray]:
        """Return ``v'Gv``, and the derivative of ``Gv``."""
        jets, moved = zip(*(term.slopes(v) for term in self._terms), strict=True)
        return sum(jets[1:], jets[0]).of(self.theta), sum(moved) @ jacobian(self.theta)

    def loglike(self, squares: float, sigma2: float) -> float:
        """Return the log-likelihood, given the quadratic form of the errors."""
        return self.logdet - (self.nobs * math.log(2 * math.pi * sigma2) + squares / sigma2) / 2

    @cached_property
    def root(self) -> np.ndarray:
        """The lower Cholesky factor of G."""
        return np.linalg.cholesky(self.gram)

    def _solve(self, right: np.ndarray) -> np.ndarray:
        return dpotrs(self.root[:-1, :-1], right, lower=1)[0] if right.size else right

    @cached_property
    def direction(self) -> np.ndarray:
        """The v, ending in 1, that gives the generalised least squares residual."""
        return np.append(-self._solve(self.gram[:-1, -1]), 1.0)

    @cached_property
    def sigma2(self) -> float:
        """The estimate of the innovation variance at this theta."""
        return float(self.root[-1, -1] ** 2 / self.nobs)

    @cached_property
    def profile(self) -> float:
        """The log-likelihood, maximised over beta and sigma2."""
        return self.loglike(self.nobs * self.sigma2, self.sigma2)

    @cached_property
    def least_squares(self) -> Jet:
        """The quadratic form, minimised over beta."""
        jet, moved = self.quadratic(self.direction)
        hessian = jet.hess - 2 * moved[:-1].T @ self._solve(moved[:-1])
        return Jet(self.nobs * self.sigma2, jet.grad, hessian)

    def profile_jet(self) -> Jet:
        """Return `profile` up to a constant, with its derivatives."""
        return self.logdet_jet(precise=False) - self.nobs / 2 * self.least_squares.log()

    def derivatives(self, v: np.ndarray, sigma2: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the score and Hessian in (the coefficients of Q, theta's variables, sigma2)."""
        squares, moved = self.quadratic(v)
        pull, jet = (self.gram @ v)[:-1] / sigma2, self.logdet_jet() - squares / (2 * sigma2)
        last = np.concatenate(
            [
                -pull,
                squares.grad / (2 * sigma2),
                [(self.nobs / 2 - squares.value / sigma2) / sigma2],
            ]
        )
        inner = np.block(
            [
                [-self.gram[:-1, :-1] / sigma2, moved[:-1] / sigma2],
                [moved[:-1].T / sigma2, jet.hess],
            ]
        )
        hessian = np.pad(inner, (0, 1))
        hessian[-1] = hessian[:, -1] = last / sigma2
        excess = (squares.value / sigma2 - self.nobs) / (2 * sigma2)
        return np.concatenate([pull, jet.grad, [excess]]), hessian
