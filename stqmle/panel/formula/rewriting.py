"""A factor's code is rewritten before it runs, where plain Python would mislead."""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from stqmle.panel.formula.dates import DateFields
from stqmle.panel.formula.syntax import ORDERED, SUMMARIES, key, lagged, last_name, subject


def _widening(operation: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Make an operator fall back on floats where integers would wrap round, as in year ** 6."""

    def apply(left: Any, right: Any) -> Any:
        result = operation(left, right)
        if getattr(getattr(result, "dtype", None), "kind", None) != "i":
            return result
        wide = operation(left * 1.0, right)
        return wide if np.any(abs(wide) >= 2.0 ** (8 * result.dtype.itemsize - 1)) else result

    return apply


def _astype(value: Any, *args: Any, **kwargs: Any) -> Any:
    """Convert, keeping NaN where integers are asked for."""
    if isinstance(value, pd.Series) and value.dtype.kind in "fb" and value.hasnans and args:
        wanted = pd.api.types.pandas_dtype(args[0])
        if isinstance(wanted, np.dtype) and wanted.kind in "iu":
            return value.fillna(value.dtype.type(0)).astype(wanted).astype(float).mask(value.isna())
    return value.astype(*args, **kwargs)


def _condition(value: Any) -> Any:
    """Spare np.where a pd.NA; such rows are missing whichever branch they take."""
    nullable = isinstance(getattr(value, "dtype", None), pd.BooleanDtype)
    return value.fillna(False) if nullable else value


HELPERS = {
    "__condition": _condition,
    "__Mult": _widening(operator.mul),
    "__Pow": _widening(operator.pow),
    "__astype": _astype,
    "__dt": DateFields,
    "__timestamp": pd.Timestamp,
}
"""What rewritten code calls, besides the functions of its scope and of its `Trace`."""


def call(name: str, *args: ast.expr, keywords: Iterable[ast.keyword] = ()) -> ast.Call:
    """Return the code that calls a name."""
    return ast.Call(ast.Name(name, ast.Load()), list(args), list(keywords))


def compiled(node: ast.expr) -> Any:
    """Return code that `eval` can run."""
    return compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")


class Rewritten(ast.NodeTransformer):
    """A factor's code with calls and some operators routed through the scope, and every step noted.

    Parameters
    ----------
    code : str
        The code.
    stateful : iterable of str
        The functions that are stateful transforms.
    summaries : mapping
        The numbers, or dates as text, that stand in for some nodes.

    Attributes
    ----------
    tree : ast.expr
        The new code.
    calls : list
        The name and call of each stateful transform, innermost first.
    """

    def __init__(self, code: str, stateful: Iterable[str], summaries: Mapping[str, Any]) -> None:
        self._stateful, self._summaries = set(stateful), summaries
        self.calls: list[tuple[str, ast.Call]] = []
        self.tree: ast.expr = self.visit(ast.parse(code, mode="eval").body)

    def visit(self, node: ast.AST) -> Any:
        """Rewrite a node, and have its value noted."""
        kinds = ast.Name | ast.Call | ast.Attribute | ast.Subscript | ast.Lambda
        if not isinstance(node, kinds | ast.BinOp | ast.UnaryOp | ast.Compare | ast.ListComp):
            return super().visit(node)
        if isinstance(getattr(node, "ctx", None), ast.Store):
            return node
        place, new = key(node), super().visit(node)
        if place in self._summaries:
            value = ast.Constant(self._summaries[place])
            return call("__timestamp", value) if isinstance(value.value, str) else value
        return call("__note", ast.Constant(place), new)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Route a call."""
        func, name, acted_on = node.func, last_name(node), subject(node)
        stateful = isinstance(func, ast.Name) and name in self._stateful
        is_method = isinstance(func, ast.Attribute) and func.value is acted_on
        is_lag = lagged(node) is not None
        if is_lag and node.args:
            acted_on, is_method = node.args[0], False
        node.args = [self.visit(each) for each in node.args]
        node.keywords = [self.visit(each) for each in node.keywords]
        if isinstance(func, ast.Attribute):
            func.value = self.visit(func.value)
        if acted_on and (stateful or name in ORDERED | SUMMARIES or (is_lag and node.args)):
            # What a comparison made of NaN must not enter a mean, or move to another row.
            place = ast.Constant(key(acted_on))
            if isinstance(func, ast.Attribute) and is_method:
                func.value = call("__masked", place, func.value, ast.Constant("boolean"))
            elif not isinstance(acted_on, ast.Starred):
                node.args[0] = call("__masked", place, node.args[0], ast.Constant("float64"))
        if name == "where" and node.args and not is_method:
            node.args[0] = call("__condition", node.args[0])
        if stateful:
            self.calls.append((name, node))
            node.func = ast.Name(f"__transform{len(self.calls) - 1}", ast.Load())
        elif isinstance(func, ast.Attribute) and name == "astype" and is_method:
            return call("__astype", func.value, *node.args, keywords=node.keywords)
        elif isinstance(func, ast.Name | ast.Attribute):
            # A column named C or years must not hide the function.
            by_name = isinstance(func, ast.Name) and name != "Q"
            found = call("__function", ast.Constant(name)) if by_name else func
            node.func = call("__note", ast.Constant(key(func)), found)
            node.func = call("__lag", node.func) if is_lag else node.func
        else:
            node.func = self.visit(func)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        """Route ``.dt``."""
        self.generic_visit(node)
        return call("__dt", node.value) if node.attr == "dt" else node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        """Route an operator."""
        name = f"__{type(node.op).__name__}"
        self.generic_visit(node)
        return call(name, node.left, node.right) if name in HELPERS else node
