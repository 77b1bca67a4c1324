"""Groups and weights in every form, the areas of odd grids, and terms that are not the trend."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stqmle
from tests.trend.test_estimates import cube

pytestmark = pytest.mark.filterwarnings("error::stqmle.StqmleWarning")


def frame(n=12, t=8):
    rng = np.random.default_rng(0)
    unit = np.repeat(rng.permutation(n), t)
    data = pd.DataFrame({"id": unit, "year": np.tile(2000 + np.arange(t), n), "elev": 10 * unit})
    return data.assign(zone=unit % 3, v=rng.normal(size=n * t))


def fit(data, formula="v ~ year", **options):
    return stqmle.trends(formula, data, time="year", unit="id", **options)


def on_grid(data, **options):
    return stqmle.trends("v ~ year", data, time="year", **options)


@pytest.mark.parametrize("subset", [False, True])
def test_values_by_row_and_by_unit(subset):
    data = frame()
    options = {"subset": data.year > 2000} if subset else {}
    found = fit(data, **options)
    slopes = found.summary_frame()["coef"]
    expected = slopes.groupby(slopes.index % 3).mean()
    lookup = data.groupby("id")["zone"].first()
    forms = [data.zone, data.zone[::-1], data.zone[data.year == 2003], pd.cut(data.zone, 3)]
    forms += [lookup, lookup.rename_axis(None), lookup.to_dict()]
    for by in forms + [data.zone.to_numpy(), data.zone.rename(None)] * (not subset):
        assert_allclose(found.summary_frame(by=by)["coef"], expected)
    weighted = fit(data, weights=data.elev / 2, **options).overall["coef"]
    assert_allclose(weighted, np.average(slopes, weights=slopes.index))
    with pytest.raises(stqmle.InputError, match="changes over time"):
        found.summary_frame(by=data.v)


@pytest.mark.parametrize("length", [90, 500])
def test_a_series_that_could_be_either_is_read_by_unit_with_a_warning(length):
    found, zones = fit(frame()), pd.Series(np.arange(length) // 8)
    with pytest.warns(stqmle.StqmleWarning, match="rows or its units"):
        table = found.summary_frame(by=zones)
    pd.testing.assert_frame_equal(table, found.summary_frame(by=zones.rename_axis("id")))


def test_empty_rows_leave_integer_labels():
    data = frame().reindex(range(98))
    for by in ("elev", data.elev):
        assert str(fit(data).summary_frame(by=by).index[2]) == "20"


def test_layers_along_one_axis():
    data = cube()
    found = on_grid(data, weights=np.cos(np.deg2rad(data.lat)))
    slopes = found.to_xarray()["coef"]
    assert_allclose(found.overall["coef"], slopes.weighted(np.cos(np.deg2rad(data.lat))).mean())
    east = on_grid(data).summary_frame(by=data.lon > 12)["coef"]
    assert_allclose(east[True], slopes.sel(lon=slice(12, None)).mean())
    with pytest.raises(stqmle.InputError, match="changes over time"):
        found.summary_frame(by=data.year > 2005)


def test_areas_from_radians():
    data = cube()
    radians = data.assign_coords({c: np.deg2rad(data[c].values) for c in ("lat", "lon")})
    with pytest.warns(stqmle.StqmleWarning, match="radians"):
        on_grid(radians, weights="area")
    radians.lat.attrs["units"] = radians.lon.attrs["units"] = "radians"
    assert_allclose(*(on_grid(each, weights="area").weights for each in (data, radians)))


@pytest.mark.parametrize("west", [0.0, -180.0])
def test_a_repeated_meridian_counts_once(west):
    data = cube().assign_coords(lon=west + 60 * np.arange(7))
    shares = on_grid(data, weights="area").weights.groupby("lon").sum()
    assert_allclose(shares, np.array([0.5, 1, 1, 1, 1, 1, 0.5]) / 6)


@pytest.mark.parametrize("names", [("col", "row"), ("i", "j"), ("x_index", "y_index")])
def test_indices_are_not_latitudes(names):
    data = cube().assign_coords(lat=np.arange(40, 46), lon=np.arange(20, 27))
    data = data.rename(lon=names[0], lat=names[1]).to_dataframe().reset_index()
    with pytest.raises(stqmle.DataError, match="where on Earth"):
        on_grid(data, coords=names, weights="area")


def monthly(right, **options):
    rng, time = np.random.default_rng(0), pd.date_range("2001", periods=72, freq="MS")
    data = pd.DataFrame({"time": time, "t": 2001 + np.arange(72) / 12, "enso": rng.normal(size=72)})
    data = data.merge(pd.DataFrame({"id": range(3)}), how="cross").assign(v=rng.normal(size=216))
    found = stqmle.trends(f"v ~ {right}", data, time="time", unit="id", **options)
    return " ".join(str(found.summary()).split())


@pytest.mark.parametrize(
    ("right", "words"),
    [
        ("np.sin(2 * np.pi * t) + np.cos(2 * np.pi * t) + years(time)", "not linear in time"),
        ("enso + t", "not linear in time"),
        ("I(t**2) + t", "not linear in time"),
        ("t + I(t**2)", "also enters"),
        ("years(time) + np.maximum(years(time) - 2004, 0)", "also enters"),
        ("years(time) * C(time.dt.month)", "also enters"),
        ("t * enso", "also enters"),
    ],
)
def test_a_term_that_is_not_the_trend(right, words):
    with pytest.warns(stqmle.StqmleWarning, match=words):
        assert words in monthly(right)


@pytest.mark.parametrize(
    ("right", "term", "lacks"),
    [
        ("t", None, True),
        ("enso", None, True),
        ("enso + t", "enso", True),
        ("t + enso + I(t > 2003)", None, True),
        ("t + np.sin(2 * np.pi * t) + np.cos(2 * np.pi * t)", None, False),
        ("years(time) + C(time.dt.month) + enso", None, False),
        ("years(time) + C(time.dt.month > 6)", None, False),
    ],
)
def test_ordinary_formulas_are_quiet_and_missing_seasons_noted(right, term, lacks):
    assert ("no seasonal cycle" in monthly(right, term=term)) == lacks


def test_a_geotiff_has_nodata(tmp_path):
    pytest.importorskip("rioxarray")
    maps = on_grid(cube().rio.write_crs(4326)).to_xarray()
    for each in (maps, maps["coef"]):
        each.rio.to_raster(tmp_path / "trend.tif")
        with pytest.importorskip("rasterio").open(tmp_path / "trend.tif") as file:
            assert np.isnan(file.nodata)


@pytest.mark.parametrize("shape", [(5, 3, 120), (5, 120, 3)])
def test_a_strip_is_legible(shape):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    data = cube(shape=shape).assign_coords(lat=np.arange(shape[1]) / 2, lon=np.arange(shape[2]) / 2)
    figure = on_grid(data).plot_map()
    figure.canvas.draw()
    assert min(figure.axes[0].get_window_extent().size) > figure.dpi
    pyplot.close(figure)


@pytest.mark.parametrize(
    ("dates", "words"),
    [
        (pd.date_range("2001-01", periods=72, freq="MS"), "sums of the 6 years"),
        (pd.period_range("2001", periods=24, freq="Q"), "sums of the 6 years"),
        (pd.date_range("2001-01", periods=24, freq="MS"), "need 5 years, and the record has 2"),
        (pd.date_range("2001-01", periods=12, freq="YS"), "autoregression (gamma) in time"),
    ],
)
def test_the_summary_says_whether_the_sums_are_yearly(dates, words):
    data = frame(t=len(dates)).assign(year=lambda f: dates[f["year"] - 2000])
    assert words in " ".join(fit(data, "v ~ years(year)").summary().extra_txt.split())
