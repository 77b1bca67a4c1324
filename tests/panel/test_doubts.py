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
        ("lst ~ I(x > 1 & (rain > 3))", "before the comparison"),
        ("lst ~ I((rain > 3) | x > 1)", "before the comparison"),
        ("lst ~ I((rain > 2) + (rain > 3))", "True \\+ True"),
        ("lst ~ I(1 * (x.astype(str) == 1))", "compares text"),
        ("lst ~ I(1 * x.isin(['1', '2']))", "compares text"),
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


@pytest.mark.parametrize("term", ["I(x == 1)", "I(1 != x)", "x.isin([1, 2])", "x.eq(1)"])
def test_new_numbers_held_as_text(frame, term):
    spec = build(f"lst ~ {term}", frame).spec
    with pytest.warns(StqmleWarning, match="compares text"):
        spec.matrix(frame.astype({"x": str}))


def cube(units):
    xr = pytest.importorskip("xarray")
    dims, values = ("time", "y", "x"), np.random.default_rng(0).normal(size=(2, 4, 3, 3))
    time = ("time", np.arange(1500, 1504), {"units": units})
    return xr.Dataset({"v": (dims, values[0]), "a": (dims, values[1])}, {"time": time})


@pytest.mark.parametrize("units", ["days since 2000-01-01", "months since 1900-01"])
def test_years_of_undecoded_times(units):
    with pytest.raises(DataError, match="open_raster"):
        stqmle.qmle("v ~ years(time)", cube(units), time="time")


def test_an_own_function_that_fills_nan_in_a_later_chunk():
    pytest.importorskip("dask")
    data = cube("1")
    data["a"][2, 1, 1] = np.nan
    with pytest.warns(StqmleWarning, match="input is missing"):
        model = stqmle.qmle("v ~ a.map(lambda each: each > 0)", data.chunk(time=1), time="time")
    assert model.nobs == 36
