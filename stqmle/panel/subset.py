"""``subset=``: the part of the data that a model is fitted to."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from stqmle.errors import DataError, examples, warn
from stqmle.panel.formula.expressions import Expression
from stqmle.panel.index.given_values import Labelled
from stqmle.panel.sources import packing
from stqmle.panel.sources.cf import library
from stqmle.panel.sources.rasters import RasterTable
from stqmle.panel.sources.tables import is_instance, is_raster


def _mask(rows: Labelled, subset: Any) -> np.ndarray:
    """Return whether each row is chosen; for a static mask of a raster, each cell."""
    if isinstance(subset, str) and subset not in rows.table.names:
        raise DataError(
            f"subset={subset!r} is not a column. Give True or False for each row, as "
            f"data.eval({subset!r}) does."
        )
    values = rows.read(subset, "subset")[0]
    known = values.dropna()
    if len(odd := known[~known.isin([0, 1, False, True])]):
        raise DataError(f"subset must be True or False, or 1 or 0, not {examples(odd.unique())}.")
    if len(known) < len(values):
        warn(
            f"subset has no value for {len(values) - len(known):,} of the data's {len(values):,} "
            "rows or cells, which are left out. If that is not meant, check that it has the "
            "data's labels or grid."
        )
    return values.isin([1, True]).to_numpy()


def chosen_rows(rows: Labelled, subset: Any) -> np.ndarray:
    """Return the positions of a frame's rows that a mask, or labels of its index, choose."""
    index = rows.table.index
    is_mask = isinstance(subset, str | Mapping) or is_raster(subset)
    if not is_mask and np.ndim(subset) == 1 and not isinstance(subset, tuple | pd.MultiIndex):
        values = pd.Series(subset).dropna()
        # As labels, zeros and ones would repeat two rows.
        repeats = len(values) > 2 and values.isin([0, 1, False, True]).all()
        is_mask = repeats or pd.api.types.infer_dtype(values) == "boolean"
    if is_mask:
        chosen = np.flatnonzero(_mask(rows, subset))
    else:
        try:
            chosen = np.ravel(pd.Series(np.arange(len(index)), index).loc[subset])
        except (KeyError, IndexError, TypeError, ValueError, pd.errors.IndexingError) as error:
            raise DataError(
                "subset must be True or False for each row of the data, or labels of its index: "
                f"{error}"
            ) from None
    if not len(chosen):
        raise DataError("subset chooses no rows. Check its condition.")
    return chosen


def chosen_raster(rows: Labelled, subset: Any, response: Expression, keep: bool) -> RasterTable:
    """Return the periods that a mask chooses, or else make the `response` missing outside it.

    If the model is to `keep` unobserved cells, those that are never chosen are left out here.
    """
    table = rows.table
    assert isinstance(table, RasterTable)
    dataset, time, space = table.dataset, table.time_dims, table.space_dims
    on_grid = is_instance(subset, "xarray", "DataArray") and subset.dtype == bool
    on_grid = on_grid and set(subset.dims) <= {*time, *space}
    if on_grid and all(
        each.variable.equals(dataset[name].variable)
        for name, each in ({dim: subset[dim] for dim in subset.dims} | dict(subset.coords)).items()
        if each.ndim and name in table.names
    ):
        mask = subset.variable  # it need not be read, if it is Dask's
    else:
        flags = _mask(rows, subset).reshape(-1, table.n_places)
        dims = [*time, *space] if len(flags) > 1 else space
        mask = library("xarray").Variable(dims, flags.reshape([dataset.sizes[d] for d in dims]))
        if len(flags) > 1 and (flags == flags[:, :1]).all():
            mask = mask.isel(dict.fromkeys(space, 0))
    if not mask.any():
        raise DataError("subset chooses no cells. Check its condition.")
    if time and list(mask.dims) == time:
        return RasterTable(dataset.isel({time[0]: np.flatnonzero(mask.values)}), time, space)
    masked = dataset.copy(deep=False)
    if "fillna(" in response.code or "nan_to_num(" in response.code:
        raise DataError(
            f"subset= makes the response NaN outside it, and {response.code} would fill that in "
            "again. Compute the response as a variable of the Dataset first."
        )
    for name in set(response.mentions()) & set(dataset.data_vars):
        packing.remember(name, own := dataset.variables[name])
        masked[name] = own.where(mask)
        masked[name].attrs, masked[name].encoding = own.attrs, own.encoding
    ever = mask.any(set(time) & set(mask.dims)).set_dims({d: dataset.sizes[d] for d in space})
    return RasterTable(masked, time, space, None, np.flatnonzero(ever) if keep else None)
