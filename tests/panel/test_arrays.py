import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from stqmle import limits
from stqmle.errors import DataError, InputError, LimitError
from stqmle.panel import from_arrays
from tests.panel.helpers import assert_same, build, dense, grid_frame, varies

RIGHT = "year * g + rain + sky"


def arrays(frame, exog, **options):
    keys = {"time": frame["year"].to_numpy(), "coords": frame[["x", "y"]].to_numpy()}
    return from_arrays(frame["lst"].to_numpy(), exog, **(keys | options))


@pytest.mark.parametrize(
    "form", [np.asarray, np.ndarray.tolist, sparse.csr_matrix, sparse.coo_array]
)
def test_arrays_equal_the_formula(frame, form):
    frame.loc[7, "lst"] = np.nan
    frame = frame.drop(index=30).sample(frac=1, random_state=0)
    design = np.asarray(patsy.dmatrix(RIGHT, frame))
    panel = pickle.loads(pickle.dumps(arrays(frame, form(design))))
    assert_same(panel, build(f"lst ~ {RIGHT}", frame), names=False)
    assert panel.terms.names == ("const", *(f"x{j}" for j in range(1, 8)))
    assert panel.response_name == "y" and panel.terms.unknown.tolist() == [30]
    assert_array_equal(dense(panel.terms)[1][panel.rows.cell], design)
    assert_array_equal(panel.spec.matrix(form(design))[0].toarray(), design)
    assert panel.layout.locate_units({"x": 1, "y": 2}).tolist() == [5]
    assert panel.layout.locate_periods({"time": 2009}).tolist() == [8]


def test_pandas_names_and_index_are_kept(frame):
    frame = frame.set_axis(frame.index[::-1] * 2)
    exog = frame[["elev", "year", "rain"]].convert_dtypes()
    panel = from_arrays(
        frame["lst"], exog, time=frame["year"], unit=frame["id"], coords=(frame["x"], frame["y"])
    )
    assert_same(panel, build("lst ~ 0 + elev + year + rain", frame))
    assert varies(panel) == [["unit"], ["time"], ["cell"]]
    assert panel.response_name == "lst" and panel.rows.index.equals(frame.index)
    assert_array_equal(panel.layout.locate_units(frame), frame["id"] - 100)
    frame.loc[2, "rain"] = np.nan
    matrix, valid, index = panel.spec.matrix(frame)
    assert index[~valid].tolist() == [2]
    assert_array_equal(matrix.toarray(), exog.to_numpy(float) * valid[:, None])
    assert panel.spec.design_info is None and panel.spec.term_slices["year"] == slice(1, 2)


def test_no_regressors(frame):
    assert_same(arrays(frame, None), build("lst ~ 0", frame))


def test_sparse_dummies_and_trends_are_recognised(frame):
    panel = arrays(frame, sparse.csr_array(patsy.dmatrix("0 + g + year:g", frame)))
    assert varies(panel) == [["unit"], ["unit", "time"]]


def test_scattered_sparse_columns_stay_sparse():
    frame = grid_frame(20, 20).sample(frac=1, random_state=0)
    exog = sparse.random(2000, 300, density=0.02, random_state=0, format="lil")
    exog[5, 7] = np.nan
    panel = arrays(frame, exog)
    assert panel.terms.gaps.tolist() == panel.terms.unknown.tolist() == [frame.index[5]]
    assert_array_equal(dense(panel.terms)[1][panel.rows.cell], np.nan_to_num(exog.toarray()))
    assert len(pickle.dumps(panel.terms)) < 2000 * 300 * 8 / 8


def test_masked_values_are_gaps(frame):
    exog = np.ma.masked_array(frame[["rain"]].to_numpy(), mask=frame.index == 4)
    assert arrays(frame, exog).terms.gaps.tolist() == [4]


@pytest.mark.parametrize(
    ("exog", "options", "message"),
    [
        (np.ones((59, 2)), {}, r"exog has shape \(59, 2\), but endog has 60"),
        (np.full((60, 1), "a"), {}, "exog must hold numbers"),
        (np.full(60, np.inf), {}, "infinite in rows 0, 1"),
        (sparse.csr_array(np.full((60, 1), np.inf)), {}, r"exog\[:, 0:1\] is infinite"),
        (pd.DataFrame(np.ones((60, 2)), columns=["a", "a"]), {}, "several columns named 'a'"),
        (pd.Series(np.ones(60)), {"unit": pd.Series(range(60))[::-1]}, "different indexes"),
        (None, {"time": "year"}, "time must have one value for each row"),
        (None, {"coords": np.ones((60, 3))}, "coords must be n x 2"),
    ],
)
def test_bad_arrays(frame, exog, options, message):
    with pytest.raises(DataError, match=message):
        arrays(frame, exog, **options)


def test_what_a_matrix_cannot_do(frame, monkeypatch):
    spec = arrays(frame, frame[["rain", "elev"]].to_numpy()).spec
    assert spec.matrix([1.0, 2.0])[0].shape == (1, 2)
    with pytest.raises(DataError, match="3 columns, but the design has 2"):
        spec.matrix(np.ones((4, 3)))
    with pytest.raises(InputError, match="formula"):
        spec.levels("x1")
    with pytest.raises(InputError, match="formula"):
        spec.slope_contrasts("x1")
    monkeypatch.setattr(limits, "MAX_COLUMNS", 1)
    with pytest.raises(LimitError, match="2 columns"):
        arrays(frame, np.ones((60, 2)))
