"""Tables of several models count observations, not contrasts."""

import copy
import re

import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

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
