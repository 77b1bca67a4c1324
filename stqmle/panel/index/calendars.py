"""The calendar behind a set of time labels.

Every calendar counts ticks (integers, months, dekads, microseconds), and period t is tick
``origin + t * step``. The step is the largest that fits all labels, so a period that the data
skip keeps its number. Labels that fit no step still have an order, and a time between them.

Half-months, dekads and pentads: periods of unequal length on the same dates in every year.

A scheme is the sorted stamps of one year, each written as ``100 * month + day``. Day 31 stands for
the end of any month.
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

_DAY = 86_400_000_000
# MODIS composites start every 4, 8 or 16 days from 1 January: all are runs of 4-day slots.
_SLOT_DAYS, _SLOTS = 4, 92
# Mid-month stamps and business month ends wander by this many days.
_WANDER = 3
# Decimal years are rounded; this is the share of a step by which they may be off.
_ROUNDING = 0.01
# A satellite's overpass, or midnight when the clocks change, moves by up to this time of day.
_SAME_HOUR = _DAY // 12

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
        For parts: the stamps of one year, as `year_parts` writes them.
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
        return vars(self) | {"freq": self.freq and frequency(self.freq)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, freq=state["freq"] and readable(state["freq"]))

    def starting_at(self, period: int) -> Calendar:
        """Return the same calendar with `period` as its period 0."""
        return replace(self, origin=self.origin + period * self.step)

    def labels(self, periods: np.ndarray) -> pd.Index:
        """Return the label of each period number."""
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
        dates = pd.DatetimeIndex(self._stamps(ticks))
        if self.zone is None:
            return dates
        if self.kind == "instant":
            return dates.tz_localize("UTC").tz_convert(self.zone)
        return _localize(dates, self.zone)

    def locate(self, column: pd.Series, what: str, whole: bool = True) -> np.ndarray:
        """Return the steps from period 0 to each row; raise if they are not `whole`, as asked."""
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
        periods, rest = np.divmod(ticks - self.origin, self.step)
        if whole and self.kind == "decimal":
            periods += rest > self.step / 2
            rest = np.minimum(rest, self.step - rest) > _ROUNDING * self.step
        if not (fits := fits & (rest == 0) if whole else fits).all():
            raise DataError(
                f"{what} has labels that are not on the model's calendar: "
                f"{examples(labels[~fits])}. {self.describe()}"
            )
        return (periods.astype(np.int64) if whole else periods + rest / self.step)[codes]

    def describe(self) -> str:
        """Return a sentence that lists the first periods."""
        if self.kind == "declared":
            return (
                f"Its periods are {examples(self.declared)}. For later ones, pass an ordered "
                "categorical that lists these first."
            )
        first = ", ".join(map(str, self.labels(np.arange(3))))
        on = f", on the {self.model!r} calendar" if self.model else ""
        return f"Its periods run {first} and so on{on}."

    def _categories(self, column: pd.Series) -> pd.Index:
        if _is_ordered(column):
            longer = column.cat.categories
            if tuple(longer[: len(self.declared)]) == self.declared:
                return longer
        return pd.Index(self.declared, tupleize_cols=False)

    def _ticks(self, labels: pd.Index) -> tuple[np.ndarray, np.ndarray]:
        """Return the tick of each label, and whether the label falls on one."""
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
        off = (days - self._stamps(ticks).astype("M8[D]")).astype(np.int64)
        return ticks, np.abs(off) <= self.wander

    def _stamps(self, ticks: np.ndarray) -> np.ndarray:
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
        """Return the labels of the steps `first` to `last`, with those that the data skip."""
        steps = np.arange(first, last + 1)
        # The data's own labels stand where there are any: they may wander or be rounded.
        own = pd.Index(self.steps).get_indexer(steps)
        order = np.where(own >= 0, own, len(self.labels) + np.arange(len(steps)))
        return self.labels.append(self.calendar.labels(steps))[order].rename(self.labels.name)


def learn_timeline(column: pd.Series, what: str) -> Timeline:
    """Find the calendar of a time column, and put its rows in order."""
    codes, labels = factorize(column, what)
    check_complete(codes, column.index, what)
    if _is_ordered(column):
        categories = column.cat.categories
        steps = categories.get_indexer(labels)
        calendar = Calendar("declared", int(steps.min()), declared=tuple(categories))
        steps, regular = steps - steps.min(), True
    else:
        labels = read_labels(labels, what)
        distinct = labels.unique().sort_values()
        regular = (found := _infer(distinct)) is not None
        calendar = found or _without_step(distinct)
        if calendar.kind != "model" and are_model_dates(labels):
            labels = as_real_dates(labels)
        steps = calendar.locate(pd.Series(labels), what, whole=regular)
    steps, first, rank = np.unique(steps, return_index=True, return_inverse=True)
    return Timeline(calendar, regular, labels[first].rename(column.name), steps, rank[codes])


def _is_ordered(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) and bool(column.dtype.ordered)


def _wall_clock(dates: pd.DatetimeIndex) -> np.ndarray:
    return dates.tz_localize(None).to_numpy().astype("M8[us]")


def _localize(dates: pd.DatetimeIndex, zone: tzinfo) -> pd.DatetimeIndex:
    summer = np.ones(len(dates), dtype=bool)
    return dates.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")


def _fitted(calendar: Calendar, ticks: np.ndarray) -> Calendar:
    step = int(np.gcd.reduce(np.diff(ticks))) or calendar.step
    return replace(calendar, origin=int(ticks[0]), step=step)


def _infer(labels: pd.Index) -> Calendar | None:
    """Return the calendar of sorted, distinct labels; None if they have no regular step."""
    if isinstance(labels, pd.PeriodIndex):
        return _fitted(Calendar("period", freq=labels.freqstr), labels.asi8)
    if isinstance(labels, pd.DatetimeIndex):
        return _infer_dates(labels)
    if are_model_dates(labels):
        return _infer_model_dates(labels)
    values = labels.to_numpy()
    if values.dtype.kind == "i":
        return _fitted(Calendar("integer"), values)
    if len(values) == 1:
        return Calendar("decimal", float(values[0]), 1.0)
    jumps = np.diff(values)
    periods = np.r_[0, np.cumsum(np.round(jumps / jumps.min()))]
    step = float((values[-1] - values[0]) / periods[-1])
    fits = np.abs(values - values[0] - periods * step).max() <= _ROUNDING * step
    return Calendar("decimal", float(values[0]), step) if fits else None


def _without_step(labels: pd.Index) -> Calendar:
    """Return a calendar that measures the time from the first label, in days if it is a date."""
    if isinstance(labels, pd.DatetimeIndex):
        calendar = Calendar("instant", step=_DAY, zone=labels.tz)
        return replace(calendar, origin=int(calendar._date_ticks(labels[:1])[0][0]))
    if are_model_dates(labels):
        origin = _model_ticks(labels[:1], labels[0].calendar)[0][0]
        return Calendar("model", int(origin), _DAY, model=labels[0].calendar)
    return Calendar("decimal", float(labels[0]), 1.0)


def _infer_dates(dates: pd.DatetimeIndex) -> Calendar | None:
    clocks = _wall_clock(dates).astype(np.int64) % _DAY
    base = Calendar("month", clock=int(clocks[0]), zone=dates.tz)
    fixed = Calendar("instant" if np.ptp(clocks) else "day", step=_DAY, zone=dates.tz)
    found = (
        _months_or_composites(base, dates)
        or _believed(fixed, fixed._date_ticks(dates)[0])
        or _parts(base, dates)
    )
    if found is None and np.ptp(clocks) <= _SAME_HOUR:
        daily = replace(base, kind="date")
        return _believed(daily, daily._date_ticks(dates)[0])
    return found


def _infer_model_dates(labels: pd.Index) -> Calendar | None:
    base, real = Calendar("month"), as_real_dates(labels)
    found = _months_or_composites(base, real)
    if found is None or found.kind != "month":
        fixed = Calendar("model", step=_DAY, model=labels[0].calendar)
        return _believed(fixed, _model_ticks(labels, fixed.model)[0]) or _parts(base, real)
    return found


def _months_or_composites(base: Calendar, dates: pd.DatetimeIndex) -> Calendar | None:
    usual = int(np.median(dates.day))
    candidates = [
        replace(base, day=31),
        replace(base, day=int(dates.day.max())),
        replace(base, kind="composite"),
        replace(base, day=usual, wander=_WANDER),
        replace(base, day=31, wander=_WANDER),
    ]
    for candidate in candidates:
        ticks, fits = candidate._date_ticks(dates)
        if fits.all() and np.diff(ticks).all():
            calendar = _fitted(candidate, ticks)
            if calendar.kind == "month" and 1 < calendar.day < 28:
                return replace(calendar, wander=_WANDER)  # later labels may, if these do not
            if calendar.kind == "month" or calendar.step in (1, 2, 4):
                return calendar
    return None


def _parts(base: Calendar, dates: pd.DatetimeIndex) -> Calendar | None:
    for marks, wander in SCHEMES:
        candidate = replace(base, kind="part", marks=marks, wander=wander)
        ticks, fits = candidate._date_ticks(dates)
        if fits.all() and np.diff(ticks).min() == 1:
            return _fitted(candidate, ticks)
    return None


def _believed(candidate: Calendar, ticks: np.ndarray) -> Calendar | None:
    """Any dates fit some fine step; believe it only if two of them are one step apart."""
    calendar = _fitted(candidate, ticks)
    return calendar if len(ticks) == 1 or 0 < np.diff(ticks).min() <= calendar.step else None


Marks = tuple[int, ...]


def _monthly(*days: int) -> Marks:
    return tuple(100 * month + day for month in range(1, 13) for day in days)


def _pentads(first: int) -> Marks:
    """Return the 73 pentads of GPCP and CMAP, whose twelfth takes in any 29 February."""
    dates = pd.date_range(f"2001-01-{first:02}", periods=73, freq="5D")
    return tuple((100 * dates.month + dates.day).tolist())


# Each with the days by which a stamp may be off: middles, and February's end, are reckoned in
# several ways. The first that fits is taken, so the longer periods come first.
SCHEMES: tuple[tuple[Marks, int], ...] = (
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
    """Count the stamps from 1970 to the first that each date could stand for."""
    part = np.searchsorted(marks, 100 * dates.month + dates.day - wander)
    return (dates.year.to_numpy(np.int64) - 1970) * len(marks) + part


def _part_days(ticks: np.ndarray, marks: Marks) -> np.ndarray:
    """Return the date of each stamp."""
    year, part = np.divmod(ticks, len(marks))
    month, day = np.divmod(np.array(marks)[part], 100)
    return day_of_month((12 * year + month - 1).astype("M8[M]"), day)


_TICK = timedelta(microseconds=1)
_WRITTEN = re.compile(r"(\d{4})-(\d\d?)-(\d\d?)(?:[ T](\d\d?):(\d\d)(?::(\d\d))?)?")


def _date(calendar: str, *fields: int) -> Any:
    return library("cftime").datetime(*fields, calendar=calendar)


def _model_ticks(labels: pd.Index, calendar: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the microseconds since 1970 of each label, and whether the calendar has that date.

    Text and real dates stand for the model's date of the same name.
    """
    origin = _date(calendar, 1970, 1, 1)
    found, fits = np.zeros(len(labels), dtype=np.int64), np.zeros(len(labels), dtype=bool)
    for at, label in enumerate(labels):
        if not hasattr(label, "calendar") and (written := _WRITTEN.fullmatch(str(label).strip())):
            with contextlib.suppress(ValueError):
                label = _date(calendar, *map(int, written.groups("0")))
        if getattr(label, "calendar", None) == calendar:
            found[at], fits[at] = (label - origin) // _TICK, True
    return found, fits


def _model_dates(ticks: np.ndarray, calendar: str) -> pd.Index:
    """Return the cftime date of each tick."""
    found = library("cftime").num2date(ticks, "microseconds since 1970-01-01", calendar)
    return pd.Index(found, dtype=object)
