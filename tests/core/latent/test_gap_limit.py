import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from stqmle.core.latent.marginal import precision_pattern
from stqmle.design.terms import Gaps
from tests.cases import graph


@pytest.mark.parametrize("effects", [False, True])
@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("theta", [(0.1, 0.5, 0.03), (0.1, 0.5, 0), (0.1, 0, 0), (0, 0.5, 0)])
def test_the_pattern_is_that_of_the_dense_precision(theta, directed, effects):
    n, t, rng = 20, 5, np.random.default_rng(0)
    w, (lam, gamma, rho) = graph(n, rng, directed), theta
    cells = np.flatnonzero((rng.random(n * t) < 0.3) & (np.arange(n * t) // n != 2))
    # One more period of innovations, so that the last period is like the others.
    whiten = np.kron(np.eye(t + 1, t), np.eye(n) - lam * w)
    whiten -= np.kron(np.eye(t + 1, t, -1), gamma * np.eye(n) + rho * w)
    columns = np.hstack([np.eye(n * t)[:, cells], np.tile(np.eye(n), (t, 1))[:, : n * effects]])
    found = precision_pattern(Gaps(cells, n, t), sp.csr_array(w), np.array(theta), effects)
    assert_array_equal(found.toarray() != 0, (whiten @ columns).T @ (whiten @ columns) != 0)
