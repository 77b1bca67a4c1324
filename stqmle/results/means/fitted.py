"""Fitted values, residuals, effects and predictions."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stqmle.design.matrix import Design
from stqmle.errors import InputError
from stqmle.inference import prediction
from stqmle.inference.innovations import innovation_panel
from stqmle.results.means.intervals import PredictionResults
from stqmle.results.means.rows import (
    Rows,
    effect_errors,
    effects,
    latent_levels,
    layout_of,
    level_variances,
    levels,
)
from stqmle.results.state import State


class _NoEffects(InputError, AttributeError):
    """Also an AttributeError, so that ``hasattr`` and inspection work."""


def _unit_levels(state: State) -> np.ndarray | float:
    return effects(state) if state.data.structure.unit_effects.per_unit else 0.0


def _with_response(state: State) -> Design:
    """Return the fitted values less any unit effects, and the response, as two columns."""
    both = np.outer(state.coefficients, [1, 0])
    columns = prediction.raw_columns(state.fit.problem, both, np.array([0.0, 1.0]))
    if (found := latent_levels(state)) is None:
        return columns
    return prediction.with_levels(columns, np.outer(np.nan_to_num(found), [1, 0]))


def fitted_panel(state: State) -> np.ndarray:
    """Return the T x N fitted values, with placeholders in the gaps."""
    return _with_response(state).times_matrix(np.array([1.0, 0.0])).to_array() + _unit_levels(state)


def fittedvalues(state: State) -> pd.Series:
    """The fitted value of each row of the data, or NaN where the response was not observed.

    It is ``X beta``, plus any unit or time effects and any spatial lag ``delta W y``.

    Examples
    --------
    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
    >>> model = stqmle.qmle("lst ~ year + elevation + lat", df, time="year", coords=("x", "y"))
    >>> fit = model.fit()
    >>> fit.fittedvalues.head(3).round(2).tolist()
    [12.38, 13.34, 16.38]
    """
    return state.data.by_row(fitted_panel(state), "fitted")


def resid(state: State) -> pd.Series:
    """The residuals, which are the response minus `fittedvalues`.

    They estimate the errors u, so they are still correlated in space and time.

    Examples
    --------
    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
    >>> model = stqmle.qmle("lst ~ year + elevation + lat", df, time="year", coords=("x", "y"))
    >>> fit = model.fit()
    >>> fit.resid.head(3).round(2).tolist()
    [-0.46, 1.75, 0.4]
    """
    return state.data.by_row(state.fit.errors.to_array() / state.fit.problem.scale, "resid")


def innovations(state: State) -> pd.Series:
    """The residuals with their dependence on neighbours and on the past removed.

    They estimate v, and are uncorrelated if the model is right.

    The first period has no period before it. Its residuals are decorrelated by the symmetric
    square root of their inverse covariance, or are NaN with ``initial="conditional"``.

    Examples
    --------
    They vary less than the residuals, part of which neighbours and the past explain:

    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
    >>> model = stqmle.qmle("lst ~ year + elevation + lat", df, time="year", coords=("x", "y"))
    >>> fit = model.fit()
    >>> round(float(fit.innovations.std()), 2), round(float(fit.resid.std()), 2)
    (0.78, 1.15)
    """
    return state.data.by_row(innovation_panel(state.fit), "innovations")


def rsquared(state: State) -> float:
    """The squared correlation of `fittedvalues` and the response, unweighted.

    It describes the mean alone, so a model with a higher likelihood may have a lower value.

    Examples
    --------
    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
    >>> model = stqmle.qmle("lst ~ year + elevation + lat", df, time="year", coords=("x", "y"))
    >>> fit = model.fit()
    >>> round(fit.rsquared, 3)
    0.96
    """

    def compute() -> float:
        columns, shift = _with_response(state), np.outer(_unit_levels(state), [1, 0])
        first = columns.period(0) + shift
        centre = first[columns.gaps.observed(0)].mean(axis=0)  # against cancellation
        products = columns.sweep_in_threads(partial(_products, shift - centre))
        (ff, fy), (_, yy) = products[1:, 1:] - np.outer(*[products[0, 1:]] * 2) / products[0, 0]
        return float(fy**2 / (ff * yy)) if ff > 1e-20 * yy else 0.0

    return state.remember("rsquared", compute)


def _products(shift: np.ndarray, columns: Design, periods: range) -> np.ndarray:
    """Return the sums of products of one and the shifted columns, over the observed cells."""
    total = np.zeros((3, 3))
    for some, block in columns.blocks(periods):
        rows = np.ones((3, *block.shape[:2]))
        np.add(block.transpose(2, 0, 1), shift.T[:, None], out=rows[1:])
        if len(columns.gaps):
            rows *= columns.gaps.observed_in(some)
        total += [[np.vdot(a, b) for b in rows] for a in rows]
    return total


def unit_effects(state: State) -> pd.Series:
    """Each unit's effect.

    A fixed one is the unit's mean where the regressors are zero, and includes the effect of any
    regressor that is constant in time. A random one is its best linear prediction, which is shrunk
    towards zero.

    Examples
    --------
    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
    >>> model = stqmle.qmle("lst ~ 1", df, time="year", coords=("x", "y"), unit_effects=True)
    >>> fit = model.fit()
    >>> fit.unit_effects.head(3).round(1)
    x  y
    3  7     7.1
       8     6.2
    4  4    10.9
    Name: effect, dtype: float64
    """
    if not state.data.structure.unit_effects.per_unit:
        raise _NoEffects("The model has no unit effects. Build it with unit_effects=True.")
    return pd.Series(effects(state), layout_of(state).units, name="effect", copy=True)


def time_effects(state: State) -> pd.Series:
    """Each period's effect; NaN for a period without data.

    It includes the effect of any regressor that depends on the period alone, such as a trend.
    Beside fixed unit effects, which hold the overall level, they sum to zero.

    Examples
    --------
    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
    >>> formula = "lst ~ elevation + lat"
    >>> model = stqmle.qmle(formula, df, time="year", coords=("x", "y"), time_effects=True)
    >>> fit = model.fit()
    >>> fit.time_effects.head(3).round(2)
    year
    2001    39.32
    2002    39.37
    2003    39.36
    Name: effect, dtype: float64
    """
    if not state.data.structure.time_effects:
        raise _NoEffects("The model has no time effects. Build it with time_effects=True.")
    return pd.Series(levels(state), layout_of(state).periods, name="effect", copy=True)


def _rows(state: State, exog: Any, transform: bool, unit: Any, time: Any) -> Rows:
    if exog is not None:
        return Rows.read(state, exog, transform).located(exog, unit, time)
    cells = state.data.observed_cells()
    return Rows.at_cells(state, cells, cells >= 0, state.data.panel.rows.index)


def _mean(rows: Rows) -> np.ndarray:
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
