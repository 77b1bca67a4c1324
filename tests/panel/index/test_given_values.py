"""``by=``, ``weights=``, ``subset=``, ``groups=`` and ``plot_map`` take the same forms."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stqmle

xr = pytest.importorskip("xarray")


def source(kind):
    """Return simulated data with a `zone` from 1 to 6 and its `half`, and their arguments."""
    rng, dims = np.random.default_rng(0), ("year", "lat", "lon")
    coords = {"year": 2001 + np.arange(8), "lat": 50.5 - np.arange(6), "lon": 3.5 + np.arange(8)}
    data = xr.Dataset({"v": (dims, rng.normal(size=(8, 6, 8)))}, coords)
    data["zone"] = dims[1:], rng.permutation(48).reshape(6, 8) % 6 + 1
    data["half"] = (data["lon"] > 6) & (data["lat"] > 0)
    if kind == "raster":
        return data, data, {"time": "year"}
    frame = data.to_dataframe().reset_index().sample(frac=1, random_state=0)
    return frame, data, {"time": "year", "coords": ("lon", "lat")}


FORMS = {
    "layer": lambda layer: layer,
    "layer, turned and flipped": lambda layer: layer.T.sortby("lat"),
    "layer in single precision, renamed": lambda layer: layer.assign_coords(
        lat=layer["lat"].astype("f4")
    ).rename(lat="latitude", lon="longitude"),
    "Series by place": lambda layer: layer.to_series().sample(frac=1, random_state=1),
    "Series by place, renamed": lambda layer: layer.to_series().rename_axis(
        index={"lat": "latitude", "lon": "longitude"}
    ),
    "dict by place": lambda layer: layer.transpose("lon", "lat").to_series().to_dict(),
}


def drawn(fit, values):
    axes = pytest.importorskip("matplotlib.figure").Figure().subplots()
    fit.plot_map(values, ax=axes)
    return axes.images[0].get_array()


def clustered(model, groups):
    return model.fit(cov_type="cluster", cov_kwds={"groups": groups}).bse


@functools.cache
def uses(kind):
    """Each argument: the column that it is given, a use of it, and the result given the name."""
    data, _, keys = source(kind)

    def trends(**options):
        return stqmle.trends("v ~ year", data, **keys, **options)

    model = stqmle.qmle("v ~ year", data, **keys, dependence="temporal")
    plain_fit = model.fit()
    calls = [
        ("zone", lambda zone: trends().summary_frame(by=zone)),
        ("zone", lambda zone: trends(weights=zone).overall),
        ("half", lambda half: trends(subset=half).overall),
        ("zone", lambda zone: clustered(model, zone)),
        ("zone", lambda zone: drawn(plain_fit, zone)),
    ]
    return [(name, use, np.asarray(use(name), float)) for name, use in calls]


@pytest.mark.filterwarnings("ignore:.*clusters")
@pytest.mark.parametrize("kind", ["raster", "frame"])
@pytest.mark.parametrize("form", [*FORMS, "array by row", "Series by row"])
def test_every_argument_takes_every_form(kind, form):
    data, layers, _ = source(kind)
    rows = data if kind == "frame" else data.to_dataframe(dim_order=data["v"].dims)

    def given(name):
        if form in FORMS:
            return FORMS[form](layers[name])
        return rows[name].to_numpy() if form == "array by row" else rows[name][::-1]

    for name, use, expected in uses(kind):
        assert_allclose(np.asarray(use(given(name)), float), expected)


@pytest.mark.parametrize("kind", ["raster", "frame"])
def test_cells_without_a_value_are_counted(kind):
    data, layers, keys = source(kind)
    part = layers.isel(lon=slice(2, None))
    with pytest.warns(stqmle.StqmleWarning, match="by has no value for 12 units"):
        stqmle.trends("v ~ year", data, **keys).summary_frame(by=part["zone"])
    with pytest.warns(stqmle.StqmleWarning, match="subset has no value for (12|96) "):
        assert stqmle.trends("v ~ year", data, **keys, subset=part["half"]).overall["nobs"] == 240
    with pytest.warns(stqmle.StqmleWarning, match="values has no value for 12 units"):
        drawn(stqmle.qmle("v ~ year", data, **keys).fit(), part["zone"])
    with pytest.raises(stqmle.DataError, match="weights must be finite"):
        stqmle.trends("v ~ year", data, **keys, weights=part["zone"])


def test_a_series_by_unit_in_a_cross_section_is_not_read_by_row():
    ids = np.random.default_rng(0).permutation(12)
    frame = pd.DataFrame({"id": ids, "x": ids % 4, "y": ids // 4, "v": np.sin(ids)})
    fit = stqmle.qmle("v ~ 1", frame, time=None, unit="id", coords=("x", "y"), dependence="none")
    assert_allclose(drawn(fit.fit(), frame.groupby("id")["x"].first()), [range(4)] * 3)


def test_a_subset_of_labels_of_two_levels():
    data, _, keys = source("frame")
    data = data.set_index(["year", "lon"], drop=False).set_index("lat", append=True, drop=False)
    chosen = stqmle.trends("v ~ year", data, **keys, subset=data.index[data["half"]])
    assert_allclose(chosen.overall, stqmle.trends("v ~ year", data[data["half"]], **keys).overall)


def test_a_subset_that_the_response_would_fill_in():
    data, _, keys = source("raster")
    with pytest.raises(stqmle.DataError, match="would fill that in"):
        stqmle.trends("v.fillna(0) ~ year", data, **keys, subset=data["half"])


def test_a_map_of_some_rows_counts_the_blanks():
    data, _, keys = source("frame")
    with pytest.warns(stqmle.StqmleWarning, match="values has no value for 18 units"):
        drawn(stqmle.qmle("v ~ year", data, **keys).fit(), data["v"][data["half"]])
