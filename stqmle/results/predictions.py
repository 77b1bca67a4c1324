"""Fitted values, predictions, forecasts and gap filling, in the user's rows and labels."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from stqmle import limits
from stqmle.core.problem import Problem
from stqmle.design.sparse_rows import sparse_design
from stqmle.errors import DataError, InputError, LimitError, examples
from stqmle.inference import prediction
from stqmle.inference.innovations import innovation_panel
from stqmle.panel import Layout
from stqmle.panel.tables import is_raster
from stqmle.results.base import Estimates
from stqmle.results.means.intervals import ForecastResults, PredictionResults


class _NoEffects(InputError, AttributeError):
    """Also an AttributeError, so that ``hasattr`` and inspection work."""


class Predictions(Estimates):
    """The predictions of `STQMLEResults`."""

    @property
    def fittedvalues(self) -> pd.Series:
        """``X beta`` plus any unit effects, in the caller's rows; NaN in gaps."""
        mean = prediction.raw_columns(self.model._problem, self.params[: self._k]).to_array()
        if self.model.options["unit_effects"]:
            mean += self._effects()
        return self.model._by_row(mean, "fitted")

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`: the estimate of u."""
        return self.model._by_row(self._fit.errors.to_array() / self._fit.problem.scale, "resid")

    @property
    def innovations(self) -> pd.Series:
        """The estimate of v, which is white noise if the model is right.

        The first period has no period before it. It is whitened with the symmetric root of its
        stationary precision, or is NaN with ``initial="conditional"``.
        """
        return self.model._by_row(innovation_panel(self._fit), "innovations")

    def _residuals(self) -> prediction.Split:
        beta = self.params[: self._k]
        return prediction.split_residuals(self.model._problem, self._estimate.theta, beta)

    def _regressors(self) -> prediction.Split:
        return prediction.split_regressors(self._fit, np.nan_to_num(self._covariance.beta_root))

    def _effects(self) -> np.ndarray:
        return self._remember("effects", lambda: self._residuals().effects)

    def _effect_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the effects' loadings on beta, and their variances given beta."""

        def compute() -> tuple[np.ndarray, np.ndarray]:
            variances = prediction.nuisance_variances(self._fit)[0]
            assert variances is not None
            return self._regressors().effects, variances / self._fit.problem.scale**2

        return self._remember("effect_errors", compute)

    def _layout(self) -> Layout:
        return self._memo.get("layout") or self.model.panel.layout

    @property
    def unit_effects(self) -> pd.Series:
        """Each unit's mean where the regressors are zero; it includes the absorbed columns."""
        if not self.model.options["unit_effects"]:
            raise _NoEffects("The model has no unit effects. Build it with unit_effects=True.")
        return pd.Series(self._effects(), self._layout().units, name="effect", copy=True)

    def _design(self, newdata: Any) -> tuple[sp.csr_array, np.ndarray, pd.Index]:
        """Return the sparse rows of X, NaN or 0 for whether each is known, and their index."""
        rows, valid, index = self.model._spec.matrix(newdata)
        return sp.csr_array(rows)[:, self.model._kept], np.where(valid, 0.0, np.nan), index

    def _beta_variance(self, rows: Any, loadings: Any = None, at: Any = None) -> np.ndarray:
        root = self._covariance.beta_root
        variance = prediction.mean_variance(rows, np.nan_to_num(root), loadings, at)
        lacking = np.isnan(root).any(axis=1)
        if lacking.any():
            variance[(abs(rows) @ lacking > 0) | (loadings is not None)] = np.nan
        return variance

    def _units(self, newdata: Any, unit: Any) -> np.ndarray:
        """Return each row's unit. The masked cells of a raster, and they alone, may get -1."""
        layout = self._layout()
        if unit is not None:
            return layout.locate_units(_unit_columns(layout, unit))
        return layout.locate_units(newdata, strict=not is_raster(newdata))

    def predict(
        self, exog: Any = None, transform: bool = True, *, newdata: Any = None, unit: Any = None
    ) -> pd.Series:
        """Return the regression mean, with any unit effects. `forecast` adds the error dynamics.

        Parameters
        ----------
        exog : DataFrame or xarray.Dataset, optional
            New rows, with the formula's variables and, for unit effects, the unit. By default,
            the model's own rows. For a model built from arrays, rows of the design matrix.
        transform : bool
            If False, `exog` is the design matrix itself.
        newdata : optional
            Another name for `exog`.
        unit : array_like, optional
            Each row's unit, where `exog` does not hold it.

        Returns
        -------
        Series
            NaN where a regressor is missing.
        """
        if (exog := newdata if exog is None else exog) is None:
            return self.fittedvalues
        rows, unknown, index = self._design(exog) if transform else self._given(exog)
        mean = rows @ self.params[: self._k] + unknown
        if self.model.options["unit_effects"]:
            mean += _by_unit(self._effects(), self._units(exog, unit))
        return pd.Series(mean, index, name="predicted")

    def _given(self, exog: Any) -> tuple[sp.csr_array, np.ndarray, pd.Index]:
        rows = sp.csr_array(exog if sp.issparse(exog) else np.atleast_2d(np.asarray(exog, float)))
        if rows.shape[1] != self._k:
            raise DataError(f"exog has {rows.shape[1]} columns; give the design's {self._k}.")
        index = exog.index if isinstance(exog, pd.DataFrame) else pd.RangeIndex(rows.shape[0])
        return rows, np.zeros(len(index)), index

    def get_prediction(
        self, exog: Any = None, transform: bool = True, *, newdata: Any = None, unit: Any = None
    ) -> PredictionResults:
        """Return `predict` with its standard errors and confidence intervals."""
        effects = self.model.options["unit_effects"]
        if (exog := newdata if exog is None else exog) is None:
            cells = self.model._observed_rows()
            rows = sparse_design(self.model.panel.terms, cells.clip(0))[:, self.model._kept]
            unknown, index = np.where(cells >= 0, 0.0, np.nan), self.model.panel.rows.index
            units = cells % self.model.panel.terms.n_units
        else:
            rows, unknown, index = self._design(exog) if transform else self._given(exog)
            units = self._units(exog, unit) if effects else np.zeros(0, dtype=int)
        mean = rows @ self.params[: self._k] + unknown
        if effects:
            loadings, variances = self._effect_errors()
            mean += _by_unit(self._effects(), units)
            variance = self._beta_variance(rows, loadings, units) + variances[units]
        else:
            variance = self._beta_variance(rows)
        return PredictionResults(mean, variance + 0 * mean, index, self._covariance.df)

    def _future(self, newdata: Any, unit: Any, time: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's unit, and how many periods it lies after the first future one."""
        layout = self.model.panel.layout
        when = newdata if time is None else {layout.time_name: pd.Index(time)}
        steps = layout.locate_periods(when) - len(layout.periods)
        if (steps < 0).any():
            raise DataError(
                f"newdata has {np.count_nonzero(steps < 0):,} rows that are not after the last "
                f"fitted period, {self.model._facts['last_period']}. Forecast only future periods; "
                "predict() gives the mean of any row, and fill_gaps() the gaps."
            )
        if (steps.max(initial=0) + 1) * len(layout.units) > limits.MAX_FORECAST_CELLS:
            raise LimitError(
                f"newdata reaches {steps.max() + 1:,} periods ahead, beyond "
                "stqmle.limits.MAX_FORECAST_CELLS. Check its time column; so far ahead, "
                "predict() gives the same values."
            )
        return self._units(newdata, unit), steps

    def _forecast(self, newdata: Any, units: np.ndarray, steps: np.ndarray) -> tuple[Any, ...]:
        rows, unknown, index = self._design(newdata)
        horizon = steps.max(initial=0) + 1
        paths = np.array(list(prediction.carried_forward(self._fit, self._residuals(), horizon)))
        return (
            rows,
            rows @ self.params[: self._k]
            + unknown
            + np.where(units < 0, np.nan, paths[steps, units]),
            index,
        )

    def forecast(self, newdata: Any, *, unit: Any = None, time: Any = None) -> pd.Series:
        """Forecast future periods, carrying the last period's errors forward.

        Parameters
        ----------
        newdata : DataFrame or xarray.Dataset
            Rows after the last fitted period, with the unit, the time and the regressors. Any
            units and periods will do, in any order.
        unit, time : array_like, optional
            Each row's unit and period, where `newdata` does not hold them.

        Returns
        -------
        Series
        """
        _, mean, index = self._forecast(newdata, *self._future(newdata, unit, time))
        return pd.Series(mean, index, name="forecast")

    def get_forecast(self, newdata: Any, *, unit: Any = None, time: Any = None) -> ForecastResults:
        """Return `forecast` with intervals for the observations.

        They include future innovations and the uncertainty of beta, unit effects and gaps, but
        not that of the dependence parameters.
        """
        units, steps = self._future(newdata, unit, time)
        rows, mean, index = self._forecast(newdata, units, steps)
        horizon = steps.max(initial=0) + 1
        variance = prediction.forecast_variances(self._fit, horizon)[steps, units]
        paths = prediction.carried_forward(self._fit, self._regressors(), horizon)
        for step, loadings in enumerate(paths):
            now = np.flatnonzero(steps == step)
            variance[now] += self._beta_variance(rows[now], loadings, units[now])
        return ForecastResults(mean, variance + 0 * mean, index, self._covariance.df)

    def fill_gaps(self, newdata: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Predict the response in the gaps from the regression and all that is observed.

        Parameters
        ----------
        newdata : DataFrame, optional
            The gaps to fill, with their regressors. By default all of them; those whose
            regressors the data do not give are NaN.
        alpha : float
            The intervals cover ``1 - alpha`` of the unobserved values.

        Returns
        -------
        DataFrame
            The unit, the time, ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.
        """
        problem, layout = self.model._problem, self.model.panel.layout
        gaps, n = problem.gaps.cells, problem.gaps.n_units
        if newdata is None:
            cells, index = gaps, pd.RangeIndex(len(gaps))
            rows = sparse_design(self.model.panel.terms, cells)[:, self.model._kept]
            unknown = np.where(np.isin(cells, self.model.panel.terms.unknown), np.nan, 0.0)
        else:
            cells = layout.locate_periods(newdata) * n + layout.locate_units(newdata)
            rows, unknown, index = self._design(newdata)
            if len(others := index[~np.isin(cells, gaps)]):
                raise DataError(
                    f"Rows {examples(others)} of newdata are not gaps of the fitted panel. Leave "
                    "them out; forecast() covers future periods."
                )
        mean, variance = rows @ self.params[: self._k] + unknown, unknown.copy()
        if len(cells):
            at = gaps.searchsorted(cells)
            mean += prediction.at_gaps(problem, self._residuals())[at]
            variance += self._beta_variance(
                rows, prediction.at_gaps(problem, self._regressors()), at
            )
            variance += _gap_variances(problem, prediction.nuisance_variances(self._fit)[1])[at]
        table = PredictionResults(mean, variance, index, self._covariance.df).summary_frame(alpha)
        where = _unit_columns(layout, layout.units[cells % n])
        where[layout.time_name] = layout.periods[cells // n]
        return pd.concat([pd.DataFrame(where).set_axis(index), table], axis=1)


def _by_unit(values: np.ndarray, units: np.ndarray) -> np.ndarray:
    return np.where(units < 0, np.nan, values[units])


def _unit_columns(layout: Layout, units: Any) -> dict[Hashable, Any]:
    """Return unit labels, or coordinate pairs, as the columns that the data had."""
    if layout.unit_name is not None or layout.coord_names is None:
        return {layout.unit_name: pd.Index(units)}
    pairs = units.to_frame() if isinstance(units, pd.MultiIndex) else pd.DataFrame(units)
    return {name: pairs.iloc[:, j].to_numpy() for j, name in enumerate(layout.coord_names)}


def _gap_variances(problem: Problem, scaled: np.ndarray | None) -> np.ndarray:
    assert scaled is not None
    return scaled / problem.scale[problem.gaps.cells % problem.gaps.n_units] ** 2
