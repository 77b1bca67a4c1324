"""One factor of a formula: Python code that learns from rows, then evaluates on any rows.

Learning takes an iterable of tables, so the rows need not be in memory together. What is learned
is plain state: which names are columns, which came from the caller, and the transforms' numbers.
"""

from __future__ import annotations

import ast
import builtins
import contextlib
import copy
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stqmle.errors import DataError, StqmleError
from stqmle.panel.formula import patsy_compat
from stqmle.panel.formula.references import Reference
from stqmle.panel.formula.values import Values, read_values
from stqmle.panel.sources.cleaning import factorize
from stqmle.panel.tables import FrameTable, Table
from stqmle.panel.transforms import SPLINES, Transform, new_transform, restore_transform

_DEFAULTS = {**patsy_compat.BUILTINS, "np": np}
_HANDLES_NAN = {"isna", "isnull", "isnan", "notna", "notnull", "isfinite", "fillna", "nan_to_num"}
_SLAB_ROWS = 250_000


def _widening(operation: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Make an operator fall back on floats where int64 would wrap round, as in year ** 6."""

    def apply(left: Any, right: Any) -> Any:
        result = operation(left, right)
        if getattr(getattr(result, "dtype", None), "kind", None) != "i":
            return result
        wide = operation(left * 1.0, right)
        return wide if np.any(abs(wide) >= 2.0**63) else result

    return apply


_OPERATORS = {"__Mult": _widening(operator.mul), "__Pow": _widening(operator.pow)}


class _Rewriter(ast.NodeTransformer):
    """Route stateful calls, products and powers through objects in the scope."""

    def __init__(self, stateful: Iterable[str]) -> None:
        self.stateful = set(stateful)
        self.calls: list[tuple[str, ast.Call]] = []

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.func, ast.Name) and node.func.id in self.stateful:
            self.calls.append((node.func.id, node))
            node.func = ast.Name(f"__transform{len(self.calls) - 1}", ast.Load())
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        name = f"__{type(node.op).__name__}"
        if name not in _OPERATORS:
            return node
        return ast.Call(ast.Name(name, ast.Load()), [node.left, node.right], [])


def _compile(node: ast.expr) -> Any:
    return compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")


def _called(node: ast.AST) -> str | None:
    return ast.unparse(node.func) if isinstance(node, ast.Call) else None


def _plain_operands(node: ast.AST) -> Iterator[Hashable]:
    """Yield the names that reach `node` through operators and NumPy functions alone."""
    called = _called(node)
    if isinstance(node, ast.Name):
        yield node.id
    elif isinstance(node, ast.Call) and called == "Q" and node.args:
        yield getattr(node.args[0], "value", None)
    elif called is None or _is_ufunc(called):
        for child in ast.iter_child_nodes(node):
            yield from _plain_operands(child)


def _is_ufunc(called: str) -> bool:
    return called.startswith("np.") and isinstance(getattr(np, called[3:], None), np.ufunc)


class Expression:
    """The code of one factor, and what it has learned.

    Attributes
    ----------
    code : str
        The code, as patsy spells it.
    columns : list
        The data columns that it reads.
    """

    def __init__(self, code: str) -> None:
        self.code = code
        self.columns: list[Hashable] = []
        self._references: dict[str, Reference] = {}
        self._stateful: list[str] = []
        self._transforms: list[Transform] = []
        # The caller's names, and those of them that hold a value per row: never saved.
        self._caller: Any = None
        self._per_row: list[str] = []
        try:
            self._tree = ast.parse(code, mode="eval").body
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
        called = {_called(node) for node in ast.walk(self._tree)}
        functions = {name: namespace.get(name, _DEFAULTS.get(name)) for name in called if name}
        self._stateful = sorted(n for n, f in functions.items() if patsy_compat.transform_class(f))
        for name, call in self._rewrite()[1]:
            transform = new_transform(name, functions[name])
            assert transform is not None
            memorize = _compile(ast.Call(ast.Name("__learn", ast.Load()), call.args, call.keywords))
            for table in tables():
                for slab in self._slabs(table):
                    self._run(memorize, slab, __learn=transform.memorize_chunk)
            self._run("__finish()", FrameTable(pd.DataFrame()), __finish=transform.memorize_finish)
            self._transforms.append(transform)

    def detach(self) -> None:
        """Let go of the caller's namespace, keeping only the names that were used."""
        self._caller = None

    def evaluate(self, table: Table, categorical: bool | None = None) -> Values:
        """Evaluate on some rows; `categorical` is what the factor is known to be, if it is."""
        program = _compile(self._rewrite()[0])
        if inputs := self._spline_inputs(table):
            codes, distinct = _distinct_rows(table, inputs)
            values = read_values(self.code, self._run(program, distinct), distinct.index)
            return Values(codes, basis=values.numbers())
        result = self._run(program, table)
        if isinstance(self._tree, ast.Name) and not self.columns and not self._per_row:
            raise DataError(f"The formula's {table.not_found(self.code)}")
        values = read_values(self.code, result, table.index, categorical)
        for name in self._compared():
            # NaN > 0 is False, which would put a missing value in a real group.
            if name in table.names and (missing := table.column(name).isna().to_numpy()).any():
                values = values.without(missing)
        return self._with_integer_levels(values, table)

    def _with_integer_levels(self, values: Values, table: Table) -> Values:
        """Undo the conversion to float that missing values forced on an integer column."""
        levels = values.levels
        if not levels or not all(isinstance(each, float) and each.is_integer() for each in levels):
            return values
        if len(self.columns) != 1 or not table.holds_integers(self.columns[0]):
            return values
        tree = self._tree
        if isinstance(tree, ast.Call) and tree.args and _names_column(tree.args[0]):
            return replace(values, levels=tuple(int(level) for level in levels))
        return values

    @property
    def is_column(self) -> bool:
        """Whether the code is just the name of a column, quoted or not."""
        return _names_column(self._tree)

    def mentions(self) -> list[Hashable]:
        """Return the names in the code that could be columns, before any data are seen."""
        nodes = list(ast.walk(self._tree))
        others = {"np", *(_called(node) for node in nodes)}
        names = [name for node in nodes if _names_column(node) for name in _plain_operands(node)]
        return [name for name in dict.fromkeys(names) if name not in others]

    def _rewrite(self) -> tuple[ast.expr, list[tuple[str, ast.Call]]]:
        rewriter = _Rewriter(self._stateful)
        return rewriter.visit(ast.parse(self.code, mode="eval").body), rewriter.calls

    def _compared(self) -> set[Hashable]:
        nodes = list(ast.walk(self._tree))
        if any(getattr(node, "attr", getattr(node, "id", None)) in _HANDLES_NAN for node in nodes):
            return set()
        compares = [node for node in nodes if isinstance(node, ast.Compare)]
        return {name for node in compares for name in _plain_operands(node)} & set(self.columns)

    def _spline_inputs(self, table: Table) -> list[Hashable]:
        """Return the columns of a spline in which no row depends on another; else nothing.

        Such a factor is wide and repetitive, so it is evaluated on its distinct rows only.
        """
        tree = self._tree
        if _called(tree) not in SPLINES or not isinstance(tree, ast.Call):
            return []
        inputs: list[Hashable] = []
        pending: list[ast.expr] = [tree]
        while pending:
            node = pending.pop()
            if _names_column(node):
                inputs.extend(_plain_operands(node))
            elif isinstance(node, ast.Call) and _called(node) in SPLINES:
                pending.extend(node.args if _called(node) == "te" else node.args[:1])
            else:
                return []
        options = {each.id for each in ast.walk(tree) if isinstance(each, ast.Name)}
        options -= {*inputs, *self._stateful}
        plain = all(name in table.names for name in inputs) and not options & set(table.names)
        return list(dict.fromkeys(inputs)) if plain and _called(tree) in self._stateful else []

    def _slabs(self, table: Table) -> Iterator[Table]:
        inputs = self._spline_inputs(table)
        if not inputs or len(table) <= _SLAB_ROWS:
            yield table
            return
        frame = pd.DataFrame({name: table.column(name).array for name in inputs}, copy=False)
        for start in range(0, len(frame), _SLAB_ROWS):
            yield FrameTable(frame.iloc[start : start + _SLAB_ROWS])

    def _run(self, program: Any, table: Table, **extra: Any) -> Any:
        transforms = {f"__transform{i}": each.transform for i, each in enumerate(self._transforms)}
        scope = _Scope(self, table, {**_OPERATORS, **transforms, **extra})
        try:
            # Values that turn out NaN or infinite are reported later, with their rows.
            with np.errstate(all="ignore"):
                return eval(program, scope)
        except (StqmleError, MemoryError):
            raise
        except Exception as error:
            raise DataError(
                f"{self.code} in the formula cannot be evaluated: {type(error).__name__}: {error}"
            ) from error

    def _look_up(self, name: str, table: Table) -> Any:
        learning = self._caller is not None
        # A column named C or scale must not hide the function.
        is_function = any(_called(node) == name for node in ast.walk(self._tree))
        readable = learning or name in self.columns or name in self._per_row
        if readable and name in table.names and not is_function:
            if name not in self.columns and learning:
                self.columns.append(name)
            return table.column(name)
        if name in self.columns:
            raise DataError(f"The formula's {table.not_found(name)}")
        if learning and name in self._caller:
            value = self._caller[name]
            if not (is_function and name in _DEFAULTS and not callable(value)):
                return self._remember(name, value, len(table))
        if name in self._per_row:
            raise DataError(
                f"The formula took {name!r} from outside the data, with a value for each row of "
                f"the fit. To predict, give the new data a column {name!r}."
            )
        if name in self._references:
            return self._references[name].get()
        if name in _DEFAULTS or hasattr(builtins, name):
            return _DEFAULTS.get(name) or getattr(builtins, name)
        raise DataError(f"The formula's {table.not_found(name)}")

    def _remember(self, name: str, value: Any, n_rows: int) -> Any:
        shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", None)
        if isinstance(shape, tuple) and shape[:1] == (n_rows,):
            if name not in self._per_row:
                self._per_row.append(name)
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

    @property
    def reads_outside_rows(self) -> bool:
        """Whether the code takes a value for each row from outside the data."""
        return bool(self._per_row)

    def state(self) -> dict[str, Any]:
        """Return the plain form that `restore` reads."""
        return {
            "code": self.code,
            "columns": list(self.columns),
            "per_row": list(self._per_row),
            "references": {name: each.state() for name, each in self._references.items()},
            "stateful": list(self._stateful),
            "transforms": [each.state() for each in self._transforms],
        }

    @classmethod
    def restore(cls, state: dict[str, Any]) -> Expression:
        """Return the expression that `state` was taken from."""
        self = cls(state["code"])
        self.columns, self._per_row = state["columns"], state["per_row"]
        self._references = {n: Reference.restore(n, s) for n, s in state["references"].items()}
        self._stateful = state["stateful"]
        self._transforms = [restore_transform(each) for each in state["transforms"]]
        return self


class _Scope(dict[str, Any]):
    """The names that a factor's code sees, found as it asks for them."""

    def __init__(self, expression: Expression, table: Table, fixed: dict[str, Any]) -> None:
        super().__init__(fixed, Q=lambda name: expression._look_up(name, table))
        self._find = self["Q"]

    def __missing__(self, name: str) -> Any:
        return self._find(name)


def _names_column(node: ast.AST) -> bool:
    if isinstance(node, ast.Call) and _called(node) == "Q":
        return len(node.args) == 1 and isinstance(node.args[0], ast.Constant)
    return isinstance(node, ast.Name)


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
