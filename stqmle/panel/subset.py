"""``subset=``: the part of the data that a model is fitted to."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from stqmle.errors import DataError, examples
from stqmle.panel.sources.rasters import RasterTable
from stqmle.panel.sources.tables import is_instance


def subset_frame(frame: pd.DataFrame, subset: Any) -> pd.DataFrame:
    """Return the rows that a mask or some index labels choose, as ``smf.ols`` does."""
    if subset is None:
        return frame
    if isinstance(subset, str):
        raise DataError(
            f"subset={subset!r} is text. Give True or False for each row, as data.eval({subset!r}) "
            "does."
        )
    try:
        chosen = frame.loc[subset.to_numpy() if is_instance(subset, "polars", "Series") else subset]
    except (KeyError, IndexError, TypeError, ValueError, pd.errors.IndexingError) as error:
        raise DataError(
            "subset must be True or False for each row of the data, or labels of its index: "
            f"{error}"
        ) from None
    if not isinstance(chosen, pd.DataFrame) or not len(chosen):
        raise DataError("subset chooses no rows, or only one. Check its condition.")
    return chosen


def subset_dataset(dataset: Any, subset: Any, response: Iterable[Any], time: Any) -> Any:
    """Return the periods that a mask chooses, or else make the `response` missing outside it."""
    if subset is None:
        return dataset
    if not is_instance(subset, "xarray", "DataArray") or subset.dtype != bool:
        raise DataError(
            "With a Dataset, subset must be a DataArray of True and False, as in "
            "subset=data['lat'] > 30."
        )
    if foreign := [
        dim
        for dim in subset.dims
        if dim not in dataset.dims or not subset.get_index(dim).equals(dataset.get_index(dim))
    ]:
        raise DataError(
            f"subset has other coordinates than the data along {examples(foreign)}. Build it from "
            "the Dataset's own variables, or use .reindex_like first."
        )
    if not subset.any():
        raise DataError("subset chooses no cells. Check its condition.")
    if (
        isinstance(time, Hashable)
        and time in dataset.variables
        and subset.dims == dataset[time].dims
    ):
        return dataset.isel({subset.dims[0]: np.flatnonzero(subset.values)})
    masked = dataset.copy(deep=False)
    for name in response:
        if name in dataset.data_vars:
            masked[name] = dataset[name].where(subset)
            masked[name].attrs, masked[name].encoding = dataset[name].attrs, dataset[name].encoding
    return masked


def chosen_cells(raster: RasterTable, subset: Any) -> RasterTable:
    """Return a raster without the cells that a mask never chooses: they are not even gaps."""
    if subset is None:
        return raster
    sizes = {dim: raster.dataset.sizes[dim] for dim in raster.space_dims}
    ever = subset.any([dim for dim in subset.dims if dim not in sizes]).variable
    return raster.with_cells(np.flatnonzero(ever.set_dims(sizes).values))
