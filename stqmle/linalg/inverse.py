"""What a fit needs of the inverse of a sparse positive definite matrix A, without forming it.

A is usually the precision of gap values (those of unobserved cells) and unit effects. It comes as a
`Factorisation`, whose `solve` applies ``inv(A)``, and whose `lower` gives the order and the L with
``A[order][:, order] = L L'``. If the backend offers it, `half` gives the order and a function that
applies ``inv(L)`` alone, which yields a quadratic form for half the cost of a solve.

- H (not the paper's) has a column for each regressor: its inner products with those values'
  dummies, weighted by the errors' precision. Then ``inv(A) H`` is their estimates, and
  ``H' inv(A) H`` what the likelihood takes from the regressors' Gram matrix for them.
  `solve_product` and `inverse_form` find these for ``H = sparse @ mix``, a sparse matrix times a
  small dense one, a few columns at a time.
- `Components` does so for a sparse H when A's graph falls into connected *components*, as it does
  for the gaps under separate clouds. A cloud covers few regions, so its rows *meet* (have entries
  in) few columns of H, and the solution is zero there in all the others. Each component numbers the
  columns that it meets from zero, and all then share one *packed* right-hand side, whose `width` is
  the most that any meets. `_component` gives each row's component, `_columns_met` is a sparse
  matrix with a row for each component, and `_right` is H's pattern.
- Standard errors of filled gaps and effects need the diagonal of ``inv(A)``. `inverse_diagonal`
  gets it by Takahashi's recurrence, which gives the inverse on L's pattern from the last column
  back. It works on *supernodes*, runs of columns of L that share their rows, as dense blocks. A
  supernode's *parent* is the one that holds its first row below its own columns.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dtrtri
from scipy.sparse.csgraph import connected_components

from stqmle.linalg.cholesky import Factorisation, factorise
from stqmle.linalg.columns import cross
from stqmle.linalg.threads import one_thread

_COLUMNS = 32  # solved for at one time


def _column_batches(mix: np.ndarray) -> list[slice]:
    """Return slices that take the columns of `mix` a few at a time, which bounds the memory."""
    return [slice(start, start + _COLUMNS) for start in range(0, mix.shape[1], _COLUMNS)]


def solve_product(factor: Factorisation, sparse: sp.csr_array, mix: np.ndarray) -> np.ndarray:
    """Return ``inv(A) @ sparse @ mix``, without holding the dense ``sparse @ mix`` beside it."""
    if mix.ndim == 1:
        return factor.solve(sparse @ mix)
    solved = np.empty((sparse.shape[0], mix.shape[1]))
    for batch in _column_batches(mix):
        solved[:, batch] = factor.solve(sparse @ mix[:, batch])
    return solved


def inverse_form(factor: Factorisation, sparse: sp.csr_array, mix: np.ndarray) -> np.ndarray:
    """Return the symmetric ``H' inv(A) H`` for ``H = sparse @ mix``.

    It is the Gram matrix of ``inv(L) H`` if the backend can apply that, and else takes full solves.
    """
    batches = _column_batches(mix)
    if factor.half is None:
        columns = [sparse.T @ factor.solve(sparse @ mix[:, batch]) for batch in batches]
        form = mix.T @ np.hstack(columns)
        return (form + form.T) / 2
    order, solve_lower = factor.half()
    ordered = sparse[order]
    whitened = np.empty((len(order), mix.shape[1]), order="F")
    for batch in batches:
        whitened[:, batch] = solve_lower(ordered @ mix[:, batch])
    return whitened.T @ whitened


class Components:
    """Solves ``A X = H`` for every symmetric A and every H with given patterns.

    Attributes
    ----------
    width : int
        The most columns of H that one component meets, which is what a solve costs.
    """

    def __init__(self, pattern: sp.csr_array, right: sp.csr_array) -> None:
        """Find the component of each row of A's `pattern`, and the columns of H that each meets.

        `right` is H's pattern. Neither changes with the parameters, so this serves a whole search.
        """
        count, self._component = connected_components(pattern, connection="strong")
        self._right = right
        size = len(self._component)
        # A row for each component, with ones in the columns of its members.
        members = sp.csc_array((np.ones(size), self._component, np.arange(size + 1)), (count, size))
        self._columns_met = sp.csr_array(sp.csr_array(members) @ abs(right))
        self._columns_met.sort_indices()
        self.width = max(1, int(np.diff(self._columns_met.indptr).max()))

    @cached_property
    def _entries(self) -> tuple[np.ndarray, np.ndarray]:
        """For each stored entry of H: its row, and its column in the packed right-hand side.

        That column is the rank of its own among those that its row's component meets. With these,
        any H of this pattern is packed by one assignment.
        """
        met, right = self._columns_met, self._right
        n_rows, n_columns = right.shape
        rows = np.arange(n_rows).repeat(np.diff(right.indptr))
        components = self._component.astype(np.int64)[rows]
        # Each (component, column) is coded as one number, so that one search finds them all.
        met_codes = np.arange(met.shape[0]).repeat(np.diff(met.indptr)) * n_columns + met.indices
        in_met = met_codes.searchsorted(components * n_columns + right.indices)
        return rows, in_met - met.indptr[components]

    @cached_property
    def _groups(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """A pair ``(rows, columns)`` for each distinct set of columns of H that a component meets.

        `rows` are those of all the components that meet exactly these `columns`. They are packed
        alike, so one dense product gives their share of ``H' inv(A) H``.
        """
        met = self._columns_met
        counts = np.diff(met.indptr)
        # A row for each component: the columns that it meets, and then -1 up to the full width.
        padded = np.full((len(counts), self.width), -1, dtype=np.int32)
        padded[np.arange(self.width) < counts[:, None]] = met.indices
        column_sets, set_of_component = np.unique(padded, axis=0, return_inverse=True)
        set_of_row = set_of_component.ravel()[self._component]
        by_set = np.argsort(set_of_row, kind="stable")
        row_sets = np.split(by_set, np.bincount(set_of_row).cumsum()[:-1])
        pairs = zip(row_sets, column_sets, strict=True)
        return [(rows, columns[columns >= 0]) for rows, columns in pairs]

    def _packed(self, right: sp.csr_array, place: np.ndarray) -> np.ndarray:
        """Return H, `right`, as the dense packed right-hand side, ready for one narrow solve.

        `_entries` has the row and the packed column of each stored entry, in the order of
        ``right.data``. Row i goes to ``place[i]``, since a solve with L alone takes the rows in L's
        order.
        """
        rows, columns = self._entries
        packed = np.zeros((len(place), self.width), order="F")
        packed[place[rows], columns] = right.data
        return packed

    def solve(self, factor: Factorisation, right: sp.csr_array) -> sp.csr_array:
        """Return the sparse ``inv(A) H``, by one solve with the packed right-hand side.

        `right` is H, and must store exactly the pattern that this object was made for.
        """
        packed = factor.solve(self._packed(right, np.arange(len(self._component))))
        # Each row of the solution has the columns that its component meets, in packed order.
        solution = self._columns_met[self._component]
        n_met = np.diff(solution.indptr)
        in_use = np.arange(self.width) < n_met[:, None]  # each row's first `n_met` packed columns
        solution.data = packed[in_use]  # a mask reads row by row, which is the order of CSR
        solution.eliminate_zeros()
        return solution

    def form(self, factor: Factorisation, right: sp.csr_array) -> np.ndarray:
        """Return the dense ``H' inv(A) H``, by one solve with the packed right-hand side.

        `right` is H, and must store exactly the pattern that this object was made for. The form is
        the Gram matrix of ``inv(L) H``. Like A, L joins no two components, so a row of the solution
        has the same packed columns as that row of H. `_groups` lists the rows whose components meet
        the same columns, with those columns, and each group adds one dense product to the form.
        If the backend cannot apply ``inv(L)``, the form is H' times the full solution.
        """
        if factor.half is None:
            return cross(right, self.solve(factor, right))
        order, solve_lower = factor.half()
        place = np.empty_like(order)
        place[order] = np.arange(len(order))
        whitened = solve_lower(self._packed(right, place))
        form = np.zeros((right.shape[1],) * 2)
        for rows, columns in self._groups:
            block = whitened[place[rows], : len(columns)]
            form[columns[:, None], columns] += block.T @ block
        return form


def inverse_diagonal(factor: Factorisation) -> np.ndarray:
    """Return the diagonal of ``inv(A)``: the variances, if A is a precision matrix.

    The supernodes are taken from the last back. Each needs the inverse among its rows below its own
    columns, which is part of its parent's block. A block is kept only until its children are done.
    """
    order, lower = factor.lower()
    lower.sort_indices()
    starts = _supernode_starts(lower)
    node_rows, parents = _supernode_rows(lower, starts)
    children_left = np.bincount(parents[parents >= 0], minlength=len(node_rows))
    column_counts = np.diff(lower.indptr)
    blocks: dict[int, np.ndarray] = {}
    diagonal = np.empty(lower.shape[0])
    with one_thread():
        for node in reversed(range(len(node_rows))):
            start, stop = starts[node], starts[node + 1]
            rows, parent, width = node_rows[node], parents[node], stop - start
            # Spread the supernode's stored entries of L over a dense block.
            stored = slice(lower.indptr[start], lower.indptr[stop])
            entry_rows = rows.searchsorted(lower.indices[stored])
            entry_columns = np.arange(width).repeat(column_counts[start:stop])
            columns = np.zeros((len(rows), width))
            columns[entry_rows, entry_columns] = lower.data[stored]
            below = None  # the inverse among the rows below the supernode's own columns
            if parent >= 0:
                in_parent = node_rows[parent].searchsorted(rows[width:])
                below = blocks[parent][in_parent[:, None], in_parent]
                children_left[parent] -= 1
                if not children_left[parent]:
                    del blocks[parent]
            inverse = _takahashi_step(columns, below)
            if children_left[node]:
                blocks[node] = inverse
            diagonal[order[start:stop]] = inverse.diagonal()[:width]
    return diagonal


def _takahashi_step(columns: np.ndarray, below: np.ndarray | None) -> np.ndarray:
    """Return ``inv(A)`` among a supernode's rows, given it among those below its own columns.

    `columns` is the supernode's dense block of L: the triangle L1 above the rest L2. With
    ``M = L2 inv(L1)`` and Z for `below` (None if there are no such rows), the result is
    ``[[inv(L1 L1') + M' Z M, -M' Z], [-Z M, Z]]``.
    """
    size, width = columns.shape
    top_inverse, _ = dtrtri(columns[:width], lower=1)
    inverse = np.empty((size, size))
    inverse[:width, :width] = top_inverse.T @ top_inverse
    if below is not None:
        multipliers = columns[width:] @ top_inverse
        side = -below @ multipliers
        inverse[width:, width:] = below
        inverse[width:, :width] = side
        inverse[:width, width:] = side.T
        inverse[:width, :width] -= multipliers.T @ side
    return inverse


def _supernode_starts(lower: sp.csc_array) -> np.ndarray:
    """Return the first column of each supernode of L, and last the number of columns.

    Takahashi's recurrence is far faster on such dense blocks than on single columns. A column joins
    the next if its first row below the diagonal is the next column's, and it has just one entry
    more. Their other rows are then the same.
    """
    counts = np.diff(lower.indptr)
    first_below = lower.indices[lower.indptr[:-2] + 1]
    joins_next = (counts[:-1] == counts[1:] + 1) & (first_below == np.arange(1, len(counts)))
    return np.concatenate([[0], np.flatnonzero(~joins_next) + 1, [len(counts)]])


def _supernode_rows(lower: sp.csc_array, starts: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Return each supernode's sorted rows in L, its own columns first, and its parent (or -1).

    Takahashi's recurrence needs a parent to have all of its children's lower rows. The backends
    drop entries that happen to be zero, so those rows are handed up here. `starts` has each
    supernode's first column, and last the number of columns.
    """
    n_nodes = len(starts) - 1
    node_of_column = np.arange(n_nodes).repeat(np.diff(starts))
    from_children: dict[int, list[np.ndarray]] = {}
    node_rows = []
    parents = np.full(n_nodes, -1)
    for node in range(n_nodes):
        start, stop = starts[node], starts[node + 1]
        stored = lower.indices[lower.indptr[start] : lower.indptr[stop]]
        rows = np.unique(np.concatenate([stored, *from_children.pop(node, [])]))
        node_rows.append(rows)
        rows_below = rows[stop - start :]
        if len(rows_below):
            parent = int(node_of_column[rows_below[0]])
            parents[node] = parent
            from_children.setdefault(parent, []).append(rows_below)
    return node_rows, parents


def inverse_squares(matrix: sp.csr_array, rows: sp.csr_array) -> np.ndarray:
    """Return the diagonal of ``C inv(A) C'``, for a positive definite A and sparse `rows` C.

    These are the variances of ``C b``, such as the time effects, if b has the precision A. A solve
    for each row of C would be slow. Instead add to ``C b`` independent noise of variance d. The
    joint precision of b and that sum is as sparse as ``A + C'C``, so `inverse_diagonal` gives the
    sum's variances, from which d is taken again.

    That would lose digits if d were far larger than the variances. A row c of unit norm has
    ``c' inv(A) c >= 1 / c'A c``, so d is the least such bound, with A taken as its diagonal.
    """
    d = 1 / (rows**2 @ matrix.diagonal()).max()
    matrix = matrix + sp.diags_array(1e-14 * matrix.diagonal())  # A may be all but singular
    # The joint precision, times d.
    blocks = [[d * matrix + rows.T @ rows, -rows.T], [-rows, sp.eye_array(rows.shape[0])]]
    joint = factorise(sp.csc_array(sp.block_array(blocks)))
    return d * (inverse_diagonal(joint)[matrix.shape[0] :] - 1)
