import pickle
import tracemalloc

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from stqmle import limits
from stqmle.errors import DataError, InputError, LimitError
from stqmle.panel import from_formula
from tests.panel.helpers import assert_same, build, dense, grid_frame, varies

KNOTS = [2.0, 3.5]
CUSTOM = np.array([[1.0, 0.5], [0.0, 2.0], [-1.0, 0.0]])


def double(x):
    return 2 * x


RIGHT_SIDES = [
    "1",
    "0",
    "year * C(g) + elev",
    "0 + g + rain",
    "C(g) / year",
    "g:sky",
    "0 + g:sky:rain",
    "g * sky * C(zone) + rain:elev:year",
    "(rain + elev + g) ** 2",
    "C(year) + C(zone, Sum) * rain",
    "C(g, Treatment('b')):rain + C(year, Poly)",
    "C(g, Helmert) + C(year, Diff)",
    "C(g, levels=['c', 'a', 'b'])",
    "C(g, CUSTOM) * year",
    "I(rain > 3) * elev + I(g == 'a')",
    "np.log(rain) + I(year ** 2) + double(elev) + abs(rain - 3)",
    "center(year) * g + standardize(rain) + scale(elev, ddof=1)",
    "standardize(rain, center=False) + center(np.log(center(elev) + 900))",
    "bs(elev, df=4) * sky + bs(rain, knots=KNOTS, degree=2)",
    "cr(year, df=3):bs(rain, 4) + cc(rain, df=4, constraints='center')",
    "te(cr(x, df=3), cc(elev, df=3), constraints='center')",
    "bs(np.log(rain), df=4) + center(bs(elev, df=3))",
    "np.column_stack([rain, elev]):g",
    "pd.cut(rain, [0, 2, 5]) + C(zone * 2 + y)",
]


@pytest.mark.parametrize("right", RIGHT_SIDES)
def test_design_is_patsys(frame, right):
    shuffled = frame.sample(frac=1, random_state=1)
    response, design = patsy.dmatrices(f"np.exp(lst) ~ {right}", shuffled)
    panel = build(f"np.exp(lst) ~ {right}", shuffled)
    info = design.design_info

    assert list(panel.terms.names) == list(panel.spec.names) == info.column_names
    assert panel.spec.term_slices == dict(info.term_name_slices)
    assert panel.response_name == "np.exp(lst)"
    got_response, got_design = dense(panel.terms)
    assert_array_equal(got_response[panel.rows.cell], np.ravel(response))
    assert_allclose(got_design[panel.rows.cell], design, atol=1e-11)

    new = frame.iloc[7:20]
    (wanted,) = patsy.build_design_matrices([info], new)
    spec = pickle.loads(pickle.dumps(panel.spec))
    assert_allclose(spec.matrix(new)[0].toarray(), wanted, atol=1e-11)
    assert_allclose(patsy.build_design_matrices([spec.design_info], new)[0], wanted, atol=1e-11)


def test_factors_are_stored_as_they_vary(frame):
    frame = frame.assign(one=1.0).sample(frac=1, random_state=0)
    panel = build("lst ~ 0 + g + sky:one + year + bs(elev, df=3) + rain + year:g", frame)
    kinds = dict(
        zip([":".join(b.factors) for b in panel.spec.subterms], varies(panel), strict=True)
    )
    assert kinds == {
        "g": ["unit"],
        "sky:one": ["cell", "unit"],
        "year": ["time"],
        "year:g": ["time", "unit"],
        "bs(elev, df=3)": ["unit"],
        "rain": ["cell"],
    }
    distinct = {id(factor) for each in panel.terms.subterms for factor in each.factors}
    assert len(distinct) == 6


def test_one_differing_value_makes_a_cell_factor(frame):
    frame.loc[30, "elev"] = np.nextafter(frame.loc[30, "elev"], 0)
    panel = build("lst ~ 0 + elev", frame)
    assert varies(panel) == [["cell"]]
    assert_array_equal(dense(panel.terms)[1][:, 0], frame["elev"])


def test_splines_learned_in_batches_are_patsys(frame, monkeypatch):
    monkeypatch.setattr("stqmle.panel.formula.expressions.SPLINE_BATCH_ROWS", 7)
    right = "te(cr(rain, df=3), bs(elev, df=4), constraints='center')"
    design = dense(build(f"lst ~ {right}", frame).terms)[1]
    assert_allclose(design, patsy.dmatrix(right, frame), atol=1e-12)


@pytest.mark.parametrize("right", ["center(rain)", "standardize(rain)", "bs(rain, df=4)"])
def test_transforms_learn_around_missing_values(frame, right):
    holed = frame.assign(rain=frame["rain"].mask(frame.index.isin([3, 17])))
    assert_same(build(f"lst ~ {right}", holed), build(f"lst ~ {right}", holed.dropna()))


def test_numpy_needs_no_import_and_columns_do_not_hide_functions(frame):
    frame = frame.assign(C=frame["rain"], scale=frame["elev"])
    env = patsy.EvalEnvironment([{"I": 3}])
    panel = build("lst ~ C(g) + np.log(C) + I(scale + 0)", frame, eval_env=env)
    assert_same(panel, build("lst ~ g + np.log(rain) + elev", frame), names=False)


def test_the_callers_names_are_found_by_default(frame):
    shift = 5.0
    panel = from_formula("lst ~ 0 + I(rain + shift)", frame, time="year", coords=("x", "y"))
    assert_array_equal(dense(panel.terms)[1][:, 0], frame["rain"] + shift)


def test_data_are_untouched_and_later_edits_do_not_reach_the_terms(frame):
    before = frame.copy(deep=True)
    panel = build("lst ~ standardize(rain) + rain + elev + year + g + sky", frame)
    pd.testing.assert_frame_equal(frame, before)
    response, design = dense(panel.terms)
    frame.loc[:, ["lst", "rain", "elev"]] = 0.0
    del frame["g"]
    assert_array_equal(dense(panel.terms)[0], response)
    assert_array_equal(dense(panel.terms)[1], design)
    assert_array_equal(panel.rows.column("g"), before["g"])


def test_a_panel_pickles(frame):
    panel = build("lst ~ center(year) * g + rain", frame.drop(index=5))
    loaded = pickle.loads(pickle.dumps(panel))
    assert_same(loaded, panel)
    assert loaded.rows.index.equals(panel.rows.index)
    assert loaded.layout.period_position(2007) == 6


def test_memory_does_not_grow_with_the_dummies():
    frame = grid_frame(60, 50, range(20))
    frame["region"] = frame["id"] % 200
    tracemalloc.start()
    panel = build("lst ~ year * C(region)", frame)
    matrix = panel.spec.matrix(frame)[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert matrix.shape == (60_000, 400)
    assert peak < 60_000 * 400 * 8 / 8


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("lst ~ elevv", "'elevv' is not in the data. Did you mean 'elev'"),
        ("lst ~ np.log(rian)", "'rian' is not in the data. Did you mean 'rain'"),
        ("lst ~ Q('no such')", "'no such' is not in the data"),
        ("lst ~ type", "'type' is not in the data"),
        ("lst ~ I(3)", "one value for each of the 60 rows"),
        ("lst ~ np.log(g)", r"np.log\(g\) in the formula cannot be evaluated"),
        ("lst ~ land cover", r"Q\('land cover'\)"),
        ("lst ~ (rain", "cannot be parsed"),
        ("rain + elev", "one response"),
        ("lst + rain ~ elev", "one response"),
        ("g ~ elev", "response g must be numeric"),
        ("bs(rain, df=3) ~ elev", "has 3 columns"),
        ("lst ~ C(g, levels=['a', 'b'])", "does not list: 'c'"),
        ("lst ~ C(g, Treatment('z'))", "'z' not found"),
        ("lst ~ C(zone, CUSTOM)", "each of the 2 observed levels"),
        ("lst ~ standardize(rain * 0)", "constant cannot be standardized"),
        ("lst ~ rain.sort_values()", "another index"),
        ("lst ~ I(rain * 1j)", "complex"),
        (None, "must be text"),
    ],
)
def test_bad_formulas(frame, formula, message):
    with pytest.raises(DataError, match=message):
        build(formula, frame)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "yr"}, "time 'yr' is not in the data. Did you mean 'year'"),
        ({"time": np.arange(60)}, "time must be the name of a column"),
        ({"unit": "ID"}, "unit 'ID' is not in the data"),
        ({"coords": ("x", "z")}, "coords 'z' is not in the data"),
        ({"coords": "xy"}, "two different columns"),
        ({"coords": ("x", "g")}, "must hold finite numbers"),
        ({"coords": None}, "give unit="),
        ({"coords": None, "unit": "id"}, "give coords="),
        ({"W": "Rook"}, "Did you mean 'rook'"),
        ({"W": {100: [101]}, "wrap": True}, "wrap=True applies only"),
        ({"missing": "none"}, "missing='none' is not known"),
    ],
)
def test_bad_arguments(frame, options, message):
    with pytest.raises(InputError, match=message):
        build("lst ~ rain", frame, **options)


def test_bad_data(frame):
    with pytest.raises(DataError, match="no rows"):
        build("lst ~ rain", frame.iloc[:0])
    with pytest.raises(DataError, match="not a ndarray"):
        build("lst ~ rain", frame.to_numpy())
    with pytest.raises(DataError, match="2 columns named 'rain'"):
        build("lst ~ rain", pd.concat([frame, frame["rain"]], axis=1))


def test_too_many_columns_are_refused_before_they_are_coded(monkeypatch):
    frame = grid_frame(100, 100, range(5))
    with pytest.raises(LimitError, match=r"50,000 columns.*widest term is C\(rain\)"):
        build("lst ~ C(rain)", frame)
    monkeypatch.setattr(limits, "MAX_COLUMNS", 5)
    with pytest.raises(LimitError, match="6 columns; the limit is 5"):
        build("lst ~ g:sky", grid_frame())
