"""The package's own objects as *records*: a fixed name, and a dict of fields.

`CLASSES` maps each name to today's class, so a class may move or be renamed and old files still
open. A record's fields are its dataclass fields, or whatever its ``__getstate__`` returns.

The user's table or raster is a record with its own saver. Its columns may hold anything, so each is
pickled apart, by `dumps`, and one that fails to save or load takes nothing else with it. Its name
is then listed as *lost*. The model's numbers are saved elsewhere; these columns serve only later
requests, such as ``by=``.
"""

from __future__ import annotations

import dataclasses
import functools
import importlib
import pickle
import pkgutil
import sys
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import Any

import pandas as pd

from stqmle.saving.plain import Plain, column

Dumps = Callable[[Any], bytes]


def _map_or_skip(
    function: Callable[[Any], Any], items: Iterable[tuple[Hashable, Any]]
) -> dict[Any, Any]:
    """Apply a function to named items, leaving out those on which it fails."""
    results = {}
    for name, item in items:
        try:
            results[name] = function(item)
        except MemoryError:
            raise
        except Exception:  # foreign objects can fail in any way
            continue
    return results


def _save_frame(table: Any, dumps: Dumps) -> dict[str, Any]:
    """Return a DataFrame's index, each column that can be pickled, and the names of all."""
    frame = table.frame
    columns = _map_or_skip(
        lambda name: dumps(column(frame[name])), ((name, name) for name in frame)
    )
    return {"index": frame.index, "columns": columns, "names": [*frame.columns, *table.lost]}


def _load_frame(cls: Any, state: dict[str, Any]) -> Any:
    """Return the table, of class `cls`, with those saved columns that can be loaded here."""
    columns = _map_or_skip(pickle.loads, state["columns"].items())
    series = {n: pd.Series(x, state["index"], x.dtype, copy=False) for n, x in columns.items()}
    table = cls(pd.DataFrame(series, state["index"], copy=False))
    table.lost = tuple(name for name in state["names"] if name not in columns)
    return table


def is_persisted(data: Any) -> bool:
    """Return whether Dask data are held on a cluster, where only its scheduler can gather them."""
    distributed = sys.modules.get("distributed")
    return bool(distributed and distributed.futures_of(data))


def _save_variable(timed: set[Hashable], dumps: Dumps, variable: Any) -> tuple[Any, ...]:
    """Return an xarray variable as its dimensions, pickled values, attributes and encoding.

    One that has a time dimension (of those in `timed`) and has not been read is saved as the way
    to read it. Its dimensions are then given as None.
    """
    described = [_map_or_skip(dumps, each.items()) for each in (variable.attrs, variable.encoding)]
    on_cluster = variable.chunks and is_persisted(variable.data)
    if getattr(variable, "_in_memory", True) or on_cluster or not timed & set(variable.dims):
        data = variable.data if isinstance(variable.dtype, pd.CategoricalDtype) else variable.values
        return variable.dims, dumps(getattr(data, "array", data)), *described
    # What has not been read may be larger than memory, so only the way to read it is kept.
    lazy = variable.copy(deep=False)
    lazy.attrs, lazy.encoding = {}, {}
    pickler = importlib.import_module("cloudpickle") if variable.chunks else pickle
    return None, pickler.dumps(lazy, protocol=4), *described


def _load_variable(saved: tuple[Any, ...]) -> Any:
    """Return the xarray variable that `_save_variable` took apart."""
    dims, data, attrs, encoding = saved
    variable = pickle.loads(data)
    if dims is not None:
        variable = importlib.import_module("xarray").Variable(dims, variable)
    variable.attrs, variable.encoding = (
        _map_or_skip(pickle.loads, d.items()) for d in (attrs, encoding)
    )
    return variable


def _save_raster(table: Any, dumps: Dumps) -> dict[str, Any]:
    """Return a raster table's variables over time and space, each saved apart, and its shape."""
    dataset, dims = table.dataset, {*table.time_dims, *table.space_dims}
    usable = [
        (name, each)
        for name, each in dataset.variables.items()
        if all(dim in dims or size == 1 for dim, size in each.sizes.items())
    ]
    return {
        "variables": _map_or_skip(partial(_save_variable, set(table.time_dims), dumps), usable),
        "coords": list(dataset.coords),
        "sizes": {dim: dataset.sizes[dim] for dim in dims},
        "names": [*dataset.variables, *table.lost],
        "arguments": [table.time_dims, table.space_dims, table.steps, table.cells],
    }


def _load_raster(cls: Any, state: dict[str, Any]) -> Any:
    """Return the raster table, of class `cls`, with the saved variables that can be loaded here."""
    xr = importlib.import_module("xarray")
    variables = _map_or_skip(_load_variable, state["variables"].items())
    coords = {name: variables.pop(name) for name in state["coords"] if name in variables}
    dataset = xr.Dataset(variables, coords)
    spare = {dim: range(size) for dim, size in state["sizes"].items() if dim not in dataset.dims}
    table = cls(dataset.assign_coords(spare), *state["arguments"])
    table.lost = tuple(name for name in state["names"] if name not in table.names)
    return table


SAVERS = {"frame": _save_frame, "raster": _save_raster}
LOADERS = {"frame": _load_frame, "raster": _load_raster}


CLASSES = {
    "model": "stqmle.model:STQMLE",
    "results": "stqmle.results.results:STQMLEResults",
    "labelled results": "stqmle.results.results:STQMLEResultsWrapper",
    "trends": "stqmle.trend.results:TrendResults",
    "grouping": "stqmle.trend.results:Grouping",
    "trend analysis": "stqmle.trend.estimates:Analysis",
    "trend regressors": "stqmle.trend.slopes:Regressors",
    "years": "stqmle.trend.yearly:Years",
    "sen": "stqmle.trend.sen:Sen",
    "group sums": "stqmle.trend.estimates:GroupSums",
    "fill": "stqmle.filling.results:FillResults",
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
    """Return the record's name for each class. It is lazy, as those classes import this module."""
    return {pkgutil.resolve_name(path): name for name, path in CLASSES.items()}


def take_apart(value: Any, dumps: Callable[[Any], bytes]) -> Plain | None:
    """Return a record's name and what `rebuild` needs; None for any other object."""
    cls = next((each for each in type(value).__mro__ if each in _names()), None)
    if cls is None:
        return None
    name = _names()[cls]
    if name in SAVERS:
        return name, (SAVERS[name](value, dumps),)
    if dataclasses.is_dataclass(value) and not hasattr(value, "__setstate__"):
        state = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    else:
        state = value.__getstate__()
    return name, (state,) if type(value) is cls else (state, type(value))


def rebuild(name: str, state: dict[str, Any], subclass: type | None = None) -> Any:
    """Return the object of record `name` from its saved fields, as any user's `subclass`."""
    cls: Any = subclass or pkgutil.resolve_name(CLASSES[name])
    if name in LOADERS:
        return LOADERS[name](cls, state)
    value = cls.__new__(cls)
    if hasattr(cls, "__setstate__"):
        value.__setstate__(state)
    else:
        value.__init__(**state)
    return value
