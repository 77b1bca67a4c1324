import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import stqmle
from stqmle.core.dependence import DEPENDENCE
from stqmle.core.parameters import Theta
from stqmle.core.process import Process
from stqmle.inference import prediction
from tests.cases import fit_of, lattice, make_case, on_lattice, simulated_lattice
from tests.linalg.test_logdet import grid


@pytest.mark.parametrize("margin", [0.5, 1e-3, 1e-8])
def test_draws_have_the_stationary_covariance(backend, margin):
    space, values = grid(5, 4)
    a, b, gamma = (1 - margin) / values.max(), 0.1, 0.6
    total, difference = a * (1 - gamma), b * (1 + gamma)
    theta = np.array([(total + difference) / 2, gamma, (total - difference) / 2])
    process = Process(space, DEPENDENCE["full"], Theta(*theta), (values.min(), values.max()))
    inputs = iter(np.split(np.eye(60), 3))  # the draws are linear in the noise
    root = np.vstack(list(process.draw(3, lambda: next(inputs))))
    twin = make_case(n=20, t=3).dense()
    twin.w = space.matrix.toarray()
    assert_allclose(root @ root.T, twin.covariance(theta), rtol=1e-6)
    whitened = process.whiten_first(root[:20])
    assert_allclose(whitened @ whitened.T, np.eye(20), atol=1e-9 if margin > 1e-6 else 0.5)


@pytest.mark.parametrize(
    "options",
    [
        {"unit_effects": True},
        {"transform": "row", "variance": "degree"},
        {"transform": "row", "initial": "conditional"},
    ],
)
def test_a_fit_recovers_what_was_simulated(options):
    frame = lattice(40, 40, 8)
    model = on_lattice(frame, **options)
    truth = np.array([1, 0.5, 0.2, 0.5, -0.1, 2.0])[-len(model.data.param_names) :]
    drawn = model.simulate(truth, rng=1)
    assert drawn.equals(model.simulate(truth, rng=np.random.default_rng(1)))
    assert drawn.name == "simulated y" and drawn.index.equals(frame.index)
    results = on_lattice(frame.assign(y=drawn), **options).fit()
    assert (np.abs(results.params - truth) < 3.5 * results.bse).all()
    assert results.diagnostics().notes == []


def test_the_first_period_has_the_stationary_shape():
    frame = lattice(250, 250, 2)
    model = on_lattice(frame, "y ~ 0", dependence="temporal")
    drawn = model.simulate([0.8, 1.0], 0, lambda rng, size: rng.exponential(size=size) - 1)
    expected = 2 * (1 - 0.8**2) ** 1.5 / (1 - 0.8**3)
    assert_allclose(stats.skew(drawn[frame["t"] == 0]), expected, atol=0.05)


def test_bad_simulation_arguments():
    model = on_lattice(lattice(4, 4, 3), "y ~ 0")
    with pytest.raises(stqmle.InputError, match="outside the stationary region"):
        model.simulate([0.2, 0.9, 0.0, 1.0])
    with pytest.raises(stqmle.InputError, match="must return 16 finite values"):
        model.simulate([0, 0, 0, 1], innovations=lambda rng, size: rng.normal())
    with pytest.raises(stqmle.InputError, match="not a function"):
        model.simulate([0, 0, 0, 1], innovations="t")


@pytest.mark.parametrize("options", [{}, {"unit_effects": True}, {"dependence": "separable"}])
def test_forecast_variances_of_a_large_panel_are_near_the_exact_ones(monkeypatch, options):
    frame = simulated_lattice(25, 12, [0.22, 0.7, -0.15])
    fit = fit_of(on_lattice(frame, **options).fit())
    exact = prediction.forecast_variances(fit, np.arange(1, 4))
    monkeypatch.setattr(prediction, "EXACT_SIZE", 0)
    found = prediction.forecast_variances(fit, np.arange(1, 4))
    assert_allclose(np.sqrt(found), np.sqrt(exact), rtol=0.02)
    if "unit_effects" not in options:
        assert_allclose(found[0], exact[0], rtol=1e-10)


def test_the_stand_in_is_labelled_and_follows_its_truth():
    frame = stqmle.datasets.simulate_lst(3000, 10, 6)
    assert "SIMULATED" in frame.attrs["source"] and len(frame) == 30_000
    formula = "lst ~ year * C(ecoregion) + elevation + lat"
    results, truth = (
        stqmle.qmle(formula, frame, time="year", coords=("x", "y")).fit(),
        frame.attrs["truth"],
    )
    for name in ("lambda", "gamma", "rho", "sigma2", "elevation", "lat"):
        assert abs(results.params[name] - truth[name]) < 4 * results.bse[name]
    slopes = results.group_slopes("year")
    assert (np.abs(slopes["coef"] - truth["trends"]) < 4 * slopes["std_err"]).all()
