"""The estimated innovations, and their moments.

Only innovations that no gap touches enter the moments: the others are smoothed by the fill. With
unit effects each unit's are demeaned, and the moments are corrected for that exactly.

The whitened rows of some units, without forming those of the others.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from stqmle.core.process import Filter, Process
from stqmle.design.matrix import Design
from stqmle.inference.fit import Fit
from stqmle.linalg.columns import Sums


def innovation_panel(fit: Fit) -> np.ndarray:
    """Return the T x N innovations on the scale of the data.

    A stationary first period has no period before it, and is whitened instead.
    """
    return whitened(fit, fit.errors) / fit.problem.scale


def whitened(fit: Fit, column: Design) -> np.ndarray:
    """Return the T x N innovations of any scaled column."""
    first = fit.structure.initial.whiten(fit.process, column.period(0))
    return np.array([first, *column.sweep(partial(_later, fit.process))])


def _later(process: Process, errors: Design, periods: range) -> list[np.ndarray]:
    return [innovation for _, innovation in process.filter.innovations(errors, periods)]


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
) -> Iterator[tuple[range, np.ndarray, np.ndarray]]:
    """Yield runs of periods, with their innovations and whether each is untouched by gaps."""
    gaps, dependence = errors.gaps, process.dependence
    links = abs(process.W.matrix) if len(gaps) and dependence.spatial else None

    def untouched(some: range) -> np.ndarray:
        seen = gaps.observed_in(some)
        if dependence.temporal:
            seen &= gaps.observed_in(range(some.start - 1, some.stop - 1))
        return seen if links is None else seen & (links @ (1.0 - seen.T) == 0).T

    if with_first and periods[0] == 0:
        yield range(1), process.filter.s(errors.period(0))[None], untouched(range(1))
    for some, innovations in process.filter.in_blocks(errors, periods):
        yield some, innovations, untouched(some)


def _unit_totals(process: Process, with_first: bool, errors: Design, periods: range) -> np.ndarray:
    totals = np.zeros((2, errors.n_units))
    for _, innovations, clean in _clean(process, with_first, errors, periods):
        totals += (innovations * clean).sum(axis=0), clean.sum(axis=0)
    return totals


def _power_sums(
    process: Process, with_first: bool, means: np.ndarray, errors: Design, periods: range
) -> Sums:
    matrix = process.W.matrix
    magnitude = abs(matrix)
    all_links = magnitude.sum()
    per_unit, scalars, before = np.zeros((3, errors.n_units)), np.zeros(5), None
    longer = range(max(periods[0] - 1, 0), periods.stop)
    for some, innovations, clean in _clean(process, with_first, errors, longer):
        v = (innovations - means) * clean
        if before is not None:
            scalars[4] += v[0] @ before[0]
            per_unit[2] += clean[0] & before[1]
        if len(some) > 1:
            scalars[4] += np.vdot(v[1:], v[:-1])
            per_unit[2] += (clean[1:] & clean[:-1]).sum(axis=0)
        before = v[-1], clean[-1]
        if some[0] < periods[0]:
            v, clean = v[1:], clean[1:]
        squares, links = v * v, all_links * len(v)
        per_unit[0] += squares.sum(axis=0)
        per_unit[1] += clean.sum(axis=0)
        if len(errors.gaps):
            links = np.vdot(clean.T, magnitude @ clean.T.astype(float))
        spatial = np.vdot(v.T, matrix @ v.T)
        scalars[:4] += np.vdot(squares, v), np.vdot(squares, squares), spatial, links
    return Sums((per_unit, scalars))


def innovation_moments(fit: Fit) -> InnovationMoments:
    """Return the moments of the fit's innovations; those that nothing identifies are NaN."""
    structure, matrix = fit.structure, fit.problem.W.matrix
    with_first = not (structure.initial.periods_lost or structure.dependence.temporal)
    means = share = np.zeros(matrix.shape[0])
    if demeaned := structure.unit_effects.per_unit:
        totals, counts = fit.errors.sweep_in_threads(partial(_unit_totals, fit.process, with_first))
        share = 1 / np.maximum(counts, 1)
        means = totals * share
    (squares, counts, pairs), (cubes, fourths, spatial, links, serial) = (
        fit.errors.sweep_in_threads(partial(_power_sums, fit.process, with_first, means))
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
        informative = pairs @ second if pairs @ (counts > 2) or not demeaned else np.nan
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


@dataclass(frozen=True, eq=False)
class UnitSubset:
    """Some units, and the neighbours that their innovations involve.

    Attributes
    ----------
    reach : ndarray
        The units and their neighbours, sorted.
    own : ndarray
        The units' positions in `reach`.
    links : csr_array
        The units' rows of W, on the columns `reach`.
    """

    reach: np.ndarray
    own: np.ndarray
    links: sp.csr_array

    @classmethod
    def around(cls, units: np.ndarray, matrix: sp.csr_array) -> UnitSubset:
        """Return the patch of `units`, whose order it keeps."""
        rows = matrix[units]
        reach = np.union1d(units, rows.indices)
        return cls(reach, reach.searchsorted(units), sp.csr_array(rows[:, reach]))

    def cut(self, design: Design) -> Design:
        """Return a design whose periods have only the rows `reach`."""
        return design.cut(self.reach)

    def filter(self, whole: Filter) -> Filter:
        """Return the part of a filter that gives the units' rows from the rows `reach`."""
        return replace(whole, matrix=self.links, own=self.own)
