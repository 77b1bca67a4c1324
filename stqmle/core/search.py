"""Maximising the likelihood (Sections 2.2 and 4.1), by Newton's method in place of the paper's SQP.

Exact log-determinants are dear, and most steps do not need them. So each climb runs on a model of
f, which is then corrected by factorisations where the climb ended, until it no longer moves.
Many gaps or random effects are dearer still, and are modelled and corrected in the same way.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from stqmle.core import multistart
from stqmle.core.likelihood import Evaluation, Likelihood
from stqmle.core.parameters import Parameters
from stqmle.errors import ModelError
from stqmle.linalg.jet import Jet, jacobian
from stqmle.linalg.logdet import LogDet
from stqmle.linalg.newton import Ascent, maximise

_ON_BOUNDARY = 13.8  # the logit of one in a million
_STALLED_BY_BOUNDARY = 9.0
_MAX_ROUNDS = 30
# Moves in logits: beyond which a guide's patterns are renewed, and within which its slope is.
_STALE, _CLOSE, _ARRIVED = 0.02, 0.5, 5e-6


@dataclass(frozen=True, eq=False)
class Maximum:
    """Where the likelihood is highest."""

    free: np.ndarray
    converged: bool
    on_boundary: bool
    iterations: int


def degenerate(likelihood: Likelihood) -> ModelError:
    """Return the error for a design of full rank that leaves no innovations once it is whitened."""
    periods = " after the first period" * likelihood.structure.initial.periods_lost
    return ModelError(
        f"The regressors and the dependence fit the response exactly{periods}, so no error "
        "variance is left to estimate. Drop some regressors, or restrict dependence."
    )


def is_inside(parameters: Parameters, free: np.ndarray, logdet: LogDet) -> bool:
    """Return whether the parameters lie inside their region."""
    if not parameters.allows(free):
        return False
    logdet.widen(spatial_coefficients := parameters.spatial_coefficients(free))
    return all(logdet.spectrum.margin(c) > 0 for c in spatial_coefficients)


def evaluate(
    likelihood: Likelihood, logdet: LogDet, free: np.ndarray, order: int
) -> tuple[Evaluation, np.ndarray]:
    """Evaluate exactly, with derivatives up to `order`; return the axes that they are along."""
    parameters = likelihood.parameters
    for each in range(order + 1):
        logdet.learn(likelihood.points(free), each)
    ends = logdet.spectrum.ends
    axes = jacobian(parameters.from_logits(parameters.to_logits(free, ends), ends))
    axes[:, parameters.resting(free)] = 0.0
    return likelihood.at(Jet.variables(free, axes), logdet.spectrum), axes


class _Search:
    """Climbs that share what is learned of the log-determinant, and count their steps."""

    def __init__(
        self, likelihood: Likelihood, logdet: LogDet, maxiter: int, report: Callable[[], None]
    ) -> None:
        self.likelihood, self.parameters, self.logdet = likelihood, likelihood.parameters, logdet
        self.maxiter, self.report, self.steps = maxiter, report, 0
        self.adaptive_surrogate = (
            likelihood.latent.adaptive_surrogate() if maxiter and likelihood.latent else None
        )
        self.guided = (
            replace(likelihood, latent_forms=(self.adaptive_surrogate,))
            if self.adaptive_surrogate
            else likelihood
        )

    def free(self, logits: np.ndarray) -> np.ndarray:
        return self.parameters.free(logits, self.logdet.spectrum.ends)

    def climb(self, target: Likelihood, free: np.ndarray) -> tuple[Ascent, np.ndarray]:
        """Climb on the present model of f, widening the region where only a bound limits it."""
        while True:
            spectrum = self.logdet.spectrum
            start = self.parameters.to_logits(free, spectrum.ends)
            ascent = maximise(target.in_logits(spectrum), start, self.maxiter, self.report)
            free, self.steps = self.free(ascent.point), self.steps + ascent.iterations
            if not self.logdet.widen(self.parameters.spatial_coefficients(free)):
                return ascent, free

    def away_from_boundary(self, logits: np.ndarray) -> np.ndarray:
        """Return a start nearby: on the boundary the slope is too small to lead a climb away."""
        return self.free(logits.clip(-_STALLED_BY_BOUNDARY, _STALLED_BY_BOUNDARY))

    def show(self, free: np.ndarray) -> None:
        """Teach the guide, if there is one, the exact quadratic form at a point."""
        if self.adaptive_surrogate:
            with suppress(np.linalg.LinAlgError):
                at = self.parameters.to_logits(free, self.logdet.spectrum.ends)
                exact = self.likelihood.in_logits(self.logdet.spectrum)(at)
                self.adaptive_surrogate.learn_form(
                    exact.point, exact.residual_coef, exact.residual_coef_jacobian()
                )

    def steer(self, free: np.ndarray) -> np.ndarray:
        """Climb on the guide, and correct it where the climb ends, until that is near the peak."""
        if not self.adaptive_surrogate:
            return free
        stale = move = np.inf
        for _ in range(_MAX_ROUNDS):
            if stale > _STALE:
                self.show(free)
                stale = 0.0
            tilted, start = (
                move < _CLOSE,
                self.parameters.to_logits(free, self.logdet.spectrum.ends),
            )
            if tilted:
                self.logdet.learn(self.likelihood.points(free), 1)
                with suppress(np.linalg.LinAlgError):
                    self.adaptive_surrogate.learn_slope(self.parameters.at(self.free(start)))
            ascent, end = self.climb(self.guided, self.away_from_boundary(start))
            if not ascent.converged:
                break
            ends = np.clip([start, ascent.point], -_STALLED_BY_BOUNDARY, _STALLED_BY_BOUNDARY)
            before, move = move, float(np.abs(ends[1] - ends[0]).max())
            if before == np.inf and np.abs(ascent.point - start).max() < _ARRIVED:
                break  # a pilot found the peak, and the exact term is already known there
            free, stale = end, stale + move
            # The moves shrink geometrically, which foretells the next.
            if tilted and move * np.clip(move / (before + _ARRIVED), 0.01, 1) < _ARRIVED:
                break
        return free

    def peak(
        self, free: np.ndarray, surrogates: Sequence[Likelihood] = ()
    ) -> tuple[Ascent, np.ndarray]:
        """Climb by way of the pilots, then until f is exact where the climb ends."""
        if self.adaptive_surrogate:
            for pilot in surrogates:
                free = self.away_from_boundary(self.climb(pilot, free)[0].point)
            free, surrogates = self.steer(free), ()
            self.logdet.learn(self.likelihood.points(free), 1)
        first, *later = [*surrogates, self.likelihood]
        ascent, free = self.climb(first, free)
        for target in later:
            if target is not later[0]:  # the search is near its end, and each step is now dear
                self.logdet.learn(self.likelihood.points(free), 1)
            ascent, free = self.climb(target, self.away_from_boundary(ascent.point))
        for _ in range(_MAX_ROUNDS):
            if ascent.value == -np.inf or not self.logdet.learn(self.likelihood.points(free), 1):
                return ascent, free
            ascent, free = self.climb(self.likelihood, free)
        return replace(ascent, converged=False), free

    def highest(self, ascent: Ascent, free: np.ndarray) -> tuple[Ascent, np.ndarray]:
        """Return the highest of a peak and its rivals."""
        if ascent.residual_coef is None or not self.maxiter:
            return ascent, free
        if self.parameters.names != self.likelihood.structure.dependence.names:
            return self._best_start(ascent, free)
        best, rough = (ascent, free), self.logdet.rough

        def challenge(rival: np.ndarray) -> None:
            nonlocal best
            self.logdet.widen(self.parameters.spatial_coefficients(rival))
            other = self.peak(self.away_from_boundary(self.parameters.to_logits(rival, rough.ends)))
            best = other if other[0].value > best[0].value + 1e-6 else best

        for rival in multistart.other_peaks(
            self.likelihood, rough, free, ascent.residual_coef, self.maxiter
        ):
            challenge(rival)
        # Few data that reach the boundary may be fitted almost exactly at some other corner.
        reach = self.parameters.reach(best[0].point)
        if self.likelihood.nobs <= multistart.FEW_OBSERVATIONS and reach > _STALLED_BY_BOUNDARY:
            for logits in multistart.corner_starts(len(free)):
                challenge(self.parameters.free(logits, rough.ends))
        return best

    def _best_start(self, ascent: Ascent, free: np.ndarray) -> tuple[Ascent, np.ndarray]:
        """Climb from the blocks' other starting points, as a survey maps theta alone."""
        best, starts = (ascent, free), self.parameters.starts(self.logdet.rough.ends)
        surrogates = self.likelihood.surrogates() or [self.guided] * bool(self.adaptive_surrogate)
        cheapest = (surrogates or [self.likelihood])[0]
        known = [self.climb(cheapest, free)[0] if surrogates else ascent]
        for start in starts:
            self.logdet.widen(self.parameters.spatial_coefficients(start))
            if cheapest is self.guided and start is not starts[0]:  # where the search began
                self.show(start)
            found, top = self.climb(cheapest, start)
            same = any(np.allclose(expit(found.point), expit(k.point), 0, 1e-3) for k in known)
            # A pilot, or f where nothing has been factorised, is only roughly right.
            if not same and found.value > known[0].value - 5 - 0.1 * self.likelihood.nobs:
                known.append(found)
                other = self.peak(self.away_from_boundary(found.point) if surrogates else top)
                best = other if other[0].value > best[0].value + 1e-6 else best
        return best

    def at_rest(self, ascent: Ascent, free: np.ndarray) -> np.ndarray:
        """Put at zero the parameters that may rest there, if the climb was on its way to it."""
        falling = self.parameters.may_rest & (ascent.point < -_STALLED_BY_BOUNDARY)
        if not falling.any():
            return free
        zeroed, spectrum = np.where(falling, 0.0, free), self.logdet.spectrum
        there, here = (
            self.likelihood.at(Jet.variables(x), spectrum).profile for x in (zeroed, free)
        )
        return zeroed if there > here - 1e-6 else free


def search(
    likelihood: Likelihood,
    logdet: LogDet,
    start: np.ndarray | None = None,
    maxiter: int = 200,
    report: Callable[[], None] = lambda: None,
    *,
    everywhere: bool = False,
) -> Maximum:
    """Find the highest peak of the stationary region.

    Given a `start`, find the peak above it, unless told to look `everywhere` as well.
    """
    climbs = _Search(likelihood, logdet, maxiter, report)
    if start is None:
        first = likelihood.parameters.starts(logdet.spectrum.ends)[0]
        ascent, free = climbs.peak(first, likelihood.surrogates())
    else:
        ascent, free = climbs.peak(start)
    if not np.isfinite(ascent.value):
        raise degenerate(likelihood)
    if everywhere or start is None:
        ascent, free = climbs.highest(ascent, free)
    reach = likelihood.parameters.reach(ascent.point)
    on_boundary = reach > (_ON_BOUNDARY if ascent.sharp else _STALLED_BY_BOUNDARY)
    return Maximum(climbs.at_rest(ascent, free), ascent.converged, on_boundary, climbs.steps)
