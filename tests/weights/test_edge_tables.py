"""Edge lists as they come back from a file."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from stqmle import StqmleWarning, Weights, WeightsError
from stqmle.weights import align

EDGES = pd.DataFrame({"from": [1, 1, 2, 3, 3], "to": [2, 3, 4, 4, 5]})
WEIGHTED = EDGES.assign(weight=[0.5, 1.5, 2, 1, 3])
OTHER_NAMES = EDGES.set_axis(["county", "next"], axis=1)
TOWNS = EDGES.map(lambda number: ["Ayr", "Bath", "Köln", "Diss", "Ely"][number - 1])
LETTERS = EDGES.map(lambda number: "hijkl"[number - 1])


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def assert_links(weights, clean):
    """Assert that the weights are the edges of a table, made mutual."""
    assert set(weights.ids) == {*clean["from"], *clean["to"]}
    expected = np.zeros((weights.n, weights.n))
    where = weights.ids.get_indexer(clean["from"]), weights.ids.get_indexer(clean["to"])
    expected[where] = clean.get("weight", 1)
    assert_array_equal(weights.matrix.toarray(), expected + expected.T)


@pytest.mark.parametrize(
    ("frame", "clean"),
    [
        (read(EDGES.to_csv()), EDGES),
        (read(WEIGHTED.to_csv()), WEIGHTED),
        (read(read(WEIGHTED.to_csv()).to_csv()), WEIGHTED),
        (read(TOWNS.set_axis(["a", "b"], axis=1).to_csv()), TOWNS),
        (WEIGHTED.iloc[:, [2, 0, 1]].rename(columns={"weight": "x"}), WEIGHTED),
        (WEIGHTED.set_axis(["weighbridge", "next", "w"], axis=1), WEIGHTED),
        (WEIGHTED.set_axis(["weight_station", "next", "w"], axis=1), WEIGHTED),
        (LETTERS.set_axis(["i", "j"], axis=1), LETTERS),
        (LETTERS.set_axis(["h", "i"], axis=1), LETTERS),
        ((EDGES - 1).set_axis(["0", "1"], axis=1), EDGES - 1),
        (EDGES.iloc[:, ::-1].set_axis(["destination", "origin"], axis=1), EDGES),
        (read(pd.concat([TOWNS, TOWNS]).to_csv()), TOWNS),
        (EDGES.reset_index(), EDGES),
        (read(OTHER_NAMES.to_csv(index=False).replace(",", ",,")), EDGES),
        (EDGES.reset_index(names=""), EDGES),
        (read(EDGES.to_csv(index=False).replace("\n", ",,\n") + ",,,\n"), EDGES),
        (read(EDGES.to_csv(index=False, header=False), header=None), EDGES),
        (read(WEIGHTED.set_index("from").rename_axis(None).to_csv()), WEIGHTED),
        (WEIGHTED.set_index(["from", "to"]).rename_axis([None, None]), WEIGHTED),
        (OTHER_NAMES.assign(weight=WEIGHTED["weight"]).iloc[:, [2, 0, 1]], WEIGHTED),
        (WEIGHTED.iloc[:, ::-1].set_axis(["w", " To", " FROM "], axis=1), WEIGHTED),
    ],
)
def test_saved_indexes_and_empty_cells_are_ignored(frame, clean):
    before = frame.copy()
    assert_links(Weights.from_frame(frame), clean)
    assert frame.equals(before)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (EDGES.to_csv(index=False, sep=";"), "sep=';'"),
        (EDGES.to_csv(index=False, sep="\t"), r"sep='\\t'"),
        (EDGES.to_csv(index=False, sep=" "), r"sep='.*s\+'"),
        (WEIGHTED.to_csv(index=False, sep=";", decimal=","), "sep=';'.*decimal=','"),
        (WEIGHTED.to_csv(index=False, decimal=","), "'0,5'.*decimal=','"),
        (WEIGHTED.drop(columns="to").to_csv(index=False), "has from, to and an optional weight"),
    ],
)
def test_a_table_that_cannot_be_edges_is_refused(text, message):
    with pytest.raises(WeightsError, match=message):
        Weights.from_frame(read(text))


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (read(EDGES.to_csv(index=False, header=False)), "'1', '2' .* first edge.*header=None"),
        (read((EDGES - 1).to_csv(index=False, header=False)), "may be its first edge"),
        (read((EDGES + 10).to_csv(header=False)), "header=None"),
        (read(EDGES.assign(w=1).to_csv(index=False, header=False)), "header=None"),
        (read(TOWNS.to_csv(index=False, header=False)), "'Ayr', 'Bath'.*header=None"),
        (read("a,b,0.5\nc,d,1\ne,f,1\n"), "header=None"),
        (read(WEIGHTED.to_csv(index=False, header=False, sep=";", decimal=",")), "sep=';'"),
        (EDGES.set_axis(["zone|old", "zone|new"], axis=1), r"sep='\|'"),
        (read(TOWNS.to_csv(index=False).replace(",", ", ")), "'Bath' and ' Bath'"),
        (read(TOWNS.to_csv(index=False) + "Ko\u0308ln,Ely\n"), "Unicode form"),
        (pd.DataFrame({"from": ["1 23", "12 3"], "to": "4 56"}), "'1 23' and '12 3'"),
        (read("Borders,\n" + EDGES.to_csv(index=False)), "title"),
        (EDGES.reset_index(names="FID").iloc[:, [1, 2, 0]], "row numbers"),
        (read((EDGES + 10).to_csv(header=False), header=None), "row numbers"),
    ],
)
def test_a_doubtful_table_is_read_as_it_stands_with_a_warning(frame, message):
    with pytest.warns(StqmleWarning, match=message):
        weights = Weights.from_frame(frame)
    assert_links(weights, frame.set_axis(WEIGHTED.columns[: frame.shape[1]], axis=1))


@pytest.mark.parametrize(
    ("frame", "message", "clean"),
    [
        (read(OTHER_NAMES.set_axis([9, 4, 7, 20, 1]).to_csv()), "saved index", EDGES),
        (EDGES.reset_index(names="X"), "'X' is left out", EDGES),
        (EDGES.reset_index(names="FID"), "row numbers", EDGES.assign(weight=range(5))),
        (WEIGHTED.iloc[:, [2, 0, 1]].set_axis(["weight_km", *"ab"], axis=1), "first", WEIGHTED),
    ],
)
def test_a_first_column_with_two_readings_warns(frame, message, clean):
    with pytest.warns(StqmleWarning, match=message):
        assert_links(Weights.from_frame(frame), clean)


def test_an_unnamed_first_column_before_fractions_is_the_edges_start():
    nearest = pd.DataFrame({"from": [1, 2, 3], "to": [2, 3, 4], "weight": [0.5, 0.25, 2]})
    assert_links(Weights.from_edges(nearest.set_axis(["", "next", "flow"], axis=1)), nearest)


def test_directed_edges_run_from_origin_to_destination():
    flows = pd.DataFrame({"destination": ["b", "a", "c"], "origin": ["a", "b", "a"]})
    with pytest.warns(StqmleWarning, match="an origin's neighbours are its destinations"):
        reversed_columns = Weights.from_edges(flows)
    for weights in (reversed_columns, Weights.from_edges(flows[["origin", "destination"]])):
        assert weights.cardinalities.to_dict() == {"a": 2, "b": 1, "c": 0}


def test_an_id_in_another_case_is_named_if_the_data_have_only_one():
    weights = Weights.from_frame(read(TOWNS.to_csv(index=False) + "AYR,Ely\n"))
    with pytest.warns(StqmleWarning, match="cut down.*'AYR', 'Ayr'"):
        _, position = align(weights, units := weights.ids.drop("AYR"))
    assert weights.ids[position].equals(units)
    assert align(weights, weights.ids)[0].n == 6


def test_listed_ids_may_differ_in_case_alone():
    edges = pd.DataFrame({"from": ["a", "A"], "to": ["b", "b"]})
    assert Weights.from_edges(edges, ["a", "A", "b"]).cardinalities.tolist() == [1, 1, 2]


def test_a_first_end_whose_name_begins_with_weight():
    roads = pd.DataFrame({"weight_station": [1, 2, 3], "next": [3, 3, 1], "trucks": [7, 7, 5]})
    found = Weights.from_edges(roads).matrix.toarray()
    assert found.tolist() == [[0, 0, 7], [0, 0, 7], [5, 0, 0]]


def test_names_that_suggest_the_other_direction_warn():
    with pytest.warns(StqmleWarning, match="other direction"):
        Weights.from_edges(pd.DataFrame({"to_id": [1, 2, 3], "from_id": [2, 3, 1]}))
