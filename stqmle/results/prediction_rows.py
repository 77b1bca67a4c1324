"""The rows at which a prediction is wanted, their means, and the variance that beta gives them.

`PredictionRows` holds the regressors of new data or of the panel's own cells, and each row's unit
and period where the model needs them. Predictions, forecasts and filled gaps all go through it, and
differ in what they add to ``x' beta``. `State` is the results' state, and its `Layout` has the
labels of the N units and T periods; cell ``t N + i`` is unit i in period t.

Time effects (*levels*) enter as a dummy for each period. With a spatial lag, a period's means are
``(I - delta W)^-1`` times the regression means of all its units. `stqmle.inference.prediction` has
the other parts of a prediction's variance.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from stqmle.errors import DataError, warn
from stqmle.panel import Layout
from stqmle.panel.sources.tables import is_raster, without_unused_dimensions
from stqmle.results.fitted import layout_of, level_root, levels
from stqmle.results.state import State

_BATCH_ROWS = 20_000  # whose errors are held as a dense array at one time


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
    """Return what holds the rows' times: the user's `time` as a column, or else `newdata`."""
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
    """Rows of the design, for a prediction.

    Attributes
    ----------
    design : sparse array
        The regressors that have coefficients.
    unknown : ndarray
        NaN where a regressor is missing, and 0 elsewhere; it is added to the mean.
    index : Index
        The rows' labels in the result.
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
        """Return the rows of some of the panel's `cells`; a cell of -1 is in no unit.

        `known` says which have all their regressors, and `index` labels them.
        """
        periods, units = np.divmod(cells.clip(0), state.data.panel.terms.n_units)
        design, unknown = state.data.design_at(cells.clip(0)), np.where(known, 0.0, np.nan)
        return cls(state, design, unknown, index, np.where(cells < 0, -1, units), periods)

    @classmethod
    def read(cls, state: State, newdata: Any, transform: bool = True) -> PredictionRows:
        """Return the rows of new data or, without `transform`, of a design matrix."""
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
        """Return these rows with their units and periods, where effects or a lag need them."""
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

    def _full_design(self) -> sp.csr_array:
        """Return any T period dummies, the regressors, and a column of zeros for any delta."""
        structure, blocks = self.state.data.structure, [self.design]
        if structure.time_effects:
            blocks.insert(0, sp.eye_array(len(levels(self.state)), format="csr")[self.periods])
        if structure.spatial_lag:
            blocks.append(sp.csr_array((len(self.index), 1)))
        return sp.csr_array(sp.hstack(blocks, "csr")) if len(blocks) > 1 else self.design

    def _for_full_design(
        self, rows: np.ndarray, of_periods: Callable[[State], np.ndarray]
    ) -> np.ndarray:
        """Turn an array with a row for each of `State.coefficients` into one for `_full_design`.

        The rows of any time columns give way to T rows from `of_periods`, one for each period.
        """
        state = self.state
        if not state.data.structure.time_effects:
            return rows
        return np.concatenate([of_periods(state), rows[len(state.estimate.beta) - state.k :]])

    def _rows_by_period(self) -> np.ndarray:
        """Return the position of each unit's row in each of the rows' periods, as periods x N.

        A spatial lag needs them all, so `DataError` is raised if a row is absent or repeated.
        """
        n = self.state.fit.problem.W.size
        inside = np.flatnonzero(self.units >= 0)
        labels, period = np.unique(self.periods[inside], return_inverse=True)
        positions = np.full((len(labels), n), -1)
        positions[period, self.units[inside]] = inside
        if (positions < 0).any() or positions.size < len(inside):
            raise DataError(
                "With a spatial lag each unit's mean depends on all the others, so the new data "
                f"need one row for each of the {n:,} units in each period. They have "
                f"{len(inside):,} rows in {len(labels):,} periods."
            )
        return positions

    def by_unit(self, values: np.ndarray) -> np.ndarray:
        """Return each row's unit's value."""
        return np.where(self.units < 0, np.nan, values[self.units])

    def mean(self, added: np.ndarray | float) -> np.ndarray:
        """Return each row's ``x' beta``, plus its time effect and what is `added` to it.

        `added` is the row's unit effect or predicted error, or both. With a spatial lag, each
        period's values are then multiplied by ``(I - delta W)^-1``.
        """
        coefficients = self._for_full_design(self.state.coefficients, levels)
        structural = self._full_design() @ coefficients + self.unknown + added
        if not self.state.data.structure.spatial_lag:
            return structural
        by_unit = self._rows_by_period().T
        mean = np.full(len(structural), np.nan)
        mean[by_unit] = self.state.fit.reduced_form(structural[by_unit])
        return mean

    def variance(self, mean: np.ndarray, loadings: np.ndarray | None, at: np.ndarray) -> np.ndarray:
        """Return the variance that the error in the coefficients gives each row's `mean`.

        With ``cov(beta) = L L'`` it is ``|x' L - loadings[at]|^2``. The `loadings` say how the
        effect or error that was added to the mean moves with beta, which cancels part of ``x' L``,
        and `at` gives each row's position in them. A row that involves a coefficient without a
        standard error gets NaN, and a warning.
        """
        root = self._for_full_design(self.state.covariance.beta_root, level_root)
        design, has_lag = self._full_design(), self.state.data.structure.spatial_lag
        if has_lag:
            variance = self._variance_with_lag(design, np.nan_to_num(root), loadings, mean)
        else:
            variance = _variance_by_row(design, np.nan_to_num(root), loadings, at)
        lacking = np.isnan(root).any(axis=1)
        if lacking.any():
            every_row_involves_all = loadings is not None or has_lag
            affected = (abs(design) @ lacking > 0) | every_row_involves_all
            variance[affected] = np.nan
            if np.isfinite(mean[affected]).any():
                warn(_no_intervals(self.state))
        return variance + 0 * mean  # NaN where the mean is

    def _variance_with_lag(
        self, design: sp.csr_array, root: np.ndarray, loadings: np.ndarray | None, mean: np.ndarray
    ) -> np.ndarray:
        """Return `variance` for a model with a spatial lag, by the delta method.

        A period's means m move by ``(I - delta W)^-1 (X d_beta + W m d_delta)``. The last row of
        the covariance's `root` is delta's, and any `loadings` have a row for each unit.
        """
        fit = self.state.fit
        matrix = fit.problem.W.unbalanced.matrix
        variance = np.full(len(mean), np.nan)
        for rows in self._rows_by_period():
            errors = design[rows] @ root + np.outer(matrix @ mean[rows], root[-1])
            errors = fit.reduced_form(errors - (0.0 if loadings is None else loadings))
            variance[rows] = np.einsum("ij,ij->i", errors, errors)
        return variance


def _variance_by_row(
    design: sp.csr_array, root: np.ndarray, loadings: np.ndarray | None, at: np.ndarray
) -> np.ndarray:
    """Return the squared length of each row of ``design @ root - loadings[at]``, in batches."""
    variance = np.empty(design.shape[0])
    for start in range(0, len(variance), _BATCH_ROWS):
        batch = slice(start, start + _BATCH_ROWS)
        errors = design[batch] @ root - (0.0 if loadings is None else loadings[at[batch]])
        variance[batch] = np.einsum("ij,ij->i", errors, errors)
    return variance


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
