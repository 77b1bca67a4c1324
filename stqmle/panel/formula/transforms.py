"""patsy's stateful transforms, made fast, tolerant of missing values, and savable.

They learn from the rows where their argument is finite. In patsy one NaN spoils every row.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from stqmle.panel.formula import patsy_compat
from stqmle.panel.formula.references import Reference
from stqmle.panel.formula.values import check_width

SPLINES = ("bs", "cr", "cc", "te")
KINDS = ("center", "standardize", *SPLINES)


def _floats(x: Any) -> np.ndarray:
    if np.asarray(x).dtype.kind in "mM":
        raise TypeError("dates must be turned into numbers first, as years(time) does")
    return np.asarray(x, dtype=np.float64)


def _finite_rows(x: np.ndarray) -> np.ndarray:
    return np.isfinite(x) if x.ndim == 1 else np.isfinite(x).all(axis=1)


def _shaped_like(x: Any, values: np.ndarray) -> Any:
    if not isinstance(x, pd.Series | pd.DataFrame):
        return values
    return (pd.Series if values.ndim == 1 else pd.DataFrame)(values, index=x.index, copy=False)


class _Moments:
    """``center`` and ``standardize``."""

    def __init__(self, kind: str, count: int = 0, mean: Any = 0.0, squares: Any = 0.0) -> None:
        self.kind, self.count, self.mean, self.squares = kind, count, mean, squares

    def memorize_chunk(self, x: Any, *args: Any, **kwargs: Any) -> None:
        values = _floats(x)
        finite = _finite_rows(values)
        values = values if finite.all() else values[finite]
        if count := len(values):
            mean, total = values.mean(axis=0), self.count + count
            shift = mean - self.mean
            self.squares += count * values.var(axis=0) + shift**2 * self.count * count / total
            self.mean += shift * (count / total)
            self.count = total

    def memorize_finish(self) -> None:
        """Do nothing: the moments are always up to date."""

    def transform(self, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0) -> Any:
        values = _floats(x) - (self.mean if center else 0.0)
        if rescale and self.kind == "standardize":
            if self.count and not np.all(self.squares):
                raise ValueError("a constant cannot be standardized")
            values /= np.sqrt(np.divide(self.squares, self.count - ddof))
        return _shaped_like(x, values)

    def state(self) -> dict[str, Any]:
        moments = {"mean": np.array(self.mean), "squares": np.array(self.squares)}
        return {"kind": self.kind, "count": self.count, **moments}


class _Spline:
    """``bs``, ``cr``, ``cc`` and ``te``."""

    def __init__(self, kind: str, **state: Any) -> None:
        self.kind = kind
        self._spline = patsy_compat.new_spline(kind, state)

    def _split(self, args: tuple[Any, ...]) -> tuple[list[np.ndarray], tuple[Any, ...]]:
        count = len(args) if self.kind == "te" else 1
        return [_floats(each) for each in args[:count]], args[count:]

    def _least_width(self, data: list[np.ndarray], options: tuple[Any, ...], named: Any) -> int:
        """Count columns before the basis is built, which takes rows x columns numbers."""
        if self.kind == "te":
            return math.prod(math.prod(each.shape[1:]) for each in data) - 1
        given = dict(zip(("df", "knots"), options, strict=False)) | named
        return given.get("df") or np.size(given.get("knots"))

    def memorize_chunk(self, *args: Any, **kwargs: Any) -> None:
        data, options = self._split(args)
        check_width(
            self._least_width(data, options, kwargs),
            f"Give {self.kind}() fewer knots or a smaller df.",
        )
        finite = np.logical_and.reduce([_finite_rows(each) for each in data])
        self._spline.memorize_chunk(*(each[finite] for each in data), *options, **kwargs)

    def memorize_finish(self) -> None:
        self._spline.memorize_finish()

    def transform(self, *args: Any, **kwargs: Any) -> Any:
        data, options = self._split(args)
        if self.kind == "te":
            return _shaped_like(args[0], np.asarray(self._spline.transform(*data, **kwargs)))
        x = data[0].reshape(len(data[0]))
        finite = np.isfinite(x)
        knots = patsy_compat.spline_state(self._spline)["knots"]
        inside = np.where(finite, x, knots[0])
        if self.kind == "bs" and not knots[0] <= inside.min() <= inside.max() <= knots[-1]:
            raise ValueError(
                f"the values span {x[finite].min():g} to {x[finite].max():g}, beyond the outer "
                f"knots {knots[0]:g} and {knots[-1]:g}; give bs() a wider lower_bound and "
                "upper_bound, or use cr(), which extrapolates"
            )
        basis = self._spline.transform(inside, *options, **kwargs)
        basis[~finite] = x[~finite, None]
        return _shaped_like(args[0], basis)

    def state(self) -> dict[str, Any]:
        return {"kind": self.kind, **patsy_compat.spline_state(self._spline)}


class _Custom:
    """A transform that the user made with `patsy.stateful_transform`."""

    def __init__(self, instance: Reference) -> None:
        self._instance = instance

    def memorize_chunk(self, *args: Any, **kwargs: Any) -> None:
        self._instance.get().memorize_chunk(*args, **kwargs)

    def memorize_finish(self) -> None:
        self._instance.get().memorize_finish()

    def transform(self, *args: Any, **kwargs: Any) -> Any:
        # A namesake in __main__ would not have the learned state.
        return self._instance.get(look_in_main=False).transform(*args, **kwargs)

    def state(self) -> dict[str, Any]:
        return {"kind": "custom", "name": self._instance.name, "saved": self._instance.state()}


Transform = _Moments | _Spline | _Custom
"""Each follows patsy's protocol for a stateful transform, and has a `state` to be saved."""


def new_transform(name: str, function: Any) -> Transform:
    """Return the transform, yet to learn, behind a stateful `function`."""
    for kind in KINDS:
        if function is patsy_compat.BUILTINS[kind]:
            return restore_transform({"kind": kind})
    return _Custom(Reference(name, patsy_compat.transform_class(function)()))


def restore_transform(state: dict[str, Any]) -> Transform:
    """Return the transform that `state` was taken from."""
    if state["kind"] == "custom":
        return _Custom(Reference(state["name"], saved=state["saved"]))
    return _Spline(**state) if state["kind"] in SPLINES else _Moments(**state)
