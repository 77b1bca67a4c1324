"""Write the saved results of the current format version, with what they must reproduce.

Run once for each new version, as ``python -m tests.saved.make``. Never rewrite an old file. If
the version only adds a kind of results, name that kind, as in ``python -m tests.saved.make fills``.
"""

import gzip
import json
import pickle
import sys
from pathlib import Path

import numpy as np

import stqmle
from stqmle.saving import FORMAT_VERSION
from tests.cases import make_case, simulated_lattice
from tests.saved import declared, fills, labels, panels, sources, trends

FORMULA = "y ~ center(x) + year * C(group) + cr(z, df=3, constraints='center')"


def examples():
    """Return fits to simulated data that between them hold every kind of saved state."""
    case, grid = make_case(n=14, t=9, seed=3, gaps="cells"), simulated_lattice(12, 5, [0.1, 0.4, 0])
    effects = {"unit_effects": True, "transform": "row", "variance": "degree"}
    stripped = case.model(FORMULA, **effects).fit("cluster")
    stripped.remove_data()
    dated = grid.assign(t=np.datetime64("2001-01-01") + 8 * grid["t"].to_numpy().astype("m8[D]"))
    arrays = stqmle.STQMLE(grid["y"], grid[["z"]], time=grid["t"], coords=grid[["r", "c"]])
    return {
        "gaps": case.model(FORMULA).fit("sandwich"),
        "stripped": stripped,
        "lattice": stqmle.qmle("y ~ z", dated, time="t", coords=("r", "c")).fit("subsample"),
        "arrays": arrays.fit(),
    }


def figures(fits):
    """Return numbers from every part of the results."""
    rows = make_case(n=14, t=9, seed=3).ordered.iloc[:3]
    future = rows.assign(year=10)
    found = {}
    for name, results in fits.items():
        parts = [results.params, results.bse, results.llf, results.diagnostics().moran]
        parts.append(results.t_test("lambda = 0").pvalue)
        if name in ("gaps", "stripped"):
            parts += [results.get_prediction(rows).summary_frame(), results.group_slopes("year")]
        if name != "stripped":
            parts += [results.resid.dropna()[:5], results.model.fit().params]
        if name == "gaps":
            parts += [results.get_forecast(future).se_mean, results.fill_gaps()["mean"].dropna()]
        if name == "lattice":
            ahead = {"z": 0.0, "r": 1, "c": 1, "t": "2001-02-18"}
            parts += [results.cov_theta_subsample(), results.forecast(ahead)]
        found[name] = np.concatenate([np.ravel(part) for part in parts]).tolist()
    return found


MAKERS = {
    "": sys.modules[__name__],
    "sources": sources,
    "labels": labels,
    "panels": panels,
    "declared": declared,
    "fills": fills,
    "trends": trends,
}

if __name__ == "__main__":
    for kind in sys.argv[1:] or MAKERS:
        maker = MAKERS[kind]
        name = "-".join(filter(None, [f"version{FORMAT_VERSION}", kind]))
        fits, path = maker.examples(), Path(__file__).with_name(f"{name}.pickle.gz")
        with open(path, "xb") as file:
            file.write(gzip.compress(pickle.dumps(fits, protocol=4)))
        path.with_name(f"{name}.json").write_text(json.dumps(maker.figures(fits)))
