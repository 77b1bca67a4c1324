"""Every way of serving a design and its products, against the written-out matrix."""

import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_limits

from stqmle.design import basis, matrix, products
from stqmle.design.products import Grams, summed
from stqmle.design.terms import ArrayCells
from tests.cases import fit_of, make_case

N, T = 14, 40
S, R = np.array([1.0, -0.2]), np.array([0.4, 0.1])
FORMULAS = ["y ~ x + I(x * z) + year * C(group)", "y ~ C(year) + x + z", "y ~ C(group):x + year"]
# The limits that make this small panel take the paths of a large one.
LARGE = [
    (basis, "FEW_UNITS", 0),
    (matrix, "THREADED_UNITS", 0),
    (matrix, "BLOCK_NUMBERS", 0),
    (matrix, "COMPRESSION_RATIO", 1000),
    (products, "BATCH", 1),
    (products, "MOST_CACHED", 0),
]
LONG = [(matrix, "BLOCK_NUMBERS", 400), (products, "BATCH", 3000)]


def set_limits(monkeypatch, limits):
    for each in limits:
        monkeypatch.setattr(*each)


@pytest.mark.parametrize("limits", [[], LARGE, LONG], ids=["small", "large", "long"])
@pytest.mark.parametrize("formula", FORMULAS)
def test_rows_and_products_are_those_of_the_written_out_design(monkeypatch, formula, limits):
    set_limits(monkeypatch, limits)
    case = make_case(N, T, directed=True)
    problem = case.model(formula, initial="conditional").data.problem
    design, w = problem.raw, problem.W.matrix
    ids = case.model("y ~ 1", initial="conditional").panel.layout.units
    place = case.ordered["id"][:N].tolist().index
    columns = case.design(formula)[: N * T].assign(y=case.ordered["y"])[[*problem.terms.names, "y"]]
    z = columns.to_numpy().reshape(T, N, -1)[:, [place(each) for each in ids]]

    assert_allclose(design.to_array(), z, atol=1e-10)
    right, some = np.cos(np.arange(z.shape[2])), np.array([1, 4, 9])
    assert_allclose(design.times_matrix(right).to_array(), z @ right, atol=1e-10)
    assert_allclose(design.cut(some).to_array(), z[:, some], atol=1e-10)

    ahead, behind = ((c[0] * np.eye(N) + c[1] * w.toarray()) @ z for c in (S, R))
    multiples = 1 + np.sin(np.arange(2 * T).reshape(T, 2)) / 2  # as uneven dates have
    a, b = multiples.T[:, :, None, None]
    rows = np.concatenate([ahead[:1], a[1:] * ahead[1:] - b[1:] * behind[:-1]])
    filtered = rows.swapaxes(1, 2) @ rows
    filtered[0] -= b[0] ** 2 * behind[0].T @ behind[0]
    for _ in range(2):  # in a pass of their own, and then from what an earlier one left
        for filtering, expected in ((None, z.swapaxes(1, 2) @ z), ((w, S, R, multiples), filtered)):
            found = [each.dense() for each in products.period_grams(design, filtering)]
            assert_allclose(np.concatenate(found), expected, atol=1e-7)
        totals = products.BasisProducts(design, w)
    (lag,) = totals.matrices(products.LAG, np.outer(R, S)[None])
    expected = np.einsum("tia,tib->ab", behind[:-1], ahead[1:])
    assert_allclose(design.coefficients.T @ lag @ design.coefficients, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "gaps", "options"),
    [
        (FORMULAS[0], "period", {"unit_effects": True}),
        (FORMULAS[0], "cells", {"dependence": "spatial"}),
        ("y ~ C(year) + x", None, {"unit_effects": True}),
        ("y ~ x + z", None, {"time_effects": True}),
    ],
)
def test_the_checks_do_not_depend_on_how_periods_are_served(monkeypatch, formula, gaps, options):
    case = make_case(N, T, gaps=gaps)

    def figures():
        results = case.model(formula, **options).fit()
        checks = results.diagnostics()
        found = results.params, checks.to_frame()["value"], checks.se_ratios, checks.concentrations
        return np.concatenate([*found, [results.rsquared]])

    expected = figures()
    for limits in (LONG, LARGE):
        set_limits(monkeypatch, limits)
        assert_allclose(figures(), expected, rtol=1e-5, atol=1e-7)


def test_shares_with_period_dummies_are_those_of_the_weights():
    """Without dependence an estimate's weights are the rows of the pseudo-inverse."""
    case, formula = make_case(N, 60), "y ~ C(year) + x"
    x = case.design(formula)[: N * 60].iloc[:, :-4].assign(x=case.ordered["x"])
    shares = np.square(np.linalg.pinv(x)).reshape(-1, 60, N).sum(axis=1)
    found = case.model(formula, dependence="none").fit().diagnostics().concentrations
    assert_allclose(found[x.columns], shares.max(axis=1) / shares.sum(axis=1))


def test_the_jackknife_with_time_effects_is_that_of_leaving_each_period_out():
    case = make_case(N, T)
    results = case.model("y ~ x", dependence="none", time_effects=True).fit(cov_type="cluster")
    x, y = (case.ordered[name].to_numpy().reshape(T, N) for name in "xy")
    x = x - x.mean(axis=1, keepdims=True)
    xy, xx = (x * y).sum(axis=1), (x * x).sum(axis=1)
    changes = (xy.sum() - xy) / (xx.sum() - xx) - xy.sum() / xx.sum()
    assert_allclose(results.bse["x"], np.sqrt((1 - 1 / T) * changes @ changes))


def test_the_jackknife_makes_no_pass_of_its_own(monkeypatch):
    results = make_case(N, T).model().fit()
    monkeypatch.delattr(ArrayCells, "sweep")
    grams = products.period_grams(fit_of(results).standardised)
    assert sum(map(len, grams)) == T


@pytest.mark.parametrize("starts", [[0, 1, 2, 3, 4, 5, 6], [1, 2, 6], [0, 5], [3]])
@pytest.mark.parametrize("length", [1, 2, 3, 7])
def test_clusters_are_summed_across_stacks(starts, length):
    each = np.random.default_rng(0).normal(size=(7, 2, 2))
    stacks = [Grams(each[at : at + length]) for at in range(0, 7, length)]
    found = [grams.dense() for grams in summed(stacks, np.array(starts), 7)]
    assert_allclose(np.concatenate(found), np.add.reduceat(each, starts))


def test_a_second_thread_obeys_the_limit_on_blas_and_changes_no_digit(monkeypatch):
    set_limits(monkeypatch, LARGE)
    case, moments, threads, read = make_case(N, T), {}, set(), ArrayCells.period

    def watched_read(*arguments, **keywords):
        threads.add(threading.current_thread())
        return read(*arguments, **keywords)

    monkeypatch.setattr(ArrayCells, "period", watched_read)
    for limit in (1, 2):
        threads.clear()
        with threadpool_limits(limit):
            moments[limit] = case.model().data.problem.likelihood.complete.moments
        other_threads = threads - {threading.current_thread()}
        assert threads and bool(other_threads) == (limit == 2)
    assert_array_equal(moments[1], moments[2])
