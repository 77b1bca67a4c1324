"""A simulated Zarr panel four times the size of a two-worker cluster's memory."""

import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from distributed import LocalCluster

import stqmle
from benchmarks.harness import timed
from stqmle.core.dependence import DEPENDENCE
from stqmle.core.parameters import Theta
from stqmle.core.process import Process
from stqmle.linalg.weight_matrix import WeightMatrix

THETA = np.array([0.1, 0.5, -0.05])
CHUNK = 10


def _write(path: Path, side: int, periods: int) -> None:
    matrix = stqmle.Weights.from_lattice(*np.divmod(np.arange(side * side), side)).matrix
    process = Process(WeightMatrix(matrix, matrix), DEPENDENCE["full"], Theta(*THETA), (-4.0, 4.0))
    rng, dims = np.random.default_rng(0), ("t", "row", "column")
    errors = process.draw(periods, lambda: rng.standard_normal(side * side))
    for start in range(0, periods, CHUNK):
        z = rng.standard_normal((CHUNK, side, side))
        y = 1 + 0.5 * z + np.reshape([next(errors) for _ in range(CHUNK)], z.shape)
        part = xr.Dataset({"y": (dims, y), "z": (dims, z)}, {"t": np.arange(start, start + CHUNK)})
        plain = {name: {"chunks": z.shape, "compressors": None} for name in part}
        part.to_zarr(path, **({"append_dim": "t"} if start else {"encoding": plain}))


def cluster(side: int = 400, periods: int = 1570, worker_gb: float = 0.5) -> dict:
    """From the files to the summary; the memory reported is the client's."""
    with tempfile.TemporaryDirectory() as folder:
        _write(path := Path(folder) / "panel.zarr", side, periods)
        options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": worker_gb * 1e9}
        with (
            LocalCluster(host="127.0.0.1", dashboard_address=None, **options) as workers,
            workers.get_client() as client,
        ):
            data, before = xr.open_zarr(path), set(client.nthreads())

            def fit() -> stqmle.STQMLEResults:
                results = stqmle.qmle("y ~ z + t", data, time="t").fit()
                str(results.summary())
                return results

            seconds, results = timed(fit)
            restarted = len(before - set(client.nthreads()))
    errors = (results.params - [1, 0.5, 0, *THETA, 1]) / results.bse
    return {
        "seconds": seconds,
        "note": f"{data.nbytes / 1e9:.2f} GB on 2 x {worker_gb} GB; {restarted} workers lost; "
        f"estimates within {errors.abs().max():.1f} SEs of the truth",
    }
