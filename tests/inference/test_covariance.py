"""Robust covariances against dense calculations from their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import stqmle
from stqmle.inference import innovations, sandwich
from stqmle.inference import period_clusters as cluster
from tests import dense
from tests.cases import fit_of, lattice, make_case, on_lattice, simulated_lattice

VARIANTS = [
    ({}, None),
    ({"unit_effects": True}, None),
    ({"transform": "row", "dependence": "separable"}, None),
    ({"transform": "row", "initial": "conditional"}, None),
    ({"transform": "row", "variance": "degree", "unit_effects": True}, "cells"),
]


def fitted(options, gaps, n=12, t=7):
    case = make_case(n, t, seed=2, gaps=gaps)
    results = case.model("y ~ x + year", **options).fit()
    free = results.params.to_numpy()[len(results.beta) : -1]
    return results, case.dense("y ~ x + year", **options), free


def moving_average(twin, free, past=40):
    """L, for which the errors are L z with z white; a conditional model's start at zero."""
    inverse, a = twin.steps(free)
    past = -1 if twin.initial == "conditional" else past
    powers = [
        np.linalg.matrix_power(a, j) @ inverse @ np.sqrt(twin.noise) for j in range(twin.t + 40)
    ]
    return np.block(
        [[powers[t - s] if t >= s else 0 * a for s in range(-past, twin.t)] for t in range(twin.t)]
    )


@pytest.mark.parametrize(("options", "gaps"), VARIANTS, ids=str)
def test_sandwich_is_theorem_2(options, gaps, monkeypatch):
    results, twin, free = fitted(options, gaps, n=16)
    shape = innovations.innovation_moments(fit_of(results))
    shape = type(shape)(**vars(shape) | {"skewness": 2.0, "kurtosis": 6.0})
    monkeypatch.setattr(sandwich, "innovation_moments", lambda fit: shape)
    k, sigma2, root = len(results.beta), results.sigma2, moving_average(twin, free)
    precision = twin.precision(free)[0]
    slopes = dense.gradient(lambda z: twin.precision(z)[0], free)
    forms = [-each / 2 for each in slopes] + [precision / (2 * sigma2)]
    diagonals = np.array([np.diag(root.T @ each @ root) for each in forms])
    excess = np.zeros((len(results.params),) * 2)
    excess[k:, k:] = 6.0 * diagonals @ diagonals.T
    excess[:k, k:] = 2.0 * twin.x.T @ precision @ root @ diagonals.T / np.sqrt(sigma2)
    excess[k:, :k] = excess[:k, k:].T
    plugin = results.cov_params().to_numpy()
    expected = plugin + plugin @ excess @ plugin

    found = results.get_robustcov_results("sandwich")
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert_allclose(found.cov_params() / scale, expected / scale, atol=0.015)  # the probes' noise
    assert_allclose(found.bse[:k], results.bse[:k])
    assert found.bse["sigma2"] > 1.3 * results.bse["sigma2"]


@pytest.mark.parametrize("options", [{}, {"unit_effects": True}])
@pytest.mark.parametrize("gaps", [False, True])
def test_the_innovations_shape_is_recovered(options, gaps):
    frame = simulated_lattice(110, 6, [0.1, 0.4, -0.05], 0, lambda rng, n: rng.gamma(4, 0.5, n) - 2)
    frame = frame.drop(index=frame.index[::97]) if gaps else frame
    found = on_lattice(frame, **options).fit().diagnostics()
    assert_allclose(found.skewness, 1.0, atol=0.06)
    assert_allclose(found.kurtosis, 1.5, atol=0.3)
    assert_allclose([found.moran, found.serial], 0, atol=0.012)


def test_the_jackknife_leaves_each_whitened_period_out():
    results, twin, free = fitted({}, None)
    lam, gamma, rho = free
    s, r = np.eye(twin.n) - lam * twin.w, gamma * np.eye(twin.n) + rho * twin.w
    whiten = np.kron(np.eye(twin.t), s) - np.kron(np.eye(twin.t, k=-1), r)
    whiten[: twin.n, : twin.n] = linalg.sqrtm(s @ s - r @ r)
    x, y, period = whiten @ twin.x, whiten @ twin.y, np.arange(twin.t).repeat(twin.n)
    refits = [np.linalg.lstsq(x[period != t], y[period != t], rcond=None)[0] for t in range(twin.t)]
    changes = np.array(refits) - results.beta.to_numpy()
    found = results.get_robustcov_results("cluster")
    assert_allclose(found.cov_params().iloc[:3, :3], changes.T @ changes * 6 / 7, rtol=1e-8)
    assert_allclose(found.pvalues, 2 * stats.t.sf(np.abs(found.tvalues), 6))
    assert_allclose(found.conf_int()[1] - found.params, stats.t.ppf(0.975, 6) * found.bse)
    assert_allclose(results.innovations.sort_index(), y - x @ results.beta, atol=1e-10)


def test_with_unit_effects_and_no_dynamics_the_jackknife_refits_the_effects():
    results, twin, free = fitted({"unit_effects": True, "dependence": "spatial"}, None)
    whiten = np.kron(np.eye(twin.t), np.eye(twin.n) - free[0] * twin.w)
    x, y = whiten @ np.hstack([twin.x, twin.dummies]), whiten @ twin.y
    keep = np.arange(twin.t).repeat(twin.n) != np.arange(twin.t)[:, None]
    changes = (
        np.array([np.linalg.lstsq(x[k], y[k], rcond=None)[0][:2] for k in keep])
        - results.beta.to_numpy()
    )
    found = results.get_robustcov_results("cluster").cov_params()
    assert_allclose(found.iloc[:2, :2], changes.T @ changes * 6 / 7, rtol=1e-8)


@pytest.mark.parametrize(("options", "gaps"), VARIANTS, ids=str)
def test_each_periods_score_is_centred(options, gaps):
    results, twin, free = fitted(options, gaps)
    fit, root = fit_of(results), moving_average(twin, free)
    nuisance = np.hstack(
        [np.eye(len(twin.y))[:, ~twin.seen], twin.dummies[:, : twin.n * twin.unit_effects]]
    )
    weighted = nuisance.T @ np.linalg.inv(twin.covariance(free))
    projected = root - nuisance @ np.linalg.solve(weighted @ nuisance, weighted @ root)

    def squares(z, t):
        inverse, a = twin.steps(z)
        now, before = (projected[twin.n * s : twin.n * (s + 1)] for s in (t, t - 1))
        return np.square(np.linalg.solve(inverse @ np.sqrt(twin.noise), now - a @ before)).sum()

    found = np.broadcast_to(cluster.expected_squares(fit), (twin.t - 1, 4))
    to_free = fit.theta_axes @ np.linalg.inv(fit.estimate.axes)
    for t in (1, 3, twin.t - 1):
        expected = [*dense.gradient(lambda z, t=t: squares(z, t), free), squares(free, t)]
        tolerance = 2.0 if gaps else 1e-6  # with gaps it is an average of 100 draws
        assert_allclose([*found[t - 1, :3] @ to_free, found[t - 1, 3]], expected, atol=tolerance)


@pytest.mark.parametrize("options", [{}, {"unit_effects": True}])
def test_clustering_agrees_with_the_model_when_the_model_is_right(options):
    results = on_lattice(simulated_lattice(15, 150, [0.15, 0.5, -0.08]), **options).fit()
    assert_allclose(results.get_robustcov_results("cluster").bse, results.bse, rtol=0.2)


def test_clustering_survives_a_shock_that_a_whole_period_shares():
    rng, frame = np.random.default_rng(0), lattice(12, 12, 12)
    weights, rejected = on_lattice(frame).weights, []
    for _ in range(150):
        noise, shock = rng.normal(size=(2, 12))[:, frame["t"]]
        data = frame.assign(z=noise, y=rng.normal(size=len(frame)) + shock)
        results = on_lattice(data, W=weights, dependence="temporal", unit_effects=True).fit()
        rejected.append(
            [r.pvalues["z"] < 0.05 for r in (results, results.get_robustcov_results("cluster"))]
        )
    plugin, clustered = np.mean(rejected, axis=0)
    assert plugin > 0.5 and clustered < 0.09


def test_clustering_refuses_what_the_periods_do_not_support():
    with pytest.raises(stqmle.ModelError, match="at least 5 periods"):
        make_case(t=4).model().fit(cov_type="cluster")
    results = (
        make_case(n=24, t=5).model("y ~ x * C(id < 'u2') + year * C(group) * z").fit("cluster")
    )
    rows = np.eye(len(results.params))
    test = results.f_test(rows[1:3])
    assert (test.df_num, test.df_denom) == (2, 3)
    assert_allclose(results.f_test(rows[1]).pvalue, results.pvalues.iloc[1])
    with pytest.raises(stqmle.ModelError, match="at most 4 joint restrictions"):
        results.f_test(rows[:5])
    with pytest.warns(stqmle.StqmleWarning, match="'many' is not tested"):
        table = results.wald_test_terms(extra_constraints=[("many", rows[:5])]).table
    assert table["pvalue"].isna().tolist() == [False] * (len(table) - 1) + [True]


@pytest.mark.parametrize("unit_effects", [False, True])
@pytest.mark.parametrize("gaps", [None, "cells"])
def test_period_dummies_get_no_clustered_standard_error(unit_effects, gaps):
    model = make_case(n=30, t=7, gaps=gaps).model("y ~ x + C(year)", unit_effects=unit_effects)
    with pytest.warns(stqmle.StqmleWarning, match="rests on a single period"):
        results = model.fit(cov_type="cluster")
    assert list(results.bse.dropna().index) == ["x", "lambda", "gamma", "rho", "sigma2"]
    assert_allclose(results.t_test("x = 0").pvalue, results.pvalues_fdr["x"])
    assert 0.3 < results.bse["x"] / model.fit().bse["x"] < 3
