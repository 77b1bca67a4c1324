"""A covariance type is one row of a table, and all else follows from that row."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import stqmle
from stqmle.inference.fit import assemble, plugin_root
from stqmle.results.cov_types import COV_TYPES


def inflated(panel, problem, *, factor=2.0):
    description = f"Variances are {factor} times the plug-in ones."
    return lambda fit: (assemble(fit, factor**0.5 * plugin_root(fit), description), {})


def test_a_new_type_needs_only_its_row(monkeypatch):
    monkeypatch.setitem(COV_TYPES, "inflated", inflated)
    frame = stqmle.datasets.simulate_lst(n_cells=60, n_years=6, n_regions=1)
    model = stqmle.qmle("lst ~ elevation", frame, time="year", coords=("x", "y"))
    plain, results = model.fit(), model.fit("inflated", {"factor": 4})
    assert_allclose(results.bse / plain.bse, [2, 2, 1, 1, 1, 1])
    assert_allclose(plain.get_robustcov_results("inflated", factor=4).bse, results.bse)
    assert "Variances are 4 times" in str(results.summary())

    with pytest.raises(stqmle.InputError, match="Did you mean 'inflated'"):
        model.fit("inflate")
    with pytest.raises(stqmle.InputError, match="It takes 'factor'"):
        model.fit("inflated", {"scale": 4})

    monkeypatch.undo()  # saved results do not need the type that made them
    loaded = pickle.loads(pickle.dumps(results))
    assert loaded.cov_type == "inflated" and np.array_equal(loaded.bse, results.bse)
    assert "Variances are 4 times" in str(loaded.summary())


def test_the_docstring_of_fit_lists_every_type():
    listed = ", ".join(f'"{name}"' for name in COV_TYPES)
    assert f"cov_type : {{{listed}}}" in stqmle.STQMLE.fit.__doc__
