"""All that the checks found, computed once and kept as plain values.

What users read off a fit, and so what the checks look at: coefficients and group slopes.

How far the estimates are from those of the same mean fitted without spatial weighting.

Under strong spatial dependence the fit reads its coefficients from differences between neighbours.
That is efficient if the mean is exactly right, and misleads if an effect varies smoothly over the
map. This is no test: the unweighted fit has errors of its own, which are not counted.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from stqmle.design.terms import Kinds
from stqmle.errors import InputError
from stqmle.inference import checks
from stqmle.inference.checks import Checks, run_checks
from stqmle.inference.concentration import Concentration
from stqmle.results.fitted import remember_rsquared, rsquared_task
from stqmle.results.state import State, fields

Contrasts = dict[str, np.ndarray]
"""Linear combinations of beta, by name."""


def coefficients(state: State) -> Contrasts:
    """Return each coefficient."""
    return dict(zip(state.data.xnames, np.eye(state.k), strict=True))


def _slope_tables(state: State) -> Iterator[tuple[str, pd.Index, np.ndarray]]:
    """Yield each variable that `group_slopes` takes, with its groups and their contrasts."""
    spec = state.data.spec
    terms = dict.fromkeys(subterm.term for subterm in getattr(spec, "subterms", ()))
    for pair in (term for term in terms if len(term) == 2):
        for variable, by in (pair, pair[::-1]):
            with suppress(InputError):  # they are not a number and a grouping, or are absorbed
                groups, rows = spec.slope_contrasts(variable, by)
                yield variable, groups, state.data.embed(rows)[:, : state.k]


def group_slopes(state: State) -> Contrasts:
    """Return the groups' slopes that are not coefficients themselves."""
    return {
        f"{variable} in {groups.name} {group}": row
        for variable, groups, rows in _slope_tables(state)
        for group, row in zip(groups, rows, strict=True)
        if np.count_nonzero(row) > 1
    }


def mean_slopes(state: State) -> Contrasts:
    """Return the mean of each variable's group slopes: what the whole map has in common."""
    return {
        f"{variable}, mean over {groups.name}": rows.mean(axis=0)
        for variable, groups, rows in _slope_tables(state)
    }


# The check speaks if many rows are outside their 95% intervals, or if one is outside intervals
# that hold for all rows at once.
_MANY, _MANY_SHARE, _LEVEL = 3, 0.25, 0.001


@dataclass(frozen=True, eq=False)
class Departures:
    """A row for each coefficient but the intercept, and for each group's slope.

    Attributes
    ----------
    names, kinds : list of str
        What each is called, and whether its regressor is a "trend", "constant" in time or "other".
    estimates, least_squares : list of float
        This fit's value, and that of least squares.
    sizes : list of float
        The distance in this fit's standard errors to least squares; for a regressor that changes
        quickly, to the fit that keeps gamma if that is nearer.
    far : list of int
        The rows whose 95% intervals miss the other fit; none unless the check speaks.
    """

    names: list[str] = field(default_factory=list)
    kinds: list[str] = field(default_factory=list)
    estimates: list[float] = field(default_factory=list)
    least_squares: list[float] = field(default_factory=list)
    sizes: list[float] = field(default_factory=list)
    far: list[int] = field(default_factory=list)


def departures(state: State, kinds: Kinds) -> Departures:
    """Compare a fit with the same mean fitted without spatial weighting."""
    fit, named = state.fit, coefficients(state) | group_slopes(state)
    named = {name: row for name, row in named.items() if not row[kinds.intercept].any()}
    # With a lag the coefficients mean something else, so least squares is no baseline for them.
    if fit.structure.spatial_lag or not (fit.problem.dependence.spatial and named):
        return Departures()
    rows, root, df = (
        np.array([*named.values()]),
        state.covariance.beta_root[fit.problem.n_time_columns :],
        state.covariance.df,
    )
    kind = np.select([kinds.trend, kinds.constant], ["trend", "constant"], "other")
    column = (rows != 0).argmax(axis=1)
    errors = np.linalg.norm(rows @ np.nan_to_num(root), axis=1)
    errors[((rows != 0) @ np.isnan(root).any(axis=1)) | (errors == 0)] = np.nan
    estimates, plain = rows @ state.beta, rows @ checks.least_squares(fit)
    distance = np.abs(estimates - plain)
    rough = (~kinds.slow[column] & fit.problem.dependence.temporal) | bool(
        fit.structure.unit_effects.blocks
    )
    if rough.any():
        # For these least squares is inefficient by gamma or phi alone, which is no departure.
        with_gamma = np.abs(estimates - rows @ checks.temporal_only(fit))
        distance[rough] = np.minimum(distance, with_gamma)[rough]
    sizes, reference = distance / errors, stats.t(df) if df else stats.norm
    outside = sizes > reference.isf(0.025)
    if outside.sum() < max(_MANY, _MANY_SHARE * np.isfinite(sizes).sum()):
        outside &= (sizes > reference.isf(_LEVEL / 2 / len(rows))).any()
    return Departures(
        list(named),
        kind[column].tolist(),
        estimates.tolist(),
        plain.tolist(),
        sizes.tolist(),
        np.flatnonzero(outside).tolist(),
    )


# A gamma and a share of T that must both be passed. Shocks that units share bias gamma down, and
# leave in effect one series to learn it from.
_LONG_MEMORY, _LONG_SHARED_MEMORY = (0.8, 0.2), (0.6, 0.125)


def _kept(state: State, key: str, compute: Callable[[], Any], blank: Any) -> Any:
    """Return a remembered record, or `blank` if the data went before it was computed."""
    if key not in state.memo and not state.data.has_panel:
        return blank
    return type(blank)(**state.remember(key, lambda: fields(compute())))


def regressor_kinds(state: State) -> Kinds:
    """Return what each coefficient's regressor varies over."""
    data, blank = state.data, Kinds(*np.zeros((5, state.k), dtype=bool))
    return _kept(state, "kinds", lambda: Kinds.of(data.panel.terms, data.kept), blank)


@dataclass(frozen=True, eq=False)
class Findings:
    """The results of all checks; see `Diagnostics` for their meaning."""

    checks: Checks
    departures: Departures
    concentration: Concentration
    memory: float
    too_persistent: bool

    @classmethod
    def of(cls, state: State) -> Findings:
        """Run the checks, or recall them."""
        kinds, gamma = regressor_kinds(state), state.estimate.theta.gamma
        if "checks" not in state.memo or (
            "concentration" not in state.memo and state.data.has_panel
        ):
            _pass_over_data(state)
        checks = Checks(**state.memo["checks"])
        memory = math.nan
        if state.data.structure.dependence.temporal:
            facts = state.data.facts
            memory = float(1 / (1 - gamma) / facts.get("span", facts["n_periods"]))
        limits = _LONG_SHARED_MEMORY if {"moran", "se_ratio"} & {*checks.flags} else _LONG_MEMORY
        return cls(
            checks,
            _kept(state, "departures", lambda: departures(state, kinds), Departures()),
            Concentration(**state.memo.get("concentration", {})),
            memory,
            bool((kinds.trend & kinds.slow).any() and gamma > limits[0] and memory > limits[1]),
        )

    @property
    def flags(self) -> list[str]:
        """The checks that are badly off, those of the estimates first."""
        raised = {
            "departure": bool(self.departures.far),
            "concentration": bool(self.concentration.on_few or self.concentration.on_islands),
            "memory": self.too_persistent,
        }
        return [*(name for name in raised if raised[name]), *self.checks.flags]


def _pass_over_data(state: State) -> None:
    """Run the checks that read the data, with R-squared, and remember what they find."""
    contrasts = coefficients(state) | mean_slopes(state)
    checks, concentration, products = run_checks(state.fit, contrasts, rsquared_task(state))
    state.memo.setdefault("checks", fields(checks))
    state.memo.setdefault("concentration", fields(concentration))
    if products is not None:
        remember_rsquared(state, products)
