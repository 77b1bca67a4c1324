"""The harness that compares releases. These tests need no git history."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

from compat import __main__ as command
from compat import running
from compat.values import difference, plain
from compat.verdicts import judge, read_entries, warns_anew
from compat.worker import outcome
from stqmle import FitWarning

SERIES = pd.Series([1.0, np.nan, 300.0], ["a", "b", "c"])
FRAME = pd.DataFrame({"coef": SERIES, "nobs": 1_000_000})
ERROR = {"error": "DataError: refused", "warnings": []}


def differs(old, new):
    return difference(*(json.loads(json.dumps(plain(each))) for each in (old, new)))


def gives(value, *categories):
    return {"value": plain(value), "warnings": [[each, "text"] for each in categories]}


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (FRAME, FRAME.assign(coef=SERIES * (1 + 1e-7))),
        ([0.0, 1.0], [1e-12, 1.0]),
        ([np.inf, 2], [np.inf, 2.0]),
        (np.ma.masked_equal([1, 2], 2), [1, np.nan]),
        ({"a": 1}, {"a": 1, "added": 2}),
        (pd.date_range("2001", periods=2).as_unit("s"), pd.date_range("2001", periods=2)),
    ],
)
def test_rounding_and_storage_are_no_difference(old, new):
    assert differs(old, new) is None


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (SERIES, SERIES * 1.001),
        (SERIES, SERIES.fillna(0)),
        (SERIES.fillna(0), SERIES),
        (SERIES, SERIES.rename({"a": "A"})),
        (SERIES, SERIES.rename_axis("unit")),
        (SERIES, SERIES[::-1]),
        (SERIES, SERIES.to_numpy()),
        (FRAME, FRAME.assign(nobs=1_000_001)),
        (FRAME, FRAME.assign(added=0)),
        (FRAME, FRAME.iloc[:, ::-1]),
        (np.ones((2, 3)), np.ones((3, 2))),
        ([np.inf], [1.0]),
        ([np.inf, 1.0], [np.inf, 2.0]),
        (1e-20, 2e-20),
        (pd.Index([4e6]), pd.Index([4e6 + 15])),
        (pd.Index([7]), pd.Index(["7"])),
        ({"a": 1}, {"b": 1}),
        ((1,), (1, 2)),
    ],
)
def test_values_labels_shapes_and_gaps_count(old, new):
    assert differs(old, new)


def test_coordinates_of_a_dataset_count():
    xr = pytest.importorskip("xarray")
    data = xr.Dataset({"v": (("y", "x"), np.eye(2))}, {"y": [0.0, 1], "x": [0.0, 1]})
    assert differs(data, data.assign_coords(spatial_ref=0).assign(added=data["v"])) is None
    assert "coords.x" in differs(data, data.assign_coords(x=[1.0, 0]))
    assert "dims" in differs(data, data.transpose())


@pytest.mark.parametrize(
    ("first", "second", "now", "entry", "kinds"),
    [
        (gives(1), gives(1), gives(1, "StqmleWarning"), None, []),
        (gives(1), ERROR, gives(1), None, []),
        (ERROR, ERROR, gives(1), None, []),
        (gives(1), ERROR, ERROR, None, ["raises"]),
        (gives(1), gives(2), gives(2), None, ["differs"]),
        (gives(1), gives(2), gives(1), None, ["differs"]),
        (ERROR, ERROR, ERROR, None, ["broken"]),
        (gives(1), gives(2), gives(2), "corrected", ["corrected"]),
        (gives(1), ERROR, ERROR, "corrected", ["corrected"]),
        (gives(1), gives(2), gives(3), "corrected", ["corrected", "differs"]),
        (gives(1), ERROR, gives(1), "corrected", ["stale"]),
        (gives(1), gives(2), gives(2, "StqmleWarning"), "disputed", ["disputed"]),
        (gives(1), gives(2), gives(2, "FutureWarning"), "disputed", ["unsettled"]),
        (gives(1), gives(2), gives(3, "StqmleWarning"), "disputed", ["unsettled", "differs"]),
        (gives(1), ERROR, gives(2, "StqmleWarning"), "disputed", ["unsettled"]),
    ],
)
def test_verdicts(first, second, now, entry, kinds):
    findings = judge("p", now, {"1": first, "2": second}, {("p", "1"): entry})
    assert [each.kind for each in findings] == kinds


def test_outcomes_hold_errors_and_warnings():
    def program():
        warnings.warn("doubtful", FitWarning, stacklevel=1)
        return 1

    assert outcome(program) == {"value": plain(1), "warnings": [("StqmleWarning", "doubtful")]}
    assert warns_anew(outcome(program), gives(1))
    assert outcome(lambda: 1 / 0)["error"].startswith("ZeroDivisionError")
    assert "plain values" in outcome(object)["error"]


@pytest.mark.parametrize(
    "text",
    [
        '[[corrected]]\nprograms = ["p"]\nrelease = "1"',
        '[[corrected]]\nprograms = ["p"]\nrelease = "9"\nreason = "Wrong."',
        '[[ignored]]\nprograms = ["p"]\nrelease = "1"\nreason = "Wrong."',
    ],
)
def test_an_entry_needs_a_kind_a_release_and_a_reason(text):
    with pytest.raises(ValueError, match="An entry"):
        read_entries(text, ["1"])


def test_the_real_entries_are_well_formed():
    assert read_entries((running.HERE / "corrected.toml").read_text("utf-8"), running.RELEASES)


@pytest.mark.parametrize(
    ("now", "listed", "status"), [(1, [], 0), (2, [], 1), (2, ["p"], 0), (1, ["gone"], 1)]
)
def test_exit_status(now, listed, status, tmp_path, monkeypatch):
    entry = f'[[corrected]]\nprograms = {listed}\nrelease = "1"\nreason = "Wrong."'
    (tmp_path / "corrected.toml").write_text(entry)
    monkeypatch.setattr(command, "HERE", tmp_path)
    monkeypatch.setattr(command, "RELEASES", {"1": "commit"})
    monkeypatch.setattr(command, "unpack", str)
    monkeypatch.setattr(command, "run", lambda *_: {"p": gives(now)})
    monkeypatch.setattr(command, "released", lambda *_: {"p": gives(1)})
    assert command.main([]) == status


def test_a_release_runs_again_only_when_its_key_changes(tmp_path, monkeypatch):
    runs = []
    monkeypatch.setattr(running, "run", lambda *given: runs.append(given) or {"times.p": gives(1)})
    for _ in range(2):
        assert running.released(tmp_path, ["times.p"])["times.p"]["value"] == plain(1)
    assert len(runs) == 1
    monkeypatch.setattr(running, "SETTINGS", {})
    running.released(tmp_path, ["times.p"])
    assert len(runs) == 2
