"""The cftime dates of climate models, whose months are ours but whose days are not."""

from __future__ import annotations

import contextlib
import re
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from stqmle.panel.index.year_parts import day_of_month
from stqmle.panel.sources.cf import library

_TICK = timedelta(microseconds=1)
_WRITTEN = re.compile(r"(\d{4})-(\d\d?)-(\d\d?)(?:[ T](\d\d?):(\d\d)(?::(\d\d))?)?")


def are_model_dates(labels: pd.Index) -> bool:
    """Return whether all the labels are cftime dates."""
    return labels.dtype == object and all(hasattr(label, "calendar") for label in labels)


def as_real_dates(labels: pd.Index) -> pd.DatetimeIndex:
    """Return the real dates of the same name; 30 February becomes the end of that month."""
    months = np.array([12 * (each.year - 1970) + each.month - 1 for each in labels], dtype="M8[M]")
    days = day_of_month(months, np.array([each.day for each in labels]))
    return pd.DatetimeIndex(days.astype("M8[us]"))


def _date(calendar: str, *fields: int) -> Any:
    return library("cftime").datetime(*fields, calendar=calendar)


def ticks(labels: pd.Index, calendar: str) -> tuple[np.ndarray, np.ndarray]:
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


def dates(ticks: np.ndarray, calendar: str) -> pd.Index:
    """Return the cftime date of each tick."""
    found = library("cftime").num2date(ticks, "microseconds since 1970-01-01", calendar)
    return pd.Index(found, dtype=object)
