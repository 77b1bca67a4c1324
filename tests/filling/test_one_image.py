"""One image against kriging with dense matrices, and the estimates against simulated truth."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import spsolve

import stqmle
from tests.filling.cases import clouds, scores, simulated

A = 1 / (1 + 1e-6)


def lattice_links(rows, columns, queen=False):
    r, c = np.divmod(np.arange(rows * columns), columns)
    down, across = abs(r[:, None] - r), abs(c[:, None] - c)
    return 1.0 * ((np.maximum(down, across) if queen else down + across) == 1)


def covariance(links, regressors, y, b, sigma2):
    """That of the errors and the regressors' effects, as the manual defines them."""
    links = links / links[links > 0].mean()
    degree, identity = links.sum(axis=1), np.eye(len(links))
    W = links / degree[:, None]
    errors = np.linalg.inv(np.diag(degree) @ (identity - A * W) @ (identity - b * W))
    scaled = 5 * np.nanstd(y) * regressors / np.ptp(regressors, axis=0)
    return sigma2 * errors + scaled @ scaled.T


def ordinary_kriging(K, y):
    clear = ~np.isnan(y)
    n = clear.sum()
    equations = np.block([[K[np.ix_(clear, clear)], np.ones((n, 1))], [np.ones(n), 0]])
    right = np.vstack([K[np.ix_(clear, ~clear)], np.ones(len(y) - n)])
    weights = np.linalg.solve(equations, right)
    return y[clear] @ weights[:n], K.diagonal()[~clear] - (weights * right).sum(axis=0)


def restricted_deviance(K, y):
    clear = ~np.isnan(y)
    contrasts = np.diff(np.eye(clear.sum()), axis=0)
    V, z = contrasts @ K[np.ix_(clear, clear)] @ contrasts.T, contrasts @ y[clear]
    return np.linalg.slogdet(V)[1] + z @ np.linalg.solve(V, z)


@pytest.mark.parametrize("columns", [[], ["elevation", "x"]], ids=["constant", "regressors"])
@pytest.mark.parametrize("kind", ["rook", "queen", "weighted"])
def test_fills_and_standard_errors_are_those_of_dense_kriging(kind, columns, backend):
    image = simulated(1, shape=(12, 15)).isel(time=0).to_dataframe().reset_index()
    image["id"], links = image.index, lattice_links(12, 15, kind == "queen")
    places = {"coords": ("x", "y"), "W": kind}
    if kind == "weighted":
        strength = np.random.default_rng(1).uniform(1, 5, links.shape)
        links *= strength + strength.T
        places = {"W": stqmle.Weights(links, image["id"])}
    fit = stqmle.fill(" + ".join(["lst ~ 1", *columns]), image, time=None, unit="id", **places)

    y, X = image["lst"].to_numpy(), image[columns].to_numpy(float)
    b, sigma2 = fit.images[["b", "sigma2"]].iloc[0]
    mean, variance = ordinary_kriging(covariance(links, X, y, b, sigma2), y)
    table = fit.summary_frame().sort_values("id")
    assert_allclose(table["mean"], mean, rtol=0, atol=1e-6)
    assert_allclose(table["mean_se"], fit.self_check["scale"].item() * variance**0.5, rtol=1e-6)
    best = minimize_scalar(
        lambda log: restricted_deviance(covariance(links, X, y, b, np.exp(log)), y),
        (-1, 1),
        tol=1e-5,
    )
    assert_allclose(sigma2, np.exp(best.x), rtol=1e-3)


def test_an_image_of_a_clear_stack_is_dense_kriging_on_the_other_images():
    data = simulated(5, 0, shape=(12, 15))
    data["lst"] = data["truth"].copy()
    data["lst"][2, 3:9, 4:11] = np.nan
    fit = stqmle.fill("lst ~ 1", data, time="time")
    images = data["lst"].values.reshape(5, -1)
    y, others = images[2], np.delete(images - images.mean(axis=1, keepdims=True), 2, axis=0)
    prior_mean = others.mean(axis=0)
    K = covariance(lattice_links(12, 15), others.T[:, :0], y, *fit.images[["b", "sigma2"]].iloc[2])
    K += np.outer(prior_mean, prior_mean) + 0.3 * np.cov(others.T, bias=True)
    mean, variance = ordinary_kriging(K, y - prior_mean)
    table = fit.summary_frame().sort_values(["y", "x"])
    assert_allclose(table["mean"], mean + prior_mean[np.isnan(y)], rtol=0, atol=1e-5)
    assert_allclose(table["mean_se"], fit.self_check["scale"].item() * variance**0.5, rtol=1e-5)


@pytest.mark.parametrize("b", [0.3, 0.9])
def test_an_image_drawn_from_the_model_gives_back_b_and_sigma2(b):
    xr, side, rng = pytest.importorskip("xarray"), 70, np.random.default_rng(0)
    steps = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    edges = sp.vstack([sp.kron(steps, sp.eye_array(side)), sp.kron(sp.eye_array(side), steps)])
    L = sp.csc_array(edges.T @ edges)  # at a = 1, which differs only in the free mean
    degree = L.diagonal()
    Q = b * L @ sp.diags_array(1 / degree) @ L + (1 - b) * L
    noise = b**0.5 * L @ (rng.normal(size=side**2) / degree**0.5)
    noise += (1 - b) ** 0.5 * edges.T @ rng.normal(size=edges.shape[0])  # now of covariance Q
    truth = 2 * spsolve(sp.csc_array(Q + 1e-10 * sp.eye_array(side**2)), noise).reshape(side, side)
    data = xr.Dataset({"truth": (("y", "x"), truth)})
    data["lst"] = data["truth"].where(~clouds(rng, truth.shape, 0.25))
    fit = stqmle.fill("lst ~ 1", data, time=None)
    assert abs(fit.images["b"].item() - b) < 0.2 * (1 - b) + 0.02
    assert_allclose(fit.images["sigma2"], 4, rtol=0.07)
    assert_allclose(fit.self_check["scale"], 1, atol=0.07)
    assert 0.92 < scores(fit, data)[1] < 0.98


def test_a_regressor_lowers_the_error_whatever_its_units_and_twins():
    image = simulated(1).isel(time=0)
    plain, helped = (stqmle.fill(f, image, time=None) for f in ("lst ~ 1", "lst ~ elevation"))
    assert scores(helped, image)[0] < 0.8 * scores(plain, image)[0]
    rescaled = stqmle.fill("I(lst * 1e6) ~ I(5e5 + 1e-3 * elevation) - 1", image, time=None)
    assert_allclose(rescaled.to_xarray().to_array() / 1e6, helped.to_xarray().to_array(), rtol=1e-5)
    twice = stqmle.fill("lst ~ elevation + I(2 * elevation)", image, time=None)
    assert_allclose(twice.to_xarray()["filled"], helped.to_xarray()["filled"], atol=0.1)


def test_a_constant_image_stays_constant_and_one_cell_shows_no_variance():
    image = simulated(1).isel(time=0)
    maps = stqmle.fill("lst ~ elevation", image.assign(lst=0 * image["lst"] + 3), time=None)
    assert_array_equal(maps.summary_frame()[["mean", "mean_se"]].drop_duplicates(), [[3, 0]])
    image["lst"] = image["truth"].where((image["x"] == 2) & (image["y"] == 2))
    fit = stqmle.fill("lst ~ 1", image, time=None)
    table = fit.summary_frame()
    assert (table["mean"] == image["lst"].max().item()).all() and table["mean_se"].isna().all()


def test_islands_do_not_move_the_mainland_and_cloudy_ones_get_the_spread_of_the_image():
    image = simulated(1).isel(time=0)
    mainland = (image["x"] < 14) & (image["y"] >= 0)
    islands = (image["x"] == 16) & (image["y"] % 2 == 0) | (image["x"] > 17) & (image["y"] < 2)
    image["lst"] = image["lst"].where(image["x"] < 18)
    alone, together = (
        stqmle.fill("lst ~ 1", image, time=None, subset=land).to_xarray()
        for land in (mainland, mainland | islands)
    )
    assert abs(alone["filled"] - together["filled"]).max() < 0.05
    assert (together["filled"].notnull() == (mainland | islands)).all()
    spread, cloudy = image["lst"].std().item(), islands & image["lst"].isnull()
    se = together["filled_se"].where(cloudy)
    assert 0.7 * spread < se.min() <= se.max() < 1.5 * spread
    assert abs(together["filled"].where(cloudy) - image["lst"].mean()).max() < 0.2


@pytest.mark.parametrize("gaps", ["chessboard", "strip", "half"])
def test_awkward_gaps_are_filled_within_the_range_of_the_data(gaps):
    image = simulated(1).isel(time=0)
    x, y = image["x"], image["y"]
    clear = {"chessboard": (x + y) % 2 == 0, "strip": y == 3, "half": x < 10}[gaps]
    image["lst"] = image["truth"].where(clear)
    table = stqmle.fill("lst ~ 1", image, time=None).summary_frame()
    assert len(table) == image["lst"].isnull().sum() and (table["mean_se"] > 0).all()
    assert table["mean"].between(image["lst"].min().item() - 1, image["lst"].max().item() + 1).all()


def test_a_transect_without_coordinates_is_filled_between_its_ends():
    frame = pd.DataFrame({"id": range(30), "y": np.arange(30.0)})
    frame.loc[10:14, "y"] = np.nan
    one_way = stqmle.Weights(np.eye(30, k=1), frame["id"])
    fit = stqmle.fill("y ~ 1", frame, time=None, unit="id", W=one_way)
    assert_allclose(fit.summary_frame()["mean"], range(10, 15), atol=0.01)
    assert "interpolation" not in str(fit.summary())
    with pytest.raises(stqmle.WeightsError, match="negative"):
        stqmle.fill(
            "y ~ 1", frame, time=None, unit="id", W=stqmle.Weights(-np.eye(30, k=1), range(30))
        )
