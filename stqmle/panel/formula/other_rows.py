"""Whether a factor's value in one row depends on other rows.

If it does, as ``x.shift()`` and ``x.rank()`` do, it means something else on new data or on one
chunk. Plain code is judged by its syntax. Any other, such as the user's own function, is tried: a
few telling rows must keep their values alone, repeated, and in other company.
"""

from __future__ import annotations

import ast
import contextlib
import hashlib
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass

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
_SPREAD = 5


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


def _telling_rows(columns: list[pd.Series], data: np.ndarray) -> np.ndarray:
    """Return a spread of rows, and those where a column or the result is extreme or missing."""
    rows = list(np.linspace(0, len(data) - 1, _SPREAD).astype(int))
    for column in (*columns, pd.Series(data if data.ndim == 1 else data[:, 0])):
        missing = column.isna().to_numpy()
        rows += [missing.argmax(), missing.argmin()]
        if column.dtype.kind in "iufbM" and not missing.all():
            rows += [column.argmin(), column.argmax()]
    return np.unique(rows)


@dataclass(frozen=True, eq=False)
class Sample:
    """A few rows of a factor's inputs, and the `outcomes` that it gave them among all others."""

    inputs: pd.DataFrame
    found: np.ndarray

    @classmethod
    def of(cls, table: Table, names: Sequence[Hashable], values: Values) -> Sample:
        """Pick the rows of a table that are most likely to give a dependence away."""
        columns = {name: table.column(name) for name in names}
        rows = _telling_rows(list(columns.values()), values.data)
        picked = {name: each.iloc[rows].reset_index(drop=True) for name, each in columns.items()}
        return cls(pd.DataFrame(picked, index=range(len(rows))), outcomes(values, rows))

    def uses_other_rows(self, evaluate: Callable[[Table], Values], n_rows: int = 0) -> bool:
        """Try the factor on these rows; repeating them up to `n_rows` brings out long lags."""
        inputs, n = self.inputs, len(self.found)

        def keeps(rows: np.ndarray, *company: pd.DataFrame) -> bool:
            frame = pd.concat([*company, inputs.iloc[rows]], ignore_index=True)
            with quietly():  # a warning would be about rows of our making
                found = outcomes(evaluate(FrameTable(frame)))[-len(rows) :]
            return agree(found, self.found[rows])

        first = self.found[:, 0]
        ranked = pd.factorize(first)[0] if first.dtype == object else first
        alone = _telling_rows([column for _, column in inputs.items()], ranked)
        trials = [np.resize(np.arange(n)[::-1], max(n_rows, 2 * n)), *([i, i] for i in alone)]
        for rows in map(np.asarray, trials):
            try:
                if not keeps(rows):
                    return True
            except InputError:
                # A column that is wholly NaN has lost its type, so that failure proves nothing.
                if inputs.iloc[rows].notna().any().all():
                    return True
        # The same unit or group with another value, for code that looks within those.
        for name in inputs if inputs.shape[1] > 1 else ():
            changed = inputs.copy()
            changed[name] = inputs[name].array[np.roll(np.arange(n), 1)]
            with contextlib.suppress(InputError):
                if not keeps(np.arange(n), changed):
                    return True
        return False


def any_uses_other_rows(
    samples: Sequence[Sample], evaluate: Callable[[Table], Values], n_rows: int
) -> bool:
    """Try a factor on the samples of several periods, each of which was evaluated by itself."""
    if len({each.found.shape[1] for each in samples}) > 1:
        return True
    inputs = pd.concat([each.inputs for each in samples], ignore_index=True)
    return Sample(inputs, np.concatenate([e.found for e in samples])).uses_other_rows(
        evaluate, n_rows
    )
