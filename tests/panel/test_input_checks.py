"""Formulas that are legal, but seldom mean what they seem to."""

import numpy as np
import pytest

import stqmle
from stqmle.errors import DataError, StqmleWarning
from tests.panel.helpers import build


@pytest.mark.parametrize(
    ("formula", "said"),
    [
        ("lst - rain ~ elev", "subtracts nothing"),
        ("lst ~ elev - rain", "subtracts nothing"),
        ("lst ~ rain + rain ** 2", "is just rain"),
        ("lst ~ np.log(elev) * np.log( elev )", "is just np.log"),
        ("lst ~ rain:rain", "is just rain"),
        ("lst ~ I((rain > 2) + (rain > 3))", "True \\+ True"),
    ],
)
def test_a_warning(frame, formula, said):
    with pytest.warns(StqmleWarning, match=said):
        build(formula, frame)


@pytest.mark.parametrize(
    "right",
    [
        "(rain + elev) ** 2",
        "rain * elev - rain - 1",
        "I(x & 1 == 0)",
        "I((x & y) > 0)",
        "I((x > 1) & (rain > 3))",
        "I((rain < 2) + (rain > 3))",
        "I(1 * (rain > 2) + (rain > 3))",
    ],
)
@pytest.mark.filterwarnings("error")
def test_no_warning(frame, right):
    assert build(f"lst ~ {right}", frame).spec.names


def cube(units):
    xr = pytest.importorskip("xarray")
    dims, values = ("time", "y", "x"), np.random.default_rng(0).normal(size=(2, 4, 3, 3))
    time = ("time", np.arange(1500, 1504), {"units": units})
    return xr.Dataset({"v": (dims, values[0]), "a": (dims, values[1])}, {"time": time})


@pytest.mark.parametrize("units", ["days since 2000-01-01", "months since 1900-01"])
@pytest.mark.parametrize("term", ["years(time)", "years(Q('time'))"])
def test_years_of_undecoded_times(units, term):
    with pytest.raises(DataError, match="open_raster"):
        stqmle.qmle(f"v ~ {term}", cube(units), time="time")


def test_an_own_function_that_fills_nan_in_a_later_chunk():
    pytest.importorskip("dask")
    data = cube("1")
    data["a"][2, 1, 1] = np.nan
    with pytest.warns(StqmleWarning, match="input is missing"):
        model = stqmle.qmle("v ~ a.map(lambda each: each > 0)", data.chunk(time=1), time="time")
    assert model.nobs == 36


def test_a_scale_that_is_applied_twice():
    data = cube("1")
    data["v"] = (100 * data["v"]).astype("i2").assign_attrs(scale_factor=0.02)
    data["v"].encoding["dtype"] = "i2"
    with pytest.warns(StqmleWarning, match="seems to rescale 'v' again"):
        twice = stqmle.qmle("I(0.02 * v) ~ 1", data, time="time")
    once = stqmle.qmle("I(3 * v) ~ 1", data, time="time")
    np.testing.assert_allclose(twice.endog / 0.02, once.endog / 3)
