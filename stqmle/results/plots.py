"""Maps and charts of the results."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from stqmle.errors import InputError, check_choice, examples
from stqmle.output import drawing
from stqmle.results.hypotheses import Hypotheses
from stqmle.results.predictions import Predictions
from stqmle.weights import match_labels

_NAMED = {"observed": "", "fitted": "Fitted", "resid": "Residual", "innovations": "Innovation"}


class Plots(Hypotheses, Predictions):
    """The plots of `STQMLEResults`. Each takes `ax`, and returns the matplotlib figure."""

    def _cells(self, values: Any, newdata: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the period and unit of each of some values by row."""
        panel = self.model.panel
        if newdata is not None:
            where = panel.layout.locate_periods(newdata), panel.layout.locate_units(newdata)
            index = getattr(newdata, "index", None)
        else:
            where, index = np.divmod(panel.rows.cell, len(panel.layout.units)), panel.rows.index
        shuffled = isinstance(values, pd.Series) and not (
            index is None or values.index.equals(index)
        )
        if shuffled or np.shape(values) != where[0].shape:
            raise InputError(
                "values must be a Series by unit, or have the rows of the model's data or of "
                "newdata. For a forecast, pass newdata=."
            )
        return where

    def plot_map(
        self,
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
        values : str, Series or array_like
            "observed", "fitted", "resid", "innovations" or "forecast"; values in the rows of the
            data or of `newdata`; or a Series by unit, such as `unit_effects`.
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
        """
        layout, name = self.model.panel.layout, getattr(values, "name", None) or "value"
        centred = since is not None or (
            isinstance(values, str) and values in ("resid", "innovations")
        )
        if isinstance(values, str):
            name = f"{_NAMED.get(values, 'Forecast')} {self.model.endog_names}".strip()
            values = self._named_values(values, newdata)
        title, shown = "", np.full(len(layout.units), np.nan)
        if (
            newdata is None
            and isinstance(values, pd.Series)
            and len(values) < len(self.model.panel.rows.cell)
        ):
            at = match_labels(layout.units, values.index)
            if (at < 0).any() or values.index.names != layout.units.names:
                raise InputError(
                    f"values is not indexed by the model's units, {examples(layout.units.names)}. "
                    "For a forecast or other rows, pass newdata=."
                )
            shown[at] = values
        else:
            periods, units = self._cells(values, newdata)
            now = periods.max() if time is None else layout.period_position(time)
            numbers, title = np.asarray(values, dtype=float), self._period_name(now)
            shown[units[periods == now]] = numbers[periods == now]
            if since is not None:
                then, before = layout.period_position(since), np.full(len(shown), np.nan)
                before[units[periods == then]] = numbers[periods == then]
                shown, title = shown - before, f"{title} minus {self._period_name(then)}"
        centred = centred if diverging is None else diverging
        ax = drawing.draw_map(layout, shown, label or name, centred, ax, cmap, limits)
        return ax.set_title(drawing.plain(title)).figure

    def _named_values(self, name: str, newdata: Any) -> pd.Series:
        check_choice("values", name, (*_NAMED, "forecast"))
        if (name == "forecast") != (newdata is not None):
            raise InputError("'forecast' needs newdata=, and the other names take none.")
        if name == "observed":
            return self.model._response()
        if name == "forecast":
            return self.forecast(newdata)
        return self.fittedvalues if name == "fitted" else getattr(self, name)

    def _period_name(self, period: int) -> str:
        layout = self.model.panel.layout
        if 0 <= period < len(layout.periods):
            return layout.periods[[period]].astype(str)[0] if layout.calendar else ""
        if layout.calendar is None or layout.calendar.kind == "declared":
            return f"period {period + 1}"
        return layout.calendar.labels(np.array([period])).astype(str)[0]

    def plot_groups(
        self,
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
        """
        panel = self.model.panel
        if not isinstance(estimates, pd.Series):
            raise InputError("estimates must be a Series by group, such as slopes['coef'].")
        cell, n = panel.rows.cell, len(panel.layout.units)
        groups = pd.Series(panel.rows.column(by or estimates.index.name), cell)[cell >= 0].dropna()
        last, known = np.full(n, -1), groups.index.to_numpy()
        np.maximum.at(last, known % n, known)
        shown = estimates.reindex(groups[groups.index.isin(last)].reindex(last)).to_numpy(float)
        name = label or str(estimates.name)
        return drawing.draw_map(panel.layout, shown, name, diverging, ax, cmap, limits).figure

    def plot_coefficients(
        self, which: Any = None, *, alpha: float = 0.05, label: str = "Estimate", ax: Any = None
    ) -> Any:
        """Plot estimates with their intervals, marking those that survive the FDR adjustment.

        Parameters
        ----------
        which : DataFrame, str or sequence of str, optional
            A table from `group_slopes`, which is sorted; or terms or coefficients, which are then
            the family of tests. By default all of beta.
        alpha : float
            The false discovery rate, and one less the intervals' level.
        label : str
            The name of the horizontal axis.
        ax : optional
            As in matplotlib.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if isinstance(which, pd.DataFrame):
            table = which.sort_values("coef", ascending=False)
        else:
            adjusted = self.adjust_pvalues(subset=which)
            table = self.summary_frame().iloc[: self._k].set_axis(self.model.exog_names)
            table = table.loc[adjusted.index].assign(pvalue_fdr=adjusted)
        drawn = self._table(
            table["coef"].to_numpy(), table["std_err"].to_numpy(), table.index, alpha
        )
        return drawing.draw_intervals(
            drawn.assign(pvalue_fdr=table["pvalue_fdr"].to_numpy()), alpha, label, ax
        ).figure
