"""Clustering by unit, block and column, against refits without each cluster."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import linalg, ndimage, stats

import stqmle
from stqmle.inference import blocks
from tests.cases import lattice, make_case, on_lattice, simulated_lattice

FORMULA = "y ~ x + year + z"


def jackknife(x, y, labels, k):
    """The covariance of the first k coefficients, from least squares without each cluster."""
    whole, names = np.linalg.lstsq(x, y, rcond=None)[0], np.unique(labels)
    refits = [np.linalg.lstsq(x[labels != g], y[labels != g], rcond=None)[0] for g in names]
    changes = (np.array(refits) - whole)[:, :k]
    return changes.T @ changes * (1 - 1 / len(names))


def with_regions(case):
    """Add six regions of unequal sizes."""
    for frame in (case.frame, case.ordered):
        frame["region"] = np.sqrt(frame["id"].str[1:].astype(int) * 1.8).astype(int)
    return case


@pytest.mark.parametrize("groups", ["unit", "region"])
@pytest.mark.parametrize("gaps", [None, "period"])
@pytest.mark.parametrize("unit_effects", [False, True])
@pytest.mark.parametrize("dependence", ["none", "temporal"])
def test_without_spatial_terms_it_is_the_refit_without_each_cluster(
    dependence, unit_effects, gaps, groups
):
    case = with_regions(make_case(20, 6, gaps=gaps))
    model = case.model(FORMULA, dependence=dependence, unit_effects=unit_effects)
    results, rows = model.fit("cluster", {"groups": groups}), case.ordered.dropna()
    x = rows.assign(Intercept=1.0)[results.beta.index].to_numpy()
    x = np.hstack([x, pd.get_dummies(rows["id"], dtype=float)]) if unit_effects else x
    year, unit = rows["year"].to_numpy(), rows["id"].to_numpy()
    correlation = results.theta["gamma"] ** np.abs(year - year[:, None]) * (unit == unit[:, None])
    whiten = np.linalg.inv(np.linalg.cholesky(correlation))
    labels, k = rows["id" if groups == "unit" else groups].to_numpy(), len(results.beta)
    expected = jackknife(whiten @ x, whiten @ rows["y"], labels, k)
    assert_allclose(results.cov_params().iloc[:k, :k], expected, rtol=1e-7)
    assert_allclose(results.pvalues, 2 * stats.t.sf(np.abs(results.tvalues), len(set(labels)) - 1))


def test_a_cross_section_by_unit_is_statsmodels_hc3():
    frame = lattice(7, 7, 1)
    model = stqmle.qmle("y ~ z + r", frame, time=None, coords=("r", "c"), dependence="none")
    expected = smf.ols("y ~ z + r", frame).fit(cov_type="HC3").cov_params() * 48 / 49
    assert_allclose(model.fit("cluster", {"groups": "unit"}).cov_params().iloc[:3, :3], expected)


@pytest.mark.parametrize(
    ("options", "formula"),
    [
        ({}, FORMULA),
        ({}, "y ~ x * z * year"),  # more columns than a unit has rows
        ({"dependence": "additive"}, FORMULA),
        ({"transform": "row", "dependence": "separable"}, FORMULA),
        ({"transform": "row", "initial": "conditional"}, FORMULA),
    ],
    ids=str,
)
def test_with_spatial_terms_it_leaves_out_whitened_rows(options, formula, backend, monkeypatch):
    monkeypatch.setattr("stqmle.inference.unit_clusters.PASS_NUMBERS", 150)
    case = with_regions(make_case(20, 5))
    results = case.model(formula, **options).fit()
    (lam, gamma, rho), w, k = results.theta, case.w, len(results.beta)
    w = w / np.maximum(w.sum(axis=1, keepdims=True), 1e-9) if "transform" in options else w
    s, r = np.eye(20) - lam * w, gamma * np.eye(20) + rho * w
    whiten = np.kron(np.eye(5), s) - np.kron(np.eye(5, k=-1), r)
    whiten[:20, :20] = 0 if "initial" in options else linalg.sqrtm(s @ s - r @ r).real
    x, y = whiten @ case.design(formula)[:100], whiten @ case.ordered["y"]
    for groups in ("id", "region"):
        expected = jackknife(x.to_numpy(), y, case.ordered[groups].to_numpy(), k)
        found = results.get_robustcov_results("cluster", groups=groups).bse[:k]
        tolerance = 1e-7 if backend == "eigenvalues" else 2e-3
        assert_allclose(found, np.sqrt(expected.diagonal()), rtol=tolerance)


@pytest.mark.parametrize("options", [{}, {"unit_effects": True, "transform": "symmetric"}])
def test_it_agrees_with_the_model_when_the_model_is_right(options):
    frame = simulated_lattice(30, 4, [0.15, 0.5, -0.05])
    results = on_lattice(frame.drop(index=frame.index[::37]), "y ~ z + t", **options).fit()
    clustered = results.get_robustcov_results("cluster", groups="unit")
    assert_allclose(clustered.bse, results.bse, rtol=0.1)


def test_blocks_protect_a_smooth_map_that_periods_do_not():
    rng, frame = np.random.default_rng(0), lattice(24, 24, 5)
    weights, rejected = on_lattice(frame).weights, []
    for _ in range(25):
        z, level = ndimage.gaussian_filter(rng.normal(size=(2, 24, 24)), (0, 1, 1))
        data = frame.assign(z=np.tile(z.ravel(), 5), y=frame["y"] + 9 * np.tile(level.ravel(), 5))
        results = on_lattice(data, W=weights, dependence="none").fit("cluster")
        both = results, results.get_robustcov_results("cluster", groups="blocks")
        rejected.append([each.pvalues["z"] < 0.05 for each in both])
    by_period, by_block = np.mean(rejected, axis=0)
    assert by_period > 0.5 and by_block <= 0.16


def test_blocks_are_equal_compact_and_independent_of_the_order():
    points = lattice(20, 30, 1)[["r", "c"]].to_numpy()
    labels, order = blocks.equal_parts(points, 24), np.random.default_rng(0).permutation(600)
    assert np.unique(labels, return_counts=True)[1].tolist() == [25] * 24
    assert max(np.ptp(points[labels == each], axis=0).max() for each in set(labels)) <= 8
    assert len(set(zip(labels[order], blocks.equal_parts(points[order], 24), strict=True))) == 24
    results = on_lattice(lattice(20, 30, 2)).fit("cluster", {"groups": "blocks", "block_size": 60})
    assert results.cov_kwds["n_groups"] == 10 and results.df_resid_inference == 9


def test_every_form_of_the_groups_gives_the_same():
    case = with_regions(make_case(20, 5, gaps="cells"))
    results, column = case.model(FORMULA).fit(), case.frame["region"]
    labels = case.frame.groupby("id")["region"].first()
    expected = results.get_robustcov_results("cluster", groups="region").bse
    for groups in (labels, labels.to_dict(), column, column.sort_index(), column.to_numpy()):
        assert_allclose(results.get_robustcov_results("cluster", groups=groups).bse, expected)
    for groups in ("period", "year"):
        found = results.get_robustcov_results("cluster", groups=groups)
        assert found.bse.equals(results.get_robustcov_results("cluster").bse)


def test_chunks_give_the_same_as_memory(monkeypatch):
    pytest.importorskip("dask")
    monkeypatch.setattr("stqmle.panel.batches.BATCH_CELLS", 200)
    data = lattice(10, 10, 4).set_index(["t", "r", "c"]).to_xarray()
    data["y"] = data["y"].where(data["z"] < 2)
    fits = [stqmle.qmle("y ~ z + t", each, time="t").fit() for each in (data, data.chunk(t=2))]
    for groups in ("unit", "r"):
        assert_allclose(
            *(f.get_robustcov_results("cluster", groups=groups).bse for f in fits), 1e-6
        )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"groups": "group"}, "at least 5 groups, and there are 2"),
        ({"groups": "x"}, "changes over time"),
        ({"groups": np.arange(100)}, "changes over time"),
        ({"groups": "regoin"}, "region"),
        ({"groups": {f"u{i}": i or None for i in range(20)}}, "no label for units 'u0'"),
        ({"groups": "blocks", "block_size": 10}, "at least 5 blocks"),
        ({"groups": "unit", "block_size": 4}, "belongs to groups='blocks'"),
        ({"group": "unit"}, "Did you mean 'groups'"),
    ],
)
def test_what_is_refused(keywords, message):
    with pytest.raises(stqmle.InputError, match=message):
        with_regions(make_case(20, 5)).model(FORMULA).fit("cluster", keywords)


def test_a_column_named_like_a_built_in_choice_is_pointed_out():
    with pytest.warns(stqmle.StqmleWarning, match="built-in choice"):
        on_lattice(lattice(6, 6, 3).assign(blocks=1)).fit("cluster", {"groups": "blocks"})


def test_the_summary_names_what_is_not_protected():
    frame = simulated_lattice(18, 6, [0.05, 0.3, 0]).eval("corner = (r < 6) & (c < 6)")
    results = on_lattice(frame, "y ~ z + r + t + t:corner").fit("cluster")
    assert "constant in time ('Intercept', 'r')" in results.summary().extra_txt
    results = results.get_robustcov_results("cluster", groups="blocks")
    notes = results.summary().extra_txt
    assert "18 blocks" in notes and "t(17)" in notes and "the period alone ('t')" in notes
    assert "protect 't:corner[T.True]', whose information lies in fewer than 5 blocks" in notes
    results.remove_data()
    assert pickle.loads(pickle.dumps(results)).summary().extra_txt == notes


def test_joint_tests_and_dummies_follow_the_clusters():
    model = with_regions(make_case(20, 5)).model("y ~ x * z * year + C(region)", dependence="none")
    with pytest.warns(stqmle.StqmleWarning, match="rests on a single group"):
        results = model.fit("cluster", {"groups": "region"})
    assert results.bse.filter(like="region").isna().all() and results.bse["x"] > 0
    test = results.f_test("x = 0, year = 0")
    assert (test.df_num, test.df_denom) == (2, 4)
    with pytest.raises(stqmle.ModelError, match="over 6 groups supports at most 5 joint"):
        results.f_test(np.eye(len(results.params))[6:12])
