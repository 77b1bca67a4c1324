"""Maximising the profile likelihood (Sections 2.2 and 4.1), by Newton's method in place of SQP.

The variables are the *free* parameters: theta = (lambda, gamma, rho) or what a restriction leaves
of it, and any delta and phi. Their region is mapped onto the unit cube, and the search runs on the
*logits* of the cube's coordinates, which need no constraint. A logit of 9 is 1e-4 of the way from
the boundary. One run of Newton's method is a *climb*, and an `Ascent` records where it ended.

The costly part of the likelihood is ``f(c) = log det(I - cW)``, as each exact value takes a sparse
factorisation. So a climb runs on `logdet`, an approximation of f. Factorisations then make it exact
where the climb ended (`learn`), and the climb is repeated, until there is nothing to correct. The
region itself depends on W's extreme eigenvalues. It starts from cheap bounds on them, and is
widened (`widen`) only if a climb comes near its edge.

Latent values (gaps and unit effects) can cost a larger factorisation at every step. Early steps
are therefore taken on *surrogates*, cheaper likelihoods with their peaks nearby. For a large
problem there is also an *adaptive surrogate*, which is corrected between climbs as f is. The last
climb is always on the exact likelihood, so surrogates change the cost and not the answer.

The profile may have several peaks. `stqmle.core.multistart` says where to look for the others.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from stqmle.core import multistart
from stqmle.core.latent.marginal import Marginal
from stqmle.core.likelihood import Evaluation, Likelihood
from stqmle.core.parameters import Parameters
from stqmle.errors import ModelError
from stqmle.linalg.jet import Jet, jacobian
from stqmle.linalg.logdet import LogDet
from stqmle.linalg.newton import Ascent, maximise

_ON_BOUNDARY = 13.8  # the logit of one in a million
_STALLED_BY_BOUNDARY = 9.0  # beyond this logit the slope is too small to lead a climb back
_MAX_ROUNDS = 30  # of climbing and correcting

# Moves in logits. Beyond the first, an adaptive surrogate's quadratic form is out of date; within
# the second, its determinant is worth correcting; within the third, the peak has been reached.
_STALE, _CLOSE, _ARRIVED = 0.02, 0.5, 5e-6

Peak = tuple[Ascent, np.ndarray]
"""The record of a climb, and the free parameters at which it ended."""


@dataclass(frozen=True, eq=False)
class Maximum:
    """The free parameters at which the likelihood is highest, and how the search ended."""

    free: np.ndarray
    converged: bool
    on_boundary: bool
    iterations: int


def search(
    likelihood: Likelihood,
    logdet: LogDet,
    start: np.ndarray | None = None,
    maxiter: int = 200,
    report: Callable[[], None] = lambda: None,
    *,
    everywhere: bool = False,
) -> Maximum:
    """Find the highest peak of the profile likelihood in the stationary region.

    Parameters
    ----------
    likelihood : Likelihood
    logdet : LogDet
        The approximation of f. It is refined in place, and ends up exact at the peak.
    start : ndarray, optional
        Free parameters to climb from; by default those of no dependence.
    maxiter : int
        The most Newton steps in one climb.
    report : callable
        Called after each step, for the progress bar.
    everywhere : bool
        Look for other peaks even though there is a `start`. Without one, that is always done.
    """
    searcher = _Search(likelihood, logdet, maxiter, report)
    if start is None:
        default = likelihood.parameters.starts(logdet.spectrum.ends)[0]
        ascent, free = searcher.exact_peak(default, likelihood.surrogates())
    else:
        ascent, free = searcher.exact_peak(start)
    if not np.isfinite(ascent.value):
        raise degenerate(likelihood)
    if everywhere or start is None:
        ascent, free = searcher.highest((ascent, free))

    # A climb that ends on a plateau far out has been stopped by the boundary, not by a peak.
    limit = _ON_BOUNDARY if ascent.sharp else _STALLED_BY_BOUNDARY
    on_boundary = likelihood.parameters.reach(ascent.point) > limit
    return Maximum(searcher.at_rest(ascent, free), ascent.converged, on_boundary, searcher.steps)


def evaluate(
    likelihood: Likelihood, logdet: LogDet, free: np.ndarray, order: int
) -> tuple[Evaluation, np.ndarray]:
    """Evaluate the likelihood at the `free` parameters, exact in its derivatives up to `order`.

    Returns
    -------
    Evaluation
        With derivatives along the axes.
    axes : ndarray
        p x p: the derivative of the p free parameters in their logits. These directions shrink near
        the boundary, which keeps the Hessian well conditioned. A parameter that is held at its
        limit of zero has a column of zeros.
    """
    parameters = likelihood.parameters
    for derivative in range(order + 1):
        logdet.learn(likelihood.points(free), derivative)
    ends = logdet.spectrum.ends
    axes = jacobian(parameters.from_logits(parameters.to_logits(free, ends), ends))
    axes[:, parameters.resting(free)] = 0.0
    return likelihood.at(Jet.variables(free, axes), logdet.spectrum), axes


def is_inside(parameters: Parameters, free: np.ndarray, logdet: LogDet) -> bool:
    """Return whether `free` parameters from outside the search lie in the stationary region.

    If they come near the edge that a mere bound on W's eigenvalues gives, `logdet` first finds the
    eigenvalue itself, so that no valid value is refused.
    """
    if not parameters.allows(free):
        return False
    coefficients = parameters.spatial_coefficients(free)
    logdet.widen(coefficients)
    return all(logdet.spectrum.margin(c) > 0 for c in coefficients)


def degenerate(likelihood: Likelihood) -> ModelError:
    """Return the error for a likelihood that cannot be evaluated, as the fit is perfect.

    The design has full rank, but once it is whitened it leaves no residual, so sigma2 is zero.
    """
    periods = " after the first period" if likelihood.structure.initial.periods_lost else ""
    return ModelError(
        f"The regressors and the dependence fit the response exactly{periods}, so no error "
        "variance is left to estimate. Drop some regressors, or restrict dependence."
    )


def _higher(best: Peak, other: Peak) -> Peak:
    """Return the higher of two peaks. A tie within rounding goes to the one found first."""
    return other if other[0].value > best[0].value + 1e-6 else best


class _Search:
    """Climbs that share an approximation of f and any adaptive surrogate, and count their steps."""

    def __init__(
        self, likelihood: Likelihood, logdet: LogDet, maxiter: int, report: Callable[[], None]
    ) -> None:
        self.likelihood, self.parameters, self.logdet = likelihood, likelihood.parameters, logdet
        self.maxiter, self.report = maxiter, report
        self.steps = 0
        self.adaptive = None
        if maxiter and isinstance(likelihood.latent, Marginal):  # closed forms are cheap already
            self.adaptive = likelihood.latent.adaptive_surrogate()
        self.with_adaptive = likelihood
        if self.adaptive:
            self.with_adaptive = replace(likelihood, latent_forms=(self.adaptive,))

    def from_logits(self, logits: np.ndarray) -> np.ndarray:
        """Return the free parameters at some logits, in the region as it is now known."""
        return self.parameters.free(logits, self.logdet.spectrum.ends)

    def to_logits(self, free: np.ndarray) -> np.ndarray:
        """Return the logits of some free parameters, in the region as it is now known."""
        return self.parameters.to_logits(free, self.logdet.spectrum.ends)

    def away_from_boundary(self, logits: np.ndarray) -> np.ndarray:
        """Return the free parameters at some logits, moved inwards if they are by the boundary.

        The slope in logits vanishes there, so a climb that started there could not leave.
        """
        return self.from_logits(logits.clip(-_STALLED_BY_BOUNDARY, _STALLED_BY_BOUNDARY))

    def correct_slope_of_f(self, free: np.ndarray) -> bool:
        """Factorise until f' is exact where `free` needs it; return whether anything changed.

        The peak is where the score is zero, so it is f', and not f, that decides its place.
        """
        return self.logdet.learn(self.likelihood.points(free), 1)

    def climb(self, target: Likelihood, free: np.ndarray) -> Peak:
        """Run Newton's method on `target` from `free`, with f as it is now approximated.

        If it ends near an edge that came from a bound on W's eigenvalues, the region is widened to
        the true one and the climb goes on.
        """
        while True:
            objective = target.in_logits(self.logdet.spectrum)
            ascent = maximise(objective, self.to_logits(free), self.maxiter, self.report)
            free = self.from_logits(ascent.point)
            self.steps += ascent.iterations
            if not self.logdet.widen(self.parameters.spatial_coefficients(free)):
                return ascent, free

    def exact_peak(self, free: np.ndarray, surrogates: Sequence[Likelihood] = ()) -> Peak:
        """Return the peak of the exact likelihood above `free`.

        The `surrogates` are climbed in turn, then any adaptive one, then the likelihood itself.
        Last, f is corrected and the climb repeated, until f needs no correction where it ends.
        """
        if self.adaptive:
            for surrogate in surrogates:
                ascent, _ = self.climb(surrogate, free)
                free = self.away_from_boundary(ascent.point)
            free, surrogates = self.approach_peak(free), ()
            self.correct_slope_of_f(free)
        for position, target in enumerate([*surrogates, self.likelihood]):
            if position > 1:  # the peak is near, and each step now costs a factorisation
                self.correct_slope_of_f(free)
            if position > 0:
                free = self.away_from_boundary(ascent.point)
            ascent, free = self.climb(target, free)
        for _ in range(_MAX_ROUNDS):
            if ascent.value == -np.inf or not self.correct_slope_of_f(free):
                return ascent, free
            ascent, free = self.climb(self.likelihood, free)
        return replace(ascent, converged=False), free

    def correct_adaptive_form(self, free: np.ndarray) -> None:
        """Make any adaptive surrogate's quadratic form exact at `free`, by one exact evaluation.

        A point so near the boundary that it cannot be evaluated teaches it nothing.
        """
        if not self.adaptive:
            return
        with suppress(np.linalg.LinAlgError):
            exact = self.likelihood.in_logits(self.logdet.spectrum)(self.to_logits(free))
            self.adaptive.learn_form(
                exact.point, exact.residual_coef, exact.residual_coef_jacobian()
            )

    def approach_peak(self, free: np.ndarray) -> np.ndarray:
        """Return free parameters all but at the exact peak, found on the adaptive surrogate.

        Each round corrects the surrogate where the last climb ended, and climbs it again. Its
        quadratic form is corrected whenever the search has moved on. The slope of its determinant
        costs several factorisations, and is corrected only once the moves are short.
        """
        if not self.adaptive:
            return free
        move = since_correction = np.inf
        for _ in range(_MAX_ROUNDS):
            if since_correction > _STALE:
                self.correct_adaptive_form(free)
                since_correction = 0.0
            start, is_close = self.to_logits(free), move < _CLOSE
            if is_close:
                self.correct_slope_of_f(free)
                with suppress(np.linalg.LinAlgError):
                    self.adaptive.learn_slope(self.parameters.at(self.from_logits(start)))
            ascent, end = self.climb(self.with_adaptive, self.away_from_boundary(start))
            if not ascent.converged:
                break
            if move == np.inf and np.abs(ascent.point - start).max() < _ARRIVED:
                break  # an earlier surrogate found the peak, and the exact form is known there
            clipped = np.clip([start, ascent.point], -_STALLED_BY_BOUNDARY, _STALLED_BY_BOUNDARY)
            last_move, move = move, float(np.abs(clipped[1] - clipped[0]).max())
            free = end
            since_correction += move
            # The moves shrink geometrically, which foretells the next.
            next_move = move * np.clip(move / (last_move + _ARRIVED), 0.01, 1)
            if is_close and next_move < _ARRIVED:
                break
        return free

    def highest(self, peak: Peak) -> Peak:
        """Return the highest of a first `peak` and the others that can be found.

        With theta alone, a grid over the whole region is scanned. With a lag or random effects
        there are too many parameters for that, and fixed starting values are used.
        """
        ascent, free = peak
        if ascent.residual_coef is None or not self.maxiter:
            return peak
        if self.parameters.names != self.likelihood.structure.dependence.names:
            return self.highest_from_starts(peak)
        rough = self.logdet.rough  # f over the whole region, without further factorisations

        def peak_near(candidate: np.ndarray) -> Peak:
            """Climb the exact likelihood from a candidate, widening the region to hold it."""
            self.logdet.widen(self.parameters.spatial_coefficients(candidate))
            logits = self.parameters.to_logits(candidate, rough.ends)
            return self.exact_peak(self.away_from_boundary(logits))

        best, v = peak, ascent.residual_coef
        for candidate in multistart.other_peaks(self.likelihood, rough, free, v, self.maxiter):
            best = _higher(best, peak_near(candidate))
        # Few data that reach the boundary may be fitted almost exactly at some other corner.
        by_boundary = self.parameters.reach(best[0].point) > _STALLED_BY_BOUNDARY
        if by_boundary and self.likelihood.nobs <= multistart.FEW_OBSERVATIONS:
            for logits in multistart.corner_starts(len(free)):
                best = _higher(best, peak_near(self.parameters.free(logits, rough.ends)))
        return best

    def highest_from_starts(self, peak: Peak) -> Peak:
        """Return the highest of a first `peak` and those above the parameters' fixed starts.

        Each start is climbed on the cheapest likelihood at hand. Only a summit that is new, and
        not far below the first, is then climbed exactly.
        """
        surrogates = self.likelihood.surrogates()
        cheapest = surrogates[0] if surrogates else self.with_adaptive
        is_exact = cheapest is self.likelihood
        starts = self.parameters.starts(self.logdet.rough.ends)
        known = [peak[0] if is_exact else self.climb(cheapest, peak[1])[0]]
        worth_climbing = known[0].value - multistart.allowance(self.likelihood.nobs)
        best = peak
        for position, start in enumerate(starts):
            self.logdet.widen(self.parameters.spatial_coefficients(start))
            if cheapest is self.with_adaptive and position > 0:  # the search began at the first
                self.correct_adaptive_form(start)
            ascent, summit = self.climb(cheapest, start)
            shares = expit(ascent.point)
            is_known = any(np.allclose(shares, expit(old.point), 0, 1e-3) for old in known)
            if not is_known and ascent.value > worth_climbing:
                known.append(ascent)
                summit = summit if is_exact else self.away_from_boundary(ascent.point)
                best = _higher(best, self.exact_peak(summit))
        return best

    def at_rest(self, ascent: Ascent, free: np.ndarray) -> np.ndarray:
        """Return `free`, with exactly zero for a parameter that the climb was taking to zero.

        Zero is an ordinary estimate of phi, and of gamma on uneven dates, but its logit is minus
        infinity. It is taken if the likelihood there is no lower.
        """
        falling = self.parameters.may_rest & (ascent.point < -_STALLED_BY_BOUNDARY)
        if not falling.any():
            return free
        zeroed = np.where(falling, 0.0, free)
        at_zero = self.likelihood.at(Jet.variables(zeroed), self.logdet.spectrum).profile
        at_end = self.likelihood.at(Jet.variables(free), self.logdet.spectrum).profile
        return zeroed if at_zero > at_end - 1e-6 else free
