"""All that the checks found, computed once and kept as plain values."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from stqmle.design.terms import Kinds
from stqmle.inference.checks.concentration import Concentration, concentration
from stqmle.inference.checks.error_model import Checks, run_checks
from stqmle.results.advice import quantities
from stqmle.results.advice.departures import Departures, departures
from stqmle.results.state import State, fields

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
        checks = Checks(**state.remember("checks", lambda: fields(run_checks(state.fit))))
        memory = math.nan
        if state.data.structure.dependence.temporal:
            facts = state.data.facts
            memory = float(1 / (1 - gamma) / facts.get("span", facts["n_periods"]))
        limits = _LONG_SHARED_MEMORY if {"moran", "se_ratio"} & {*checks.flags} else _LONG_MEMORY
        return cls(
            checks,
            _kept(state, "departures", lambda: departures(state, kinds), Departures()),
            _kept(state, "concentration", lambda: _concentration(state), Concentration()),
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


def _concentration(state: State) -> Concentration:
    contrasts = quantities.coefficients(state) | quantities.mean_slopes(state)
    return concentration(state.fit, contrasts)
