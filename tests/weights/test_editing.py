"""Weights can be edited for later models, and never under one that has them."""

import pickle

import pytest
from numpy.testing import assert_allclose, assert_array_equal

from stqmle import Weights, WeightsError
from tests.cases import lattice, on_lattice

FRAME = lattice(5, 5, 4)


def fit(weights=None, **options):
    return on_lattice(FRAME, W=weights, **options).fit()


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize(
    "edit",
    [
        lambda w: w.matrix.data.fill(2),
        lambda w: w.matrix.indices.fill(0),
        lambda w: w.matrix.__setitem__((0, 24), 1.0),
        lambda w: w.coords.fill(0),
        lambda w: w.grid.fill(0),
        lambda w: setattr(w, "matrix", 2 * w.matrix),
        lambda w: setattr(w, "ids", w.ids[::-1]),
    ],
)
def test_no_edit_reaches_a_model(edit):
    weights, expected = on_lattice(FRAME).weights, fit()
    model = on_lattice(FRAME, W=weights)
    edit(weights)
    edit(model.weights)
    for each in (model, pickle.loads(pickle.dumps(model))):
        assert_allclose(each.fit().innovations, expected.innovations)
        assert_array_equal(each.weights.matrix.toarray(), expected.model.weights.matrix.toarray())
        assert_array_equal(each.panel.layout.grid, expected.model.panel.layout.grid)


def test_weights_edited_between_fits_give_the_fit_of_the_edited_matrix(backend):
    weights = on_lattice(FRAME).weights
    first = fit(weights)
    weights.matrix.data *= 0.5
    assert_allclose(fit(weights).params, first.params * [1, 1, 2, 1, 2, 1], atol=1e-7)


def test_editing_the_options_changes_nothing():
    results = fit()
    expected = str(results.summary())
    results.model.options["unit_effects"] = True
    assert str(results.summary()) == expected


def test_edits_before_a_model_take_full_effect():
    weights = fit().model.weights.copy()
    weights.matrix.data[:2] = 5
    assert not weights.is_symmetric
    found, expected = (
        fit(each, dependence="separable")
        for each in (weights, Weights(weights.matrix.toarray(), weights.ids))
    )
    assert_allclose([*found.params, found.llf], [*expected.params, expected.llf])
    weights = weights.copy()
    weights.coords = weights.coords[:3]
    with pytest.raises(WeightsError, match=r"coords has shape \(3, 2\)"):
        fit(weights)
