"""Solves that share one narrow right-hand side, and diagonal factors, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from stqmle.linalg.cholesky import SuperLU, backend
from stqmle.linalg.combination import LinearCombination
from stqmle.linalg.inverse import Components


@pytest.mark.parametrize("superlu", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_solve_by_components(superlu, seed):
    rng, sizes, widths = np.random.default_rng(seed), [1, 1, 7, 3, 12, 2], [0, 1, 5, 2, 4, 2]
    roots = [rng.normal(size=(n, n)) for n in sizes]
    a, h = block_diag(*(r @ r.T + np.eye(len(r)) for r in roots)), np.zeros((sum(sizes), 20))
    for stop, n, width in zip(np.cumsum(sizes), sizes, widths, strict=True):
        for column in rng.choice(20, width, replace=False):
            h[stop - 1 - rng.integers(n), column] = rng.normal()
    order = rng.permutation(len(a))
    a, h = a[np.ix_(order, order)], h[order]
    matrix, right = sp.csr_array(a), sp.csr_array(h)
    components, factor = (
        Components(matrix, right),
        (SuperLU if superlu else backend())(matrix).factor(matrix),
    )
    assert components.width == 5
    assert_allclose(components.solve(factor, right).toarray(), np.linalg.solve(a, h), atol=1e-12)
    assert_allclose(components.form(factor, right), h.T @ np.linalg.solve(a, h), atol=1e-12)


def test_a_combination_whose_weights_leave_a_diagonal():
    own, links = np.arange(1.0, 6), sp.diags([0.1, 0.1], [-1, 1], (5, 5))
    combination, right = LinearCombination([sp.diags(own), links]), np.arange(10.0).reshape(5, 2)
    factor = combination.factor(np.array([2.0, 0.0]))
    order, lower = factor.lower()
    assert_allclose(factor.logdet, np.log(2**5 * 120))
    assert_allclose(factor.solve(right), np.linalg.solve(np.diag(2 * own), right))
    assert_allclose((lower @ lower.T).toarray(), np.diag(2 * own[order]))
    with pytest.raises(np.linalg.LinAlgError):
        combination.factor(np.array([-2.0, 0.0]))
