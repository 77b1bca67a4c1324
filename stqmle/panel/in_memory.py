"""The `Source` of a frame or a raster whose rows are all at hand."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from stqmle.design.terms import Factor, Subterm, Terms
from stqmle.errors import DataError
from stqmle.panel.assembly import Assembly
from stqmle.panel.formula.expressions import Expression
from stqmle.panel.formula.values import Values, count_dropped
from stqmle.panel.index.layout import Rows
from stqmle.panel.index.placement import Extent, observed_rows, place
from stqmle.panel.index.units import Keys
from stqmle.panel.sources.rasters import RasterTable
from stqmle.panel.sources.tables import (
    FrameTable,
    Table,
    among_all,
    filled_rows,
    without_empty_rows,
)


class InMemory:
    """Evaluates each factor once, on all rows. See `Source` for the members.

    `given` are more factors, already evaluated: the columns of a design matrix.
    """

    def __init__(
        self,
        whole: Table,
        keys: Keys,
        codes: Sequence[str],
        namespace: Any,
        given: Mapping[str, Values] | None = None,
    ) -> None:
        self._whole, self._keys, self._response, self._filled = whole, keys, codes[0], None
        self.table, given = whole, dict(given or {})
        if isinstance(whole, FrameTable):
            self._filled = filled_rows(whole.frame, keys.columns)
            if self._filled is not None:
                self.table = without_empty_rows(whole.frame, self._filled)
                rows = np.flatnonzero(self._filled)
                given = {code: replace(each, data=each.data[rows]) for code, each in given.items()}
        elif isinstance(whole, RasterTable) and keys.masks(whole):
            (response := Expression(codes[0])).learn(lambda: [whole], namespace)
            self.table = whole.unmasked(response.evaluate(whole).missing)
        if not len(self.table):
            raise DataError("The data have no rows.")
        self.expressions = {code: Expression(code) for code in codes}
        self.found: dict[str, Values] = {}
        for code, expression in self.expressions.items():
            expression.learn(lambda: [self.table], namespace)
            self.found[code] = expression.settle(self.table)
        self.found |= given
        self.n_dropped = count_dropped(self.found)

    @cached_property
    def observed(self) -> np.ndarray:
        """The rows in which nothing is missing."""
        missing = {code: values.missing for code, values in self.found.items()}
        return observed_rows(missing, self.table, self._keys.missing)

    def place(self) -> Extent:
        """Find the cell of every row."""
        for expression in self.expressions.values():
            expression.detach()  # the checks, which run the code again, are over
        self._placement = place(self.table, self._keys, self.observed)
        self._assembly = Assembly(self._placement, self.found[self._response])
        return self._placement.extent

    def categories(self, code: str) -> tuple[Values, np.ndarray]:
        """Return a factor on all rows, and the model's observations among them."""
        return self.found[code], self.observed & (self._placement.cell >= 0)

    def factor(self, code: str, levels: tuple[Any, ...] | None) -> Factor:
        """Store a factor by unit, by period or by cell, as its values allow."""
        values = self.found[code] if levels is None else self.found[code].recode(levels)
        if code not in self.expressions:
            return self._assembly.add(values)
        periods = self._placement.extent.layout.periods
        extend = partial(
            self.expressions[code].on_periods, self._keys.time, periods, self.table, values
        )
        return self._assembly.add(values, in_every_period=extend)

    def finish(self, subterms: Sequence[Subterm], names: Sequence[str]) -> tuple[Terms, Rows, int]:
        """Return the design, the caller's rows, and the number of gaps that have no row."""
        cell = self._placement.cell
        if not isinstance(self.table, RasterTable):
            rows = Rows(self._whole, among_all(cell, self._filled))
        elif (inside := cell >= 0).all():
            rows = Rows(self.table, cell)
        else:
            rows = Rows(self.table.around(inside), cell[inside])
        return self._assembly.terms(subterms, names), rows, self._assembly.n_absent
