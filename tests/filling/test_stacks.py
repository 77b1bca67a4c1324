"""Stacks of simulated images: errors beside plain baselines, coverage, and what is not filled."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import stqmle
from tests.filling.cases import scores, simulated, smooth


def fill(data, formula="lst ~ 1", **options):
    return stqmle.fill(formula, data, time="time", **options)


def in_time(data):
    """Each cell's line through time, level beyond its ends."""
    values, days = data["lst"].values.reshape(data.sizes["time"], -1), data["time"].astype("int64")
    lines = [np.interp(days, days[~np.isnan(cell)], cell[~np.isnan(cell)]) for cell in values.T]
    return data["lst"].copy(data=np.transpose(lines).reshape(data["lst"].shape))


def rmse(values, data, where=True):
    return float(
        np.sqrt(((values - data["truth"]) ** 2).where(data["lst"].isnull() & where).mean())
    )


def measured(n_images, share, seed):
    data = simulated(n_images, share, seed, shape=(24, 30))
    data["truth"] = data["truth"].where(data["lst"].notnull().any("time"))
    fit, seen, one = fill(data), data["truth"].notnull(), data.isel(time=1)
    line = rmse(in_time(data.assign(lst=data["lst"].where(seen, 0))), data)
    alone = scores(stqmle.fill("lst ~ 1", one, time=None), one, seen[1])[0]
    return *scores(fit, data, seen), line, alone, *fit.self_check[["rmse", "rmse_linear"]].iloc[0]


@pytest.mark.parametrize(
    ("n_images", "share"), [(2, 0.3), (3, 0.3), (12, 0.05), (34, 0.5), (20, 0.8)]
)
def test_it_beats_interpolation_and_single_images_and_knows_its_error(n_images, share):
    """The errors under one cloud go together, so each figure is the mean of three stacks."""
    means = np.mean([measured(n_images, share, seed) for seed in range(3)], axis=0)
    error, coverage, line, alone, checked, checked_line = means
    assert 0.91 < coverage < 0.985 and error < 0.5 * min(line, alone)
    assert 0.85 * error < checked < 1.6 * error
    assert_allclose(checked_line, line, rtol=0.3)


@pytest.mark.parametrize(("n_images", "share"), [(3, 0.3), (4, 0.5), (12, 0.8)])
def test_the_self_check_cannot_see_what_it_hides(n_images, share):
    """Independent noise cannot be predicted, however the images' clouds overlap."""
    data = simulated(n_images, share, shape=(30, 30))
    data["truth"][:] = np.random.default_rng(0).normal(size=data["lst"].shape)
    data["lst"] = 0 * data["lst"] + data["truth"]
    data["lst"][1] = np.nan
    fit, seen = fill(data), data["lst"].notnull().any("time")
    assert len(fit.self_check) == 2 and (fit.self_check["rmse"] > 0.99).all()
    for images in (data["time"] == data["time"][1], data["time"] != data["time"][1]):
        assert scores(fit, data, seen & images)[1] > 0.91


def test_nor_can_it_in_a_few_smooth_images():
    figures = []
    for seed in range(4):
        data, rng = simulated(5, 0.3, seed, shape=(24, 30)), np.random.default_rng(seed + 9)
        data["truth"][:] = smooth(rng, (5, 24, 30), 3) + 0.02 * rng.normal(size=(5, 24, 30))
        data["lst"] = 0 * data["lst"] + data["truth"]
        fit = fill(data)
        error, coverage = scores(fit, data, data["lst"].notnull().any("time"))
        figures.append([fit.self_check["rmse"].item() / error, coverage])
    assert (np.mean(figures, axis=0) > [0.85, 0.89]).all()


@pytest.mark.parametrize("n_images", [2, 4])
def test_an_image_is_not_its_own_regressor_where_no_other_sees(n_images):
    data = simulated(n_images, shape=(24, 24))
    swath = data["time"].copy(data=range(n_images)) == data["x"] // (24 // n_images)
    data["lst"] = data["truth"].where(swath)
    assert scores(fill(data), data)[1] > 0.92


def test_a_few_images_of_independent_levels_give_a_wholly_cloudy_one_honest_intervals():
    coverage = []
    for seed in range(30):
        data = simulated(4 + seed % 3, 0, seed, shape=(10, 12))
        data["truth"] += 3 * np.random.default_rng(seed).normal(size=(data.sizes["time"], 1, 1))
        data["lst"] = data["truth"].where(data["time"] != data["time"][1])
        coverage.append(scores(fill(data), data)[1])
    assert np.mean(coverage) > 0.88


def test_a_flat_variogram_gives_the_mean_of_the_others_and_students_interval():
    """Four images are too few to show a shape, and kriging is then the textbook's prediction."""
    levels = np.array([3.0, 7.0, np.nan, 4.0, 12.0])
    data = simulated(5, 0, shape=(3, 3))
    data["lst"][:] = levels[:, None, None]
    table = fill(data).summary_frame()
    half_width = stats.t.isf(0.025, 3) * np.nanstd(levels, ddof=1) * np.sqrt(1 + 1 / 4)
    assert_allclose(table["mean"], np.nanmean(levels))
    assert_allclose(table["mean_ci_upper"] - table["mean"], half_width)


def test_wholly_cloudy_images_follow_the_season_at_both_ends_too():
    data, empty = simulated(40, 0.2, days=30), [0, 7, 18, 19, 20, 21, 22, 39]
    data["lst"][empty] = np.nan
    fit, chosen = fill(data), data["lst"].isnull().all(["x", "y"])
    error, coverage = scores(fit, data, chosen)
    assert error < 0.3 * rmse(in_time(data), data, chosen) and coverage > 0.88
    assert fit.n_not_filled == 0 and (fit.images["clear"] == 0).sum() == len(empty)
    se = fit.to_xarray()["filled_se"]
    assert se[empty].min() > se[5].max()
    assert_allclose(fit.self_check.loc["wholly cloudy", "rmse"], error, rtol=0.4)


def test_without_dates_a_wholly_cloudy_image_is_less_sure_the_further_it_is_from_others():
    data = simulated(30, 0).assign_coords(time=range(30))
    walk = 3 * np.random.default_rng(0).normal(size=30).cumsum()
    data["lst"] += walk[:, None, None]
    data["lst"][[5, 25, 26, 27, 28, 29]] = np.nan
    se = fill(data).to_xarray()["filled_se"].mean(["x", "y"]).values
    assert se[5] < se[25] < se[27] < se[29]


def test_what_cannot_be_filled_is_nan_and_counted_and_what_was_observed_comes_back():
    data = simulated(6).astype("float32")
    data["elevation"][:3, :3] = np.nan
    before = data.copy(deep=True)
    for source in (data, data.chunk(time=2)):
        fit = fill(source, "lst ~ elevation")
        maps, observed = fit.to_xarray().compute(), data["lst"].notnull().values
        assert_array_equal(maps["filled"].values[observed], data["lst"].values[observed])
        assert not maps["filled_se"].values[observed].any()
        lacking = data["lst"].isnull() & data["elevation"].isnull()
        assert (maps["filled"].isnull() == lacking).all() and fit.n_not_filled == lacking.sum() > 0
        assert f"never clear: {fit.n_not_filled}." in " ".join(str(fit.summary()).split())
    assert data.identical(before)

    data["lst"][1:] = np.nan
    with pytest.warns(stqmle.StqmleWarning, match="Most gaps stay NaN"):
        fit = fill(data)
    assert fit.n_not_filled == 5 * data["lst"].count() and "needs two others" in str(fit.summary())


@pytest.mark.parametrize("by_date", [False, True])
def test_a_category_that_is_never_clear_is_not_filled_under_dask_either(by_date):
    data = simulated(4, 0.1)
    data["cover"] = (data["x"] // 7 + 0 * data["y"]) * (1 + 0 * data["truth"] if by_date else 1)
    data["lst"] = data["lst"].where(data["cover"] < 2)
    options = {"time": "time", "unobserved": "keep"}
    for source in (data, data.chunk(time=2)):
        with pytest.warns(stqmle.StqmleWarning, match="Most gaps"):
            fit = stqmle.fill("lst ~ C(cover)", source, **options)
        regression = stqmle.qmle("lst ~ C(cover)", source, dependence="none", **options).fit()
        for table in (fit.summary_frame(), regression.fill_gaps()):
            assert_array_equal(table["mean"].isna(), table["x"] >= 14)


def test_an_image_without_any_regressors_is_filled_without_them():
    data = simulated(6)
    data["index"] = ("time", [1, 2, np.nan, 4, 3, 9])
    assert fill(data, "lst ~ index").to_xarray().equals(fill(data).to_xarray())


def test_cells_that_are_never_seen_are_left_out_or_filled_with_wider_intervals():
    data = simulated(10, 0.2, shape=(24, 24))
    never = (data["x"] % 8 < 3) & (data["y"] % 8 < 3)
    data["lst"] = data["lst"].where(~never)
    assert (fill(data).to_xarray()["filled"].isnull() == never).all()
    plain, helped = (fill(data, f, unobserved="keep") for f in ("lst ~ 1", "lst ~ elevation"))
    assert scores(helped, data, never)[0] < 0.8 * scores(plain, data, never)[0]
    for fit in (plain, helped):
        assert scores(fit, data, never)[1] > 0.88 and scores(fit, data, ~never)[1] > 0.9


def test_a_cloudy_island_keeps_its_own_pattern():
    data = simulated(12, 0.1)
    data["lst"] = data["lst"].where(data["x"] != 15)
    data["lst"][4, :, 16:] = np.nan
    island = (data["x"] > 15) & (data["time"] == data["time"][4])
    fit = fill(data)
    error, coverage = scores(fit, data, island)
    assert error < 0.4 * data["truth"].where(island).std() and coverage > 0.8
    assert fit.to_xarray()["filled_se"].max() < 2


@pytest.mark.parametrize("n_clear", [1, 2, 9])
def test_an_image_with_a_few_clear_cells_takes_its_pattern_from_the_others(n_clear):
    data = simulated(12, 0.2)
    data["lst"][5] = np.nan
    data["lst"][5, 8, :n_clear] = data["truth"][5, 8, :n_clear]
    error, coverage = scores(fill(data), data, data["time"] == data["time"][5])
    departure = (data["truth"][5] - data["truth"].drop_isel(time=5).mean("time")).values
    with_true_pattern = np.sqrt(np.mean((departure - departure[8, :n_clear].mean()) ** 2))
    assert error < 1.15 * with_true_pattern and coverage > 0.9


def test_a_small_constant_patch_does_not_make_its_image_constant():
    data = simulated(12, 0.2, shape=(40, 40))
    data["lst"][5] = np.nan
    data["lst"][5, 8:11, 4:8] = 280
    fit = fill(data)
    assert (fit.summary_frame()["mean_se"] > 0.05).all()
    assert "under 1% clear: 1." in str(fit.summary())


def test_two_images_are_no_ground_for_narrowing_the_intervals_of_a_third():
    data = simulated(3, 0.1)
    data["lst"][1] = np.nan
    assert fill(data).self_check.loc["wholly cloudy", "scale"] == 1


def test_dates_written_as_numbers_draw_a_warning():
    data = simulated(4).assign_coords(time=[2010353, 2010361, 2011001, 2011009])
    with pytest.warns(stqmle.StqmleWarning, match="look like dates"):
        fill(data)


def test_constant_repeated_and_clear_images():
    data = simulated(6)
    data["lst"][2] = 0 * data["lst"][2] + 7
    maps = fill(data).to_xarray().isel(time=2)
    assert (maps["filled"] == 7).all() and (
        (maps["filled_se"] > 0) == data["lst"][2].isnull()
    ).all()

    data["lst"] = 0 * data["lst"] + 7
    data["lst"][0] = np.nan
    maps = fill(data).to_xarray()
    assert (maps["filled"] == 7).all() and (maps["filled_se"] == 0).all()

    data["truth"][:] = data["truth"][0]
    data["lst"] = data["truth"].copy()
    assert not len(fill(data).summary_frame()) and "0 (0.0%)" in str(fill(data).summary())
    data["lst"][3, :5] = np.nan
    assert scores(fill(data), data)[0] < 0.01


def test_terms_for_the_date_change_nothing_and_a_regressor_may_vary_in_time():
    data = simulated(8)
    data["lst"][0] = np.nan
    same = fill(data, "lst ~ C(time) + years(time)")
    assert_allclose(same.to_xarray().to_array(), fill(data).to_xarray().to_array())
    data["twin"] = data["truth"] + 0.01 * np.random.default_rng(0).normal(size=data["lst"].shape)
    assert scores(fill(data, "lst ~ twin"), data, data["time"] > data["time"][0])[0] < 0.03
