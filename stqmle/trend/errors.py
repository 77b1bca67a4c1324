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


def _scaled(fits: SeriesFits, wanted: np.ndarray, size: np.ndarray, raw: bool) -> Errors:
    """Return the errors of the `wanted` series of `fits`, for influences whose norm is `size`."""
    own = np.linalg.norm(fits.influence(raw), axis=1)
    rows = np.flatnonzero(wanted & np.isfinite(fits.coef) & (own > 0) & (size > 0))
    mixture = slope_errors(fits, rows)
    return Errors(rows, mixture.times(size[rows] / own[rows]), fits.resid[rows])


def find_errors(
    fits: SeriesFits, influence: np.ndarray, years: Years | None, independent: np.ndarray
) -> list[Errors]:
    """Return the errors of n slopes: those from yearly sums, if any, and then those by period.

    Parameters
    ----------
    fits : SeriesFits
        The fits of their n x T series of residuals.
    influence : ndarray
        n x T; raw if there are `years`, as `SeriesFits.influence` explains.
    years : Years or None
        The years, if the sums are yearly. A series of too few years stays by period.
    independent : ndarray
        For a sum of slopes, the variance that it has from units whose errors its series do not
        show, if those are independent. Yearly sums miss it, so it is added to them. By period it
        is the least that the variance can be.
    """
    errors, by_period = [], np.isfinite(fits.coef)
    if years is not None:
        by_year = years.fit(fits)
        size = np.sqrt(np.square(years.sums(influence)).sum(axis=1) + independent)
        errors.append(_scaled(by_year, by_period, size, raw=True))
        by_period &= np.isnan(by_year.coef)
    rest = _scaled(fits, by_period, np.linalg.norm(influence, axis=1), raw=years is not None)
    if independent.any():
        shortfall = np.sqrt(independent[rest.rows]) / rest.mixture.std_err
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
