"""`stqmle.fill` beside `fill_gaps` on real stacks, and on long and large simulated ones."""

import contextlib
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import xarray as xr
from scipy.ndimage import gaussian_filter, zoom

import stqmle
from benchmarks.harness import CAP, timed
from validation import gap_filling


@contextlib.contextmanager
def _memory_with_workers() -> Iterator[dict]:
    """Yield a dict that gets the peak memory of this process and its workers together.

    It is sampled five times a second, and memory that they share is counted once (on Linux).
    """
    figures, done, process = {"GB": 0.0}, threading.Event(), psutil.Process()

    def watch() -> None:
        while not done.wait(0.2):
            with contextlib.suppress(psutil.Error):  # a worker has just ended
                family = [process, *process.children(recursive=True)]
                total = sum(each.memory_full_info().pss for each in family) / 1e9
                figures["GB"] = max(figures["GB"], total)

    threading.Thread(target=watch, daemon=True).start()
    yield figures
    done.set()


def three_sites(method: str, self_check: bool = True, **options) -> dict:
    """The half-hidden case at each site of the SSGP comparison, from the data to the maps."""
    sites = [gap_filling.site(name) for name in gap_filling.SITES]
    stacks = [data["lst"].where(~gap_filling.case(data, gap_filling.HALF_HIDDEN)) for data in sites]
    run = getattr(gap_filling, method)
    without = mock.patch.multiple(
        "stqmle.filling.self_check", try_clouds=lambda *_: [], try_whole_images=lambda *_: []
    )
    with contextlib.nullcontext() if self_check else without, _memory_with_workers() as memory:
        seconds, _ = timed(lambda: [run(stack, **options) for stack in stacks])
    return memory | {"seconds": seconds}


def _simulated(side: int, periods: int, cloud: float) -> xr.Dataset:
    """Return a lasting pattern of varying strength, with weather, noise and smooth clouds."""
    rng = np.random.default_rng(0)

    def smooth(width: float) -> np.ndarray:
        field = zoom(gaussian_filter(rng.normal(size=(side // 4,) * 2), width / 4), 4, order=1)
        return field / field.std()

    pattern = 3 * smooth(20) + rng.normal(size=(side, side))
    images = np.empty((periods, side, side), np.float32)
    for image in images:
        image[:] = rng.uniform(0.5, 1.5) * pattern + smooth(30) + rng.normal(0, 0.3, image.shape)
        cover = smooth(min(25, side / 12))
        image[cover > np.quantile(cover, 1 - cloud)] = np.nan
    return xr.Dataset({"lst": (("time", "y", "x"), images)}, {"time": np.arange(periods)})


def simulated(side: int, periods: int, cloud: float = 0.3, dask: bool = False) -> dict:
    """From a stack in memory to its maps or, with `dask`, from one NetCDF file to another."""
    data = _simulated(side, periods, cloud)
    with tempfile.TemporaryDirectory() as folder:
        if dask:
            data.to_netcdf(Path(folder) / "cloudy.nc")
            data = xr.open_dataset(Path(folder) / "cloudy.nc", chunks={"time": 1})

        def run() -> None:
            maps = stqmle.fill("lst ~ 1", data, time="time").to_xarray()
            if dask:
                maps.to_netcdf(Path(folder) / "filled.nc")

        with _memory_with_workers() as memory:
            seconds, _ = timed(run)
    return memory | {"seconds": seconds}


SECTIONS = {
    "fill-real": [
        ("`fill_gaps`", "filling.three_sites", {"method": "by_fill_gaps", "cap": 3 * CAP}),
        ("`fill`", "filling.three_sites", {"method": "by_fill"}),
        ("No self-check", "filling.three_sites", {"method": "by_fill", "self_check": False}),
        (
            "No self-check, one core",
            "filling.three_sites",
            {"method": "by_fill", "self_check": False, "n_jobs": 1},
        ),
    ],
    "fill-growth": [
        (
            f"100 x 100 x {t}{', Dask' * dask}",
            "filling.simulated",
            {"side": 100, "periods": t} | more,
        )
        for dask, more in [(False, {}), (True, {"dask": True, "cap": 3 * CAP})]
        for t in (100, 1000)
    ],
    "fill-tile": [
        ("1200 x 1200 x 46", "filling.simulated", {"side": 1200, "periods": 46, "cap": 10 * CAP})
    ],
}
