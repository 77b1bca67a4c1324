"""The forms of the input, where the work is done, and the table, export, figure and saving."""

import gc
import io
import tempfile
import tracemalloc

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import stqmle
from tests.filling.cases import simulated, xr

DATA = simulated(8)
DATA["lst"][[0, 7]] = np.nan
FORMULA = "lst ~ elevation"


@pytest.fixture(scope="module")
def fit():
    return stqmle.fill(FORMULA, DATA, time="time")


def test_the_table_has_the_columns_of_fill_gaps_and_the_values_of_the_maps(fit):
    table = fit.summary_frame(alpha=0.1)
    model = stqmle.qmle(FORMULA, DATA.isel(time=[1, 2]), time="time", dependence="none")
    assert [*table] == [*model.fit().fill_gaps()]
    assert len(table) == DATA["lst"].isnull().where(DATA["lst"].notnull().any("time")).sum()
    maps = fit.to_xarray().to_dataframe().reset_index().merge(table)
    assert_allclose(maps[["filled", "filled_se"]], maps[["mean", "mean_se"]], rtol=1e-14)
    assert_allclose(table["mean_ci_upper"] - table["mean"], 1.644854 * table["mean_se"], rtol=1e-6)
    with pytest.raises(stqmle.InputError, match="alpha"):
        fit.summary_frame(5)


def test_shuffled_rows_and_layers_give_the_same_fills(fit):
    frame = DATA.to_dataframe().reset_index().sample(frac=1, random_state=0)
    frame = frame[frame["lst"].notna() | (frame["x"] == 0)]  # most gaps have no row
    of_rows = stqmle.fill(FORMULA, frame, time="time", coords=("x", "y"))
    of_layers = stqmle.fill(FORMULA, DATA.isel(time=[3, 0, 7, 1, 2, 6, 5, 4]), time="time")
    for other in (of_rows, of_layers):
        maps = other.to_xarray().sortby("time").transpose("time", "y", "x")
        assert_allclose(maps.to_array(), fit.to_xarray().to_array(), rtol=1e-9)


def test_only_the_dates_of_the_data_are_filled_and_one_date_is_one_image():
    uneven = stqmle.fill("lst ~ 1", DATA.isel(time=[0, 1, 2, 5]), time="time")
    assert_array_equal(uneven.images.index, DATA["time"][[0, 1, 2, 5]])
    one = stqmle.fill("lst ~ 1", DATA.isel(time=2), time=None).to_xarray()["filled"]
    for layer in (DATA.isel(time=[2]), DATA.isel(time=[2]).chunk(), DATA["lst"].isel(time=2)):
        assert_array_equal(
            stqmle.fill("lst ~ 1", layer, time="time").to_xarray()["filled"].squeeze(), one
        )


def test_processes_give_the_same_result_and_a_bar_shows_only_if_asked(fit, capsys, monkeypatch):
    monkeypatch.setattr("stqmle.filling.parallel.PROCESSES_FROM", 0)
    np.random.seed(1)  # noqa: NPY002
    assert_frame_equal(
        stqmle.fill(FORMULA, DATA, time="time").summary_frame(),
        fit.summary_frame(),
        check_exact=True,
    )
    assert capsys.readouterr() == ("", "")
    with joblib.parallel_config("threading"):
        again = stqmle.fill(FORMULA, DATA, time="time", n_jobs=2, progress=True)
    assert_frame_equal(again.summary_frame(), fit.summary_frame())
    assert "Filling" in capsys.readouterr().err


def test_dask_does_the_work_and_the_folder_lasts_as_long_as_the_maps(fit, tmp_path, monkeypatch):
    dask = pytest.importorskip("dask")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    computed = []

    def scheduler(graph, keys, **options):
        results = dask.get(graph, keys)
        for each in results:  # an older Dask wraps each result in a tuple
            computed.append(type(each[0] if isinstance(each, tuple) else each).__name__)
        return results

    with dask.config.set(scheduler=scheduler):
        lazy = stqmle.fill(FORMULA, DATA.chunk(time=3, x=7), time="time")
    assert computed.count("ImageFill") > 6 + lazy.self_check["trials"].iloc[0]
    assert str(lazy.summary()) == str(fit.summary())
    maps, saved = lazy.to_xarray(), io.BytesIO()
    lazy.save(saved)
    del lazy
    gc.collect()
    assert maps["filled"].chunks == ((1,) * 8, (16,), (20,))
    xr.testing.assert_identical(maps.compute(), fit.to_xarray())
    del maps
    gc.collect()
    assert not list(tmp_path.iterdir())
    saved.seek(0)
    assert_frame_equal(stqmle.FillResults.load(saved).summary_frame(), fit.summary_frame())


def test_a_cluster_fills_and_exports(fit):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "processes": False, "dashboard_address": None}
    with distributed.Client(**options):
        maps = stqmle.fill(FORMULA, DATA.chunk(time=3).persist(), time="time").to_xarray().compute()
    xr.testing.assert_allclose(maps, fit.to_xarray())


def test_the_memory_of_a_dask_stack_does_not_grow_with_its_images_or_gaps(monkeypatch):
    dask, array = pytest.importorskip("dask"), pytest.importorskip("dask.array")
    monkeypatch.setattr("stqmle.panel.batches.BATCH_CELLS", 100_000)

    def peak_and_size(n_images):
        values = array.random.default_rng(0).normal(size=(n_images, 200, 200), chunks=(2, -1, -1))
        data = xr.Dataset({"lst": (("time", "y", "x"), values)}, {"time": range(n_images)})
        data = data.where(data["time"] % (n_images // 2) == 0)
        tracemalloc.start()
        try:
            with dask.config.set(scheduler="synchronous"):
                maps = stqmle.fill("lst ~ 1", data, time="time").to_xarray()
                assert maps["filled"].count() == values.size
            return np.array([tracemalloc.get_traced_memory()[1], data.nbytes])
        finally:
            tracemalloc.stop()

    stqmle.fill("lst ~ 1", DATA.chunk(), time="time")  # for its imports
    more_memory, more_data = peak_and_size(44) - peak_and_size(4)
    assert more_memory < 0.2 * more_data


def test_a_packed_file_goes_to_a_geotiff_with_its_grid_crs_and_attributes(tmp_path):
    rioxarray = pytest.importorskip("rioxarray")
    data = DATA[["lst"]].assign_coords(x=5e5 + 1e3 * DATA["x"], y=4e6 - 1e3 * DATA["y"])
    data = data.rio.write_crs(32630).assign_attrs(title="Simulated")
    data["lst"].attrs |= {"long_name": "Temperature", "valid_range": np.uint16([7500, 65535])}
    data["lst"].encoding |= {"dtype": "uint16", "scale_factor": 0.02, "_FillValue": 0}
    data.to_netcdf(tmp_path / "in.nc")
    with xr.open_dataset(tmp_path / "in.nc") as packed:
        maps = stqmle.fill("lst ~ 1", packed, time="time").to_xarray()
    assert maps.attrs == {"title": "Simulated", "formula": "lst ~ 1"}
    assert maps["filled"].attrs == {"long_name": "Temperature", "units": "K"}
    maps.to_netcdf(tmp_path / "out.nc")
    maps["filled"].rio.to_raster(tmp_path / "out.tif")
    with rioxarray.open_rasterio(tmp_path / "out.tif") as back:
        assert back.rio.crs.to_epsg() == 32630 and back.rio.transform() == data.rio.transform()
        assert_array_equal(back, maps["filled"])
    assert abs(maps["filled"] - data["lst"]).max() <= 0.011


def test_the_figure_shows_before_after_and_standard_error(fit):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    maps = fit.to_xarray()
    for t, period in [(2, "2020-01-17"), (0, pd.Timestamp("2020")), (4, DATA["time"][4])]:
        axes = fit.plot_map(period).axes
        drawn = [ax.images[0] for ax in axes[:3]]
        for image, values in zip(drawn, [DATA["lst"], *maps.data_vars.values()], strict=True):
            assert_array_equal(image.get_array().filled(np.nan), values[t])
        assert drawn[0].get_clim() == drawn[1].get_clim()
        assert axes[0].get_title() == f"Observed, {DATA.indexes['time'][t].date()}"
    with pytest.raises(stqmle.InputError, match=r"no image at.*2020-01-09"):
        fit.plot_map("2020-01-10")
    with pytest.raises(stqmle.InputError, match="'2020-02' has the images '2020-02-02'"):
        fit.plot_map("2020-02")
    pyplot.close("all")


def test_the_summary_sets_the_self_check_beside_interpolation(fit):
    text, check = str(fit.summary()), fit.self_check
    assert text.count("Linear interpolation in time") == 2 and "Do not fit trends" in text
    for name in ("rmse", "rmse_linear"):
        assert all(f"{value:#.3g}" in text for value in check[name])
    assert "<table" in fit.summary()._repr_html_()
    image = stqmle.fill("lst ~ 1", DATA.isel(time=2), time=None)
    assert "Linear interpolation in space" in str(image.summary())
    tiny = DATA["truth"].isel(time=2, x=slice(4), y=slice(3))
    tiny = stqmle.fill("truth ~ 1", tiny.where(tiny["x"] != 1), time=None)
    assert "are not calibrated" in str(tiny.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dependence": "spatial"}, "unknown keyword 'dependence'"),
        ({"unobserved": "fill"}, "unobserved='fill' is not known"),
        ({"n_jobs": 0}, "n_jobs=0 is not valid"),
        ({"time": None}, "two spatial dimensions"),
        (
            {"data": DATA.assign(lst=np.nan * DATA["lst"])},
            "lst is missing in 2,560 of",
        ),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(stqmle.InputError, match=message):
        stqmle.fill("lst ~ 1", **({"data": DATA, "time": "time"} | options))
