"""Dates packed into numbers, such as 200112, 154 or 2001.4, whose jumps are no skipped periods."""

from __future__ import annotations

import numpy as np

from stqmle.errors import DataError, examples, warn
from stqmle.panel.index.time_labels import DECLARE

# The meaning, the multiplier of a four-digit year, and the range of what follows the year.
_WITH_YEAR = (
    ("a year and quarter", 10, 1, 4),
    ("a year and month (%Y%m) or week", 100, 1, 53),
    ("a year and day (%Y%j)", 1000, 1, 366),
    ("a date (%Y%m%d)", 10**4, 1, 1231),
    ("a date and hour (%Y%m%d%H)", 10**6, 101_00, 1231_24),
    ("a date and time (%Y%m%d%H%M)", 10**8, 101_0000, 1231_2400),
    ("a date and time (%Y%m%d%H%M%S)", 10**10, 101_000000, 1231_240000),
)
# After a decimal point, larger values may well be true fractions of a year.
_WITH_POINT = (("a year and quarter", 10, 1, 4), ("a year and month", 100, 1, 12))
# With a shorter year, the only sign is a count that starts again. These are its last values.
_COUNTS = (
    ("a year and quarter", 10, (4,)),
    ("a year and half-year", 10, (2,)),
    ("a year and quarter", 100, (4,)),
    ("a year and month", 100, (12,)),
    ("a month and day", 100, (28, 29, 30, 31)),
    ("a year and week", 100, (52, 53)),
    ("a year and the number of a period in it", 100, (23, 24, 36, 46, 72, 73)),
    ("a year and day", 1000, (353, 360, 361, 365, 366)),
)


def could_be_years(values: np.ndarray) -> bool:
    """Return whether sorted numbers lie among the years that data and projections cover."""
    return bool(values[0] >= 1500 and values[-1] <= 2300)


def _uneven_digits(values: np.ndarray, scale: int) -> np.ndarray | None:
    """Return the values as integers, with `scale` for 1 if they have a point; None if even."""
    if values.dtype.kind == "f":
        scaled = values * scale
        if np.abs(scaled - scaled.round()).max() > 0.02 or np.abs(scaled).max() > 2**53:
            return None
        values = scaled.round().astype(np.int64)
    return values if len(np.unique(np.diff(values))) > 1 else None


def _message(values: np.ndarray, meaning: str, what: str) -> str:
    return (
        f"{what} has unevenly spaced numbers that look like {meaning}: {examples(values)}. As "
        "numbers, their jumps would be skipped periods. Convert them to dates with "
        f"pd.to_datetime(values, format=...), or to Periods. {DECLARE}"
    )


def check_not_packed(values: np.ndarray, what: str) -> None:
    """Refuse sorted, distinct numbers that spell dates, or warn if the signs are weak."""
    for meaning, scale, least, most in _WITH_POINT if values.dtype.kind == "f" else _WITH_YEAR:
        if (digits := _uneven_digits(values, scale)) is None:
            continue
        year, rest = np.divmod(digits, scale)
        carries = np.ptp(digits // (scale if scale <= 1000 else 100)) > 0
        if carries and could_be_years(year) and least <= rest.min() and rest.max() <= most:
            raise DataError(_message(values, meaning, what))
    if (digits := _uneven_digits(values, 10**4)) is not None:
        part, year = np.divmod(digits, 10**4)
        if could_be_years(np.sort(year)) and 1 <= part[0] < part[-1] <= 3112:
            raise DataError(_message(values, "a quarter, month or day before its year", what))
    for meaning, scale, lasts in _COUNTS:
        digits = _uneven_digits(values, scale)
        if digits is None or (scale == 10 and could_be_years(digits)):
            continue
        rest = digits % scale
        if rest.min() == 1 and rest.max() in lasts:
            restarts = np.count_nonzero(np.isin(rest[:-1], lasts) & (rest[1:] == 1))
            if restarts > 1:
                raise DataError(_message(values, meaning, what))
            if restarts:
                warn(_message(values, meaning, what))
                return
