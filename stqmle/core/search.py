"""Maximising the profile likelihood (Sections 2.2 and 4.1), by Newton's method in place of SQP.

The variables are the *free* parameters: theta = (lambda, gamma, rho) or what a restriction leaves
of it, and any delta (a spatial lag's coefficient) and phi (random effects' variance over sigma2).
`parameters` maps the unit cube onto their region, and the search runs on the *logits* of the cube's
coordinates, which need no constraint. A logit of 9 (`_STALLED_BY_BOUNDARY`) is 1e-4 of the way from
the boundary, where the slope is too small to lead back. So a search that goes on from some logits
first calls `away_from_boundary`, which clips them to that size and returns the free parameters.

One run of Newton's method is a *climb*. An `Ascent` records its end: the logits (`point`), the
likelihood (`value`), the regression's coefficients there (`residual_coef`), and whether it is a
`sharp` peak and not a plateau. A `Peak` is an ascent with the free parameters at which it ended.

The costly part of the likelihood is ``f(c) = log det(I - cW)``, as each exact value takes a sparse
factorisation. So a climb runs on `logdet`, whose `spectrum` is an approximation of f.
Factorisations then make it exact where the climb ended (`learn`), and the climb is repeated, until
there is nothing to correct. `likelihood.points` lists the c at which f is needed.

The region requires each *spatial coefficient* c, such as ``(lambda + rho)/(1 - gamma)``, to lie
between the reciprocals of W's extreme eigenvalues. The search starts from cheap bounds on those
(`ends`). `widen` is shown the c of a start or of a climb's end. Only if one is near an edge does it
replace that bound by the eigenvalue, which enlarges the region. `logdet.rough` is a cruder f whose
`ends` are estimates of the eigenvalues, so that it covers all of the region from the outset.

*Latent* values (unit effects, and the values of unobserved cells) are integrated out, which can
cost a larger factorisation at every step. Early steps are therefore taken on *surrogates*, cheaper
likelihoods with their peaks nearby. For a large problem there is also an *adaptive surrogate*. It
approximates what the latent values add to the quadratic form and to the determinant, and is
corrected between climbs as f is. The last climb is always on the exact likelihood, so surrogates
change the cost and not the answer.

A `_Search` holds what the climbs of one fit share: the exact `likelihood`, `logdet`, any `adaptive`
surrogate, and `with_adaptive`, the likelihood that uses it (the exact one, if there is none).

The profile may have several peaks. `stqmle.core.multistart` says where to look for the others, by
evaluating a cheap approximation on a grid of theta.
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

MAX_ROUNDS = 30
"""The most rounds of climbing and correcting, after which a search has not converged."""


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

    Returns
    -------
    Maximum
        The free parameters there, whether the last climb converged and whether it ended on the
        boundary, and the steps of all climbs. A parameter that may be estimated as zero, such as
        phi, is set to exactly zero if it was falling there.

    Raises
    ------
    ModelError
        If the likelihood cannot be evaluated, as the model fits the response exactly.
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

    `logdet` is refined in place, by as many factorisations as that takes. The order is 0 for a
    reported likelihood, 1 for a score, and 2 for standard errors.

    Returns
    -------
    Evaluation
        With derivatives along the axes.
    axes : ndarray
        p x p: the derivative of the p free parameters in their logits. These directions shrink near
        the boundary, which keeps the Hessian well conditioned. A phi, or a gamma on uneven dates,
        that is at its lower limit of zero is held there, and has a column of zeros.
    """
    parameters = likelihood.parameters
    for derivative in range(order + 1):
        logdet.learn(likelihood.points(free), derivative)  # f, then f', then f'', at each c
    ends = logdet.spectrum.ends
    logits = parameters.to_logits(free, ends)
    as_jets = parameters.from_logits(logits, ends)  # `free` again, with derivatives in the logits
    axes = jacobian(as_jets)
    axes[:, parameters.resting(free)] = 0.0  # those at their lower limit of zero
    return likelihood.at(Jet.variables(free, axes), logdet.spectrum), axes


def is_inside(parameters: Parameters, free: np.ndarray, logdet: LogDet) -> bool:
    """Return whether `free` parameters that a user gave lie in the stationary region.

    The limits that do not depend on W, such as ``|gamma| < 1``, are checked first, and then the
    spatial coefficients. If one comes near the edge that a mere bound on W's eigenvalues gives,
    `logdet` first finds the eigenvalue itself, so that no valid value is refused.
    """
    if not parameters.allows(free):
        return False
    coefficients = parameters.spatial_coefficients(free)
    logdet.widen(coefficients)
    return all(logdet.spectrum.margin(c) > 0 for c in coefficients)


def degenerate(likelihood: Likelihood) -> ModelError:
    """Return the error for a likelihood that cannot be evaluated, as the fit is perfect.

    ``[X y]`` has full rank, but once the dependence is filtered out no residual is left, so sigma2
    is zero. With ``initial="conditional"`` the likelihood is that of periods 2 to T given the first
    (`initial.periods_lost` is 1). Only those need be fitted exactly, and the message says so.
    """
    periods = " after the first period" if likelihood.structure.initial.periods_lost else ""
    return ModelError(
        f"The regressors and the dependence fit the response exactly{periods}, so no error "
        "variance is left to estimate. Drop some regressors, or restrict dependence."
    )


def _higher(best: Peak, other: Peak) -> Peak:
    """Return the higher of two peaks, to keep the best of several climbs.

    A tie within rounding goes to `best`, the one found first.
    """
    return other if other[0].value > best[0].value + 1e-6 else best


class _Search:
    """Climbs that share an approximation of f and any adaptive surrogate, and count their steps."""

    def __init__(
        self, likelihood: Likelihood, logdet: LogDet, maxiter: int, report: Callable[[], None]
    ) -> None:
        """Set up the climbs of one fit, with an adaptive surrogate if its latent values need one.

        There is one if the latent values are many, and are integrated out by sparse factorisation
        (`Marginal`). `maxiter` is the most Newton steps in a climb, `report` is called after each
        step for the progress bar, and `steps` counts the steps of all climbs. With `maxiter` zero
        only the start is evaluated, so no surrogate is built.
        """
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
        """Return the free parameters at some logits, as at the end of a climb.

        The map changes whenever the region is widened, so the present `ends` are used.
        """
        return self.parameters.free(logits, self.logdet.spectrum.ends)

    def to_logits(self, free: np.ndarray) -> np.ndarray:
        """Return the logits of some free parameters, to start a climb there.

        The map changes whenever the region is widened, so the present `ends` are used.
        """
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
        return self.logdet.learn(self.likelihood.points(free), order=1)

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
        """Return the peak of the exact likelihood that a climb from `free` leads to.

        The `surrogates` are climbed in turn, then any adaptive one, then the likelihood itself,
        each from where the last ended. Finally f is corrected and the climb repeated, until f needs
        no correction where it ends. After `MAX_ROUNDS` of that the peak is marked as not
        converged. If the likelihood cannot be evaluated, the peak's value is minus infinity.
        """
        if self.adaptive:
            for surrogate in surrogates:
                ascent, _ = self.climb(surrogate, free)
                free = self.away_from_boundary(ascent.point)
            free, surrogates = self.approach_peak(free), ()
            self.correct_slope_of_f(free)
        for position, target in enumerate([*surrogates, self.likelihood]):
            if position > 1:  # after two surrogates the peak is near, and steps are costly
                self.correct_slope_of_f(free)
            if position > 0:
                free = self.away_from_boundary(ascent.point)
            ascent, free = self.climb(target, free)
        for _ in range(MAX_ROUNDS):
            if ascent.value == -np.inf or not self.correct_slope_of_f(free):
                return ascent, free
            ascent, free = self.climb(self.likelihood, free)
        return replace(ascent, converged=False), free

    def correct_adaptive_form(self, free: np.ndarray) -> None:
        """Make any adaptive surrogate's quadratic form exact at `free`, by one exact evaluation.

        The surrogate is given the regression's exact coefficients there, and their derivatives, so
        that the next climb on it is accurate near that point. Nothing is done if the point is so
        near the boundary that it cannot be evaluated.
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

        That leaves few of the costly exact steps to take. Without a surrogate, `free` is returned.

        Each round corrects the surrogate where the last climb ended, and climbs it again. A *move*
        is the largest change that a climb makes in any logit. The quadratic form is corrected once
        the moves since its last correction exceed `_STALE`. The slopes of the determinant and of f
        cost several factorisations, and are corrected only after a move shorter than `_CLOSE`. The
        rounds stop when the next move should be under `_ARRIVED`, or when a climb fails. They
        also stop if the first climb does not move: `free` was then already at the peak.
        """
        if not self.adaptive:
            return free
        move = since_correction = np.inf
        for round_number in range(MAX_ROUNDS):
            if since_correction > _STALE:
                self.correct_adaptive_form(free)
                since_correction = 0.0
            start = self.to_logits(free)
            is_close = move < _CLOSE
            if is_close:
                self.correct_slope_of_f(free)
                # Too near the boundary to factorise, the determinant's slope stays as it was.
                with suppress(np.linalg.LinAlgError):
                    self.adaptive.learn_slope(self.parameters.at(self.from_logits(start)))
            ascent, end = self.climb(self.with_adaptive, self.away_from_boundary(start))
            if not ascent.converged:
                break
            if round_number == 0 and np.abs(ascent.point - start).max() < _ARRIVED:
                break
            # Changes in logits that are far out by the boundary do not count as moves.
            clipped = np.clip([start, ascent.point], -_STALLED_BY_BOUNDARY, _STALLED_BY_BOUNDARY)
            last_move, move = move, float(np.abs(clipped[1] - clipped[0]).max())
            free = end
            since_correction += move
            # The moves shrink geometrically, so the ratio of the last two foretells the next.
            ratio = move / (last_move + _ARRIVED)  # the addend prevents division by zero
            next_move = move * np.clip(ratio, 0.01, 1)
            if is_close and next_move < _ARRIVED:
                break
        return free

    def highest(self, peak: Peak) -> Peak:
        """Return the highest of a first `peak` and the others that can be found.

        With theta alone, a grid over the whole region is scanned, and the exact likelihood is
        climbed from each candidate. A small sample whose best peak is by the boundary is also
        climbed from every corner. With a lag or random effects there are too many parameters for a
        grid, and fixed starting values are used. If there are no free parameters, or no steps are
        allowed, `peak` is returned as it is.
        """
        ascent, free = peak
        # A climb records no coefficients if it had no parameters to move.
        if ascent.residual_coef is None or not self.maxiter:
            return peak
        if self.parameters.names != self.likelihood.structure.dependence.names:
            return self.highest_from_starts(peak)
        rough = self.logdet.rough  # f over the whole region, without further factorisations

        def peak_near(candidate: np.ndarray) -> Peak:
            """Climb the exact likelihood from a candidate, widening the region to hold it.

            The candidate lies in the region of `rough`, which may differ a little from the
            search's. The climb starts at the same logits in the latter, and so surely inside it.
            """
            self.logdet.widen(self.parameters.spatial_coefficients(candidate))
            logits = self.parameters.to_logits(candidate, rough.ends)
            return self.exact_peak(self.away_from_boundary(logits))

        best, v = peak, ascent.residual_coef
        for candidate in multistart.other_peaks(self.likelihood, rough, free, v, self.maxiter):
            best = _higher(best, peak_near(candidate))
        # Few data that reach the boundary may be fitted almost exactly at some other corner.
        best_ascent, _ = best
        largest_logit = self.parameters.reach(best_ascent.point)  # in absolute value
        by_boundary = largest_logit > _STALLED_BY_BOUNDARY
        if by_boundary and self.likelihood.nobs <= multistart.FEW_OBSERVATIONS:
            for logits in multistart.corner_starts(len(free)):
                best = _higher(best, peak_near(self.parameters.free(logits, rough.ends)))
        return best

    def highest_from_starts(self, peak: Peak) -> Peak:
        """Return the highest of a first `peak` and those reached from fixed starting values.

        This is how other peaks are sought in a model with delta or phi, as the grid that is used
        otherwise covers only theta. Each start is climbed on the cheapest likelihood at hand: the
        first surrogate, or else the adaptive one, or else the exact one. Where that ends is climbed
        exactly only if it is new (over 0.001 from every known peak, in the unit cube) and not far
        below the first peak.
        """
        surrogates = self.likelihood.surrogates()
        cheapest = surrogates[0] if surrogates else self.with_adaptive
        is_exact = cheapest is self.likelihood
        starts = self.parameters.starts(self.logdet.rough.ends)
        # Peaks are compared on the cheapest likelihood, so the first is located on that too.
        first_ascent, first_free = peak
        if not is_exact:
            first_ascent, _ = self.climb(cheapest, first_free)
        known = [first_ascent]
        least_height = first_ascent.value - multistart.allowance(self.likelihood.nobs)
        best = peak
        for position, start in enumerate(starts):
            self.logdet.widen(self.parameters.spatial_coefficients(start))
            if cheapest is self.with_adaptive and position > 0:  # the search began at the first
                self.correct_adaptive_form(start)
            ascent, summit = self.climb(cheapest, start)
            in_cube = expit(ascent.point)
            is_known = any(
                np.allclose(in_cube, expit(old.point), rtol=0, atol=1e-3) for old in known
            )
            if not is_known and ascent.value > least_height:
                known.append(ascent)
                if not is_exact:  # a surrogate may end by the boundary where the likelihood won't
                    summit = self.away_from_boundary(ascent.point)
                best = _higher(best, self.exact_peak(summit))
        return best

    def at_rest(self, ascent: Ascent, free: np.ndarray) -> np.ndarray:
        """Return `free`, with exactly zero for a parameter that the climb was taking to zero.

        Zero is the lower limit, and an ordinary estimate, of the parameters that `may_rest`: phi,
        and gamma on unevenly spaced dates, whose correlation ``gamma**interval`` needs gamma >= 0.
        But its logit is minus infinity, so no climb gets there. Zero is tried if the logit has
        fallen far, and is taken if the likelihood there is no lower.
        """
        falling = self.parameters.may_rest & (ascent.point < -_STALLED_BY_BOUNDARY)
        if not falling.any():
            return free
        zeroed = np.where(falling, 0.0, free)
        at_zero = self.likelihood.at(Jet.variables(zeroed), self.logdet.spectrum).profile
        at_end = self.likelihood.at(Jet.variables(free), self.logdet.spectrum).profile
        return zeroed if at_zero > at_end - 1e-6 else free
