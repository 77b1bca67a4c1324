"""Reading one NetCDF file, GeoTIFF or xarray object into layers of a standard form.

This is the first half of `open_raster`; `raster_files` then joins the layers of several sources.
Sources name and order their dimensions in many ways, and often store *packed* numbers, which need a
scale, an offset and no-data codes applied. A *layer* is one variable with all that settled: a
DataArray of measurements in memory, NaN where there are none, on the dimensions (time, y, x). It is
on (y, x) if it is static, and on (band, y, x) if it comes from a GeoTIFF whose bands have no times
yet. Start at `read_layers`.

A layer keeps what its source declares about its place on Earth, which a `Grid` has read: its `dims`
with x first, the names of any longitude and latitude (`lon_lat`), the attributes of the CRS or map
projection (`mapping`), and the variables that give the cells' edges (`bounds`) or their areas
(`cell_area`). Attributes follow the CF (Climate and Forecast) conventions.

A *band* is one of the images that a GeoTIFF stacks. `axes_of` says which dimensions are "X", "Y"
and time, "T". `packing.unpack` turns stored numbers into measurements, as the attributes that are
listed in `packing.PACKING` direct. *Class codes* are integers that label categories, such as types
of land cover. NaN makes them float, so their integer type is noted in the layer's `encoding`
(xarray's record of how a variable is stored), and a formula then names a level 3 and not 3.0.
"""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stqmle.errors import DataError, examples, quietly, suggest
from stqmle.panel.index.time_labels import day_of_month
from stqmle.panel.sources import packing
from stqmle.panel.sources.areas import cell_areas, reader
from stqmle.panel.sources.grid import (
    CRS,
    Grid,
    axes_of,
    bounds_variables,
    holds_dates,
    library,
    vertical_level,
)
from stqmle.panel.sources.tables import clean, is_raster

TIME = "time"
LEVEL = "vertical_level"
"""The attribute that keeps a layer's one height, depth or pressure."""

BAND = "band"
"""Stands in the place of time for the bands of a GeoTIFF, until they are given their times."""

Layers = tuple[dict[Hashable, Any], list[str]]
"""A source's layers by name, and why each variable with too many dimensions is not among them."""

_UNNAMED = "the layer"
_MONTHS = re.compile(r"\s*(month|year)s?\s+since\s+(\d+)(?:-(\d+))?(?:-(\d+))?", re.IGNORECASE)
# These point to variables that are not kept, or describe all the cells of the source.
_STALE_ATTRS = (
    "grid_mapping",
    "coordinates",
    "bounds",
    "climatology",
    "cell_measures",
    "actual_range",
)


def read_layers(source: Any, only: Hashable = None, wanted: Hashable = None) -> Layers:
    """Return the gridded variables of a path or an xarray object as layers, by name.

    `open_raster` calls this for each of its sources. A file that is absent or cannot be read raises
    `DataError`.

    Parameters
    ----------
    source : path, Dataset or DataArray
        A path is read as a GeoTIFF if its suffix says so, and otherwise as NetCDF. A GeoTIFF is one
        variable, and the other two arguments do not apply to it.
    only : hashable, optional
        The one variable to read; it is an error if the source lacks it.
    wanted : hashable, optional
        The one variable to read if the source has it; otherwise all are read.

    Returns
    -------
    layers : dict
    refused : list of str
        Why each variable with too many dimensions was left out, for the caller to raise or warn.
    """
    if is_raster(source):
        return _gridded_layers(source, only, wanted)
    if not isinstance(source, str | os.PathLike) or not Path(source).exists():
        raise DataError(f"The raster file {source!r} does not exist.")
    try:
        if Path(source).suffix.lower() in (".tif", ".tiff"):
            return _gridded_layers(_open_geotiff(source), None, None)
        dataset = _open_netcdf(source)
    except DataError:
        raise
    except (OSError, ValueError) as error:
        raise DataError(
            f"{source} cannot be read as a NetCDF file or a GeoTIFF: {str(error).splitlines()[0]} "
            "Check that the file is whole, or open it yourself and pass the Dataset."
        ) from error
    with dataset:
        return _gridded_layers(dataset, only, wanted)


def _open_netcdf(path: Any) -> Any:
    """Open a NetCDF file as a lazy, decoded Dataset, mending two things that xarray cannot read.

    They are packing attributes that are written as text, and times in "months since" or "years
    since" a date.
    """
    xarray = library("xarray")
    stored = xarray.open_dataset(path, decode_cf=False)
    for variable in stored.variables.values():
        if variable.dtype.kind in "iuf":
            variable.attrs = packing.with_numbers(variable.attrs)
    try:
        return xarray.decode_cf(stored, decode_coords="all")
    except ValueError as error:
        if "decode time" not in str(error):
            raise
    dataset = xarray.decode_cf(stored, decode_coords="all", decode_times=False)
    for name, variable in dict(dataset.coords.variables).items():
        if variable.ndim < 2 and " since " in str(variable.attrs.get("units")):
            dataset.coords[name] = _decode_times(name, variable)
    return dataset


def _decode_times(name: Hashable, variable: Any) -> Any:
    """Return a time coordinate, in units such as "months since 2000-01-01", as dates.

    xarray refuses months and years, which have no fixed length. Here they are counted on the
    calendar from the date given, and the values must be whole months apart. Other units, such as
    days, are left to xarray.
    """
    xarray, units = library("xarray"), variable.attrs["units"]
    match = _MONTHS.match(units)
    if not match:
        return xarray.decode_cf(xarray.Dataset({"dates": variable}))["dates"].variable
    months = np.ravel(variable.values) * (12.0 if match[1].lower() == "year" else 1.0)
    # The middle of each month is often given, as 0.5, 1.5 and so on.
    whole = np.floor(months + 0.01)
    if not np.ptp(months - whole) < 0.02:
        raise DataError(
            f"{name!r} is in {units!r}, but its values, {examples(np.ravel(variable.values))}, are "
            "not whole months apart. Open the file with xarray.open_dataset(path, "
            "decode_times=False), assign the dates, and pass the Dataset."
        )
    year, month, day = (int(each or 1) for each in match.groups()[1:])
    starts = (12 * (year - 1970) + month - 1 + whole.astype(int)).astype("M8[M]")
    days = day_of_month(starts, day)
    return xarray.Variable(variable.dims, days.astype("M8[us]").reshape(variable.shape))


def _gridded_layers(data: Any, only: Hashable, wanted: Hashable) -> Layers:
    """Return the layers of a Dataset or DataArray, and why any variable was refused.

    A variable with two dimensions besides time becomes a layer, and one with more is refused. These
    are not maps, and are skipped in silence: bounds; variables with fewer dimensions; and, if some
    variable is known to be on x and y, those on other dimensions.

    `only` and `wanted` come from a call ``open_raster(wanted=(source, only))``, and either may be
    None. The variable `only` was asked for, so it must exist and is read alone. Without it, the
    keyword is a hint: a variable called `wanted` is read alone if there is one. The keyword also
    stands for an unnamed DataArray in warnings.
    """
    is_dataset = hasattr(data, "data_vars")
    variables = dict(data.data_vars) if is_dataset else {data.name: data}
    if only is not None and only not in variables:
        raise DataError(
            f"The source has no variable {only!r}.{suggest(only, variables)} It has "
            f"{examples(variables)}."
        )
    if only is not None or wanted in variables:
        chosen = wanted if only is None else only
        variables = {chosen: variables[chosen]}
    source = data if is_dataset else data.to_dataset(name=_UNNAMED)
    bounds = bounds_variables(source).values()
    axes = axes_of(source)
    variables = {name: variable for name, variable in variables.items() if name not in bounds}
    has_xy = any({"X", "Y"} <= set(map(axes.get, each.dims)) for each in variables.values())
    layers, refused = {}, []
    for name, variable in variables.items():
        time_dim, space = _time_and_space(variable, axes)
        others = [dim for dim in space if axes.get(dim) not in ("X", "Y")]
        if len(space) > 2:
            refused.append(
                f"{name or 'The DataArray'!r} has the dimensions {examples(variable.dims)}, but "
                f"a layer has only time, y and x. Select one value of {examples(others or space)} "
                "with .sel or .isel, or rename it to 'time' if it holds the periods."
            )
        elif len(space) == 2 and not (has_xy and others):
            grid = Grid.of_raster(source, space, name if is_dataset else _UNNAMED)
            label = name or wanted or _UNNAMED
            layers[name] = _standard_layer(label, variable, time_dim, grid, source)
    return layers, refused


def _time_and_space(
    layer: Any, axes: dict[Hashable, str]
) -> tuple[Hashable | None, list[Hashable]]:
    """Return a variable's dimension of time (or None), and the list of its other dimensions.

    The variable can be a layer if the list has two. `axes` marks the dimensions known to be "X",
    "Y" or "T". A dimension is time if it is marked "T", or if it is not x or y and has a coordinate
    called "time" along it. If none is, a dimension of several bands stands for it. Among several
    candidates, one longer than 1 is preferred, and then one called "time". If more than two others
    remain, those of length 1 that are not x or y are left off the list.
    """
    kind = {dim: axes.get(dim) for dim in layer.dims}
    time_dims = [dim for dim in layer.dims if kind[dim] == "T" or _time_coordinates(layer, (dim,))]
    time_dims = [dim for dim in time_dims if kind[dim] not in ("X", "Y")]
    time_dims = time_dims or [dim for dim in layer.dims if dim == BAND and layer.sizes[dim] > 1]
    time_dim = max(time_dims, key=lambda dim: (layer.sizes[dim] > 1, dim == TIME), default=None)
    space = [dim for dim in layer.dims if dim != time_dim]
    if len(space) > 2:
        space = [dim for dim in space if layer.sizes[dim] > 1 or kind[dim] in ("X", "Y")]
    return time_dim, space


def _time_coordinates(layer: Any, dims: tuple[Hashable, ...]) -> list[Any]:
    """Return the coordinates on exactly `dims` whose name or standard name is "time".

    The dates may be in such a coordinate while the dimension itself counts steps or bands.
    """
    return [
        each.variable
        for name, each in layer.coords.items()
        if each.dims == dims and TIME in (name, each.attrs.get("standard_name"))
    ]


def attrs_to_keep(attrs: Any) -> dict[str, Any]:
    """Return the attributes that stay true once a variable is unpacked and out of its source.

    The packing attributes go, or they would be applied twice. So do those that name other variables
    of the source, or describe all its cells.
    """
    return {
        key: value for key, value in attrs.items() if key not in (*packing.PACKING, *_STALE_ATTRS)
    }


def _grid_coordinates(grid: Grid, source: Any) -> dict[Hashable, Any]:
    """Return the coordinates that place a layer on Earth, as arguments for a DataArray.

    They are the two axes, renamed "x" and "y", any longitude and latitude, and the CRS. If the
    source has bounds or areas of cells, "relative_area" holds each cell's area over the mean. So
    all that `grid` knew can be read again from the layer alone.
    """
    x, y = grid.dims
    coords: dict[Hashable, Any] = {}
    names = {x: "x", y: "y"}
    for name in dict.fromkeys([y, x, *grid.lon_lat]):
        if name in source.variables:
            variable = source[name].variable
            variable = variable.isel({dim: 0 for dim in variable.dims if dim not in names})
            variable = variable.transpose(y, x, missing_dims="ignore")
            attrs = attrs_to_keep(variable.attrs)
            if grid.units.get(name) == "degrees":  # which only its name may have told
                direction = dict(zip(grid.lon_lat, ("_east", "_north"), strict=False)).get(name, "")
                attrs["units"] = f"degrees{direction}"
            dims = [names[dim] for dim in variable.dims]
            coords[names.get(name, name)] = dims, _unpacked_axis(name, variable), attrs
    if grid.mapping:  # "GeoTransform" locates the source's cells, which may be resampled
        coords[CRS] = (), 0, {k: v for k, v in grid.mapping.items() if k != "GeoTransform"}
    # The bounds would add a dimension to the result, so the areas that they give are kept.
    if grid.bounds or grid.cell_area is not None:
        with contextlib.suppress(DataError, ImportError), quietly():
            areas = cell_areas(grid, grid.dims, reader(source, (y, x)))[0]
            if (mean := np.nanmean(areas)) > 0:
                shares = np.ones((source.sizes[y], source.sizes[x])) * areas / mean
                coords["relative_area"] = ("y", "x"), shares, {"standard_name": "cell_area"}
    return coords


def _standard_layer(name: Hashable, layer: Any, time_dim: Hashable, grid: Grid, source: Any) -> Any:
    """Return one variable of `source` as a layer: unpacked, and with the standard dimensions.

    `time_dim` is its dimension of time or bands, or None, and `grid` says which are x and y. The
    times come from a coordinate that holds dates, or else one called "time", or else the dimension
    itself; bands without such a coordinate stay bands. Any single height or depth is kept as an
    attribute, so that files at different levels are not joined unnoticed. `name` is for warnings.
    """
    x, y = grid.dims
    coords = _grid_coordinates(grid, source)
    layer = layer.squeeze([dim for dim in layer.dims if dim not in (time_dim, x, y)])
    layer = layer.transpose(..., y, x)
    # The coordinates called "time" along that dimension or, for a static layer, any single date.
    called_time = _time_coordinates(layer, () if time_dim is None else (time_dim,))
    times = called_time[0] if called_time else None
    if time_dim is not None and (time_dim != BAND or called_time):
        dim_values = layer[time_dim].variable
        with_dates = [each for each in (dim_values, *called_time) if holds_dates(each)]
        if with_dates:
            times = with_dates[0]
        elif times is None:
            times = dim_values
    dims = () if time_dim is None else (BAND if times is None else TIME,)
    if times is not None:
        values = clean(pd.Series(np.ravel(times.values))).to_numpy().reshape(times.shape)
        coords[TIME] = (dims, values, attrs_to_keep(times.attrs))
    attrs = attrs_to_keep(layer.attrs)
    if level := vertical_level(layer):
        attrs[LEVEL] = level
    attrs.pop("crs_wkt", None)  # the CRS as text, which must agree with the grid's
    if "crs_wkt" in grid.mapping:
        attrs["crs_wkt"] = grid.mapping["crs_wkt"]
    values = packing.unpack(name, layer.values, layer)
    result = library("xarray").DataArray(values, coords, (*dims, "y", "x"), attrs=attrs)
    # Note that these may be class codes. The source's own type and fill value are not kept, as they
    # may have no room for NaN or for the values of another file.
    if packing.holds_integers(layer):
        bits = 64 if (np.abs(values) >= 2**31).any() else 32
        result.encoding = {"dtype": np.dtype(f"int{bits}"), "_FillValue": -(2 ** (bits - 1))}
    return result


def _unpacked_axis(name: Hashable, coordinate: Any) -> np.ndarray:
    """Return a coordinate's values, with any scale and offset that are still to be applied.

    Its fill value and valid range are ignored, since every cell must keep its place.
    """
    scaling = {k: v for k, v in coordinate.attrs.items() if k in ("scale_factor", "add_offset")}
    # `unpack` reads the attributes from a variable, so it gets a stand-in that has only the
    # scaling. A "dtype" in the encoding marks that as fresh from a file. Without one, `unpack`
    # would suspect the scaling of being left over from a computation, and might warn.
    as_read = library("xarray").Variable((), 0.0, scaling, {"dtype": coordinate.dtype})
    return packing.unpack(name, coordinate.values, as_read)


def _open_geotiff(path: Any) -> Any:
    """Read a GeoTIFF as a DataArray of measurements on (band, y, x), named after the file.

    Each band's own scale and offset are applied, and x and y are the cells' centres. If there are
    several bands, their descriptions, which may be their dates, are kept in the attribute
    "long_name". A grid whose rows do not run along x raises `DataError`.

    These cells become NaN:

    - those that the file marks as no data. The exception is 0 in MODIS quality flags, where it is
      declared as no data but means the best quality;
    - those outside the declared valid range;
    - those that an alpha (transparency) band hides. GDAL, the library that reads the file, takes
      the fourth of any four bands of bytes for one, even if it is a fourth year of data. So a mask
      that GDAL made from such a band is ignored, and `_is_alpha` decides from the band's contents.
    """
    xarray = library("xarray")
    name = Path(path).stem
    dims = (BAND, "y", "x")
    with library("rasterio").open(path) as file:
        transform, tags = file.transform, file.tags() | file.tags(1)
        # The transform is x = a column + b row + c, and y = d column + e row + f.
        if transform.b or transform.d:
            raise DataError(f"The grid of {path} is rotated; warp it to north-up first.")
        alpha_bands = [band for band in file.indexes if _is_alpha(file, band)]
        bands = np.array([band for band in file.indexes if band not in alpha_bands])
        scales, offsets = (np.array(each)[bands - 1] for each in (file.scales, file.offsets))
        attrs = {key: value for key, value in tags.items() if key.startswith("valid_")}
        attrs |= {"long_name": tags.get("long_name"), "units": file.units[0]}
        stored = file.read(bands.tolist(), masked=True)
        values = stored.data.astype(np.float64)
        variable = xarray.Variable(dims, values, attrs, {"rasterio_dtype": file.dtypes[0]})
        unscaled = set(scales) == {1} and set(offsets) == {0}
        zero_is_data = file.nodata == 0 and unscaled and packing.is_modis_quality(name, variable)
        mask_is_from_alpha = "alpha" in [flag.name for flag in file.mask_flag_enums[0]]
        if not zero_is_data and not mask_is_from_alpha:
            values[np.ma.getmaskarray(stored)] = np.nan
        for band in alpha_bands:
            values[:, file.read(band) == 0] = np.nan
        values = packing.unpack(name, values, variable)
        values *= scales[:, None, None]
        values += offsets[:, None, None]
        y = transform.f + transform.e * (np.arange(file.height) + 0.5)
        x = transform.c + transform.a * (np.arange(file.width) + 0.5)
        described = tuple(file.descriptions[band - 1] for band in bands)
        attrs = {"long_name": described if len(bands) > 1 else None, "units": file.units[0]}
        attrs["crs_wkt"] = file.crs and file.crs.to_wkt()
        layer = xarray.DataArray(values, {"y": y, "x": x}, dims, name)
        layer.attrs = {key: value for key, value in attrs.items() if value}
        # Unscaled values may be class codes, so the type that they had in the file is noted. A
        # file without a no-data value gets no such note, and its codes stay plain floats.
        if unscaled and file.nodata is not None:
            layer.encoding = {"dtype": np.dtype(file.dtypes[0])}
    return layer


def _is_alpha(file: Any, band: int) -> bool:
    """Return whether a band of an open GeoTIFF is a transparency mask, and not data.

    GDAL marks the fourth of any four bands of bytes as alpha, even if they are four years of data.
    Such a band is a mask only if it has no description and holds nothing but 0 and 255.
    """
    if file.count == 1 or file.colorinterp[band - 1].name != "alpha":
        return False
    if file.count != 4 or file.dtypes[0] != "uint8":
        return True
    return file.descriptions[band - 1] is None and set(np.unique(file.read(band))) <= {0, 255}
