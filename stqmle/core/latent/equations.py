"""The sparse equations ``P b = h`` of the gap values and effects, as sums of moments."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from stqmle.core.latent.latent_values import Loadings, Prior
from stqmle.core.moments import N_MOMENTS, FormValue, MomentWeights, moment_terms
from stqmle.core.parameters import THETA_NAMES, Point
from stqmle.design.levels import period_sums
from stqmle.design.matrix import Design
from stqmle.design.products import FIRST, LAG, LAST, MIDDLE, period_position, to_design_columns
from stqmle.linalg.cholesky import Factorisation
from stqmle.linalg.columns import diagonal
from stqmle.linalg.combination import LinearCombination
from stqmle.linalg.inverse import Components, inverse_form, solve_product
from stqmle.linalg.jet import Jet
from stqmle.linalg.threads import side_by_side

_EARLIER, _LATER = LAG, LAG + 1
_Block = tuple[int, int, sp.csr_array]  # a moment, and some of its rows with the first one's place
_WIDE = 16  # fewer columns cost less to solve for than to sort into pieces


def _add_to_partial_sums(pile: list[Any], term: Any) -> None:
    """Add to a sum held as terms of falling size, so that no large term is copied often."""
    while pile and pile[-1].nnz <= 2 * term.nnz:
        term = term + pile.pop()
    pile.append(term)


def _moments_of_products(kind: int, table: list[list[Any]]) -> list[tuple[int, Any]]:
    """Return the moments, given ``table[a][b] = (W^a A)' W^b Z``; Z may be a period from A."""
    return moment_terms(min(kind, LAG), [*zip(*table, strict=True)] if kind == _EARLIER else table)


def _compact(block: sp.csr_array) -> sp.csr_array:
    """Return a copy with short indices, and without the room to spare that a sum leaves."""
    indices, starts = (each.astype(np.int32) for each in (block.indices, block.indptr))
    return sp.csr_array((block.data.copy(), indices, starts), block.shape)


def _assemble(blocks: list[_Block], shape: tuple[int, int]) -> sp.csr_array:
    """Return one moment. Its blocks have either the same rows or none in common."""
    found: dict[int, sp.csr_array] = {}
    for _, start, block in blocks:
        found[start] = found[start] + block if start in found else block
    parts, end = [], 0
    for start, block in sorted(found.items(), key=lambda each: each[0]):
        parts += [sp.csr_array((start - end, shape[1])), block]
        end = start + block.shape[0]
    return sp.csr_array(sp.vstack([*parts, sp.csr_array((shape[0] - end, shape[1]))], "csr"))


def _gap_and_effect_moments(
    matrix: sp.csr_array, loadings: Loadings, active: np.ndarray, design: Design, periods: range
) -> list[_Block]:
    """Return the moments of the gaps and unit effects with ``[A B]``, over some periods.

    A gap meets only its own period and the two beside it, so other periods are not read. An effect
    is the same in all periods, so they are added up before they are multiplied.
    """
    gaps, lagged = loadings.gaps, bool(active[9:].any())
    sides = sp.eye_array(gaps.n_units, format="csr"), sp.csr_array(matrix.T)
    blocks: list[_Block] = []
    totals: dict[int, list[Any]] = {}
    read: dict[int, list[Any]] = {}
    counts = gaps.per_period()

    def add(kind: int, left: Sequence[Any], right: Sequence[Any], start: int) -> None:
        for moment, term in _moments_of_products(kind, [[a @ b for b in right] for a in left]):
            if active[moment]:
                blocks.append((moment, start, _compact(sp.csr_array(term))))

    def meet(kind: int, own: int, other: int) -> None:
        if not (counts[own] or loadings.per_unit):
            return
        if other not in read:
            parts = [loadings.rows(other), design.basis_rows(other)]
            read[other] = [sp.csr_array(sp.hstack(parts, format="csr"))]
        right = read[other]
        if loadings.per_unit:
            _add_to_partial_sums(totals.setdefault(kind, []), right[0])
        if counts[own]:
            right[1:] = right[1:] or [matrix @ right[0]]
            add(kind, [each[gaps.units(own)] for each in sides], right, gaps.span(own).start)

    for t in periods:
        read.pop(t - 2, None)
        meet(period_position(t, design.n_periods), t, t)
        if t and lagged:
            meet(_EARLIER, t, t - 1)
            meet(_LATER, t - 1, t)
    for kind, pile in totals.items():
        total = sum(pile[1:], pile[0])
        add(kind, sides, [total, matrix @ total], loadings.time_effects.stop)
    return blocks


def _time_effect_moments(
    matrix: sp.csr_array, loadings: Loadings, active: np.ndarray, design: Design
) -> list[_Block]:
    """Return the moments of any time effects with ``[A B]``.

    In a period their columns are multiples of the scale s. So all that they see of a column z is
    ``(W^a s)' W^b z_t``: four numbers in each period.
    """
    gaps, coding, scale, n_periods = (
        loadings.gaps,
        loadings.coding,
        loadings.scale,
        design.n_periods,
    )
    if coding is None or scale is None:
        return []
    probes = [each for left in (scale, matrix @ scale) for each in (left, matrix.T @ left)]
    (periods, units), tables = np.divmod(gaps.cells, gaps.n_units), []
    for probe, sums in zip(probes, period_sums(design, np.column_stack(probes)), strict=True):
        at_gaps = sp.csr_array(
            (probe[units], (periods, np.arange(len(gaps)))), (n_periods, len(gaps))
        )
        # A unit effect is the same in all periods, so it has one row for them all, at the end.
        effects = sp.csr_array(probe[loadings.effect_units][None])
        rows = [
            [at_gaps, probe @ scale * coding, None, sp.csr_array(sums)],
            [None, None, effects, None],
        ]
        tables.append(sp.csr_array(sp.block_array(rows)))
    roles = np.array([period_position(t, n_periods) for t in range(n_periods)])
    meetings = {kind: diagonal(1.0 * (roles == kind)) for kind in (FIRST, MIDDLE, LAST)}
    meetings |= {_EARLIER: sp.eye_array(n_periods, k=-1), _LATER: sp.eye_array(n_periods, k=1)}
    blocks = []
    for kind, meeting in meetings.items():
        total = (own := coding.T @ meeting).sum(axis=1)
        total[np.abs(total) < 1e-10] = 0.0  # most contrasts are orthogonal to the unit effects
        own = sp.csr_array(sp.hstack([own, sp.csr_array(total[:, None])]))
        for moment, table in _moments_of_products(kind, [tables[:2], tables[2:]]):
            if active[moment]:
                blocks.append((moment, loadings.time_effects.start, _compact(own @ table)))
    return blocks


class MixedModelEquations:
    """P and h at every point. h is ``right @ coefficients``, as `right` is the sparse one."""

    def __init__(
        self,
        precision: LinearCombination,
        right: LinearCombination,
        coefficients: np.ndarray,
        moment_weights: MomentWeights,
        prior: Prior,
    ) -> None:
        self.precision, self.right, self.coefficients = precision, right, coefficients
        self.moment_weights, self.prior, self.reads = (
            moment_weights,
            prior,
            (*THETA_NAMES, *prior.names),
        )
        self._last: tuple[bytes, dict[str, Any]] = b"", {}

    @classmethod
    def build(
        cls,
        design: Design,
        matrix: sp.csr_array,
        loadings: Loadings,
        active: np.ndarray,
        moment_weights: MomentWeights,
        prior: Prior,
    ) -> MixedModelEquations:
        """Return the equations of a design, from the `active` moments, in one pass."""
        blocks, size = (
            design.sweep_in_threads(partial(_gap_and_effect_moments, matrix, loadings, active)),
            loadings.size,
        )
        blocks += _time_effect_moments(matrix, loadings, active, design)
        timed = np.zeros(size)
        timed[loadings.time_effects] = 1.0
        shape = size, size + len(design.coefficients)
        waiting = {m: [each for each in blocks if each[0] == m] for m in range(N_MOMENTS)}
        del blocks  # each moment's are let go once they are stacked

        def split(moment: int) -> tuple[sp.csr_array, sp.csr_array]:
            whole = _assemble(waiting.pop(moment), shape)
            own = whole[:, :size]
            if timed.any():  # the other rows meet the time effects by symmetry
                own = own + (diagonal(timed) @ own @ diagonal(1 - timed)).T
            return own, whole[:, size:]

        own, others = zip(*side_by_side(split, range(N_MOMENTS)), strict=True)
        flat = sp.csr_array((loadings.time_effects.stop,) * 2)
        priors = [sp.block_diag([flat, each]) for each in prior.matrices]
        precision, right = side_by_side(LinearCombination, [[*own, *priors], others])
        return cls(precision, right, design.coefficients, moment_weights, prior)

    def weights(self, point: Point) -> np.ndarray:
        """Return the weight of each of P's matrices."""
        return np.append(self.moment_weights.values(point.theta), self.prior.weights(point))

    def _cached(self, point: Point, name: str, compute: Callable[[], Any]) -> Any:
        """Compute something once, for as long as the point stays the same."""
        key, (at, kept) = self.weights(point).tobytes(), self._last
        if at != key:
            self._last = key, (kept := {})
        if name not in kept:
            kept[name] = compute()
        return kept[name]

    def factor(self, point: Point) -> Factorisation:
        """Factorise P."""
        return self._cached(point, "factor", lambda: self.precision.factor(self.weights(point)))

    def h(self, point: Point) -> sp.csr_array:
        """Return h for the columns of the sparse basis."""
        return self._cached(
            point, "h", lambda: self.right.at(self.moment_weights.values(point.theta))
        )

    @cached_property
    def _components(self) -> Components | None:
        """P's disconnected pieces, if each meets few of the columns."""
        if (columns := self.coefficients.shape[1]) < _WIDE:
            return None
        pieces = Components(self.precision.pattern, self.right.pattern)
        return pieces if 2 * pieces.width <= columns else None

    def sparse_basis_solution(self, point: Point) -> sp.csr_array | None:
        """Return the best gap values and effects of the basis; None unless they are sparse."""
        return self._components and self._components.solve(self.factor(point), self.h(point))

    def gram(self, point: Point) -> np.ndarray:
        """Return ``h' P^-1 h``."""
        factor, h = self.factor(point), self.h(point)
        if self._components is None:
            return inverse_form(factor, h, self.coefficients)
        return to_design_columns(self._components.form(factor, h), self.coefficients)

    def solve(self, point: Point, right: np.ndarray) -> np.ndarray:
        """Return the best gap values and effects of ``Z @ right``."""
        return solve_product(self.factor(point), self.h(point), self.coefficients @ right)

    def fit_with_derivatives(
        self, point: Point, v: np.ndarray
    ) -> tuple[np.ndarray, Jet, np.ndarray]:
        """Return ``x = P^-1 h v``, then ``x'hv`` as a jet and the derivatives of x, with v held."""
        # Only the latest v is kept: time effects ask about one for each period.
        latest = self._cached(point, "pull", dict)
        if (found := latest.get(v.tobytes())) is None:
            latest.clear()
            found = latest[v.tobytes()] = self._fit_with_derivatives(point, v)
        return found

    def _fit_with_derivatives(
        self, point: Point, v: np.ndarray
    ) -> tuple[np.ndarray, Jet, np.ndarray]:
        x = self.solve(point, v)
        size, count = len(self.reads), len(self.moment_weights)
        own = Point(zip(self.reads, Jet.variables([*map(point.get, self.reads)]), strict=True))
        priors, padded = self.prior.weights(own), np.eye(3, size)
        gradients = np.vstack(
            [self.moment_weights.gradients(point.theta) @ padded, *(w.grad for w in priors)]
        )
        rights = np.zeros((len(gradients), len(x)))
        rights[:count] = [each @ (self.coefficients @ v) for each in self.right.matrices]
        excess = rights - np.array([each @ x for each in self.precision.matrices])
        moments = (rights + excess) @ x
        jet = self.moment_weights.jet(point.theta, moments[:count]).of(own.theta)
        for weight, moment in zip(priors, moments[count:], strict=True):
            jet += weight * moment
        pull = excess.T @ gradients
        moved = self.factor(point).solve(pull)
        return x, Jet(jet.value, jet.grad, jet.hess + 2 * pull.T @ moved), moved

    def term(self, point: Point) -> FormValue:
        """Return ``-h' P^-1 h`` at a point of numbers."""
        h, columns = self.h(point), self.coefficients

        def slopes(v: np.ndarray) -> tuple[Jet, np.ndarray]:
            x, jet, moved = self.fit_with_derivatives(point, v)
            gradients = self.moment_weights.gradients(point.theta) @ np.eye(3, len(self.reads))
            back = np.array([each.T @ x for each in self.right.matrices]).T @ gradients
            return -jet, -columns.T @ (back + h.T @ moved)

        gram = self._cached(point, "gram", lambda: self.gram(point))
        return FormValue(-gram, slopes, reads=self.reads)
