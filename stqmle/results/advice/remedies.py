"""What a note can tell the user to try. Each remedy knows whether it applies to a fit."""

from __future__ import annotations

import keyword
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from stqmle import limits
from stqmle.core.problem import Problem
from stqmle.core.structure import Structure
from stqmle.design.terms import Factor, Subterm
from stqmle.errors import InputError, quietly
from stqmle.inference.period_clusters import MIN_CLUSTERS
from stqmle.panel import Panel
from stqmle.panel.index.layout import Rows
from stqmle.results import cov_types
from stqmle.results.advice.findings import regressor_kinds
from stqmle.results.model_data import build_problem
from stqmle.results.state import State

_MAXITER = 200
_MANY_GAPS = 100_000  # with more, a refit that links them in new ways can take minutes
_GROUPS = {"period": "period", "block": "blocks", "unit": "unit"}


class Remedy(Protocol):
    """A change that the user can make."""

    def wording(self, state: State) -> str | None:
        """Return the change as the user would type it; None if it is in use or would be refused."""


def _recalled(state: State, key: str, work_out: Callable[[], str | None]) -> str | None:
    """Return a wording that depends on the data; None if they went before it was worked out."""
    known = state.remember("remedies", dict)
    if key not in known and state.data.has_panel:
        known[key] = work_out()
    return known.get(key)


def _relinks_gaps(structure: Structure, fitted: Problem) -> bool:
    """Return whether a refit would factorise the gaps in a pattern that this fit has not."""
    new, old = (
        (each.uses_w, each.dependence, each.unit_effects.per_unit)
        for each in (structure, fitted.structure)
    )
    return len(fitted.gaps) > 0 and structure.uses_w and new != old


def _accepts(
    state: State,
    panel: Panel,
    changes: Mapping[str, Any],
    cov_type: str | None = None,
    groups: str | None = None,
) -> bool:
    """Put a change of panel, options or covariance to the same code that would refuse it."""
    data = state.data
    try:
        with quietly():
            problem = state.fit.problem
            if changes or panel is not data.panel:
                structure = data.structure.with_options(**changes)
                relinks = _relinks_gaps(structure, problem)
                if relinks and len(problem.gaps) > min(_MANY_GAPS, limits.MAX_GAPS):
                    return False
                problem = build_problem(panel, structure)
                if relinks:  # the factor may be beyond the limits
                    problem.marginal()
            if cov_type == "cluster" and not problem.can_be_clustered:
                return False
            keywords = {"groups": groups} if groups else {}
            cov_types.prepare(panel, problem, cov_type or "plugin", keywords)
    except InputError:
        return False
    return True


@dataclass(frozen=True)
class Refit:
    """Other options of `stqmle.qmle`, clustering by `groups` or another `cov_type`, or both."""

    options: Mapping[str, Any] = field(default_factory=dict)
    cov_type: str | None = None
    groups: str | None = None

    def wording(self, state: State) -> str | None:
        """Return the arguments that differ from the fit's, if the model accepts them."""
        current = state.data.structure.options
        changes = {name: value for name, value in self.options.items() if current[name] != value}
        if self.options and not changes:
            return None
        clusters = state.clusters
        groups = _GROUPS.get(clusters.noun) if clusters else "period"
        fitting = [f"cov_type={self.cov_type!r}"] * (self.cov_type not in (None, state.cov_type))
        fitting += [f"cov_kwds={{'groups': {self.groups!r}}}"] * (self.groups not in (None, groups))
        building = " and ".join(f"{name}={value!r}" for name, value in changes.items())
        text = " with ".join(filter(None, [building, ", ".join(fitting)]))

        def work_out() -> str | None:
            accepted = _accepts(state, state.data.panel, changes, self.cov_type, self.groups)
            return text if accepted else None

        return _recalled(state, text, work_out) if text else None


class FirstOf:
    """The first of some remedies that applies."""

    def __init__(self, *remedies: Remedy) -> None:
        self._remedies = remedies

    def wording(self, state: State) -> str | None:
        """Return its wording."""
        return next(filter(None, (each.wording(state) for each in self._remedies)), None)


class DropIslands:
    """Leaving out the units without neighbours."""

    def wording(self, state: State) -> str | None:
        """Return the option, unless a regressor, such as a mark for islands, needs them."""
        return _recalled(state, "islands", lambda: self._wording(state))

    @staticmethod
    def _wording(state: State) -> str | None:
        linked = np.diff(state.fit.problem.W.matrix.indptr) > 0
        factors = {f for each in state.data.panel.terms.subterms for f in each.factors}
        numbers = [
            np.asarray(f.values) for f in factors if f.varies == "unit" and not f.categorical
        ]
        lost = any(((np.ptp(x[linked], 0) == 0) & (np.ptp(x, 0) > 0)).any() for x in numbers)
        return None if lost else "islands='drop'"


class AverageTrends:
    """Leaving the error model for each unit's own least squares trend."""

    def wording(self, state: State) -> str | None:
        """Return the function's name, if the model has a trend and enough periods for one."""
        facts = state.data.facts
        enough = facts["n_periods"] - facts["empty_periods"] >= MIN_CLUSTERS
        return "stqmle.trends" if enough and regressor_kinds(state).trend.any() else None


class AddTrend:
    """A linear trend in a formula that has nothing of the kind."""

    def wording(self, state: State) -> str | None:
        """Return the term to add, if the periods are numbers."""
        kinds = regressor_kinds(state)
        # With variance by degree a trend would rest on the units that have fewest neighbours.
        by_degree, structure = state.data.structure.variance == "degree", state.data.structure
        if kinds.trend.any() or kinds.common.any() or by_degree or structure.time_effects:
            return None
        term = _recalled(state, "trend", lambda: self._term(state))
        return f"adding {term} to the formula" if term else None

    @staticmethod
    def _term(state: State) -> str | None:
        panel = state.data.panel
        name, periods, terms = panel.layout.time_name, panel.layout.periods, panel.terms
        if not (state.data.spec.formula and isinstance(name, str) and len(periods) >= MIN_CLUSTERS):
            return None
        # Years written as text would become dummies.
        column = panel.rows.table.column(name) if isinstance(panel.rows, Rows) else periods
        if column.dtype.kind not in "iuf":
            return None
        trend = Subterm((Factor("time", periods.to_numpy(float)[:, None], 1, False),), (None,))
        terms = replace(terms, subterms=(*terms.subterms, trend), names=(*terms.names, name))
        if not _accepts(state, replace(panel, terms=terms), {}):
            return None
        return name if name.isidentifier() and not keyword.iskeyword(name) else f"Q({name!r})"


class MoreSteps:
    """The usual number of Newton steps, for a search that the user cut short."""

    def wording(self, state: State) -> str | None:
        """Return the argument, if the search ran into a lower limit."""
        allowed = state.memo.get("maxiter")
        if allowed is None or allowed >= _MAXITER or state.estimate.iterations < allowed:
            return None
        return f"maxiter={_MAXITER}"
