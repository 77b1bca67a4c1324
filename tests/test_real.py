"""The full PRISM panel, and the harness behind the paper's tables."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import stqmle
from tests.cases import on_lattice, simulated_lattice
from validation import paper_tables, real


@pytest.mark.filterwarnings("ignore:This is a large problem and CHOLMOD is not installed")
def test_conus_reaches_the_prototypes_optimum_and_says_how_it_misleads(shared_data):
    """The figures are those of an earlier prototype: they guard against change, not error."""
    frame = real.conus(shared_data)
    results = stqmle.qmle(real.CONUS_FORMULA, frame, time="year", coords=("row", "col")).fit()
    assert results.converged and not results.on_boundary and len(results.beta) == 172
    assert results.llf >= 2329812.7686
    assert_allclose(results.theta, [0.249315, 0.934717, -0.233222], atol=2e-6, rtol=0)
    assert_allclose(results.sigma2, 0.0042997, rtol=2e-5)
    assert_allclose(results.beta[["elevation", "lat"]], [-3.70079, -0.796787], rtol=3e-6)
    assert_allclose(results.bse[["elevation", "lat"]], [0.006065, 0.001470], rtol=4e-4)
    notes = results.summary().extra_txt
    assert all(remedy in notes for remedy in ("'cluster'", "unit_effects=True", "stqmle.trends"))
    assert "'degree'" not in notes  # it would flatten the map of trends


@pytest.mark.filterwarnings("ignore:This is a large problem and CHOLMOD is not installed")
def test_islands_decide_the_common_trend_of_conus_with_variance_by_degree(shared_data):
    keys = {"time": "year", "coords": ("row", "col"), "transform": "row", "variance": "degree"}
    frame = real.conus(shared_data).query("year > 2013")
    results = stqmle.qmle("tmean ~ year", frame, **keys).fit()
    (note,) = (each for each in results.diagnostics().notes if "without neighbours (12)" in each)
    assert "'year'" in note and note.endswith("Try islands='drop'.")


def test_the_tables_harness_is_the_public_fit():
    frame = simulated_lattice(22, 5, [0.05, 0.5, -0.05])
    results = on_lattice(frame).fit()
    y, x = (frame[name].to_numpy().reshape(5, -1) for name in ("y", "z"))
    found = paper_tables.fit(y, x, paper_tables.rook(22))
    assert_allclose(found[:8], np.append(results.params, results.bse[:2]), atol=1e-9)
