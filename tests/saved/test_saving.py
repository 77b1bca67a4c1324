import gzip
import io
import json
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import stqmle
from stqmle.saving import FORMAT_VERSION
from tests.cases import lattice, make_case, on_lattice
from tests.saved import make

HERE = Path(__file__).parent


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_format_version_opens_whole(version):
    fits = pickle.loads(gzip.decompress((HERE / f"version{version}.pickle.gz").read_bytes()))
    found = make.figures(fits)
    for name, expected in json.loads((HERE / f"version{version}.json").read_text()).items():
        assert_allclose(found[name], expected, rtol=1e-6, atol=1e-8)
        assert "Log-likelihood" in str(fits[name].summary())


def test_nothing_of_the_numerical_core_is_saved():
    saved = pickle.dumps(make.examples(), protocol=4)
    names = {argument for _, argument, _ in pickletools.genops(saved) if isinstance(argument, str)}
    assert "stqmle.model" in names
    assert not [name for name in names if name.startswith(("stqmle.core", "stqmle.inference"))]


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
    monkeypatch.setattr("stqmle.saving.FORMAT_VERSION", FORMAT_VERSION + 1)
    saved = pickle.dumps(make_case().model().fit())
    monkeypatch.undo()
    with pytest.raises(stqmle.InputError, match="Upgrade stqmle"):
        pickle.loads(saved)
