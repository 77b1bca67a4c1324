"""How often 95% intervals cover the truth, on simulated panels.

Usage: python -m validation.coverage [replicates]
"""

import sys

import numpy as np
import pandas as pd

import stqmle
from validation.common import in_parallel, lattice, markdown

SIDE, PERIODS = 20, 10
TRUTH = np.array([1, 0.5, 0.1, 0.5, -0.05, 1])
INNOVATIONS = {
    "Gaussian": None,
    "t(8)": lambda rng, size: rng.standard_t(8, size) * np.sqrt(6 / 8),
    "exponential": lambda rng, size: rng.exponential(size=size) - 1,
}


def replicate(name: str, seeds: range) -> list[dict]:
    """Return what each interval covered in some replicates; forecasts by their share of cells."""
    frame, keys = lattice(SIDE, PERIODS + 3), {"time": "t", "coords": ("row", "column")}
    source, past, found = stqmle.qmle("y ~ x", frame, **keys), frame["t"] < PERIODS, []
    for seed in seeds:
        rng = np.random.default_rng([1 + list(INNOVATIONS).index(name), seed + 1])
        data = frame.assign(y=source.simulate(TRUTH, rng, INNOVATIONS[name]))
        fits = [stqmle.qmle("y ~ x", data[past], W=source.weights, **keys).fit()]
        fits += [] if name == "Gaussian" else [fits[0].get_robustcov_results("sandwich")]
        for results in fits:
            limits = results.conf_int()
            covered = (limits[0] < TRUTH) & (limits[1] > TRUTH)
            found.append({"Innovations": name, "cov_type": results.cov_type, **covered})
        if seed % 10 == 0:  # each has hundreds of cells
            low, high = fits[-1].get_forecast(future := data[~past]).conf_int().T
            inside = future["y"].between(low, high).groupby(future["t"] - PERIODS + 1).mean()
            found[-1] |= inside.add_prefix("forecast +").to_dict()
    return found


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
    parts = in_parallel(
        replicate, [(name, range(count)[i::2]) for name in INNOVATIONS for i in (0, 1)]
    )
    runs = pd.DataFrame([row for part in parts for row in part])
    shares = runs.groupby(["Innovations", "cov_type"], sort=False).mean() * 100
    print(markdown(shares.round(1).astype(object).fillna("").reset_index()))
