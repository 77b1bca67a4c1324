"""An effect for each period, by the likelihood of the contrasts that are free of them.

Estimating period dummies as coefficients biases lambda by a term of order 1/N. The contrasts have
the dummies' sum of squares, one observation fewer for each, and a determinant that is smaller by
that of the dummies' block of G. So the dummies are the first columns of the design, *hidden* from
``params``, and `stqmle.core.likelihood` subtracts that block's determinant.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from stqmle import limits
from stqmle.core.variants.start import Start
from stqmle.design.gaps import Gaps
from stqmle.design.terms import Factor, Subterm, Terms
from stqmle.errors import LimitError, ModelError


class NoTimeEffects:
    """No time effects, and the interface of them."""

    option = False

    def check(self, start: Start) -> None:
        """Raise `ModelError` unless they combine with a start."""

    def coding(self, seen: np.ndarray, n_periods: int, lost: int) -> np.ndarray:
        """Return the hidden columns' value in each period, given the periods that are `seen`.

        `lost` is 1 if fixed unit effects already hold the overall level.
        """
        return np.zeros((n_periods, 0))

    def extend(self, terms: Terms, lost: int) -> Terms:
        """Return the design with the hidden columns first."""
        return terms


class TimeEffects(NoTimeEffects):
    """A free level for each period that has an observation."""

    option = True

    def check(self, start: Start) -> None:
        """Raise `ModelError` for a first period that is conditioned on."""
        if start.lost:
            raise ModelError(
                f"time_effects=True does not combine with initial={start.name!r}: the first "
                "period's effect is not known, so neither are its errors. Use "
                "initial='stationary', with a symmetric W, with transform='row' and "
                "variance='degree', or with dependence='separable'."
            )

    def coding(self, seen: np.ndarray, n_periods: int, lost: int) -> np.ndarray:
        """Return a dummy for each period or, beside unit effects, contrasts that sum to zero."""
        dummies = np.eye(n_periods)[:, seen]
        if not lost:
            return dummies
        # In all but the last, the first and last periods cancel, which `Within` can skip.
        first, middle, last = dummies[:, :1], dummies[:, 1:-1], dummies[:, -1:]
        return np.hstack([first - last, np.diff(middle, axis=1), first - middle[:, :1]])

    def extend(self, terms: Terms, lost: int) -> Terms:
        """Return the design with the hidden columns first."""
        n_periods = terms.n_periods
        if n_periods + len(terms.names) > limits.MAX_COLUMNS:
            raise LimitError(
                f"time_effects=True needs a column for each of the {n_periods:,} periods; the "
                f"limit is {limits.MAX_COLUMNS:,} (stqmle.limits.MAX_COLUMNS). Average to longer "
                "periods."
            )
        seen = Gaps(terms.gaps, terms.n_units, n_periods).periods_seen()
        coding = self.coding(seen, n_periods, lost)
        dummies = Subterm((Factor("time", np.arange(n_periods), n_periods, True),), (coding,))
        names = ("the time effects",) * coding.shape[1] + terms.names
        return replace(terms, subterms=(dummies, *terms.subterms), names=names)


TIME_EFFECTS = {each.option: each for each in (NoTimeEffects(), TimeEffects())}
