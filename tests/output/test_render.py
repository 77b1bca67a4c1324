import csv
import io
from html.parser import HTMLParser

import pytest

from stqmle.output import summaries


def page(label):
    table = [["name", "coef"], [label, "-1.5e-07"], ["plain", "-0.25"]]
    return summaries.Page(
        label, [["Response:", label, "AIC:", "-1,204.5"]], [table], [label], [label]
    )


def csv_cells(text):
    return [cell for row in csv.reader(io.StringIO(text)) for cell in row]


@pytest.mark.parametrize("label", ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\n=1", "\uff1d1"])
def test_a_spreadsheet_runs_no_label(label):
    cells = csv_cells(summaries.csv(page(label)))
    assert cells.count("'" + label) == 5 and label not in cells
    assert {"-1.5e-07", "-0.25", "-1,204.5"} <= set(cells)


@pytest.mark.parametrize("label", ['C(g, "a")', "two\nlines", "a=b", "Köln", "-3"])
def test_other_labels_come_back_from_csv(label):
    assert csv_cells(summaries.csv(page(label))).count(label) == 5


@pytest.mark.parametrize("write", [summaries.text, summaries.html, summaries.latex, summaries.csv])
@pytest.mark.parametrize("odd", ["\x00", "\x1b", "\r", "\t", "\x85", "\u2028", "\u202e", "\udce9"])
def test_what_cannot_be_printed_is_spelled_out(write, odd):
    written = write(page(f"a{odd}b"))
    assert odd not in written and ascii(odd)[2:-1] + "b" in written
    assert written.count("\n") == write(page("ab")).count("\n")


@pytest.mark.parametrize(
    ("label", "shown"), [("東京", "wide"), ("e\u0301", "e"), ("a\nb", r"a\nb")]
)
def test_text_columns_stay_aligned(label, shown):
    ours, plain = (summaries.text(page(each)).splitlines() for each in (label, shown))
    assert [line.replace(label, shown) for line in ours[1:9]] == plain[1:9]


def test_markup_stays_text():
    label = r"</td><b>\(x\) $a$ &amp; --`"
    table = summaries.Table([[label, "-1"]], ["name", "coef"])
    for html in (summaries.html(page(label)), table.as_html()):
        parser, texts = HTMLParser(), []
        parser.handle_data = texts.append
        parser.feed(html)
        assert label in "".join(texts) and r"\(" not in html
    for latex in (summaries.latex(page(label)), table.as_latex_tabular()):
        assert r"\textbackslash{}) \$a\$ \&amp; -{}-\textasciigrave{}" in latex


def test_one_table_as_csv():
    table = summaries.Table([["=f(a, b)", "-1"]], ["name", "coef"], title="Fit")
    assert csv_cells(table.as_csv()) == ["Fit", "name", "coef", "'=f(a, b)", "-1"]
    assert str(table) == str(
        summaries.SimpleTable([["=f(a, b)", "-1"]], ["name", "coef"], title="Fit")
    )
