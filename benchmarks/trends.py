"""`stqmle.trends` beside xarray's ``polyfit`` and pymannkendall, and on longer records."""

import numpy as np
import pandas as pd
import xarray as xr

import stqmle
from benchmarks.harness import timed
from validation.common import DATA

REPEATS = 5
MANN_KENDALL_CELLS = 5_000


def _conus(cloud: float = 0.0) -> xr.Dataset:
    """Return the PRISM panel on its grid, with a share of its values hidden at random."""
    frame = stqmle.datasets.load_prism(DATA / "conus")
    data = frame.set_index(["year", "row", "col"])[["tmean"]].to_xarray()
    return data.where(np.random.default_rng(0).random(data["tmean"].shape) >= cloud)


def conus(cloud: float = 0.0, **options) -> dict:
    """From the Dataset to the maps of every cell's trend and interval."""
    data = _conus(cloud)
    seconds, _ = timed(
        lambda: stqmle.trends("tmean ~ year", data, time="year", **options).to_xarray(), REPEATS
    )
    return {"seconds": seconds}


def polyfit(cloud: float = 0.0) -> dict:
    """From the same Dataset to the map of slopes alone."""
    data = _conus(cloud)
    return {"seconds": timed(lambda: data["tmean"].polyfit("year", 1), REPEATS)[0]}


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
        ("xarray's `polyfit`", "trends.polyfit", {}),
        ("`trends`", "trends.conus", {}),
        ("`trends`, pooled", "trends.conus", {"pool": True}),
        ("xarray's `polyfit`, 30% missing", "trends.polyfit", {"cloud": 0.3}),
        ("`trends`, 30% missing", "trends.conus", {"cloud": 0.3}),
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
