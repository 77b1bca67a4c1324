"""Reading the syntax tree of a factor's code.

A factor's code is rewritten before it runs, where plain Python would mislead.

Follows NaN through the steps of a factor's code.

``NaN > 0`` is False and ``isin`` finds no NaN, which would put a missing value in a real group. So
the value of each step is noted, and a row is lost if a step that it needs was NaN there, unless
the code deals with NaN on purpose. What the user's own function makes of NaN stands, and is
reported.
"""

from __future__ import annotations

import ast
import copy
import functools
import inspect
import operator
from collections import ChainMap
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from stqmle.panel.formula.functions import DateFields

ACROSS_ROWS = {
    "shift", "diff", "pct_change", "cumsum", "cumprod", "cummax", "cummin", "rank", "rolling",
    "expanding", "ewm", "groupby", "roll", "duplicated",
}  # fmt: skip
"""Methods and functions that give each row a value from other rows."""

REDUCTIONS = {"mean", "median", "min", "max", "sum", "std", "var", "quantile"}
"""Methods and functions that reduce a column to one number."""

_MODULES = ("np", "pd", "numpy", "pandas")


def position_of(node: ast.expr) -> str:
    """Name a node by its place in the code, so that the name survives parsing again."""
    place = node.lineno, node.col_offset, node.end_lineno, node.end_col_offset
    return f"{type(node).__name__} {place}"


def called(node: ast.AST) -> str | None:
    """Return the function of a call as it is written, such as ``np.log``."""
    return ast.unparse(node.func) if isinstance(node, ast.Call) else None


def last_name(node: ast.AST) -> str:
    """Return ``log`` for ``log``, ``np.log`` or a call of either; else an empty string."""
    node = node.func if isinstance(node, ast.Call) else node
    return getattr(node, "attr", getattr(node, "id", ""))


def name_of(node: ast.AST) -> Hashable | None:
    """Return the column that a node could name, quoted or not."""
    if isinstance(node, ast.Call) and called(node) == "Q" and len(node.args) == 1:
        return node.args[0].value if isinstance(node.args[0], ast.Constant) else None
    return node.id if isinstance(node, ast.Name) else None


def names_in(tree: ast.AST) -> list[Hashable]:
    """Return the names in some code, other than those of the functions that it calls."""
    nodes = list(ast.walk(tree))
    functions = [node.func for node in nodes if isinstance(node, ast.Call)]
    names = (name_of(node) for node in nodes if node not in functions)
    return [name for name in dict.fromkeys(names) if name not in (None, "np")]


def subject(call: ast.Call) -> ast.expr | None:
    """Return what a call acts on: ``x`` in ``x.f(a)``, ``f(x, a)`` and ``np.f(x, a)``."""
    func = call.func
    if isinstance(func, ast.Attribute) and name_of(func.value) not in _MODULES:
        return func.value
    return call.args[0] if call.args else None


def split_arguments(call: ast.Call) -> tuple[list[ast.expr], list[ast.expr]]:
    """Return the data of ``C()`` or a stateful transform, and its options, which are read once."""
    count = len(call.args) if called(call) == "te" else 1
    return call.args[:count], [*call.args[count:], *(each.value for each in call.keywords)]


def lag_argument(node: ast.AST) -> ast.expr | None:
    """Return ``x`` if the node is ``splag(x)`` or ``W.lag(x, ...)``."""
    if not isinstance(node, ast.Call):
        return None
    if called(node) != "splag" and getattr(node.func, "attr", None) != "lag":
        return None
    given = [*node.args, *(each.value for each in node.keywords if each.arg == "values")]
    return given[0] if given else None


def splag_arguments(tree: ast.AST) -> list[ast.expr]:
    """Return what each ``splag()`` in some code is given, the outermost first."""
    found = (lag_argument(node) for node in ast.walk(tree) if called(node) == "splag")
    return [each for each in found if each is not None]


def without_identity(node: ast.expr) -> str:
    """Return one spelling for ``x``, ``I(x)`` and ``Q("x")``."""
    if isinstance(node, ast.Call) and called(node) == "I" and len(node.args) == 1:
        return without_identity(node.args[0])
    return ast.unparse(node) if name_of(node) is None else str(name_of(node))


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


def call_node(name: str, *args: ast.expr, keywords: Iterable[ast.keyword] = ()) -> ast.Call:
    """Return the code that calls a name."""
    return ast.Call(ast.Name(name, ast.Load()), list(args), list(keywords))


def compiled(node: ast.expr) -> Any:
    """Return code that `eval` can run."""
    return compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")


class RewrittenCode(ast.NodeTransformer):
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
        place, new = position_of(node), super().visit(node)
        if place in self._summaries:
            value = ast.Constant(self._summaries[place])
            return call_node("__timestamp", value) if isinstance(value.value, str) else value
        return call_node("__record", ast.Constant(place), new)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Route a call."""
        func, name, acted_on = node.func, last_name(node), subject(node)
        stateful = isinstance(func, ast.Name) and name in self._stateful
        is_method = isinstance(func, ast.Attribute) and func.value is acted_on
        is_lag = lag_argument(node) is not None
        if is_lag and node.args:
            acted_on, is_method = node.args[0], False
        node.args = [self.visit(each) for each in node.args]
        node.keywords = [self.visit(each) for each in node.keywords]
        if isinstance(func, ast.Attribute):
            func.value = self.visit(func.value)
        if acted_on and (stateful or name in ACROSS_ROWS | REDUCTIONS or (is_lag and node.args)):
            # What a comparison made of NaN must not enter a mean, or move to another row.
            place = ast.Constant(position_of(acted_on))
            if isinstance(func, ast.Attribute) and is_method:
                func.value = call_node("__masked", place, func.value, ast.Constant("boolean"))
            elif not isinstance(acted_on, ast.Starred):
                node.args[0] = call_node("__masked", place, node.args[0], ast.Constant("float64"))
        if name == "where" and node.args and not is_method:
            node.args[0] = call_node("__condition", node.args[0])
        if stateful:
            self.calls.append((name, node))
            node.func = ast.Name(f"__transform{len(self.calls) - 1}", ast.Load())
        elif isinstance(func, ast.Attribute) and name == "astype" and is_method:
            return call_node("__astype", func.value, *node.args, keywords=node.keywords)
        elif isinstance(func, ast.Name | ast.Attribute):
            # A column named C or years must not hide the function.
            by_name = isinstance(func, ast.Name) and name != "Q"
            found = call_node("__function", ast.Constant(name)) if by_name else func
            node.func = call_node("__record", ast.Constant(position_of(func)), found)
            node.func = call_node("__lag", node.func) if is_lag else node.func
        else:
            node.func = self.visit(func)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        """Route ``.dt``."""
        self.generic_visit(node)
        return call_node("__dt", node.value) if node.attr == "dt" else node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        """Route an operator."""
        name = f"__{type(node.op).__name__}"
        self.generic_visit(node)
        return call_node(name, node.left, node.right) if name in HELPERS else node


_NAN_TESTS = {"isna", "isnull", "isnan", "notna", "notnull", "isfinite"}
_NAN_FILLS = {
    "fillna", "nan_to_num", "ffill", "bfill", "interpolate", "combine_first", "dropna", "fmax",
    "fmin", "nanmax", "nanmin", "nanmean", "nanmedian", "nansum", "nanprod", "nanstd", "nanvar",
    "masked_invalid",
}  # fmt: skip
_DELIBERATE = _NAN_TESTS | _NAN_FILLS | ACROSS_ROWS
_NAN_OPTIONS = {"na", "fill_value", "na_value", "dummy_na", "skipna"}
_NAN_TEXT = ("nan", "None", "<NA>", "NaT")
_LIBRARIES = ("builtins", "math", "numpy", "pandas", "patsy", "scipy", "stqmle")
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div)
_ARRAYS = (np.ndarray, pd.Series, pd.DataFrame, pd.Index, pd.api.extensions.ExtensionArray)

# How firmly a row is lost. NaN that the code made can be guarded against, as in
# (x > 0) & (np.log(x) > 1); NaN in the data cannot, except by a test for it.
_VALID, _NAN_MADE, _NAN_IN_DATA = np.int8(0), np.int8(1), np.int8(2)


def _highest(losses: Iterable[Any]) -> Any:
    return functools.reduce(np.maximum, losses, _VALID)


def _arguments(call: ast.Call) -> list[ast.expr]:
    return [*call.args, *(each.value for each in call.keywords)]


def _is_user_function(function: Any) -> bool:
    """Whether something is a function from outside the libraries whose ways are known."""
    inner = getattr(function, "pyfunc", getattr(function, "func", function))
    if inspect.isfunction(inner):  # a lambda in the formula has no module
        return str(inner.__module__).partition(".")[0] not in _LIBRARIES
    module = getattr(function, "__module__", None) or "builtins"
    return callable(function) and module.partition(".")[0] not in _LIBRARIES


def _stands_for_nan(value: Any) -> bool:
    if isinstance(value, list | tuple | set | dict):
        return any(each is None or _stands_for_nan(each) for each in value)
    if isinstance(value, str):
        return value in _NAN_TEXT
    return value is not None and pd.api.types.is_scalar(value) and bool(pd.isna(value))


def _tested_for_nan(node: ast.AST) -> ast.AST | None:
    """Return ``x`` if the node is ``x.isna()``, ``x != x`` or the like."""
    if isinstance(node, ast.Compare) and ast.dump(node.left) == ast.dump(node.comparators[0]):
        return node.left
    return subject(node) if isinstance(node, ast.Call) and last_name(node) in _NAN_TESTS else None


class Trace:
    """The values of the steps of one run of a factor's code.

    Parameters
    ----------
    tree : ast.expr
        The code.
    n_rows : int
        The number of rows that it runs on.
    inputs : callable
        Returns the names that have a value for each row, as far as they are known.
    stateful : list of str
        The stateful transforms, which are given NaN wherever their argument is lost.

    Attributes
    ----------
    has_masked : bool
        Whether `masked` has replaced a value by NaN.
    """

    def __init__(
        self, tree: ast.expr, n_rows: int, inputs: Callable[[], list[Hashable]], stateful: list[str]
    ) -> None:
        self._tree, self._n_rows, self._inputs, self._stateful = tree, n_rows, inputs, stateful
        self._nodes = {
            position_of(node): node for node in ast.walk(tree) if isinstance(node, ast.expr)
        }
        subjects = filter(None, map(_tested_for_nan, self._nodes.values()))
        self._tested = {name for each in subjects for name in names_in(each)}
        self._values: dict[str, Any] = {}
        self._doubting = self.has_masked = False

    def record(self, place: str, value: Any) -> Any:
        """Keep the value of a step, and pass it on."""
        self._values[place] = value
        return value

    def masked(self, place: str, value: Any, truth_type: str) -> Any:
        """Return a step's value with NaN in its lost rows; booleans then take `truth_type`."""
        if not self._is_rows(value) or value.ndim > 1:
            return value
        if not (lost := self._status_not_shown(self._nodes[place]) > _VALID).any():
            return value
        column = pd.Series(value)
        self.has_masked |= bool(column[lost].notna().any())
        column = (column.astype(truth_type) if column.dtype.kind == "b" else column).mask(lost)
        return column if isinstance(value, pd.Series) else column.to_numpy(na_value=np.nan)

    def rows_resting_on_nan(self) -> np.ndarray:
        """Return the rows whose value rests on NaN, although it may not be NaN itself."""
        return np.broadcast_to(self._status_not_shown(self._tree) > _VALID, self._n_rows)

    def rows_possibly_filled(self) -> np.ndarray:
        """Return `rows_resting_on_nan`, and those that the user's function may have filled."""
        doubter = copy.copy(self)
        doubter._doubting = True
        return doubter.rows_resting_on_nan()

    def summaries(self, node: ast.AST | None = None) -> dict[str, Any]:
        """Return the single numbers, and dates as text, that the code computed from the rows."""
        node = node or self._tree
        if isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp) or not self._inputs_read(
            node
        ):
            return {}
        if isinstance(node, ast.expr):
            value = self.value(node)
            if isinstance(value, pd.Timestamp):
                return {position_of(node): value.isoformat()}
            if isinstance(value, int | float | np.integer | np.floating):
                return {position_of(node): np.asarray(value).item()}
        return dict(ChainMap(*map(self.summaries, ast.iter_child_nodes(node))))

    def value(self, node: ast.expr) -> Any:
        """Return the value of a step; None if it was not noted."""
        return self._values.get(position_of(node))

    def _inputs_read(self, node: ast.AST) -> set[Hashable]:
        return set(names_in(node)) & set(self._inputs())

    def _is_rows(self, value: Any) -> bool:
        return isinstance(value, _ARRAYS) and value.shape[:1] == (self._n_rows,)

    def _status_not_shown(self, node: ast.expr) -> Any:
        """Do as `_status`, but skip the outer steps that keep NaN anyway: often all of them."""
        if name_of(node) is not None:
            return _VALID
        if isinstance(node, ast.Call) and called(node) in ("I", "C") and node.args:
            return self._status_not_shown(node.args[0])
        if isinstance(node, ast.BinOp) and isinstance(node.op, _ARITHMETIC):
            return _highest([self._status_not_shown(node.left), self._status_not_shown(node.right)])
        return self._status(node)

    def _status(self, node: ast.AST) -> Any:
        """Return how firmly each row of a step is lost; one number stands for all rows."""
        if isinstance(node, ast.Lambda) or self._inputs_read(node) <= self._tested:
            return _VALID
        value = self.value(node) if isinstance(node, ast.expr) else None
        if not self._is_rows(value):
            is_summary = value is not None and pd.api.types.is_scalar(value)
            is_table = isinstance(value, _ARRAYS) and value.ndim < 2
            return _VALID if is_summary or is_table else self._status_of_inputs(node)
        assert isinstance(node, ast.expr)
        nan = self._nan_rows(node)
        if name_of(node) is not None:
            return nan * _NAN_IN_DATA
        return np.maximum(nan * _NAN_MADE, self._status_of_inputs(node))

    def _status_of_inputs(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Call):
            if self._is_deliberate(node):
                return _VALID
            if (chosen := self._status_of_choice(node)) is not None:
                return chosen
            if (own := self._status_of_user_call(node)) is not None:
                return own
        losses = [self._status(each) for each in ast.iter_child_nodes(node)]
        loss = _highest(losses)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
            for side, own in ((node.left, losses[0]), (node.right, losses[-1])):
                if (truth := self._truth(side)) is not None:
                    decides = (truth == isinstance(node.op, ast.BitOr)) & (own == _VALID)
                    loss = np.where(decides & (loss == _NAN_MADE), _VALID, loss)
        return loss

    def _is_deliberate(self, call: ast.Call) -> bool:
        name = last_name(call)
        if name in _DELIBERATE or called(call) in self._stateful or lag_argument(call):
            return True
        if any(each.arg in _NAN_OPTIONS for each in call.keywords):
            return True
        frame = self.value(subject(call) or call)
        if name in REDUCTIONS and isinstance(frame, pd.DataFrame):
            return bool(frame.isna().any(axis=None))  # pandas skips NaN across columns
        if name not in ("replace", "isin", "map") or not (given := _arguments(call)):
            return False
        wanted = given[-1 if called(call) == "np.isin" else 0]
        listed = filter(None, getattr(wanted, "keys", getattr(wanted, "elts", [wanted])))
        values = ([e.value] if isinstance(e, ast.Constant) else self.value(e) for e in listed)
        return any(map(_stands_for_nan, values))

    def _status_of_user_call(self, call: ast.Call) -> Any:
        """Return the loss of a call that runs the user's function; None for any other."""
        given = _arguments(call)
        if self._doubting or not any(
            _is_user_function(self.value(each)) for each in (call.func, *given)
        ):
            return None
        # It cannot answer for NaN that was gone before it was called.
        seen = [e for e in (subject(call), *given) if e and self._is_rows(self.value(e))]
        return _highest(self._status(each) * ~self._nan_rows(each) for each in seen)

    def _nan_rows(self, node: ast.expr) -> np.ndarray:
        cells = np.asarray(pd.isna(self.value(node)))
        return np.asarray(cells.any(axis=tuple(range(1, cells.ndim))))

    def _truth(self, node: ast.expr) -> np.ndarray | None:
        value = self.value(node)
        if self._is_rows(value) and value.ndim == 1 and value.dtype.kind == "b":
            return pd.Series(value).to_numpy(bool, na_value=False)
        return None

    def _status_of_choice(self, call: ast.Call) -> Any:
        """Return the loss of ``where``, ``mask`` or ``select``, which need one branch in a row."""
        name, first, given = last_name(call), subject(call), _arguments(call)
        if name not in ("where", "mask", "select") or first is None or not call.args:
            return None
        conditions, choices, otherwise = given[:1], given[1:2], given[2:3]
        if name == "select":
            if not all(isinstance(each, ast.List | ast.Tuple) for each in given[:2]):
                return None
            conditions, choices = (getattr(each, "elts", []) for each in given[:2])
        elif first is not given[0]:
            choices, otherwise = ([first], choices) if name == "where" else (choices, [first])
        loss = _highest(map(self._status, otherwise))
        for at, condition in reversed(list(enumerate(conditions))):
            if (truth := self._truth(condition)) is None:
                return None
            branch = np.where(truth, _highest(map(self._status, choices[at : at + 1])), loss)
            loss = np.maximum(branch, self._status(condition))
        return loss
