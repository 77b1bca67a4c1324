"""The regression in orthonormal coordinates, with the response reduced by least squares.

Years near 2010 or a response near a million then cost no digits in the moments. Collinear and
absorbed columns are found on the way.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from stqmle.design import rank
from stqmle.design.matrix import Design
from stqmle.design.terms import Terms
from stqmle.errors import ModelError, examples, warn


@dataclass(frozen=True, eq=False)
class Regression:
    """``[X y]`` recast as ``[Q r]``, with ``X = Q triangle`` and ``y = Q offset + r``.

    The identities hold up to what the likelihood ignores: values in gaps, unit effects, and time
    effects that are not columns.

    Attributes
    ----------
    design : Design
        ``[Q r]``.
    triangle, offset : ndarray
        As above.
    kept : ndarray
        The columns of X that the effects do not absorb.
    effects : Absorbing
        Those effects.
    faint : dict
        The share of a column's length that the effects leave, where single precision's rounding
        would leave as much.
    """

    design: Design
    triangle: np.ndarray
    offset: np.ndarray
    kept: np.ndarray
    effects: rank.Absorbing
    faint: dict[int, float]

    def beta(self, residual_coef: np.ndarray) -> np.ndarray:
        """Return the coefficients whose residual is ``[Q r] @ direction``."""
        return self.to_beta(self.offset - residual_coef[:-1])

    def residual_coef(self, beta: np.ndarray) -> np.ndarray:
        """Invert `beta`."""
        return np.append(self.offset - self.triangle @ beta, 1.0)

    def to_beta(self, change: np.ndarray) -> np.ndarray:
        """Turn changes in the coefficients of Q's first columns into changes in beta."""
        size = len(change)
        return solve_triangular(self.triangle[:size, :size], change) if change.size else change


def dummy_columns(terms: Terms) -> np.ndarray:
    """Return whether each column of X comes from categorical factors alone."""
    found = []
    for each in terms.subterms:
        found += [all(factor.categorical for factor in each.factors)] * each.width
    return np.array(found, dtype=bool)


def orthonormalise(
    raw: Design, names: Sequence[str], effects: rank.Absorbing, dummies: np.ndarray | None = None
) -> Regression:
    """Return the regression of a design ``[X y]``; raise `ModelError` if it is degenerate.

    Given its `dummies`, warn of a column that nearly repeats others than those.
    """
    found = rank.factor(raw, names, dummies, effects)
    design, gram, y = found.condensed.design, found.condensed.gram, raw.n_pairs
    coefficients = np.pad(found.coefficients, ((0, 0), (0, 1)))
    coefficients[y, -1] = 1.0
    offset = found.coefficients.T @ gram[:, y]
    design = design.with_response(coefficients @ np.append(-offset, 1.0))
    design = replace(design, coefficients=coefficients)
    if effects.levels:
        design = effects.levels.removed(design)
    _check_residual(design, gram[y, y] - offset @ offset, found.condensed.raw_size[y])
    return Regression(design, found.triangle, offset, found.kept, effects, found.faint)


def warn_of_rounding(regression: Regression, raw: Design, names: Sequence[str], kind: str) -> None:
    """Warn of columns of the unscaled ``[X y]`` that the `kind` of effects all but absorb.

    A column that is merely far from zero, such as a time stamp, has a small range too.
    """
    if not (kind and regression.faint):
        return
    columns, shares = map(np.array, zip(*regression.faint.items(), strict=True))
    ends = np.array(replace(raw, coefficients=raw.coefficients[:, columns]).sweep(_extremes))
    if (rounded := shares * np.abs(ends).max(axis=0) < 1e-4 * np.ptp(ends, axis=0)).any():
        warn(
            f"The {kind} effects explain {examples([names[j] for j in columns[rounded]])} to 7 "
            "digits. If the rest is rounding, as in values stored as float32, the coefficient is "
            "meaningless and disturbs the others. Leave such a column out."
        )


def _extremes(design: Design, periods: range) -> list[np.ndarray]:
    rows = (design.period(t)[design.gaps.observed(t)] for t in periods)
    return [end for each in rows if len(each) for end in (each.min(axis=0), each.max(axis=0))]


def _check_residual(design: Design, rough_squares: float, response_size: float) -> None:
    """Refuse a response that the regressors reproduce to rounding."""
    if rough_squares > 1e-9 * response_size**2:
        return
    residual = design.times_matrix(np.eye(design.coefficients.shape[1])[-1])
    if residual.sweep(_squares) <= (1e-12 * response_size) ** 2:
        raise ModelError(
            "The regressors (with any unit effects) fit the response exactly, so no error "
            "variance is left to estimate. Check that the response varies, and is not a regressor."
        )


def _squares(design: Design, periods: range) -> float:
    return sum(float(np.square(design.period(t)).sum()) for t in periods)
