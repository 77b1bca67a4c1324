from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col
from statsmodels.stats.multitest import multipletests

import stqmle
from tests.cases import lattice, make_case, on_lattice

FORMULA = "y ~ x + year * C(region)"


@pytest.fixture(scope="module")
def case():
    found = make_case(n=24, t=6)
    region = found.frame["id"].map(lambda label: "abc"[int(label[1:]) % 3])
    return replace(found, frame=found.frame.assign(region=region))


@pytest.fixture(scope="module")
def results(case):
    return case.model(FORMULA).fit()


def test_criteria_and_intervals(results):
    assert_allclose([results.aic, results.bic], -2 * results.llf + 11 * np.array([2, np.log(144)]))
    assert_allclose(results.pvalues, 2 * stats.norm.sf(np.abs(results.params / results.bse)))
    table = results.summary_frame(alpha=0.1)
    assert_allclose(table[["ci_lower", "ci_upper"]], results.conf_int(0.1))
    assert_allclose(
        table[["coef", "std_err", "pvalue"]].T, [results.params, results.bse, results.pvalues]
    )
    assert list(results.cov_params()) == list(table.index) == list(results.conf_int().index)


def test_adjusted_p_values(results):
    plain = results.pvalues[results.beta.index]
    assert_allclose(results.pvalues_fdr, multipletests(plain, method="fdr_bh")[1])
    found = results.adjust_pvalues("bonferroni", ["year:C(region)", "x"])
    assert list(found.index) == ["x", "year:C(region)[T.b]", "year:C(region)[T.c]"]
    assert_allclose(found, np.minimum(3 * plain[found.index], 1))


def test_string_constraints(results):
    params, cov = results.params, results.cov_params()
    test = results.t_test("lambda + rho = 0.1")
    se = np.sqrt(cov.loc[["lambda", "rho"], ["lambda", "rho"]].sum().sum())
    assert_allclose(test.tvalue, (params["lambda"] + params["rho"] - 0.1) / se)
    names = ["C(region)[T.b]", "C(region)[T.c]"]
    wald = params[names] @ np.linalg.solve(cov.loc[names, names], params[names])
    constraint = "C(region)[T.b] = 0, C(region)[T.c] = 0"
    assert_allclose(results.wald_test(constraint).pvalue, stats.chi2.sf(wald, 2))
    assert_allclose(results.f_test(constraint).pvalue, stats.f.sf(wald / 2, 2, results.df_resid))
    assert_allclose(results.wald_test(np.eye(7)[1:3]).statistic, wald)  # beta's columns alone
    terms = results.wald_test_terms(combine_terms=["year"]).table
    assert list(terms.index) == ["Intercept", "C(region)", "x", "year", "year:C(region)", "year"]
    assert terms["df_constraint"].tolist() == [1, 2, 1, 1, 2, 3]
    assert_allclose(terms.loc["C(region)", "statistic"], wald)


@pytest.mark.parametrize("term", ["C(region)", "region", "C( region )"])
def test_pairwise_tests(results, term):
    table = results.t_test_pairwise(term).result_frame
    expected = results.t_test("C(region)[T.c] - C(region)[T.b] = 0")
    assert list(table.index) == ["b-a", "c-a", "c-b"]
    assert_allclose(
        table.loc["c-b"].iloc[:2].astype(float), np.ravel([expected.effect[0], expected.sd.item()])
    )


@pytest.mark.parametrize("unit_effects", [False, True])
@pytest.mark.parametrize("formula", [FORMULA, "y ~ x + year * C(region, Sum)"])
def test_group_slopes_are_those_of_the_nested_formula(case, formula, unit_effects):
    nested = case.model("y ~ x + C(region) / year", unit_effects=unit_effects).fit()
    names = [f"C(region)[{level}]:year" for level in "abc"]
    found = case.model(formula, unit_effects=unit_effects).fit().group_slopes("year")
    assert list(found.index) == list("abc") and found.index.name == "region"
    columns = ["coef", "std_err", "pvalue", "ci_lower"]
    assert_allclose(found[columns], nested.summary_frame().loc[names, columns], rtol=1e-7)
    assert_allclose(found["pvalue_fdr"], nested.adjust_pvalues(subset=names), rtol=1e-7)


def test_absorbed_terms(case):
    results = case.model(FORMULA, unit_effects=True).fit()
    assert list(results.wald_test_terms().table.index) == ["x", "year", "year:C(region)"]
    assert "Absorbed by the unit effects: 'Intercept', 'C(region)'" in str(results.summary())
    with pytest.raises(stqmle.InputError, match="absorb"):
        results.t_test_pairwise("C(region)")


def test_likelihood_ratio(case, results):
    smaller = case.model("y ~ x", dependence="separable").fit()
    statistic = 2 * (results.llf - smaller.llf)
    assert_allclose(results.compare_lr_test(smaller), (statistic, stats.chi2.sf(statistic, 6), 6))
    others = {
        "larger model": (smaller, results),
        "not nested in 'separable'": (smaller, case.model("y ~ 1", dependence="additive").fit()),
        "differ in W": (results, case.model("y ~ x", transform="symmetric").fit()),
        "differ in the response": (results, case.model("I(y + 1) ~ x").fit()),
        "differ in unit_effects": (results, case.model("y ~ x", unit_effects=True).fit()),
    }
    for message, (larger, restricted) in others.items():
        with pytest.raises(stqmle.ModelError, match=message):
            larger.compare_lr_test(restricted)


@pytest.mark.parametrize("code", ["c, r", "4 - r, c", "r + 10, c"])
@pytest.mark.parametrize(("dependence", "weights"), [("spatial", "rook"), ("none", "queen")])
def test_likelihood_ratio_of_one_map_in_other_coordinates(code, dependence, weights):
    frame = lattice(5, 5, 6)
    larger = on_lattice(frame, "y ~ z").fit()
    expected = larger.compare_lr_test(on_lattice(frame, "y ~ 1", dependence=dependence).fit())
    moved = frame.assign(**dict(zip("rc", map(frame.eval, code.split(", ")), strict=True)))
    smaller = on_lattice(moved, "y ~ 1", dependence=dependence, W=weights).fit()
    assert_allclose(larger.compare_lr_test(smaller), expected)


@pytest.mark.parametrize("term", ["splag(x):z", "np.tanh(splag(x))", "other.lag(x, id, year)"])
def test_likelihood_ratio_with_lags_that_have_no_impacts(case, term):
    other = stqmle.Weights(case.w**2, case.weights.ids)  # noqa: F841

    def fit(dependence, weights=case.weights):
        keys = {"time": "year", "unit": "id", "W": weights, "dependence": dependence}
        return stqmle.qmle(f"y ~ x + {term}", case.frame, eval_env=1, **keys).fit()

    larger, smaller = fit("temporal"), fit("none")
    assert_allclose(larger.compare_lr_test(smaller)[::2], [2 * (larger.llf - smaller.llf), 1])
    elsewhere = fit("none", stqmle.Weights(case.w**3, case.weights.ids))
    if "splag" in term:
        with pytest.raises(stqmle.ModelError, match="differ in W"):
            larger.compare_lr_test(elsewhere)
    else:
        assert_allclose(larger.compare_lr_test(elsewhere), larger.compare_lr_test(smaller))


def test_summary_col(case, results):
    table = summary_col([results, case.model("y ~ x", dependence="spatial").fit()]).tables[0]
    assert table.loc["lambda"].iloc[0] == f"{results.params['lambda']:.4f}"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.t_test("height = 0"), "not understood"),
        (lambda r: r.wald_test(np.eye(3)), "11 columns"),
        (lambda r: r.adjust_pvalues("best"), "method='best'"),
        (lambda r: r.adjust_pvalues(subset="yaer"), "Did you mean 'year'"),
        (lambda r: r.conf_int(95), "alpha=95"),
        (lambda r: r.unit_effects, "no unit effects"),
    ],
)
def test_bad_requests(results, call, message):
    with pytest.raises(stqmle.InputError, match=message):
        call(results)
