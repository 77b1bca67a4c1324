"""Run the benchmarks and print their tables as Markdown.

Usage: python -m benchmarks [section ...]
"""

import sys

import pandas as pd

from benchmarks import designs, filling, fixed_effects, panels, spatial_gaps, temporal_gaps, trends
from benchmarks.harness import CAP, measure
from validation.common import DATA, markdown

REAL = (
    "real",
    "spatial-cloud",
    "temporal-cloud",
    "fixed-effects",
    "real-random-effects",
    "fill-real",
    "trends-real",
)
FORMATS = {
    "seconds": "{:.3g}",
    "GB": "{:.2f}",
    "k": "{:.0f}",
    "slope": "{:.5f}",
    "lambda": "{:.5f}",
}


def _rivals(side: int, periods: int) -> list[tuple[str, str, dict]]:
    size = {"side": side, "periods": periods, "cap": CAP / 2}
    spatial = size | {"dependence": "spatial"}
    return [
        ("stqmle, spatial", "rivals.ours", spatial),
        ("spatialreg", "rivals.spatialreg", size),
        ("stqmle, spatial with unit effects", "rivals.ours", spatial | {"unit_effects": True}),
        ("spreg", "rivals.spreg", size),
        ("stqmle, full", "rivals.ours", size),
        ("The paper's recipe", "rivals.paper_recipe", size),
        ("gpboost", "rivals.gpboost", size),
        ("`smf.ols`", "rivals.least_squares", size),
    ]


SECTIONS = {
    "paper": [
        ("stqmle", "large.simulated", {"runs": 5}),
        ("`trends`", "large.trends", {}),
        ("`trends`, 30% cloud", "large.trends", {"cloud": 0.3}),
        ("A second formula on the same W", "large.second_formula", {}),
        ("One factorisation of I - cW", "large.factorisation", {}),
        ("`smf.ols`", "large.least_squares", {"cap": 2 * CAP, "runs": 3}),
        *[
            (f"Afterwards: {what}", "large.afterwards", {"what": what})
            for what in ("cluster", "subsample", "sandwich", "forecast")
        ],
    ],
    "cholmod": [
        (f"N = {n:,}, {name}", "large.with_backend", {"cells": n, "name": name})
        for n in (15_590, 155_900, 500_000)
        for name in ("cholmod", "superlu")
    ],
    "rivals-50x50x10": _rivals(50, 10),
    "rivals-100x100x20": _rivals(100, 20),
    "growth": [
        *[(f"N = {n:,}", "large.simulated", {"cells": n}) for n in (15_590, 500_000, 1_559_000)],
        *[(f"T = {t}", "large.simulated", {"years": t}) for t in (5, 76, 190)],
        *[(f"{r} regions", "large.simulated", {"regions": r}) for r in (8, 250, 500)],
    ],
    "gaps": [
        ("None", "large.gaps", {"share": 0, "patch": 1}),
        *[
            (f"{share:.0%}, {name}", "large.gaps", {"share": share, "patch": patch})
            for name, patch in (("scattered", 1), ("in 10 x 10 patches", 10))
            for share in (0.01, 0.05, 0.2)
        ],
        *[
            (
                f"N = 155,900: {share:.0%}, in {patch} x {patch} patches",
                "large.gaps",
                {"share": share, "patch": patch, "cells": 155_900},
            )
            for share, patch in ((0.05, 10), (0.2, 10), (0.3, 100), (0.4, 10))
        ],
    ],
    "real": [
        ("PRISM 8 km", "large.conus", {}),
        ("The same, with unit effects", "large.conus", {"unit_effects": True}),
        (
            "The same, with degree variance",
            "large.conus",
            {"transform": "row", "variance": "degree"},
        ),
        ("Subsampling after the first", "large.conus", {"subsample": True}),
        ("PRISM 4 km", "large.conus_4km", {}),
        ("Istra, 4.1% cloud", "large.istra", {}),
        ("The same, with unit effects", "large.istra", {"unit_effects": True}),
    ],
    "largest": [
        (
            "N = 9,000,000, T = 2",
            "large.simulated",
            {"cells": 9_000_000, "years": 2, "regions": 8, "cap": 4 * CAP},
        )
    ],
    "dask": [("400 x 400 x 1,570", "beyond_memory.cluster", {"cap": 4 * CAP})],
}
for module in (panels, designs, spatial_gaps, temporal_gaps, fixed_effects, filling, trends):
    SECTIONS |= module.SECTIONS

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"Unknown sections {sorted(unknown)}; choose from {list(SECTIONS)}.")
    for section in sys.argv[1:] or SECTIONS:
        if section in REAL and not DATA.is_dir():
            print(f"## {section}\n\nSkipped: set STQMLE_DATA to the folder of the real panels.\n")
            continue
        rows = []
        for label, task, arguments in SECTIONS[section]:
            figures = measure(task, **arguments)
            print(label, figures, file=sys.stderr, flush=True)
            shown = {name: FORMATS.get(name, "{}").format(x) for name, x in figures.items()}
            rows.append({"Run": label} | shown)
        table = pd.DataFrame(rows).fillna("")
        columns = [name for name in ("Run", *FORMATS, "note") if name in table]
        print(f"## {section}\n\n{markdown(table[columns])}\n", flush=True)
