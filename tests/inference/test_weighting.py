"""The checks for spatial weighting, concentration and persistence, against their definitions."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import stqmle
from tests.cases import lattice, make_case, on_lattice, simulated_lattice

BY_DEGREE = {"transform": "row", "variance": "degree"}


@pytest.mark.parametrize(
    ("options", "gaps"), [({}, None), (BY_DEGREE, "cells"), ({"unit_effects": True}, "cells")]
)
def test_departures_are_distances_to_fits_without_spatial_weighting(options, gaps):
    case, formula = make_case(16, 7, gaps=gaps), "y ~ x + year * C(group)"
    results = case.model(formula, **options).fit("cluster")
    effects = " - C(group) + C(id)" if "unit_effects" in options else ""
    plain = smf.ols(formula + effects, case.frame).fit().params
    found, slopes = results.diagnostics().departures, results.group_slopes("year")
    assert_allclose(found["year"], abs(results.beta["year"] - plain["year"]) / results.bse["year"])
    second = plain["year"] + plain["year:C(group)[T.1]"]
    expected = abs(slopes["coef"][1] - second) / slopes["std_err"][1]
    assert_allclose(found["year in group 1"], expected)
    twin = case.dense(formula, **options)
    weighted = twin.x.T @ twin.precision(np.array([0, results.theta["gamma"], 0]))[0]
    with_gamma = np.linalg.solve(weighted @ twin.x, weighted @ np.nan_to_num(twin.y))
    others = np.array([plain["x"], with_gamma[results.beta.index.get_loc("x")]])
    assert_allclose(found["x"], np.abs(results.beta["x"] - others).min() / results.bse["x"])


def test_departures_cover_the_slope_of_every_group():
    frame = lattice(6, 6, 6).eval("group = r // 2").rename(columns={"t": "year"})
    model = stqmle.qmle("y ~ year * C(group)", frame, time="year", coords=("r", "c"))
    departures = model.fit().diagnostics().departures
    # The first group's slope is the coefficient of year.
    slopes = ["year", "year in group 1", "year in group 2"]
    assert np.isfinite(departures.reindex(slopes)).all()


def test_weighting_over_time_alone_is_no_departure():
    frame = simulated_lattice(12, 15, [0.02, 0.95, -0.02])
    frame["index"] = np.random.default_rng(0).normal(size=15)[frame["t"]]
    assert on_lattice(frame, "y ~ z + index").fit().diagnostics().departure < 1


@pytest.mark.parametrize("options", [{"dependence": "separable"}, {"initial": "conditional"}])
@pytest.mark.parametrize("candidates", [1000, 25])
def test_shares_are_the_squared_weights_of_the_innovations(options, candidates, monkeypatch):
    monkeypatch.setattr("stqmle.inference.concentration.CANDIDATES", candidates)
    case = make_case(200, 5)
    case.frame.loc[407, "x"] = case.ordered.loc[407, "x"] = 150.0
    results = case.model("y ~ x", **options).fit()
    (lam, gamma, rho), x = results.theta, case.design("y ~ x").to_numpy()[:1000].reshape(5, 200, 2)
    s, r = np.eye(200) - lam * case.w, gamma * np.eye(200) + rho * case.w
    first = np.sqrt(1 - gamma**2) * s @ x[:1] * ("initial" not in options)
    weights = np.linalg.pinv(np.vstack([first, s @ x[1:] - r @ x[:-1]]).reshape(1000, 2))[1] ** 2
    shares = weights.reshape(5, 200).sum(axis=0) / weights.sum()
    found = results.diagnostics()
    assert_allclose(found.concentrations["x"], np.sort(shares)[-2:].sum())
    assert any("A few units (2)" in note and "'x'" in note for note in found.notes)


def test_the_shares_of_all_units_add_up(monkeypatch):
    monkeypatch.setattr("stqmle.inference.concentration.count_of_few", lambda n, k: n)
    for options in ({}, BY_DEGREE | {"unit_effects": True}):
        results = make_case(gaps="cells").model(**options).fit()
        assert_allclose(results.diagnostics().concentrations, 1.0)


@pytest.mark.parametrize(("gamma", "periods", "speaks"), [(0.95, 15, True), (0.85, 60, False)])
def test_gamma_near_one_matters_for_short_trends(gamma, periods, speaks):
    frame = simulated_lattice(10, periods, [0, gamma, 0])
    options = {"dependence": "temporal", "unit_effects": True}
    for formula, expected in (("y ~ z + t", speaks), ("y ~ z", False)):
        notes = on_lattice(frame, formula, **options).fit("cluster").summary().extra_txt
        assert ("too near 1" in notes) == expected


def test_the_climate_run_is_flagged_with_and_without_flattening():
    pytest.importorskip("iris_sample_data")
    from validation import climate

    for options, cov_type in (({}, "plugin"), (BY_DEGREE | {"unit_effects": True}, "cluster")):
        model = stqmle.qmle(climate.A1B_FORMULA, climate.a1b(), time="year", **options)
        note = model.fit(cov_type).diagnostics().notes[0]
        assert "Without spatial weighting" in note and "Try stqmle.trends" in note


def test_results_saved_before_these_checks_get_them_if_they_have_their_data():
    path = Path(__file__).parents[1] / "saved" / "version1.pickle.gz"
    fits = pickle.loads(gzip.decompress(path.read_bytes()))
    assert fits["gaps"].diagnostics().departure > 0
    assert np.isnan(fits["stripped"].diagnostics().departure)
    assert "clustered by period" in str(fits["stripped"].summary())


def test_notes_and_their_remedies_outlive_the_data():
    frame = lattice(12, 12, 8).eval("y = y + 3 * sin(r * c)")
    results = on_lattice(frame, "y ~ z + t").fit()
    expected = on_lattice(frame, "y ~ z + t").fit().summary().extra_txt
    results.remove_data()
    assert pickle.loads(pickle.dumps(results)).summary().extra_txt == expected
    assert "Try unit_effects=True" in expected
