"""The right side of a formula as it was learned: enough to name, test and rebuild the design.

A formula is a sum of terms, and a term is a product of factors. A factor is a piece of Python code,
such as ``year`` or ``C(region)``, and is known by that text, its `code`. A numeric factor has a
width (its number of columns). A categorical one has L levels, which a contrast, an L x columns
matrix, turns into columns. patsy codes each term as one or more *subterms*, runs of consecutive
columns; together they are the k columns of the design X.

A `FormulaSpec` is made at the end of reading the data, and holds no rows. It is saved with the
results, which ask it for the design on new rows (`matrix`), the columns of each term, the
combinations of coefficients that are a group's effect or slope, and the columns that are spatial
lags W x of others. `ArraySpec` does the same for a design that was given as a matrix. It keeps:

- `_expressions`: by code, each factor's `Expression`, with its syntax `tree`, the data `columns`
  that it reads, and its learned knots and means. On n rows it gives `FactorValues`: (n, q) numbers,
  or (n,) *level codes*, which are positions in a list of levels;
- `_widths` of the numeric factors, and `_levels` of the categorical ones, by code;
- `subterms`: each has the codes of its `term`, the `factors` of those that it uses, their
  `contrasts` (None for a numeric factor), and its `width`;
- the k columns' `names`.

A *main effect* is a term of one factor. ``splag(x)`` in a formula is W x by the model's own W. The
*impacts* of x are the effects of a change in it on the unit itself and on other units.
"""

from __future__ import annotations

import ast
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from stqmle.design.terms import sparse_block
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
    subterms : list of SubtermCoding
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
        """Have patsy code the `terms` into subterms and column names, unless they are too many.

        The columns are counted roughly before coding too, as a contrast for L levels takes L x L
        numbers, and a factor with a level for each unit would exhaust the memory.

        `contrasts` holds what the user gave to ``C()`` for each categorical factor: nothing, a rule
        such as ``Sum``, or a matrix. Only a matrix has a shape yet; the others are counted as L - 1
        columns.
        """
        self.formula: str | None = formula
        self._expressions = dict(expressions)
        self._widths = dict(widths)
        self._levels = dict(levels)
        least_width = dict(widths)
        for code in levels:
            shape = patsy_compat.contrast_shape(contrasts[code])
            least_width[code] = shape[-1] if shape else max(len(levels[code]) - 1, 1)
        counts = {":".join(term): math.prod(least_width[code] for code in term) for term in terms}
        cause = (
            f"Its widest term is {max(counts, key=counts.__getitem__, default='')}. Merge levels "
            "or drop interactions; for one effect per unit, use unit_effects=True."
        )
        check_width(sum(counts.values()), cause)
        self.subterms, self.names = patsy_compat.code_terms(terms, widths, levels, contrasts)
        check_width(len(self.names), cause)

    def _subterm_columns(self) -> Iterator[tuple[SubtermCoding, slice]]:
        """Yield each subterm with its slice of the k columns, to find its names or coefficients."""
        start = 0
        for subterm in self.subterms:
            stop = start + int(subterm.width)
            yield subterm, slice(start, stop)
            start = stop

    @property
    def term_slices(self) -> dict[str, slice]:
        """The design columns of each term, over all its subterms, by patsy's name for the term.

        A joint test of a term is a test of those columns' coefficients.
        """
        slices: dict[str, slice] = {}
        for subterm, columns in self._subterm_columns():
            name = ":".join(subterm.term) or "Intercept"
            start = slices[name].start if name in slices else columns.start
            slices[name] = slice(start, columns.stop)
        return slices

    @property
    def variables(self) -> tuple[Hashable, ...]:
        """The data columns that the right side reads, and that new data must therefore have."""
        columns = (name for each in self._expressions.values() for name in each.columns)
        return tuple(dict.fromkeys(columns))

    @property
    def design_info(self) -> Any:
        """A `patsy.DesignInfo` of this design, for statsmodels. It is rebuilt, never saved."""
        return patsy_compat.design_info(
            self.names, self.subterms, self._widths, self._levels, self._for_patsy
        )

    # The design on new rows

    def _for_patsy(self, code: str, data: Any) -> Any:
        """Return one factor on new `data` as patsy wants it: (n, q) numbers, or (n,) labels.

        Code written for statsmodels may build a design by handing the model's ``design_info``,
        patsy's description of the columns, to patsy itself. patsy then calls this for each factor,
        and so gets the values that our own `matrix` would use.
        """
        values = self._evaluate_factor(code, FrameTable(as_frame(data)))
        if values.levels is None:
            return values.numbers()
        labels = row_values(values)  # (n, 1): each row's level, or None
        return labels[:, 0]

    def _evaluate_factor(self, code: str, table: Table) -> FactorValues:
        """Return one factor on new rows, for prediction, read as numbers or levels as in the fit.

        A numeric factor must also have the width that it had, or the coefficients would not match.
        """
        values = self._expressions[code].predict(table, code in self._levels)
        if values.levels is None and values.size != self._widths[code]:
            raise DataError(
                f"{code} has {values.size} columns on the new data, but had "
                f"{self._widths[code]} when the model was built."
            )
        return values

    def evaluate(self, table: Table) -> tuple[dict[str, FactorValues], np.ndarray]:
        """Return every factor on n new rows, and the (n,) mask of the rows where none is missing.

        Categorical factors are coded by the model's levels. In a complete row, infinity or a level
        that the model was not fitted on is an error.
        """
        factors = {code: self._evaluate_factor(code, table) for code in self._expressions}
        complete = np.ones(len(table), dtype=bool)
        for values in factors.values():
            complete &= ~values.missing
        for code, values in factors.items():
            if values.levels is None:
                check_finite(code, values, complete, table)
                continue
            factors[code] = values.recode(self._levels[code])
            unseen = complete & (factors[code].data == UNSEEN)
            if unseen.any():
                raise DataError(
                    f"{code} has levels that the model was not fitted on: "
                    f"{examples(values.levels_in(unseen))}. It knows "
                    f"{examples(self._levels[code])}. Drop those rows or relabel them."
                )
        return factors, complete

    def matrix(self, newdata: Any) -> tuple[sparse.csr_array, np.ndarray, pd.Index]:
        """Build the design X on n new rows, for prediction.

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
        shape = (len(table), len(self.names))
        valid = np.zeros(len(table), dtype=bool)
        if len(table):
            factors, valid = self.evaluate(table)
        if not valid.any() or not self.names:
            return sparse.csr_array(shape), valid, table.index
        rows = np.flatnonzero(valid)

        def in_valid_rows(code: str) -> np.ndarray:
            """Return a factor's numbers, or its level codes, in the rows with all regressors."""
            values = factors[code]
            return values.numbers(rows) if values.levels is None else values.data[rows]

        parts = [
            sparse_block(len(rows), map(in_valid_rows, subterm.factors), subterm.contrasts)
            for subterm in self.subterms
            if subterm.width
        ]
        compact = sparse.hstack(parts, format="csr")
        # `compact` has the valid rows only, and its `indptr` says where each one's entries start.
        # Repeating a start inserts an empty row for each that is not valid.
        n_valid_before = np.r_[0, np.cumsum(valid)]
        indptr = compact.indptr[n_valid_before]
        return sparse.csr_array((compact.data, compact.indices, indptr), shape), valid, table.index

    # The effects and slopes of groups

    def _find_categorical(self, name: str, candidates: Sequence[str]) -> str | None:
        """Return the code of the categorical factor that a user means by `name`; else None.

        Tests of levels and slopes by group let the user name a factor in two ways: by its code,
        such as "C(region)", with any spacing, or by its column, "region". Only the codes in
        `candidates` are considered. A column must be all that exactly one of them reads.
        """
        code = patsy_compat.normalize(name)
        if code in candidates:
            return code
        matches = [other for other in candidates if self._expressions[other].columns == [name]]
        return matches[0] if len(matches) == 1 else None

    def _find_numeric(self, variable: str) -> str:
        """Return the code of the one-column factor whose coefficient is the slope of `variable`.

        That is the variable itself, quoted by ``Q()`` or not, or centred, which keeps the slope.
        """
        one_column = [code for code, width in self._widths.items() if width == 1]
        for spelling in (variable, f"Q({variable!r})", f'Q("{variable}")', f"center({variable})"):
            code = patsy_compat.normalize(spelling)
            if code in one_column:
                return code
        raise InputError(
            f"variable={variable!r} is not a one-column numeric factor of the formula, which has "
            f"{examples(one_column) or 'none'}.{suggest(variable, one_column)}"
        )

    def _main_effects(self) -> dict[str, np.ndarray]:
        """Return the contrast of each categorical factor that is a term by itself, by its code.

        These are the terms whose levels can be compared with one another.
        """
        return {
            subterm.term[0]: subterm.contrasts[0]
            for subterm in self.subterms
            if len(subterm.term) == 1 and subterm.factors and subterm.contrasts[0] is not None
        }

    def main_effect(self, term_name: str) -> str:
        """Return the code of a categorical main effect, such as "C(region)", that a user names.

        `term_name` is that code, or the data column that it reads ("region"). Pairwise tests of a
        factor's levels find the term's coefficients by it. Any other name is an error.
        """
        main_effects = self._main_effects()
        code = self._find_categorical(term_name, list(main_effects))
        if code is None:
            raise InputError(
                f"term_name={term_name!r} is not a categorical main effect of the formula, which "
                f"has {examples(main_effects) or 'none'}.{suggest(term_name, main_effects)}"
            )
        return code

    def levels(self, term_name: str) -> tuple[list[Any], np.ndarray]:
        """Return the levels of a categorical main effect, and its levels x columns contrast.

        Row l of the contrast, times the term's coefficients, is the effect of level l.

        Parameters
        ----------
        term_name : str
            The term, such as ``"C(region)"``, or its column.
        """
        code = self.main_effect(term_name)
        return list(self._levels[code]), np.array(self._main_effects()[code])

    def slope_contrasts(self, variable: str, by: str | None = None) -> tuple[pd.Index, np.ndarray]:
        """Return the combinations of coefficients that are each group's own slope.

        In ``y ~ year * C(region)``, a region's slope is the coefficient of ``year`` plus that of
        its own interaction column, if it has one.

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
            groups x k. Its product with beta is the slopes.
        """
        code = self._find_numeric(variable)
        group = self._grouping_of(code, by)
        contrasts = np.zeros((len(self._levels[group]), len(self.names)))
        for subterm, columns in self._subterm_columns():
            if code in subterm.factors and group in subterm.factors:
                contrasts[:, columns] = subterm.contrasts[subterm.factors.index(group)]
            elif code in subterm.factors:
                contrasts[:, columns] = 1.0
        group_columns = self._expressions[group].columns
        name = group_columns[0] if len(group_columns) == 1 else group
        return pd.Index(self._levels[group], name=name, tupleize_cols=False), contrasts

    def _grouping_of(self, code: str, by: str | None) -> str:
        """Return the categorical factor whose levels each have their own slope in factor `code`.

        It is the one named `by` or, given None, the first that `code` interacts with. Raise if the
        slope also depends on anything else: another interaction, or another factor that reads the
        same column, as ``I(x ** 2)`` does beside ``x``.
        """
        products = [subterm.factors for subterm in self.subterms if code in subterm.factors]
        partners = list(dict.fromkeys(f for factors in products for f in factors if f != code))
        groupings = [partner for partner in partners if partner in self._levels]
        if by is None and groupings:
            group: str | None = groupings[0]
        else:
            group = self._find_categorical(by or "", groupings)
        if group is None:
            asked = "a categorical factor" if by is None else f"by={by!r}"
            known = f"It interacts with {examples(groupings)}." if groupings else ""
            raise InputError(
                f"{code} does not interact with {asked}. "
                + (known or f"Fit a formula such as 'y ~ {code} * C(group)'.")
            )
        columns = set(self._expressions[code].columns)
        others = [
            other
            for other, expression in self._expressions.items()
            if other not in (code, group) and (other in partners or columns & {*expression.columns})
        ]
        if others:
            raise InputError(
                f"The slope of {code} depends on {examples(others)} as well as on {group}, so a "
                "group has no single slope. Use t_test with the combination that you mean."
            )
        return group

    def lagged_columns(self) -> dict[str, str]:
        """Return what each design column made by ``splag()`` is the spatial lag of.

        The impact of a variable x combines the coefficients of x and of W x, so the two columns
        must be paired.

        Returns
        -------
        dict
            From the name of the lag's column to that of the variable or, if the variable has no
            column of its own, to its code.

        Raises
        ------
        stqmle.InputError
            If a lag is not a term by itself, or is not by the model's own W.
        """
        # The column names of each main effect, under one spelling for x, I(x) and Q("x").
        names_of_variable = {
            factor_code.without_identity(self._expressions[sub.term[0]].tree): self.names[columns]
            for sub, columns in self._subterm_columns()
            if len(sub.term) == 1
        }
        lag_of: dict[str, str] = {}
        for subterm, columns in self._subterm_columns():
            lag = self._lag_factor(subterm.term)  # splag(x); None if no lag, an error if misplaced
            if lag is None:
                continue
            names = self.names[columns]
            argument = lag.lagged[0]  # the x of splag(x)
            unlagged_names = names_of_variable.get(factor_code.without_identity(argument), ())
            if len(unlagged_names) == len(names):  # x is a term too, with a column for each of W x
                lag_of |= dict(zip(names, unlagged_names, strict=True))
            else:
                # The name is x's code with any suffix of the column: "splag(x)[1]" gives "x[1]".
                code = ast.get_source_segment(lag.code, argument)
                lag_of |= {name: f"{code}{name.removeprefix(lag.code)}" for name in names}
        return lag_of

    def _lag_factor(self, term: tuple[str, ...]) -> Expression | None:
        """Return the one factor of a term that is just ``splag(x)``; None if the term has no lag.

        Impacts, the effects of a change in x on a unit and its neighbours, need W x as a plain
        term. A lag in an interaction, in a function or by other weights raises `InputError`.
        """
        factors = [self._expressions[code] for code in term]
        if not any(each.uses_model_weights or each.uses_other_weights for each in factors):
            return None
        first = factors[0]
        # `lag_argument` is the x of a node that is a lag, and `lagged` lists that of every lag.
        is_outermost = factor_code.lag_argument(first.tree) is not None
        is_single = len(factors) == 1 and len(first.lagged) == 1  # one factor, with one lag in it
        if is_single and is_outermost and first.uses_model_weights:
            return first
        raise InputError(
            f"The term {':'.join(term)} has a spatial lag inside an interaction or "
            "a function, or by other weights than the model's, so a change in its "
            "variable has no single impact. Write each lag as a term of its own, as in "
            "x + splag(x) or I(x * z) + splag(x * z)."
        )

    # Saving

    def __getstate__(self) -> dict[str, Any]:
        """Return the learned formula as built-in types and arrays, for later releases to read."""
        return {
            "format": _FORMAT,
            "formula": self.formula,
            "names": self.names,
            "factors": [expression.state() for expression in self._expressions.values()],
            "widths": self._widths,
            "levels": self._levels,
            "blocks": [
                {**vars(subterm), "contrasts": [_pack_contrast(c) for c in subterm.contrasts]}
                for subterm in self.subterms
            ],
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Take back the learned formula from its saved form, without evaluating any of it.

        Saved files call the subterms "blocks", and hold only the nonzero entries of contrasts.
        """
        if state["format"] > _FORMAT:
            raise InputError("This model was saved by a newer stqmle; upgrade to load it.")
        self.formula = state["formula"]
        self.names = state["names"]
        self._expressions = {saved["code"]: Expression.restore(saved) for saved in state["factors"]}
        self._widths = state["widths"]
        self._levels = state["levels"]
        self.subterms = []
        for saved in state["blocks"]:
            contrasts = tuple(map(_unpack_contrast, saved["contrasts"]))
            self.subterms.append(SubtermCoding(**{**saved, "contrasts": contrasts}))


def _pack_contrast(contrast: np.ndarray | None) -> Any:
    """Return a contrast's shape, and the flat positions and values of its nonzero entries.

    It is saved so because an L x L contrast is mostly zeros. None, for a numeric factor, stays.
    """
    if contrast is None:
        return None
    return contrast.shape, np.flatnonzero(contrast), contrast[contrast != 0]


def _unpack_contrast(packed: Any) -> np.ndarray | None:
    """Return the dense contrast matrix, or None, that `_pack_contrast` made ready for saving."""
    if packed is None:
        return None
    shape, positions, entries = packed
    contrast = np.zeros(shape)
    contrast.flat[positions] = entries
    return contrast
