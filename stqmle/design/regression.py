"""The regression in orthonormal coordinates, with the response reduced by least squares.

Years near 2010 or a response near a million then cost no digits in the moments. Collinear and
absorbed columns are found on the way.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from stqmle.core.moments import basis_gram
from stqmle.design.matrix import Design
from stqmle.errors import ModelError, examples, warn
from stqmle.linalg.columns import cross, diagonal

# Sums over millions of rows leave this much rounding in the scaled Gram matrix of the basis.
_NULL_EIGENVALUE = 1e-10
_DEPENDENT = 1e-9
_SHAKY = 1e8


@dataclass(frozen=True, eq=False)
class Regression:
    """``[X y]`` recast as ``[Q r]``, with ``X = Q triangle`` and ``y = Q offset + r``.

    The identities hold up to what the likelihood ignores: values in gaps, and unit effects.

    Attributes
    ----------
    design : Design
        ``[Q r]``.
    triangle, offset : ndarray
        As above.
    kept : ndarray
        The columns of X that the unit effects do not absorb.
    """

    design: Design
    triangle: np.ndarray
    offset: np.ndarray
    kept: np.ndarray

    def beta(self, direction: np.ndarray) -> np.ndarray:
        """Return the coefficients whose residual is ``[Q r] @ direction``."""
        return self.to_beta(self.offset - direction[:-1])

    def direction(self, beta: np.ndarray) -> np.ndarray:
        """Invert `beta`."""
        return np.append(self.offset - self.triangle @ beta, 1.0)

    def to_beta(self, change: np.ndarray) -> np.ndarray:
        """Turn changes in the coefficients of Q into changes in beta."""
        return solve_triangular(self.triangle, change) if change.size else change


def observed_gram(design: Design, full: np.ndarray) -> np.ndarray:
    """Return ``B'B`` over the observed cells, given it over all cells."""
    if not len(design.gaps):
        return full
    unobserved = design.basis_at_gaps()
    return full - cross(unobserved, unobserved)


def orthonormalise(raw: Design, names: Sequence[str], unit_effects: bool) -> Regression:
    """Return the regression of a design ``[X y]``; raise `ModelError` if it is degenerate."""
    design = raw.masked()
    full = basis_gram(design)
    size = np.sqrt(full.diagonal())
    response_size = size[raw.n_pairs]
    if unit_effects:
        design = design.demeaned()
        full = basis_gram(design)
        # The floor keeps the rounding left by demeaning a constant from passing for variation.
        size = np.maximum(np.sqrt(full.diagonal()), 1e-7 * size) * (full.diagonal() > 0)
    gram = observed_gram(design, full)
    if unit_effects and len(design.gaps):
        counts = design.n_periods - design.gaps.per_unit()
        means = diagonal(1 / np.sqrt(counts)) @ design.basis_sums()
        gram = gram - cross(means, means)

    y = design.n_pairs
    live = np.flatnonzero((size > 0) & (np.arange(len(size)) != y))
    values, vectors = np.linalg.eigh(gram[live[:, None], live] / np.outer(size[live], size[live]))
    vectors, roots = (
        vectors[:, values > _NULL_EIGENVALUE],
        np.sqrt(values[values > _NULL_EIGENVALUE]),
    )
    # Columns of `short` have the inner products of X's, without their condition being squared.
    scaled = design.coefficients[live, :-1] * size[live, None]
    short, lengths = (vectors * roots).T @ scaled, np.linalg.norm(scaled, axis=0)
    kept = np.arange(len(names))
    if unit_effects:
        kept = np.flatnonzero(np.linalg.norm(short, axis=0) > _DEPENDENT * lengths)
    rotation, triangle = _factor(short[:, kept], lengths[kept], [names[j] for j in kept.tolist()])

    coefficients = np.zeros((len(size), len(kept) + 1))
    coefficients[live, :-1] = (vectors / roots) @ rotation
    if np.square(coefficients).sum(axis=0).max() > _SHAKY:
        warn(
            "The regressors are nearly collinear, so estimates and standard errors may be good "
            "to only a few digits. Drop or combine the columns that repeat one another."
        )
    coefficients[live] /= size[live, None]
    coefficients[y, -1] = 1.0
    offset = coefficients[:, :-1].T @ gram[:, y]
    design = design.with_response(coefficients @ np.append(-offset, 1.0))
    regression = Regression(replace(design, coefficients=coefficients), triangle, offset, kept)
    _check_residual(regression.design, gram[y, y] - offset @ offset, response_size)
    return regression


def _factor(short: np.ndarray, lengths: np.ndarray, names: list[str]) -> tuple[np.ndarray, ...]:
    """Return the QR factors of `short`, or name its first dependent column."""
    missing = max(0, short.shape[1] - short.shape[0])
    rotation, triangle = np.linalg.qr(np.pad(short, ((0, missing), (0, 0))))
    dependent = np.flatnonzero(np.abs(triangle.diagonal()) <= _DEPENDENT * lengths)
    if not len(dependent):
        return rotation, triangle
    j = dependent[0]
    shares = np.abs(np.linalg.solve(triangle[:j, :j], triangle[:j, j])) * lengths[:j]
    partners = [names[i] for i in np.flatnonzero(shares > 1e-6 * lengths[j])]
    if np.linalg.norm(short[:, j]) <= _DEPENDENT * lengths[j] or not partners:
        raise ModelError(
            f"The regressors are collinear: {names[j]!r} is zero in every observed row. "
            "Drop it, or merge the levels that never occur together."
        )
    raise ModelError(
        f"The regressors are collinear: {names[j]!r} is a linear combination of "
        f"{examples(partners, 8)}. Drop one of these columns; if they are powers of one "
        "variable, centre it."
    )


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
