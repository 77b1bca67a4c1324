"""What files say of their values, in unusual types and spellings."""

import numpy as np
import pytest

import stqmle
from stqmle.errors import StqmleWarning
from stqmle.panel import open_raster

xr = pytest.importorskip("xarray")
pytest.importorskip("netCDF4")


def layer(start=2001, dtype="f4", **attrs):
    coords = {"time": [start, start + 1], "y": range(3), "x": range(3)}
    return xr.DataArray(np.arange(18, dtype=dtype).reshape(2, 3, 3), coords, name="v", attrs=attrs)


@pytest.mark.parametrize(
    ("dtype", "code"), [("f4", -77.7), ("f4", "-77.7"), ("f8", np.float32(-77.7)), ("i2", "-77")]
)
def test_a_missing_value_of_another_type(tmp_path, dtype, code):
    stored = layer(dtype=dtype, missing_value=code)
    stored[1, 1, 1] = -77.7
    stored.to_netcdf(path := tmp_path / "v.nc", encoding={"v": {"_FillValue": None}})
    assert np.flatnonzero(open_raster(path).v.isnull()).tolist() == [13]
    with xr.open_dataset(path) as opened:
        assert stqmle.qmle("v ~ 1", opened, time="time").nobs == 17


def test_scale_and_offset_as_text(tmp_path):
    layer(dtype="i2", scale_factor="0.5f", add_offset="10").to_netcdf(tmp_path / "v.nc")
    np.testing.assert_allclose(open_raster(tmp_path / "v.nc").v, layer() / 2 + 10)


@pytest.mark.parametrize(
    "units", [("Kelvin", "K"), ("deg_C", "degrees Celsius"), ("m s**-1", "m s-1")]
)
def test_two_spellings_of_a_unit(units):
    joined = open_raster(v=[layer(units=units[0]), layer(2003, units=units[1])]).v
    assert (joined.sizes["time"], joined.attrs["units"]) == (4, units[0])


def test_joining_levels_is_warned_of():
    low = layer().expand_dims(plev=[850])
    assert open_raster(v=[low, layer(2003).assign_coords(plev=850.0)]).sizes["time"] == 4
    with pytest.warns(StqmleWarning, match="different vertical levels"):
        open_raster(v=[low, layer(2003).assign_coords(plev=500)])


def test_times_that_are_not_used():
    with pytest.warns(StqmleWarning, match="time= is not used"):
        assert open_raster(layer(), time=[1, 2]).time.values.tolist() == [2001, 2002]
