"""Parsing the labels of a time column into values that have an order.

This is the first step in numbering a panel's periods; `calendars` then finds the step between them.
`read_labels` turns the distinct labels into numbers, dates, pandas Periods or model dates. Labels
whose order would be a guess, such as "03/04/2001" or "spring", are refused, because serial
dependence estimated in the wrong order is wrong without any sign of it.

A *model date* is a date of the cftime library, on the calendar of a climate model. Such a calendar
has the usual twelve months, but may have no leap days, or 30 days in every month, so pandas cannot
hold its dates.

Throughout, `what` names the column in error messages, as in "time='year'".
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from stqmle.errors import DataError, examples


def day_of_month(months: np.ndarray, day: int | np.ndarray) -> np.ndarray:
    """Return the date of day number `day` in each of some ``datetime64[M]`` months.

    This turns periods that are counted in months back into dates. A month that is too short gives
    its last day, so ``day=31`` means the end of any month.
    """
    first_day = months.astype("M8[D]")
    next_month = (months + np.timedelta64(1, "M")).astype("M8[D]")
    return np.minimum(first_day + np.asarray(day, "m8[D]"), next_month) - np.timedelta64(1, "D")


def are_model_dates(labels: pd.Index) -> bool:
    """Return whether all the labels are model dates, which pandas' date methods cannot handle.

    They are known by their attribute `calendar`, so the optional cftime need not be imported.
    """
    return labels.dtype == object and all(hasattr(label, "calendar") for label in labels)


def as_real_dates(labels: pd.Index) -> pd.DatetimeIndex:
    """Return the ordinary dates with the same year, month and day as some model dates.

    A day that does not exist, such as 30 February, becomes the last of its month, and the time of
    day is dropped. This lets monthly output of climate models be numbered like any other months.
    """
    months = np.array([12 * (date.year - 1970) + date.month - 1 for date in labels], dtype="M8[M]")
    days = day_of_month(months, np.array([date.day for date in labels]))
    return pd.DatetimeIndex(days.astype("M8[us]"))


DECLARE = (
    "To declare the order yourself, make the column an ordered categorical: "
    "pd.Categorical(values, categories=[...], ordered=True)."
)
_ISO_DATE = r"\d{4}[-/]\d{1,2}(?:[-/]\d{1,2}(?:[ T]\d.*)?)?"
_OFFSET = r"(?<=:\d\d)(\.\d+)?\s*(?:Z|[-+]\d\d(?::?\d\d)?)$"
_DAY_MONTH = r"\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}.*"


def could_be_years(labels: pd.Index | np.ndarray) -> bool:
    """Return whether sorted labels are integers from 1500 to 2300, and so are probably years.

    Years have a natural step of one, which arbitrary integers do not. So a year that the data skip
    is a missing period. The checks for dates written as numbers, such as 200103, use it too.
    """
    return bool(labels.dtype.kind == "i" and labels[0] >= 1500 and labels[-1] <= 2300)


def read_labels(labels: pd.Index, what: str) -> pd.Index:
    """Return time labels as values that can be sorted and subtracted, in the order given.

    The result holds int64 or float64 numbers, dates, Periods, or model dates of one calendar. Text
    is parsed. Model dates of several calendars become ordinary dates if no two are in one month.
    Durations, and anything without an evident order, raise `DataError`.
    """
    if isinstance(labels, pd.PeriodIndex | pd.DatetimeIndex):
        return labels
    if labels.dtype.kind in "iuf":
        return _numbers(labels, what)
    if labels.dtype.kind == "m":  # timedelta64
        raise DataError(f"{what} holds durations; add the starting date, or divide by the step.")
    kind = pd.api.types.infer_dtype(labels)
    try:
        if kind == "string":
            return _from_text(labels.astype(object).str.strip(), what)
        if kind in ("date", "datetime", "datetime64"):
            return pd.DatetimeIndex(labels)
        if kind == "period":
            return pd.PeriodIndex(labels)
    except DataError:
        raise
    except (ValueError, TypeError) as error:
        raise DataError(
            f"{what} has labels such as {examples(labels, 3)} that cannot be read as dates "
            f"({str(error).splitlines()[0]}). Convert the column with pd.to_datetime."
        ) from None
    if are_model_dates(labels):
        if len(calendars := sorted({label.calendar for label in labels})) == 1:
            return pd.Index(labels.to_numpy(), dtype=object)
        # Every calendar has the same twelve months, so monthly labels can be compared.
        if (real := as_real_dates(labels)).to_period("M").is_unique:
            return real
        raise DataError(
            f"{what} mixes the calendars {examples(calendars)}. Put the data on one, as xarray's "
            "convert_calendar does."
        )
    raise _unordered(labels, what)


def _unordered(labels: pd.Index, what: str) -> DataError:
    """Return the error for labels that cannot be put in order, with the way to declare one."""
    return DataError(
        f"{what} has labels with no evident order: {examples(labels)}. Use all numbers or all "
        f"dates. {DECLARE}"
    )


def _numbers(labels: pd.Index, what: str) -> pd.Index:
    """Return numeric time labels as int64 if all are whole, and otherwise as float64.

    A year stored as 2001.0 can then be counted exactly, and not as a rounded decimal year.
    """
    values = labels.to_numpy()
    if not np.isfinite(values).all():
        raise DataError(f"{what} holds infinity; drop those rows or correct them.")
    whole = (values == np.round(values)).all() and np.abs(values).max() < 2**62
    return pd.Index(values.astype(np.int64 if whole else np.float64))


def _from_text(text: pd.Index, what: str) -> pd.Index:
    """Parse time labels that are text: all numbers, all quarters ("2001Q3") or all ISO dates.

    Dates that start with the day or the month are refused, since the two could be swapped. Offsets
    from UTC are dropped if every label has the same local time of day, and are otherwise applied.
    """
    numeric = text.str.fullmatch(r"[-+]?\d+(?:\.\d*)?")
    if numeric.all():
        return _numbers(pd.to_numeric(text), what)
    if text.str.fullmatch(r"\d{4}-?[Qq][1-4]").all():
        return pd.PeriodIndex(text.str.upper(), freq="Q")
    dated = text.str.fullmatch(_ISO_DATE)
    if dated.all():
        text = text.str.replace("/", "-")
        local = text.str.replace(_OFFSET, r"\1", regex=True)
        dates = pd.to_datetime(local, format="ISO8601")
        # Daylight saving moves the offset: whole days follow the wall clock, hours follow UTC.
        if local.equals(text) or (dates - dates.normalize()).nunique() == 1:
            return dates
        return pd.to_datetime(text, format="ISO8601", utc=True)
    if text.str.fullmatch(_DAY_MONTH).any():
        raise DataError(
            f"{what} has dates such as {examples(text, 3)}, where day and month could be "
            "swapped. Convert the column with pd.to_datetime(values, format=...)."
        )
    # Show first the labels that spoil an otherwise readable column.
    raise _unordered(text[np.argsort(numeric | dated, kind="stable")], what)
