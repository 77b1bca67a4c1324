"""Likelihoods with several peaks."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import stqmle
from stqmle.core import search as estimate
from stqmle.core import survey
from stqmle.linalg.jet import Jet
from tests.cases import make_case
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
def test_cigar_given_its_first_year(shared_data, dependence, transform):
    data, edges = (pd.read_csv(shared_data / f"panels/cigar/{n}.csv") for n in ("data", "edges"))
    options = {"dependence": dependence, "transform": transform, "initial": "conditional"}
    formula = "np.log(sales) ~ np.log(price / cpi) + np.log(ndi / cpi)"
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
def test_the_sketch_has_the_true_sum_of_squares_at_the_peak(gaps, options, error):
    results = make_case(n=30, gaps=gaps).model("y ~ x * year * z + C(group) * x", **options).fit()
    problem, found = results.model.data.problem, results._state.fit
    peak, spectrum = found.estimate.free, problem.logdet().spectrum
    sketch = survey._sketch(problem.likelihood, peak, found.direction, spectrum.ends)
    assert_allclose(sketch.at(Jet.variables(peak), spectrum).sigma2, results.sigma2, rtol=error)
    points = peak * np.array([[1], [0.5], [-0.3]])
    singly = [sketch.at(Jet.variables(point), spectrum).profile for point in points]
    assert_allclose(np.diff(survey.heights(sketch, spectrum, points)), np.diff(singly), atol=1e-7)
