"""The sparse equations ``P b = h`` of the gap values and effects, as sums of moments."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from stqmle.core.forms import FormValue
from stqmle.core.latent.loadings import Loadings
from stqmle.core.latent.prior import Prior
from stqmle.core.moments import N_MOMENTS, Weighting, moment_terms
from stqmle.core.parameters import THETA_NAMES, Point
from stqmle.design.matrix import Design
from stqmle.design.products import LAG, for_columns, role
from stqmle.linalg.cholesky import Factorisation, Factoriser, backend
from stqmle.linalg.columns import Sums, cross
from stqmle.linalg.inverse import inverse_form, solve_product
from stqmle.linalg.jet import Jet
from stqmle.linalg.pieces import Pieces

_EARLIER, _LATER = LAG, LAG + 1
_WIDE = 16  # fewer columns cost less to solve for than to sort into pieces


class Mixture:
    """Sparse matrices laid on one pattern, so that every weighted sum has that pattern."""

    def __init__(self, matrices: Sequence[Any]) -> None:
        self.matrices = [sp.csr_array(each) for each in matrices]
        for each in self.matrices:
            each.eliminate_zeros()
            each.sum_duplicates()
        used = sorted(self.matrices, key=lambda each: each.nnz)
        self.pattern = sp.csr_array(sum(map(abs, used[1:]), abs(used[0])))
        keys = self._keys(self.pattern)
        where = np.concatenate([keys.searchsorted(self._keys(each)) for each in self.matrices])
        starts = np.cumsum([0, *(each.nnz for each in self.matrices)])
        data = np.concatenate([each.data for each in self.matrices])
        self._table = sp.csc_array((data, where, starts), shape=(len(keys), len(matrices)))
        for each, start in zip(self.matrices, starts, strict=False):
            each.data = data[start : start + each.nnz]

    @staticmethod
    def _keys(matrix: sp.csr_array) -> np.ndarray:
        rows = np.arange(matrix.shape[0], dtype=np.int64) * matrix.shape[1]
        return rows.repeat(np.diff(matrix.indptr)) + matrix.indices

    def at(self, weights: np.ndarray) -> sp.csr_array:
        """Return the weighted sum."""
        pattern = self.pattern
        return sp.csr_array((self._table @ weights, pattern.indices, pattern.indptr), pattern.shape)

    def gram(self) -> np.ndarray:
        """Return the inner products of the matrices."""
        return np.array([self._table.T @ (self._table @ w) for w in np.eye(len(self.matrices))])

    @cached_property
    def _factoriser(self) -> Factoriser:
        return backend()(self.pattern)

    def factor(self, weights: np.ndarray) -> Factorisation:
        """Factorise the weighted sum, which is symmetric."""
        return self._factoriser.factor(self.at(weights).T)

    def among(self, index: np.ndarray | slice) -> Mixture:
        """Return the same for some of the rows, and those columns."""
        return Mixture([each[index][:, index] for each in self.matrices])


def _push(pile: list[Any], term: Any) -> None:
    """Add to a sum held as terms of falling size, so that no large term is copied often."""
    while pile and pile[-1].nnz <= 2 * term.nnz:
        term = term + pile.pop()
    pile.append(term)


def _terms(kind: int, left: Sequence[Any], right: Sequence[Any]) -> list[tuple[int, Any]]:
    """Return the moments of ``(A', (WA)')`` with ``(Z, WZ)``; Z may be a period away from A."""
    table = [[a @ b for b in right] for a in left]
    return moment_terms(min(kind, LAG), [*zip(*table, strict=True)] if kind == _EARLIER else table)


def _placed(block: sp.csr_array, start: int, height: int) -> sp.csr_array:
    """Return a matrix of that `height`, which has `block` from row `start` on."""
    indptr = np.pad(block.indptr, (start, height - start - block.shape[0]), mode="edge")
    return sp.csr_array((block.data, block.indices, indptr), (height, block.shape[1]))


def _moments(
    matrix: sp.csr_array, loadings: Loadings, active: np.ndarray, design: Design, periods: range
) -> Sums:
    """Return the moments of A with ``[A B]`` over some periods.

    A gap meets only its own period and the two beside it, so other periods are not read. An effect
    is the same in all periods, so they are added up before they are multiplied.
    """
    gaps, size, lagged = loadings.gaps, loadings.size, bool(active[9:].any())
    sides = sp.eye_array(gaps.n_units, format="csr"), sp.csr_array(matrix.T)
    piles: list[list[Any]] = [[] for _ in range(N_MOMENTS)]
    totals: dict[int, list[Any]] = {}
    read: dict[int, list[Any]] = {}
    counts = gaps.per_period()

    def add(kind: int, left: Sequence[Any], right: Sequence[Any], start: int) -> None:
        for moment, term in _terms(kind, left, right):
            if active[moment]:
                _push(piles[moment], _placed(sp.csr_array(term), start, size))

    def meet(kind: int, own: int, other: int) -> None:
        if not (counts[own] or loadings.per_unit):
            return
        if other not in read:
            parts = [loadings.rows(other), design.basis_rows(other)]
            read[other] = [sp.csr_array(sp.hstack(parts, format="csr"))]
        right = read[other]
        if loadings.per_unit:
            _push(totals.setdefault(kind, []), right[0])
        if counts[own]:
            right[1:] = right[1:] or [matrix @ right[0]]
            add(kind, [each[gaps.units(own)] for each in sides], right, gaps.span(own).start)

    for t in periods:
        read.pop(t - 2, None)
        meet(role(t, design.n_periods), t, t)
        if t and lagged:
            meet(_EARLIER, t, t - 1)
            meet(_LATER, t - 1, t)
    for kind, pile in totals.items():
        total = sum(pile[1:], pile[0])
        add(kind, sides, [total, matrix @ total], len(gaps))
    empty = sp.csr_array((size, size + len(design.coefficients)))
    return Sums(sum(reversed(pile), empty) for pile in piles)


class System:
    """P and h at every point. h is ``right @ coefficients``, as `right` is the sparse one."""

    def __init__(
        self,
        precision: Mixture,
        right: Mixture,
        coefficients: np.ndarray,
        weighting: Weighting,
        prior: Prior,
    ) -> None:
        self.precision, self.right, self.coefficients = precision, right, coefficients
        self.weighting, self.prior, self.reads = weighting, prior, (*THETA_NAMES, *prior.names)
        self._last: dict[tuple[bytes, str], Any] = {}

    @classmethod
    def build(
        cls,
        design: Design,
        matrix: sp.csr_array,
        loadings: Loadings,
        active: np.ndarray,
        weighting: Weighting,
        prior: Prior,
    ) -> System:
        """Return the equations of a design, from the `active` moments, in one pass."""
        found, size = design.sweep(partial(_moments, matrix, loadings, active)), loadings.size
        no_gaps = sp.csr_array((len(design.gaps),) * 2)
        priors = [sp.block_diag([no_gaps, each]) for each in prior.matrices]
        precision = Mixture([*(each[:, :size] for each in found), *priors])
        right = Mixture([each[:, size:] for each in found])
        return cls(precision, right, design.coefficients, weighting, prior)

    def weights(self, point: Point) -> np.ndarray:
        """Return the weight of each of P's matrices."""
        return np.append(self.weighting.values(point.theta), self.prior.weights(point))

    def _kept(self, point: Point, name: str, compute: Callable[[], Any]) -> Any:
        """Compute something once, for as long as the point stays the same."""
        key = self.weights(point).tobytes()
        self._last = kept = {at: x for at, x in self._last.copy().items() if at[0] == key}
        if (key, name) not in kept:
            kept[key, name] = compute()
        return kept[key, name]

    def factor(self, point: Point) -> Factorisation:
        """Factorise P."""
        return self._kept(point, "factor", lambda: self.precision.factor(self.weights(point)))

    def h(self, point: Point) -> sp.csr_array:
        """Return h for the columns of the sparse basis."""
        return self.right.at(self.weighting.values(point.theta))

    @cached_property
    def _pieces(self) -> Pieces | None:
        """P's disconnected pieces, if each meets few of the columns."""
        if (columns := self.coefficients.shape[1]) < _WIDE:
            return None
        pieces = Pieces(self.precision.pattern, self.right.pattern)
        return pieces if 2 * pieces.width <= columns else None

    def for_basis(self, point: Point) -> sp.csr_array | None:
        """Return the best gap values and effects of the basis; None unless they are sparse."""
        if (pieces := self._pieces) is None:
            return None
        return self._kept(point, "basis", lambda: pieces.solve(self.factor(point), self.h(point)))

    def _gram(self, point: Point) -> np.ndarray:
        h, solved = self.h(point), self.for_basis(point)
        if solved is None:
            return inverse_form(self.factor(point), h, self.coefficients)
        return for_columns(cross(h, solved), self.coefficients)

    def solve(self, point: Point, right: np.ndarray) -> np.ndarray:
        """Return the best gap values and effects of ``Z @ right``."""
        return solve_product(self.factor(point), self.h(point), self.coefficients @ right)

    def pull(self, point: Point, v: np.ndarray, x: np.ndarray) -> tuple[Jet, np.ndarray]:
        """Return ``2 x'hv - x'Px`` and the derivatives of ``hv - Px``, with v and x held."""
        size = len(self.reads)
        own = Point(zip(self.reads, Jet.variables([*map(point.get, self.reads)]), strict=True))
        priors, padded = self.prior.weights(own), np.eye(3, size)
        gradients = np.vstack(
            [self.weighting.gradients(point.theta) @ padded, *(w.grad for w in priors)]
        )
        rights = np.zeros((len(gradients), len(x)))
        rights[:N_MOMENTS] = [each @ (self.coefficients @ v) for each in self.right.matrices]
        excess = rights - np.array([each @ x for each in self.precision.matrices])
        moments = (rights + excess) @ x
        jet = self.weighting.jet(point.theta, moments[:N_MOMENTS]).of(own.theta)
        for weight, moment in zip(priors, moments[N_MOMENTS:], strict=True):
            jet += weight * moment
        return jet, excess.T @ gradients

    def term(self, point: Point) -> FormValue:
        """Return ``-h' P^-1 h`` at a point of numbers."""
        factor, h, columns = self.factor(point), self.h(point), self.coefficients

        def slopes(v: np.ndarray) -> tuple[Jet, np.ndarray]:
            x = factor.solve(h @ (columns @ v))
            jet, pull = self.pull(point, v, x)
            moved = factor.solve(pull)
            jet.hess = jet.hess + 2 * pull.T @ moved
            gradients = self.weighting.gradients(point.theta) @ np.eye(3, len(self.reads))
            back = np.array([each.T @ x for each in self.right.matrices]).T @ gradients
            return -jet, -columns.T @ (back + h.T @ moved)

        gram = self._kept(point, "gram", lambda: self._gram(point))
        return FormValue(-gram, slopes, reads=self.reads)
