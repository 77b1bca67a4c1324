"""Tests between and of the panel models, and what the summary says of them."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import stqmle
from tests.cases import lattice, on_lattice
from tests.core.variants.cases import FORMULA, N, T, panel, twin

ROW = {"transform": "row", "dependence": "spatial"}


def fit(formula=FORMULA, gaps=None, **options):
    return panel(gaps).model(formula, **ROW | options).fit()


def test_hausman_is_its_definition():
    fixed, random = (fit("y ~ x + z", unit_effects=kind) for kind in (True, "random"))
    expected = (fixed.beta - random.beta)["x"] ** 2 / (fixed.bse**2 - random.bse**2)["x"]
    assert_allclose(fixed.hausman(random), [expected, stats.chi2.sf(expected, 1), 1])
    assert random.hausman(fixed) == fixed.hausman(random)
    with pytest.warns(stqmle.StqmleWarning, match="ignores cov_type"):
        assert_allclose(fixed.get_robustcov_results("cluster").hausman(random)[0], expected)
    for other, message in [
        (fixed, "one with 'random'"),
        (fit("y ~ x + z", unit_effects="random", dependence="none"), "differ in dependence"),
        (fit("y ~ x", unit_effects="random", gaps="cells"), "differ in the response, their form"),
    ]:
        with pytest.raises(stqmle.ModelError, match=message):
            fixed.hausman(other)


def test_hausman_weighs_two_coefficients_by_their_joint_covariance():
    rng, frame = np.random.default_rng(1), lattice(6, 6, 3)
    lasting = np.tile(rng.normal(size=(3, 36)), 3)  # each unit's level of z, of x and of y
    frame["z"] += 2 * lasting[0]
    frame["x"] = frame["z"] + 2 * lasting[1] + rng.normal(size=len(frame))
    frame["y"] += lasting[2] + 0.2 * lasting[0]
    fixed, random = (
        on_lattice(frame, "y ~ x + z", dependence="none", unit_effects=kind).fit()
        for kind in (True, "random")
    )
    both = ["x", "z"]
    apart = fixed.beta[both] - random.beta[both]
    variance = fixed.cov_params().loc[both, both] - random.cov_params().loc[both, both]
    expected = apart @ np.linalg.solve(variance, apart)
    assert abs(expected / (apart**2 / np.diag(variance)).sum() - 1) > 0.1  # the covariance matters
    assert_allclose(fixed.hausman(random), [expected, stats.chi2.sf(expected, 2), 2])


def test_likelihood_ratios():
    plain, lag, random = fit(), fit(spatial_lag=True), fit(unit_effects="random")
    ratio = 2 * (lag.llf - plain.llf)
    assert_allclose(lag.compare_lr_test(plain), [ratio, stats.chi2.sf(ratio, 1), 1])
    ratio = 2 * (random.llf - plain.llf)
    assert_allclose(random.compare_lr_test(plain), [ratio, stats.chi2.sf(ratio, 1) / 2, 1])
    ratio = 2 * (random.llf - (pooled := fit(dependence="none")).llf)
    assert_allclose(random.compare_lr_test(pooled)[1], stats.chi2.sf(ratio, [1, 2]).mean())
    for larger, smaller, message in [
        (fit(dependence="separable"), fit(dependence="none", spatial_lag=True), "spatial_lag"),
        (fit(time_effects=True), plain, "time_effects"),
        (fit(unit_effects="spatial", dependence="separable"), random, "unit_effects"),
        (fit(weights="size"), pooled, "weights"),
    ]:
        with pytest.raises(stqmle.ModelError, match=message):
            larger.compare_lr_test(smaller)


def test_spatial_errors_are_nested_in_the_durbin_model():
    errors = fit("y ~ x + z")
    durbin = fit("y ~ x + z + splag(x) + splag(z)", dependence="none", spatial_lag=True)
    one, x, z, lam, sigma2 = errors.params
    restricted = [one * (1 - lam), x, z, -lam * x, -lam * z, lam, sigma2]
    assert_allclose(durbin.model.loglike(restricted), errors.llf)
    assert_allclose(durbin.compare_lr_test(errors)[::2], [2 * (durbin.llf - errors.llf), 2])
    with pytest.raises(stqmle.ModelError, match="every regressor"):
        fit("y ~ x + z + splag(x)", dependence="none", spatial_lag=True).compare_lr_test(errors)


def test_clustering_by_unit_protects_delta_from_serial_correlation():
    frame, rng, errors = lattice(6, 6, 15), np.random.default_rng(0), []
    frame["z"] = frame.groupby(["r", "c"])["z"].cumsum() / 3
    options = {"spatial_lag": True, "transform": "row"}
    truth = on_lattice(frame, dependence="temporal", **options)
    for _ in range(60):
        data = frame.assign(y=truth.simulate([0, 1, 0.4, 0.8, 1], rng))
        plain = on_lattice(data, dependence="none", unit_effects=True, **options).fit()
        both = plain, plain.get_robustcov_results("cluster", groups="unit")
        errors.append([(each.params["delta"] - 0.4) / each.bse["delta"] for each in both])
    plugin, clustered = np.sqrt(np.mean(np.square(errors), axis=0))
    assert plugin > 1.6 and 0.75 < clustered < 1.3


def test_a_lag_says_what_uneven_waves_need():
    options = {"spatial_lag": True, "subset": panel().frame["year"] != 2}
    with pytest.raises(stqmle.ModelError, match="whole periods"):
        fit(dependence="separable", **options)
    assert fit(**options).nobs == N * (T - 1)


def test_phi_at_zero_is_an_ordinary_result():
    frame = lattice(5, 5, 6)
    frame["y"] -= 0.8 * frame.groupby(["r", "c"])["y"].transform("mean")
    random, plain = (
        on_lattice(frame, dependence="spatial", unit_effects=e).fit() for e in ("random", False)
    )
    assert random.params["phi"] == 0 and random.converged and not random.on_boundary
    assert_allclose(random.params.drop("phi"), plain.params, atol=1e-7)
    assert_allclose(random.bse.drop("phi"), plain.bse, rtol=1e-5)
    assert random.compare_lr_test(plain)[1] == 1
    assert "phi is 0" in random.summary().as_text()


def test_weights_are_those_of_weighted_least_squares():
    frame = panel().frame
    ours, theirs = (
        fit(dependence="none", weights="size"),
        smf.wls(FORMULA, frame, weights=frame["size"]).fit(),
    )
    assert_allclose(ours.beta, theirs.params[ours.beta.index])
    assert_allclose(ours.llf, theirs.llf)
    assert_allclose(ours.resid, theirs.resid)


@pytest.mark.parametrize("unit_effects", [False, True])
def test_lm_tests_with_time_effects_are_those_of_the_contrasts(unit_effects):
    options = {"time_effects": True, "unit_effects": unit_effects} | ROW
    other, table = twin(panel(), **options), fit(**options).specification_tests()
    c = other.contrasts
    a, y, x = c @ np.kron(np.eye(T), other.w) @ c.T, c @ other.y, c @ other.x
    rest = np.eye(len(y)) - x @ np.linalg.pinv(x)
    e, lagged = rest @ y, rest @ a @ (y - rest @ y)
    s2, trace = e @ e / len(y), np.sum(a * a + a * a.T) - 2 * a.trace() ** 2 / len(y)
    error, lag = e @ a @ e / s2 - a.trace(), e @ a @ y / s2 - a.trace()
    expected = [error**2 / trace, lag**2 / (trace + lagged @ lagged / s2)]
    assert_allclose(table["statistic"][:2], expected, rtol=1e-8)
    assert np.isnan(table.loc["Pesaran CD", "statistic"])


def test_specification_tests_are_of_least_squares_whatever_was_fitted():
    expected = fit(unit_effects=True, dependence="none").specification_tests()
    assert_allclose(fit(unit_effects="random", spatial_lag=True).specification_tests(), expected)
    for options in ({"weights": "size"}, {"time_effects": True, "gaps": "cells"}):
        with pytest.raises(stqmle.ModelError, match="not built"):
            fit(**options).specification_tests()


def test_period_dummies_among_few_units_draw_a_note():
    assert "Try time_effects=True" in fit("y ~ x + C(year)").summary().extra_txt
    for quiet in (fit("y ~ x + year"), fit("y ~ x + C(year)", dependence="temporal")):
        assert "dummies" not in quiet.summary().extra_txt


@pytest.fixture(
    scope="module",
    params=[
        {"time_effects": True, "unit_effects": True, "spatial_lag": True, "weights": "size"},
        {"time_effects": True, "unit_effects": "random", "gaps": "period"},
        {"unit_effects": "spatial", "spatial_lag": True, "dependence": "separable"},
        {"time_effects": True, "dependence": "none"},
    ],
    ids=str,
)
def saved_by_groups(request):
    """One fit under each clustering, with its pickle from before any summary was made."""
    plain = fit(**request.param)
    saved = {None: (plain, pickle.dumps(plain))}
    for groups in ("period", "unit"):
        clustered = plain.get_robustcov_results("cluster", groups=groups)
        saved[groups] = clustered, pickle.dumps(clustered)
    return saved


@pytest.mark.parametrize("groups", [None, "period", "unit"])
def test_summaries_and_clusters_survive_saving(saved_by_groups, groups):
    results, saved = saved_by_groups[groups]
    assert results.bse.notna().all() and results.nobs <= N * T
    loaded = pickle.loads(saved)
    assert_allclose(loaded.resid, results.resid, atol=1e-9)
    loaded.remove_data()
    assert str(pickle.loads(pickle.dumps(loaded)).summary()) == str(results.summary())
