"""One factor of a formula: Python code that learns from the fit's rows, then evaluates on any rows.

A factor is one piece of code in a formula, such as ``year``, ``C(region)`` or ``bs(elev, df=4)``.
An `Expression` holds that `code`, its syntax `tree`, and what it has learned. It runs on a `Table`,
named columns of n rows, and gives `FactorValues`: numbers, or the levels of a categorical factor.
In a fit it goes through `learn`, `evaluate_for_fit` and `detach`; afterwards, `predict` or
`evaluate` serve any other rows. What it learns is plain state, which is saved with the model:

- where each name in the code comes from. It is one of the data's `columns`, or it belongs to the
  *caller*, the user's code that gave the formula. The caller's arrays with a value for each row are
  listed in `per_row`, and the caller's functions and constants are kept in `_references`. While it
  learns, `_caller` is the caller's namespace, and afterwards None. `_Scope` is the namespace that
  finds each name as the running code asks for it;
- its *stateful transforms*, such as the mean of ``center`` or the knots of a spline. `_stateful`
  has those functions' names, and `_transforms` an object for each call of one;
- its *summaries*, steps such as ``x.mean()`` that reduce the rows to one number. `_summaries` keeps
  the value that each had in the fit, by its position in the code.

A *step* is a node of the syntax tree. The code is rewritten before it runs (see `factor_code`), so
that a `Trace` records the value of each step. The trace shows the rows that *rest on NaN*: they got
a value from a missing one, as ``NaN > 0`` gives False. They are made missing. In the tree, `called`
gives the function of a call, and `name_of` the name in a plain ``x`` or ``Q("x")``. The *options*
of a transform or of ``C()`` are its arguments after the data, such as knots or levels.

Code *uses other rows* if one row's value depends on other rows in any way that was not learned, as
in ``x.shift()`` or ``x.rank()``. It may then mean something else on new data, or on one chunk of a
Dask array, so a hash of the fit's rows is kept as `_fit_fingerprint`. Plain code is judged by its
syntax. Any other, such as the user's own function, is put to a *trial*: some of the rows must keep
their values without the rest.

A *spatial lag* W x is written in one of two ways, and `lagged` lists the x of both. ``splag(x)``, a
`RegressorLag`, uses the model's own W. ``W.lag(values, unit)`` is a method of any `Weights` object
that the user has. A lag that finds its neighbours by their labels does not count as using other
rows. The *impacts* of x are the effects of a change in it on the unit itself and, by spilling over,
on other units. They combine the coefficients of x and of W x.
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
from typing import Any

import numpy as np
import pandas as pd

from stqmle.errors import DataError, InputError, StqmleError, quietly, warn
from stqmle.panel.formula import factor_code, patsy_compat
from stqmle.panel.formula.factor_code import (
    RewrittenCode,
    Trace,
    call_node,
    called,
    compiled,
    last_name,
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

# The names that a formula has without the caller's help, and those that it can call.
_DEFAULTS = {**patsy_compat.BUILTINS, "np": np}
_FUNCTIONS = {**_DEFAULTS, "years": years}
# The functions that take data and then options, and all that are known to work row by row.
_WITH_OPTIONS = ("C", "scale", *KINDS)
_BY_ROW = ("I", "Q", "abs", "years", "np.where", *_WITH_OPTIONS)
_OPERATIONS = ast.Name | ast.Constant | ast.BinOp | ast.UnaryOp | ast.Compare

SPLINE_BATCH_ROWS = 250_000
"""The most rows that a spline learns from at a time."""

_TRIAL_ROWS = 5_000  # about the most rows in a trial for the use of other rows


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
        """Parse a factor's `code`, which has yet to learn anything. It must be valid Python."""
        self.code = code
        self.columns: list[Hashable] = []
        self.per_row: list[str] = []
        self._references: dict[str, Reference] = {}
        self._stateful: list[str] = []  # the names of the functions that are stateful transforms
        self._transforms: list[Transform] = []  # one for each call of those, innermost first
        self._summaries: dict[str, Any] = {}  # by their position in the code
        self._fit_fingerprint: str | None = None  # of the fit's rows, if the code uses other rows
        self._caller: Any = None  # the caller's names, while learning
        self._skips_lags = False  # true only for the copy that is put to a trial
        try:
            self.tree = ast.parse(code, mode="eval").body
        except SyntaxError:
            raise DataError(
                f"{code!r} in the formula is not valid Python. Quote a column name that has "
                f"spaces or symbols, as in Q({code!r})."
            ) from None

    @property
    def is_column(self) -> bool:
        """Whether the code is just the name of a column, as ``x`` and ``Q("x")`` are.

        Such a factor computes nothing, so the checks on what code does to the data can skip it.
        """
        return name_of(self.tree) is not None

    def mentions(self) -> list[Hashable]:
        """Return the names in the code that could be columns, before any data are seen.

        They tell which variables of a raster must be read, and what dimensions the factor has.
        """
        return names_in(self.tree)

    @property
    def lagged(self) -> list[ast.expr]:
        """The syntax tree of the ``x`` in each spatial lag, ``splag(x)`` or ``W.lag(x)``.

        It serves to pair W x with x for impacts, and to notice a lag of the response.
        """
        arguments = map(factor_code.lag_argument, ast.walk(self.tree))
        return [argument for argument in arguments if argument is not None]

    @property
    def uses_model_weights(self) -> bool:
        """Whether the code lags by the model's own W: it calls our ``splag()``, not the user's.

        The impact of a variable can be computed only for such a lag.
        """
        calls_splag = bool(factor_code.splag_arguments(self.tree))
        return calls_splag and isinstance(self.names_used().get("splag"), RegressorLag)

    @property
    def uses_other_weights(self) -> bool:
        """Whether the code calls ``W.lag()``, a spatial lag by weights that the user supplies.

        It does if it has more lags of both kinds than of ``splag()`` alone. Those weights need not
        be the model's, so impacts are refused for such a term.
        """
        return len(self.lagged) > len(factor_code.splag_arguments(self.tree))

    # Learning and evaluating

    def learn(self, tables: Callable[[], Iterable[Table]], namespace: Any) -> None:
        """Learn the code's stateful transforms from the rows of the fit.

        Each takes one pass over the data, the innermost first, since an outer one needs its values.

        Parameters
        ----------
        tables : callable
            Returns the rows, as one or more tables, which need not be in memory together.
        namespace : mapping
            The caller's names. It stays in use until `detach`, which must follow an `evaluate`:
            only running the code shows which names it needs.
        """
        self._caller = namespace
        names = {called(node) for node in ast.walk(self.tree)}
        functions = {name: namespace.get(name, _DEFAULTS.get(name)) for name in names if name}
        self._stateful = sorted(n for n, f in functions.items() if patsy_compat.transform_class(f))
        for name, call in self._rewritten().calls:  # of stateful transforms
            transform = new_transform(name, functions[name])
            # Code that hands this call's arguments to the transform, for it to learn from.
            memorize = compiled(call_node("__learn", *call.args, keywords=call.keywords))
            for table in tables():
                for batch in self._batches(table):
                    self._run(memorize, batch, __learn=transform.memorize_chunk)
            # Through `_run`, so that a failure is reported as one of this factor.
            self._run("__finish()", FrameTable(pd.DataFrame()), __finish=transform.memorize_finish)
            self._transforms.append(transform)

    def evaluate_for_fit(self, table: Table) -> FactorValues:
        """Return the factor's values on the rows of the fit, and keep what later rows will need.

        Summaries such as ``x.mean()`` keep the value that they have here. If the code uses other
        rows in any other way, a fingerprint of these rows is kept, so that `predict` can warn on
        any others.
        """
        values, trace = self._evaluate_with_trace(table, categorical=None)
        self._summaries = trace.summaries()
        uses_other_rows = self.uses_other_rows
        if uses_other_rows is None:
            uses_other_rows = self._fails_trial(table, values)
        if uses_other_rows:
            # The caller's own arrays cannot be recognised later, and "" matches no rows.
            self._fit_fingerprint = "" if self.per_row else _fingerprint(table, self.columns)
        return values

    def detach(self) -> None:
        """End the learning: let go of the caller's namespace, but for the names that were used.

        The model then does not keep the user's other variables alive, or follow changes to them.
        """
        self._caller = None

    def evaluate(self, table: Table, categorical: bool | None = None) -> FactorValues:
        """Return the factor's values on the rows of `table`, with what it has learned so far.

        `categorical` says whether the factor was categorical in the fit, so that other rows are
        read in the same way. By default the type of the result decides.
        """
        return self._evaluate_with_trace(table, categorical)[0]

    def predict(self, table: Table, categorical: bool) -> FactorValues:
        """Return the factor's values on new rows, with a warning if they may mean something else.

        They may if the code uses other rows, unless these are the very rows of the fit.
        `categorical` says whether the factor was categorical there.
        """
        if self.uses_other_rows and self._fit_fingerprint != _fingerprint(table, self.columns):
            warn(
                f"{self.code} depends on other rows, and is computed here from the new rows alone. "
                "That means what it did in the fit only if they include all the rows that it draws "
                "on, such as whole groups. Otherwise compute it as a column of the old and new "
                "rows together, and fit with that column."
            )
        return self.evaluate(table, categorical)

    def on_periods(self, layout: Layout, table: Table, like: FactorValues) -> FactorValues | None:
        """Return a function of time alone, such as ``years(time)``, in all T periods of `layout`.

        That includes periods for which the data have no rows, whose gaps can then be filled. `like`
        is the factor on the rows of `table`, and the result has the same levels or width. Return
        None if the code reads any other column, or cannot be evaluated on the periods' labels.
        """
        time = layout.time_name
        if self.columns != [time]:
            return None
        # A climate model's dates have their own calendar, in which the labels must be given too.
        data_dates = factorize(table.column(time), "time")[1]
        every_period = FrameTable(pd.DataFrame({time: in_calendar_of(layout.periods, data_dates)}))
        try:
            values = self.evaluate(every_period, like.levels is not None)
        except DataError:
            # The labels may differ in type from the column; those periods then stay unknown.
            return None
        if like.levels is not None:
            return values.recode(like.levels)
        return values if values.size == like.size else None

    def trace(self, table: Table) -> Trace | None:
        """Run the code again and return the value of each step, to look for mistakes in a formula.

        The checks that follow the reading of the data use it to warn, for example, that the user's
        function gave a value where its input was NaN. The result is None for a spline of plain
        columns, such as ``bs(x, df=4)``, whose steps have values for its distinct rows only.
        """
        if self._spline_inputs(table):
            return None
        _, trace = self._evaluate_with_trace(table, categorical=None)
        return trace

    def _evaluate_with_trace(
        self, table: Table, categorical: bool | None
    ) -> tuple[FactorValues, Trace]:
        """Run the code on `table`, and return the factor's values and the trace of its steps.

        Every evaluation comes through here. Rows that rest on NaN are made missing, and are noted
        as `dropped` so that the user can be told. Levels such as 1.0 become 1 if only NaN had made
        their column float. `categorical` is as in the fit, or None to let the result's type decide.

        A spline of plain columns, such as ``bs(x, df=4)``, is run once for each distinct row, to
        save time and memory; its values are then each row's position in that `basis`. It gives NaN
        for NaN, so it needs no search for rows that rest on NaN.
        """
        program = compiled(self._rewritten().tree)
        if spline_inputs := self._spline_inputs(table):
            positions, distinct = _distinct_rows(table, spline_inputs)
            result, trace = self._run(program, distinct)
            basis = read_values(self.code, result, distinct.index).numbers()
            return FactorValues(positions, basis=basis), trace
        result, trace = self._run(program, table)
        if isinstance(self.tree, ast.Name) and not self._inputs():
            # The name was found, but as a function or constant, not as a column.
            raise DataError(f"The formula's {table.not_found(self.code)}")
        values = read_values(self.code, result, table.index, categorical)
        on_nan = trace.rows_resting_on_nan() & ~values.missing
        # In ``(x > 0).shift()``, the False of ``NaN > 0`` was replaced by NaN while the code ran,
        # and the trace then `has_masked`. The shift has moved that NaN to rows that cannot be told
        # from those missing for other reasons, so all missing rows are noted as dropped.
        if on_nan.any() or trace.has_masked:
            values = values.without(on_nan)
            values = replace(values, dropped=values.missing if trace.has_masked else on_nan)
        return self._with_integer_levels(values, table), trace

    def _with_integer_levels(self, values: FactorValues, table: Table) -> FactorValues:
        """Return `values` with levels 1, 2 for 1.0, 2.0, if only NaN had made the column float.

        That is so if the factor, or the first argument of its call, is a column that the data store
        as integers, or ends in ``.astype(int)``. The design's columns are then named alike whether
        or not the data have missing values. Any other `values` are returned as they are.
        """
        levels = values.levels
        if not levels or not all(isinstance(x, float) and x.is_integer() for x in levels):
            return values
        tree = self.tree
        argument = tree.args[0] if isinstance(tree, ast.Call) and tree.args else tree
        name = name_of(argument)
        stored_as_integers = name in self.columns and table.holds_integers(name)
        if stored_as_integers or ast.unparse(argument).endswith(".astype(int)"):
            return replace(values, levels=tuple(int(level) for level in levels))
        return values

    def _spline_inputs(self, table: Table) -> list[Hashable]:
        """Return the columns that the factor reads, if it is a spline of plain columns; else [].

        Examples are ``bs(x, df=4)`` and ``te(cr(x, 3), cr(z, 3))``, with no other column in their
        options. A row's value then depends on that row of those columns alone, so the factor can
        learn in batches and be evaluated on distinct rows only.
        """
        if called(self.tree) not in SPLINES or called(self.tree) not in self._stateful:
            return []
        calls = [n for n in ast.walk(self.tree) if isinstance(n, ast.Call) and called(n) in SPLINES]
        inputs: list[Hashable] = []
        in_options: set[Hashable] = set()
        for call in calls:
            data, options = split_arguments(call)
            inputs += [name_of(argument) for argument in data if argument not in calls]
            in_options.update(name for option in options for name in names_in(option))
        are_columns = set(inputs) <= set(table.names)
        if are_columns and (in_options - set(inputs)).isdisjoint(table.names):
            return list(dict.fromkeys(inputs))
        return []

    def _batches(self, table: Table) -> Iterator[Table]:
        """Yield the rows for a transform to learn from: in batches for a spline, else all at once.

        In ``te(cr(x, 3), cr(z, 3))`` the outer spline learns from the inner ones' bases, which have
        several columns for every row. Batches limit the memory that those take. The rows are split
        only if the factor consists of splines, nested or not, whose innermost arguments are plain
        columns, since its rows then cannot depend on one another.
        """
        inputs = self._spline_inputs(table)  # those columns; empty for any other factor
        if not inputs or len(table) <= SPLINE_BATCH_ROWS:
            yield table
            return
        frame = pd.DataFrame({name: table.column(name).array for name in inputs}, copy=False)
        for start in range(0, len(frame), SPLINE_BATCH_ROWS):
            yield FrameTable(frame.iloc[start : start + SPLINE_BATCH_ROWS])

    # Running the code

    def _rewritten(self) -> RewrittenCode:
        """Return the code as it is run: with its steps recorded, and its summaries as constants."""
        return RewrittenCode(self.code, self._stateful, self._summaries)

    def _inputs(self) -> list[Hashable]:
        """Return the names in the code with a value for each row, from the data or the caller.

        NaN and the use of other rows are traced from these names; the rest are constants.
        """
        return [*self.columns, *self.per_row]

    def _run(self, program: Any, table: Table, **extra: Any) -> tuple[Any, Trace]:
        """Run rewritten code on the rows of `table`, and return its raw result and its trace.

        The code is given any `extra` names, and the helpers that the rewriting made it call. These
        record a step, put NaN back in the rows that rest on it, look up a function, take a spatial
        lag, and apply each learned transform. If the code fails, the error becomes a `DataError`
        that names the factor.
        """
        trace = Trace(self.tree, len(table), self._inputs, self._stateful)
        helpers = {
            **factor_code.HELPERS,
            "__record": trace.record,
            "__masked": trace.masked,
            "__function": lambda name: self._look_up_function(name, table),
            "__lag": lambda function: partial(self._lag, table, function),
            **{f"__transform{j}": each.transform for j, each in enumerate(self._transforms)},
            **extra,
        }
        scope = _Scope(helpers, lambda name: self._look_up_variable(name, table))
        try:
            # Values that turn out NaN or infinite are reported later, with their rows.
            with np.errstate(all="ignore"):
                return eval(program, scope), trace
        except (StqmleError, MemoryError):
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {error}{patsy_compat.hints(self.code)}"
            raise DataError(f"{self.code} in the formula cannot be evaluated: {cause}") from error

    def _lag(self, table: Table, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        """Return the spatial lag ``function(*args, **kwargs)``, for ``splag()`` or ``W.lag()``.

        Rewritten code takes every lag through here, so that ``splag()`` can also be given the
        `table`, which says where each row lies. In a trial for the use of other rows
        (`_skips_lags`), a lag that finds its neighbours by label returns its argument unlagged, so
        that only the rest of the code is tried. ``splag()`` always finds them so, and ``W.lag()``
        does if it is given the rows' units.
        """
        owner = getattr(function, "__self__", function)  # the W of ``W.lag``, or splag itself
        given_units = len(args) > 1 or "unit" in kwargs  # as in ``W.lag(values, unit)``
        by_label = isinstance(owner, RegressorLag) or given_units
        if self._skips_lags and by_label and isinstance(owner, RegressorLag | Weights):
            unlagged = args[0] if args else kwargs["values"]
            return unlagged * 1.0  # as floats, like a lag
        if isinstance(function, RegressorLag):
            return function(table, *args, **kwargs)
        return function(*args, **kwargs)

    def _look_up_variable(self, name: str, table: Table) -> Any:
        """Return the value of a name that the running code reads, and does not call.

        While learning, a column of `table` comes first, then the caller's object, and the choice
        is remembered. Afterwards each name keeps its source: a column of the fit must be in the new
        data, and a new column cannot take the place of a constant.
        """
        learning = self._caller is not None
        if name in table.names and (learning or name in self._inputs()):
            if learning and name not in self.columns:
                self.columns.append(name)
            return table.column(name)
        if name in self.columns:
            raise DataError(f"The formula's {table.not_found(name)}")
        if learning and name in self._caller:
            return self._remember(name, self._caller[name], len(table))
        if name in self.per_row:
            raise DataError(
                f"The formula took {name!r} from outside the data, with a value for each row of "
                f"the fit. To predict, give the new data a column {name!r}."
            )
        return self._remembered_or_default(name, _DEFAULTS, table)

    def _look_up_function(self, name: str, table: Table) -> Any:
        """Return the function that the running code calls by `name`. It is never a column.

        While learning, the caller's object comes first and is remembered, unless it would hide one
        of the formula's own functions without being callable, as a list named ``years`` would.
        Otherwise the function is one remembered earlier, the formula's own, or a Python builtin.
        """
        if self._caller is not None and name in self._caller:
            value = self._caller[name]
            if callable(value) or name not in _FUNCTIONS:
                return self._remember(name, value, len(table))
        return self._remembered_or_default(name, _FUNCTIONS, table)

    def _remembered_or_default(self, name: str, defaults: dict[str, Any], table: Table) -> Any:
        """Return the caller's object that was kept as `name`, or else a default or a builtin.

        This is the last step in looking up a name. The `defaults` are what every formula has:
        patsy's functions and ``np``. An unknown name is reported as a column that `table` lacks.
        """
        if name in self._references:
            return self._references[name].get()
        if name in defaults:
            return defaults[name]
        if hasattr(builtins, name):
            return getattr(builtins, name)
        raise DataError(f"The formula's {table.not_found(name)}")

    def _remember(self, name: str, value: Any, n_rows: int) -> Any:
        """Note that the code takes `name` from the caller, and return its `value`.

        One with an entry for each of the `n_rows` rows is data, so only its name is kept, in
        `per_row`. Any other is kept for prediction, unless every formula has it anyway.
        """
        shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", None)
        if isinstance(shape, tuple) and shape[:1] == (n_rows,):
            if name not in self.per_row:
                self.per_row.append(name)
        elif name not in _DEFAULTS or value is not _DEFAULTS[name]:
            # Knots or a lookup table that the user later edits must not change predictions.
            editable = isinstance(value, list | dict | set | np.ndarray | pd.Series)
            self._references[name] = Reference(name, copy.copy(value) if editable else value)
        return value

    # The use of other rows

    @property
    def uses_other_rows(self) -> bool | None:
        """Whether a row's value depends on other rows; None if only a trial can tell.

        It is True if the fit found so, and otherwise is judged by the syntax. It decides whether
        prediction warns, and whether the factor may be evaluated chunk by chunk.
        """
        if self._fit_fingerprint is not None:
            return True
        return _other_rows_by_syntax(self.tree, self._inputs(), self._summaries, self._references)

    @property
    def learns_from_whole_columns(self) -> bool:
        """Whether a transform or ``C()`` may be given something that is computed from all rows.

        Examples are ``bs(x, knots=x.quantile([0.5]))`` and ``center(x / x.max())``. Such a factor
        cannot be learned one chunk at a time. To be safe, any transform together with any summary
        counts, even if the summary is outside the transform.
        """
        in_options = _options_read_rows(self.tree, self.columns, self._summaries)
        return in_options or bool(self._stateful and self._summaries)

    def _fails_trial(self, table: Table, values: FactorValues) -> bool:
        """Return whether a trial shows that the code, with `values` on `table`, uses other rows.

        The trial runs on a copy that reads ``splag(x)`` as ``x``, since a sample of the rows lacks
        their neighbours. If there are lags, the values to compare with must come from that copy
        too. Code with `per_row` values from the caller cannot be run on fewer rows, and is not
        tried.
        """
        if self.per_row or not len(table):
            return False
        trial = Expression(self.code)
        vars(trial).update(vars(self), _caller=None, _skips_lags=True)  # with all that was learned
        evaluate = partial(trial.evaluate, categorical=values.levels is not None)
        expected = evaluate(table) if self.lagged else values
        return _other_rows_by_trial(table, self.columns, expected, evaluate)

    # Saving, and sending to other processes

    def names_used(self) -> dict[str, Any]:
        """Return, by name, the caller's functions and constants that the code uses.

        They are sent to Dask's workers, and tell the checks whether a name is the user's own. Any
        that could not be restored after loading are left out.
        """
        objects = {}
        for name, reference in self._references.items():
            with contextlib.suppress(DataError):
                objects[name] = reference.get()
        return objects

    def use_names(self, objects: dict[str, Any]) -> None:
        """Take the caller's functions and constants, as `names_used` returned them.

        A Dask worker needs this: Dask can send it a lambda, which the saved state cannot hold.
        """
        self._references |= {name: Reference(name, value) for name, value in objects.items()}

    def state(self) -> dict[str, Any]:
        """Return the code and all that it has learned, as plain values for `restore` to read."""
        return {
            "code": self.code,
            "columns": list(self.columns),
            "per_row": list(self.per_row),
            "references": {name: each.state() for name, each in self._references.items()},
            "stateful": list(self._stateful),
            "transforms": [transform.state() for transform in self._transforms],
            "summaries": dict(self._summaries),
            "only_on": self._fit_fingerprint,
        }

    __getstate__ = state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Take back the code and all that it had learned, from what `state` returned."""
        Expression.__init__(self, state["code"])
        self.columns = state["columns"]
        self.per_row = state["per_row"]
        self._references = {n: Reference(n, saved=s) for n, s in state["references"].items()}
        self._stateful = state["stateful"]
        self._transforms = [restore_transform(saved) for saved in state["transforms"]]
        # Older files lack these two.
        self._summaries = state.get("summaries", {})
        self._fit_fingerprint = state.get("only_on")

    @classmethod
    def restore(cls, state: dict[str, Any]) -> Expression:
        """Return the expression that `state` was taken from, ready to evaluate on new rows."""
        expression = cls(state["code"])
        expression.__setstate__(state)
        return expression


class _Scope(dict[str, Any]):
    """The names that a factor's code sees, found as it asks for them."""

    def __init__(self, helpers: dict[str, Any], look_up: Callable[[str], Any]) -> None:
        """Start with the `helpers` that rewritten code calls; `look_up` finds any other name.

        patsy's ``Q("a b")``, which quotes a column's name, is that same look-up.
        """
        super().__init__(helpers, Q=look_up)
        self._look_up = look_up

    def __missing__(self, name: str) -> Any:
        """Find a name when the running code asks for it, so that only needed columns are read."""
        return self._look_up(name)


def _distinct_rows(table: Table, names: list[Hashable]) -> tuple[np.ndarray, Table]:
    """Find the distinct combinations of the columns `names`, on which to evaluate a spline.

    Return the (n,) position of each row's combination, and a table with one row for each.
    """
    columns = {name: table.column(name) for name in names}
    positions = np.zeros(len(table), dtype=np.intp)
    for name, column in columns.items():
        in_column, labels = factorize(column, repr(name))  # -1 for NaN, which is one more value
        # Number the pairs of (combination so far, value in this column).
        positions = pd.factorize(positions * (len(labels) + 1) + in_column + 1)[0]
    # Any one row of each combination stands for it.
    example_rows = np.empty(positions.max(initial=-1) + 1, dtype=np.intp)
    example_rows[positions] = np.arange(len(table))
    distinct = pd.DataFrame({name: column.array[example_rows] for name, column in columns.items()})
    return positions, FrameTable(distinct)


def _row_nodes(node: ast.AST, summaries: Collection[str]) -> Iterator[ast.AST]:
    """Yield the nodes of a syntax tree that are computed anew on new rows.

    Only these can make code use other rows. That leaves out the `summaries` (given by position),
    which are now constants; the options of transforms and ``C()``, which were learned; and the
    names of functions that work row by row.
    """
    if isinstance(node, ast.expr) and factor_code.position_of(node) in summaries:
        return
    yield node
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call) and called(node) in _WITH_OPTIONS:
        children = list(split_arguments(node)[0])
    elif isinstance(node, ast.Call) and _is_by_row(node, ()):
        children.remove(node.func)
    for child in children:
        yield from _row_nodes(child, summaries)


def _is_by_row(node: ast.AST, callers_names: Collection[str]) -> bool:
    """Return whether one node is known to compute each row from that row alone.

    Code made only of such nodes needs no trial. They are names, constants, arithmetic, comparisons,
    fields of dates (``time.dt.month``), NumPy's elementwise functions and the formula's own
    functions. A function among the `callers_names` is the user's, whatever it is called, and is not
    known. Nor are the operators ``@`` and ``in``, which read a whole column.
    """
    name = called(node)
    if name is not None:
        in_numpy = getattr(np, name.removeprefix("np."), None) if name.startswith("np.") else None
        elementwise = isinstance(in_numpy, np.ufunc) and in_numpy.signature is None
        return (name in _BY_ROW or elementwise) and name.partition(".")[0] not in callers_names
    if isinstance(node, ast.Attribute):
        return node.attr == "dt" or last_name(node.value) == "dt"  # ``x.dt``, or ``x.dt.month``
    if isinstance(node, ast.expr):
        return isinstance(node, _OPERATIONS)
    # What is left are operators, keywords and other parts that are not expressions.
    return not isinstance(node, ast.MatMult | ast.In | ast.NotIn)


def _other_rows_by_syntax(
    tree: ast.expr,
    inputs: Sequence[Hashable],
    summaries: Collection[str],
    callers_names: Collection[str],
) -> bool | None:
    """Return whether code uses other rows, judged without running it; None if that cannot tell.

    It does if it calls a method such as ``shift`` or ``mean`` down one of the columns in `inputs`,
    other than in a summary, which is now a constant; `summaries` has their positions in the code.
    It does not if every step is known to work row by row, which no function among the
    `callers_names` is.
    """
    nodes = list(_row_nodes(tree, summaries))  # all steps but summaries and learned options
    for node in nodes:
        if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute)):
            continue
        mixes_rows = last_name(node) in factor_code.ACROSS_ROWS | factor_code.REDUCTIONS
        has_axis = any(keyword.arg == "axis" for keyword in node.keywords)  # may be across columns
        acted_on = factor_code.subject(node) or node  # the x of ``x.shift()`` or ``np.mean(x)``
        if mixes_rows and not has_axis and name_of(acted_on) in inputs:
            return True
    return False if all(_is_by_row(node, callers_names) for node in nodes) else None


def _options_read_rows(
    tree: ast.expr, inputs: Sequence[Hashable], summaries: Collection[str]
) -> bool:
    """Return whether knots, levels or another option of a transform or ``C()`` read a column.

    Such an option, as in ``bs(x, knots=x.quantile([0.5]))``, would differ from one chunk of the
    data to the next. `inputs` are the columns. The `summaries`, now constants, do not count.
    """
    for call in ast.walk(tree):
        if isinstance(call, ast.Call) and called(call) in _WITH_OPTIONS:
            for option in split_arguments(call)[1]:
                if any(name_of(node) in inputs for node in _row_nodes(option, summaries)):
                    return True
    return False


def _other_rows_by_trial(
    table: Table,
    names: Sequence[Hashable],
    values: FactorValues,
    evaluate: Callable[[Table], FactorValues],
) -> bool:
    """Return whether a factor's `values` on `table` change when some rows are evaluated alone.

    If they do, or the code fails, it uses other rows. `names` are the columns that it reads. One
    sample is spread evenly over the rows, in reverse order. Capping or rescaling may change nothing
    but the extremes, so each numeric column's smallest and largest value gets a tiny sample too.
    """
    columns = {name: table.column(name) for name in names}
    stride = max(2, len(table) // _TRIAL_ROWS)
    spread = np.arange(len(table))[::-stride]
    samples = [spread]
    for column in columns.values():
        if column.dtype.kind in "if" and column.notna().any():
            # Taken twice among three rows, the extreme is the sample's median, so code that caps at
            # a quantile or at a few standard deviations leaves it uncapped there.
            samples += [np.array([i, i, spread[0]]) for i in (column.argmin(), column.argmax())]
    for rows in samples:
        sample = {name: column.array[rows] for name, column in columns.items()}
        try:
            with quietly():  # a warning would be about rows of our making
                alone = evaluate(FrameTable(pd.DataFrame(sample, range(len(rows)))))
        except InputError:
            return True
        if not same_values(row_values(alone), row_values(values, rows)):
            return True
    return False


def _fingerprint(table: Table, names: Sequence[Hashable]) -> str:
    """Return a hash of the columns `names`, by which to recognise the rows of the fit later.

    It is the same only for the same values in the same order.
    """
    digest = hashlib.sha256()
    for name in names:
        column = table.column(name)
        try:
            hashes = pd.util.hash_pandas_object(column, index=False)
        except TypeError:  # objects that cannot be hashed, such as lists
            hashes = pd.util.hash_pandas_object(column.astype(str), index=False)
        digest.update(hashes.to_numpy().tobytes())
    return digest.hexdigest()
