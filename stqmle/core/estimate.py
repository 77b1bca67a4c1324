"""Maximising the likelihood, while learning the log-determinant where the maximum lies."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from stqmle.core.dependence import Dependence, Ends
from stqmle.core.likelihood import Evaluation, Likelihood
from stqmle.errors import ModelError
from stqmle.linalg.jet import Jet, jacobian, values
from stqmle.linalg.logdet import LogDet
from stqmle.linalg.newton import EDGE, Ascent, maximise

_ON_BOUNDARY = 13.8  # the logit of one in a million
_STALLED_BY_BOUNDARY = 9.0
_MAX_ROUNDS = 30


@dataclass(frozen=True, eq=False)
class Maximum:
    """Where the likelihood is highest."""

    free: np.ndarray
    converged: bool
    on_boundary: bool
    iterations: int


@dataclass(frozen=True, eq=False)
class Estimate:
    """A fit, in the coordinates of the regression's orthonormal design.

    Attributes
    ----------
    maximum : Maximum
        The free dependence parameters, and how the search ended.
    theta, direction, sigma2, llf
        The estimates; ``[Q r] @ direction`` is the residual.
    root : ndarray
        The lower Cholesky factor of ``Q' precision Q``.
    axes : ndarray
        Directions in the free parameters, scaled to their distance from the boundary.
    information : ndarray
        Minus the Hessian along `axes` and in sigma2, with beta profiled out.
    slopes : ndarray
        f' at the points where the determinant needs it, in the order that its rule lists them.
    ends, inner_ends : tuple of float
        Outer and inner bounds on W's extreme eigenvalues.
    method : str
        How the log-determinants were computed.
    factorisations : int
        How many of them came from a factorisation.
    """

    maximum: Maximum
    theta: np.ndarray
    direction: np.ndarray
    sigma2: float
    llf: float
    root: np.ndarray
    axes: np.ndarray
    information: np.ndarray
    slopes: np.ndarray
    ends: Ends
    inner_ends: Ends
    method: str
    factorisations: int

    @property
    def identified(self) -> bool:
        """Whether the information is positive definite."""
        size = np.sqrt(np.abs(self.information.diagonal())) + 1e-150
        unit = self.information / size / size[:, None]
        return bool(np.isfinite(unit).all() and np.linalg.eigvalsh(unit)[0] > 1e-10)


def _free(dependence: Dependence, logits: np.ndarray, ends: Ends) -> list[Jet]:
    return dependence.from_cube([x.expit() for x in Jet.variables(logits)], ends)


def _logits(dependence: Dependence, free: np.ndarray, ends: Ends) -> np.ndarray:
    return logit(dependence.to_cube(free, ends).clip(1e-12, 1 - 1e-12)).clip(-EDGE, EDGE)


def collinear() -> ModelError:
    """Return the error for a design that is of full rank only until it is whitened."""
    return ModelError(
        "The regressors are collinear, or fit the response exactly, in the periods that the "
        "likelihood covers. With initial='conditional' that leaves out the first, so there is room "
        "for one period dummy fewer. Drop some regressors."
    )


def poles(dependence: Dependence, free: np.ndarray) -> list[float]:
    """Return a and b."""
    return values(dependence.poles(dependence.theta(Jet.variables(free)))).tolist()


def is_stationary(dependence: Dependence, free: np.ndarray, logdet: LogDet) -> bool:
    """Return whether the parameters lie inside the stationary region."""
    if not np.isfinite(free).all() or abs(dependence.theta(Jet.variables(free))[1].value) >= 1:
        return False
    logdet.widen(poles(dependence, free))
    return all(logdet.spectrum.margin(c) > 0 for c in poles(dependence, free))


def evaluate(
    likelihood: Likelihood, logdet: LogDet, free: np.ndarray, order: int
) -> tuple[Evaluation, np.ndarray]:
    """Evaluate exactly, with derivatives up to `order`; return the axes that they are along."""
    dependence = likelihood.dependence
    for each in range(order + 1):
        logdet.learn(likelihood.points(free), each)
    ends = logdet.spectrum.ends
    axes = jacobian(_free(dependence, _logits(dependence, free, ends), ends))
    return likelihood.at(Jet.variables(free, axes), logdet.spectrum), axes


def search(
    likelihood: Likelihood,
    logdet: LogDet,
    start: np.ndarray | None = None,
    maxiter: int = 200,
    report: Callable[[], None] = lambda: None,
) -> Maximum:
    """Find the maximum inside the stationary region."""
    dependence, used = likelihood.dependence, 0

    def climb(target: Likelihood, free: np.ndarray) -> tuple[Ascent, np.ndarray]:
        spectrum = logdet.spectrum
        ascent = maximise(
            lambda logits: target.at(_free(dependence, logits, spectrum.ends), spectrum),
            _logits(dependence, free, spectrum.ends),
            maxiter,
            report,
        )
        return ascent, values(_free(dependence, ascent.point, spectrum.ends))

    def settle(target: Likelihood, free: np.ndarray) -> tuple[Ascent, np.ndarray]:
        nonlocal used
        while True:
            ascent, free = climb(target, free)
            used += ascent.iterations
            if not logdet.widen(poles(dependence, free)):
                return ascent, free

    first, *later = [*(likelihood.pilots() if start is None else []), likelihood]
    ascent, free = settle(first, np.zeros(len(dependence.free)) if start is None else start)
    if start is None:
        # Trends and persistence can stand in for one another, which may give two peaks.
        other = settle(first, dependence.strong(logdet.spectrum.ends))
        ascent, free = other if other[0].value > ascent.value + 1e-6 else (ascent, free)
    for target in later:
        if target is not later[0]:  # the search is near its end, and each step is now dear
            logdet.learn(likelihood.points(free), 1)
        # A pilot may end on the boundary, where the slope is too small to lead the next away.
        inside = ascent.point.clip(-_STALLED_BY_BOUNDARY, _STALLED_BY_BOUNDARY)
        ascent, free = settle(target, values(_free(dependence, inside, logdet.spectrum.ends)))
    if not np.isfinite(ascent.value):
        raise collinear()
    exact = False
    for _ in range(_MAX_ROUNDS):
        if exact := not logdet.learn(likelihood.points(free), 1):
            break
        ascent, free = settle(likelihood, free)
    converged = ascent.converged and exact
    reach = np.abs(ascent.point).max(initial=0.0)
    on_boundary = bool(reach > (_ON_BOUNDARY if ascent.sharp else _STALLED_BY_BOUNDARY))
    return Maximum(free, converged, on_boundary, used)


def estimate_at(likelihood: Likelihood, logdet: LogDet, maximum: Maximum) -> Estimate:
    """Return the estimates at a maximum, from exact log-determinants."""
    point, axes = evaluate(likelihood, logdet, maximum.free, 2)
    squares, sigma2 = point.least_squares, point.sigma2
    information = np.pad(squares.hess / (2 * sigma2) - point.logdet_jet().hess, (0, 1))
    information[-1] = information[:, -1] = np.append(-squares.grad, point.nobs) / (2 * sigma2**2)
    return Estimate(
        maximum,
        values(point.theta) + 0.0,  # no negative zeros
        point.direction,
        sigma2,
        point.profile,
        point.root[:-1, :-1],
        axes,
        information,
        point.slopes,
        logdet.spectrum.ends,
        logdet.inner_ends,
        logdet.method,
        logdet.factorisations,
    )
