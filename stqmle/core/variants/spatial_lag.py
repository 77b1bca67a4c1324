"""A spatial lag of the response: ``y_t = delta W y_t + X_t beta + u_t``.

delta is the lag's coefficient, and not the paper's vector of all parameters. The model is the
paper's own for the response ``(I - delta W) y_t``, so it needs little more:

- ``W y`` becomes the last regressor. Its coefficient delta is searched over with theta, where the
  other coefficients are profiled out.
- The change of variables from the errors to y adds ``f(delta) = log det(I - delta W)`` to the
  log-likelihood, once for each period.

`LagCoefficient` gives the search delta's region, the interval between the reciprocals of `ends`,
W's smallest and largest eigenvalues. The search runs on the unit interval, and a *share* is a
position there. A `Point` is a dict of the parameters by name, and a `Jet` a number with its
derivatives. A `Determinant` is a term `rest` plus a sum of ``weight * f(c)`` over some pairs.

`Terms` describes the response and X, whose columns come in `subterms`. Its `cells` serve, a period
at a time, the arrays that vary over both units and periods, the response first. `_WithLag` wraps
such `cells`, and appends ``W y_t`` as each period is read; its `matrix` is W. `W.unbalanced` is W
as it acts on the user's own data, before any rescaling of the units. A *gap* is a missing
observation.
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
        """Return the delta at the search's coordinate: that share of the way up its interval."""
        return [coefficient_at_share(shares[0], ends)]

    def to_cube(self, free: np.ndarray, ends: Ends) -> np.ndarray:
        """Return the share of the way up its interval at which delta lies, to search from there."""
        return np.array([share_of_coefficient(free[0], ends)])

    def starts(self, ends: Ends) -> list[np.ndarray]:
        """Return starting values of delta: no lag, and a strong one of either sign.

        A lag and spatial errors can stand in for each other, so the likelihood often has a second
        peak at which delta and lambda have changed places.
        """
        return [np.array([delta]) for delta in (0.0, 0.8 / ends[1], 0.5 / ends[0])]

    def spatial_coefficients(self, point: Point) -> Sequence[Any]:
        """Return ``[delta]``, which is to be checked against the reciprocals of W's `ends`.

        Each group of parameters lists the c for which it needs ``I - cW`` to be invertible.
        """
        return [point["delta"]]

    def region(self, ends: Ends) -> str:
        """Describe delta's limits, for the error about a value outside them."""
        return f"delta between {1 / ends[0]:.6g} and {1 / ends[1]:.6g}"


def check(W: WeightMatrix, gaps: Gaps, time_effects: bool) -> None:
    """Raise `ModelError` where the lag model has no exact likelihood.

    ``W y_t`` needs every neighbour's response, so there may be no gaps. And time effects are
    removed by taking out each period's mean, which removes them from ``W y_t`` as well only if the
    rows of W sum to one.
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
    """Return the log-Jacobian that the lag adds to the log-likelihood, ``n_periods * f(delta)``.

    The caller gives as `n_periods` those that count: T, or T - 1 if fixed unit effects use one up
    or the likelihood is that of periods 2 to T given the first.

    Time effects are allowed only if W's rows sum to one, so that a constant is an eigenvector with
    the eigenvalue 1. They remove each period's mean, which is that direction, so its
    ``log(1 - delta)`` is taken out of f (Lee and Yu 2010).
    """
    delta = point["delta"]
    zero = delta * 0.0  # as a jet in the same variables
    rest = -n_periods * (1 - delta).log() if time_effects else zero
    return Determinant(rest, [(n_periods, delta)])


def with_lag_column(terms: Terms, W: WeightMatrix) -> Terms:
    """Return the design with ``W y`` as its last regressor, whose coefficient is delta.

    The column is never stored, but is computed as each period is read.
    """
    # One numeric column that varies over cells. Its values are the last of each period's arrays.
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
        """Whether the wrapped data are in memory, so that callers may form whole T x N arrays."""
        return self.cells.in_memory

    def period(self, t: int) -> Sequence[np.ndarray]:
        """Return the wrapped arrays of period `t`, followed by the lag's N x 1 column ``W y_t``.

        The response y_t is the first of those arrays.
        """
        arrays = self.cells.period(t)
        return [*arrays, (self.matrix @ arrays[0])[:, None]]

    def sweep(self, task: Callable[[Cells, range], R]) -> R:
        """Run ``task(cells, periods)`` on each chunk of periods, and return the results' sum.

        This is how a pass over the data is made, perhaps in other processes. The wrapped `cells`
        choose the chunks, and each is wrapped in turn, so that the task sees the lag's column too.
        """
        return self.cells.sweep(partial(_run_with_lag, self.matrix, task))


def _run_with_lag(
    matrix: sp.csr_array, task: Callable[[Cells, range], R], cells: Cells, periods: range
) -> R:
    """Run `task` on one chunk of the data, with the lag column added.

    This is not a closure, because Dask must be able to pickle it.
    """
    return task(_WithLag(matrix, cells), periods)
