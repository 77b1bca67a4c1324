"""The signs of lambda and gamma that a pattern of gaps leaves unidentified.

Negating the errors of every other period gives the same model with -gamma and -rho. If W's graph is
bipartite, like a chessboard, negating the errors on one colour gives that with -lambda and -rho.
Usually the data tell these apart. But suppose that all observed cells that the model links would
be negated alike, as when only even periods are observed. Then the observed errors have the same
distribution under both, and the likelihood has two equal peaks, which fill the gaps in opposite
ways. The fit takes the peak with positive dependence, and warns.

A `SignChange` names the parameters that change sign together, rho aside. The panel has N units, a
*cell* is a unit in a period, and a *gap* is a cell that is not observed. `Gaps.cells` numbers the
gaps as ``period * N + unit``. A `Structure` is the choice of model: its dependence is `spatial` if
lambda is free, and `temporal` if gamma is. A `Point` is a dict of the parameters by name.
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

    They may be of lambda, of gamma, or of both at once. `matrix` is W. On unevenly spaced dates the
    correlation over an interval d is ``gamma**d``, so gamma is never negative, and there are none.

    Each change amounts to negating some errors. For lambda their sign is *alternating*: it flips
    along every link of W. For gamma it flips in the odd periods. The change is undetectable if all
    observations that a chain of links joins get the same sign, which `_negated_alike` tests. It
    takes the observations as 2 x N *tables*, one for each independent set of them. A table says
    whether a unit is observed in a period that keeps its sign (first row), and in one that is
    negated (second row).

    Spatial random effects rule out changing both signs. They are the same in every period, so
    negating periods cannot undo what the change of lambda does to their covariances.
    """
    dependence = structure.dependence
    if dependence.times is not None:
        return []
    n, t = gaps.n_units, gaps.n_periods
    links = abs(matrix) if dependence.spatial else sp.csr_array((n, n))
    linked_effects = structure.unit_effects.linked  # random effects that share the errors' lambda

    # Whether each unit is seen in some even period (first row), and in some odd one (second).
    periods, units = np.divmod(gaps.cells, n)
    missing = np.bincount(periods % 2 * n + units, minlength=2 * n).reshape(2, n)
    n_even, n_odd = t - t // 2, t // 2
    seen = missing < np.array([[n_even], [n_odd]])

    changes: list[SignChange] = []
    # lambda. Two neighbours that are observed in one period identify its sign. The period with the
    # fewest gaps usually has such a pair, which saves the full test.
    in_fullest = gaps.observed(int(gaps.per_period().argmin()))
    if dependence.spatial and not (links @ in_fullest)[in_fullest].any():
        # Independent periods are tested one by one, and dependent ones as a single set.
        independent_periods = not (dependence.temporal or linked_effects)
        masks = map(gaps.observed, range(t)) if independent_periods else [seen.any(axis=0)]
        # No period is negated, so all observations go in the first row of their table.
        tables = (np.array([mask, np.zeros(n, dtype=bool)]) for mask in masks)
        if _negated_alike(links, alternating=True, tables=tables):
            changes.append(("lambda",))

    # gamma. A unit that is observed in both an even and an odd period identifies its sign.
    if dependence.temporal and not seen.all(axis=0).any():
        # If lambda can change alone, changing both is no different from changing gamma alone.
        may_change_both = dependence.spatial and not (changes or linked_effects)
        if _negated_alike(links, alternating=False, tables=[seen]):
            changes.append(("gamma",))
        elif may_change_both and _negated_alike(links, alternating=True, tables=[seen]):
            changes.append(("gamma", "lambda"))
    return changes


def _negated_alike(links: sp.csr_array, alternating: bool, tables: Iterable[np.ndarray]) -> bool:
    """Return whether all the observations that a chain of links joins would get the same sign.

    If so, the negation leaves their covariances as they are, and the data cannot detect it.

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
    # A link joins copies of opposite signs if the sign alternates, and else those of the same sign.
    joined_signs = np.eye(2)[::-1] if alternating else np.eye(2)
    _, labels = connected_components(sp.kron(joined_signs, links, "csr"), directed=False)
    component = labels.reshape(2, -1)  # of each unit's positive copy, and of its negative one
    opposite = component[::-1]
    return not any(np.isin(component[table], opposite[table]).any() for table in tables)


def with_positive_signs(point: Point, changes: list[SignChange]) -> Point:
    """Return the equally likely `point` that has positive dependence, which the fit reports.

    Each of the `changes` is made if the first parameter that it names is negative. rho multiplies
    ``W u_{t-1}``, so it changes sign with lambda, and again with gamma.
    """
    for names in changes:
        if point[names[0]] < 0:
            rho = point["rho"] * (-1) ** len(names)
            point = point | {name: -point[name] for name in names} | {"rho": rho}
    return point
