"""The quasi log-likelihood, equation (4): a determinant in closed form, and quadratic forms.

    llf = -nobs/2 log(2 pi sigma2) + (half the log-determinant of the precision) - H / (2 sigma2)

Given the other parameters, beta is generalised least squares and ``sigma2 = H / nobs`` (Section
4.2), so both are profiled out by one Cholesky factorisation of the small matrix G.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrs, dtrtri

from stqmle.core.latent.interface import Latent
from stqmle.core.moments import Form, MomentForm, moments
from stqmle.core.parameters import Parameters, Point
from stqmle.core.process import Determinant
from stqmle.core.structure import Structure
from stqmle.design.regression import Regression
from stqmle.linalg.jet import Jet, jacobian, values
from stqmle.linalg.spectrum import Spectrum
from stqmle.linalg.weight_matrix import WeightMatrix


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The likelihood of the columns ``[Q r]`` of a regression.

    Attributes
    ----------
    structure : Structure
        Which likelihood it is.
    n_units, n_periods, nobs : int
        N, T, and the number of observations or contrasts.
    complete : MomentForm
        The quadratic form of a complete panel without effects.
    latent : Latent
        The gaps and unit effects.
    others : tuple of Form
        Their terms, or what a cheaper likelihood has in their place.
    share : float
        How much of the closed-form determinant counts; less than all only in a sketch.
    n_time_columns : int
        How many of the first columns are integrated out, and not merely profiled out.
    ties : tuple
        For each of the last columns of Q whose coefficient is a free parameter: that parameter's
        name, and the intercept and slope of the column's entry in the `Evaluation.residual_coef`.
    """

    structure: Structure
    n_units: int
    n_periods: int
    nobs: int
    complete: MomentForm
    latent: Latent = field(default_factory=Latent)
    latent_forms: tuple[Form, ...] = ()
    share: float = 1.0
    n_time_columns: int = 0
    ties: tuple[tuple[str, float, float], ...] = ()

    @classmethod
    def of_moments(cls, found: np.ndarray, structure: Structure, n: int, t: int) -> Likelihood:
        """Return the likelihood of `n` units and `t` periods, with nothing latent."""
        form = MomentForm(found, structure.moment_weights(t))
        return cls(structure, n, t, n * (t - structure.periods_lost), form)

    @classmethod
    def build(cls, regression: Regression, W: WeightMatrix, structure: Structure) -> Likelihood:
        """Return the likelihood of a regression, in one pass over the data."""
        design, names = regression.design, structure.lag.names
        found, latent = moments(design, W.matrix), structure.latent(design, W)
        plain = cls.of_moments(found, structure, design.n_units, design.n_periods)
        tied = slice(len(regression.kept) - len(names), None)
        ties = zip(
            names, regression.offset[tied], -regression.triangle.diagonal()[tied], strict=True
        )
        return replace(
            plain,
            nobs=plain.nobs
            - len(design.gaps)
            - structure.periods.count(design.gaps, structure.unit_effects.periods_lost),
            latent=latent,
            latent_forms=latent.forms,
            n_time_columns=regression.effects.n_time_columns,
            ties=tuple(ties),
        )

    @property
    def parameters(self) -> Parameters:
        """The parameters that are not profiled out."""
        return self.structure.parameters

    @property
    def _if_complete(self) -> int:
        return self.n_units * (self.n_periods - self.structure.periods_lost)

    def surrogates(self) -> list[Likelihood]:
        """Return cheaper likelihoods, each with its maximum nearer to this one's."""
        return [
            replace(
                self,
                latent_forms=forms,
                nobs=self.nobs if forms else self._if_complete - self.n_time_columns,
            )
            for forms in self.latent.surrogates
        ]

    def sketched(self, form: MomentForm) -> Likelihood:
        """Return the likelihood in which regressors of `form` stand in for the latent block.

        Each gap is taken to remove an equal share of the determinant.
        """
        share = self.nobs / self._if_complete
        return replace(
            self, complete=form, latent=Latent(), latent_forms=(), share=share, n_time_columns=0
        )

    def determinant(self, point: Point) -> Determinant:
        """Return the part of the determinant that has a closed form."""
        return self.structure.determinant(point, self.n_units, self.n_periods) * self.share

    def points(self, free: np.ndarray) -> list[float]:
        """Return where f is needed."""
        closed = self.determinant(self.parameters.point(Jet.variables(free)))
        return [c.value for weight, c in closed.points if weight]

    def at(self, free: Sequence[Jet], spectrum: Spectrum) -> Evaluation:
        """Evaluate at the free parameters; raise LinAlgError where that cannot be done."""
        return Evaluation(self, self.parameters.point(free), spectrum)

    def in_logits(self, spectrum: Spectrum) -> Callable[[np.ndarray], Evaluation]:
        """Return `at` as a function of the logits of a point of the unit cube."""
        return lambda logits: self.at(self.parameters.from_logits(logits, spectrum.ends), spectrum)


class Evaluation:
    """The likelihood at one point. Derivatives are in the variables that the point was given in."""

    def __init__(self, likelihood: Likelihood, point: Point, spectrum: Spectrum) -> None:
        self.point, self.nobs, self._complete = point, likelihood.nobs, likelihood.complete
        closed = likelihood.determinant(point)
        self._closed = closed.rest
        found = {c: spectrum.logdet(c) for c in {c.value for _, c in closed.points}}
        for weight, c in closed.points:
            self._closed += weight * c.through(*found[c.value])
        self.slopes = np.array([found[c.value][1] for _, c in closed.points])
        self._terms = [form.at(point) for form in (likelihood.complete, *likelihood.latent_forms)]
        self.gram = np.sum([term.gram for term in self._terms], axis=0)
        self._n_time_columns, self.n_beta = (
            likelihood.n_time_columns,
            len(self.gram) - 1 - len(likelihood.ties),
        )
        self._tied = [point[name] * slope + offset for name, offset, slope in likelihood.ties]
        self._tie_slopes = np.array([slope for *_, slope in likelihood.ties])
        self.logdet = self._closed.value + sum(term.logdet for term in self._terms)
        if self._n_time_columns:
            self.logdet -= float(np.log(self.root.diagonal()[: self._n_time_columns]).sum())

    def logdet_jet(self, precise: bool = True) -> Jet:
        """Return half the log-determinant of the precision."""
        latent_forms = (term.logdet_jet(precise) for term in self._terms if term.logdet_jet)
        return sum(latent_forms, self._closed) + self.time_columns_logdet()

    def time_columns_logdet(self) -> Jet:
        """Return the derivatives of what the hidden columns add to `logdet`."""
        size, total = self._n_time_columns, Jet.constant(0.0, len(self._closed.grad))
        if not size:
            return total
        # With V'GV = I in their block, d log det G = tr(V' dG V), and so on.
        columns = np.zeros((len(self.gram), size))
        columns[:size] = dtrtri(self.root[:size, :size], lower=1)[0].T
        moved = np.zeros(())
        for term in self._terms:
            (jet, slopes), inner = term.slopes_of(columns), [self.point[n] for n in term.reads]
            total, moved = total + jet.of(inner), moved + np.tensordot(slopes, jacobian(inner), 1)
        turned = np.tensordot(columns, moved, (0, 1)).reshape(size * size, len(total.grad))
        return Jet(0.0, -total.grad / 2, (turned.T @ turned - total.hess) / 2)

    def _at_fixed(self, v: np.ndarray) -> tuple[Jet, np.ndarray]:
        total, moved = Jet.constant(0.0, len(self._closed.grad)), np.zeros(())
        for term in self._terms:
            (jet, slopes), inner = term.slopes(v), [self.point[name] for name in term.reads]
            total, moved = total + jet.of(inner), moved + slopes @ jacobian(inner)
        return total, moved

    def quadratic(self, v: np.ndarray) -> tuple[Jet, np.ndarray]:
        """Return ``v'Gv``, and the derivative of ``Gv``; v's tied entries follow the point."""
        total, moved = self._at_fixed(v)
        for j, tied in enumerate(self._tied, self.n_beta):
            step, row = tied - tied.value, Jet(self.gram[j] @ v, moved[j], 0 * tied.hess)
            total += step * (2 * row + step * self.gram[j, j])
            moved = moved + np.outer(self.gram[j], tied.grad)
        return total, moved

    def loglike(self, squares: float, sigma2: float) -> float:
        """Return the log-likelihood, given the quadratic form of the errors."""
        return self.logdet - (self.nobs * math.log(2 * math.pi * sigma2) + squares / sigma2) / 2

    @cached_property
    def root(self) -> np.ndarray:
        """The lower Cholesky factor of G."""
        return np.linalg.cholesky(self.gram)

    def _solve(self, right: np.ndarray) -> np.ndarray:
        size = len(right)
        return dpotrs(self.root[:size, :size], right, lower=1)[0] if right.size else right

    def completed(self, tail: np.ndarray) -> np.ndarray:
        """Return the v that ends in `tail`, and before that minimises ``v'Gv``."""
        size = len(self.gram) - len(tail)
        return np.concatenate([-self._solve(self.gram[:size, size:] @ tail), tail])

    @cached_property
    def residual_coef(self) -> np.ndarray:
        """The v, ending in 1, that gives the generalised least squares residual."""
        return self.completed(np.append(values(self._tied), 1.0))

    def residual_coef_jacobian(self) -> np.ndarray:
        """Return the derivatives of `residual_coef`."""
        moved = self.quadratic(self.residual_coef)[1]
        tied = [each.grad for each in self._tied]
        return np.vstack([-self._solve(moved[: self.n_beta]), *tied, np.zeros(moved.shape[1])])

    @property
    def lag_derivative(self) -> np.ndarray:
        """The derivative of `residual_coef` in each parameter that is tied to a column."""
        return self.completed(np.eye(len(self._tied) + 1, len(self._tied)) * self._tie_slopes)

    @cached_property
    def sigma2(self) -> float:
        """The estimate of the innovation variance at this point."""
        left = self.residual_coef[self.n_beta :] @ self.root[self.n_beta :, self.n_beta :]
        return float(left @ left / self.nobs)

    @cached_property
    def profile(self) -> float:
        """The log-likelihood, maximised over beta and sigma2."""
        return self.loglike(self.nobs * self.sigma2, self.sigma2)

    @property
    def height(self) -> float:
        """`profile`, less what rounding may have added.

        Near the boundary whitening can all but remove a regressor, and what is left of it would
        fit the response by chance.
        """
        error = self._complete.rounding(
            self._complete.moment_weights.values(self.point.numbers().theta)
        )
        return self.profile - float(error @ self.residual_coef**2) / (2 * self.sigma2)

    @cached_property
    def least_squares(self) -> Jet:
        """The quadratic form, minimised over beta."""
        jet, moved = self.quadratic(self.residual_coef)
        hessian = jet.hess - 2 * moved[: self.n_beta].T @ self._solve(moved[: self.n_beta])
        return Jet(self.nobs * self.sigma2, jet.grad, hessian)

    def profile_jet(self) -> Jet:
        """Return `profile` up to a constant, with its derivatives."""
        return self.logdet_jet(precise=False) - self.nobs / 2 * self.least_squares.log()

    def information(self) -> np.ndarray:
        """Return minus the Hessian in (the point's variables, sigma2), with beta profiled out."""
        squares, sigma2 = self.least_squares, self.sigma2
        found = np.pad(squares.hess / (2 * sigma2) - self.logdet_jet().hess, (0, 1))
        found[-1] = found[:, -1] = np.append(-squares.grad, self.nobs) / (2 * sigma2**2)
        return found

    def derivatives(self, v: np.ndarray, sigma2: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the score and Hessian in (Q's coefficients, the point's variables, sigma2)."""
        squares, moved = self.quadratic(v)
        n = self.n_beta
        pull, jet = (self.gram @ v)[:n] / sigma2, self.logdet_jet() - squares / (2 * sigma2)
        last = np.concatenate(
            [
                -pull,
                squares.grad / (2 * sigma2),
                [(self.nobs / 2 - squares.value / sigma2) / sigma2],
            ]
        )
        inner = np.block(
            [
                [-self.gram[:n, :n] / sigma2, moved[:n] / sigma2],
                [moved[:n].T / sigma2, jet.hess],
            ]
        )
        hessian = np.pad(inner, (0, 1))
        hessian[-1] = hessian[:, -1] = last / sigma2
        excess = (squares.value / sigma2 - self.nobs) / (2 * sigma2)
        return np.concatenate([pull, jet.grad, [excess]]), hessian
