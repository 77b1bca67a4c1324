"""Trends from yearly sums, Sen's slopes and pooled tests, beside `make`'s."""

import numpy as np
import pandas as pd

import stqmle


def examples():
    """Return fits to a simulated monthly record, in which one station is short."""
    rng, time = np.random.default_rng(5), pd.date_range("2001-04", periods=80, freq="MS")
    frame = pd.DataFrame({"time": time}).merge(pd.DataFrame({"id": range(6)}), how="cross")
    frame = frame.assign(y=rng.normal(size=len(frame)), band=frame["id"] % 2)
    frame = frame.query("y < 1.5 and (id > 0 or time < '2004')")
    formula, keys = "y ~ years(time) + C(time.dt.month)", {"time": "time", "unit": "id"}
    fits = {
        "yearly": stqmle.trends(formula, frame, **keys),
        "sen": stqmle.trends(formula, frame, **keys, method="sen", pool=True),
        "bare": stqmle.trends(formula, frame, **keys, method="sen"),
    }
    fits["bare"].summary_frame("band")
    fits["bare"].remove_data()
    return fits


def figures(fits):
    """Return numbers from every part of the results."""
    numbers = {}
    for name, fit in fits.items():
        parts = [fit.summary_frame(), fit.overall, fit.differences("band")]
        if name != "bare":
            parts += [fit.summary_frame(alpha=0.2), fit.regress("~ id"), fit.detrended()[:9]]
        numbers[name] = np.concatenate([np.ravel(part) for part in parts]).tolist()
    return numbers
