"""Stored numbers become measurements: fill values, valid ranges, scale and offset.

xarray applies fill values and scale when it opens a NetCDF file, and moves them from a variable's
attributes to its encoding. It never applies valid ranges, and rioxarray applies nothing unless
asked. What is left in the attributes is therefore applied here, to the values as they are read.

Arithmetic keeps the attributes but drops the encoding. So a variable without an encoding may have
attributes that no longer describe it, and they are trusted only as far as its values bear them out.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from stqmle.errors import warn

_FILLS = ("_FillValue", "missing_value")
_RANGES = ("valid_range", "valid_min", "valid_max")
PACKING = (*_FILLS, *_RANGES, "scale_factor", "add_offset", "_Unsigned")
"""The attributes that describe the stored numbers, and are untrue of the result of `unpack`."""

# What NetCDF leaves in the cells that were never written, if a variable has no _FillValue.
_UNWRITTEN = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_UNWRITTEN_FLOAT = 9.969209968386869e36
_MODIS_FLAGS = re.compile(r"QC_(Day|Night)|Quality control for \w+ LST", re.IGNORECASE)
_MOST_CODES = 16


def _numbers(value: Any) -> np.ndarray:
    """Return the numbers of an attribute. GDAL gives them as text, and some files hold "n/a"."""
    if isinstance(value, str):
        found = re.findall(r"[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?", value)
        return np.array(
            [int(each) if each.lstrip("+-").isdigit() else float(each) for each in found]
        )
    array = np.ravel(value)
    return array if array.dtype.kind in "iuf" else np.empty(0)


def _scaling(where: Mapping[Any, Any]) -> tuple[float, float]:
    scale, offset = (_numbers(where.get(key)) for key in ("scale_factor", "add_offset"))
    return float(scale[0]) if len(scale) else 1.0, float(offset[0]) if len(offset) else 0.0


def _stored_type(variable: Any) -> np.dtype:
    return np.dtype(variable.encoding.get("dtype", variable.dtype))


def _as_read(variable: Any) -> bool:
    return "dtype" in variable.encoding or "rasterio_dtype" in variable.encoding


def holds_integers(variable: Any) -> bool:
    """Whether a variable is stored as unscaled integers, even if masking made it float."""
    if not isinstance(variable.dtype, np.dtype) or variable.dtype.kind not in "iuf":
        return False
    unscaled = _scaling(variable.encoding) == _scaling(variable.attrs) == (1, 0)
    return unscaled and _stored_type(variable).kind in "iu"


def is_modis_quality(*descriptions: Any) -> bool:
    """Whether a layer holds MOD11's quality flags. Exports call 0, the best, their fill value."""
    return any(_MODIS_FLAGS.search(str(each)) for each in descriptions)


def unpack(name: Hashable, values: np.ndarray, variable: Any) -> np.ndarray:
    """Return some or all `values` of an xarray variable as measurements, NaN where it has none.

    `values` is not modified, and is itself returned if there is nothing to apply.
    """
    if values.dtype.kind not in "iuf" or not values.size:
        return values
    attrs, encoding = variable.attrs, variable.encoding
    fills = [each for key in _FILLS for each in _numbers(attrs.get(key)) if not np.isnan(each)]
    if is_modis_quality(name, attrs.get("long_name")):
        fills = [each for each in fills if each != 0]
        values = np.nan_to_num(values) if encoding.get("_FillValue") == 0 else values
    missing = _filled(name, values, fills, variable)
    if str(attrs.get("_Unsigned")).lower() == "true":
        values = _unsigned(values, variable)
    pending = _pending_scaling(name, values, missing, variable)
    missing |= _invalid(name, values, missing, variable, pending)
    if pending != (1, 0):
        values = values.astype(np.float64) * pending[0] + pending[1]
    return np.where(missing, np.nan, values) if missing.any() else values


def _unsigned(values: np.ndarray, variable: Any) -> np.ndarray:
    return np.where(values < 0, values + np.int64(256) ** _stored_type(variable).itemsize, values)


def _filled(name: Hashable, values: np.ndarray, fills: list[Any], variable: Any) -> np.ndarray:
    """Return which values are no-data codes."""
    encoding, missing = variable.encoding, np.zeros(values.shape, dtype=bool)
    if 0 in fills and not _as_read(variable) and np.array_equal(np.unique(values), [0, 1]):
        warn(
            f"{name!r} holds only 0 and 1, and has the fill value 0, perhaps from the layer that "
            "it was computed from. Its zeros are used as data. To confirm that, call "
            ".drop_attrs() on it; otherwise mask them with .where."
        )
        return missing
    for fill in fills:
        # A float32 code is often written down in double precision, or the other way round.
        with np.errstate(over="ignore"):
            missing |= values == fill
            if values.dtype.kind == "f" and np.asarray(fill).dtype.kind == "f" and fill:
                missing |= values.astype(np.float32, copy=False) == np.float32(fill)
    for fill in _overlooked(variable):
        with np.errstate(over="ignore"):
            missing |= _as_stored(values, variable).astype(np.float32) == np.float32(fill)
    from_netcdf = "source" in encoding and "original_shape" in encoding
    if from_netcdf and "_FillValue" not in {**encoding, **variable.attrs}:
        stored = _stored_type(variable)
        if stored.kind == "f":
            missing |= values == _UNWRITTEN_FLOAT
        elif stored.str[1:] in _UNWRITTEN:
            missing |= _as_stored(values, variable) == _UNWRITTEN[stored.str[1:]]
    return missing


def _overlooked(variable: Any) -> list[Any]:
    """Return the codes that xarray took from a file, but whose type kept it from finding them."""
    stored, found = _stored_type(variable), []
    for code in (variable.encoding.get(key) for key in _FILLS):
        other = stored.kind == "f" and np.asarray(code).dtype != stored
        found += [
            each for each in _numbers(code) if isinstance(code, str) or (other and _inexact(each))
        ]
    return found


def _inexact(number: Any) -> bool:
    """Whether single and double precision hold different numbers for the same digits."""
    with np.errstate(over="ignore"):
        return bool(np.isfinite(number)) and float(np.float32(number)) != float(str(number))


def with_numbers(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return attributes with any scale, offset or code that is text as a number, or left out."""
    read = dict(attrs)
    for key in (*_FILLS, "scale_factor", "add_offset"):
        if isinstance(read.get(key), str) and len(numbers := _numbers(read.pop(key))):
            read[key] = numbers if numbers[1:].size else numbers[0]
    return read


def _as_stored(values: np.ndarray, variable: Any) -> np.ndarray:
    """Undo the scale and offset that xarray has applied."""
    scale, offset = _scaling(variable.encoding)
    if (scale, offset) == (1, 0):
        return values
    stored = (values.astype(np.float64) - offset) / scale
    return np.round(stored) if _stored_type(variable).kind in "iu" else stored


def _pending_scaling(
    name: Hashable, values: np.ndarray, missing: np.ndarray, variable: Any
) -> tuple[float, float]:
    """Return the scale and offset that are still to be applied."""
    attrs = variable.attrs
    if uneven := [key for key in ("scales", "offsets") if len(set(_numbers(attrs.get(key)))) > 1]:
        warn(
            f"{name!r} has {uneven[0]} that differ between bands, and they are not applied. Give "
            "open_raster the file's path, or apply them and delete the attribute."
        )
    scale, offset = _scaling(attrs)
    if (scale, offset) == (1, 0) or _scaling(variable.encoding) != (1, 0):
        return 1.0, 0.0
    if _as_read(variable) or not (np.abs(values - np.round(values))[~missing] > 0).any():
        return scale, offset
    warn(
        f"{name!r} has scale_factor={scale:g} and add_offset={offset:g} in its attributes, but "
        "its values are not whole numbers, so these may have been applied already. The values are "
        "used as they are. Open the file with mask_and_scale=True, or delete the attributes."
    )
    return 1.0, 0.0


def _valid_range(variable: Any) -> tuple[Any, Any, bool]:
    """Return the least and greatest valid value, and whether they are of a floating type."""
    attrs = variable.attrs
    both = _numbers(attrs.get("valid_range"))
    given = np.split(both, 2) if len(both) == 2 else [_numbers(attrs.get(k)) for k in _RANGES[1:]]
    if str({**variable.encoding, **attrs}.get("_Unsigned")).lower() == "true":
        given = [_unsigned(each, variable) if each.dtype.kind == "i" else each for each in given]
    low, high = (e[0] if len(e) else end for e, end in zip(given, (-np.inf, np.inf), strict=True))
    floating = [each for each in given if len(each) and each.dtype.kind == "f"]
    if "rasterio_dtype" in variable.encoding:  # GDAL does not keep the types of attributes
        floating = [each for each in floating if each[0] % 1]
    return low, high, bool(floating)


def _common_step(values: np.ndarray) -> float:
    """Return the scale that values were unpacked with, if they still show it; otherwise 1."""
    distinct = np.unique(values).astype(np.float64)
    if len(distinct) <= _MOST_CODES or not np.isfinite(distinct).all():
        return 1.0
    step = float(f"{np.diff(distinct).min():.2g}")
    return step if np.abs(distinct / step - np.round(distinct / step)).max() < 0.01 else 1.0


def _invalid(
    name: Hashable,
    values: np.ndarray,
    missing: np.ndarray,
    variable: Any,
    pending: tuple[float, float],
) -> np.ndarray | bool:
    """Return which values lie outside the valid range."""
    if not any(key in variable.attrs for key in _RANGES):
        return False
    low, high, floating = _valid_range(variable)
    known = ~missing & ~np.isnan(values)
    n_known = np.count_nonzero(known)
    said = f"{name!r} has the valid range {low:g} to {high:g} in its attributes"
    remedy = "Delete the attribute if it is wrong, or mask the values with .where."

    def beyond(numbers: np.ndarray, slack: float = 0.0) -> np.ndarray:
        ends = np.array([low - slack, high + slack], dtype=np.float64)
        with np.errstate(over="ignore"):
            ends = ends.astype(np.float32) if numbers.dtype == np.float32 else ends
        return known & ((numbers < ends[0]) | (numbers > ends[1]))

    outside = beyond(_as_stored(values, variable))
    scale, offset = _scaling(variable.encoding) if pending == (1, 0) else pending
    if floating and (scale, offset) != (1, 0) and _stored_type(variable).kind in "iu":
        # CF gives the range in stored units and in their type. Reanalyses and ocean models often
        # give it in the measurement's units instead, and then as floats.
        as_measured = beyond(values * pending[0] + pending[1], abs(scale) / 2)
        if 0 < 2 * np.count_nonzero(outside & ~as_measured) < n_known:
            warn(
                f"{said}, which could be meant before or after scaling by {scale:g}. Values that "
                f"are valid only after scaling are used as data. {remedy}"
            )
        outside &= as_measured
    if not (count := np.count_nonzero(outside)):
        step = 1.0 if floating or _as_read(variable) else _common_step(values[known])
        if step < 1 and beyond(np.round(values / step)).any():
            warn(
                f"{said}. It seems to be for the stored numbers, before a scale of {step:g} that "
                f"is no longer recorded; if so, values outside {low * step:g} to {high * step:g} "
                "are no-data codes, and are being used as data. Read the file with open_raster "
                "before computing with it."
            )
        return False
    still_packed = pending != (1, 0) or (
        values.dtype.kind != "f" and "_FillValue" in variable.attrs
    )
    if not (_as_read(variable) or still_packed):
        if count < n_known:
            warn(
                f"{said}, and values outside it. They are used as data, since the variable is not "
                f"as it was read from a file and the range may no longer apply. {remedy}"
            )
        return False
    # No-data codes are few. A multitude of values are measurements, under a range that is wrong.
    if 10 * count > n_known and len(np.unique(values[outside])) > _MOST_CODES:
        if count == n_known:
            warn(f"{said}, and no value inside it. The range is ignored. {remedy}")
            return False
        warn(
            f"{said}. Over a tenth of its values lie outside, and are taken as missing, though "
            f"they look like measurements. {remedy}"
        )
    return outside
