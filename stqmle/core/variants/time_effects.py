"""An effect for each period, by the likelihood of the contrasts that are free of them.

Estimating period dummies as coefficients biases lambda by a term of order 1/N. The contrasts have
the dummies' sum of squares, one observation fewer for each, and a determinant that is smaller by
that of the dummies' block of G. So the dummies are integrated out, in one of two exact ways.

- `TimeEffects` makes them the first columns of the design, *hidden* from ``params``, and
  `stqmle.core.likelihood` subtracts their block's determinant. Every closed form for gaps and unit
  effects then applies, but the moments are T x T. Clustered covariances need this form.
- `LatentTimeEffects` puts them beside the gaps and unit effects, in the sparse equations of
  `stqmle.core.latent.marginal`. Their own block is banded, so memory is in proportion to T.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from stqmle import limits
from stqmle.core.latent.latent_values import Loadings
from stqmle.core.process import InitialCondition
from stqmle.design.gaps import Gaps
from stqmle.design.levels import contrasts, dummies
from stqmle.design.terms import Factor, Subterm, Terms
from stqmle.errors import LimitError, ModelError

FEW_PERIODS = 100
"""Up to this many periods, the time effects are columns."""

# A unit effect and a gap in the sparse equations cost about as much as this many entries of T x T.
_UNIT_COST, _GAP_COST = 16, 2


class NoTimeEffects:
    """No time effects, and the interface of them."""

    option = latent = False

    def check(self, start: InitialCondition) -> None:
        """Raise `ModelError` unless they combine with a start."""

    def count(self, gaps: Gaps, lost: int) -> int:
        """Return how many observations they use up; `lost` is as in `coding`."""
        return self.option * (len(gaps.periods_seen()) - lost)

    def coding(self, seen: np.ndarray, n_periods: int, lost: int) -> np.ndarray:
        """Return the hidden columns' value in each period, given the periods that are `seen`.

        `lost` is 1 if fixed unit effects already hold the overall level.
        """
        return np.zeros((n_periods, 0))

    def extend(self, terms: Terms, lost: int) -> Terms:
        """Return the design with the hidden columns first."""
        return terms

    def loadings(self, gaps: Gaps, per_unit: int, lost: int) -> Loadings:
        """Return the columns of all that is latent, given the effects that each unit has."""
        return Loadings(gaps, per_unit)


class TimeEffects(NoTimeEffects):
    """A free level for each period that has an observation."""

    option = True

    def check(self, start: InitialCondition) -> None:
        """Raise `ModelError` for a first period that is conditioned on."""
        if start.periods_lost:
            raise ModelError(
                f"time_effects=True does not combine with initial={start.name!r}: the first "
                "period's effect is not known, so neither are its errors. Use "
                "initial='stationary', with a symmetric W, with transform='row' and "
                "variance='degree', or with dependence='separable'."
            )

    def coding(self, seen: np.ndarray, n_periods: int, lost: int) -> np.ndarray:
        """Return a dummy for each period or, beside unit effects, contrasts that sum to zero."""
        each = np.eye(n_periods)[:, seen]
        if not lost:
            return each
        # In all but the last, the first and last periods cancel, which `Within` can skip.
        first, middle, last = each[:, :1], each[:, 1:-1], each[:, -1:]
        return np.hstack([first - last, np.diff(middle, axis=1), first - middle[:, :1]])

    def extend(self, terms: Terms, lost: int) -> Terms:
        """Return the design with the hidden columns first."""
        n_periods = terms.n_periods
        if not fit_as_columns(terms):
            raise LimitError(
                f"time_effects=True needs a column for each of the {n_periods:,} periods with "
                "cov_type='cluster', with dependence='temporal' on unevenly spaced dates, or with "
                f"over {limits.MAX_GAPS:,} gaps; the limit is {limits.MAX_COLUMNS:,} "
                "(stqmle.limits.MAX_COLUMNS). Average to longer periods."
            )
        seen = Gaps.of(terms).periods_seen()
        coding = self.coding(seen, n_periods, lost)
        n_time_columns = Subterm(
            (Factor("time", np.arange(n_periods), n_periods, True),), (coding,)
        )
        names = ("the time effects",) * coding.shape[1] + terms.names
        return replace(terms, subterms=(n_time_columns, *terms.subterms), names=names)


class LatentTimeEffects(TimeEffects):
    """The same effects for a long record, whose units' rows are multiplied by `scale`."""

    latent = True

    def __init__(self, scale: np.ndarray) -> None:
        self._scale = scale

    def extend(self, terms: Terms, lost: int) -> Terms:
        """Return the design as it is."""
        return terms

    def loadings(self, gaps: Gaps, per_unit: int, lost: int) -> Loadings:
        """Return them with the periods' dummies or, beside unit effects, their contrasts."""
        coding = contrasts(gaps) if per_unit else dummies(gaps)
        return Loadings(gaps, per_unit, coding[:, : coding.shape[1] - lost], self._scale)


def is_long(terms: Terms, per_unit: int, uses_w: bool) -> bool:
    """Return whether `LatentTimeEffects` are the cheaper.

    They give up the closed forms for the unit effects of a complete panel, and for gaps without W.
    So the T x T moments must outweigh the rows that these add to the sparse equations.
    """
    units, gaps = per_unit * terms.n_units, len(terms.gaps)
    if uses_w and gaps:  # then those equations are solved in any case
        units = gaps = 0
    cheaper = terms.n_periods**2 > max(FEW_PERIODS**2, _UNIT_COST * units + _GAP_COST * gaps)
    return gaps <= limits.MAX_GAPS and (cheaper or not fit_as_columns(terms))


def fit_as_columns(terms: Terms) -> bool:
    """Return whether the design has room for a column for each period."""
    return terms.n_periods + len(terms.names) <= limits.MAX_COLUMNS


TIME_EFFECTS = {each.option: each for each in (NoTimeEffects(), TimeEffects())}
