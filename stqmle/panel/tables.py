"""Named columns of equal length, whatever library they came in."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from stqmle.errors import DataError, examples, suggest
from stqmle.panel.sources.cleaning import clean


class Table(ABC):
    """Rows that a formula can be evaluated on.

    Attributes
    ----------
    names : list
        The columns, and the named index levels.
    index : pandas.Index
        The index of the Series that `column` returns.
    """

    names: list[Hashable]
    index: pd.Index

    def __len__(self) -> int:
        return len(self.index)

    @abstractmethod
    def _read(self, name: Hashable) -> pd.Series: ...

    @abstractmethod
    def holds_integers(self, name: Hashable) -> bool:
        """Whether a column is stored as integers, even if missing values make it float."""

    def row_labels(self) -> pd.Index:
        """Return the index by which the caller knows the rows."""
        return self.index

    def stored(self, name: Hashable, argument: str = "column") -> pd.Series:
        """Return a column as it is stored; `argument` is who asks, for the error."""
        if not isinstance(name, Hashable):
            raise DataError(
                f"{argument} must be the name of a column, not a {type(name).__name__}. "
                "Add the values to the data and pass their name."
            )
        if name not in self.names:
            raise DataError(f"{argument} {self.not_found(name)}")
        return self._read(name)

    def column(self, name: Hashable, argument: str = "column") -> pd.Series:
        """Return a column in its plain form."""
        return clean(self.stored(name, argument))

    def not_found(self, name: Hashable) -> str:
        """Word the absence of a column."""
        return (
            f"{name!r} is not in the data.{suggest(name, self.names)} "
            f"The data have {examples(self.names, 12) or 'no columns'}."
        )


class FrameTable(Table):
    """The columns and index levels of a DataFrame. A column hides a level of its name."""

    def __init__(self, frame: pd.DataFrame) -> None:
        # Shallow, so that columns the user later adds or drops do not show here.
        self._frame = frame.copy(deep=False)
        self.index = frame.index
        levels = [name for name in frame.index.names if name is not None]
        self.names = list(dict.fromkeys([*frame.columns, *levels]))

    def _read(self, name: Hashable) -> pd.Series:
        if name not in self._frame.columns:
            values = self.index.get_level_values(name)
            return pd.Series(values, index=self.index, name=name, copy=False)
        column = self._frame[name]
        if column.ndim > 1:
            raise DataError(f"The data have {column.shape[1]} columns named {name!r}; keep one.")
        return column

    def holds_integers(self, name: Hashable) -> bool:
        """Whether a column is stored as integers, even if missing values make it float."""
        column = self._read(name)
        if column.dtype == object:
            return pd.api.types.infer_dtype(column.dropna()) == "integer"
        return column.dtype.kind in "iu"


def is_instance(value: object, module: str, *classes: str) -> bool:
    """Test for classes of an optional library, without importing it."""
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple(getattr(library, c) for c in classes))


def is_raster(data: object) -> bool:
    """Whether `data` is an xarray Dataset or DataArray."""
    return is_instance(data, "xarray", "Dataset", "DataArray")


def as_dataset(data: Any) -> Any:
    """Return a Dataset itself, or the Dataset of one named DataArray."""
    if not is_instance(data, "xarray", "DataArray"):
        return data
    if data.name is None:
        raise DataError("The DataArray has no name for the formula to use; call .rename('y').")
    return data.to_dataset()


def as_frame(newdata: Any) -> pd.DataFrame:
    """Return data as a pandas DataFrame, one row for each observation.

    Parameters
    ----------
    newdata : DataFrame, polars frame, dict, Series or xarray.Dataset
        A DataFrame is returned as it is. A Series, or a dict of scalars, is one row. A Dataset
        gives a row for every cell, masked or not, indexed by its dimensions.

    Returns
    -------
    pandas.DataFrame
    """
    if isinstance(newdata, pd.DataFrame):
        return newdata
    if is_raster(newdata):
        return _from_dataset(as_dataset(newdata))
    if is_instance(newdata, "polars", "DataFrame", "LazyFrame"):
        columns = newdata.lazy().collect().get_columns()
        return pd.DataFrame({each.name: _from_polars(each) for each in columns}, copy=False)
    if isinstance(newdata, pd.Series):
        return pd.DataFrame([newdata.to_dict()], index=[newdata.name or 0])
    if isinstance(newdata, np.ndarray) and newdata.dtype.names:
        return pd.DataFrame(newdata)
    if isinstance(newdata, Mapping):
        scalars = all(pd.api.types.is_scalar(value) for value in newdata.values())
        try:
            return pd.DataFrame(dict(newdata), index=[0] if scalars else None)
        except ValueError as error:
            raise DataError(f"The dict of columns does not make a table: {error}.") from None
    raise DataError(
        "The data must be a pandas or polars DataFrame, a dict of columns or an xarray.Dataset, "
        f"not a {type(newdata).__name__}."
    )


def _from_dataset(dataset: Any) -> pd.DataFrame:
    variables = list(dataset.data_vars.values())
    dims = list(max(variables, key=lambda each: each.size).dims) if variables else []
    bounds = {each.attrs.get("bounds") for each in dataset.coords.values()}
    spare = {dim for name in bounds & set(dataset.variables) for dim in dataset[name].dims[-1:]}
    dims = [dim for dim in dict.fromkeys([*dims, *dataset.sizes]) if dim not in spare]
    if not dims:
        raise DataError("The Dataset has no dimensions, so it has no rows.")
    return dataset.drop_dims(spare).to_dataframe(dim_order=dims)


def _from_polars(column: Any) -> Any:
    """Convert one polars Series without pyarrow, which polars does not require."""
    import polars as pl

    dtype = column.dtype
    if dtype in (pl.String, pl.Categorical):
        # The order of a polars Categorical is an accident of the rows, so it counts as text.
        text = column.cast(pl.String)
        labels = text.drop_nulls().unique()
        values = np.array([*labels, None], dtype=object)[_codes(text.cast(pl.Enum(labels)))]
        return pd.Series(values, dtype=object, copy=False)
    if dtype == pl.Enum:
        return pd.Categorical.from_codes(_codes(column), list(dtype.categories), ordered=True)
    if dtype.is_nested():
        return pd.Series(column.to_list(), dtype=object)
    if dtype.is_integer() and column.null_count():
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    values = pd.Series(column.to_numpy(), copy=False)
    if zone := getattr(dtype, "time_zone", None):
        return values.dt.tz_localize("UTC").dt.tz_convert(zone)
    return values


def _codes(column: Any) -> np.ndarray:
    return column.to_physical().cast(int).fill_null(-1).to_numpy()
