"""The estimated innovations, and their moments.

Only innovations that no gap touches enter the moments: the others are smoothed by the fill. With
unit effects each unit's are demeaned, and the moments are corrected for that exactly.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from stqmle.core.process import Process
from stqmle.design.matrix import Design
from stqmle.inference.fit import Fit
from stqmle.linalg.columns import Sums


def innovation_panel(fit: Fit) -> np.ndarray:
    """Return the T x N innovations on the scale of the data.

    A stationary first period has no period before it, and is whitened instead.
    """
    first = np.full(fit.problem.gaps.n_units, np.nan)
    if fit.problem.variant.stationary:
        first = fit.process.whiten_first(fit.errors.period(0))
    return np.array([first, *fit.errors.sweep(partial(_later, fit.process))]) / fit.problem.scale


def _later(process: Process, errors: Design, periods: range) -> list[np.ndarray]:
    return [innovation for _, innovation in process.innovations(errors, periods)]


@dataclass(frozen=True, eq=False)
class InnovationMoments:
    """Moments of the scaled innovations.

    Attributes
    ----------
    count : float
        The degrees of freedom behind them.
    skewness, kurtosis : float
        The standardised third and fourth cumulants.
    moran, moran_se, serial, serial_se : float
        Correlation with the neighbours, and with the unit's next period; each with its standard
        error under independence.
    squares, degrees_of_freedom : ndarray
        Each unit's sum of squares, and its divisor.
    """

    count: float
    skewness: float
    kurtosis: float
    moran: float
    moran_se: float
    serial: float
    serial_se: float
    squares: np.ndarray
    degrees_of_freedom: np.ndarray


def _clean(
    process: Process, with_first: bool, errors: Design, periods: range
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield periods, with their innovations and whether each is untouched by gaps."""
    gaps, dependence = errors.gaps, process.dependence
    links = abs(process.space.matrix) if len(gaps) and dependence.spatial else None

    def untouched(t: int) -> np.ndarray:
        seen = gaps.observed(t) & (gaps.observed(t - 1) if dependence.temporal else True)
        return seen if links is None else seen & (links @ (1.0 - seen) == 0)

    if with_first and periods[0] == 0:
        yield 0, process.s(errors.period(0)), untouched(0)
    for t, innovation in process.innovations(errors, periods):
        yield t, innovation, untouched(t)


def _unit_totals(process: Process, with_first: bool, errors: Design, periods: range) -> np.ndarray:
    totals = np.zeros((2, errors.n_units))
    for _, innovation, clean in _clean(process, with_first, errors, periods):
        totals += innovation * clean, clean
    return totals


def _power_sums(
    process: Process, with_first: bool, means: np.ndarray, errors: Design, periods: range
) -> Sums:
    matrix = process.space.matrix
    magnitude = abs(matrix)
    per_unit, scalars, before = np.zeros((3, errors.n_units)), np.zeros(5), None
    longer = range(max(periods[0] - 1, 0), periods.stop)
    for t, innovation, clean in _clean(process, with_first, errors, longer):
        v = (innovation - means) * clean
        if t not in periods:
            before = v, clean
            continue
        squares = v * v
        per_unit[0] += squares
        per_unit[1] += clean
        links = clean @ (magnitude @ clean.astype(float)) if len(errors.gaps) else magnitude.sum()
        scalars[:4] += squares @ v, squares @ squares, v @ (matrix @ v), links
        if before is not None:
            scalars[4] += v @ before[0]
            per_unit[2] += clean & before[1]
        before = v, clean
    return Sums((per_unit, scalars))


def innovation_moments(fit: Fit) -> InnovationMoments:
    """Return the moments of the fit's innovations; those that nothing identifies are NaN."""
    variant, matrix = fit.problem.variant, fit.problem.space.matrix
    with_first = variant.stationary and not variant.dependence.temporal
    means = share = np.zeros(matrix.shape[0])
    if variant.unit_effects:
        totals, counts = fit.errors.sweep(partial(_unit_totals, fit.process, with_first))
        share = 1 / np.maximum(counts, 1)
        means = totals * share
    (squares, counts, pairs), (cubes, fourths, spatial, links, serial) = fit.errors.sweep(
        partial(_power_sums, fit.process, with_first, means)
    )
    # A demeaned value is (1 - 1/n) of its own innovation and -1/n of each of the n - 1 others.
    second, third, fourth = (
        (1 - share) ** r + (1 - share) * (-1) ** r * share ** (r - 1) for r in (2, 3, 4)
    )
    count = counts @ second
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = squares.sum() / count
        skewness = cubes / (counts @ third) if counts @ third > 1e-9 else np.nan
        kurtosis = (fourths - 3 * variance**2 * (counts @ second**2)) / (counts @ fourth)
        link_squares = np.square(matrix.data).sum() * links / abs(matrix).sum()
        informative = pairs @ second if pairs @ (counts > 2) or not variant.unit_effects else np.nan
        return InnovationMoments(
            float(count),
            float(skewness / variance**1.5),
            float(kurtosis / variance**2),
            float(spatial / links / (squares.sum() / counts.sum())),
            float(np.sqrt(2 * link_squares * counts.sum() / count) / links),
            float((serial / variance + pairs @ share) / informative),
            float(1 / np.sqrt(informative)),
            squares,
            counts * second,
        )
