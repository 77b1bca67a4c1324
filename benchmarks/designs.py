"""Many dense columns, long records and wide designs, with the fit and its summary timed apart."""

import numpy as np
import pandas as pd

import stqmle
from benchmarks.harness import timed
from benchmarks.large import FORMULA, KEYS


def _apart(formula: str, frame: pd.DataFrame, **options: object) -> dict:
    build, model = timed(lambda: stqmle.qmle(formula, frame, **KEYS, **options))
    search, results = timed(model.fit)
    summary = timed(lambda: str(results.summary()))[0]
    assert results.converged
    fit = build + search
    note = f"fit {fit:.2f} s, of which building {build:.2f} s; summary {summary:.2f} s"
    return {"seconds": fit + summary, "k": len(results.beta), "note": note}


def _simulated(cells: int, periods: int, regions: int, dense: int) -> tuple[pd.DataFrame, str]:
    """Return a panel with `dense` regressors that vary over all cells, and their terms."""
    frame, rng = stqmle.datasets.simulate_lst(cells, periods, regions), np.random.default_rng(1)
    for j in range(dense):
        frame[f"z{j}"] = rng.normal(size=len(frame))
    return frame, "".join(f" + z{j}" for j in range(dense))


def dense(columns: int, cells: int = 155_900) -> dict:
    """The paper's model, with more regressors that vary over both units and periods."""
    frame, terms = _simulated(cells, 19, 84, columns)
    return _apart(FORMULA + terms, frame)


def long(cells: int, periods: int, mean: str, gaps: int = 0, **options: object) -> dict:
    """A long record, with the terms `mean` and one regressor that varies over all cells."""
    frame, terms = _simulated(cells, periods, 3, 1)
    frame.loc[np.random.default_rng(2).choice(len(frame), gaps, replace=False), "lst"] = np.nan
    return _apart(f"lst ~ {mean}{terms}", frame, **options)


def _levels(cells: int, periods: int) -> list[tuple[str, str, dict]]:
    size, label = {"cells": cells, "periods": periods}, f"N = {cells:,}, T = {periods:,}"
    effects = size | {"mean": "elevation", "time_effects": True}
    return [
        (f"{label}, period dummies", "designs.long", size | {"mean": "C(year) + elevation"}),
        (f"{label}, time effects", "designs.long", effects),
        (f"{label}, time and unit effects", "designs.long", effects | {"unit_effects": True}),
    ]


SECTIONS = {
    "dense": [
        (f"{columns} dense columns", "designs.dense", {"columns": columns})
        for columns in (0, 5, 20, 50)
    ],
    "long": [
        *_levels(400, 400),
        (
            "N = 400, T = 400, period dummies, 5 gaps",
            "designs.long",
            {"cells": 400, "periods": 400, "mean": "C(year) + elevation", "gaps": 5},
        ),
        *_levels(100, 2000),
        (
            "N = 30, T = 7,300, a trend",
            "designs.long",
            {"cells": 30, "periods": 7300, "mean": "year + elevation"},
        ),
    ],
}
