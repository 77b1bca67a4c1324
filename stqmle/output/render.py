"""A page of tables and notes, written as text, HTML, LaTeX or CSV."""

from __future__ import annotations

import csv as csv_module
import io
import textwrap
from dataclasses import dataclass
from html import escape

Rows = list[list[str]]

_SCROLL_AFTER = 25  # rows
_LATEX = str.maketrans(
    {each: "\\" + each for each in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    | {"[": "{[}", "]": "{]}", "*": "{*}", "\n": " "}
)


@dataclass(frozen=True)
class Page:
    """Facts as rows of label, value, label, value; tables with their header row first."""

    title: str
    facts: Rows
    tables: list[Rows]
    warnings: list[str]
    notes: list[str]


def _widths(rows: Rows) -> list[int]:
    return [max(map(len, column)) for column in zip(*rows, strict=True)]


def text(page: Page) -> str:
    """Return the page as plain text."""
    sizes = _widths(page.facts)
    layouts = [_widths(rows) for rows in page.tables]
    width = max(78, sum(sizes) + 7, *(sum(each) + 2 * len(each) - 2 for each in layouts))
    spare = width - sum(sizes) - 7
    lines = [page.title.center(width).rstrip(), "=" * width]
    for a, b, c, d in page.facts:
        left = f"{a:<{sizes[0]}}  {b:>{sizes[1] + spare // 2}}"
        lines.append(f"{left}   {c:<{sizes[2]}}  {d:>{sizes[3] + spare - spare // 2}}")
    for rows, (label, *columns) in zip(page.tables, layouts, strict=True):
        gap = min(4, (width - label - sum(columns)) // len(columns))
        label = width - sum(columns) - gap * len(columns)
        body = [
            name.ljust(label)
            + "".join(c.rjust(n + gap) for c, n in zip(cells, columns, strict=True))
            for name, *cells in rows
        ]
        lines += ["=" * width, body[0], "-" * width, *body[1:]]
    lines.append("=" * width)
    lines += [textwrap.fill(f"WARNING: {warning}", width) for warning in page.warnings]
    lines += ["Notes:"] if page.notes else []
    for number, note in enumerate(page.notes, 1):
        lines.append(textwrap.fill(f"[{number}] {note}", width, subsequent_indent="    "))
    return "\n".join(lines)


def _html_text(value: str) -> str:
    # Jupyter would typeset what stands between two dollar signs.
    return escape(value, quote=False).replace("$", "<span>$</span>")


def _html_cell(tag: str, value: str, side: str, extra: str = "") -> str:
    style = f"text-align:{side};padding:2px 8px;white-space:nowrap{extra}"
    return f'<{tag} style="{style}">{_html_text(value)}</{tag}>'


def html(page: Page) -> str:
    """Return the page as HTML; a long table scrolls under its header."""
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


def _latex_row(cells: list[str]) -> str:
    return " & ".join(cell.translate(_LATEX) for cell in cells) + r" \\"


def latex(page: Page) -> str:
    """Return the page as LaTeX; the tables break across pages."""
    lines = [r"\begin{center}", rf"\textbf{{{page.title.translate(_LATEX)}}}\par\medskip"]
    lines += [r"\begin{tabular}{lrlr}", r"\toprule", *map(_latex_row, page.facts)]
    lines += [r"\bottomrule", r"\end{tabular}", r"\end{center}", r"\begingroup\small"]
    for header, *rows in page.tables:
        lines += [rf"\begin{{longtable}}{{l{'r' * (len(header) - 1)}}}", r"\toprule"]
        lines += [_latex_row(header), r"\midrule", r"\endhead", *map(_latex_row, rows)]
        lines += [r"\bottomrule", r"\end{longtable}"]
    remarks = [f"Warning: {warning}" for warning in page.warnings] + page.notes
    lines += [rf"\noindent {remark.translate(_LATEX)}\par" for remark in remarks]
    return "\n".join([*lines, r"\endgroup"])


def csv(page: Page) -> str:
    """Return the page as comma-separated values."""
    buffer = io.StringIO()
    rows = [[page.title], *page.facts, *(row for table in page.tables for row in table)]
    remarks = [[remark] for remark in page.warnings + page.notes]
    csv_module.writer(buffer, lineterminator="\n").writerows(rows + remarks)
    return buffer.getvalue()
