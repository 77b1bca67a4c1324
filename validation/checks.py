"""When the checks for spatial weighting, concentration and persistence speak.

Usage: python -m validation.checks [real | simulated | persistence] [panels]
"""

import sys

import numpy as np
import pandas as pd

import stqmle
from validation import climate, real
from validation.common import DATA, in_parallel, lattice, markdown, require_data

BY_DEGREE = {"transform": "row", "variance": "degree"}
FITS = {
    "Default": ({}, "plugin"),
    "Variance by degree": (BY_DEGREE, "plugin"),
    "The same, unit effects, clustered": (BY_DEGREE | {"unit_effects": True}, "cluster"),
}
CHECKS = {"Departure": "Departure", "Few units": "Information", "Memory": "Memory"}
STUDY = np.array([1, 0.5, 0.05, 0.5, -0.05, 1])
LATTICE = {"time": "t", "coords": ("row", "column")}


def rows_of(results: stqmle.STQMLEResults) -> pd.DataFrame:
    """Return the three checks' rows of the diagnostics."""
    table = results.diagnostics().to_frame()
    return table.set_axis(table.index.str.split().str[0]).loc[list(CHECKS.values())]


def on_real_data() -> pd.DataFrame:
    """Return the largest departure and share on conus and A1B, and whether each is flagged."""
    require_data()
    panels = {
        "conus": (real.CONUS_FORMULA, real.conus(DATA), {"coords": ("row", "col")}),
        "A1B": (climate.A1B_FORMULA, climate.a1b(), {}),
    }
    rows = []
    for panel, (formula, data, keys) in panels.items():
        for fit, (options, cov_type) in FITS.items():
            results = stqmle.qmle(formula, data, time="year", **keys, **options).fit(cov_type)
            found = rows_of(results)
            said = found["flagged"].map({True: "speaks", False: "silent"})
            islands = "islands='drop'" in results.summary().extra_txt
            departure, share = found["value"][:2]
            cells = f"{said.iloc[0]} ({departure:.1f} SEs)", f"{said.iloc[1]} ({share:.0%})"
            rows.append([panel, fit, *cells, "yes" if islands else "no"])
    return pd.DataFrame(rows, columns=["Panel", "Fit", "Departure", "Few units", "Names islands"])


def _study(side: int, periods: int, seeds: range) -> list[np.ndarray]:
    frame = lattice(side, periods)
    source, found = stqmle.qmle("y ~ x", frame, **LATTICE), []
    for seed in seeds:
        data = frame.assign(y=source.simulate(STUDY, seed + 1))
        found.append(_flags(stqmle.qmle("y ~ x", data, W=source.weights, **LATTICE).fit()))
    return found


def _lst(cells: int, regions: int, seeds: range) -> list[np.ndarray]:
    formula, keys = "lst ~ year * C(ecoregion) + elevation + lat", {"coords": ("x", "y")}
    frames = (stqmle.datasets.simulate_lst(cells, 19, regions, seed) for seed in seeds)
    return [_flags(stqmle.qmle(formula, each, time="year", **keys).fit()) for each in frames]


def _flags(results: stqmle.STQMLEResults) -> np.ndarray:
    return rows_of(results)["flagged"].to_numpy(bool)


def on_simulated_data(count: int) -> pd.DataFrame:
    """Return how often each check speaks on panels simulated at the paper's parameters."""
    designs = {
        "Simulation study, 10 x 10 cells, T = 5": (_study, 10, 5, count),
        "Simulation study, 20 x 20 cells, T = 20": (_study, 20, 20, count),
        "simulate_lst, 2,500 cells, 9 regions": (_lst, 2500, 9, count),
        "simulate_lst, 20,000 cells, 85 regions": (_lst, 20_000, 85, max(count // 10, 2)),
    }
    rows = []
    for name, (draw, first, second, panels) in designs.items():
        parts = in_parallel(draw, [(first, second, range(panels)[i::2]) for i in (0, 1)])
        rows.append([name, panels, *map("{:.1%}".format, np.vstack(parts).mean(axis=0))])
    return pd.DataFrame(rows, columns=["Simulated panels", "Count", *CHECKS])


def _persistent(gamma: float, shared: float, count: int) -> list[str]:
    frame, rng, found = lattice(6, 19), np.random.default_rng([1, round(100 * gamma)]), []
    options = LATTICE | {"dependence": "temporal", "unit_effects": True}
    options["W"] = stqmle.qmle("y ~ t", frame, **LATTICE).weights
    for _ in range(count):
        u = np.sqrt(1 - shared) * rng.normal(size=(19, 36))
        u += np.sqrt(shared) * rng.normal(size=(19, 1))
        u[0] /= np.sqrt(1 - gamma**2)
        for t in range(1, 19):
            u[t] += gamma * u[t - 1]
        results = stqmle.qmle("y ~ t", frame.assign(y=u.ravel()), **options).fit("cluster")
        found.append([results.pvalues["t"] > 0.05, _flags(results)[-1]])
    return [f"{gamma}", f"{shared:.0%}", *map("{:.0%}".format, np.mean(found, axis=0))]


def under_persistence(count: int) -> pd.DataFrame:
    """Return how often a trend's interval, clustered by period, covers when T = 19."""
    cases = [(g, shared, count) for shared in (0, 0.5, 0.9) for g in (0.3, 0.6, 0.8, 0.94)]
    columns = ["gamma", "Variance shared by all units", "95% intervals cover", "The note appears"]
    return pd.DataFrame(in_parallel(_persistent, cases), columns=columns)


if __name__ == "__main__":
    count = int(sys.argv[2]) if len(sys.argv) > 2 else 200
    tables = {
        "real": on_real_data,
        "simulated": lambda: on_simulated_data(count),
        "persistence": lambda: under_persistence(count),
    }
    for name in sys.argv[1:2] or tables:
        print(markdown(tables[name]()), end="\n\n", flush=True)
