"""Cloud without spatial terms: the real panel, and a simulated stack as large as a MODIS tile."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import stqmle
from benchmarks.clouds import clouded
from benchmarks.harness import CAP, timed
from validation import real
from validation.common import DATA

MODEL = {"dependence": "temporal", "unit_effects": True}


def _summarised(formula: str, data: Any, **keys: Any) -> None:
    results = stqmle.qmle(formula, data, **keys, **MODEL).fit(cov_type="cluster")
    str(results.summary())
    assert results.converged


def _figures(run: Callable[[], Any]) -> dict:
    start = time.process_time()
    return {"seconds": timed(run)[0], "note": f"{time.process_time() - start:.3g} s of CPU"}


def conus(cloud: float = 0.0) -> dict:
    """From DataFrame to summary, with unit effects and errors clustered by year."""
    frame = clouded(real.conus(DATA), cloud) if cloud else real.conus(DATA)
    keys = {"time": "year", "coords": ("row", "col")}
    return _figures(lambda: _summarised(real.CONUS_FORMULA, frame, **keys))


def simulated_stack(side: int, periods: int, cloud: float) -> xr.Dataset:
    """Return simulated temperatures with a trend and a seasonal cycle, under smooth clouds."""
    rng, values = np.random.default_rng(0), np.empty((periods, side, side), dtype=np.float32)
    level, error = 290 + 5 * rng.normal(size=(side, side)), rng.normal(size=(side, side))
    for t in range(periods):
        error = 0.5 * error + np.sqrt(0.75) * rng.normal(size=error.shape)
        cover = gaussian_filter(rng.normal(size=error.shape), 8)
        values[t] = level + 0.01 * t - 10 * np.cos(2 * np.pi * t / 46) + error
        values[t][cover > np.quantile(cover, 1 - cloud)] = np.nan
    axes = {"step": np.arange(periods), "y": np.arange(side), "x": np.arange(side)}
    return xr.Dataset({"lst": (tuple(axes), values)}, axes)


def tile(what: str, cloud: float = 0.3, side: int = 1200, periods: int = 46) -> dict:
    """From Dataset to the summary of `qmle`, or to that of `trends`."""
    data = simulated_stack(side, periods, cloud)
    formula = "lst ~ step + np.cos(2 * np.pi * step / 46) + np.sin(2 * np.pi * step / 46)"
    if what == "trends":
        return _figures(lambda: str(stqmle.trends(formula, data, time="step").summary()))
    return _figures(lambda: _summarised(formula, data, time="step"))


SECTIONS = {
    "temporal-cloud": [
        (f"PRISM 8 km, {cloud:.0%} cloud", "temporal_gaps.conus", {"cloud": cloud})
        for cloud in (0.0, 0.1, 0.3, 0.5)
    ],
    "tile": [
        (label, "temporal_gaps.tile", arguments | {"cap": 4 * CAP})
        for label, arguments in (
            ("Simulated 1200 x 1200 x 46, clear", {"what": "qmle", "cloud": 0.0}),
            ("The same, 30% cloud", {"what": "qmle"}),
            ("`trends`, 30% cloud", {"what": "trends"}),
        )
    ],
}
