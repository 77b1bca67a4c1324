"""A sparse, well-conditioned basis B that spans the design: ``[X y] = B C``.

Moments square the condition number, and orthogonalising X itself would make it dense. So columns
are grouped by their categorical factors. A group contributes level indicators times its numeric
products, and only those few products are centred and orthogonalised. Contrasts, and the means and
slopes taken out, go to the small matrix C.

Columns with no factor that varies over cells are (unit column) x (time column). Their two halves
are kept apart, which makes their moments independent of T.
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

_SAMPLE_ROWS, _SAMPLE_PERIODS = 50_000, 4
_FEW_UNITS = 1000
_CACHED = 150_000  # the numbers in a block of rows that stays in the processor's cache

Reader = Callable[[Factor], np.ndarray]
Product = tuple[Factor, ...]
Part = list[tuple[Factor, np.ndarray | None]]


def stored_values(factor: Factor) -> np.ndarray:
    return np.asarray(factor.values)


def _in_period(values: Sequence[np.ndarray], t: int, factor: Factor) -> np.ndarray:
    if factor.varies == "cell":
        return values[int(factor.values)]
    stored = stored_values(factor)
    if factor.varies == "unit":
        return stored
    return np.broadcast_to(stored[t], (len(values[0]), *stored.shape[1:]))


def _restricted(read: Reader, rows: UnitIndex) -> Reader:
    return lambda factor: read(factor)[rows]


def _width(product: Product) -> int:
    return math.prod(factor.size for factor in product)


def _multiply(products: Iterable[Product], read: Reader, size: int) -> np.ndarray:
    """Return the columns of each product of numeric factors, the last factor fastest."""

    def pair(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (a[:, :, None] * b[:, None, :]).reshape(size, -1)

    blocks = [reduce(pair, map(read, each)) if each else np.ones((size, 1)) for each in products]
    return np.hstack(blocks)


def _combine(
    first: np.ndarray | None, group: _Group, read: Reader, size: int, mix: np.ndarray
) -> np.ndarray:
    """Return ``[first, the group's products] @ mix``.

    Each block of rows is gathered column by column, which is fast, and BLAS turns it round.
    """
    columns = [] if first is None else [first]
    columns += [
        read(each[0]) if len(each) == 1 else _multiply([each], read, size)
        for each in group.products
    ]
    if mix.ndim == 1 and len(columns) == len(mix):  # one sum of single columns needs no gathering
        found = mix[0] * columns[0][:, 0]
        for weight, each in zip(mix[1:], columns[1:], strict=True):
            found += weight * each[:, 0]
        return found
    found, step = np.empty((size, *mix.shape[1:])), max(1000, _CACHED // len(mix))
    block = np.empty((len(mix), min(step, size)))
    for at in range(0, size, step):
        rows = block[:, : size - at]
        np.concatenate([each[at : at + step].T for each in columns], out=rows)
        np.matmul(rows.T, mix, out=found[at : at + step])
    return found


def _orthogonaliser(sample: np.ndarray) -> np.ndarray:
    """Return an upper triangle U such that ``sample @ inv(U)`` has orthogonal columns.

    Any invertible U is correct; a sample of the rows is enough to make it useful.
    """
    step = max(_CACHED // 4 // sample.shape[1], 8 * sample.shape[1])
    blocks = [np.linalg.qr(sample[at : at + step], mode="r") for at in range(0, len(sample), step)]
    reduced = np.asarray(np.linalg.qr(np.vstack(blocks), mode="r"))
    norms = np.linalg.norm(reduced, axis=0)
    triangle = np.eye(sample.shape[1])
    for j in range(sample.shape[1]):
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
        return _width(self.categorical) * len(self.mix)

    def evaluate(self, read: Reader, size: int) -> np.ndarray | sp.csr_array:
        numbers = _combine(None, self, read, size, self.mix)
        if not self.categorical:
            return numbers
        level = np.zeros(size, dtype=np.int32)
        for factor in self.categorical:
            level = level * np.int32(factor.size) + read(factor).astype(np.int32)
        each = len(self.mix)
        indices = (level[:, None] * each + np.arange(each, dtype=np.int32)).ravel()
        indptr = np.arange(size + 1, dtype=np.int32) * each
        return sp.csr_array((numbers.ravel(), indices, indptr), shape=(size, self.width))


def _categorical_and_numeric(part: Part) -> tuple[Product, Product]:
    return tuple(f for f, _ in part if f.categorical), tuple(
        f for f, _ in part if not f.categorical
    )


class FactorBasis(CellColumns):
    """The basis columns for the unit halves, the time halves or the cell-varying subterms."""

    def __init__(self, parts: Iterable[Part], samples: Sequence[tuple[Reader, int]]) -> None:
        wanted: dict[Product, dict[Product, None]] = {}
        for part in parts:
            categorical, numeric = _categorical_and_numeric(part)
            wanted.setdefault(categorical, {(): None})[numeric] = None
        self._groups = []
        for categorical in sorted(wanted, key=bool):  # the dense group comes first
            products = tuple(wanted[categorical])
            triangle = np.eye(1)
            if len(products) > 1:
                rows = [_multiply(products, read, size) for read, size in samples]
                triangle = _orthogonaliser(np.vstack(rows))
            self._groups.append(_Group(categorical, products, triangle, np.linalg.inv(triangle)))
        self._sparse = [group for group in self._groups if group.categorical]
        # This takes the response and the dense group's products to the dense columns.
        self._mix = block_diag(1.0, *(each.mix for each in self._groups if not each.categorical))

    @property
    def width(self) -> int:
        """The number of basis columns."""
        return sum(group.width for group in self._groups)

    def evaluate(self, read: Reader, size: int) -> Columns:
        """Return the basis on `size` rows."""
        blocks = [group.evaluate(read, size) for group in self._groups]
        dense = [block for block in blocks if isinstance(block, np.ndarray)]
        sparse = [block for block in blocks if sp.issparse(block)]
        return Columns.join(dense or [np.zeros((size, 0))], sparse)

    def columns(self, cells: Cells, t: int, units: UnitIndex = ALL_UNITS) -> Columns:
        """Return the response, then the basis, in period `t`."""
        return self._in_period(cells, t, units, self._mix)

    def dot(self, cells: Cells, t: int, right: np.ndarray) -> np.ndarray:
        """Return ``columns @ right``, without forming the dense columns."""
        split = len(self._mix)
        found = self._in_period(cells, t, ALL_UNITS, self._mix @ right[:split])
        return found.dense if found.sparse is None else found.dense + found.sparse @ right[split:]

    def source(self, terms: Terms) -> CellColumns:
        """Return itself, or all periods' columns if they are few and small."""
        size = terms.n_units * terms.n_periods * len(self._mix)
        if (
            self._sparse
            or not terms.cells.in_memory
            or terms.n_units > _FEW_UNITS
            or size > MOST_STORED
        ):
            return self
        return Stored(
            np.array([self.columns(terms.cells, t).dense for t in range(terms.n_periods)])
        )

    def _in_period(self, cells: Cells, t: int, units: UnitIndex, mix: np.ndarray) -> Columns:
        values = cells.period(t)
        read: Reader = partial(_in_period, values, t)
        read, response = read if units is ALL_UNITS else _restricted(read, units), values[0][units]
        if len(mix) == 1:
            dense = np.multiply.outer(response, mix[0])
        else:
            dense = _combine(response[:, None], self._groups[0], read, len(response), mix)
        return Columns.join([dense], [each.evaluate(read, len(response)) for each in self._sparse])

    def coefficients(self, part: Part) -> tuple[np.ndarray, np.ndarray]:
        """Return the basis columns that a part uses, and its columns' coefficients on them."""
        categorical, numeric = _categorical_and_numeric(part)
        at = [group.categorical for group in self._groups].index(categorical)
        group, offset = self._groups[at], sum(group.width for group in self._groups[:at])
        start = sum(map(_width, group.products[: group.products.index(numeric)]))
        contrasts = [np.asarray(c, dtype=float) for factor, c in part if factor.categorical]
        table = reduce(np.kron, [*contrasts, group.triangle[:, start : start + _width(numeric)]])
        used = np.flatnonzero(table.any(axis=1))
        return offset + used, table[used]


@dataclass(frozen=True, eq=False)
class Basis:
    """B, whose columns are the unit x time pairs, then y, then the cell-varying columns.

    Attributes
    ----------
    units, times
        The unit halves (N rows) and the time halves (T rows).
    pairs : ndarray
        Two rows: the unit half and the time half of each pair.
    source : CellColumns
        Evaluates y and the cell-varying columns.
    coefficients : ndarray
        C.
    """

    units: Columns
    times: np.ndarray
    pairs: np.ndarray
    source: CellColumns
    coefficients: np.ndarray


def _parts(subterm: Subterm) -> dict[str, Part]:
    """Split a subterm into its halves, or keep it whole; categorical factors come first."""
    whole = sorted(
        zip(subterm.factors, subterm.contrasts, strict=True), key=lambda x: not x[0].categorical
    )
    if any(factor.varies == "cell" for factor in subterm.factors):
        return {"cell": whole}
    return {kind: [x for x in whole if x[0].varies == kind] for kind in ("unit", "time")}


def _in_patsy_order(table: np.ndarray, subterm: Subterm, parts: dict[str, Part]) -> np.ndarray:
    listed = [each for part in parts.values() for each in part]
    shape = [factor.size if contrast is None else contrast.shape[1] for factor, contrast in listed]
    axes = [1 + [factor for factor, _ in listed].index(each) for each in subterm.factors[::-1]]
    return table.reshape(len(table), *shape).transpose(0, *axes).reshape(table.shape)


def _sample(read: Reader, rows: np.ndarray, count: int = _SAMPLE_ROWS) -> tuple[Reader, int]:
    rows = rows[:: max(1, len(rows) // count)]
    return _restricted(read, rows), len(rows)


def _cell_samples(cells: Cells, gaps: Gaps) -> list[tuple[Reader, int]]:
    periods = gaps.periods_seen()
    # Few units need many periods to show how their columns vary.
    count = min(len(periods), max(_SAMPLE_PERIODS, _SAMPLE_ROWS // 10 // gaps.n_units))
    chosen = periods[np.linspace(0, len(periods) - 1, count).astype(int)].tolist()
    return [
        _sample(
            partial(_in_period, values, t),
            np.flatnonzero(gaps.observed(t)),
            _SAMPLE_ROWS // _SAMPLE_PERIODS,
        )
        for t, values in zip(chosen, cells.several(chosen), strict=True)
    ]


def build_basis(terms: Terms, gaps: Gaps) -> Basis:
    """Return the basis of a factored design."""
    split = [_parts(subterm) for subterm in terms.subterms]
    wanted = {kind: [s[kind] for s in split if kind in s] for kind in ("unit", "time", "cell")}
    units = FactorBasis(wanted["unit"], [_sample(stored_values, np.arange(terms.n_units))])
    times = FactorBasis(wanted["time"], [_sample(stored_values, gaps.periods_seen())])
    cells = FactorBasis(wanted["cell"], _cell_samples(terms.cells, gaps) if wanted["cell"] else [])

    n_pairs, blocks = units.width * times.width, []
    for subterm, parts in zip(terms.subterms, split, strict=True):
        if "cell" in parts:
            rows, table = cells.coefficients(parts["cell"])
            rows = n_pairs + 1 + rows
        else:
            unit_rows, unit_table = units.coefficients(parts["unit"])
            time_rows, time_table = times.coefficients(parts["time"])
            rows = (unit_rows[:, None] * times.width + time_rows).ravel()
            table = np.kron(unit_table, time_table)
        blocks.append((rows, _in_patsy_order(table, subterm, parts)))
    blocks.append((np.array([n_pairs]), np.ones((1, 1))))

    used = np.unique(
        np.concatenate([n_pairs + np.arange(1 + cells.width), *(r for r, _ in blocks)])
    )
    coefficients, column = np.zeros((len(used), len(terms.names) + 1)), 0
    for rows, table in blocks:
        coefficients[used.searchsorted(rows), column : column + table.shape[1]] = table
        column += table.shape[1]
    return Basis(
        units.evaluate(stored_values, terms.n_units),
        times.evaluate(stored_values, terms.n_periods).to_sparse().toarray(),
        np.array(np.divmod(used[used < n_pairs], max(times.width, 1))),
        cells.source(terms),
        coefficients,
    )
