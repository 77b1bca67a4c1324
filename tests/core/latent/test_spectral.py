"""Random effects by way of W's spectrum, against dense fits and the general path."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import stqmle
from stqmle.core.latent import marginal
from stqmle.core.latent.spectral import Spectral
from stqmle.linalg.columns import Columns
from stqmle.linalg.combination import LinearCombination
from stqmle.linalg.ritz import ritz_pairs
from tests.cases import graph
from tests.core.latent.test_surrogate import KEYS
from tests.core.variants.test_combinations import SUPPORTED, assert_same_fit, build, name

ELIGIBLE = [
    each
    for each in SUPPORTED
    if each["unit_effects"] in ("random", "spatial")
    and each["dependence"] not in ("temporal", "none")
    and not each["gaps"]
    and ("transform" not in each or ("variance" in each and each["unit_effects"] == "spatial"))
]


def is_spectral(model):
    return isinstance(model.data.problem.likelihood.latent, Spectral)


@pytest.mark.parametrize("options", ELIGIBLE[3::13], ids=name)
def test_the_fit_is_the_dense_one(monkeypatch, options):
    monkeypatch.setattr(marginal, "LARGE", 1)
    monkeypatch.setattr("stqmle.linalg.weight_matrix.EIGENVALUE_SIZE", 0)
    assert is_spectral(build(options)[0])
    assert_same_fit(options)


@pytest.mark.parametrize(
    ("periods", "spread", "options"),
    [
        (6, 1, {}),
        (6, 0, {"dependence": "separable"}),
        (3, 8, {"unit_effects": "spatial"}),
        (2, 1, {"dependence": "spatial", "W": "queen"}),
    ],
    ids=str,
)
def test_inference_is_that_of_the_general_path(monkeypatch, periods, spread, options):
    frame, counted, factor = (
        stqmle.datasets.simulate_lst(450, periods, 4),
        [],
        LinearCombination.factor,
    )
    cell = frame.groupby(["x", "y"]).ngroup()
    frame["lst"] += spread * np.random.default_rng(0).normal(size=450)[cell]
    monkeypatch.setattr(
        LinearCombination,
        "factor",
        lambda m, w: counted.append(m.pattern.nnz > 2000) or factor(m, w),
    )

    def figures(spectral):
        counted.clear()
        arguments = KEYS | {"unit_effects": "random"} | options
        model = stqmle.qmle("lst ~ year * C(ecoregion) + elevation", frame, **arguments)
        results, count = model.fit(), sum(counted)
        assert results.converged
        assert is_spectral(model) == spectral
        by_unit = results.get_robustcov_results("cluster", groups="unit")
        found = results.params, results.bse, by_unit.bse, results.diagnostics().se_ratios
        return np.concatenate([*found, results.fittedvalues]), results.llf, count

    with monkeypatch.context() as patch:  # on a flat peak the usual step leaves 1e-5 of an SE
        patch.setattr("stqmle.core.latent.logdet.SEARCH_STEP", 5e-5)
        expected, llf, many = figures(False)
    monkeypatch.setattr(marginal, "LARGE", 1)
    found, own, few = figures(True)
    assert_allclose(found, expected, rtol=2e-6, atol=1e-7)
    assert_allclose(own, llf, rtol=0, atol=1e-8)
    assert few < many / 3


def test_ritz_pairs_reproduce_the_first_powers_of_w():
    rng = np.random.default_rng(0)
    w, dense = graph(200, rng), rng.normal(size=(200, 2))
    groups = sp.csr_array(np.eye(3)[np.arange(200) % 3])
    blocks = [Columns(dense, groups), Columns(np.column_stack([np.ones(200), np.zeros(200)]))]
    columns, values = (
        np.hstack([each.dot(np.eye(each.width)) for each in blocks]),
        np.linalg.eigvalsh(w),
    )
    nodes, loads = ritz_pairs(sp.csr_array(w), (values[0], values[-1]), blocks, 28)
    assert len(nodes) == 4 * 5  # one column is zero, and one is the sum of three others
    for power in range(8):
        expected = columns.T @ np.linalg.matrix_power(w / values[-1], power) @ columns
        assert_allclose(loads.T * (nodes / values[-1]) ** power @ loads, expected, atol=1e-9)
