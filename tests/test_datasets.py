import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stqmle
from stqmle import datasets

pytest.importorskip("xarray")


def test_annual_means_are_not_biased_by_the_season_of_cloud():
    data = datasets.simulate_mod11a2(4, 3).isel(time=slice(0, 100))
    assert "SIMULATED" in data.attrs["source"]
    data["lst"] = data["x"] * 0 + data["y"] * 0 + data["time"].dt.dayofyear
    data["lst"] = data["lst"].where((data["time"].dt.year != 2002) | (data["time"].dt.month > 4))
    found = datasets.annual_means(data)
    assert found["year"].values.tolist() == [2001, 2002]
    assert_allclose(found["lst"], 181)


def test_an_export_in_kelvin_becomes_a_coarser_annual_table(tmp_path):
    source = datasets.simulate_mod11a2(9, 2)
    (source["lst"] + 273.15).rename("LST_Night_1km").to_netcdf(tmp_path / "export.nc")
    zone = (source["x"] // 3000 + 0 * source["y"]).transpose("y", "x")
    found = datasets.annual_table(
        datasets.open_mod11a2(tmp_path / "export.nc", "LST_Night_1km", zone=zone), 3
    )
    corner = datasets.annual_means(source)["lst"].sel(year=2002).isel(x=slice(3), y=slice(3))
    assert len(found) == 18 and (found["zone"] == found["x"] // 3000).all()
    assert_allclose(found.query("year == 2002 and x == 1000 and y == 7000")["lst"], corner.mean())


def test_quality_flags_screen_the_export_and_zero_is_the_best(tmp_path):
    xr = pytest.importorskip("xarray")
    # Good; other quality with errors of up to 1, 2, 3 and over 3 K; cloud; outside the area.
    flags = np.resize([0, 0b00010001, 0b01000001, 0b10000001, 0b11000001, 2, 0], (2, 3, 7))
    stored = np.resize([15000] * 5 + [0, 0], flags.shape)
    dims, path = ("time", "ydim", "xdim"), tmp_path / "export.nc"
    packing = {"_FillValue": 0, "scale_factor": 0.02, "valid_min": 7500, "units": "K"}
    export = xr.Dataset({"LST_Night_1km": (dims, stored, packing)})
    export.assign(QC_Night=(dims, flags, {"_FillValue": 0})).to_netcdf(path)
    for options, n_kept in [
        ({"good_only": True}, 1),
        ({"max_error": 1}, 2),
        ({"max_error": 2}, 3),
        ({"max_error": 3}, 4),
        ({}, 5),
    ]:
        data = datasets.open_mod11a2(path, "LST_Night_1km", qc=(path, "QC_Night"), **options)
        assert_allclose(data["lst"][1, 2], np.where(np.arange(7) < n_kept, 26.85, np.nan))
    assert_allclose(data["qc"], flags)
    assert data["lst"].attrs == {"units": "degC"}
    data.to_netcdf(tmp_path / "saved.nc")
    xr.testing.assert_equal(stqmle.panel.open_raster(tmp_path / "saved.nc"), data)
    with pytest.raises(stqmle.InputError, match="1, 2 or 3"):
        datasets.open_mod11a2(path, max_error=1.5)
    export.to_netcdf(path)
    with pytest.raises(stqmle.DataError, match="needs QC_Night"):
        datasets.open_mod11a2(path, "LST_Night_1km", good_only=True)


def test_the_raw_modis_export_gives_the_prepared_annual_means(shared_data):
    folder = shared_data / "buffalo"
    data = datasets.open_mod11a2(
        folder / "MOD11A2.006_aid0001.nc", cover=folder / "MCD12Q1.051_aid0001.nc"
    )
    prepared = pd.read_csv(folder / "buffalo_lst_annual_long.csv.gz")
    annual = datasets.annual_means(data).transpose("year", "y", "x")
    found = annual["lst"].values[prepared["year"] - 2001, prepared["row"], prepared["col"]]
    assert np.abs(found - prepared["lst_day"]).mean() < 0.1
    assert {"urban", "water", "forest"} <= set(annual["cover"].values.ravel())


def test_absent_files_point_to_the_stand_in(tmp_path):
    with pytest.raises(stqmle.DataError, match="simulate_lst"):
        datasets.load_prism(tmp_path)
