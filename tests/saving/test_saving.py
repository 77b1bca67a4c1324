import gzip
import io
import json
import os
import pickle
import platform
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import stqmle
from stqmle.saving import FORMAT_VERSION
from tests.cases import lattice, make_case, on_lattice
from tests.saved import make

HERE = Path(__file__).parents[1] / "saved"


FILES = sorted(path.name.split(".")[0] for path in HERE.glob("version*.json"))


def check_file(name):
    fits = pickle.loads(gzip.decompress((HERE / f"{name}.pickle.gz").read_bytes()))
    figures = json.loads((HERE / f"{name}.json").read_text())
    later_graph = name.endswith("sources") and name != "version1-sources"
    if later_graph and version("dask") < "2025":
        with pytest.raises(stqmle.DataError, match="this Dask cannot read"):
            _ = fits.pop("dask").resid
        del figures["dask"]
    found = make.MAKERS[name.partition("-")[2]].figures(fits)
    for key, expected in figures.items():
        assert_allclose(found[key], expected, rtol=1e-6, atol=1e-8)
        assert "Periods (T)" in str(fits[key].summary())


@pytest.mark.parametrize("name", FILES)
def test_every_saved_file_opens_whole(name):
    pytest.importorskip("dask")
    check_file(name)


def test_every_format_version_has_files():
    assert {name.split("-")[0] for name in FILES} == {
        f"version{number}" for number in range(1, FORMAT_VERSION + 1)
    }


@pytest.mark.skipif(platform.machine() != "x86_64", reason="these are x86 kernels")
@pytest.mark.parametrize("kernels", ["Nehalem", "Sandybridge", "Core2"])
def test_saved_files_give_the_same_figures_on_other_processors(kernels):
    pytest.importorskip("dask")
    script = (
        "import gc; gc.disable(); from tests.saving.test_saving import *;"  # it only costs time
        "[check_file(name) for name in FILES]"
    )
    options = {"cwd": HERE.parents[1], "env": os.environ | {"OPENBLAS_CORETYPE": kernels}}
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, **options)
    assert run.returncode == 0, run.stderr


class Modules(pickle.Unpickler):
    """Lists the modules that loading would import, those of nested pickles too."""

    def __init__(self, content, seen):
        super().__init__(io.BytesIO(content))
        self.seen = seen

    def find_class(self, module, name):
        self.seen.add(module)
        return self.inside

    def inside(self, *arguments):
        pending = list(arguments)
        while pending:
            item = pending.pop()
            if isinstance(item, dict | list | tuple):
                pending += item.values() if isinstance(item, dict) else item
            elif isinstance(item, bytes) and item.startswith(b"\x80\x04\x95"):
                Modules(item, self.seen).load()
        return object()


def test_files_hold_only_plain_values():
    seen = set()
    Modules(pickle.dumps(make.examples(), protocol=4), seen).load()
    assert seen == {"stqmle.saving.archive"}


def test_loading_in_a_fresh_process(tmp_path):
    case = make_case()
    results = case.model(make.FORMULA).fit()
    results.save(tmp_path / "fit.pickle")
    case.future.to_pickle(tmp_path / "future.pickle")
    script = (
        "import pandas, stqmle; fit = stqmle.STQMLEResults.load('fit.pickle');"
        "print(fit.summary()); print(fit.forecast(pandas.read_pickle('future.pickle')).sum())"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.stdout.startswith(str(results.summary())), run.stderr
    assert_allclose(float(run.stdout.split()[-1]), results.forecast(case.future).sum())


@pytest.mark.parametrize("unit_effects", [False, True])
def test_remove_data_removes_the_rows_and_keeps_the_rest(unit_effects):
    frame = lattice(15, 15, 40).assign(secret="not for sharing")
    model = on_lattice(frame, "y ~ standardize(z) + t", unit_effects=unit_effects)
    results, file = model.fit(), io.BytesIO()
    before = str(results.summary()), results.get_prediction(frame[:9]).summary_frame()
    results.save(file, remove_data=True)
    saved = file.getvalue()
    assert len(saved) < (25_000 if unit_effects else 6_000) and b"not for sharing" not in saved
    assert not any(
        np.float64(value).tobytes() in saved for value in frame[["y", "z"]][:50].values.flat
    )
    for stripped in (results, pickle.loads(saved)):
        assert str(stripped.summary()) == before[0] and stripped.model.exog is None
        assert_allclose(stripped.get_prediction(frame[:9]).summary_frame(), before[1])
        assert len(stripped.wald_test_terms().table) == len(stripped.beta)
        with pytest.raises(stqmle.InputError, match="remove_data"):
            _ = stripped.resid
    assert model.fit().llf == results.llf


def test_a_later_format_is_refused(monkeypatch):
    monkeypatch.setattr("stqmle.saving.archive.FORMAT_VERSION", FORMAT_VERSION + 1)
    saved = pickle.dumps(make_case().model().fit())
    monkeypatch.undo()
    with pytest.raises(stqmle.InputError, match="Upgrade stqmle"):
        pickle.loads(saved)


def test_public_classes_are_found_where_release_0_2_pickled_them():
    """A new process, so that the old path is the first thing of the package to be imported."""
    paths = [
        b"cstqmle.results.covariances.cov_types\nSubsample\n.",
        b"cstqmle.results.means.intervals\nPredictionResults\n.",
        b"cstqmle.results.means.intervals\nForecastResults\n.",
        b"cstqmle.results.comparisons\nHausman\n.",
        b"cstqmle.output.render\nPage\n.",
        b"cstqmle.output.render\nTable\n.",
    ]
    code = f"import pickle; print(*(pickle.loads(path).__name__ for path in {paths}))"
    shown = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert shown.stdout.split() == [path.split()[1].decode() for path in paths]


def test_diagnostics_pickled_by_release_0_2_keep_their_flag_for_the_boundary():
    checks = make_case().model().fit().diagnostics()
    old = stqmle.Diagnostics.__new__(stqmle.Diagnostics)
    old.__setstate__(vars(checks) | {"_flags": ["moran", "boundary"]})
    flagged = pickle.loads(pickle.dumps(old)).to_frame().query("flagged").index.tolist()
    assert flagged == ["Moran's I of the innovations", "Distance to the boundary (share)"]
