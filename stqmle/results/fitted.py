"""What a fit says of its own data: fitted values, residuals, and unit and time effects.

Each function takes the results' `State`. Those with examples are properties of `STQMLEResults`, in
the user's rows and labels. The rest give arrays over the N units and T periods, on the data's
scale, for those and for predictions. They are remembered in the state, so they outlive the data.

Time effects, here *levels*, are held in one of two ways. They are coefficients of columns at the
start of X, or in a long record they are *latent*, and are then recovered from the residuals as unit
effects are. An effect that comes from the residuals moves with an error in beta. With
``cov(beta) = L L'``, its *loadings* are the same effect computed from the columns ``X L``.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
import scipy.sparse as sp

from stqmle.core.variants.time_effects import column_coding
from stqmle.design.matrix import Design
from stqmle.design.products import period_grams
from stqmle.inference import prediction
from stqmle.inference.fit import raw_columns
from stqmle.inference.innovations import Task, innovation_panel
from stqmle.panel import Layout
from stqmle.results.state import NotAvailableError, State


def _unit_levels(state: State) -> np.ndarray | float:
    """Return the (N,) unit effects, or 0 if the model has none."""
    return effects(state) if state.data.structure.unit_effects.per_unit else 0.0


def _with_response(state: State) -> Design:
    """Return the fitted values less any unit effects, and the response, as two columns."""
    both = np.outer(state.coefficients, [1, 0])
    columns = raw_columns(state.fit.problem, both, np.array([0.0, 1.0]))
    if (latent := latent_levels(state)) is None:
        return columns
    return prediction.with_levels(columns, np.outer(np.nan_to_num(latent), [1, 0]))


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
    if "rsquared" not in state.memo and (task := rsquared_task(state)):
        columns, add_up = task
        remember_rsquared(state, columns.sweep_in_threads(add_up))
    return state.memo["rsquared"]


def rsquared_task(state: State) -> Task | None:
    """Return the pass over the data that R-squared still needs; None if it is now remembered.

    The summary runs it within the pass of its checks, and gives the result to `remember_rsquared`.
    """
    if "rsquared" in state.memo:
        return None
    if (products := _products_from_fit(state)) is not None:
        remember_rsquared(state, products)
        return None
    columns, shift = _with_response(state), np.outer(_unit_levels(state), [1, 0])
    first = columns.period(0) + shift
    centre = first[columns.gaps.observed(0)].mean(axis=0)  # against cancellation
    return columns, partial(_products, shift - centre)


def remember_rsquared(state: State, products: np.ndarray) -> None:
    """Keep R-squared, given the 3 x 3 sums of products of a constant, the fitted values and y."""
    sums = products[0, 1:]
    (ff, fy), (_, yy) = products[1:, 1:] - np.outer(sums, sums) / products[0, 0]
    state.memo["rsquared"] = float(fy**2 / (ff * yy)) if ff > 1e-20 * yy else 0.0


def _products_from_fit(state: State) -> np.ndarray | None:
    """Return the 3 x 3 products of a constant, the fitted values and y, without a pass; or None.

    In a complete, unweighted panel with an intercept and no effects, all three are combinations of
    the orthonormalised design ``[Q r]``, whose products the fit has kept. Q's first column is the
    constant, so leaving it out of the other two centres them.
    """
    problem, structure = state.fit.problem, state.data.structure
    regression, subterms = problem.regression, problem.terms.subterms
    has_intercept = bool(subterms) and not subterms[0].factors
    has_effects = structure.unit_effects.per_unit or structure.time_effects
    if has_effects or not has_intercept or len(problem.gaps) or np.ptp(problem.scale):
        return None
    if regression.design.recall(None) is None:
        return None
    combinations = np.zeros((len(regression.offset) + 1, 3))
    combinations[0, 0] = 1.0
    combinations[1:-1, 1] = (regression.triangle @ state.coefficients)[1:]
    combinations[1:, 2] = np.append(regression.offset[1:], 1.0)
    stacks = period_grams(regression.design.times_matrix(combinations))
    return np.sum([stack.dense().sum(axis=0) for stack in stacks], axis=0)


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
        raise NotAvailableError("The model has no unit effects. Build it with unit_effects=True.")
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
        raise NotAvailableError("The model has no time effects. Build it with time_effects=True.")
    return pd.Series(levels(state), layout_of(state).periods, name="effect", copy=True)


# The effects as arrays, with what predictions need to know of their errors.


def split_residuals(state: State) -> prediction.Decomposition:
    """Return the residuals as unit effects and errors."""
    return prediction.split_residuals(state.fit.problem, state.fit.point, state.coefficients)


def split_regressors(state: State) -> prediction.Decomposition:
    """Return how the parts of `split_residuals` move with the coefficients' errors."""
    return prediction.split_regressors(state.fit, np.nan_to_num(state.covariance.beta_root))


def effects(state: State) -> np.ndarray:
    """Return the (N,) unit effects: fixed ones, or the best linear predictions of random ones."""
    return state.remember("effects", lambda: split_residuals(state).effects)


def effect_errors(state: State) -> tuple[np.ndarray, np.ndarray]:
    """Return the effects' loadings on beta, and their variances given beta."""

    def compute() -> tuple[np.ndarray, np.ndarray]:
        return split_regressors(state).effects, prediction.effect_variances(state.fit)

    return state.remember("effect_errors", compute)


def layout_of(state: State) -> Layout:
    """Return the labels of the units and periods, which are remembered if the data are gone."""
    return state.memo.get("layout") or state.data.panel.layout


def _period_coding(state: State) -> np.ndarray:
    """Return the T x m values of the m time columns in each period; NaN in one without data.

    Multiplied by those columns' coefficients, it gives each period's effect.
    """

    def compute() -> np.ndarray:
        structure, gaps = state.data.structure, state.fit.problem.gaps
        seen = gaps.periods_seen()
        if not structure.time_effects:
            return np.zeros((gaps.n_periods, 0))
        coding = column_coding(seen, gaps.n_periods, structure.unit_effects.periods_lost)
        return np.where(np.isin(np.arange(len(coding)), seen)[:, None], coding, np.nan)

    return state.remember("period_coding", compute)


def latent_levels(state: State) -> np.ndarray | None:
    """Return the (T,) time effects if they are latent, with NaN where nothing was observed."""

    def compute() -> np.ndarray:
        gaps, levels = state.fit.problem.gaps, np.asarray(split_residuals(state).levels)
        return np.where(gaps.per_period() < gaps.n_units, levels, np.nan)

    return state.remember("levels", compute) if state.latent_periods else None


def levels(state: State) -> np.ndarray:
    """Return the (T,) time effects, with NaN where nothing was observed."""
    if (latent := latent_levels(state)) is not None:
        return latent
    coding = _period_coding(state)
    return coding @ state.coefficients[: coding.shape[1]]


def level_root(state: State) -> np.ndarray:
    """Return the T rows that extend `Covariance.beta_root` to the periods' effects.

    The effects' covariance with the coefficients is this times ``beta_root.T``.
    """
    if state.latent_periods:
        return state.remember("level_root", lambda: -np.asarray(split_regressors(state).levels))
    coding = sp.csr_array(np.nan_to_num(_period_coding(state)))
    return coding @ state.covariance.beta_root[: coding.shape[1]]


def level_variances(state: State) -> np.ndarray:
    """Return what latent time effects add to a mean's variance given beta, as T x N or T x 1."""
    return state.remember("level_variances", lambda: prediction.level_variances(state.fit))


def keep_effects(state: State) -> None:
    """Remember what prediction needs to know of any effects, before the data go."""
    structure = state.data.structure
    if structure.unit_effects.per_unit:
        effects(state)
        if not structure.spatial_lag:  # with a lag, no prediction outlives W
            effect_errors(state)
    if structure.time_effects:
        levels(state)
    if state.latent_periods and not structure.spatial_lag:
        level_root(state)
        level_variances(state)
    if structure.unit_effects.per_unit or structure.time_effects:
        state.memo["layout"] = layout_of(state)
