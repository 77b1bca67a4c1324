"""The latent block of a panel with gaps or uneven dates, whose units are independent."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from stqmle.core.latent.interface import Latent
from stqmle.core.latent.latent_values import Loadings, Prior
from stqmle.core.latent.serial.errors import SerialPosterior
from stqmle.core.latent.serial.rims import Rims, beside
from stqmle.core.latent.serial.runs import Bridges
from stqmle.core.latent.serial.terms import EffectTerm, GapTerm
from stqmle.core.moments import N_MOMENTS, Form, MomentForm, independent, residual_direction
from stqmle.core.parameters import Point
from stqmle.design.cell_columns import ALL_UNITS, CellColumns, UnitIndex, unit_rows
from stqmle.design.matrix import Design
from stqmle.design.products import LAG, period_position
from stqmle.design.terms import Cells
from stqmle.linalg.cholesky import Factorisation
from stqmle.linalg.columns import Columns
from stqmle.linalg.jet import Jet


@dataclass(frozen=True, eq=False)
class _Filled(CellColumns):
    """The whole basis, less the `effects` of its halved rows and with its gaps at their best."""

    source: CellColumns
    rims: Rims
    bridges: Bridges
    effects: Columns | None

    def columns(self, cells: Cells, t: int, units: UnitIndex = ALL_UNITS) -> Columns:
        rims, runs, gaps = self.rims, self.rims.runs, self.rims.runs.gaps
        seen, run = gaps.observed(t)[units], runs.of_gap[gaps.span(t)]
        chosen = None if units is ALL_UNITS else np.arange(gaps.n_units)[units]
        if chosen is not None:
            run = run[gaps.units(t).searchsorted(chosen[~seen])]
        weights = np.column_stack(self.bridges.at(t, run)[:2]).ravel()
        starts = np.append(0, 2 * np.cumsum(~seen)).astype(run.dtype)

        def mixing(before: np.ndarray, after: np.ndarray, size: int) -> sp.csr_array:
            sides = np.column_stack([before, after]).ravel()
            return sp.csr_array((weights, sides, starts), (len(seen), size))

        end, before = gaps.n_periods, runs.before[run]  # `times` ends with a row of zeros
        periods = np.where(before < 0, end, before), runs.after[run].clip(max=end)
        times = mixing(*periods, end + 1) @ rims.halves.times + np.outer(seen, rims.halves.times[t])
        fill = mixing(rims.before[run], rims.after[run], len(rims.varying.dense))
        halved = beside(times, self.source.columns(cells, t, units) + rims.varying.lagged(fill))
        if self.effects is not None:
            halved += unit_rows(self.effects, units).scaled(-times[:, 0])
        return rims.halves.whole(halved, chosen)


def _pattern_moments(
    fill: np.ndarray, effects: np.ndarray, design: Design, periods: range
) -> np.ndarray:
    """Return the moments without W of some patterns, with themselves and then the design."""
    gaps, size, before = design.gaps, fill.shape[1] + effects.shape[1], None
    found = np.zeros((N_MOMENTS, size, size + design.coefficients.shape[1]))
    for t in range(max(periods[0] - 1, 0), periods.stop):
        now = np.hstack([np.zeros((gaps.n_units, fill.shape[1])), effects, design.period(t)])
        now[gaps.units(t), : fill.shape[1]] = fill[gaps.span(t)]
        if t in periods:
            found[3 * period_position(t, gaps.n_periods)] += now[:, :size].T @ now
        if before is not None:
            found[3 * LAG] += now[:, :size].T @ before + before[:, :size].T @ now
        before = now
    return found


class Serial(Latent):
    """The correction for gaps, uneven `times` and any unit effects, if lambda and rho are zero."""

    def __init__(
        self, design: Design, loadings: Loadings, prior: Prior, times: np.ndarray | None
    ) -> None:
        self._design, self._loadings, self._prior = design, loadings, prior
        self._rims, sums = Rims.gather(design, times, bool(loadings.per_unit))
        self._gaps = GapTerm(self._rims)
        self._effects = EffectTerm(self._rims, sums, prior) if sums else None

    @property
    def forms(self) -> tuple[Form, ...]:
        """The term of the gaps, and that of any effects."""
        return (self._gaps, self._effects) if self._effects else (self._gaps,)

    @property
    def surrogates(self) -> list[tuple[Form, ...]]:
        """The gaps' term alone, if demeaning can stand in for the effects."""
        return [(self._gaps,)] if self._effects and not self._prior.names else []

    def _effects_of(self, point: Point, right: np.ndarray) -> np.ndarray | None:
        if self._effects is None:
            return None
        halves = self._rims.halves
        return halves.whole(self._effects.solve(point)[0]).dot(halves.coefficients @ right)

    def fitted(
        self, point: Point, right: np.ndarray
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Return the generalised least squares effects and gap values of ``Z @ right``."""
        rims, gaps, effects = self._rims, self._design.gaps, self._effects_of(point, right)
        runs, weights = rims.runs, rims.halves.coefficients @ right
        bridges, fill = Bridges(runs, point["gamma"]), np.empty((len(gaps), *right.shape[1:]))
        for t in np.flatnonzero(gaps.per_period()).tolist():
            units, (before, after, _) = gaps.units(t), bridges.at(t)
            a, b = rims.sides(runs.of_gap[gaps.span(t)])
            rows = rims.halved(np.full(len(units), t)) + a.scaled(-before) + b.scaled(-after)
            found = rims.halves.whole(rows, units).dot(weights)
            if effects is not None:
                found -= (rows.dense[:, 0] * effects[units].T).T
            fill[gaps.span(t)] = found
        return effects, fill if len(gaps) else None

    def projected(self, design: Design, point: Point, right: np.ndarray) -> Design:
        """Return ``design @ right`` less its effects, with its gaps filled as they are read."""
        if right.ndim == 1 or not right.size:
            return super().projected(design, point, right)
        rims, effects = self._rims, self._effects.solve(point)[0] if self._effects else None
        return replace(
            design,
            unit_columns=Columns(np.zeros((design.n_units, 0))),
            time_columns=design.time_columns[:, :0],
            pairs=design.pairs[:, :0],
            cell_columns=_Filled(
                design.cell_columns, rims, Bridges(rims.runs, point["gamma"]), effects
            ),
            coefficients=rims.halves.coefficients @ right,
        )

    def prior_rows(self, point: Point, right: np.ndarray) -> np.ndarray | None:
        """Return the rows that a prior adds to the whitened ``Z @ right``; None without one."""
        if not self._prior.names:
            return None
        return self._prior.whiten(point, self._effects_of(point, right))

    def posterior(self, point: Point, factorise: Callable[[], Factorisation]) -> SerialPosterior:
        """Return the distribution of the errors in `fitted`."""
        effects = self._effects.solve(point)[1] if self._effects else np.zeros(self._design.n_units)
        bridges = Bridges(self._rims.runs, point["gamma"])
        return SerialPosterior(self._loadings, factorise, bridges, effects)

    def as_regressors(
        self, form: MomentForm, basis: np.ndarray, anchors: list[Point]
    ) -> MomentForm:
        """Put the best gap values and effects at each of `anchors` before the columns of `form`."""
        found = []
        for point in anchors:
            jets = Point(zip(point, Jet.variables([*point.values()]), strict=True))
            with suppress(np.linalg.LinAlgError):  # an anchor may be too near the boundary
                gram = basis.T @ sum(term.at(jets).gram for term in self.forms) @ basis
                residual_coef = basis @ residual_direction(form.at(jets).gram + gram)
                found.append(self.fitted(point, residual_coef))
        levels, values = zip(*found, strict=True)
        fill, effects = independent(np.column_stack(values)), np.zeros((self._design.n_units, 0))
        if self._effects:
            effects = independent(np.column_stack(levels))
        moments = self._design.times_matrix(basis).sweep(partial(_pattern_moments, fill, effects))
        return form.bordered(*np.split(moments, [moments.shape[1]], axis=2))
