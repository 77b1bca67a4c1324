"""Building and fitting a model: its arguments, its errors and its warnings."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModel
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import stqmle
from stqmle.linalg.weight_matrix import WeightMatrix
from tests.cases import FORMULA, lattice, make_case, on_lattice, simulated_lattice


@pytest.fixture
def case():
    return make_case()


def test_it_is_a_likelihood_model(case):
    before = case.frame.copy()
    model = case.model()
    results = model.fit()
    assert isinstance(model, LikelihoodModel) and stqmle.qmle == stqmle.STQMLE.from_formula
    x = case.design().loc[case.frame.index]
    assert model.exog_names == list(x) and model.endog_names == "y"
    assert list(results.params.index) == [*x, "lambda", "gamma", "rho", "sigma2"]
    assert_allclose(model.exog, x)
    assert_allclose(model.loglike(results.params[::-1]), results.llf)  # taken by name
    assert_allclose(model.score(results.params), 0, atol=1e-7)
    assert_allclose(model.predict(results.params), x @ results.beta)
    assert_allclose(model.predict(results.beta, x), x @ results.beta)
    pd.testing.assert_frame_equal(case.frame, before)


def test_the_formula_sees_the_callers_names(case):
    def doubled(x):
        return 2 * x

    model = stqmle.qmle("y ~ doubled(x)", case.frame, time="year", unit="id", W=case.weights)
    assert_allclose(2 * model.fit().beta.iloc[1], case.model("y ~ x").fit().beta.iloc[1])


@pytest.mark.parametrize("name", ["rho", "gamma", "sigma2"])
def test_a_regressor_may_share_a_parameters_name(case, name):
    expected = case.model("y ~ x").fit()
    results = replace(case, frame=case.frame.rename(columns={"x": name})).model(f"y ~ {name}").fit()
    assert results.beta[name] == results.params[f"Q('{name}')"] == expected.beta["x"]
    assert results.params[name] == expected.params[name]
    assert_allclose(results.t_test(f"Q('{name}') = 0").tvalue, expected.tvalues["x"])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (
            FORMULA,
            {"dependance": "none"},
            "unknown keyword 'dependance'. Did you mean 'dependence'",
        ),
        (FORMULA, {"dependence": "seperable"}, "Did you mean 'separable'"),
        (FORMULA, {"transform": "rows"}, "transform='rows' is not known"),
        (FORMULA, {"unit_effects": "yes"}, "unit_effects='yes' is not known"),
        (FORMULA, {"variance": "degree"}, "Add transform='row'"),
        (FORMULA, {"initial": "conditional", "unit_effects": True}, "does not combine"),
        ("y ~ x + z + I(x - 2 * z)", {}, r"'I\(x - 2 \* z\)' is a linear combination of 'x', 'z'"),
        ("y ~ group + C(group)", {}, r"'group' is a linear combination of 'C\(group\)\[T.1\]'"),
        ("y ~ year + C(year)", {}, r"'year' is a linear combination of 'C\(year\)"),
        ("y ~ x + I(0 * x)", {}, r"'I\(0 \* x\)' is zero"),
        ("y ~ year + I(year + z)", {"unit_effects": True}, "linear combination of 'year'"),
        ("y ~ I(2 * y)", {}, "fit the response exactly"),
        ("z ~ x", {"unit_effects": True}, "fit the response exactly"),
        ("y ~ xx", {}, "xx"),
    ],
)
def test_bad_models_are_refused(case, formula, options, message):
    with pytest.raises(stqmle.StqmleError, match=message) as caught:
        case.model(formula, **options)
    assert isinstance(caught.value, ValueError)


@pytest.mark.parametrize(
    ("t", "options", "message"),
    [
        (1, {}, "at least 2 periods, and T = 1. Use dependence='spatial'"),
        (1, {"dependence": "spatial", "unit_effects": True}, "at least 2 periods"),
        (1, {"dependence": "spatial", "initial": "conditional"}, "initial='stationary'"),
        (2, {"unit_effects": True}, "at least 3 periods"),
    ],
)
def test_too_few_periods(t, options, message):
    with pytest.raises(stqmle.ModelError, match=message):
        make_case(t=t).model("y ~ x", **options)


def test_more_parameters_than_observations():
    with pytest.raises(stqmle.ModelError, match="4 observations for 5 parameters"):
        on_lattice(lattice(2, 2, 1), "y ~ z + r", dependence="spatial")


def test_conditioning_needs_a_complete_first_period(case):
    with pytest.raises(stqmle.ModelError, match="complete first period"):
        replace(case, frame=case.frame.drop(index=0)).model(initial="conditional")


@pytest.mark.parametrize("dependence", ["full", "spatial", "temporal"])
@pytest.mark.parametrize("seed", range(4))
def test_conditioning_leaves_no_room_for_every_period_dummy(dependence, seed):
    frame = simulated_lattice(7, 5, [0.1, 0.4, 0.0], seed)
    options = {"transform": "row", "initial": "conditional", "dependence": dependence}
    with pytest.raises(stqmle.ModelError, match="one period dummy fewer"):
        on_lattice(frame, "y ~ z + C(t)", **options).fit()


def test_degree_variance_needs_a_symmetric_graph():
    with pytest.raises(stqmle.ModelError, match="symmetric before"):
        make_case(directed=True).model(transform="row", variance="degree")


def test_too_many_gaps_for_the_factor(monkeypatch):
    monkeypatch.setattr(stqmle.limits, "MAX_GAP_FACTOR_ENTRIES", 20)
    with pytest.raises(stqmle.LimitError, match="MAX_GAP_FACTOR_ENTRIES"):
        make_case(gaps="period").model().fit()


def test_nearly_collinear_regressors_warn(case):
    frame = case.frame.assign(near=case.frame["z"] + 3e-5 * case.frame["x"])
    with pytest.warns(stqmle.StqmleWarning, match="nearly collinear"):
        replace(case, frame=frame).model("y ~ z + near")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cov_type": "HC1"}, "cov_type='HC1' is not known"),
        ({"cov_kwds": {"groups": 1}}, "unknown keyword 'groups'"),
        ({"method": "bfgs"}, "unknown keyword 'method'"),
        ({"maxiter": -1}, "maxiter"),
        ({"start_params": [0.1]}, "start_params must be 10 finite numbers"),
        ({"start_params": [5.0, 0.0, 0.0]}, "outside the stationary region"),
    ],
)
def test_bad_fit_arguments(case, arguments, message):
    with pytest.raises(stqmle.InputError, match=message):
        case.model().fit(**arguments)


def test_starting_values(case):
    model = case.model()
    expected = model.fit()
    for start in (expected.params, expected.params.to_numpy(), expected.theta, [-0.1, -0.5, 0.0]):
        assert_allclose(model.fit(start_params=start).params, expected.params, atol=1e-8)


def test_labelled_starting_values_are_taken_by_name(case):
    model = case.model(dependence="separable", unit_effects="random")
    start = pd.Series({"phi": 0.5, "rho": 9.0, "gamma": 0.2, "lambda": 0.01})
    free = ["lambda", "gamma", "phi"]

    def begins_at(given):
        with pytest.warns(stqmle.StqmleWarning) as caught:  # as it does not converge
            found = model.fit(start_params=given, maxiter=0).params[free]
        assert_allclose(found, start[free])
        return str(caught[0].message)

    for given in (start, start.drop("rho"), start.to_dict(), start[free].reset_index(drop=True)):
        assert "labelled" not in begins_at(given)
    assert "is read as 'lambda', 'gamma', 'phi'" in begins_at(start[free].set_axis([*"abc"]))
    for given in (start[["lambda", "gamma", "rho"]], {"lambda": 0.01, "gamma": 0.2}):
        with pytest.raises(stqmle.InputError, match="no value for 'phi'"):
            model.fit(start_params=given)


def test_the_likelihood_is_minus_infinity_outside_the_region(case, backend):
    model, limit = case.model("y ~ 0"), 1 / np.linalg.eigvalsh(case.w)[-1]
    assert np.isfinite(model.loglike([0.9999 * limit, 0, 0, 1]))
    for params in ([1.0001 * limit, 0, 0, 1], [0, 1, 0, 1], [0, 0, 0, 0]):
        assert model.loglike(params) == -np.inf


def test_a_fit_that_stops_early_says_so(case):
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        results = case.model().fit(maxiter=1)
    assert not results.converged and "WARNING: The fit did not converge" in str(results.summary())


def test_a_fit_on_the_boundary_says_so(backend):
    frame = lattice(6, 6, 8)
    growth = np.random.default_rng(0).normal(size=36)[frame["r"] * 6 + frame["c"]]
    explosive = frame.assign(y=frame["y"] + 3 * growth * 1.5 ** frame["t"])
    with pytest.warns(stqmle.FitWarning, match="boundary"):
        results = on_lattice(explosive, dependence="additive", initial="conditional").fit()
    assert results.on_boundary and "on the boundary" in results.summary().as_html()
    assert np.isfinite(results.t_test("z = 0").pvalue)


def test_the_fit_stays_inside_the_region_on_ricefarms(shared_data):
    folder = shared_data / "panels" / "ricefarms"
    data, edges = pd.read_csv(folder / "data.csv"), pd.read_csv(folder / "edges.csv")
    formula = "np.log(goutput) ~ np.log(seed) + np.log(urea) + np.log(totlabor) + np.log(size)"
    results = stqmle.qmle(formula, data, time="time", unit="id", W=edges).fit()
    assert results.converged and results.diagnostics().boundary_distance > 0
    assert_allclose(results.model.score(results.params) * results.bse, 0, atol=1e-6)


def test_an_interrupted_fit_leaves_the_model_usable(monkeypatch, capsys):
    frame = simulated_lattice(22, 4, [0.2, 0.5, -0.1])
    expected, model, calls = on_lattice(frame).fit(), on_lattice(frame), []
    factor = WeightMatrix.identity_minus

    def interrupted(self, c):
        calls.append(c)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return factor(self, c)

    monkeypatch.setattr(WeightMatrix, "identity_minus", interrupted)
    with pytest.raises(KeyboardInterrupt):
        model.fit()
    assert model.fit(disp=True).params.equals(expected.params)
    assert "Fitting" in capsys.readouterr().err
