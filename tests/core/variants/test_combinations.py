"""Every combination of effects, a lag and weights, against the dense likelihood."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import stqmle
from tests import dense
from tests.core.variants.cases import FORMULA, panel, twin

WEIGHTS = {
    "given": {},
    "row": {"transform": "row"},
    "degree": {"transform": "row", "variance": "degree"},
}
SWITCHES = {
    "unit_effects": [False, True, "random", "spatial"],
    "time_effects": [False, True],
    "spatial_lag": [False, True],
    "weights": [None, "size"],
    "initial": ["stationary", "conditional"],
}
ALL = [
    {"gaps": gaps, "dependence": name} | WEIGHTS[w] | dict(zip(SWITCHES, values, strict=True))
    for gaps, name, w in itertools.product([None, "cells"], dense.FREE, WEIGHTS)
    for values in itertools.product(*SWITCHES.values())
]


def supported(o):
    """The table in docs/panel-models.md."""
    asymmetric = o.get("transform") == "row" and "variance" not in o
    if o["initial"] == "conditional":
        if o["unit_effects"] or o["time_effects"]:
            return False
    elif asymmetric and o["dependence"] in ("full", "additive"):
        return False
    return not o["spatial_lag"] or not (o["gaps"] or (o["time_effects"] and "transform" not in o))


def build(options):
    case, rest = panel(options["gaps"]), {k: v for k, v in options.items() if k != "gaps"}
    return case.model(FORMULA, **rest), twin(case, **rest)


def name(options):
    plain = (None, False, "stationary")
    return "-".join(k if v is True else v for k, v in options.items() if v not in plain)


SUPPORTED = [each for each in ALL if supported(each)]


def test_the_others_are_refused_with_a_remedy():
    for options in [each for each in ALL if not supported(each)][::11]:
        with pytest.raises(stqmle.ModelError, match=r"[Uu]se "):
            build(options)


def assert_same_likelihood(options):
    model, other = build(options)
    free = [[0.08, 0.3, -0.03][j] for j in dense.FREE[options["dependence"]]]
    free = np.array([*[0.15] * other.spatial_lag, *free, *[0.7] * bool(other.random)])
    beta, _, squares, _ = other.gls(free)
    found = model.loglike([*beta, *free, squares / other.nobs])
    assert_allclose(found, other.profile(free), rtol=1e-11, err_msg=name(options))
    assert model.nobs == other.nobs


def test_a_sample_of_likelihoods(backend):
    first = {"cholmod": 0, "superlu": 2, "eigenvalues": 4}[backend]  # a sample of its own for each
    for options in SUPPORTED[first::7]:
        assert_same_likelihood(options)


def assert_same_fit(options):
    model, other = build(options)
    results = model.fit()
    params, covariance, llf = other.fit()
    assert results.converged
    assert_allclose(results.params, params, rtol=1e-6, atol=1e-6)
    scale = np.outer(*[np.sqrt(covariance.diagonal())] * 2)
    assert_allclose(results.cov_params() / scale, covariance / scale, atol=2e-6, rtol=0)
    assert_allclose(results.llf, llf, rtol=0, atol=1e-8)


# `python -m validation.combinations` fits them all.
@pytest.mark.parametrize("options", SUPPORTED[7::53], ids=name)
def test_a_sample_of_fits(monkeypatch, options):
    if SUPPORTED.index(options) % 2:
        monkeypatch.setattr("stqmle.linalg.weight_matrix.EIGENVALUE_SIZE", 0)
    assert_same_fit(options)
