"""What the summary of average trends says.

`describe` makes ``facts``, a description of the fit in plain values, which is saved and outlives
the data. `page` lays it out with the tables of trends: the mean of the whole map, those of any
groups, and a count of the units' own. gamma is the errors' autocorrelation, and T the number of
periods; FDR is the false discovery rate.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stqmle.design.terms import Gaps
from stqmle.output import summaries
from stqmle.output.summaries import fixed, number
from stqmle.panel import Panel
from stqmle.trend.periods import lacks_seasons, years_in_parts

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


def page(
    facts: dict[str, Any],
    units: pd.DataFrame,
    means: list[pd.DataFrame],
    n_ungrouped: int,
    alpha: float,
) -> summaries.Page:
    """Return the summary, given the units' table and those of the whole map and of any groups."""
    whole_map, *groups = means
    tables = [_mean_rows(whole_map, alpha, with_fdr=False)]
    tables += [_mean_rows(table, alpha, with_fdr=True) for table in groups]
    tables.append(_unit_rows(units, alpha))
    notes = _notes(facts, units, means, n_ungrouped)
    return summaries.Page("Average trends", _heading(facts, units), tables, [], notes)


def _heading(facts: dict[str, Any], units: pd.DataFrame) -> summaries.Rows:
    """Return the rows above the tables: what was fitted on the left, and counts on the right."""
    n_cells = facts["n_units"] * facts["n_periods"]
    left = {
        "Dep. variable": facts["response"],
        "Slope on": facts["term"],
        "Periods (T)": summaries.period_range(facts),
        "Weights": facts["weighting"],
    }
    right = {
        "Observations": f"{n_cells - facts['gaps']:,}",
        "Gaps": f"{facts['gaps'] / n_cells:.1%}",
        "Units (N)": f"{facts['n_units']:,}",
        "Without a trend": f"{units['coef'].isna().sum():,}",
    }
    return summaries.heading(left, right)


def _mean_rows(table: pd.DataFrame, alpha: float, with_fdr: bool) -> summaries.Rows:
    """Return a table of mean trends as text; a single mean needs no adjusted p-value."""
    lower, upper = summaries.interval_labels(alpha)
    columns: dict[str, tuple[str, Callable[[Any], str]]] = {
        "coef": ("coef", partial(number, digits=4)),
        "std_err": ("std err", partial(number, digits=3)),
        "pvalue": ("P", partial(fixed, decimals=3)),
        "pvalue_fdr": ("P(FDR)", partial(fixed, decimals=3)),
        "ci_lower": (lower, partial(number, digits=3)),
        "ci_upper": (upper, partial(number, digits=3)),
        "gamma": ("gamma", partial(fixed, decimals=2)),
        "units": ("units", "{:,}".format),
    }
    if not with_fdr:
        del columns["pvalue_fdr"]
    headers, writers = zip(*columns.values(), strict=True)
    return summaries.table_rows(table[list(columns)].set_axis(list(headers), axis=1), writers)


def _unit_rows(units: pd.DataFrame, alpha: float) -> summaries.Rows:
    """Return how many units' own trends rise, fall or do neither, and how fast."""
    coef, significant = units["coef"], units["pvalue_fdr"] < alpha
    kinds = {
        f"Rising, FDR < {alpha:g}": significant & (coef > 0),
        f"Falling, FDR < {alpha:g}": significant & (coef < 0),
        "Not significant": ~significant & coef.notna(),
    }
    rows = [["Units' own trends", "units", "share", "lowest", "median", "highest"]]
    for name, chosen in kinds.items():
        slopes = coef[chosen]
        spread = [number(x, 3) if len(slopes) else "" for x in slopes.quantile([0, 0.5, 1])]
        rows.append([name, f"{len(slopes):,}", f"{len(slopes) / coef.count():.1%}", *spread])
    return rows


def _notes(
    facts: dict[str, Any], units: pd.DataFrame, means: list[pd.DataFrame], n_ungrouped: int
) -> list[str]:
    """Return what the intervals assume, what was left out, and any reason to doubt the trends."""
    notes = [
        f"Each unit is fitted by least squares to {facts['formula']}. Intervals allow any "
        "correlation between units, and first-order autoregression (gamma) in time.",
        *facts["cautions"],
    ]
    n_without_trend = int(units["coef"].isna().sum())
    counts = {
        "Units with too few observations for a trend, left out of the means": n_without_trend,
        "Units that the formula fits exactly, such as constant ones, which have no p-value": (
            int((units["std_err"] == 0).sum())
        ),
        "Units without a label, which are in no group": n_ungrouped,
    }
    notes += summaries.count_notes(counts)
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
    gamma = pd.Series([table["gamma"].quantile(0.75) for table in (*means, units)]).max()
    if gamma > 0.6 and facts["n_periods"] * (1 - gamma) < _MEMORY:
        notes.append(
            f"gamma is {gamma:.2f} or more for the whole map, or for a quarter of its groups "
            f"or units. Over {facts['n_periods']:,} periods, errors that persist so long can "
            "pass for a trend, and the intervals may be too narrow. A trend that bends looks "
            "the same."
        )
    return notes
