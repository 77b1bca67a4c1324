"""Named columns of equal length, whatever library they came in."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from stqmle.errors import DataError, examples, suggest
from stqmle.panel.sources import cf, packing
from stqmle.panel.sources.cleaning import clean
from stqmle.panel.sources.grid import axes_of


class Table(ABC):
    """Rows that a formula can be evaluated on.

    Attributes
    ----------
    names : list
        The columns, and the named index levels.
    index : pandas.Index
        The index of the Series that `column` returns.
    lost : tuple
        The columns that did not survive saving and loading.
    """

    names: list[Hashable]
    index: pd.Index
    lost: tuple[Hashable, ...] = ()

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
        if name in self.lost:
            return (
                f"{name!r} was in the data, but could not be saved or loaded with these results. "
                "Pass its values by unit, or fit the model again."
            )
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

    @property
    def frame(self) -> pd.DataFrame:
        """The rows themselves."""
        return self._frame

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

    def only(self, filled: np.ndarray) -> FrameTable:
        """Return the `filled` rows, with the integers that the empty rows had made floats."""
        rows = self._frame[filled].copy(deep=False)
        for at in np.flatnonzero(rows.dtypes == np.float64):
            rows.isetitem(int(at), _as_integers(rows.iloc[:, at]))
        if isinstance(index := rows.index, pd.MultiIndex):
            rows.index = index.set_levels([_as_integers(level) for level in index.levels])
        else:
            rows.index = _as_integers(index)
        return FrameTable(rows)


def filled_rows(frame: pd.DataFrame, keys: Iterable[Any]) -> np.ndarray | None:
    """Return the rows that are not wholly empty, as a spreadsheet's last can be; None if all.

    `keys` names the columns or index levels that place a row, which are looked at first.
    """
    table, empty = FrameTable(frame), np.ones(len(frame), dtype=bool)
    for name in keys:
        if isinstance(name, Hashable) and name in table.names and empty.any():
            empty &= table.stored(name).isna().to_numpy()
    if empty.all() or not empty.any():
        return None
    empty[empty] = frame[empty].isna().all(axis=1).to_numpy()
    return ~empty


def are_whole(values: Any) -> bool:
    """Whether a Series or an Index holds floats that are all integers."""
    return values.dtype == np.float64 and bool(((values % 1 == 0) & (abs(values) < 2**53)).all())


def _as_integers(values: Any) -> Any:
    return values.astype(np.int64) if are_whole(values) else values


def among_all(values: np.ndarray, filled: np.ndarray | None, empty: int = -1) -> np.ndarray:
    """Return the numbers of the `filled` rows, with `empty` in the rows between them."""
    if filled is None:
        return values
    spread = np.full(len(filled), empty, dtype=values.dtype)
    spread[filled] = values
    return spread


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
        gives a row for every cell, masked or not, indexed by its dimensions. Its fill values,
        valid ranges and scale are applied.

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


def without_unused_dimensions(newdata: Any, names: Iterable[Hashable]) -> Any:
    """Return new data without the dimensions that would only repeat the rows of a Dataset.

    Parameters
    ----------
    newdata : object
        Anything but a Dataset or a DataArray is returned as it is.
    names : iterable
        The variables of the formula, the units and the periods, whose dimensions stay.
    """
    if not is_raster(newdata):
        return newdata
    dataset = as_dataset(newdata)
    held = [dataset[name] for name in names if name in {*dataset.variables, *dataset.sizes}]
    used = {dim for each in held for dim in each.dims}
    # Space and time stay under any name, as the caller may want a map of a static regressor.
    spare = [dim for dim in dataset.sizes if dim not in used and dim not in axes_of(dataset)]
    return dataset.isel(dict.fromkeys(spare, 0), drop=True) if used else dataset


def _from_dataset(dataset: Any) -> pd.DataFrame:
    edges = [dataset[name] for name in cf.bounds(dataset).values()]
    dataset = dataset.drop_dims({dim for each in edges for dim in each.dims[-1:]})
    variables = list(dataset.data_vars.values())
    dims = list(max(variables, key=lambda each: each.size).dims) if variables else []
    dims = list(dict.fromkeys([*dims, *dataset.sizes]))
    if not dims:
        raise DataError("The Dataset has no dimensions, so it has no rows.")
    frame = dataset.to_dataframe(dim_order=dims)
    for name in frame.columns:
        if isinstance(frame[name].dtype, np.dtype):
            stored = frame[name].to_numpy()
            if (values := packing.unpack(name, stored, dataset.variables[name])) is not stored:
                frame[name] = values
    return frame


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
    if dtype.is_nested() or str(dtype).endswith("Int128"):
        return pd.Series(column.to_list(), dtype=object)
    if dtype.is_integer() and column.null_count():
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    values = pd.Series(column.to_numpy(), copy=False)
    if zone := getattr(dtype, "time_zone", None):
        return values.dt.tz_localize("UTC").dt.tz_convert(zone)
    return values


def _codes(column: Any) -> np.ndarray:
    return column.to_physical().cast(int).fill_null(-1).to_numpy()
