"""`ModelData`: what a model and all its results share, which statsmodels calls ``model.data``.

It holds a plain description, which is always there: the formula as it was learned (`spec`), the
options (`structure`), the names of the parameters, and the counts that a summary shows (`facts`).
Until `remove_data` it also holds the `Panel`, which is the labelled data, and the `Problem`, which
is the likelihood on arrays. `build_problem` makes the second from the first.

It translates between the user's terms and the core's: parameters by name or by position, and the
rows of the user's data or *cells*. With N units and T periods, cell ``t N + i`` is unit i in period
t, and a gap is an unobserved cell.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from stqmle.core.parameters import THETA_NAMES
from stqmle.core.problem import Problem
from stqmle.core.structure import Structure
from stqmle.design.terms import earlier_response, sparse_design
from stqmle.errors import DataError, InputError, ModelError, examples, warn
from stqmle.inference.fit import raw_columns
from stqmle.linalg.weight_matrix import WeightMatrix
from stqmle.panel import Panel
from stqmle.panel.data_arguments import unit_weights
from stqmle.results.data_summary import describe, hidden_signs
from stqmle.weights import Weights
from stqmle.weights.standardising import Standardised, standardise


def weighted(panel: Panel, given: Any) -> Panel:
    """Return the panel with the regression weights that ``weights=`` gives its units, if any.

    They are a column, values by unit or ``"area"``, and must be positive.
    """
    if given is None:
        return panel
    if isinstance(given, Weights) or (isinstance(given, str) and given in ("rook", "queen")):
        raise InputError("weights= is each unit's weight in the regression. Pass neighbours as W=.")
    everyone = np.ones(panel.terms.n_units, dtype=bool)
    values, weighting = unit_weights(panel, given, everyone)
    if not values.all():
        raise DataError(
            f"weights is zero for units {examples(panel.layout.units[values == 0])}, whose errors "
            "would be infinite. Leave them out with subset=."
        )
    if weighting.startswith("area,"):  # areas have no natural unit, and sigma2 should keep its own
        values = values / values.mean()
    return replace(panel, unit_weights=values, weighting=weighting)


def build_problem(panel: Panel, structure: Structure) -> Problem:
    """Return the estimation problem of a panel under the options in `structure`.

    W is transformed, and each unit gets the scale that gives all innovations one variance: the root
    of its regression weight, times the root of its row sum under ``variance="degree"``. In that
    case the scaled data follow the model with the symmetric ``D^-1/2 W D^-1/2``, which the problem
    then uses. Its structure has the transform in effect, "row" if W arrives row-standardised.
    """
    if panel.weights.matrix.nnz or structure.uses_w or structure.variance == "degree":
        weights = standardise(panel.weights, panel.keep, structure.transform)
    else:
        no_links = sp.csr_array((panel.terms.n_units,) * 2)
        weights = Standardised(no_links, no_links, None, None)
    radius, cache = np.inf if weights.transform is None else 1.0, panel.weights.cache
    W = WeightMatrix(weights.matrix, weights.symmetric, weights.degree, radius, cache)
    if structure.variance == "degree":
        if weights.transform != "row":
            raise ModelError(
                "variance='degree' belongs to a row-standardised W. Add transform='row', or use "
                "variance='constant'."
            )
        if weights.symmetric is None or weights.degree is None:
            raise ModelError(
                "variance='degree' needs a W that was symmetric before it was row-standardised, "
                "and this one is asymmetric. Symmetrise it, or use variance='constant' with "
                "dependence='separable' or 'spatial', or with initial='conditional'."
            )
        W = WeightMatrix(weights.symmetric, weights.symmetric, None, radius, cache, unbalanced=W)
    scale = W.balance * np.sqrt(1.0 if panel.unit_weights is None else panel.unit_weights)
    structure = replace(structure, transform=weights.transform)
    return Problem(panel.terms, W, structure, None if (scale == 1).all() else scale)


def _is_labelled(values: Any) -> bool:
    """Return whether parameter values come with names, and not merely with positions."""
    return isinstance(values, Mapping | pd.Series) and any(isinstance(k, str) for k in dict(values))


def _by_name(values: Any, names: Sequence[str], argument: str) -> list[Any]:
    """Return labelled `values` in the order of `names`; raise `InputError` if one is absent."""
    if absent := [name for name in names if name not in values]:
        raise InputError(f"{argument} has no value for {examples(absent)}. Give them all.")
    return [values[name] for name in names]


def _warn_of_dynamics(panel: Panel, structure: Structure) -> None:
    """Warn if the lagged response is a regressor while the errors persist, which biases beta."""
    lasting = {
        f"unit_effects={structure.unit_effects.option!r}": structure.unit_effects.per_unit,
        f"dependence={structure.dependence.name!r}": structure.dependence.temporal,
    }
    if any(lasting.values()) and (name := earlier_response(panel.terms)):
        warn(
            f"{name} is the response of the period before. With "
            f"{' and '.join(filter(lasting.get, lasting))} it is correlated with the errors, which "
            "biases the coefficients, most in a short panel. Leave it out and let gamma carry the "
            "memory, or use dependence='spatial' or 'none' without unit effects."
        )


class ModelData:
    """``model.data``. statsmodels' own class would hold the dense design.

    Parameters
    ----------
    spec : Spec
        The formula as it was learned.
    options, facts : dict
        The options in effect, and what a summary says about the data.
    panel : Panel or None
        The data; None once they have been removed.
    problem : Problem, optional
        The estimation problem, if it has been set up already.

    Attributes
    ----------
    kept : ndarray
        The positions, among the formula's columns, of those that have a coefficient.
    ynames, xnames, param_names, cov_names
        The names that statsmodels looks for. A regressor that shares its name with another
        parameter is ``Q('name')`` in the last two.
    """

    def __init__(
        self,
        spec: Any,
        options: dict[str, Any],
        facts: dict[str, Any],
        panel: Panel | None,
        problem: Problem | None = None,
    ) -> None:
        """Hold the description and any data, and name the parameters as statsmodels expects."""
        self.spec = spec
        self.structure = Structure.from_options(**options)
        self.facts = facts
        self._panel = panel
        self._problem = problem

        self.kept = np.array(facts["kept"], dtype=int)
        self.ynames = facts["response"]
        self.xnames = [spec.names[j] for j in self.kept]
        free = self.structure.parameters.names
        reserved = {*THETA_NAMES, *free, "sigma2"}
        coefficients = [f"Q({name!r})" if name in reserved else name for name in self.xnames]
        self.param_names = self.cov_names = [*coefficients, *free, "sigma2"]

    @classmethod
    def of(cls, panel: Panel, structure: Structure) -> ModelData:
        """Return the `ModelData` of a new model, having set up its problem and given warnings."""
        problem = build_problem(panel, structure)
        _warn_of_dynamics(panel, structure)
        data = cls(panel.spec, problem.structure.options, describe(panel, problem), panel, problem)
        for message in hidden_signs(data.facts):
            warn(message)
        return data

    def plain(self) -> dict[str, Any]:
        """Return what is saved of a model: the arguments that make this object again."""
        described = {"spec": self.spec, "options": self.structure.options, "facts": self.facts}
        return described | {"panel": self._panel}

    def without_panel(self) -> ModelData:
        """Return a copy with the description alone, for `remove_data`."""
        return ModelData(self.spec, self.structure.options, self.facts, None)

    @property
    def has_panel(self) -> bool:
        """Whether the data are still there."""
        return self._panel is not None

    @property
    def panel(self) -> Panel:
        """The labelled data; `InputError` is raised if they have been removed."""
        if self._panel is None:
            raise InputError(
                "This needs the data, which remove_data() took out of these results. Fit the "
                "model again, or save results with remove_data=False."
            )
        return self._panel

    @property
    def problem(self) -> Problem:
        """The estimation problem, which after loading is set up at its first use."""
        if self._problem is None:
            self._problem = build_problem(self.panel, self.structure)
        return self._problem

    @property
    def has_links(self) -> bool:
        """Whether any unit has a neighbour. None has in a model that was given no W."""
        return self.facts["islands"] < self.facts["n_units"]

    @property
    def absorbed(self) -> list[str]:
        """The formula's columns that have no coefficient, as the effects absorb them."""
        kept = set(self.xnames)
        return [name for name in self.spec.names if name not in kept]

    def embed(self, rows: np.ndarray) -> np.ndarray:
        """Turn contrasts of the formula's columns into contrasts of the parameters."""
        if np.delete(rows, self.kept, axis=1).any():
            raise InputError(
                "That involves columns which the effects absorb, such as "
                f"{examples(self.absorbed, 3)}. Fit without the fixed unit or time effects."
            )
        return np.pad(rows[:, self.kept], ((0, 0), (0, len(self.param_names) - len(self.kept))))

    def observed_cells(self) -> np.ndarray:
        """Return each of the caller's rows' cell, or -1 if it is not an observation."""
        cell, gaps = self.panel.rows.cell, self.panel.terms.gaps
        return np.where(np.isin(cell, gaps), -1, cell) if len(gaps) else cell

    def by_row(self, cells: np.ndarray, name: str | None = None) -> pd.Series:
        """Lay a T x N array out in the caller's rows, with NaN where they are not observations."""
        at = self.observed_cells()
        values = np.where(at >= 0, cells.ravel()[at], np.nan)
        return pd.Series(values, self.panel.rows.index, name=name)

    def response(self) -> np.ndarray:
        """Return the T x N response, with placeholders in the gaps."""
        return raw_columns(
            self.problem, np.zeros(len(self.problem.regression.kept)), 1.0
        ).to_array()

    def design_at(self, cells: np.ndarray) -> sp.csr_array:
        """Return the rows of X at some cells."""
        return sparse_design(self.panel.terms, cells)[:, self.kept]

    # The parameters' names.

    @property
    def design_info(self) -> Any:
        """Patsy's description of the design; None for a model built from arrays."""
        return self.spec.design_info

    model_spec = design_info

    def wrap_output(self, array: Any, how: str = "columns", names: Any = None) -> Any:
        """Label an array over the parameters; anything of another shape is returned as it is."""
        labels = self.param_names
        if not isinstance(array, np.ndarray) or array.shape[:1] != (len(labels),):
            return array
        if how == "cov":
            return pd.DataFrame(array, labels, labels, copy=True) if array.ndim == 2 else array
        return (pd.Series if array.ndim == 1 else pd.DataFrame)(array, index=labels, copy=True)

    def read(self, params: Any, argument: str = "params", size: int | None = None) -> np.ndarray:
        """Return the user's `params` as a checked array; labelled ones are taken by name.

        With `size`, only that many of the first are wanted, though all may be given. Errors name
        the user's `argument`.
        """
        names = self.param_names[:size]
        if _is_labelled(params):
            params = _by_name(params, names, argument)
        try:
            array = np.array(params, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{argument} must hold numbers: {error}.") from None
        if array.shape == (len(self.param_names),):
            array = array[:size]
        if array.shape != (len(names),) or not np.isfinite(array).all():
            raise InputError(
                f"{argument} must be {len(names)} finite numbers, for {examples(names, 8)}; it has "
                f"shape {array.shape} with {np.count_nonzero(~np.isfinite(array))} not finite."
            )
        return array

    def read_start(self, given: Any) -> np.ndarray:
        """Return the free dependence parameters, given them alone or all the parameters.

        Labelled values are taken by name. A Series with labels of the user's own is taken in
        order, with a warning, unless some label names another parameter than that of its place.
        """
        k = len(self.xnames)
        free, known = self.param_names[k:-1], {*self.param_names, *THETA_NAMES, "delta", "phi"}
        if _is_labelled(given):
            labels = list(given.index) if isinstance(given, pd.Series) else []
            in_order = len(labels) == len(free) and all(
                label == name or label not in known
                for label, name in zip(labels, free, strict=True)
            )
            if in_order and labels != free:
                warn(
                    f"start_params is labelled {examples(labels)}, and is read as "
                    f"{examples(free)}. Use those names."
                )
            given = list(given) if in_order else _by_name(given, free, "start_params")
        if np.shape(given) == (len(free),):
            given = [*[0.0] * k, *given, 1.0]
        return self.read(given, "start_params")[k:-1]
