import csv
import io
from dataclasses import replace

import numpy as np
import pytest

import stqmle
from tests.cases import make_case


def test_the_summary_shows_the_fit():
    results = make_case(gaps="period", t=7).model().fit()
    summary = results.summary()
    for shown in (str(summary), summary.as_html(), summary.as_latex(), str(results.summary2())):
        for part in ("Units (N)", "Periods (T)", "Weights (W)", "eigenvalues", "P(FDR)", "rho"):
            assert part in shown
        assert f"{results.llf:.3f}" in shown
    assert "whole periods missing: 1" in summary.extra_txt
    rows = {row[0]: row[1:] for row in csv.reader(io.StringIO(summary.as_csv()))}
    expected = results.summary_frame().loc["x"]
    np.testing.assert_allclose(np.array(rows["x"], dtype=float), expected, rtol=2e-3, atol=5e-4)
    assert len(summary.tables[1]) == len(results.beta) + 1
    assert results.summary2().tables[1]["Coef."].equals(results.params.rename("Coef."))


def test_many_coefficients_stay_aligned():
    frame = stqmle.datasets.simulate_lst(2000, 5)
    formula = "lst ~ year * C(ecoregion) + elevation + lat"
    summary = stqmle.qmle(formula, frame, time="year", coords=("x", "y")).fit().summary()
    rows = [line for line in str(summary).splitlines() if "ecoregion" in line]
    assert len(rows) == 168 and len({len(line) for line in rows}) == 1 and len(rows[0]) <= 100
    assert "172 rows" in summary.as_html()


@pytest.mark.parametrize("method", ["summary", "summary2"])
def test_labels_stay_text(method):
    case = make_case()
    labels = case.frame["group"].map({0: "&", 1: r"<b>\input{x} 5% $a_b$"})
    results = replace(case, frame=case.frame.assign(group=labels)).model("y ~ group").fit()
    summary = getattr(results, method)(yname="<i>y", title="R&D <u>")
    html, latex = summary._repr_html_(), summary._repr_latex_()
    assert "<b>\\" not in html and "<i>" not in html and "<u>" not in html and "&lt;b&gt;" in html
    assert r"\textless{}b\textgreater{}\textbackslash{}input\{x\} 5\% \$a\_b\$" in latex
    assert r"R\&D" in latex


def test_a_model_without_regressors_or_dependence():
    results = make_case().model("y ~ 0", dependence="none").fit()
    assert "sigma2" in str(results.summary()) and "sigma2" in str(results.summary2())
    assert results.pvalues_fdr.empty and (results.theta == 0).all()


def test_the_bundled_panel():
    income, borders = stqmle.datasets.load_us_income(), stqmle.datasets.load_us_contiguity()
    assert income.shape == (48 * 81, 6) and "Bureau of Economic Analysis" in income.attrs["source"]
    assert set(borders["from"]) == set(income["state"])
    assert borders.query("`from` == 'Maine'")["to"].tolist() == ["New Hampshire"]
