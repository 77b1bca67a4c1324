"""Predictions that use the errors too: of future periods, and of the gaps."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stqmle import limits
from stqmle.errors import DataError, LimitError, ModelError, examples, warn
from stqmle.inference import prediction
from stqmle.results.means.intervals import ForecastResults, PredictionResults
from stqmle.results.means.rows import (
    Rows,
    locate_units,
    new_rows,
    split_regressors,
    split_residuals,
    steps_ahead,
    unit_columns,
)
from stqmle.results.state import State


def _future(state: State, newdata: Any, unit: Any, time: Any) -> tuple[Rows, np.ndarray]:
    """Return rows, and the increasing times after the last period that their `periods` index."""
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
    rows = replace(Rows.read(state, newdata), units=units, periods=periods)
    return rows, ahead if len(ahead) else np.ones(1)


def _forecast(rows: Rows, ahead: np.ndarray) -> np.ndarray:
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
        rows = Rows.at_cells(state, cells, known, pd.RangeIndex(len(gaps)))
    else:
        newdata = new_rows(state, newdata)
        periods, units = layout.locate_periods(newdata), layout.locate_units(newdata)
        cells, rows = periods * n + units, replace(Rows.read(state, newdata), periods=periods)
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
    where = unit_columns(layout, layout.units[cells % n])
    if layout.calendar is not None:
        where[layout.time_name] = layout.periods[cells // n]
    return pd.concat([pd.DataFrame(where).set_axis(rows.index), table], axis=1)
