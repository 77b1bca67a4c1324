"""Latent time effects, against the dense model and against the same effects as columns."""

import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import stqmle
from stqmle.core.latent import marginal
from stqmle.design import basis
from stqmle.design.levels import contrasts
from stqmle.design.terms import Gaps
from stqmle.results.results import state_of
from tests.cases import lattice, on_lattice
from tests.core.variants.cases import FORMULA, panel, twin

ROW = {"transform": "row", "dependence": "separable"}
CASES = [
    (None, {}),
    (None, {"dependence": "none"}),
    (None, {"dependence": "additive", "unit_effects": True}),
    (None, {"dependence": "spatial", "unit_effects": "spatial"}),
    (None, {"dependence": "temporal", "unit_effects": "random", "weights": "size"}),
    (None, {**ROW, "spatial_lag": True, "unit_effects": True, "weights": "size"}),
    (None, {**ROW, "spatial_lag": True, "dependence": "none", "variance": "degree"}),
    ("cells", {**ROW, "weights": "size"}),
    ("cells", {"dependence": "none", "unit_effects": True}),
    ("period", {"transform": "row", "variance": "degree", "unit_effects": True}),
    ("period", {"dependence": "temporal", "unit_effects": True, "weights": "size"}),
    ("period", {"dependence": "separable", "unit_effects": "random"}),
]
pytestmark = pytest.mark.filterwarnings("ignore::stqmle.FitWarning")


def make_latent(monkeypatch, latent=True):
    monkeypatch.setattr("stqmle.core.variants.time_effects.is_long", lambda *_: latent)


@pytest.mark.parametrize(("gaps", "options"), CASES, ids=str)
def test_the_likelihood_is_the_dense_one(gaps, options, monkeypatch):
    make_latent(monkeypatch)
    case, options = panel(gaps), options | {"time_effects": True}
    model, dense = case.model(FORMULA, **options), twin(case, **options)
    assert not model.data.problem.n_time_columns and model.nobs == dense.nobs
    values = {"delta": 0.2, "lambda": 0.1, "gamma": 0.5, "rho": -0.03, "phi": 0.7}
    free = np.array([values[name] for name in model.data.problem.parameters.names])
    beta, _, squares, _ = dense.gls(free)
    assert_allclose(model.loglike([*beta, *free, squares / dense.nobs]), dense.profile(free), 1e-10)


def outputs(case, options, formula=FORMULA):
    model = case.model(formula, time_effects=True, **options)
    results, new = model.fit(), case.ordered.drop(columns="y")[12:48]
    checks, params = results.diagnostics(), 0.9 * results.params
    found = {
        "scalars": [results.llf, results.rsquared, results.nobs, results.df_model],
        "params": results.params,
        "covariance": results.cov_params(),
        "time effects": results.time_effects,
        "unit effects": getattr(results, "unit_effects", 0),
        "by row": [results.fittedvalues, results.resid, results.innovations, results.predict()],
        "prediction": results.get_prediction(new).summary_frame(),
        "fill": results.fill_gaps()[["mean", "mean_se"]],
        "checks": np.concatenate([checks.to_frame()["value"], checks.se_ratios]),
        "model": [model.predict(params), model.simulate(params, 0)],
        "derivatives": np.vstack([model.score(params), model.hessian(params)]),
    }
    if not (options.get("weights") or case.ordered["y"].hasnans):
        found["tests"] = results.specification_tests()
    clustered = pickle.loads(pickle.dumps(model.fit("cluster", {"groups": "unit"})))
    found["clustered"] = clustered.get_prediction(new).summary_frame()
    loaded = pickle.loads(pickle.dumps(results))
    found["loaded"] = loaded.resid
    if not options.get("spatial_lag"):
        results = model.fit()
        results.remove_data()
        found["stripped"] = pickle.loads(pickle.dumps(results)).get_prediction(new).summary_frame()
    return found, (results.model.absorbed, checks.notes), state_of(loaded).latent_periods


def assert_same(monkeypatch, *arguments):
    expected, words, latent = outputs(*arguments)
    assert not latent
    make_latent(monkeypatch)
    found, same_words, latent = outputs(*arguments)
    assert latent and same_words == words
    for key, each in found.items():
        assert_allclose(each, expected[key], rtol=1e-5, atol=1e-6, err_msg=key)


@pytest.mark.parametrize(("gaps", "options"), [CASES[j] for j in (0, 2, 4, 5, 7, 10)], ids=str)
def test_results_are_those_of_columns(gaps, options, monkeypatch):
    assert_same(monkeypatch, panel(gaps), options)


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ year + C(z > 0) * x + C(z > 0):year"])
def test_no_regressors_or_sparse_ones(formula, monkeypatch):
    monkeypatch.setattr(basis, "FEW_UNITS", 0)
    options = {"dependence": "spatial", "unit_effects": True, "weights": "size"}
    assert_same(monkeypatch, panel("period"), options, formula)


@pytest.mark.parametrize("gaps", [0, 0.1])
@pytest.mark.parametrize("effects", [True, "random"])
def test_a_search_with_a_surrogate_finds_the_same(effects, gaps, monkeypatch):
    frame = lattice(6, 6, 9)
    frame["y"] = (frame["y"] + np.sin(frame["r"] * frame["c"])).mask(frame["z"] % 1 < gaps)
    options = {"dependence": "separable", "unit_effects": effects, "time_effects": True}
    expected = on_lattice(frame, **options).fit()
    make_latent(monkeypatch)
    monkeypatch.setattr(marginal, "LARGE", 10)
    found = on_lattice(frame, **options).fit()
    assert_allclose(found.params, expected.params, rtol=1e-6, atol=1e-7)
    assert_allclose(found.bse, expected.bse, rtol=1e-5)


@pytest.mark.parametrize("effects", [False, True])
def test_huge_time_effects_cost_no_digits(effects):
    frame = lattice(3, 3, 120).eval("x = z + 1e5 * sin(t)")
    frame["y"] = frame["y"].mask(frame.index % 37 == 5)
    options = {"dependence": "temporal", "unit_effects": effects, "time_effects": True}
    plain = on_lattice(frame, **options).fit()
    far = on_lattice(frame.eval("y = y + 1e7 * cos(t)"), "y ~ x", **options).fit()
    assert state_of(far).latent_periods
    assert_allclose(far.params, plain.params, rtol=1e-6)


def test_degenerate_designs_are_refused():
    frame, options = lattice(2, 2, 120), {"dependence": "none", "time_effects": True}
    with pytest.raises(stqmle.ModelError, match="combination of 'the time effects', 'z'"):
        on_lattice(frame, "y ~ z + I(z + t)", **options)
    with pytest.raises(stqmle.ModelError, match=r"combination of 'z'\."):
        on_lattice(frame, "y ~ z + I(2 * z)", unit_effects=True, **options)
    with pytest.raises(stqmle.ModelError, match="fit the response exactly"):
        on_lattice(frame.eval("y = z + sin(t) + r"), unit_effects=True, **options)
    with pytest.raises(stqmle.ModelError, match="50 periods share no unit with the others"):
        on_lattice(frame[(frame["t"] < 50) == (frame["r"] == 0)], unit_effects=True, **options)


def test_only_clustering_meets_the_limit_on_columns(monkeypatch):
    monkeypatch.setattr(stqmle.limits, "MAX_COLUMNS", 20)
    model = on_lattice(lattice(3, 3, 30), dependence="temporal", time_effects=True)
    assert "cluster" not in " ".join(model.fit().diagnostics().notes)
    with pytest.raises(stqmle.LimitError, match="with cov_type='cluster'"):
        model.fit("cluster")


def test_dask_gives_the_same(monkeypatch):
    pytest.importorskip("dask")
    make_latent(monkeypatch)
    monkeypatch.setattr("stqmle.panel.batches.BATCH_CELLS", 36)
    frame = lattice(3, 4, 9)
    data = frame.assign(y=frame["y"].mask(frame["z"] > 1.5)).set_index(["t", "r", "c"]).to_xarray()
    options = {"dependence": "separable", "unit_effects": True, "time_effects": True}
    loaded, lazy = (
        stqmle.qmle("y ~ z", each, time="t", **options).fit() for each in (data, data.chunk(t=3))
    )
    assert_allclose(lazy.params, loaded.params, rtol=1e-7)
    assert_allclose(lazy.time_effects, loaded.time_effects, rtol=1e-7)
    assert_allclose(lazy.fill_gaps()["mean_se"], loaded.fill_gaps()["mean_se"], rtol=1e-7)


@pytest.mark.parametrize("n_periods", [2, 3, 4, 37])
def test_the_contrasts_are_orthonormal(n_periods):
    coding = contrasts(Gaps(np.arange(2, n_periods - 1, 5), 1, n_periods)).toarray()
    assert_allclose(coding.T @ coding, np.eye(coding.shape[1]), atol=1e-14)
    assert not coding[2:-1:5].any() and np.ptp(coding[[0, -1], -1]) == 0


@pytest.mark.parametrize("effects", [True, "random"])
def test_predictions_have_errors_at_the_edges_of_the_region(effects, monkeypatch):
    frame = lattice(3, 3, 12)
    units = frame.groupby(["r", "c"])["y"]
    # Fixed effects with gamma at 1, and random ones with phi at 0.
    frame["y"] = frame["y"] - units.transform("mean")
    if effects is True:
        frame["y"] += 9 * (frame["r"] + 3 * frame["c"]) * frame["t"]
    model = on_lattice(frame, dependence="temporal", unit_effects=effects, time_effects=True)
    expected = model.fit()
    assert expected.params.get("phi") == 0 or expected.params["gamma"] > 0.9999
    make_latent(monkeypatch)
    found = on_lattice(frame, **model.options).fit()
    assert_allclose(found.llf, expected.llf, atol=1e-5)
    errors = [each.get_prediction().se_mean for each in (found, expected)]
    assert np.isfinite(errors).all()
    assert effects is True or np.allclose(*errors, rtol=1e-6)


def test_a_long_record_needs_no_square_array():
    frame, options = lattice(2, 1, 900), {"unit_effects": True, "time_effects": True}
    tracemalloc.start()
    results = on_lattice(frame, dependence="temporal", **options).fit()
    errors = results.get_prediction().se_mean
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert errors.notna().all() and peak < 900**2 * 8
