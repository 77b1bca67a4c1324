"""Inputs that are paired by position although their labels say otherwise."""

import pandas as pd
import pytest

from stqmle import StqmleWarning, Weights

PLACES = pd.DataFrame({"x": [0, 1, 2, 3], "y": [0, 0, 1, 1]}, index=list("dacb"))
BUILDERS = [
    lambda x, y, ids: Weights.from_lattice(x, y, ids=ids),
    lambda x, y, ids: Weights.from_knn(x, y, 1, ids=ids),
    lambda x, y, ids: Weights.from_distance_band(x, y, 1, ids=ids),
]


@pytest.mark.parametrize("build", BUILDERS)
def test_coordinates_in_other_orders(build):
    assert build(PLACES.x, PLACES.y, PLACES.index).ids.tolist() == list("dacb")
    with pytest.warns(StqmleWarning, match="x and y have different indexes"):
        build(PLACES.x, PLACES.y.sort_index(), PLACES.index)
    with pytest.warns(StqmleWarning, match="ids in another order"):
        build(PLACES.x, PLACES.y, list("abcd"))


def test_groups_in_another_order():
    with pytest.warns(StqmleWarning, match="ids in another order"):
        Weights.from_groups(PLACES.y, list("abcd"))


@pytest.mark.parametrize(("name", "values"), [("since", 1995), ("edge_id", [7, 9]), ("dist_km", 3)])
def test_a_third_column_that_is_no_weight(name, values):
    edges = pd.DataFrame({"from": ["a", "b"], "to": ["b", "c"], name: values})
    with pytest.warns(StqmleWarning, match="does not look like weights"):
        Weights.from_edges(edges)
    assert Weights.from_edges(edges.rename(columns={name: "weight"})).n_links == 4
