"""Decoding the numbers stored in a raster into measurements, with NaN where there are none.

NetCDF files and GeoTIFFs often hold *packed* data: small integers, from which ``measurement =
stored * scale_factor + add_offset``. That pair is the *scaling*. A *fill value* is a stored number
that means "no data", and so is any number outside the *valid range*. Used as they are, such numbers
would ruin a regression without any error. `unpack` is applied to each variable of an xarray Dataset
as it is read.

xarray applies fill values and scaling when it opens a NetCDF file, and moves them from a variable's
attributes to its `encoding`, where it also notes the *stored type*. It never applies valid ranges,
and rioxarray applies nothing unless asked. So the encoding says what has been applied, and what is
left in the attributes is applied here.

Arithmetic keeps the attributes but drops the encoding, and joining files keeps those of the first.
So a variable that is not *as read* from a file may have stale attributes. They are applied unless
the values contradict them, and a warning counts the values that they change. This is decided once
for a whole variable, so that it does not depend on how Dask has cut it.

A valid range should be given in stored numbers, but some files give it in scaled ones, the
measurements. Where it could mean either, a value is *outside* only if it is so in both senses.

The *decision* is a triple: the fill values to apply (`fills`), the (scale, offset) to apply, and
whether the valid range applies. `remember` keeps it in the encoding, under the key `_DECIDED`. The
scaling (1, 0) changes nothing.

Throughout, `variable` is the whole xarray variable, `values` are some or all of its numbers, and
`name` is for messages. `_FILLS` and `_RANGES` name the attributes that give fill values and ranges.
GDAL is the library through which rioxarray and rasterio read GeoTIFFs.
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
    """Return the numbers in an attribute, such as a fill value, as a flat array; empty if none.

    Attributes come in many forms: GDAL gives numbers as text, and some files hold "n/a".
    """
    if isinstance(value, str):
        texts = re.findall(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", value)
        return np.array([int(e) if e.lstrip("+-").isdigit() else float(e) for e in texts])
    array = np.ravel(value)
    return array if array.dtype.kind in "iuf" else np.empty(0)


def _scaling(metadata: Mapping[Any, Any]) -> tuple[float, float]:
    """Return (scale, offset) from a variable's attributes or encoding; (1, 0) where not given.

    That of the attributes is still to be applied, and that of the encoding has been.
    """
    scale, offset = (_numbers(metadata.get(key)) for key in ("scale_factor", "add_offset"))
    return float(scale[0]) if len(scale) else 1.0, float(offset[0]) if len(offset) else 0.0


def _stored_type(variable: Any) -> np.dtype:
    """Return the type that a variable has in its file or, if that is not recorded, in memory.

    Decoding makes integers float, but fill values and valid ranges refer to the stored numbers.
    """
    return np.dtype(variable.encoding.get("dtype", variable.dtype))


def _is_as_read(variable: Any) -> bool:
    """Return whether a variable still has a file's encoding, so that its attributes are sound."""
    return "dtype" in variable.encoding or "rasterio_dtype" in variable.encoding


def holds_integers(variable: Any) -> bool:
    """Return whether a variable is stored as unscaled integers, even if masking made it float.

    Such a variable may hold class codes, which should keep their integer names.
    """
    plain = _holds_numbers(variable) and _is_unscaled(variable)
    return plain and _stored_type(variable).kind in "iu"


def _is_unscaled(variable: Any) -> bool:
    """Return whether a variable has no scale or offset, whether applied or still to apply.

    Only then can its stored integers be class codes or quality flags, and not packed measurements.
    """
    return _scaling(variable.encoding) == _scaling(variable.attrs) == (1, 0)


def pending_scale(variable: Any) -> float:
    """Return the scale factor that `unpack` applies to a variable, as `remember` recorded it.

    It is 1 if nothing was recorded. The check for a formula that scales the values again uses it.
    """
    if _DECIDED not in variable.encoding:
        return 1.0
    _, (scale, _), _ = variable.encoding[_DECIDED]
    return float(scale)


def is_modis_quality(name: Hashable, variable: Any) -> bool:
    """Return whether a variable holds the quality flags of MODIS land surface temperature (MOD11).

    Exports of those flags declare 0 as their fill value, though 0 means the best quality. Applying
    it would discard just the good observations. They are known by their name or long name. A
    variable that has a scaling or the unit of a temperature is a measurement, even if its name
    mentions the flags.
    """
    named_so = any(
        _MODIS_FLAGS.search(str(each)) for each in (name, variable.attrs.get("long_name"))
    )
    units = canonical_units(str(variable.attrs.get("units")))
    return named_so and _is_unscaled(variable) and units not in ("K", "degC", "degF")


def remember(name: Hashable, variable: Any) -> None:
    """Decide how to unpack a whole variable, and record that in its encoding for `unpack`.

    Slices inherit the encoding, so they are all decoded alike, and any warning is given once.
    """
    if _DECIDED not in variable.encoding and _holds_numbers(variable):
        variable.encoding[_DECIDED] = _decide_packing(name, variable)


def unpack(name: Hashable, values: np.ndarray, variable: Any) -> np.ndarray:
    """Return some or all `values` of an xarray variable as measurements, NaN where it has none.

    Fill values and values outside the valid range become NaN, and the rest ``values * scale +
    offset``, as far as the decision for the variable says. Integers that are declared unsigned are
    read so. In MODIS quality flags, where 0 is the best quality, the zeros that xarray took for a
    fill value are restored. `values` is not modified, and is itself returned if nothing applies.
    """
    if not _holds_numbers(variable):
        return values
    decision = variable.encoding.get(_DECIDED) or _decide_packing(name, variable)
    fills, scaling, range_applies = decision
    if variable.encoding.get("_FillValue") == 0 and is_modis_quality(name, variable):
        values = np.nan_to_num(values)
    missing = _is_fill(values, fills, variable)
    values = _as_unsigned(values, variable)
    if range_applies:
        missing |= _outside_range(values, variable, scaling)
    if scaling != (1, 0):
        values = values.astype(np.float64) * scaling[0] + scaling[1]
    return np.where(missing, np.nan, values) if missing.any() else values


def _holds_numbers(variable: Any) -> bool:
    """Return whether a variable is a non-empty array of integers or floats, as packed data are."""
    dtype = variable.dtype
    return isinstance(dtype, np.dtype) and dtype.kind in "iuf" and variable.size > 0


def _count_true(*masks: Any) -> list[int]:
    """Return the number of True entries in each mask, to judge attributes against the values.

    The sums are stacked so that Dask computes them all in one pass over the data.
    """
    return np.asarray(np.stack([each.sum() for each in masks])).tolist()


def _decide_packing(name: Hashable, variable: Any) -> tuple[list[Any], tuple[float, float], bool]:
    """Return the decision for a variable: fill values, (scale, offset), and if the range applies.

    The attributes of a variable as read are trusted, unless its stored integers have become floats
    and a scaling is left. Otherwise they may be stale, and are tested against the values:

    - Values that are all 0 or 1 and that the attributes would change, as a comparison leaves, were
      computed from a packed variable. So were sums and counts, known by being int64 and too large
      or too small to be the stored numbers. Nothing is applied to either, and the warning calls
      both "counts".
    - Values with fractions cannot be packed integers, and are not scaled again.
    - To any others the attributes are applied.

    Each case warns, the last only if the variable is not as read and some value changes. A valid
    range applies unless `_range_applies` finds it stale, or contradicted by all the values.

    Three things are never applied: a scaling in the attributes if xarray has applied one; a fill
    value of 0 in MODIS quality flags, where 0 means the best quality; and, with a warning, a
    GeoTIFF's "scales" and "offsets" that differ between its bands (its stacked images).
    """
    attrs = variable.attrs
    fills = [fill for key in _FILLS for fill in _numbers(attrs.get(key)) if not np.isnan(fill)]
    if is_modis_quality(name, variable):
        fills = [fill for fill in fills if fill != 0]
    by_band = [key for key in ("scales", "offsets") if len(set(_numbers(attrs.get(key)))) > 1]
    if by_band:
        warn(
            f"{name!r} has {by_band[0]} that differ between bands, and they are not applied. Give "
            "open_raster the file's path, or apply them and delete the attribute."
        )
    scaling = _scaling(attrs) if _scaling(variable.encoding) == (1, 0) else (1.0, 0.0)
    widened = variable.dtype.kind == "f" and _stored_type(variable).kind in "iu"
    scaled = scaling != (1, 0)
    if (fills or scaled) and (not _is_as_read(variable) or (widened and scaled)):
        values = variable.data
        listed = examples([key for key in PACKING if key in attrs])
        filled = _is_fill(values, fills, variable)
        known = ~filled & ~np.isnan(values)
        masks = filled, known, known & (values != np.round(values)), values == 0, values == 1
        n_filled, n_known, n_fractions, n_zeros, n_ones = _count_true(*masks)
        n_known_zeros = 0 if 0 in fills else n_zeros
        are_flags = n_zeros and n_ones and n_known == n_ones + n_known_zeros
        if (are_flags and (0 in fills or scaled)) or _are_counts(variable, scaled):
            warn(
                f"{name!r} seems to hold counts, and to have the attributes {listed} from the "
                "layer that it was computed from. Its values are used as they are. To confirm "
                "that, call .drop_attrs() on it; to have them applied, give it its stored type "
                "again."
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
        if (n_filled or scaling != (1, 0)) and not _is_as_read(variable):
            rescaled = f", and rescale the other {n_known:,}" if scaling != (1, 0) else ""
            warn(
                f"{name!r} is not as it was read from a file, but has the attributes {listed}. "
                f"They make {n_filled:,} of its values missing{rescaled}. {_REMEDY}"
            )
    has_range = any(key in attrs for key in _RANGES)
    return fills, scaling, has_range and _range_applies(name, variable, fills, scaling)


def _are_counts(variable: Any, scaled: bool) -> bool:
    """Return whether an int64 variable is a sum or count that kept a packed variable's attributes.

    Those must then not be applied. Sums give int64, while the fill value keeps the narrower type of
    the file. The values are counts if they overflow that type, or if they are at most 366 (days in
    a year) although the attributes have a scaling (`scaled`) and keep 0 for no data. That is the
    case of a count of valid days made from MODIS temperatures: those are stored as numbers near
    15,000, so small values cannot be them, and a count of 0 must not become missing.
    """
    fill, values = variable.attrs.get("_FillValue"), variable.data
    if variable.dtype != np.int64 or not isinstance(fill, np.integer) or fill.itemsize == 8:
        return False
    low, high, stored_range = int(values.min()), int(values.max()), np.iinfo(fill.dtype)
    return (
        low < stored_range.min
        or high > stored_range.max
        or (scaled and fill == 0 and high <= _MOST_COUNTED)
    )


def _range_applies(
    name: Hashable, variable: Any, fills: list[Any], scaling: tuple[float, float]
) -> bool:
    """Return whether the values outside a variable's valid range are to be taken as missing.

    The attribute may be stale or wrong, and would then discard good data. The range applies unless:

    - the variable was computed, as by a change of units. That is so if it is not as read, and no
      longer holds stored numbers (with a scaling still to apply, or integers with a fill value);
    - it was joined from files with different scalings; or
    - all its values lie outside, and take over 16 distinct values, too many for no-data codes.

    A doubtful case gives a warning, whichever way it is decided. So does a range whose two senses,
    in stored and in scaled numbers, disagree on a minority of the values. `fills` and `scaling` are
    those that will be applied.
    """
    values = _as_unsigned(variable.data, variable)
    known = ~_is_fill(variable.data, fills, variable) & ~np.isnan(values)
    # Outside the range in both of its senses, and outside it in the sense of stored numbers.
    outside = known & _outside_range(values, variable, scaling)
    outside_stored = known & _outside_range(values, variable, scaling=None)
    scale, offset = _scaling(variable.encoding)
    stored = (values.astype(np.float64) - offset) / scale
    # Values that the recorded scaling cannot have made from integers.
    fractions = known & (abs(stored - np.round(stored)) > 0.1)
    counts = _count_true(known, outside, outside_stored, fractions)
    n_known, n_outside, n_outside_stored, n_fractions = counts
    low, high, _ = _valid_range(variable)
    preamble = f"{name!r} has the valid range {low:g} to {high:g} in its attributes"
    remedy = "Delete the attribute if it is wrong, or mask the values with .where."
    # If most values are valid only after scaling, that is plainly the sense meant.
    n_valid_only_scaled = n_outside_stored - n_outside
    if 0 < n_valid_only_scaled < n_known / 2:
        warn(
            f"{preamble}, which could be meant before or after scaling. The "
            f"{n_valid_only_scaled:,} values that are valid only after scaling are used as "
            f"data. {remedy}"
        )
    # A variable that is larger than it was in its file has been joined to others.
    joined = variable.size > math.prod(variable.encoding.get("original_shape", variable.shape))
    repacked = joined and n_fractions > 0 and _stored_type(variable).kind in "iu"
    integers_with_fill = variable.dtype.kind != "f" and "_FillValue" in variable.attrs
    holds_stored_numbers = scaling != (1, 0) or integers_with_fill
    if repacked or not (_is_as_read(variable) or holds_stored_numbers):
        if 0 < n_outside < n_known:
            warn(
                f"{preamble}, and {n_outside:,} values outside it. They are used as data, since "
                "the variable is not as it was read from one file and the range may no longer "
                f"apply. {remedy}"
            )
        return False
    # No-data codes are few. A multitude of values are measurements, under a range that is wrong.
    many = 10 * n_outside > n_known and len(np.asarray(np.unique(values[outside]))) > _MOST_CODES
    if many and n_outside == n_known:
        warn(f"{preamble}, and no value inside it. The range is ignored. {remedy}")
        return False
    if many or (n_outside and (joined or not _is_as_read(variable))):
        doubt = "they look like measurements" if many else "the range may no longer apply"
        warn(
            f"{preamble}. The {n_outside:,} values outside are taken as missing, though "
            f"{doubt}. {remedy}"
        )
    return True


def _wrap_negative(values: np.ndarray, variable: Any) -> np.ndarray:
    """Return signed stored integers as the unsigned ones with the same bits.

    Classic NetCDF has to store unsigned data, and their valid range, in signed types. A negative
    value gains 256 to the power of the stored type's bytes, so a byte's -1 is 255.
    """
    return np.where(values < 0, values + np.int64(256) ** _stored_type(variable).itemsize, values)


def _as_unsigned(values: np.ndarray, variable: Any) -> np.ndarray:
    """Return values as unsigned integers if the attribute "_Unsigned" says that they are.

    Classic NetCDF has only signed types, and marks unsigned data in this way.
    """
    declared = str(variable.attrs.get("_Unsigned")).lower() == "true"
    return _wrap_negative(values, variable) if declared else values


def _is_fill(values: np.ndarray, fills: list[Any], variable: Any) -> np.ndarray:
    """Return the mask of the `values` that stand for "no data", and so are to become NaN.

    They are those equal to one of `fills`, to a fill value that xarray failed to apply, or to the
    number that NetCDF leaves in unwritten cells of a variable that declares no fill value.
    """
    encoding, missing = variable.encoding, np.zeros_like(values, dtype=bool)
    with np.errstate(over="ignore"):
        for fill in fills:
            missing |= values == fill
            # A float32 code is often written down in double precision, or the other way round.
            if values.dtype.kind == "f" and np.asarray(fill).dtype.kind == "f" and fill:
                missing |= values.astype(np.float32) == np.float32(fill)
        for fill in _fills_xarray_missed(variable):
            missing |= _as_stored(values, variable).astype(np.float32) == np.float32(fill)
    from_netcdf = "source" in encoding and "original_shape" in encoding
    if from_netcdf and "_FillValue" not in {**encoding, **variable.attrs}:
        stored = _stored_type(variable)
        if stored.kind == "f":
            missing |= values == _UNWRITTEN_FLOAT
        elif stored.str[1:] in _UNWRITTEN:  # the type without its byte order, as "i2"
            missing |= _as_stored(values, variable) == _UNWRITTEN[stored.str[1:]]
    return missing


def _fills_xarray_missed(variable: Any) -> list[Any]:
    """Return the fill values that xarray moved to the encoding, but cannot have masked.

    They are still among the values, and must be masked here. xarray compares exactly, and so misses
    a fill value that is written as text, or in another floating-point precision than the data.
    """
    stored = _stored_type(variable)
    missed = []
    for key in _FILLS:
        fill = variable.encoding.get(key)
        other_precision = stored.kind == "f" and np.asarray(fill).dtype != stored
        for number in _numbers(fill):
            if isinstance(fill, str) or (other_precision and _differs_in_float32(number)):
                missed.append(number)
    return missed


def _differs_in_float32(number: Any) -> bool:
    """Return whether a fill value's digits give different numbers in float32 and float64.

    That is so for -999.9 and not for -9999. If it is, and the data have the other type, xarray's
    test of equality fails and leaves the fill value in the data.
    """
    with np.errstate(over="ignore"):
        return bool(np.isfinite(number)) and float(np.float32(number)) != float(str(number))


def with_numbers(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return attributes in which a scale, offset or fill value written as text is a number.

    Text that holds no number is left out. This lets xarray decode a file that has such attributes.
    """
    converted = dict(attrs)
    for key in (*_FILLS, "scale_factor", "add_offset"):
        if isinstance(converted.get(key), str) and len(numbers := _numbers(converted.pop(key))):
            converted[key] = numbers if numbers[1:].size else numbers[0]
    return converted


def _as_stored(values: np.ndarray, variable: Any) -> np.ndarray:
    """Return values as the file stores them, undoing any scale and offset that xarray applied.

    Fill values and valid ranges are given in those stored numbers.
    """
    scale, offset = _scaling(variable.encoding)
    if (scale, offset) == (1, 0):
        return values
    stored = (values.astype(np.float64) - offset) / scale
    return np.round(stored) if _stored_type(variable).kind in "iu" else stored


def _valid_range(variable: Any) -> tuple[Any, Any, bool]:
    """Return the least and greatest valid value, and whether either is given as a float.

    They come from the attribute "valid_range", or else "valid_min" and "valid_max", and a limit
    that is not declared is infinite. A float limit on stored integers suggests that the range is in
    the units of the measurements, and not in stored ones. GDAL does not keep the types of
    attributes, so in its files only a limit with a fraction counts as a float.
    """
    attrs = variable.attrs
    pair = _numbers(attrs.get("valid_range"))
    if len(pair) == 2:
        limits = np.split(pair, 2)
    else:
        limits = [_numbers(attrs.get("valid_min")), _numbers(attrs.get("valid_max"))]
    # Classic NetCDF stores unsigned data and their limits in signed types: a byte's -1 means 255.
    if str({**variable.encoding, **attrs}.get("_Unsigned")).lower() == "true":
        limits = [
            _wrap_negative(each, variable) if each.dtype.kind == "i" else each for each in limits
        ]
    low, high = (e[0] if len(e) else end for e, end in zip(limits, (-np.inf, np.inf), strict=True))
    floating = [each for each in limits if len(each) and each.dtype.kind == "f"]
    if "rasterio_dtype" in variable.encoding:  # read through GDAL
        floating = [each for each in floating if each[0] % 1]
    return low, high, bool(floating)


def _outside_range(
    values: np.ndarray, variable: Any, scaling: tuple[float, float] | None
) -> np.ndarray:
    """Return the mask of the values that lie outside the variable's valid range.

    `values` are as xarray gives them: it has applied any scaling in the encoding, and `scaling` is
    the one still to apply. Undoing the first gives the stored numbers, and applying the second the
    measurements.

    The range is compared with the stored numbers. If it is given in floats while those are
    integers, it may be meant for the measurements, so a value must be outside it as a measurement
    too. With ``scaling=None`` only the stored numbers count.
    """
    low, high, floating = _valid_range(variable)

    def beyond(numbers: np.ndarray, slack: float = 0.0) -> np.ndarray:
        """Return the mask of the numbers that are over `slack` outside the valid range.

        For float32 numbers the limits are rounded likewise, so that a value at a limit stays valid.
        """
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
    rounding = 0.0 if scale == 1 else abs(scale) / 2  # packing moves a value by up to this
    return outside & beyond(values * scaling[0] + scaling[1], rounding)
