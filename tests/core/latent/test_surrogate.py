"""The search that a surrogate steers, against the plain one, which is tested against dense fits."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import stqmle
from stqmle.core.latent import marginal
from stqmle.design.matrix import Design
from stqmle.linalg.cholesky import SuperLU, backend
from stqmle.linalg.combination import LinearCombination
from stqmle.linalg.inverse import inverse_form, solve_product

KEYS = {"time": "year", "coords": ("x", "y")}


def panel(cloud, spread):
    frame, rng = stqmle.datasets.simulate_lst(150, 6, 2), np.random.default_rng(0)
    frame["lst"] += spread * rng.normal(size=150)[frame.groupby(["x", "y"]).ngroup()]
    tiles = frame["year"] - frame["year"].min(), frame["x"] // 3, frame["y"] // 3
    cloudy = rng.random([each.max() + 1 for each in tiles]) < cloud
    return frame.assign(lst=frame["lst"].mask(cloudy[tiles]))


@pytest.mark.parametrize(
    ("cloud", "spread", "options"),
    [
        (0.2, 0, {}),
        (0.2, 1, {"unit_effects": True, "dependence": "separable"}),
        (0.2, 0, {"time_effects": True, "dependence": "spatial"}),
        (0.1, 2, {"unit_effects": "spatial", "dependence": "spatial"}),
        (0, 2, {"unit_effects": "random"}),
        (0, 2, {"unit_effects": "random", "spatial_lag": True, "dependence": "none"}),
    ],
    ids=str,
)
def test_the_same_fit_from_fewer_factorisations(monkeypatch, cloud, spread, options):
    frame, orders, factor = panel(cloud, spread), [], LinearCombination.factor

    def counted(self, weights):
        orders.append(self.pattern.shape[0])
        return factor(self, weights)

    def fit():
        orders.clear()
        return stqmle.qmle("lst ~ elevation", frame, **KEYS, **options).fit(), list(orders)

    monkeypatch.setattr(LinearCombination, "factor", counted)
    plain, before = fit()
    monkeypatch.setattr(marginal, "LARGE", 1)
    steered, after = fit()
    assert steered.converged
    assert_allclose(steered.params, plain.params, rtol=1e-6, atol=1e-6)
    assert_allclose(steered.bse, plain.bse, rtol=1e-6)
    assert_allclose(steered.llf, plain.llf, rtol=0, atol=1e-8)
    assert after.count(max(before)) < before.count(max(before))


def test_only_the_periods_beside_a_gap_are_read(monkeypatch):
    frame, read, rows = stqmle.datasets.simulate_lst(30, 40, 2), [], Design.basis_rows
    frame["lst"] = frame["lst"].mask(frame["year"] == frame["year"].min() + 20)
    model = stqmle.qmle("lst ~ elevation", frame, **KEYS)
    monkeypatch.setattr(Design, "basis_rows", lambda d, t, *a: read.append(t) or rows(d, t, *a))
    model.fit()
    assert set(read) == {19, 20, 21}


@pytest.mark.parametrize("superlu", [False, True])
def test_a_quadratic_form_in_the_inverse(superlu):
    rng = np.random.default_rng(0)
    root, sparse = (sp.csr_array(sp.random(60, k, 0.1, random_state=k)) for k in (60, 50))
    matrix, mix = sp.csc_array(root @ root.T + sp.identity(60)), rng.normal(size=(50, 40))
    factor, h = (SuperLU if superlu else backend())(matrix).factor(matrix), sparse @ mix
    expected = h.T @ np.linalg.solve(matrix.toarray(), h)
    assert_allclose(inverse_form(factor, sparse, mix), expected, atol=1e-11)
    assert_allclose(matrix @ solve_product(factor, sparse, mix), h, atol=1e-11)
