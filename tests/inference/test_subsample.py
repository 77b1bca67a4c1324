import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import sqrtm
from scipy.sparse.csgraph import connected_components

import stqmle
from stqmle.inference import blocks
from stqmle.inference.innovations import innovation_panel
from tests.cases import fit_of, on_lattice, simulated_lattice
from tests.linalg.test_logdet import nearest

THETA = [0.1, 0.5, -0.05]


@pytest.fixture(scope="module")
def frame():
    found = simulated_lattice(40, 6, THETA)
    return found.assign(tile=found["r"] // 10 * 4 + found["c"] // 10)


@pytest.mark.parametrize(
    ("options", "gaps"),
    [
        ({}, False),
        ({"unit_effects": True}, False),
        ({"initial": "conditional"}, False),
        ({"dependence": "separable"}, True),
    ],
)
def test_a_block_is_a_fit_to_the_cut_process_on_the_same_innovations(frame, options, gaps):
    inside = (frame["tile"] == 5).to_numpy()
    lost = inside & (frame["r"] == 14) & (frame["c"] == 13 + frame["t"] % 3) & gaps
    results = on_lattice(frame.assign(y=frame["y"].mask(lost)), **options).fit()
    found = results.subsample(blocks="tile").estimates.loc[5]

    block, (lam, gamma, rho) = frame[inside], results.theta
    w = on_lattice(block).weights.matrix.toarray()
    s, r = np.eye(100) - lam * w, gamma * np.eye(100) + rho * w
    v = innovation_panel(fit_of(results)).ravel()[inside].reshape(6, 100)
    u = [np.linalg.solve(sqrtm(s @ s - r @ r), v[0])]
    u = [results.resid[inside][:100]] if "initial" in options else u
    for innovation in v[1:]:
        u.append(np.linalg.solve(s, r @ u[-1] + innovation))
    expected = on_lattice(
        block.assign(u=np.where(lost[inside], np.nan, np.ravel(u))), "u ~ 0", **options
    ).fit()
    assert_allclose(found[expected.params.index].astype(float), expected.params, atol=1e-7)
    assert found["nobs"] == expected.nobs


def test_under_weak_dependence_the_spread_is_scaled_by_size(frame):
    found = on_lattice(frame).fit().subsample(blocks="tile")
    assert_allclose(found.bse, found.estimates.iloc[:, :4].std() / 4, rtol=0.1)


def test_near_the_boundary_the_cut_does_not_inflate_the_errors():
    results = on_lattice(simulated_lattice(60, 10, [0.2493, 0.93, -0.2321])).fit()
    assert_allclose(results.subsample(block_size=64).bse, results.bse[2:], rtol=0.3)


@pytest.mark.parametrize("arguments", [{}, {"overlap": True}, {"block_size": 64}])
@pytest.mark.parametrize("coordinates", [True, False])
def test_standard_errors_are_near_the_models(frame, arguments, coordinates):
    model = on_lattice(frame)
    if not coordinates:
        weights = stqmle.Weights(model.weights.matrix, [40 * r + c for r, c in model.weights.ids])
        data = frame.assign(id=40 * frame["r"] + frame["c"])
        model = stqmle.qmle("y ~ z", data, time="t", unit="id", W=weights)
    plugin, results = model.fit(), model.fit("subsample", arguments)
    assert_allclose(results.bse[:2], plugin.bse[:2])
    assert 0.8 < (results.bse[2:] / plugin.bse[2:]).mean() < 1.35
    assert_allclose(results.cov_theta_subsample(), results.cov_params().iloc[2:5, 2:5])
    assert "spatial blocks" in str(results.summary())


def test_any_number_of_jobs_gives_the_same_digits(frame, capsys):
    results = on_lattice(frame, dependence="separable").fit()
    alone = results.cov_theta_subsample(block_size=50)
    assert list(alone) == list(alone.index) == ["lambda", "gamma", "rho"]
    assert results.cov_theta_subsample(block_size=50, n_jobs=2, progress=True).equals(alone)
    assert "Blocks" in capsys.readouterr().err


def test_small_and_failed_blocks_are_counted(frame):
    results = on_lattice(frame).fit()
    labels = frame.groupby(["r", "c"])["tile"].first()
    r, c = (labels.index.get_level_values(level) for level in (0, 1))
    labels[(labels == 0) & ((r + c) % 2 == 0)] = 16  # two blocks without a link
    labels.iloc[-1] = 17
    with pytest.warns(stqmle.StqmleWarning, match="2 of 18 blocks could not be fitted"):
        found = results.subsample(blocks=labels)
    counts = found.estimates["status"].value_counts().to_dict()
    assert counts == {"used": 15, "failed": 2, "too small": 1} and found.n_failed == 2
    assert np.isfinite(found.bse).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"block_size": 900}, "at least 4 blocks"),
        ({"block_size": 2.5}, "block_size"),
        ({"blocks": "t"}, "changes over time"),
        ({"blocks": pd.Series({(0, 0): 1})}, "at least 4 blocks"),
        ({"blocks": "tile", "overlap": True}, "leave out"),
        ({"size": 9}, "unknown keyword 'size'"),
    ],
)
@pytest.mark.filterwarnings("ignore:blocks has no value for 799 units")
def test_bad_blocks(frame, arguments, message):
    with pytest.raises(stqmle.InputError, match=message):
        on_lattice(frame.query("r < 20")).fit().cov_theta_subsample(**arguments)


def test_graph_blocks_are_a_connected_partition():
    matrix = nearest(900, True)[0].matrix
    found = blocks.graph_blocks(matrix, 60, overlap=False)
    assert sorted(np.concatenate(found)) == list(range(900))
    assert all(connected_components(matrix[b][:, b])[0] == 1 for b in found)
    assert 45 < np.median([len(b) for b in found]) < 90


def test_tiles_are_even_and_overlap_by_half():
    points = np.argwhere(np.ones((30, 20)))
    assert [len(b) for b in blocks.tiles(points, 100, False, lattice=True)] == [100] * 6
    assert [len(b) for b in blocks.tiles(points, 100, True, lattice=True)] == [100] * 15
    strip = np.argwhere(np.ones((2, 100)))
    assert [len(b) for b in blocks.tiles(strip, 50, False, lattice=True)] == [50] * 4
