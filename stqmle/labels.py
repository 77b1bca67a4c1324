"""Names of parameters, and the labelling of outputs that statsmodels expects of ``model.data``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from stqmle.core.dependence import THETA_NAMES

_RESERVED = (*THETA_NAMES, "sigma2")


class Labels:
    """The names of a model's parameters, in the place of statsmodels' ``ModelData``.

    That class holds the dense design and, when unpickled, evaluates the formula again.
    A regressor that shares a name with a dependence parameter is ``Q('name')`` in `param_names`.
    """

    def __init__(self, response: str, regressors: Sequence[str], free: Sequence[int], spec: Any):
        self.ynames, self.xnames, self.spec = response, list(regressors), spec
        self.param_names = [f"Q({name!r})" if name in _RESERVED else name for name in regressors]
        self.param_names += [*(THETA_NAMES[position] for position in free), "sigma2"]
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
