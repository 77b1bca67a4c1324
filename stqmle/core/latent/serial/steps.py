"""Grouping the runs by the length d of their step, so that few moments stand for them all.

Runs with one d share their weight in the likelihood, whatever gamma is. On unevenly spaced dates
every run may have a d of its own. But the weights are analytic in ``log d``, in a strip of
half-width ``pi / 2`` that does not depend on gamma. So wherever ``log d`` spans at most 1, their
values at 18 Chebyshev nodes give all the others to rounding, and a run is shared among the nodes.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

_POINTS = chebpts1(18)
_TO_LAGRANGE = np.linalg.inv(chebvander(_POINTS, len(_POINTS) - 1))


def by_length(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct lengths in increasing order, and the position of each step among them."""
    lengths = np.unique(steps)
    return lengths, lengths.searchsorted(steps).astype(np.min_scalar_type(len(lengths)))


def groups(steps: np.ndarray, crowd: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the positions of some steps, and the lengths of the nodes that stand for them.

    A length that at least `crowd` steps have is the one node of a group of its own.
    """
    lengths, codes = by_length(steps)
    counts = np.bincount(codes, minlength=len(lengths))
    members = np.split(np.argsort(codes, kind="stable"), counts.cumsum()[:-1])
    alone, band = (counts >= crowd) | np.isinf(lengths), np.floor(np.log(lengths))
    for low in np.unique(band[~alone]):
        rare = np.flatnonzero(~alone & (band == low))
        if len(rare) > len(_POINTS):
            yield np.concatenate([members[j] for j in rare]), np.exp(low + (_POINTS + 1) / 2)
        else:
            alone[rare] = True
    for j in np.flatnonzero(alone):
        yield members[j], lengths[j : j + 1]


def shares(steps: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Return the nodes x steps Lagrange weights, for a group that has several nodes."""
    position = 2 * (np.log(steps) - np.log(nodes).mean())
    return (chebvander(position, len(nodes) - 1) @ _TO_LAGRANGE).T
