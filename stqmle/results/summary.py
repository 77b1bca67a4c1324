"""What the summary of a fit says: its heading, tables, warnings and notes.

Everything is read from the fit's `State`, and from ``state.data.facts``, the plain description of
the data (see `data_summary`). Warnings say that the estimates cannot be relied on; ``fit`` also
raises them. The notes follow in the order covariance, data, formula, and last the checks that fail
(see `advice.diagnostics`). `stqmle.output.summaries` writes the page out.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stqmle.core.dependence import Uneven
from stqmle.errors import InputError, SourceError, examples
from stqmle.inference.period_clusters import MIN_CLUSTERS
from stqmle.output import summaries
from stqmle.output.summaries import Summary, Summary2, fixed, number
from stqmle.panel.index.units import NO_W
from stqmle.results import hypotheses
from stqmle.results.advice import remedies
from stqmle.results.advice.diagnostics import Findings, check_notes
from stqmle.results.advice.remedies import advise, refer
from stqmle.results.data_summary import hidden_signs
from stqmle.results.fitted import rsquared
from stqmle.results.state import State

_TRANSFORMS = {None: "none", "row": "row-standardised", "symmetric": "symmetric"}
_FEW_UNITS = 500  # with more, the bias from period dummies is not worth a note


def _test_statistic(value: float) -> str:
    """Write a z or t statistic, with an exponent if it is huge."""
    return f"{value:.1e}" if abs(value) >= 1e5 else fixed(value, 2)


def _estimate_rows(table: pd.DataFrame) -> summaries.Rows:
    """Return a table of estimates as text, with the digits that suit each column."""
    pvalue = partial(fixed, decimals=3)
    special = {"std err": partial(number, digits=4), "z": _test_statistic, "t": _test_statistic}
    writers: list[Any] = [
        pvalue if column.startswith("P") else special.get(column, number)
        for column in table.columns
    ]
    return summaries.table_rows(table, writers)


def _rsquared(state: State) -> str:
    """Write R-squared; a blank if it can no longer be computed."""
    try:
        return f"{rsquared(state):.3f}"
    except InputError:  # saved without it, and the data are gone
        return ""


def _heading(state: State, response: str) -> summaries.Rows:
    """Return the rows above the tables: the data and options on the left, the fit on the right."""
    facts = state.data.facts
    structure = state.data.structure
    ended = "yes" if state.estimate.converged else "NO"
    counted = "Within contrasts" if structure.fixed_effects else "Observations"
    neighbours = f", {facts['mean_neighbours']:.1f} neighbours" if state.data.has_links else ""
    left = {
        "Dep. variable": response,
        "Units (N)": f"{facts['n_units']:,}",
        "Periods (T)": summaries.period_range(facts),
        "Weights (W)": facts["weights"] + neighbours,
        "Transform": _TRANSFORMS[structure.transform],
        "Dependence": structure.dependence.name,
        "Variance": structure.variance,
        "First period": structure.initial.name,
        "Unit effects": structure.unit_effects.label,
        "Time effects": "yes" if structure.time_effects else "no",
    }
    right = {
        counted: f"{state.nobs:,}",
        "Gaps": f"{facts['gaps']:,}",
        "Df model": f"{state.k - facts['constant']:,}",
        "Log-likelihood": f"{state.estimate.llf:.3f}",
        "AIC": f"{state.criterion(2):.3f}",
        "BIC": f"{state.criterion(math.log(state.nobs)):.3f}",
        "R-squared": _rsquared(state),
        "Covariance": state.cov_type,
        "Backend": state.estimate.method,
        "Converged": f"{ended}, on the boundary" if state.estimate.on_boundary else ended,
    }
    return summaries.heading(left, right)


def _has_uneven_dates(state: State) -> bool:
    """Return whether gamma is a correlation that decays with the time between uneven dates."""
    return state.data.structure.dependence.temporal and "span" in state.data.facts


def search_warnings(state: State) -> list[str]:
    """Return what went wrong in the search for the maximum, with what to try."""
    estimate, warnings = state.estimate, []
    simpler_model = partial(remedies.without_space, state, "period", "blocks")
    if not estimate.converged:
        finding = "The fit did not converge, so these are not the maximum likelihood estimates."
        warnings.append(advise(finding, remedies.more_steps(state) or simpler_model()))
    if estimate.on_boundary:
        finding = (
            "The fit ended on the boundary of the stationary region, where standard errors "
            "do not hold: the errors do not return to the mean."
        )
        other_model = remedies.unit_effects(state) or remedies.add_trend(state) or simpler_model()
        warnings.append(advise(finding, remedies.average_trends(state), other_model))
    elif _has_uneven_dates(state) and 0 < estimate.point["gamma"] < Uneven.SMALLEST:
        warnings.append(
            "gamma is as small as can be computed, and is not the maximum likelihood estimate: "
            "only dates far closer than the median interval are correlated. Average the "
            "observations at such dates."
        )
    elif estimate.converged and not estimate.identified:
        finding = (
            "The information matrix is singular: the data do not identify the dependence "
            "parameters."
        )
        warnings.append(advise(finding, simpler_model()))
    return warnings


def _covariance_note(state: State) -> str:
    """Return what the standard errors assume, and which coefficients they do not protect."""
    parts, clusters, xnames = [state.covariance.description], state.clusters, state.data.xnames
    if _has_uneven_dates(state) and state.estimate.point["gamma"] == 0:
        parts.append("gamma is 0, its lower limit on unevenly spaced dates, and has no std err.")
    if clusters and clusters.exposed:
        if clusters.noun == "period":
            kind, danger = "are constant in time", "lasting differences between places"
            other_clustering = remedies.cluster_by_place(state)
        else:
            kind, danger = "depend on the period alone", "shocks that a whole period shares"
            other_clustering = remedies.cluster_by_period(state)
        names = examples([xnames[j] for j in clusters.exposed], 3)
        note = f"This does not protect regressors that {kind} ({names}) from {danger}."
        parts.append(refer(note, "those", other_clustering))
    if clusters and clusters.few:
        names = examples([xnames[j] for j in clusters.few], 3)
        parts.append(
            f"It does not protect {names}, whose information lies in fewer than {MIN_CLUSTERS} "
            f"{clusters.noun}s in effect."
        )
    return " ".join(parts)


def _formula_notes(state: State) -> list[str]:
    """Return a note if period dummies stand where time effects should, among few units."""
    facts, kinds = state.data.facts, state.regressor_kinds
    n_periods = facts["n_periods"] - facts["empty_periods"]
    has_dummies = np.count_nonzero(kinds.common & ~kinds.intercept) >= n_periods - 1 >= 2
    if not (has_dummies and state.data.structure.uses_w and facts["n_units"] <= _FEW_UNITS):
        return []
    finding = (
        f"Period dummies among {facts['n_units']:,} units bias the spatial dependence "
        "downwards, by a term of order 1/N."
    )
    return [advise(finding, remedies.refit(state, time_effects=True))]


def _data_notes(state: State) -> list[str]:
    """Return the notes on what the options imply, and on what was missing or left out."""
    facts, absorbed, notes = state.data.facts, state.data.absorbed, []
    structure = state.data.structure
    if structure.dependence.name == "separable":
        notes.append(f"rho = -lambda gamma = {number(state.estimate.theta.rho)}.")
    if absorbed:
        notes.append(f"Absorbed by the {structure.fixed_effects} effects: {_absorbed(state)}.")
    if structure.spatial_lag:
        notes.append("With a spatial lag, coefficients are not marginal effects; see impacts().")
    if state.estimate.values.get("phi") == 0:
        notes.append("phi is 0: units differ no more than the errors explain. It has no std err.")
    if facts.get("unit_weights"):
        notes.append(f"Units are weighted by {facts['unit_weights']}.")
    if facts["gaps"]:
        share = facts["gaps"] / (facts["n_units"] * facts["n_periods"])
        notes.append(
            f"Gaps are {share:.1%} of the cells: {facts['nan_rows']:,} rows with NaN and "
            f"{facts['absent_rows']:,} absent rows; whole periods missing: "
            f"{facts['empty_periods']:,}. The likelihood of the rest is exact."
        )
    notes += hidden_signs(facts)
    notes += facts.get("spacing", []) if structure.dependence.temporal else []
    counts = {
        "Units with no observation, left out of W": facts["dropped_units"],
        "Periods with no observation at the start or end, left out": facts["trimmed_periods"],
        "Units without neighbours": 0 if facts["weights"] == NO_W else facts["islands"],
        "Units without neighbours, left out": facts.get("dropped_islands", 0),
    }
    return notes + summaries.count_notes(counts)


def _absorbed(state: State) -> str:
    """Name what is absorbed, a whole term at a time where possible."""
    spec, gone, names = state.data.spec, set(state.data.absorbed), []
    for term, columns in spec.term_slices.items():
        lost = [name for name in spec.names[columns] if name in gone]
        names += [term] if lost and len(lost) == len(spec.names[columns]) else lost
    return examples(names, 12)


def _remarks(state: State) -> tuple[list[str], list[str]]:
    """Return the warnings and the notes."""
    try:
        checks = check_notes(Findings.of(state))
    except SourceError as error:
        checks = [f"The diagnostics could not be run. {error}"]
    warnings = search_warnings(state) + state.covariance_warnings()
    return warnings, [_covariance_note(state), *_data_notes(state), *_formula_notes(state), *checks]


def _report(
    state: State, yname: str | None, xname: list[str] | None, title: str | None, alpha: float
) -> tuple[summaries.Page, pd.DataFrame]:
    """Return the summary's page, and its table of all the parameters as numbers."""
    table, k = hypotheses.summary_frame(state, alpha), state.k
    letter = "t" if state.covariance.df else "z"
    limits = summaries.interval_labels(alpha)
    table.columns = ["coef", "std err", letter, f"P>|{letter}|", "P(FDR)", *limits]
    if xname is not None:
        if len(xname) not in (k, len(table)):
            raise InputError(f"xname has {len(xname)} names; give {k}, one for each coefficient.")
        table.index = [*xname, *table.index[len(xname) :]]
    dependence = table.iloc[k:].drop(columns="P(FDR)").rename_axis("Dependence")
    variances = 1 + len(state.data.structure.unit_effects.blocks)
    dependence.iloc[-variances:, 2:4] = math.nan  # no z test of a variance against zero holds
    tables = table.iloc[:k].rename_axis("Regression"), dependence
    warnings, notes = _remarks(state)  # first, as the checks' pass also gives R-squared
    heading = _heading(state, yname or state.data.ynames)
    title = title or "Spatio-temporal QMLE results"
    page = summaries.Page(title, heading, [*map(_estimate_rows, tables)], warnings, notes)
    return page, pd.concat(tables)


def summary(
    state: State,
    yname: str | None = None,
    xname: list[str] | None = None,
    title: str | None = None,
    alpha: float = 0.05,
) -> Any:
    """Summarise the fit, with a note wherever the data disagree with the model.

    Parameters
    ----------
    yname, xname, title : optional
        Other names for the response, the coefficients and the table.
    alpha : float
        The intervals cover ``1 - alpha``.

    Returns
    -------
    statsmodels.iolib.summary.Summary
        It prints as text, shows as HTML in Jupyter, and has ``as_latex`` and ``as_csv``.

    Examples
    --------
    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
    >>> model = stqmle.qmle("lst ~ year + elevation + lat", df, time="year", coords=("x", "y"))
    >>> fit = model.fit()
    >>> summary = fit.summary()  # print it to see all the tables and notes
    >>> print(summary.tables[1])
    ===================================================================
    Regression   coef   std err    z    P>|z| P(FDR)   [0.025   0.975]
    -------------------------------------------------------------------
     Intercept  -6.3858    14.00  -0.46 0.648  0.648   -33.819   21.048
          year 0.022828 0.006962   3.28 0.001  0.001 0.0091831 0.036473
     elevation  -3.9620  0.06274 -63.15 0.000  0.000   -4.0850  -3.8390
           lat -0.80393 0.008468 -94.93 0.000  0.000  -0.82052 -0.78733
    -------------------------------------------------------------------
    """
    return Summary(_report(state, yname, xname, title, alpha)[0])


def summary2(
    state: State,
    yname: str | None = None,
    xname: list[str] | None = None,
    title: str | None = None,
    alpha: float = 0.05,
    float_format: str = "%.4f",
) -> Any:
    """Return `summary` in statsmodels' other form, whose ``tables`` are DataFrames.

    Examples
    --------
    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
    >>> model = stqmle.qmle("lst ~ year + elevation + lat", df, time="year", coords=("x", "y"))
    >>> fit = model.fit()
    >>> fit.summary2().tables[1].iloc[:, :2].round(2)
               Coef.  Std.Err.
    Intercept  -6.39     14.00
    year        0.02      0.01
    elevation  -3.96      0.06
    lat        -0.80      0.01
    lambda      0.03      0.01
    gamma       0.73      0.01
    rho        -0.02      0.01
    sigma2      0.61      0.01
    """
    return Summary2(*_report(state, yname, xname, title, alpha), float_format)
