import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from stqmle.errors import DataError, StqmleWarning, WeightsError
from stqmle.weights import Weights
from tests.panel.helpers import assert_same, build, dense, links

FORMULA = "lst ~ year * g + rain"


@pytest.fixture
def clean(frame):
    return build(FORMULA, frame)


def test_neighbours_are_the_adjacent_cells(frame, clean):
    apart = np.abs(clean.layout.coords[:, None] - clean.layout.coords)
    assert_array_equal(links(clean).toarray(), apart.sum(axis=2) == 1)
    assert_array_equal(links(build(FORMULA, frame, W="queen")).toarray(), apart.max(axis=2) == 1)
    assert clean.layout.units.tolist() == list(zip(frame["x"][:12], frame["y"][:12], strict=True))
    assert clean.keep is None


@pytest.mark.parametrize("seed", range(3))
def test_row_order_and_labels_do_not_matter(frame, clean, seed):
    names = np.random.default_rng(seed).permutation([f"é{n}" for n in range(12)])
    data = frame.assign(id=names[frame["id"] - 100]).sample(frac=1, random_state=seed)
    assert_same(build(FORMULA, data), clean)
    panel = build(FORMULA, data, unit="id")
    assert_same(panel, clean)
    assert panel.layout.units.tolist() == names.tolist()


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f.astype({"id": str}),
        lambda f: f.astype({"id": "Int16"}),
        lambda f: f.astype({"id": float}),
        lambda f: f.assign(id=f["id"].map("{:05}".format)),
        lambda f: f.assign(id=pd.Categorical(f["id"], categories=range(130, 90, -1))),
        lambda f: f.set_index(["id", "year"]),
        lambda f: f.set_index("id", drop=False),
        lambda f: f.set_axis([7] * len(f)),
    ],
)
def test_forms_of_unit_join_w_by_label(frame, clean, change):
    weights = Weights(clean.weights.matrix, np.arange(100, 112))
    data = change(frame.sample(frac=1, random_state=0))
    panel = build(FORMULA, data, unit="id", coords=None, W=weights)
    assert_same(panel, clean)
    assert panel.rows.index.equals(data.index)
    assert_array_equal(panel.layout.locate_units(data), panel.rows.cell % 12)
    assert_array_equal(panel.layout.locate_units(frame), frame["id"] - 100)


def test_units_follow_the_order_of_w(frame, clean):
    order = np.random.default_rng(0).permutation(12)
    weights = Weights(clean.weights.matrix[order][:, order], order + 100)
    panel = build(FORMULA, frame, unit="id", W=weights)
    assert panel.weights.cache is weights.cache and panel.weights.ids.equals(weights.ids)
    assert panel.layout.units.tolist() == (order + 100).tolist()
    assert_array_equal(panel.layout.coords, clean.layout.coords[order])
    assert_array_equal(dense(panel.terms)[0][panel.rows.cell], frame["lst"])


def test_w_can_be_labelled_by_coordinates(frame, clean):
    assert_same(build(FORMULA, frame.iloc[::-1], W=clean.weights), clean)


def test_a_larger_w_is_kept_whole_and_a_smaller_one_refused(frame, clean):
    weights = Weights(clean.weights.matrix, np.arange(100, 112))
    fewer = frame[frame["id"] != 103]
    with pytest.warns(StqmleWarning):
        panel = build(FORMULA, fewer, unit="id", W=weights)
    assert_same(panel, build(FORMULA, fewer))
    assert 3 not in panel.keep and panel.n_dropped_units == 0
    with pytest.raises(WeightsError, match="111"):
        build(FORMULA, frame, unit="id", W=weights.subset(np.arange(11)))


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f.assign(x=(f["x"] / 120 - 97.3).astype("float32"), y=(f["y"] / 24).round(4)),
        lambda f: f.assign(x=1.37e6 + 926.625 * f["x"], y=2.3e6 + 500 * f["y"]),
        lambda f: f.astype({"x": "uint8", "y": "Int64"}),
        lambda f: f.astype({"x": str, "y": "category"}),
        lambda f: f.set_index(["x", "y", "year"]),
    ],
)
def test_forms_of_coordinates(frame, clean, change):
    panel = build(FORMULA, change(frame))
    assert_same(panel, clean)
    assert_array_equal(panel.layout.locate_units(change(frame)), frame["id"] - 100)


def test_wrap_joins_the_ends(frame):
    panel = build(FORMULA, frame.assign(x=90.0 * frame["x"]), wrap=True)
    assert links(panel)[0, 9] == 1


def test_a_unit_has_one_location(frame):
    frame.loc[17, "x"] = 9
    with pytest.raises(DataError, match="'x' changes between the rows of units 105"):
        build(FORMULA, frame, unit="id")


def test_new_rows_find_their_units(frame):
    frame = frame.assign(x=frame["x"] / 120 - 97.3)
    layout = build(FORMULA, frame, unit="id").layout
    rounded = frame.drop(columns="id").astype({"x": "float32"})
    assert_array_equal(layout.locate_units(rounded), frame["id"] - 100)
    with pytest.raises(DataError, match="not fitted on: 999"):
        layout.locate_units({"id": [101, 999]})
    between = {"x": [-97.3, -97.3], "y": [1, 1.4]}
    with pytest.raises(DataError, match=r"not fitted on: \(-97.3, 1.4\)"):
        layout.locate_units(between)
    assert layout.locate_units(between, strict=False).tolist() == [1, -1]
    with pytest.raises(DataError, match="unit 'id' is not in the data"):
        layout.locate_units({"year": [2001]})
