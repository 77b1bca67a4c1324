"""The panel models: their cost beside the default fit, and the lag model beside its rivals."""

import json
import subprocess
import tempfile
from pathlib import Path

import pandas as pd
import scipy.sparse as sp

import stqmle
from benchmarks.harness import CAP, timed
from benchmarks.large import FORMULA, KEYS
from validation.common import lattice

LATTICE = {"time": "t", "coords": ("row", "column"), "dependence": "none", "spatial_lag": True}
_SIZE = {"side": 100, "periods": 20, "cap": 4 * CAP}
_SMALL = {"side": 50, "periods": 10}

SECTIONS = {
    "panels": [
        ("The default fit", "panels.simulated", {}),
        ("A lag, with its impacts", "panels.simulated", {"spatial_lag": True}),
        ("Two-way effects", "panels.simulated", {"unit_effects": True, "time_effects": True}),
        ("Random effects", "panels.simulated", {"unit_effects": "random", "cap": 2 * CAP}),
    ],
    "lag": [
        ("stqmle, with unit effects, 50 x 50 x 10", "panels.ours", _SMALL | {"unit_effects": True}),
        ("spreg, 50 x 50 x 10", "panels.spreg", _SMALL),
        ("stqmle, with unit effects", "panels.ours", _SIZE | {"unit_effects": True}),
        ("spreg", "panels.spreg", _SIZE),  # it needs more than 24 GB
        ("stqmle, pooled", "panels.ours", _SIZE),
        ("spatialreg", "panels.spatialreg", _SIZE),
    ],
}


def simulated(cells: int = 155_900, years: int = 19, regions: int = 84, **options: object) -> dict:
    """From DataFrame to summary, and to impacts if there is a lag; by default the paper's size."""
    frame = stqmle.datasets.simulate_lst(cells, years, regions)

    def run() -> stqmle.STQMLEResults:
        results = stqmle.qmle(FORMULA, frame, **KEYS, **options).fit()
        str(results.summary())
        if options.get("spatial_lag"):
            results.impacts()
        return results

    seconds, results = timed(run)
    note = "" if results.converged else "did not converge"
    return {"seconds": seconds, "k": len(results.beta), "note": note}


def _panel(side: int, periods: int) -> tuple[pd.DataFrame, sp.csr_array]:
    """Return a lattice drawn from the lag model, and its binary W."""
    frame = lattice(side, periods)
    model = stqmle.qmle("y ~ x", frame, **LATTICE)
    return frame.assign(y=model.simulate([1, 0.5, 0.1, 1], 1)), model.weights.matrix


def _figures(seconds: float, slope: float, delta: float) -> dict:
    return {"seconds": seconds, "slope": float(slope), "note": f"delta {delta:.5f}"}


def ours(side: int, periods: int, **options: object) -> dict:
    """The best of three runs of stqmle, which also builds W each time."""
    frame, _ = _panel(side, periods)
    seconds, results = timed(lambda: stqmle.qmle("y ~ x", frame, **LATTICE, **options).fit(), 3)
    return _figures(seconds, results.params["x"], results.params["delta"])


def spreg(side: int, periods: int) -> dict:
    """PySAL's fixed-effects panel lag model."""
    import libpysal
    from spreg import Panel_FE_Lag

    frame, matrix = _panel(side, periods)
    weights = libpysal.weights.W.from_sparse(sp.csr_matrix(matrix))
    y, x = frame[["y"]].to_numpy(), frame[["x"]].to_numpy()
    seconds, results = timed(lambda: Panel_FE_Lag(y, x, weights))
    return _figures(seconds, results.betas[0, 0], results.betas[-1, 0])


def spatialreg(side: int, periods: int) -> dict:
    """R's ``lagsarlm`` on the stacked periods."""
    with tempfile.TemporaryDirectory() as folder:
        _panel(side, periods)[0].to_csv(path := Path(folder) / "panel.csv", index=False)
        command = ["Rscript", Path(__file__).with_name("spatialreg.R"), path, "lag"]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    found = json.loads(output.splitlines()[-1])
    return _figures(found["seconds"], found["slope"], found["lambda"]) | {"GB": found["GB"]}
