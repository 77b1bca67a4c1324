"""A sparse, well-conditioned basis B that spans the design: ``[X y] = B C``.

The likelihood works from inner products, which square the condition number: a column of years
near 2010 beside the intercept would lose most of its digits. Orthogonalising X itself would cure
that, but make its dummies dense. So a fit computes with B, and applies the small matrix C last.
(B, U and V here are not the paper's.)

Each *subterm* of the formula is a product of *factors*, numeric or categorical. A factor `varies`
over the N units, over the T periods or over cells (a unit in a period), and its `size` is its
number of columns or levels. A subterm is split into *parts*: a part is a list of factors, each with
its contrast matrix (levels x columns), or None if it is numeric. A subterm with a cell-varying
factor is one part, of the kind "cell". Any other is a "unit" part times a "time" part.

The parts of each kind get a `FactorBasis`, which gives the unit columns U (N rows), the time
columns (T rows) or the cell-varying columns V. Within it, parts with the same `categorical` factors
form a `_Group`. A group's columns are the indicators of the joint levels, times its `products`:
first the empty product, which is the constant, and then the parts' products of numeric factors.
Each group centres and orthogonalises only those few columns: ``products = orthogonal @ triangle``,
and its `mix` is the inverse of `triangle`. The group without categorical factors, if there is one,
is dense and comes first; the others (`_sparse`) are sparse. `Columns` holds the two sorts side by
side. Contrasts and triangles go into C.

B is then some *pairs* (a unit column times a time column), y, and the rest of V. The two sides of
a pair are kept apart, so that the cost of its inner products does not grow as NT. U and the time
columns are evaluated once. V may not fit in memory, so every *pass* over the data evaluates it
again, a period at a time, and the cells' `FactorBasis` is the *recipe* for that. The data are
`cells`: ``cells.period(t)`` lists the response and then the cell-varying factors in period t. V's
dense part is ``[y, the dense group's products] @ _mix``, where that basis's square `_mix` has a one
for y and then the dense group's `mix` on its diagonal.

A `read` function returns a factor's values in the `size` rows at hand: numbers (size, q), or level
codes (size,). It lets one piece of code evaluate units, periods, cells and samples of them.
`stored_values` is the one for all units or all periods.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from stqmle.design.cell_columns import ALL_UNITS, MOST_STORED, CellColumns, Stored, UnitIndex
from stqmle.design.terms import Cells, Factor, Gaps, Subterm, Terms
from stqmle.linalg.columns import Columns

_SAMPLE_ROWS, _SAMPLE_PERIODS = 50_000, 4  # about how much is read to orthogonalise the products

FEW_UNITS = 1000
"""Up to this N the basis may be stored, as a period costs more in calls than in arithmetic."""

_CACHED = 150_000  # the numbers in a block of rows that stays in the processor's cache

Reader = Callable[[Factor], np.ndarray]
Sample = tuple[Reader, int]
Product = tuple[Factor, ...]
Part = list[tuple[Factor, np.ndarray | None]]


def stored_values(factor: Factor) -> np.ndarray:
    """Return a unit factor's values in all N units, or a time factor's in all T periods.

    It is the `read` function from which the unit columns and the time columns are evaluated.
    """
    return np.asarray(factor.values)


def _read_in_period(values: Sequence[np.ndarray], t: int, factor: Factor) -> np.ndarray:
    """Return any factor's values in the N cells of period `t`: the `read` function for V.

    `values` is the period's response and cell-varying factors. Such a factor stores only its
    position in that list. A time factor's one row is repeated for all units.
    """
    if factor.varies == "cell":
        return values[int(factor.values)]
    stored = stored_values(factor)
    if factor.varies == "unit":
        return stored
    n_units = len(values[0])
    return np.broadcast_to(stored[t], (n_units, *stored.shape[1:]))


def _restricted(read: Reader, rows: UnitIndex) -> Reader:
    """Return a `read` function for only some of the rows that `read` gives.

    A sample, or a subset of the units, is then evaluated without computing the other rows.
    """
    return lambda factor: read(factor)[rows]


def _width(product: Product) -> int:
    """Return the product of some factors' sizes, which sets how many columns a group has.

    For numeric factors it is the number of columns of their product, and for categorical ones
    the number of their joint levels.
    """
    return math.prod(factor.size for factor in product)


def _multiply(products: Iterable[Product], read: Reader, size: int) -> np.ndarray:
    """Return the columns of some products of numeric factors side by side, on `size` rows.

    These are the interactions that a group orthogonalises. A product has a column for each choice
    of one column from each factor, the last factor changing fastest. The empty product is a column
    of ones.
    """
    blocks = []
    for product in products:
        block = read(product[0]) if product else np.ones((size, 1))
        for factor in product[1:]:
            block = (block[:, :, None] * read(factor)[:, None, :]).reshape(size, -1)
        blocks.append(block)
    return np.hstack(blocks)


def _combine(blocks: list[np.ndarray], mix: np.ndarray) -> np.ndarray:
    """Return ``hstack(blocks) @ mix``, for a vector or a matrix `mix`, without the `hstack`.

    It turns a group's products into basis columns, or a combination of them, in every period of
    every pass. Stacking narrow blocks side by side is slow. So they are copied as the rows of a
    buffer that fits in the processor's cache, and the matrix product reads that transposed.
    """
    single_columns = len(blocks) == len(mix)  # `mix` has a row for each column of each block
    if mix.ndim == 1 and single_columns:  # one sum of them needs no gathering
        total = mix[0] * blocks[0][:, 0]
        for weight, block in zip(mix[1:], blocks[1:], strict=True):
            total += weight * block[:, 0]
        return total
    size = len(blocks[0])
    step = max(1000, _CACHED // len(mix))
    combined = np.empty((size, *mix.shape[1:]))
    buffer = np.empty((len(mix), min(step, size)))
    for start in range(0, size, step):
        gathered = buffer[:, : min(step, size - start)]  # the last rows may not fill it
        np.concatenate([block[start : start + step].T for block in blocks], out=gathered)
        np.matmul(gathered.T, mix, out=combined[start : start + step])
    return combined


def _orthogonaliser(sample: np.ndarray) -> np.ndarray:
    """Return a unit upper triangle R such that ``sample @ inv(R)`` has orthogonal columns.

    `sample` holds some rows of a group's numeric products. Any invertible R gives a correct basis,
    so a sample is enough to make it well conditioned. The rows are first reduced to a square by QR
    in blocks. Gram-Schmidt on that skips any column that earlier ones explain, so R is invertible.
    """
    width = sample.shape[1]
    step = max(_CACHED // 4 // width, 8 * width)
    starts = range(0, len(sample), step)
    blocks = [np.linalg.qr(sample[start : start + step], mode="r") for start in starts]
    reduced = np.asarray(np.linalg.qr(np.vstack(blocks), mode="r"))
    norms = np.linalg.norm(reduced, axis=0)
    triangle = np.eye(width)
    for j in range(width):
        column = reduced[:, j]
        if np.linalg.norm(column) > 1e-12 * norms[j]:
            triangle[j, j + 1 :] = column @ reduced[:, j + 1 :] / (column @ column)
            reduced[:, j + 1 :] -= np.outer(column, triangle[j, j + 1 :])
    return triangle


@dataclass(frozen=True, eq=False)
class _Group:
    """Indicators of the joint levels of some factors, times orthogonalised numeric products."""

    categorical: Product
    products: tuple[Product, ...]
    triangle: np.ndarray
    mix: np.ndarray

    @property
    def width(self) -> int:
        """The group's number of basis columns: one for each joint level and numeric column."""
        return _width(self.categorical) * len(self.mix)

    def product_blocks(self, read: Reader, size: int) -> list[np.ndarray]:
        """Return each numeric product's columns on `size` rows, for `mix` to orthogonalise.

        A product of one factor is that factor's own array, which saves a copy in every period.
        `_multiply` forms the others, and gives a column of ones for the empty product.
        """
        return [
            read(product[0]) if len(product) == 1 else _multiply([product], read, size)
            for product in self.products
        ]

    def evaluate(self, read: Reader, size: int) -> np.ndarray | sp.csr_array:
        """Return the group's basis columns on `size` rows; sparse if it has categorical factors.

        With m orthogonalised products, each joint level has m consecutive columns. A row holds its
        products in the columns of its own level, and zeros in all the others.
        """
        numbers = _combine(self.product_blocks(read, size), self.mix)
        if not self.categorical:
            return numbers
        level = np.zeros(size, dtype=np.int32)  # the joint level, the last factor changing fastest
        for factor in self.categorical:
            level = level * np.int32(factor.size) + read(factor).astype(np.int32)
        per_level = len(self.mix)
        columns = (level[:, None] * per_level + np.arange(per_level, dtype=np.int32)).ravel()
        row_starts = np.arange(size + 1, dtype=np.int32) * per_level
        return sp.csr_array((numbers.ravel(), columns, row_starts), shape=(size, self.width))


def _categorical_and_numeric(part: Part) -> tuple[Product, Product]:
    """Return a part's categorical factors, which decide its group, and its numeric product."""
    categorical = tuple(factor for factor, _ in part if factor.categorical)
    numeric = tuple(factor for factor, _ in part if not factor.categorical)
    return categorical, numeric


class FactorBasis(CellColumns):
    """The basis columns for the parts of one kind: unit, time or cell.

    Unit and time columns are evaluated once, by `evaluate`. For cells it is the recipe for V.
    """

    def __init__(self, parts: Iterable[Part], samples: Sequence[Sample]) -> None:
        """Group the parts, and orthogonalise each group's products on the `samples` of rows.

        A sample is a `read` function and its number of rows. The first product of every group is
        the constant, so orthogonalising also centres the others.
        """
        grouped: dict[Product, list[Product]] = {}
        for part in parts:
            categorical, numeric = _categorical_and_numeric(part)
            grouped.setdefault(categorical, [()]).append(numeric)  # () is the constant
        self._groups = []
        for categorical in sorted(grouped, key=bool):  # the dense group comes first
            products = tuple(dict.fromkeys(grouped[categorical]))  # each once, in order
            triangle = np.eye(1)
            if len(products) > 1:
                rows = [_multiply(products, read, size) for read, size in samples]
                triangle = _orthogonaliser(np.vstack(rows))
            self._groups.append(_Group(categorical, products, triangle, np.linalg.inv(triangle)))
        self._sparse = [group for group in self._groups if group.categorical]
        # Only the cells' basis uses `_mix`, as U and the time columns have no response.
        dense_mix = [group.mix for group in self._groups if not group.categorical]
        self._mix = block_diag(1.0, *dense_mix)

    @property
    def width(self) -> int:
        """The number of basis columns in all groups, not counting y.

        The widths of the unit and the time basis multiply to give the number of possible pairs, and
        the cells' is the rest of V. So the three lay out the rows of C.
        """
        return sum(group.width for group in self._groups)

    def evaluate(self, read: Reader, size: int) -> Columns:
        """Return U or the time columns: all groups' columns on the `size` units or periods."""
        blocks = [group.evaluate(read, size) for group in self._groups]
        dense = [block for block in blocks if isinstance(block, np.ndarray)]
        sparse = [block for block in blocks if sp.issparse(block)]
        return Columns.join(dense or [np.zeros((size, 0))], sparse)

    def columns(self, cells: Cells, t: int, units: UnitIndex = ALL_UNITS) -> Columns:
        """Return V in period `t` for some units: the response, then all groups' columns.

        `_in_period` reads the period. `_mix` leaves y as it is, and orthogonalises the dense
        group's products. Each sparse group is orthogonalised by its own `mix` as it is evaluated.
        """
        return self._in_period(cells, t, units, self._mix)

    def dot(self, cells: Cells, t: int, right: np.ndarray) -> np.ndarray:
        """Return V in period `t` times `right`, as for a residual, without forming V's dense part.

        That part is ``[y, the dense group's products] @ _mix``, so `_mix` is first multiplied by
        its rows of `right`. The sparse part is formed, and takes the other rows.
        """
        split = len(self._mix)
        mixed = self._in_period(cells, t, ALL_UNITS, self._mix @ right[:split])
        return mixed.dense if mixed.sparse is None else mixed.dense + mixed.sparse @ right[split:]

    def _in_period(self, cells: Cells, t: int, units: UnitIndex, weights: np.ndarray) -> Columns:
        """Read period `t` of the data, and evaluate the groups for some units.

        The dense part of the result is ``[y, the dense group's products] @ weights``, so `weights`
        has a row for y and one for each of those columns. It is `_mix` to give V's dense part
        itself, or `_mix` times some coefficients to give a combination of it at less cost. The
        sparse part is the other groups' columns, as they are in V.
        """
        values = cells.period(t)
        response = values[0][units]
        size = len(response)
        read: Reader = partial(_read_in_period, values, t)
        if units is not ALL_UNITS:
            read = _restricted(read, units)
        if len(weights) == 1:  # only y has a row, so there is no dense group
            dense = np.multiply.outer(response, weights[0])
        else:
            products = self._groups[0].product_blocks(read, size)
            dense = _combine([response[:, None], *products], weights)
        return Columns.join([dense], [group.evaluate(read, size) for group in self._sparse])

    def stored_if_small(self, terms: Terms) -> CellColumns:
        """Return V as a `Stored` table of all periods, if it is small; or else this recipe.

        With few units, evaluating each period again in every pass would cost more than the pass. V
        is stored only if it has no sparse groups, and the data are in memory.
        """
        n_dense = len(self._mix)  # V's dense columns, y among them
        size = terms.n_units * terms.n_periods * n_dense
        small = terms.n_units <= FEW_UNITS and size <= MOST_STORED
        if self._sparse or not terms.cells.in_memory or not small:
            return self
        periods = [self.columns(terms.cells, t).dense for t in range(terms.n_periods)]
        return Stored(np.array(periods))

    def coefficients(self, part: Part) -> tuple[np.ndarray, np.ndarray]:
        """Return `used` and `table`, such that a part's columns are ``basis[:, used] @ table``.

        C is assembled from these tables. Each is the Kronecker product of the part's contrasts with
        the columns of the group's triangle that give its numeric product, less any rows of zeros.
        """
        categorical, numeric = _categorical_and_numeric(part)
        position = [group.categorical for group in self._groups].index(categorical)
        group = self._groups[position]
        # The group begins at `offset` in the basis, and the product at `start` in its triangle.
        offset = sum(earlier.width for earlier in self._groups[:position])
        start = sum(map(_width, group.products[: group.products.index(numeric)]))
        contrasts = [np.asarray(coding, float) for factor, coding in part if factor.categorical]
        table = reduce(np.kron, [*contrasts, group.triangle[:, start : start + _width(numeric)]])
        used = np.flatnonzero(table.any(axis=1))
        return offset + used, table[used]


def _parts(subterm: Subterm) -> dict[str, Part]:
    """Return a subterm's parts by kind, so that each can go to the `FactorBasis` of that kind.

    There is a "cell" part alone, or a "unit" and a "time" part, either of which may be empty.
    Categorical factors come first in each, as they change slowest in a group's columns.
    """
    coded = zip(subterm.factors, subterm.contrasts, strict=True)
    whole = sorted(coded, key=lambda pair: not pair[0].categorical)
    if any(factor.varies == "cell" for factor in subterm.factors):
        return {"cell": whole}
    return {kind: [pair for pair in whole if pair[0].varies == kind] for kind in ("unit", "time")}


def _in_patsy_order(table: np.ndarray, subterm: Subterm, parts: dict[str, Part]) -> np.ndarray:
    """Reorder the columns of a subterm's block of C, so that they match X's column names.

    In `table` the factors run in the order of `parts`, the last changing fastest. In patsy they
    run in the subterm's order, the first changing fastest.
    """
    coded = [pair for part in parts.values() for pair in part]
    factors = [factor for factor, _ in coded]
    shape = [factor.size if contrast is None else contrast.shape[1] for factor, contrast in coded]
    # Give each factor an axis after that of the rows, and put them in reverse of patsy's order.
    axes = [1 + factors.index(factor) for factor in reversed(subterm.factors)]
    return table.reshape(len(table), *shape).transpose(0, *axes).reshape(table.shape)


def _sample(read: Reader, rows: np.ndarray, count: int = _SAMPLE_ROWS) -> Sample:
    """Return a `read` function for about `count` of the `rows`, evenly spaced, and their number.

    Such a sample is enough to orthogonalise a group's products, and costs far less than all rows.
    """
    rows = rows[:: max(1, len(rows) // count)]
    return _restricted(read, rows), len(rows)


def _cell_samples(cells: Cells, gaps: Gaps) -> list[Sample]:
    """Return samples of observed cells from a few periods spread over the record.

    The cell-varying products are orthogonalised on these, which saves a pass over the data.
    """
    periods = gaps.periods_seen()
    # Few units need many periods to show how their columns vary.
    count = min(len(periods), max(_SAMPLE_PERIODS, _SAMPLE_ROWS // 10 // gaps.n_units))
    chosen = periods[np.linspace(0, len(periods) - 1, count).astype(int)].tolist()
    samples = []
    for t, values in zip(chosen, cells.several(chosen), strict=True):
        read = partial(_read_in_period, values, t)
        observed = np.flatnonzero(gaps.observed(t))
        samples.append(_sample(read, observed, _SAMPLE_ROWS // _SAMPLE_PERIODS))
    return samples


def factor_bases(terms: Terms, gaps: Gaps) -> tuple[FactorBasis, FactorBasis, FactorBasis]:
    """Return the bases of a design's unit parts, of its time parts and of its cell parts.

    They give U, the time columns and V, of which B is made. Each is orthogonalised on a sample of
    its rows: of all the units, of the periods that have data, and of the observed cells. `gaps`
    lists the unobserved ones.
    """
    by_kind: dict[str, list[Part]] = {"unit": [], "time": [], "cell": []}
    for subterm in terms.subterms:
        for kind, part in _parts(subterm).items():
            by_kind[kind].append(part)
    return (
        FactorBasis(by_kind["unit"], [_sample(stored_values, np.arange(terms.n_units))]),
        FactorBasis(by_kind["time"], [_sample(stored_values, gaps.periods_seen())]),
        FactorBasis(by_kind["cell"], _cell_samples(terms.cells, gaps) if by_kind["cell"] else []),
    )


def pairs_and_coefficients(
    terms: Terms, units: FactorBasis, times: FactorBasis, cells: FactorBasis
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of B, and the C for which ``[X y] = B C``, given the three bases.

    Returns
    -------
    pairs : ndarray
        2 x P: the unit column and the time column of each of the P pairs that X uses.
    coefficients : ndarray
        C, with a row for each of those pairs and each column of V, and a column for X's and y.
    """
    # Rows are first numbered as if every unit column were paired with every time column.
    y_row = units.width * times.width
    blocks = []  # for each subterm, and last for y: its rows of C, and its entries in them
    for subterm in terms.subterms:
        parts = _parts(subterm)
        if "cell" in parts:
            rows, table = cells.coefficients(parts["cell"])
            rows = y_row + 1 + rows
        else:
            unit_rows, unit_table = units.coefficients(parts["unit"])
            time_rows, time_table = times.coefficients(parts["time"])
            rows = (unit_rows[:, None] * times.width + time_rows).ravel()
            table = np.kron(unit_table, time_table)
        blocks.append((rows, _in_patsy_order(table, subterm, parts)))
    blocks.append((np.array([y_row]), np.ones((1, 1))))

    # Keep all of V, but only the pairs that some subterm uses.
    varying_rows = y_row + np.arange(1 + cells.width)
    used = np.unique(np.concatenate([varying_rows, *(rows for rows, _ in blocks)]))
    coefficients = np.zeros((len(used), len(terms.names) + 1))
    column = 0
    for rows, table in blocks:
        coefficients[used.searchsorted(rows), column : column + table.shape[1]] = table
        column += table.shape[1]
    pairs = np.array(np.divmod(used[used < y_row], max(times.width, 1)))
    return pairs, coefficients
