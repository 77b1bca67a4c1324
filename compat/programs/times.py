"""Time labels."""
# ruff: noqa: D103

import numpy as np
import pandas as pd
import xarray as xr

import stqmle
from compat.programs import cases
from compat.programs.simulated import cloudy, cube, estimates, fit, panel


def _dated(labels):
    df = panel(len(labels), side=4)
    return df.assign(t=pd.Series(labels).array.take(df["year"] - 2001))


def _days(start, days):
    return pd.Timestamp(start) + pd.to_timedelta(days, unit="D")


def _each(years, *dates):
    return pd.DatetimeIndex([f"{year}-{date}" for year in years for date in dates])


def _model_dates(calendar, freq, start="2000-01-01", periods=8):
    return xr.date_range(start, periods=periods, freq=freq, calendar=calendar, use_cftime=True)


CLEAR_SCENES = 16 * np.array([0, 1, 7, 14, 22, 23, 30, 37, 45, 51, 60, 68])
MONTHS = pd.date_range("2001-09", periods=8, freq="MS")
COMPOSITES = _days("2001-01-01", 8 * np.arange(42, 46)).append(_days("2002-01-01", [0, 8, 16, 24]))
SEASONS = ["winter", "spring", "summer", "autumn"]


@cases(
    from_zero=range(8),
    negative=range(-4, 4),
    whole_floats=np.arange(2001.0, 2009),
    numbers_as_text=[str(wave) for wave in range(6, 14)],
    censuses=range(1950, 2030, 10),
    uneven_censuses=[1970, 1980, 1990, 2000, 2005, 2010, 2020],
    skipped_year=[2001, 2002, 2003, 2005, 2006, 2007],
    preindustrial_baseline=[1850, *range(2001, 2007)],
    baseline_month=pd.DatetimeIndex(["1955-07-01", *MONTHS]),
    decimal_quarters=2001 + np.arange(8) / 4,
    rounded_decimal_months=(2001 + np.arange(8) / 12).round(4),
    tenths_of_a_year=[2001.1, 2001.2, 2001.3, 2001.4, 2002.1, 2002.2, 2002.3, 2002.4],
    yyyymm_in_one_year=range(200103, 200111),
    yyyymm_each_july=range(200107, 200907, 100),
    yyyymmdd_in_one_month=range(20010601, 20010609),
    day_of_year=range(121, 249, 16),
    days_of_field_visits=[121, 128, 135, 149, 163, 164, 178, 192],
    days_after_treatment=[0, 1, 3, 7, 14, 28, 56, 84],
    weeks_of_follow_up=[0, 1, 2, 4, 8, 12, 24],
    unix_seconds=1_600_000_000 + 3600 * np.arange(8),
    month_starts=MONTHS,
    month_ends=pd.date_range("2001-01", periods=8, freq="ME"),
    business_month_ends=pd.date_range("2001-01", periods=8, freq="BME"),
    mid_months=MONTHS + pd.to_timedelta(MONTHS.days_in_month / 2, unit="D"),
    quarter_ends=pd.date_range("2001", periods=8, freq="QE"),
    weeks=pd.date_range("2001-12-02", periods=8, freq="W"),
    business_days=pd.bdate_range("2001-01-01", periods=12),
    six_hours=pd.date_range("2001", periods=8, freq="6h"),
    python_dates=list(MONTHS.date),
    iso_days=list(pd.date_range("2004-02-25", periods=8).strftime("%Y-%m-%d")),
    iso_months=list(MONTHS.strftime("%Y-%m")),
    quarters_as_text=[f"{year}Q{quarter}" for year in (2001, 2002) for quarter in (1, 2, 3, 4)],
    landsat=_days("2013-04-11", 16 * np.arange(10)),
    landsat_clear_scenes=_days("2013-04-11", CLEAR_SCENES),
    two_landsats=_days("2022-05-03", 8 * np.array([0, 1, 3, 4, 6, 9, 10, 12])),
    modis_over_new_year=COMPOSITES,
    spring_and_autumn=_each(range(2001, 2011), "04-01", "09-01"),
    april_and_october=_each(range(2001, 2005), "04-15", "10-15"),
    summers=_each(range(2001, 2005), "06-01", "07-01", "08-01"),
    dekads=_each([2001], *(f"{month}-{day}" for month in (1, 2, 3) for day in (1, 11, 21))),
    half_months=_each([2001], *(f"{month}-{day}" for month in (1, 2, 3, 4) for day in (1, 16))),
    days_over_summer_time=pd.date_range("2021-03-24", periods=8, tz="Europe/Berlin"),
    hours_over_summer_time=pd.date_range("2021-03-14", periods=8, freq="h", tz="America/Chicago"),
    text_with_offset=[f"2021-06-0{day}T12:00:00+02:00" for day in range(1, 9)],
    monthly_periods=MONTHS.to_period("M"),
    fiscal_quarters=pd.period_range("2001Q1", periods=8, freq="Q-MAR"),
    sparse_daily_periods=pd.PeriodIndex(_days("2001-05-01", [0, 1, 14, 28, 42, 63]), freq="D"),
    ordered_seasons=pd.Categorical(SEASONS, SEASONS, ordered=True),
    noleap_months=_model_dates("noleap", "MS"),
    noleap_days=_model_dates("noleap", "D", "2000-02-25"),
    years_of_360_days=_model_dates("360_day", "YS"),
    days_of_360_day_years=_model_dates("360_day", "D", "2000-02-25"),
    standard_cftime_days=_model_dates("standard", "D", "2000-02-25"),
    two_calendars=[
        *_model_dates("standard", "MS", periods=4),
        *_model_dates("proleptic_gregorian", "MS", "2000-05-01", 4),
    ],
)
def serial(labels):
    return estimates(fit("y ~ x", _dated(labels), time="t", dependence="temporal"))


@cases(
    yyyymm=range(200103, 200111),
    year_dot_quarter=[2001.1, 2001.2, 2001.3, 2001.4, 2002.1, 2002.2],
    yyq=[10 * year + quarter for year in (15, 16, 17) for quarter in (1, 2, 3, 4)],
    months_as_day_counts=[0, 31, 59, 90, 120, 151],
    censuses=[1961, 1971, 1981, 1990, 2002, 2011],
    landsat_clear_scenes=_days("2013-04-11", CLEAR_SCENES),
    visits=_days("2019-05-02", [0, 1, 15, 29, 44, 61]),
    far_projection=[2001, 2002, 2003, 2004, 2525],
)
def unlinked(labels):
    """Nothing links the periods, so their spacing cannot make the fit wrong."""
    return estimates(fit("y ~ x", _dated(labels), time="t", dependence="none"))


@cases(
    years=range(2001, 2009),
    months=MONTHS,
    periods=MONTHS.to_period("M"),
    modis=COMPOSITES,
    zoned=pd.date_range("2021-03-22", periods=8, tz="Europe/Berlin"),
    noleap=_model_dates("noleap", "MS"),
)
def forecast_and_fill(labels):
    df = _dated(labels)
    past, future = cloudy(df.query("year < 2007")), df.query("year >= 2007")
    result = fit("y ~ x", past, time="t", dependence="temporal")
    return result.forecast(future), result.fill_gaps()


@cases(
    year_part="y ~ t.dt.year",
    month_dummies="y ~ x + C(t.dt.month)",
    date_dummies="y ~ x + C(t)",
    harmonics="y ~ np.sin(2 * np.pi * t.dt.dayofyear / 365) + np.cos(2 * np.pi * t.dt.month / 12)",
    days_elapsed="y ~ I((t - t.min()).dt.days)",
    after_a_date="y ~ x + I(t >= '2002-01-01')",
    years="y ~ years(t)",
)
def date_terms(formula):
    df = _dated(pd.date_range("2001", periods=8, freq="QS"))
    return estimates(fit(formula, df, time="t", dependence="temporal"))


def landsat_stack():
    stack = cube(time=_days("2013-04-11", CLEAR_SCENES))
    return estimates(stqmle.qmle("v ~ elev", stack, time="time", dependence="separable").fit())


def time_in_the_index():
    return estimates(fit("y ~ x + year", panel().set_index(["year", "id"])))


def empty_first_and_inner_years():
    df = panel()
    return estimates(fit("y ~ x", df.assign(y=df["y"].mask(df["year"].isin([2001, 2004])))))


def runs_on_two_model_calendars():
    labels = [
        *_model_dates("noleap", "MS", periods=4),
        *_model_dates("360_day", "MS", "2000-05", 4),
    ]
    return estimates(fit("y ~ x", _dated(labels), time="t", dependence="temporal"))
