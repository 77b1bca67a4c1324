"""Numbers that carry their own gradient and Hessian (forward automatic differentiation).

A `Jet` is a `value` u with its derivatives in p variables: `grad` (p,) and `hess` (p, p). Its
operators apply the rules of calculus to all three. So each likelihood is written once, as a formula
in jets, and the exact derivatives that Newton's method and the standard errors need follow from the
arithmetic. p is a handful, the number of dependence parameters. Plain floats act as constants.

Jets are never changed in place, and may share their arrays. The operators also work on many jets at
once, if all three arrays have one more axis at the end.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np


class Jet:
    """A value with its first and second derivatives in a few variables."""

    __slots__ = ("grad", "hess", "value")
    __array_ufunc__ = None  # NumPy scalars must defer to the reflected operators

    def __init__(self, value: float, grad: np.ndarray, hess: np.ndarray) -> None:
        """Hold a value, its (p,) gradient and its (p, p) Hessian, without copying them."""
        self.value = value
        self.grad = grad
        self.hess = hess

    @classmethod
    def constant(cls, value: float, size: int) -> Jet:
        """Return a jet with zero derivatives in `size` variables, such as the start of a sum."""
        return cls(value, np.zeros(size), np.zeros((size, size)))

    @classmethod
    def variables(cls, values: Any, directions: np.ndarray | None = None) -> list[Jet]:
        """Return the jets that a formula starts from: ``values + directions @ x``, at x = 0.

        `directions` is ``len(values)`` x p. By default each value is a variable of its own.
        """
        rows = np.eye(len(values)) if directions is None else directions
        no_curvature = np.zeros((rows.shape[1],) * 2)
        pairs = zip(values, rows, strict=True)
        return [cls(float(value), row, no_curvature) for value, row in pairs]

    def __add__(self, other: Jet | float) -> Jet:
        """Return the sum, whose derivatives are the sums of the two sides'."""
        if isinstance(other, Jet):
            return Jet(self.value + other.value, self.grad + other.grad, self.hess + other.hess)
        return Jet(self.value + other, self.grad, self.hess)

    __radd__ = __add__

    def __neg__(self) -> Jet:
        """Return the jet with the sign of its value and derivatives changed."""
        return Jet(-self.value, -self.grad, -self.hess)

    def __sub__(self, other: Jet | float) -> Jet:
        """Return the difference, whose derivatives are the differences of the two sides'."""
        if isinstance(other, Jet):
            return Jet(self.value - other.value, self.grad - other.grad, self.hess - other.hess)
        return Jet(self.value - other, self.grad, self.hess)

    def __rsub__(self, other: float) -> Jet:
        """Return the constant `other` less this jet."""
        return Jet(other - self.value, -self.grad, -self.hess)

    def __mul__(self, other: Jet | float) -> Jet:
        """Return the product, by ``(uv)' = u'v + uv'`` and ``(uv)'' = u''v + uv'' + 2 u'v'``.

        In several variables the last term is the gradients' outer product plus its transpose.
        """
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
        """Return the quotient, as the product with the reciprocal of `other`."""
        if not isinstance(other, Jet):
            return self * (1 / other)
        inverse = 1 / other.value
        return self * other.through(inverse, -(inverse**2), 2 * inverse**3)

    def through(self, value: float, slope: float, curvature: float) -> Jet:
        """Return g(u) for this jet u, given g, g' and g'' at its value (the chain rule).

        That is how a function which is no formula, such as a log-determinant, enters one.
        """
        from_curvature = curvature * self.grad[:, None] * self.grad
        return Jet(value, slope * self.grad, slope * self.hess + from_curvature)

    def log(self) -> Jet:
        """Return the natural logarithm, with its derivatives."""
        return self.through(math.log(self.value), 1 / self.value, -1 / self.value**2)

    def expit(self) -> Jet:
        """Return ``1 / (1 + exp(-u))``, which takes an unbounded variable into (0, 1)."""
        # The complement is not taken as 1 - p, which would lose its digits for a large u.
        p = 1 / (1 + math.exp(-self.value))
        q = 1 / (1 + math.exp(self.value))
        return self.through(p, p * q, p * q * (q - p))

    def of(self, inner: Sequence[Jet]) -> Jet:
        """Change variables: return this jet in the variables of `inner` (the chain rule).

        So a term can be differentiated in variables that suit it, and then join a formula in
        others. `inner` gives each of this jet's variables as a function of the new ones. With their
        Jacobian J, the gradient is ``grad J``, and the Hessian ``J' hess J + sum_i grad_i hess_i``.
        """
        slopes = jacobian(inner)
        from_inner = sum(weight * jet.hess for weight, jet in zip(self.grad, inner, strict=True))
        return Jet(self.value, self.grad @ slopes, slopes.T @ self.hess @ slopes + from_inner)


def values(jets: Sequence[Jet]) -> np.ndarray:
    """Return the jets' values as a vector, for work that needs no derivatives."""
    return np.array([jet.value for jet in jets])


def jacobian(jets: Sequence[Jet]) -> np.ndarray:
    """Return the Jacobian of some jets, for the chain rule: a row for each one's gradient."""
    return np.array([jet.grad for jet in jets]) if jets else np.zeros((0, 0))
