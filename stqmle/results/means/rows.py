"""Rows at which a mean is wanted, and the parts of the fit that their means are made of."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from stqmle.core.variants.time_effects import column_coding
from stqmle.errors import DataError, warn
from stqmle.inference import prediction
from stqmle.inference.reduced_form import RowByRow, WholePeriods
from stqmle.panel import Layout
from stqmle.panel.sources.tables import is_raster, without_unused_dimensions
from stqmle.results.state import State


def split_residuals(state: State) -> prediction.Split:
    """Return the residuals as unit effects and errors."""
    return prediction.split_residuals(state.fit.problem, state.fit.point, state.coefficients)


def split_regressors(state: State) -> prediction.Split:
    """Return how the parts of `split_residuals` move with the coefficients' errors."""
    return prediction.split_regressors(state.fit, np.nan_to_num(state.covariance.beta_root))


def effects(state: State) -> np.ndarray:
    """Return the unit effects."""
    return state.remember("effects", lambda: split_residuals(state).effects)


def effect_errors(state: State) -> tuple[np.ndarray, np.ndarray]:
    """Return the effects' loadings on beta, and their variances given beta."""

    def compute() -> tuple[np.ndarray, np.ndarray]:
        return split_regressors(state).effects, prediction.effect_variances(state.fit)

    return state.remember("effect_errors", compute)


def layout_of(state: State) -> Layout:
    """Return the labels of the units and periods."""
    return state.memo.get("layout") or state.data.panel.layout


def _period_coding(state: State) -> np.ndarray:
    """Return the time effects' columns in each period; NaN where nothing was observed."""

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
    if (found := latent_levels(state)) is not None:
        return found
    coding = _period_coding(state)
    return coding @ state.coefficients[: coding.shape[1]]


def _level_root(state: State) -> np.ndarray:
    """Return the T rows that the time effects have beside those of `Covariance.beta_root`."""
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
        _level_root(state)
        level_variances(state)
    if structure.unit_effects.per_unit or structure.time_effects:
        state.memo["layout"] = layout_of(state)


def new_rows(state: State, newdata: Any) -> Any:
    """Return new data without the dimensions of a Dataset that the model does not read."""
    keys = state.data.facts.get("keys")  # format 1 did not record them
    if keys is None:
        return newdata
    return without_unused_dimensions(newdata, [*state.data.spec.variables, *keys])


def unit_columns(layout: Layout, units: Any) -> dict[Hashable, Any]:
    """Return unit labels, or coordinate pairs, as the columns that the data had."""
    if layout.unit_name is not None or layout.coord_names is None:
        return {"unit" if layout.unit_name is None else layout.unit_name: pd.Index(units)}
    pairs = units.to_frame() if isinstance(units, pd.MultiIndex) else pd.DataFrame(units)
    return {name: pairs.iloc[:, j].to_numpy() for j, name in enumerate(layout.coord_names)}


def locate_units(state: State, newdata: Any, unit: Any) -> np.ndarray:
    """Return each row's unit. The masked cells of a raster, and they alone, may get -1."""
    layout = layout_of(state)
    if unit is not None:
        return layout.locate_units(unit_columns(layout, unit))
    return layout.locate_units(new_rows(state, newdata), strict=not is_raster(newdata))


def _when(state: State, newdata: Any, time: Any) -> Any:
    name = layout_of(state).time_name
    return new_rows(state, newdata) if time is None else {name: pd.Index(time)}


def locate_periods(state: State, newdata: Any, time: Any) -> np.ndarray:
    """Return each row's period, counted from the first fitted one."""
    return layout_of(state).locate_periods(_when(state, newdata, time))


def steps_ahead(state: State, newdata: Any, time: Any) -> np.ndarray:
    """Return each row's time after the last fitted period, in the periods' usual interval."""
    linked = state.data.structure.dependence.temporal
    return layout_of(state).steps_ahead(_when(state, newdata, time), whole=linked)


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows of the design.

    Attributes
    ----------
    design : sparse array
        The regressors that have coefficients.
    unknown : ndarray
        NaN where a regressor is missing, and 0 elsewhere.
    index : Index
    units, periods : ndarray
        Positions in the panel; zeros where the model's mean does not depend on them.
    """

    state: State
    design: sp.csr_array
    unknown: np.ndarray
    index: pd.Index
    units: np.ndarray
    periods: np.ndarray

    @classmethod
    def at_cells(cls, state: State, cells: np.ndarray, known: np.ndarray, index: pd.Index) -> Rows:
        """Return those of the panel's cells; a cell of -1 is in no unit."""
        periods, units = np.divmod(cells.clip(0), state.data.panel.terms.n_units)
        design, unknown = state.data.design_at(cells.clip(0)), np.where(known, 0.0, np.nan)
        return cls(state, design, unknown, index, np.where(cells < 0, -1, units), periods)

    @classmethod
    def read(cls, state: State, newdata: Any, transform: bool = True) -> Rows:
        """Return those of new data or, without `transform`, of a design matrix."""
        if transform:
            design, valid, index = state.data.spec.matrix(new_rows(state, newdata))
            design = sp.csr_array(design)[:, state.data.kept]
        else:
            given = newdata if sp.issparse(newdata) else np.atleast_2d(np.asarray(newdata, float))
            design = sp.csr_array(given)
            if design.shape[1] != state.k:
                raise DataError(f"exog has {design.shape[1]} columns; give the design's {state.k}.")
            valid = np.ones(design.shape[0], dtype=bool)
            index = (
                newdata.index if isinstance(newdata, pd.DataFrame) else pd.RangeIndex(len(valid))
            )
        zeros = np.zeros(len(index), dtype=int)
        return cls(state, design, np.where(valid, 0.0, np.nan), index, zeros, zeros)

    def located(self, newdata: Any, unit: Any, time: Any) -> Rows:
        """Return them with their units and periods, as far as the model's mean needs those."""
        state, structure, rows = self.state, self.state.data.structure, self
        if structure.unit_effects.per_unit or structure.spatial_lag:
            rows = replace(rows, units=locate_units(state, newdata, unit))
        if structure.time_effects or structure.spatial_lag:
            rows = replace(rows, periods=locate_periods(state, newdata, time))
        if structure.time_effects:
            outside = (rows.periods < 0) | (rows.periods >= len(levels(state)))
            if count := np.count_nonzero(outside & (rows.unknown == 0)):
                raise DataError(
                    f"{count:,} rows are outside the fitted periods, so their time effects are not "
                    "known. Leave them out, or fit a trend in place of time_effects=True."
                )
            rows = replace(rows, periods=np.where(outside, 0, rows.periods))
        return rows

    def take(self, at: np.ndarray) -> Rows:
        """Return some of the rows."""
        parts = self.design, self.unknown, self.index, self.units, self.periods
        return Rows(self.state, *(each[at] for each in parts))

    def _whole(self) -> sp.csr_array:
        """Return any period dummies, the design, and a column of zeros for any lag."""
        structure, blocks = self.state.data.structure, [self.design]
        if structure.time_effects:
            blocks.insert(0, sp.eye_array(len(levels(self.state)), format="csr")[self.periods])
        if structure.spatial_lag:
            blocks.append(sp.csr_array((len(self.index), 1)))
        return sp.csr_array(sp.hstack(blocks, "csr")) if len(blocks) > 1 else self.design

    def _for_whole(self, rows: np.ndarray, of_periods: Callable[[State], np.ndarray]) -> np.ndarray:
        """Turn a row for each of `State.coefficients` into one for each column of `_whole`."""
        state = self.state
        if not state.data.structure.time_effects:
            return rows
        return np.concatenate([of_periods(state), rows[len(state.estimate.beta) - state.k :]])

    def _reduction(self) -> RowByRow:
        if self.state.data.structure.spatial_lag:
            return WholePeriods(self.state.fit, self.units, self.periods)
        return RowByRow()

    def by_unit(self, values: np.ndarray) -> np.ndarray:
        """Return each row's unit's value."""
        return np.where(self.units < 0, np.nan, values[self.units])

    def mean(self, added: np.ndarray | float) -> np.ndarray:
        """Return the response's mean, given what effects and errors add to each row."""
        coefficients = self._for_whole(self.state.coefficients, levels)
        return self._reduction().mean(self._whole() @ coefficients + self.unknown + added)

    def variance(self, mean: np.ndarray, loadings: np.ndarray | None, at: np.ndarray) -> np.ndarray:
        """Return the variance that the coefficients give `mean`; ``loadings[at]`` cancels part."""
        root, whole = self._for_whole(self.state.covariance.beta_root, _level_root), self._whole()
        variance = self._reduction().variance(whole, np.nan_to_num(root), loadings, at, mean)
        if (lacking := np.isnan(root).any(axis=1)).any():
            spread = loadings is not None or self.state.data.structure.spatial_lag
            variance[spoilt := (abs(whole) @ lacking > 0) | spread] = np.nan
            if np.isfinite(mean[spoilt]).any():
                warn(_no_intervals(self.state))
        return variance + 0 * mean


def _no_intervals(state: State) -> str:
    """Say why some predictions have no standard error."""
    if (clusters := state.clusters) is None:
        return "The predictions have no standard errors, as the fit's covariance is incomplete."
    cause, remedy = "coefficients that rest on", "cov_type='plugin'"
    if clusters.noun == "period" and state.data.structure.time_effects:
        cause, remedy = "time effects, each of which rests on", f"{remedy}, or cluster by unit"
    return (
        f"Some predictions have no standard error or interval. They involve {cause} a single "
        f"{clusters.noun}, which clustering by {clusters.noun} leaves out. Use {remedy}."
    )
