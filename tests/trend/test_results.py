"""What `trends` takes, refuses, says and draws."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import stqmle
from tests.trend.test_estimates import cube, fit_series, xr
from validation.false_trends import noise


def on_cube(data, formula="v ~ year", **options):
    return stqmle.trends(formula, data, time="year", **options)


def test_every_form_of_the_data_gives_one_table():
    data = cube(0.2)
    frame = data.to_dataframe().reset_index().sample(frac=1, random_state=0)
    before, forms = frame.copy(), [frame, frame.dropna(), frame.set_index(["year", "lat"])]
    forms.append(pytest.importorskip("polars").DataFrame(frame.to_dict("list")))
    expected = on_cube(data, weights="area")
    for form in forms:
        found = on_cube(form, coords=("lon", "lat"), weights="area")
        pd.testing.assert_frame_equal(found.summary_frame(), expected.summary_frame())
        pd.testing.assert_frame_equal(found.summary_frame("zone"), expected.summary_frame("zone"))
    pd.testing.assert_frame_equal(frame, before)
    table = expected.summary_frame()
    assert_allclose(table["pvalue_fdr"], stats.false_discovery_control(table["pvalue"]))
    late = on_cube(data, subset=data["year"] > 2005).overall
    assert_allclose(late, on_cube(data.sel(year=slice(2006, None))).overall)


def test_groups_by_layer_by_series_and_by_two_columns():
    data = cube().assign(north=lambda d: d["lat"] > 55)
    fit = on_cube(data)
    expected = fit.summary_frame("zone")
    for by in (data["zone"], data["zone"].to_series()):
        pd.testing.assert_frame_equal(fit.summary_frame(by), expected)
    both = fit.summary_frame(["north", "zone"])
    alone = on_cube(data, subset=data["north"]).summary_frame("zone")
    assert_allclose(both.loc[True, "std_err"], alone["std_err"])
    assert len(fit.differences(["north", "zone"])) == 15 and "north, zone" in str(
        fit.summary(["north", "zone"])
    )
    partial = data["zone"].where(data["zone"] != "a")
    with pytest.warns(stqmle.StqmleWarning, match="no value for 19 units"):
        assert list(fit.summary_frame(partial).index) == ["b", "c"]
        assert "in no group" in fit.summary(partial).extra_txt


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("v ~ year * C(zone)", {}, r"C\(zone\).*by="),
        ("v ~ year + people", {}, "people.*qmle"),
        ("v ~ year + C(year)", {}, "19 periods"),
        ("v ~ year + I(2 * year)", {}, "collinear"),
        (
            "v ~ year + C(year > 2010) + I(1.0 * (year > 2010))",
            {"term": "C(year>2010)[T.True]"},
            "coll",
        ),
        ("v ~ 1", {}, "no numeric term"),
        ("v ~ bs(year, df=3)", {}, "several columns"),
        ("v ~ year", {"term": "yaer"}, "Did you mean 'year'"),
        ("v ~ year", {"W": "rook"}, "needs no W"),
        ("v ~ year", {"weight": "area"}, "Did you mean 'weights'"),
        ("v ~ year", {"weights": "v"}, "changes over time"),
        ("v ~ year", {"weights": "zone"}, "weights must be finite"),
        ("v ~ year", {"min_nobs": 20}, "the most is 19"),
    ],
)
def test_what_has_no_trend_is_refused_by_name(formula, options, words):
    with pytest.raises(stqmle.InputError, match=words):
        on_cube(cube(), formula, **options)


def test_areas_of_uneven_latitudes_reach_the_poles():
    data = cube().assign_coords(lat=[90.0, 60, 20, 0, -40, -90])
    shares = on_cube(data, weights="area").weights.groupby("lat").sum()[::-1]
    # Cells are as tall as half the way between their neighbours, and stop at the pole.
    south, north = np.radians([[75, 42.5, 5, -15, -62.5, -90], [90, 77.5, 35, 15, -17.5, -65]])
    expected = np.sin(north) - np.sin(south)
    assert_allclose(shares, expected / expected.sum())


@pytest.mark.parametrize("crs", [3857, 5070, 4326])
def test_areas_follow_the_crs(crs):
    pyproj = pytest.importorskip("pyproj")
    pytest.importorskip("rioxarray")
    step = 1.0 if crs == 4326 else 4e5
    data = (
        cube()
        .rename(lat="y", lon="x")
        .assign_coords(y=step * np.arange(6, 12), x=step * np.arange(7))
    )
    data = data.assign_coords(y=data["y"] / (4 if crs == 5070 else 1)).rio.write_crs(crs)
    found = on_cube(data, weights="area").weights
    to_degrees, half = pyproj.Transformer.from_crs(crs, 4326, always_xy=True), step / 2000
    corners = half * np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]])
    areas = np.array(
        [
            pyproj.Geod(ellps="WGS84").polygon_area_perimeter(
                *to_degrees.transform(x + corners[0], y + corners[1])
            )[0]
            for x, y in found.index
        ]
    )
    assert_allclose(found, areas / areas.sum(), rtol=2e-3)


def test_areas_that_would_be_a_guess_are_said_or_refused():
    with pytest.warns(stqmle.StqmleWarning, match="to be latitude"):
        on_cube(cube().rename(lat="y", lon="x"), weights="area")
    income = stqmle.datasets.load_us_income()
    with pytest.raises(stqmle.DataError, match="not the axes"):
        stqmle.trends("income ~ year", income, time="year", coords=("lon", "lat"), weights="area")


def test_the_summary_has_the_tables_figures_and_keeps_text_as_text():
    data = cube()
    fit = on_cube(data.assign(zone=data["zone"].astype(object) + "<&_"))
    summary, row = fit.summary("zone", alpha=0.1), fit.summary_frame("zone", 0.1).iloc[0]
    line = next(line for line in str(summary).splitlines() if line.startswith("a<&_"))
    shown = row[["coef", "std_err", "pvalue", "pvalue_fdr", "ci_lower", "ci_upper", "gamma"]]
    assert_allclose(np.array(line.split()[1:-1], float), shown, rtol=5e-3, atol=5e-3)
    assert "a&lt;&amp;_" in summary._repr_html_() and r"\&\_" in summary.as_latex()
    assert "[0.05" in summary.as_csv() and "too narrow" not in summary.extra_txt


def test_long_memory_and_missing_seasons_draw_notes():
    series = noise(50, 19, 0.97, np.random.default_rng(0))
    assert "too narrow" in fit_series(series).summary().extra_txt
    data = cube(shape=(36, 3, 3)).rename(year="time")
    data = data.assign_coords(time=pd.date_range("2001", periods=36, freq="MS"))
    for formula, noted in (
        ("v ~ years(time)", True),
        ("v ~ years(time) + C(time.dt.month)", False),
    ):
        fit = stqmle.trends(formula, data, time="time", term="time")
        assert ("no seasonal cycle" in fit.summary().extra_txt) == noted


def test_the_map_shows_the_trends_and_dots_the_significant_ones():
    pytest.importorskip("matplotlib").use("agg")
    from matplotlib.figure import Figure

    data = cube()
    data["v"] += 2.0 * (data["zone"] == "a") * (data["year"] - 2001)
    fit = on_cube(data)
    for by in (None, "zone"):
        ax, layers = Figure().subplots(), fit.to_xarray(by).sortby("lat")
        fit.plot_map(by=by, ax=ax)
        assert_allclose(ax.images[0].get_array(), layers["coef"])
        table = layers["pvalue_fdr"].to_series().swaplevel()
        dots = {tuple(point) for point in ax.collections[0].get_offsets().tolist()}
        assert dots == set(table.index[table < 0.05]) and len(dots) >= (data["zone"] == "a").sum()
    fit.plot_map(data["people"], ax=(ax := Figure().subplots()))
    assert_allclose(ax.images[0].get_array(), data["people"].sortby("lat"))
    fit.plot_coefficients("zone", ax=(ax := Figure().subplots()))
    assert ax.get_yticklabels()[0].get_text() == "a"


def test_without_data_known_groups_stay_and_new_ones_are_refused():
    fit = on_cube(cube())
    before = str(fit.summary("zone")), fit.to_xarray()
    fit.remove_data()
    assert str(fit.summary("zone")) == before[0] and len(fit.differences("zone", 0.2)) == 3
    xr.testing.assert_identical(fit.to_xarray(), before[1])
    with pytest.raises(stqmle.InputError, match="remove_data"):
        fit.summary_frame("people")
