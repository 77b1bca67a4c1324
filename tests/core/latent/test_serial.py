"""Gaps in closed form, against the general path and the dense model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stqmle
from stqmle.core.latent.serial import Serial
from stqmle.core.problem import Problem
from stqmle.inference import period_clusters, unit_clusters
from stqmle.inference.simulation import Precision
from tests.cases import fit_of, make_case
from tests.core.variants.cases import design
from tests.core.variants.dense import DensePanel

N, T = 24, 9
WIDE = "y ~ x + x:C(group) + year * C(group) + z + year:z"
OPTIONS = [
    {},
    {"unit_effects": True},
    {"unit_effects": True, "time_effects": True, "weights": "size"},
    {"unit_effects": "random", "weights": "size"},
    {"unit_effects": "spatial", "time_effects": True},
    {"initial": "conditional"},
    {"dependence": "none"},
    {"dependence": "none", "unit_effects": True},
    {"dependence": "none", "unit_effects": "random"},
]


def name(options):
    return "-".join(f"{key}={value}" for key, value in options.items()) or "plain"


def cloudy(options):
    """Half cloud, a whole period missing, and units that are seen only once or at the ends."""
    case, rng = make_case(N, T, seed=1), np.random.default_rng(2)
    lost = rng.random((T, N)) < 0.45
    lost[:, :4] = lost[4] = True
    lost[0, 0] = lost[-1, 1] = lost[3, 2] = lost[0, 3] = lost[-1, 3] = False
    lost[5, lost.all(axis=0)] = False
    lost[0] &= "initial" not in options
    size, levels = rng.uniform(0.5, 2, N), 1.5 * rng.normal(size=N)
    y = (case.ordered["y"] + np.tile(levels, T)).mask(lost.ravel())
    case.ordered = case.frame = case.ordered.assign(y=y, size=np.tile(size, T))
    return case


def formula_of(options):
    return "y ~ x + x:C(group) + z + year:z" if options.get("time_effects") else WIDE


def build(options):
    return cloudy(options).model(formula_of(options), **{"dependence": "temporal"} | options)


@pytest.fixture
def never_general(monkeypatch):
    monkeypatch.setattr(Problem, "marginal", lambda *_: pytest.fail("The general path was built"))


@pytest.mark.parametrize("options", OPTIONS, ids=name)
def test_the_likelihood_is_the_dense_one(options, never_general):
    case, model, options = cloudy(options), build(options), {"dependence": "temporal"} | options
    if "weights" in options:
        options["weights"] = case.ordered["size"].to_numpy()[:N]
    x = design(case, formula_of(options), **options)[: N * T]
    dense = DensePanel(case.ordered["y"].to_numpy(), x, case.w, **options)
    for gamma in (-0.99, 0.0, 0.6, 0.99):
        free = [gamma] * (options["dependence"] == "temporal") + [0.7] * bool(dense.random)
        beta, _, squares, _ = dense.gls(np.array(free))
        found = model.loglike([*beta, *free, squares / dense.nobs])
        assert_allclose(found, dense.profile(np.array(free)), rtol=1e-10)


def outputs(options):
    results = build(options).fit(cov_type="cluster")
    future = cloudy(options).future.assign(size=1.0)
    found = {
        "params": results.params,
        "information": fit_of(results).estimate.information,
        "llf": results.llf,
        "innovations": results.innovations,
        "fill": results.fill_gaps()[["mean", "mean_se"]],
        "unit": unit_clusters.jackknife(fit_of(results), np.arange(N)).effective,
        "period": results.bse[results.beta.index],
    }
    if not options.get("time_effects"):
        found["forecast"] = results.get_forecast(future).summary_frame()[["mean", "mean_se"]]
    str(results.summary())
    return found


@pytest.mark.filterwarnings("ignore::stqmle.StqmleWarning")
@pytest.mark.parametrize("options", [OPTIONS[j] for j in (1, 2, 3, 5, 7)], ids=name)
def test_results_are_those_of_the_general_path(options, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Problem, "choose_latent", Problem.marginal)
        general = outputs(options)
    monkeypatch.setattr(Problem, "marginal", lambda *_: pytest.fail("The general path was built"))
    monkeypatch.setattr("stqmle.core.latent.runs.BATCH_NUMBERS", 600)
    for key, found in outputs(options).items():
        assert_allclose(found, general[key], rtol=1e-5, atol=1e-6, err_msg=key)


@pytest.mark.parametrize("options", [OPTIONS[j] for j in (0, 1, 3, 5)], ids=name)
def test_the_projection_and_the_expected_scores_are_exact(options):
    fit = fit_of(build(options).fit())
    assert isinstance(fit.problem.likelihood.latent, Serial)
    gamma, lags = fit.point["gamma"], np.abs(np.subtract.outer(*[np.arange(T)] * 2))
    root = np.linalg.cholesky(np.kron(np.eye(N), gamma**lags / (1 - gamma**2)))
    panels = root.reshape(N, T, -1)
    posterior = fit.problem.posterior(fit.point)
    general = type(posterior).__mro__[1](posterior.loadings, posterior.factorise)
    assert_allclose(
        posterior.apply_covariance(panels), general.apply_covariance(panels), atol=1e-10
    )
    if not fit.structure.unit_effects.blocks:
        u = Precision(fit).project(panels)
        v, found = u[:, 1:] - gamma * u[:, :-1], period_clusters.expected_squares(fit)
        assert_allclose(found[:, 3], np.square(v).sum(axis=(0, 2)), atol=1e-10)
        assert_allclose(found[:, 1], -2 * (v * u[:, :-1]).sum(axis=(0, 2)), atol=1e-10)


def test_the_number_of_gaps_has_no_limit(monkeypatch):
    monkeypatch.setattr(stqmle.limits, "MAX_GAPS", 10)
    monkeypatch.setattr(stqmle.limits, "MAX_GAP_FACTOR_ENTRIES", 10)
    assert build({"unit_effects": True}).fit(cov_type="cluster").converged


@pytest.mark.filterwarnings("ignore::stqmle.StqmleWarning")
@pytest.mark.parametrize("groups", ["period", "blocks"])
def test_runs_may_cross_the_batches_of_dask(groups, monkeypatch, never_general):
    pytest.importorskip("dask")
    monkeypatch.setattr("stqmle.panel.batches.BATCH_CELLS", 2 * N)
    frame = cloudy({}).frame.assign(r=np.arange(N * T) % N // 6, c=np.arange(N * T) % 6)
    data = frame.set_index(["year", "r", "c"])[["x", "y"]].to_xarray()
    fits = [
        stqmle.qmle(
            "y ~ x + year", each, time="year", dependence="temporal", unit_effects=True
        ).fit(cov_type="cluster", cov_kwds={"groups": groups})
        for each in (data, data.chunk(year=2))
    ]
    assert_allclose(fits[1].params, fits[0].params, rtol=1e-8)
    assert_allclose(fits[1].bse, fits[0].bse, rtol=1e-8)
    pd.testing.assert_frame_equal(fits[1].fill_gaps(), fits[0].fill_gaps(), rtol=1e-8)


@pytest.mark.filterwarnings("ignore::stqmle.StqmleWarning")
@pytest.mark.parametrize("effects", [False, "random"])
def test_a_unit_that_is_never_seen_adds_nothing(effects):
    case = cloudy({})
    case.frame = case.frame.assign(y=case.frame["y"].mask(case.frame["id"] == "u5"))
    kept, dropped = (
        case.model(dependence="temporal", unit_effects=effects, unobserved=choice).fit()
        for choice in ("keep", "drop")
    )
    assert_allclose(kept.llf, dropped.llf, rtol=1e-11)
    assert_allclose(kept.bse, dropped.bse, rtol=1e-6)
    gaps = kept.fill_gaps().query("id == 'u5'")
    assert len(gaps) == T
    assert (gaps["mean_se"] ** 2 > kept.sigma2 / (1 - kept.params["gamma"] ** 2)).all()
