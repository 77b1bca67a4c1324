"""Signs of lambda and gamma that the pattern of gaps hides.

Negating the errors of every other period turns gamma into its negative. Negating those on one
colour of a chessboard does the same to lambda. If that leaves all linked observations with one
sign, the likelihood has two equal peaks, which fill the gaps in opposite ways.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from stqmle.core.parameters import Point
from stqmle.core.structure import Structure
from stqmle.design.terms import Gaps

SignChange = tuple[str, ...]
"""The parameters whose signs can be changed together."""


def _one_sign(links: sp.csr_array, changes: bool, signs: Iterable[np.ndarray]) -> bool:
    """Return whether linked observations agree, in each of some 2 x N tables of their signs.

    Each unit is taken twice, once with each sign; a link keeps the sign or `changes` it.
    """
    twice = sp.kron(np.eye(2)[:: -1 if changes else 1], links, "csr")
    group = connected_components(twice, directed=False)[1].reshape(2, -1)
    return not any(np.isin(group[each], group[::-1][each]).any() for each in signs)


def unidentified_signs(gaps: Gaps, matrix: sp.csr_array, structure: Structure) -> list[SignChange]:
    """Return the changes of sign that leave the distribution of the observed errors as it is."""
    if not len(gaps) or structure.dependence.times is not None:
        return []
    n, t, dependence = gaps.n_units, gaps.n_periods, structure.dependence
    periods, units = np.divmod(gaps.cells, n)
    missing = np.bincount(periods % 2 * n + units, minlength=2 * n).reshape(2, n)
    seen = missing < np.array([[t - t // 2], [t // 2]])  # in an even period, and in an odd one
    links = abs(matrix) if dependence.spatial else sp.csr_array((n, n))
    fullest, lasting = gaps.observed(int(gaps.per_period().argmin())), structure.unit_effects.linked
    found: list[SignChange] = []
    if dependence.spatial and not (links @ fullest)[fullest].any():
        apart = not (dependence.temporal or lasting)
        masks = map(gaps.observed, range(t)) if apart else [seen.any(axis=0)]
        if _one_sign(links, True, (np.outer([True, False], each) for each in masks)):
            found.append(("lambda",))
    if dependence.temporal and not seen.all(axis=0).any():
        if _one_sign(links, False, [seen]):
            found.append(("gamma",))
        elif dependence.spatial and not (found or lasting) and _one_sign(links, True, [seen]):
            found.append(("gamma", "lambda"))
    return found


def with_positive_signs(point: Point, signs: list[SignChange]) -> Point:
    """Return the image of a point in which the first parameter of each mirror is not negative."""
    for mirror in signs:
        if point[mirror[0]] < 0:
            rho = point["rho"] * (-1) ** len(mirror)
            point = Point(point | {name: -point[name] for name in mirror} | {"rho": rho})
    return point
