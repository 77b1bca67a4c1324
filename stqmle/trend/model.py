"""`trends`: from a formula and data to average trends."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from stqmle.errors import InputError, ModelError, check_choice, check_keywords, warn
from stqmle.output.summaries import spacing_notes
from stqmle.output.template import template_of
from stqmle.panel import Panel, from_formula
from stqmle.panel.data_arguments import unit_weights
from stqmle.panel.index.units import UNLINKED
from stqmle.trend import report
from stqmle.trend.estimates import Analysis
from stqmle.trend.periods import has_own_dates, period_regressors, usual_interval
from stqmle.trend.pooling import Pooling
from stqmle.trend.results import TrendResults
from stqmle.trend.sen import Sen
from stqmle.trend.term import cautions, check_only_seasons, choose_term
from stqmle.trend.yearly import Years

_KEYWORDS = (
    *("time", "unit", "coords", "term", "method", "pool"),
    *("weights", "subset", "min_nobs", "missing", "eval_env"),
)


def trends(
    formula: str,
    data: Any,
    *,
    time: Hashable,
    unit: Hashable | None = None,
    coords: tuple[Hashable, Hashable] | None = None,
    term: str | None = None,
    method: str = "ols",
    pool: bool = False,
    weights: Any = None,
    subset: Any = None,
    min_nobs: int = 0,
    missing: str = "drop",
    eval_env: int | patsy.EvalEnvironment = 0,
    **unknown: Any,
) -> TrendResults:
    """Fit a trend to each unit, and average the trends over the map or any grouping of it.

    Each unit's trend is its least squares slope, and a group's is the weighted mean of its units'.
    The intervals allow any correlation between units, and first-order autoregression in time.
    The dates may be uneven: the correlation then decays with the time between them. With several
    periods a year, and five years or more, they allow any correlation within a year, and
    autoregression from one year to the next.

    Parameters
    ----------
    formula : str
        Fitted to each unit, so its regressors depend on the period alone: ``"lst ~ year"``, or
        ``"lst ~ years(time) + C(time.dt.month)"`` to give each unit its own seasonal cycle.
    data : DataFrame, Series, xarray.Dataset or DataArray
        As in `stqmle.qmle`, with any share of missing values. A single series needs no `unit`. It
        is never modified.
    time, unit, coords, subset, missing, eval_env
        As in `stqmle.qmle`. No W is needed.
    term : str, optional
        The column of the formula whose coefficient is reported; by default the first numeric one.
        A warning says if that is not the one linear in time, or if it also enters another term.
    method : {"ols", "sen"}
        Least squares, or Sen's slope, which resists outliers. That is the median of the slopes
        between all pairs of observations in the same season, so the formula's other terms must be
        categories. The units' table gains ``mk_tau`` and ``mk_pvalue``, the plain Mann-Kendall
        test, which assumes independent errors.
    pool : bool
        Whether each unit's test borrows what the whole map says about the autocorrelation. On short
        records that finds many more trends, but too many in units whose errors persist far more
        than the rest's. Slopes, and the intervals of groups, do not change.
    weights : str, Series or DataArray, optional
        Each unit's weight in means: a column that is constant in time, values by row or unit, a
        DataArray, or ``"area"`` for the areas of a grid's cells. By default units count equally.
    min_nobs : int
        A unit with fewer observations gets NaN, as does any with no more than it has coefficients.

    Returns
    -------
    TrendResults

    References
    ----------
    - Benjamini, Y. and Hochberg, Y. (1995). Controlling the false discovery rate: a practical and
      powerful approach to multiple testing. *Journal of the Royal Statistical Society B*, 57,
      289-300.
    - Hirsch, R. M., Slack, J. R. and Smith, R. A. (1982). Techniques of trend analysis for monthly
      water quality data. *Water Resources Research*, 18, 107-121.
    - Sen, P. K. (1968). Estimates of the regression coefficient based on Kendall's tau. *Journal of
      the American Statistical Association*, 63, 1379-1389.

    Examples
    --------
    Warming in simulated temperatures, in degrees C a year, overall and by region:

    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=3)
    >>> fit = stqmle.trends("lst ~ year", df, time="year", coords=("lon", "lat"), weights="area")
    >>> fit.overall[["coef", "ci_lower", "ci_upper"]].round(3)
    coef        0.028
    ci_lower    0.008
    ci_upper    0.048
    Name: overall, dtype: float64
    >>> fit.summary_frame(by="ecoregion")[["coef", "ci_lower", "ci_upper", "pvalue_fdr"]].round(3)
                coef  ci_lower  ci_upper  pvalue_fdr
    ecoregion
    1          0.010    -0.014     0.033       0.302
    2          0.056     0.028     0.084       0.021
    3          0.055     0.018     0.092       0.022
    """
    if "W" in unknown:
        raise InputError("trends needs no W: its intervals hold for any neighbours. Leave it out.")
    check_keywords("trends", unknown, _KEYWORDS)
    check_choice("method", method, ("ols", "sen"))
    check_choice("pool", pool, (False, True))
    if time is None:
        raise InputError("A trend needs periods. Name the column or dimension of time in time=.")
    if not isinstance(min_nobs, int | np.integer) or min_nobs < 0:
        raise InputError(f"min_nobs={min_nobs!r} is not valid; give a number of observations.")
    if isinstance(data, pd.Series):  # a single series, or a panel's, with its labels as the index
        data = data.to_frame()
    panel = from_formula(
        formula,
        data,
        time=time,
        unit=unit,
        coords=coords,
        W=UNLINKED,
        missing=missing,
        subset=subset,
        eval_env=patsy.EvalEnvironment.capture(eval_env, reference=1),
    )
    by_default, term = term is None, choose_term(panel, term)
    analysis, notes = _plan(panel, term, int(min_nobs))
    if method == "sen":
        check_only_seasons(panel, term)
        analysis = analysis.with_sens_slopes(panel, Sen.of(panel, term))
    units = analysis.units(panel, 0.05)
    coef, nobs = units.estimates[:, 0], units.estimates[:, -1]
    if not (used := np.isfinite(coef)).any():
        raise ModelError(
            f"No unit has enough observations for a trend: the most is {nobs.max():.0f}, "
            f"for {len(panel.spec.names)} coefficients and min_nobs={min_nobs}. Check unit= and "
            "coords=, drop some terms, or lower min_nobs."
        )
    pooling = Pooling.of(units.sample, coef)  # also without `pool`, for the summary's advice
    if pool:
        analysis = replace(analysis, prior=pooling.prior)
        units = analysis.units(panel, 0.05)
    weight, weighting = unit_weights(panel, weights, used)
    overall = analysis.groups(panel, units.estimates, np.zeros(len(used), dtype=int), weight, 1)
    doubts = cautions(panel, term, by_default) + ([report.OWN_DATES] if analysis.own_dates else [])
    doubts += report.tie_cautions(analysis, coef)
    for message in doubts:
        warn(message)
    facts = report.describe(panel, term, doubts + notes, weighting, analysis, units, pooling)
    grid, tables = template_of(panel), {0.05: units.estimates}
    return TrendResults(facts, panel.layout, grid, analysis, weight, tables, overall, {}, panel)


def _plan(panel: Panel, term: str, min_nobs: int) -> tuple[Analysis, list[str]]:
    """Return the least squares analysis that suits the periods, and the summary's notes on them."""
    regressors = period_regressors(panel, term, interval := usual_interval(panel))
    years = Years.of(panel, term)
    if years is not None and years.count >= years.needed:
        return Analysis(regressors, min_nobs, years=years), []
    notes = report.by_period_notes(panel, years) + spacing_notes(panel.layout, interval)
    return Analysis(regressors, min_nobs, has_own_dates(panel, regressors)), notes
