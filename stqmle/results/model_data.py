"""What a model and its results share: a plain description, and the data while they are kept."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from stqmle.core.problem import Problem
from stqmle.core.structure import Structure
from stqmle.design.terms import earlier_response, sparse_design
from stqmle.errors import InputError, examples, warn
from stqmle.inference import prediction
from stqmle.options import build_problem
from stqmle.panel import Panel
from stqmle.results.facts import describe, hidden_signs
from stqmle.results.names import Labels


def _warn_of_dynamics(panel: Panel, structure: Structure) -> None:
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


class ModelData(Labels):
    """``model.data``. statsmodels' own class would hold the dense design.

    Parameters
    ----------
    spec : Spec
        The formula as it was learned.
    options, facts : dict
        The options in effect, and what a summary says about the data.
    panel : Panel or None
        The data; None once they have been removed.
    """

    def __init__(
        self, spec: Any, options: dict[str, Any], facts: dict[str, Any], panel: Panel | None
    ) -> None:
        self.structure, self.facts, self._panel = Structure.from_options(**options), facts, panel
        self.kept = np.array(facts["kept"], dtype=int)
        names = [spec.names[j] for j in self.kept]
        super().__init__(facts["response"], names, self.structure.parameters.names, spec)

    @classmethod
    def of(cls, panel: Panel, structure: Structure) -> ModelData:
        """Set up the estimation problem, and describe it."""
        problem = build_problem(panel, structure)
        _warn_of_dynamics(panel, structure)
        data = cls(panel.spec, problem.structure.options, describe(panel, problem), panel)
        data.__dict__["problem"] = problem
        for message in hidden_signs(data.facts):
            warn(message)
        return data

    def plain(self) -> dict[str, Any]:
        """Return the arguments that make this object again."""
        described = {"spec": self.spec, "options": self.structure.options, "facts": self.facts}
        return described | {"panel": self._panel}

    def without_panel(self) -> ModelData:
        """Return the description alone."""
        return ModelData(self.spec, self.structure.options, self.facts, None)

    @property
    def has_panel(self) -> bool:
        """Whether the data are still there."""
        return self._panel is not None

    @property
    def panel(self) -> Panel:
        """The data."""
        if self._panel is None:
            raise InputError(
                "This needs the data, which remove_data() took out of these results. Fit the "
                "model again, or save results with remove_data=False."
            )
        return self._panel

    @cached_property
    def problem(self) -> Problem:
        """The estimation problem, which after loading is set up at its first use."""
        return build_problem(self.panel, self.structure)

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
        return prediction.raw_columns(
            self.problem, np.zeros(len(self.problem.regression.kept)), 1.0
        ).to_array()

    def design_at(self, cells: np.ndarray) -> sp.csr_array:
        """Return the rows of X at some cells."""
        return sparse_design(self.panel.terms, cells)[:, self.kept]
