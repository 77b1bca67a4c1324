"""All reliance on patsy's internals: parsing, the coding of columns, and the state of splines.

A formula such as ``y ~ year * C(region)`` is a sum of terms, and a term is a product of factors. A
factor is a piece of Python code, and is known throughout by that text, its `code`. A numeric
factor has a width (its number of columns). A categorical one has L levels, which a contrast, an
L x columns matrix, turns into columns. patsy codes each term as one or more subterms, runs of
columns chosen so that the design has no redundant ones. A `SubtermCoding` describes one: its
`term`, the `factors` of it that it uses, their `contrasts`, the `suffixes` that these add to the
columns' names, and its `width`.

patsy codes categories row by row in Python and builds the full design, so it is never shown the
data. It sees stand-ins with each factor's levels or width, from which it picks the same contrasts
and column names. `_PatsyFactor` is the factor object through which it is given such values, which
come from a `_function` of ours.

A stateful transform is patsy's name for a function, such as ``center`` or the splines ``bs``,
``cr``, ``cc`` and ``te``, that learns something from the rows of the fit and reuses it on new rows.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import patsy
import patsy.builtins
from patsy.categorical import _CategoricalBox
from patsy.parse_formula import parse_formula
from patsy.util import SortAnythingKey

from stqmle.errors import DataError

BUILTINS: dict[str, Any] = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
"""The functions that any formula may call without importing them: ``C``, ``I``, ``bs`` and more."""

R_OPERATOR_HINTS = {
    "^": (
        "In Python ^ is not a power: write I(x ** 2) for a square, (a + b) ** 2 for all pairs of "
        "terms, and C(a):C(b) for the combinations of two groupings."
    ),
    "|": (
        "A formula has no | for fixed or random effects: use unit_effects=True or C(group). For "
        "'or', write I((a > 0) | (b > 0))."
    ),
}
"""What to write for the signs that mean something else in R."""

# The name under which each part of a spline's state is saved, and patsy's private attribute for it.
_SPLINE_STATE = {"knots": "_all_knots", "degree": "_degree", "constraints": "_constraints"}


@dataclass(frozen=True, eq=False)
class SubtermCoding:
    """A run of design columns: the products of its factors' columns, the first factor fastest.

    Attributes
    ----------
    term : tuple of str
        The factors of the term that it helps to code.
    factors : tuple of str
        Those of them that it uses.
    contrasts : tuple of ndarray or None
        The levels x columns coding of each of those factors; None for a numeric one.
    suffixes : tuple of (tuple of str) or None
        What each column of a contrast adds to the column's name, such as ``[T.north]``.
    width : int
        The number of columns.
    """

    term: tuple[str, ...]
    factors: tuple[str, ...]
    contrasts: tuple[np.ndarray | None, ...]
    suffixes: tuple[tuple[str, ...] | None, ...]
    width: int


class _PatsyFactor(patsy.EvalFactor):
    """A factor, as patsy sees it, whose values come from a function of ours."""

    def __init__(self, code: str, function: Callable[[Any], Any]) -> None:
        """Make a factor that is named `code`, and whose values on data are ``function(data)``."""
        self.code = code
        self.origin = None  # patsy's pointer into the formula, for its own errors
        self._function = function

    def memorize_passes_needed(self, state: dict[str, Any], eval_env: object) -> int:
        """Return 0, to tell patsy that it has nothing to learn from the data for this factor."""
        return 0

    def eval(self, memorize_state: object, data: Any) -> Any:
        """Give patsy the factor's values on `data`, from our function and not from its code."""
        return self._function(data)


def hints(code: str) -> str:
    """Return advice to append to an error, if `code` has ``^`` or ``|`` as an R user might."""
    return "".join(f"\n{hint}" for sign, hint in R_OPERATOR_HINTS.items() if sign in code)


def parse(formula: str) -> tuple[str, list[tuple[str, ...]]]:
    """Return the code of the response, and the codes of the factors of each term on the right.

    For ``y ~ a * b`` that is ``"y"`` and ``[(), ("a",), ("b",), ("a", "b")]``, in which the empty
    term is the intercept. A formula must have exactly one response.
    """
    if not isinstance(formula, str):
        raise DataError(f"formula must be text such as 'y ~ x', not a {type(formula).__name__}.")
    try:
        parsed = patsy.ModelDesc.from_formula(formula)
    except (patsy.PatsyError, SyntaxError) as error:
        raise DataError(f"The formula cannot be parsed: {error}{hints(formula)}") from None
    responses = [code for term in parsed.lhs_termlist for code in _codes(term)]
    if len(responses) != 1:
        raise DataError(
            f"formula={formula!r} must have one response, as in 'y ~ x'. To model a sum or a "
            "difference, write I(a - b) ~ x."
        )
    return responses[0], [_codes(term) for term in parsed.rhs_termlist]


def _codes(term: Any) -> tuple[str, ...]:
    """Return a term or subterm of patsy's as its factors' codes, plain text that can be saved."""
    return tuple(factor.code for factor in term.factors)


def idle_operators(formula: str) -> Iterator[str]:
    """Yield a warning for each operator that looks like arithmetic, but has no effect.

    Outside ``I()``, operators act on terms and not on numbers. So ``x ** 2``, ``x * x`` and
    ``x:x`` are all just ``x``, and ``a - b`` is just ``a`` unless ``a`` contains the term ``b``.
    """
    for node in _parse_nodes(parse_formula(formula)):
        if len(node.args) != 2:
            continue
        # Each side's code if it is a lone factor, and otherwise None.
        left, right = map(_factor_at, node.args)
        if left and (node.type == "**" or (node.type in ("*", ":") and left == right)):
            effect = f"is just {left}"
        elif (
            right and node.type == "-" and right not in map(_factor_at, _parse_nodes(node.args[0]))
        ):
            effect = f"leaves {right} out, and subtracts nothing"
        else:
            continue
        text = node.origin.relevant_code()
        yield f"In a formula, {text} {effect}. For arithmetic, put it inside I()."


def _parse_nodes(node: Any) -> Iterator[Any]:
    """Yield a node of patsy's parse tree of a formula, then all the nodes under it.

    `idle_operators` searches them for operators, such as ``x ** 2``, that have no effect.
    """
    yield node
    for child in node.args:
        yield from _parse_nodes(child)


def _factor_at(node: Any) -> str | None:
    """Return the factor's code at a node of patsy's parse tree; None at an operator or number.

    It is spaced as patsy does, so that the two sides of ``x * x`` can be seen to be the same.
    """
    return normalize(node.token.extra) if node.type == "PYTHON_EXPR" else None


def normalize(code: str) -> str:
    """Return `code` spaced as patsy spaces it in column names, so that spellings can be compared.

    Text that is not valid code is returned as it is.
    """
    try:
        return patsy.EvalFactor(code).code
    except (patsy.PatsyError, SyntaxError):
        return code


def unbox(value: Any) -> tuple[Any, Any, Sequence[Any] | None] | None:
    """Return the three arguments of ``C(data, contrast, levels)``, given what that call returned.

    ``C()`` only wraps them in a private object, and the categories are coded by this package. For
    any other `value`, return None.
    """
    if isinstance(value, _CategoricalBox):
        return value.data, value.contrast, value.levels
    return None


def sort_levels(levels: Iterable[Any]) -> list[Any]:
    """Return levels in patsy's order, which decides the reference level. Types may be mixed."""
    levels = list(levels)
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=SortAnythingKey)


def transform_class(function: object) -> Any:
    """Return the class that does a stateful transform's learning; None for any other function.

    This is how the functions in a formula that must first learn from the data are recognised.
    """
    return getattr(function, "__patsy_stateful_transform__", None)


def new_spline(kind: str, state: Mapping[str, Any] | None = None) -> Any:
    """Return patsy's object for a `kind` of spline: "bs", "cr", "cc" or "te".

    It has yet to learn, unless it is given the `state` (knots, degree and constraints) of a saved
    one. That is put back in patsy's private attributes, as its splines cannot be pickled.
    """
    spline = BUILTINS[kind].__patsy_stateful_transform__()
    for key, value in (state or {}).items():
        setattr(spline, _SPLINE_STATE[key], value)
    return spline


def spline_state(spline: Any) -> dict[str, Any]:
    """Return the knots, degree and constraints that a spline has learned, in a form to be saved."""
    attributes = vars(spline)
    return {key: attributes[name] for key, name in _SPLINE_STATE.items() if name in attributes}


def contrast_shape(contrast: Any) -> tuple[int, ...] | None:
    """Return the shape of a contrast that the user gave to ``C()`` as a matrix.

    It must match the observed levels, and gives the factor's number of columns. Return None if the
    contrast is absent or is a rule, such as ``Treatment()``, whose size follows from the levels.
    """
    matrix = np.asarray(getattr(contrast, "matrix", contrast))
    return matrix.shape if matrix.dtype.kind in "iuf" else None


def named_level(contrast: Any) -> Any:
    """Return the level in ``Treatment(reference=...)`` or ``Sum(omit=...)``; else None.

    It is needed to check that this level has observations, since only such levels are coded.
    """
    return getattr(contrast, "reference", getattr(contrast, "omit", None))


def code_terms(
    terms: Sequence[tuple[str, ...]],
    widths: Mapping[str, int],
    levels: Mapping[str, Sequence[Any]],
    contrasts: Mapping[str, Any],
) -> tuple[list[SubtermCoding], tuple[str, ...]]:
    """Ask patsy how it would code the terms, without showing it any data.

    Parameters
    ----------
    terms : sequence of tuple of str
        The factors of each term.
    widths : mapping
        The number of columns of each numeric factor.
    levels, contrasts : mapping
        The levels of each categorical factor, and the second argument of its ``C()``.

    Returns
    -------
    subterms : list of SubtermCoding
        The runs of design columns, in order.
    names : tuple of str
        The name of each column.
    """
    stand_ins: dict[str, Any] = {code: np.zeros((1, width)) for code, width in widths.items()}
    stand_ins |= {code: BUILTINS["C"]([], contrasts[code], levels[code]) for code in levels}
    factors = {code: _PatsyFactor(code, itemgetter(code)) for code in stand_ins}
    termlist = [patsy.Term([factors[code] for code in term]) for term in terms]
    try:
        (info,) = patsy.design_matrix_builders([termlist], lambda: iter([stand_ins]), eval_env=0)
    except (patsy.PatsyError, ValueError, AttributeError, IndexError, AssertionError) as error:
        raise DataError(
            f"The contrasts of {', '.join(levels)} cannot be built: "
            f"{str(error) or 'two columns would have the same name'}. Check the levels, and the "
            "second argument of C()."
        ) from None
    codings = [
        _subterm_coding(term, subterm)
        for term, subterms in info.term_codings.items()
        for subterm in subterms
    ]
    return codings, tuple(info.column_names)


def _subterm_coding(term: patsy.Term, subterm: patsy.SubtermInfo) -> SubtermCoding:
    """Copy patsy's description of a subterm into plain text and arrays, which can be saved."""
    contrasts = [subterm.contrast_matrices.get(factor) for factor in subterm.factors]
    return SubtermCoding(
        term=_codes(term),
        factors=_codes(subterm),
        contrasts=tuple(None if c is None else np.array(c.matrix, np.float64) for c in contrasts),
        suffixes=tuple(None if c is None else tuple(c.column_suffixes) for c in contrasts),
        width=subterm.num_columns,
    )


def design_info(
    names: Sequence[str],
    subterms: Sequence[SubtermCoding],
    widths: Mapping[str, int],
    levels: Mapping[str, Sequence[Any]],
    evaluate: Callable[[str, Any], Any],
) -> patsy.DesignInfo:
    """Rebuild patsy's own description of a design from the column `names` and the `subterms`.

    statsmodels and users expect a `patsy.DesignInfo`, to test terms or to build the design on new
    data. It cannot be pickled, so it is made on demand. `widths` and `levels` describe the numeric
    and categorical factors, and ``evaluate(code, data)`` must return a factor's values.
    """
    factors = {code: _PatsyFactor(code, partial(evaluate, code)) for code in (*widths, *levels)}
    infos = {}
    for code, factor in factors.items():
        if code in levels:
            infos[factor] = patsy.FactorInfo(factor, "categorical", {}, categories=levels[code])
        else:
            infos[factor] = patsy.FactorInfo(factor, "numerical", {}, num_columns=widths[code])
    codings: OrderedDict[patsy.Term, list[patsy.SubtermInfo]] = OrderedDict()
    for subterm in subterms:
        used = [factors[code] for code in subterm.factors]
        contrasts = {
            factor: patsy.ContrastMatrix(matrix, list(suffixes))
            for factor, matrix, suffixes in zip(
                used, subterm.contrasts, subterm.suffixes, strict=True
            )
            if suffixes is not None
        }
        term = patsy.Term([factors[code] for code in subterm.term])
        codings.setdefault(term, []).append(patsy.SubtermInfo(used, contrasts, subterm.width))
    return patsy.DesignInfo(list(names), infos, codings)
