"""Predictions of the response with their intervals: of means, of future periods, and of the gaps.

`predict` gives the mean of any rows, from the regressors and effects. `forecast` adds the last
period's errors, carried forward, and `fill_gaps` the errors that the cells around a gap imply. The
public functions take the results' `State`, and are methods of `STQMLEResults`. `PredictionResults`
and `ForecastResults` hold predicted values with their standard errors.

A variance has two uncorrelated parts. `PredictionRows` gives the one from the error in beta, and
`stqmle.inference.prediction` the one that would remain if beta were known.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from stqmle import limits
from stqmle.errors import DataError, InputError, LimitError, ModelError, examples, warn
from stqmle.inference import prediction
from stqmle.output.significance import check_alpha
from stqmle.panel import Layout
from stqmle.results.fitted import (
    effect_errors,
    effects,
    fittedvalues,
    level_variances,
    split_regressors,
    split_residuals,
)
from stqmle.results.prediction_rows import (
    PredictionRows,
    locate_units,
    new_rows,
    steps_ahead,
    unit_columns,
)
from stqmle.results.state import State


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


def _future(state: State, newdata: Any, unit: Any, time: Any) -> tuple[PredictionRows, np.ndarray]:
    """Return the rows to forecast, and their distinct times after the last period, increasing.

    The rows' `periods` are positions among those times. Rows that cannot be forecast are refused.
    """
    if state.data.structure.time_effects:
        raise ModelError(
            "A model with time_effects=True cannot forecast, as future periods' effects are not "
            "known. Fit a trend or other regressors in their place."
        )
    layout = state.data.panel.layout
    steps = steps_ahead(state, newdata, time)
    if (steps <= 0).any():
        raise DataError(
            f"newdata has {np.count_nonzero(steps <= 0):,} rows that are not after the last "
            f"fitted period, {state.data.facts['last_period']}. Forecast only future periods; "
            "predict() gives the mean of any row, and fill_gaps() the gaps."
        )
    ahead, periods = np.unique(steps, return_inverse=True)
    reach = len(ahead)
    if state.data.structure.dependence.temporal and layout.times is None:
        reach = int(steps.max(initial=0))  # the errors are carried forward a period at a time
    if reach * len(layout.units) > limits.MAX_FORECAST_CELLS:
        raise LimitError(
            f"newdata reaches {reach:,} periods ahead, beyond "
            "stqmle.limits.MAX_FORECAST_CELLS. Check its time column; so far ahead, "
            "predict() gives the same values."
        )
    units = locate_units(state, newdata, unit)
    rows = replace(PredictionRows.read(state, newdata), units=units, periods=periods)
    return rows, ahead if len(ahead) else np.ones(1)


def _forecast(rows: PredictionRows, ahead: np.ndarray) -> np.ndarray:
    """Return each row's forecast: its mean, plus its unit's error carried to its time `ahead`."""
    state = rows.state
    paths = np.array(list(prediction.carried_forward(state.fit, split_residuals(state), ahead)))
    return rows.mean(np.where(rows.units < 0, np.nan, paths[rows.periods, rows.units]))


def forecast(state: State, newdata: Any, *, unit: Any = None, time: Any = None) -> pd.Series:
    """Forecast future periods, carrying the last period's errors forward.

    Parameters
    ----------
    newdata : DataFrame or xarray.Dataset
        Rows after the last fitted period, with the unit, the time and the regressors. Any
        units and periods will do, in any order; with a spatial lag, whole periods. After
        unevenly spaced dates, any later date will do.
    unit, time : array_like, optional
        Each row's unit and period, where `newdata` does not hold them.

    Returns
    -------
    Series

    Examples
    --------
    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
    >>> model = stqmle.qmle("lst ~ year + elevation + lat", df, time="year", coords=("x", "y"))
    >>> fit = model.fit()
    >>> future = df.query("year == 2019").head(2).assign(year=2020)
    >>> fit.forecast(future).round(2).tolist()
    [12.17, 13.67]
    """
    rows, ahead = _future(state, newdata, unit, time)
    return pd.Series(_forecast(rows, ahead), rows.index, name="forecast")


def get_forecast(
    state: State, newdata: Any, *, unit: Any = None, time: Any = None
) -> ForecastResults:
    """Return `forecast` with intervals for the observations.

    They allow for future random shocks and for the uncertainty of the coefficients, the spatial
    lag, unit effects and missing values, but not for that of lambda, gamma, rho and sigma2.

    Examples
    --------
    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
    >>> model = stqmle.qmle("lst ~ year + elevation + lat", df, time="year", coords=("x", "y"))
    >>> fit = model.fit()
    >>> future = df.query("year == 2019").head(2).assign(year=2020)
    >>> fit.get_forecast(future).summary_frame().round(2)
           mean  mean_se  mean_ci_lower  mean_ci_upper
    3600  12.17     0.78          10.63          13.70
    3601  13.67     0.78          12.14          15.21
    """
    rows, ahead = _future(state, newdata, unit, time)
    mean = _forecast(rows, ahead)
    variance = prediction.forecast_variances(state.fit, ahead)[rows.periods, rows.units]
    paths = prediction.carried_forward(state.fit, split_regressors(state), ahead)
    for step, loadings in enumerate(paths):
        now = np.flatnonzero(rows.periods == step)
        variance[now] += rows.take(now).variance(mean[now], loadings, rows.units[now])
    return ForecastResults(mean, variance, rows.index, state.covariance.df)


def fill_gaps(state: State, newdata: Any = None, alpha: float = 0.05) -> pd.DataFrame:
    """Predict the missing values of the response, such as pixels under cloud.

    Each prediction uses the regression and the values observed around the gap, in space and time.

    Parameters
    ----------
    newdata : DataFrame, optional
        The gaps to fill, with their regressors. By default all of them; those whose
        regressors the data do not give are NaN. So are those that need the effect of a period or
        category that is never observed.
    alpha : float
        The intervals cover ``1 - alpha`` of the unobserved values.

    Returns
    -------
    DataFrame
        The unit, the time, ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.

    Examples
    --------
    Hide two simulated values, as a cloud would, and recover them:

    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
    >>> df.loc[[1000, 1001], "lst"].round(2).tolist()
    [11.19, 13.05]
    >>> df.loc[[1000, 1001], "lst"] = float("nan")
    >>> model = stqmle.qmle("lst ~ year + elevation + lat", df, time="year", coords=("x", "y"))
    >>> fit = model.fit()
    >>> fit.fill_gaps().round(2)
        x  y  year   mean  mean_se  mean_ci_lower  mean_ci_upper
    0  10  1  2006  11.59     0.63          10.35          12.82
    1  11  1  2006  13.18     0.63          11.95          14.41
    """
    problem, layout = state.fit.problem, state.data.panel.layout
    gaps, n = problem.gaps.cells, problem.gaps.n_units
    if newdata is None:
        if trimmed := state.data.panel.n_trimmed_periods:
            warn(
                f"Periods at the start or end that have no observation ({trimmed:,}) are not in "
                "the model, and are not filled; forecast() reaches those at the end."
            )
        cells, known = gaps, ~np.isin(gaps, state.data.panel.terms.unknown)
        rows = PredictionRows.at_cells(state, cells, known, pd.RangeIndex(len(gaps)))
    else:
        newdata = new_rows(state, newdata)
        periods, units = layout.locate_periods(newdata), layout.locate_units(newdata)
        cells, rows = (
            periods * n + units,
            replace(PredictionRows.read(state, newdata), periods=periods),
        )
        if len(others := rows.index[~np.isin(cells, gaps)]):
            raise DataError(
                f"Rows {examples(others)} of newdata are not gaps of the fitted panel. Leave "
                "them out; forecast() covers future periods."
            )
    mean = variance = np.zeros(0)
    if len(cells):
        at = gaps.searchsorted(cells)
        mean = rows.mean(prediction.at_gaps(problem, split_residuals(state))[at])
        variance = rows.variance(mean, prediction.at_gaps(problem, split_regressors(state)), at)
        variance += prediction.latent_variances(state.fit)[1][at]
    table = PredictionResults(mean, variance, rows.index, state.covariance.df).summary_frame(alpha)
    return with_places(table, layout, cells)


def with_places(table: pd.DataFrame, layout: Layout, cells: np.ndarray) -> pd.DataFrame:
    """Return a table with a row for each of some `cells`, led by columns of their unit and time."""
    periods, units = np.divmod(cells, len(layout.units))
    where = unit_columns(layout, layout.units[units])
    if layout.calendar is not None:
        where[layout.time_name] = layout.periods[periods]
    return pd.concat([pd.DataFrame(where).set_axis(table.index), table], axis=1)


def _rows(state: State, exog: Any, transform: bool, unit: Any, time: Any) -> PredictionRows:
    """Return the rows to predict: those of `exog`, or if it is None the model's own."""
    if exog is not None:
        return PredictionRows.read(state, exog, transform).located(exog, unit, time)
    cells = state.data.observed_cells()
    return PredictionRows.at_cells(state, cells, cells >= 0, state.data.panel.rows.index)


def _mean(rows: PredictionRows) -> np.ndarray:
    """Return each row's mean response, with its unit's effect if the model has these."""
    state = rows.state
    return rows.mean(
        rows.by_unit(effects(state)) if state.data.structure.unit_effects.per_unit else 0.0
    )


def predict(
    state: State,
    exog: Any = None,
    transform: bool = True,
    *,
    newdata: Any = None,
    unit: Any = None,
    time: Any = None,
) -> pd.Series:
    """Predict the mean response from the regressors and any unit or time effects.

    To use the last period's residuals too, call `forecast`.

    With a spatial lag it is the reduced form, ``(I - delta W)^-1`` times that mean, and new data
    need a row for every unit in each of their periods.

    Parameters
    ----------
    exog : DataFrame or xarray.Dataset, optional
        New rows, with the formula's variables and, for effects or a lag, the unit and time.
        By default, the model's own rows. For a model built from arrays, rows of the design.
    transform : bool
        If False, `exog` is the design matrix itself.
    newdata : optional
        Another name for `exog`.
    unit, time : array_like, optional
        Each row's unit and period, where `exog` does not hold them.

    Returns
    -------
    Series
        NaN where a regressor is missing.

    Examples
    --------
    >>> import pandas as pd
    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
    >>> model = stqmle.qmle("lst ~ year + elevation + lat", df, time="year", coords=("x", "y"))
    >>> fit = model.fit()
    >>> new = pd.DataFrame({"year": 2010, "elevation": [0.5, 2.0], "lat": 40})
    >>> fit.predict(new).round(2)
    0    5.36
    1   -0.58
    Name: predicted, dtype: float64
    """
    if (exog := newdata if exog is None else exog) is None:
        if not state.data.structure.spatial_lag:
            return fittedvalues(state)
        mean = prediction.mean_response(state.fit.problem, state.fit.point, state.coefficients)
        return state.data.by_row(mean, "predicted")
    rows = _rows(state, exog, transform, unit, time)
    return pd.Series(_mean(rows), rows.index, name="predicted")


def get_prediction(
    state: State,
    exog: Any = None,
    transform: bool = True,
    *,
    newdata: Any = None,
    unit: Any = None,
    time: Any = None,
) -> PredictionResults:
    """Return `predict` with its standard errors and confidence intervals.

    Examples
    --------
    >>> import pandas as pd
    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
    >>> model = stqmle.qmle("lst ~ year + elevation + lat", df, time="year", coords=("x", "y"))
    >>> fit = model.fit()
    >>> new = pd.DataFrame({"year": 2010, "elevation": [0.5, 2.0], "lat": 40})
    >>> fit.get_prediction(new).summary_frame().round(2)
       mean  mean_se  mean_ci_lower  mean_ci_upper
    0  5.36     0.07           5.23           5.49
    1 -0.58     0.09          -0.76          -0.41
    """
    rows = _rows(state, newdata if exog is None else exog, transform, unit, time)
    mean = _mean(rows)
    if state.data.structure.unit_effects.per_unit:
        loadings, variances = effect_errors(state)
        variance = rows.variance(mean, loadings, rows.units) + variances[rows.units]
    else:
        variance = rows.variance(mean, None, rows.units)
    if state.latent_periods:
        table = level_variances(state)
        variance += table[rows.periods, rows.units % table.shape[1]]
    return PredictionResults(mean, variance, rows.index, state.covariance.df)
