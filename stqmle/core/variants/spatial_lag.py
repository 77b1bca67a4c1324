"""A spatial lag of the response: ``y_t = delta W y_t + X_t beta + u_t``.

This is the error model of ``(I - delta W) y_t``, so it needs little of its own:

- ``W y`` becomes the last regressor. Its coefficient delta is searched over with theta, where the
  other coefficients are profiled out.
- The change of variables from the errors to y adds ``f(delta) = log det(I - delta W)`` to the
  log-likelihood, once for each period.

`LagCoefficient` gives the search delta's region, the interval between the reciprocals of `ends`,
W's extreme eigenvalues. The search sees it as the unit interval, on which a *share* is a position.
`_WithLag` serves the data one period at a time, with ``W y_t`` computed as it is read.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from stqmle.core.dependence import coefficient_at_share, share_of_coefficient
from stqmle.core.parameters import ParameterBlock, Point
from stqmle.core.process import Determinant
from stqmle.design.terms import Cells, Factor, Gaps, Subterm, Terms
from stqmle.errors import ModelError
from stqmle.linalg.jet import Jet
from stqmle.linalg.weight_matrix import Ends, WeightMatrix

R = TypeVar("R")


class LagCoefficient(ParameterBlock):
    """delta, which lies between the reciprocals of W's extreme eigenvalues."""

    names = ("delta",)

    def from_cube(self, shares: Sequence[Jet], ends: Ends) -> list[Jet]:
        """Return the delta that lies a share of the way from its lower limit to its upper."""
        return [coefficient_at_share(shares[0], ends)]

    def to_cube(self, free: np.ndarray, ends: Ends) -> np.ndarray:
        """Return the share of the way from its lower limit to its upper at which delta lies."""
        return np.array([share_of_coefficient(free[0], ends)])

    def starts(self, ends: Ends) -> list[np.ndarray]:
        """Return starting values of delta: no lag, and a strong one of either sign.

        A lag and spatial errors can stand in for each other, so the likelihood often has a second
        peak at which delta and lambda have changed places.
        """
        return [np.array([delta]) for delta in (0.0, 0.8 / ends[1], 0.5 / ends[0])]

    def spatial_coefficients(self, point: Point) -> Sequence[Any]:
        """Return delta, the one c of this block for which ``I - cW`` must be invertible."""
        return [point["delta"]]

    def region(self, ends: Ends) -> str:
        """Describe delta's limits, for the error about a value outside them."""
        return f"delta between {1 / ends[0]:.6g} and {1 / ends[1]:.6g}"


def check(W: WeightMatrix, gaps: Gaps, time_effects: bool) -> None:
    """Raise `ModelError` where the lag model has no exact likelihood.

    ``W y_t`` needs every neighbour's response, so there may be no gaps. And contrasts remove a time
    effect from ``W y_t`` only if the rows of W sum to one.
    """
    if len(gaps):
        remedy = "Keep only the units that are complete"
        if len(gaps) == gaps.n_units * (gaps.n_periods - len(gaps.periods_seen())):
            remedy = "They are whole periods, which dependence='none' or 'spatial' would skip"
        raise ModelError(
            "spatial_lag=True needs every neighbour's response, and the panel has gaps "
            f"({len(gaps):,}). {remedy}. Or use an error model: every dependence, and unit "
            "and time effects, work with gaps."
        )
    if time_effects and not np.allclose(W.unbalanced.matrix.sum(axis=1), 1, rtol=0, atol=1e-12):
        raise ModelError(
            "spatial_lag=True with time_effects=True needs every row of W to sum to one, or "
            "the lag does not carry a period's effect to all units alike. Use transform='row', "
            "with islands='drop' if some units have no neighbours."
        )


def determinant(point: Point, n_periods: int, time_effects: bool) -> Determinant:
    """Return the log-Jacobian of the lag, ``n_periods * f(delta)``.

    With fixed unit effects, `n_periods` counts the within contrasts. Time effects remove each
    period's mean, which is W's eigenvector with the eigenvalue 1, so its ``log(1 - delta)`` is
    taken out of f (Lee and Yu 2010).
    """
    delta = point["delta"]
    rest = -n_periods * (1 - delta).log() if time_effects else delta * 0.0
    return Determinant(rest, [(n_periods, delta)])


def with_lag_column(terms: Terms, W: WeightMatrix) -> Terms:
    """Return the design with ``W y`` as its last regressor. The column is never stored."""
    last_array = Factor("cell", values=-1, size=1, categorical=False)
    return replace(
        terms,
        subterms=(*terms.subterms, Subterm((last_array,), (None,))),
        names=(*terms.names, "the spatial lag of the response"),
        cells=_WithLag(W.unbalanced.matrix, terms.cells),
    )


@dataclass(frozen=True, eq=False)
class _WithLag(Cells):
    """The values of `cells`, and after them `matrix` times the response."""

    matrix: sp.csr_array
    cells: Cells

    @property
    def in_memory(self) -> bool:
        """Whether the data underneath are in memory, and not read in chunks by Dask."""
        return self.cells.in_memory

    def period(self, t: int) -> Sequence[np.ndarray]:
        """Return the arrays of period `t`, of which y_t is the first, and last N x 1 ``W y_t``."""
        arrays = self.cells.period(t)
        return [*arrays, (self.matrix @ arrays[0])[:, None]]

    def sweep(self, task: Callable[[Cells, range], R]) -> R:
        """Make one pass over the data, in which `task` sees each chunk with its lag column."""
        return self.cells.sweep(partial(_run_with_lag, self.matrix, task))


def _run_with_lag(
    matrix: sp.csr_array, task: Callable[[Cells, range], R], cells: Cells, periods: range
) -> R:
    """Run `task` on one chunk of the data, with the lag column added.

    This is not a closure, because Dask must be able to pickle it.
    """
    return task(_WithLag(matrix, cells), periods)
