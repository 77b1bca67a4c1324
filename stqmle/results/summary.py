"""What the summary of a fit says."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

from stqmle.errors import InputError, SourceError, examples
from stqmle.output import summaries
from stqmle.output.summaries import Summary, Summary2, number
from stqmle.panel.index.units import NO_W
from stqmle.results import hypotheses
from stqmle.results.advice.notes import Notes
from stqmle.results.data_summary import hidden_signs
from stqmle.results.fitted import rsquared
from stqmle.results.state import State

_TRANSFORMS = {None: "none", "row": "row-standardised", "symmetric": "symmetric"}


def _cells(table: pd.DataFrame) -> list[list[str]]:
    def write(column: str, value: float) -> str:
        if column.startswith("P"):
            return "" if math.isnan(value) else f"{value:.3f}"
        if column in ("z", "t"):
            return (
                "" if math.isnan(value) else f"{value:.2f}" if abs(value) < 1e5 else f"{value:.1e}"
            )
        return number(value, 4 if column == "std err" else 5)

    rows = [
        [str(name), *(write(column, value) for column, value in zip(table, values, strict=True))]
        for name, values in zip(table.index, table.to_numpy(), strict=True)
    ]
    return [[str(table.index.name), *table.columns], *rows]


def _rsquared(state: State) -> str:
    try:
        return f"{rsquared(state):.3f}"
    except InputError:  # saved without it, and the data are gone
        return ""


def _facts(state: State, response: str) -> list[list[str]]:
    facts = state.data.facts
    structure = state.data.structure
    span = f" ({facts['first_period']} to {facts['last_period']})" if facts["n_periods"] > 1 else ""
    ended = "yes" if state.estimate.converged else "NO"
    counted = "Within contrasts" if structure.fixed_effects else "Observations"
    neighbours = f", {facts['mean_neighbours']:.1f} neighbours"
    left = {
        "Dep. variable": response,
        "Units (N)": f"{facts['n_units']:,}",
        "Periods (T)": f"{facts['n_periods']:,}{span}",
        "Weights (W)": facts["weights"] + neighbours * state.data.has_links,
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
    pairs = zip(left.items(), right.items(), strict=True)
    return [[f"{a}:", b, f"{c}:", d] for (a, b), (c, d) in pairs]


def _data_notes(state: State) -> list[str]:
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
        "Units without neighbours": facts["islands"] * (facts["weights"] != NO_W),
        "Units without neighbours, left out": facts.get("dropped_islands", 0),
    }
    return notes + [f"{what}: {count:,}." for what, count in counts.items() if count]


def _absorbed(state: State) -> str:
    """Name what is absorbed, a whole term at a time where possible."""
    spec, gone, names = state.data.spec, set(state.data.absorbed), []
    for term, columns in spec.term_slices.items():
        lost = [name for name in spec.names[columns] if name in gone]
        names += [term] if lost and len(lost) == len(spec.names[columns]) else lost
    return examples(names, 12)


def _remarks(state: State) -> tuple[list[str], list[str]]:
    """Return the warnings and the notes."""
    notes = Notes(state)
    try:
        checks = notes.on_checks()
    except SourceError as error:
        checks = [f"The diagnostics could not be run. {error}"]
    warnings = notes.search_warnings() + state.covariance_warnings()
    return warnings, [notes.on_covariance(), *_data_notes(state), *notes.on_formula(), *checks]


def _report(
    state: State, yname: str | None, xname: list[str] | None, title: str | None, alpha: float
) -> tuple[summaries.Page, pd.DataFrame]:
    table, k = hypotheses.summary_frame(state, alpha), state.k
    letter = "t" if state.covariance.df else "z"
    limits = f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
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
    facts = _facts(state, yname or state.data.ynames)
    title = title or "Spatio-temporal QMLE results"
    return summaries.Page(title, facts, [*map(_cells, tables)], warnings, notes), pd.concat(tables)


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
