import re
from pathlib import Path

import numpy as np
import pytest

import stqmle

pytest.importorskip("nbclient")

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_core.utils import run_sync

from scripts.run_notebooks import FOLDER, execute

NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
# Run before each notebook: no name is left from the one before, and figures are drawn coarsely and
# once, not a second time to crop them.
FRESH_START = """
import os, warnings
warnings.filterwarnings("ignore", "^$")  # any change of filters forgets the warnings already shown
os.chdir({folder!r})
os.environ.update(STQMLE_DATA={data!r}, STQMLE_SMALL="1")
%config InlineBackend.print_figure_kwargs = dict(bbox_inches=None, dpi=30)
%reset -f
"""


def run_code(code, kernel, folder):
    """Run some code as a notebook of one cell, which lies in `folder`."""
    path = folder / "one_cell.ipynb"
    nbformat.write(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)]), path)
    execute(path, kernel)


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    """One kernel for all the notebooks, since its imports take as long as most of them do.

    `execute` starts it, and must do so in the folder of the notebook that it was given.
    """
    manager, folder = AsyncKernelManager(), tmp_path_factory.mktemp("kernel")
    try:
        run_code(f"import os; assert os.path.samefile('.', {str(folder)!r})", manager, folder)
        yield manager
    finally:
        run_sync(manager.shutdown_kernel)(now=True)


def outputs_of(path, kernel, data_folder):
    """Run a notebook in its own folder, on small data, and return its cells' outputs."""
    start = FRESH_START.format(folder=str(path.parent), data=str(data_folder))
    run_code(start, kernel, data_folder)
    return [output for cell in execute(path, kernel).cells for output in cell.get("outputs", [])]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_runs_on_small_simulated_data(path, kernel, tmp_path):
    outputs = outputs_of(path, kernel, tmp_path)
    printed = "".join(output.get("text", "") for output in outputs)
    assert ("SIMULATED" in printed) == (path.stem not in ("quickstart", "panel_models"))
    assert "StqmleWarning" not in printed and "FitWarning" not in printed
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_is_saved_with_outputs_and_without_paths(path):
    text = Path(path).read_text(encoding="utf-8")
    assert '"execution_count": null' not in text and "image/png" in text
    assert not re.search(r"site-packages|ipykernel_\d", text)


def test_one_cell_switches_the_analysis_to_an_export(kernel, tmp_path):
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
    outputs = str(outputs_of(path, kernel, tmp_path))
    assert re.search(r"Units \(N\): +100 ", outputs) and "7 (2001 to 2007)" in outputs
