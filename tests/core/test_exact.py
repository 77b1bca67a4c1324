"""Every likelihood against the dense one written from the definition."""

import functools
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import stqmle
from tests import dense
from tests.cases import FORMULA, make_case

WEIGHTS = {
    "given": {},
    "symmetric": {"transform": "symmetric"},
    "row": {"transform": "row"},
    "degree": {"transform": "row", "variance": "degree"},
    "directed": {},
    "directed row": {"transform": "row"},
}
INITIAL_CONDITIONS = {
    "stationary": {},
    "conditional": {"initial": "conditional"},
    "effects": {"unit_effects": True},
}


def has_likelihood(weights, dependence, start):
    asymmetric = weights in ("row", "directed", "directed row")
    return not (asymmetric and dependence in ("full", "additive") and start != "conditional")


COMBINATIONS = list(itertools.product(WEIGHTS, dense.FREE, INITIAL_CONDITIONS))


@functools.cache
def small_case(gaps, directed):
    return make_case(n=10, t=7, seed=3, gaps=gaps, directed=directed)


def variant(weights, dependence, start, gaps):
    case = small_case(gaps, "directed" in weights)
    return case, WEIGHTS[weights] | INITIAL_CONDITIONS[start] | {"dependence": dependence}


@functools.cache
def small_design(unit_effects, directed):
    case = small_case(None, directed)
    return case.design(FORMULA, unit_effects).to_numpy()[: len(case.ordered)]


@functools.cache
def dense_variant(*choice):
    case, options = variant(*choice)
    x = small_design("unit_effects" in options, "directed" in choice[0])
    return dense.Dense(case.ordered["y"].to_numpy(), x, case.w, **options).fit()


def assert_same_fit(results, expected):
    params, bse, llf = expected
    assert results.converged
    assert_allclose(results.params, params, rtol=0, atol=1e-6)
    assert_allclose(results.bse, bse, rtol=1e-6)
    assert_allclose(results.llf, llf, rtol=0, atol=1e-8)


@functools.cache
def dense_papers_model(n, t):
    return make_case(n, t, seed=t).dense().fit()


@pytest.mark.parametrize(("n", "t"), [(24, 2), (16, 3), (12, 4), (10, 9)])
def test_the_papers_model(backend, n, t):
    results = make_case(n, t, seed=t).model().fit()
    assert results.backend.lower() == backend
    assert_same_fit(results, dense_papers_model(n, t))


@pytest.mark.parametrize("gaps", [None, "cells"])
@pytest.mark.parametrize("choice", [c for c in COMBINATIONS if has_likelihood(*c)], ids="-".join)
def test_every_combination(choice, gaps):
    case, options = variant(*choice, gaps)
    assert_same_fit(case.model(**options).fit(), dense_variant(*choice, gaps))


@pytest.mark.parametrize(
    "choice", [c for c in COMBINATIONS if not has_likelihood(*c)], ids="-".join
)
def test_a_combination_without_a_likelihood_names_those_with_one(choice):
    case, options = variant(*choice, None)
    with pytest.raises(stqmle.ModelError, match=r"asymmetric.*dependence='separable'"):
        case.model(**options)


SAMPLE = [
    ("given", "full", "stationary", "period"),
    ("given", "full", "effects", None),
    ("given", "additive", "stationary", None),
    ("degree", "full", "effects", "period"),
    ("row", "separable", "effects", None),
    ("row", "full", "conditional", "cells"),
    ("directed", "separable", "stationary", "cells"),
    ("directed row", "full", "conditional", None),
    ("given", "none", "stationary", None),
]


@pytest.mark.parametrize("choice", SAMPLE, ids=str)
def test_variants_on_each_backend(backend, choice):
    case, options = variant(*choice)
    assert_same_fit(case.model(**options).fit(), dense_variant(*choice))


@functools.cache
def dense_derivatives(*choice):
    """A point away from the maximum, and the log-likelihood, score and Hessian there."""
    case, options = variant(*choice)
    twin = case.dense("y ~ x", **options)
    free = [[0.08, 0.3, -0.03][j] for j in dense.FREE[options["dependence"]]]
    params = np.array([*[0.7] * twin.x.shape[1], *free, 1.4])
    score, hessian = dense.gradient(twin.loglike, params), dense.hessian(twin.loglike, params)
    return params, twin.loglike(params), score, hessian


@pytest.mark.parametrize("choice", SAMPLE, ids=str)
def test_loglike_and_derivatives_away_from_the_maximum(backend, choice):
    case, options = variant(*choice)
    model = case.model("y ~ x", **options)
    params, loglike, score, expected = dense_derivatives(*choice)
    assert_allclose(model.loglike(params), loglike, rtol=1e-12)
    assert_allclose(model.score(params), score, rtol=1e-6, atol=1e-5)
    assert_allclose(model.hessian(params), expected, rtol=1e-6, atol=1e-6 * np.abs(expected).max())
    assert_allclose(model.information(params), -model.hessian(params))


def test_a_cross_section(backend):
    case = make_case(n=40, t=1)
    results = case.model("y ~ x + z", dependence="spatial").fit()
    assert_same_fit(results, case.dense("y ~ x + z", dependence="spatial").fit())


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ 0",
        "y ~ 1",
        "y ~ 0 + C(group) / year",
        "y ~ x * C(group, Sum) + C(year)",
        "y ~ x:C(year) + z:year",
        "y ~ C(x > 0) * z + I(year ** 2) * C(group, Helmert)",
        "y ~ x * year * z",
    ],
)
@pytest.mark.parametrize("unit_effects", [False, True])
@pytest.mark.parametrize("gaps", [None, "cells"])
def test_every_kind_of_column(formula, unit_effects, gaps):
    case = make_case(n=14, t=6, seed=1, gaps=gaps)
    case.future = case.future.iloc[:0]
    options = {"unit_effects": unit_effects, "dependence": "separable"}
    results = case.model(formula, **options).fit()
    assert list(results.beta.index) == list(case.design(formula, unit_effects))
    assert_same_fit(results, case.dense(formula, **options).fit())


@pytest.mark.parametrize("choice", SAMPLE, ids=str)
def test_forecasts_and_fills_are_the_best_linear_predictions(choice):
    case, options = variant(*choice)
    results, twin = case.model(**options).fit(), case.dense(**options)
    free = results.params.to_numpy()[len(results.beta) : -1]
    x = case.design(FORMULA, twin.unit_effects).to_numpy()

    future = case.future.sample(frac=0.7, random_state=0)
    cells = future.index.to_numpy()
    mean, variance = twin.krige(free, results.sigma2, cells, x[cells], periods=twin.t + 3)
    forecast = results.get_forecast(future)
    assert forecast.predicted_mean.index.equals(future.index)
    assert_allclose(results.forecast(future), mean, atol=1e-8)
    assert_allclose(forecast.predicted_mean, mean, atol=1e-8)
    assert_allclose(forecast.se_mean**2, variance, rtol=1e-8)

    cells = np.flatnonzero(~twin.seen)
    assert len(results.fill_gaps()) == len(cells)
    if len(cells):
        mean, variance = twin.krige(free, results.sigma2, cells, x[cells])
        filled = results.fill_gaps(case.ordered.iloc[cells])
        assert_allclose(filled["mean"], mean, atol=1e-8)
        assert_allclose(filled["mean_se"] ** 2, variance, rtol=1e-8)
        # Only the rows that the data hold have their regressor x.
        expected = (
            filled[filled.index.isin(case.frame.index)].set_index(["id", "year"]).sort_index()
        )
        found = results.fill_gaps().dropna().set_index(["id", "year"]).sort_index()
        assert found.index.equals(expected.index)
        assert_allclose(found, expected, atol=1e-8)
