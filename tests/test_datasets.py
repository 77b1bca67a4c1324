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
