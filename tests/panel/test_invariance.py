"""The form that simulated data come in changes no result."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stqmle

xr = pytest.importorskip("xarray")
pytest.importorskip("dask")
NAMES = [("lon", "lat"), ("a", "b"), ("y", "x"), ("lat", "lon"), ("row", "col")]


def draw(rng):
    """Return a raster with a random shape, coast, cloud, and years of which one may be skipped."""
    t, ny, nx = rng.integers(7, 11), *rng.integers(4, 8, 2)
    dims = ("time", "lat", "lon")
    rain, noise = rng.normal(size=(2, t, ny, nx))
    v = rain + noise + 0.4 * np.roll(noise, 1, 0) + 0.2 * np.roll(noise, 1, 2)
    v[:, rng.random((ny, nx)) < 0.1] = v[rng.random(v.shape) < rng.choice([0, 0.05])] = np.nan
    coords = {
        "time": pd.date_range("2001", periods=t, freq="YS"),
        "lat": ("lat", rng.uniform(-60, 30) + 5 * np.arange(ny), {"units": "degrees_north"}),
        "lon": ("lon", rng.uniform(-170, 100) + 2.5 * np.arange(nx), {"units": "degrees_east"}),
    }
    data = xr.Dataset({"v": (dims, v), "rain": (dims, rain)}, coords)
    data["zone"] = dims[1:], rng.permutation(ny * nx).reshape(ny, nx) % 2
    return data.drop_isel(time=[3]) if rng.integers(2) else data


def disguise(data, form, rng):
    """Return the same data in another form, and the arguments that place them."""
    flips = {dim: slice(None, None, rng.choice([1, -1])) for dim in ("lat", "lon")}
    data = data.isel(flips | {"time": rng.permutation(data.sizes["time"])})
    data = data.transpose(*rng.permutation(list(data.dims)))
    if form == "frame":
        names = {"lon": "longitude", "lat": "latitude"}
        frame = data.rename(names).to_dataframe().reset_index().sample(frac=1, random_state=rng)
        return frame, {"coords": tuple(rng.permutation([*names.values()]).tolist())}
    x, y = NAMES[rng.integers(len(NAMES))]  # the units attributes still say which is which
    data = data.rename(lon="east", lat="north").rename(east=x, north=y)
    return (data.chunk(time=int(rng.integers(1, 4)), **{x: 3}) if form == "dask" else data), {}


def results(data, **keys):
    fit = stqmle.qmle("v ~ rain + years(time) * C(zone)", data, time="time", **keys).fit()
    trend = stqmle.trends("v ~ years(time)", data, time="time", weights="area", **keys)
    maps = fit.to_xarray()["fitted"], *trend.to_xarray()[["coef", "std_err"]].values()
    # Each map has y before x, whatever their names and directions.
    layers = [each.sortby(list(each.dims)).values for each in maps]
    finite = [each[np.isfinite(each)] for each in layers]
    numbers = fit.params, fit.bse, [fit.llf], trend.summary_frame("zone"), trend.overall
    return [*(np.asarray(each, dtype=float) for each in numbers), *finite]


@pytest.mark.filterwarnings("ignore::stqmle.FitWarning")
@pytest.mark.parametrize("seed", range(8))
def test_order_names_and_container_change_nothing(seed):
    rng = np.random.default_rng(seed)
    data = draw(rng)
    wanted = results(data)
    for form in ("frame", "dataset", "dask"):
        other, keys = disguise(data, form, rng)
        for ours, theirs in zip(results(other, **keys), wanted, strict=True):
            assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6, err_msg=form)
