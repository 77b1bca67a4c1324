"""The terms that add up to the likelihood's quadratic form, ``G = Z' precision Z``.

Z is ``[X y]``, so the paper's H (Section 4.2) is ``v'Gv`` with ``v = (-beta, 1)``.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from stqmle.core.moments import Weighting
from stqmle.core.parameters import THETA_NAMES, Point
from stqmle.linalg.jet import Jet


@dataclass(frozen=True)
class FormValue:
    """One term at one point.

    Attributes
    ----------
    gram : ndarray
        Its share of G.
    slopes : callable
        Given v, returns ``v' gram v`` as a function of the parameters that it `reads`, and
        the derivative of ``gram v`` in them.
    logdet : float
        Its share of half the log-determinant of the precision.
    logdet_jet : callable or None
        Returns that share with derivatives in the variables that the point was given in; they
        are good enough for a search, or with True for standard errors.
    reads : tuple of str
        The parameters that `gram` depends on.
    together : callable or None
        Does what `slopes_of` does, if the term can do better than one column at a time.
    """

    gram: np.ndarray
    slopes: Callable[[np.ndarray], tuple[Jet, np.ndarray]]
    logdet: float = 0.0
    logdet_jet: Callable[[bool], Jet] | None = None
    reads: tuple[str, ...] = THETA_NAMES
    together: Callable[[np.ndarray], tuple[Jet, np.ndarray]] | None = None

    def slopes_of(self, columns: np.ndarray) -> tuple[Jet, np.ndarray]:
        """Return `slopes` for each of `columns`: the sum of the jets, and the rest stacked."""
        if self.together is not None:
            return self.together(columns)
        jets, moved = zip(*map(self.slopes, columns.T), strict=True)
        return sum(jets[1:], jets[0]), np.array(moved)


class Form(Protocol):
    """A term of the quadratic form."""

    def at(self, point: Point) -> FormValue:
        """Evaluate the term; raise LinAlgError where it does not exist."""


@dataclass(frozen=True, eq=False)
class WithoutDeterminant:
    """A latent block's term less its log-determinant, whose derivatives are its main cost."""

    term: Form

    def at(self, point: Point) -> FormValue:
        """Evaluate the term."""
        return replace(self.term.at(point), logdet=0.0, logdet_jet=None)


@dataclass(frozen=True, eq=False)
class MomentForm:
    """The quadratic form of a complete panel."""

    moments: np.ndarray
    weighting: Weighting

    def at(self, point: Point) -> FormValue:
        """Evaluate the term."""
        theta = point.numbers().theta

        def slopes(v: np.ndarray) -> tuple[Jet, np.ndarray]:
            moved = self.moments @ v
            return self.weighting.jet(theta, moved @ v), moved.T @ self.weighting.gradients(theta)

        def together(columns: np.ndarray) -> tuple[Jet, np.ndarray]:
            traces = np.tensordot(self.moments, columns @ columns.T)
            moved = np.tensordot(self.weighting.gradients(theta), self.moments, (0, 0)) @ columns
            return self.weighting.jet(theta, traces), moved.T

        flat = self.weighting.values(theta) @ self.moments.reshape(len(self.moments), -1)
        return FormValue(flat.reshape(self.moments.shape[1:]), slopes, together=together)

    def rounding(self, weights: np.ndarray) -> np.ndarray:
        """Return the likely error in each diagonal entry of G, given the moments' weights."""
        return 2e-15 * np.abs(self.moments.diagonal(0, 1, 2)).T @ np.abs(weights)

    def bordered(self, own: np.ndarray, mixed: np.ndarray) -> MomentForm:
        """Put columns in front, given their moments with themselves and with the present ones."""
        moments = np.block([[own, mixed], [mixed.transpose(0, 2, 1), self.moments]])
        return MomentForm(moments, self.weighting)


def independent(columns: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the columns, less the directions that nearly repeat."""
    gram = columns.T @ columns
    size = np.sqrt(gram.diagonal()) + 1e-150
    roots, axes = np.linalg.eigh(gram / size / size[:, None])
    return columns @ (axes[:, roots > 1e-12] / np.sqrt(roots[roots > 1e-12]) / size[:, None])


def residual_direction(gram: np.ndarray) -> np.ndarray:
    """Return the v, ending in 1, that minimises ``v' gram v``, even if some columns repeat."""
    inner = gram[:-1, :-1]
    ridge = 1e-14 * np.abs(inner).max(initial=0) * np.eye(len(inner))
    return np.append(-np.linalg.solve(inner + ridge, gram[:-1, -1]), 1.0)
