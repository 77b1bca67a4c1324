"""The functions that a formula calls: stateful transforms, dates, and the user's own.

A formula is evaluated for the fit, and again on new rows for prediction, perhaps after saving and
loading. Its functions must mean the same each time, and must let NaN pass.

A *stateful transform* is patsy's name for a function that learns from the rows of the fit: a mean,
or the knots of a spline. It is shown the data in one or more calls of ``memorize_chunk``, then
``memorize_finish`` is called once, and from then on ``transform`` applies it to any rows. Here it
also has a ``state`` to be saved. In patsy one NaN spoils every row, whereas these learn from the
rows where their argument is finite. `_Standardizer` is ``center`` and ``standardize``; `_Spline`
wraps patsy's ``bs`` (B-splines), ``cr`` and ``cc`` (natural and cyclic cubic splines) and ``te``
(their tensor products), and keeps patsy's object as `_spline`; `_UserTransform` wraps one that the
user wrote, and keeps it inside a `Reference`, as `_instance`. A transform's `kind` is its name in
the formula, or "custom" for the user's.

A `Reference` holds an object that the formula takes by name from its *caller* (the user's code that
gave the formula), such as a function or a list of knots, in such a way that saving and loading a
model never fail because of it. It has the object as `_value`. After loading, that is `_ABSENT`
until ``get`` is first called, and is then restored from the form that was `_saved`: the reference's
``state``, which is a pickle or a module's name. If that fails, ``get`` looks for the object's
`name` in the running script, ``__main__``.

`years` turns dates into decimal years, so that a trend is per year. `DateFields` is what
``time.dt`` gives in a formula: the month and other fields of its `_column` of dates, through
pandas' `_accessor` if there is one. Both also take *model dates*: the cftime objects of climate
models, whose calendars may have 360 or 365 days in every year, and which pandas holds as plain
objects, without an accessor.
"""

from __future__ import annotations

import contextlib
import importlib
import math
import pickle
import sys
from collections.abc import Callable
from operator import attrgetter, methodcaller
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from stqmle.errors import DataError, examples, warn
from stqmle.panel.formula import patsy_compat
from stqmle.panel.formula.values import check_width
from stqmle.panel.index.time_labels import are_model_dates, read_labels
from stqmle.panel.sources.tables import clean, factorize
from stqmle.saving import archive

SPLINES = ("bs", "cr", "cc", "te")
KINDS = ("center", "standardize", *SPLINES)
"""patsy's stateful transforms, which those of this module replace."""

_ABSENT: Any = object()
_YEARS_ARGUMENT = "The argument of years()"
_EARLIEST_YEAR, _LATEST_YEAR = 1000, 3000
_ENDS_IN_UTC_OFFSET = r".*:\d\d(?:\.\d+)?\s*(?:Z|[-+]\d\d(?::?\d\d)?)\s*"
# From pandas' name for a field of a date to cftime's, where they differ.
_CFTIME_FIELDS = {"dayofyear": "dayofyr", "day_of_year": "dayofyr", "days_in_month": "daysinmonth"}


class Reference:
    """A function, module or constant that a formula takes from its caller.

    It is saved as the name of a module or as a pickle of its own, and restored only when a
    prediction needs it.
    """

    def __init__(self, name: str, value: Any = _ABSENT, saved: Any = None) -> None:
        """Hold what the formula calls `name`: its live `value`, or its `saved` form on loading."""
        self.name = name
        self._value = value
        self._saved = saved or {}

    def get(self, look_in_main: bool = True) -> Any:
        """Return the caller's object, restoring it from its saved form on first use after loading.

        If it cannot be restored, as a lambda cannot, take the object of the same name in the
        running script or notebook, unless `look_in_main` is false. Failing that, raise `DataError`.
        """
        if self._value is _ABSENT:
            # Importing and unpickling run foreign code, which can raise anything.
            with contextlib.suppress(Exception):
                if "module" in self._saved:
                    self._value = importlib.import_module(self._saved["module"])
                elif "pickle" in self._saved:
                    self._value = pickle.loads(self._saved["pickle"])
        if self._value is not _ABSENT:
            return self._value
        if look_in_main and hasattr(sys.modules.get("__main__"), self.name):
            return getattr(sys.modules["__main__"], self.name)
        raise DataError(
            f"The formula uses {self.name!r}, which could not be restored with the saved model. "
            f"Define or import {self.name!r} at the top level of this script or notebook, as it "
            "was for the fit. Objects from an importable module are restored by themselves."
        )

    def state(self) -> dict[str, Any]:
        """Return the form in which the caller's object is saved: a module's name, or a pickle.

        It is empty for an object that cannot be pickled, so that the rest of the model is saved.
        """
        if self._value is _ABSENT:
            return self._saved
        if isinstance(self._value, ModuleType):
            return {"module": self._value.__name__}
        with contextlib.suppress(Exception):
            return {"pickle": archive.dumps(self._value)}
        return {}


def _floats(x: Any) -> np.ndarray:
    """Return a transform's argument as floats. Dates are refused, as their unit is unclear."""
    if np.asarray(x).dtype.kind in "mM":
        raise TypeError("dates must be turned into numbers first, as years(time) does")
    return np.asarray(x, dtype=np.float64)


def _finite_rows(x: np.ndarray) -> np.ndarray:
    """Return the mask of the rows of `x` that are all finite, the only ones to be learned from."""
    return np.isfinite(x) if x.ndim == 1 else np.isfinite(x).all(axis=1)


def _labelled_like(x: Any, values: np.ndarray) -> Any:
    """Return a transform's result with the index of its argument `x`, if that came from pandas.

    The formula can then go on to use pandas' methods on it, as in ``center(x).abs()``.
    """
    if not isinstance(x, pd.Series | pd.DataFrame):
        return values
    container = pd.Series if values.ndim == 1 else pd.DataFrame
    return container(values, index=x.index, copy=False)


class _Standardizer:
    """``center`` and ``standardize``."""

    def __init__(self, kind: str, count: int = 0, mean: Any = 0.0, squares: Any = 0.0) -> None:
        """Start "center" or "standardize" from no rows, or from what was saved of `count` rows.

        `mean` is their mean, and `squares` their sum of squared deviations from it.
        """
        self.kind = kind
        self.count = count
        self.mean = mean
        self.squares = squares

    def memorize_chunk(self, x: Any, *args: Any, **kwargs: Any) -> None:
        """Add the finite rows of `x` to the running count, mean and sum of squared deviations.

        If m rows so far and n new rows have means that differ by d, their sums of squares add up
        with the extra term ``d**2 * m * n / (m + n)``. No digits are lost to a large mean.
        """
        values = _floats(x)
        finite = _finite_rows(values)
        values = values if finite.all() else values[finite]
        n_new = len(values)
        if not n_new:
            return
        total = self.count + n_new
        difference = values.mean(axis=0) - self.mean
        self.squares += n_new * values.var(axis=0) + difference**2 * self.count * n_new / total
        self.mean += difference * (n_new / total)
        self.count = total

    def memorize_finish(self) -> None:
        """End the learning. Nothing is left to do, as the mean and squares are kept up to date."""

    def transform(self, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0) -> Any:
        """Return `x` less the learned mean; for "standardize", over the learned standard deviation.

        The options are those of patsy's ``standardize``: `center` and `rescale` switch either part
        off, and the variance is the sum of squared deviations (`squares`) over ``count - ddof``.
        """
        values = _floats(x) - (self.mean if center else 0.0)
        if rescale and self.kind == "standardize":
            if self.count and not np.all(self.squares):
                raise ValueError("a constant cannot be standardized")
            values /= np.sqrt(np.divide(self.squares, self.count - ddof))
        return _labelled_like(x, values)

    def state(self) -> dict[str, Any]:
        """Return the learned count, mean and sum of squares, for `restore_transform`."""
        learned = {"mean": np.array(self.mean), "squares": np.array(self.squares)}
        return {"kind": self.kind, "count": self.count, **learned}


class _Spline:
    """``bs``, ``cr``, ``cc`` and ``te``."""

    def __init__(self, kind: str, **state: Any) -> None:
        """Wrap patsy's spline of this `kind`: a new one, or one with saved knots in `state`."""
        self.kind = kind
        self._spline = patsy_compat.new_spline(kind, state)

    def _split(self, args: tuple[Any, ...]) -> tuple[list[np.ndarray], tuple[Any, ...]]:
        """Split a spline's positional arguments into its data, as floats, and its options.

        Only the data have rows, which must be screened for NaN. All the arguments of ``te`` are
        data. The other splines take one column, then options such as df.
        """
        n_data = len(args) if self.kind == "te" else 1
        return [_floats(argument) for argument in args[:n_data]], args[n_data:]

    def _least_width(self, data: list[np.ndarray], options: tuple[Any, ...], named: Any) -> int:
        """Return a lower bound on the spline's number of columns, from its arguments alone.

        A spline that is too wide is thus refused before its rows x columns basis fills the memory.
        For ``te`` it is the product of the widths of the bases in `data`, less one for a
        constraint. For the others it is df, or else the number of knots, which are among the
        positional `options` after the data or the `named` ones.
        """
        if self.kind == "te":
            return math.prod(math.prod(basis.shape[1:]) for basis in data) - 1
        given = dict(zip(("df", "knots"), options, strict=False)) | named
        return given.get("df") or np.size(given.get("knots"))

    def memorize_chunk(self, *args: Any, **kwargs: Any) -> None:
        """Show patsy's spline the finite rows of its data, from which it will place the knots.

        A spline with more columns than a design may have is refused first.
        """
        data, options = self._split(args)
        check_width(
            self._least_width(data, options, kwargs),
            f"Give {self.kind}() fewer knots or a smaller df.",
        )
        finite = np.logical_and.reduce([_finite_rows(x) for x in data])
        self._spline.memorize_chunk(*(x[finite] for x in data), *options, **kwargs)

    def memorize_finish(self) -> None:
        """Let patsy's spline fix its knots and constraints, now that it has seen all rows."""
        self._spline.memorize_finish()

    def transform(self, *args: Any, **kwargs: Any) -> Any:
        """Return the rows x columns spline basis at the data, with the learned knots.

        ``te`` only multiplies the bases that it is given, row by row, so NaN passes through it
        unaided. The other splines cannot take NaN or infinity. Such a row is evaluated at the first
        knot instead, and then gets its own value back in every column, so that it is later treated
        as missing or refused as infinite. ``bs`` cannot extrapolate, and refuses to.
        """
        data, options = self._split(args)
        if self.kind == "te":
            return _labelled_like(args[0], np.asarray(self._spline.transform(*data, **kwargs)))
        x = data[0].reshape(len(data[0]))
        finite = np.isfinite(x)
        knots = patsy_compat.spline_state(self._spline)["knots"]
        filled = np.where(finite, x, knots[0])
        if self.kind == "bs" and not knots[0] <= filled.min() <= filled.max() <= knots[-1]:
            raise ValueError(
                f"the values span {x[finite].min():g} to {x[finite].max():g}, beyond the outer "
                f"knots {knots[0]:g} and {knots[-1]:g}; give bs() a wider lower_bound and "
                "upper_bound, or use cr(), which extrapolates"
            )
        basis = self._spline.transform(filled, *options, **kwargs)
        basis[~finite] = x[~finite, None]
        return _labelled_like(args[0], basis)

    def state(self) -> dict[str, Any]:
        """Return the kind of spline and its learned knots, for `restore_transform`."""
        return {"kind": self.kind, **patsy_compat.spline_state(self._spline)}


class _UserTransform:
    """A transform that the user made with `patsy.stateful_transform`."""

    def __init__(self, instance: Reference) -> None:
        """Keep the user's transform, which `new_transform` or `restore_transform` has made.

        It arrives inside a `Reference`, since it may not survive saving.
        """
        self._instance = instance

    def memorize_chunk(self, *args: Any, **kwargs: Any) -> None:
        """Show some rows to the user's transform, for it to learn from."""
        self._instance.get().memorize_chunk(*args, **kwargs)

    def memorize_finish(self) -> None:
        """Tell the user's transform that it has seen all rows."""
        self._instance.get().memorize_finish()

    def transform(self, *args: Any, **kwargs: Any) -> Any:
        """Apply the user's transform, as it was learned, to some rows."""
        # An object of the same name in __main__ would not have the learned state.
        return self._instance.get(look_in_main=False).transform(*args, **kwargs)

    def state(self) -> dict[str, Any]:
        """Return the transform's name and its `Reference`'s pickle, for `restore_transform`."""
        return {"kind": "custom", "name": self._instance.name, "saved": self._instance.state()}


Transform = _Standardizer | _Spline | _UserTransform
"""Each follows patsy's protocol for a stateful transform, and has a `state` to be saved."""


def new_transform(name: str, function: Any) -> Transform:
    """Return a transform that has yet to learn, for one call of a stateful `function`.

    It is our version if the function is one of patsy's, and otherwise the user's own class, which
    the formula knows as `name`.
    """
    for kind in KINDS:
        if function is patsy_compat.BUILTINS[kind]:
            return restore_transform({"kind": kind})  # a state in which nothing is learned yet
    user_class = patsy_compat.transform_class(function)
    return _UserTransform(Reference(name, user_class()))


def restore_transform(state: dict[str, Any]) -> Transform:
    """Return the transform whose ``state()`` this is, with all that it had learned.

    Loading a model needs it. For our own transforms the state is the constructor's arguments. For
    the user's, "saved" is a pickle of the object after it had learned.
    """
    if state["kind"] == "custom":
        return _UserTransform(Reference(state["name"], saved=state["saved"]))
    return _Spline(**state) if state["kind"] in SPLINES else _Standardizer(**state)


def years(time: Any) -> Any:
    """Return decimal years: the year, plus the share of it that has passed.

    Parameters
    ----------
    time : array_like or scalar
        Dates, Periods (their start), ISO text, or cftime dates, whose years have the length that
        their calendar gives them. Numbers are years already, with a warning outside 1000 to 3000.

    Returns
    -------
    Series or float
        NaN where `time` is missing.
    """
    if np.ndim(time) == 0:
        return float(years([time]).iloc[0])
    return _convert_distinct(clean(pd.Series(time)), _decimal_years)


def _convert_distinct(column: pd.Series, convert: Callable[[pd.Index], Any]) -> pd.Series:
    """Return `convert` of each date in a column, with NaN where the date is missing.

    `convert` is given only the distinct dates, since a panel repeats each for every unit.
    """
    positions, dates = factorize(column, "A column of dates")
    converted = pd.Series(convert(dates) if len(dates) else np.empty(0)).array
    return pd.Series(converted.take(positions, allow_fill=True), index=column.index, copy=False)


def _decimal_years(labels: pd.Index) -> np.ndarray:
    """Return ``year + (time since the year began) / (length of the year)`` for distinct times.

    The `labels` may be model dates, text, Periods (taken at their start) or dates. Numbers are
    returned as they are, with a warning if they are implausible as years.
    """
    if are_model_dates(labels):
        return np.array([_cftime_year(date) for date in labels])
    is_text = pd.api.types.infer_dtype(labels) == "string"
    if is_text and labels.str.fullmatch(_ENDS_IN_UTC_OFFSET).all():
        # Text such as "2001-07-01 12:00+02:00" is read in UTC: an offset may be summer time, and
        # does not say when its zone's year began.
        labels = pd.to_datetime(labels.str.strip(), format="ISO8601", utc=True)
    labels = read_labels(labels, _YEARS_ARGUMENT)
    if isinstance(labels, pd.PeriodIndex):
        labels = _period_starts(labels)
    if isinstance(labels, pd.DatetimeIndex):
        year = labels.year.to_numpy(np.int64)
        start, end = _new_year(year, labels.tz), _new_year(year + 1, labels.tz)
        return year + ((labels - start) / (end - start)).to_numpy()
    implausible = labels[(labels < _EARLIEST_YEAR) | (labels > _LATEST_YEAR)]
    if len(implausible):
        warn(
            f"{_YEARS_ARGUMENT} holds numbers that are taken as years: {examples(implausible)}. If "
            "they count other steps, convert them to dates, or to years as in "
            "years(2001 + month / 12)."
        )
    return labels.to_numpy(np.float64)


def _period_starts(periods: pd.PeriodIndex) -> pd.DatetimeIndex:
    """Return the time at which each pandas Period starts, as the date that `years` gives it.

    That is midnight of its first day, plus the time of day for a Period within one day. It is
    counted in seconds, since pandas' nanoseconds reach only the years 1677 to 2262.
    """
    first_day = periods.asfreq("D", "start").asi8  # days since 1970
    within_a_day = periods.asfreq("D", "end").asi8 == first_day
    clock = (periods.hour * 3600 + periods.minute * 60 + periods.second).to_numpy()
    seconds = np.where(within_a_day, clock, 0)
    return pd.DatetimeIndex(first_day.astype("M8[D]") + seconds.astype("m8[s]"))


def _new_year(year: np.ndarray, zone: Any) -> pd.DatetimeIndex:
    """Return the midnight at which each `year` begins, in a time `zone` or None.

    A decimal year measures the share of the year that has passed between two of these.
    """
    # NumPy counts years from 1970.
    return pd.DatetimeIndex((year - 1970).astype("M8[Y]").astype("M8[s]")).tz_localize(zone)


def _cftime_year(date: Any) -> float:
    """Return one model date as a decimal year, by the length of the year in its own calendar."""
    start = date.replace(month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    return date.year + (date - start) / (start.replace(year=date.year + 1) - start)


class DateFields:
    """``value.dt``, with xarray's ``season``, and also for dates that pandas holds as objects."""

    def __init__(self, value: Any) -> None:
        """Prepare ``value.dt`` for a column of dates, through pandas' own accessor if it can be.

        Python dates are converted so that it can. Model dates have no accessor, and their fields
        are then read date by date.
        """
        self._column = value
        self._accessor = getattr(value, "dt", None)
        if self._accessor is None and isinstance(value, pd.Series):
            dates = factorize(value, "A column of dates")[1]
            if are_model_dates(dates) or not len(dates):
                return
            if pd.api.types.infer_dtype(dates) in ("date", "datetime"):
                value = pd.to_datetime(value)
        self._accessor = value.dt

    def _date_by_date(self, read: Callable[[Any], Any]) -> pd.Series:
        """Return ``read(date)`` for each model date in the column, such as its month."""
        return _convert_distinct(self._column, lambda dates: [read(date) for date in dates])

    def __getattr__(self, name: str) -> Any:
        """Return the field ``time.dt.<name>`` of each date, such as its month or its season.

        The season is "DJF", "MAM", "JJA" or "SON", as in xarray. Any other field is pandas' own or,
        for model dates, is read from each date; they lack ``quarter``, which is computed.
        """
        if name == "season":
            return (self.month % 12 // 3).map(dict(enumerate(["DJF", "MAM", "JJA", "SON"])))
        if self._accessor is not None:
            return getattr(self._accessor, name)
        if name == "quarter":
            return (self.month + 2) // 3
        if name == "strftime":
            return lambda date_format: self._date_by_date(methodcaller("strftime", date_format))
        return self._date_by_date(attrgetter(_CFTIME_FIELDS.get(name, name)))


def in_calendar_of(periods: pd.Index, data_dates: pd.Index) -> pd.Index:
    """Return the labels of a panel's `periods` as model dates, if the data's own dates are such.

    A panel labels the months of a climate model with real dates, whose years have another length.
    To evaluate ``years(time)`` in a month that the data skip, as it was in the others, each label
    is turned back into a model date. `data_dates` are the distinct dates of the data. Unless they
    are model dates, at most one in a month, `periods` is returned as it is.
    """
    if not isinstance(periods, pd.DatetimeIndex) or not are_model_dates(data_dates):
        return periods
    by_month = {(date.year, date.month): date for date in data_dates}
    if len(by_month) < len(data_dates):
        return periods
    at_month_end = all(date.day == date.daysinmonth for date in data_dates)
    dates = []
    for label in periods:
        date = by_month.get((label.year, label.month))
        if date is None:  # a skipped month: take the label's day, or the month's last
            first = data_dates[0].replace(year=label.year, month=label.month, day=1)
            date = first.replace(day=min(31 if at_month_end else label.day, first.daysinmonth))
        dates.append(date)
    return pd.Index(dates, dtype=object)
