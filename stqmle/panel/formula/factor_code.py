"""The Python code of one factor: read as a syntax tree, rewritten, and followed as it runs.

A factor is one piece of code in a formula, such as ``I(rain > 0)``, and a *node* or *step* is any
part of its syntax tree (`ast`), such as ``rain`` or ``rain > 0``. Run as it stands, such code can
silently give a wrong regressor. Above all, ``NaN > 0`` is False and ``isin`` finds no NaN, which
puts a missing value in a real group. This module has three parts:

1. Small functions that read the tree. `called` and `last_name` give the function of a call, and
   `_arguments` its arguments in the order written, keywords last. Its `subject` is what it acts on:
   the ``x`` of ``x.f(a)`` or ``f(x, a)``. `position_of` gives a step's place in the code, as text
   that serves as its key. ``Q("a b")`` is patsy's way to quote a column name, ``I(x)`` is ``x``,
   and ``C(x)`` is ``x`` as categories. ``splag(x)`` and ``W.lag(x)`` are spatial lags, W x. A
   *stateful transform*, such as ``center`` or a spline, learns from the rows of the fit.
2. `RewrittenCode` changes the tree so that the value of each step is recorded, and so that some
   operations go through safer helpers, whose names start with two underscores.
3. A `Trace` holds the values recorded in one run of the code (`_tree`) on n rows, and finds from
   them the rows whose result *rests on NaN*: it was computed from a missing value, whether or not
   it is NaN itself. Those rows are then made missing. Steps and their values are kept in `_nodes`
   and `_values`, by position. ``_inputs()`` gives the names that have a value for each row, and
   `_tested_names` those that the code itself tests for NaN, as ``x.isna()`` does.

Some steps draw on other rows: a transform, a lag, a mean or a shift. For them it would be too late
to act at the end: in ``(x > 0).mean()`` the False of ``NaN > 0`` would have entered the mean. So
their subject is *masked* while the code runs: `Trace.masked` sets its rows that rest on NaN to NaN,
and `has_masked` notes that a value was replaced.

The trace gives each row of each step a *status*: 0 (`_VALID`), 1 (`_NAN_MADE`) if it rests on a NaN
that the code made, as ``np.log(-1)`` does, or 2 (`_NAN_IN_DATA`) if on a NaN in the data. A status
is an (n,) array, or one number for all rows. A step has the highest status of the steps that it
needs, unless it deals with NaN on purpose, as ``fillna`` does. The two kinds differ in that a
condition can guard against the first, as in ``(x > 0) & (np.log(x) > 1)``. The user's own function
is *trusted*: a value that it makes from NaN is kept, with a warning. To find the rows for that
warning, the statuses are computed once more with `_trusts_user_functions` set to False.

A *summary* is a step that reduces the rows to one number, such as ``x.mean()``. Its value in the
fit is saved, and takes the step's place on new rows.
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


# Reading the tree


def position_of(node: ast.expr) -> str:
    """Return a name for a node, made of its type and its position in the code's text.

    It is the same whenever the code is parsed, so it serves as the key of a step's recorded value.
    Saved models hold these keys for their summaries: the form must not change.
    """
    position = node.lineno, node.col_offset, node.end_lineno, node.end_col_offset
    return f"{type(node).__name__} {position}"


def called(node: ast.AST) -> str | None:
    """Return the function that a node calls, as written: "np.log". None if it is not a call.

    By this text the checks recognise ``C``, ``splag``, the splines and other known functions.
    """
    return ast.unparse(node.func) if isinstance(node, ast.Call) else None


def last_name(node: ast.AST) -> str:
    """Return "log" for ``log``, ``np.log``, ``x.log`` or a call of one; else an empty string.

    An operation such as ``mean`` is thus recognised whether it is a function or a method.
    """
    node = node.func if isinstance(node, ast.Call) else node
    return getattr(node, "attr", getattr(node, "id", ""))


def name_of(node: ast.AST) -> Hashable | None:
    """Return "x" if a node is just ``x`` or ``Q("x")``, and so could be a column; else None."""
    if isinstance(node, ast.Call) and called(node) == "Q" and len(node.args) == 1:
        return node.args[0].value if isinstance(node.args[0], ast.Constant) else None
    return node.id if isinstance(node, ast.Name) else None


def names_in(tree: ast.AST) -> list[Hashable]:
    """Return the distinct names in some code that could be columns: all but functions and np.

    They tell which data a factor, or one step of it, depends on, without running it.
    """
    nodes = list(ast.walk(tree))
    functions = [node.func for node in nodes if isinstance(node, ast.Call)]
    names = (name_of(node) for node in nodes if node not in functions)
    return [name for name in dict.fromkeys(names) if name not in (None, "np")]


def subject(call: ast.Call) -> ast.expr | None:
    """Return what a call acts on: ``x`` in ``x.f(a)``, ``f(x, a)`` and ``np.f(x, a)``.

    Methods and functions can then be treated alike. A function without positional arguments gives
    None.
    """
    func = call.func
    if isinstance(func, ast.Attribute) and name_of(func.value) not in _MODULES:
        return func.value
    return call.args[0] if call.args else None


def _arguments(call: ast.Call) -> list[ast.expr]:
    """Return all the arguments of a call: the positional ones, then the values of its keywords.

    NaN can enter a call through any of them, however it was passed.
    """
    return [*call.args, *(keyword.value for keyword in call.keywords)]


def split_arguments(call: ast.Call) -> tuple[list[ast.expr], list[ast.expr]]:
    """Split the arguments of ``C()`` or a stateful transform into its data and its options.

    The data have a value for each row: ``x`` in ``bs(x, df=4)``, and every positional argument of
    the tensor product ``te``. The options, such as knots or levels, hold for all rows.
    """
    n_data = len(call.args) if called(call) == "te" else 1
    return call.args[:n_data], [*call.args[n_data:], *(keyword.value for keyword in call.keywords)]


def lag_argument(node: ast.AST) -> ast.expr | None:
    """Return ``x`` if the node is the spatial lag ``splag(x)`` or ``W.lag(x, ...)``; else None.

    Lags must be recognised because they read other units' rows. ``x`` may be given as ``values=``.
    """
    if not isinstance(node, ast.Call):
        return None
    if called(node) != "splag" and getattr(node.func, "attr", None) != "lag":
        return None
    given = [*node.args, *(keyword.value for keyword in node.keywords if keyword.arg == "values")]
    return given[0] if given else None


def splag_arguments(tree: ast.AST) -> list[ast.expr]:
    """Return the ``x`` of each ``splag(x)`` in some code, the outermost first.

    ``splag`` needs the model's W, so the data are first read with each ``x`` in place of its lag.
    """
    arguments = (lag_argument(node) for node in ast.walk(tree) if called(node) == "splag")
    return [argument for argument in arguments if argument is not None]


def without_identity(node: ast.expr) -> str:
    """Return a node's text with one spelling for ``x``, ``I(x)`` and ``Q("x")``.

    By it the term ``I(a * b)`` is found to be the variable of the lag ``splag(a * b)``.
    """
    if isinstance(node, ast.Call) and called(node) == "I" and len(node.args) == 1:
        return without_identity(node.args[0])
    return ast.unparse(node) if name_of(node) is None else str(name_of(node))


# Rewriting the tree


def _without_overflow(operation: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    """Return ``operation(left, right)``, in floats if the result does not fit its integer type.

    NumPy's integers wrap round silently, as they would in ``year ** 6``.
    """
    result = operation(left, right)
    if getattr(getattr(result, "dtype", None), "kind", None) != "i":
        return result
    in_floats = operation(left * 1.0, right)
    limit = 2.0 ** (8 * result.dtype.itemsize - 1)  # the least that the signed type cannot hold
    return in_floats if np.any(abs(in_floats) >= limit) else result


def _astype(value: Any, *args: Any, **kwargs: Any) -> Any:
    """Return ``value.astype(...)``, but let ``.astype(int)`` pass missing values.

    Rewritten code calls this in place of the method. pandas would raise, so that one gap would stop
    the fit. Here the other values are truncated as asked, and held as floats beside NaN.
    """
    if isinstance(value, pd.Series) and value.dtype.kind in "fb" and value.hasnans and args:
        wanted = pd.api.types.pandas_dtype(args[0])
        if isinstance(wanted, np.dtype) and wanted.kind in "iu":
            integers = value.fillna(value.dtype.type(0)).astype(wanted)
            return integers.astype(float).mask(value.isna())
    return value.astype(*args, **kwargs)


def _condition(value: Any) -> Any:
    """Return the condition of ``np.where`` with False for pd.NA, on which NumPy would raise.

    The trace makes such rows missing afterwards, whichever branch they took.
    """
    nullable = isinstance(getattr(value, "dtype", None), pd.BooleanDtype)
    return value.fillna(False) if nullable else value


HELPERS = {
    "__condition": _condition,
    "__Mult": functools.partial(_without_overflow, operator.mul),
    "__Pow": functools.partial(_without_overflow, operator.pow),
    "__astype": _astype,
    "__dt": DateFields,
    "__timestamp": pd.Timestamp,
}
"""The helpers of rewritten code that are the same in every run.

`Expression` supplies the others: ``__record`` and ``__masked`` from its `Trace`, ``__function``,
``__lag``, and ``__transform0`` onwards.
"""

_RECORDED = (
    ast.Name, ast.Call, ast.Attribute, ast.Subscript, ast.Lambda, ast.BinOp, ast.UnaryOp,
    ast.Compare, ast.ListComp,
)  # fmt: skip


def call_node(name: str, *args: ast.expr, keywords: Iterable[ast.keyword] = ()) -> ast.Call:
    """Return the syntax tree of ``name(*args, **keywords)``, to make the code call a helper."""
    return ast.Call(ast.Name(name, ast.Load()), list(args), list(keywords))


def compiled(node: ast.expr) -> Any:
    """Compile a factor's rewritten tree for `eval`. Its new nodes first need line numbers."""
    return compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")


class RewrittenCode(ast.NodeTransformer):
    """A factor's code, changed to record each step and to call helpers where Python would mislead.

    Attributes
    ----------
    tree : ast.expr
        The new code.
    calls : list
        The name and call of each stateful transform, innermost first. The j-th now calls
        ``__transform<j>``.
    """

    def __init__(self, code: str, stateful: Iterable[str], summaries: Mapping[str, Any]) -> None:
        """Parse a factor's `code` and rewrite it, leaving the result in `tree`.

        `stateful` names the functions that are stateful transforms. Each call of one is listed in
        `calls`, innermost first, which is the order in which they must learn. `summaries` has the
        saved number, or date as text, for each step that it replaces, by the step's `position_of`.
        """
        self._stateful = set(stateful)
        self._summaries = summaries
        self.calls: list[tuple[str, ast.Call]] = []
        self.tree: ast.expr = self.visit(ast.parse(code, mode="eval").body)

    def visit(self, node: ast.AST) -> Any:
        """Rewrite a step as ``__record(position, step)``, so that the trace learns its value.

        The steps inside it are rewritten first. A summary becomes its saved number or date instead.
        Only the kinds of node in `_RECORDED` are recorded; constants and lists, for example, are
        not.
        """
        if not isinstance(node, _RECORDED):
            return super().visit(node)
        if isinstance(getattr(node, "ctx", None), ast.Store):  # the variable of a comprehension
            return node
        position = position_of(node)
        rewritten = super().visit(node)
        if position in self._summaries:
            saved = ast.Constant(self._summaries[position])
            return call_node("__timestamp", saved) if isinstance(saved.value, str) else saved
        return call_node("__record", ast.Constant(position), rewritten)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Rewrite a call: its arguments, and then the way that its function is found.

        The subject of a stateful transform, a spatial lag, a reduction or a shift is wrapped in
        ``__masked``, so that no value that rests on NaN enters a mean or moves to another row.

        The j-th stateful transform then calls ``__transform<j>``, the object that learns for it.
        ``x.astype`` and the condition of ``np.where`` go through helpers that accept missing
        values. Any other named function is recorded, so that the trace can tell the user's own. A
        spatial lag goes through ``__lag``, which also hands ``splag`` the table of data, since it
        needs each row's unit and period to find the neighbours.
        """
        func, name = node.func, last_name(node)
        is_stateful = isinstance(func, ast.Name) and name in self._stateful
        is_lag = lag_argument(node) is not None
        lags_first_argument = is_lag and bool(node.args)
        acted_on = node.args[0] if lags_first_argument else subject(node)
        is_method = isinstance(func, ast.Attribute) and func.value is acted_on

        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if isinstance(func, ast.Attribute):
            func.value = self.visit(func.value)
        if acted_on and (is_stateful or lags_first_argument or name in ACROSS_ROWS | REDUCTIONS):
            position = ast.Constant(position_of(acted_on))
            # The last argument is the dtype in which booleans are to hold NaN. Before a method they
            # stay true or false, in pandas' nullable type; a function needs numbers.
            if isinstance(func, ast.Attribute) and is_method:
                func.value = call_node("__masked", position, func.value, ast.Constant("boolean"))
            elif not isinstance(acted_on, ast.Starred):  # ``*args`` is not one column
                as_floats = ast.Constant("float64")
                node.args[0] = call_node("__masked", position, node.args[0], as_floats)
        if name == "where" and node.args and not is_method:
            node.args[0] = call_node("__condition", node.args[0])

        if is_stateful:
            node.func = ast.Name(f"__transform{len(self.calls)}", ast.Load())
            self.calls.append((name, node))
        elif isinstance(func, ast.Attribute) and name == "astype" and is_method:
            return call_node("__astype", func.value, *node.args, keywords=node.keywords)
        elif isinstance(func, ast.Name | ast.Attribute):
            if isinstance(func, ast.Name) and name != "Q":
                # A column named C or years must not hide the function. Q needs no such look-up, as
                # the running code is given it directly.
                node.func = call_node("__function", ast.Constant(name))
            node.func = call_node("__record", ast.Constant(position_of(func)), node.func)
            if is_lag:
                node.func = call_node("__lag", node.func)
        else:
            node.func = self.visit(func)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        """Rewrite ``x.dt`` as ``__dt(x)``, and leave any other attribute as it is.

        Unlike pandas' own, that helper also gives the month or season of a climate model's dates.
        """
        self.generic_visit(node)
        return call_node("__dt", node.value) if node.attr == "dt" else node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        """Rewrite ``a * b`` and ``a ** b`` as calls of helpers whose integers cannot overflow."""
        helper = f"__{type(node.op).__name__}"
        self.generic_visit(node)
        return call_node(helper, node.left, node.right) if helper in HELPERS else node


# Following NaN through a run

_VALID, _NAN_MADE, _NAN_IN_DATA = np.int8(0), np.int8(1), np.int8(2)

_NAN_TESTS = {"isna", "isnull", "isnan", "notna", "notnull", "isfinite"}
_NAN_FILLS = {
    "fillna", "nan_to_num", "ffill", "bfill", "interpolate", "combine_first", "dropna", "fmax",
    "fmin", "nanmax", "nanmin", "nanmean", "nanmedian", "nansum", "nanprod", "nanstd", "nanvar",
    "masked_invalid",
}  # fmt: skip
_HANDLES_NAN = _NAN_TESTS | _NAN_FILLS | ACROSS_ROWS
_NAN_OPTIONS = {"na", "fill_value", "na_value", "dummy_na", "skipna"}
_NAN_TEXT = ("nan", "None", "<NA>", "NaT")
_LIBRARIES = ("builtins", "math", "numpy", "pandas", "patsy", "scipy", "stqmle")
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div)
_ARRAYS = (np.ndarray, pd.Series, pd.DataFrame, pd.Index, pd.api.extensions.ExtensionArray)


def _highest(statuses: Iterable[Any]) -> Any:
    """Return each row's highest status among several steps, as a step that needs them all has.

    Without any steps, all rows are valid.
    """
    return functools.reduce(np.maximum, statuses, _VALID)


def _is_user_function(function: Any) -> bool:
    """Return whether a value is a function from outside NumPy, pandas and the like.

    How such a function treats NaN is not known. ``np.vectorize`` and ``functools.partial`` are
    judged by the function that they wrap.
    """
    inner = getattr(function, "pyfunc", getattr(function, "func", function))
    if inspect.isfunction(inner):  # a lambda in the formula has no module
        return str(inner.__module__).partition(".")[0] not in _LIBRARIES
    module = getattr(function, "__module__", None) or "builtins"
    return callable(function) and module.partition(".")[0] not in _LIBRARIES


def _stands_for_nan(value: Any) -> bool:
    """Return whether a value is NaN or its text, or a collection that holds one of them or None.

    Code that names NaN, as ``x.replace(np.nan, 0)`` does, deals with it on purpose.
    """
    if isinstance(value, list | tuple | set | dict):
        return any(item is None or _stands_for_nan(item) for item in value)
    if isinstance(value, str):
        return value in _NAN_TEXT
    return value is not None and pd.api.types.is_scalar(value) and bool(pd.isna(value))


def _tested_for_nan(node: ast.AST) -> ast.AST | None:
    """Return ``x`` if the node tests it for NaN, as ``x.isna()`` and ``x != x`` do; else None.

    Code with such a test deals with the NaN in ``x`` itself, so those rows are not made missing.
    """
    # Comparing a step with itself has no use but to find NaN, so any operator counts. `ast.dump`
    # gives equal text for equal code.
    if isinstance(node, ast.Compare) and ast.dump(node.left) == ast.dump(node.comparators[0]):
        return node.left
    return subject(node) if isinstance(node, ast.Call) and last_name(node) in _NAN_TESTS else None


def _branches(call: ast.Call) -> tuple[list[ast.expr], list[ast.expr], list[ast.expr]] | None:
    """Return the parts of a call that chooses between values row by row; None for any other call.

    They are the conditions, the value chosen under each, and the value otherwise (a list of at
    most one), for ``np.where(c, a, b)``, ``a.where(c, b)``, ``b.mask(c, a)`` and
    ``np.select([c], [a], b)`` with its lists written out. They are needed because a NaN in a branch
    that a row does not take must not make the row missing.
    """
    name, acted_on, given = last_name(call), subject(call), _arguments(call)
    if name not in ("where", "mask", "select") or acted_on is None or not call.args:
        return None
    if name == "select":
        if not all(isinstance(argument, ast.List | ast.Tuple) for argument in given[:2]):
            return None
        conditions, choices = (getattr(argument, "elts", []) for argument in given[:2])
        return conditions, choices, given[2:3]
    if acted_on is given[0]:  # the function np.where, whose subject is its first argument
        return given[:1], given[1:2], given[2:3]
    if name == "where":
        return given[:1], [acted_on], given[1:2]
    return given[:1], given[1:2], [acted_on]


class Trace:
    """The values of the steps of one run of a factor's code.

    Attributes
    ----------
    has_masked : bool
        Whether `masked` has replaced a value by NaN.
    """

    def __init__(
        self, tree: ast.expr, n_rows: int, inputs: Callable[[], list[Hashable]], stateful: list[str]
    ) -> None:
        """Prepare to record one run of the code `tree` on `n_rows` rows.

        ``inputs()`` returns the names that have a value for each row, which become known as the
        code runs. `stateful` names the stateful transforms, whose subject is masked, so that NaN
        need not be traced through them. A column that the code tests for NaN anywhere is noted
        here, and its NaN are left to the code.
        """
        self._tree = tree
        self._n_rows = n_rows
        self._inputs = inputs
        self._stateful = stateful
        steps = (node for node in ast.walk(tree) if isinstance(node, ast.expr))
        self._nodes = {position_of(node): node for node in steps}
        tested = filter(None, map(_tested_for_nan, self._nodes.values()))
        self._tested_names = {name for node in tested for name in names_in(node)}
        self._values: dict[str, Any] = {}
        self._trusts_user_functions = True
        self.has_masked = False

    def record(self, position: str, value: Any) -> Any:
        """Keep the value of the step at `position`, and return it so that the code runs on."""
        self._values[position] = value
        return value

    def value(self, node: ast.expr) -> Any:
        """Return the value that a step had in this run, to look for NaN or a mistake in it.

        It is None if the step was not recorded, as a constant is not.
        """
        return self._values.get(position_of(node))

    def masked(self, position: str, value: Any, boolean_type: str) -> Any:
        """Return the `value` of the step with the key `position`, with NaN where it rests on NaN.

        Rewritten code calls this before a mean, a shift or the like, which would carry a spurious
        value into other rows. Anything but one column of n rows is returned as it is. `has_masked`
        notes whether a value was replaced, so that the user can be told of the rows that it costs.

        NumPy's booleans cannot hold NaN, so they take the dtype `boolean_type`. That is pandas'
        nullable "boolean" if a method is called on them, so that ``(x > 0).shift()`` is still true
        or false, and "float64" if they are passed to a function, which needs numbers.
        """
        if not self._is_rows(value) or value.ndim > 1:
            return value
        on_nan = self._status_not_shown(self._nodes[position]) > _VALID
        if not on_nan.any():
            return value
        column = pd.Series(value)
        self.has_masked |= bool(column[on_nan].notna().any())
        if column.dtype.kind == "b":
            column = column.astype(boolean_type)
        column = column.mask(on_nan)
        return column if isinstance(value, pd.Series) else column.to_numpy(na_value=np.nan)

    def rows_resting_on_nan(self) -> np.ndarray:
        """Return the (n,) mask of the rows to make missing, as their result rests on NaN.

        Rows whose result is NaN anyway need not be in it. So only the NaN that the result does not
        show are traced: those that some step, such as a comparison, has turned into a value.
        """
        return np.broadcast_to(self._status_not_shown(self._tree) > _VALID, self._n_rows)

    def rows_possibly_filled(self) -> np.ndarray:
        """Return the (n,) mask of the rows that rest on NaN if user functions are not trusted.

        It adds the rows where such a function was given NaN. If they are still in the fit, the
        function may have filled them by accident, which deserves a warning.
        """
        distrustful = copy.copy(self)
        distrustful._trusts_user_functions = False
        return distrustful.rows_resting_on_nan()

    def summaries(self, node: ast.AST | None = None) -> dict[str, Any]:
        """Return the summaries within a step, by default the whole code, by their `position_of`.

        They are the outermost steps that read a column and gave one number or one date, which is
        kept as text. With them, ``x - x.mean()`` subtracts the mean of the fit on new rows too.
        Lambdas and comprehensions are not searched, since a step in them runs many times and has no
        single value.
        """
        node = node or self._tree
        runs_repeatedly = isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp)
        if runs_repeatedly or not self._inputs_read(node):
            return {}
        if isinstance(node, ast.expr):
            value = self.value(node)
            if isinstance(value, pd.Timestamp):
                return {position_of(node): value.isoformat()}
            if isinstance(value, int | float | np.integer | np.floating):
                return {position_of(node): np.asarray(value).item()}
        in_children = map(self.summaries, ast.iter_child_nodes(node))
        return dict(ChainMap(*in_children))  # merged into one dict

    def _inputs_read(self, node: ast.AST) -> set[Hashable]:
        """Return the columns, and other names with a value for each row, that a step reads.

        A step that reads none is a constant: it is no summary, and no row of it rests on NaN.
        """
        return set(names_in(node)) & set(self._inputs())

    def _is_rows(self, value: Any) -> bool:
        """Return whether a step's value is an array with one entry for each of the n rows.

        Only then can NaN in it be traced to rows, as it cannot in a number or a list of knots.
        """
        return isinstance(value, _ARRAYS) and value.shape[:1] == (self._n_rows,)

    def _nan_rows(self, node: ast.expr) -> np.ndarray:
        """Return the (n,) mask of the rows in which a step's recorded value has any NaN.

        A step's status starts from these rows. The value must have n rows, of any width.
        """
        is_nan = np.asarray(pd.isna(self.value(node)))
        return np.asarray(is_nan.any(axis=tuple(range(1, is_nan.ndim))))

    def _truth(self, node: ast.expr) -> np.ndarray | None:
        """Return the (n,) booleans of a condition, with False for NA; None for any other step.

        They tell which branch of a ``where`` each row took, or which side decided an ``&``.
        """
        value = self.value(node)
        if self._is_rows(value) and value.ndim == 1 and value.dtype.kind == "b":
            return pd.Series(value).to_numpy(bool, na_value=False)
        return None

    def _status_not_shown(self, node: ast.expr) -> Any:
        """Return a step's status as `_status` does, but ignoring NaN that its value shows anyway.

        Those rows are missing already. A plain column, ``I()``, ``C()`` and arithmetic all pass NaN
        on, so only the other steps inside them can turn a NaN into a value. Most factors have no
        such step, and then no row is examined, which saves a pass over the data.
        """
        if name_of(node) is not None:
            return _VALID
        if isinstance(node, ast.Call) and called(node) in ("I", "C") and node.args:
            return self._status_not_shown(node.args[0])
        if isinstance(node, ast.BinOp) and isinstance(node.op, _ARITHMETIC):
            return _highest([self._status_not_shown(node.left), self._status_not_shown(node.right)])
        return self._status(node)

    def _status(self, node: ast.AST) -> Any:
        """Return 0 for a step's valid rows, 1 if the code made a NaN, and 2 if the data held one.

        The NaN may be in the step's own value, or in any step that it needs. A step is valid
        throughout if it is a lambda, if the code tests all its columns for NaN, or if its value is
        one number or a lookup table (a vector of another length than n), which belongs to no row.
        Any other value without n rows, such as a groupby, has the status of the steps inside it.
        """
        if isinstance(node, ast.Lambda) or self._inputs_read(node) <= self._tested_names:
            return _VALID
        value = self.value(node) if isinstance(node, ast.expr) else None
        if not self._is_rows(value):
            is_scalar = value is not None and pd.api.types.is_scalar(value)
            is_lookup_table = isinstance(value, _ARRAYS) and value.ndim < 2
            return _VALID if is_scalar or is_lookup_table else self._inherited_status(node)
        assert isinstance(node, ast.expr)
        is_nan = self._nan_rows(node)
        if name_of(node) is not None:
            return np.where(is_nan, _NAN_IN_DATA, _VALID)
        return np.maximum(np.where(is_nan, _NAN_MADE, _VALID), self._inherited_status(node))

    def _inherited_status(self, node: ast.AST) -> Any:
        """Return the status that each row of a step takes over from the steps directly inside it.

        As a rule that is the highest of theirs. The exceptions are calls that deal with NaN on
        purpose, that choose one branch or that run the user's function, and ``&`` and ``|``: where
        a valid side decides the result alone, a NaN that the other side made does not count.
        """
        if isinstance(node, ast.Call):
            if self._handles_nan(node):
                return _VALID
            if (status := self._status_of_choice(node)) is not None:
                return status
            if (status := self._status_of_user_call(node)) is not None:
                return status
        statuses = [self._status(child) for child in ast.iter_child_nodes(node)]
        status = _highest(statuses)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
            decisive_value = isinstance(node.op, ast.BitOr)  # True decides |, and False decides &
            for side, side_status in ((node.left, statuses[0]), (node.right, statuses[-1])):
                if (truth := self._truth(side)) is not None:
                    decides = (truth == decisive_value) & (side_status == _VALID)
                    status = np.where(decides & (status == _NAN_MADE), _VALID, status)
        return status

    def _handles_nan(self, call: ast.Call) -> bool:
        """Return whether a call deals with NaN on purpose, so that its result can be believed.

        The rows of such a call do not inherit the status of its arguments. There are four kinds:

        - a test for NaN or a filling of it, such as ``isna`` and ``fillna``;
        - a shift, stateful transform or spatial lag. Its subject was masked, so it sees every NaN,
          and passes it on to the right rows itself;
        - a call with an option such as ``na=``, or with NaN among the values to replace or match;
        - a reduction of a frame that has NaN, which pandas skips. If the frame shows no NaN, none
          is skipped, but it may still rest on NaN as ``frame > 0`` does, and so must be traced.
        """
        name = last_name(call)
        # `_HANDLES_NAN` names the tests, the fills, and the shifts and their like.
        if name in _HANDLES_NAN or called(call) in self._stateful or lag_argument(call):
            return True
        if any(keyword.arg in _NAN_OPTIONS for keyword in call.keywords):
            return True
        acted_on = self.value(subject(call) or call)
        if name in REDUCTIONS and isinstance(acted_on, pd.DataFrame):
            return bool(acted_on.isna().any(axis=None))  # pandas skips NaN across columns
        return name in ("replace", "isin", "map") and self._names_nan(call)

    def _names_nan(self, call: ast.Call) -> bool:
        """Return whether NaN is among the values that ``replace``, ``isin`` or ``map`` seeks.

        If so, as in ``x.replace(np.nan, 0)``, the user has said what NaN means, and its rows stay.
        """
        given = _arguments(call)
        if not given:
            return False
        sought = given[-1 if called(call) == "np.isin" else 0]
        if isinstance(sought, ast.Dict):
            items = [key for key in sought.keys if key is not None]  # ``**other`` has no key
        elif isinstance(sought, ast.List | ast.Tuple | ast.Set):
            items = sought.elts
        else:
            items = [sought]
        # A constant is put in a list, in which None counts as NaN too.
        values = ([i.value] if isinstance(i, ast.Constant) else self.value(i) for i in items)
        return any(map(_stands_for_nan, values))

    def _status_of_user_call(self, call: ast.Call) -> Any:
        """Return the status of each row of a call that runs a user function; None for other calls.

        The function may be the one called, or an argument, as in ``x.map(f)``. Where its subject or
        an argument is NaN, it could see that and is trusted to have dealt with it: that argument
        counts as valid. It cannot answer for NaN that an earlier step turned into a value, so other
        rows keep the argument's status. Each row then gets the highest status among the arguments.

        In the second computation, which finds the rows to warn about, user functions are not
        trusted. The result is then None, so that the call is traced like any other.
        """
        given = _arguments(call)
        if not self._trusts_user_functions:
            return None
        if not any(_is_user_function(self.value(node)) for node in (call.func, *given)):
            return None
        return _highest(
            np.where(self._nan_rows(node), _VALID, self._status(node))
            for node in (subject(call), *given)
            if node and self._is_rows(self.value(node))
        )

    def _status_of_choice(self, call: ast.Call) -> Any:
        """Return the status of each row of ``where``, ``mask`` or ``select``; None for other calls.

        A row needs only the conditions up to the first that holds, and the branch that it takes.
        So ``np.where(x > 0, np.log(x), 0)`` is valid where x is negative, but not where x is NaN.
        The result is None too if a condition is not one boolean for each row (a number, say, or a
        lambda). The branch taken is then unknown, and the call is traced like any other.
        """
        branches = _branches(call)
        if branches is None:
            return None
        # A value may be left out, as in ``x.where(c)`` and ``x.mask(c)``. So `otherwise`, and the
        # slice of `choices` below, are lists of one step or none, and none counts as valid.
        conditions, choices, otherwise = branches
        status = _highest(map(self._status, otherwise))
        # From the last condition back, so that the first one that holds has the last word.
        for j, condition in reversed(list(enumerate(conditions))):
            truth = self._truth(condition)
            if truth is None:
                return None
            if_chosen = _highest(map(self._status, choices[j : j + 1]))
            status = np.maximum(np.where(truth, if_chosen, status), self._status(condition))
        return status
