"""The user's data as named columns of plain types, whatever library they came in.

This is the first step of a fit, and of a prediction. Formulas are evaluated, and rows are given
their unit and period, on a `Table`: columns of equal length that are read by name, one at a time.
`FrameTable` is the table of a pandas DataFrame, to which `as_frame` converts polars frames, dicts
and small xarray Datasets. `rasters.RasterTable` is that of a Dataset (a *raster*) that is too large
to convert. A table lists its columns in `names`, and labels its rows by `index`. It is saved with
the results, and `lost` names any columns that could not be.

`clean` gives each kind of column one plain form (int64, float64, bool, datetime64, or labels), so
that later code need not know pandas' many types. `factorize` replaces labels by integer *codes*:
positions among the distinct labels, with -1 for a missing one.

The rest recognises common faults in data files. An *empty* row has every column missing, as a
spreadsheet's last rows can. A *fill code* is a number such as -9999 that stands for "no data", and
`_FILL_CODES` lists the common ones. Throughout, `what` and `argument` name a column, or the
argument that asked for it, in messages. NumPy's ``dtype.kind`` is "i" or "u" for integers, "f" for
floats and "b" for booleans.
"""

from __future__ import annotations

import contextlib
import re
import sys
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from stqmle.errors import DataError, examples, suggest
from stqmle.panel.sources import packing
from stqmle.panel.sources.grid import axes_of, bounds_variables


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
        """Return the number of rows."""
        return len(self.index)

    @abstractmethod
    def _read(self, name: Hashable) -> pd.Series:
        """Return a column that is known to exist, as it is stored and indexed by `index`.

        Each kind of table supplies this; `stored` checks the name first, and `column` cleans it.
        """

    @abstractmethod
    def holds_integers(self, name: Hashable) -> bool:
        """Return whether a column is stored as integers, even if missing values make it float.

        Class codes then keep their integer names, 3 and not 3.0, when they are used as categories.
        """

    def row_labels(self) -> pd.Index:
        """Return the labels by which the caller knows the rows, for residuals and for messages."""
        return self.index

    def stored(self, name: Hashable, argument: str = "column") -> pd.Series:
        """Return a column in its own type, or raise `DataError` if `name` is not a column's name.

        It serves where `clean` would lose something, such as that coordinates are float32, or is
        not needed. `argument` is the user's argument that gave the name, which the error quotes.
        """
        if not isinstance(name, Hashable):
            raise DataError(
                f"{argument} must be the name of a column, not a {type(name).__name__}. "
                "Add the values to the data and pass their name."
            )
        if name not in self.names:
            raise DataError(f"{argument} {self.not_found(name)}")
        return self._read(name)

    def column(self, name: Hashable, argument: str = "column") -> pd.Series:
        """Return a column as a formula sees it, in the plain form of `clean`.

        `stored` looks it up in its own type. If `name` is not a column, that raises a `DataError`
        which quotes `argument`, the user's argument that gave the name.
        """
        return clean(self.stored(name, argument))

    def not_found(self, name: Hashable) -> str:
        """Return the text of the error for an absent column, suggesting the name that was meant.

        If the column was `lost` when the results were saved, the text says that instead.
        """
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
        """Wrap a frame without copying its values; its named index levels count as columns."""
        # Shallow, so that columns the user later adds or drops do not show here.
        self._frame = frame.copy(deep=False)
        self.index = frame.index
        levels = [name for name in frame.index.names if name is not None]
        self.names = list(dict.fromkeys([*frame.columns, *levels]))

    @property
    def frame(self) -> pd.DataFrame:
        """The DataFrame that this table wraps, for selecting rows from it and for saving it."""
        return self._frame

    def _read(self, name: Hashable) -> pd.Series:
        """Return the column of that name or else the index level; refuse a repeated name."""
        if name not in self._frame.columns:
            values = self.index.get_level_values(name)
            return pd.Series(values, index=self.index, name=name, copy=False)
        column = self._frame[name]
        if column.ndim > 1:
            raise DataError(f"The data have {column.shape[1]} columns named {name!r}; keep one.")
        return column

    def holds_integers(self, name: Hashable) -> bool:
        """Return whether a column's values, apart from missing ones, are of an integer type.

        Class codes then keep their integer names, 3 and not 3.0, when they are used as categories.
        """
        column = self._read(name)
        if column.dtype == object:
            return pd.api.types.infer_dtype(column.dropna()) == "integer"
        return column.dtype.kind in "iu"

    def only(self, nonempty: np.ndarray) -> FrameTable:
        """Return the table of the rows in the mask `nonempty`, as if the empty rows had never been.

        pandas reads a column of integers as floats if it has empty rows. So floats that are all
        whole, in the columns and the index, become integers again.
        """
        rows = self._frame[nonempty].copy(deep=False)
        for position in np.flatnonzero(rows.dtypes == np.float64):
            rows.isetitem(int(position), _as_integers(rows.iloc[:, position]))
        if isinstance(index := rows.index, pd.MultiIndex):
            rows.index = index.set_levels([_as_integers(level) for level in index.levels])
        else:
            rows.index = _as_integers(index)
        return FrameTable(rows)


def nonempty_rows(frame: pd.DataFrame, keys: Iterable[Any]) -> np.ndarray | None:
    """Return the mask of the rows that have a value in some column, or None for all the rows.

    Empty rows are then skipped, where a row that lacks only its time or unit is an error. `keys`
    names the time, unit and coordinate columns. Only rows that lack all of those are looked at
    further, which spares a pass over a large frame. If every row lacks them the result is None too,
    and the caller reports the missing labels.
    """
    table = FrameTable(frame)
    empty = np.ones(len(frame), dtype=bool)
    for name in keys:
        if isinstance(name, Hashable) and name in table.names and empty.any():
            empty &= table.stored(name).isna().to_numpy()
    if empty.all() or not empty.any():
        return None
    empty[empty] = frame[empty].isna().all(axis=1).to_numpy()
    return ~empty


def are_whole(values: Any) -> bool:
    """Return whether a Series or Index holds float64 values that are all exact integers.

    Such values may be integers that pandas made float because the file had empty rows.
    """
    return values.dtype == np.float64 and bool(((values % 1 == 0) & (abs(values) < 2**53)).all())


def _as_integers(values: Any) -> Any:
    """Return a Series or Index as int64 if it holds floats that are all whole; else unchanged.

    This undoes the effect of empty rows, which make pandas read the year 2001 as 2001.0.
    """
    return values.astype(np.int64) if are_whole(values) else values


def spread_to_all_rows(
    values: np.ndarray, nonempty: np.ndarray | None, empty: int = -1
) -> np.ndarray:
    """Extend the `values` of the nonempty rows to all the rows, giving the others `empty`.

    `nonempty` is the mask from `nonempty_rows`, or None if no row was left out. The result lines up
    with the caller's data again.
    """
    if nonempty is None:
        return values
    spread = np.full(len(nonempty), empty, dtype=values.dtype)
    spread[nonempty] = values
    return spread


def is_instance(value: object, module: str, *classes: str) -> bool:
    """Return whether `value` is of one of the named classes of an optional library.

    The library is not imported: if nothing has imported it, no such object can exist.
    """
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple(getattr(library, c) for c in classes))


def is_raster(data: object) -> bool:
    """Return whether `data` is an xarray Dataset or DataArray, and so is read as a grid."""
    return is_instance(data, "xarray", "Dataset", "DataArray")


def as_dataset(data: Any) -> Any:
    """Return a named DataArray as a Dataset of one variable, and anything else as it is.

    A formula refers to variables by name, so a DataArray without one raises `DataError`.
    """
    if not is_instance(data, "xarray", "DataArray"):
        return data
    if data.name is None:
        raise DataError("The DataArray has no name for the formula to use; call .rename('y').")
    return data.to_dataset()


def as_frame(newdata: Any) -> pd.DataFrame:
    """Return data as a pandas DataFrame, one row for each observation.

    Parameters
    ----------
    newdata : DataFrame, polars frame, dict, Series, structured array or xarray.Dataset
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
    """Return data for prediction without the dimensions of a Dataset that the model does not use.

    A Dataset becomes a row for each combination of its dimensions. If it has one, such as depth,
    that none of the model's variables has, each prediction would be repeated for every depth. So
    such a dimension is cut to its first entry and dropped, unless it is x, y or time.

    Parameters
    ----------
    newdata : object
        Anything but a Dataset or a DataArray is returned as it is.
    names : iterable
        The variables of the formula, and the unit, coordinate and time columns. If the Dataset has
        none of them along any dimension, nothing is dropped.
    """
    if not is_raster(newdata):
        return newdata
    dataset = as_dataset(newdata)
    variables = [dataset[name] for name in names if name in {*dataset.variables, *dataset.sizes}]
    used = {dim for each in variables for dim in each.dims}
    # `axes_of` finds x, y and time under any name. They stay even if no regressor varies along
    # them, as the caller may still want a prediction for each place and time.
    unused = [dim for dim in dataset.sizes if dim not in used and dim not in axes_of(dataset)]
    return dataset.isel(dict.fromkeys(unused, 0), drop=True) if used else dataset


def _from_dataset(dataset: Any) -> pd.DataFrame:
    """Return a Dataset as a frame with a row for each combination of its dimensions.

    This is how new data for prediction, and a user's maps of values, become tables. The rows are in
    the order of the largest variable. Variables that give the edges of cells are dropped, as their
    extra dimension would repeat every row. Each column is decoded by `packing.unpack`, which makes
    the declared no-data values NaN and applies any scale and offset.
    """
    edges = [dataset[name] for name in bounds_variables(dataset).values()]
    dataset = dataset.drop_dims({dim for variable in edges for dim in variable.dims[-1:]})
    variables = list(dataset.data_vars.values())
    dims = list(max(variables, key=lambda variable: variable.size).dims) if variables else []
    dims = list(dict.fromkeys([*dims, *dataset.sizes]))
    if not dims:
        raise DataError("The Dataset has no dimensions, so it has no rows.")
    frame = dataset.to_dataframe(dim_order=dims)
    for name in frame.columns:
        if isinstance(frame[name].dtype, np.dtype):
            stored = frame[name].to_numpy()
            values = packing.unpack(name, stored, dataset.variables[name])
            if values is not stored:
                frame[name] = values
    return frame


def _from_polars(column: Any) -> Any:
    """Return one polars Series as values for a pandas column.

    polars' own conversion needs pyarrow, which may not be installed. Text becomes objects, an Enum
    an ordered categorical, and integers with nulls nullable integers. A time zone is kept.
    """
    import polars as pl

    dtype = column.dtype
    if dtype in (pl.String, pl.Categorical):
        # The order of a polars Categorical is an accident of the rows, so it counts as text.
        text = column.cast(pl.String)
        labels = text.drop_nulls().unique()
        codes = _polars_codes(text.cast(pl.Enum(labels)))
        values = np.array([*labels, None], dtype=object)[codes]  # the code -1 picks None
        return pd.Series(values, dtype=object, copy=False)
    if dtype == pl.Enum:
        return pd.Categorical.from_codes(
            _polars_codes(column), list(dtype.categories), ordered=True
        )
    if dtype.is_nested() or str(dtype).endswith("Int128"):
        return pd.Series(column.to_list(), dtype=object)
    if dtype.is_integer() and column.null_count():
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    values = pd.Series(column.to_numpy(), copy=False)
    if zone := getattr(dtype, "time_zone", None):
        return values.dt.tz_localize("UTC").dt.tz_convert(zone)
    return values


def _polars_codes(column: Any) -> np.ndarray:
    """Return each row's position among the categories of a polars Enum, or -1 for a null.

    pandas builds a categorical from such codes, so text crosses over without being read row by row.
    """
    return column.to_physical().cast(int).fill_null(-1).to_numpy()


_NUMBER_TEXT = re.compile(r"\s*[<>]?[-+\u2212$€£]?\s*[.,]?\d[\d.,' ]*([eE][-+]?\d+)?\s*%?\s*")
_MOSTLY = 0.8
_OBJECT_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian", "julian")
_FILL_CODES = np.concatenate(
    [
        [-99.99, -999, -999.9, -9999, -99999, -999999, 9999, 99999, 999999],
        [-327.68, -32767, -32768, 32767, 65535, -(2**31), 2**31 - 1, 2**32 - 1],
        [1e20, -1e20, -1e30, 9.96921e36, -9.96921e36, -3.4e38, -3.402823e38, 3.402823e38],
    ]
)


def clean(column: pd.Series) -> pd.Series:
    """Return a column with numbers as int64 or float64, and dates as datetime64.

    Narrow integers would overflow in a formula, and NumPy functions stumble on ``pd.NA``. So
    integers with missing values become float64 with NaN, as do unsigned ones too large for int64.
    Booleans become bool, or pandas' nullable "boolean" if some are missing. Labels, Periods and
    dates with a time zone keep their type. Nothing is copied if the column is already plain.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype | pd.PeriodDtype | pd.DatetimeTZDtype):
        return column
    if isinstance(dtype, pd.SparseDtype):
        return clean(column.sparse.to_dense())
    if types.is_object_dtype(dtype):
        return _clean_objects(column)
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind not in "iufbU":
        return clean(_with_values(column, column.array.__arrow_array__().to_pandas().array))
    # NumPy converts, since pandas would change the warning filters that Dask's threads share.
    if dtype.kind == "b":
        plain = not column.hasnans
        return _with_values(column, np.asarray(column, bool)) if plain else column.astype("boolean")
    if dtype.kind not in "iuf" or dtype in (np.int64, np.float64):
        return column
    whole = dtype.kind != "f" and not column.hasnans
    if whole and (dtype.kind == "i" or not len(column) or column.max() < 2**63):
        return _with_values(column, np.asarray(column, np.int64))
    return _with_values(column, column.to_numpy(np.float64, na_value=np.nan))


def _with_values(column: pd.Series, values: Any) -> pd.Series:
    """Return a Series of other `values` with the index and name of `column`, without copying.

    It wraps a column that `clean` has converted, so that it still lines up with the data's rows.
    """
    return pd.Series(values, index=column.index, name=column.name, copy=False)


def _clean_objects(column: pd.Series) -> pd.Series:
    """Return a column of Python objects as numbers, booleans or datetime64, if it holds only those.

    patsy would otherwise take numbers held as objects for categories. A column with nothing in it
    becomes NaN. The dates that are converted are those of cftime, the library by which xarray reads
    NetCDF times, if their calendar is one that people use: Gregorian or Julian (`_REAL_CALENDARS`).
    They keep the year, month and day as written, unless one does not exist in datetime64, or
    their spacing would become less even.

    All else is returned as it is: text, mixed types, Python's own dates, and cftime dates on the
    calendars of climate models, such as years of 360 days.
    """
    kind = types.infer_dtype(column, skipna=True)
    if kind == "string":
        return column
    known = column.notna().to_numpy()
    if not known.any():
        return _with_values(column, np.full(len(column), np.nan))
    if not known.all():
        kind = types.infer_dtype(column[known])
    if kind == "integer" and known.all():
        return _with_values(column, pd.to_numeric(column))
    if kind in _OBJECT_NUMBERS:
        return _with_values(column, np.where(known, column.to_numpy(), np.nan).astype(np.float64))
    if kind == "boolean":
        return clean(column.astype("boolean"))
    # Satellite products call their calendar Julian, and mean the ordinary date as written.
    if getattr(column.iloc[known.argmax()], "calendar", None) in _REAL_CALENDARS:
        with contextlib.suppress(ValueError, TypeError):  # a Julian 29 February; two calendars
            codes, dates = pd.factorize(column, sort=True)
            stamps = np.array([date.isoformat() for date in dates] + ["NaT"], dtype="M8[us]")
            # Days that are consecutive on their own calendar must stay so, as in October 1582.
            # A jump made by the conversion shows as one more distinct spacing.
            n_spacings_before = len(set(np.diff(dates)))
            n_spacings_after = len(set(np.diff(stamps[:-1])))  # without the NaT for missing dates
            if n_spacings_after <= n_spacings_before:
                return _with_values(column, stamps[codes])
    return column


def a_row_of_each(group: np.ndarray, n_groups: int) -> np.ndarray:
    """Return the position of some row of each group, or -1 for a group that has no rows.

    `group` is each row's number, such as its unit or period. Whatever is constant in the groups can
    be read off these rows.
    """
    chosen = np.full(n_groups, -1)
    chosen[group] = np.arange(len(group))
    return chosen


def factorize(column: pd.Series, what: str) -> tuple[np.ndarray, pd.Index]:
    """Return each row's code (-1 if missing) and the distinct values, in order of appearance.

    Times and units are then parsed and matched once for each label, and not for each row. The
    labels of a categorical come as plain values. Values such as lists raise `DataError`.
    """
    if column.dtype == object and len(column) and hasattr(column.iloc[0], "calendar"):
        # A climate model's dates are slow to hash, and a panel repeats the same few objects.
        objects, distinct = pd.factorize(np.fromiter(map(id, column.to_numpy()), np.int64))
        codes, values = _factorize(column.iloc[a_row_of_each(objects, len(distinct))], what)
        return codes[objects], values
    return _factorize(column, what)


def _factorize(column: pd.Series, what: str) -> tuple[np.ndarray, pd.Index]:
    """Return what `factorize` does, by hashing the value of every row."""
    try:
        codes, values = pd.factorize(column)
    except (TypeError, NotImplementedError) as error:
        raise DataError(
            f"{what} holds values that cannot be labels ({error}); use numbers or text."
        ) from None
    if isinstance(values, pd.CategoricalIndex):
        values = values.categories.take(values.codes)
    return codes, values


def check_complete(codes: np.ndarray, index: pd.Index, what: str) -> None:
    """Raise `DataError` if a time, unit or coordinate column has missing values (codes of -1).

    Such a row cannot be placed in the panel. `index` labels the rows for the message.
    """
    if len(codes) and codes.min() < 0:
        raise DataError(
            f"{what} is missing in rows {examples(index[codes < 0])}. Such rows have no place "
            "in the panel: fill in the values or drop the rows."
        )


def numbers_as_text(name: str, codes: np.ndarray, levels: Sequence[Any]) -> str:
    """Return a message if a text column seems to be numbers that were misread; otherwise "".

    A decimal comma or one "n/a" makes a whole column text, and a formula would then give every
    value a dummy. The sign is that 80% of the distinct `levels`, or of the rows, look like numbers.
    `codes` is each row's position in `levels`.
    """
    sample = levels[:5000]  # these decide it as well as millions
    numeric = np.array([bool(_NUMBER_TEXT.fullmatch(str(level))) for level in sample])
    counts = np.bincount(codes[codes >= 0], minlength=len(levels))[: len(sample)]
    if not numeric.any() or max(numeric.mean(), counts[numeric].sum() / counts.sum()) < _MOSTLY:
        return ""
    text = pd.Series(sample, dtype=object)
    unparsed = text[pd.to_numeric(text, errors="coerce").isna()]
    shown = f"{examples(unparsed)} do not parse" if len(unparsed) else examples(text)
    return (
        f"{name} is text, but holds numbers ({shown}). Convert it with pd.to_numeric, or read the "
        f"file with decimal= and na_values=."
    )


def may_have_fill_code(values: np.ndarray) -> bool:
    """Return whether the least or greatest value, ignoring NaN, is a common fill code.

    This is a quick test that rules out most columns before `fill_codes` looks more closely.
    """
    return bool(_is_fill_code(np.array([np.fmin.reduce(values), np.fmax.reduce(values)])).any())


def fill_codes(name: object, values: np.ndarray, observed: np.ndarray) -> Iterator[str]:
    """Yield a warning's text for each extreme of a column that seems to be a fill code.

    The least or greatest value in the `observed` rows is suspect if it is a common code and stands
    apart: beyond the other values by over half their range, or negative where none of them is. Used
    as data, such a value would dominate the fit.
    """
    if not may_have_fill_code(values):
        return
    values = values[observed]
    for extreme in {np.fmin.reduce(values), np.fmax.reduce(values)}:
        rest = values[(values != extreme) & np.isfinite(values)]
        if not len(rest) or not _is_fill_code(np.array([extreme]))[0]:
            continue
        low, high = float(rest.min()), float(rest.max())
        if max(low - extreme, extreme - high) > (high - low) / 2 or extreme < 0 <= low:
            yield (
                f"{name!r} is {extreme:g} in {np.count_nonzero(values == extreme):,} rows, and "
                f"between {low:g} and {high:g} elsewhere. That looks like a fill code, and is "
                "being used as data; if it means no data, replace it with NaN."
            )


def _is_fill_code(values: np.ndarray) -> np.ndarray:
    """Return which values are common fill codes, to within the rounding of float32.

    A code such as -999.9 changes in its seventh digit when a file stores it in that type.
    """
    return (np.abs(values[:, None] / _FILL_CODES - 1) < 5e-7).any(axis=1)
