"""Predicted values with their standard errors."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from stqmle.errors import InputError
from stqmle.results.base import check_alpha


class PredictionResults:
    """The regression mean of some rows, with its uncertainty.

    Attributes
    ----------
    predicted_mean, se_mean : Series
        In the rows given; NaN where a regressor is missing.
    df : int or None
        The degrees of freedom of the t reference; None for the normal.
    """

    def __init__(self, mean: np.ndarray, variance: np.ndarray, index: pd.Index, df: int | None):
        self.predicted_mean = self.predicted = pd.Series(mean, index, name="mean")
        self.se_mean = self.se = pd.Series(np.sqrt(variance), index, name="mean_se")
        self.row_labels, self.df = index, df

    @property
    def var_pred_mean(self) -> pd.Series:
        """The square of `se_mean`."""
        return self.se_mean**2

    def conf_int(self, alpha: float = 0.05, *, obs: bool = False) -> np.ndarray:
        """Return the lower and upper limits of the ``1 - alpha`` intervals, as two columns.

        Those of a forecast are for the observation, whatever `obs` is.
        """
        check_alpha(alpha)
        if obs and not isinstance(self, ForecastResults):
            raise InputError("These intervals are for the mean; get_forecast has observations'.")
        quantile = stats.t.isf(alpha / 2, self.df) if self.df else stats.norm.isf(alpha / 2)
        mean, half = self.predicted_mean.to_numpy(), quantile * self.se_mean.to_numpy()
        return np.column_stack([mean - half, mean + half])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``."""
        table = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)])
        return pd.DataFrame(
            table, self.row_labels, ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        )

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def _repr_html_(self) -> str:
        return self.summary_frame()._repr_html_()


class ForecastResults(PredictionResults):
    """Forecasts of future observations.

    As in statsmodels' time series models, `se_mean` and the intervals are those of the
    observation itself: they include future innovations, and the uncertainty of beta.
    """
