"""Covariances with gaps and unit effects that never hold the whole panel."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import stqmle
from stqmle.inference import period_clusters
from stqmle.inference.simulation import Precision
from tests.cases import fit_of, make_case, simulated_lattice


@pytest.mark.filterwarnings("ignore::stqmle.StqmleWarning")
@pytest.mark.parametrize(
    ("cov_type", "dependence", "cloud"),
    [("cluster", "separable", 1.5), ("subsample", "temporal", 0.7), ("subsample", "spatial", 9)],
)
def test_dask_gives_the_covariance_in_memory(cov_type, dependence, cloud, monkeypatch):
    pytest.importorskip("dask")
    monkeypatch.setattr("stqmle.panel.batches.BATCH_CELLS", 300)
    monkeypatch.setattr("stqmle.inference.subsample.CELLS_HELD", 350)
    data = simulated_lattice(10, 6, [0.15, 0.5, -0.08]).set_index(["t", "r", "c"]).to_xarray()
    data["y"] = data["y"].where(data["z"] < cloud)
    keywords = {"block_size": 25} if cov_type == "subsample" else {}
    expected, found = (
        stqmle.qmle("y ~ z", each, time="t", dependence=dependence, unit_effects=True).fit(
            cov_type, cov_kwds=keywords
        )
        for each in (data, data.chunk(t=3))
    )
    assert_allclose(found.bse, expected.bse, rtol=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"unit_effects": True}, {"initial": "conditional"}], ids=str
)
def test_the_expected_scores_are_those_of_the_projected_process(options):
    n, periods = 16, 9
    case = make_case(n, periods, seed=1, gaps="cells")
    fit = fit_of(case.model(dependence="temporal", **options).fit())
    inputs = iter(np.eye(n * periods).reshape(periods, n, -1))
    first = fit.structure.initial.given(np.zeros((n, n * periods)))
    draws = fit.process.draw(periods, lambda: next(inputs), first=first)
    u = Precision(fit).project(np.stack(list(draws), axis=1))
    squares = period_clusters.squares_and_slopes
    exact = [squares(fit.process.filter, t, u[:, t], u[:, t - 1]) for t in range(1, periods)]
    free = [1, 3]  # gamma and sigma2
    found = period_clusters.expected_squares(fit)
    assert_allclose(found[:, free], np.array(exact)[:, free], atol=1e-7)
