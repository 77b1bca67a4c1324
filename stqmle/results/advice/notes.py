"""The summary's notes: what was found, and what to try.

Following them must end, so every remedy moves one way. Unit effects, a trend and clustering are
only ever added. Spatial terms are added only to a fit that is not clustered, and are taken out only
together with clustering. Neither they nor variance by degree are offered to a model with a trend,
whose map they flatten.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from stqmle.core.dependence import Uneven
from stqmle.errors import examples
from stqmle.inference.checks import NEAR_BOUNDARY
from stqmle.inference.period_clusters import MIN_CLUSTERS
from stqmle.results.advice.findings import Findings, regressor_kinds
from stqmle.results.advice.remedies import (
    AddTrend,
    AverageTrends,
    DropIslands,
    FirstOf,
    MoreSteps,
    Refit,
    Remedy,
)
from stqmle.results.state import State

_NOTHING = FirstOf()
_FEW_UNITS = 500
_BY_PERIOD, _BY_BLOCK, _BY_UNIT = (Refit({}, "cluster", by) for by in ("period", "blocks", "unit"))


class Notes:
    """The warnings and notes on one fit."""

    def __init__(self, state: State) -> None:
        self._state, self._clusters = state, state.clusters
        self._structure = state.data.structure
        self._dependence = self._structure.dependence
        self._uneven = self._dependence.temporal and "span" in state.data.facts
        self._by_place = _BY_BLOCK if state.data.has_links else _BY_UNIT

    @cached_property
    def findings(self) -> Findings:
        """What the checks found."""
        return Findings.of(self._state)

    def _advise(self, finding: str, *remedies: Remedy) -> str:
        named = dict.fromkeys(filter(None, (each.wording(self._state) for each in remedies)))
        return f"{finding} Try {', or '.join(named)}." if named else finding

    def _refer(self, note: str, regressors: str, remedy: Remedy) -> str:
        """Point to a second fit that serves some regressors, beside this one and not instead."""
        wording = remedy.wording(self._state)
        return f"{note} For {regressors}, see {wording}." if wording else note

    def _names(self, positions: list[int]) -> str:
        return examples([self._state.data.xnames[j] for j in positions], 3)

    def _unclustered(self, *remedies: Remedy) -> Remedy:
        return _NOTHING if self._clusters else FirstOf(*remedies)

    def _unit_effects(self) -> Remedy:
        kinds, by_place = (
            regressor_kinds(self._state),
            self._clusters and self._clusters.noun != "period",
        )
        # Clustering by place is for the regressors that unit effects would absorb.
        wanted = by_place and (kinds.constant & ~kinds.intercept).any()
        if self._structure.unit_effects.per_unit or self._only_constants() or wanted:
            return _NOTHING
        return Refit({"unit_effects": True, "initial": "stationary"})

    def _has_trend(self) -> bool:
        return bool(regressor_kinds(self._state).trend.any())

    def _only_constants(self) -> bool:
        """Return whether unit effects would absorb every regressor, and there are some."""
        kinds = regressor_kinds(self._state)
        return bool(kinds.constant.all() and not kinds.intercept.all())

    def _clustering(self) -> Remedy:
        return self._unclustered(_NOTHING if self._only_constants() else _BY_PERIOD, self._by_place)

    def _without_space(self, *groups: str) -> Remedy:
        if not self._dependence.spatial:
            return _NOTHING
        plain = [{"dependence": name, "variance": "constant"} for name in ("temporal", "none")]
        return FirstOf(*(Refit(options, "cluster", each) for options in plain for each in groups))

    def _with_space(self) -> Remedy:
        if self._has_trend() or self._dependence.name == "full" or not self._state.data.has_links:
            return _NOTHING
        wider = ["full", "separable"] if self._dependence.name != "additive" else ["full"]
        wider += [] if self._dependence.names else ["spatial"]
        return self._unclustered(*(Refit({"dependence": name}) for name in wider))

    def search_warnings(self) -> list[str]:
        """Return what went wrong in the search."""
        state, found, simpler = self._state, [], self._without_space("period", "blocks")
        if not state.estimate.converged:
            finding = "The fit did not converge, so these are not the maximum likelihood estimates."
            found.append(self._advise(finding, FirstOf(MoreSteps(), simpler)))
        if state.estimate.on_boundary:
            finding = (
                "The fit ended on the boundary of the stationary region, where standard errors "
                "do not hold: the errors do not return to the mean."
            )
            remedy = FirstOf(self._unit_effects(), AddTrend(), simpler)
            found.append(self._advise(finding, AverageTrends(), remedy))
        elif self._uneven and 0 < state.estimate.point["gamma"] < Uneven.SMALLEST:
            found.append(
                "gamma is as small as can be computed, and is not the maximum likelihood estimate: "
                "only dates far closer than the median interval are correlated. Average the "
                "observations at such dates."
            )
        elif state.estimate.converged and not state.estimate.identified:
            finding = (
                "The information matrix is singular: the data do not identify the dependence "
                "parameters."
            )
            found.append(self._advise(finding, simpler))
        return found

    def on_covariance(self) -> str:
        """Return what the standard errors assume, and which coefficients they do not protect."""
        parts, clusters = [self._state.covariance.description], self._clusters
        if self._uneven and self._state.estimate.point["gamma"] == 0:
            parts.append(
                "gamma is 0, its lower limit on unevenly spaced dates, and has no std err."
            )
        if clusters and clusters.exposed:
            danger, other = "shocks that a whole period shares", _BY_PERIOD
            kind = "depend on the period alone"
            if clusters.noun == "period":
                danger, other = "lasting differences between places", self._by_place
                kind = "are constant in time"
            names = self._names(clusters.exposed)
            note = f"This does not protect regressors that {kind} ({names}) from {danger}."
            parts.append(self._refer(note, "those", other))
        if clusters and clusters.few:
            parts.append(
                f"It does not protect {self._names(clusters.few)}, whose information lies in "
                f"fewer than {MIN_CLUSTERS} {clusters.noun}s in effect."
            )
        return " ".join(parts)

    def on_formula(self) -> list[str]:
        """Return a note if period dummies stand where time effects should, among few units."""
        state, facts = self._state, self._state.data.facts
        kinds, periods = regressor_kinds(state), facts["n_periods"] - facts["empty_periods"]
        dummies = np.count_nonzero(kinds.common & ~kinds.intercept) >= periods - 1 >= 2
        if not (dummies and self._structure.uses_w and facts["n_units"] <= _FEW_UNITS):
            return []
        finding = (
            f"Period dummies among {facts['n_units']:,} units bias the spatial dependence "
            "downwards, by a term of order 1/N."
        )
        return [self._advise(finding, Refit({"time_effects": True}))]

    def on_checks(self) -> list[str]:
        """Return a note on each check that is badly off, whether or not a remedy is left."""
        writers = {
            "departure": self._departure,
            "concentration": self._concentration,
            "memory": self._memory,
            "se_ratio": self._se_ratio,
            "moran": self._moran,
            "serial": self._serial,
            "variance_ratio": self._variance_ratio,
            "skewness": self._shape,
            "kurtosis": self._shape,
            "boundary": self._boundary,
        }
        return list(dict.fromkeys(writers[flag]() for flag in self.findings.flags))

    def _departure(self) -> str:
        found = self.findings.departures
        kinds = {found.kinds[j] for j in found.far}
        worst = max(found.far, key=lambda j: (found.kinds[j] == "trend", found.sizes[j]))
        finding = (
            f"Without spatial weighting, {len(found.far):,} of {len(found.names):,} coefficients "
            f"and group slopes fall outside their intervals: {found.names[worst]!r} "
            f"is {found.estimates[worst]:.3g} here and {found.least_squares[worst]:.3g} by least "
            "squares. Spatial dependence makes this fit read effects from differences between "
            "neighbours, so it misses what varies smoothly over the map."
        )
        groups = ("blocks",) if kinds - {"trend"} == {"constant"} else ("period", "blocks")
        refit, trends = self._without_space(*groups), AverageTrends()
        if "trend" not in kinds or not trends.wording(self._state):
            return self._advise(finding, refit)
        note = self._advise(finding, trends)
        return note if kinds == {"trend"} else self._refer(note, "the other regressors", refit)

    def _concentration(self) -> str:
        found = self.findings.concentration
        shares, flagged, units = found.shares, found.on_few, f"A few units ({found.few})"
        if found.on_islands:
            shares, flagged = found.island_shares, found.on_islands
            units = f"The units without neighbours ({found.islands:,})"
        finding = (
            f"{units} carry up to {shares.max():.0%} of the information on "
            f"{examples([found.names[j] for j in flagged], 3)}, so whatever is peculiar to them "
            "passes for an effect."
        )
        return self._advise(finding, DropIslands() if found.on_islands else _NOTHING)

    def _memory(self) -> str:
        gamma, facts = self._state.estimate.point["gamma"], self._state.data.facts
        length = f"{facts['n_periods']:,} periods"
        if self._uneven:
            length = f"a record of {facts['span']:,.0f} median intervals"
        finding = (
            f"gamma = {gamma:.3f} is too near 1 for {length}: errors this persistent "
            "look like trends, and where the units share them the intervals of trends are too "
            "narrow, clustered or not."
        )
        return self._advise(finding, FirstOf(self._unit_effects(), AverageTrends()))

    def _allowed_for(self, finding: str, *nouns: str) -> str:
        """Add that the clustering in use allows for a finding, if it is by one of `nouns`."""
        if self._clusters and self._clusters.noun in nouns:
            return f"{finding} Clustering by {self._clusters.noun} allows for this."
        return finding

    def _se_ratio(self) -> str:
        median, largest = np.nanquantile(self.findings.checks.se_ratios, [0.5, 1])
        finding = (
            f"Standard errors clustered by period are up to {largest:.1f} times the plug-in ones "
            f"(median {median:.1f}), so units share shocks that the error model misses."
        )
        if self._clusters and self._clusters.noun != "period":
            return self._refer(finding, "regressors that vary in time", _BY_PERIOD)
        return self._advise(self._allowed_for(finding, "period"), self._unclustered(_BY_PERIOD))

    def _moran(self) -> str:
        moran = self.findings.checks.moran
        finding = f"The innovations are spatially correlated (Moran's I = {moran:.2f})."
        finding = self._allowed_for(finding, "period")
        if self._clusters and self._clusters.noun == "unit":
            return self._advise(f"{finding} Clustering by unit ignores this.", _BY_BLOCK)
        if self._clusters and self._clusters.noun != "period":
            return f"{finding} The clustering allows for this only within a {self._clusters.noun}."
        return self._advise(finding, self._clustering(), self._with_space())

    def _serial(self) -> str:
        finding = f"The innovations are serially correlated ({self.findings.checks.serial:.2f})"
        cause = "; lasting differences between units can cause this."
        finding += "." if self._structure.unit_effects.per_unit else cause
        finding = self._allowed_for(finding, "unit", "block", "group")
        with_time = "separable" if self._dependence.spatial else "temporal"
        dynamics = _NOTHING if self._dependence.temporal else Refit({"dependence": with_time})
        remedy = FirstOf(self._unit_effects(), dynamics, AddTrend(), AverageTrends())
        kinds = regressor_kinds(self._state)
        absorbs = (kinds.constant & ~kinds.intercept).any()
        if not self._dependence.temporal and self._clusters and self._clusters.noun == "period":
            finding += " Clustering by period does not allow for this; clustering by unit does."
        return self._advise(
            finding, remedy, self._unclustered(self._by_place) if absorbs else _NOTHING
        )

    def _variance_ratio(self) -> str:
        finding = (
            f"The innovation variance differs {self.findings.checks.variance_ratio:.3g}-fold with "
            "the number of neighbours, so some units dominate the fit."
        )
        by_degree: Remedy = Refit({"transform": "row", "variance": "degree"})
        if self._has_trend() or not self._dependence.spatial:
            by_degree = _NOTHING
        return self._advise(finding, FirstOf(by_degree, self._clustering()))

    def _shape(self) -> str:
        checks = self.findings.checks
        finding = (
            f"The innovations are far from Gaussian (skewness {checks.skewness:.1f}, excess "
            f"kurtosis {checks.kurtosis:.1f}), which the plug-in standard errors of the dependence "
            "parameters ignore."
        )
        robust = FirstOf(Refit({}, "sandwich"), _BY_PERIOD)
        remedy = robust if self._state.cov_type == "plugin" else _NOTHING
        return self._advise(self._allowed_for(finding, "period"), remedy)

    def _boundary(self) -> str:
        finding = (
            f"The dependence is within {NEAR_BOUNDARY:.1%} of the edge of the stationary region."
        )
        return self._advise(finding, FirstOf(self._unit_effects(), self._clustering()))
