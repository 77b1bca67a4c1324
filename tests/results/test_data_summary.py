"""Telling whether two fits have the same response and the same W."""

import numpy as np
import pandas as pd
import pytest

import stqmle
from stqmle import Weights
from stqmle.results.data_summary import differences

N = 24
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {"t": np.arange(4).repeat(N), "id": np.tile(np.arange(N), 4), "y": RNG.normal(300, 1, 4 * N)}
)
AHEAD = np.roll(np.eye(N), 1, axis=1)
RING, ORDER = AHEAD + AHEAD.T, RNG.permutation(N)


def summarise(matrix=RING, frame=FRAME, name=int, ids=range(N)):
    frame, weights = frame.assign(id=frame["id"].map(name)), Weights(matrix, [*map(name, ids)])
    options = {"time": "t", "unit": "id", "dependence": "separable"}
    return stqmle.qmle("y ~ 1", frame, W=weights, **options).data.facts


@pytest.mark.parametrize("name", [int, float, "{:05}".format, "unit {}".format])
def test_order_spelling_and_rounding_do_not_matter(name):
    frame = FRAME.assign(y=np.exp(np.log(FRAME["y"]))).iloc[::-1]
    other = summarise(RING[np.ix_(ORDER, ORDER)], frame, name, ORDER)
    assert differences(summarise(), other) == []
    assert (other["fingerprints"]["units"] == summarise()["fingerprints"]["units"]) == (
        name(1) != "unit 1"
    )


@pytest.mark.parametrize("name", [int, "unit {}".format])
def test_the_same_shape_on_other_units_is_another_w(name):
    assert differences(summarise(), summarise(ids=ORDER, name=name)) == ["W"]
    assert differences(summarise(), summarise(ids=[1, 0, *range(2, N)], name=name)) == ["W"]
    assert differences(summarise(AHEAD), summarise(AHEAD.T, name=name)) == ["W"]
    assert differences(summarise(), summarise(-RING, name=name)) == ["W"]


def test_units_renamed_among_the_same_labels_are_the_same_data():
    renamed = summarise(name=lambda unit: ORDER[unit])
    assert renamed["fingerprints"]["units"] == summarise()["fingerprints"]["units"]
    assert differences(summarise(), renamed) == []
    assert differences(summarise(AHEAD), summarise(AHEAD.T, name=lambda unit: ORDER[unit])) == ["W"]


def test_series_that_move_to_other_units_of_one_w_are_another_response():
    moved = FRAME.assign(id=ORDER[FRAME["id"]])
    assert differences(summarise(), summarise(frame=moved)) == ["the response"]


def test_the_same_values_in_other_cells_are_another_response():
    swapped = FRAME["y"].to_numpy()[[1, 0, *range(2, 4 * N)]]
    for y in (swapped, -FRAME["y"]):
        assert differences(summarise(), summarise(frame=FRAME.assign(y=y))) == ["the response"]


def test_summaries_without_fingerprints_are_compared_by_their_checksums():
    old = summarise()
    del old["fingerprints"]
    assert differences(old, summarise()) == differences(summarise(), old) == []
    assert differences(old, summarise(2 * RING, FRAME.assign(y=FRAME["y"] + 1))) == [
        "the response",
        "W",
    ]
