"""The names of the parameters: reading values by them, and labelling outputs with them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stqmle.core.parameters import THETA_NAMES
from stqmle.errors import InputError, examples, warn


def _is_labelled(values: Any) -> bool:
    return isinstance(values, Mapping | pd.Series) and any(isinstance(k, str) for k in dict(values))


def _by_name(values: Any, names: Sequence[str], argument: str) -> list[Any]:
    if absent := [name for name in names if name not in values]:
        raise InputError(f"{argument} has no value for {examples(absent)}. Give them all.")
    return [values[name] for name in names]


class Labels:
    """The names of a model's parameters, as statsmodels looks for them in ``model.data``.

    A regressor that shares a name with a dependence parameter is ``Q('name')`` in `param_names`.
    """

    def __init__(self, response: str, regressors: Sequence[str], free: Sequence[str], spec: Any):
        self.ynames, self.xnames, self.spec = response, list(regressors), spec
        reserved = {*THETA_NAMES, *free, "sigma2"}
        self.param_names = [f"Q({name!r})" if name in reserved else name for name in regressors]
        self.param_names += [*free, "sigma2"]
        self.cov_names = self.param_names

    @property
    def design_info(self) -> Any:
        """Patsy's description of the design; None for a model built from arrays."""
        return self.spec.design_info

    model_spec = design_info

    def wrap_output(self, array: Any, how: str = "columns", names: Any = None) -> Any:
        """Label an array over the parameters; anything of another shape is returned as it is."""
        labels = self.param_names
        if not isinstance(array, np.ndarray) or array.shape[:1] != (len(labels),):
            return array
        if how == "cov":
            return pd.DataFrame(array, labels, labels, copy=True) if array.ndim == 2 else array
        return (pd.Series if array.ndim == 1 else pd.DataFrame)(array, index=labels, copy=True)

    def read(self, params: Any, argument: str = "params", size: int | None = None) -> np.ndarray:
        """Return parameters as an array; labelled ones are taken by name."""
        names = self.param_names[:size]
        if _is_labelled(params):
            params = _by_name(params, names, argument)
        try:
            array = np.array(params, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{argument} must hold numbers: {error}.") from None
        if array.shape == (len(self.param_names),):
            array = array[:size]
        if array.shape != (len(names),) or not np.isfinite(array).all():
            raise InputError(
                f"{argument} must be {len(names)} finite numbers, for {examples(names, 8)}; it has "
                f"shape {array.shape} with {np.count_nonzero(~np.isfinite(array))} not finite."
            )
        return array

    def read_start(self, given: Any) -> np.ndarray:
        """Return the free dependence parameters, given them alone or all the parameters.

        Labelled values are taken by name. A Series with labels of the user's own is taken in
        order, with a warning, unless some label names another parameter than that of its place.
        """
        k = len(self.xnames)
        free, known = self.param_names[k:-1], {*self.param_names, *THETA_NAMES, "delta", "phi"}
        if _is_labelled(given):
            labels = list(given.index) if isinstance(given, pd.Series) else []
            in_order = len(labels) == len(free) and all(
                label == name or label not in known
                for label, name in zip(labels, free, strict=True)
            )
            if in_order and labels != free:
                warn(
                    f"start_params is labelled {examples(labels)}, and is read as "
                    f"{examples(free)}. Use those names."
                )
            given = list(given) if in_order else _by_name(given, free, "start_params")
        if np.shape(given) == (len(free),):
            given = [*[0.0] * k, *given, 1.0]
        return self.read(given, "start_params")[k:-1]
