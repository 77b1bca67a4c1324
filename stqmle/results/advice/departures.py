"""How far the estimates are from those of the same mean fitted without spatial weighting.

Under strong spatial dependence the fit reads its coefficients from differences between neighbours.
That is efficient if the mean is exactly right, and misleads if an effect varies smoothly over the
map. This is no test: the unweighted fit has errors of its own, which are not counted.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import stats

from stqmle.design.terms import Kinds
from stqmle.inference.checks import unweighted
from stqmle.results.advice import quantities
from stqmle.results.state import State

# The check speaks if many rows are outside their 95% intervals, or if one is outside intervals
# that hold for all rows at once.
_MANY, _MANY_SHARE, _LEVEL = 3, 0.25, 0.001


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
        The rows whose 95% intervals miss the other fit; none unless the check speaks.
    """

    names: list[str] = field(default_factory=list)
    kinds: list[str] = field(default_factory=list)
    estimates: list[float] = field(default_factory=list)
    least_squares: list[float] = field(default_factory=list)
    sizes: list[float] = field(default_factory=list)
    far: list[int] = field(default_factory=list)


def departures(state: State, kinds: Kinds) -> Departures:
    """Compare a fit with the same mean fitted without spatial weighting."""
    fit, named = state.fit, quantities.coefficients(state) | quantities.group_slopes(state)
    named = {name: row for name, row in named.items() if not row[kinds.intercept].any()}
    # With a lag the coefficients mean something else, so least squares is no baseline for them.
    if fit.structure.spatial_lag or not (fit.problem.dependence.spatial and named):
        return Departures()
    rows, root, df = (
        np.array([*named.values()]),
        state.covariance.beta_root[fit.problem.n_time_columns :],
        state.covariance.df,
    )
    kind = np.select([kinds.trend, kinds.constant], ["trend", "constant"], "other")
    column = (rows != 0).argmax(axis=1)
    errors = np.linalg.norm(rows @ np.nan_to_num(root), axis=1)
    errors[((rows != 0) @ np.isnan(root).any(axis=1)) | (errors == 0)] = np.nan
    estimates, plain = rows @ state.beta, rows @ unweighted.least_squares(fit)
    distance = np.abs(estimates - plain)
    rough = (~kinds.slow[column] & fit.problem.dependence.temporal) | bool(
        fit.structure.unit_effects.blocks
    )
    if rough.any():
        # For these least squares is inefficient by gamma or phi alone, which is no departure.
        with_gamma = np.abs(estimates - rows @ unweighted.temporal_only(fit))
        distance[rough] = np.minimum(distance, with_gamma)[rough]
    sizes, reference = distance / errors, stats.t(df) if df else stats.norm
    outside = sizes > reference.isf(0.025)
    if outside.sum() < max(_MANY, _MANY_SHARE * np.isfinite(sizes).sum()):
        outside &= (sizes > reference.isf(_LEVEL / 2 / len(rows))).any()
    return Departures(
        list(named),
        kind[column].tolist(),
        estimates.tolist(),
        plain.tolist(),
        sizes.tolist(),
        np.flatnonzero(outside).tolist(),
    )
