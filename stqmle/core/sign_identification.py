"""The signs of lambda and gamma that a pattern of gaps leaves unidentified.

Negating the errors of every other period gives the same model with -gamma and -rho. If W's graph is
bipartite, like a chessboard, negating the errors on one colour gives that with -lambda and -rho.
Usually the data tell these apart. But suppose that all observed cells that the model links would
be negated alike, as when only even periods are observed. Then the observed errors have the same
distribution under both, and the likelihood has two equal peaks, which fill the gaps in opposite
ways. The fit takes the peak with positive dependence, and warns.

A `SignChange` names the parameters that change sign together, rho aside. N is the number of units.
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


def unidentified_signs(gaps: Gaps, matrix: sp.csr_array, structure: Structure) -> list[SignChange]:
    """Return the changes of sign that leave the distribution of the observed errors as it is.

    They may be of lambda, of gamma, or of both at once. `matrix` is W. On uneven dates gamma is
    never negative, so there are none.
    """
    dependence = structure.dependence
    if dependence.times is not None:
        return []
    n, t = gaps.n_units, gaps.n_periods
    links = abs(matrix) if dependence.spatial else sp.csr_array((n, n))
    linked_effects = structure.unit_effects.linked

    # Whether each unit is seen in some even period (first row), and in some odd one (second).
    periods, units = np.divmod(gaps.cells, n)
    missing = np.bincount(periods % 2 * n + units, minlength=2 * n).reshape(2, n)
    seen = missing < np.array([[t - t // 2], [t // 2]])

    changes: list[SignChange] = []
    fullest = gaps.observed(int(gaps.per_period().argmin()))
    # Two neighbours that are observed together settle lambda's sign at once.
    if dependence.spatial and not (links @ fullest)[fullest].any():
        independent_periods = not (dependence.temporal or linked_effects)
        masks = map(gaps.observed, range(t)) if independent_periods else [seen.any(axis=0)]
        if _negated_alike(links, True, (np.outer([True, False], mask) for mask in masks)):
            changes.append(("lambda",))
    # So does a unit that is seen in both an even and an odd period, for gamma's.
    if dependence.temporal and not seen.all(axis=0).any():
        may_change_both = dependence.spatial and not (changes or linked_effects)
        if _negated_alike(links, False, [seen]):
            changes.append(("gamma",))
        elif may_change_both and _negated_alike(links, True, [seen]):
            changes.append(("gamma", "lambda"))
    return changes


def _negated_alike(links: sp.csr_array, alternating: bool, tables: Iterable[np.ndarray]) -> bool:
    """Return whether all the observations that a chain of links joins would get the same sign.

    Parameters
    ----------
    links : csr_array
        N x N: which units are neighbours.
    alternating : bool
        Whether the sign changes along each link, as on a chessboard.
    tables : iterable of ndarray
        One 2 x N table for each independent set of observations: whether a unit has one that its
        period leaves as it is (first row), and one that its period negates (second).

    Notes
    -----
    Each unit is taken twice, once with each sign, and a link joins the copies that agree. There is
    a conflict if one observation is in the same component as the opposite copy of another.
    """
    signs = np.eye(2)[::-1] if alternating else np.eye(2)
    component = connected_components(sp.kron(signs, links, "csr"), directed=False)[1].reshape(2, -1)
    opposite = component[::-1]
    return not any(np.isin(component[table], opposite[table]).any() for table in tables)


def with_positive_signs(point: Point, changes: list[SignChange]) -> Point:
    """Return the equally likely parameters in which each change's first is not negative.

    rho multiplies ``W u_{t-1}``, so it changes sign with lambda and again with gamma.
    """
    for names in changes:
        if point[names[0]] < 0:
            rho = point["rho"] * (-1) ** len(names)
            point = point | {name: -point[name] for name in names} | {"rho": rho}
    return point
