"""Gaps and random effects in models with spatial terms, each beside its complete or plain panel."""

import numpy as np
import pandas as pd

import stqmle
from benchmarks.clouds import clouded
from benchmarks.harness import CAP, timed
from benchmarks.large import FORMULA, KEYS
from validation import real
from validation.common import DATA


def _figures(formula: str, frame: pd.DataFrame, **arguments: object) -> dict:
    def run() -> stqmle.STQMLEResults:
        results = stqmle.qmle(formula, frame, **arguments).fit()
        str(results.summary())
        return results

    seconds, results = timed(run)
    assert results.converged
    return {"seconds": seconds, "note": f"{frame[formula.split()[0]].isna().sum():,} gaps"}


def conus(cloud: float, **options: object) -> dict:
    """The default model on the real PRISM panel, with a share of it under simulated cloud."""
    frame = clouded(real.conus(DATA), cloud)
    return _figures(real.CONUS_FORMULA, frame, time="year", coords=("row", "col"), **options)


def _daily(missing: int, days: int = 7300) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(days, 5, 6)) + rng.normal(size=(days, 1, 1)) / 2
    for day in range(1, days):
        noise[day] += 0.6 * noise[day - 1]
    noise[np.linspace(0, days, missing + 2)[1:-1].astype(int)] = np.nan
    day, row, col = np.indices(noise.shape).reshape(3, -1)
    season = np.cos(2 * np.pi * day / 365.25)
    y = 10 * season + noise.ravel()
    return pd.DataFrame({"y": y, "day": day, "row": row, "col": col, "season": season})


def daily(missing: int) -> dict:
    """A simulated record of 30 cells and 7,300 days, of which some are missing altogether."""
    return _figures("y ~ day + season", _daily(missing), time="day", coords=("row", "col"))


def effects(kind: bool | str, spread: float = 0.5) -> dict:
    """The paper's size, with lasting differences of that standard deviation between the cells."""
    frame = stqmle.datasets.simulate_lst(155_900, 19, 84)
    cell = frame.groupby(["x", "y"]).ngroup()
    frame["lst"] += spread * np.random.default_rng(0).normal(size=155_900)[cell]
    return _figures(FORMULA, frame, unit_effects=kind, **KEYS)


SECTIONS = {
    "spatial-cloud": [
        (f"PRISM 8 km, {cloud:.0%} cloud", "spatial_gaps.conus", {"cloud": cloud, "cap": 4 * CAP})
        for cloud in (0, 0.1, 0.3)
    ],
    "missing-days": [
        (f"30 cells x 7,300 days, {missing} missing", "spatial_gaps.daily", {"missing": missing})
        for missing in (0, 5)
    ],
    "random-effects": [
        (f"N = 155,900, unit_effects={kind!r}", "spatial_gaps.effects", {"kind": kind})
        for kind in (False, "random", "spatial")
    ],
    "real-random-effects": [
        (
            f"PRISM 8 km, unit_effects={kind!r}",
            "spatial_gaps.conus",
            {"cloud": 0, "unit_effects": kind},
        )
        for kind in (False, "random")
    ],
}
