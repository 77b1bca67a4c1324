"""Each way of giving W, and each way of spelling its ids, against the plain matrix."""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import stqmle
from stqmle import StqmleWarning, Weights, WeightsError
from stqmle.weights import standardise
from tests.cases import graph, lattice, make_case, on_lattice

CASE = make_case()
IDS = CASE.ordered["id"][:12].tolist()
SQUARE = pd.DataFrame(CASE.w, IDS, IDS)
EDGES = (
    SQUARE.rename_axis(index="from", columns="to")
    .stack()
    .rename("weight")
    .reset_index()
    .query("weight > 0")
)
ISLAND = pd.DataFrame({"from": IDS[-1:], "to": [None], "weight": [1.0]})
NESTED = {unit: row[row > 0].to_dict() for unit, row in SQUARE.iterrows()}


def fitted(weights, frame=CASE.frame, **options):
    return replace(CASE, weights=weights, frame=frame).model("y ~ x", **options).fit().params


@functools.cache
def plain_fit():
    return fitted(CASE.weights)


def libpysal_form(kind):
    libpysal = pytest.importorskip("libpysal")
    neighbours = {unit: list(others) for unit, others in NESTED.items()}
    weights = {unit: list(others.values()) for unit, others in NESTED.items()}
    if kind == "W":
        return libpysal.weights.W(neighbours, weights, silence_warnings=True)
    return libpysal.graph.Graph.from_dicts(neighbours, weights)


FORMS = {
    "square": lambda: SQUARE.iloc[::-1, np.roll(np.arange(12), 5)],
    "edges": lambda: pd.concat([EDGES, ISLAND]),
    "edges twice": lambda: pd.concat([EDGES, EDGES, ISLAND])[["weight", "to", "from"]],
    "edges one way": lambda: Weights.from_edges(EDGES[EDGES["from"] < EDGES["to"]], IDS),
    "dict": lambda: NESTED,
    "stored zeros": lambda: Weights(
        sp.coo_matrix((CASE.w.ravel(), np.divmod(range(144), 12))), IDS
    ),
    "categorical ids": lambda: Weights(CASE.w, pd.Categorical(IDS)),
    "libpysal W": lambda: libpysal_form("W"),
    "libpysal Graph": lambda: libpysal_form("Graph"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_fit(form):
    assert_allclose(fitted(FORMS[form]()), plain_fit(), atol=1e-9)


def test_a_unit_in_no_edge_is_an_island_with_a_warning():
    with pytest.warns(StqmleWarning, match=f"{IDS[-1]}.*no neighbours"):
        assert_allclose(fitted(EDGES), plain_fit(), atol=1e-9)


def test_a_diagonal_is_dropped_and_the_input_left_alone():
    matrix = sp.csr_array(CASE.w + np.eye(12))
    with pytest.warns(StqmleWarning, match="diagonal is set to zero"):
        assert_array_equal(Weights(matrix, IDS).matrix.toarray(), CASE.w)
    assert_array_equal(matrix.toarray(), CASE.w + np.eye(12))


@pytest.mark.parametrize("dtype", [np.int8, bool, np.float32])
def test_narrow_matrices_do_not_overflow(dtype):
    weights = Weights(sp.csr_array((1 - np.eye(200)).astype(dtype)), range(200))
    assert_array_equal(standardise(weights, None, "row").degree, 199)


SPELLINGS = [int, float, str, "{:05d}".format, "{}.0".format]


@pytest.mark.parametrize("in_w", SPELLINGS)
@pytest.mark.parametrize("in_data", SPELLINGS)
def test_ids_that_differ_only_in_type(in_w, in_data):
    number = {label: 995 + int(label[1:]) for label in IDS}
    frame = CASE.frame.assign(id=CASE.frame["id"].map(lambda label: in_data(number[label])))
    weights = Weights(CASE.w, [in_w(number[label]) for label in IDS])
    assert_allclose(fitted(weights, frame), plain_fit(), atol=1e-9)


def test_coordinates_that_went_through_float32_still_match():
    frame = lattice(5, 5, 3).eval("r = 40.1 + r / 24").eval("c = c / 24 - 100.3")
    model = on_lattice(frame)
    narrow = on_lattice(frame.astype({"r": "f4", "c": "f4"}), W=model.weights)
    assert_allclose(narrow.fit().params, model.fit().params)


def test_a_larger_w_is_cut_and_then_standardised():
    frame = CASE.frame[CASE.frame["id"] != IDS[3]]
    options = {"transform": "row", "variance": "degree"}
    with pytest.warns(StqmleWarning, match="cut down"):
        found = fitted(CASE.weights, frame, **options)
    assert_allclose(
        found, fitted(SQUARE.drop(index=IDS[3], columns=IDS[3]), frame, **options), atol=1e-9
    )


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (lambda: CASE.w, r"no labels.*Weights\(matrix, ids\)"),
        (lambda: Weights(CASE.w, range(12)), "12 of the data's 12 units are not among"),
        (lambda: Weights(CASE.w, [f" {each.upper()}" for each in IDS]), "case or spacing"),
        (lambda: EDGES.replace(IDS[0], "misspelt"), "W's ids 'misspelt' are not in the data"),
        (lambda: Weights(CASE.w, IDS[:1] * 12), "more than once"),
        (lambda: Weights(CASE.w, IDS[:11]), r"shape \(12, 12\)"),
        (lambda: Weights(CASE.w, set(IDS)), "in its order"),
        (lambda: Weights(CASE.w * np.nan, IDS), "NaN or infinite"),
        (lambda: Weights(0 * CASE.w, IDS), "no links"),
        (lambda: Weights(np.triu(CASE.w), IDS), "asymmetric"),
        (lambda: Weights(SQUARE, IDS), "from_frame"),
        (lambda: SQUARE.reset_index(drop=True), "no column of that label"),
        (lambda: SQUARE.reset_index(), "An edge list has"),
        (lambda: pd.concat([EDGES, EDGES.assign(weight=9.0)]), "several weights"),
        (lambda: EDGES.assign(weight="near"), "finite weight"),
        (lambda: NESTED | {IDS[0]: ["nowhere"]}, "'nowhere', which are not among its ids"),
        (lambda: NESTED | {IDS[0]: IDS[1]}, "give a list"),
        (lambda: "weights.csv", "a file ending in"),
        (lambda: "absent.gal", "cannot be opened"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(stqmle.InputError, match=message):
        fitted(weights())


def test_ambiguous_ids():
    with pytest.raises(WeightsError, match="several ids"):
        Weights(1 - np.eye(2), ["01", "001"]).lag(pd.Series([1.0], [1]))
    with pytest.raises(WeightsError, match="match the same id"):
        Weights(1 - np.eye(2), [1, 2]).lag(pd.Series([1.0, 2.0], ["1", "01"]))


@pytest.mark.parametrize(("binary", "digits"), [(True, 4), (True, 16), (False, 16), (False, 8)])
def test_what_a_row_standardised_w_came_from_is_recovered(binary, digits):
    original = graph(60, np.random.default_rng(0))
    original = 1.0 * (original > 0) if binary else original
    rows = original / np.where(original.any(axis=1), original.sum(axis=1), 1)[:, None]
    found = standardise(Weights(rows.round(digits), range(60)), None, None)
    expected = standardise(Weights(original, range(60)), None, "row")
    assert found.transform == "row"
    assert_allclose(found.symmetric.toarray(), expected.symmetric.toarray(), atol=1e-6)
    assert_allclose(
        found.degree[:56] / found.degree[0], expected.degree[:56] / expected.degree[0], rtol=1e-5
    )


def test_a_row_standardised_w_without_a_symmetric_form():
    rng = np.random.default_rng(0)
    weights = rng.random((9, 9)) * (1 - np.eye(9))
    weights = Weights(weights / weights.sum(axis=1, keepdims=True), range(9))
    found = standardise(weights, None, None)
    assert (found.transform, found.symmetric) == ("row", None)
    with pytest.raises(WeightsError, match="use transform='row'"):
        standardise(weights, None, "symmetric")
    with pytest.raises(WeightsError, match="negative"):
        standardise(Weights(-CASE.w, IDS), None, "row")


def test_lags_by_label():
    frame, weights = CASE.frame, CASE.weights
    expected = (CASE.ordered["x"].to_numpy().reshape(5, 12) @ CASE.w).ravel()[frame.index]
    assert_allclose(weights.lag(frame["x"], frame["id"], frame["year"]), expected)
    indexed = frame.set_index(["year", "id"])
    assert_allclose(weights.lag(indexed[["x", "z"]], "id", "year")["x"], expected)
    first = frame["year"] == 0
    assert_allclose(weights.lag(frame[first].set_index("id")["x"]), expected[first])

    def fit(formula):
        data = frame.assign(lagged=expected)
        return stqmle.qmle(formula, data, time="year", unit="id", W=weights).fit()

    inline = fit("y ~ weights.lag(x, id, year)")
    assert_allclose(inline.params, fit("y ~ lagged").params, atol=1e-9)
    assert_allclose(inline.predict(frame), inline.fittedvalues)
    short = frame[first & (frame["id"] != IDS[0])].set_index("id")["x"]
    assert set(short.index[weights.lag(short).isna()]) == set(NESTED[IDS[0]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((CASE.frame["x"],), "units that W lacks"),
        ((CASE.frame["x"].to_numpy(),), "give unit= and time="),
        ((CASE.frame["x"], CASE.frame["id"]), "several values in one period"),
        ((CASE.frame["x"], CASE.ordered["id"]), "same rows"),
        ((CASE.frame["id"],), "Only numbers"),
    ],
)
def test_bad_lags(arguments, message):
    with pytest.raises(WeightsError, match=message):
        CASE.weights.lag(*arguments)
