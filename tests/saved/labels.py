"""Trends, and fits whose labels and constants are pandas' and NumPy's own objects."""

import numpy as np
import pandas as pd

import stqmle
from tests.cases import lattice, on_lattice

KNOTS = np.array([-0.5, 0.5])
FORMULA = "y ~ C(band) + C(code) + name + cr(z, knots=KNOTS, constraints='center')"


def frame():
    """Simulated rows with a column of each kind."""
    rows = lattice(6, 6, 9, seed=2)
    return rows.assign(
        band=pd.cut(rows["r"], [-1, 2, 5]),
        code=(rows["c"] // 3).astype("Int64"),
        name=np.where(rows["c"] % 2, "odd", "even"),
        year=pd.period_range("2001", periods=9, freq="Y")[rows["t"]],
        hour=pd.date_range("2001-03-25", periods=9, freq="h", tz="Europe/Paris")[rows["t"]],
    )


def examples():
    """Return the fits, two of them without their data."""
    rows, place = frame(), {"coords": ("r", "c")}
    found = {
        "periods": stqmle.qmle(FORMULA, rows, time="year", **place).fit(),
        "zone": stqmle.qmle("y ~ z", rows, time="hour", unit_effects=True, **place).fit(),
        "blocks": on_lattice(rows).fit("cluster", {"groups": "c"}),
        "trends": stqmle.trends("y ~ years(year)", rows, time="year", **place),
        "bare trends": stqmle.trends("y ~ t", rows, time="hour", **place),
    }
    found["bare trends"].summary_frame("band")
    for name in ("zone", "bare trends"):
        found[name].remove_data()
    return found


def figures(fits):
    """Return numbers that need the labels to have come back as they were."""
    rows = frame()
    later = rows[:5].assign(year=pd.Period("2010", "Y"))
    parts = {
        "periods": [fits["periods"].forecast(later), fits["periods"].resid[:5]],
        "zone": [fits["zone"].get_prediction(rows[:5]).summary_frame()],
        "blocks": [fits["blocks"].bse, fits["blocks"].subsample(blocks="r").bse],
        "trends": [fits["trends"].summary_frame(by) for by in ("name", "code", ["band", "name"])],
        "bare trends": [fits["bare trends"].differences("band"), fits["bare trends"].overall],
    }
    return {name: np.concatenate([*map(np.ravel, each)]).tolist() for name, each in parts.items()}
