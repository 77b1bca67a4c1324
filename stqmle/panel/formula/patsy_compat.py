"""All reliance on patsy: parsing, column coding, and the private state of its splines.

patsy codes categories row by row in Python, so it is never shown the data. It sees stand-ins
that have each factor's levels or width, from which it picks the same contrasts and names.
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
_SPLINE_STATE = {"knots": "_all_knots", "degree": "_degree", "constraints": "_constraints"}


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


def hints(code: str) -> str:
    """Return a line for each sign in some code that means something else in R."""
    return "".join(f"\n{hint}" for sign, hint in R_OPERATOR_HINTS.items() if sign in code)


@dataclass(frozen=True, eq=False)
class SubtermCoding:
    """A run of columns: the products of its factors' columns, the first factor fastest.

    Attributes
    ----------
    term : tuple of str
        The factors of the term that it helps to code.
    factors : tuple of str
        Those of them that it uses.
    contrasts : tuple of ndarray or None
        The levels x columns coding of each categorical factor.
    suffixes : tuple of (tuple of str) or None
        What each column of a contrast adds to the name.
    width : int
        The number of columns.
    """

    term: tuple[str, ...]
    factors: tuple[str, ...]
    contrasts: tuple[np.ndarray | None, ...]
    suffixes: tuple[tuple[str, ...] | None, ...]
    width: int


class _PatsyFactor(patsy.EvalFactor):
    """A factor whose values come from a function of the data."""

    def __init__(self, code: str, function: Callable[[Any], Any]) -> None:
        self.code, self.origin, self._function = code, None, function

    def memorize_passes_needed(self, state: dict[str, Any], eval_env: object) -> int:
        return 0

    def eval(self, memorize_state: object, data: Any) -> Any:
        return self._function(data)


def parse(formula: str) -> tuple[str, list[tuple[str, ...]]]:
    """Return the code of the response, and the factors of each term on the right."""
    if not isinstance(formula, str):
        raise DataError(f"formula must be text such as 'y ~ x', not a {type(formula).__name__}.")
    try:
        parsed = patsy.ModelDesc.from_formula(formula)
    except (patsy.PatsyError, SyntaxError) as error:
        raise DataError(f"The formula cannot be parsed: {error}{hints(formula)}") from None
    left = [factor.code for term in parsed.lhs_termlist for factor in term.factors]
    if len(left) != 1:
        raise DataError(
            f"formula={formula!r} must have one response, as in 'y ~ x'. To model a sum or a "
            "difference, write I(a - b) ~ x."
        )
    return left[0], [tuple(each.code for each in term.factors) for term in parsed.rhs_termlist]


def idle_operators(formula: str) -> Iterator[str]:
    """Word each sign that looks like arithmetic, but that patsy applies to terms to no effect."""

    def walk(node: Any) -> list[Any]:
        return [node, *(each for child in node.args for each in walk(child))]

    def code(node: Any) -> str | None:
        return normalize(node.token.extra) if node.type == "PYTHON_EXPR" else None

    for node in walk(parse_formula(formula)):
        if len(node.args) != 2:
            continue
        left, right = map(code, node.args)
        squared = left and (node.type == "**" or (node.type in ("*", ":") and left == right))
        absent = node.type == "-" and right and right not in map(code, walk(node.args[0]))
        if squared or absent:
            text = node.origin.relevant_code()
            effect = f"is just {left}" if squared else f"leaves {right} out, and subtracts nothing"
            yield f"In a formula, {text} {effect}. For arithmetic, put it inside I()."


def normalize(code: str) -> str:
    """Space a factor's code as patsy does in column names."""
    try:
        return patsy.EvalFactor(code).code
    except (patsy.PatsyError, SyntaxError):
        return code


def unbox(value: Any) -> tuple[Any, Any, Sequence[Any] | None] | None:
    """Return the data, contrast and levels of a value of ``C()``; None for anything else."""
    boxed = isinstance(value, _CategoricalBox)
    return (value.data, value.contrast, value.levels) if boxed else None


def sort_levels(levels: Iterable[Any]) -> list[Any]:
    """Sort levels as patsy does, even those of mixed types."""
    levels = list(levels)
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=SortAnythingKey)


def transform_class(function: object) -> Any:
    """Return the class behind a stateful transform; None for anything else."""
    return getattr(function, "__patsy_stateful_transform__", None)


def new_spline(kind: str, state: Mapping[str, Any] | None = None) -> Any:
    """Return patsy's bs, cr, cc or te object, fresh or with what `spline_state` saved."""
    spline = BUILTINS[kind].__patsy_stateful_transform__()
    for key, value in (state or {}).items():
        setattr(spline, _SPLINE_STATE[key], value)
    return spline


def spline_state(spline: Any) -> dict[str, Any]:
    """Return what a spline has learned, as numbers and arrays."""
    return {key: vars(spline)[name] for key, name in _SPLINE_STATE.items() if name in vars(spline)}


def contrast_shape(contrast: Any) -> tuple[int, ...] | None:
    """Return the shape of a contrast given as a matrix; None for a coding rule."""
    matrix = np.asarray(getattr(contrast, "matrix", contrast))
    return matrix.shape if matrix.dtype.kind in "iuf" else None


def named_level(contrast: Any) -> Any:
    """Return the level that a Treatment or Sum contrast singles out, if any."""
    return getattr(contrast, "reference", getattr(contrast, "omit", None))


def code_terms(
    terms: Sequence[tuple[str, ...]],
    widths: Mapping[str, int],
    levels: Mapping[str, Sequence[Any]],
    contrasts: Mapping[str, Any],
) -> tuple[list[SubtermCoding], tuple[str, ...]]:
    """Return patsy's coding of the terms, and its column names."""
    samples: dict[str, Any] = {code: np.zeros((1, width)) for code, width in widths.items()}
    samples |= {code: BUILTINS["C"]([], contrasts[code], levels[code]) for code in levels}
    factors = {code: _PatsyFactor(code, itemgetter(code)) for code in samples}
    termlist = [patsy.Term([factors[code] for code in term]) for term in terms]
    try:
        (info,) = patsy.design_matrix_builders([termlist], lambda: iter([samples]), eval_env=0)
    except (patsy.PatsyError, ValueError, AttributeError, IndexError, AssertionError) as error:
        raise DataError(
            f"The contrasts of {', '.join(levels)} cannot be built: "
            f"{str(error) or 'two columns would have the same name'}. Check the levels, and the "
            "second argument of C()."
        ) from None
    blocks = []
    for term, subterms in info.term_codings.items():
        for subterm in subterms:
            coded = [subterm.contrast_matrices.get(factor) for factor in subterm.factors]
            whole, used = (tuple(f.code for f in each.factors) for each in (term, subterm))
            matrices = tuple(each and np.array(each.matrix, dtype=np.float64) for each in coded)
            suffixes = tuple(each and tuple(each.column_suffixes) for each in coded)
            blocks.append(SubtermCoding(whole, used, matrices, suffixes, subterm.num_columns))
    return blocks, tuple(info.column_names)


def design_info(
    names: Sequence[str],
    blocks: Sequence[SubtermCoding],
    widths: Mapping[str, int],
    levels: Mapping[str, Sequence[Any]],
    evaluate: Callable[[str, Any], Any],
) -> patsy.DesignInfo:
    """Build a working `DesignInfo`, whose factors call ``evaluate(code, data)``."""
    factors = {code: _PatsyFactor(code, partial(evaluate, code)) for code in (*widths, *levels)}
    infos = {
        factor: patsy.FactorInfo(factor, "categorical", {}, categories=levels[code])
        if code in levels
        else patsy.FactorInfo(factor, "numerical", {}, num_columns=widths[code])
        for code, factor in factors.items()
    }
    codings: OrderedDict[patsy.Term, list[patsy.SubtermInfo]] = OrderedDict()
    for block in blocks:
        used = [factors[code] for code in block.factors]
        coded = zip(used, block.contrasts, block.suffixes, strict=True)
        matrices = {f: patsy.ContrastMatrix(m, list(s)) for f, m, s in coded if s is not None}
        subterm = patsy.SubtermInfo(used, matrices, block.width)
        codings.setdefault(patsy.Term([factors[c] for c in block.term]), []).append(subterm)
    return patsy.DesignInfo(list(names), infos, codings)
