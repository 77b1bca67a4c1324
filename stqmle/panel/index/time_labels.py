"""Reading time labels as numbers, dates or Periods, and refusing what would be a guess.

The cftime dates of climate models, whose months are ours but whose days are not.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from stqmle.errors import DataError, examples


def day_of_month(months: np.ndarray, day: int | np.ndarray) -> np.ndarray:
    """Return that day of each month, or the last of a shorter month."""
    first, after = months.astype("M8[D]"), (months + np.timedelta64(1, "M")).astype("M8[D]")
    return np.minimum(first + np.asarray(day, "m8[D]"), after) - np.timedelta64(1, "D")


def are_model_dates(labels: pd.Index) -> bool:
    """Return whether all the labels are cftime dates."""
    return labels.dtype == object and all(hasattr(label, "calendar") for label in labels)


def as_real_dates(labels: pd.Index) -> pd.DatetimeIndex:
    """Return the real dates of the same name; 30 February becomes the end of that month."""
    months = np.array([12 * (each.year - 1970) + each.month - 1 for each in labels], dtype="M8[M]")
    days = day_of_month(months, np.array([each.day for each in labels]))
    return pd.DatetimeIndex(days.astype("M8[us]"))


DECLARE = (
    "To declare the order yourself, make the column an ordered categorical: "
    "pd.Categorical(values, categories=[...], ordered=True)."
)
_ISO_DATE = r"\d{4}[-/]\d{1,2}(?:[-/]\d{1,2}(?:[ T]\d.*)?)?"
_OFFSET = r"(?<=:\d\d)(\.\d+)?\s*(?:Z|[-+]\d\d(?::?\d\d)?)$"
_DAY_MONTH = r"\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}.*"


def could_be_years(labels: pd.Index | np.ndarray) -> bool:
    """Return whether sorted labels are whole numbers among the years of data and projections."""
    return bool(labels.dtype.kind == "i" and labels[0] >= 1500 and labels[-1] <= 2300)


def read_labels(labels: pd.Index, what: str) -> pd.Index:
    """Return distinct time labels as numbers, dates, Periods or cftime dates."""
    if isinstance(labels, pd.PeriodIndex | pd.DatetimeIndex):
        return labels
    if labels.dtype.kind in "iuf":
        return _numbers(labels, what)
    if labels.dtype.kind == "m":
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
        if (real := as_real_dates(labels)).to_period("M").is_unique:  # all have the same months
            return real
        raise DataError(
            f"{what} mixes the calendars {examples(calendars)}. Put the data on one, as xarray's "
            "convert_calendar does."
        )
    raise _unordered(labels, what)


def _unordered(labels: pd.Index, what: str) -> DataError:
    return DataError(
        f"{what} has labels with no evident order: {examples(labels)}. Use all numbers or all "
        f"dates. {DECLARE}"
    )


def _numbers(labels: pd.Index, what: str) -> pd.Index:
    values = labels.to_numpy()
    if not np.isfinite(values).all():
        raise DataError(f"{what} holds infinity; drop those rows or correct them.")
    whole = (values == np.round(values)).all() and np.abs(values).max() < 2**62
    return pd.Index(values.astype(np.int64 if whole else np.float64))


def _from_text(text: pd.Index, what: str) -> pd.Index:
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
