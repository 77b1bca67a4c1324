"""A formula as it was learned: enough to name, test and rebuild the design without the data."""

from __future__ import annotations

import ast
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from stqmle.design.sparse_rows import sparse_block
from stqmle.errors import DataError, InputError, examples, suggest
from stqmle.panel.formula import factor_code, patsy_compat
from stqmle.panel.formula.expressions import Expression
from stqmle.panel.formula.patsy_compat import SubtermCoding
from stqmle.panel.formula.values import UNSEEN, FactorValues, check_finite, check_width, row_values
from stqmle.panel.sources.tables import FrameTable, Table, as_frame

_FORMAT = 1


class FormulaSpec:
    """The right side of a formula, with its levels, contrasts and learned transforms.

    Parameters
    ----------
    formula : str
        The whole formula.
    terms : sequence of tuple of str
        The code of each term's factors.
    expressions : mapping of str to Expression
        The factors, after learning.
    widths : mapping of str to int
        The number of columns of each numeric factor.
    levels, contrasts : mapping
        The levels of each categorical factor, and the second argument of its ``C()``.

    Attributes
    ----------
    names : tuple of str
        patsy's name for each column.
    blocks : list of Block
        The runs of columns, in order.
    """

    def __init__(
        self,
        formula: str,
        terms: Sequence[tuple[str, ...]],
        expressions: Mapping[str, Expression],
        widths: Mapping[str, int],
        levels: Mapping[str, tuple[Any, ...]],
        contrasts: Mapping[str, Any],
    ) -> None:
        self.formula: str | None = formula
        self._expressions, self._widths, self._levels = {**expressions}, {**widths}, {**levels}
        # Count before coding, as a contrast for L levels takes L x L numbers.
        fewest = dict(widths)
        for code, found in levels.items():
            shape = patsy_compat.contrast_shape(contrasts[code])
            fewest[code] = shape[-1] if shape else max(len(found) - 1, 1)
        counts = {":".join(term): math.prod(fewest[code] for code in term) for term in terms}
        cause = (
            f"Its widest term is {max(counts, key=counts.__getitem__, default='')}. Merge levels "
            "or drop interactions; for one effect per unit, use unit_effects=True."
        )
        check_width(sum(counts.values()), cause)
        self.subterms, self.names = patsy_compat.code_terms(terms, widths, levels, contrasts)
        check_width(len(self.names), cause)

    def _subterm_columns(self) -> list[tuple[SubtermCoding, slice]]:
        edges = np.cumsum([0, *(block.width for block in self.subterms)]).tolist()
        return list(zip(self.subterms, map(slice, edges, edges[1:]), strict=True))

    @property
    def term_slices(self) -> dict[str, slice]:
        """The columns of each term, under patsy's name for it."""
        slices: dict[str, slice] = {}
        for block, columns in self._subterm_columns():
            name = ":".join(block.term) or "Intercept"
            slices[name] = slice(slices.get(name, columns).start, columns.stop)
        return slices

    @property
    def variables(self) -> tuple[Hashable, ...]:
        """The data columns that the right side reads."""
        return tuple(dict.fromkeys(c for each in self._expressions.values() for c in each.columns))

    @property
    def design_info(self) -> Any:
        """A `patsy.DesignInfo` of this design, built anew at each use."""
        coding = self.names, self.subterms, self._widths, self._levels
        return patsy_compat.design_info(*coding, self._for_patsy)

    def _for_patsy(self, code: str, data: Any) -> Any:
        values = self._evaluate(code, FrameTable(as_frame(data)))
        return values.numbers() if values.levels is None else row_values(values)[:, 0]

    def _evaluate(self, code: str, table: Table) -> FactorValues:
        values = self._expressions[code].predict(table, code in self._levels)
        if values.levels is None and values.size != self._widths[code]:
            raise DataError(
                f"{code} has {values.size} columns on the new data, but had "
                f"{self._widths[code]} when the model was built."
            )
        return values

    def evaluate(self, table: Table) -> tuple[dict[str, FactorValues], np.ndarray]:
        """Return every factor on some rows, coded as in the model, and the complete rows."""
        found = {code: self._evaluate(code, table) for code in self._expressions}
        valid = np.ones(len(table), dtype=bool)
        for values in found.values():
            valid &= ~values.missing
        for code, values in found.items():
            if values.levels is None:
                check_finite(code, values, valid, table)
                continue
            found[code] = values.recode(self._levels[code])
            if (unseen := valid & (found[code].data == UNSEEN)).any():
                raise DataError(
                    f"{code} has levels that the model was not fitted on: "
                    f"{examples(values.levels_in(unseen))}. It knows "
                    f"{examples(self._levels[code])}. Drop those rows or relabel them."
                )
        return found, valid

    def matrix(self, newdata: Any) -> tuple[sparse.csr_array, np.ndarray, pd.Index]:
        """Build the design on new rows.

        Parameters
        ----------
        newdata : DataFrame, polars frame, dict or xarray.Dataset
            Rows with the columns in `variables`.

        Returns
        -------
        matrix : scipy.sparse.csr_array
            n x k. Rows that are not valid are empty.
        valid : ndarray of bool
            Whether each row has all its regressors.
        index : pandas.Index
            The index of the rows.
        """
        table = FrameTable(as_frame(newdata))
        valid = np.zeros(len(table), dtype=bool)
        if len(table):
            found, valid = self.evaluate(table)
        if not valid.any() or not self.names:
            return sparse.csr_array((len(table), len(self.names))), valid, table.index
        rows = np.flatnonzero(valid)

        def in_rows(values: FactorValues) -> np.ndarray:
            return values.numbers(rows) if values.levels is None else values.data[rows]

        parts = [
            sparse_block(len(rows), (in_rows(found[code]) for code in b.factors), b.contrasts)
            for b in self.subterms
            if b.width
        ]
        packed = sparse.hstack(parts, format="csr")
        starts = packed.indptr[np.r_[0, np.cumsum(valid)]]
        shape = (len(table), len(self.names))
        return sparse.csr_array((packed.data, packed.indices, starts), shape), valid, table.index

    def _find_categorical(self, name: str, among: Sequence[str]) -> str | None:
        """Find a factor by its code, or by the one column that it reads."""
        if (code := patsy_compat.normalize(name)) in among:
            return code
        matches = [code for code in among if self._expressions[code].columns == [name]]
        return matches[0] if len(matches) == 1 else None

    def levels(self, term_name: str) -> tuple[list[Any], np.ndarray]:
        """Return the levels of a categorical main effect, and its levels x columns coding.

        Parameters
        ----------
        term_name : str
            The term, such as ``"C(region)"``, or its column.
        """
        code = self.main_effect(term_name)
        return list(self._levels[code]), np.array(self._main_effects()[code])

    def _main_effects(self) -> dict[str, np.ndarray]:
        return {
            block.term[0]: block.contrasts[0]
            for block in self.subterms
            if len(block.term) == 1 and block.factors and block.contrasts[0] is not None
        }

    def main_effect(self, term_name: str) -> str:
        """Return patsy's name for a categorical main effect, given that name or its column."""
        mains = self._main_effects()
        if (code := self._find_categorical(term_name, list(mains))) is None:
            raise InputError(
                f"term_name={term_name!r} is not a categorical main effect of the formula, which "
                f"has {examples(mains) or 'none'}.{suggest(term_name, mains)}"
            )
        return code

    def _find_numeric(self, variable: str) -> str:
        """Find the one-column factor whose slope is the slope of `variable`."""
        single = [code for code, width in self._widths.items() if width == 1]
        for spelling in (variable, f"Q({variable!r})", f'Q("{variable}")', f"center({variable})"):
            if (code := patsy_compat.normalize(spelling)) in single:
                return code
        raise InputError(
            f"variable={variable!r} is not a one-column numeric factor of the formula, which has "
            f"{examples(single) or 'none'}.{suggest(variable, single)}"
        )

    def slope_contrasts(self, variable: str, by: str | None = None) -> tuple[pd.Index, np.ndarray]:
        """Return the combinations of coefficients that are each group's own slope.

        Parameters
        ----------
        variable : str
            A numeric factor, as the formula spells it.
        by : str, optional
            The categorical factor that it interacts with, or that factor's column.

        Returns
        -------
        groups : pandas.Index
            The levels, named after the column.
        contrasts : ndarray
            groups x k.
        """
        code = self._find_numeric(variable)
        involved = [(b, columns) for b, columns in self._subterm_columns() if code in b.factors]
        partners = list(dict.fromkeys(f for b, _ in involved for f in b.factors if f != code))
        groupings = [each for each in partners if each in self._levels]
        group = (
            groupings[0]
            if by is None and groupings
            else self._find_categorical(by or "", groupings)
        )
        if group is None:
            asked = "a categorical factor" if by is None else f"by={by!r}"
            known = f"It interacts with {examples(groupings)}." if groupings else ""
            raise InputError(
                f"{code} does not interact with {asked}. "
                + (known or f"Fit a formula such as 'y ~ {code} * C(group)'.")
            )
        reads = set(self._expressions[code].columns)
        tied = [c for c, e in self._expressions.items() if c in partners or reads & {*e.columns}]
        if others := [other for other in tied if other not in (code, group)]:
            raise InputError(
                f"The slope of {code} depends on {examples(others)} as well as on {group}, so a "
                "group has no single slope. Use t_test with the combination that you mean."
            )
        rows = np.zeros((len(self._levels[group]), len(self.names)))
        for block, columns in involved:
            grouped = group in block.factors
            rows[:, columns] = block.contrasts[block.factors.index(group)] if grouped else 1.0
        read = self._expressions[group].columns
        name = read[0] if len(read) == 1 else group
        return pd.Index(self._levels[group], name=name, tupleize_cols=False), rows

    def lagged_columns(self) -> dict[str, str]:
        """Return what each column made by ``splag()`` is the spatial lag of.

        Returns
        -------
        dict
            From the name of the column to that of another or, if the variable has no column of
            its own, to its code.

        Raises
        ------
        stqmle.InputError
            If a lag is not a term by itself, or is not by the model's own W.
        """
        placed = self._subterm_columns()
        found: dict[str, str] = {}
        own = {
            factor_code.without_identity(self._expressions[block.term[0]].tree): self.names[columns]
            for block, columns in placed
            if len(block.term) == 1
        }
        for block, columns in placed:
            expressions = [self._expressions[code] for code in block.term]
            if not any(each.uses_model_weights or each.uses_other_weights for each in expressions):
                continue
            first = expressions[0]
            alone = len(expressions) == len(first.lagged) == 1 and factor_code.lag_argument(
                first.tree
            )
            if not (alone and first.uses_model_weights):
                raise InputError(
                    f"The term {':'.join(block.term)} has a spatial lag inside an interaction or "
                    "a function, or by other weights than the model's, so a change in its "
                    "variable has no single impact. Write each lag as a term of its own, as in "
                    "x + splag(x) or I(x * z) + splag(x * z)."
                )
            names, argument = self.names[columns], first.lagged[0]
            partners = own.get(factor_code.without_identity(argument), ())
            if len(partners) == len(names):
                found |= dict(zip(names, partners, strict=True))
            else:
                code = ast.get_source_segment(first.code, argument)
                found |= {name: f"{code}{name.removeprefix(first.code)}" for name in names}
        return found

    def __getstate__(self) -> dict[str, Any]:
        # Built-in types and arrays only, so that later releases can read it.
        return {
            "format": _FORMAT,
            "formula": self.formula,
            "names": self.names,
            "factors": [each.state() for each in self._expressions.values()],
            "widths": self._widths,
            "levels": self._levels,
            "blocks": [
                {**vars(block), "contrasts": [_pack_contrast(each) for each in block.contrasts]}
                for block in self.subterms
            ],
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > _FORMAT:
            raise InputError("This model was saved by a newer stqmle; upgrade to load it.")
        self.formula, self.names = state["formula"], state["names"]
        self._expressions = {each["code"]: Expression.restore(each) for each in state["factors"]}
        self._widths, self._levels = state["widths"], state["levels"]
        self.subterms = [
            SubtermCoding(
                **{
                    **block,
                    "contrasts": tuple(_unpack_contrast(each) for each in block["contrasts"]),
                }
            )
            for block in state["blocks"]
        ]


def _pack_contrast(contrast: np.ndarray | None) -> Any:
    if contrast is None:
        return None
    return contrast.shape, np.flatnonzero(contrast), contrast[contrast != 0]


def _unpack_contrast(packed: Any) -> np.ndarray | None:
    if packed is None:
        return None
    shape, positions, entries = packed
    contrast = np.zeros(shape)
    contrast.flat[positions] = entries
    return contrast
