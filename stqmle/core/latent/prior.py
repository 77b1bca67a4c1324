"""What is assumed of the unit effects before the data: their precision D, over 1 / sigma2."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from stqmle.core.parameters import Point

TINY = 1e-20
"""Added to phi, so that the formulas hold at zero, where the effects vanish."""


class Prior:
    """Nothing: D is zero, as for gaps and fixed effects.

    Attributes
    ----------
    names : tuple of str
        The parameters besides theta that D depends on.
    """

    names: tuple[str, ...] = ()

    @cached_property
    def matrices(self) -> list[sp.csr_array]:
        """The N x N matrices whose sum under `weights` is D."""
        return []

    def weights(self, point: Point) -> list[Any]:
        """Return the weight of each of `matrices`."""
        return []

    def scale(self, point: Point) -> float:
        """Return the part of ``log det D`` that phi gives, which ``log det P`` nearly cancels."""
        return 0.0

    def whiten(self, point: Point, effects: np.ndarray | None) -> np.ndarray | None:
        """Return ``D^1/2 effects``: more rows of the whitened regression, one for each unit."""
        return None

    def draw(self, point: Point, noise: Callable[[], np.ndarray]) -> np.ndarray | None:
        """Return effects drawn from it, given a source of white noise; None if it is flat."""
        return None


class GaussianPrior(Prior):
    """``(own + lambda * lagged) b`` is independent noise of variance ``phi * sigma2``."""

    names = ("phi",)

    def __init__(self, own: sp.csr_array, lagged: sp.csr_array) -> None:
        self._own, self._lagged = own, lagged

    @cached_property
    def matrices(self) -> list[sp.csr_array]:
        """The coefficients of 1, lambda and lambda squared in ``phi * D``.

        The last holds W'W, which is dense among the neighbours of a hub. So they are computed at
        their first use, which comes after the check on the size of the factor.
        """
        own, lagged = self._own, self._lagged
        terms = own.T @ own, own.T @ lagged + lagged.T @ own, lagged.T @ lagged
        return [sp.csr_array(each) for each in terms]

    def weights(self, point: Point) -> list[Any]:
        """Return the weight of each of `matrices`."""
        lam, phi = point["lambda"], point["phi"] + TINY
        return [(lam * 0.0 + 1.0) / phi, lam / phi, lam * lam / phi]

    def scale(self, point: Point) -> float:
        """Return ``-N log phi``."""
        return -self._own.shape[0] * math.log(point["phi"] + TINY)

    def whiten(self, point: Point, effects: np.ndarray | None) -> np.ndarray | None:
        """Return ``D^1/2 effects``."""
        root = self._own + point["lambda"] * self._lagged
        return root @ effects / math.sqrt(point["phi"] + TINY)

    def draw(self, point: Point, noise: Callable[[], np.ndarray]) -> np.ndarray | None:
        """Return effects drawn from it, given a source of white noise."""
        root = sp.csc_array(self._own + point["lambda"] * self._lagged)
        return math.sqrt(point["phi"]) * splu(root, "MMD_AT_PLUS_A").solve(noise())
