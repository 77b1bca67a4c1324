"""The note that both kinds of summary give on uneven dates."""

from __future__ import annotations

import pandas as pd

from stqmle.panel import Layout


def spacing_notes(layout: Layout, times: float | None = None) -> list[str]:
    """Return a sentence on what gamma means, unless it is the correlation over one even step.

    `times` is how many of the periods' median intervals it spans, if that is a unit's interval.
    """
    if layout.calendar is None or (layout.elapsed is None and times is None):
        return []
    labels = layout.periods.to_timestamp() if layout.calendar.kind == "period" else layout.periods
    length = f"{times or 1:g} periods"
    if layout.calendar.kind != "declared":
        median = pd.Series(labels[1:] - labels[:-1]).infer_objects().median() * (times or 1)
        is_span = isinstance(median, pd.Timedelta)
        length = f"{median / pd.Timedelta(days=1):.4g} days" if is_span else f"{median:g}"
    return [
        "The observations are unevenly spaced. gamma is the correlation over their median "
        f"interval, {length}, and decays with the time between them."
    ]
