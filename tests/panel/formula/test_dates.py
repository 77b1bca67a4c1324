import datetime
import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from stqmle.errors import StqmleWarning
from stqmle.panel.formula.functions import years
from tests.panel.helpers import assert_same, build, dense, grid_frame

DAYS = ["2001-01-01", "2001-07-01", "2004-10-01", None]


@pytest.mark.parametrize(
    "dates",
    [
        DAYS,
        ["2001-01", "2001-07", "2004-10", None],
        ["2001Q1", "2001Q3", "2004Q4", None],
        pd.to_datetime(DAYS),
        pd.to_datetime(DAYS).tz_localize("Asia/Tokyo"),
        pd.Categorical(pd.to_datetime(DAYS)),
        *(pd.to_datetime(DAYS).to_period(freq) for freq in "DMQ"),
        [day and datetime.date.fromisoformat(day) for day in DAYS],
    ],
)
def test_years_of_real_dates(dates):
    assert_allclose(years(dates), [2001, 2001 + 181 / 365, 2004 + 274 / 366, np.nan], rtol=1e-15)


def test_hours_stay_even_when_the_clocks_change():
    hours = pd.date_range("2021-10-31", periods=6, freq="60min", tz="Europe/Paris")
    for dates in (hours, hours.astype(str), hours.tz_convert(None).to_period("60min")):
        assert_allclose(np.diff(years(dates)), 1 / 8760, rtol=1e-7)


def test_numbers_are_years():
    assert years([1999, 2000.5]).tolist() == [1999, 2000.5] and years("2001-07-02 12:00") == 2001.5
    for numbers in ([0, 1, 2], [200101, 200102]):
        with pytest.warns(StqmleWarning, match="taken as years"):
            assert years(numbers).tolist() == numbers


def test_a_column_or_the_callers_function_wins(frame):
    clean, data = build("lst ~ year", frame), frame.assign(years=frame["year"])
    for right in ("years", "years(years)"):
        assert_same(build(f"lst ~ {right}", data), clean, names=False)
    for value, wanted in (([1, 2], "year"), (np.sqrt, "np.sqrt(year)")):
        ours = build("lst ~ years(year)", frame, eval_env=patsy.EvalEnvironment([{"years": value}]))
        assert_same(ours, build(f"lst ~ {wanted}", frame), names=False)


def test_dates_as_a_regressor_point_to_years(frame):
    with pytest.warns(StqmleWarning, match=r"years\(day\)"):
        build("lst ~ day", frame.assign(day=pd.Timestamp("2001")))


def test_powers_of_date_fields_do_not_overflow(frame):
    data = frame.assign(day=pd.to_datetime(frame["year"].astype(str), format="%Y"))
    design = dense(build("lst ~ 0 + I(day.dt.year ** 3)", data).terms)[1]
    assert_array_equal(design[:, 0], frame["year"] ** 3)


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize(
    ("calendar", "length"), [("noleap", 365), ("all_leap", 366), ("360_day", 360), ("julian", 365)]
)
def test_model_calendars_in_skipped_periods_and_after_saving(calendar, length, chunked):
    cftime = pytest.importorskip("cftime")
    pytest.importorskip("xarray")
    pytest.importorskip("dask")
    dates = [
        cftime.datetime(2001 + m // 12, m % 12 + 1, 16, 12, calendar=calendar) for m in range(16)
    ]
    wanted = np.array(
        [
            [d.year + (d.dayofyr - 0.5) / length, d.month, d.dayofyr, (d.month - 1) // 3]
            for d in dates
        ]
    )
    data = grid_frame(years=range(15)).set_index(["year", "y", "x"])[["lst"]].to_xarray()
    data = data.assign_coords(year=dates[:15]).drop_isel(year=[1, 7])
    right = "0 + years(year) + year.dt.month + year.dt.day_of_year + I(year.dt.quarter - 1)"
    panel = build(f"lst ~ {right}", data.chunk(year=4) if chunked else data)
    assert len(panel.terms.gaps) == 24 and not len(panel.terms.unknown)
    assert_allclose(dense(panel.terms)[1][::12], wanted[:15], rtol=1e-14)
    matrix, valid, _ = pickle.loads(pickle.dumps(panel.spec)).matrix({"year": [dates[15], None]})
    assert valid.tolist() == [True, False]
    assert_allclose(matrix.toarray()[0], wanted[15], rtol=1e-14)
