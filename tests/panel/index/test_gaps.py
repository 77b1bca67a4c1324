import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from stqmle import limits
from stqmle.errors import DataError, LimitError, StqmleWarning
from tests.panel.helpers import assert_same, build, dense, varies


def counts(panel):
    names = ("nan_rows", "absent", "empty_periods", "trimmed_periods", "dropped_units")
    return {name: getattr(panel, f"n_{name}") for name in names if getattr(panel, f"n_{name}")}


def test_nan_rows_and_absent_rows_are_gaps(frame):
    truth = np.asarray(patsy.dmatrix("year * g + rain", frame))
    frame.loc[14, "lst"] = frame.loc[20, "rain"] = np.nan
    data = frame.drop(index=33).sample(frac=1, random_state=0)
    panel = build("lst ~ year * g + rain", data)
    assert panel.terms.gaps.tolist() == [14, 20, 33]
    assert panel.terms.unknown.tolist() == [20, 33]
    assert counts(panel) == {"nan_rows": 2, "absent": 1}
    assert_array_equal(panel.rows.cell, data.index)
    assert panel.rows.index.equals(data.index)
    known = np.delete(np.arange(60), [20, 33])
    assert_array_equal(dense(panel.terms)[1][known], truth[known])


def test_unit_and_time_factors_are_known_in_every_gap(frame):
    right = "I(year - 2000) * g + np.log(year) + elev + C(year > 2002)"
    data = frame[frame["year"] != 2003].drop(index=[0, 50])
    panel = build(f"lst ~ {right}", data)
    assert counts(panel) == {"absent": 14, "empty_periods": 1}
    assert panel.terms.unknown.size == 0
    assert_allclose(dense(panel.terms)[1], patsy.dmatrix(right, frame))


@pytest.mark.parametrize("right", ["C(year)", "co2", "year.rank()", "co2:year"])
def test_a_skipped_period_can_be_unknown(frame, right):
    panel = build(f"lst ~ {right}", frame.assign(co2=frame["year"] ** 0.5).query("year != 2002"))
    assert panel.terms.unknown.tolist() == list(range(12, 24))


def test_outer_periods_and_empty_units_leave(frame):
    empty = frame["year"].isin([2001, 2005]) | (frame["id"] == 104)
    holed = frame.assign(lst=frame["lst"].mask(empty), elev=frame["elev"].mask(empty, -1.0))
    panel = build("lst ~ C(year) + elev + rain", holed)
    assert_same(panel, build("lst ~ C(year) + elev + rain", frame[~empty]))
    assert counts(panel) == {"trimmed_periods": 2, "dropped_units": 1}
    assert varies(panel) == [[], ["time"], ["unit"], ["cell"]]
    assert panel.weights.n == 12 and panel.keep.tolist() == [0, 1, 2, 3, *range(5, 12)]
    assert panel.layout.periods.tolist() == [2002, 2003, 2004]
    assert panel.layout.period_position(2001) == -1
    assert_array_equal(panel.layout.grid, panel.weights.grid[panel.keep])
    assert_array_equal(panel.rows.cell[~empty], np.arange(33))
    assert (panel.rows.cell[empty] == -1).all()


def test_a_level_seen_only_in_gaps_is_dropped_and_those_gaps_are_unknown(frame):
    frame.loc[[15, 16], "lst"] = np.nan
    frame.loc[15, "g"] = "A"
    panel = build("lst ~ g", frame)
    assert panel.terms.names == ("Intercept", "g[T.b]", "g[T.c]")
    assert panel.terms.unknown.tolist() == [15]


def test_an_unobserved_reference_level_is_refused(frame):
    frame["lst"] = frame["lst"].mask(frame["x"] == 1)
    with pytest.raises(DataError, match=r"level 1 in .* has no observation"):
        build("lst ~ C(x, Treatment(1))", frame)


def test_placeholders_are_typical_values(frame):
    frame["lst"] += 1e6
    assert_allclose(dense(build("lst ~ 1", frame.drop(index=9)).terms)[0], 1e6, rtol=1e-5)


def test_a_comparison_with_nan_is_missing(frame):
    frame.loc[8, "rain"] = np.nan
    for right in ("I(rain > 3)", "np.where(np.log(Q('rain')) > 1, elev, 0)"):
        with pytest.warns(StqmleWarning, match="rests on NaN in 1 rows"):
            assert build(f"lst ~ {right}", frame).terms.gaps.tolist() == [8]
    for right in ("I(rain.fillna(0) > 3)", "I(rain.isna() | (rain > 3))"):
        assert build(f"lst ~ {right}", frame).terms.gaps.size == 0


def test_nan_made_by_the_formula_draws_a_warning(frame):
    frame.loc[8, "rain"] = -1.0
    with pytest.warns(StqmleWarning, match=r"np.log\(rain\) is NaN in rows 8,"):
        assert build("lst ~ np.log(rain)", frame).terms.gaps.tolist() == [8]


@pytest.mark.parametrize("formula", ["rain ~ 1", "lst ~ center(rain)", "lst ~ bs(rain, df=4)"])
def test_infinity_is_refused(frame, formula):
    frame.loc[[8, 9], "rain"] = np.inf
    with pytest.raises(DataError, match="infinite in rows 8, 9"):
        build(formula, frame)


def test_infinity_in_a_gap_only_makes_it_unknown(frame):
    frame.loc[8, ["lst", "elev"]] = np.nan, -np.inf
    assert build("lst ~ elev", frame).terms.unknown.tolist() == [8]


def test_missing_raise(frame):
    assert build("lst ~ rain", frame, missing="raise").terms.gaps.size == 0
    with pytest.raises(DataError, match=r"no row for unit \(0, 1\) in 2002, and missing='raise'"):
        build("lst ~ rain", frame.drop(index=13), missing="raise")
    frame.loc[13, "rain"] = np.nan
    with pytest.raises(DataError, match="rain is missing in rows 13, and missing='raise'"):
        build("lst ~ rain", frame, missing="raise")


def test_no_complete_row(frame):
    with pytest.raises(DataError, match="No row is complete: rain is missing in 60"):
        build("lst ~ elev + rain", frame.assign(rain=None))


def test_duplicates_are_named(frame):
    with pytest.raises(DataError, match="duplicate rows for unit 101 in 2002"):
        build("lst ~ 1", pd.concat([frame.drop(index=2), frame.loc[[13]]]), unit="id")
    with pytest.raises(DataError, match=r"and 9 more.*give time="):
        build("lst ~ 1", frame, time=None)


@pytest.mark.parametrize("column", ["year", "id", "x"])
def test_rows_without_a_place_are_refused(frame, column):
    frame[column] = frame[column].mask(frame.index == 7)
    with pytest.raises(DataError, match=f"'{column}' is missing in rows 7"):
        build("lst ~ 1", frame, unit="id")


def test_too_many_gaps(frame, monkeypatch):
    monkeypatch.setattr(limits, "MAX_GAPS", 2)
    assert build("lst ~ 1", frame.iloc[2:]).n_absent == 2
    with pytest.raises(LimitError, match="3 gaps among 60 cells; the limit is 2"):
        build("lst ~ 1", frame.iloc[3:])
