import re
from pathlib import Path

import numpy as np
import pytest

import stqmle

pytest.importorskip("nbclient")

from scripts.run_notebooks import FOLDER, execute

NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_runs_on_small_simulated_data(path, tmp_path, monkeypatch):
    monkeypatch.setenv("STQMLE_DATA", str(tmp_path))
    monkeypatch.setenv("STQMLE_SMALL", "1")
    outputs = [output for cell in execute(path).cells for output in cell.get("outputs", [])]
    printed = "".join(output.get("text", "") for output in outputs)
    assert ("SIMULATED" in printed) == (path.stem not in ("quickstart", "panel_models"))
    assert "StqmleWarning" not in printed and "FitWarning" not in printed


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_is_saved_with_outputs_and_without_paths(path):
    text = Path(path).read_text(encoding="utf-8")
    assert '"execution_count": null' not in text and "image/png" in text
    assert not re.search(r"site-packages|ipykernel_\d", text)


def test_one_cell_switches_the_analysis_to_an_export(tmp_path, monkeypatch):
    pytest.importorskip("rioxarray")
    data = stqmle.datasets.simulate_mod11a2(side=80, n_years=7).rename(y="lat", x="lon")
    data = data.assign_coords(lat=43 - np.arange(80) / 120, lon=np.arange(80) / 120 - 79)
    packed = {"dtype": "uint16", "scale_factor": 0.02, "_FillValue": 0}
    kelvin = (data["lst"] + 273.15).to_dataset(name="LST_Night_1km")
    kelvin.to_netcdf(tmp_path / "export.nc", encoding={"LST_Night_1km": packed})
    lat, lon = data["lat"], data["lon"]
    layers = {"elevation": 300 + 200 * np.sin(40 * lat) * np.cos(30 * lon)}
    layers["ecoregions"] = (1 + (lat > 42.7) + 2 * (lon > -78.6)).astype("int16")
    for name, layer in layers.items():
        layer.rename(lat="y", lon="x").rio.write_crs(4326).rio.to_raster(tmp_path / f"{name}.tif")
    text = (FOLDER / "lst_analysis.ipynb").read_text(encoding="utf-8")
    path = tmp_path / "own.ipynb"
    path.write_text(text.replace("COARSEN = None", "COARSEN = 'export.nc'"), encoding="utf-8")
    monkeypatch.setenv("STQMLE_DATA", str(tmp_path))
    monkeypatch.setenv("STQMLE_SMALL", "1")
    outputs = str([cell.get("outputs") for cell in execute(path).cells])
    assert re.search(r"Units \(N\): +100 ", outputs) and "7 (2001 to 2007)" in outputs
