import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.cases import make_case, on_lattice, simulated_lattice

THETA = [0.12, 0.5, -0.06]


def test_the_figures_follow_their_definitions(backend):
    case = make_case(n=40, t=12)
    results = case.model().fit()
    found = results.diagnostics()
    v = results.innovations.sort_index().to_numpy().reshape(12, 40)[1:]
    variance = np.mean(v**2)
    assert_allclose(found.moran, np.sum(v @ case.w * v) / (11 * case.w.sum()) / variance)
    assert_allclose(found.serial, np.mean(v[1:] * v[:-1]) / variance)
    assert_allclose(found.skewness, stats.moment(v, 3, None, center=0) / variance**1.5)
    assert_allclose(found.kurtosis, stats.moment(v, 4, None, center=0) / variance**2 - 3)
    neighbours = np.count_nonzero(case.w, axis=1)
    for count, row in found.variance_by_neighbours.iterrows():
        assert_allclose(row, [np.sum(neighbours == count), np.mean(v[:, neighbours == count] ** 2)])
    clustered = results.get_robustcov_results("cluster")
    assert_allclose(found.se_ratios, (clustered.bse / results.bse)[: len(results.beta)])
    lam, gamma, rho = results.theta
    spatial_coefficients = np.outer(
        [(lam + rho) / (1 - gamma), (lam - rho) / (1 + gamma)], np.linalg.eigvalsh(case.w)
    )
    assert_allclose(found.boundary_distance, 1 - max(abs(gamma), spatial_coefficients.max()))
    assert "Moran" in repr(found) and "<table" in found._repr_html_()


@pytest.mark.parametrize("seed", range(12))
def test_data_from_the_model_draw_no_note(seed):
    side, periods = [(7, 5), (20, 10), (35, 19)][seed % 3]
    frame = simulated_lattice(side, periods, THETA, seed)
    results = on_lattice(frame, "y ~ z + t", unit_effects=seed % 2 == 1).fit()
    assert results.diagnostics().notes == [] and "Try" not in str(results.summary())


def cell_levels(frame, rng):
    return 3 * rng.normal(size=900)[frame["r"] * 30 + frame["c"]]


def noisy_edges(frame, rng):
    return 4 * rng.normal(size=len(frame)) * (frame["r"] % 29 == 0)


def shared_shocks(frame, rng):
    return frame["z"] * rng.normal(size=12)[frame["t"]]


def outliers(frame, rng):
    return 20 * (rng.random(len(frame)) < 0.005)


@pytest.mark.parametrize(
    ("fault", "remedy", "options", "cov_type"),
    [
        (cell_levels, "unit_effects=True", {"unit_effects": True}, "plugin"),
        (noisy_edges, "variance='degree'", {"transform": "row", "variance": "degree"}, "plugin"),
        (shared_shocks, "cov_type='cluster'", {}, "cluster"),
        (outliers, "cov_type='sandwich'", {}, "sandwich"),
    ],
)
def test_each_fault_names_its_remedy_until_it_is_used(fault, remedy, options, cov_type):
    frame = simulated_lattice(30, 12, [0.05, 0.2, 0.0])
    frame["y"] += fault(frame, np.random.default_rng(1))
    assert remedy in on_lattice(frame).fit().summary().extra_txt
    assert remedy not in on_lattice(frame, **options).fit(cov_type).summary().extra_txt


def test_left_out_dependence_is_noticed():
    notes = (
        on_lattice(simulated_lattice(30, 8, THETA), dependence="temporal").fit().diagnostics().notes
    )
    assert any("Moran" in note and "dependence='full'" in note for note in notes)


@pytest.mark.parametrize(
    ("signs", "flagged"), [([-1, 1], ["Excess"]), ([1], ["Skewness", "Excess"])]
)
def test_the_table_flags_what_the_note_reports(signs, flagged):
    frame, rng = simulated_lattice(30, 12, [0.05, 0.2, 0.0]), np.random.default_rng(1)
    frame["y"] += outliers(frame, rng) * np.resize(signs, len(frame)) / 2
    found = on_lattice(frame).fit().diagnostics()
    assert [label.split()[0] for label in found.to_frame().query("flagged").index] == flagged
    assert len(found.notes) == 1 and "far from Gaussian" in found.notes[0]
