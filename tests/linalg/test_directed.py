"""The stationary region of directed graphs, against the transition matrix's own eigenvalues."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import stqmle
from stqmle.linalg import directed
from tests.cases import graph
from tests.linalg.test_logdet import nearest


def ring(n):
    return np.roll(np.eye(n), 1, axis=1)


GRAPHS = {
    "triangles": lambda: np.kron(np.eye(5), ring(3)),
    "ring": lambda: ring(17),
    "river": lambda: np.eye(16, k=1),
    "nearest": lambda: nearest(30, False)[0].matrix.toarray(),
    "weighted": lambda: graph(18, np.random.default_rng(0), directed=True),
    "rotation": lambda: ring(12) - ring(12).T,
}


@pytest.mark.parametrize("name", GRAPHS)
def test_both_paths_have_one_region_and_nothing_in_it_explodes(name, monkeypatch):
    w, rng = GRAPHS[name](), np.random.default_rng(0)
    n = len(w)
    frame = pd.DataFrame({"id": np.tile(range(n), 4), "t": np.arange(4).repeat(n)})
    frame["y"] = rng.normal(size=len(frame))
    a, b = rng.uniform(-2.2, 1.2, (2, 25)) / max(np.abs(np.linalg.eigvals(w)).max(), 1)
    gamma = rng.uniform(-1, 1, 25)
    total, difference = a * (1 - gamma), b * (1 + gamma)
    thetas = np.column_stack([(total + difference) / 2, gamma, (total - difference) / 2])
    found = []
    for size in (400, 0):
        monkeypatch.setattr("stqmle.linalg.weight_matrix.EIGENVALUE_SIZE", size)
        weights = stqmle.Weights(w, range(n))
        model = stqmle.qmle("y ~ 1", frame, time="t", unit="id", W=weights, initial="conditional")
        found.append(np.array([model.loglike([0, *theta, 1]) for theta in thetas]))
    assert_allclose(*found, rtol=1e-9)
    assert 3 < np.isfinite(found[0]).sum() < 25
    for lam, gamma, rho in thetas[np.isfinite(found[0])]:
        step = np.linalg.solve(np.eye(n) - lam * w, gamma * np.eye(n) + rho * w)
        assert np.abs(np.linalg.eigvals(step)).max() < 1


def test_nearly_real_eigenvalues_keep_their_lower_limit():
    space, values = nearest(60, False)
    assert_allclose(
        directed.ends(directed.outline(space.matrix), 4.0, False), (values.real.min(), 4), rtol=0.05
    )


@pytest.mark.parametrize("n", [2, 3, 2000])
def test_a_weighted_ring_has_the_geometric_mean_as_its_radius(n):
    weights = np.random.default_rng(0).uniform(0.8, 1.2, n)
    matrix = sp.csr_array((weights, (np.arange(n), (np.arange(n) + 1) % n)))
    radius = np.exp(np.log(weights).mean())
    assert_allclose(
        directed.ends(directed.outline(matrix), 1.2, False), (-radius, radius), rtol=1e-9
    )


def test_a_separable_model_may_pass_minus_the_upper_limit(backend):
    lam, w, rng = -1.6, np.kron(np.diag(np.linspace(0.3, 1, 8)), ring(3)), np.random.default_rng(0)
    y = np.linalg.solve(np.eye(24) - lam * w, rng.normal(size=(24, 12))).T.ravel()
    frame = pd.DataFrame({"id": np.tile(range(24), 12), "t": np.arange(12).repeat(24), "y": y})
    weights = stqmle.Weights(w, range(24))
    results = stqmle.qmle(
        "y ~ 0", frame, time="t", unit="id", W=weights, dependence="spatial"
    ).fit()

    def loss(c):
        shift = np.eye(24) - c * w
        squares = np.square(y.reshape(12, 24) @ shift.T).sum()
        return 144 * np.log(squares) - 12 * np.linalg.slogdet(shift)[1]

    best = min(np.linspace(-2, 0.99, 300), key=loss)
    expected = minimize_scalar(loss, bounds=(best - 0.01, best + 0.01), options={"xatol": 1e-9})
    assert expected.x < -1.2
    assert_allclose(results.theta["lambda"], expected.x, atol=1e-6)
