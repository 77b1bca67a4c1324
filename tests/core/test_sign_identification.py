"""Gaps that hide the sign of lambda or gamma, against the likelihood with those signs flipped."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import stqmle
from tests.cases import lattice, on_lattice, simulated_lattice

GAP_PATTERNS = {
    "odd periods": "t % 2 == 1",
    "two periods in three": "t % 3 > 0",
    "white squares": "(r + c) % 2 == 1",
    "all but a coarser lattice": "(t % 2 == 1) | (r % 2 == 1) | (c % 2 == 1)",
    "a chessboard in time": "(t + r + c) % 2 == 1",
    "rows in turn": "(t + r) % 2 == 1",
    "all but one cell of odd periods": "(t % 2 == 1) & (t + r + c > 1)",
}
FLIPS = [("lambda",), ("gamma",), ("gamma", "lambda")]
OPTIONS = [
    {},
    {"W": "queen"},
    {"dependence": "spatial"},
    {"dependence": "temporal"},
    {"dependence": "separable", "unit_effects": "random"},
    {"dependence": "spatial", "unit_effects": "spatial"},
    {"unit_effects": "spatial"},
]


@pytest.mark.filterwarnings("ignore::stqmle.StqmleWarning")
@pytest.mark.parametrize(
    ("pattern", "options"), [*itertools.product(GAP_PATTERNS, OPTIONS)], ids=str
)
def test_the_unidentified_signs_are_those_of_the_likelihood(pattern, options):
    frame = lattice(5, 5, 7)
    frame["y"] = frame["y"].mask(frame.eval(GAP_PATTERNS[pattern]))
    model = on_lattice(frame, unobserved="keep", **options)
    names = model.data.problem.parameters.names
    point = {"lambda": 0.1, "gamma": 0.4, "rho": -0.03, "phi": 0.5}

    def height(flipped):
        signs = dict.fromkeys(flipped, -1) | {"rho": (-1) ** len(flipped)}
        return model.loglike([0, 0, *(point[name] * signs.get(name, 1) for name in names), 1])

    equal = [x for x in FLIPS if set(x) <= set(names) and abs(height(x) - height(())) < 1e-9]
    assert model.data.problem.unidentified_signs == equal[:2]  # the third follows from two


@pytest.mark.parametrize("dependence", ["temporal", "separable", "full"])
@pytest.mark.parametrize("seed", range(2))
def test_a_biennial_record_is_filled_with_a_positive_gamma(dependence, seed):
    whole = simulated_lattice(10, 15, [0.15, 0.7, -0.105], seed)
    frame = whole.assign(y=whole["y"].mask(whole["t"] % 2 == 1))
    with pytest.warns(stqmle.StqmleWarning, match="cannot tell the sign of gamma"):
        model = on_lattice(frame, dependence=dependence)
    results = model.fit()
    assert results.params["gamma"] == pytest.approx(0.7, abs=0.1)
    assert "sign of gamma" in results.summary().extra_txt
    filled = results.fill_gaps().merge(whole, on=["t", "r", "c"])
    assert filled["y"].between(filled["mean_ci_lower"], filled["mean_ci_upper"]).mean() > 0.9
    start = results.params * [
        -1 if name in ("gamma", "rho") else 1 for name in results.params.index
    ]
    assert_allclose(model.fit(start_params=start).params, results.params, atol=1e-6)


def test_trends_reports_the_persistence_of_a_biennial_record():
    whole = simulated_lattice(8, 81, [0.8], dependence="temporal").eval("y = y - z / 2")
    frame = whole.assign(y=whole["y"].mask(whole["t"] % 2 == 1))
    fit, without = (
        stqmle.trends("y ~ t", f, time="t", coords=("r", "c")) for f in (frame, frame.dropna())
    )
    assert np.median(fit.summary_frame()["gamma"]) == pytest.approx(0.8, abs=0.07)
    assert "hides the sign" in fit.summary().extra_txt
    assert "hides the sign" not in without.summary().extra_txt
