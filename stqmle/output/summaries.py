"""The summary of either kind of results: laid out as a page, and written in four formats.

`stqmle.results.summary` and `stqmle.trend.report` decide what a summary says. They use `heading`,
`table_rows` and the writers of numbers to make a `Page`, in which everything is text: a title, a
heading of labelled values, tables, warnings and notes. `text`, `html`, `latex` and `csv` write a
page out, and `Summary`, `Summary2` and `Table` offer it through statsmodels' classes.

The names of variables and groups come from the user's data and may hold anything, so every format
escapes them. statsmodels' own writers do not.
"""

from __future__ import annotations

import csv as csv_module
import io
import math
import re
import textwrap
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import pandas as pd
from statsmodels.iolib import summary as classic
from statsmodels.iolib import summary2 as framed
from statsmodels.iolib.table import SimpleTable

from stqmle.panel import Layout

Rows = list[list[str]]

_SCROLL_AFTER = 25  # rows
_LATEX = str.maketrans(
    {each: "\\" + each for each in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    | {"[": "{[}", "]": "{]}", "*": "{*}", "`": r"\textasciigrave{}"}
)
# Controls, line separators, marks that reverse the direction of text, and lone surrogates.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
# A spreadsheet runs a cell that starts like this, unless it is a number.
_FORMULA = re.compile(r"\s*[-+=@\uff0d\uff0b\uff1d\uff20]")
_NUMBER = re.compile(r" *[-+]([0-9][0-9,]*\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)? *")


@dataclass(frozen=True)
class Page:
    """A summary as text. `facts` is the `heading`, and each table has its header row first."""

    title: str
    facts: Rows
    tables: list[Rows]
    warnings: list[str]
    notes: list[str]


def number(value: float, digits: int = 5) -> str:
    """Write a number to some significant digits."""
    if not math.isfinite(value):
        return "nan"
    if value == 0 or 1e-3 <= abs(value) < 10**digits:
        return f"{value:#.{digits}g}".rstrip(".")
    return f"{value:.{digits - 1}e}"


def fixed(value: float, decimals: int) -> str:
    """Write a number to some decimals, and NaN as a blank."""
    return "" if math.isnan(value) else f"{value:.{decimals}f}"


def heading(left: dict[str, str], right: dict[str, str]) -> Rows:
    """Return two equally long columns of labelled values, as the rows above a page's tables."""
    pairs = zip(left.items(), right.items(), strict=True)
    return [[f"{a}:", a_value, f"{b}:", b_value] for (a, a_value), (b, b_value) in pairs]


def table_rows(table: pd.DataFrame, writers: Sequence[Callable[[Any], str]]) -> Rows:
    """Return a table as text, header first, given a function that writes each column."""
    rows = [[str(table.index.name), *table.columns]]
    for label, *values in table.itertuples(name=None):
        cells = [write(value) for write, value in zip(writers, values, strict=True)]
        rows.append([str(label), *cells])
    return rows


def interval_labels(alpha: float) -> list[str]:
    """Return the headers of an interval's two ends, such as "[0.025" and "0.975]"."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def period_range(facts: dict[str, Any]) -> str:
    """Write the number of periods in a summary of the data, with the first and last if several."""
    if facts["n_periods"] == 1:
        return "1"
    return f"{facts['n_periods']:,} ({facts['first_period']} to {facts['last_period']})"


def count_notes(counts: dict[str, int]) -> list[str]:
    """Return a note on each of some named counts that is not zero."""
    return [f"{what}: {count:,}." for what, count in counts.items() if count]


def spacing_notes(layout: Layout, interval: float | None = None) -> list[str]:
    """Return a sentence on what gamma means, unless it is the correlation over one even step.

    `interval` is the time between a unit's observations, in periods, if gamma refers to that.
    """
    if layout.calendar is None or (layout.elapsed is None and interval is None):
        return []
    labels = layout.periods.to_timestamp() if layout.calendar.kind == "period" else layout.periods
    length = f"{interval or 1:g} periods"
    if layout.calendar.kind != "declared":
        median = pd.Series(labels[1:] - labels[:-1]).infer_objects().median() * (interval or 1)
        is_span = isinstance(median, pd.Timedelta)
        length = f"{median / pd.Timedelta(days=1):.4g} days" if is_span else f"{median:g}"
    return [
        "The observations are unevenly spaced. gamma is the correlation over their median "
        f"interval, {length}, and decays with the time between them."
    ]


def _visible(value: object, but: str = "") -> str:
    """Write what cannot be printed as Python would, so that different labels stay different."""
    return _UNPRINTABLE.sub(lambda m: m[0] if m[0] in but else ascii(m[0])[1:-1], str(value))


def _printable(page: Page) -> Page:
    """Return the page with its control characters spelt out, and each note on one line."""

    def cells(rows: Rows) -> Rows:
        return [[*map(_visible, row)] for row in rows]

    def prose(value: str) -> str:
        return _visible(re.sub(r"[\t\r\n]+", " ", str(value)))

    return Page(
        prose(page.title),
        cells(page.facts),
        [*map(cells, page.tables)],
        [*map(prose, page.warnings)],
        [*map(prose, page.notes)],
    )


def _width(value: str) -> int:
    """Return the columns that text fills: two for a Chinese character, none for an accent."""
    if value.isascii():
        return len(value)
    return sum(
        1 + (unicodedata.east_asian_width(each) in "WF")
        for each in value
        if unicodedata.category(each) not in ("Mn", "Me", "Cf")
    )


def _widths(rows: Rows) -> list[int]:
    """Return the width of each column of a table."""
    return [max(map(_width, column)) for column in zip(*rows, strict=True)]


def _text_row(cells: list[str], sizes: list[int]) -> str:
    """Return a label at the left of its column, and values at the right of theirs."""
    spaces = [" " * (size - _width(cell)) for cell, size in zip(cells, sizes, strict=True)]
    return cells[0] + spaces[0] + "".join(map(str.__add__, spaces[1:], cells[1:]))


def text(page: Page) -> str:
    """Return the page as plain text."""
    page = _printable(page)
    sizes = _widths(page.facts)
    layouts = [_widths(rows) for rows in page.tables]
    width = max(78, sum(sizes) + 7, *(sum(each) + 2 * len(each) - 2 for each in layouts))
    spare = width - sum(sizes) - 7
    lines = [page.title.center(width).rstrip(), "=" * width]
    left, right = (
        [sizes[0], sizes[1] + 2 + spare // 2],
        [sizes[2], sizes[3] + 2 + spare - spare // 2],
    )
    lines += [f"{_text_row(row[:2], left)}   {_text_row(row[2:], right)}" for row in page.facts]
    for rows, (label, *columns) in zip(page.tables, layouts, strict=True):
        gap = min(4, (width - label - sum(columns)) // len(columns))
        label = width - sum(columns) - gap * len(columns)
        body = [_text_row(row, [label, *(n + gap for n in columns)]) for row in rows]
        lines += ["=" * width, body[0], "-" * width, *body[1:]]
    lines.append("=" * width)
    lines += [textwrap.fill(f"WARNING: {warning}", width) for warning in page.warnings]
    lines += ["Notes:"] if page.notes else []
    for number, note in enumerate(page.notes, 1):
        lines.append(textwrap.fill(f"[{number}] {note}", width, subsequent_indent="    "))
    return "\n".join(lines)


def _html_text(value: str) -> str:
    """Escape text for HTML."""
    # Jupyter would typeset what follows a dollar sign or a backslash.
    return re.sub(r"[$\\]", r"<span>\g<0></span>", escape(value, quote=False))


def _html_cell(tag: str, value: str, side: str, extra: str = "") -> str:
    """Return a ``th`` or ``td`` cell aligned to one `side`, with any `extra` style."""
    style = f"text-align:{side};padding:2px 8px;white-space:nowrap{extra}"
    return f'<{tag} style="{style}">{_html_text(value)}</{tag}>'


def html(page: Page) -> str:
    """Return the page as HTML; a long table scrolls under its header."""
    page = _printable(page)
    table = '<table class="simpletable" style="border-collapse:collapse;margin:0;min-width:100%">'
    parts = ['<div style="display:inline-block;max-width:100%">']
    parts.append(f"<p><b>{_html_text(page.title)}</b></p>")
    wrapped = 'style="width:0;min-width:100%;box-sizing:border-box'  # as wide as the tables
    parts += [
        f'<p {wrapped};color:#c62828"><b>Warning:</b> {_html_text(w)}</p>' for w in page.warnings
    ]
    parts.append(table)
    for row in page.facts:
        cells = map(_html_cell, ("th", "td") * 2, row, ("left", "right") * 2)
        parts.append(f"<tr>{''.join(cells)}</tr>")
    parts.append("</table>")
    sticky = ";position:sticky;top:0;background:var(--jp-layout-color1,Canvas)"
    sticky += ";box-shadow:inset 0 -1px #888"
    for header, *rows in page.tables:
        sides = ["left"] + ["right"] * (len(header) - 1)
        height = ";max-height:32em" if len(rows) > _SCROLL_AFTER else ""
        if height:
            header = [f"{header[0]} ({len(rows)} rows)".strip(), *header[1:]]
        heads = "".join(_html_cell("th", *each, sticky) for each in zip(header, sides, strict=True))
        parts += [f'<div style="margin-top:1em;overflow:auto{height}">', table]
        parts.append(f"<thead><tr>{heads}</tr></thead><tbody>")
        tags = ["th"] + ["td"] * (len(header) - 1)
        parts += [f"<tr>{''.join(map(_html_cell, tags, row, sides))}</tr>" for row in rows]
        parts.append("</tbody></table></div>")
    notes = "".join(f"<li>{_html_text(note)}</li>" for note in page.notes)
    return "\n".join([*parts, f'<ol {wrapped};margin-top:1em">{notes}</ol></div>'])


def _latex_text(value: str) -> str:
    """Escape text for LaTeX."""
    return re.sub(r"([-,'])(?=\1)", r"\1{}", value.translate(_LATEX))  # pairs would be ligatures


def _latex_row(cells: list[str]) -> str:
    """Return a row of a LaTeX table."""
    return " & ".join(map(_latex_text, cells)) + r" \\"


def latex(page: Page) -> str:
    """Return the page as LaTeX; the tables break across pages."""
    page = _printable(page)
    lines = [r"\begin{center}", rf"\textbf{{{_latex_text(page.title)}}}\par\medskip"]
    lines += [r"\begin{tabular}{lrlr}", r"\toprule", *map(_latex_row, page.facts)]
    lines += [r"\bottomrule", r"\end{tabular}", r"\end{center}", r"\begingroup\small"]
    for header, *rows in page.tables:
        lines += [rf"\begin{{longtable}}{{l{'r' * (len(header) - 1)}}}", r"\toprule"]
        lines += [_latex_row(header), r"\midrule", r"\endhead", *map(_latex_row, rows)]
        lines += [r"\bottomrule", r"\end{longtable}"]
    remarks = [f"Warning: {warning}" for warning in page.warnings] + page.notes
    lines += [rf"\noindent {_latex_text(remark)}\par" for remark in remarks]
    return "\n".join([*lines, r"\endgroup"])


def _csv_cell(value: object) -> str:
    """Return a cell's text, behind an apostrophe if a spreadsheet would run it as a formula."""
    cell = _visible(value, but="\n")
    return "'" + cell if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell


def _csv_rows(rows: Rows) -> str:
    """Return rows as comma-separated lines."""
    buffer = io.StringIO()
    csv_module.writer(buffer, lineterminator="\n").writerows(map(_csv_cell, row) for row in rows)
    return buffer.getvalue()


def csv(page: Page) -> str:
    """Return the page as comma-separated values; an apostrophe keeps text from being a formula."""
    rows = [[page.title], *page.facts, *(row for table in page.tables for row in table)]
    return _csv_rows(rows + [[remark] for remark in page.warnings + page.notes])


class Table(SimpleTable):
    """statsmodels' table, with exports in which the user's labels stay text."""

    def _escaped(self, write: Any) -> SimpleTable:
        """Return a plain statsmodels table whose every cell has been escaped by `write`."""
        rows = [[write(_visible(cell.data)) for cell in row] for row in self]
        title = self.title and write(_visible(self.title))
        if self[0].datatype == "header":
            return SimpleTable(rows[1:], rows[0], title=title)
        return SimpleTable(rows, title=title)

    def as_text(self, **formats: Any) -> str:
        """Return the table as plain text."""
        return self._escaped(str).as_text(**formats)

    def as_html(self, **formats: Any) -> str:
        """Return the table as HTML."""
        return self._escaped(_html_text).as_html(**formats)

    def as_latex_tabular(self, center: bool = True, **formats: Any) -> str:
        """Return the table as a LaTeX tabular."""
        formats = {"replacements": {}} | formats
        return self._escaped(_latex_text).as_latex_tabular(center, **formats)

    def as_csv(self, **_: Any) -> str:
        """Return the table as comma-separated values."""
        return _csv_rows([[self.title]] * bool(self.title) + self.data)


class _Rendered:
    """Text, HTML and LaTeX in which the user's labels stay text; statsmodels' do not escape."""

    _page: Page

    def as_text(self) -> str:
        """Return the summary as plain text."""
        return text(self._page)

    def as_html(self) -> str:
        """Return the summary as HTML."""
        return html(self._page)

    def as_latex(self, *_: Any, **__: Any) -> str:
        """Return the summary as LaTeX, for the packages booktabs and longtable."""
        return latex(self._page)

    def __repr__(self) -> str:
        return self.as_text()

    __str__ = __repr__

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()


class Summary(_Rendered, classic.Summary):
    """A summary whose ``tables`` are those of a page, after its facts."""

    def __init__(self, page: Page) -> None:
        super().__init__()
        self._page = page
        self.tables = [Table(page.facts, title=page.title)]
        self.tables += [Table(rows[1:] or [[""] * len(rows[0])], rows[0]) for rows in page.tables]
        self.extra_txt = "\n".join(page.warnings + page.notes)

    def add_extra_txt(self, etext: list[str]) -> None:
        """Add notes to the summary."""
        self._page.notes.extend(etext)
        self.extra_txt = "\n".join(self._page.warnings + self._page.notes)

    def as_csv(self) -> str:
        """Return the summary as comma-separated values."""
        return csv(self._page)


class Summary2(_Rendered, framed.Summary):
    """A summary whose ``tables`` are DataFrames: the facts, then all the parameters."""

    def __init__(self, page: Page, estimates: pd.DataFrame, float_format: str) -> None:
        super().__init__()
        self._warnings, self._float_format = page.warnings, float_format
        self.add_df(pd.DataFrame(page.facts), index=False, header=False)
        self.add_df(estimates.rename(columns={"coef": "Coef.", "std err": "Std.Err."}))
        self.title, self.extra_txt = page.title, list(page.notes)

    @property
    def _page(self) -> Page:  # type: ignore[override]
        """The page, made anew from the DataFrames so that the user's edits to them show."""

        def write(value: Any) -> str:
            if isinstance(value, float):
                return "" if math.isnan(value) else self._float_format % value
            return str(value)

        facts, *others = self.tables
        tables = [
            [["", *map(str, each)], *([*map(write, row)] for row in each.itertuples())]
            for each in others
        ]
        return Page(self.title, facts.to_numpy().tolist(), tables, self._warnings, self.extra_txt)
