"""What the summary of average trends says."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stqmle.design.terms import Gaps
from stqmle.output import summaries
from stqmle.output.summaries import number
from stqmle.panel import Panel
from stqmle.trend.term import lacks_seasons, years_in_parts

_MEMORY = 7  # below this T (1 - gamma), false trends pass 6% in simulations

_WHOLE_SEASONS = (
    "With several periods a year, intervals are too narrow if whole seasons or years are high or "
    "low together. To check, fit the yearly means of the departures from the seasonal cycle, and "
    "report that fit if its intervals are wider."
)
OWN_DATES = (
    "The units are seen on different dates. Each one's own interval holds, but those of means "
    "miss any weather that nearby dates share. To allow for it, round the dates to periods that "
    "the units have in common, such as years."
)
_EVEN_STEPS = (
    "Every other period is empty, which hides the sign of gamma. Its size is shown, and is too "
    "large near zero. Leave those periods out to get the correlation between the others."
)


def describe(
    panel: Panel, term: str, cautions: list[str], weighting: str, spans: np.ndarray
) -> dict[str, Any]:
    """Return the facts about a fit, given how many periods each unit with a trend spans."""
    terms, periods = panel.terms, panel.layout.periods
    first, last = periods[[0, -1]].astype(str)
    seen = Gaps.of(terms).periods_seen()
    applies = {_WHOLE_SEASONS: years_in_parts(panel) > 4, _EVEN_STEPS: not (seen % 2).any()}
    return {
        "formula": panel.spec.formula,
        "response": panel.response_name,
        "term": term,
        "weighting": weighting,
        "n_units": terms.n_units,
        "n_periods": terms.n_periods,
        "first_period": first,
        "last_period": last,
        "gaps": len(terms.gaps),
        "short_records": int(np.count_nonzero(2 * spans < terms.n_periods)),
        "lacks_seasons": lacks_seasons(panel),
        "cautions": cautions + [note for note in applies if applies[note]],
    }


def is_yearly(term: str) -> bool:
    """Return whether the coefficient of a term is a change per year."""
    return term.lower() == "year" or term.startswith("years(")


def slope_name(facts: dict[str, Any]) -> str:
    """Name the reported coefficient, for an axis."""
    term = facts["term"]
    return f"Trend in {facts['response']} per {'year' if is_yearly(term) else f'unit of {term}'}"


def _fixed(value: float, digits: int) -> str:
    return "" if np.isnan(value) else f"{value:.{digits}f}"


@dataclass(frozen=True, eq=False)
class TrendReport:
    """The facts of a fit, its units' table, and those of the whole map and of any groups."""

    facts: dict[str, Any]
    units: pd.DataFrame
    means: list[pd.DataFrame]
    ungrouped: int
    alpha: float

    def page(self) -> summaries.Page:
        """Return the report with its numbers written out."""
        tables = [*map(self._mean_cells, self.means), self._unit_cells()]
        return summaries.Page("Average trends", self._head(), tables, [], self._notes())

    def _head(self) -> summaries.Rows:
        facts = self.facts
        cells = facts["n_units"] * facts["n_periods"]
        span = f"{facts['n_periods']:,} ({facts['first_period']} to {facts['last_period']})"
        return [
            ["Dep. variable:", facts["response"], "Observations:", f"{cells - facts['gaps']:,}"],
            ["Slope on:", facts["term"], "Gaps:", f"{facts['gaps'] / cells:.1%}"],
            ["Periods (T):", span, "Units (N):", f"{facts['n_units']:,}"],
            ["Weights:", facts["weighting"], "Without a trend:", f"{self._lacking:,}"],
        ]

    @property
    def _lacking(self) -> int:
        return int(self.units["coef"].isna().sum())

    def _mean_cells(self, table: pd.DataFrame) -> summaries.Rows:
        limits = f"[{self.alpha / 2:g}", f"{1 - self.alpha / 2:g}]"
        header = [
            str(table.index.name),
            "coef",
            "std err",
            "P",
            "P(FDR)",
            *limits,
            "gamma",
            "units",
        ]
        rows = [header] + [
            [
                str(row.Index),
                number(row.coef, 4),
                number(row.std_err, 3),
                _fixed(row.pvalue, 3),
                _fixed(row.pvalue_fdr, 3),
                number(row.ci_lower, 3),
                number(row.ci_upper, 3),
                _fixed(row.gamma, 2),
                f"{row.units:,}",
            ]
            for row in table.itertuples()
        ]
        return [row[:4] + row[5:] for row in rows] if table is self.means[0] else rows

    def _unit_cells(self) -> summaries.Rows:
        coef, found = self.units["coef"].dropna(), self.units["pvalue_fdr"] < self.alpha
        rows = [["Units' own trends", "units", "share", "lowest", "median", "highest"]]
        kinds = {
            f"Rising, FDR < {self.alpha:g}": found & (self.units["coef"] > 0),
            f"Falling, FDR < {self.alpha:g}": found & (self.units["coef"] < 0),
            "Not significant": ~found & self.units["coef"].notna(),
        }
        for name, chosen in kinds.items():
            part = self.units["coef"][chosen]
            spread = [number(x, 3) if len(part) else "" for x in part.quantile([0, 0.5, 1])]
            rows.append([name, f"{len(part):,}", f"{len(part) / len(coef):.1%}", *spread])
        return rows

    def _notes(self) -> list[str]:
        facts = self.facts
        notes = [
            f"Each unit is fitted by least squares to {facts['formula']}. Intervals allow any "
            "correlation between units, and first-order autoregression (gamma) in time.",
            *facts["cautions"],
        ]
        counts = {
            "Units with too few observations for a trend, left out of the means": self._lacking,
            "Units that the formula fits exactly, such as constant ones, which have no p-value": (
                int((self.units["std_err"] == 0).sum())
            ),
            "Units without a label, which are in no group": self.ungrouped,
        }
        notes += [f"{what}: {count:,}." for what, count in counts.items() if count]
        if facts["short_records"]:
            notes.append(
                f"Units observed over less than half of the record: {facts['short_records']:,}. "
                "Their trends are of that stretch alone; min_nobs= leaves out short records."
            )
        if facts["lacks_seasons"]:
            notes.append(
                "The periods are shorter than a year, and the formula has no seasonal cycle. "
                "Unless the response is already an anomaly, add a dummy for each month or season."
            )
        # One group among many may look persistent by chance; a quarter of them do not.
        gamma = pd.Series(
            [each["gamma"].quantile(0.75) for each in (*self.means, self.units)]
        ).max()
        if gamma > 0.6 and facts["n_periods"] * (1 - gamma) < _MEMORY:
            notes.append(
                f"gamma is {gamma:.2f} or more for the whole map, or for a quarter of its groups "
                f"or units. Over {facts['n_periods']:,} periods, errors that persist so long can "
                "pass for a trend, and the intervals may be too narrow. A trend that bends looks "
                "the same."
            )
        return notes
