"""Opening older pickles: files of format 1, and public objects whose class has moved.

Both name a class by the module that it was then in. `register_old_modules` puts a stand-in under
each such path, which hands out today's class. `model` and `results` bring saved fields up to date.
"""

from __future__ import annotations

import pkgutil
import sys
from functools import partial
from types import ModuleType
from typing import Any

from stqmle.saving.records import CLASSES

MOVED = {
    "stqmle.panel.array_spec": {"ArraySpec": "array design"},
    "stqmle.panel.assembly": {"SparseCells": "sparse cells"},
    "stqmle.panel.calendars": {"Calendar": "calendar"},
    "stqmle.panel.layout": {"Layout": "layout", "Rows": "rows"},
    "stqmle.panel.rasters": {"RasterTable": "raster"},
    "stqmle.panel.slabs": {
        "ChunkedCells": "chunked cells",
        "ChunkedRows": "chunked rows",
        "Slabs": "slabs",
    },
    "stqmle.panel.spec": {"FormulaSpec": "formula"},
    "stqmle.panel.tables": {"FrameTable": "frame"},
    "stqmle.panel.terms": {
        "ArrayCells": "cells",
        "Factor": "variable",
        "Subterm": "subterm",
        "Terms": "terms",
    },
}
"""Modules that are gone, and the record that each of their saved classes is today."""

MOVED_PUBLIC = {
    "stqmle.output.render": {
        "Page": "stqmle.output.summaries:Page",
        "Table": "stqmle.output.summaries:Table",
    },
    "stqmle.results.covariances": {},
    "stqmle.results.covariances.cov_types": {"Subsample": "stqmle:Subsample"},
    "stqmle.results.means": {},
    "stqmle.results.means.intervals": {
        "ForecastResults": "stqmle:ForecastResults",
        "PredictionResults": "stqmle:PredictionResults",
    },
}
"""The same for public classes, which users pickle directly. A module's package is listed too."""


def _find(classes: dict[str, str], name: str) -> Any:
    """Return the class that an old module held as `name`, given its record's name or its path."""
    if name not in classes:
        raise AttributeError(name)
    return pkgutil.resolve_name(CLASSES.get(classes[name], classes[name]))


def register_old_modules() -> None:
    """Let `pickle` find the classes under their old paths."""
    for path, classes in (MOVED | MOVED_PUBLIC).items():
        module = ModuleType(path, "Where format 1 of saved results looks for some classes.")
        module.__getattr__ = partial(_find, classes)  # type: ignore[method-assign]
        sys.modules.setdefault(path, module)


def model(saved: dict[str, Any]) -> dict[str, Any]:
    """Return a model's saved state in the current format."""
    return {name: saved[name] for name in ("spec", "options", "facts", "panel")}


def results(saved: dict[str, Any]) -> dict[str, Any]:
    """Return the saved state of results in the current format.

    Format 1 held the estimate in a basis that another processor computes with other signs. That
    part is dropped, and is rebuilt from beta when it is needed. It also had no record of the
    clusters, which were always periods, and results that were saved again since still lack one.
    """
    if saved["cov_type"] == "cluster":
        saved["memo"].setdefault("clusters", {})  # the defaults of `Clusters`
    if "format_version" not in saved:
        return saved
    old = saved["estimate"] | saved["estimate"]["maximum"]
    estimate = {k: v for k, v in old.items() if k not in ("maximum", "direction", "root", "theta")}
    estimate["values"] = dict(zip(("lambda", "gamma", "rho"), old["theta"].tolist(), strict=True))
    estimate["beta"], estimate["llf"] = saved["params"][: -len(old["free"]) - 1], saved["llf"]
    return saved | {"estimate": estimate}
