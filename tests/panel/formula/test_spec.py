import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from stqmle.errors import DataError, InputError
from tests.panel.helpers import build, grid_frame


def reloaded(spec):
    return pickle.loads(pickle.dumps(spec))


def test_rows_with_nan_are_invalid_and_empty(frame):
    spec = build("lst ~ center(year) * g + bs(rain, df=3)", frame).spec
    new = pd.DataFrame(
        {"year": [2010, 2010, None, 2003], "g": ["b", None, "new", "c"], "rain": [2, 2, 2, None]},
        index=list("wxyz"),
    )
    matrix, valid, index = spec.matrix(new)
    assert valid.tolist() == [True, False, False, False] and index.equals(new.index)
    assert matrix.format == "csr" and matrix[1:].nnz == 0
    assert_array_equal(matrix.toarray()[0, :6], [1, 1, 0, 7, 7, 0])
    assert spec.variables == ("year", "g", "rain")
    assert spec.matrix(new.iloc[:0])[0].shape == (0, 9)
    assert not spec.matrix(new.iloc[1:])[1].any()


def test_new_levels_match_across_dtypes(frame):
    spec = build("lst ~ C(zone) + g", frame).spec
    new = frame.astype({"zone": float, "g": pd.CategoricalDtype(["z", "c", "b", "a"])})
    assert (spec.matrix(new)[0] != spec.matrix(frame)[0]).nnz == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.assign(g="z"), "g has levels that the model was not fitted on: 'z'"),
        (lambda f: f.drop(columns="rain"), "'rain' is not in the data"),
        (lambda f: f.assign(rain="3"), "rain was numeric"),
        (lambda f: f.assign(rain=np.inf), "rain is infinite"),
        (lambda f: f.assign(elev=5000), "beyond the outer knots"),
    ],
)
def test_bad_new_data(frame, change, message):
    spec = build("lst ~ g + rain + bs(elev, df=4)", frame).spec
    with pytest.raises(DataError, match=message):
        spec.matrix(change(frame))


def test_constants_are_those_of_the_fit(frame):
    shift = [2.0]
    spec = build("lst ~ 0 + I(rain + shift[0])", frame).spec
    shift[0] = 9.0
    assert spec.matrix({"rain": 1.0, "shift": 100.0})[0].toarray().tolist() == [[3.0]]


def test_the_spec_holds_no_rows():
    frame = grid_frame(40, 40)
    outside = frame["rain"].to_numpy() ** 2
    spec = build("lst ~ standardize(rain) + cr(elev, df=4) + C(x) + outside", frame).spec
    assert len(pickle.dumps(spec)) < 5000
    with pytest.raises(DataError, match="give the new data a column 'outside'"):
        spec.matrix(frame)
    matrix = reloaded(spec).matrix(frame.assign(outside=outside))[0]
    assert_array_equal(matrix.toarray()[:, -1], outside)


class Range:
    def __init__(self):
        self.top = -np.inf

    def memorize_chunk(self, x):
        self.top = max(self.top, x.max())

    def memorize_finish(self):
        pass

    def transform(self, x):
        return x / self.top


def test_the_users_own_stateful_transform(frame):
    env = patsy.EvalEnvironment([{"share": patsy.stateful_transform(Range)}])
    spec = reloaded(build("lst ~ 0 + share(rain)", frame, eval_env=env).spec)
    assert_allclose(spec.matrix({"rain": 2.0})[0].toarray(), 2 / frame["rain"].max())


def test_a_lambda_is_saved_by_name_only(frame, monkeypatch):
    env = patsy.EvalEnvironment([{"halve": lambda x: x / 2}])
    spec = reloaded(reloaded(build("lst ~ 0 + halve(rain)", frame, eval_env=env).spec))
    assert spec.names == ("halve(rain)",)
    with pytest.raises(DataError, match="'halve', which could not be restored"):
        spec.matrix(frame)
    monkeypatch.setattr(sys.modules["__main__"], "halve", lambda x: x / 2, raising=False)
    assert_array_equal(spec.matrix(frame)[0].toarray()[:, 0], frame["rain"] / 2)


def test_a_spec_predicts_in_a_fresh_process(frame, tmp_path, monkeypatch):
    def cube(x):
        return x**3

    cube.__module__, cube.__qualname__ = "__main__", "cube"
    monkeypatch.setattr(sys.modules["__main__"], "cube", cube, raising=False)
    env = patsy.EvalEnvironment([{"numpy": np, "root": np.sqrt, "cube": cube, "k": 4}])
    right = "C(g, Sum) * center(year) + bs(numpy.log(rain), df=k) + root(elev) + cube(rain)"
    spec = build(f"lst ~ {right}", frame, eval_env=env).spec
    (tmp_path / "spec").write_bytes(pickle.dumps(spec))
    new = {"g": ["c", "a"], "year": [2030, 2002], "rain": [2.0, 3.0], "elev": [1.0, 4.0]}
    script = (
        "import pickle, sys\n"
        "spec = pickle.load(open(sys.argv[1], 'rb'))\n"
        "def cube(x): return x**3\n"
        f"sys.stdout.buffer.write(pickle.dumps(spec.matrix({new})[0].toarray()))"
    )
    output = subprocess.check_output([sys.executable, "-c", script, tmp_path / "spec"])
    assert_array_equal(pickle.loads(output), spec.matrix(new)[0].toarray())


def test_levels(frame):
    spec = build("lst ~ C(g, Sum) + rain + sky:rain", frame).spec
    for name in ("C(g, Sum)", "C(g,Sum)", "g"):
        levels, contrast = spec.levels(name)
        assert levels == ["a", "b", "c"]
        assert contrast.tolist() == [[1, 0], [0, 1], [-1, -1]]
    for name in ("rain", "sky", "nothing"):
        with pytest.raises(InputError, match="not a categorical main effect"):
            spec.levels(name)


@pytest.mark.parametrize("by", [None, "g"])
@pytest.mark.parametrize(
    "right",
    [
        "year * C(g) + elev",
        "C(g) / year",
        "0 + g + g:year",
        "year * C(g, Sum) + sky",
        "C(g, Helmert) * center(year)",
        "Q('year') * C(g, Treatment('c'))",
    ],
)
def test_slope_contrasts_are_the_change_in_the_design(frame, right, by):
    spec = build(f"lst ~ {right}", frame).spec
    groups, rows = spec.slope_contrasts("year", by)
    assert groups.tolist() == ["a", "b", "c"] and groups.name == "g"
    base = frame.iloc[:3]
    change = spec.matrix(base.assign(year=base["year"] + 1))[0] - spec.matrix(base)[0]
    assert_allclose(rows, change.toarray(), atol=1e-10)


@pytest.mark.parametrize(
    ("right", "by", "message"),
    [
        ("year + g", None, "does not interact with a categorical"),
        ("year * g", "sky", "does not interact with by='sky'"),
        ("rain * g", None, "not a one-column numeric factor"),
        ("I(year / 10) * g", None, r"which has 'I\(year / 10\)'"),
        ("year * g + year:sky", "g", "depends on 'sky'"),
        ("year * g + year:elev", None, "depends on 'elev'"),
        ("year * g + I(year ** 2)", None, r"depends on 'I\(year \*\* 2\)'"),
    ],
)
def test_slopes_that_are_not_defined(frame, right, by, message):
    with pytest.raises(InputError, match=message):
        build(f"lst ~ {right}", frame).spec.slope_contrasts("year", by)
