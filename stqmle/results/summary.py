"""What a summary says, and statsmodels' two summary classes around it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd
from statsmodels.iolib import summary as classic
from statsmodels.iolib import summary2 as framed
from statsmodels.iolib.table import SimpleTable

from stqmle.errors import InputError, examples
from stqmle.output import render
from stqmle.results.hypotheses import Hypotheses

_TRANSFORMS = {None: "none", "row": "row-standardised", "symmetric": "symmetric"}


@dataclass(frozen=True, eq=False)
class Report:
    """The content of a summary: labelled facts, two tables of estimates, and notes."""

    title: str
    facts: list[list[str]]
    coefficients: pd.DataFrame
    dependence: pd.DataFrame
    warnings: list[str]
    notes: list[str]

    def page(self) -> render.Page:
        """Return the report with its numbers written out."""
        tables = [_cells(table) for table in (self.coefficients, self.dependence)]
        return render.Page(self.title, self.facts, tables, self.warnings, self.notes)


def _number(value: float, digits: int = 5) -> str:
    if not math.isfinite(value):
        return "nan"
    if value == 0 or 1e-3 <= abs(value) < 10**digits:
        return f"{value:#.{digits}g}".rstrip(".")
    return f"{value:.{digits - 1}e}"


def _cells(table: pd.DataFrame) -> list[list[str]]:
    def write(column: str, value: float) -> str:
        if column.startswith("P"):
            return "" if math.isnan(value) else f"{value:.3f}"
        if column in ("z", "t"):
            return (
                "" if math.isnan(value) else f"{value:.2f}" if abs(value) < 1e5 else f"{value:.1e}"
            )
        return _number(value, 4 if column == "std err" else 5)

    rows = [
        [str(name), *(write(column, value) for column, value in zip(table, values, strict=True))]
        for name, values in zip(table.index, table.to_numpy(), strict=True)
    ]
    return [[str(table.index.name), *table.columns], *rows]


def _facts(results: Hypotheses, response: str) -> list[list[str]]:
    facts, options = results.model._facts, results.model.options
    span = f" ({facts['first_period']} to {facts['last_period']})" if facts["n_periods"] > 1 else ""
    state = "yes" if results.converged else "NO"
    left = {
        "Dep. variable": response,
        "Units (N)": f"{facts['n_units']:,}",
        "Periods (T)": f"{facts['n_periods']:,}{span}",
        "Weights (W)": f"{facts['weights']}, {facts['mean_neighbours']:.1f} neighbours",
        "Transform": _TRANSFORMS[options["transform"]],
        "Dependence": options["dependence"],
        "Variance": options["variance"],
        "First period": options["initial"],
        "Unit effects": "yes" if options["unit_effects"] else "no",
    }
    right = {
        "Within contrasts" if options["unit_effects"] else "Observations": f"{results.nobs:,}",
        "Gaps": f"{facts['gaps']:,}",
        "Df model": f"{results.df_model:,}",
        "Log-likelihood": f"{results.llf:.3f}",
        "AIC": f"{results.aic:.3f}",
        "BIC": f"{results.bic:.3f}",
        "Covariance": results.cov_type,
        "Backend": results.backend,
        "Converged": f"{state}, on the boundary" if results.on_boundary else state,
    }
    pairs = zip(left.items(), right.items(), strict=True)
    return [[f"{a}:", b, f"{c}:", d] for (a, b), (c, d) in pairs]


def _data_notes(results: Hypotheses) -> list[str]:
    facts, absorbed, notes = results.model._facts, results.model.absorbed, []
    if results.model.options["dependence"] == "separable":
        notes.append(f"rho = -lambda gamma = {_number(results.theta['rho'])}.")
    if absorbed:
        notes.append(f"Absorbed by the unit effects: {_absorbed(results)}.")
    if facts["gaps"]:
        share = facts["gaps"] / (facts["n_units"] * facts["n_periods"])
        notes.append(
            f"Gaps are {share:.1%} of the cells: {facts['nan_rows']:,} rows with NaN and "
            f"{facts['absent_rows']:,} absent rows; whole periods missing: "
            f"{facts['empty_periods']:,}. The likelihood of the rest is exact."
        )
    counts = {
        "Units with no observation, left out of W": facts["dropped_units"],
        "Periods with no observation at the start or end, left out": facts["trimmed_periods"],
        "Units without neighbours": facts["islands"],
    }
    return notes + [f"{what}: {count:,}." for what, count in counts.items() if count]


def _absorbed(results: Hypotheses) -> str:
    """Name what is absorbed, a whole term at a time where possible."""
    spec, gone, names = results.model._spec, set(results.model.absorbed), []
    for term, columns in spec.term_slices.items():
        lost = [name for name in spec.names[columns] if name in gone]
        names += [term] if lost and len(lost) == len(spec.names[columns]) else lost
    return examples(names, 12)


def report(
    results: Hypotheses,
    warnings: list[str],
    advice: list[str],
    yname: str | None,
    xname: list[str] | None,
    title: str | None,
    alpha: float,
) -> Report:
    """Gather what the summary of some results says."""
    table, k, letter = results.summary_frame(alpha), results._k, "t" if results.use_t else "z"
    limits = f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
    table.columns = ["coef", "std err", letter, f"P>|{letter}|", "P(FDR)", *limits]
    if xname is not None:
        if len(xname) not in (k, len(table)):
            raise InputError(f"xname has {len(xname)} names; give {k}, one for each coefficient.")
        table.index = [*xname, *table.index[len(xname) :]]
    dependence = table.iloc[k:].drop(columns="P(FDR)").rename_axis("Dependence")
    dependence.iloc[-1, 2:4] = math.nan  # sigma2 = 0 is no hypothesis
    return Report(
        title or "Spatio-temporal QMLE results",
        _facts(results, yname or results.model.endog_names),
        table.iloc[:k].rename_axis("Regression"),
        dependence,
        warnings,
        [results.cov_kwds["description"], *_data_notes(results), *advice],
    )


class _Rendered:
    """Text, HTML and LaTeX in which the user's labels stay text; statsmodels' do not escape."""

    _page: render.Page

    def as_text(self) -> str:
        """Return the summary as plain text."""
        return render.text(self._page)

    def as_html(self) -> str:
        """Return the summary as HTML."""
        return render.html(self._page)

    def as_latex(self, *_: Any, **__: Any) -> str:
        """Return the summary as LaTeX, for the packages booktabs and longtable."""
        return render.latex(self._page)

    def __repr__(self) -> str:
        return self.as_text()

    __str__ = __repr__

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()


class Summary(_Rendered, classic.Summary):
    """A summary whose ``tables`` are the facts, the coefficients and the dependence parameters."""

    def __init__(self, report: Report) -> None:
        super().__init__()
        self._page = page = report.page()
        self.tables = [SimpleTable(page.facts, title=page.title)]
        self.tables += [
            SimpleTable(rows[1:] or [[""] * len(rows[0])], rows[0]) for rows in page.tables
        ]
        self.extra_txt = "\n".join(page.warnings + page.notes)

    def add_extra_txt(self, etext: list[str]) -> None:
        """Add notes to the summary."""
        self._page.notes.extend(etext)
        self.extra_txt = "\n".join(self._page.warnings + self._page.notes)

    def as_csv(self) -> str:
        """Return the summary as comma-separated values."""
        return render.csv(self._page)


class Summary2(_Rendered, framed.Summary):
    """A summary whose ``tables`` are DataFrames: the facts, then all the parameters."""

    def __init__(self, report: Report, float_format: str) -> None:
        super().__init__()
        estimates = pd.concat([report.coefficients, report.dependence])
        estimates = estimates.rename(columns={"coef": "Coef.", "std err": "Std.Err."})
        self._report, self._float_format = report, float_format
        self.add_df(pd.DataFrame(report.facts), index=False, header=False)
        self.add_df(estimates)
        self.title, self.extra_txt = report.title, list(report.notes)

    @property
    def _page(self) -> render.Page:  # type: ignore[override]
        def write(value: Any) -> str:
            if isinstance(value, float):
                return "" if math.isnan(value) else self._float_format % value
            return str(value)

        facts, *others = self.tables
        tables = [
            [["", *map(str, each)], *([*map(write, row)] for row in each.itertuples())]
            for each in others
        ]
        return render.Page(
            self.title, facts.to_numpy().tolist(), tables, self._report.warnings, self.extra_txt
        )
