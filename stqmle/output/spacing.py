"""The note that both kinds of summary give on uneven dates."""

from __future__ import annotations

import pandas as pd

from stqmle.panel import Layout


def spacing_notes(layout: Layout, interval: float | None = None) -> list[str]:
    """Return a sentence on what gamma means, unless it is the correlation over one even step.

    `interval` is the time between a unit's observations, in periods, if gamma refers to that.
    """
    if layout.calendar is None or (layout.elapsed is None and interval is None):
        return []
    labels = layout.periods.to_timestamp() if layout.calendar.kind == "period" else layout.periods
    length = f"{interval or 1:g} periods"
    if layout.calendar.kind != "declared":
        median = pd.Series(labels[1:] - labels[:-1]).infer_objects().median() * (interval or 1)
        is_span = isinstance(median, pd.Timedelta)
        length = f"{median / pd.Timedelta(days=1):.4g} days" if is_span else f"{median:g}"
    return [
        "The observations are unevenly spaced. gamma is the correlation over their median "
        f"interval, {length}, and decays with the time between them."
    ]
