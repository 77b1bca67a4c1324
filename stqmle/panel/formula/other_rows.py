"""Whether a factor's value in one row depends on other rows.

If it does, as ``x.shift()`` and ``x.rank()`` do, it may mean something else on new data or on one
chunk. Plain code is judged by its syntax. Any other, such as the user's own function, is tried: a
part of the rows must keep their values without the rest.
"""

from __future__ import annotations

import ast
import hashlib
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence

import numpy as np
import pandas as pd

from stqmle.errors import InputError, quietly
from stqmle.panel.formula import syntax
from stqmle.panel.formula.transforms import KINDS
from stqmle.panel.formula.values import Values
from stqmle.panel.sources.tables import FrameTable, Table

_CODERS = ("C", "scale", *KINDS)
_BY_ROW = ("I", "Q", "abs", "years", "np.where", *_CODERS)
_OPERATIONS = ast.Name | ast.Constant | ast.BinOp | ast.UnaryOp | ast.Compare
_TRIAL_ROWS = 5_000


def _steps(node: ast.AST, settled: Collection[str]) -> Iterator[ast.AST]:
    """Yield the nodes that make a row's value."""
    if isinstance(node, ast.expr) and syntax.key(node) in settled:
        return
    yield node
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call) and syntax.called(node) in _CODERS:
        children = list(syntax.split_arguments(node)[0])
    elif isinstance(node, ast.Call) and _is_by_row(node, ()):
        children.remove(node.func)
    for child in children:
        yield from _steps(child, settled)


def _is_by_row(node: ast.AST, replaced: Collection[str]) -> bool:
    if (name := syntax.called(node)) is not None:
        ufunc = getattr(np, name[3:], None) if name.startswith("np.") else None
        known = name in _BY_ROW or (isinstance(ufunc, np.ufunc) and ufunc.signature is None)
        return known and name.partition(".")[0] not in replaced
    if isinstance(node, ast.Attribute):
        return "dt" in (node.attr, syntax.last_name(node.value))
    if isinstance(node, ast.expr):
        return isinstance(node, _OPERATIONS)
    return not isinstance(node, ast.MatMult | ast.In | ast.NotIn)


def by_syntax(
    tree: ast.expr, inputs: Sequence[Hashable], settled: Collection[str], replaced: Collection[str]
) -> bool | None:
    """Say whether code uses other rows; None if it has to be tried.

    `settled` are the nodes that have become constants, and `replaced` the caller's own names.
    """
    steps = list(_steps(tree, settled))
    for node in steps:
        is_method = isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute)
        if is_method and syntax.last_name(node) in syntax.ORDERED | syntax.SUMMARIES:
            assert isinstance(node, ast.Call)
            across = any(each.arg == "axis" for each in node.keywords)
            if not across and syntax.name_of(syntax.subject(node) or node) in inputs:
                return True
    return False if all(_is_by_row(node, replaced) for node in steps) else None


def options_read_rows(tree: ast.expr, inputs: Sequence[Hashable], settled: Collection[str]) -> bool:
    """Whether knots, levels or another option are computed from the data."""
    calls = (n for n in ast.walk(tree) if isinstance(n, ast.Call) and syntax.called(n) in _CODERS)
    options = (option for call in calls for option in syntax.split_arguments(call)[1])
    return any(syntax.name_of(n) in inputs for option in options for n in _steps(option, settled))


def fingerprint(table: Table, names: Sequence[Hashable]) -> str:
    """Return text that is the same only for the same values in the same order."""
    digest = hashlib.sha256()
    for name in names:
        column = table.column(name)
        try:
            hashes = pd.util.hash_pandas_object(column, index=False)
        except TypeError:
            hashes = pd.util.hash_pandas_object(column.astype(str), index=False)
        digest.update(hashes.to_numpy().tobytes())
    return digest.hexdigest()


def outcomes(values: Values, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Return some rows of a factor with two axes: its numbers, or its labels as objects."""
    if values.levels is None:
        return values.numbers(rows)
    return pd.Series([*values.levels, None], dtype=object).to_numpy()[values.data[rows], None]


def agree(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Whether two results of `outcomes` are the same but for rounding."""
    if ours.shape != theirs.shape or ours.dtype != theirs.dtype:
        return False
    if ours.dtype == object:
        return bool((ours == theirs).all())
    size = np.abs(theirs[np.isfinite(theirs)]).max(initial=0.0)
    return np.allclose(ours, theirs, rtol=1e-11, atol=1e-13 * size, equal_nan=True)


def by_trial(
    table: Table, names: Sequence[Hashable], values: Values, evaluate: Callable[[Table], Values]
) -> bool:
    """Say whether a factor's `values` change when some rows are evaluated alone, in reverse."""
    columns = {name: table.column(name) for name in names}
    spread = np.arange(len(table))[:: -max(2, len(table) // _TRIAL_ROWS)]
    # Capping or rescaling may change nothing but the largest and smallest values.
    numeric = [each for each in columns.values() if each.dtype.kind in "if" and each.notna().any()]
    extremes = [np.array([end]) for each in numeric for end in (each.argmin(), each.argmax())]
    for rows in (spread, *(np.r_[end, end, spread[:1]] for end in extremes)):
        frame = pd.DataFrame({n: each.array[rows] for n, each in columns.items()}, range(len(rows)))
        try:
            with quietly():  # a warning would be about rows of our making
                alone = evaluate(FrameTable(frame))
        except InputError:
            return True
        if not agree(outcomes(alone), outcomes(values, rows)):
            return True
    return False
