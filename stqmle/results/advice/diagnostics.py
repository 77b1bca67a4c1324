"""The checks of a fit, as one table, and the two things made from it: diagnostics and notes.

Each `Check` in `CHECKS` has a figure, a test of whether it fails, and a note: a sentence on what
was found, followed by what to try (see `remedies`). The summary prints the notes of those that
fail, and `Diagnostics` shows all the figures too. To add a check, add a row.

The rows read `Findings`: a fit's `State` with the records that are costly to compute. These are
kept in the state's memo as plain values, so that they are saved and outlive the data.

- `Checks` has the figures on the innovations (the errors once their dependence is removed) and on
  the plug-in standard errors, which trust the model. Their limits need standard errors that are not
  saved, so `stqmle.inference.checks` applies those, and records which are flagged.
- `Concentration` says how much of a contrast's information lies in a few units. A contrast is a
  combination of the coefficients beta that users read off a fit, such as a group's slope.
- `Departures` says how far the estimates are from those of the same mean without spatial weighting.

gamma is the errors' autocorrelation in time, and T the number of periods.
"""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from stqmle.errors import InputError, examples
from stqmle.inference.checks import (
    NEAR_BOUNDARY,
    Checks,
    boundary_distance,
    least_squares,
    run_checks,
    temporal_only,
)
from stqmle.inference.concentration import Concentration
from stqmle.panel.formula.spec import FormulaSpec
from stqmle.results.advice import remedies
from stqmle.results.advice.remedies import advise, refer
from stqmle.results.fitted import remember_rsquared, rsquared_task
from stqmle.results.state import State, fields

# Departures fail if many contrasts are outside their 95% intervals, or if one is outside intervals
# that hold for all at once.
_MANY, _MANY_SHARE, _LEVEL = 3, 0.25, 0.001

# A gamma and a share of T that must both be passed. Shocks that units share bias gamma down, and
# leave in effect one series to learn it from.
_LONG_MEMORY, _LONG_SHARED_MEMORY = (0.8, 0.2), (0.6, 0.125)

Contrasts = dict[str, np.ndarray]
"""Linear combinations of beta, by name."""


# The contrasts that are checked.


def _coefficients(state: State) -> Contrasts:
    """Return each coefficient as a contrast: a row of the identity."""
    return dict(zip(state.data.xnames, np.eye(state.k), strict=True))


def _slope_tables(state: State) -> Iterator[tuple[str, pd.Index, np.ndarray]]:
    """Yield each variable that has a slope for each group, the groups, and their contrasts."""
    spec = state.data.spec
    if not isinstance(spec, FormulaSpec):
        return
    terms = dict.fromkeys(subterm.term for subterm in spec.subterms)
    for pair in (term for term in terms if len(term) == 2):
        for variable, by in (pair, pair[::-1]):
            with suppress(InputError):  # they are not a number and a grouping, or are absorbed
                groups, rows = spec.slope_contrasts(variable, by)
                yield variable, groups, state.data.embed(rows)[:, : state.k]


def _group_slopes(state: State) -> Contrasts:
    """Return the groups' slopes that are not coefficients themselves."""
    return {
        f"{variable} in {groups.name} {group}": row
        for variable, groups, rows in _slope_tables(state)
        for group, row in zip(groups, rows, strict=True)
        if np.count_nonzero(row) > 1
    }


def _mean_slopes(state: State) -> Contrasts:
    """Return the mean of each variable's group slopes: what the whole map has in common."""
    return {
        f"{variable}, mean over {groups.name}": rows.mean(axis=0)
        for variable, groups, rows in _slope_tables(state)
    }


# What is computed once, and kept.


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
        The rows whose 95% intervals miss the other fit; none unless the check fails.
    """

    names: list[str] = field(default_factory=list)
    kinds: list[str] = field(default_factory=list)
    estimates: list[float] = field(default_factory=list)
    least_squares: list[float] = field(default_factory=list)
    sizes: list[float] = field(default_factory=list)
    far: list[int] = field(default_factory=list)


def _departures(state: State) -> Departures:
    """Return how far each contrast is from that of the same mean without spatial weighting.

    Under strong spatial dependence the fit reads its coefficients from differences between
    neighbours. That is efficient if the mean is exactly right, and misleads if an effect varies
    smoothly over the map. Distances are in this fit's standard errors. This is no test: the
    unweighted fit has errors of its own, which are not counted.
    """
    fit, kinds = state.fit, state.regressor_kinds
    contrasts = _coefficients(state) | _group_slopes(state)
    contrasts = {name: row for name, row in contrasts.items() if not row[kinds.intercept].any()}
    # With a lag the coefficients mean something else, so least squares is no baseline for them.
    if fit.structure.spatial_lag or not (fit.problem.dependence.spatial and contrasts):
        return Departures()
    rows = np.array([*contrasts.values()])
    regressor = (rows != 0).argmax(axis=1)  # the first that each contrast involves

    root = state.covariance.beta_root[fit.problem.n_time_columns :]
    errors = np.linalg.norm(rows @ np.nan_to_num(root), axis=1)
    errors[((rows != 0) @ np.isnan(root).any(axis=1)) | (errors == 0)] = np.nan

    estimates, unweighted = rows @ state.beta, rows @ least_squares(fit)
    distance = np.abs(estimates - unweighted)
    # For these least squares is inefficient by gamma or random effects alone: no departure.
    changes_quickly = ~kinds.slow[regressor] & fit.problem.dependence.temporal
    inefficient = changes_quickly | bool(fit.structure.unit_effects.blocks)
    if inefficient.any():
        from_temporal = np.abs(estimates - rows @ temporal_only(fit))
        distance[inefficient] = np.minimum(distance, from_temporal)[inefficient]
    sizes = distance / errors

    reference = stats.t(state.covariance.df) if state.covariance.df else stats.norm
    outside = sizes > reference.isf(0.025)
    if outside.sum() < max(_MANY, _MANY_SHARE * np.isfinite(sizes).sum()):
        outside &= (sizes > reference.isf(_LEVEL / 2 / len(rows))).any()
    kind = np.select([kinds.trend, kinds.constant], ["trend", "constant"], "other")
    return Departures(
        names=list(contrasts),
        kinds=kind[regressor].tolist(),
        estimates=estimates.tolist(),
        least_squares=unweighted.tolist(),
        sizes=sizes.tolist(),
        far=np.flatnonzero(outside).tolist(),
    )


@dataclass(frozen=True, eq=False)
class Findings:
    """A fit, and the records from which its checks take their figures."""

    state: State
    checks: Checks
    departures: Departures
    concentration: Concentration

    @classmethod
    def of(cls, state: State) -> Findings:
        """Compute the records, or recall them from the memo.

        Results that were saved without their data, before a check existed, get an empty record.
        """
        memo, has_data = state.memo, state.data.has_panel
        if "checks" not in memo or (has_data and "concentration" not in memo):
            contrasts = _coefficients(state) | _mean_slopes(state)
            checks, concentration, products = run_checks(state.fit, contrasts, rsquared_task(state))
            memo.setdefault("checks", fields(checks))
            memo.setdefault("concentration", fields(concentration))
            if products is not None:
                remember_rsquared(state, products)
        if has_data and "departures" not in memo:
            memo["departures"] = fields(_departures(state))
        return cls(
            state,
            Checks(**memo["checks"]),
            Departures(**memo.get("departures", {})),
            Concentration(**memo.get("concentration", {})),
        )


# The figures and tests that are not simply read off a record.


def _memory(findings: Findings) -> float:
    """Return ``1 / (1 - gamma)``, the time over which an error fades, as a share of the record."""
    state, facts = findings.state, findings.state.data.facts
    if not state.data.structure.dependence.temporal:
        return math.nan
    return float(1 / (1 - state.estimate.theta.gamma) / facts.get("span", facts["n_periods"]))


def _too_persistent(findings: Findings) -> bool:
    """Return whether the model has a smooth trend, and errors slow enough to pass for one."""
    kinds, gamma = findings.state.regressor_kinds, findings.state.estimate.theta.gamma
    shared_shocks = {"moran", "se_ratio"} & {*findings.checks.flags}
    gamma_limit, memory_limit = _LONG_SHARED_MEMORY if shared_shocks else _LONG_MEMORY
    has_trend = (kinds.trend & kinds.slow).any()
    return bool(has_trend and gamma > gamma_limit and _memory(findings) > memory_limit)


def _exact_boundary_distance(findings: Findings) -> float:
    """Return the distance to the edge of the stationary region, with W's eigenvalues refined.

    That can take factorisations, so the summary makes do with a bound.
    """
    state = findings.state
    return state.remember("distance", lambda: boundary_distance(state.fit, exact=True))


def _largest(values: list[float] | np.ndarray) -> float:
    """Return the largest value that is not NaN; NaN if there is none."""
    return float(pd.Series(values, dtype=float).max())


def _median(values: np.ndarray) -> float:
    """Return the median of the values that are not NaN; NaN if there are none."""
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) else np.nan


# The notes: what was found, and what to try.


def _clustered_by(state: State) -> str | None:
    """Return what a cluster is: "period", "unit", "block" or "group"; None without clustering."""
    return state.clusters.noun if state.clusters else None


def _allowed_for(state: State, finding: str, *nouns: str) -> str:
    """Add that the clustering in use allows for a finding, if it is by one of `nouns`."""
    noun = _clustered_by(state)
    return f"{finding} Clustering by {noun} allows for this." if noun in nouns else finding


def _departure_note(findings: Findings) -> str:
    """Name the estimate that moves most without spatial weighting, a trend if there is one."""
    state, departures = findings.state, findings.departures
    kinds = {departures.kinds[j] for j in departures.far}
    worst = max(departures.far, key=lambda j: (departures.kinds[j] == "trend", departures.sizes[j]))
    finding = (
        f"Without spatial weighting, {len(departures.far):,} of {len(departures.names):,} "
        f"coefficients and group slopes fall outside their intervals: {departures.names[worst]!r} "
        f"is {departures.estimates[worst]:.3g} here and {departures.least_squares[worst]:.3g} by "
        "least squares. Spatial dependence makes this fit read effects from differences between "
        "neighbours, so it misses what varies smoothly over the map."
    )
    groupings = ("blocks",) if kinds - {"trend"} == {"constant"} else ("period", "blocks")
    trends = remedies.average_trends(state) if "trend" in kinds else None
    if not trends:
        return advise(finding, remedies.without_space(state, *groupings))
    note = advise(finding, trends)
    if kinds == {"trend"}:
        return note
    return refer(note, "the other regressors", remedies.without_space(state, *groupings))


def _concentration_note(findings: Findings) -> str:
    """Name the contrasts that rest on the units without neighbours or, failing that, on a few."""
    record = findings.concentration
    if record.on_islands:
        units = f"The units without neighbours ({record.islands:,})"
        shares, flagged = record.island_shares, record.on_islands
        remedy = remedies.drop_islands(findings.state)
    else:
        units = f"A few units ({record.few})"
        shares, flagged = record.shares, record.on_few
        remedy = None
    finding = (
        f"{units} carry up to {shares.max():.0%} of the information on "
        f"{examples([record.names[j] for j in flagged], 3)}, so whatever is peculiar to them "
        "passes for an effect."
    )
    return advise(finding, remedy)


def _memory_note(findings: Findings) -> str:
    """Say that gamma is too near 1 for a trend over so short a record."""
    state, facts = findings.state, findings.state.data.facts
    length = f"{facts['n_periods']:,} periods"
    if "span" in facts:  # the dates are uneven
        length = f"a record of {facts['span']:,.0f} median intervals"
    finding = (
        f"gamma = {state.estimate.point['gamma']:.3f} is too near 1 for {length}: errors this "
        "persistent look like trends, and where the units share them the intervals of trends are "
        "too narrow, clustered or not."
    )
    return advise(finding, remedies.unit_effects(state) or remedies.average_trends(state))


def _se_ratio_note(findings: Findings) -> str:
    """Say by how much standard errors clustered by period exceed the plug-in ones."""
    state = findings.state
    median, largest = np.nanquantile(findings.checks.se_ratios, [0.5, 1])
    finding = (
        f"Standard errors clustered by period are up to {largest:.1f} times the plug-in ones "
        f"(median {median:.1f}), so units share shocks that the error model misses."
    )
    if not state.clusters:
        return advise(finding, remedies.cluster_by_period(state))
    if _clustered_by(state) == "period":
        return _allowed_for(state, finding, "period")
    return refer(finding, "regressors that vary in time", remedies.cluster_by_period(state))


def _moran_note(findings: Findings) -> str:
    """Say that the innovations are spatially correlated, and how far any clustering helps."""
    state, noun = findings.state, _clustered_by(findings.state)
    finding = f"The innovations are spatially correlated (Moran's I = {findings.checks.moran:.2f})."
    if noun is None:
        return advise(finding, remedies.clustering(state), remedies.with_space(state))
    if noun == "period":
        return _allowed_for(state, finding, "period")
    if noun == "unit":
        by_blocks = remedies.refit(state, "cluster", "blocks")
        return advise(f"{finding} Clustering by unit ignores this.", by_blocks)
    return f"{finding} The clustering allows for this only within a {noun}."


def _serial_note(findings: Findings) -> str:
    """Say that the innovations are serially correlated, and how far any clustering helps."""
    state, structure = findings.state, findings.state.data.structure
    finding = f"The innovations are serially correlated ({findings.checks.serial:.2f})"
    if structure.unit_effects.per_unit:
        finding += "."
    else:
        finding += "; lasting differences between units can cause this."
    finding = _allowed_for(state, finding, "unit", "block", "group")
    if not structure.dependence.temporal and _clustered_by(state) == "period":
        finding += " Clustering by period does not allow for this; clustering by unit does."
    other_model = (
        remedies.unit_effects(state)
        or remedies.with_time(state)
        or remedies.add_trend(state)
        or remedies.average_trends(state)
    )
    # Clustering by place serves the regressors that unit effects would absorb.
    if remedies.has_constant_regressor(state) and not state.clusters:
        return advise(finding, other_model, remedies.cluster_by_place(state))
    return advise(finding, other_model)


def _variance_ratio_note(findings: Findings) -> str:
    """Say that the innovations' variance depends on a unit's number of neighbours."""
    state = findings.state
    finding = (
        f"The innovation variance differs {findings.checks.variance_ratio:.3g}-fold with the "
        "number of neighbours, so some units dominate the fit."
    )
    return advise(finding, remedies.variance_by_degree(state) or remedies.clustering(state))


def _shape_note(findings: Findings) -> str:
    """Say that the innovations are far from Gaussian; skewness and kurtosis share this note."""
    state, checks = findings.state, findings.checks
    finding = (
        f"The innovations are far from Gaussian (skewness {checks.skewness:.1f}, excess "
        f"kurtosis {checks.kurtosis:.1f}), which the plug-in standard errors of the dependence "
        "parameters ignore."
    )
    if state.cov_type != "plugin":
        return _allowed_for(state, finding, "period")
    return advise(finding, remedies.refit(state, "sandwich") or remedies.cluster_by_period(state))


def _boundary_note(findings: Findings) -> str:
    """Say that the errors are all but non-stationary."""
    state = findings.state
    finding = f"The dependence is within {NEAR_BOUNDARY:.1%} of the edge of the stationary region."
    return advise(finding, remedies.unit_effects(state) or remedies.clustering(state))


# The table.


@dataclass(frozen=True)
class Check:
    """One check of a fit.

    Attributes
    ----------
    name : str
        Its figure's attribute in `Diagnostics`.
    label : str
        Its figure's name in `Diagnostics.to_frame`.
    row : int
        Its place in that frame.
    ideal : float
        The figure under the model; NaN if no value is best.
    figure, fails, note : callable
        Of the `Findings`: the figure, whether it is badly off, and what to say if it is.
    """

    name: str
    label: str
    row: int
    ideal: float
    figure: Callable[[Findings], float]
    fails: Callable[[Findings], bool]
    note: Callable[[Findings], str]


CHECKS = (
    Check(
        "departure",
        "Departure from an unweighted fit, in SEs",
        row=8,
        ideal=0.0,
        figure=lambda findings: _largest(findings.departures.sizes),
        fails=lambda findings: bool(findings.departures.far),
        note=_departure_note,
    ),
    Check(
        "concentration",
        "Information in a few units (share)",
        row=9,
        ideal=0.0,
        figure=lambda findings: _largest(findings.concentration.largest),
        fails=lambda findings: findings.concentration.is_flagged,
        note=_concentration_note,
    ),
    Check(
        "memory",
        "Memory of the errors / length of the panel",
        row=7,
        ideal=np.nan,
        figure=_memory,
        fails=_too_persistent,
        note=_memory_note,
    ),
    Check(
        "se_ratio",
        "Clustered / plug-in standard errors, median",
        row=5,
        ideal=1.0,
        figure=lambda findings: _median(findings.checks.se_ratios),
        fails=lambda findings: "se_ratio" in findings.checks.flags,
        note=_se_ratio_note,
    ),
    Check(
        "moran",
        "Moran's I of the innovations",
        row=0,
        ideal=0.0,
        figure=lambda findings: findings.checks.moran,
        fails=lambda findings: "moran" in findings.checks.flags,
        note=_moran_note,
    ),
    Check(
        "serial",
        "Serial correlation of the innovations",
        row=1,
        ideal=0.0,
        figure=lambda findings: findings.checks.serial,
        fails=lambda findings: "serial" in findings.checks.flags,
        note=_serial_note,
    ),
    Check(
        "variance_ratio",
        "Variance by neighbours, largest / smallest",
        row=4,
        ideal=1.0,
        figure=lambda findings: findings.checks.variance_ratio,
        fails=lambda findings: "variance_ratio" in findings.checks.flags,
        note=_variance_ratio_note,
    ),
    Check(
        "skewness",
        "Skewness of the innovations",
        row=2,
        ideal=0.0,
        figure=lambda findings: findings.checks.skewness,
        fails=lambda findings: "skewness" in findings.checks.flags,
        note=_shape_note,
    ),
    Check(
        "kurtosis",
        "Excess kurtosis of the innovations",
        row=3,
        ideal=0.0,
        figure=lambda findings: findings.checks.kurtosis,
        fails=lambda findings: "kurtosis" in findings.checks.flags,
        note=_shape_note,
    ),
    Check(
        "boundary_distance",
        "Distance to the boundary (share)",
        row=6,
        ideal=np.nan,
        figure=_exact_boundary_distance,
        fails=lambda findings: "boundary" in findings.checks.flags,
        note=_boundary_note,
    ),
)
"""The checks, in the order of their notes: those on the estimates before those on the errors."""


def check_notes(findings: Findings) -> list[str]:
    """Return the note of each check that fails, whether or not a remedy is left for it."""
    notes = [check.note(findings) for check in CHECKS if check.fails(findings)]
    return list(dict.fromkeys(notes))


class Diagnostics:
    """Checks of whether the model of the errors suits the data.

    The *innovations* are what is left of the residuals once their dependence on neighbours and on
    the past is removed. A figure is NaN if there are too few data to compute it.

    Attributes
    ----------
    moran, serial, skewness, kurtosis : float
        Moran's I, the lag-one correlation, the skewness and the excess kurtosis of the
        innovations; all near zero for the Gaussian model.
    variance_by_neighbours : DataFrame
        ``units`` and innovation ``variance`` for each number of neighbours. With
        ``variance="degree"`` it is multiplied by the unit's row sum in W.
    variance_ratio : float
        The largest of those variances over the smallest.
    se_ratios : Series
        Each coefficient's standard error clustered by period, divided by the one that trusts the
        model. Values well above 1 mean that the default intervals are too narrow.
    se_ratio : float
        Their median.
    boundary_distance : float
        How far the dependence is from making the errors explode: 1 with no dependence, 0 at the
        limit.
    memory : float
        ``1 / (1 - gamma)``, the periods over which an error fades, divided by the number of
        periods in the data. Unevenly spaced dates count their span in median intervals.
    departures : Series
        How far each coefficient and group slope moves when the same formula is fitted without
        spatial dependence, in the standard errors of this fit. It is empty if this fit has none.
    departure : float
        The largest of those.
    concentrations : Series
        How much each coefficient, and the mean of group slopes, rests on a few units: the share of
        its precision that comes from the 20 most influential (fewer in a small panel), or from
        the units without neighbours. A small share may be understated.
    concentration : float
        The largest of those.
    notes : list of str
        Each check that failed, and the option to try. The summary shows the same notes.

    Examples
    --------
    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
    >>> model = stqmle.qmle("lst ~ year + elevation + lat", df, time="year", coords=("x", "y"))
    >>> fit = model.fit()
    >>> checks = fit.diagnostics()
    >>> round(float(checks.moran), 2), round(float(checks.serial), 2)
    (0.0, -0.01)
    >>> checks.variance_by_neighbours.round(2)
                units  variance
    neighbours
    1               1      0.77
    2              20      0.59
    3              29      0.60
    4             150      0.60
    """

    moran: float
    serial: float
    skewness: float
    kurtosis: float
    variance_ratio: float
    se_ratio: float
    boundary_distance: float
    memory: float
    departure: float
    concentration: float

    def __init__(self, findings: Findings):
        for check in CHECKS:
            setattr(self, check.name, check.figure(findings))
        self._flags = [check.name for check in CHECKS if check.fails(findings)]
        self.notes = check_notes(findings)

        checks, departures = findings.checks, findings.departures
        self.variance_by_neighbours = pd.DataFrame(
            {"units": checks.units, "variance": checks.variances},
            pd.Index(checks.neighbours, name="neighbours"),
        )
        names = list(findings.state.data.xnames)
        self.se_ratios = pd.Series(checks.se_ratios, names, name="clustered / plug-in")
        self.departures = pd.Series(departures.sizes, departures.names, float)
        concentration = findings.concentration
        self.concentrations = pd.Series(concentration.largest, concentration.names, float)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Take back a pickle. Those of release 0.2 have another name for one flag."""
        vars(self).update(state)
        self._flags = ["boundary_distance" if flag == "boundary" else flag for flag in self._flags]

    def to_frame(self) -> pd.DataFrame:
        """Return each check's ``value``, its ``ideal``, and whether it is ``flagged``.

        Examples
        --------
        >>> import stqmle
        >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
        >>> model = stqmle.qmle("lst ~ year + elevation + lat", df, time="year", coords=("x", "y"))
        >>> fit = model.fit()
        >>> fit.diagnostics().to_frame().head(4).round(2)
                                               value  ideal  flagged
        Moran's I of the innovations            0.00    0.0    False
        Serial correlation of the innovations  -0.01    0.0    False
        Skewness of the innovations             0.02    0.0    False
        Excess kurtosis of the innovations     -0.12    0.0    False
        """
        rows = {
            check.label: (getattr(self, check.name), check.ideal, check.name in self._flags)
            for check in sorted(CHECKS, key=lambda check: check.row)
        }
        return pd.DataFrame.from_dict(rows, "index", columns=["value", "ideal", "flagged"])

    def __repr__(self) -> str:
        tables = (self.to_frame(), self.variance_by_neighbours)
        parts = [table.to_string(float_format="{:.4g}".format, na_rep="") for table in tables]
        return "\n\n".join(parts + [textwrap.fill(note, 80) for note in self.notes])

    def _repr_html_(self) -> str:
        tables = (self.to_frame(), self.variance_by_neighbours)
        parts = [table.to_html(float_format="{:.4g}".format, na_rep="") for table in tables]
        return "".join(parts + [f"<p>{html.escape(note, quote=False)}</p>" for note in self.notes])


def diagnostics(state: State) -> Diagnostics:
    """Check whether the model of the errors suits the data.

    Returns
    -------
    Diagnostics
        The figures, and a note for each check that failed.

    Examples
    --------
    These simulated errors are correlated in time, and a model that ignores this is flagged:

    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
    >>> formula = "lst ~ year + elevation + lat"
    >>> model = stqmle.qmle(formula, df, time="year", coords=("x", "y"), dependence="spatial")
    >>> fit = model.fit()
    >>> fit.diagnostics().to_frame().query("flagged").round(2)
                                           value  ideal  flagged
    Serial correlation of the innovations   0.73    0.0     True
    """
    return Diagnostics(Findings.of(state))
