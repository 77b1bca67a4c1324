"""Reading time labels as numbers, dates or Periods, and refusing what would be a guess."""

from __future__ import annotations

import numpy as np
import pandas as pd

from stqmle.errors import DataError, examples

DECLARE = (
    "To declare the order yourself, make the column an ordered categorical: "
    "pd.Categorical(values, categories=[...], ordered=True)."
)
_ISO_DATE = r"\d{4}[-/]\d{1,2}(?:[-/]\d{1,2}(?:[ T]\d.*)?)?"
_OFFSET = r"(?<=:\d\d)(\.\d+)?\s*(?:Z|[-+]\d\d(?::?\d\d)?)$"
_DAY_MONTH = r"\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}.*"
# Format, the multiplier of the year, and the largest value of what follows the year.
_PACKED_DATES = (
    ("a year and quarter", 10, 4),
    ("a year and month (%Y%m) or week", 100, 53),
    ("a year and day (%Y%j)", 1000, 366),
    ("a date (%Y%m%d)", 10_000, 1231),
)


def read_labels(labels: pd.Index, what: str) -> pd.Index:
    """Return distinct time labels as a numeric Index, a DatetimeIndex or a PeriodIndex."""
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
    if all(hasattr(label, "calendar") for label in labels):
        return _from_model_calendar(labels, what)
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


def _from_model_calendar(labels: pd.Index, what: str) -> pd.DatetimeIndex:
    """Read cftime dates of a climate model, whose months are ours but whose days are not."""
    months = np.array([12 * (each.year - 1970) + each.month - 1 for each in labels], dtype="M8[M]")
    if len(np.unique(months)) < len(months):
        raise DataError(
            f"{what} has steps shorter than a month on the {labels[0].calendar!r} calendar, "
            "whose days are not real dates. Number the steps 0, 1, 2, ... and use that as time."
        )
    days = months.astype("M8[D]") + np.array([each.day - 1 for each in labels])
    return pd.DatetimeIndex(np.minimum(days, (months + 1).astype("M8[D]") - 1).astype("M8[us]"))


def check_not_packed_dates(values: np.ndarray, what: str) -> None:
    """Refuse sorted integers such as 200112, 200201, whose jumps are not skipped periods."""
    if len(np.unique(np.diff(values))) < 2:
        return
    for meaning, scale, largest in _PACKED_DATES:
        year, rest = np.divmod(values, scale)
        if year[0] < 1800 or year[-1] > 2200 or rest.min() < 1 or rest.max() > largest:
            continue
        if year[0] < year[-1] or (scale == 10_000 and rest[0] // 100 < rest[-1] // 100):
            raise DataError(
                f"{what} has unevenly spaced numbers that look like {meaning}: "
                f"{examples(values)}. Convert them to dates with pd.to_datetime(values, "
                f"format=...), or to Periods. {DECLARE}"
            )
