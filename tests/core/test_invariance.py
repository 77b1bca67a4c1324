"""What must not change a fit: scale, origin, order, labels, storage, the direction of time."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import stqmle
from stqmle.core import estimation
from stqmle.core.problem import Problem
from stqmle.design.terms import ArrayCells, Factor, Subterm
from tests.cases import lattice, make_case, on_lattice, simulated_lattice

OPTIONS = [
    {},
    {"unit_effects": True},
    {"transform": "row", "variance": "degree"},
    {"transform": "row", "initial": "conditional"},
]


@pytest.fixture(scope="module")
def regions():
    frame = simulated_lattice(24, 6, [0.24, 0.9, -0.215])
    return frame.assign(region=frame["r"] // 6 * 2 + frame["c"] // 12, height=np.sin(frame["r"]))


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(
    "formula", ["y ~ t * C(region) + z + height", "y ~ C(region) / t", "y ~ t + z * C(region)"]
)
def test_raw_years_and_large_means_lose_nothing(regions, formula, options, gaps):
    frame = regions.drop(index=regions.index[700::37]) if gaps else regions
    centred = on_lattice(frame.assign(t=frame["t"] - 3), formula, **options).fit()
    shifted = frame.assign(t=frame["t"] + 2001, y=frame["y"] + 1e6, z=frame["z"] + 1e4)
    raw = on_lattice(shifted, formula, **options).fit()
    slopes = [n for n in raw.params.index if ":" in n or not n.startswith(("Intercept", "C("))]
    assert_allclose(raw.params[slopes], centred.params[slopes], rtol=1e-7, atol=1e-9)
    assert_allclose(raw.bse[slopes], centred.bse[slopes], rtol=1e-7)
    assert_allclose(raw.llf, centred.llf, atol=1e-6, rtol=0)


def test_powers_of_a_raw_year(regions):
    formula = "y ~ t + I(t ** 2) + z"
    centred = on_lattice(regions, formula).fit()
    raw = on_lattice(regions.assign(t=regions["t"] + 2001), formula).fit()
    assert_allclose(raw.params[2:], centred.params[2:], rtol=1e-7)
    assert_allclose(raw.bse[2:], centred.bse[2:], rtol=1e-7)
    assert_allclose(raw.get_prediction().se_mean, centred.get_prediction().se_mean, rtol=1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_order_labels_and_scale(seed):
    rng = np.random.default_rng(seed)
    case = make_case(n=int(rng.integers(25, 50)), t=8, seed=seed, gaps=[None, "cells"][seed % 2])
    options = OPTIONS[seed // 2]
    expected = case.model(**options).fit()

    labels = dict(zip(case.weights.ids, rng.permutation(case.weights.n) * 7, strict=True))
    scale = 10.0 ** rng.uniform(-8, 8)
    frame = case.frame.sample(frac=1, random_state=seed + 1)
    frame = frame.assign(id=frame["id"].map(labels), x=frame["x"] * scale)
    weights = stqmle.Weights(case.weights.matrix, case.weights.ids.map(labels))
    found = replace(case, frame=frame, weights=weights).model(**options).fit()

    factors = np.where(found.params.index == "x", scale, 1.0)
    assert_allclose(found.params * factors, expected.params, rtol=1e-6, atol=1e-8)
    assert_allclose(found.bse * factors, expected.bse, rtol=1e-6)
    assert_allclose(found.llf, expected.llf, rtol=1e-11)
    assert found.resid.index.equals(frame.index)
    assert_allclose(found.resid, expected.resid[frame.index], atol=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_reversing_time_keeps_the_likelihood(seed):
    case = make_case(t=6, seed=seed, gaps=[None, "cells", "period"][seed % 3])
    backwards = replace(case, frame=case.frame.assign(year=-case.frame["year"]))
    effects = {"unit_effects": seed > 2}
    assert_allclose(
        backwards.model(**effects).fit().llf, case.model(**effects).fit().llf, rtol=1e-11
    )


def as_general(terms):
    """Store every factor cell by cell, which switches off the unit x time shortcut."""
    arrays, moved = list(terms.cells.arrays), {}
    for factor in {f for subterm in terms.subterms for f in subterm.factors if f.varies != "cell"}:
        values = factor.values[None] if factor.varies == "unit" else factor.values[:, None]
        moved[factor] = Factor("cell", len(arrays), factor.size, factor.categorical)
        arrays.append(np.broadcast_to(values, (terms.n_periods, terms.n_units, *values.shape[2:])))
    subterms = [
        Subterm(tuple(moved.get(f, f) for f in each.factors), each.contrasts)
        for each in terms.subterms
    ]
    assert moved
    return replace(terms, subterms=tuple(subterms), cells=ArrayCells(tuple(arrays)))


@pytest.mark.parametrize("unit_effects", [False, True])
def test_the_fast_moments_equal_the_general_ones(regions, unit_effects):
    model = on_lattice(
        regions, "y ~ t * C(region) + height * I(t ** 2) + z", unit_effects=unit_effects
    )
    results = model.fit()
    general = Problem(
        as_general(model.panel.terms), model.data.problem.W, model.data.problem.structure
    )
    estimate = estimation.estimate(general, None, 100)[0]
    assert_allclose(estimate.theta, results.theta, atol=1e-9)
    assert_allclose(estimate.beta, results.beta, rtol=1e-7)
    assert_allclose(estimate.llf, results.llf, rtol=1e-12)


def test_what_w_remembers_changes_no_digit(regions, monkeypatch):
    first = on_lattice(regions)
    expected = first.fit()
    on_lattice(regions, "y ~ t + height", W=first.weights).fit()
    monkeypatch.setattr(
        "stqmle.linalg.weight_matrix.WeightMatrix.identity_minus", None
    )  # none is needed now
    assert_array_equal(on_lattice(regions, W=first.weights).fit().params, expected.params)


@pytest.mark.parametrize(
    "theta", [[0.05, 0.5, -0.05], [0.2505, 0.93, -0.2335], [-0.2, -0.5, -0.09]]
)
def test_backends_agree_on_a_mid_sized_lattice(monkeypatch, theta):
    frame = simulated_lattice(30, 8, theta)
    found = [on_lattice(frame).fit()]
    monkeypatch.setenv("STQMLE_BACKEND", "superlu")
    found.append(on_lattice(frame).fit())
    monkeypatch.setattr("stqmle.linalg.weight_matrix.EIGENVALUE_SIZE", 1000)
    expected = on_lattice(frame).fit()
    assert (np.abs(expected.theta - theta) < 4 * expected.bse[2:5]).all()
    for results in found:
        assert_allclose((results.params - expected.params) / expected.bse, 0, atol=1e-5)
        assert_allclose(results.bse, expected.bse, rtol=1e-6)
        assert_allclose(results.llf, expected.llf, atol=1e-8, rtol=0)


def test_arrays_give_the_formulas_fit():
    frame = lattice(5, 6, 4).sample(frac=1, random_state=0)
    expected = on_lattice(frame)
    exog = np.column_stack([np.ones(len(frame)), frame["z"]])
    model = stqmle.STQMLE(frame["y"].to_numpy(), exog, time=frame["t"], coords=frame[["r", "c"]])
    results = model.fit()
    assert_allclose(results.params, expected.fit().params, atol=1e-10)
    assert_array_equal(model.exog, exog)
    assert_array_equal(expected.exog, exog)
    assert_array_equal(model.endog, frame["y"])
    assert_allclose(results.predict(exog), results.fittedvalues)
    ahead = results.forecast(exog[:1], unit=pd.MultiIndex.from_tuples([(1, 2)]), time=[4])
    row = pd.DataFrame({"z": exog[:1, 1], "r": 1, "c": 2, "t": 4})
    assert_allclose(ahead, expected.fit().forecast(row), atol=1e-10)


def test_a_row_standardised_w_is_recognised():
    case = make_case()
    case.w = (case.w > 0) * 1.0
    ids = case.ordered["id"][: len(case.w)]
    rows = stqmle.Weights(case.w / np.maximum(case.w.sum(axis=1, keepdims=True), 1), ids)
    found = replace(case, weights=rows).model(variance="degree")
    assert found.options["transform"] == "row"
    expected = case.dense(transform="row", variance="degree").fit()[0]
    assert_allclose(found.fit().params, expected, atol=1e-6)


def test_a_unit_without_observations_leaves_w():
    case = make_case(n=14)
    ids = case.ordered["id"][:14]
    frame = case.frame.assign(y=case.frame["y"].where(case.frame["id"] != ids[2]))
    options = {"transform": "row", "variance": "degree"}
    results = replace(case, frame=frame).model(**options).fit()
    cut = replace(
        case,
        ordered=case.ordered[case.ordered["id"] != ids[2]],
        w=np.delete(np.delete(case.w, 2, 0), 2, 1),
    )
    assert_allclose(results.params, cut.dense(**options).fit()[0], atol=1e-6)
    assert "no observation, left out of W: 1" in str(results.summary())
