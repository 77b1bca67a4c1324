"""Scalars that carry their own gradient and Hessian.

Each likelihood is written once, as a formula; its exact derivatives follow by arithmetic.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np


class Jet:
    """A value with its first and second derivatives in a few variables.

    Arithmetic also works on many at once, if all three arrays have one more axis at the end.
    """

    __slots__ = ("grad", "hess", "value")
    __array_ufunc__ = None  # NumPy scalars must defer to the reflected operators

    def __init__(self, value: float, grad: np.ndarray, hess: np.ndarray) -> None:
        self.value, self.grad, self.hess = value, grad, hess

    @classmethod
    def constant(cls, value: float, size: int) -> Jet:
        """Return a value that depends on none of `size` variables."""
        return cls(value, np.zeros(size), np.zeros((size, size)))

    @classmethod
    def variables(cls, values: Any, directions: np.ndarray | None = None) -> list[Jet]:
        """Return ``values + directions @ x`` as functions of x, at x = 0."""
        rows = np.eye(len(values)) if directions is None else directions
        flat = np.zeros((rows.shape[1],) * 2)
        return [cls(float(value), row, flat) for value, row in zip(values, rows, strict=True)]

    def __add__(self, other: Jet | float) -> Jet:
        if isinstance(other, Jet):
            return Jet(self.value + other.value, self.grad + other.grad, self.hess + other.hess)
        return Jet(self.value + other, self.grad, self.hess)

    __radd__ = __add__

    def __neg__(self) -> Jet:
        return Jet(-self.value, -self.grad, -self.hess)

    def __sub__(self, other: Jet | float) -> Jet:
        return self + -other

    def __rsub__(self, other: float) -> Jet:
        return -self + other

    def __mul__(self, other: Jet | float) -> Jet:
        if not isinstance(other, Jet):
            return Jet(self.value * other, self.grad * other, self.hess * other)
        mixed = self.grad[:, None] * other.grad
        return Jet(
            self.value * other.value,
            self.grad * other.value + other.grad * self.value,
            self.hess * other.value + other.hess * self.value + mixed + mixed.swapaxes(0, 1),
        )

    __rmul__ = __mul__

    def __truediv__(self, other: Jet | float) -> Jet:
        if not isinstance(other, Jet):
            return self * (1 / other)
        inverse = 1 / other.value
        return self * other.through(inverse, -(inverse**2), 2 * inverse**3)

    def through(self, value: float, slope: float, curvature: float) -> Jet:
        """Apply a function, given its value and two derivatives at `self.value`."""
        bend = curvature * self.grad[:, None] * self.grad
        return Jet(value, slope * self.grad, slope * self.hess + bend)

    def log(self) -> Jet:
        """Return the natural logarithm."""
        return self.through(math.log(self.value), 1 / self.value, -1 / self.value**2)

    def expit(self) -> Jet:
        """Return the logistic function."""
        p, q = 1 / (1 + math.exp(-self.value)), 1 / (1 + math.exp(self.value))
        return self.through(p, p * q, p * q * (q - p))

    def of(self, inner: Sequence[Jet]) -> Jet:
        """Substitute `inner` for this jet's variables (the chain rule)."""
        slopes = jacobian(inner)
        bend = sum(weight * jet.hess for weight, jet in zip(self.grad, inner, strict=True))
        return Jet(self.value, self.grad @ slopes, slopes.T @ self.hess @ slopes + bend)


def values(jets: Sequence[Jet]) -> np.ndarray:
    """Return the jets' values."""
    return np.array([jet.value for jet in jets])


def jacobian(jets: Sequence[Jet]) -> np.ndarray:
    """Return the jets' gradients as rows."""
    return np.array([jet.grad for jet in jets]) if jets else np.zeros((0, 0))
