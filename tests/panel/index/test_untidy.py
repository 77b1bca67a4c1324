"""Empty rows, and labels spelled in two ways."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import stqmle
from stqmle.errors import DataError, StqmleWarning
from stqmle.panel import from_arrays
from stqmle.panel.index.units import UNLINKED
from tests.panel.helpers import assert_same, build, grid_frame

SPELLINGS = ["Río Sur ", "río sur", "Río  Sur", "Ri\u0301o Sur", "Río\xa0Sur", "\ufeffRío Sur"]


def padded(frame):
    return frame.reindex([-1, *range(30), -2, *range(30, len(frame)), -3])


@pytest.mark.parametrize("keys", [[], ["year", "id"]])
def test_empty_rows_are_ignored(frame, keys):
    data = padded(frame).set_index(keys) if keys else padded(frame)
    formula = "lst ~ center(rain.fillna(0)) + C(zone) + g"
    panel = build(formula, data, unit="id", missing="raise")
    assert_same(panel, build(formula, frame, unit="id"), names=False)
    assert panel.rows.index.equals(data.index)
    assert np.flatnonzero(panel.rows.cell < 0).tolist() == [0, 31, 62]


@pytest.mark.parametrize("keys", [[], ["year"], ["year", "id"]])
def test_empty_rows_leave_integers_as_they_were(frame, keys):
    frame["half"] = frame["x"] / 2
    data = padded(frame).set_index(keys) if keys else padded(frame)
    before, formula = data.copy(), "lst ~ C(zone) + C(year // 2) + C(half)"
    panel, clean = (build(formula, each, unit="id") for each in (data, frame))
    assert_same(panel, clean)
    assert {"C(zone)[T.20]", "C(half)[T.1.0]"} <= set(panel.terms.names)
    assert panel.layout.units.dtype == clean.layout.units.dtype
    pd.testing.assert_frame_equal(data, before)


def test_results_are_nan_in_empty_rows():
    frame = grid_frame(5, 5)
    data = padded(frame)
    ours, clean = (
        stqmle.qmle("lst ~ rain", each, time="year", coords=("x", "y")).fit()
        for each in (data, frame)
    )
    assert ours.resid.index.equals(data.index)
    assert_allclose(ours.resid, clean.resid.reindex(data.index))
    assert_allclose(ours.predict(data), clean.predict().reindex(data.index))


@pytest.mark.parametrize("keys", [{}, {"unit": "id"}])
def test_empty_rows_in_new_data(keys):
    frame = grid_frame(5, 5)
    model = stqmle.qmle(
        "lst ~ rain", frame, time="year", coords=("x", "y"), unit_effects=True, **keys
    )
    results, future = model.fit(), frame.assign(year=frame["year"] + 5)
    data = padded(future)
    for method in (results.predict, results.forecast):
        assert_allclose(method(data), method(future).reindex(data.index))
    with pytest.raises(DataError, match="are not gaps"):
        results.fill_gaps(data)
    data.loc[-2, "rain"] = 1.0
    with pytest.raises(DataError, match="missing in rows -2"):
        results.predict(data)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_empty_rows_in_arrays(frame, form):
    def read(data):
        exog = form(np.column_stack([np.ones(len(data)), data["rain"]]))
        return from_arrays(data["lst"], exog, time=data["year"], coords=data[["x", "y"]])

    assert_same(read(padded(frame)), read(frame))


def test_a_row_with_any_value_is_not_empty(frame):
    data = padded(frame)
    data.loc[-2, "sky"] = "dull"
    with pytest.raises(DataError, match="missing in rows -2"):
        build("lst ~ rain", data)


def test_units_seen_on_different_days():
    data = grid_frame(years=range(3))
    data["year"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.index, unit="D")
    arrays = from_arrays(data["lst"], None, time=data["year"], coords=data[["x", "y"]])
    for panel in (build("lst ~ 1", data), build("lst ~ 1", data, W=UNLINKED), arrays):
        assert len(panel.terms.gaps) == 396


def named(frame, first, second):
    names = [first, second, *(f"u{i}" for i in range(10))]
    chain = pd.DataFrame({"a": names[:-1], "b": names[1:]})
    return frame.assign(id=np.array(names, dtype=object)[frame["id"] - 100]), chain


@pytest.mark.parametrize("other", SPELLINGS)
def test_an_id_spelled_in_two_ways(frame, other):
    data, chain = named(frame, "Río Sur", "Norte")
    data.loc[24, "id"] = other
    for ids in (data["id"], data["id"].astype("category")):
        with pytest.raises(stqmle.WeightsError, match="Several units fall in the same cell"):
            build("lst ~ rain", data.assign(id=ids), unit="id")
        for W in (chain, UNLINKED):
            with pytest.warns(StqmleWarning) as told:
                panel = build("lst ~ rain", data.assign(id=ids), unit="id", coords=None, W=W)
            assert "differ only by spacing, case, Unicode" in str(told[-1].message)
            assert len(panel.layout.units) == 13


def test_ids_in_which_case_matters(frame):
    data, chain = named(frame, "aB", "Ab")
    in_turn = data.drop(index=[0, 12, 25, 37, 49])
    assert len(build("lst ~ 1", in_turn, unit="id").layout.units) == 12
    for both in (chain, stqmle.Weights.from_edges(chain, data["id"].unique())):
        assert len(build("lst ~ 1", in_turn, unit="id", coords=None, W=both).layout.units) == 12
    with pytest.warns(StqmleWarning, match="'aB' are in no link"):
        assert len(build("lst ~ 1", data, unit="id", coords=None, W=chain[1:]).layout.units) == 12


@pytest.mark.parametrize("other", SPELLINGS)
def test_a_level_spelled_in_two_ways(frame, other):
    frame["g"] = frame["g"].map({"a": "Río Sur", "b": other, "c": "Rio Sur"})
    with pytest.warns(StqmleWarning, match=r"C\(g\) has separate levels that differ only") as told:
        assert len(build("lst ~ C(g)", frame).terms.names) == 3
    assert "'Rio Sur'" not in str(told[0].message)
