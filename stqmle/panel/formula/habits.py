"""Formulas that are legal, but seldom mean what they seem to. Each function words its doubts."""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from stqmle.errors import examples
from stqmle.panel.formula.syntax import MEANINGS, last_name, subject

Value = Callable[[ast.expr], Any]
_MATCHING = ("isin", "eq", "ne")
_DOWN_THE_ROWS = ("shift", "diff", "pct_change", "cumsum", "rolling", "expanding", "ewm")


def could_apply(tree: ast.expr) -> bool:
    """Whether code has any of the steps that are looked at here, or a function of its own."""
    kinds = ast.Compare | ast.Add | ast.Lambda | ast.BitXor | ast.BitOr
    names = (*_MATCHING, *_DOWN_THE_ROWS)
    return any(isinstance(node, kinds) or last_name(node) in names for node in ast.walk(tree))


def in_code(code: str, tree: ast.expr, value: Value) -> Iterator[str]:
    """Yield the doubts about one factor, given the `value` that each of its steps had."""
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr):
        yield f"{code} is read as one term, by Python's 'or'. {MEANINGS['|']}"
    for node in ast.walk(tree):
        is_xor = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)
        if is_xor and not pd.Series(value(node)).dropna().isin([0, 1, False, True]).all():  # type: ignore[arg-type]
            yield f"{code} is read as the exclusive 'or' of the integers' bits. {MEANINGS['^']}"
        is_method = isinstance(node, ast.Call) and last_name(node) in _DOWN_THE_ROWS
        if is_method and isinstance(value(subject(node) or node), pd.Series):  # type: ignore[arg-type]
            yield (
                f"In {code}, {last_name(node)} runs down the data's rows, from one unit into the "
                f"next. To stay within units, write x.groupby(unit).{last_name(node)}(...), with "
                "the rows in order of time."
            )
        if isinstance(node, ast.Compare) and _lacks_brackets(code, node):
            yield (
                f"In {code}, & and | are applied before the comparison. Put each comparison in "
                "brackets, as in (a > 1) & b, or the bits that are meant, as in a > (1 & b)."
            )
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
            left, right = value(node.left), value(node.right)
            if _is_truth(left) and _is_truth(right) and (left & right).any():
                yield (
                    f"In {code}, True + True is True, so the sum means 'or'. To count, write "
                    "1 * a + b; for 'or', write a | b."
                )
    yield from mixed_comparisons(code, tree, value)


def _is_truth(value: Any) -> bool:
    return isinstance(value, pd.Series | np.ndarray) and value.dtype.kind == "b"


def _lacks_brackets(code: str, node: ast.Compare) -> bool:
    def joins(side: ast.expr) -> bool:
        return isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr)

    def is_mask(side: Any, *ends: str) -> bool:  # qc & 3 == 0 is read as it is meant
        return any(isinstance(getattr(side, end), ast.Constant) for end in ends)

    left, right = node.left, node.comparators[0]
    between = code.encode()[left.end_col_offset : right.col_offset]
    return (joins(left) and b")" not in between and not is_mask(left, "left", "right")) or (
        joins(right) and b"(" not in between and not is_mask(right, "right")
    )


def mixed_comparisons(code: str, tree: ast.expr, value: Value) -> Iterator[str]:
    """Yield the tests for equality between numbers and numbers held as text, which never hold."""

    def held(node: ast.expr) -> pd.Index:
        if isinstance(node, ast.List | ast.Tuple | ast.Set):
            return pd.Index([each for element in node.elts for each in held(element)])
        found = node.value if isinstance(node, ast.Constant) else value(node)
        if isinstance(found, pd.Series | np.ndarray | list) and np.ndim(found) == 1:
            # A few rows tell the type.
            return pd.Index(pd.Series(found).dropna().iloc[:100].drop_duplicates().tolist())
        return pd.Index([found] if isinstance(found, str | int | float | np.number) else [])

    for node in ast.walk(tree):
        if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq):
            sides = held(node.left), held(node.comparators[0])
        elif isinstance(node, ast.Call) and last_name(node) in _MATCHING and node.args:
            sides = held(subject(node) or node), held(node.args[-1])
        else:
            continue
        for text, numbers in (sides, sides[::-1]):
            if text.inferred_type != "string" or numbers.dtype.kind not in "iuf":
                continue
            if len(numbers) and pd.to_numeric(text, errors="coerce").notna().any():
                yield (
                    f"{code} compares text ({examples(text, 3)}) with numbers "
                    f"({examples(numbers, 3)}), which are never equal. Give both the same type, "
                    "as with pd.to_numeric."
                )
