"""Predicted values with their standard errors."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from stqmle.errors import InputError
from stqmle.output.significance import check_alpha


class PredictionResults:
    """Predicted means with their uncertainty, as `STQMLEResults.get_prediction` returns them.

    Attributes
    ----------
    predicted_mean, se_mean : Series
        In the rows given; NaN where a regressor is missing.
    df : int or None
        The degrees of freedom of the intervals' t distribution; None if they use the normal.

    Examples
    --------
    >>> import pandas as pd
    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
    >>> model = stqmle.qmle("lst ~ year + elevation + lat", df, time="year", coords=("x", "y"))
    >>> fit = model.fit()
    >>> new = pd.DataFrame({"year": 2010, "elevation": [0.5, 2.0], "lat": 40})
    >>> prediction = fit.get_prediction(new)
    >>> prediction.predicted_mean.round(2).tolist(), prediction.se_mean.round(2).tolist()
    ([5.36, -0.58], [0.07, 0.09])
    """

    def __init__(self, mean: np.ndarray, variance: np.ndarray, index: pd.Index, df: int | None):
        self.predicted_mean = self.predicted = pd.Series(mean, index, name="mean")
        self.se_mean = self.se = pd.Series(np.sqrt(variance), index, name="mean_se")
        self.row_labels, self.df = index, df

    @property
    def var_pred_mean(self) -> pd.Series:
        """The square of `se_mean`.

        Examples
        --------
        >>> import stqmle
        >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
        >>> model = stqmle.qmle("lst ~ year + elevation + lat", df, time="year", coords=("x", "y"))
        >>> fit = model.fit()
        >>> fit.get_prediction(df.head(2)).var_pred_mean.round(3).tolist()
        [0.018, 0.016]
        """
        return self.se_mean**2

    def conf_int(self, alpha: float = 0.05, *, obs: bool = False) -> np.ndarray:
        """Return the lower and upper limits of the ``1 - alpha`` intervals, as two columns.

        Those of a forecast are for the observation, whatever `obs` is.

        Examples
        --------
        >>> import stqmle
        >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
        >>> model = stqmle.qmle("lst ~ year + elevation + lat", df, time="year", coords=("x", "y"))
        >>> fit = model.fit()
        >>> fit.get_prediction(df.head(2)).conf_int(alpha=0.1).round(2)
        array([[12.16, 12.6 ],
               [13.12, 13.55]])
        """
        check_alpha(alpha)
        if obs and not isinstance(self, ForecastResults):
            raise InputError("These intervals are for the mean; get_forecast has observations'.")
        quantile = stats.t.isf(alpha / 2, self.df) if self.df else stats.norm.isf(alpha / 2)
        mean, half = self.predicted_mean.to_numpy(), quantile * self.se_mean.to_numpy()
        return np.column_stack([mean - half, mean + half])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.

        Examples
        --------
        >>> import stqmle
        >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
        >>> model = stqmle.qmle("lst ~ year + elevation + lat", df, time="year", coords=("x", "y"))
        >>> fit = model.fit()
        >>> fit.get_prediction(df.head(2)).summary_frame().round(2)
            mean  mean_se  mean_ci_lower  mean_ci_upper
        0  12.38     0.13          12.12          12.64
        1  13.34     0.13          13.08          13.59
        """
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
    observation itself: they allow for future random shocks, and for the coefficients' uncertainty.

    Examples
    --------
    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
    >>> model = stqmle.qmle("lst ~ year + elevation + lat", df, time="year", coords=("x", "y"))
    >>> fit = model.fit()
    >>> future = df.query("year == 2019").head(2).assign(year=2020)
    >>> fit.get_forecast(future).conf_int().round(1)
    array([[10.6, 13.7],
           [12.1, 15.2]])
    """
