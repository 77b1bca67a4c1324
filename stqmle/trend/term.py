"""The column of the formula that is reported, and the ways in which it may not be the trend.

`choose_term` picks the column. The rest only warns: its coefficient is no trend if the column is
not linear in time, or if it also enters an interaction or a curve. A column's *bend* is how far it
is from a line in time.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from stqmle.errors import InputError, ModelError, examples, suggest
from stqmle.panel import Panel
from stqmle.panel.formula.expressions import Expression
from stqmle.trend.periods import period_design

_STRAIGHT = 0.35  # the calendar year of three years of months is this far from a line


def _blocks(panel: Panel) -> Iterator[tuple[tuple[str, ...], list[str], bool]]:
    """Yield each term's factors, its columns, and whether it involves no category."""
    spec: Any = panel.spec
    names = iter(spec.names)
    for block in spec.subterms:
        own = [next(names) for _ in range(block.width)]
        if block.factors and own:
            yield tuple(block.factors), own, all(each is None for each in block.contrasts)


def _numeric_columns(panel: Panel) -> dict[str, str]:
    """Return the design's columns that involve no category, and the code of each one's term."""
    return {name: ":".join(codes) for codes, own, plain in _blocks(panel) if plain for name in own}


def choose_term(panel: Panel, term: str | None) -> str:
    """Return the design's column that `term` means; by default, the first numeric one."""
    names, numeric = panel.spec.names, _numeric_columns(panel)
    if term is None:
        if not numeric:
            raise InputError(
                "The formula has no numeric term whose slope could be the trend. Add one, such as "
                f"year or years(time), or name one of its columns in term=: {examples(names)}."
            )
        if (first := next(iter(numeric))) != numeric[first]:
            raise InputError(
                f"{numeric[first]} has several columns, and none is a slope on its own. Name the "
                f"one to report, as in term={first!r}, or use a straight line."
            )
        return first
    spelled = {"".join(name.split()): name for name in names}
    for each in (term, f"years({term})", f"center({term})"):
        if (key := "".join(str(each).split())) in spelled:
            return spelled[key]
    raise InputError(
        f"term={term!r} is not a column of the formula, which has {examples(names)}."
        + suggest(term, names)
    )


def check_only_seasons(panel: Panel, term: str) -> None:
    """Refuse a formula whose other terms are not all categories, which Sen's slope needs."""
    spec: Any = panel.spec
    numeric = {
        code
        for block in spec.subterms
        for code, contrast in zip(block.factors, block.contrasts, strict=True)
        if contrast is None and (code != term or len(block.factors) > 1)
    }
    if numeric:
        raise ModelError(
            "Sen's slope compares observations of the same season, and cannot adjust for the terms "
            f"with {examples(sorted(numeric), 3)}. Add to {term} only categories, such as "
            'C(time.dt.month), or use method="ols".'
        )


def cautions(panel: Panel, term: str, by_default: bool) -> list[str]:
    """Return the reasons why the coefficient of `term` may be mistaken for the trend."""
    design, seen = period_design(panel)
    columns = dict(zip(panel.spec.names, design[seen].T, strict=True))
    times = panel.terms.period_times[seen]
    bends = {name: _bend(columns[name], times) for name in _numeric_columns(panel)}
    reasons = []
    if by_default:
        line = min(bends, key=bends.__getitem__)
        if bends[line] < _STRAIGHT and bends[term] > 2 * bends[line] + 1e-6:
            reasons.append(
                f"The slope reported is that on {term}, the formula's first numeric column, which "
                f"is not linear in time. For the trend, give term={line!r}; to keep this one, "
                f"term={term!r}."
            )
    if term in bends and not reasons and (others := _entered(panel, term, columns, bends)):
        reasons.append(
            f"{term} also enters {examples(others, 3)}, so its coefficient is the slope only where "
            "those add nothing to it, such as in the reference category or at time zero. For the "
            "average trend, leave them out."
        )
    return reasons


def _bend(column: np.ndarray, periods: np.ndarray) -> float:
    """Return the share of a column's standard deviation that a line in time leaves."""
    if not np.ptp(column):
        return 1.0
    return float(np.sqrt(max(0.0, 1 - np.corrcoef(column, periods)[0, 1] ** 2)))


def _entered(
    panel: Panel, term: str, columns: dict[str, np.ndarray], bends: dict[str, float]
) -> list[str]:
    """Return the interactions of a numeric column, and the curves in its variables."""

    def variables(codes: tuple[str, ...]) -> set[Any]:
        """Return the columns of the data that some factors read."""
        mentioned = {name for code in codes for name in Expression(code).mentions()}
        return mentioned & set(panel.rows.table.names)

    def is_cycle(name: str) -> bool:
        """Return whether a column turns more than twice, or is a sine or cosine."""
        steps = np.sign(np.diff(columns[name]))
        turns = np.count_nonzero(np.diff(steps[steps != 0]))
        return bool(turns > 2 or re.search(r"\b(sin|cos)\(", name))

    blocks = list(_blocks(panel))
    mine = next(codes for codes, own, _ in blocks if term in own)

    def is_curve(codes: tuple[str, ...], own: list[str]) -> bool:
        """Return whether another term bends the reported one, as its square would."""
        if bends[own[0]] < min(bends[term], _STRAIGHT):  # the term is itself the curve
            return False
        if len(own) == 1 and len(np.unique(columns[own[0]])) <= 2:  # a shift in level
            return False
        shared = variables(codes) & variables(mine)
        of_time = panel.layout.time_name in shared or not is_cycle(term)
        return bool(shared) and not (of_time and (is_cycle(term) or all(map(is_cycle, own))))

    return [
        ":".join(codes)
        for codes, own, plain in blocks
        if set(codes) > set(mine) or (plain and codes != mine and is_curve(codes, own))
    ]
