"""The names of the parameters: reading values by them, and labelling outputs with them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stqmle.core.parameters import THETA_NAMES
from stqmle.errors import InputError, examples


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
        if isinstance(params, Mapping | pd.Series) and any(
            isinstance(k, str) for k in dict(params)
        ):
            if absent := [name for name in names if name not in params]:
                raise InputError(f"{argument} has no value for {examples(absent)}. Give them all.")
            params = [params[name] for name in names]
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
        """Return the free dependence parameters, given them alone or all the parameters."""
        k, names = len(self.xnames), self.param_names
        if isinstance(given, Mapping | pd.Series) and all(name in given for name in names[k:-1]):
            given = [given[name] for name in names[k:-1]]
        if np.shape(given) == (len(names) - k - 1,):
            given = [*[0.0] * k, *given, 1.0]
        return self.read(given, "start_params")[k:-1]
