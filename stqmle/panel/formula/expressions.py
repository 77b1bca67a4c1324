"""One factor of a formula: Python code that learns from rows, then evaluates on any rows.

Learning takes an iterable of tables, so the rows need not be in memory together. What is learned
is plain state: which names are columns, which came from the caller, and the transforms' numbers.

Whether a factor's value in one row depends on other rows.

If it does, as ``x.shift()`` and ``x.rank()`` do, it may mean something else on new data or on one
chunk. Plain code is judged by its syntax. Any other, such as the user's own function, is tried: a
part of the rows must keep their values without the rest.
"""

from __future__ import annotations

import ast
import builtins
import contextlib
import copy
import hashlib
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from stqmle.errors import DataError, InputError, StqmleError, quietly, warn
from stqmle.panel.formula import factor_code, patsy_compat
from stqmle.panel.formula.factor_code import (
    HELPERS,
    RewrittenCode,
    Trace,
    call_node,
    called,
    compiled,
    lag_argument,
    name_of,
    names_in,
    split_arguments,
)
from stqmle.panel.formula.functions import (
    KINDS,
    SPLINES,
    Reference,
    Transform,
    in_calendar_of,
    new_transform,
    restore_transform,
    years,
)
from stqmle.panel.formula.values import FactorValues, read_values, row_values, same_values
from stqmle.panel.index.layout import Layout
from stqmle.panel.index.splag import RegressorLag
from stqmle.panel.sources.tables import FrameTable, Table, factorize
from stqmle.weights import Weights

_DEFAULTS = {**patsy_compat.BUILTINS, "np": np}
_FUNCTIONS = {**_DEFAULTS, "years": years}
_BATCH_ROWS = 250_000


class Expression:
    """The code of one factor, and what it has learned.

    Attributes
    ----------
    code, tree
        The code as patsy spells it, and parsed.
    columns : list
        The data columns that it reads.
    per_row : list
        The names from outside the data that hold a value for each row. Those are never saved.
    """

    def __init__(self, code: str) -> None:
        self.code = code
        self.columns: list[Hashable] = []
        self.per_row: list[str] = []
        self._references: dict[str, Reference] = {}
        self._stateful: list[str] = []
        self._transforms: list[Transform] = []
        # Numbers such as x.mean(), by their place in the code; see `evaluate_for_fit`.
        self._summaries: dict[str, Any] = {}
        self._only_on: str | None = None
        self._caller: Any = None  # the caller's names, while learning
        self._skips_lags = False
        try:
            self.tree = ast.parse(code, mode="eval").body
        except SyntaxError:
            raise DataError(
                f"{code!r} in the formula is not valid Python. Quote a column name that has "
                f"spaces or symbols, as in Q({code!r})."
            ) from None

    def learn(self, tables: Callable[[], Iterable[Table]], namespace: Any) -> None:
        """Learn the stateful transforms, innermost first, in one pass over `tables()` each.

        The caller's `namespace` stays in use until `detach`, which must follow an `evaluate`.
        """
        self._caller = namespace
        names = {called(node) for node in ast.walk(self.tree)}
        functions = {name: namespace.get(name, _DEFAULTS.get(name)) for name in names if name}
        self._stateful = sorted(n for n, f in functions.items() if patsy_compat.transform_class(f))
        for name, node in self._rewritten().calls:
            transform = new_transform(name, functions[name])
            memorize = compiled(call_node("__learn", *node.args, keywords=node.keywords))
            for table in tables():
                for slab in self._batches(table):
                    self._run(memorize, slab, __learn=transform.memorize_chunk)
            self._run("__finish()", FrameTable(pd.DataFrame()), __finish=transform.memorize_finish)
            self._transforms.append(transform)

    def detach(self) -> None:
        """Let go of the caller's namespace, keeping only the names that were used."""
        self._caller = None

    def evaluate(self, table: Table, categorical: bool | None = None) -> FactorValues:
        """Evaluate on some rows; `categorical` is what the factor is known to be, if it is."""
        return self._evaluate_with_trace(table, categorical)[0]

    def _evaluate_with_trace(
        self, table: Table, categorical: bool | None
    ) -> tuple[FactorValues, Trace]:
        program = compiled(self._rewritten().tree)
        if inputs := self._spline_inputs(table):
            codes, distinct = _distinct_rows(table, inputs)
            result, trace = self._run(program, distinct)
            basis = read_values(self.code, result, distinct.index).numbers()
            return FactorValues(codes, basis=basis), trace
        result, trace = self._run(program, table)
        if isinstance(self.tree, ast.Name) and not self._inputs():
            raise DataError(f"The formula's {table.not_found(self.code)}")
        values = read_values(self.code, result, table.index, categorical)
        if (lost := trace.rows_resting_on_nan() & ~values.missing).any() or trace.has_masked:
            values = values.without(lost)
            values = replace(values, dropped=values.missing if trace.has_masked else lost)
        return self._with_integer_levels(values, table), trace

    def evaluate_for_fit(self, table: Table) -> FactorValues:
        """Evaluate on the rows of the fit, and keep what later rows need.

        Numbers such as ``x.mean()`` keep the value that they have here. If the code uses other
        rows in any other way, these rows are remembered, so that `predict` can warn on any others.
        """
        values, trace = self._evaluate_with_trace(table, None)
        self._summaries = trace.summaries()
        known = self.uses_other_rows
        if known or (known is None and self._fails_trial(table, values)):
            self._only_on = "" if self.per_row else _fingerprint(table, self.columns)
        return values

    def trace(self, table: Table) -> Trace | None:
        """Run the code again, and return the value of each step; None for a plain spline."""
        return None if self._spline_inputs(table) else self._evaluate_with_trace(table, None)[1]

    def predict(self, table: Table, categorical: bool) -> FactorValues:
        """Evaluate on new rows, and warn if the code may mean something else there."""
        if self.uses_other_rows and self._only_on != _fingerprint(table, self.columns):
            warn(
                f"{self.code} depends on other rows, and is computed here from the new rows alone. "
                "That means what it did in the fit only if they include all the rows that it draws "
                "on, such as whole groups. Otherwise compute it as a column of the old and new "
                "rows together, and fit with that column."
            )
        return self.evaluate(table, categorical)

    @property
    def uses_other_rows(self) -> bool | None:
        """Whether a row's value depends on other rows; None if only a trial can tell."""
        if self._only_on is not None:
            return True
        return _other_rows_by_syntax(self.tree, self._inputs(), self._summaries, self._references)

    @property
    def learns_from_whole_columns(self) -> bool:
        """Whether a transform or contrast is given something computed from all rows."""
        in_options = _options_read_rows(self.tree, self.columns, self._summaries)
        return in_options or bool(self._stateful and self._summaries)

    def _fails_trial(self, table: Table, values: FactorValues) -> bool:
        if self.per_row or not len(table):
            return False
        # A lag finds its rows by label, so it means the same on any whole period.
        trial = Expression(self.code)
        vars(trial).update(vars(self), _caller=None, _skips_lags=True)
        evaluate = partial(trial.evaluate, categorical=values.levels is not None)
        values = evaluate(table) if self.lagged else values
        return _other_rows_by_trial(table, self.columns, values, evaluate)

    def _lag(self, table: Table, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        owner = getattr(function, "__self__", function)
        by_label = isinstance(owner, RegressorLag) or len(args) > 1 or "unit" in kwargs
        if self._skips_lags and by_label and isinstance(owner, RegressorLag | Weights):
            return (args[0] if args else kwargs["values"]) * 1.0
        if isinstance(function, RegressorLag):
            return function(table, *args, **kwargs)
        return function(*args, **kwargs)

    @property
    def lagged(self) -> list[ast.expr]:
        """What the code gives to ``splag()`` or ``W.lag()``."""
        return [each for each in map(lag_argument, ast.walk(self.tree)) if each is not None]

    @property
    def uses_model_weights(self) -> bool:
        """Whether the code calls ``splag()``, and that is not a function of the caller's."""
        calls = bool(factor_code.splag_arguments(self.tree))
        return calls and isinstance(self.names_used().get("splag"), RegressorLag)

    @property
    def uses_other_weights(self) -> bool:
        """Whether the code calls ``W.lag()``."""
        return len(self.lagged) > len(factor_code.splag_arguments(self.tree))

    def _with_integer_levels(self, values: FactorValues, table: Table) -> FactorValues:
        """Undo the conversion to float that missing values forced on an integer column."""
        levels = values.levels
        if not levels or not all(isinstance(each, float) and each.is_integer() for each in levels):
            return values
        tree = self.tree
        inner = tree.args[0] if isinstance(tree, ast.Call) and tree.args else tree
        as_read = name_of(inner) in self.columns and table.holds_integers(name_of(inner))
        if as_read or ast.unparse(inner).endswith(".astype(int)"):
            return replace(values, levels=tuple(int(level) for level in levels))
        return values

    def on_periods(self, layout: Layout, table: Table, like: FactorValues) -> FactorValues | None:
        """Evaluate a function of the time column alone on every period, skipped or not.

        `like` is its value on the rows of `table`.
        """
        if self.columns != [name := layout.time_name]:
            return None
        periods = in_calendar_of(layout.periods, factorize(table.column(name), "time")[1])
        every = FrameTable(pd.DataFrame({name: periods}))
        try:
            values = self.evaluate(every, like.levels is not None)
        except DataError:
            # The labels may differ in type from the column; those periods then stay unknown.
            return None
        if like.levels is not None:
            return values.recode(like.levels)
        return values if values.size == like.size else None

    @property
    def is_column(self) -> bool:
        """Whether the code is just the name of a column, quoted or not."""
        return name_of(self.tree) is not None

    def mentions(self) -> list[Hashable]:
        """Return the names in the code that could be columns, before any data are seen."""
        return names_in(self.tree)

    def _rewritten(self) -> RewrittenCode:
        return RewrittenCode(self.code, self._stateful, self._summaries)

    def _inputs(self) -> list[Hashable]:
        return [*self.columns, *self.per_row]

    def _spline_inputs(self, table: Table) -> list[Hashable]:
        """Return the columns of a spline in which no row depends on another; else nothing.

        Such a factor is wide and repetitive, so it is evaluated on its distinct rows only.
        """
        if called(self.tree) not in SPLINES or called(self.tree) not in self._stateful:
            return []
        calls = [n for n in ast.walk(self.tree) if isinstance(n, ast.Call) and called(n) in SPLINES]
        data, options = zip(*map(split_arguments, calls), strict=True)
        inputs = list(dict.fromkeys(name_of(each) for each in chain(*data) if each not in calls))
        read = {name for each in chain(*options) for name in names_in(each)} - {*inputs}
        return inputs if {*inputs} <= {*table.names} and read.isdisjoint(table.names) else []

    def _batches(self, table: Table) -> Iterator[Table]:
        inputs = self._spline_inputs(table)
        if not inputs or len(table) <= _BATCH_ROWS:
            yield table
            return
        frame = pd.DataFrame({name: table.column(name).array for name in inputs}, copy=False)
        for start in range(0, len(frame), _BATCH_ROWS):
            yield FrameTable(frame.iloc[start : start + _BATCH_ROWS])

    def _run(self, program: Any, table: Table, **extra: Any) -> tuple[Any, Trace]:
        transforms = {f"__transform{i}": each.transform for i, each in enumerate(self._transforms)}
        trace = Trace(self.tree, len(table), self._inputs, self._stateful)
        tracing = {"__record": trace.record, "__masked": trace.masked}
        lags = {"__lag": lambda function: partial(self._lag, table, function)}
        scope = _Scope(self, table, {**HELPERS, **tracing, **transforms, **lags, **extra})
        try:
            # Values that turn out NaN or infinite are reported later, with their rows.
            with np.errstate(all="ignore"):
                return eval(program, scope), trace
        except (StqmleError, MemoryError):
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {error}{patsy_compat.hints(self.code)}"
            raise DataError(f"{self.code} in the formula cannot be evaluated: {cause}") from error

    def _look_up(self, name: str, table: Table, is_function: bool = False) -> Any:
        learning = self._caller is not None
        defaults = _FUNCTIONS if is_function else _DEFAULTS
        readable = learning or name in self.columns or name in self.per_row
        if readable and name in table.names and not is_function:
            if name not in self.columns and learning:
                self.columns.append(name)
            return table.column(name)
        if name in self.columns and not is_function:
            raise DataError(f"The formula's {table.not_found(name)}")
        if learning and name in self._caller:
            value = self._caller[name]
            if not (is_function and name in defaults and not callable(value)):
                return self._remember(name, value, len(table))
        if name in self.per_row and not is_function:
            raise DataError(
                f"The formula took {name!r} from outside the data, with a value for each row of "
                f"the fit. To predict, give the new data a column {name!r}."
            )
        if name in self._references:
            return self._references[name].get()
        if name in defaults or hasattr(builtins, name):
            return defaults.get(name) or getattr(builtins, name)
        raise DataError(f"The formula's {table.not_found(name)}")

    def _remember(self, name: str, value: Any, n_rows: int) -> Any:
        shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", None)
        if isinstance(shape, tuple) and shape[:1] == (n_rows,):
            if name not in self.per_row:
                self.per_row.append(name)
        elif value is not _DEFAULTS.get(name, self):
            # Knots or a lookup table that the user later edits must not change predictions.
            editable = isinstance(value, list | dict | set | np.ndarray | pd.Series)
            self._references[name] = Reference(name, copy.copy(value) if editable else value)
        return value

    def names_used(self) -> dict[str, Any]:
        """Return the caller's functions and constants that the code uses, if at hand."""
        found = {}
        for name, reference in self._references.items():
            with contextlib.suppress(DataError):
                found[name] = reference.get()
        return found

    def use_names(self, values: dict[str, Any]) -> None:
        """Take what `names_used` returned, in another process."""
        self._references |= {name: Reference(name, value) for name, value in values.items()}

    def state(self) -> dict[str, Any]:
        """Return the plain form that `restore` reads."""
        return {
            "code": self.code,
            "columns": list(self.columns),
            "per_row": list(self.per_row),
            "references": {name: each.state() for name, each in self._references.items()},
            "stateful": list(self._stateful),
            "transforms": [each.state() for each in self._transforms],
            "summaries": dict(self._summaries),
            "only_on": self._only_on,
        }

    __getstate__ = state

    def __setstate__(self, state: dict[str, Any]) -> None:
        Expression.__init__(self, state["code"])
        self.columns, self.per_row = state["columns"], state["per_row"]
        self._references = {n: Reference(n, saved=s) for n, s in state["references"].items()}
        self._stateful = state["stateful"]
        self._transforms = [restore_transform(each) for each in state["transforms"]]
        self._summaries, self._only_on = state.get("summaries", {}), state.get("only_on")

    @classmethod
    def restore(cls, state: dict[str, Any]) -> Expression:
        """Return the expression that `state` was taken from."""
        (self := cls(state["code"])).__setstate__(state)
        return self


class _Scope(dict[str, Any]):
    """The names that a factor's code sees, found as it asks for them."""

    def __init__(self, expression: Expression, table: Table, fixed: dict[str, Any]) -> None:
        super().__init__(fixed, Q=lambda name: expression._look_up(name, table))
        self["__function"] = lambda name: expression._look_up(name, table, is_function=True)
        self._find = self["Q"]

    def __missing__(self, name: str) -> Any:
        return self._find(name)


def _distinct_rows(table: Table, names: list[Hashable]) -> tuple[np.ndarray, Table]:
    """Return each row's position among the distinct rows of some columns, and those rows."""
    columns = {name: table.column(name) for name in names}
    codes = np.zeros(len(table), dtype=np.intp)
    for name, column in columns.items():
        own, labels = factorize(column, repr(name))
        codes = pd.factorize(codes * (len(labels) + 1) + own + 1)[0]
    rows = np.empty(codes.max(initial=-1) + 1, dtype=np.intp)
    rows[codes] = np.arange(len(table))
    return codes, FrameTable(pd.DataFrame({n: each.array[rows] for n, each in columns.items()}))


_WITH_OPTIONS = ("C", "scale", *KINDS)
_BY_ROW = ("I", "Q", "abs", "years", "np.where", *_WITH_OPTIONS)
_OPERATIONS = ast.Name | ast.Constant | ast.BinOp | ast.UnaryOp | ast.Compare
_TRIAL_ROWS = 5_000


def _row_nodes(node: ast.AST, settled: Collection[str]) -> Iterator[ast.AST]:
    """Yield the nodes that make a row's value."""
    if isinstance(node, ast.expr) and factor_code.position_of(node) in settled:
        return
    yield node
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call) and factor_code.called(node) in _WITH_OPTIONS:
        children = list(factor_code.split_arguments(node)[0])
    elif isinstance(node, ast.Call) and _is_by_row(node, ()):
        children.remove(node.func)
    for child in children:
        yield from _row_nodes(child, settled)


def _is_by_row(node: ast.AST, replaced: Collection[str]) -> bool:
    if (name := factor_code.called(node)) is not None:
        ufunc = getattr(np, name[3:], None) if name.startswith("np.") else None
        known = name in _BY_ROW or (isinstance(ufunc, np.ufunc) and ufunc.signature is None)
        return known and name.partition(".")[0] not in replaced
    if isinstance(node, ast.Attribute):
        return "dt" in (node.attr, factor_code.last_name(node.value))
    if isinstance(node, ast.expr):
        return isinstance(node, _OPERATIONS)
    return not isinstance(node, ast.MatMult | ast.In | ast.NotIn)


def _other_rows_by_syntax(
    tree: ast.expr, inputs: Sequence[Hashable], settled: Collection[str], replaced: Collection[str]
) -> bool | None:
    """Say whether code uses other rows; None if it has to be tried.

    `settled` are the nodes that have become constants, and `replaced` the caller's own names.
    """
    steps = list(_row_nodes(tree, settled))
    for node in steps:
        is_method = isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute)
        if (
            is_method
            and factor_code.last_name(node) in factor_code.ACROSS_ROWS | factor_code.REDUCTIONS
        ):
            assert isinstance(node, ast.Call)
            across = any(each.arg == "axis" for each in node.keywords)
            if not across and factor_code.name_of(factor_code.subject(node) or node) in inputs:
                return True
    return False if all(_is_by_row(node, replaced) for node in steps) else None


def _options_read_rows(
    tree: ast.expr, inputs: Sequence[Hashable], settled: Collection[str]
) -> bool:
    """Whether knots, levels or another option are computed from the data."""
    calls = (
        n
        for n in ast.walk(tree)
        if isinstance(n, ast.Call) and factor_code.called(n) in _WITH_OPTIONS
    )
    options = (option for call in calls for option in factor_code.split_arguments(call)[1])
    return any(
        factor_code.name_of(n) in inputs for option in options for n in _row_nodes(option, settled)
    )


def _fingerprint(table: Table, names: Sequence[Hashable]) -> str:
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


def _other_rows_by_trial(
    table: Table,
    names: Sequence[Hashable],
    values: FactorValues,
    evaluate: Callable[[Table], FactorValues],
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
        if not same_values(row_values(alone), row_values(values, rows)):
            return True
    return False
