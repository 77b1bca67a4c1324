"""The estimated innovations: all of them, those of a subset of the units, and their moments.

With N units, T periods and estimated errors u_t, the innovations are ``v_t = S u_t - R u_{t-1}``,
where ``S = I - lambda W`` and ``R = gamma I + rho W``. Applying this filter is called whitening.
Under the model the innovations are independent with one variance, so their moments both check the
model (`stqmle.inference.checks`) and enter the sandwich covariance. The errors are "scaled": each
unit's are multiplied by the factor that its weight or ``variance="degree"`` gives it.

A gap (an unobserved cell) holds a prediction, which is smoother than data. So an innovation enters
the moments only if it is "clean": it involves no gap, in its own unit or a neighbour, in its period
or the one before. With unit effects, each unit's clean innovations are demeaned, and the moments
are corrected for that.

The data are read a range of periods at a time. A `Task` is a design (columns over the whole panel)
with a function ``f(design, periods)`` whose results add up over such ranges. The moments are
offered as tasks too, so that the checks can share their passes over the data.

`InnovationMoments` holds the moments. `UnitSubset` holds some units and their neighbours, which is
all that is needed to whiten those units' rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from stqmle.core.process import Filter, Process
from stqmle.design.matrix import Design
from stqmle.design.terms import Gaps
from stqmle.inference.fit import Fit
from stqmle.linalg.columns import Sums

Task = tuple[Design, Callable[[Design, range], Any]]


def innovation_panel(fit: Fit) -> np.ndarray:
    """Return the T x N innovations, with the units' scaling undone."""
    return whitened(fit, fit.errors) / fit.problem.scale


def whitened(fit: Fit, column: Design) -> np.ndarray:
    """Return the T x N values ``S z_t - R z_{t-1}`` of a scaled column z.

    The first period has none before it. With a stationary start it is given ``(S^2 - R^2)^1/2 z``,
    which has the same covariance as the others; with a conditional start it is NaN.
    """
    first = fit.structure.initial.whiten(fit.process, column.period(0))
    return np.array([first, *column.sweep(partial(_later_innovations, fit.process))])


def _later_innovations(process: Process, errors: Design, periods: range) -> list[np.ndarray]:
    """Return the (N,) innovations of each of `periods`, leaving out the panel's first period."""
    blocks = process.filter.in_blocks(errors, periods)
    return [innovation for _, block in blocks for innovation in block]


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


def innovation_moments(fit: Fit) -> InnovationMoments:
    """Return the moments of a fit's innovations, in one pass; two with unit effects."""
    unit_totals = None
    if task := unit_totals_task(fit):
        errors, add_up = task
        unit_totals = errors.sweep_in_threads(add_up)
    errors, add_up = power_sums_task(fit, unit_totals)
    return moments_from_sums(fit, errors.sweep_in_threads(add_up))


def unit_totals_task(fit: Fit) -> Task | None:
    """Return the task that gives what demeaning needs; None if there are no unit effects."""
    if not fit.structure.unit_effects.per_unit:
        return None
    return fit.errors, partial(_unit_totals, fit.process, _includes_first_period(fit))


def power_sums_task(fit: Fit, unit_totals: np.ndarray | None) -> Task:
    """Return the task that gives the sums for `moments_from_sums`.

    `unit_totals` is the result of `unit_totals_task`, if there was one: each unit's sum of clean
    innovations and their number, 2 x N. The innovations are then demeaned.
    """
    means = None
    if unit_totals is not None:
        totals, counts = unit_totals
        means = totals / np.maximum(counts, 1)
    return fit.errors, partial(_power_sums, fit.process, _includes_first_period(fit), means)


def _includes_first_period(fit: Fit) -> bool:
    """Return whether ``S u`` of the first period is an innovation like those of the others.

    It is when nothing links the periods (R = 0) and the likelihood does not condition on it.
    """
    structure = fit.structure
    return not (structure.initial.periods_lost or structure.dependence.temporal)


def _clean_cells(
    process: Process, magnitude: sp.csr_array, gaps: Gaps, periods: range
) -> np.ndarray:
    """Return whether each innovation of `periods` involves no gap; `magnitude` is ``|W|``."""
    clean = gaps.observed_in(periods)
    if not len(gaps):
        return clean
    if process.dependence.temporal:
        clean &= gaps.observed_in(range(periods.start - 1, periods.stop - 1))
    if process.dependence.spatial:
        weight_on_gaps = magnitude @ (1.0 - clean.T)
        clean &= (weight_on_gaps == 0).T
    return clean


def _innovation_blocks(
    process: Process, with_first: bool, errors: Design, periods: range
) -> Iterator[tuple[range, np.ndarray]]:
    """Yield consecutive parts of `periods`, each with its periods x N innovations.

    The panel's first period is left out unless `with_first`, when its innovations are ``S u``.
    """
    if with_first and periods[0] == 0:
        yield range(1), process.filter.s(errors.period(0))[None]
    yield from process.filter.in_blocks(errors, periods)


def _unit_totals(process: Process, with_first: bool, errors: Design, periods: range) -> np.ndarray:
    """Return each unit's sum of clean innovations over `periods`, and their number, as 2 x N."""
    totals = np.zeros((2, errors.n_units))
    magnitude = abs(process.W.matrix)
    for block, innovations in _innovation_blocks(process, with_first, errors, periods):
        clean = _clean_cells(process, magnitude, errors.gaps, block)
        totals[0] += (innovations * clean).sum(axis=0)
        totals[1] += clean.sum(axis=0)
    return totals


def _power_sums(
    process: Process, with_first: bool, means: np.ndarray | None, errors: Design, periods: range
) -> Sums:
    """Return the sums over `periods` from which the innovations' moments follow.

    Here v is a clean innovation less its unit's entry of any `means`, and zero if it is not clean.

    Returns
    -------
    squares, counts, pairs : ndarray
        For each unit: the sum of v^2, the number of clean innovations, and the number of those
        that follow another clean one.
    cubes, fourths, spatial, serial : float
        The sums of v^3, v^4, ``v_t' W v_t`` and ``v_t' v_{t-1}``.
    links : float
        The sum of ``|w_ij|`` over the pairs of clean innovations in a period, for Moran's I.
    """
    matrix, has_gaps = process.W.matrix, len(errors.gaps) > 0
    magnitude = abs(matrix)
    all_links = magnitude.sum()
    squares = np.zeros(errors.n_units)
    counts, pairs = np.zeros((2, errors.n_units), dtype=np.int32)
    cubes = fourths = spatial = serial = links = 0.0
    previous = previous_clean = None

    # Start a period early, for the product of the first of `periods` with the one before it.
    extended = range(max(periods[0] - 1, 0), periods.stop)
    for block, v in _innovation_blocks(process, with_first, errors, extended):
        clean = _clean_cells(process, magnitude, errors.gaps, block)
        if means is not None:
            v = v - means
        if has_gaps:
            v = v * clean

        if previous is not None:
            serial += v[0] @ previous
            pairs += clean[0] & previous_clean
        if len(block) > 1:
            serial += np.vdot(v[1:], v[:-1])
            pairs += (clean[1:] & clean[:-1]).sum(axis=0)
        previous, previous_clean = v[-1], clean[-1]

        if block[0] < periods[0]:  # the early period's own sums belong to another range
            v, clean = v[1:], clean[1:]
        v_squared = v * v
        squares += v_squared.sum(axis=0)
        counts += clean.sum(axis=0, dtype=np.int32) if has_gaps else len(v)
        cubes += np.vdot(v_squared, v)
        fourths += np.vdot(v_squared, v_squared)
        spatial += np.vdot(v.T, matrix @ v.T)
        if has_gaps:
            links += np.vdot(clean.T, magnitude @ clean.T.astype(float))
        else:
            links += all_links * len(v)
    per_unit = squares, counts.astype(float), pairs.astype(float)
    return Sums((*per_unit, *np.array([cubes, fourths, spatial, serial, links])))


def moments_from_sums(fit: Fit, sums: Sums) -> InnovationMoments:
    """Return the innovations' moments, given the result of `power_sums_task`; NaN if unidentified.

    With unit effects, a unit's n innovations were demeaned. Each is then ``1 - 1/n`` times itself
    less ``1/n`` times each of the others, so its cumulant of order r is an innovation's times

        c_r = (1 - 1/n)^r + (n - 1) (-1/n)^r,

    and two of them have the covariance ``-sigma2 / n``. The sums are divided by the totals of c_r,
    and the serial product has that covariance added back. Without unit effects every c_r is 1.
    """
    squares, counts, pairs, cubes, fourths, spatial, serial, links = sums
    matrix, demeaned = fit.problem.W.matrix, fit.structure.unit_effects.per_unit
    share = 1 / np.maximum(counts, 1) if demeaned else np.zeros(len(counts))  # 1/n
    rest = 1 - share
    c2 = rest
    c3 = rest * (rest**2 - share**2)
    c4 = rest * (rest * rest**2 + share * share**2)
    degrees_of_freedom = counts @ c2

    with np.errstate(divide="ignore", invalid="ignore"):
        variance = squares.sum() / degrees_of_freedom
        # Two demeaned values are opposites: they say nothing of skewness or serial correlation.
        third_cumulant = cubes / (counts @ c3) if counts @ c3 > 1e-9 else np.nan
        n_pairs = pairs @ c2 if pairs @ (counts > 2) or not demeaned else np.nan
        fourth_cumulant = (fourths - 3 * variance**2 * (counts @ c2**2)) / (counts @ c4)
        link_squares = np.square(matrix.data).sum() * links / abs(matrix).sum()
        return InnovationMoments(
            count=float(degrees_of_freedom),
            skewness=float(third_cumulant / variance**1.5),
            kurtosis=float(fourth_cumulant / variance**2),
            moran=float(spatial / links / (squares.sum() / counts.sum())),
            moran_se=float(np.sqrt(2 * link_squares * counts.sum() / degrees_of_freedom) / links),
            serial=float((serial / variance + pairs @ share) / n_pairs),
            serial_se=float(1 / np.sqrt(n_pairs)),
            squares=squares,
            degrees_of_freedom=counts * c2,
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
        """Return `units`, in their order, with their neighbours under `matrix`, which is W."""
        rows = matrix[units]
        reach = np.union1d(units, rows.indices)
        return cls(reach, reach.searchsorted(units), sp.csr_array(rows[:, reach]))

    def cut(self, design: Design) -> Design:
        """Return a design that forms only the rows of these units and their neighbours."""
        return design.cut(self.reach)

    def filter(self, whole: Filter) -> Filter:
        """Return the filter that takes the rows of a `cut` design to these units' innovations."""
        return replace(whole, matrix=self.links, own=self.own)
