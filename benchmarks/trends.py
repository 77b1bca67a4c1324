"""`stqmle.trends` beside xarray's ``polyfit`` and pymannkendall, and on longer records."""

import numpy as np
import pandas as pd
import xarray as xr

import stqmle
from benchmarks.harness import timed
from validation.common import DATA

REPEATS = 9
MANN_KENDALL_CELLS = 5_000


def _conus(cloud: float = 0.0) -> xr.Dataset:
    """Return the PRISM panel on its grid, with a share of its values hidden at random."""
    frame = stqmle.datasets.load_prism(DATA / "conus")
    data = frame.set_index(["year", "row", "col"])[["tmean"]].to_xarray()
    return data.where(np.random.default_rng(0).random(data["tmean"].shape) >= cloud)


def conus(cloud: float = 0.0, beside_polyfit: bool = False, **options) -> dict:
    """From the Dataset to the maps of every cell's trend and interval, as a median.

    xarray's ``polyfit`` takes turns with it, since a machine's speed drifts between processes.
    """
    data, ours, theirs = _conus(cloud), [], []

    def run() -> None:
        stqmle.trends("tmean ~ year", data, time="year", **options).to_xarray()

    for _ in range(REPEATS):
        ours.append(timed(run)[0])
        if beside_polyfit:
            theirs.append(timed(lambda: data["tmean"].polyfit("year", 1))[0])
    note = {"note": f"`polyfit`: {np.median(theirs):.3g} s"} if theirs else {}
    return {"seconds": float(np.median(ours))} | note


def mann_kendall() -> dict:
    """Sen's slope and the test of each cell in turn. It is timed on some, and scaled to all."""
    import pymannkendall

    series = _conus()["tmean"].stack(cell=("row", "col")).dropna("cell").values.T
    seconds, _ = timed(lambda: [*map(pymannkendall.original_test, series[:MANN_KENDALL_CELLS])])
    note = f"scaled from {MANN_KENDALL_CELLS:,} cells"
    return {"seconds": seconds * len(series) / MANN_KENDALL_CELLS, "note": note}


def simulated(periods: int, monthly: bool = False, cloud: float = 0.0, **options) -> dict:
    """From a Dataset of 200 x 200 cells of noise, annual or `monthly`, to the maps."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(periods, 200, 200))
    values[rng.random(values.shape) < cloud] = np.nan
    time = pd.date_range("1801", periods=periods, freq="MS" if monthly else "YS")
    data = xr.Dataset({"v": (("time", "y", "x"), values)}, {"time": time})
    formula = "v ~ years(time)" + " + C(time.dt.month)" * monthly
    seconds, _ = timed(lambda: stqmle.trends(formula, data, time="time", **options).to_xarray(), 3)
    return {"seconds": seconds}


SECTIONS = {
    "trends-real": [
        ("`trends`", "trends.conus", {"beside_polyfit": True}),
        ("`trends`, 30% missing", "trends.conus", {"cloud": 0.3, "beside_polyfit": True}),
        ("`trends`, pooled", "trends.conus", {"pool": True}),
        ("pymannkendall", "trends.mann_kendall", {}),
        ("`trends`, Sen", "trends.conus", {"method": "sen"}),
    ],
    "trends-growth": [
        (f"{name}, T = {periods}", "trends.simulated", {"periods": periods} | options)
        for name, shortest, options in (
            ("Annual", 19, {}),
            ("Annual, 30% missing", 19, {"cloud": 0.3}),
            ("Monthly", 120, {"monthly": True}),
            ("Monthly, 30% missing", 120, {"monthly": True, "cloud": 0.3}),
            ("Annual, Sen", 19, {"method": "sen"}),
        )
        for periods in (shortest, 10 * shortest)
    ],
}
