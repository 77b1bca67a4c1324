"""Dates of any calendar in a formula: ``years(time)`` and ``time.dt``."""

from __future__ import annotations

from collections.abc import Callable
from operator import attrgetter, methodcaller
from typing import Any

import numpy as np
import pandas as pd

from stqmle.errors import examples, warn
from stqmle.panel.index.model_dates import are_model_dates
from stqmle.panel.index.time_labels import read_labels
from stqmle.panel.sources.cleaning import clean, factorize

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
