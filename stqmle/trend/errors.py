"""From the residuals of slopes to their standard errors, p-values and intervals.

A slope is a unit's own, or a weighted sum of the units'. Either way it comes with two series over
the T periods. Its *residuals* show how the errors persist in time, which gives the shape of the
distribution of its error, a mixture over their autocorrelation gamma. Its *influence*, each
period's share of that error, gives the size: the mixture is scaled by the norm of the influence
over that of the residual series' own slope. For a unit of an annual panel the two are the same.

With several periods a year, both series are first summed over each year (`stqmle.trend.yearly`).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from stqmle.trend.mixture import Mixture
from stqmle.trend.slopes import SeriesFits, slope_errors
from stqmle.trend.yearly import Years

COLUMNS = ("coef", "std_err", "pvalue", "reach", "gamma", "nobs")
"""What is estimated for each trend; ``reach`` is half the width of its interval."""


@dataclass(frozen=True, eq=False)
class Errors:
    """The distribution of the errors of some of n slopes.

    Attributes
    ----------
    rows : ndarray
        Their positions among the n.
    mixture : Mixture
        A row for each of them.
    resid : ndarray
        The series that are taken as AR(1), by period or by year: a row for each of them.
    """

    rows: np.ndarray
    mixture: Mixture
    resid: np.ndarray

    @classmethod
    def joined(cls, parts: list[Errors]) -> Errors:
        """Return the errors of several blocks of slopes, whose `rows` are numbered alike."""
        rows, resid = (np.concatenate([getattr(p, n) for p in parts]) for n in ("rows", "resid"))
        return cls(rows, Mixture.joined([part.mixture for part in parts]), resid)


def _scaled(
    fits: SeriesFits,
    wanted: np.ndarray,
    size: np.ndarray,
    own: np.ndarray,
    floor: np.ndarray | None = None,
) -> Errors:
    """Return the errors of the `wanted` series of `fits`, times `size` over their influence's norm.

    `own` is that influence. The factor is no less than any `floor`.
    """
    norm = np.linalg.norm(own, axis=1)
    rows = np.flatnonzero(wanted & np.isfinite(fits.coef) & (norm > 0) & (size > 0))
    factor = np.maximum(size[rows] / norm[rows], 0 if floor is None else floor[rows])
    return Errors(rows, slope_errors(fits, rows).times(factor), fits.resid[rows])


def influence_of(fits: SeriesFits, years: Years | None) -> np.ndarray:
    """Return the n x T influence of some fits, as it is needed with or without yearly sums."""
    return fits.influence(raw=years is not None)


def find_errors(
    fits: SeriesFits,
    years: Years | None,
    sums: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray] | None = None,
) -> list[Errors]:
    """Return the errors of n slopes: first those from any yearly sums, and then those by period.

    Parameters
    ----------
    fits : SeriesFits
        The fits of their n x T series of residuals.
    years : Years or None
        The years, if the sums are yearly. A series of too few years stays by period.
    sums : tuple, optional
        For sums of the units' slopes: their n x T influence, share of the weight that is observed,
        and slope weights a; and the (n,) `GroupSums.least`. By default the series are units.
    """
    own = influence_of(fits, years)
    influence, least = (own, np.zeros(len(own))) if sums is None else (sums[0], sums[3])
    errors, by_period = [], np.isfinite(fits.coef)
    if years is not None:
        seen, a = sums[1:3] if sums else (fits.seen[fits.pattern], fits.weights[fits.pattern])
        by_year = years.fit(fits)
        # Yearly sums show little of the error of units with few years, so theirs is added.
        size = np.sqrt(np.square(years.sums(influence)).sum(axis=1) + least)
        floor = years.least_factor(fits, by_year, seen, a)
        errors.append(_scaled(by_year, by_period, size, influence_of(by_year, years), floor))
        by_period &= np.isnan(by_year.coef)
    rest = _scaled(fits, by_period, np.linalg.norm(influence, axis=1), own)
    if least.any():
        shortfall = np.sqrt(least[rest.rows]) / rest.mixture.std_err
        rest = replace(rest, mixture=rest.mixture.times(shortfall.clip(min=1)))
    return [*errors, rest]


def tabulate(
    coef: np.ndarray, nobs: np.ndarray, fits: SeriesFits, errors: list[Errors], alpha: float
) -> np.ndarray:
    """Return the n x `COLUMNS` estimates of the slopes `coef`, whose residuals are in `fits`.

    A series that is fitted exactly has the error 0 and no p-value.
    """
    estimates = np.full((len(coef), len(COLUMNS)), np.nan)
    estimates[:, 0], estimates[:, -1] = coef, nobs
    exact = np.isfinite(coef) & np.isfinite(fits.coef) & ~fits.resid.any(axis=1)
    estimates[exact, 1:4] = 0.0, np.nan, 0.0
    for each in errors:
        mixture = each.mixture
        columns = [
            mixture.std_err,
            mixture.tail(np.abs(coef[each.rows])),
            mixture.reach(alpha),
            mixture.shares @ mixture.gammas,
        ]
        estimates[each.rows, 1:5] = np.column_stack(columns)
    return estimates
