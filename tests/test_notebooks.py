import re
from pathlib import Path

import pytest

pytest.importorskip("nbclient")

from scripts.run_notebooks import FOLDER, execute

NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_runs_on_small_simulated_data(path, tmp_path, monkeypatch):
    monkeypatch.setenv("STQMLE_DATA", str(tmp_path))
    monkeypatch.setenv("STQMLE_SMALL", "1")
    outputs = [output for cell in execute(path).cells for output in cell.get("outputs", [])]
    printed = "".join(output.get("text", "") for output in outputs)
    assert ("SIMULATED" in printed) == (path.stem != "quickstart")
    assert "StqmleWarning" not in printed and "FitWarning" not in printed


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_is_saved_with_outputs_and_without_paths(path):
    text = Path(path).read_text(encoding="utf-8")
    assert '"execution_count": null' not in text and "image/png" in text
    assert not re.search(r"site-packages|ipykernel_\d", text)
