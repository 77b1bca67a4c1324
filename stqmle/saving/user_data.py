"""The user's own columns, each saved apart, so that one that fails takes nothing else with it.

The model's numbers are saved elsewhere. These columns serve later requests, such as ``by=``.
"""

from __future__ import annotations

import importlib
import pickle
import sys
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import Any

import pandas as pd

from stqmle.saving.plain import column

Dumps = Callable[[Any], bytes]


def _each(function: Callable[[Any], Any], items: Iterable[tuple[Hashable, Any]]) -> dict[Any, Any]:
    """Apply a function to named items, leaving out those on which it fails."""
    found = {}
    for name, item in items:
        try:
            found[name] = function(item)
        except MemoryError:
            raise
        except Exception:  # foreign objects can fail in any way
            continue
    return found


def _save_frame(table: Any, dumps: Dumps) -> dict[str, Any]:
    frame = table.frame
    columns = _each(lambda name: dumps(column(frame[name])), ((name, name) for name in frame))
    return {"index": frame.index, "columns": columns, "names": [*frame.columns, *table.lost]}


def _load_frame(cls: Any, state: dict[str, Any]) -> Any:
    columns = _each(pickle.loads, state["columns"].items())
    series = {n: pd.Series(x, state["index"], x.dtype, copy=False) for n, x in columns.items()}
    table = cls(pd.DataFrame(series, state["index"], copy=False))
    table.lost = tuple(name for name in state["names"] if name not in columns)
    return table


def _save_variable(timed: set[Hashable], dumps: Dumps, variable: Any) -> tuple[Any, ...]:
    described = [_each(dumps, each.items()) for each in (variable.attrs, variable.encoding)]
    distributed = sys.modules.get("distributed")
    on_cluster = distributed and variable.chunks and distributed.futures_of(variable.data)
    if getattr(variable, "_in_memory", True) or on_cluster or not timed & set(variable.dims):
        data = variable.data if isinstance(variable.dtype, pd.CategoricalDtype) else variable.values
        return variable.dims, dumps(getattr(data, "array", data)), *described
    # What has not been read may be larger than memory, so only the way to read it is kept.
    lazy = variable.copy(deep=False)
    lazy.attrs, lazy.encoding = {}, {}
    pickler = importlib.import_module("cloudpickle") if variable.chunks else pickle
    return None, pickler.dumps(lazy, protocol=4), *described


def _load_variable(saved: tuple[Any, ...]) -> Any:
    dims, data, attrs, encoding = saved
    variable = pickle.loads(data)
    if dims is not None:
        variable = importlib.import_module("xarray").Variable(dims, variable)
    variable.attrs, variable.encoding = (_each(pickle.loads, d.items()) for d in (attrs, encoding))
    return variable


def _save_raster(table: Any, dumps: Dumps) -> dict[str, Any]:
    dataset, dims = table.dataset, {*table.time_dims, *table.space_dims}
    usable = [
        (name, each)
        for name, each in dataset.variables.items()
        if all(dim in dims or size == 1 for dim, size in each.sizes.items())
    ]
    return {
        "variables": _each(partial(_save_variable, set(table.time_dims), dumps), usable),
        "coords": list(dataset.coords),
        "sizes": {dim: dataset.sizes[dim] for dim in dims},
        "names": [*dataset.variables, *table.lost],
        "arguments": [table.time_dims, table.space_dims, table.steps, table.cells],
    }


def _load_raster(cls: Any, state: dict[str, Any]) -> Any:
    xr, variables = (
        importlib.import_module("xarray"),
        _each(_load_variable, state["variables"].items()),
    )
    coords = {name: variables.pop(name) for name in state["coords"] if name in variables}
    dataset = xr.Dataset(variables, coords)
    spare = {dim: range(size) for dim, size in state["sizes"].items() if dim not in dataset.dims}
    table = cls(dataset.assign_coords(spare), *state["arguments"])
    table.lost = tuple(name for name in state["names"] if name not in table.names)
    return table


SAVERS = {"frame": _save_frame, "raster": _save_raster}
LOADERS = {"frame": _load_frame, "raster": _load_raster}
