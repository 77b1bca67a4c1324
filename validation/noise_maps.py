"""How often a map of pure noise is significant at 5% on the real PRISM temperatures.

Each map is added to ``tmean ~ year + lat + elevation``, on every third row and column.
Usage: python -m validation.noise_maps [draws]
"""

import sys

import numpy as np
import pandas as pd
from scipy import ndimage

import stqmle
from validation import real
from validation.common import DATA, in_parallel, markdown, require_data

EVERY = 3
MAPS = {
    "Smoothed over 2 cells": 2,
    "Smoothed over 8 cells": 8,
    "Smoothed over 30 cells": 30,
    "Shifted real terrain": None,
}
FORMULA = "tmean ~ year + lat + elevation + noise"


def noise_map(terrain: np.ndarray, width: int | None, rng: np.random.Generator) -> np.ndarray:
    """Return white noise under a Gaussian filter, or the terrain moved far round a torus."""
    if width is None:
        shift = [rng.integers(side // 4, 3 * side // 4) for side in terrain.shape]
        return np.roll(terrain, shift, (0, 1))
    smooth = ndimage.gaussian_filter(rng.normal(size=terrain.shape), width)
    return smooth / smooth.std()


def replicate(name: str, seeds: range) -> list[list[bool]]:
    """Return whether the noise is significant: plug-in, then by period and by block."""
    frame, keys = real.conus(DATA, EVERY), {"time": "year", "coords": ("row", "col")}
    keys["W"] = stqmle.qmle("tmean ~ 1", frame, **keys).weights
    at = tuple(frame[axis].to_numpy() // EVERY for axis in ("row", "col"))
    terrain, found = np.zeros([each.max() + 1 for each in at]), []
    terrain[at] = frame["elevation"]
    for seed in seeds:
        rng = np.random.default_rng([list(MAPS).index(name), seed])
        data = frame.assign(noise=noise_map(terrain, MAPS[name], rng)[at])
        fits = [stqmle.qmle(FORMULA, data, **keys).fit()]
        fits += [fits[0].get_robustcov_results("cluster", groups=g) for g in ("period", "blocks")]
        found.append([each.pvalues["noise"] < 0.05 for each in fits])
    return found


if __name__ == "__main__":
    require_data()
    count, rows = int(sys.argv[1]) if len(sys.argv) > 1 else 200, []
    for name in MAPS:
        runs = np.vstack(in_parallel(replicate, [(name, range(count)[i::2]) for i in (0, 1)]))
        rows.append([name, *map("{:.1%}".format, runs.mean(axis=0))])
    print(markdown(pd.DataFrame(rows, columns=["Map", "Plug-in", "By period", "By block"])))
