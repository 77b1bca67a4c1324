"""The LM and CD tests against R, their dense definitions, and their nominal size."""

import itertools
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import null_space

import stqmle
from stqmle.design.matrix import Design
from stqmle.design.terms import ArrayCells
from stqmle.inference.specification import pesaran_cd
from tests.cases import lattice, on_lattice


def simulated(side=5, t=6, gaps=0.0, seed=0):
    rng = np.random.default_rng(seed)
    period, r, c = np.indices((t, side, side)).reshape(3, -1)
    x = rng.normal(size=len(r)) + np.sin(r)
    y = np.where(rng.random(len(r)) < gaps, np.nan, 3 + x + rng.normal(size=len(r)))
    return pd.DataFrame({"t": period, "r": r, "c": c, "x": x, "y": y})


def table(data, formula="y ~ x", **options):
    options = {"time": "t", "transform": "row", "dependence": "none"} | options
    model = stqmle.qmle(formula, data, coords=("c", "r"), **options)
    return model.fit().specification_tests()


def dense(data, within):
    places = data.query("t == 0")[["r", "c"]].to_numpy()
    links = np.abs(places[:, None] - places).sum(axis=2) == 1
    n, t, seen = len(places), data["t"].nunique(), data["y"].notna().to_numpy()
    w = np.kron(np.eye(t), links / links.sum(axis=1, keepdims=True))
    x = data["x"].fillna(data.groupby(["r", "c"])["x"].transform("mean")).to_numpy()[:, None]
    x = x if within else np.column_stack([np.ones(n * t), x])
    f = null_space(np.tile(np.eye(n), t)[:, seen]) if within else np.eye(seen.sum())
    z, y, a = f.T @ x[seen], f.T @ data["y"][seen].to_numpy(), f.T @ w[seen][:, seen] @ f
    beta = np.linalg.lstsq(z, y, rcond=None)[0]
    e, lag = y - z @ beta, f.T @ (w @ x @ beta)[seen]
    s2, trace = e @ e / len(e), np.trace(a @ a + a.T @ a)
    j = lag @ (lag - z @ np.linalg.lstsq(z, lag, rcond=None)[0]) / s2 + trace
    de, dl = e @ a @ e / s2, e @ (a @ e + lag) / s2
    wide = data[seen].assign(e=f @ e).pivot(index="t", columns=["r", "c"], values="e")
    pairs = (wide.notna().T.astype(int) @ wide.notna().astype(int)) ** 0.5 * wide.corr()
    pairs = pairs.to_numpy(float)[np.triu_indices(n, 1)]
    robust = (de - trace * dl / j) ** 2 / (trace - trace**2 / j), (dl - de) ** 2 / (j - trace)
    return [de**2 / trace, dl**2 / j, *robust, np.nansum(pairs) / np.isfinite(pairs).sum() ** 0.5]


@pytest.mark.parametrize("within", [False, True])
@pytest.mark.parametrize("gaps", ["none", "response", "both"])
def test_dense_definitions(within, gaps):
    data = simulated(gaps=0.2 * (gaps != "none"))
    if gaps == "both":
        data["x"] = data["x"].where(data["y"].notna())
    found = table(data, unit_effects=within)
    assert list(found) == ["statistic", "df", "pvalue"]
    assert_allclose(found["statistic"], dense(data, within), 1e-7)


def test_the_error_model_and_the_level_do_not_matter():
    data = simulated()
    expected = table(data)
    for options in ({"variance": "degree"}, {"initial": "conditional"}):
        assert_allclose(table(data, dependence="full", **options), expected, 1e-8)
    assert_allclose(table(data.assign(y=data["y"] + 1e6)), expected, 1e-4)


def test_what_cannot_be_tested_is_nan():
    data = simulated()
    for formula, within in itertools.product(("y ~ 1", "y ~ t"), (False, True)):
        found = table(data, formula, unit_effects=within)["statistic"]
        assert list(found.isna()) == [False, False, True, True, False]
    one = data.query("t == 0")
    found = table(one, time=None)["statistic"]
    assert np.isfinite(found.iloc[:4]).all() and np.isnan(found["Pesaran CD"])


@pytest.mark.parametrize("gaps", [0.0, 0.1])
def test_dask(gaps):
    pytest.importorskip("dask")
    pytest.importorskip("xarray")
    data = simulated(gaps=gaps)
    chunked = data.set_index(["t", "r", "c"]).to_xarray().chunk(t=2)
    assert_allclose(table(chunked, unit_effects=True), table(data, unit_effects=True), 1e-7)


def test_the_table_outlives_the_data():
    results = stqmle.qmle("y ~ x", simulated(), time="t", coords=("c", "r")).fit()
    expected = results.specification_tests()
    results.remove_data()
    assert_allclose(pickle.loads(pickle.dumps(results)).specification_tests(), expected)


def assert_uniform(pvalues):
    count = len(pvalues)
    assert_allclose(np.mean(pvalues < 0.05, axis=0), 0.05, atol=3 * (0.05 * 0.95 / count) ** 0.5)
    assert_allclose(np.mean(pvalues, axis=0), 0.5, atol=3 / (12 * count) ** 0.5)


def null_residuals(count, **options):
    """Yield independent errors, all with the same gaps."""
    data, rng = simulated(**options), np.random.default_rng(1)
    model = stqmle.qmle("y ~ x", data, time="t", coords=("c", "r"), dependence="none")
    terms = model.panel.terms
    response, *others = terms.cells.arrays
    for _ in range(count):
        cells = ArrayCells((rng.normal(size=response.shape), *others))
        yield Design.from_terms(replace(terms, cells=cells)).times_matrix(np.array([0, 0, 1.0]))


def test_size_of_the_lm_tests_in_a_short_panel_with_effects():
    runs = [table(simulated(7, 2, seed=seed), unit_effects=True) for seed in range(100)]
    assert_uniform(np.array([run["pvalue"].iloc[:4] for run in runs]))


@pytest.mark.parametrize("work", [0, 1e9])
def test_size_of_cd_with_gaps(monkeypatch, work):
    monkeypatch.setattr("stqmle.inference.specification.MAX_PAIRWISE_WORK", work)
    found = [pesaran_cd(each) for each in null_residuals(100, side=4, t=20, gaps=0.2)]
    assert_uniform(2 * stats.norm.sf(np.abs(found)))


def test_a_refusal_names_its_own_cause_and_no_option_in_use():
    frame, options = lattice(5, 5, 6), {"dependence": "spatial", "unit_effects": "random"}
    unseen = frame.assign(y=frame["y"].mask((frame["r"] == 2) & (frame["c"] == 2)))
    with pytest.raises(stqmle.ModelError, match=r"as fixed, and 1 units .* unobserved='drop'\.$"):
        on_lattice(unseen, unobserved="keep", **options).fit().specification_tests()
    with pytest.raises(stqmle.ModelError, match=r"as fixed, .* each unit\. Test a fit with fewer"):
        on_lattice(frame, "y ~ z + I(z + r)", **options).fit().specification_tests()
