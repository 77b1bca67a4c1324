import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import stqmle
from stqmle.errors import DataError, LimitError, StqmleWarning
from tests.panel.helpers import assert_same, build, dense, grid_frame

OFFSETS = pd.offsets
MONTHS = ["Oct", "Nov", "Dec", "Jan", "Feb", "Mar", "Apr", "May"]


def dates(start, step, **options):
    return pd.date_range(start, periods=8, freq=step, **options)


def composites(first_day, length, start):
    days = [
        f"{year}{day:03}" for year in (2003, 2004, 2005) for day in range(first_day, 367, length)
    ]
    return pd.to_datetime(days, format="%Y%j")[start : start + 8]


def parts(*days, hours=0):
    """Return stamps on some days of each month, across a new year and a leap February."""
    months = pd.period_range("2003-12", periods=4, freq="M")[1 if len(days) > 2 else 0 :]
    stamps = [
        pd.Timestamp(month.year, month.month, min(day, month.days_in_month), hours)
        for month in months
        for day in days
    ]
    return pd.DatetimeIndex(stamps[-10:][:8])


def middles(starts, end):
    edges = starts.append(pd.to_datetime([end]))
    return starts + (edges[1:] - starts) / 2


def pentads(first):
    return pd.to_datetime(dates(f"2003-02-{first}", "5D").strftime("2004-%m-%d"))


# Eight consecutive periods in each form.
FORMS = {
    "every fifth year": np.arange(1990, 2030, 5),
    "int8": np.arange(-120, 120, 30).astype(np.int8),
    "whole floats": np.arange(2001.0, 2009.0),
    "decimal years": np.round(2001 + np.arange(8) / 12, 4),
    "nullable": pd.array(range(8), dtype="Int32"),
    "objects": np.array(range(8), dtype=object),
    "numbers as text": [str(n) for n in range(7, 15)],
    "unordered categorical of numbers": pd.Categorical(range(8), categories=range(9, -1, -1)),
    "year starts": dates("2001", OFFSETS.YearBegin()),
    "year ends": dates("2001", OFFSETS.YearEnd()),
    "mid-years": dates("2001", OFFSETS.YearBegin()) + pd.Timedelta(days=182),
    "quarters": dates("2001", OFFSETS.QuarterEnd()),
    "month starts": dates("2003-11", OFFSETS.MonthBegin()),
    "month ends": dates("2004-02", OFFSETS.MonthEnd()),
    "mid-months": dates("2003-11", OFFSETS.MonthBegin())
    + pd.to_timedelta([15, 15, 15, 14] * 2, "D"),
    "business month ends": dates("2003-11", OFFSETS.BMonthEnd()),
    "weeks": dates("2003-12-10", "7D"),
    "days": dates("2004-02-26", "D"),
    "days over a clock change": dates("2021-03-25", "D", tz="Europe/Rome"),
    "months with a zone": dates("2021-01-01", OFFSETS.MonthBegin(), tz="America/New_York"),
    "days over a skipped midnight": pd.date_range(
        "2017-10-13 03:00", periods=8, tz="UTC"
    ).tz_convert("America/Sao_Paulo"),
    "overpasses": dates("2003-12-03 10:30", "16D") + pd.to_timedelta(np.arange(8) ** 3, "s"),
    "UTC days seen locally": dates("2021-03-25", "D", tz="UTC").tz_convert("Europe/Rome"),
    "hours over a clock change": dates("2021-10-31", OFFSETS.Hour(), tz="Europe/Rome"),
    "date objects": dates("2003-11", OFFSETS.MonthBegin()).date,
    "ISO dates": dates("2003-12-29", "D").strftime("%Y-%m-%d"),
    "ISO months": dates("2003-09", OFFSETS.MonthBegin()).strftime("%Y-%m"),
    "ISO with offsets": [d.isoformat() for d in dates("2021-03-25", "D", tz="Europe/Rome")],
    "ISO hours": [d.isoformat() for d in dates("2021-10-31", OFFSETS.Hour(), tz="Europe/Rome")],
    "quarters as text": pd.period_range("2001Q3", periods=8, freq="Q").astype(str),
    "monthly Periods": pd.period_range("2001-10", periods=8, freq="M"),
    "weekly Periods": pd.period_range("2001-12-03", periods=8, freq="W"),
    "8-day composites": composites(1, 8, 42),
    "8-day composites, leap year": composites(1, 8, 88),
    "8-day composites within a year": composites(1, 8, 40),
    "Terra 16-day": composites(1, 16, 20),
    "Aqua 16-day": composites(9, 16, 20),
    "8 days, not restarting": dates("2003-12-03", "8D"),
    "dekad starts": parts(1, 11, 21),
    "dekad middles": parts(5, 15, 25, hours=12),
    "exact dekad middles": middles(parts(1, 11, 21), "2004-03-21"),
    "dekad ends": parts(10, 20, 31),
    "dekads as text": parts(1, 11, 21).strftime("%Y-%m-%d"),
    "dekads with a zone": parts(1, 11, 21).tz_localize("Africa/Nairobi"),
    "half-month starts": parts(1, 16),
    "half-months of pandas": dates("2003-12", OFFSETS.SemiMonthBegin()),
    "half-month middles": middles(parts(1, 16), "2004-04-01"),
    "half-month ends": dates("2003-12", OFFSETS.SemiMonthEnd()),
    "pentad starts": parts(1, 6, 11, 16, 21, 26),
    "pentad middles": parts(3, 8, 13, 18, 23, 28),
    "pentad ends": parts(5, 10, 15, 20, 25, 31),
    "73 pentads, starts": pentads(15),
    "73 pentads, middles": pentads(17),
    "ten days, not dekads": dates("2004-01-01", "10D"),
    "ordered categorical": pd.Categorical(MONTHS, categories=["Sep", *MONTHS], ordered=True),
}


def with_labels(labels, periods):
    frame = grid_frame(2, 2, periods)
    column = pd.Series(labels, dtype=getattr(labels, "dtype", None))
    return frame.assign(when=column.array.take(frame["year"].to_numpy()))


@functools.cache
def numbered_by_integers(*periods):
    return build("lst ~ rain", grid_frame(2, 2, list(periods)).sample(frac=1, random_state=0))


@pytest.mark.parametrize("periods", [[0, 1, 2, 3, 4, 5], [0, 1, 2, 4, 5]], ids=["full", "skip"])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_numbers_periods_as_integers_do(form, periods):
    frame = with_labels(FORMS[form], periods).sample(frac=1, random_state=0)
    panel = build("lst ~ rain", frame, time="when")
    assert_same(panel, numbered_by_integers(*periods))
    layout = pickle.loads(pickle.dumps(panel.layout))
    assert_array_equal(layout.locate_periods({"when": FORMS[form]}), np.arange(8))
    assert [layout.period_position(label) for label in layout.periods] == list(range(6))


def test_skipped_periods_get_labels():
    ends = dates("2003-12", OFFSETS.MonthEnd())
    layout = build("lst ~ 1", with_labels(ends, [0, 1, 3]), time="when").layout
    assert layout.periods.tolist() == ends[:4].tolist()
    assert layout.period_position("2003-10-31") == -2


def test_functions_of_dates_are_evaluated_in_skipped_periods():
    frame = with_labels(FORMS["month starts"], [0, 1, 3])
    terms = build("lst ~ 0 + when.dt.month", frame, time="when").terms
    assert terms.subterms[0].factors[0].values.ravel().tolist() == [11, 12, 1, 2]


@pytest.mark.parametrize("calendar", ["julian", "noleap", "360_day"])
def test_cftime_months(calendar):
    cftime = pytest.importorskip("cftime")
    labels = [cftime.datetime(2001, month, 16, calendar=calendar) for month in range(1, 7)]
    frame = with_labels(labels, [0, 1, 2, 5])
    assert_same(build("lst ~ 1", frame, time="when"), build("lst ~ 1", frame))


def model_dates(calendar, days, since="2004-02-26"):
    return pytest.importorskip("cftime").num2date(days, f"days since {since}", calendar)


@pytest.mark.parametrize("step", [0.25, 1, 5])
@pytest.mark.parametrize("since", ["2004-02-27 12:00", "0001-12-29"])
@pytest.mark.parametrize("calendar", ["noleap", "all_leap", "360_day"])
def test_days_of_a_model_calendar(calendar, since, step):
    labels = model_dates(calendar, step * np.arange(400), since)
    frame = with_labels(labels, [0, 1, 2, 4, 5]).sample(frac=1, random_state=0)
    panel = build("lst ~ rain", frame, time="when")
    assert_same(panel, build("lst ~ rain", frame))
    layout = pickle.loads(pickle.dumps(panel.layout))
    assert layout.periods.tolist() == labels[:6].tolist()
    assert_array_equal(layout.locate_periods({"when": labels}), np.arange(400))
    assert [layout.period_position(text) for text in layout.periods.astype(str)] == list(range(6))


def test_dates_that_a_model_calendar_lacks():
    frame = with_labels(model_dates("noleap", range(5)), range(5))
    layout = build("lst ~ 1", frame, time="when").layout
    assert layout.period_position(pd.Timestamp("2004-03-01")) == 3
    for label in ("2004-02-29", model_dates("360_day", 1), 2004):
        with pytest.raises(DataError, match="on the 'noleap' calendar"):
            layout.period_position(label)
    mixed = [*model_dates("noleap", [0, 1]), model_dates("360_day", 9)]
    with pytest.raises(DataError, match="mixes the calendars '360_day', 'noleap'"):
        build("lst ~ 1", with_labels(mixed, range(3)), time="when")


def test_dekads_of_a_model_calendar():
    labels = model_dates("noleap", [9, 19, 30, 40, 50, 58, 68, 78, 89], "2004-01-01")
    layout = build("lst ~ 1", with_labels(labels, [0, 1, 2, 3, 5, 6]), time="when").layout
    assert_array_equal(layout.locate_periods({"when": labels}), np.arange(9))


@pytest.mark.parametrize("form", ["dekad ends", "360_day"])
def test_forecasts_and_summaries(form):
    labels = FORMS[form] if form in FORMS else model_dates(form, range(8))
    frame = grid_frame(years=range(8))
    frame["when"] = labels[frame["year"]]
    past, future = frame[frame["year"] < 5], frame[frame["year"] > 5]
    dated, counted = (
        stqmle.qmle("lst ~ rain", past, time=time, coords=("x", "y")).fit()
        for time in ("when", "year")
    )
    assert_array_equal(dated.forecast(future), counted.forecast(future))
    assert str(labels[4])[:10] in str(dated.summary())


def packed(years, count, scale):
    return (scale * np.array(years)[:, None] + np.arange(1, count + 1)).ravel()


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (packed([15, 16, 17], 4, 10)[2:], "look like dates: 153, 154, 161"),
        (packed([98, 99, 0], 4, 10), "look like dates"),
        (packed([2001, 2002], 4, 10) / 10, "look like dates: 2001.1"),
        ((packed([2001, 2002], 3, 10) / 10).astype(str), "look like dates"),
        (packed([2001, 2002], 12, 100) / 100, "look like dates"),
        (packed([19, 20, 21], 12, 100), "look like dates"),
        (packed([1, 2, 3], 52, 100) / 100, "look like dates"),
        ([200111, 200112, 200201], "look like dates"),
        ([20010101, 20010201, 20010401], "look like dates"),
        ([2001353, 2001361, 2002001], "look like dates"),
        ([2001123106, 2001123118, 2001123218, 2001123300], "look like dates"),
        (np.r_[packed([9901], 31, 100), packed([9902], 28, 100), 990301], "look like dates"),
        ([153, 154, 161, 162], "look like dates"),
        ([36890, 36921, 36949, 36980], "4 of the 91 periods"),
        (np.cumsum([365, 365, 366, 365]) * 24, "4 of the 1,097 periods"),
        (pd.Timestamp("2001") + pd.to_timedelta([4, 40, 41, 66, 99, 133], "D"), "6 of the 130"),
        ([1901, 1911, 1921, 1951, 1960, 1971], "6 of the 71 periods"),
        (pd.PeriodIndex(["2001-01-01", "2001-02-01", "2001-03-01"], freq="D"), "3 of the 60"),
        (np.r_[150:160, 515:525], "20 of the 375"),
    ],
)
def test_gaps_that_may_not_be_meant_warn_where_periods_are_linked(labels, message):
    frame = with_labels(labels, range(len(labels)))
    with pytest.warns(StqmleWarning, match=message):
        linked = build("lst ~ 1", frame, time="when")
    assert 4 * linked.terms.n_periods - len(linked.terms.gaps) == len(frame)
    unlinked = build("lst ~ 1", frame, time="when", temporal=False)
    observed = (np.delete(dense(each.terms)[0], each.terms.gaps) for each in (unlinked, linked))
    assert np.array_equal(*observed)


def test_an_hour_packed_into_a_number_implies_too_many_periods():
    with pytest.raises(LimitError, match="Look for a stray value, or round"):
        build("lst ~ 1", with_labels([2001123118, 2002010100, 2002010101], range(3)), time="when")


@pytest.mark.parametrize(
    ("labels", "count"),
    [([2001, 2002, 2003, 2004, 2011, 2012], 12), ([2001.25, 2001.5, 2002.25, 2002.5], 6)],
)
def test_true_years_with_gaps_are_not_taken_for_packed_dates(labels, count):
    panel = build("lst ~ 1", with_labels(labels, range(len(labels))), time="when")
    assert len(panel.layout.periods) == count


def test_arrow_dates():
    pytest.importorskip("pyarrow")
    frame = with_labels(FORMS["month ends"], [0, 1, 3])
    for dtype in ("date32[pyarrow]", "timestamp[s][pyarrow]"):
        panel = build("lst ~ 1", frame.astype({"when": dtype}), time="when")
        assert_same(panel, build("lst ~ 1", frame))


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["01/02/2001", "01/03/2001", "01/04/2001"], "day and month could be swapped"),
        (["spring", "summer", "autumn"], "no evident order.*ordered categorical"),
        (pd.Categorical(["t1", "t2", "t10"]), "no evident order"),
        (["2001", "2002", "n/a"], "no evident order: 'n/a'"),
        ([2001, "2002a", 2003.5], "no evident order"),
        (["2001-01-01", "2001-13-01", "2001-02-01"], "cannot be read as dates"),
        ([0.0, 1.0, 2.7], "no regular step"),
        ([0.0, 1.0, np.inf], "infinity"),
        (pd.to_datetime(["2001-01-05", "2001-01-12", "2001-03-20"]), "no regular step"),
        (pd.to_timedelta([1, 2, 3], "D"), "durations"),
    ],
)
def test_ambiguous_times_are_refused(labels, message):
    with pytest.raises(DataError, match=message):
        build("lst ~ 1", with_labels(labels, range(3)), time="when")


def test_uneven_years_warn_and_leave_gaps():
    with pytest.warns(StqmleWarning, match="3 of the 6 periods"):
        panel = build("lst ~ 1", grid_frame(years=[2000, 2002, 2005]))
    assert panel.n_empty_periods == 3


def test_too_many_periods():
    with pytest.raises(LimitError, match=r"implies 999,997,999 periods from 2001 to 999999999"):
        build("lst ~ 1", grid_frame(years=[2001, 2002, 999_999_999]))


@pytest.mark.parametrize(
    ("form", "label"),
    [
        ("every fifth year", 2021),
        ("whole floats", 2003.5),
        ("whole floats", pd.Timestamp("2003")),
        ("decimal years", 2001.04),
        ("month starts", "2004-06-02"),
        ("quarters", "2002-01-31"),
        ("weeks", "2004-01-01"),
        ("8-day composites", "2004-01-04"),
        ("dekad starts", "2004-03-02"),
        ("half-month ends", "2004-03-01"),
        ("monthly Periods", pd.Period("2002Q1")),
        ("ordered categorical", "Jun"),
    ],
)
def test_labels_off_the_calendar_are_refused(form, label):
    layout = build("lst ~ 1", with_labels(FORMS[form], range(4)), time="when").layout
    with pytest.raises(DataError, match="not on the model's calendar"):
        layout.period_position(label)


def test_a_longer_ordered_categorical_declares_the_future():
    labels = pd.Categorical(MONTHS[:3], categories=MONTHS[:3], ordered=True)
    layout = build("lst ~ 1", with_labels(labels, range(3)), time="when").layout
    future = pd.Categorical(["Feb"], categories=MONTHS, ordered=True)
    assert layout.locate_periods({"when": future}).tolist() == [4]


def test_a_cross_section():
    frame = grid_frame(years=[2001])
    panel = build("lst ~ rain + g", frame, time=None)
    assert_same(panel, build("lst ~ rain + g", frame))
    assert panel.layout.locate_periods(frame.drop(columns="year")).tolist() == [0] * 12
