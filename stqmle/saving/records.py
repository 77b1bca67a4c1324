"""The package's own objects, each saved under a fixed name as a dict of its fields."""

from __future__ import annotations

import dataclasses
import functools
import pkgutil
from collections.abc import Callable
from typing import Any

from stqmle.saving import user_data
from stqmle.saving.plain import Plain

CLASSES = {
    "model": "stqmle.model:STQMLE",
    "results": "stqmle.results.results:STQMLEResults",
    "labelled results": "stqmle.results.results:STQMLEResultsWrapper",
    "trends": "stqmle.trend.results:TrendResults",
    "grouping": "stqmle.trend.results:Grouping",
    "trend analysis": "stqmle.trend.analysis:Analysis",
    "trend regressors": "stqmle.trend.least_squares:Regressors",
    "group sums": "stqmle.trend.estimates:GroupSums",
    "weights": "stqmle.weights.weights:Weights",
    "panel": "stqmle.panel.record:Panel",
    "layout": "stqmle.panel.index.layout:Layout",
    "calendar": "stqmle.panel.index.calendars:Calendar",
    "grid": "stqmle.output.template:Template",
    "declared grid": "stqmle.panel.sources.grid:Grid",
    "expression": "stqmle.panel.formula.expressions:Expression",
    "rows": "stqmle.panel.index.layout:Rows",
    "chunked rows": "stqmle.panel.batches:ChunkedRows",
    "formula": "stqmle.panel.formula.spec:FormulaSpec",
    "spatial lag": "stqmle.panel.index.splag:RegressorLag",
    "array design": "stqmle.panel.arrays:ArraySpec",
    "terms": "stqmle.design.terms:Terms",
    "subterm": "stqmle.design.terms:Subterm",
    "variable": "stqmle.design.terms:Factor",
    "cells": "stqmle.design.terms:ArrayCells",
    "sparse cells": "stqmle.panel.in_memory:SparseCells",
    "chunked cells": "stqmle.panel.batches:ChunkedCells",
    "slabs": "stqmle.panel.batches:PeriodBatches",
    "frame": "stqmle.panel.sources.tables:FrameTable",
    "raster": "stqmle.panel.sources.rasters:RasterTable",
}
"""A name is for ever. The class that it stands for may move."""


@functools.cache
def _names() -> dict[type, str]:
    return {pkgutil.resolve_name(path): name for name, path in CLASSES.items()}


def take_apart(value: Any, dumps: Callable[[Any], bytes]) -> Plain | None:
    """Return a record's name and what `rebuild` needs; None for any other object."""
    cls = next((each for each in type(value).__mro__ if each in _names()), None)
    if cls is None:
        return None
    name = _names()[cls]
    if name in user_data.SAVERS:
        return name, (user_data.SAVERS[name](value, dumps),)
    if dataclasses.is_dataclass(value) and not hasattr(value, "__setstate__"):
        state = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    else:
        state = value.__getstate__()
    return name, (state,) if type(value) is cls else (state, type(value))


def rebuild(name: str, state: dict[str, Any], subclass: type | None = None) -> Any:
    """Invert `take_apart`."""
    cls: Any = subclass or pkgutil.resolve_name(CLASSES[name])
    if name in user_data.LOADERS:
        return user_data.LOADERS[name](cls, state)
    value = cls.__new__(cls)
    if hasattr(cls, "__setstate__"):
        value.__setstate__(state)
    else:
        value.__init__(**state)
    return value
