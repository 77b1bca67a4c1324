"""A Dask-backed Dataset against the same Dataset in memory."""

import importlib
import multiprocessing
import pickle
import threading
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import stqmle
from tests.cases import simulated_lattice

xr = pytest.importorskip("xarray")
dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")

FORMULA = "y ~ center(t) * C(region) + standardize(z) + C(cover) + bs(height, df=4)"


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr("stqmle.panel.batches.BATCH_CELLS", 3 * 18 * 18)


@pytest.fixture(scope="module")
def raster():
    data = simulated_lattice(18, 11, [0.15, 0.5, -0.08]).set_index(["t", "r", "c"]).to_xarray()
    data["y"] = data["y"].where(data["r"] + data["c"] > 3)
    data["region"] = data["r"] // 6 + 0 * data["c"]
    data["height"] = np.sin(data["r"] * data["c"])
    # Class 2 first appears in the last batch.
    data["cover"] = (data["z"] > 0) * 1 + ((data["t"] > 8) & (data["z"] > 1))
    return data


def fit(data, formula=FORMULA, cov_type="plugin", **options):
    return stqmle.qmle(formula, data, time="t", **options).fit(cov_type)


def assert_same(found, expected):
    assert not found.model.panel.terms.cells.in_memory
    assert found.params.index.equals(expected.params.index)
    assert_allclose(found.params, expected.params, atol=1e-8, rtol=0)
    assert_allclose(found.bse, expected.bse, rtol=1e-7)
    assert_allclose(found.llf, expected.llf, rtol=1e-12)


@pytest.mark.parametrize(
    ("chunks", "options"),
    [
        ({"t": 1}, {}),
        ({"t": -1, "r": 7, "c": 5}, {"cov_type": "subsample"}),
        ({"t": 2}, {"unit_effects": True, "cov_type": "cluster"}),
        ({"t": 4, "r": 9}, {"transform": "row", "variance": "degree"}),
        ({"t": 3}, {"transform": "row", "initial": "conditional"}),
    ],
    ids=str,
)
def test_chunks_give_the_fit_in_memory(raster, chunks, options):
    found, expected = fit(raster.chunk(chunks), **options), fit(raster, **options)
    assert_same(found, expected)
    assert_allclose(found.resid[expected.resid.index], expected.resid, atol=1e-7)
    ours, theirs = (each.diagnostics().to_frame()["value"] for each in (found, expected))
    assert_allclose(ours, theirs, atol=1e-6)
    future = raster.isel(t=[-1]).assign_coords(t=[11]).to_dataframe().dropna()
    assert_allclose(found.forecast(future), expected.forecast(future), atol=1e-7)


@pytest.mark.filterwarnings("ignore:Periods at the start or end")
def test_gaps_skipped_periods_and_any_order_of_time(raster):
    data = raster.isel(t=[10, 9, 8, 7, 5, 4, 3, 2, 1, 0])
    data["y"] = data["y"].where((data["z"] < 1.8) & (data["t"] > 0))
    data["height"] = data["height"].where((data["r"] != 9) | (data["c"] != 9))
    formula = "y ~ t + z + height"
    found, expected = fit(data.chunk(t=2), formula), fit(data, formula)
    assert_same(found, expected)
    assert found.summary().extra_txt == expected.summary().extra_txt
    assert_allclose(found.fill_gaps(), expected.fill_gaps(), atol=1e-7)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("name", ["panel.nc", "panel.zarr"])
def test_files_and_saving(raster, tmp_path, name):
    (raster.to_netcdf if name.endswith("nc") else raster.to_zarr)(tmp_path / name)
    with xr.open_dataset(tmp_path / name, chunks={}) as data:
        found = fit(data)
        assert_same(found, fit(raster))
        assert pickle.loads(pickle.dumps(found)).resid.equals(found.resid)


def test_the_panel_is_never_whole_in_memory(monkeypatch):
    dask_array = pytest.importorskip("dask.array")
    monkeypatch.setattr("stqmle.panel.batches.BATCH_CELLS", 80_000)
    cube = dask_array.random.default_rng(0).normal(size=(160, 100, 100), chunks=(8, 100, 100))
    data = xr.Dataset({"y": (("t", "r", "c"), cube)}, {"t": np.arange(160)})
    tracemalloc.start()
    results = fit(data, "y ~ t", dependence="temporal")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.75 * cube.nbytes and abs(results.sigma2 - 1) < 0.01


@pytest.mark.parametrize(
    ("formula", "change", "arguments", "message"),
    [
        ("y ~ I(z - z.mean())", None, {}, "cannot be evaluated chunk by chunk"),
        ("y ~ z", lambda d: d.assign(z=d["z"].where(d["t"] != 7, np.inf)), {}, "infinite"),
        ("y ~ z", lambda d: d.isel(t=[0, 1, 1, 2]), {}, "duplicate"),
        ("y ~ z", lambda d: d.assign(z=d["z"].where(d["z"] < 2)), {"missing": "raise"}, "missing="),
        ("y ~ z", None, {"cov_type": "sandwich"}, "needs the panel in memory"),
        ("y ~ zz", None, {}, "Did you mean 'z'"),
    ],
)
def test_what_chunks_cannot_do_is_refused(raster, formula, change, arguments, message):
    with pytest.raises(stqmle.InputError, match=message):
        fit((change(raster) if change else raster).chunk(t=2), formula, **arguments)


def test_a_fill_code_in_a_late_chunk_warns(raster):
    data = raster.assign(z=raster["z"].where((raster["t"] != 8) | (raster["r"] != 9), -9999))
    with pytest.warns(stqmle.StqmleWarning, match="fill code"):
        stqmle.qmle("y ~ z", data.chunk(t=2), time="t")


@pytest.fixture
def quick_workers():
    """Fork the workers from one fresh process, so that three need not each import the package."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        yield
        return
    multiprocessing.set_forkserver_preload(["distributed", "dask.array", "xarray", "stqmle"])
    importlib.import_module("multiprocessing.forkserver").ensure_running()  # before Dask's own list
    with dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}):
        yield


def test_a_cluster_gives_the_same_fit_although_a_worker_restarts(raster, quick_workers):
    def doubled(values):
        return 2 * values

    def model(data):
        return stqmle.qmle("y ~ doubled(z) + t * C(region)", data, time="t", eval_env=1)

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        cluster.get_client() as client,
    ):
        expected, chunked = model(raster).fit("subsample"), model(raster.chunk(t=1))
        workers = list(client.nthreads())
        restart = threading.Timer(0.02, client.restart_workers, [workers[:1]])
        restart.start()
        found = chunked.fit("subsample")
        restart.join()
        assert workers[0] not in client.nthreads()
        assert_same(found, expected)
        held = model(raster.chunk(t=2).persist()).fit("subsample")
        assert_same(held, expected)
        saved = pickle.dumps(stqmle.qmle(FORMULA, raster.chunk(t=2).persist(), time="t").fit())
    resid = pickle.loads(saved).resid
    assert_allclose(resid, fit(raster).resid[resid.index], atol=1e-6)
