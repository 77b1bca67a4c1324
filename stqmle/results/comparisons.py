"""Tests that compare two fits: the likelihood ratio, and Hausman's test of random effects.

Each fit is given as its `State`. Most of the work is to refuse a pair that cannot be compared. That
is judged from the options and from checksums of the response and W, so it needs no data. A model's
`unit_effects.blocks` is not empty if the effects are random, and its `unit_effects.periods_lost` is
1 if they are fixed. `_NESTED` lists, for each ``dependence``, those that are special cases of it.
"""

from __future__ import annotations

import re
from math import isclose
from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

from stqmle.errors import ModelError, warn
from stqmle.results import cov_types
from stqmle.results.data_summary import differences
from stqmle.results.state import State

_NESTED = {
    "full": ("full", "separable", "additive", "spatial", "temporal", "none"),
    "separable": ("separable", "spatial", "temporal", "none"),
    "additive": ("additive", "spatial", "temporal", "none"),
    "spatial": ("spatial", "none"),
    "temporal": ("temporal", "none"),
    "none": ("none",),
}


def likelihood_ratio(larger: State, smaller: State) -> tuple[float, float, int]:
    """Return twice the gain in log-likelihood, its p-value and its degrees of freedom.

    The reference is chi-squared, or an equal mixture of two if `smaller` drops random effects.
    """
    _check_nested(larger, smaller)
    high, low = larger.estimate.llf, smaller.estimate.llf
    more, fewer = len(larger.params), len(smaller.params)
    statistic, df = 2 * (high - low), more - fewer
    if df <= 0 or statistic < -1e-6:
        raise ModelError(
            f"restricted is not nested in this fit: it has {fewer} parameters and llf {low:.4f}, "
            f"against {more} and {high:.4f}. Call compare_lr_test on the larger model."
        )
    if larger.cov_type != "plugin":
        warn("The likelihood ratio test ignores cov_type; wald_test uses it.")
    statistic = max(statistic, 0.0)
    pvalue = float(stats.chi2.sf(statistic, df))
    if larger.data.structure.unit_effects is not smaller.data.structure.unit_effects:
        # Under phi = 0, half of all samples have their maximum there.
        pvalue = (pvalue + (stats.chi2.sf(statistic, df - 1) if df > 1 else statistic < 1e-8)) / 2
    return statistic, float(pvalue), df


def _differences(first: State, second: State, options: list[str], uses_w: bool) -> list[str]:
    """Return which of some options, and what of their data, two fits do not share."""
    ours, theirs = (each.data.structure.options | each.data.facts for each in (first, second))
    differ = [name for name in options if ours[name] != theirs[name]]
    spans = (each.get("span", each["n_periods"]) for each in (ours, theirs))
    if all(e.data.structure.dependence.temporal for e in (first, second)) and not isclose(*spans):
        differ.append("the time between periods")
    lags = any(re.search(r"(?<![\w.])splag\(", name) for name in second.data.spec.names)
    uses_w = uses_w or lags or theirs["variance"] == "degree"
    return differ + [name for name in differences(ours, theirs) if name != "W" or uses_w]


def _check_nested(larger: State, smaller: State) -> None:
    """Raise `ModelError` unless `smaller` has the data of `larger`, and nested options."""
    ours, theirs = larger.data.structure, smaller.data.structure
    same = [] if ours.unit_effects.blocks and not theirs.unit_effects.per_unit else ["unit_effects"]
    same += ["initial", "time_effects", "variance", "nobs"]
    if differ := _differences(larger, smaller, same, theirs.uses_w):
        raise ModelError(
            f"The fits differ in {', '.join(differ)}, so they are not nested. Fit both to the same "
            "rows, with the same options but for the formula, dependence, a spatial lag and "
            "whether there are random effects. hausman() compares fixed with random effects."
        )
    larger_has = {"spatial_lag=True": ours.spatial_lag >= theirs.spatial_lag}
    inner, outer = theirs.dependence.name, ours.dependence.name
    larger_has[f"dependence={inner!r}"] = inner in _NESTED[outer] or _common_factor(larger, smaller)
    if lacking := [option for option in larger_has if not larger_has[option]]:
        option = lacking[0]
        raise ModelError(
            f"{option} is not nested in {outer!r}{'' if ours.spatial_lag else ' without a lag'}. "
            "Call compare_lr_test on the larger model, or compare the two by aic. Spatial errors "
            "are nested in a lag only with transform='row' and splag() of every regressor."
        )


def _common_factor(durbin: State, errors: State) -> bool:
    """Return whether a model with spatial errors is a Durbin model under restrictions.

    Multiplying ``y = X beta + u`` by ``I - lambda W`` gives a spatial lag of y and of every
    regressor, with errors that have no spatial term. That is the common factor restriction.
    """
    ours, theirs = durbin.data.structure, errors.data.structure
    without_space = {"spatial": "none", "separable": "temporal"}.get(theirs.dependence.name)
    lagged = {"Intercept", *durbin.data.spec.lagged_columns().values()}
    return (
        ours.spatial_lag > theirs.spatial_lag
        and without_space in _NESTED[ours.dependence.name]
        and ours.transform == "row"
        and lagged >= set(errors.data.xnames)
        and not (errors.data.structure.unit_effects.blocks or errors.data.facts.get("unit_weights"))
    )


class Hausman(NamedTuple):
    """The Hausman test: chi-squared on `df` degrees of freedom."""

    statistic: float
    pvalue: float
    df: int


def hausman(first: State, second: State) -> Hausman:
    """Return the test of random against fixed unit effects, given a fit of each in either order.

    The statistic is ``d' (V_fixed - V_random)^+ d``, where d is the difference of the coefficients
    that both have. Only directions in which random effects are the more precise count, and their
    number is the degrees of freedom.
    """
    random, fixed = sorted(
        (first, second), key=lambda each: each.data.structure.unit_effects.periods_lost
    )
    if not (
        fixed.data.structure.unit_effects.periods_lost and random.data.structure.unit_effects.blocks
    ):
        raise ModelError(
            "hausman compares one fit with unit_effects=True and one with 'random' or 'spatial'."
        )
    same = ["dependence", "initial", "time_effects", "spatial_lag", "variance"]
    differ = _differences(random, fixed, same, fixed.data.structure.uses_w)
    if set(fixed.data.spec.names) != set(random.data.spec.names):
        differ.append("their formulas")
    if differ:
        raise ModelError(
            f"The fits differ in {', '.join(differ)}. Fit the same formula to the same rows, and "
            "change only unit_effects."
        )
    names = [*fixed.data.param_names[: fixed.k], *fixed.data.structure.lag_names]
    if not names:
        raise ModelError("No regressor varies within units, so there is nothing to compare.")
    if {first.cov_type, second.cov_type} != {"plugin"}:
        warn("The Hausman test ignores cov_type, and uses the plug-in covariances.")
    (beta_fixed, cov_fixed), (beta_random, cov_random) = (
        _plugin(each, names) for each in (fixed, random)
    )
    gains, axes = linalg.eigh(cov_fixed - cov_random, cov_fixed)
    difference, useful = (beta_fixed - beta_random) @ axes, gains > 1e-8
    if not useful.any():
        raise ModelError(
            "Random effects are no more precise here than fixed ones, so there is no test, and "
            "nothing to gain. Keep unit_effects=True."
        )
    if (abs(difference[~useful]) > 0.25).any():  # both fits estimate a common trend alike
        warn(
            f"Random effects are more precise than fixed in only {useful.sum()} of {len(names)} "
            "directions, and the test uses those. This happens when the fits' error parameters "
            "differ much, and makes the p-value rough."
        )
    statistic = float(np.sum(difference[useful] ** 2 / gains[useful]))
    df = int(useful.sum())
    return Hausman(statistic, float(stats.chi2.sf(statistic, df)), df)


def _plugin(state: State, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the estimates of `names` and their plug-in covariance, whatever the fit's type."""
    if state.cov_type != "plugin":
        estimator = cov_types.prepare(state.data.panel, state.fit.problem, "plugin", None)
        state = cov_types.state_with_covariance(state.data, state.fit, "plugin", estimator, None)
    at = [state.data.param_names.index(name) for name in names]
    return state.params[at], state.covariance.matrix[np.ix_(at, at)]
