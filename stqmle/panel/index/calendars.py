"""Numbering the periods of a panel: finding the calendar that its time labels follow.

The model links period t to period t - 1, so it must know that 2004 is two steps after 2002 even if
the data skip 2003, and that 1 February and 1 March are one step apart as 1 March and 1 April are.
`learn_timeline` finds that numbering when the data are read, and `Calendar.locate` applies it to
new rows in prediction.

Every label is converted to a count of *ticks*, and period t is at tick ``origin + t * step``. The
step is the largest that fits all the labels. What a tick is depends on the calendar's `kind`:

- "integer", "decimal": the number itself. Decimal years may be off their step by rounding.
- "period": the ordinal of a pandas Period.
- "declared": the position in an ordered categorical.
- "month": months since 1970.
- "composite": 4-day slots since 1970, restarting each 1 January, as MODIS satellite composites do.
- "part": parts of a year since 1970: half-months, dekads (thirds of a month) or pentads (5 days).
- "date": days since 1970, whatever the time of day.
- "day", "instant": microseconds since 1970, on the local wall clock and in UTC.
- "model": microseconds since 1970 on a climate model's calendar, whose cftime dates (*model dates*)
  may have years of 360 or 365 days.

The parts of a year are given by their *marks*: the sorted dates that label them in every year, each
written as ``100 * month + day``, with day 31 for the end of any month.

A `Calendar` is such a rule. Besides `kind`, `origin` and `step`, it has what its kind needs to turn
a tick back into a label: the `day` of the month, the `marks`, the time of day (`clock`), the time
`zone`, a Period's `freq`, the `declared` categories, or the name of the `model` calendar. `wander`
is the number of days by which a label may miss the date of its tick. Labels that fit no step get a
calendar too, which measures the time between them in fractional steps. Since some number of
microseconds always fits, a fixed length of time is believed only if that step *occurs*: some two
consecutive labels are exactly one step apart.

A `Timeline` is a `calendar` with the distinct `labels` of some data in order, the `steps` from the
first label to each, and each row's position among them (`time`). It is `regular` if every label
falls on a step.

`read_labels` parses text into numbers or dates, and `as_real_dates` gives the ordinary dates with
the year, month and day of some model dates. "M8[D]" is NumPy's date in days (or "M" months, "Y"
years, "us" microseconds), and "m8" a duration. `what` names the time column in error messages.
"""

from __future__ import annotations

import contextlib
import re
from dataclasses import dataclass, replace
from datetime import timedelta, tzinfo
from typing import Any, Literal

import numpy as np
import pandas as pd

from stqmle.errors import DataError, examples
from stqmle.panel.index.time_labels import are_model_dates, as_real_dates, day_of_month, read_labels
from stqmle.panel.sources.grid import library
from stqmle.panel.sources.tables import check_complete, factorize
from stqmle.saving.plain import frequency, readable

_DAY = 86_400_000_000  # microseconds
# MODIS composites start every 4, 8 or 16 days from 1 January: all are runs of 4-day slots.
_SLOT_DAYS, _SLOTS = 4, 92
# Mid-month stamps and business month ends wander by this many days.
_WANDER = 3
# Decimal years are rounded; this is the share of a step by which they may be off.
_ROUNDING = 0.01
# A satellite's overpass, or midnight when the clocks change, moves by up to this time of day.
_CLOCK_DRIFT = _DAY // 12

Kind = Literal[
    "integer", "decimal", "period", "month", "composite", "part", "day", "date", "instant",
    "model", "declared",
]  # fmt: skip


@dataclass(frozen=True)
class Calendar:
    """A rule that numbers time labels.

    Attributes
    ----------
    kind : str
        What a tick is. "day" counts on the wall clock, "instant" in UTC, and "model" on a climate
        model's calendar; "date" ignores the time of day. A "part" is a half-month, a dekad or a
        pentad.
    origin, step : int or float
        The tick of period 0, and the ticks in a period.
    day, wander : int
        For months: the day of the month (31 for its end), and how far from it a label may be.
    clock : int
        For dates, months, their parts and composites: the time of day, in microseconds.
    zone : tzinfo or None
        The time zone of the dates.
    freq : str or None
        The frequency of Periods.
    declared : tuple
        The categories of an ordered categorical.
    marks : tuple of int
        For parts: the stamps of one year, each as ``100 * month + day``.
    model : str
        The name of a climate model's calendar.
    """

    kind: Kind
    origin: Any = 0
    step: Any = 1
    day: int = 1
    wander: int = 0
    clock: int = 0
    zone: tzinfo | None = None
    freq: str | None = None
    declared: tuple[Any, ...] = ()
    marks: tuple[int, ...] = ()
    model: str = ""

    def __getstate__(self) -> dict[str, Any]:
        """Return the fields to save, with a Period frequency in a form that any pandas can read."""
        # pandas has renamed some frequencies ("A" is now "Y"); `frequency` gives the new name.
        return vars(self) | {"freq": self.freq and frequency(self.freq)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore saved fields, spelling a Period frequency as the installed pandas does."""
        saved_freq = state["freq"]  # None unless the labels are Periods
        # `readable` respells it if need be: a year is "A" in older pandas, and "Y" in newer.
        vars(self).update(state, freq=readable(saved_freq) if saved_freq else saved_freq)

    def starting_at(self, period: int) -> Calendar:
        """Return the same calendar with `period` as its period 0.

        The model drops the periods before its first observation, and counts from there.
        """
        return replace(self, origin=self.origin + period * self.step)

    def labels(self, periods: np.ndarray) -> pd.Index:
        """Return the time label of each period number; the inverse of `locate`.

        This names the periods that have no row in the data, and so no label of their own.
        """
        ticks = self.origin + periods * self.step
        if self.kind == "declared":
            return pd.Index(self.declared, tupleize_cols=False)[ticks]
        if self.kind == "period":
            dtype = pd.PeriodDtype(self.freq)
            return pd.PeriodIndex(pd.arrays.PeriodArray(ticks, dtype=dtype))
        if self.kind in ("integer", "decimal"):
            return pd.Index(ticks)
        if self.kind == "model":
            return _model_dates(ticks, self.model)
        dates = pd.DatetimeIndex(self._tick_dates(ticks))
        if self.zone is None:
            return dates
        if self.kind == "instant":
            return dates.tz_localize("UTC").tz_convert(self.zone)
        return _localize(dates, self.zone)

    def locate(self, column: pd.Series, what: str, whole: bool = True) -> np.ndarray:
        """Return ``(tick - origin) / step``, the steps from period 0, for each row's time label.

        This gives the period of the data's rows, and of new rows in prediction. A label that has no
        tick, such as a number on a calendar of dates, raises `DataError`.

        Parameters
        ----------
        column : Series
            The time labels, none of them missing.
        what : str
            The column's name in errors.
        whole : bool
            If True, the result is int64, and a label between two periods raises `DataError`; a
            decimal one may be off by 1% of a step. If False, the result is fractional, as labels
            without a regular step need.
        """
        codes, labels = factorize(column, what)
        check_complete(codes, column.index, what)
        if not len(codes):
            return codes
        if self.kind == "declared":
            ticks = self._categories(column).get_indexer(labels)
            fits = ticks >= 0
        elif self.kind == "model":
            ticks, fits = _model_ticks(labels, self.model)
        else:
            ticks, fits = self._ticks(read_labels(labels, what))
        periods, remainder = np.divmod(ticks - self.origin, self.step)
        if whole and self.kind == "decimal":
            periods += remainder > self.step / 2  # to the nearest period
            between_periods = np.minimum(remainder, self.step - remainder) > _ROUNDING * self.step
            fits = fits & ~between_periods
        elif whole:
            fits = fits & (remainder == 0)
        if not fits.all():
            raise DataError(
                f"{what} has labels that are not on the model's calendar: "
                f"{examples(labels[~fits])}. {self.describe()}"
            )
        steps = periods.astype(np.int64) if whole else periods + remainder / self.step
        return steps[codes]

    def describe(self) -> str:
        """Return a sentence that lists the first periods, for errors about labels that fit none."""
        if self.kind == "declared":
            return (
                f"Its periods are {examples(self.declared)}. For later ones, pass an ordered "
                "categorical that lists these first."
            )
        first = ", ".join(map(str, self.labels(np.arange(3))))
        on = f", on the {self.model!r} calendar" if self.model else ""
        return f"Its periods run {first} and so on{on}."

    def _categories(self, column: pd.Series) -> pd.Index:
        """Return the ordered categories by which a "declared" calendar numbers a column.

        They are the declared ones, or the column's own if those begin with the declared ones. That
        is how new data name periods after the last, for a forecast.
        """
        if _is_ordered(column):
            longer = column.cat.categories
            if tuple(longer[: len(self.declared)]) == self.declared:
                return longer
        return pd.Index(self.declared, tupleize_cols=False)

    def _ticks(self, labels: pd.Index) -> tuple[np.ndarray, np.ndarray]:
        """Return the tick of each number, Period or date, and the mask of the labels that have one.

        This is the first step of `locate`, for every kind but "declared" and "model". Dates are
        accepted for a calendar of Periods, and model dates for one of months or parts of a year.
        After any other mismatch of type, such as numbers on a calendar of dates, the mask is all
        False and the ticks mean nothing.
        """
        every = np.ones(len(labels), dtype=bool)
        if self.kind in ("integer", "decimal"):
            if labels.dtype.kind in "if":
                return labels.to_numpy(), every
        elif self.kind == "period":
            if isinstance(labels, pd.DatetimeIndex):
                labels = labels.tz_localize(None).to_period(self.freq)
            if labels.dtype == pd.PeriodDtype(self.freq):
                return labels.asi8, every
        elif isinstance(labels, pd.DatetimeIndex):
            return self._date_ticks(labels)
        elif self.kind in ("month", "part") and are_model_dates(labels):
            return self._date_ticks(as_real_dates(labels))
        return np.zeros(len(labels), dtype=np.int64), ~every

    def _date_ticks(self, dates: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
        """Return the tick of each date, and whether it is within `wander` days of that tick's date.

        The ticks number the dates, and the mask tells whether this calendar fits them. Dates are
        first put in the calendar's time zone. For "day" and "instant", whose ticks are
        microseconds, every date fits.
        """
        if self.zone is not None:
            dates = dates.tz_convert(self.zone) if dates.tz else _localize(dates, self.zone)
            if self.kind == "instant":
                dates = dates.tz_convert("UTC")
        stamps = _wall_clock(dates)
        days = stamps.astype("M8[D]")
        if self.kind == "month":
            ticks = stamps.astype("M8[M]").astype(np.int64)
        elif self.kind == "composite":
            years = stamps.astype("M8[Y]")
            slots = (days - years.astype("M8[D]")).astype(np.int64) // _SLOT_DAYS
            ticks = years.astype(np.int64) * _SLOTS + slots
        elif self.kind == "part":
            ticks = _part_ticks(dates, self.marks, self.wander)
        elif self.kind == "date":
            ticks = days.astype(np.int64)
        else:
            return stamps.astype(np.int64), np.ones(len(dates), dtype=bool)
        days_off = (days - self._tick_dates(ticks).astype("M8[D]")).astype(np.int64)
        return ticks, np.abs(days_off) <= self.wander

    def _tick_dates(self, ticks: np.ndarray) -> np.ndarray:
        """Return the ``datetime64[us]`` that each tick stands for, without a time zone.

        It serves to label periods, and to measure how far a date is from its tick. Ticks of a day
        or longer are given the calendar's usual time of day, `clock`. Those of "day" and "instant"
        are microseconds already.
        """
        if self.kind == "month":
            days = day_of_month(ticks.astype("M8[M]"), self.day)
        elif self.kind == "part":
            days = _part_days(ticks, self.marks)
        elif self.kind == "composite":
            years, slots = np.divmod(ticks, _SLOTS)
            days = years.astype("M8[Y]").astype("M8[D]") + (slots * _SLOT_DAYS).astype("m8[D]")
        elif self.kind == "date":
            days = ticks.astype("M8[D]")
        else:
            return ticks.astype("M8[us]")
        return days.astype("M8[us]") + np.timedelta64(self.clock, "us")


@dataclass(frozen=True, eq=False)
class Timeline:
    """The distinct times of some rows.

    Attributes
    ----------
    calendar : Calendar
        Its period 0 is the earliest time.
    regular : bool
        Whether all the times fall on its steps.
    labels : pandas.Index
        The times, in order.
    steps : ndarray
        The steps from the earliest to each: integers if `regular`.
    time : ndarray
        The position in `labels` of each row.
    """

    calendar: Calendar
    regular: bool
    labels: pd.Index
    steps: np.ndarray
    time: np.ndarray

    def every_label(self, first: int, last: int) -> pd.Index:
        """Return a label for each of the steps `first` to `last`, to name a model's T periods.

        A step that the data have keeps their label, which may be rounded or a few days off the
        calendar. A step that they skip gets the calendar's.
        """
        steps = np.arange(first, last + 1)
        in_data = pd.Index(self.steps).get_indexer(steps)
        # The data's labels come first and the calendar's after them, and each step picks one.
        candidates = self.labels.append(self.calendar.labels(steps))
        chosen = np.where(in_data >= 0, in_data, len(self.labels) + np.arange(len(steps)))
        return candidates[chosen].rename(self.labels.name)


def learn_timeline(column: pd.Series, what: str) -> Timeline:
    """Find the calendar of a time column, its distinct times in order, and each row's time.

    `layout` chooses the model's T periods from these. The categories of an ordered categorical are
    the periods, used or not. For other labels the calendar is inferred; if they have no regular
    step, the result is not `regular` and its steps are fractional. Labels that fall on the same
    step, such as "7" and "07", become one time.
    """
    codes, labels = factorize(column, what)
    check_complete(codes, column.index, what)
    if _is_ordered(column):
        categories = column.cat.categories
        ticks = categories.get_indexer(labels)
        calendar = Calendar("declared", int(ticks.min()), declared=tuple(categories))
        steps = ticks - ticks.min()
        regular = True
    else:
        labels = read_labels(labels, what)
        distinct = labels.unique().sort_values()
        inferred = _infer_calendar(distinct)
        regular = inferred is not None
        calendar = inferred or _uneven_calendar(distinct)
        if calendar.kind != "model" and are_model_dates(labels):
            labels = as_real_dates(labels)
        steps = calendar.locate(pd.Series(labels), what, whole=regular)
    steps, first, rank = np.unique(steps, return_index=True, return_inverse=True)
    return Timeline(calendar, regular, labels[first].rename(column.name), steps, rank[codes])


def _is_ordered(column: pd.Series) -> bool:
    """Return whether a column is an ordered categorical, by which a user declares the periods."""
    return isinstance(column.dtype, pd.CategoricalDtype) and bool(column.dtype.ordered)


def _wall_clock(dates: pd.DatetimeIndex) -> np.ndarray:
    """Return dates as a local clock shows them, in ``datetime64[us]`` without a time zone.

    On that scale every day has 24 hours, even when daylight saving begins or ends.
    """
    return dates.tz_localize(None).to_numpy().astype("M8[us]")


def _localize(dates: pd.DatetimeIndex, zone: tzinfo) -> pd.DatetimeIndex:
    """Attach a time zone to wall-clock dates, without failing when the clocks change.

    An hour that occurs twice is taken as summer time, and one that is skipped moves forward.
    """
    summer = np.ones(len(dates), dtype=bool)
    return dates.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")


def _fit_step(calendar: Calendar, ticks: np.ndarray) -> Calendar:
    """Return the calendar with its origin at the first of some sorted ticks, and their step.

    This completes a calendar once its kind is chosen. The step is the greatest common divisor of
    the ticks' differences: the largest that puts every tick on a period. A single tick leaves the
    calendar's step as it is.
    """
    step = int(np.gcd.reduce(np.diff(ticks))) or calendar.step
    return replace(calendar, origin=int(ticks[0]), step=step)


def _infer_calendar(labels: pd.Index) -> Calendar | None:
    """Return the calendar of sorted, distinct labels; None if they have no regular step.

    Integers and Periods always have one, and dates and model dates have functions of their own. For
    decimal numbers, such as 2001.083 for a month, each difference is rounded to a multiple of the
    smallest, and the step is the range over the number of steps. It is accepted if no label is off
    by more than 1% of a step. A single decimal number gets the step 1.
    """
    if isinstance(labels, pd.PeriodIndex):
        return _fit_step(Calendar("period", freq=labels.freqstr), labels.asi8)
    if isinstance(labels, pd.DatetimeIndex):
        return _infer_dates(labels)
    if are_model_dates(labels):
        return _infer_model_dates(labels)
    values = labels.to_numpy()
    if values.dtype.kind == "i":
        return _fit_step(Calendar("integer"), values)
    if len(values) == 1:
        return Calendar("decimal", float(values[0]), 1.0)
    jumps = np.diff(values)
    periods = np.r_[0, np.cumsum(np.round(jumps / jumps.min()))]
    step = float((values[-1] - values[0]) / periods[-1])
    fits = np.abs(values - values[0] - periods * step).max() <= _ROUNDING * step
    return Calendar("decimal", float(values[0]), step) if fits else None


def _uneven_calendar(labels: pd.Index) -> Calendar:
    """Return a calendar for sorted labels without a regular step, to measure the time between them.

    Its origin is the first label, and its step is one day for dates and 1 for numbers.
    """
    if isinstance(labels, pd.DatetimeIndex):
        calendar = Calendar("instant", step=_DAY, zone=labels.tz)
        return replace(calendar, origin=int(calendar._date_ticks(labels[:1])[0][0]))
    if are_model_dates(labels):
        origin = _model_ticks(labels[:1], labels[0].calendar)[0][0]
        return Calendar("model", int(origin), _DAY, model=labels[0].calendar)
    return Calendar("decimal", float(labels[0]), 1.0)


def _infer_dates(dates: pd.DatetimeIndex) -> Calendar | None:
    """Return the calendar of sorted, distinct dates; None if they have no regular step.

    The first of these that fits is taken:

    1. months or MODIS composites. They come before fixed lengths of time, which would read monthly
       dates as daily data with most days skipped;
    2. a fixed length of time that occurs between some two dates. It is counted on the wall clock if
       all dates have one time of day, and else in UTC;
    3. parts of a year;
    4. a number of whole days that occurs likewise, if the time of day varies by at most two hours.
    """
    time_of_day = _wall_clock(dates).astype(np.int64) % _DAY
    base = Calendar("month", clock=int(time_of_day[0]), zone=dates.tz)
    fixed = Calendar("instant" if np.ptp(time_of_day) else "day", step=_DAY, zone=dates.tz)
    calendar = (
        _infer_months_or_composites(base, dates)
        or _fit_if_step_occurs(fixed, fixed._date_ticks(dates)[0])
        or _infer_year_parts(base, dates)
    )
    if calendar is None and np.ptp(time_of_day) <= _CLOCK_DRIFT:
        daily = replace(base, kind="date")
        return _fit_if_step_occurs(daily, daily._date_ticks(dates)[0])
    return calendar


def _infer_model_dates(labels: pd.Index) -> Calendar | None:
    """Return the calendar of sorted, distinct model dates; None if they have no regular step.

    Months are tried first, then a fixed length of time, then parts of a year. Months and parts are
    the same in a climate model as outside it, and are found from the ordinary dates with the same
    year, month and day. A fixed length is counted on the model's own calendar, where 28 February
    may always be followed by 1 March.
    """
    base = Calendar("month")
    real_dates = as_real_dates(labels)
    calendar = _infer_months_or_composites(base, real_dates)
    # A few days apart, dates may fit satellite composites too, but those assume real years.
    if calendar is not None and calendar.kind == "month":
        return calendar
    fixed = Calendar("model", step=_DAY, model=labels[0].calendar)
    ticks, _ = _model_ticks(labels, fixed.model)
    return _fit_if_step_occurs(fixed, ticks) or _infer_year_parts(base, real_dates)


def _infer_months_or_composites(base: Calendar, dates: pd.DatetimeIndex) -> Calendar | None:
    """Return a calendar of months or of MODIS composites that fits sorted dates, or None.

    Both have periods of unequal length, which no fixed step would fit. Quarters and years are
    months with a step of 3 or 12. Exact fits are tried first: the ends of months, one day of the
    month, and composites of 4, 8 or 16 days. Then a date may be up to three days from the median
    day or the month's end. No two dates may share a tick. `base` is a calendar of months that has
    the dates' time zone and time of day.
    """
    usual_day = int(np.median(dates.day))
    candidates = [
        replace(base, day=31),
        replace(base, day=int(dates.day.max())),  # the 30th is the 28th in February
        replace(base, kind="composite"),
        replace(base, day=usual_day, wander=_WANDER),
        replace(base, day=31, wander=_WANDER),
    ]
    for candidate in candidates:
        ticks, fits = candidate._date_ticks(dates)
        ticks_are_distinct = (np.diff(ticks) != 0).all()
        if fits.all() and ticks_are_distinct:
            calendar = _fit_step(candidate, ticks)
            if calendar.kind == "month" and 1 < calendar.day < 28:
                # Mid-month dates in new data may be a few days off, even if none of these is.
                return replace(calendar, wander=_WANDER)
            if calendar.kind == "month" or calendar.step in (1, 2, 4):  # slots of 4 days
                return calendar
    return None


def _infer_year_parts(base: Calendar, dates: pd.DatetimeIndex) -> Calendar | None:
    """Return a calendar of half-months, dekads or pentads that fits sorted dates, or None.

    These periods differ in length, so no fixed step fits them. A scheme of marks is accepted if
    every date is on a mark, no two on the same one, and some two on consecutive ones. `base` gives
    the dates' time zone and time of day.
    """
    for marks, wander in _SCHEMES:  # the sets of marks that are in common use
        candidate = replace(base, kind="part", marks=marks, wander=wander)
        ticks, fits = candidate._date_ticks(dates)
        if fits.all() and np.diff(ticks).min() == 1:
            return _fit_step(candidate, ticks)
    return None


def _fit_if_step_occurs(candidate: Calendar, ticks: np.ndarray) -> Calendar | None:
    """Return `candidate` with the origin and step of sorted ticks; None if they are irregular.

    This is the test of whether dates are a fixed length of time apart. The step is the greatest
    common divisor of the ticks' differences, and one always exists, if only a microsecond. So it is
    believed only if some two consecutive ticks are exactly one step apart, and no two are equal:
    (0, 7, 21) passes with the step 7, and (0, 7, 17) fails. A single tick always passes.
    """
    calendar = _fit_step(candidate, ticks)
    return calendar if len(ticks) == 1 or 0 < np.diff(ticks).min() <= calendar.step else None


Marks = tuple[int, ...]


def _monthly(*days: int) -> Marks:
    """Return the marks, ``100 * month + day``, of the given days in each of the twelve months.

    They define a calendar of year parts, as the days 1, 11 and 21 define dekads.
    """
    return tuple(100 * month + day for month in range(1, 13) for day in days)


def _pentads(first: int) -> Marks:
    """Return the marks of the year's 73 five-day periods, the first labelled January `first`.

    The precipitation records GPCP and CMAP use these. They are the same in every year, as the
    twelfth takes in any 29 February.
    """
    dates = pd.date_range(f"2001-01-{first:02}", periods=73, freq="5D")
    return tuple((100 * dates.month + dates.day).tolist())


# The known sets of marks, each with its `wander`: the middle of a period, and February's end, are
# reckoned in several ways. The first that fits is taken, so the longer periods come first.
_SCHEMES: tuple[tuple[Marks, int], ...] = (
    (_monthly(1, 16), 0),
    (_monthly(1, 15), 0),
    (_monthly(8, 23), 1),
    (_monthly(15, 31), 1),
    (_monthly(1, 11, 21), 0),
    (_monthly(5, 15, 25), 1),
    (_monthly(10, 20, 31), 1),
    (_monthly(1, 6, 11, 16, 21, 26), 0),
    *((_pentads(first), 0) for first in (1, 3, 5)),
    (_monthly(3, 8, 13, 18, 23, 28), 1),
    (_monthly(5, 10, 15, 20, 25, 31), 1),
)


def _part_ticks(dates: pd.DatetimeIndex, marks: Marks, wander: int) -> np.ndarray:
    """Return the tick of each date on a calendar of year parts: the number of marks since 1970.

    A date goes to the first mark from `wander` days before it onwards, but never to one in an
    earlier month. The caller checks that it is near enough to that mark.
    """
    # Dates are written as marks are, 100 * month + day. Subtracting days from that number stays
    # above every mark of the month before: 1 February less a day is 200, and 31 January is 131.
    part = np.searchsorted(marks, 100 * dates.month + dates.day - wander)
    return (dates.year.to_numpy(np.int64) - 1970) * len(marks) + part


def _part_days(ticks: np.ndarray, marks: Marks) -> np.ndarray:
    """Return the date of each tick on a calendar of year parts, to label that period.

    Tick ``len(marks) * (year - 1970) + j`` is mark j of that year.
    """
    year, part = np.divmod(ticks, len(marks))
    month, day = np.divmod(np.array(marks)[part], 100)
    return day_of_month((12 * year + month - 1).astype("M8[M]"), day)


_MICROSECOND = timedelta(microseconds=1)
_DATE_TEXT = re.compile(r"(\d{4})-(\d\d?)-(\d\d?)(?:[ T](\d\d?):(\d\d)(?::(\d\d))?)?")


def _model_date(calendar: str, *fields: int) -> Any:
    """Return the model date with the given year, month, day and so on, on a named calendar.

    Such dates can be subtracted on that calendar. cftime is optional, and is imported only now.
    """
    return library("cftime").datetime(*fields, calendar=calendar)


def _model_ticks(labels: pd.Index, calendar: str) -> tuple[np.ndarray, np.ndarray]:
    """Return each label's tick on a "model" calendar, and the mask of the labels that have one.

    The tick is the microseconds since 1970 on the climate model's `calendar`, such as "360_day".
    Text and ordinary dates stand for the model date that is written the same way, so that a user
    can ask for a period without cftime. A date that the calendar lacks, or a model date of another
    calendar, has no tick.
    """
    origin = _model_date(calendar, 1970, 1, 1)
    ticks, fits = np.zeros(len(labels), dtype=np.int64), np.zeros(len(labels), dtype=bool)
    for position, label in enumerate(labels):
        is_model_date = hasattr(label, "calendar")  # of all dates, only cftime's have one
        if not is_model_date and (written := _DATE_TEXT.fullmatch(str(label).strip())):
            with contextlib.suppress(ValueError):
                label = _model_date(calendar, *map(int, written.groups("0")))
        if getattr(label, "calendar", None) == calendar:
            ticks[position], fits[position] = (label - origin) // _MICROSECOND, True
    return ticks, fits


def _model_dates(ticks: np.ndarray, calendar: str) -> pd.Index:
    """Return the model date of each tick, to label the periods of a "model" calendar.

    A tick is the microseconds since 1970 on the climate model's `calendar`, such as "360_day".
    """
    dates = library("cftime").num2date(ticks, "microseconds since 1970-01-01", calendar)
    return pd.Index(dates, dtype=object)
