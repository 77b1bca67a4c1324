"""Rows at which a mean is wanted, and the parts of the fit that their means are made of."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from stqmle.errors import DataError, warn
from stqmle.inference.prediction import RowByRow, WholePeriods
from stqmle.panel import Layout
from stqmle.panel.sources.tables import is_raster, without_unused_dimensions
from stqmle.results.fitted import layout_of, level_root, levels
from stqmle.results.state import State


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
class PredictionRows:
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
    def at_cells(
        cls, state: State, cells: np.ndarray, known: np.ndarray, index: pd.Index
    ) -> PredictionRows:
        """Return those of the panel's cells; a cell of -1 is in no unit."""
        periods, units = np.divmod(cells.clip(0), state.data.panel.terms.n_units)
        design, unknown = state.data.design_at(cells.clip(0)), np.where(known, 0.0, np.nan)
        return cls(state, design, unknown, index, np.where(cells < 0, -1, units), periods)

    @classmethod
    def read(cls, state: State, newdata: Any, transform: bool = True) -> PredictionRows:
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

    def located(self, newdata: Any, unit: Any, time: Any) -> PredictionRows:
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

    def take(self, at: np.ndarray) -> PredictionRows:
        """Return some of the rows."""
        parts = self.design, self.unknown, self.index, self.units, self.periods
        return PredictionRows(self.state, *(each[at] for each in parts))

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
        root, whole = self._for_whole(self.state.covariance.beta_root, level_root), self._whole()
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
