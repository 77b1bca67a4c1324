"""Hub units, and factors far beyond their limits."""

import tracemalloc
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

import stqmle
from tests.cases import lattice, on_lattice


@contextmanager
def within_megabytes(most):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < most * 1e6
    finally:
        tracemalloc.stop()


def star(n, gaps, **options):
    frame = lattice(n, 1, 4)
    frame = frame.drop(index=n + np.arange(1, gaps + 1))
    edges = pd.DataFrame({"a": 0, "b": range(1, n)})
    return stqmle.qmle("y ~ z", frame, time="t", unit="r", W=edges, **options)


@pytest.mark.parametrize(
    ("gaps", "options"),
    [
        (0, {"unit_effects": True, "dependence": "separable"}),
        (0, {"transform": "row", "dependence": "separable"}),
        (20, {"dependence": "spatial"}),
        (20, {"dependence": "temporal", "unit_effects": True}),
    ],
)
def test_a_hub_costs_linear_memory(gaps, options):
    model = star(1500, gaps, **options)
    with within_megabytes(12):  # one dense matrix of this order takes 18
        assert model.fit().converged


@pytest.mark.parametrize(("gaps", "unit_effects"), [(5, True), (4500, False)])
def test_a_hub_that_makes_the_gaps_dense_is_named_at_once(gaps, unit_effects):
    model = star(5000, gaps, unit_effects=unit_effects)
    with within_megabytes(40), pytest.raises(stqmle.LimitError, match="4,999 neighbours"):
        model.fit()


@pytest.mark.parametrize("unit_effects", ["random", "spatial"])
@pytest.mark.parametrize("large", [1, 5000])
def test_a_hub_under_random_effects_is_named_before_w_is_squared(monkeypatch, unit_effects, large):
    monkeypatch.setattr("stqmle.core.latent.marginal.LARGE", large)
    monkeypatch.setattr(stqmle.limits, "MAX_FACTOR_ENTRIES", 1_000_000)
    with within_megabytes(12), pytest.raises(stqmle.LimitError, match="1,499 neighbours"):
        star(1500, 0, unit_effects=unit_effects).fit()


def test_the_unit_effects_factor_has_a_limit(monkeypatch):
    results = on_lattice(lattice(15, 15, 5), unit_effects=True).fit()
    monkeypatch.setattr(stqmle.limits, "MAX_FACTOR_ENTRIES", 1000)
    with pytest.raises(stqmle.LimitError, match=r"unit effects.*MAX_FACTOR_ENTRIES"):
        results.model.fit(cov_type="sandwich")
