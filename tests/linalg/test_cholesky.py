import sys
import types

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from threadpoolctl import ThreadpoolController

import stqmle
from stqmle.linalg import cholesky
from stqmle.linalg import cholesky as factor
from stqmle.linalg.cholesky import precision_sampler
from stqmle.linalg.inverse import inverse_diagonal
from tests.cases import make_case
from tests.linalg.test_logdet import grid, nearest


@pytest.fixture(params=[factor.Cholmod, factor.SuperLU])
def factoriser(request):
    if request.param is factor.Cholmod:
        pytest.importorskip("sksparse.cholmod")
    return request.param


@pytest.fixture
def fresh_choice(monkeypatch):
    """Forget which backend works, before and after the test."""
    monkeypatch.delenv("STQMLE_BACKEND", raising=False)
    caches = factor._cholmod_works, factor.hint_once
    for each in caches:
        each.cache_clear()
    yield
    for each in caches:
        each.cache_clear()


def shifted(space, c):
    return sp.csc_array(sp.identity(space.size) - c * space.matrix)


def test_factor_solves_and_inverts(factoriser):
    matrix = shifted(nearest(300, True)[0], 0.08)
    found, inverse = factoriser(matrix).factor(matrix), np.linalg.inv(matrix.toarray())
    assert_allclose(found.logdet, np.linalg.slogdet(matrix.toarray())[1])
    assert_allclose(found.solve(np.eye(300)), inverse, atol=1e-12)
    assert_allclose(inverse_diagonal(found), inverse.diagonal(), rtol=1e-12)
    root = precision_sampler(found)(np.eye(300))
    assert_allclose(root @ root.T, inverse, atol=1e-12)


@pytest.mark.filterwarnings("error")
def test_rows_of_very_different_size_are_solved_without_a_warning(factoriser):
    matrix = sp.csc_array(shifted(grid(9, 8)[0], 0.2) + sp.diags(1e20 * (np.arange(72) < 30)))
    found, right = factoriser(matrix).factor(matrix), np.arange(1.0, 73)
    right.flags.writeable = False
    assert_allclose(matrix @ found.solve(right), right)
    if found.half:
        order, forward = found.half()
        assert_allclose(found.lower()[1] @ forward(right[order]), right[order])


def test_stored_zeros_keep_their_place_in_the_analysis(factoriser):
    matrix = shifted(grid(9, 8)[0], 0.2)
    thinned = matrix.copy()
    thinned.data[thinned.data < 0] = 0.0
    analysed = factoriser(thinned)
    assert_allclose(analysed.factor(matrix).logdet, np.linalg.slogdet(matrix.toarray())[1])
    assert_allclose(inverse_diagonal(analysed.factor(thinned)), 1.0)


def test_cholmod_leaves_the_threads_of_other_libraries_as_they_were():
    pytest.importorskip("sksparse.cholmod")

    def settings():
        pools = ThreadpoolController()
        openmp = pools.select(user_api="openmp").lib_controllers
        return pools.info(), [pool.dynlib.omp_get_max_active_levels() for pool in openmp]

    before, matrix = settings(), shifted(grid(9, 8)[0], 0.3)
    with pytest.raises(np.linalg.LinAlgError):
        factor.Cholmod(matrix).factor(matrix)
    assert settings() == before


@pytest.mark.parametrize("c", [1e-30, 1e-3, -0.2, 0.25])
def test_the_determinant_alone_is_that_of_the_eigenvalues(factoriser, c):
    space, values = grid(9, 8)
    matrix = shifted(space, c)
    assert_allclose(factoriser(matrix).logdet(matrix), np.log1p(-c * values).sum(), 1e-13, 1e-14)
    with pytest.raises(np.linalg.LinAlgError):
        factoriser(matrix).logdet(shifted(space, 0.3))


def test_an_indefinite_matrix_raises(factoriser):
    matrix = shifted(grid(9, 8)[0], 0.3)
    with pytest.raises(np.linalg.LinAlgError):
        factoriser(matrix).factor(matrix)


def test_factor_size_is_estimated_within_a_small_multiple(factoriser):
    links = sp.random(2000, 2000, 0.002, random_state=0)
    matrix = sp.csc_array(links + links.T + 50 * sp.identity(2000))
    analysed = factoriser(matrix)
    entries = np.count_nonzero(analysed.factor(matrix).lower()[1].data)
    assert entries / 3 < cholesky.exceeds(matrix, analysed.order, 1000) < 1.2 * entries
    assert cholesky.exceeds(matrix, analysed.order, 2 * entries) is None


def test_a_factor_beyond_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr("stqmle.linalg.weight_matrix.EIGENVALUE_SIZE", 0)
    monkeypatch.setattr(stqmle.limits, "MAX_FACTOR_ENTRIES", 10)
    with pytest.raises(stqmle.LimitError, match="MAX_FACTOR_ENTRIES"):
        make_case(n=40).model().fit()


def test_without_scikit_sparse_large_problems_get_one_hint(fresh_choice, monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", None)
    assert factor.backend(1000) is factor.SuperLU
    with pytest.warns(stqmle.StqmleWarning, match="extra 'cholmod'"):
        factor.backend(100_000)
    assert factor.backend(100_000) is factor.SuperLU
    monkeypatch.setenv("STQMLE_BACKEND", "cholmod")
    with pytest.raises(stqmle.InputError, match="not usable"):
        factor.backend()


class FactorOfVersion5:
    """The calls of scikit-sparse 0.5's CholeskyFactor that are used, on dense arithmetic."""

    def __init__(self, A, *, lower=True, order="default", sym_kind=None, supernodal_mode=None):
        assert isinstance(A, sp.csc_array) and supernodal_mode == "supernodal"
        self.pattern = A

    def copy(self):
        return type(self)(self.pattern, supernodal_mode="supernodal")

    def factorize(self, A, ldl=None, beta=0.0):
        assert np.array_equal(A.indices, self.pattern.indices)
        self.root = np.linalg.cholesky(A.toarray())

    def get_perm(self):
        return np.arange(self.pattern.shape[0])

    def get_factor(self, kind=None, lower=None):
        return sp.csc_array(self.root)

    def solve(self, b):
        return np.linalg.solve(self.root @ self.root.T, b)

    def logdet(self):
        return 2 * np.log(self.root.diagonal()).sum()


def install(monkeypatch, factor_class):
    module = types.SimpleNamespace(
        CholeskyFactor=factor_class, CholmodNotPositiveDefiniteError=np.linalg.LinAlgError
    )
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", module)


def test_the_renamed_interface_gives_the_same_fit(fresh_choice, monkeypatch):
    case = make_case(gaps="cells")
    expected = case.model().fit()
    filled = expected.fill_gaps()
    factor._cholmod_works.cache_clear()
    install(monkeypatch, FactorOfVersion5)
    monkeypatch.setattr("stqmle.linalg.weight_matrix.EIGENVALUE_SIZE", 0)
    found = case.model().fit()
    assert found.backend == "CHOLMOD"
    assert_allclose(found.params, expected.params, atol=1e-7)
    assert_allclose(found.fill_gaps()["mean_se"], filled["mean_se"], atol=1e-7)


def test_a_build_that_answers_wrongly_is_not_used(fresh_choice, monkeypatch):
    install(monkeypatch, type("Broken", (FactorOfVersion5,), {"logdet": lambda self: 0.0}))
    with pytest.warns(stqmle.StqmleWarning, match="wrong answer"):
        assert factor.backend() is factor.SuperLU


@pytest.mark.parametrize(
    "source",
    [
        "raise ValueError('numpy.dtype size changed')",
        "raise ImportError('libcholmod.so.3: cannot open shared object file')",
        "import a_dependency_that_is_absent",
    ],
)
def test_a_build_that_does_not_load_is_named_once(fresh_choice, monkeypatch, tmp_path, source):
    (tmp_path / "cholmod.py").write_text(source)
    package = types.ModuleType("sksparse")
    package.__path__ = [str(tmp_path)]
    monkeypatch.setitem(sys.modules, "sksparse", package)
    monkeypatch.delitem(sys.modules, "sksparse.cholmod", raising=False)
    with pytest.warns(stqmle.StqmleWarning, match="failed its check .*Error"):
        assert factor.backend() is factor.SuperLU
    assert factor.backend() is factor.SuperLU
