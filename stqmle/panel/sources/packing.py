"""Stored numbers become measurements: fill values, valid ranges, scale and offset.

xarray applies fill values and scale when it opens a NetCDF file, and moves them from a variable's
attributes to its encoding. It never applies valid ranges, and rioxarray applies nothing unless
asked. What is left in the attributes is therefore applied here, to the values as they are read.

Arithmetic keeps the attributes but drops the encoding, and joining files keeps those of the first.
Such attributes may be stale. They are applied unless the values contradict them, and a warning
counts the values that they change. This is decided once for a whole variable, so that it does not
depend on how Dask has cut it.
"""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from stqmle.errors import examples, warn
from stqmle.panel.sources.grid import canonical_units

_FILLS = ("_FillValue", "missing_value")
_RANGES = ("valid_range", "valid_min", "valid_max")
PACKING = (*_FILLS, *_RANGES, "scale_factor", "add_offset", "_Unsigned")
"""The attributes that describe the stored numbers, and are untrue of the result of `unpack`."""

# What NetCDF leaves in the cells that were never written, if a variable has no _FillValue.
_UNWRITTEN = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_UNWRITTEN_FLOAT = 9.969209968386869e36
_MODIS_FLAGS = re.compile(r"QC_(Day|Night)|Quality control for \w+ LST", re.IGNORECASE)
_MOST_CODES = 16
_MOST_COUNTED = 366  # packing that keeps 0 for no data stores far larger numbers
_DECIDED = "stqmle_packing"
_REMEDY = "If the attributes are left over from arithmetic, remove them with .drop_attrs()."


def _numbers(value: Any) -> np.ndarray:
    """Return the numbers of an attribute. GDAL gives them as text, and some files hold "n/a"."""
    if isinstance(value, str):
        found = re.findall(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", value)
        return np.array([int(e) if e.lstrip("+-").isdigit() else float(e) for e in found])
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
    plain = _holds_numbers(variable) and _is_unscaled(variable)
    return plain and _stored_type(variable).kind in "iu"


def _is_unscaled(variable: Any) -> bool:
    return _scaling(variable.encoding) == _scaling(variable.attrs) == (1, 0)


def pending_scale(variable: Any) -> float:
    """Return the scale that `unpack` applies to a variable that it has been asked to `remember`."""
    return float(variable.encoding.get(_DECIDED, ((), (1,)))[1][0])


def is_modis_quality(name: Hashable, variable: Any) -> bool:
    """Whether a layer holds MOD11's quality flags. Exports call 0, the best, their fill value."""
    says = any(_MODIS_FLAGS.search(str(each)) for each in (name, variable.attrs.get("long_name")))
    units = canonical_units(str(variable.attrs.get("units")))
    return says and _is_unscaled(variable) and units not in ("K", "degC", "degF")


def remember(name: Hashable, variable: Any) -> None:
    """Decide how a variable is packed, and note that in the encoding that its parts inherit."""
    if _DECIDED not in variable.encoding and _holds_numbers(variable):
        variable.encoding[_DECIDED] = _decide(name, variable)


def unpack(name: Hashable, values: np.ndarray, variable: Any) -> np.ndarray:
    """Return some or all `values` of an xarray variable as measurements, NaN where it has none.

    `values` is not modified, and is itself returned if there is nothing to apply.
    """
    if not _holds_numbers(variable):
        return values
    fills, scaling, ranged = variable.encoding.get(_DECIDED) or _decide(name, variable)
    if variable.encoding.get("_FillValue") == 0 and is_modis_quality(name, variable):
        values = np.nan_to_num(values)
    missing = _filled(values, fills, variable)
    values = _as_unsigned(values, variable)
    if ranged:
        missing |= _outside(values, variable, scaling)
    if scaling != (1, 0):
        values = values.astype(np.float64) * scaling[0] + scaling[1]
    return np.where(missing, np.nan, values) if missing.any() else values


def _holds_numbers(variable: Any) -> bool:
    dtype = variable.dtype
    return isinstance(dtype, np.dtype) and dtype.kind in "iuf" and variable.size > 0


def _counts(*masks: Any) -> list[int]:
    """Count what is true in each of some arrays, in one pass if they are Dask's."""
    return np.asarray(np.stack([each.sum() for each in masks])).tolist()


def _decide(name: Hashable, variable: Any) -> tuple[list[Any], tuple[float, float], bool]:
    """Return the fill values and the (scale, offset) to apply, and whether the valid range is."""
    attrs = variable.attrs
    fills = [each for key in _FILLS for each in _numbers(attrs.get(key)) if not np.isnan(each)]
    if is_modis_quality(name, variable):
        fills = [each for each in fills if each != 0]
    if uneven := [key for key in ("scales", "offsets") if len(set(_numbers(attrs.get(key)))) > 1]:
        warn(
            f"{name!r} has {uneven[0]} that differ between bands, and they are not applied. Give "
            "open_raster the file's path, or apply them and delete the attribute."
        )
    scaling = _scaling(attrs) if _scaling(variable.encoding) == (1, 0) else (1.0, 0.0)
    widened = variable.dtype.kind == "f" and _stored_type(variable).kind in "iu"
    scaled = scaling != (1, 0)
    if (fills or scaled) and (not _as_read(variable) or (widened and scaled)):
        values, said = variable.data, examples([key for key in PACKING if key in attrs])
        filled = _filled(values, fills, variable)
        known = ~filled & ~np.isnan(values)
        masks = filled, known, known & (values != np.round(values)), values == 0, values == 1
        n_filled, n_known, n_fractions, n_zeros, n_ones = _counts(*masks)
        flags = n_zeros and n_ones and n_known == n_ones + n_zeros * (0 not in fills)
        if (flags and (0 in fills or scaled)) or _are_counts(variable, scaled):
            warn(
                f"{name!r} seems to hold counts, and to have the attributes {said} from the layer "
                "that it was computed from. Its values are used as they are. To confirm that, call "
                ".drop_attrs() on it; to have them applied, give it its stored type again."
            )
            return [], (1.0, 0.0), False
        if n_fractions and scaled:
            warn(
                f"{name!r} has scale_factor={scaling[0]:g} and add_offset={scaling[1]:g} in its "
                f"attributes, but {n_fractions:,} values are not whole numbers, so these may have "
                "been applied already. They are not applied again. Open the file with "
                "mask_and_scale=True, or delete the attributes."
            )
            scaling = 1.0, 0.0
        if (n_filled or scaling != (1, 0)) and not _as_read(variable):
            rescaled = f", and rescale the other {n_known:,}" * (scaling != (1, 0))
            warn(
                f"{name!r} is not as it was read from a file, but has the attributes {said}. They "
                f"make {n_filled:,} of its values missing{rescaled}. {_REMEDY}"
            )
    ranged = any(key in attrs for key in _RANGES) and _range_holds(name, variable, fills, scaling)
    return fills, scaling, ranged


def _are_counts(variable: Any, scaled: bool) -> bool:
    """Whether int64 values, as sums give, cannot be the stored numbers of a narrower type."""
    fill, values = variable.attrs.get("_FillValue"), variable.data
    if variable.dtype != np.int64 or not isinstance(fill, np.integer) or fill.itemsize == 8:
        return False
    low, high, kind = int(values.min()), int(values.max()), np.iinfo(fill.dtype)
    return low < kind.min or high > kind.max or (scaled and fill == 0 and high <= _MOST_COUNTED)


def _range_holds(
    name: Hashable, variable: Any, fills: list[Any], scaling: tuple[float, float]
) -> bool:
    """Return whether the values outside a variable's valid range are missing.

    They are if the variable is as it was read, or is still packed. They are not if it was computed
    or joined from differently packed files, or if it holds measurements that all lie outside.
    """
    values = _as_unsigned(variable.data, variable)
    known = ~_filled(variable.data, fills, variable) & ~np.isnan(values)
    outside = known & _outside(values, variable, scaling)
    as_stored = known & _outside(values, variable, None)
    scale, offset = _scaling(variable.encoding)
    stored = (values.astype(np.float64) - offset) / scale
    fractions = known & (abs(stored - np.round(stored)) > 0.1)
    n_known, count, n_as_stored, n_fractions = _counts(known, outside, as_stored, fractions)
    low, high, _ = _valid_range(variable)
    said = f"{name!r} has the valid range {low:g} to {high:g} in its attributes"
    remedy = "Delete the attribute if it is wrong, or mask the values with .where."
    if 0 < 2 * (n_as_stored - count) < n_known:
        warn(
            f"{said}, which could be meant before or after scaling. The {n_as_stored - count:,} "
            f"values that are valid only after scaling are used as data. {remedy}"
        )
    joined = variable.size > math.prod(variable.encoding.get("original_shape", variable.shape))
    repacked = joined and n_fractions > 0 and _stored_type(variable).kind in "iu"
    packed = scaling != (1, 0) or (variable.dtype.kind != "f" and "_FillValue" in variable.attrs)
    if repacked or not (_as_read(variable) or packed):
        if 0 < count < n_known:
            warn(
                f"{said}, and {count:,} values outside it. They are used as data, since the "
                f"variable is not as it was read from one file and the range may no longer apply. "
                f"{remedy}"
            )
        return False
    # No-data codes are few. A multitude of values are measurements, under a range that is wrong.
    many = 10 * count > n_known and len(np.asarray(np.unique(values[outside]))) > _MOST_CODES
    if many and count == n_known:
        warn(f"{said}, and no value inside it. The range is ignored. {remedy}")
        return False
    if many or (count and (joined or not _as_read(variable))):
        doubt = "they look like measurements" if many else "the range may no longer apply"
        warn(f"{said}. The {count:,} values outside are taken as missing, though {doubt}. {remedy}")
    return True


def _unsigned(values: np.ndarray, variable: Any) -> np.ndarray:
    return np.where(values < 0, values + np.int64(256) ** _stored_type(variable).itemsize, values)


def _as_unsigned(values: np.ndarray, variable: Any) -> np.ndarray:
    declared = str(variable.attrs.get("_Unsigned")).lower() == "true"
    return _unsigned(values, variable) if declared else values


def _filled(values: np.ndarray, fills: list[Any], variable: Any) -> np.ndarray:
    """Return which values are no-data codes."""
    encoding, missing = variable.encoding, np.zeros_like(values, dtype=bool)
    with np.errstate(over="ignore"):
        for fill in fills:
            missing |= values == fill
            # A float32 code is often written down in double precision, or the other way round.
            if values.dtype.kind == "f" and np.asarray(fill).dtype.kind == "f" and fill:
                missing |= values.astype(np.float32) == np.float32(fill)
        for fill in _overlooked(variable):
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
        found += [e for e in _numbers(code) if isinstance(code, str) or (other and _inexact(e))]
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


def _outside(values: np.ndarray, variable: Any, scaling: tuple[float, float] | None) -> np.ndarray:
    """Return which values lie outside the valid range, both as stored and after any `scaling`."""
    low, high, floating = _valid_range(variable)

    def beyond(numbers: np.ndarray, slack: float = 0.0) -> np.ndarray:
        ends = np.array([low - slack, high + slack], dtype=np.float64)
        with np.errstate(over="ignore"):
            ends = ends.astype(np.float32) if numbers.dtype == np.float32 else ends
        return (numbers < ends[0]) | (numbers > ends[1])

    outside = beyond(_as_stored(values, variable))
    if not (floating and scaling) or _stored_type(variable).kind == "f":
        return outside
    scale = _scaling(variable.encoding)[0] * scaling[0]
    # CF gives the range in stored units and in their type. Reanalyses and ocean models often give
    # it in the measurement's units instead, and then as floats.
    return outside & beyond(values * scaling[0] + scaling[1], abs(scale) / 2 * (scale != 1))
