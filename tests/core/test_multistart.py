"""Likelihoods with several peaks."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import stqmle
from stqmle.core import multistart
from stqmle.core import search as estimate
from stqmle.linalg.jet import Jet
from tests.cases import fit_of, lattice, make_case, on_lattice, simulated_lattice
from tests.dense import Dense
from validation import sweep

pytestmark = pytest.mark.filterwarnings("ignore:The fit (ended on the boundary|did not converge)")


@pytest.mark.parametrize("seed", [34, 71, 142, 169, 190, 458])
def test_the_highest_of_several_peaks_is_found(seed):
    found = sweep.trial(seed)
    assert found["outcome"] in ("converged", "on the boundary")
    assert found["shortfall"] < sweep.TOLERANCE


def test_a_start_under_a_lower_peak_does_not_hold_the_fit_there():
    _, arguments = sweep.draw(190)
    frame, w = arguments["data"], arguments["W"]
    model = stqmle.qmle(**arguments | {"W": stqmle.Weights(w, range(len(w)))})
    x = np.asarray(patsy.dmatrix(arguments["formula"].split("~")[1], frame))
    twin = Dense(frame["y"].to_numpy(), x, w, "additive")
    lower = estimate.search(model.data.problem.likelihood, model.data.problem.logdet(), np.zeros(2))
    results = model.fit(start_params=lower.free)
    assert lower.converged and results.converged and results.llf > twin.profile(lower.free) + 2
    assert_allclose(results.llf, twin.profile(results.params.iloc[-3:-1].to_numpy()), atol=1e-6)


@pytest.mark.parametrize("dependence", ["full", "separable", "additive"])
@pytest.mark.parametrize("transform", [None, "row"])
@pytest.mark.parametrize("deflator", ["cpi", "1"])
def test_cigar_given_its_first_year(shared_data, dependence, transform, deflator):
    """In nominal prices the highest peak is on the boundary, with no point of the grid near it."""
    data, edges = (pd.read_csv(shared_data / f"panels/cigar/{n}.csv") for n in ("data", "edges"))
    options = {"dependence": dependence, "transform": transform, "initial": "conditional"}
    formula = f"np.log(sales) ~ np.log(price / {deflator}) + np.log(ndi / {deflator})"
    model = stqmle.qmle(formula, data, time="year", unit="state", W=edges, **options)
    assert model.fit().llf > sweep.brute_force(model, np.random.default_rng(0)) - sweep.TOLERANCE


@pytest.mark.parametrize(
    ("gaps", "options", "error"),
    [
        (None, {}, 1e-9),
        (None, {"unit_effects": True, "dependence": "separable", "transform": "row"}, 1e-9),
        (None, {"unit_effects": True}, 1e-4),
        ("period", {}, 1e-9),
        ("cells", {"unit_effects": True}, 1e-9),
    ],
)
def test_the_small_likelihood_has_the_true_sum_of_squares_at_the_peak(gaps, options, error):
    results = make_case(n=30, gaps=gaps).model("y ~ x * year * z + C(group) * x", **options).fit()
    problem, found = results.model.data.problem, fit_of(results)
    peak, spectrum = found.estimate.free, problem.logdet().spectrum
    small = multistart.small_likelihood(
        problem.likelihood, peak, found.residual_coef, spectrum.ends
    )
    assert_allclose(small.at(Jet.variables(peak), spectrum).sigma2, results.sigma2, rtol=error)
    points = peak * np.array([[1], [0.5], [-0.3]])
    singly = [small.at(Jet.variables(point), spectrum).profile for point in points]
    assert_allclose(
        np.diff(multistart.profile_at_many(small, spectrum, points)), np.diff(singly), atol=1e-7
    )


@pytest.mark.parametrize("large", [1, 5000])
def test_huge_random_effects_are_not_taken_for_gamma_near_one(monkeypatch, large):
    monkeypatch.setattr("stqmle.core.latent.marginal.LARGE", large)
    frame = simulated_lattice(14, 3, [0.9], 5, dependence="temporal")
    frame["y"] += np.tile(100 * np.random.default_rng(5).normal(size=196), 3)
    model = on_lattice(frame, "y ~ z + t", unit_effects="spatial")
    results = model.fit()
    truth = model.fit(start_params=[1, 0.5, 0, 0, 0.9, 0, 1e4, 1])
    assert results.llf > truth.llf - 1e-6


def test_the_effects_have_errors_where_rounding_hides_their_precision(backend):
    problem = on_lattice(lattice(4, 4, 5), unit_effects=True).data.problem
    corner = problem.parameters.at(np.array([0.1, 1.0, -0.1]))
    assert (problem.posterior(corner).variances()[0] > 1e9).all()
