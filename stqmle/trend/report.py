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
from stqmle.panel.sources.rasters import RasterTable
from stqmle.trend.estimates import Analysis, UnitTrends
from stqmle.trend.periods import is_yearly, lacks_seasons, may_hide_years
from stqmle.trend.pooling import Pooling
from stqmle.trend.sen import STATISTICS
from stqmle.trend.yearly import Years

_MEMORY = 7  # below this T (1 - gamma), false trends pass 6% in simulations

_HEAVY_KURTOSIS = 5  # about 1% of short Gaussian series pass it
_MANY_UNITS = 0.25  # with heavy tails, for a note

OWN_DATES = (
    "The units are seen on different dates. Each one's own interval holds, but those of means "
    "miss any weather that nearby dates share. To allow for it, round the dates to periods that "
    "the units have in common, such as years."
)
_EVEN_STEPS = (
    "Every other period is empty, which hides the sign of gamma. Its size is shown, and is too "
    "large near zero. Leave those periods out to get the correlation between the others."
)


def by_period_notes(panel: Panel, years: Years | None) -> list[str]:
    """Return what to know of intervals by period, given any `years` that are too few to use."""
    notes = [] if (Gaps.of(panel.terms).periods_seen() % 2).any() else [_EVEN_STEPS]
    if years is not None:
        notes.append(
            f"Intervals from yearly sums need {years.needed} years, and the record has "
            f"{years.count}. These allow only for memory from one period to the next, so they are "
            "too narrow if whole seasons or years are high or low together."
        )
    elif may_hide_years(panel):
        name = panel.layout.time_name
        notes.append(
            f"Nothing says how long a year is, as {name} holds mere numbers. If a year has "
            f"several periods, give dates, or write years({name}) for decimal years and "
            f"years(2001 + {name} / 12) for months. The intervals then allow for whole seasons or "
            "years that are high or low together, as these do not."
        )
    return notes


def tie_cautions(analysis: Analysis, coef: np.ndarray) -> list[str]:
    """Return a warning if ties make some units' Sen's slopes `coef` zero, despite a trend."""
    if analysis.sen_statistics is None:
        return []
    pvalue = analysis.sen_statistics[:, STATISTICS.index("mk_pvalue")]
    count = np.count_nonzero((coef == 0) & (pvalue < 0.05))
    message = (
        f"Units whose Sen's slope is exactly zero, though Mann-Kendall finds a trend: {count:,}. "
        "Ties cause that, as in counts or dry seasons, and their intervals and p-values then say "
        'nothing of the mean. For such data use method="ols".'
    )
    return [message] if count else []


def describe(
    panel: Panel,
    term: str,
    cautions: list[str],
    weighting: str,
    analysis: Analysis,
    units: UnitTrends,
    pooling: Pooling,
) -> dict[str, Any]:
    """Return the facts about a fit. Those from ``method`` on are not in files before format 5."""
    terms, periods = panel.terms, panel.layout.periods
    first, last = periods[[0, -1]].astype(str)
    used = np.isfinite(units.estimates[:, 0])
    is_pooled = analysis.prior is not None and len(units.sample.rows) > 1
    # Many ties, such as the zeros of snow, give heavy tails that Sen's slope does not cure.
    heavy = (units.kurtosis > _HEAVY_KURTOSIS) & (10 * units.repeats < units.estimates[:, -1])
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
        "short_records": int(np.count_nonzero(2 * units.span[used] < terms.n_periods)),
        "lacks_seasons": lacks_seasons(panel),
        "cautions": cautions,
        "method": method_attrs(analysis)["method"],
        "term_units": _declared_units(panel, term),
        "n_years": None if analysis.years is None else analysis.years.count,
        "few_years": int(np.count_nonzero(units.few_years[used])),
        "heavy_tails": float(np.mean(heavy[used])),
        "n_independent": pooling.n_independent if is_pooled else None,
        "marked": (pooling.marked_alone, pooling.marked_pooled),
    }


def _declared_units(panel: Panel, term: str) -> str | None:
    """Return the units of measurement that a raster declares for the variable `term`, if any."""
    table = panel.rows.table
    if isinstance(table, RasterTable) and term in table.dataset.variables:
        units = table.dataset.variables[term].attrs.get("units")
        return str(units).partition(" since ")[0] if units else None
    return None


def slope_units(facts: dict[str, Any], response_units: str | None) -> str | None:
    """Return the slope's units as CF writes them, such as "K year-1"; None if either is unknown."""
    per = "year" if is_yearly(facts["term"]) else facts.get("term_units")
    if not (response_units and per):
        return None
    return f"{response_units.partition(' since ')[0]} {per if per.isalpha() else f'({per})'}-1"


def method_attrs(analysis: Analysis) -> dict[str, str]:
    """Return the attributes by which an exported map says how it was made."""
    return {
        "method": "ols" if analysis.sen is None else "sen",
        "autoregression": "by period" if analysis.years is None else "of yearly sums",
        "prior": "flat" if analysis.prior is None else "pooled",
    }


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
    if len(units) > 1:
        tables.append(_unit_rows(units, alpha))
    notes = _method_notes(facts, units, alpha) + _notes(facts, units, means, n_ungrouped)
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


def _method_notes(facts: dict[str, Any], units: pd.DataFrame, alpha: float) -> list[str]:
    """Return how the slopes and intervals were made and, for Sen's, what Mann-Kendall finds."""
    sen, n_years = facts.get("method") == "sen", facts.get("n_years")
    fitted = "Sen's slope" if sen else "least squares"
    allowed = "units, and first-order autoregression (gamma) in time"
    if n_years:
        allowed = (
            "units and within a year, and first-order autoregression (gamma) between the sums of "
            f"the {n_years} years"
        )
    notes = [
        f"Each unit is fitted by {fitted} to {facts['formula']}. Intervals allow any correlation "
        f"between {allowed}."
    ]
    if n_independent := facts.get("n_independent"):
        notes.append(
            "The units' tests pool what the map says about gamma, for which it is worth "
            f"{n_independent:.1f} independent units. They are too bold in any whose errors persist "
            "far more than the rest's."
        )
    if sen:
        tau, pvalue = units["mk_tau"], units["mk_pvalue"]
        result = f"gives tau = {tau.iloc[0]:.3f} and P = {pvalue.iloc[0]:.2g}"
        if len(units) > 1:
            result = (
                f"has P < {alpha:g} in {(pvalue < alpha).sum():,} units, and the test here in "
                f"{(units['pvalue'] < alpha).sum():,}, before the FDR adjustment"
            )
        notes.append(f"The plain Mann-Kendall test, which assumes independent errors, {result}.")
    return notes


def _advice(facts: dict[str, Any]) -> list[str]:
    """Return the notes that name an option which would serve these data better."""
    notes = []
    if facts.get("method") == "ols" and facts["heavy_tails"] >= _MANY_UNITS:
        notes.append(
            f"The residuals of {facts['heavy_tails']:.0%} of the units have outliers or heavy "
            f"tails (kurtosis over {_HEAVY_KURTOSIS}). If those are faults, such as missed cloud, "
            'method="sen" resists them.'
        )
    alone, pooled = facts.get("marked", (0, 0))
    if not facts.get("n_independent") and pooled > 1.5 * alone + 0.01:
        notes.append(
            f"With pool=True about {pooled:.0%} of the units would be significant at an FDR of "
            f"0.05, against {alone:.0%}. It suits maps whose units are alike in persistence."
        )
    return notes


def _notes(
    facts: dict[str, Any], units: pd.DataFrame, means: list[pd.DataFrame], n_ungrouped: int
) -> list[str]:
    """Return what was left out, any reason to doubt the trends, and what else to try."""
    notes = [*facts["cautions"]]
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
    if facts.get("few_years"):
        notes.append(
            f"Units observed in too few years for yearly sums: {facts['few_years']:,}. Their "
            "intervals and gamma, and those of any group as short, are from one period to the "
            "next, and are not pooled. They may be too narrow, as may those of means, which take "
            "these units as independent; min_nobs= leaves out short records."
        )
    if facts["lacks_seasons"]:
        notes.append(
            "The periods are shorter than a year, and the formula has no seasonal cycle. "
            "Unless the response is already an anomaly, add a dummy for each month or season."
        )
    # One group among many may look persistent by chance; a quarter of them do not.
    gamma = pd.Series([table["gamma"].quantile(0.75) for table in (*means, units)]).max()
    n_years = facts.get("n_years")
    length = n_years or facts["n_periods"]
    if gamma > 0.6 and length * (1 - gamma) < _MEMORY:
        notes.append(
            f"gamma is {gamma:.2f} or more for the whole map, or for a quarter of its groups "
            f"or units. Over {length:,} {'years' if n_years else 'periods'}, errors that persist "
            "so long can pass for a trend, and the intervals may be too narrow. A trend that bends "
            "looks the same."
        )
    return notes + _advice(facts)
