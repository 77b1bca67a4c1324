"""A spatial lag of the response: ``y_t = delta W y_t + X_t beta + u_t``.

This is the error model of ``(I - delta W) y_t``. So Wy is one more column of the moments, whose
coefficient is a free parameter, and each period adds ``f(delta)`` to the determinant.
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
from stqmle.design.gaps import Gaps
from stqmle.design.terms import Cells, Factor, Subterm, Terms
from stqmle.errors import ModelError
from stqmle.linalg.jet import Jet
from stqmle.linalg.spectrum import Ends
from stqmle.linalg.weight_matrix import WeightMatrix

R = TypeVar("R")


@dataclass(frozen=True, eq=False)
class _WithLag(Cells):
    """`Cells` with W times the response as a last slot."""

    matrix: sp.csr_array
    cells: Cells

    @property
    def in_memory(self) -> bool:
        return self.cells.in_memory

    def period(self, t: int) -> Sequence[np.ndarray]:
        slots = self.cells.period(t)
        return [*slots, (self.matrix @ slots[0])[:, None]]

    def sweep(self, task: Callable[[Cells, range], R]) -> R:
        return self.cells.sweep(partial(_lagged, self.matrix, task))


def _lagged(matrix: sp.csr_array, task: Callable[[Cells, range], R], cells: Cells, at: range) -> R:
    return task(_WithLag(matrix, cells), at)


class Lag(ParameterBlock):
    """No lag, and the interface of one. Each of its parameters is a last column's coefficient."""

    option = False

    def check(self, W: WeightMatrix, gaps: Gaps, time_effects: int) -> None:
        """Raise `ModelError` if there is no exact likelihood."""

    def extend(self, terms: Terms, W: WeightMatrix) -> Terms:
        """Return the design with a column for each parameter at its end."""
        return terms

    def determinant(self, point: Point, periods: int, time_effects: int) -> Determinant:
        """Return the Jacobian of some periods or contrasts, with or without time effects."""
        return Determinant(point["gamma"] * 0.0, [])

    def reduction(self, point: Point, W: WeightMatrix) -> Callable[[np.ndarray], np.ndarray]:
        """Return the map from ``X_t beta + u_t`` to the response, on the data's scale."""
        return np.asarray


class SpatialLag(Lag):
    """The lag, with delta between the reciprocals of W's extreme eigenvalues."""

    option, names = True, ("delta",)

    def from_cube(self, shares: Sequence[Jet], ends: Ends) -> list[Jet]:
        """Return delta at a point of the unit interval."""
        return [coefficient_at_share(shares[0], ends)]

    def to_cube(self, free: np.ndarray, ends: Ends) -> np.ndarray:
        """Invert `from_cube`."""
        return np.array([share_of_coefficient(free[0], ends)])

    def starts(self, ends: Ends) -> list[np.ndarray]:
        """Return no lag, and a strong one of either sign: delta and lambda can change places."""
        return [np.array([c]) for c in (0.0, 0.8 / ends[1], 0.5 / ends[0])]

    def spatial_coefficients(self, point: Point) -> Sequence[Any]:
        """Return delta."""
        return [point["delta"]]

    def region(self, ends: Ends) -> str:
        """Describe the region."""
        return f"delta between {1 / ends[0]:.6g} and {1 / ends[1]:.6g}"

    def check(self, W: WeightMatrix, gaps: Gaps, time_effects: int) -> None:
        """Raise `ModelError` if a neighbour's response is missing, or time effects remain."""
        if len(gaps):
            remedy = "Keep only the units that are complete"
            if len(gaps) == gaps.n_units * (gaps.n_periods - len(gaps.periods_seen())):
                remedy = "They are whole periods, which dependence='none' or 'spatial' would skip"
            raise ModelError(
                "spatial_lag=True needs every neighbour's response, and the panel has gaps "
                f"({len(gaps):,}). {remedy}. Or use an error model: every dependence, and unit "
                "and time effects, work with gaps."
            )
        if time_effects and not np.allclose(W.unbalanced.matrix.sum(axis=1), 1, 0, 1e-12):
            raise ModelError(
                "spatial_lag=True with time_effects=True needs every row of W to sum to one, or "
                "the lag does not carry a period's effect to all units alike. Use transform='row', "
                "with islands='drop' if some units have no neighbours."
            )

    def extend(self, terms: Terms, W: WeightMatrix) -> Terms:
        """Return the design with Wy at its end."""
        return replace(
            terms,
            subterms=(*terms.subterms, Subterm((Factor("cell", -1, 1, False),), (None,))),
            names=(*terms.names, "the spatial lag of the response"),
            cells=_WithLag(W.unbalanced.matrix, terms.cells),
        )

    def determinant(self, point: Point, periods: int, time_effects: int) -> Determinant:
        """Return ``f(delta)`` for each period, less the eigenvalue 1 that time effects remove."""
        delta = point["delta"]
        rest = -periods * (1 - delta).log() if time_effects else delta * 0.0
        return Determinant(rest, [(periods, delta)])

    def reduction(self, point: Point, W: WeightMatrix) -> Callable[[np.ndarray], np.ndarray]:
        """Return the product with ``(I - delta W)^-1``."""
        return W.unbalanced.factor(point["delta"]).solve


LAGS = {each.option: each for each in (Lag(), SpatialLag())}
