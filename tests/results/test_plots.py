import numpy as np
import pytest
from numpy.testing import assert_allclose

import stqmle
from tests.cases import make_case, on_lattice, simulated_lattice

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("agg")
plt = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def frame():
    found = simulated_lattice(8, 6, [0.1, 0.4, 0.0]).query("r < 6 and r + c > 0")
    return found.assign(zone=found["c"] // 3).sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def results(frame):
    return on_lattice(frame, "y ~ t * C(zone) + z").fit()


def drawn(figure):
    return figure.axes[0].images[0].get_array().filled(np.nan)


def grid(frame, values, t):
    return frame.assign(v=values).query(f"t == {t}").pivot(index="r", columns="c", values="v")


def test_a_map_shows_each_cell_in_its_place(frame, results):
    figure = results.plot_map("observed", 2)
    ax = figure.axes[0]
    assert_allclose(drawn(figure), grid(frame, frame["y"], 2))
    assert (ax.get_xlabel(), ax.get_title(), ax.images[0].colorbar.ax.get_ylabel()) == (
        "c",
        "2",
        "y",
    )
    assert ax.get_ylim() == (5.5, -0.5) and ax.get_aspect() == 1


def test_changes_and_residuals_are_centred_on_zero(frame, results):
    change = grid(frame, results.fittedvalues, 5) - grid(frame, results.fittedvalues, 0)
    _, ax = plt.subplots()
    assert results.plot_map("fitted", since=0, ax=ax) is ax.figure
    assert_allclose(drawn(ax.figure), change)
    for image in (ax.images[0], results.plot_map().axes[0].images[0]):
        assert image.get_clim()[0] == -image.get_clim()[1]


def test_forecasts_units_and_groups(frame, results):
    future = frame.query("t == 5").assign(t=6)
    figure = results.plot_map("forecast", newdata=future)
    assert_allclose(drawn(figure), grid(future, results.forecast(future), 6))
    assert figure.axes[0].get_title() == "6"
    assert_allclose(
        drawn(results.plot_map(future.set_index(["r", "c"])["z"])), grid(frame, frame["z"], 5)
    )
    slopes = results.group_slopes("t")["coef"]
    assert_allclose(drawn(results.plot_groups(slopes)), grid(frame, frame["zone"].map(slopes), 0))


def test_irregular_units_are_points_with_the_aspect_of_their_latitude():
    income = stqmle.datasets.load_us_income().query("year > 1999")
    keys = {"unit": "state", "coords": ("lat", "lon"), "W": stqmle.datasets.load_us_contiguity()}
    results = stqmle.qmle("np.log(income) ~ year", income, time="year", **keys).fit()
    ax = results.plot_map("observed").axes[0]
    west = np.argmin(ax.collections[0].get_offsets()[:, 0])
    assert_allclose(
        ax.collections[0].get_array()[west],
        np.log(income.query("state == 'Oregon'")["income"].iloc[-1]),
    )
    assert 1.2 < ax.get_aspect() < 1.3


def test_coefficients_are_marked_by_their_adjusted_p_values(results):
    _, significant, rest = results.plot_coefficients().axes[0].lines
    assert_allclose(significant.get_xdata(), results.beta[results.pvalues_fdr < 0.05])
    assert_allclose(rest.get_xdata(), results.beta[results.pvalues_fdr >= 0.05])
    slopes = results.group_slopes("t")
    labels = results.plot_coefficients(slopes).axes[0].get_yticklabels()
    assert [int(each.get_text()) for each in labels] == list(
        slopes["coef"].sort_values().index[::-1]
    )


def test_the_diagnostics_panel(results):
    _, variances, _ = results.plot_diagnostics().axes
    expected = results.diagnostics().variance_by_neighbours["variance"]
    assert_allclose([bar.get_height() for bar in variances.patches], expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.plot_map("residuals"), "Did you mean 'resid'"),
        (lambda r: r.plot_map("forecast"), "needs newdata"),
        (lambda r: r.plot_map(r.resid[:5]), "neither the data's rows nor"),
        (lambda r: r.plot_map(time=40), "nothing to draw"),
        (lambda r: r.plot_groups(r.group_slopes("t")), "a Series by group"),
        (lambda r: make_case().model().fit().plot_map(), "coords="),
    ],
)
def test_bad_plots(results, call, message):
    with pytest.raises(stqmle.InputError, match=message):
        call(results)
