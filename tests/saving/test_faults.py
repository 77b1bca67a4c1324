"""Saving and loading when something goes wrong."""

import copy
import errno
import io
import os
import pickle
import sys
import tempfile
import threading

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stqmle
from stqmle.saving import archive
from tests.cases import lattice, make_case, on_lattice

FRAME = lattice(5, 5, 6).assign(side=lambda d: d["r"] // 3)
FITS = {
    "qmle": lambda data: on_lattice(data).fit(),
    "trends": lambda data: stqmle.trends("y ~ t", data, time="t", coords=("r", "c")),
}
load = stqmle.STQMLEResults.load


@pytest.fixture(params=FITS)
def fit(request):
    return FITS[request.param]


@pytest.mark.parametrize("step", ["os.fsync", "os.replace", "pickle.dumps"])
def test_a_failed_save_leaves_the_old_file_and_the_results(fit, step, tmp_path, monkeypatch):
    results, path = fit(FRAME), tmp_path / "fit.pickle"
    path.write_bytes(b"old")

    def fail(*_, **__):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(step, fail)
        results.save(path, remove_data=True)
    assert os.listdir(tmp_path) == ["fit.pickle"] and path.read_bytes() == b"old"
    assert len(results.resid if hasattr(results, "llf") else results.summary_frame("side"))


def test_saving_keeps_a_link_and_the_permissions(fit, tmp_path):
    (path := tmp_path / "fit.pickle").touch(0o600)
    (link := tmp_path / "link").symlink_to(path)
    fit(FRAME).save(link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert str(load(path).summary()) == str(fit(FRAME).summary())


def refusing(number):
    def call(*_, **__):
        raise OSError(number, os.strerror(number))

    return call


class Sips(io.RawIOBase):
    """Takes 700 bytes at a time until it holds `room`, and then answers `full`."""

    def __init__(self, room, full=0):
        self.held, self.room, self.full = b"", room, full

    def write(self, content):
        sip = bytes(content[: min(700, self.room - len(self.held))])
        self.held += sip
        return len(sip) or self.full


def test_a_file_that_takes_a_little_at_a_time_gets_everything(fit):
    (results := fit(FRAME)).save(file := Sips(10**9))
    assert str(load(io.BytesIO(file.held)).summary()) == str(results.summary())


@pytest.mark.parametrize("full", [0, None])
def test_a_file_that_stops_taking_bytes_is_an_error(full):
    results = FITS["qmle"](FRAME)
    with pytest.raises(OSError, match="took only 1,000 of"):
        results.save(Sips(1000, full), remove_data=True)
    assert len(results.resid) == len(FRAME)


def test_a_buffer_that_cannot_be_flushed_is_an_error(fit):
    file = type("Buffer", (io.BytesIO,), {"flush": refusing(errno.ENOSPC)})()
    with pytest.raises(OSError, match="No space"):
        fit(FRAME).save(file)


def test_a_writer_need_not_count_its_bytes():
    parts, results = [], FITS["qmle"](FRAME)
    results.save(type("Writer", (), {"write": staticmethod(parts.append)}))
    assert pickle.loads(b"".join(parts)).llf == results.llf


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
class TestPermissions:
    @pytest.fixture
    def results(self):
        return FITS["qmle"](FRAME)

    @pytest.fixture
    def path(self, tmp_path, monkeypatch):
        """An old file, by a name that needs no access to the folders above it."""
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(os.path, "realpath", os.fspath)
        (tmp_path / "fit.pickle").write_bytes(b"old")
        return tmp_path / "fit.pickle"

    def save_without_privilege(self, results, path):
        pickle.dumps(results)  # whatever this imports may be out of that user's reach
        if privileged := os.geteuid() == 0:
            for each in (path, path.parent):
                os.chown(each, 4321, -1)
            os.seteuid(4321)
        try:
            results.save(path.name)
        finally:
            if privileged:
                os.seteuid(0)

    def test_a_protected_file_is_kept(self, results, path):
        path.chmod(0o400)
        with pytest.raises(PermissionError, match=r"fit\.pickle"):
            self.save_without_privilege(results, path)
        assert path.read_bytes() == b"old"

    def test_a_writable_file_in_a_protected_folder_is_written(self, results, path):
        path.parent.chmod(0o500)
        self.save_without_privilege(results, path)
        path.parent.chmod(0o700)
        assert load(path).llf == results.llf

    @pytest.mark.parametrize("mode", [0o600, 0o640, 0o664])
    def test_a_draft_is_private_until_it_is_whole(self, results, path, monkeypatch, mode):
        path.chmod(mode)
        seen = []
        monkeypatch.setattr(os, "fsync", lambda file: seen.append(os.fstat(file).st_mode & 0o777))
        results.save(path)
        assert seen == [0o600] and path.stat().st_mode & 0o777 == mode

    def test_a_new_file_has_the_usual_mode(self, results, path):
        results.save("new.pickle")
        assert os.stat("new.pickle").st_mode == path.stat().st_mode

    @pytest.mark.parametrize("may_give_away", [True, False])
    def test_the_owner_is_kept(self, results, path, monkeypatch, may_give_away):
        if os.geteuid():
            pytest.skip("only root can make another user's file")
        os.chown(path, 4321, 4322)
        if not may_give_away:
            monkeypatch.setattr(os, "chown", refusing(errno.EPERM))
        results.save(path)
        assert (path.stat().st_uid, path.stat().st_gid) == (4321, 4322)
        assert load(path).llf == results.llf

    @pytest.mark.parametrize(
        ("step", "number"),
        [("chmod", errno.EPERM), ("chmod", errno.ENOTSUP), ("replace", errno.EBUSY)],
    )
    def test_a_file_system_with_fewer_operations(self, results, path, monkeypatch, step, number):
        monkeypatch.setattr(os, step, refusing(number))
        results.save(path)
        assert os.listdir() == [path.name] and load(path).llf == results.llf


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's links to descriptors")
@pytest.mark.parametrize("kind", ["pipe", "named file", "unnamed file"])
def test_a_descriptors_path_reaches_what_is_open(kind, tmp_path):
    results, link = FITS["qmle"](FRAME), tmp_path / "like stdout"
    if kind == "pipe":
        reading, writing = os.pipe()
    else:
        make = tempfile.NamedTemporaryFile if kind == "named file" else tempfile.TemporaryFile
        file = make(dir=tmp_path)
        reading, writing = os.dup(file.fileno()), os.dup(file.fileno())
    link.symlink_to(f"/dev/fd/{writing}")
    results.save(link, remove_data=True)  # small enough for the pipe's buffer
    os.close(writing)
    with open(reading, "rb") as source:
        assert load(source).llf == results.llf


def test_every_damage_is_named(fit, tmp_path):
    (results := fit(FRAME)).save(path := tmp_path / "fit.pickle")
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    damaged = [b"", b"year,lst\n", pickle.dumps({}), whole[:-1], whole[: len(whole) // 2]]
    for at in rng.integers(100, len(whole) - 20, 30):
        damaged.append(whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :])
    for content in damaged:
        path.write_bytes(content)
        with pytest.raises(stqmle.InputError, match=r"fit\.pickle"):
            type(results).load(path)


class Unloadable:
    def __reduce__(self):
        return int, ("a class that the loading session lacks",)


@pytest.mark.parametrize("raster", [False, True])
@pytest.mark.parametrize("odd", [threading.Lock(), Unloadable(), lambda: None])
def test_an_unused_column_stops_neither_saving_nor_loading(odd, raster):
    data = FRAME.assign(odd=[odd] * len(FRAME))
    if raster:
        pytest.importorskip("xarray")
        data = data.set_index(["t", "r", "c"]).to_xarray()
        data["y"].attrs["odd"] = odd
    results = FITS["trends"](data.assign_attrs(odd=odd) if raster else data)
    loaded = pickle.loads(pickle.dumps(results))
    pd.testing.assert_frame_equal(loaded.summary_frame("side"), results.summary_frame("side"))
    with pytest.raises(stqmle.DataError, match="'odd' was in the data, but could not be saved"):
        loaded.summary_frame("odd")


@pytest.mark.parametrize("fate", ["removed", "rewritten"])
def test_a_summary_outlives_a_dask_source_and_the_rest_names_it(fit, fate, tmp_path):
    pytest.importorskip("dask")
    xr, source = pytest.importorskip("xarray"), tmp_path / "source.nc"
    (raster := FRAME.set_index(["t", "r", "c"]).to_xarray()).to_netcdf(source)
    with xr.open_dataset(source, chunks={"t": 2}) as data:
        unread = pickle.dumps(results := fit(data))
        results.save(tmp_path / "fit.pickle")
    source.unlink()
    if fate == "rewritten":
        raster.assign(y=raster["y"] ** 2).to_netcdf(source)
    loaded = load(tmp_path / "fit.pickle")
    assert str(loaded.summary()) == str(results.summary())
    assert ("could not be run" in str(pickle.loads(unread).summary())) == hasattr(results, "llf")
    with pytest.raises(stqmle.DataError, match="source"):
        loaded.fittedvalues if hasattr(results, "llf") else loaded.summary_frame(alpha=0.1)


@pytest.mark.parametrize("change", [{"z": "z * 2"}, {"y": "-y"}, {"y": "y + 10"}], ids=str)
def test_a_source_that_fits_as_well_as_before_is_still_another(change, tmp_path):
    pytest.importorskip("dask")
    xr, source = pytest.importorskip("xarray"), tmp_path / "source.nc"
    FRAME.set_index(["t", "r", "c"]).to_xarray().to_netcdf(source)
    with xr.open_dataset(source, chunks={"t": 2}) as data:
        saved = pickle.dumps(FITS["qmle"](data))
    source.unlink()
    changed = FRAME.assign(**{name: FRAME.eval(code) for name, code in change.items()})
    changed.set_index(["t", "r", "c"]).to_xarray().to_netcdf(source)
    with pytest.raises(stqmle.DataError, match="no longer holds"):
        _ = pickle.loads(saved).fittedvalues


def test_what_a_user_sets_on_results_is_kept(tmp_path):
    results = FITS["qmle"](FRAME)
    results.note, results._results.other, results._results.use_t = 1, 2, True
    results.save(tmp_path / "fit.pickle", remove_data=True)
    for each in (load(tmp_path / "fit.pickle"), copy.copy(results), copy.deepcopy(results)):
        assert (each.note, each.other, each.use_t) == (1, 2, True)
        assert_allclose(each.pvalues, results.pvalues)


def test_copies_are_independent_and_cheap():
    results = FITS["qmle"](FRAME)
    assert copy.copy(results).model is results.model
    deep = copy.deepcopy(results)
    deep.remove_data()
    copy.copy(results).remove_data()
    assert_allclose(deep.predict(FRAME), results.fittedvalues)


@pytest.mark.parametrize(
    "values",
    [
        pd.array([1, None, 3], "Int32"),
        pd.array([True, None, False]),
        pd.Categorical(["b", None, "a"], ["b", "a"], ordered=True),
        pd.cut([1.0, 2.0, 5.0], 2),
        pd.date_range("2001-10-28", periods=3, freq="h", tz="Europe/London"),
        pd.period_range("2001-01-01 05:00", periods=3, freq="3h"),
        pd.to_timedelta([1, 2, None], "D"),
        ["a", None, "é"],
        [(1, "a"), np.float32(2), pd.Timestamp("2001")],
        np.arange(3, dtype="u2"),
    ],
)
def test_columns_and_labels_come_back_as_they_were(values):
    series = pd.Series(values, pd.MultiIndex.from_arrays([["p", "q", "r"], [0.5, 1, 2]]), name="x")
    pd.testing.assert_series_equal(pickle.loads(archive.dumps(series)), series)
    assert repr(pickle.loads(archive.dumps(series.iloc[2]))) == repr(series.iloc[2])


def test_several_fits_in_one_file(tmp_path):
    fits = {"one": make_case().model().fit()}
    (path := tmp_path / "fits.pickle").write_bytes(pickle.dumps(fits))
    assert stqmle.STQMLEResults.load(path)["one"].llf == fits["one"].llf
