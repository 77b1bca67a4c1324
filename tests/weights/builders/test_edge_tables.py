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


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


@pytest.mark.parametrize(
    ("frame", "clean"),
    [
        (read(EDGES.to_csv()), EDGES),
        (read(WEIGHTED.to_csv()), WEIGHTED),
        (read(read(WEIGHTED.to_csv()).to_csv()), WEIGHTED),
        (read(OTHER_NAMES.set_axis([9, 4, 7, 20, 1]).to_csv()), EDGES),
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
    before, weights = frame.copy(), Weights.from_frame(frame)
    expected = np.zeros((5, 5))
    where = weights.ids.get_indexer(clean["from"]), weights.ids.get_indexer(clean["to"])
    expected[where] = clean.get("weight", 1)
    assert_array_equal(weights.matrix.toarray(), expected + expected.T)
    assert frame.equals(before)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (EDGES.to_csv(index=False, header=False), "'1', '2', which look like its first edge"),
        ((EDGES + 10).to_csv(header=False), "header=None"),
        (EDGES.assign(w=1).to_csv(index=False, header=False), "header=None"),
        (TOWNS.to_csv(index=False, header=False), "'Ayr', 'Bath'.*header=None"),
        ("a,b,0.5\nc,d,1\ne,f,1\n", "header=None"),
        (EDGES.to_csv(index=False, sep=";"), "sep=';'"),
        (EDGES.to_csv(index=False, sep="\t"), r"sep='\\t'"),
        (EDGES.to_csv(index=False, sep=" "), r"sep='.*s\+'"),
        (WEIGHTED.to_csv(index=False, sep=";", decimal=","), "sep=';'.*decimal=','"),
        (WEIGHTED.to_csv(index=False, header=False, sep=";", decimal=","), "sep=';'"),
        (WEIGHTED.to_csv(index=False, decimal=","), "'0,5'.*decimal=','"),
        (TOWNS.to_csv(index=False).replace(",", ", "), "'Bath' and ' Bath'"),
        (TOWNS.to_csv(index=False) + "Ko\u0308ln,Ely\n", "Unicode form"),
        (WEIGHTED.drop(columns="to").to_csv(index=False), "has from, to and an optional weight"),
        ("Borders,\n" + EDGES.to_csv(index=False), "title"),
    ],
)
def test_a_misread_file_is_named(text, message):
    with pytest.raises(WeightsError, match=message):
        Weights.from_frame(read(text))


def test_an_id_in_another_case_is_named_if_the_data_have_only_one():
    weights = Weights.from_frame(read(TOWNS.to_csv(index=False) + "AYR,Ely\n"))
    with pytest.raises(WeightsError, match="'Ayr' and 'AYR'"):
        align(weights, weights.ids.drop("AYR"))
    assert align(weights, weights.ids)[0].n == 6


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (EDGES.reset_index(names="FID"), "row numbers"),
        (read((EDGES + 10).to_csv(header=False), header=None), "row numbers"),
        (read((EDGES - 1).to_csv(index=False, header=False)), "may be its first edge"),
    ],
)
def test_doubtful_columns_warn(frame, message):
    with pytest.warns(StqmleWarning, match=message):
        Weights.from_frame(frame)


def test_listed_ids_may_differ_in_case_alone():
    edges = pd.DataFrame({"from": ["a", "A"], "to": ["b", "b"]})
    assert Weights.from_edges(edges, ["a", "A", "b"]).cardinalities.tolist() == [1, 1, 2]
