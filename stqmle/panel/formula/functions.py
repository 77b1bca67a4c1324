"""Names that a formula takes from its caller, kept so that saving and loading never fail.

patsy's stateful transforms, made fast, tolerant of missing values, and savable.

They learn from the rows where their argument is finite. In patsy one NaN spoils every row.

Dates of any calendar in a formula: ``years(time)`` and ``time.dt``.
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

_ABSENT: Any = object()


class Reference:
    """A function, module or constant that a formula names.

    It is saved as the name of a module or as a pickle of its own, and restored only when a
    prediction needs it. If that fails, it is looked up by name in ``__main__``.
    """

    def __init__(self, name: str, value: Any = _ABSENT, saved: Any = None) -> None:
        self.name, self._value, self._saved = name, value, saved or {}

    def get(self, look_in_main: bool = True) -> Any:
        """Return the object, restoring it on first use after loading."""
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
        """Return the plain form that is given back as `saved`."""
        if self._value is _ABSENT:
            return self._saved
        if isinstance(self._value, ModuleType):
            return {"module": self._value.__name__}
        with contextlib.suppress(Exception):
            return {"pickle": archive.dumps(self._value)}
        return {}


SPLINES = ("bs", "cr", "cc", "te")
KINDS = ("center", "standardize", *SPLINES)


def _floats(x: Any) -> np.ndarray:
    if np.asarray(x).dtype.kind in "mM":
        raise TypeError("dates must be turned into numbers first, as years(time) does")
    return np.asarray(x, dtype=np.float64)


def _finite_rows(x: np.ndarray) -> np.ndarray:
    return np.isfinite(x) if x.ndim == 1 else np.isfinite(x).all(axis=1)


def _shaped_like(x: Any, values: np.ndarray) -> Any:
    if not isinstance(x, pd.Series | pd.DataFrame):
        return values
    return (pd.Series if values.ndim == 1 else pd.DataFrame)(values, index=x.index, copy=False)


class _Standardizer:
    """``center`` and ``standardize``."""

    def __init__(self, kind: str, count: int = 0, mean: Any = 0.0, squares: Any = 0.0) -> None:
        self.kind, self.count, self.mean, self.squares = kind, count, mean, squares

    def memorize_chunk(self, x: Any, *args: Any, **kwargs: Any) -> None:
        values = _floats(x)
        finite = _finite_rows(values)
        values = values if finite.all() else values[finite]
        if count := len(values):
            mean, total = values.mean(axis=0), self.count + count
            shift = mean - self.mean
            self.squares += count * values.var(axis=0) + shift**2 * self.count * count / total
            self.mean += shift * (count / total)
            self.count = total

    def memorize_finish(self) -> None:
        """Do nothing: the moments are always up to date."""

    def transform(self, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0) -> Any:
        values = _floats(x) - (self.mean if center else 0.0)
        if rescale and self.kind == "standardize":
            if self.count and not np.all(self.squares):
                raise ValueError("a constant cannot be standardized")
            values /= np.sqrt(np.divide(self.squares, self.count - ddof))
        return _shaped_like(x, values)

    def state(self) -> dict[str, Any]:
        moments = {"mean": np.array(self.mean), "squares": np.array(self.squares)}
        return {"kind": self.kind, "count": self.count, **moments}


class _Spline:
    """``bs``, ``cr``, ``cc`` and ``te``."""

    def __init__(self, kind: str, **state: Any) -> None:
        self.kind = kind
        self._spline = patsy_compat.new_spline(kind, state)

    def _split(self, args: tuple[Any, ...]) -> tuple[list[np.ndarray], tuple[Any, ...]]:
        count = len(args) if self.kind == "te" else 1
        return [_floats(each) for each in args[:count]], args[count:]

    def _least_width(self, data: list[np.ndarray], options: tuple[Any, ...], named: Any) -> int:
        """Count columns before the basis is built, which takes rows x columns numbers."""
        if self.kind == "te":
            return math.prod(math.prod(each.shape[1:]) for each in data) - 1
        given = dict(zip(("df", "knots"), options, strict=False)) | named
        return given.get("df") or np.size(given.get("knots"))

    def memorize_chunk(self, *args: Any, **kwargs: Any) -> None:
        data, options = self._split(args)
        check_width(
            self._least_width(data, options, kwargs),
            f"Give {self.kind}() fewer knots or a smaller df.",
        )
        finite = np.logical_and.reduce([_finite_rows(each) for each in data])
        self._spline.memorize_chunk(*(each[finite] for each in data), *options, **kwargs)

    def memorize_finish(self) -> None:
        self._spline.memorize_finish()

    def transform(self, *args: Any, **kwargs: Any) -> Any:
        data, options = self._split(args)
        if self.kind == "te":
            return _shaped_like(args[0], np.asarray(self._spline.transform(*data, **kwargs)))
        x = data[0].reshape(len(data[0]))
        finite = np.isfinite(x)
        knots = patsy_compat.spline_state(self._spline)["knots"]
        inside = np.where(finite, x, knots[0])
        if self.kind == "bs" and not knots[0] <= inside.min() <= inside.max() <= knots[-1]:
            raise ValueError(
                f"the values span {x[finite].min():g} to {x[finite].max():g}, beyond the outer "
                f"knots {knots[0]:g} and {knots[-1]:g}; give bs() a wider lower_bound and "
                "upper_bound, or use cr(), which extrapolates"
            )
        basis = self._spline.transform(inside, *options, **kwargs)
        basis[~finite] = x[~finite, None]
        return _shaped_like(args[0], basis)

    def state(self) -> dict[str, Any]:
        return {"kind": self.kind, **patsy_compat.spline_state(self._spline)}


class _UserTransform:
    """A transform that the user made with `patsy.stateful_transform`."""

    def __init__(self, instance: Reference) -> None:
        self._instance = instance

    def memorize_chunk(self, *args: Any, **kwargs: Any) -> None:
        self._instance.get().memorize_chunk(*args, **kwargs)

    def memorize_finish(self) -> None:
        self._instance.get().memorize_finish()

    def transform(self, *args: Any, **kwargs: Any) -> Any:
        # A namesake in __main__ would not have the learned state.
        return self._instance.get(look_in_main=False).transform(*args, **kwargs)

    def state(self) -> dict[str, Any]:
        return {"kind": "custom", "name": self._instance.name, "saved": self._instance.state()}


Transform = _Standardizer | _Spline | _UserTransform
"""Each follows patsy's protocol for a stateful transform, and has a `state` to be saved."""


def new_transform(name: str, function: Any) -> Transform:
    """Return the transform, yet to learn, behind a stateful `function`."""
    for kind in KINDS:
        if function is patsy_compat.BUILTINS[kind]:
            return restore_transform({"kind": kind})
    return _UserTransform(Reference(name, patsy_compat.transform_class(function)()))


def restore_transform(state: dict[str, Any]) -> Transform:
    """Return the transform that `state` was taken from."""
    if state["kind"] == "custom":
        return _UserTransform(Reference(state["name"], saved=state["saved"]))
    return _Spline(**state) if state["kind"] in SPLINES else _Standardizer(**state)


_WHAT = "The argument of years()"
_EARLIEST, _LATEST = 1000, 3000
_WITH_OFFSET = r".*:\d\d(?:\.\d+)?\s*(?:Z|[-+]\d\d(?::?\d\d)?)\s*"
# pandas' names for the fields that cftime calls otherwise.
_FIELDS = {"dayofyear": "dayofyr", "day_of_year": "dayofyr", "days_in_month": "daysinmonth"}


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
    return _by_label(clean(pd.Series(time)), _decimal_years)


def _by_label(column: pd.Series, convert: Callable[[pd.Index], Any]) -> pd.Series:
    """Convert each distinct value once."""
    codes, labels = factorize(column, "A column of dates")
    values = pd.Series(convert(labels) if len(labels) else np.empty(0)).array
    return pd.Series(values.take(codes, allow_fill=True), index=column.index, copy=False)


def _decimal_years(labels: pd.Index) -> np.ndarray:
    if are_model_dates(labels):
        return np.array([_cftime_year(each) for each in labels])
    if pd.api.types.infer_dtype(labels) == "string" and labels.str.fullmatch(_WITH_OFFSET).all():
        # An offset does not say when its zone's year began.
        labels = pd.to_datetime(labels.str.strip(), format="ISO8601", utc=True)
    labels = read_labels(labels, _WHAT)
    if isinstance(labels, pd.PeriodIndex):
        days = labels.asfreq("D", "start").asi8.astype("M8[D]")
        clock = (labels.hour * 3600 + labels.minute * 60 + labels.second).to_numpy()
        within_a_day = labels.asfreq("D", "end").asi8 == days.astype(np.int64)
        labels = pd.DatetimeIndex(days + (clock * within_a_day).astype("m8[s]"))
    if isinstance(labels, pd.DatetimeIndex):
        year = labels.year.to_numpy(np.int64)
        start, end = (
            pd.DatetimeIndex((each - 1970).astype("M8[Y]").astype("M8[s]")).tz_localize(labels.tz)
            for each in (year, year + 1)
        )
        return year + ((labels - start) / (end - start)).to_numpy()
    if len(odd := labels[(labels < _EARLIEST) | (labels > _LATEST)]):
        warn(
            f"{_WHAT} holds numbers that are taken as years: {examples(odd)}. If they count other "
            "steps, convert them to dates, or divide them by the steps in a year: I(month / 12)."
        )
    return labels.to_numpy(np.float64)


def _cftime_year(date: Any) -> float:
    start = date.replace(month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    return date.year + (date - start) / (start.replace(year=date.year + 1) - start)


class DateFields:
    """``value.dt``, with xarray's ``season``, and also for dates that pandas holds as objects."""

    def __init__(self, value: Any) -> None:
        self._column, self._fields = value, getattr(value, "dt", None)
        if self._fields is None and isinstance(value, pd.Series):
            labels = factorize(value, "A column of dates")[1]
            if are_model_dates(labels) or not len(labels):
                return
            if pd.api.types.infer_dtype(labels) in ("date", "datetime"):
                value = pd.to_datetime(value)
        self._fields = value.dt

    def _each(self, read: Callable[[Any], Any]) -> pd.Series:
        return _by_label(self._column, lambda dates: [read(each) for each in dates])

    def __getattr__(self, name: str) -> Any:
        if name == "season":
            return (self.month % 12 // 3).map(dict(enumerate(["DJF", "MAM", "JJA", "SON"])))
        if self._fields is not None:
            return getattr(self._fields, name)
        if name == "quarter":
            return (self.month + 2) // 3
        if name == "strftime":
            return lambda date_format: self._each(methodcaller("strftime", date_format))
        return self._each(attrgetter(_FIELDS.get(name, name)))


def in_calendar_of(periods: pd.Index, own: pd.Index) -> pd.Index:
    """Return the labels of a panel's periods in the calendar of the data's `own` distinct labels.

    Months of a climate model are labelled with real dates, whose years have another length.
    """
    if not isinstance(periods, pd.DatetimeIndex) or not are_model_dates(own):
        return periods
    by_month = {(each.year, each.month): each for each in own}
    if len(by_month) < len(own):
        return periods
    at_end = all(each.day == each.daysinmonth for each in own)

    def skipped(label: pd.Timestamp) -> Any:
        first = own[0].replace(year=label.year, month=label.month, day=1)
        return first.replace(day=min(31 if at_end else label.day, first.daysinmonth))

    dates = [by_month.get((each.year, each.month)) or skipped(each) for each in periods]
    return pd.Index(dates, dtype=object)
