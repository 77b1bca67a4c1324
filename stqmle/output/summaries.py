"""statsmodels' two summary classes, around a page."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd
from statsmodels.iolib import summary as classic
from statsmodels.iolib import summary2 as framed

from stqmle.output import render


def number(value: float, digits: int = 5) -> str:
    """Write a number to some significant digits."""
    if not math.isfinite(value):
        return "nan"
    if value == 0 or 1e-3 <= abs(value) < 10**digits:
        return f"{value:#.{digits}g}".rstrip(".")
    return f"{value:.{digits - 1}e}"


class _Rendered:
    """Text, HTML and LaTeX in which the user's labels stay text; statsmodels' do not escape."""

    _page: render.Page

    def as_text(self) -> str:
        """Return the summary as plain text."""
        return render.text(self._page)

    def as_html(self) -> str:
        """Return the summary as HTML."""
        return render.html(self._page)

    def as_latex(self, *_: Any, **__: Any) -> str:
        """Return the summary as LaTeX, for the packages booktabs and longtable."""
        return render.latex(self._page)

    def __repr__(self) -> str:
        return self.as_text()

    __str__ = __repr__

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()


class Summary(_Rendered, classic.Summary):
    """A summary whose ``tables`` are those of a page, after its facts."""

    def __init__(self, page: render.Page) -> None:
        super().__init__()
        self._page = page
        self.tables = [render.Table(page.facts, title=page.title)]
        self.tables += [
            render.Table(rows[1:] or [[""] * len(rows[0])], rows[0]) for rows in page.tables
        ]
        self.extra_txt = "\n".join(page.warnings + page.notes)

    def add_extra_txt(self, etext: list[str]) -> None:
        """Add notes to the summary."""
        self._page.notes.extend(etext)
        self.extra_txt = "\n".join(self._page.warnings + self._page.notes)

    def as_csv(self) -> str:
        """Return the summary as comma-separated values."""
        return render.csv(self._page)


class Summary2(_Rendered, framed.Summary):
    """A summary whose ``tables`` are DataFrames: the facts, then all the parameters."""

    def __init__(self, page: render.Page, estimates: pd.DataFrame, float_format: str) -> None:
        super().__init__()
        self._warnings, self._float_format = page.warnings, float_format
        self.add_df(pd.DataFrame(page.facts), index=False, header=False)
        self.add_df(estimates.rename(columns={"coef": "Coef.", "std err": "Std.Err."}))
        self.title, self.extra_txt = page.title, list(page.notes)

    @property
    def _page(self) -> render.Page:  # type: ignore[override]
        def write(value: Any) -> str:
            if isinstance(value, float):
                return "" if math.isnan(value) else self._float_format % value
            return str(value)

        facts, *others = self.tables
        tables = [
            [["", *map(str, each)], *([*map(write, row)] for row in each.itertuples())]
            for each in others
        ]
        return render.Page(
            self.title, facts.to_numpy().tolist(), tables, self._warnings, self.extra_txt
        )
