"""What the CF conventions say about a Dataset's variables, apart from their `grid`."""

from __future__ import annotations

import importlib
import re
from collections.abc import Hashable
from typing import Any

_VERTICAL = re.compile(r"z|p?lev|(\w+_)?level|height|depth|altitude|(air_)?pressure|isobaric\w*")
KNOWN_UNITS = {
    "K": r"k|kelvins?|deg(ree)?s?k(elvin)?",
    "degC": r"celsius|(°|deg(ree)?s?)(c|celsius|centigrade)",
    "degF": r"fahrenheit|(°|deg(ree)?s?)(f|fahrenheit)",
    "m": r"met(er|re)s?",
    "mm": r"millimet(er|re)s?",
    "km": r"kilomet(er|re)s?",
    "ft": r"foot|feet",
    "hPa": r"hpa|mb|mbar|millibars?",
    "%": r"percent",
    "1": r"unitless|dimensionless",
}
_DESCRIBING = ("axis", "standard_name", "_CoordinateAxisType")


def library(name: str) -> Any:
    """Import one of the libraries that only rasters need."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"Rasters need {name}: install stqmle's extra 'raster'") from error


def holds_dates(variable: Any) -> bool:
    """Whether a coordinate holds dates, on any calendar."""
    if variable.dtype != object or not variable.size:
        return variable.dtype.kind == "M"
    return hasattr(variable.values.flat[0], "calendar")


def level(layer: Any) -> str:
    """Word the one height, depth or pressure that a layer is at; empty if it does not say."""

    def is_vertical(name: Hashable, attrs: dict[str, Any]) -> bool:
        words = (str(each).strip().lower() for each in (*map(attrs.get, _DESCRIBING), name))
        return "positive" in attrs or any(map(_VERTICAL.fullmatch, words))

    return ", ".join(
        f"{float(each):g}"
        for name, each in layer.coords.items()
        if not each.ndim and each.dtype.kind in "iuf" and is_vertical(name, each.attrs)
    )


def canonical_units(units: str) -> str:
    """Return one spelling for a unit of measurement."""
    word = re.sub(r"[\s_]", "", units).lower()
    known = (name for name, spelled in KNOWN_UNITS.items() if re.fullmatch(spelled, word))
    return next(known, " ".join(re.sub(r"\*\*|\^", "", units).split()))


def bounds(data: Any) -> dict[Hashable, Hashable]:
    """Return the variable that holds the edges of the cells, for each coordinate that has one."""
    found: dict[Hashable, Hashable] = {}
    for name, each in data.variables.items():
        said = each.encoding | each.attrs
        # Most operations on a coordinate drop the attribute, and leave the variable behind.
        left = (f"{name}_bnds", f"{name}_bounds") if name in data.coords else ()
        for edges in (str(said.get("bounds")), str(said.get("climatology")), *left):
            if edges in data.variables and data[edges].ndim > each.ndim:
                found.setdefault(name, edges)
    return found
