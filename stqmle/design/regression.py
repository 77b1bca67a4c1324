"""Least squares: ``[X y]`` recast as orthonormal regressors and a residual, ``[Q r]``.

The likelihood works from inner products. Those of ``[Q r]`` lose no digits to years near 2010 or a
response near a million. `orthonormalise` is the first step of a fit, and returns a `Regression`:
``X = Q triangle`` and ``y = Q offset + r``, where X has k columns. Any residual ``y - X beta`` is
then ``[Q r] v``, for a vector v with a last entry of 1, its `residual_coef`. The likelihood is
maximised over v, and beta is recovered from it.

X is never written out. A `Design` is ``[X y] = B C``: a sparse basis B, which is not the paper's,
times small `coefficients` C. B has `n_pairs` *pairs*, each a unit column times a time column, then
y, then other cell-varying columns, some dense and some sparse. `raw` is the design as it is given,
before any effects are taken out. A *pass* over the data (`sweep`) runs a *task* on ranges of
periods and adds up the results.

One pass gives B'B (`gram`), and a `_GramQR` finds the QR factors from that by way of `short_x`, a
matrix with few rows and the same inner products as X. It holds the `triangle`, and Q as
``B @ q_coefficients``, where B is the basis of its own `design`, from which the effects have been
taken. `raw_norms` are the norms of B's columns before that.

The panel has N units and T periods, and gaps (unobserved cells) do not count. Nor does what fixed
effects explain. `AbsorbedEffects` says which there are: effects of the `units`, and time effects,
which are either X's first `n_time_columns` or, if too many for that, `levels` that are taken out
without being columns. A column that the effects explain wholly is *absorbed*, and is not `kept`.

Inner products cannot tell a column that the earlier ones explain to one part in 1e5 from one that
they explain exactly. Such a column is *doubtful*. Its *remainder* is what the earlier columns leave
of it, and is held as the vector c of k + 1 coefficients for which it is ``[X y] @ c``. That product
is then computed cell by cell and takes the column's place, and the factors are found again. If the
remainder is mere rounding the column is *dependent*: `_DependentColumn` is raised, and turned into
a message that names the column, its *partners* (the columns it is made of) and the remedy.

Rounding is judged against a column's *length*: the norm that it would have if the columns of B that
add up to it were orthogonal, and so could not cancel. `lengths` has those of X's columns after the
unit effects and levels are taken out, and `raw_lengths` before.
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

_NULL_EIGENVALUE = 1e-10  # sums over millions of rows leave this much rounding in a scaled B'B
_DEPENDENT = 1e-9  # a remainder under this share of a column's length is rounding
_MAX_CANCELLATION = 1e8  # in the squares of the terms that add up to a column of Q
_SINGLE_PRECISION = 2e-7  # about the relative rounding of values that were stored as float32
_BATCHES = (1, 8, 64, 64, 64, 64, 0)  # the most columns replaced in each round; 0 gives up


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


@dataclass(frozen=True, eq=False)
class Regression:
    """``[X y]`` recast as ``[Q r]``, with ``X[:, kept] = Q triangle`` and ``y = Q offset + r``.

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
    nearly_absorbed : dict
        For each column of which the effects leave no more than float32's rounding would: the share
        of its length that they leave.
    """

    design: Design
    triangle: np.ndarray
    offset: np.ndarray
    kept: np.ndarray
    effects: AbsorbedEffects
    nearly_absorbed: dict[int, float]

    def beta(self, residual_coef: np.ndarray) -> np.ndarray:
        """Return the beta for which ``y - X beta`` is ``[Q r] @ residual_coef``.

        That turns the likelihood's solution into the coefficients that are reported.
        """
        return self.to_beta(self.offset - residual_coef[:-1])

    def residual_coef(self, beta: np.ndarray) -> np.ndarray:
        """Return the v for which ``[Q r] @ v`` is ``y - X beta``: beta in the likelihood's form."""
        return np.append(self.offset - self.triangle @ beta, 1.0)

    def to_beta(self, change: np.ndarray) -> np.ndarray:
        """Turn coefficients on Q's first columns into those on X's: ``inv(triangle) @ change``.

        Estimates and standard errors are found for Q, and reported for X. `change` is a vector or a
        matrix, such as a root of the covariance. Its rows say how many columns are meant.
        """
        size = len(change)
        return solve_triangular(self.triangle[:size, :size], change) if change.size else change


def orthonormalise(
    raw: Design, names: Sequence[str], effects: AbsorbedEffects, dummies: np.ndarray | None = None
) -> Regression:
    """Return the regression of y on X; raise `ModelError` if X is collinear or fits y exactly.

    X is factorised as ``Q triangle``, after the effects are taken out. Then ``offset = Q'y``, and
    the residual ``r = y - Q offset`` takes y's place in the basis, to be formed cell by cell.

    Parameters
    ----------
    raw : Design
        ``[X y]``.
    names : sequence of str
        The names of X's columns, for messages.
    effects : AbsorbedEffects
        The fixed effects.
    dummies : ndarray of bool, optional
        Which columns of X are dummies or the intercept. If given, warn of a column that nearly
        repeats others, unless those are all dummies: it is then merely far from zero, as a year is.
        A caller that only repeats a regression leaves this out, so that the user is warned once.
    """
    try:
        qr, remainders = _reliable_qr(raw, effects)
    except _DependentColumn as fault:
        raise ModelError(_collinearity_message(fault, raw, names, effects)) from None
    triangle = qr.triangle
    if remainders:
        # The factors are those of X @ change, in which remainders stand for some columns.
        change = _change_of_columns(remainders, len(qr.lengths) + 1)[qr.kept[:, None], qr.kept]
        triangle = solve_triangular(change, triangle.T, trans="T").T
        if dummies is not None:
            _warn_of_near_collinearity(remainders, qr.lengths, names, dummies, effects)

    y = raw.n_pairs  # its position in B
    offset = qr.q_coefficients.T @ qr.gram[:, y]  # Q'y
    coefficients = np.pad(qr.q_coefficients, ((0, 0), (0, 1)))
    coefficients[y, -1] = 1.0
    # `B @ coefficients` is now [Q y], and `B @ residual` is r.
    residual = coefficients @ np.append(-offset, 1.0)
    # Put r in y's place in B. Q has no weight on that column, so the same coefficients give [Q r].
    design = qr.design.with_response(residual)
    design = replace(design, coefficients=coefficients)
    if effects.levels:
        # The pairs and sparse columns still hold their time effects, and have passed them on to r.
        design = effects.levels.removed(design)
    _check_residual(design, qr.gram[y, y] - offset @ offset, qr.raw_norms[y])
    return Regression(design, triangle, offset, qr.kept, effects, qr.nearly_absorbed(triangle))


def _gram_within_effects(
    raw: Design, effects: AbsorbedEffects
) -> tuple[Design, np.ndarray, np.ndarray, np.ndarray]:
    """Return B'B over the observed cells, less what unit effects and the periods' levels explain.

    Least squares beside those effects needs nothing else. There are two steps. First, as much as
    possible is subtracted from B's columns themselves, which keeps their digits: the units' means
    from all columns, and the levels from the dense cell-varying ones. Then the inner products are
    corrected for the rest:

    - The pairs cannot be zeroed in single cells, so their products over the gaps are subtracted.
    - With gaps, a pair's mean over a unit's observed periods is not yet zero, and is taken out.
    - The levels are taken from the pairs and the sparse columns, which had to keep their form.

    Data of too extreme a size are refused.

    Returns
    -------
    design : Design
        ``[X y]`` after the first step, with its cell-varying columns zero in the gaps.
    gram : ndarray
        The inner products of its basis B, after the second.
    norms, raw_norms : ndarray
        The norms of B's columns over all cells, after the first step and before it.
    """
    design, levels = raw.masked(), effects.levels
    with np.errstate(over="ignore", invalid="ignore"):
        gram = basis_gram(design)
    norms = raw_norms = np.sqrt(gram.diagonal())
    _check_scale(raw_norms, raw.n_pairs)
    if effects.units or levels:
        # `removed` also takes out the units' means, if there are unit effects.
        design = levels.removed(design) if levels else design.demeaned()
        gram = basis_gram(design)
        # The floor keeps the rounding left by demeaning a constant from passing for variation.
        floored = np.maximum(np.sqrt(gram.diagonal()), 1e-7 * raw_norms)
        norms = np.where(gram.diagonal() > 0, floored, 0.0)
    if len(design.gaps):
        gram = gram - design.sweep(_gap_gram)
        if effects.units:
            counts = design.n_periods - design.gaps.per_unit()
            scaled_sums = diagonal(1 / np.sqrt(counts)) @ design.basis_sums()
            gram = gram - cross(scaled_sums, scaled_sums)
    if levels:
        gram = gram - levels.explained(design)
    return design, gram, norms, raw_norms


def _gap_gram(design: Design, periods: range) -> np.ndarray:
    """Return B'B over the gaps of `periods`, which least squares must leave out. A sweep's task."""
    total = np.zeros(())
    for t in periods:
        units = design.gaps.units(t)
        if len(units):
            rows = design.basis_rows(t, units)
            total = total + cross(rows, rows)
    return total


def _check_scale(norms: np.ndarray, y: int) -> None:
    """Refuse data too extreme for double precision (1e+-308), given the `norms` of B's columns.

    `y` is the response's place among them. The variance of the estimated sigma2 is of the order of
    the response's fourth power, so its norm must be zero or within 1e+-70. Outside 1e-35 to 1e38
    the square of that power, which some standard errors need, is near or past the limits, and the
    user is warned. A regressor is refused only if its sum of squares has overflowed.
    """
    order = f"The response is of the order of {norms[y]:.0e}"
    remedy = "Change its units, and check that it holds no code for missing values."
    if not (norms[y] == 0 or 1e-70 < norms[y] < 1e70):
        raise DataError(f"{order}, too extreme for double precision. {remedy}")
    if not (norms[y] == 0 or 1e-35 < norms[y] < 1e38):
        warn(f"{order}, so some standard errors may overflow. {remedy}")
    if not np.isfinite(norms).all():
        raise DataError(
            "A regressor is too large to square in double precision. Change its units, and check "
            "that it holds no code for missing values."
        )


class _GramQR:
    """The QR factors of the columns of X that are not absorbed, from B'B.

    Attributes
    ----------
    design, gram, raw_norms
        As `_gram_within_effects` returns them.
    short_x : ndarray
        A matrix with the same inner products as X, and no more rows than B has columns.
    lengths, raw_lengths : ndarray
        The lengths of X's original columns, after and before the effects are taken out.
    kept : ndarray
        The columns of X that the effects do not absorb.
    q_coefficients, triangle : ndarray
        ``X[:, kept] = Q triangle``, with ``Q = B q_coefficients``.
    doubtful : ndarray of bool
        For each kept column, whether its column of Q cannot be trusted.
    """

    def __init__(
        self, design: Design, effects: AbsorbedEffects, earlier: _GramQR | None = None
    ) -> None:
        """Read the data for B'B, and find the QR factors of X and the columns that are doubtful.

        `self.design` is `design` with the effects taken out, and B and C are its own. Scale B's
        columns to unit norm, and let Cs (`_scaled_coefficients`) be C with its rows scaled to
        match. If the Gram matrix of the scaled B is ``E diag(d) E'``, then X's columns of
        ``diag(sqrt(d)) E' Cs`` have the inner products of X, and so the same triangle. The rows
        whose d is more than rounding are `short_x`. The others are unreliable and are left out, and
        a column of Q that would have had a sizeable part in them is one kind of doubtful column.

        If remainders have replaced some columns, `earlier` is the last attempt, whose lengths and
        `kept` are those of the original columns and are taken over.
        """
        self.design, self.gram, norms, self.raw_norms = _gram_within_effects(design, effects)
        self._n_time_columns = effects.n_time_columns
        coefficients = self.design.coefficients
        used = np.flatnonzero((norms > 0) & coefficients[:, :-1].any(axis=1))
        self._scaled_coefficients = coefficients[used] * norms[used, None]
        scaled_gram = self.gram[used[:, None], used] / np.outer(norms[used], norms[used])
        values, vectors = np.linalg.eigh(scaled_gram)
        resolved = values > _NULL_EIGENVALUE
        roots = np.sqrt(np.maximum(values, 1e-15))
        rows = (vectors * roots).T @ self._scaled_coefficients[:, :-1]
        self.short_x = rows[resolved]

        self.lengths: np.ndarray
        self.raw_lengths: np.ndarray
        self.kept: np.ndarray
        if earlier is None:
            self.lengths = np.linalg.norm(self._scaled_coefficients[:, :-1], axis=0)
            raw_terms = coefficients[:, :-1] * self.raw_norms[:, None]
            self.raw_lengths = np.linalg.norm(raw_terms, axis=0)
            self.kept = self._not_absorbed(effects)
        else:
            self.lengths, self.raw_lengths = earlier.lengths, earlier.raw_lengths
            self.kept = earlier.kept

        # Rows of zeros keep the triangle square when X has more columns than rank.
        rank = len(self.short_x)
        padded = np.pad(self.short_x[:, self.kept], ((0, max(0, len(self.kept) - rank)), (0, 0)))
        rotation, self.triangle = np.linalg.qr(padded)
        scaled_q = (vectors / roots)[:, resolved] @ rotation[:rank]
        self.q_coefficients = np.zeros((len(norms), len(self.kept)))
        self.q_coefficients[used] = scaled_q / norms[used, None]
        self.doubtful = self._doubtful(scaled_q, rows[~resolved])

    def _not_absorbed(self, effects: AbsorbedEffects) -> np.ndarray:
        """Return the columns of X to keep: those of which the effects leave more than rounding.

        The others have no coefficient of their own, and without effects all are kept. Unit effects
        and levels are already out of `short_x`. Time effects that are X's first columns are
        projected out here, and are themselves kept.
        """
        columns = np.arange(len(self.lengths))
        if effects == AbsorbedEffects():
            return columns
        time_axes, _ = np.linalg.qr(self.short_x[:, : effects.n_time_columns])
        left = np.linalg.norm(self.short_x - time_axes @ (time_axes.T @ self.short_x), axis=0)
        is_time_effect = columns < effects.n_time_columns
        return np.flatnonzero((left > _DEPENDENT * self.lengths) | is_time_effect)

    def _doubtful(self, scaled_q: np.ndarray, unresolved: np.ndarray) -> np.ndarray:
        """Return for each kept column whether it is doubtful, and must be checked cell by cell.

        There are three signs:

        1. The norm of its remainder, on the triangle's diagonal, is within rounding of zero.
        2. Its column of Q is a sum of huge terms that cancel. `scaled_q` has Q's coefficients on
           the columns of B, when those are scaled to unit norm.
        3. Its column of Q depends on a direction in which B'B is only rounding. `short_x` is X's
           coordinates on the eigenvectors of the scaled B'B, a row for each, and `unresolved` has
           the rows that were left out as their eigenvalues are rounding. Q's coordinates in those
           directions are ``unresolved @ inv(triangle)``. Its columns have unit norm without them,
           so a coordinate above 0.1 is too large to ignore.
        """
        vanishes = np.abs(self.triangle.diagonal()) <= _DEPENDENT * self.lengths[self.kept]
        doubtful = vanishes | (np.square(scaled_q).sum(axis=0) > _MAX_CANCELLATION)
        if len(unresolved) and len(self.kept):
            invertible = self.triangle + np.diag(vanishes)  # adds one where the diagonal vanishes
            in_q = solve_triangular(invertible, unresolved[:, self.kept].T, trans="T")
            doubtful |= np.abs(in_q).max(axis=1) > 0.1
        return doubtful

    def remainders(self, columns: np.ndarray) -> np.ndarray:
        """Return the combinations of ``[X y]`` that are the remainders of some doubtful `columns`.

        Each is the column less its least squares fit on the earlier columns that are not in doubt,
        and will be evaluated cell by cell in its place. The result is (k + 1) x ``len(columns)``.
        """
        sound = self.kept[~self.doubtful]
        rotation, triangle = np.linalg.qr(self.short_x[:, sound])
        is_earlier = sound[:, None] < columns
        fitted = np.where(is_earlier, rotation.T @ self.short_x[:, columns], 0.0)
        combinations = np.eye(len(self.lengths) + 1)[:, columns]
        combinations[sound] -= np.linalg.solve(triangle, fitted)
        return combinations

    def length_of(self, combination: np.ndarray) -> float:
        """Return the length of ``[X y] @ combination``, to see if a remainder is mere rounding.

        `_scaled_coefficients` is C for B's columns scaled to unit norm. If the length is tiny, so
        is the column itself.
        """
        return float(np.linalg.norm(self._scaled_coefficients @ combination))

    def nearly_absorbed(self, triangle: np.ndarray) -> dict[int, float]:
        """Return the columns of which the effects leave only as much as float32's rounding.

        What is left of them may be noise, of which the user is warned. Each maps to the share of
        its raw length that is left. `triangle` is that of the original columns; its first rows are
        what any time effects among the columns explain.
        """
        left = np.linalg.norm(triangle[self._n_time_columns :], axis=0)
        shares = left / self.raw_lengths[self.kept]
        small = (shares < _SINGLE_PRECISION) & (self.kept >= self._n_time_columns)
        return dict(zip(self.kept[small].tolist(), shares[small].tolist(), strict=True))


class _DependentColumn(Exception):
    """A column of X is a combination of those before it."""

    def __init__(self, column: int, remainder: np.ndarray, lengths: np.ndarray) -> None:
        """Record the dependent column and its partners, for the message.

        `remainder` is the coefficients c for which ``[X y] @ c`` vanishes. An earlier column counts
        as a partner if its term in that sum, its coefficient times its entry of `lengths`, is over
        a millionth of this column's length. Smaller terms are taken for rounding.
        """
        self.column = column
        self.partners = _partners(remainder, column, lengths, 1e-6)


def _partners(remainder: np.ndarray, column: int, lengths: np.ndarray, share: float) -> list[int]:
    """Return the earlier columns of X that make up a (nearly) dependent one, to name in a message.

    `remainder` is the combination of ``[X y]`` that all but vanishes. A partner's term in it is
    more than `share` of the length of `column`.
    """
    terms = np.abs(remainder[:column]) * lengths[:column]
    return np.flatnonzero(terms > share * lengths[column]).tolist()


def _change_of_columns(remainders: dict[int, np.ndarray], size: int) -> np.ndarray:
    """Return the unit upper triangle M for which ``[X y] @ M`` has the remainders in place.

    It leads from results on the replaced columns back to the user's own. `remainders` maps each
    replaced column to its combination of the `size` original columns.
    """
    change = np.eye(size)
    for column, remainder in remainders.items():
        change[:, column] = remainder
    return change


def _reliable_qr(design: Design, effects: AbsorbedEffects) -> tuple[_GramQR, dict[int, np.ndarray]]:
    """Factorise X, replacing doubtful columns by their remainders until none is in doubt.

    Most designs have no doubtful column. Each round of replacements reads the data again, so later
    rounds replace more columns at once (`_BATCHES`, whose last entry of 0 gives up). Raise
    `_DependentColumn` if the first doubtful column's remainder is rounding, if it is still in doubt
    after two replacements, or if the rounds run out.

    Return the factors, and for each replaced column the combination of the original ``[X y]`` that
    now stands in its place.
    """
    qr = _GramQR(design, effects)
    remainders: dict[int, np.ndarray] = {}
    replaced: list[int] = []
    for batch in _BATCHES:
        if not qr.doubtful.any():
            break
        columns = qr.kept[qr.doubtful][: max(batch, 1)]
        first = int(columns[0])
        # The remainders, as combinations of the columns as they now stand and of the user's.
        of_current = qr.remainders(columns)
        of_original = _change_of_columns(remainders, len(of_current)) @ of_current
        vanishes = qr.length_of(of_current[:, 0]) <= _DEPENDENT * qr.lengths[first]
        if vanishes or replaced.count(first) > 1 or not batch:
            raise _DependentColumn(first, of_original[:, 0], qr.lengths)
        # One doubtful column can cast doubt on sound ones after it, and those are left alone.
        small = np.linalg.norm(qr.short_x @ of_current[:-1], axis=0) <= 1e-3 * qr.lengths[columns]
        small[0] = True
        replaced += columns[small].tolist()
        remainders.update(zip(columns[small].tolist(), of_original.T[small], strict=True))
        design = design.with_columns(columns[small], of_current[:, small])
        qr = _GramQR(design, effects, qr)
    return qr, remainders


def dummy_columns(terms: Terms) -> np.ndarray:
    """Return whether each column of X is the intercept or comes from categorical factors alone.

    The warning of near collinearity uses it: a column that nearly repeats only such dummies is
    merely far from zero, and needs none. `terms` lists X as subterms, each of `width` columns.
    """
    is_dummy = []
    for subterm in terms.subterms:
        is_dummy += [all(factor.categorical for factor in subterm.factors)] * subterm.width
    return np.array(is_dummy, dtype=bool)


def _warn_of_near_collinearity(
    remainders: dict[int, np.ndarray],
    lengths: np.ndarray,
    names: Sequence[str],
    dummies: np.ndarray,
    effects: AbsorbedEffects,
) -> None:
    """Warn that a column is nearly collinear, so that its coefficient is poorly determined.

    `remainders` maps each column that was doubtful to the coefficients c of its tiny remainder
    ``[X y] @ c``. Its partners here are the earlier columns whose terms in that sum are over 1% of
    its length. The first column is named whose partners are not all `dummies` (a mask of X's
    columns): one that only dummies explain is merely far from zero, as a year is.
    """
    for column, remainder in remainders.items():
        partners = _partners(remainder, column, lengths, 1e-2)
        if not dummies[partners].all():
            and_effects = " and the unit effects" if effects.units else ""
            warn(
                f"The regressors are nearly collinear: {names[column]!r} is very close to a linear "
                f"combination of {examples(dict.fromkeys(names[i] for i in partners), 8)}"
                f"{and_effects}, so their separate coefficients are "
                "poorly determined. Drop or combine these columns."
            )
            return


def _dependence_under(
    raw: Design, effects: AbsorbedEffects, column: int
) -> _DependentColumn | None:
    """Factorise X under other effects, to learn whether the effects made `column` dependent.

    Return the exception if it is again the first dependent column, and else None.
    """
    try:
        _reliable_qr(raw, effects)
    except _DependentColumn as fault:
        return fault if fault.column == column else None
    return None


def _collinearity_message(
    fault: _DependentColumn, raw: Design, names: Sequence[str], effects: AbsorbedEffects
) -> str:
    """Return the error message for a dependent column: its cause and the remedy.

    The cause is too few observations, a column of zeros, or its partners. Unit or time effects are
    named beside the partners only if the column is sound without them, which is found by
    factorising `raw` again. A column that the effects explain by themselves never comes here, as it
    was dropped as absorbed; so one that has no partners is zero.
    """
    levels = effects.levels
    if effects.units:
        # If it is dependent even without unit effects, give the message for that simpler model.
        # `within` says that the time effects stand beside unit effects.
        levels_alone = replace(levels, within=False) if levels else None
        without_units = AbsorbedEffects(False, effects.n_time_columns, levels_alone)
        if same_fault := _dependence_under(raw, without_units, fault.column):
            return _collinearity_message(same_fault, raw, names, without_units)
    causes = [names[i] for i in fault.partners]
    without_time_effects = AbsorbedEffects(units=effects.units)
    if levels and not _dependence_under(raw, without_time_effects, fault.column):
        causes.insert(0, "the time effects")
    name = names[fault.column]
    partners = examples(dict.fromkeys(causes), 8)
    rows = raw.n_units * raw.n_periods - len(raw.gaps)
    if fault.column >= rows:
        return (
            f"The data cannot identify the model: it has {rows} observations for {len(names)} "
            "regressors. Drop some regressors."
        )
    if not partners:  # the levels in this message are those of categorical variables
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


def warn_of_rounding(regression: Regression, raw: Design, names: Sequence[str], kind: str) -> None:
    """Warn of columns that the effects explain up to float32's rounding, so the rest may be noise.

    `raw` is the unscaled ``[X y]``, and `kind` names the effects; it is empty if there are none.
    A column is named if it meets two conditions:

    1. It is in ``regression.nearly_absorbed``: the norm of what the effects leave is under 2e-7 of
       its raw length. That ratio is its *share*, and these are the message's 7 digits.
    2. The size of what is left, taken as the share times the column's largest absolute value, is
       also under 1e-4 of the column's range, which takes a pass to find. This clears a column that
       has a small share only because it is far from zero, such as a time stamp.
    """
    if not (kind and regression.nearly_absorbed):
        return
    columns = np.array(list(regression.nearly_absorbed))
    shares = np.array(list(regression.nearly_absorbed.values()))
    suspects = replace(raw, coefficients=raw.coefficients[:, columns])
    extremes = np.array(suspects.sweep(_extremes))
    left_by_effects = shares * np.abs(extremes).max(axis=0)
    rounded = left_by_effects < 1e-4 * np.ptp(extremes, axis=0)
    if rounded.any():
        warn(
            f"The {kind} effects explain {examples([names[j] for j in columns[rounded]])} to 7 "
            "digits. If the rest is rounding, as in values stored as float32, the coefficient is "
            "meaningless and disturbs the others. Leave such a column out."
        )


def _extremes(design: Design, periods: range) -> list[np.ndarray]:
    """Return the columns' least and greatest observed values in each of `periods`. A sweep's task.

    `design` holds columns of X as the user gave them, of which the effects leave very little. If
    what is left is also tiny beside a column's range, it may be the rounding of data stored in
    single precision, and the user is warned. If not, the column is merely far from zero.
    """
    extremes = []
    for t in periods:
        rows = design.period(t)[design.gaps.observed(t)]
        if len(rows):
            extremes += [rows.min(axis=0), rows.max(axis=0)]
    return extremes


def _check_residual(design: Design, rough_squares: float, response_norm: float) -> None:
    """Raise `ModelError` if the residual r, the last column of `design`, is mere rounding.

    `rough_squares` is ``r'r`` from inner products, which cannot resolve a tiny value. Only if it
    is tiny is r formed cell by cell, in a further pass.
    """
    if rough_squares > 1e-9 * response_norm**2:
        return
    last_column = np.eye(design.coefficients.shape[1])[-1]
    residual = design.times_matrix(last_column)
    if residual.sweep(_sum_of_squares) <= (1e-12 * response_norm) ** 2:
        raise ModelError(
            "The regressors (with any unit effects) fit the response exactly, so no error "
            "variance is left to estimate. Check that the response varies, and is not a regressor."
        )


def _sum_of_squares(design: Design, periods: range) -> float:
    """Return a design's sum of squares over `periods`, formed cell by cell.

    It is the task that tells an exact fit from a residual too small for inner products to resolve.
    """
    return sum(float(np.square(design.period(t)).sum()) for t in periods)
