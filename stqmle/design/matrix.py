"""`Design`: columns over the whole panel, such as ``[X y]``, formed only a period at a time.

A panel has N units and T periods. A cell is a unit in a period, and a gap is an unobserved cell,
where the data hold placeholders. A `Design` is the NT x K matrix ``Z = B C``: a basis B, of which
at most a few rows are ever formed at once, times the small matrix C of `coefficients`. If C is a
vector, so is Z. (A, B, K, U and V here are not the paper's.) B has two sorts of columns, which
`stqmle.design.basis` builds:

- P *pairs*. Pair p is column ``pairs[0, p]`` of the `unit_columns` U (N x u) times column
  ``pairs[1, p]`` of the `time_columns` (T rows): a region's dummy times the year, say.
- The v cell-varying columns V, the response y first. `cell_columns` is the *recipe* that evaluates
  V_t, their N rows in period t, from the data in `cells`. A change to V wraps it in another recipe
  (`Adjusted`, `Cut`, `WithFill`). For a small panel it is `Stored`, a T x N x v `table`.

U and V_t are `Columns`: a `dense` part and then a `sparse` one. `gaps` lists the gaps, by period
and then by unit; ``gaps.units(t)`` gives those of period t.

C has the P rows of the pairs, and then the v rows C_V of V. So the rows of Z in period t are::

    Z_t = U A_t + V_t C_V

where the u x K *unit coefficients* A_t are the pairs' rows of C, each multiplied by its time
column in period t and added to the row of its unit column.

Residuals, fitted values and scaled or demeaned data are all designs too. A method that transforms a
design returns a new one with another C, or with more columns in B, and as a rule reads no data.
Two of them serve least squares, where a small difference of large columns keeps its digits only if
it is formed cell by cell, before anything is squared. `with_response` puts the residual in y's
place in V, by the recipe `_NewResponse`. `with_columns` adds to V what is left of nearly collinear
columns. Such new columns are zero in the gaps, which least squares must not count.

The data are read in a *pass*: `sweep` runs a *task*, ``task(design, periods)``, on ranges of
periods, perhaps in other processes, and joins the results with ``+``. `last_pass` caches the inner
products from the latest pass, in one list that all designs derived from one another share.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from stqmle.design.basis import factor_bases, pairs_and_coefficients, stored_values
from stqmle.design.cell_columns import (
    ALL_UNITS,
    Adjusted,
    CellColumns,
    Cut,
    Stored,
    UnitIndex,
    WithFill,
    unit_rows,
)
from stqmle.design.terms import Cells, Gaps, Terms
from stqmle.linalg.columns import Columns
from stqmle.linalg.threads import side_by_side

R = TypeVar("R")


BLOCK_NUMBERS = 50_000
"""About how many numbers a block of several periods may hold. It decides the block's length."""


COMPRESSION_RATIO = 8
"""Effects are compressed if they have more than this many times the columns of ``[U V]``."""


THREADED_UNITS = 20_000
"""The N from which two threads share a pass. Below it they would only queue for Python."""


@dataclass(frozen=True, eq=False)
class Design:
    """The NT x K matrix ``B @ coefficients``, in the terms of the module's docstring.

    `last_pass` is the cache behind `remember` and `recall`. It is one list, shared by all designs
    that are derived from one another.
    """

    cells: Cells
    gaps: Gaps
    unit_columns: Columns
    time_columns: np.ndarray
    pairs: np.ndarray
    cell_columns: CellColumns
    coefficients: np.ndarray
    last_pass: list[tuple[Any, ...]] = field(default_factory=list)

    @classmethod
    def from_terms(cls, terms: Terms) -> Design:
        """Return ``[X y]`` for `terms`, a formula's evaluated factors: where a fit starts.

        `factor_bases` makes three bases, for the factors that vary over units, over periods and
        over cells. The first two are evaluated here, once, on the values that the factors hold
        (`stored_values`), to give U and the time columns. The third is the recipe for V.
        """
        gaps = Gaps.of(terms)
        unit_basis, time_basis, cell_basis = factor_bases(terms, gaps)
        pairs, coefficients = pairs_and_coefficients(terms, unit_basis, time_basis, cell_basis)
        return cls(
            cells=terms.cells,
            gaps=gaps,
            unit_columns=unit_basis.evaluate(stored_values, terms.n_units),
            time_columns=time_basis.evaluate(stored_values, terms.n_periods).to_array(),
            pairs=pairs,
            cell_columns=cell_basis.stored_if_small(terms),
            coefficients=coefficients,
        )

    @property
    def n_units(self) -> int:
        """N, the number of units in the panel."""
        return self.gaps.n_units

    @property
    def n_periods(self) -> int:
        """T, the number of periods in the panel."""
        return self.gaps.n_periods

    @property
    def n_pairs(self) -> int:
        """P, the number of unit x time columns of B. It is also the position of y in B."""
        return self.pairs.shape[1]

    @property
    def n_varying(self) -> int:
        """v, the number of cell-varying columns of B, counting the response."""
        return len(self.coefficients) - self.n_pairs

    # Passes over the data

    def sweep(self, task: Callable[[Design, range], R]) -> R:
        """Make one pass: run ``task(design, periods)`` over all periods, and join with ``+``.

        `cells` decides the ranges of periods and where each runs, so the same task serves data in
        memory and in Dask. A task may read its own periods and the two before them, and must
        pickle.
        """
        return self.cells.sweep(partial(_with_cells, self.without_data(), task))

    def sweep_in_threads(self, task: Callable[[Design, range], R]) -> R:
        """Make one pass as `sweep` does, but share a large panel in memory between two threads."""
        return self.sweep(partial(in_two_threads, task))

    def without_data(self) -> Design:
        """Return a copy without the data or the cache, light enough to send to a worker."""
        no_cells: Any = None
        return replace(self, cells=no_cells, last_pass=[])

    def remember(self, matrix: sp.csr_array | None, products: Any) -> None:
        """Cache each period's inner products of U, V and their lags by the weights `matrix` W.

        The likelihood's pass forms them anyway. They do not depend on C, so standard errors that
        are clustered by period can `recall` them for any design with the same U and V, and need no
        pass of their own. Only the latest are kept.
        """
        self.last_pass[:] = [(self.cells, self.unit_columns, self.cell_columns, matrix, products)]

    def recall(self, matrix: sp.csr_array | None) -> Any:
        """Return the inner products that `remember` cached, to save a pass; or else None.

        They must have come from these very data, U and V, and from the weights `matrix` W. If
        `matrix` is None no spatial lags are wanted, and any W will do.
        """
        for cells, unit_columns, cell_columns, their_matrix, products in self.last_pass:
            same_basis = unit_columns is self.unit_columns and cell_columns is self.cell_columns
            if cells is self.cells and same_basis and (matrix is None or matrix is their_matrix):
                return products
        return None

    # The rows of Z

    def varying(self, t: int) -> Columns:
        """Return V_t, the N x v cell-varying columns of B in period `t`, the response first."""
        return self.cell_columns.columns(self.cells, t)

    def unit_coefficients_in(self, t: int, coefficients: np.ndarray) -> np.ndarray:
        """Return A_t for the design ``B @ coefficients``: its pairs in period `t` are ``U @ A_t``.

        That gives a period's rows without forming the N x P pairs. A_t is u x K, or (u,) for a
        vector. The three branches give the same sums, each in the way that is quickest for its
        shape.
        """
        unit, time = self.pairs
        width = self.unit_columns.width
        in_period = self.time_columns[t][time]  # the value of each pair's time column
        of_pairs = coefficients[: self.n_pairs]
        if of_pairs.ndim == 1:
            return np.bincount(unit, in_period * of_pairs, width)
        if width * self.n_pairs < 100:
            belongs = unit == np.arange(width)[:, None]  # u x P: is it this pair's unit column?
            return (belongs * in_period) @ of_pairs
        return self._pairs_on_units(in_period) @ of_pairs

    def _pairs_on_units(self, multiples: np.ndarray) -> sp.csr_array:
        """Return the sparse u x P matrix M for which ``U @ M`` is the pairs of B in one period.

        `multiples` is the (P,) value of each pair's time column in that period. Column p of M has
        that value in the row of pair p's unit column. A_t is M times the pairs' rows of C.
        """
        used = np.flatnonzero(multiples)
        shape = self.unit_columns.width, self.n_pairs
        return sp.csr_array((multiples[used], (self.pairs[0][used], used)), shape)

    def unit_coefficients(self, times: np.ndarray) -> np.ndarray:
        """Return A_t for many periods at once, as n x u x K, given their n rows of time columns.

        One sparse product then replaces a loop over the periods. A_t is linear in the row, so a sum
        of rows gives the sum of those periods' A_t.
        """
        unit, time = self.pairs
        width = self.unit_columns.width
        multiples = times[:, time]
        t, pair = np.nonzero(multiples)
        # Each period has u rows, with a pair's multiple in the row of its unit column.
        shape = len(times) * width, self.n_pairs
        on_units = sp.csr_array((multiples[t, pair], (t * width + unit[pair], pair)), shape)
        stacked = on_units @ self.coefficients[: self.n_pairs]
        return stacked.reshape(len(times), width, *self.coefficients.shape[1:])

    def period(self, t: int) -> np.ndarray:
        """Return ``Z_t = U A_t + V_t C_V``, the N x K rows of period `t`; a vector if C is one."""
        rows = self.cell_columns.dot(self.cells, t, self.coefficients[self.n_pairs :])
        rows += self.unit_columns.dot(self.unit_coefficients_in(t, self.coefficients))
        return rows

    def blocks(self, periods: range) -> Iterator[tuple[range, np.ndarray]]:
        """Yield consecutive ranges of `periods`, each with its Z_t stacked as periods x N x K.

        Tasks that need the rows themselves, such as residuals or fitted values, read them so. A
        large period comes alone. Small ones come many at a time, which saves Python's own time.
        """
        of_varying = self.coefficients[self.n_pairs :]
        shape = self.coefficients.shape[1:]
        width = math.prod(shape)
        n_rows, n_unit_columns = len(self.unit_columns.dense), self.unit_columns.width
        # As many periods as keep the largest array of a block to about `BLOCK_NUMBERS` numbers.
        length = BLOCK_NUMBERS // max(1, (n_rows + n_unit_columns) * width, self.n_pairs)
        if length < 8:  # so few periods would not repay the work of stacking them
            for t in periods:
                yield range(t, t + 1), self.period(t)[None]
            return
        for start in range(0, len(periods), length):
            chunk = periods[start : start + length]
            varying = np.array([self.cell_columns.dot(self.cells, t, of_varying) for t in chunk])
            # With the A_t side by side, one product with U serves all the periods.
            on_units = self.unit_coefficients(self.time_columns[chunk.start : chunk.stop])
            on_units = on_units.swapaxes(0, 1).reshape(n_unit_columns, len(chunk) * width)
            from_u = self.unit_columns.dot(on_units).reshape(n_rows, len(chunk), *shape)
            yield chunk, varying + from_u.swapaxes(0, 1)

    def blocks_with_previous(
        self, periods: range
    ) -> Iterator[tuple[range, np.ndarray, np.ndarray]]:
        """Yield ranges of `periods`, with Z_t and Z_{t-1} for each t, both as periods x N x K.

        The temporal filter needs both. The panel's first period has no previous one, and is left
        out. No period is evaluated twice.
        """
        carried = None  # the last period of the block before
        for chunk, block in self.blocks(range(max(periods[0] - 1, 0), periods.stop)):
            if carried is not None:
                previous = np.concatenate([carried, block[:-1]]) if len(chunk) > 1 else carried
                yield chunk, block, previous
            elif len(chunk) > 1:  # the first period read serves only as a predecessor
                yield chunk[1:], block[1:], block[:-1]
            carried = block[-1:]

    def to_array(self) -> np.ndarray:
        """Return Z written out as T x N x K, or T x N for a vector, in one pass.

        It is meant for a few columns, such as the residuals or fitted values that a user asks for.
        """
        return np.array(self.sweep(_all_periods))

    def spanning_columns(self) -> Design:
        """Return the design whose rows in period t are ``[U V_t]``, which span those of Z.

        With period dummies it has far fewer columns than Z, so work on each period is cheaper on
        it. `spanning_coefficients` then leads back to Z.
        """
        width = self.unit_columns.width
        return replace(
            self,
            time_columns=np.ones((self.n_periods, 1)),
            pairs=np.array([np.arange(width), np.zeros(width, dtype=int)]),
            coefficients=np.eye(width + self.n_varying),
        )

    def spanning_coefficients(self, times: np.ndarray) -> np.ndarray:
        """Return the F_t with ``Z_t = [U V_t] F_t``, given n periods' rows of time columns.

        They turn what was computed on the few columns ``[U V_t]``, such as a period's Gram matrix,
        into the same for Z. F_t is A_t above C_V, and the result is n x (u + v) x K.
        """
        of_varying = self.coefficients[self.n_pairs :]
        repeated = np.broadcast_to(of_varying, (len(times), *of_varying.shape))
        return np.hstack([self.unit_coefficients(times), repeated])

    # The rows of B, which are sparse where those of Z are dense

    def basis_rows(self, t: int, rows: np.ndarray | slice = slice(None)) -> sp.csr_array:
        """Return B in period `t` for the units `rows` (by default all), sparse, with P + v columns.

        With many dummies Z_t is wide and dense, where B's rows stay sparse. So inner products with
        gaps or other columns are cheaper to take with B, and to multiply by C afterwards.
        """
        return self._sparse_basis(self.time_columns[t], self.varying(t), rows)

    def basis_at_gaps(self) -> sp.csr_array:
        """Return the sparse rows of B at all the gaps, in one pass. There must be some gaps.

        Times C they are Z at the gaps, from which the missing responses are predicted.
        """
        return sp.csr_array(sp.vstack(self.sweep(_gap_rows), format="csr"))

    def varying_sum(self) -> Columns:
        """Return the N x v sum of V_t over all periods, in one pass, for the unit effects."""
        return self.sweep(_varying_sum)

    def basis_sums(self) -> sp.csr_array:
        """Return each unit's sum of B over its observed periods, N x (P + v), in one pass.

        These are the inner products of the units' dummies with B, which least squares with unit
        effects needs. A pair's sum is its unit column times the sum of its time column over the
        periods in which that unit is observed, so only V is read.
        """
        time_totals = self.time_columns.sum(axis=0)
        if not len(self.gaps):
            return self._sparse_basis(time_totals, self.varying_sum(), slice(None))
        unit, time = self.pairs
        observed_totals = time_totals - self.gaps.incidence() @ self.time_columns
        pairs = self.unit_columns.to_sparse()[:, unit].tocoo()
        pairs.data = pairs.data * observed_totals[pairs.row, time[pairs.col]]
        varying = self.masked().varying_sum().to_sparse()
        return sp.csr_array(sp.hstack([sp.csr_array(pairs), varying], format="csr"))

    def _sparse_basis(
        self, time_row: np.ndarray, varying: Columns, rows: np.ndarray | slice
    ) -> sp.csr_array:
        """Return ``[pairs, V_t]``, one period's rows of B, as a sparse matrix for the units `rows`.

        `time_row` is that period's row of the time columns, and `varying` its V_t. The result is
        linear in both, so their sums over periods give each unit's sum of B. It thus serves both
        `basis_rows` (inner products with gaps) and `basis_sums` (with unit effects).
        """
        # u x P: each pair's value of its time column, in the row of its unit column.
        on_units = self._pairs_on_units(time_row[self.pairs[1]])
        pairs = self.unit_columns.to_sparse(rows) @ on_units
        return sp.csr_array(sp.hstack([pairs, varying.to_sparse(rows)], format="csr"))

    # New designs from this one

    def times_matrix(self, right: np.ndarray) -> Design:
        """Return the design ``Z @ right``, such as a residual or some of Z's columns.

        `right` is a matrix or a vector. Only C changes, so no data are read.
        """
        return replace(self, coefficients=self.coefficients @ right)

    def scaled(self, scale: np.ndarray) -> Design:
        """Return Z with each unit's rows multiplied by its entry of the (N,) `scale`.

        That is how a model whose units differ in variance is turned into one where they do not.
        """
        return replace(
            self,
            unit_columns=self.unit_columns.scaled(scale),
            cell_columns=self.cell_columns.scaled(scale),
        )

    def cut(self, units: np.ndarray) -> Design:
        """Return a design whose periods have only the rows `units`, which are sorted.

        Standard errors that work on one part of the map at a time thus skip the other units' rows.
        It is only for reading rows: its `gaps` and `n_units` are still the whole panel's.
        """
        if len(units) == self.n_units:
            return self
        return replace(
            self,
            unit_columns=unit_rows(self.unit_columns, units),
            cell_columns=Cut(self.cell_columns, units),
        )

    def without_varying(self) -> Design:
        """Return the pairs' part of Z, ``U A_t``, whose rows can be formed without any data.

        If C_V is zero that is Z itself, and a pass over it saves reading the panel.
        """
        nothing = Stored(np.zeros((self.n_periods, self.n_units, 0)))
        return replace(self, cell_columns=nothing, coefficients=self.coefficients[: self.n_pairs])

    def masked(self) -> Design:
        """Return Z with V zero in the gaps, and the time columns zero in periods without data.

        Values in the gaps cancel from the likelihood, but a placeholder far from the data would
        cost digits. The pairs cannot be zeroed in single cells, and are left as they are there.
        """
        if not len(self.gaps):
            return self
        has_data = self.gaps.per_period() < self.n_units
        return replace(
            self,
            time_columns=self.time_columns * has_data[:, None],
            cell_columns=self.cell_columns.masked(self.gaps),
        )

    def demeaned(self) -> Design:
        """Return a design in which each unit's rows have lost a constant near their mean.

        Fixed unit effects absorb any such constant, and a large one would cost digits. V loses each
        unit's mean over its observed periods, which takes a pass. The time columns lose their mean
        over the periods with data, and those that are constant become exactly zero. V must be zero
        in the gaps (see `masked`), and is so again in the result. Every unit must have an
        observation, or its mean would be 0 / 0.
        """
        counts = self.n_periods - self.gaps.per_unit()
        minus_mean = self.varying_sum().scaled(-1 / counts)
        with_data = self.time_columns[self.gaps.periods_seen()]
        changes = np.ptp(with_data, axis=0) > 0
        centred = np.where(changes, self.time_columns - with_data.mean(axis=0), 0.0)
        shifted = self.cell_columns.shifted(minus_mean)
        return replace(self, time_columns=centred, cell_columns=shifted).masked()

    def with_response(self, combination: np.ndarray) -> Design:
        """Return the design whose basis has ``B @ combination``, zero in the gaps, in place of y.

        Least squares passes the P + v coefficients on B that give its residual. C is unchanged, so
        the column of Z that was y is now that residual, and the regressors stay as they were. It is
        formed cell by cell, before anything is squared, so a response far from zero costs its inner
        products no digits. A stored V is rewritten at once, and any other gets a recipe that does
        so in each period.
        """
        response = replace(self, coefficients=combination)
        if not isinstance(self.cell_columns, Stored):
            return replace(self, cell_columns=_NewResponse(response.without_data()))
        table = self.cell_columns.table.copy()
        table[..., 0] = response.to_array() * self.gaps.observed_in(range(self.n_periods))
        return replace(self, cell_columns=Stored(table))

    def with_columns(self, positions: np.ndarray, right: np.ndarray) -> Design:
        """Return Z with its columns at `positions` replaced by ``Z @ right``, held as columns of V.

        The new columns go after y in B, and are formed cell by cell. That keeps the digits of a
        small difference between nearly collinear columns, which it would lose if it were taken
        from their inner products.
        """
        # In the new C, a replaced column of Z is one new column of B, and none of the old ones.
        others = self.coefficients.copy()
        others[:, positions] = 0.0
        of_new = np.eye(others.shape[1])[positions]
        after_y = self.n_pairs + 1
        coefficients = np.vstack([others[:after_y], of_new, others[after_y:]])
        # The recipe hands `new` each period's old V_t, so it needs no reference to the data.
        new = self.times_matrix(right).without_data()
        insert = partial(_insert_columns, new)
        cell_columns = Adjusted(self.cell_columns, insert)
        return replace(self, cell_columns=cell_columns, coefficients=coefficients)

    def minus(self, effects: np.ndarray | None, fill: np.ndarray | None) -> Design:
        """Return Z less estimated unit effects and gap values; either may be None.

        For a residual, that leaves the model's errors, with their predicted values in the gaps.
        Row i of `effects` (N x K) is subtracted from unit i in every period, and each row of
        `fill` (gaps x K) from its gap. Both become new columns of B, so no data are copied.
        """
        design = self
        if not self.coefficients.size:  # Z has no columns
            return design
        if effects is not None:
            design = design._minus_effects(effects.reshape(self.n_units, -1))
        if fill is not None:
            fill = fill.reshape(len(self.gaps), -1)
            # Column j of Z gets the coefficient -1 on column j of the fill.
            of_fill = -np.eye(fill.shape[1]).reshape(-1, *self.coefficients.shape[1:])
            design = replace(
                design,
                cell_columns=design.cell_columns.with_fill(self.gaps, fill),
                coefficients=np.concatenate([design.coefficients, of_fill]),
            )
        return design

    def minus_from_basis(self, fill: sp.csr_array) -> Design:
        """Return ``(B - F) C``, where F has a row of `fill` in each gap and is zero elsewhere.

        This subtracts gap values that were estimated for the columns of B, so `fill` is
        gaps x (P + v). With many dummies those are sparse, where the values for the columns of Z
        would be dense. The new basis is ``[B F]``, with the coefficients C above -C.
        """
        return replace(
            self,
            cell_columns=WithFill(self.cell_columns, self.gaps, fill),
            coefficients=np.concatenate([self.coefficients, -self.coefficients]),
        )

    def _minus_effects(self, effects: np.ndarray) -> Design:
        """Return Z less unit effects: row i of `effects` (N x K) from unit i in every period.

        The effects become columns of U, and every later pass pays for each. So they are written as
        ``patterns @ loadings`` with few patterns, and columns of zeros are dropped. If very many
        are left an SVD reduces them. That pays when Z's columns are period dummies: the model
        treats the middle periods alike, so the unit effects fitted to those columns have a low
        rank.
        """
        used = np.flatnonzero(effects.any(axis=0))
        loadings = np.eye(effects.shape[1])[used]  # puts each used column back in its place
        patterns = effects[:, used]
        if len(used) > COMPRESSION_RATIO * (self.unit_columns.width + self.n_varying):
            sizes = np.abs(patterns).max(axis=0)
            left, values, right = np.linalg.svd(patterns / sizes, full_matrices=False)
            nonzero = values > 1e-12 * values[0]
            patterns = left[:, nonzero] * values[nonzero]
            loadings = (right[nonzero] * sizes) @ loadings
        return self.minus_patterns(patterns, loadings)

    def minus_patterns(self, patterns: np.ndarray, loadings: np.ndarray) -> Design:
        """Subtract unit effects of low rank, ``patterns @ loadings``, from every period's rows.

        `patterns` is N x m and `loadings` m x K, so U grows by m columns and not by K.
        """
        return self._minus_pairs(patterns, np.ones((self.n_periods, 1)), loadings)

    def minus_levels(self, scale: np.ndarray, levels: np.ndarray) -> Design:
        """Return Z less estimated time effects: ``outer(scale, levels[t])`` in each period t.

        `levels` is the T x K effects. `scale` is the (N,) factor that the units' rows were
        multiplied by, and by which an effect that is common to all units must be multiplied too.
        """
        levels = levels.reshape(self.n_periods, math.prod(self.coefficients.shape[1:]))
        return self._minus_pairs(scale[:, None], levels, np.eye(levels.shape[1]))

    def _minus_pairs(self, units: np.ndarray, times: np.ndarray, loadings: np.ndarray) -> Design:
        """Return ``Z - kron(times, units) @ loadings``, by adding pairs to B and rows to C.

        That subtracts estimated effects without forming any rows. For unit effects `times` is a
        column of ones, and for time effects `units` is a single column.

        Parameters
        ----------
        units, times : ndarray
            N x a and T x b. They go before the present unit and time columns, and their ab
            products before the present pairs, with the unit column changing fastest.
        loadings : ndarray
            ab x K: how much of each new pair is subtracted from each column of Z.
        """
        n_new_units, n_new_times = units.shape[1], times.shape[1]
        new_time, new_unit = np.indices((n_new_times, n_new_units)).reshape(2, -1)
        # The old columns move along, to make room for the new ones.
        old_pairs = self.pairs + np.array([[n_new_units], [n_new_times]])
        of_new = -loadings.reshape(len(new_unit), *self.coefficients.shape[1:])
        old_units = self.unit_columns
        return replace(
            self,
            unit_columns=Columns.join([units, old_units.dense], [old_units.sparse]),
            time_columns=np.hstack([times, self.time_columns]),
            pairs=np.hstack([[new_unit, new_time], old_pairs]),
            coefficients=np.concatenate([of_new, self.coefficients]),
        )


def _with_cells(
    design: Design, task: Callable[[Design, range], R], cells: Cells, periods: range
) -> R:
    """Return ``task(design, periods)``, after giving the design the data `cells` of those periods.

    `sweep` sends a worker the design without its data, and the worker supplies its own share.
    """
    return task(replace(design, cells=cells), periods)


def in_two_threads(task: Callable[[Design, range], Any], design: Design, periods: range) -> Any:
    """Run a task on the earlier and the later half of `periods` at once, and add the results.

    A small panel, or one that is not in memory, is not split. The split does not depend on whether
    a second thread may be used, so neither do the digits.
    """
    if design.n_units < THREADED_UNITS or len(periods) < 4 or not design.cells.in_memory:
        return task(design, periods)
    middle = (len(periods) + 1) // 2
    first, second = side_by_side(partial(task, design), [periods[:middle], periods[middle:]])
    return first + second


def _all_periods(design: Design, periods: range) -> list[np.ndarray]:
    """Return Z_t for each of `periods`. The task with which `to_array` writes out all of Z."""
    return [rows for _, block in design.blocks(periods) for rows in block]


def _varying_sum(design: Design, periods: range) -> Columns:
    """Return the sum of V_t over `periods`. The task that totals each unit, for its effect."""
    return sum((design.varying(t) for t in periods[1:]), design.varying(periods[0]))


def _gap_rows(design: Design, periods: range) -> list[sp.csr_array]:
    """Return the rows of B at the gaps, for each of `periods` that has any.

    It is the task of `basis_at_gaps`, from which the missing responses are predicted.
    """
    with_gaps = (t for t in periods if len(design.gaps.units(t)))
    return [design.basis_rows(t, design.gaps.units(t)) for t in with_gaps]


def _observed_rows(design: Design, varying: Columns, t: int, units: UnitIndex) -> np.ndarray:
    """Return Z_t for some units, with zeros in the gaps, given their rows `varying` of V_t.

    It reads no data, so a recipe for V can use it to make new columns out of the old ones.
    """
    on_units = design.unit_coefficients_in(t, design.coefficients)
    rows = varying.dot(design.coefficients[design.n_pairs :])
    rows += unit_rows(design.unit_columns, units).dot(on_units)
    if len(design.gaps):
        rows[~design.gaps.observed(t)[units]] = 0.0
    return rows


def _insert_columns(new: Design, varying: Columns, t: int, units: UnitIndex) -> Columns:
    """Return some units' rows of V_t with the columns of the design `new` put in after y.

    It is the recipe's step for `with_columns`. `new` holds what is left of some nearly collinear
    columns, as a combination of the old basis, so it is computed from `varying`, those units' rows
    of the old V_t. The new columns are zero in the gaps. They go second since y must stay first.
    """
    inserted = _observed_rows(new, varying, t, units)
    return Columns.join([varying.dense[:, :1], inserted, varying.dense[:, 1:]], [varying.sparse])


@dataclass(frozen=True, eq=False)
class _NewResponse(CellColumns):
    """The V of the one-column design `response`, with that column in place of y."""

    response: Design

    def columns(self, cells: Cells, t: int, units: UnitIndex = ALL_UNITS) -> Columns:
        """Return V_t for some units, with y overwritten by the least squares residual.

        `response` is that residual, as a one-column design on the old basis. So the old V_t is
        evaluated, and `_observed_rows` combines it with U into the residual, zero in the gaps. C
        need not change, as the column of Z that was y is meant to become the residual.
        """
        varying = self.response.cell_columns.columns(cells, t, units)
        varying.dense[:, 0] = _observed_rows(self.response, varying, t, units)
        return varying

    def dot(self, cells: Cells, t: int, right: np.ndarray) -> np.ndarray:
        """Return ``V_t @ right``, where V_t has the least squares residual ``B @ c`` in place of y.

        `response` is that residual, as a design on the old basis B. For a vector `right` in a
        period without gaps, the product is one combination of B: ``right[0] * c``, plus the rest of
        `right` on the other columns of V. That saves forming V_t, which is done in any other case:
        in the gaps the residual must be zero, and one combination for all rows cannot make it so.
        """
        response = self.response
        if right.ndim > 1 or len(response.gaps.units(t)):
            return super().dot(cells, t, right)
        combination = right[0] * response.coefficients
        combination[response.n_pairs + 1 :] += right[1:]
        product = response.cell_columns.dot(cells, t, combination[response.n_pairs :])
        if right[0]:
            product += response.unit_columns.dot(response.unit_coefficients_in(t, combination))
        return product
