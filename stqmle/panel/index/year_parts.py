"""Half-months, dekads and pentads: periods of unequal length on the same dates in every year.

A scheme is the sorted stamps of one year, each written as ``100 * month + day``. Day 31 stands for
the end of any month.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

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


def day_of_month(months: np.ndarray, day: int | np.ndarray) -> np.ndarray:
    """Return that day of each month, or the last of a shorter month."""
    first, after = months.astype("M8[D]"), (months + np.timedelta64(1, "M")).astype("M8[D]")
    return np.minimum(first + np.asarray(day, "m8[D]"), after) - np.timedelta64(1, "D")


def ticks(dates: pd.DatetimeIndex, marks: Marks, wander: int) -> np.ndarray:
    """Count the stamps from 1970 to the first that each date could stand for."""
    part = np.searchsorted(marks, 100 * dates.month + dates.day - wander)
    return (dates.year.to_numpy(np.int64) - 1970) * len(marks) + part


def days(ticks: np.ndarray, marks: Marks) -> np.ndarray:
    """Return the date of each stamp."""
    year, part = np.divmod(ticks, len(marks))
    month, day = np.divmod(np.array(marks)[part], 100)
    return day_of_month((12 * year + month - 1).astype("M8[M]"), day)
