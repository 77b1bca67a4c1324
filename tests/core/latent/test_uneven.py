"""Unevenly spaced dates, against the dense model and against even periods with gaps."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stqmle
from stqmle.core.latent import serial
from stqmle.core.process import decay_jets, derivative_rows
from stqmle.core.structure import Structure
from stqmle.inference import period_clusters
from stqmle.results.model_data import ModelData, weighted
from tests.cases import Case, fit_of, graph
from tests.core.variants.cases import design
from tests.core.variants.dense import DensePanel
from tests.dense import gradient, hessian

N = 8
FORMULA = "y ~ x + z + year:z"
DATES = np.array([0, 0.013, 0.9, 1.9, 2.15, 9.4, 10.7, 11.2, 13.37, 14.77])
LATER = DATES[-1] + np.array([0.004, 0.7, 31.3])
OPTIONS = [
    {},
    {"unit_effects": True},
    {"unit_effects": True, "time_effects": True, "weights": "size"},
    {"unit_effects": "random", "weights": "size"},
    {"unit_effects": "random", "time_effects": True},
    {"initial": "conditional"},
]
options_ = pytest.mark.parametrize("options", OPTIONS, ids=lambda each: "-".join(each) or "plain")
gaps_ = pytest.mark.parametrize("gaps", [0, 0.3], ids=["complete", "gaps"])


@dataclass
class DenseUneven(DensePanel):
    """``cov(u_s, u_t) = gamma^|s - t| / (1 - gamma^2)``, for `times` that run into the future."""

    times: np.ndarray | None = None

    def covariance(self, free, periods=None):
        times = self.times[: periods or self.t]
        own = free[0] ** np.abs(times[:, None] - times) / (1 - free[0] ** 2)
        variances = np.ones(self.n) if self.weights is None else 1 / self.weights
        return np.kron(own + (free[1] if self.random else 0), np.diag(variances))


def simulated(dates=DATES, gaps=0.0, gamma=0.6, n=N, seed=0, later=LATER):
    """Return a case, and its dates and the `later` ones in median intervals."""
    rng, every = np.random.default_rng(seed), np.append(dates, later)
    times, total, size = every / np.median(np.diff(dates)), len(every), n * len(dates)
    root = np.linalg.cholesky(gamma ** np.abs(times[:, None] - times))
    both = pd.DataFrame({"id": np.tile(np.arange(n), total), "year": every.repeat(n)})
    both["z"], both["size"] = np.tile(rng.uniform(0.5, 2, (2, n)), total)
    both["x"] = rng.normal(size=len(both))
    both["y"] = both["x"] + (root @ rng.normal(size=(total, n)) + 2 * rng.normal(size=n)).ravel()
    lost = rng.random((total, n)) < gaps
    lost[0] = lost[:, 0] = False
    both["y"] = both["y"].mask(lost.ravel())
    w, ordered = graph(n, rng), both[:size]
    weights = stqmle.Weights(w, np.arange(n))
    return Case(ordered, both[size:].drop(columns="y"), ordered, w, weights), times


def build(case, formula=FORMULA, **options):
    return case.model(formula, **{"dependence": "temporal"} | options)


def twin(case, times, formula=FORMULA, **options):
    x = design(case, formula, **options)[: len(case.ordered)]
    if "weights" in options:
        options["weights"] = case.ordered["size"].to_numpy()[: len(case.w)]
    y = case.ordered["y"].to_numpy()
    return DenseUneven(y, x, case.w, "temporal", **options, times=times)


@gaps_
@options_
def test_the_likelihood_and_its_derivatives_are_the_dense_ones(options, gaps):
    case, times = simulated(gaps=gaps)
    model, dense = build(case, **options), twin(case, times, **options)
    for gamma in (0.0, 1e-30, 0.999, 0.4):
        free = np.array([gamma] + [0.7] * bool(dense.random))
        params = np.concatenate([np.cos(np.arange(dense.x.shape[1])), free, [1.3]])
        assert_allclose(model.loglike(params), dense.loglike(params), rtol=1e-9)
    assert_allclose(model.score(params), gradient(dense.loglike, params), 1e-6, 1e-6)
    assert_allclose(model.hessian(params), gradient(model.score, params), 1e-6, 1e-6)
    params[len(params) - len(free) - 1] = -0.01
    assert model.loglike(params) == -np.inf


@options_
def test_gaps_that_span_exactly_the_median_interval(options):
    case, times = simulated(np.array([0, 0.37, 1, 2, 3, 4, 5, 6]), 0.3, later=np.array([9.0]))
    assert case.ordered["y"].isna().to_numpy().reshape(-1, N)[:3].T.tolist().count([0, 1, 0])
    model, dense = build(case, **options), twin(case, times, **options)
    free = [0.4] + [0.7] * bool(dense.random)
    params = np.concatenate([np.cos(np.arange(dense.x.shape[1])), free, [1.3]])
    assert_allclose(model.loglike(params), dense.loglike(params), rtol=1e-9)


@gaps_
@options_
def test_the_fit_is_the_dense_one(options, gaps):
    case, times = simulated(gaps=gaps)
    results, dense = build(case, **options).fit(), twin(case, times, **options)
    free = results.params.to_numpy()[len(results.beta) : -1]
    beta, unscaled, squares, _ = dense.gls(free)
    assert_allclose(results.llf, dense.profile(free), rtol=1e-10)
    assert_allclose(gradient(dense.profile, free, 1e-4), 0, atol=1e-6)
    assert_allclose(results.beta, beta, rtol=1e-6)
    assert_allclose(results.bse[: len(beta)] ** 2, squares / dense.nobs * unscaled.diagonal(), 1e-6)
    variances = np.linalg.inv(-hessian(lambda z: dense.profile(free * z), free**0)).diagonal()
    assert_allclose(results.bse[len(beta) : -1] ** 2, variances * free**2, rtol=1e-6)
    if not dense.random:  # whose prior has rows of its own
        sizes = case.ordered["size"] if "weights" in options else 1
        assert gaps or (sizes * results.innovations**2).sum() == pytest.approx(squares, rel=1e-8)
    assert "gamma" in str(results.summary())


@gaps_
@pytest.mark.parametrize("effects", [False, True, "random"])
def test_fills_and_forecasts_are_the_dense_ones(effects, gaps):
    case, times = simulated(gaps=gaps)
    results, dense = (
        build(case, unit_effects=effects).fit(),
        twin(case, times, unit_effects=effects),
    )
    free, x = results.params.to_numpy()[len(results.beta) : -1], design(case, unit_effects=effects)
    cells = np.append(np.flatnonzero(~dense.seen), np.arange(len(dense.y), len(x)))
    mean, variance = dense.krige(free, results.sigma2, cells, x[cells], len(times))
    found = pd.concat([results.fill_gaps(), results.get_forecast(case.future).summary_frame()])
    assert_allclose(found["mean"], mean, rtol=1e-6)
    assert_allclose(found["mean_se"] ** 2, variance, rtol=1e-6)
    assert_allclose(results.forecast(case.future[::-1])[::-1], mean[-len(case.future) :], 1e-6)


def at_times(model, times, weights=None):
    """Return a model of consecutive periods, moved to some times."""
    panel = replace(model.panel, terms=replace(model.panel.terms, times=times))
    model.__setstate__(ModelData.of(weighted(panel, weights), model.data.structure).plain())
    return model


@pytest.mark.filterwarnings("ignore::stqmle.StqmleWarning")
@gaps_
@options_
def test_whole_numbers_with_skips_are_the_model_with_gaps(options, gaps):
    dates = np.array([0.0, 1, 2, 5, 6, 8, 9, 10, 14, 15, 16, 18])
    case, _ = simulated(dates, gaps, later=dates[:0])
    skipping = build(case, "y ~ x + x:z", **options)
    assert skipping.panel.terms.times is None
    case.frame = case.frame.assign(year=np.arange(len(dates)).repeat(N))
    uneven = at_times(build(case, "y ~ x + x:z", **options), dates)
    fits = uneven.fit(), skipping.fit()
    for groups in ("period", "unit", "blocks"):
        ours, theirs = (each.get_robustcov_results("cluster", groups=groups) for each in fits)
        assert_allclose(ours.params, theirs.params, rtol=1e-6)
        assert_allclose(ours.llf, theirs.llf, rtol=1e-10)
        shared = slice(len(ours.beta) if groups == "period" and ours.model.absorbed else None)
        assert_allclose(ours.bse[shared], theirs.bse[shared], rtol=1e-5)
    assert_allclose(ours.resid, theirs.resid, atol=1e-6)
    checks = [each.diagnostics() for each in (ours, theirs)]
    for name in ("memory", "concentrations", "se_ratios"):
        assert_allclose(*(getattr(each, name) for each in checks), rtol=1e-5)


@gaps_
def test_each_period_has_the_score_of_its_conditional_density(gaps):
    case, times = simulated(gaps=gaps)
    results, dense = build(case).fit(), twin(case, times)
    fit, errors = fit_of(results), results.resid.to_numpy()
    scores = period_clusters.dependence_scores(fit) / [[fit.estimate.axes[0, 0]], [1]]

    def densities(z):
        """Return the log-density of the errors up to each period."""
        covariance = z[1] * dense.covariance(z[:1])[dense.seen][:, dense.seen]
        root = np.linalg.cholesky(covariance)
        terms = -np.log(root.diagonal()) - np.linalg.solve(root, errors[dense.seen]) ** 2 / 2
        return np.bincount(np.flatnonzero(dense.seen) // N, terms)

    expected = gradient(densities, results.params.to_numpy()[-2:], 1e-4)
    if gaps:  # a step's score is spread over the periods that it crosses
        whole = np.flatnonzero(dense.seen.reshape(-1, N).all(axis=1))
        scores, expected = (each.cumsum(axis=1)[:, whole] for each in (scores, expected))
    assert_allclose(scores, expected, atol=1e-6)


def test_lengths_that_few_runs_share_are_interpolated_to_rounding():
    lengths = np.exp(np.random.default_rng(0).uniform(-9, 7, 2000))
    groups = list(serial.step_groups(lengths, 10))
    assert sum(len(nodes) for _, nodes in groups) <= 16 * 18
    assert np.array_equal(np.sort(np.concatenate([each for each, _ in groups])), np.arange(2000))
    for gamma in (1e-40, 0.01, 0.7, 0.9999):
        for members, nodes in groups:
            (r, w), (near, weight) = (decay_jets(gamma, d) for d in (lengths[members], nodes))
            shares = serial.lagrange_weights(lengths[members], nodes)
            found = derivative_rows(weight * near)[0] @ shares
            assert_allclose(found, (w * r).value, rtol=0, atol=1e-12 * w.value.max())


@pytest.mark.parametrize("options", OPTIONS[:2], ids=["plain", "effects"])
def test_a_record_whose_intervals_all_differ(options):
    dates = np.cumsum(np.random.default_rng(1).exponential(size=90))
    case, times = simulated(dates, 0.3, n=5, later=dates[:0])
    results = build(case, **options).fit()
    assert len(fit_of(results).problem.likelihood.latent_forms[0].nodes) < 150
    free = results.params[["gamma"]].to_numpy()
    assert_allclose(results.llf, twin(case, times, **options).profile(free), rtol=1e-10)


@pytest.mark.parametrize("effects", [True, "random"])
def test_gamma_may_rest_at_zero(effects):
    case, _ = simulated(gamma=0.0, gaps=0.1)
    case.frame = case.frame.assign(y=case.frame["y"] + (-1) ** np.arange(len(DATES)).repeat(N))
    model = build(case, unit_effects=effects)
    results, plain = (
        model.fit("cluster"),
        build(case, unit_effects=effects, dependence="none").fit(),
    )
    assert results.params["gamma"] == 0 and np.isnan(results.bse["gamma"])
    assert results.bse.drop("gamma").notna().all()
    assert_allclose(results.params.drop("gamma"), plain.params, rtol=1e-6)
    assert "gamma is 0" in str(results.summary())
    assert_allclose(results.forecast(case.future), plain.forecast(case.future), rtol=1e-6)
    steep = results.params.index == "gamma"
    assert_allclose(model.score(results.params), np.where(steep, np.nan, 0), atol=1e-6)


def pairs(gamma, apart):
    dates = np.sort(np.append(np.arange(7), np.arange(3) + apart))
    return simulated(dates + 1e-3 * np.sqrt(dates), gamma=gamma, n=40)


def test_a_tiny_gamma_that_close_dates_show_is_found():
    case, times = pairs(1e-25, 0.0137)
    results, dense = build(case, unit_effects=True).fit(), twin(case, times, unit_effects=True)
    gamma = results.params["gamma"]
    assert 1e-45 < gamma < 1e-12
    assert all(results.llf > dense.profile([gamma * each]) for each in (0, 0.5, 2))


@pytest.mark.filterwarnings("ignore:.*far closer than usual")
def test_a_gamma_too_small_to_compute_is_warned_of():
    with pytest.warns(stqmle.FitWarning, match="as small as can be computed"):
        build(pairs(1e-300, 0.00037)[0], unit_effects=True).fit()


def test_simulated_errors_have_the_covariance_of_the_model():
    case, times = simulated(n=4000)
    draws = build(case, "y ~ 1").simulate([0, 0.5, 0.75], rng=0).to_numpy().reshape(len(DATES), -1)
    expected = 0.5 ** np.abs(np.subtract.outer(*[times[: len(DATES)]] * 2))
    assert_allclose(np.cov(draws), expected, atol=0.08)


@pytest.mark.parametrize("groups", ["period", "blocks"])
def test_dask_gives_the_same(groups, monkeypatch):
    pytest.importorskip("dask")
    monkeypatch.setattr("stqmle.panel.batches.BATCH_CELLS", 24)
    frame = simulated(gaps=0.2, n=12)[0].frame.eval("r = id // 4\nc = id % 4")
    data = frame.set_index(["year", "r", "c"])[["x", "y"]].to_xarray()
    fits = [
        stqmle.qmle("y ~ x + year", each, time="year", dependence="temporal", unit_effects=True)
        for each in (data, data.chunk(year=2))
    ]
    assert fits[1].panel.terms.times is not None
    loaded, lazy = (each.fit("cluster", {"groups": groups}) for each in fits)
    assert_allclose(lazy.params, loaded.params, rtol=1e-8)
    assert_allclose(lazy.bse, loaded.bse, rtol=1e-8)
    pd.testing.assert_frame_equal(lazy.fill_gaps(), loaded.fill_gaps(), rtol=1e-8)
    pd.testing.assert_frame_equal(*(each.diagnostics().to_frame() for each in (lazy, loaded)))


@pytest.mark.parametrize("options", [{"dependence": "spatial"}, {"spatial_lag": True}])
def test_models_that_link_no_periods_ignore_the_dates(options):
    case, options = simulated()[0], {"dependence": "none", "unit_effects": True} | options
    uneven, future = build(case, "y ~ x", **options).fit(), case.future
    case.frame = case.frame.assign(year=np.arange(len(DATES)).repeat(N))
    even = build(case, "y ~ x", **options).fit()
    assert_allclose(uneven.params, even.params, rtol=1e-10)
    expected = even.get_forecast(future.assign(year=np.repeat([10, 11, 12], N))).summary_frame()
    assert_allclose(uneven.get_forecast(future).summary_frame(), expected, rtol=1e-9)


def test_what_needs_even_periods_is_refused():
    case, _ = simulated()
    plain = build(case).data.problem
    for options in (
        {},
        {"dependence": "additive"},
        {"dependence": "temporal", "spatial_lag": True},
    ):
        with pytest.raises(stqmle.ModelError, match="needs evenly spaced"):
            type(plain)(plain.terms, plain.W, Structure.from_options(**options))
    for cov_type in ("sandwich", "subsample"):
        with pytest.raises(stqmle.ModelError, match=r"unevenly spaced dates\. Use cov_type"):
            build(case).fit(cov_type)
    with pytest.raises(stqmle.ModelError, match="unevenly spaced"):
        build(case).fit().subsample()
