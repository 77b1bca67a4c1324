"""What a note in the summary can tell the user to try.

A remedy is a function of a fit's `State`. It returns the change as the user would type it, such as
``"unit_effects=True"``, or None if that is in use already, would not help or would be refused. So
``first(state) or second(state)`` is the first that applies. `advise` adds remedies to a finding.

Whether a change would be refused is learned by putting it to the code that would refuse it. That
needs the data, so the answers are kept in the state's memo, and outlive ``remove_data``.

Following the notes must end, so every remedy moves one way. Unit effects, a trend and clustering
are only ever added. Spatial terms are added only to a fit that is not clustered, and are taken out
only together with clustering. Neither they nor variance by degree are offered to a model with a
trend, whose map they flatten.
"""

from __future__ import annotations

import keyword
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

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
from stqmle.results.model_data import build_problem
from stqmle.results.state import State

_MAXITER = 200

MANY_GAPS = 100_000
"""With more gaps, a refit that links them in new ways can take minutes, and is not advised."""

_GROUPS = {"period": "period", "block": "blocks", "unit": "unit"}


def advise(finding: str, *remedies: str | None) -> str:
    """Return a finding followed by "Try a, or b.", for those of the remedies that apply."""
    distinct = dict.fromkeys(filter(None, remedies))
    return f"{finding} Try {', or '.join(distinct)}." if distinct else finding


def refer(note: str, regressors: str, remedy: str | None) -> str:
    """Return a note that points to a second fit for some regressors, beside this one."""
    return f"{note} For {regressors}, see {remedy}." if remedy else note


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
    """Return whether a model of `panel` with other options, and this covariance, would be accepted.

    The model is set up, but not fitted. One that would be very slow for its gaps counts as refused.
    """
    data = state.data
    try:
        with quietly():
            problem = state.fit.problem
            if changes or panel is not data.panel:
                structure = data.structure.with_options(**changes)
                relinks = _relinks_gaps(structure, problem)
                if relinks and len(problem.gaps) > min(MANY_GAPS, limits.MAX_GAPS):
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


def refit(
    state: State, cov_type: str | None = None, groups: str | None = None, **options: Any
) -> str | None:
    """Return the arguments for other `options` of `stqmle.qmle`, another covariance, or both.

    Only those that differ from the fit's are named. The result is None if all the options are in
    use, if nothing differs, or if the change would be refused.
    """
    current = state.data.structure.options
    changes = {name: value for name, value in options.items() if current[name] != value}
    if options and not changes:
        return None
    current_groups = _GROUPS.get(state.clusters.noun) if state.clusters else "period"
    fit_arguments = []
    if cov_type not in (None, state.cov_type):
        fit_arguments.append(f"cov_type={cov_type!r}")
    if groups not in (None, current_groups):
        fit_arguments.append(f"cov_kwds={{'groups': {groups!r}}}")
    model_arguments = " and ".join(f"{name}={value!r}" for name, value in changes.items())
    text = " with ".join(filter(None, [model_arguments, ", ".join(fit_arguments)]))
    if not text:
        return None

    def if_accepted() -> str | None:
        """Return the text, unless the change would be refused."""
        return text if _accepts(state, state.data.panel, changes, cov_type, groups) else None

    return _recalled(state, text, if_accepted)


def cluster_by_period(state: State) -> str | None:
    """Suggest clustering by period, which allows for any correlation between units."""
    return refit(state, "cluster", "period")


def cluster_by_place(state: State) -> str | None:
    """Suggest clustering by spatial blocks, or by unit if there is no W to make blocks from."""
    return refit(state, "cluster", "blocks" if state.data.has_links else "unit")


def clustering(state: State) -> str | None:
    """Suggest clustering to a fit without any: by period, unless no regressor varies in time."""
    if state.clusters:
        return None
    if _only_constants(state):
        return cluster_by_place(state)
    return cluster_by_period(state) or cluster_by_place(state)


def has_constant_regressor(state: State) -> bool:
    """Return whether unit effects would absorb a regressor other than the intercept."""
    kinds = state.regressor_kinds
    return bool((kinds.constant & ~kinds.intercept).any())


def _only_constants(state: State) -> bool:
    """Return whether unit effects would absorb every regressor, and there are some."""
    return has_constant_regressor(state) and bool(state.regressor_kinds.constant.all())


def unit_effects(state: State) -> str | None:
    """Suggest fixed unit effects, unless they would absorb what the user wants to estimate."""
    if state.data.structure.unit_effects.per_unit or _only_constants(state):
        return None
    # Clustering by place is for the regressors that unit effects would absorb.
    if state.clusters and state.clusters.noun != "period" and has_constant_regressor(state):
        return None
    return refit(state, unit_effects=True, initial="stationary")


def without_space(state: State, *groupings: str) -> str | None:
    """Suggest dropping the spatial terms, and clustering by the first possible of `groupings`."""
    if not state.data.structure.dependence.spatial:
        return None
    for dependence in ("temporal", "none"):
        for groups in groupings:
            if text := refit(state, "cluster", groups, dependence=dependence, variance="constant"):
                return text
    return None


def with_space(state: State) -> str | None:
    """Suggest the widest error model with spatial terms that contains this one and is accepted."""
    dependence = state.data.structure.dependence
    has_trend = state.regressor_kinds.trend.any()
    if state.clusters or has_trend or dependence.name == "full" or not state.data.has_links:
        return None
    wider = ["full"] if dependence.name == "additive" else ["full", "separable"]
    if not dependence.names:
        wider.append("spatial")
    return next(filter(None, (refit(state, dependence=name) for name in wider)), None)


def with_time(state: State) -> str | None:
    """Suggest adding gamma to an error model that links no periods."""
    dependence = state.data.structure.dependence
    if dependence.temporal:
        return None
    return refit(state, dependence="separable" if dependence.spatial else "temporal")


def variance_by_degree(state: State) -> str | None:
    """Suggest a variance that falls with the number of neighbours, to a spatial model."""
    if state.regressor_kinds.trend.any() or not state.data.structure.dependence.spatial:
        return None
    return refit(state, transform="row", variance="degree")


def drop_islands(state: State) -> str | None:
    """Suggest leaving out the units without neighbours, unless a regressor needs them."""
    return _recalled(state, "islands", lambda: None if _needs_islands(state) else "islands='drop'")


def _needs_islands(state: State) -> bool:
    """Return whether a numeric regressor, such as a mark for islands, varies only through them."""
    linked = np.diff(state.fit.problem.W.matrix.indptr) > 0
    factors = {factor for subterm in state.data.panel.terms.subterms for factor in subterm.factors}
    numbers = [np.asarray(f.values) for f in factors if f.varies == "unit" and not f.categorical]
    return any(((np.ptp(x[linked], 0) == 0) & (np.ptp(x, 0) > 0)).any() for x in numbers)


def average_trends(state: State) -> str | None:
    """Suggest each unit's own least squares trend, if the model has a trend and enough periods."""
    facts = state.data.facts
    enough = facts["n_periods"] - facts["empty_periods"] >= MIN_CLUSTERS
    return "stqmle.trends" if enough and state.regressor_kinds.trend.any() else None


def add_trend(state: State) -> str | None:
    """Suggest a linear trend, for a model in which nothing depends on the period alone."""
    kinds, structure = state.regressor_kinds, state.data.structure
    # With variance by degree a trend would rest on the units that have fewest neighbours.
    by_degree = structure.variance == "degree"
    if kinds.trend.any() or kinds.common.any() or by_degree or structure.time_effects:
        return None
    term = _recalled(state, "trend", lambda: _trend_term(state))
    return f"adding {term} to the formula" if term else None


def _trend_term(state: State) -> str | None:
    """Return the time column as a formula spells it, if it is numeric and would be accepted."""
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


def more_steps(state: State) -> str | None:
    """Suggest the usual number of Newton steps, if the search ran into a lower ``maxiter``."""
    allowed = state.memo.get("maxiter")
    if allowed is None or allowed >= _MAXITER or state.estimate.iterations < allowed:
        return None
    return f"maxiter={_MAXITER}"
