"""The terms that add up to the likelihood's quadratic form, ``G(theta) = Z' precision Z``."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from stqmle.core.moments import Weighting
from stqmle.linalg.jet import Jet, values


@dataclass(frozen=True)
class FormValue:
    """One term at one theta.

    Attributes
    ----------
    gram : ndarray
        Its share of G.
    slopes : callable
        Given v, returns ``v' gram v`` as a function of theta, and the K x 3 derivative of
        ``gram v``.
    logdet : float
        Its share of half the log-determinant of the precision.
    logdet_jet : callable or None
        Returns that share with derivatives in the variables that theta was given in; they
        are good enough for a search, or with True for standard errors.
    """

    gram: np.ndarray
    slopes: Callable[[np.ndarray], tuple[Jet, np.ndarray]]
    logdet: float = 0.0
    logdet_jet: Callable[[bool], Jet] | None = None


class Form(Protocol):
    """A term of the quadratic form."""

    def at(self, theta: Sequence[Jet]) -> FormValue:
        """Evaluate the term; raise LinAlgError where it does not exist."""


class Nuisance(Form, Protocol):
    """The term that removes unit effects, the values in gaps, or both."""

    def fitted(
        self, theta: np.ndarray, right: np.ndarray
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Return the generalised least squares effects and gap values of ``Z @ right``."""


@dataclass(frozen=True, eq=False)
class WithoutDeterminant:
    """A nuisance term less its log-determinant, whose derivatives are its main cost."""

    term: Nuisance

    def at(self, theta: Sequence[Jet]) -> FormValue:
        """Evaluate the term."""
        return replace(self.term.at(theta), logdet=0.0, logdet_jet=None)

    def fitted(
        self, theta: np.ndarray, right: np.ndarray
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Return what the whole term does."""
        return self.term.fitted(theta, right)


@dataclass(frozen=True, eq=False)
class MomentForm:
    """The quadratic form of a complete panel."""

    moments: np.ndarray
    weighting: Weighting

    def at(self, theta: Sequence[Jet]) -> FormValue:
        """Evaluate the term."""
        point = values(theta)

        def slopes(v: np.ndarray) -> tuple[Jet, np.ndarray]:
            moved = self.moments @ v
            return self.weighting.jet(point, moved @ v), moved.T @ self.weighting.gradients(point)

        flat = self.weighting.values(point) @ self.moments.reshape(len(self.moments), -1)
        return FormValue(flat.reshape(self.moments.shape[1:]), slopes)
