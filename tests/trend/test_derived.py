"""`regress`, `detrended`, a single series, and the units of a slope. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import signal

import stqmle
from tests.trend.test_estimates import cube, fit_series, xr

pytestmark = pytest.mark.filterwarnings("error::stqmle.StqmleWarning")


def on_cube(data, formula="v ~ year", **options):
    return stqmle.trends(formula, data, time="year", **options)


@pytest.mark.parametrize("method", ["ols", "sen"])
@pytest.mark.parametrize("gaps", [0, 0.4])
@pytest.mark.parametrize(
    "right", ["lat + C(zone)", "0 + zone + np.log(people)", "lat * center(lon)"]
)
def test_coefficients_are_weighted_least_squares(method, gaps, right):
    data = cube(gaps)
    data["v"][2:, 0, 0] = np.nan  # a unit without a trend
    fit = on_cube(data, weights="area", method=method)
    slopes = fit.summary_frame().join(fit.weights).dropna(subset="coef")
    slopes = slopes.reset_index().merge(data[["zone", "people"]].to_dataframe().reset_index())
    expected = smf.wls(f"coef ~ {right}", slopes, weights=slopes["weight"]).fit().params
    table = fit.regress(f"~ {right}")
    pd.testing.assert_series_equal(
        table["coef"], expected, check_names=False, check_index_type=False
    )
    assert list(table) == list(fit.summary_frame("zone"))


def test_each_coefficient_is_the_trend_of_its_series_over_the_maps():
    data = cube()
    frame = data.to_dataframe().reset_index()
    series = [smf.ols("v ~ lat + C(zone)", rows).fit().params for _, rows in frame.groupby("year")]
    expected = fit_series(np.array(series)).summary_frame(alpha=0.1)
    table = on_cube(data).regress("~ lat + C(zone)", alpha=0.1)
    assert_allclose(table.iloc[:, :-1], expected.iloc[:, :-1], rtol=1e-7)


def test_dummies_give_the_groups_also_with_gaps():
    data = cube(0.3)
    data["v"] = data["v"].where((data["zone"] != "a") | (data["year"] > 2005))
    fit = on_cube(data, weights="people")
    assert_allclose(fit.regress("~ 0 + C(zone)"), fit.summary_frame("zone"), rtol=1e-8)
    assert_allclose(fit.regress("~ 1").iloc[0], fit.overall, rtol=1e-8)


def test_weather_that_tilts_the_map_is_no_gradient():
    rng, false = np.random.default_rng(0), []
    data = cube(shape=(19, 6, 7))
    for _ in range(100):
        tilt = xr.DataArray(rng.normal(size=19), dims="year") * data["lat"]
        tilted = data.assign(v=(data["v"] + tilt).where(rng.random((19, 6, 7)) > 0.3))
        false.append(on_cube(tilted).regress("~ lat").loc["lat", "pvalue"] < 0.05)
    assert np.mean(false) <= 0.07


def test_covariates_come_from_the_data_or_the_caller():
    data = cube()
    fit, frame = on_cube(data), data.to_dataframe().reset_index()
    layer = data["people"][::-1].T  # noqa: F841
    by_row, cut = frame["people"], 1.0  # noqa: F841
    expected = fit.regress("~ people")
    for formula in ("~ layer", "people", "coef ~ people", "~ I(people * cut)"):
        assert_allclose(fit.regress(formula), expected)
    assert_allclose(on_cube(frame, coords=("lon", "lat")).regress("~ by_row"), expected)


@pytest.mark.parametrize(
    "right", ["array", "other.people", "np.array(listed)", "lat + C(array > 1)"]
)
def test_values_without_labels_are_refused(right):
    data = cube()
    array = data["people"].values.ravel()
    other, listed = pd.DataFrame({"people": array}), list(array)  # noqa: F841
    with pytest.raises(stqmle.DataError, match="which unit each belongs to"):
        on_cube(data).regress(f"~ {right}")


@pytest.mark.filterwarnings("ignore::stqmle.StqmleWarning")
def test_learned_terms_and_raw_metres_cost_no_digits(monkeypatch):
    monkeypatch.setattr("stqmle.trend.estimates.BLOCK_NUMBERS", 200)
    fit = on_cube(cube(0.2).assign(metres=lambda data: 5e6 + 1e3 * data["lat"]))
    expected = fit.regress("~ lat + I(lat ** 2)").iloc[-1, :4]
    assert_allclose(
        fit.regress("~ metres + I(metres ** 2 / 1e6)").iloc[-1, :4], expected, rtol=1e-6
    )
    assert_allclose(fit.regress("~ lat + I((lat - lat.mean()) ** 2)").iloc[-1, :4], expected)
    assert len(fit.regress("~ I((lat > 60).astype(float)) + lat.apply(lambda u: u**2)")) == 3
    assert len(fit.regress("~ bs(lat, df=3) + C(zone, Sum)")) == 6


def test_units_without_a_covariate_are_left_out_with_a_warning():
    data = cube()
    some = data["people"].where(data["lat"] < 70)
    with pytest.warns(stqmle.StqmleWarning, match="no value for 7 units"):
        table = on_cube(data.assign(people=some)).regress("~ people")
    assert_allclose(table, on_cube(data.isel(lat=slice(1, None))).regress("~ people"))


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("v ~ lat", "right side"),
        (None, "right side"),
        ("~ lat + I(2 * lat)", r"I\(2 \* lat\).*collinear"),
        ("~ year", "changes over time"),
        ("~ peple", "Did you mean 'people'"),
        ("~ 0", "no terms"),
    ],
)
def test_a_bad_regression_is_refused(formula, words):
    with pytest.raises(stqmle.InputError, match=words):
        on_cube(cube()).regress(formula)


def test_both_need_the_data():
    fit = on_cube(cube())
    fit.remove_data()
    for call in (fit.detrended, lambda: fit.regress("~ lat")):
        with pytest.raises(stqmle.InputError, match="remove_data"):
            call()


def test_a_raster_is_detrended_on_its_own_grid():
    data = cube().transpose("lon", "year", "lat").isel(year=slice(None, None, -1))
    data["v"][0, :, 0] = np.nan
    before, flat = data.copy(deep=True), on_cube(data).detrended()
    assert flat.dims == data["v"].dims and flat.name == "v"
    expected = signal.detrend(data["v"].fillna(0), axis=1) + data["v"].mean("year").values[:, None]
    xr.testing.assert_allclose(
        flat.drop_vars("spatial_ref", errors="ignore"), data["v"].copy(data=expected)
    )
    xr.testing.assert_identical(data, before)


def test_rows_keep_their_index_mean_and_seasons():
    frame = cube(0.3).to_dataframe().reset_index().sample(frac=1, random_state=0)
    formula, keys = "np.log(v) ~ year + C(year % 2)", ["lon", "lat"]
    flat = on_cube(frame, formula, coords=tuple(keys)).detrended()
    assert flat.index.equals(frame.index) and flat.isna().equals(frame["v"].isna())
    for _, rows in frame.dropna().groupby(keys):
        trend = smf.ols(formula, rows).fit().params["year"] * (rows["year"] - rows["year"].mean())
        assert_allclose(flat[rows.index], np.log(rows["v"]) - trend, rtol=1e-10)


@pytest.mark.parametrize("method", ["ols", "sen"])
def test_a_single_series_in_any_form(method):
    cell = cube()["v"].isel(lat=2, lon=3)
    expected = on_cube(cube(), method=method).summary_frame().loc[(15.0, 60.0)].drop("pvalue_fdr")
    for data in (cell, cell.to_dataset(), cell.to_dataframe(), cell.to_series()):
        fit = on_cube(data, method=method, pool=True)
        assert_allclose(fit.summary_frame().iloc[0].drop("pvalue_fdr"), expected)
        assert fit.detrended().shape == (19,) and "Units' own" not in str(fit.summary())


@pytest.mark.parametrize(
    ("right", "units"),
    [
        ("year", "K year-1"),
        ("center(years(year))", "K year-1"),
        ("I(year - 2000)", "K year-1"),
        ("I(year / 10 - 200)", None),
        ("rain", "K mm-1"),
        ("wind", "K (m s-1)-1"),
        ("np.log(rain)", None),
    ],
)
def test_the_exported_slope_has_the_declared_units(right, units):
    data, values = cube(), np.random.default_rng(0).uniform(1, 2, 19)
    data["v"].attrs["units"] = "K"
    data = data.assign(
        rain=("year", values, {"units": "mm"}), wind=("year", values, {"units": "m s-1"})
    )
    maps = on_cube(data, f"v ~ {right}").to_xarray()
    assert maps["coef"].attrs.get("units") == maps["ci_upper"].attrs.get("units") == units
