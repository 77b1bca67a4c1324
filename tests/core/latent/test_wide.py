"""Gaps under a wide design, where each cloud is solved for its own few columns."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import stqmle
from stqmle.core.latent import equations
from stqmle.design import matrix, products
from stqmle.linalg.columns import Columns
from stqmle.linalg.inverse import Components
from tests.cases import lattice, make_case, on_lattice


@pytest.fixture
def solves(monkeypatch):
    calls, form = [], Components.form
    monkeypatch.setattr(Components, "form", lambda *a: calls.append(1) or form(*a))
    return calls


@pytest.mark.parametrize("dependence", ["full", "spatial"])
def test_the_fit_is_the_dense_one(solves, dependence):
    case, formula = make_case(8, 36, gaps="cells", seed=1), "y ~ x + C(year // 2 % 18) * C(group)"
    results = case.model(formula, dependence=dependence).fit()
    params, bse, llf = case.dense(formula, dependence=dependence).fit()
    assert solves
    assert_allclose(results.params, params, rtol=1e-6, atol=1e-6)
    assert_allclose(results.bse, bse, rtol=1e-6)
    assert_allclose(results.llf, llf, rtol=0, atol=1e-8)


def clouded(rows):
    frame = lattice(rows, 36, 7)
    rng, tiles = np.random.default_rng(1), (frame["t"], frame["r"] // 2, frame["c"] // 2)
    cloudy = rng.random((7, rows // 2, 18)) < 0.06
    return frame.assign(
        y=frame["y"].mask(cloudy[tiles]), region=frame.eval("c // 3 + 12 * (r // 6)")
    )


@pytest.mark.parametrize("rows", [12, 30])
@pytest.mark.parametrize(
    "options", [{}, {"time_effects": True}, {"transform": "row", "variance": "degree"}], ids=str
)
def test_inference_is_that_of_solving_for_every_column(monkeypatch, solves, options, rows):
    def figures():
        results = on_lattice(clouded(rows), "y ~ z + C(region) * t", **options).fit(
            cov_type="cluster"
        )
        checks = results.diagnostics()
        by_unit = results.get_robustcov_results("cluster", groups="unit").bse
        found = results.params, results.bse, by_unit, checks.se_ratios, checks.concentrations
        return np.concatenate([*found, [results.llf]])

    monkeypatch.setattr(matrix, "THREADED_UNITS", 1000)
    by_components = figures()
    assert solves
    solves.clear()
    monkeypatch.setattr(equations, "MANY_COLUMNS", 10**6)
    assert_allclose(by_components, figures(), rtol=1e-6, atol=1e-7)
    assert not solves


@pytest.mark.filterwarnings("ignore:.*rests on a single period")
@pytest.mark.parametrize("dependence", ["full", "temporal"])
def test_a_period_takes_only_the_dummies_that_fill_its_gaps(monkeypatch, dependence):
    frame = lattice(4, 4, 40)
    frame["y"] = frame["y"].mask(frame["z"] > 2)
    model, pruned, only = on_lattice(frame, "y ~ z + C(t)", dependence=dependence), [], Columns.only
    monkeypatch.setattr(Columns, "only", lambda *a: pruned.append(1) or only(*a))
    expected = model.fit(cov_type="cluster").bse
    assert not pruned
    monkeypatch.setattr(products, "MANY_VARYING", 0)
    assert_allclose(model.fit(cov_type="cluster").bse, expected, rtol=1e-9)
    assert pruned


def test_many_gaps_by_many_dense_columns_draw_a_warning(monkeypatch):
    frame = lattice(4, 4, 6).eval("level = (t * r + c) % 9")
    frame["y"] = frame["y"].mask(frame.index % 10 == 5)
    monkeypatch.setattr("stqmle.core.latent.marginal.MUCH_MEMORY", 250 * 10 * 5)
    on_lattice(frame, "y ~ z + C(level)").fit()
    with pytest.warns(stqmle.StqmleWarning, match="10 gaps, with 5 columns"):
        on_lattice(frame, "y ~ z + I(z**2) + I(z**3)").fit()
