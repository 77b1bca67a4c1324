"""The learned log-determinant against eigenvalues that are known in closed form or computed."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

from stqmle.linalg.logdet import SparseLogDet
from stqmle.linalg.weight_matrix import WeightMatrix


def grid(rows, columns, queen=False):
    paths = [sp.diags([1.0, 1.0], [-1, 1], shape=(n, n)) for n in (rows, columns)]
    a, b = (2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1)) for n in (rows, columns))
    matrix, values = sp.kronsum(paths[1], paths[0]), np.add.outer(a, b)
    if queen:
        matrix, values = matrix + sp.kron(*paths), values + np.outer(a, b)
    matrix = sp.csr_array(matrix)
    matrix.eliminate_zeros()
    return WeightMatrix(matrix, matrix), values.ravel()


def nearest(n, symmetric):
    points = np.random.default_rng(0).random((n, 2))
    near = KDTree(points).query(points, 5)[1][:, 1:]
    matrix = sp.csr_array((np.ones(near.size), (np.arange(n).repeat(4), near.ravel())), (n, n))
    if not symmetric:
        return WeightMatrix(matrix, None), np.linalg.eigvals(matrix.toarray())
    matrix = sp.csr_array(matrix + matrix.T)
    return WeightMatrix(matrix, matrix), np.linalg.eigvalsh(matrix.toarray())


def cliques():
    matrix = sp.csr_array(sp.block_diag([np.ones((n, n)) - np.eye(n) for n in (150, 200, 251)]))
    matrix.eliminate_zeros()
    return WeightMatrix(matrix, matrix), np.linalg.eigvalsh(matrix.toarray())


GRAPHS = {
    "rook": lambda: grid(90, 110),
    "queen": lambda: grid(60, 50, queen=True),
    "irregular": lambda: nearest(900, True),
    "directed": lambda: nearest(600, False),
    "cliques": cliques,
}


@pytest.mark.parametrize("name", GRAPHS)
def test_values_and_derivatives_up_to_the_boundary(name):
    space, values = GRAPHS[name]()
    low = -values.real.max() if name == "directed" else values.min()
    for share in (-0.999, -0.5, 0.01, 0.15, 0.6, 0.95, 0.9975, 0.99999):
        c = share / values.real.max() if share > 0 else -share / low
        logdet = SparseLogDet(space)
        logdet.widen([c])
        for order in range(3):
            logdet.learn([c], order)
        value, slope, curvature = logdet.spectrum.logdet(c)
        ratio = values / (1 - c * values)
        bend = (ratio**2).sum().real
        assert_allclose(value, np.log1p(-c * values).sum().real, rtol=0, atol=1e-8)
        assert abs(slope + ratio.sum().real) < 1e-5 * np.sqrt(bend)  # in standard errors
        assert_allclose(curvature, -bend, rtol=1e-6 if share < 0.9999 else 1e-4)
        assert logdet.factorisations <= (4 if abs(share) < 0.7 else 10)


@pytest.mark.parametrize("name", ["rook", "queen", "irregular", "cliques"])
def test_the_ends_are_refined_to_the_extreme_eigenvalues(name):
    space, values = GRAPHS[name]()
    logdet = SparseLogDet(space)
    assert logdet.spectrum.ends[0] <= values.min() + 1e-9
    assert logdet.spectrum.ends[1] >= values.max() - 1e-9
    assert logdet.widen([-1.0, 1.0])
    assert_allclose(logdet.spectrum.ends, (values.min(), values.max()), rtol=1e-10)
    assert not logdet.widen([-1.0, 1.0])
