import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import stqmle
from stqmle import Weights, WeightsError

ROW, COLUMN = np.nonzero((np.random.default_rng(0).random((30, 40)) < 0.8) & (np.arange(40) != 7))
APART = np.abs(ROW - ROW[:, None]), np.abs(COLUMN - COLUMN[:, None])
JITTER = np.random.default_rng(1).normal(size=len(ROW))
POINTS = np.random.default_rng(2).random((2, 80)) * [[40], [30]] + [[160], [40]]

COORDINATES = {
    "indices": (COLUMN, ROW),
    "int8": ((6 * COLUMN - 120).astype(np.int8), ROW.astype(np.uint8)),
    "float32 degrees": ((-124.7 + COLUMN / 24).astype("f4"), (49.3 - ROW / 24).astype("f4")),
    "rounded degrees": ((-124.7 + COLUMN / 24).round(2), (49.3 - ROW / 120).round(3)),
    "metres": (-6.4e6 + 926.625433 * COLUMN, 4.8e6 - 926.625433 * ROW),
    "whole metres": ((926.625 * COLUMN).round(), 5e6 + ROW),
    "unequal steps": (0.625 * COLUMN, -0.5 * ROW),
    "noisy last digits": (10 + 0.1 * COLUMN + 1e-9 * JITTER, 45 + 0.1 * ROW + 1e-6 * JITTER),
}


@pytest.mark.parametrize("form", COORDINATES)
def test_lattices_with_holes_and_an_empty_column(form):
    rook, queen = (Weights.from_lattice(*COORDINATES[form], kind) for kind in ("rook", "queen"))
    assert_array_equal(rook.matrix.toarray(), APART[0] + APART[1] == 1)
    assert_array_equal(queen.matrix.toarray(), np.maximum(*APART) == 1)


@pytest.mark.parametrize("start", [0, -177.5])
def test_longitudes_wrap_round_only_if_asked(start):
    row, column = np.divmod(np.arange(3 * 72), 72)
    across = np.abs(column - column[:, None])
    for wrap, apart in ((False, across), (True, np.minimum(across, 72 - across))):
        found = Weights.from_lattice(start + 5.0 * column, 5.0 * row, wrap=wrap)
        assert_array_equal(found.matrix.toarray(), apart + np.abs(row - row[:, None]) == 1)


def test_a_region_across_the_zero_meridian():
    found = Weights.from_lattice([358.5, 359.5, 0.5, 1.5], [0, 0, 0, 0], wrap=True)
    assert found.cardinalities.tolist() == [1, 2, 2, 1]


@pytest.mark.parametrize(
    ("x", "y", "wrap", "message"),
    [
        (*POINTS, False, "not a lattice.*from_knn"),
        (*POINTS.round(1), False, "not a lattice.*from_distance_band"),
        (COLUMN + 0.5 * (ROW % 2), ROW, False, "not a lattice"),
        (COLUMN + 0.013 * ROW, ROW, False, "not a lattice"),
        ([0, 1, np.nan], [0, 0, 0], False, "not finite"),
        ([0, 1], [0], False, "one value for each unit"),
        (np.arange(0, 361, 30), np.zeros(13), True, "same cell"),
        (1000.0 * COLUMN, ROW, True, "longitudes in degrees"),
    ],
)
def test_what_is_no_lattice(x, y, wrap, message):
    with pytest.raises(WeightsError, match=message):
        Weights.from_lattice(x, y, wrap=wrap)


def test_real_coordinates(shared_data):
    cells = np.load(shared_data / "conus" / "conus_prism_8km.npz")
    weights = Weights.from_lattice(cells["lon"], cells["lat"])
    assert (weights.n_links, len(weights.islands)) == (2 * 234_030, 12)
    pixels = pd.read_csv(shared_data / "buffalo" / "buffalo_lst_annual_long.csv.gz").query(
        "year == 2001"
    )
    with pytest.raises(WeightsError, match="not a lattice"):  # a sinusoidal grid, in degrees
        Weights.from_lattice(pixels["lon"], pixels["lat"])


def test_great_circles_cross_the_date_line():
    lon, lat = np.radians(POINTS)
    haversine = np.sin((lat - lat[:, None]) / 2) ** 2
    haversine += np.cos(lat) * np.cos(lat[:, None]) * np.sin((lon - lon[:, None]) / 2) ** 2
    km = 2 * 6371 * np.arcsin(np.sqrt(haversine)) + np.diag(np.full(80, np.inf))
    x = (POINTS[0] + 180) % 360 - 180
    band = Weights.from_distance_band(x, POINTS[1], 500, metric="great_circle", power=1)
    assert_allclose(band.matrix.toarray(), (km <= 500) / km, rtol=1e-9)
    nearest = Weights.from_knn(x, POINTS[1], 3, metric="great_circle", symmetric=False)
    assert_array_equal(nearest.matrix.toarray(), km <= np.sort(km)[:, [2]])
    with pytest.raises(WeightsError, match="Swap them"):
        Weights.from_knn(*POINTS[::-1], 3, metric="great_circle")


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning", "ignore:divide")
def test_builders_equal_libpysals():
    libpysal, geopandas = pytest.importorskip("libpysal"), pytest.importorskip("geopandas")
    theirs, groups = libpysal.weights, np.arange(80) % 7
    states = geopandas.read_file(libpysal.examples.get_path("us48.shp"))
    pairs = [
        (Weights.from_lattice(*np.divmod(range(30), 6), ids=range(30)), theirs.lat2W(5, 6)),
        (Weights.from_lattice(*np.divmod(range(30), 6), "queen"), theirs.lat2W(5, 6, rook=False)),
        (Weights.from_distance_band(*POINTS, 5), theirs.DistanceBand(POINTS.T, 5)),
        (
            Weights.from_distance_band(*POINTS, 5, power=2),
            theirs.DistanceBand(POINTS.T, 5, alpha=-2, binary=False),
        ),
        (Weights.from_knn(*POINTS, 4, symmetric=False), theirs.KNN(POINTS.T, 4)),
        (Weights.from_groups(groups, range(80)), theirs.block_weights(groups)),
        (
            Weights.from_polygons(states, ids="STATE_NAME"),
            theirs.Queen.from_dataframe(states, use_index=False),
        ),
        (
            Weights.from_polygons(states, "rook"),
            theirs.Rook.from_dataframe(states, use_index=False),
        ),
    ]
    for ours, expected in pairs:
        order = np.argsort(expected.id_order)
        assert_allclose(ours.matrix.toarray(), expected.full()[0][np.ix_(order, order)], rtol=1e-12)
    directed = pairs[4][1].full()[0]
    assert_array_equal(
        Weights.from_knn(*POINTS, 4).matrix.toarray(), np.maximum(directed, directed.T)
    )


@pytest.mark.parametrize(
    "build",
    [
        lambda: Weights.from_distance_band(*POINTS, 100),
        lambda: Weights.from_knn(*POINTS, 20),
        lambda: Weights.from_groups(np.zeros(80), range(80)),
        lambda: Weights(1 - np.eye(80), range(80)),
    ],
)
def test_too_many_links_are_refused(build, monkeypatch):
    monkeypatch.setattr(stqmle.limits, "MAX_LINKS", 1000)
    with pytest.raises(stqmle.LimitError, match="MAX_LINKS"):
        build()


def test_pickling_keeps_all_but_the_cache():
    weights = Weights.from_lattice(COLUMN, ROW)
    weights.cache["known"] = 1
    loaded = pickle.loads(pickle.dumps(weights))
    assert loaded.ids.equals(weights.ids) and not (loaded.matrix != weights.matrix).nnz
    assert repr(loaded) == repr(weights) and loaded.cache == {}
    assert_array_equal(loaded.grid, weights.grid)
