"""The mixed-model equations ``P b = h``, which give the latent values at any parameters.

In ``y = X beta + A b + u`` the latent values b are the gap values, any time effects that are not
columns of X, and any unit effects, in that order. The complete panel's errors, N units in T
periods, have the precision ``Q / sigma2``, and b has the prior precision ``D / sigma2``, which is
zero except for random effects. For the K columns of the design ``Z = [X y]``::

    P = A'QA + D        h = A'QZ        best b = P^-1 h

Integrating b out takes ``h' P^-1 h`` from ``G = Z'QZ``, where ``v'Gv`` is the sum of squares of the
residual ``Z v``. P is sparse, as Q links only nearby cells. Z is held as ``B C``, for a sparse
basis B and small `coefficients` C, so what is stored in place of h is the sparse ``A'QB``.

A product under Q is a weighted sum of 13 *moments* (see `stqmle.core.moments`), and only the
weights depend on theta = (lambda, gamma, rho). A moment is a sum over periods of products
``(W^a A_t)' W^b Z_s``, with a and b each 0 or 1. Its *kind* says over which periods:

- ``s = t``, in the FIRST, the MIDDLE or the LAST periods. Each kind has three moments, as the two
  products with one W share a weight and are added. They are numbers 0 to 8.
- s one period _EARLIER or _LATER than t. Together these make the four LAG moments, 9 to 12.

The *active* moments are those that the model's restriction on theta can give a weight. One pass
over the data forms the moments of A with ``[A B]``, and P and h at any point are then sums of fixed
sparse matrices. During the pass a moment is held in *blocks* of consecutive rows. A `_Block` is the
triple (the moment's number, the position of the first row, the sparse rows).

`MixedModelEquations` holds those matrices as two `LinearCombination`s, which form and factorise
weighted sums: `precision` for P, and `right_side` for ``A'QB``, which `basis_h` gives at a point.
The weights come from its `moment_weights`, and those of D's matrices from its `prior`. It `reads`
p parameters: theta, and for random effects their variance ratio phi. It keeps what it has computed
at the latest *point* (the parameters by name). It is `narrow` if B has so few columns that
``P^-1 A'QB`` is kept whole.

`loadings` is A, which has `size` columns. Those of the unit effects begin at `first_effect`, and
belong to the `effect_units`: all N if `per_unit` is 1, and else none. Of its `gaps`, ``units(t)``
are those of period t, and ``span(t)`` their positions in b. A `Jet` is a number with its gradient
and Hessian, and ``jet.of(inner)`` is the chain rule. A, B and K are not the paper's matrices of
those names.
"""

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
_FIRST_LAG_MOMENT = 9  # after three each for FIRST, MIDDLE and LAST
_Block = tuple[int, int, sp.csr_array]  # which moment, the position of the first row, and the rows

MANY_COLUMNS = 16
"""Fewer columns than this cost less to solve for than to sort by P's connected components."""


class MixedModelEquations:
    """P and h as functions of the parameters.

    Attributes
    ----------
    precision : LinearCombination
        P: the moments of A with itself, and then the prior's matrices.
    right_side : LinearCombination
        ``A'QB``: the moments of A with the basis.
    coefficients : ndarray
        C, with a row for each column of B, and K columns.
    moment_weights : MomentWeights
        The weights of the moments, as functions of theta.
    prior : Prior
        Gives the weights of its own matrices.
    reads : tuple of str
        The parameters that P and h depend on: theta, and phi for random effects.
    """

    def __init__(
        self,
        precision: LinearCombination,
        right_side: LinearCombination,
        coefficients: np.ndarray,
        moment_weights: MomentWeights,
        prior: Prior,
        *,
        narrow: bool = False,
    ) -> None:
        """Hold the matrices whose weighted sums are P and ``A'QB``, and what gives the weights.

        If B is `narrow`, ``P^-1 A'QB`` is computed whole at each point and kept, and every other
        solution is a product with it.
        """
        self.precision, self.right_side = precision, right_side
        self.coefficients = coefficients
        self.moment_weights, self.prior = moment_weights, prior
        self.reads = (*THETA_NAMES, *prior.names)
        self._narrow = narrow
        self._cache: tuple[bytes, dict[str, Any]] = b"", {}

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
        """Read the `design` and return its equations, ready to be evaluated at any point.

        `matrix` is W. `active` marks which of the 13 moments to form; the rest are left zero.
        `sweep_in_threads` runs a function over all the design's periods, a range at a time, and
        joins the results: here the blocks of each moment of A with ``[A B]``. Each moment's blocks
        are stacked into one matrix, and split into the parts for P and for h. The prior's matrices
        join P in the unit effects' corner. `side_by_side` is a ``map`` on two threads.
        """
        size = loadings.size
        blocks = design.sweep_in_threads(partial(_gap_and_effect_moments, matrix, loadings, active))
        blocks += _time_effect_moments(matrix, loadings, active, design)
        by_moment = {m: [block for block in blocks if block[0] == m] for m in range(N_MOMENTS)}
        del blocks  # so that each moment's blocks are freed once they are assembled
        is_time_effect = np.zeros(size)
        is_time_effect[loadings.time_effects] = 1.0

        def assemble(moment: int) -> tuple[sp.csr_array, sp.csr_array]:
            """Return one moment of A with A, for P, and of A with B, for h, from its blocks.

            The pass gave the time effects' rows, but left their columns empty in the other rows.
            The moment of A with A is symmetric, so those are filled in here by transposing.
            """
            shape = size, size + len(design.coefficients)
            whole = _stack_blocks(by_moment.pop(moment), shape)
            with_a = whole[:, :size]
            if is_time_effect.any():  # the other rows get their time effects' columns by symmetry
                time_rows = diagonal(is_time_effect) @ with_a @ diagonal(1 - is_time_effect)
                with_a = with_a + time_rows.T
            return with_a, whole[:, size:]

        of_precision, of_right_side = zip(*side_by_side(assemble, range(N_MOMENTS)), strict=True)
        no_prior = sp.csr_array((loadings.first_effect, loadings.first_effect))
        of_prior = [sp.block_diag([no_prior, term]) for term in prior.matrices]
        precision, right_side = side_by_side(
            LinearCombination, [[*of_precision, *of_prior], of_right_side]
        )
        return cls(precision, right_side, design.coefficients, moment_weights, prior)

    # P and h at a point of plain numbers.

    def weights(self, point: Point) -> np.ndarray:
        """Return the weights that sum P's fixed matrices at `point`: the moments', then D's."""
        return np.append(self.moment_weights.values(point.theta), self.prior.weights(point))

    def _cached(self, point: Point, name: str, compute: Callable[[], Any]) -> Any:
        """Return ``compute()``, or its earlier result under this `name` if P and h are unchanged.

        The likelihood, its derivatives and the fitted values all ask about one point in turn, and
        so share a factorisation. Factors are large, so only the latest point's results are kept.
        A point is recognised by its weights, which determine P and h.
        """
        key = self.weights(point).tobytes()
        latest_key, results = self._cache
        if key != latest_key:
            results = {}
            self._cache = key, results
        if name not in results:
            results[name] = compute()
        return results[name]

    def factor(self, point: Point) -> Factorisation:
        """Return the factorisation of P at `point`, which gives every solve and ``log det P``.

        Raise LinAlgError unless P is positive definite.
        """
        return self._cached(point, "factor", lambda: self.precision.factor(self.weights(point)))

    def basis_h(self, point: Point) -> sp.csr_array:
        """Return the sparse ``A'QB`` at `point`, whose product with the coefficients C is h."""
        weights = self.moment_weights.values(point.theta)
        return self._cached(point, "h", lambda: self.right_side.at(weights))

    # Solving.

    def solve(self, point: Point, right: np.ndarray) -> np.ndarray:
        """Return ``P^-1 h right``, the best b for the columns ``Z @ right``.

        `right` is a K-vector or a K x m matrix, and the result has a row for each latent value.
        These are the fitted gap values and effects. A narrow B needs no new solve for them.
        """
        on_basis = self.coefficients @ right
        if self._narrow:
            return self.dense_basis_solution(point) @ on_basis
        return solve_product(self.factor(point), self.basis_h(point), on_basis)

    def dense_basis_solution(self, point: Point) -> np.ndarray:
        """Return ``P^-1 A'QB``, the best b for every column of B, as a dense array that is kept.

        This suits a narrow B, since any column's best b is then a small product and not a solve.
        """
        return self._cached(
            point, "solution", lambda: self.factor(point).solve(self.basis_h(point).toarray("F"))
        )

    @cached_property
    def _components(self) -> Components | None:
        """P's connected components, if they would at least halve the cost of solving; else None.

        Gaps that are far apart are not linked in P, so it is block diagonal, with a block for each
        cluster of gaps. If B has many local columns, such as dummies of regions, a cluster meets
        few of them, and its solution is zero for the rest. All clusters can then be solved for
        together with only `width` right-hand sides, in place of one for each of the design's
        columns.
        """
        n_columns = self.coefficients.shape[1]
        if n_columns < MANY_COLUMNS:
            return None
        components = Components(self.precision.pattern, self.right_side.pattern)
        return components if 2 * components.width <= n_columns else None

    def sparse_basis_solution(self, point: Point) -> sp.csr_array | None:
        """Return ``P^-1 A'QB``, the best b for every column of B, if it is sparse; else None.

        It is sparse when P is block diagonal, and each block (a connected component) meets few of
        those columns. With it the gaps of a wide design can be filled in little memory.
        """
        if self._components is None:
            return None
        return self._components.solve(self.factor(point), self.basis_h(point))

    def _explained(self, point: Point) -> np.ndarray:
        """Return the K x K matrix ``h' P^-1 h``: what the best b explains of ``G = Z'QZ``.

        The three routes give the same matrix. The first suits a narrow B, and the second a P that
        is block diagonal with many blocks. Both form it for B's columns, and then multiply by C on
        either side. The third solves for the K columns of h themselves.
        """
        factor, basis_h = self.factor(point), self.basis_h(point)
        if self._narrow:
            of_basis = basis_h.T @ self.dense_basis_solution(point)
        elif self._components is not None:
            of_basis = self._components.form(factor, basis_h)
        else:
            return inverse_form(factor, basis_h, self.coefficients)
        return to_design_columns(of_basis, self.coefficients)

    # The term of G, and its derivatives in the p parameters that P and h read.

    def at(self, point: Point) -> FormValue:
        """Return the term ``-h' P^-1 h`` of G, with its derivatives, at a point of jets.

        The result has the K x K matrix, and a function that gives its derivatives for any v. They
        are in the p parameters themselves, so only the point's numbers are used; the likelihood
        applies the chain rule to reach the jets' variables.

        ``log det P`` is left out. The exact likelihood adds that, at the cost of many more
        factorisations; without it this is a cheap stand-in for the early steps of a search.
        """
        numbers = point.numbers()
        basis_h = self.basis_h(numbers)

        def slopes(v: np.ndarray) -> tuple[Jet, np.ndarray]:
            """Return ``-v'h' P^-1 h v`` as a jet, and the K x p derivative of ``-h' P^-1 h v``.

            With ``b = P^-1 h v`` the second is ``-(dh' b + h' db)``. Newton's method needs both.
            ``dh' b`` is the sum of each moment's transpose times b, under the weights' derivatives.
            """
            # b, the jet of b'hv, and db.
            b, explained_squares, b_slopes = self.fit_with_derivatives(numbers, v)
            moments_times_b = np.array([moment @ b for moment in self._transposed_moments])
            from_h = moments_times_b.T @ self._moment_weight_slopes(numbers)
            return -explained_squares, -self.coefficients.T @ (from_h + basis_h.T @ b_slopes)

        explained = self._cached(numbers, "explained", lambda: self._explained(numbers))
        return FormValue(-explained, slopes, reads=self.reads)

    @cached_property
    def _transposed_moments(self) -> list[sp.csc_array]:
        """The transpose of each fixed matrix of ``A'QB``, for ``dh' b`` in a Newton step.

        They are kept because, in a small panel, making a transpose takes longer than its product
        with b. They share the moments' memory.
        """
        transposes = []
        for moment in self.right_side.matrices:
            transpose = moment.T
            transpose.data = moment.data  # SciPy copies entries that are a slice of a larger array
            transposes.append(transpose)
        return transposes

    def _moment_weight_slopes(self, point: Point) -> np.ndarray:
        """Return the derivatives of the moments' weights (rows) in the p parameters (columns).

        P and h depend on theta only through those weights, so this gives their derivatives. The
        three columns for theta are followed by one of zeros if the parameters include phi.
        """
        in_theta = self.moment_weights.gradients(point.theta)
        in_phi = np.zeros((len(in_theta), len(self.prior.names)))
        return np.hstack([in_theta, in_phi])

    def fit_with_derivatives(
        self, point: Point, v: np.ndarray
    ) -> tuple[np.ndarray, Jet, np.ndarray]:
        """Return the best b for the residual ``Z v``, and how it moves with the parameters.

        Newton's method needs this at each step. Derivatives are in the p parameters that P and h
        read (theta, and any phi), with v held. The result is kept for the next caller, but only for
        the latest v, as there may be many at one point. If X has time effects, the likelihood has
        the log-determinant of their block of G, whose derivatives take one v for each effect.

        Returns
        -------
        b : ndarray
            ``P^-1 h v``, with an entry for each latent value.
        explained : Jet
            ``b'hv``, by which b lowers the residual's sum of squares.
        b_slopes : ndarray
            The derivative of b, with p columns.
        """
        latest = self._cached(point, "fit", dict)
        key = v.tobytes()
        result = latest.get(key)
        if result is None:
            latest.clear()
            result = latest[key] = self._fit_with_derivatives(point, v)
        return result

    def _fit_with_derivatives(
        self, point: Point, v: np.ndarray
    ) -> tuple[np.ndarray, Jet, np.ndarray]:
        """Compute ``b = P^-1 h v``, the jet of ``b'hv``, and b's derivative in the p parameters.

        ``b'hv`` is what the latent values take from the sum of squares of the residual ``Z v``, so
        each Newton step needs its gradient and Hessian.

        Write ``P = sum w_j P_j`` and ``h = sum w_j h_j``, where only the weights w_j vary. ``b'hv``
        is the maximum over b of ``sum w_j (2 b'h_j v - b'P_j b)``, so its gradient is that sum's at
        a fixed b. Differentiating ``P b = h v`` gives ``P db = E``, for the p columns
        ``E = sum dw_j (h_j v - P_j b)``. As b adapts, the Hessian gains ``2 E' P^-1 E``. So all the
        derivatives cost p more solves, and no factorisation.
        """
        b = self.solve(point, v)
        n_moments = len(self.moment_weights)
        jets = Jet.variables([point[name] for name in self.reads])
        variables = Point(zip(self.reads, jets, strict=True))
        prior_weights = self.prior.weights(variables)
        weight_slopes = np.vstack(
            [self._moment_weight_slopes(point), *(weight.grad for weight in prior_weights)]
        )

        h_terms = np.zeros((len(weight_slopes), len(b)))  # h_j v, which is zero for the prior
        on_basis = self.coefficients @ v
        h_terms[:n_moments] = [moment @ on_basis for moment in self.right_side.matrices]
        # Row j is h_j v - P_j b.
        imbalances = h_terms - np.array([term @ b for term in self.precision.matrices])
        terms = (h_terms + imbalances) @ b  # 2 b'h_j v - b'P_j b

        # The jet of sum w_j terms_j. The moments' part is a jet in theta, which `of` carries into
        # the p parameters. The prior's part is then added.
        at_fixed_b = self.moment_weights.jet(point.theta, terms[:n_moments]).of(variables.theta)
        for weight, term in zip(prior_weights, terms[n_moments:], strict=True):
            at_fixed_b += weight * term

        imbalance_slopes = imbalances.T @ weight_slopes  # E
        b_slopes = self.factor(point).solve(imbalance_slopes)
        hessian = at_fixed_b.hess + 2 * imbalance_slopes.T @ b_slopes
        return b, Jet(at_fixed_b.value, at_fixed_b.grad, hessian), b_slopes


# The pass over the data.


def _gap_and_effect_moments(
    matrix: sp.csr_array, loadings: Loadings, active: np.ndarray, design: Design, periods: range
) -> list[_Block]:
    """Return what some `periods` add to the gaps' and unit effects' rows of the active moments.

    This is one part of the pass that builds P and h; `_time_effect_moments` forms the other rows.
    The moments are those of A (`loadings`) with ``[A B]``, and `matrix` is W. A gap meets only its
    own period and the two beside it, so without unit effects no other period is read. A unit
    effect's column is the same in every period, so the periods of each kind are summed first, and
    multiplied once. Each such total is kept as a list of partial sums, which is quicker to add to.
    """
    gaps = loadings.gaps
    gap_counts = gaps.per_period()
    has_lag_moments = bool(active[_FIRST_LAG_MOMENT:].any())
    # Row i of these is (W^a e_i)', for a = 0 and 1 and the indicator e_i of unit i.
    indicators = sp.eye_array(gaps.n_units, format="csr"), sp.csr_array(matrix.T)
    blocks: list[_Block] = []
    sums_by_kind: dict[int, list[Any]] = {}
    recent: dict[int, Any] = {}  # [A B] in the latest periods
    recent_lags: dict[int, Any] = {}  # W times that, once a gap needs it

    def add_blocks(kind: int, left: Sequence[Any], right: Sequence[Any], start: int) -> None:
        """Append to `blocks` the rows, from `start` on, of the active moments of one `kind`.

        `left` has those rows of ``(W^a A)'`` for a = 0 and 1, and `right` has ``W^b [A B]`` for
        b = 0 and 1. Their four products make up the moments, which are stored compactly.
        """
        products = [[a @ b for b in right] for a in left]
        for moment, term in _moments_of_products(kind, products):
            if active[moment]:
                blocks.append((moment, start, _compact(sp.csr_array(term))))

    def pair_periods(kind: int, t: int, s: int) -> None:
        """Add the products of A in period `t` with ``[A B]`` in period `s` to a `kind`'s moments.

        The rows of period t's gaps are formed now. The unit effects' rows are formed at the end, so
        for them period s is only added to its kind's total in `sums_by_kind`. `recent` keeps a
        period's ``[A B]``, and `recent_lags` W times it, since up to three pairs use them.
        """
        if not (gap_counts[t] or loadings.per_unit):
            return
        if s not in recent:
            parts = [loadings.rows(s), design.basis_rows(s)]
            recent[s] = sp.csr_array(sp.hstack(parts, format="csr"))
        if loadings.per_unit:
            _add_to_partial_sums(sums_by_kind.setdefault(kind, []), recent[s])
        if gap_counts[t]:
            if s not in recent_lags:
                recent_lags[s] = matrix @ recent[s]
            left = [rows[gaps.units(t)] for rows in indicators]
            add_blocks(kind, left, [recent[s], recent_lags[s]], gaps.span(t).start)

    for t in periods:
        recent.pop(t - 2, None)
        recent_lags.pop(t - 2, None)
        pair_periods(period_position(t, design.n_periods), t, t)
        if t and has_lag_moments:
            pair_periods(_EARLIER, t, t - 1)
            pair_periods(_LATER, t - 1, t)
    for kind, partial_sums in sums_by_kind.items():
        total = sum(partial_sums[1:], partial_sums[0])
        add_blocks(kind, indicators, [total, matrix @ total], loadings.first_effect)
    return blocks


def _time_effect_moments(
    matrix: sp.csr_array, loadings: Loadings, active: np.ndarray, design: Design
) -> list[_Block]:
    """Return the latent time effects' rows of the active moments of A with ``[A B]``, if any.

    In period t, time effect j has the column ``coding[t, j] * scale``, where the T x m `coding` has
    dummies or contrasts of the periods, and `scale` holds the N units' multipliers. So all that it
    needs of a column z is ``(W^a scale)' W^b z_s``: four numbers for each period s, where `matrix`
    is W. These are tabulated first, in a table for each (a, b). `_moments_of_products` says which
    table, or sum of two, belongs to which moment, and the coding combines that one's rows over the
    periods of its kind. The result is a block for each, from which P and h get these rows.
    """
    coding, scale = loadings.coding, loadings.scale
    if coding is None or scale is None:
        return []
    gaps, n_periods = loadings.gaps, design.n_periods
    gap_periods, gap_units = np.divmod(gaps.cells, gaps.n_units)

    # For each p = (W^b)' W^a scale, a table whose row s is p' [A B] in period s. The unit effects'
    # entries would be the same in all T rows, so they have one further row to themselves.
    lagged_scale = matrix @ scale
    vectors = [scale, matrix.T @ scale, lagged_scale, matrix.T @ lagged_scale]
    of_basis = period_sums(design, np.column_stack(vectors))  # for each p, the T rows p' B_s
    tables = []
    for p, with_basis in zip(vectors, of_basis, strict=True):
        entries = p[gap_units], (gap_periods, np.arange(len(gaps)))
        with_gaps = sp.csr_array(entries, (n_periods, len(gaps)))
        with_effects = sp.csr_array(p[loadings.effect_units][None])
        with_time_effects = (p @ scale) * coding  # p'scale is a number
        rows = [
            [with_gaps, with_time_effects, None, sp.csr_array(with_basis)],
            [None, None, with_effects, None],
        ]
        tables.append(sp.csr_array(sp.block_array(rows)))
    by_powers = [[tables[0], tables[1]], [tables[2], tables[3]]]  # indexed [a][b]

    # For each kind of moment, the T x T matrix that is one at the pairs (t, s) that it sums over.
    positions = np.array([period_position(t, n_periods) for t in range(n_periods)])
    pairings = {kind: diagonal(1.0 * (positions == kind)) for kind in (FIRST, MIDDLE, LAST)}
    pairings[_EARLIER] = sp.eye_array(n_periods, k=-1)
    pairings[_LATER] = sp.eye_array(n_periods, k=1)

    blocks = []
    for kind, pairing in pairings.items():
        # Each time effect's weights on the tables' T rows, and then on the unit effects' row.
        of_periods = coding.T @ pairing
        of_effects = of_periods.sum(axis=1)
        # Most contrasts sum to zero over these periods. Exact zeros keep their rows sparse.
        of_effects[np.abs(of_effects) < 1e-10] = 0.0
        row_weights = sp.csr_array(sp.hstack([of_periods, sp.csr_array(of_effects[:, None])]))
        for moment, table in _moments_of_products(kind, by_powers):
            if active[moment]:
                blocks.append((moment, loadings.time_effects.start, _compact(row_weights @ table)))
    return blocks


def _moments_of_products(kind: int, products: list[list[Any]]) -> list[tuple[int, Any]]:
    """Return a (moment's number, matrix to add to it) pair for each moment of one `kind`.

    ``products[a][b]`` is ``(W^a A_t)' W^b Z_s``, and `moment_terms` numbers them as the moments'
    weights expect. Within a period the four make three moments: ``[0][0]``, ``[0][1] + [1][0]``
    and ``[1][1]``. Across two periods each is a LAG moment of its own. Those are numbered by the
    power of W on the earlier period first, so where Z's is the earlier one, a and b change places.
    """
    if kind == _EARLIER:
        return moment_terms(LAG, list(zip(*products, strict=True)))
    return moment_terms(LAG if kind == _LATER else kind, products)


def _add_to_partial_sums(partial_sums: list[Any], term: Any) -> None:
    """Add a sparse `term` to a total that is held as a list of partial sums of falling size.

    The unit effects' moments need ``[A B]`` summed over the periods. Adding sparse matrices copies
    both, and each period brings new entries, so one running total would take a time in T squared.
    Here a partial sum is merged only when the term is about as large.
    """
    while partial_sums and partial_sums[-1].nnz <= 2 * term.nnz:
        term = term + partial_sums.pop()
    partial_sums.append(term)


def _compact(block: sp.csr_array) -> sp.csr_array:
    """Return a copy with 32-bit indices, and without the spare room that a sparse sum leaves.

    All the moments' blocks are held until the pass ends, so their size sets its peak memory.
    """
    columns, row_starts = block.indices.astype(np.int32), block.indptr.astype(np.int32)
    return sp.csr_array((block.data.copy(), columns, row_starts), block.shape)


def _stack_blocks(blocks: list[_Block], shape: tuple[int, int]) -> sp.csr_array:
    """Return one moment as a sparse matrix of that `shape`, from its blocks of rows.

    Blocks that start at the same row have the same rows, and are added. The others do not overlap,
    and rows that no block covers are zero.
    """
    n_rows, n_columns = shape
    by_start: dict[int, sp.csr_array] = {}
    for _, start, block in blocks:
        by_start[start] = by_start[start] + block if start in by_start else block
    parts, end = [], 0
    for start in sorted(by_start):
        zero_rows = sp.csr_array((start - end, n_columns))
        parts += [zero_rows, by_start[start]]
        end = start + by_start[start].shape[0]
    parts.append(sp.csr_array((n_rows - end, n_columns)))
    return sp.csr_array(sp.vstack(parts, "csr"))
