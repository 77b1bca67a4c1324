"""The regression in orthonormal coordinates, with the response reduced by least squares.

Years near 2010 or a response near a million then cost no digits in the moments. Collinear and
absorbed columns are found on the way.

The QR factors of X from its inner products, and what to say if its columns are dependent.

Inner products cannot tell a column that others explain to one part in 1e5 from one that they
explain exactly. So what they leave of such a column is computed cell by cell, and takes its place.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from stqmle.design.levels import Levels
from stqmle.design.matrix import Design
from stqmle.design.products import basis_gram
from stqmle.design.terms import Terms
from stqmle.errors import DataError, ModelError, examples, warn
from stqmle.linalg.columns import cross, diagonal

# Sums over millions of rows leave this much rounding in the scaled Gram matrix of the basis.
_NULL_EIGENVALUE = 1e-10
_DEPENDENT = 1e-9
_MAX_CANCELLATION = 1e8
_SINGLE_PRECISION = 2e-7
_BATCHES = (1, 8, 64, 64, 64, 64, 0)


def observed_gram(design: Design, full: np.ndarray) -> np.ndarray:
    """Return ``B'B`` over the observed cells, given it over all cells."""
    return full - design.sweep(_gap_gram) if len(design.gaps) else full


def _gap_gram(design: Design, periods: range) -> np.ndarray:
    rows = (design.basis_rows(t, units) for t in periods if len(units := design.gaps.units(t)))
    return sum((cross(each, each) for each in rows), np.zeros(()))


def _check_scale(size: np.ndarray, y: int) -> None:
    """Refuse values whose squares overflow; standard errors need the response's eighth power."""
    order = f"The response is of the order of {size[y]:.0e}"
    remedy = "Change its units, and check that it holds no code for missing values."
    if not (size[y] == 0 or 1e-70 < size[y] < 1e70):
        raise DataError(f"{order}, too extreme for double precision. {remedy}")
    if not (size[y] == 0 or 1e-35 < size[y] < 1e38):
        warn(f"{order}, so some standard errors may overflow. {remedy}")
    if not np.isfinite(size).all():
        raise DataError(
            "A regressor is too large to square in double precision. Change its units, and check "
            "that it holds no code for missing values."
        )


@dataclass(frozen=True)
class AbsorbedEffects:
    """The fixed effects of a regression, which absorb any column that they explain.

    Attributes
    ----------
    units : bool
        Whether each unit has one.
    n_time_columns : int
        How many of the first columns stand for time effects.
    levels : Levels or None
        The time effects, if they are not columns.
    """

    units: bool = False
    n_time_columns: int = 0
    levels: Levels | None = None


class _GramQR:
    """A design less its gaps and any effects that are not columns, and X's inner products.

    Attributes
    ----------
    design : Design
        ``[X y]``, masked and demeaned.
    gram, size, raw_size : ndarray
        The inner products of its basis B; the norms of B's columns, and those before demeaning.
    live : ndarray
        The columns of B that X uses.
    short, axes : ndarray
        ``X = B[:, live] / size[live] @ axes @ short``, where all before `short` is orthonormal.
    """

    def __init__(self, raw: Design, effects: AbsorbedEffects) -> None:
        design, levels = raw.masked(), effects.levels
        with np.errstate(over="ignore", invalid="ignore"):
            full = basis_gram(design)
        size = self.raw_size = np.sqrt(full.diagonal())
        _check_scale(size, raw.n_pairs)
        if effects.units or levels:
            design = levels.removed(design) if levels else design.demeaned()
            full = basis_gram(design)
            # The floor keeps the rounding left by demeaning a constant from passing for variation.
            size = np.maximum(np.sqrt(full.diagonal()), 1e-7 * size) * (full.diagonal() > 0)
        gram = observed_gram(design, full)
        if effects.units and len(design.gaps):
            counts = design.n_periods - design.gaps.per_unit()
            means = diagonal(1 / np.sqrt(counts)) @ design.basis_sums()
            gram = gram - cross(means, means)
        if levels:
            gram = gram - levels.explained(design)
        live = np.flatnonzero((size > 0) & design.coefficients[:, :-1].any(axis=1))
        unit = gram[live[:, None], live] / np.outer(size[live], size[live])
        values, vectors = np.linalg.eigh(unit)
        real = values > _NULL_EIGENVALUE
        roots = np.sqrt(np.maximum(values, 1e-15))
        self.design, self.gram, self.size, self.live = design, gram, size, live
        self._scaled = design.coefficients[live] * size[live, None]
        rows = (vectors * roots).T @ self._scaled[:, :-1]
        self.short, self._dropped, self.axes = rows[real], rows[~real], (vectors / roots)[:, real]

    def factor(self, kept: np.ndarray, floor: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the QR factors of some columns, Q in the scaled basis, and which are in doubt.

        What the earlier ones leave of such a column is under its `floor`, or rests on rounding.
        """
        missing = max(0, len(kept) - len(self.short))
        rotation, triangle = np.linalg.qr(np.pad(self.short[:, kept], ((0, missing), (0, 0))))
        scaled, lost = self.axes @ rotation[: len(self.short)], np.abs(triangle.diagonal()) <= floor
        doubtful = lost | (np.square(scaled).sum(axis=0) > _MAX_CANCELLATION)
        if len(self._dropped) and len(kept):
            unseen = solve_triangular(triangle + np.diag(lost), self._dropped[:, kept].T, trans="T")
            doubtful |= np.abs(unseen).max(axis=1) > 0.1
        return scaled, triangle, doubtful

    def lengths(self, right: np.ndarray | None = None) -> np.ndarray:
        """Return the size of the terms that add up to X, or to ``[X y] @ right``."""
        return np.linalg.norm(self._scaled if right is None else self._scaled @ right, axis=0)

    def raw_lengths(self) -> np.ndarray:
        """Return the size of the terms that add up to X before demeaning."""
        return np.linalg.norm(self.design.coefficients[:, :-1] * self.raw_size[:, None], axis=0)

    def remainders(self, sound: np.ndarray, doubtful: np.ndarray) -> np.ndarray:
        """Return the combinations of ``[X y]`` that the earlier `sound` columns leave of others."""
        rotation, triangle = np.linalg.qr(self.short[:, sound])
        along = rotation.T @ self.short[:, doubtful] * (sound[:, None] < doubtful)
        right = np.eye(self._scaled.shape[1])[:, doubtful]
        right[sound] -= np.linalg.solve(triangle, along)
        return right


@dataclass(frozen=True, eq=False)
class Factors:
    """``X[:, kept] = B @ coefficients @ triangle``, for the basis B of `condensed`."""

    condensed: _GramQR
    coefficients: np.ndarray
    triangle: np.ndarray
    kept: np.ndarray
    near: dict[int, list[int]]  # each column that had to be replaced, and those it repeats
    nearly_absorbed: dict[
        int, float
    ]  # each of which the effects leave only float32's rounding; that share


class _DependentColumn(Exception):
    """Column `j` is explained by those before it: ``[X y] @ combination`` vanishes."""

    def __init__(self, j: int, combination: np.ndarray, lengths: np.ndarray) -> None:
        self.j, self.partners = j, _partners(combination, j, lengths, 1e-6)


def _partners(combination: np.ndarray, j: int, lengths: np.ndarray, share: float) -> list[int]:
    return np.flatnonzero(np.abs(combination[:j]) * lengths[:j] > share * lengths[j]).tolist()


def _reliable_qr(design: Design, effects: AbsorbedEffects) -> Factors:
    found, n_time_columns = _GramQR(design, effects), effects.n_time_columns
    lengths, whole = found.lengths()[:-1], found.raw_lengths()
    floor, kept, change = _DEPENDENT * lengths, np.arange(len(lengths)), None
    if effects != AbsorbedEffects():
        levels = np.linalg.qr(found.short[:, :n_time_columns])[0]
        left = np.linalg.norm(found.short - levels @ (levels.T @ found.short), axis=0)
        kept = np.flatnonzero((left > floor) | (kept < n_time_columns))
    replaced: list[int] = []
    for batch in _BATCHES:
        scaled, triangle, doubtful = found.factor(kept, floor[kept])
        if not doubtful.any():
            break
        at = kept[doubtful][: max(batch, 1)]
        first, right = int(at[0]), found.remainders(kept[~doubtful], at)
        combined = right if change is None else change @ right
        if not batch or replaced.count(first) > 1 or found.lengths(right[:, 0]) <= floor[first]:
            raise _DependentColumn(first, combined[:, 0], lengths)
        # One doubtful column can cast doubt on sound ones after it.
        small = np.linalg.norm(found.short @ right[:-1], axis=0) <= 1e-3 * lengths[at]
        small[0] = True
        change = np.eye(len(right)) if change is None else change
        change[:, at[small]] = combined[:, small]
        replaced += at[small].tolist()
        design = design.with_columns(at[small], right[:, small])
        found = _GramQR(design, effects)
    coefficients, near = np.zeros((len(found.size), len(kept))), {}
    coefficients[found.live] = scaled / found.size[found.live, None]
    if change is not None:
        triangle = solve_triangular(change[kept[:, None], kept], triangle.T, trans="T").T
        near = {j: _partners(change[:, j], j, lengths, 1e-2) for j in replaced}
    shares = np.linalg.norm(triangle[n_time_columns:], axis=0) / whole[kept]
    at = np.flatnonzero((shares < _SINGLE_PRECISION) & (kept >= n_time_columns))
    nearly_absorbed = dict(zip(kept[at].tolist(), shares[at].tolist(), strict=True))
    return Factors(found, coefficients, triangle, kept, near, nearly_absorbed)


def factor(
    raw: Design, names: Sequence[str], dummies: np.ndarray | None, effects: AbsorbedEffects
) -> Factors:
    """Factorise X; raise `ModelError` if its columns are dependent.

    Given its `dummies`, warn of a column that nearly repeats others than those.
    """
    try:
        found = _reliable_qr(raw, effects)
    except _DependentColumn as fault:
        raise ModelError(_collinearity_message(fault, raw, names, effects)) from None
    for j, partners in found.near.items():
        if dummies is not None and not dummies[partners].all():
            warn(
                f"The regressors are nearly collinear: {names[j]!r} is very close to a linear "
                f"combination of {examples(dict.fromkeys(names[i] for i in partners), 8)}"
                f"{' and the unit effects' * effects.units}, so their separate coefficients are "
                "poorly determined. Drop or combine these columns."
            )
            break
    return found


def _dependence_under(raw: Design, effects: AbsorbedEffects, j: int) -> _DependentColumn | None:
    """Return the fault of a design, if with these effects it is column `j` that has one."""
    try:
        _reliable_qr(raw, effects)
    except _DependentColumn as fault:
        return fault if fault.j == j else None
    return None


def _collinearity_message(
    fault: _DependentColumn, raw: Design, names: Sequence[str], effects: AbsorbedEffects
) -> str:
    """Word the cause, which is the effects if the column is sound without them."""
    levels, blamed = effects.levels, [names[i] for i in fault.partners]
    if effects.units:
        fewer = AbsorbedEffects(
            False, effects.n_time_columns, levels and replace(levels, within=False)
        )
        if plain := _dependence_under(raw, fewer, fault.j):
            return _collinearity_message(plain, raw, names, fewer)
    if levels and not _dependence_under(raw, AbsorbedEffects(effects.units), fault.j):
        blamed.insert(0, "the time effects")
    name, partners = names[fault.j], examples(dict.fromkeys(blamed), 8)
    if fault.j >= (rows := raw.n_units * raw.n_periods - len(raw.gaps)):
        return (
            f"The data cannot identify the model: it has {rows} observations for {len(names)} "
            "regressors. Drop some regressors."
        )
    if not partners:
        return (
            f"The regressors are collinear: {name!r} is zero in every observed row. "
            "Drop it, or merge the levels that never occur together."
        )
    if effects.units:
        return (
            f"The regressors are collinear with the unit effects: {name!r} differs from a linear "
            f"combination of {partners} only by a constant in each unit. Drop one of these "
            "columns, or use unit_effects=False. For an effect of each group in each period, "
            "write C(group) * C(period) in place of C(group):C(period)."
        )
    return (
        f"The regressors are collinear: {name!r} is a linear combination of {partners}. Drop one "
        "of these columns; if they are powers of one variable, centre it."
    )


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
    effects : AbsorbedEffects
        Those effects.
    faint : dict
        The share of a column's length that the effects leave, where single precision's rounding
        would leave as much.
    """

    design: Design
    triangle: np.ndarray
    offset: np.ndarray
    kept: np.ndarray
    effects: AbsorbedEffects
    nearly_absorbed: dict[int, float]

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
    raw: Design, names: Sequence[str], effects: AbsorbedEffects, dummies: np.ndarray | None = None
) -> Regression:
    """Return the regression of a design ``[X y]``; raise `ModelError` if it is degenerate.

    Given its `dummies`, warn of a column that nearly repeats others than those.
    """
    found = factor(raw, names, dummies, effects)
    design, gram, y = found.condensed.design, found.condensed.gram, raw.n_pairs
    coefficients = np.pad(found.coefficients, ((0, 0), (0, 1)))
    coefficients[y, -1] = 1.0
    offset = found.coefficients.T @ gram[:, y]
    design = design.with_response(coefficients @ np.append(-offset, 1.0))
    design = replace(design, coefficients=coefficients)
    if effects.levels:
        design = effects.levels.removed(design)
    _check_residual(design, gram[y, y] - offset @ offset, found.condensed.raw_size[y])
    return Regression(design, found.triangle, offset, found.kept, effects, found.nearly_absorbed)


def warn_of_rounding(regression: Regression, raw: Design, names: Sequence[str], kind: str) -> None:
    """Warn of columns of the unscaled ``[X y]`` that the `kind` of effects all but absorb.

    A column that is merely far from zero, such as a time stamp, has a small range too.
    """
    if not (kind and regression.nearly_absorbed):
        return
    columns, shares = map(np.array, zip(*regression.nearly_absorbed.items(), strict=True))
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
    if residual.sweep(_sum_of_squares) <= (1e-12 * response_size) ** 2:
        raise ModelError(
            "The regressors (with any unit effects) fit the response exactly, so no error "
            "variance is left to estimate. Check that the response varies, and is not a regressor."
        )


def _sum_of_squares(design: Design, periods: range) -> float:
    return sum(float(np.square(design.period(t)).sum()) for t in periods)
