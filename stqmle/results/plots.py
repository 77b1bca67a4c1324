"""Maps and charts of the results. Each takes `ax`, and returns the matplotlib figure.

The public functions take the results' `State`, and are methods of `STQMLEResults`. They reduce what
the user gave to one number for each unit or coefficient, which `stqmle.output.drawing` draws.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from stqmle.errors import DataError, InputError, check_choice
from stqmle.output import drawing
from stqmle.panel import Rows, as_frame
from stqmle.panel.data_arguments import by_unit, labelled, warn_of_no_value
from stqmle.panel.sources.tables import FrameTable, is_raster
from stqmle.results import fitted, hypotheses
from stqmle.results.advice.diagnostics import diagnostics
from stqmle.results.prediction_rows import new_rows
from stqmle.results.predictions import forecast
from stqmle.results.state import State

_NAMED = {"observed": "", "fitted": "Fitted", "resid": "Residual", "innovations": "Innovation"}
_NAMES = (*_NAMED, "forecast")
_NOWHERE = np.iinfo(np.int64).min  # the period of a row that is not in the model


def plot_map(
    state: State,
    values: Any = "resid",
    time: Any = None,
    *,
    since: Any = None,
    newdata: Any = None,
    label: str | None = None,
    diverging: bool | None = None,
    limits: tuple[float, float] | None = None,
    cmap: Any = None,
    ax: Any = None,
) -> Any:
    """Map one period, or the change between two.

    Parameters
    ----------
    values : str, Series, DataArray, dict or array_like
        "observed", "fitted", "resid", "innovations" or "forecast"; a column's name; values in the
        rows of the data or of `newdata`; values by unit, such as `unit_effects`; or a DataArray
        on the model's grid, with or without time.
    time : label, optional
        The period; by default the last.
    since : label, optional
        Map the change from this period to `time`.
    newdata : DataFrame, optional
        The rows to forecast, or those that `values` belong to.
    label : str, optional
        The colour bar's label.
    diverging : bool, optional
        Centre the colours on zero, as is the default for residuals and changes.
    limits : (float, float), optional
        The ends of the colour scale. By default, on a large map 1% of the values lie beyond.
    cmap, ax : optional
        As in matplotlib.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
    >>> model = stqmle.qmle("lst ~ year + elevation + lat", df, time="year", coords=("x", "y"))
    >>> fit = model.fit()
    >>> figure = fit.plot_map("resid", time=2010, label="Residual, °C")
    >>> change = fit.plot_map("observed", time=2019, since=2001)
    """
    panel, name = state.data.panel, getattr(values, "name", None) or "value"
    centred = since is not None or (isinstance(values, str) and values in ("resid", "innovations"))
    if isinstance(values, str) and (values in _NAMES or values not in panel.rows.table.names):
        name = f"{_NAMED.get(values, 'Forecast')} {state.data.ynames}".strip()
        values = _named_values(state, values, newdata)
    elif isinstance(values, str):
        name = values
    if is_raster(values):
        shown, title = _layer(state, values, time, since)
    else:
        shown, title = _rows(state, values, time, since, newdata)
    centred = centred if diverging is None else diverging
    ax = drawing.draw_map(panel.layout, shown, label or name, centred, ax, cmap, limits)
    return ax.set_title(drawing.plain(title)).figure


def _by_unit(state: State, values: Any, observed: Any = True) -> np.ndarray:
    """Return values that are constant in time, and warn if an `observed` unit has none."""
    by_label = by_unit(state.data.panel, values, "values")
    warn_of_no_value("values", by_label.index[by_label.isna() & observed], "are left blank")
    return drawing.numbers(by_label)


def _change(
    state: State,
    at: Callable[[int], np.ndarray],
    periods: np.ndarray,
    labels: pd.Series | None,
    time: Any,
    since: Any,
) -> tuple[np.ndarray, str]:
    """Return the map `at` one of the rows' `periods`, or the change between two, and its title.

    `labels` are the rows' times, if they are new rows.
    """
    layout = state.data.panel.layout

    def find(label: Any) -> tuple[int, str]:
        if labels is None or layout.elapsed is None:
            period = periods.max() if label is None else layout.period_position(label)
            return period, _period_name(state, period)
        # New uneven dates have numbers only among themselves.
        ahead = layout.steps_ahead({layout.time_name: labels.array})
        wanted = ahead[periods.argmax()]
        wanted = wanted if label is None else layout.steps_ahead({layout.time_name: [label]})[0]
        if not len(rows := np.flatnonzero((ahead == wanted) & (periods != _NOWHERE))):
            raise InputError(f"There is nothing to draw for {label}; the new rows lack that time.")
        return periods[rows[0]], labels.iloc[rows[:1]].astype(str).iloc[0]

    now, title = find(time)
    if since is None:
        return at(now), title
    then, earlier = find(since)
    return at(now) - at(then), f"{title} minus {earlier}"


def _rows(state: State, values: Any, time: Any, since: Any, newdata: Any) -> tuple[np.ndarray, str]:
    """Return each unit's value, given values by unit or for the rows of the data or `newdata`."""
    layout, rows = state.data.panel.layout, state.data.panel.rows
    if newdata is None:
        periods, units = np.divmod(rows.cell, len(layout.units))
        periods = np.where(rows.cell < 0, _NOWHERE, periods)
    else:
        newdata = new_rows(state, newdata)
        periods, units = layout.locate_periods(newdata), layout.locate_units(newdata)
        periods, rows = (
            np.where(units < 0, _NOWHERE, periods),
            Rows(FrameTable(as_frame(newdata)), units),
        )
    try:
        column, static = labelled(layout, rows).read(values, "values")
    except DataError as error:
        raise DataError(f"{error} For a forecast or other new rows, pass newdata=.") from None
    if static and since is not None:
        raise InputError("values does not change over time; leave out since.")
    if static:
        return _by_unit(state, values), ""
    numbers = drawing.numbers(column)

    def at(period: int) -> np.ndarray:
        shown = np.full(len(layout.units), np.nan)
        shown[units[periods == period]] = numbers[periods == period]
        if isinstance(values, pd.Series) and len(values) < len(numbers):
            observed = state.fit.problem.gaps.observed(period) if newdata is None else False
            warn_of_no_value("values", layout.units[np.isnan(shown) & observed], "are left blank")
        return shown

    new = newdata is not None and layout.calendar is not None
    labels = rows.table.column(layout.time_name) if new else None
    return _change(state, at, periods, labels, time, since)


def _layer(state: State, layer: Any, time: Any, since: Any) -> tuple[np.ndarray, str]:
    """Return a DataArray's value for each unit, in one period if it has several."""
    layout = state.data.panel.layout
    clock = getattr(layer, "coords", {}).get(layout.time_name)
    if clock is None or not clock.ndim:
        if time is not None or since is not None:
            raise InputError(f"values has no {layout.time_name!r}; leave out time and since.")
        return _by_unit(state, layer), ""
    periods = layout.locate_periods({layout.time_name: clock.values})

    def at(period: int) -> np.ndarray:
        if period not in periods:
            raise InputError(f"values has no layer for {_period_name(state, period)}.")
        chosen = layer.isel({clock.dims[0]: int(np.argmax(periods == period))})
        return _by_unit(state, chosen, state.fit.problem.gaps.observed(period))

    return _change(state, at, periods, pd.Series(clock.values), time, since)


def _named_values(state: State, name: str, newdata: Any) -> pd.Series:
    """Return the values, by row, that a name such as "resid" or "forecast" stands for."""
    check_choice("values", name, _NAMES)
    if (name == "forecast") != (newdata is not None):
        raise InputError("'forecast' needs newdata=, and the other names take none.")
    if name == "observed":
        return state.data.by_row(state.data.response())
    if name == "forecast":
        return forecast(state, newdata)
    if name == "fitted":
        return fitted.fittedvalues(state)
    return fitted.resid(state) if name == "resid" else fitted.innovations(state)


def _period_name(state: State, period: int) -> str:
    """Return a period's label for a title, given its position, which may be beyond the fit."""
    layout = state.data.panel.layout
    if 0 <= period < len(layout.periods):
        return layout.periods[[period]].astype(str)[0] if layout.calendar else ""
    if layout.calendar is None or layout.calendar.kind == "declared" or layout.elapsed is not None:
        return f"period {period + 1}"
    return layout.calendar.labels(np.array([period])).astype(str)[0]


def plot_groups(
    state: State,
    estimates: pd.Series,
    by: str | None = None,
    *,
    label: str | None = None,
    diverging: bool = True,
    limits: tuple[float, float] | None = None,
    cmap: Any = None,
    ax: Any = None,
) -> Any:
    """Map an estimate for each group, such as ``group_slopes("year")["coef"]``.

    Parameters
    ----------
    estimates : Series
        Indexed by group.
    by : str, optional
        The column of the groups; by default the name of the index. A unit that changes group
        is drawn in its last.
    label, diverging, limits, cmap, ax
        As in `plot_map`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=3)
    >>> formula = "lst ~ year * C(ecoregion) + elevation + lat"
    >>> model = stqmle.qmle(formula, df, time="year", coords=("x", "y"))
    >>> fit = model.fit()
    >>> figure = fit.plot_groups(fit.group_slopes("year")["coef"], label="Trend, °C a year")
    """
    panel = state.data.panel
    if not isinstance(estimates, pd.Series):
        raise InputError("estimates must be a Series by group, such as slopes['coef'].")
    cell, n = panel.rows.cell, len(panel.layout.units)
    column = panel.rows.table.column(by or estimates.index.name)
    groups = pd.Series(column.to_numpy(), cell)[cell >= 0].dropna()
    last, known = np.full(n, -1), groups.index.to_numpy()
    np.maximum.at(last, known % n, known)
    shown = estimates.reindex(groups[groups.index.isin(last)].reindex(last)).to_numpy(float)
    name = label or str(estimates.name)
    return drawing.draw_map(panel.layout, shown, name, diverging, ax, cmap, limits).figure


def plot_coefficients(
    state: State, which: Any = None, *, alpha: float = 0.05, label: str = "Estimate", ax: Any = None
) -> Any:
    """Plot estimates with their intervals, marking those that are significant.

    Significance is judged after adjusting for the false discovery rate.

    Parameters
    ----------
    which : DataFrame, str or sequence of str, optional
        A table from `group_slopes`, which is sorted; or terms or coefficients, which are then
        the family of tests. By default, every regression coefficient.
    alpha : float
        The false discovery rate, and the intervals cover ``1 - alpha``.
    label : str
        The name of the horizontal axis.
    ax : optional
        As in matplotlib.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=3)
    >>> formula = "lst ~ year * C(ecoregion) + elevation + lat"
    >>> model = stqmle.qmle(formula, df, time="year", coords=("x", "y"))
    >>> fit = model.fit()
    >>> figure = fit.plot_coefficients(fit.group_slopes("year"), label="Trend, °C a year")
    """
    if isinstance(which, pd.DataFrame):
        table = which.sort_values("coef", ascending=False)
    else:
        adjusted = hypotheses.adjust_pvalues(state, subset=which)
        table = hypotheses.summary_frame(state).iloc[: state.k].set_axis(state.data.xnames)
        table = table.loc[adjusted.index].assign(pvalue_fdr=adjusted)
    drawn = hypotheses.tidy_table(
        state, table["coef"].to_numpy(), table["std_err"].to_numpy(), table.index, alpha
    )
    return drawing.draw_intervals(
        drawn.assign(pvalue_fdr=table["pvalue_fdr"].to_numpy()), alpha, label, ax
    ).figure


def plot_diagnostics(state: State, ax: Any = None) -> Any:
    """Plot three checks of the model of the errors; `stqmle.Diagnostics` explains the figures.

    They show whether the innovations are normal, whether their variance depends on the number of
    neighbours, and how clustered standard errors compare with those that trust the model.

    Parameters
    ----------
    ax : sequence of three matplotlib axes, optional

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
    >>> model = stqmle.qmle("lst ~ year + elevation + lat", df, time="year", coords=("x", "y"))
    >>> fit = model.fit()
    >>> figure = fit.plot_diagnostics()
    """
    scale = state.fit.problem.scale[state.data.panel.rows.cell % len(state.fit.problem.scale)]
    innovations = (fitted.innovations(state) * scale).dropna().to_numpy()
    return drawing.draw_diagnostics(innovations, diagnostics(state), ax).figure
