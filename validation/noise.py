"""How often a regressor of pure noise is significant at 5% on the real PRISM temperatures.

The regressor is one random number for each year, everywhere or within one random ecoregion.
Usage: python -m validation.noise [draws]
"""

import sys

import numpy as np
import pandas as pd

import stqmle
from validation import real
from validation.common import DATA, in_parallel, markdown, require_data

EVERY, SMALLEST_REGION = 6, 10  # cells


def replicate(regional: bool, seeds: range) -> list[list[bool]]:
    """Return whether plug-in and clustered standard errors reject, with unit effects."""
    frame, keys = real.conus(DATA, EVERY), {"time": "year", "coords": ("row", "col")}
    keys["W"] = stqmle.qmle("tmean ~ 1", frame, **keys).weights
    sizes, found = frame.query("year == 2001")["ecoregion"].value_counts().sort_index(), []
    for seed in seeds:
        rng = np.random.default_rng([regional, seed])
        noise = rng.normal(size=19)[frame["year"] - 2001]
        if regional:
            noise *= frame["ecoregion"] == rng.choice(sizes.index[sizes >= SMALLEST_REGION])
        data, formula = frame.assign(noise=noise), "tmean ~ year:C(ecoregion) + noise"
        results = stqmle.qmle(formula, data, unit_effects=True, **keys).fit()
        both = results, results.get_robustcov_results("cluster")
        found.append([each.pvalues["noise"] < 0.05 for each in both])
    return found


if __name__ == "__main__":
    require_data()
    count, rows = int(sys.argv[1]) if len(sys.argv) > 1 else 600, []
    for regional in (False, True):
        runs = np.vstack(in_parallel(replicate, [(regional, range(count)[i::2]) for i in (0, 1)]))
        rows.append(
            ["One ecoregion" if regional else "Nationwide", *map("{:.1%}".format, runs.mean(0))]
        )
    print(markdown(pd.DataFrame(rows, columns=["Noise", "plugin", "cluster"])))
