"""Tables of several models count observations, not contrasts."""

import copy
import re

import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

import stqmle
from stqmle.results.results import state_of
from tests.cases import make_case


@pytest.fixture(scope="module", params=[None, "cells", "period"])
def fits(request):
    """Return fits of the same rows, the last by least squares, and how many rows there are."""
    case = make_case(gaps=request.param)
    options = [
        {},
        {"unit_effects": True},
        {"time_effects": True},
        {"unit_effects": True, "time_effects": True},
        {"unit_effects": "random"},
    ]
    found = [case.model("y ~ x", dependence="none", **each).fit() for each in options]
    found.append(copy.copy(found[3]))
    found[-1].remove_data()
    ols = smf.ols("y ~ x", case.frame).fit()
    assert found[3].nobs < found[1].nobs < found[0].nobs == ols.nobs
    return [*found, ols], str(int(ols.nobs))


def test_summary_col(fits):
    results, rows = fits
    table = summary_col(results).tables[0]
    assert list(table.loc["Observations"]) == [rows] * 6 + [""]
    assert list(table.loc["x"]) == [f"{each.params['x']:.4f}" for each in results]
    assert list(table.loc["R-squared Adj."]) == [f"{each.rsquared_adj:.4f}" for each in results]


def test_results_that_were_saved_without_r_squared_have_no_such_rows():
    results = make_case().model("y ~ x").fit()
    results.remove_data()
    del state_of(results).memo["rsquared"]  # as in the files of release 0.1
    rows = summary_col(results).tables[0].index
    assert "x" in rows and not rows.str.contains("R-squared").any()
    with pytest.raises(stqmle.InputError, match="Fit the model again"):
        results.rsquared_adj  # noqa: B018


@pytest.mark.parametrize("gaps", [None, "cells"])
@pytest.mark.parametrize("dummies", ["", " + C(id)", " + C(id) + C(year)"])
def test_adjusted_r_squared_is_that_of_least_squares_with_dummies(gaps, dummies):
    case = make_case(gaps=gaps)
    effects = {"unit_effects": "id" in dummies, "time_effects": "year" in dummies}
    results = case.model("y ~ x", dependence="none", **effects).fit()
    expected = smf.ols("y ~ x" + dummies, case.frame.dropna()).fit().rsquared_adj
    assert results.rsquared_adj == pytest.approx(expected)


def test_stargazer(fits):
    results, rows = fits
    table = pytest.importorskip("stargazer.stargazer").Stargazer(results)
    lines = {line.split("&")[0].strip(): line for line in table.render_latex().splitlines()}
    assert re.findall(r"\d+", lines["Observations"]) == [rows] * 7
    for label, values in {
        "x": [each.params["x"] for each in results],
        "$R^2$": [each.rsquared for each in results],
    }.items():
        assert re.findall(r"-?\d+\.\d+", lines[label]) == [f"{each:.3f}" for each in values]
    table.show_confidence_intervals(True)
    low, high = results[3].conf_int().loc["x"]
    assert f"({low:.3f} , {high:.3f})" in table.render_html()


def test_a_period_that_is_conditioned_on_is_not_counted():
    case = make_case()
    results = case.model("y ~ x", initial="conditional").fit()
    later = (case.frame["year"] > case.frame["year"].min()).sum()
    assert summary_col(results).tables[0].loc["Observations"].item() == str(later)
