"""Tiny simulated data, made without the package so that every release is given the same."""

import numpy as np
import pandas as pd
import xarray as xr

import stqmle

GRID = {"time": "year", "coords": ("cx", "cy")}
LETTERS = np.array(list("abcdefghijklmnopqrstuvwxy"))


def errors(periods, rows, columns):
    """Return simulated noise that is correlated in space and time."""
    noise = np.random.default_rng(0).normal(size=(periods, rows, columns))
    noise += 0.3 * np.roll(noise, 1, axis=1) + 0.3 * np.roll(noise, 1, axis=2)
    return noise + 0.4 * np.roll(noise, 1, axis=0)


def panel(periods=8, side=5):
    """Return a simulated long table of a square of cells, from 2001."""
    axes = [range(2001, 2001 + periods), range(side), range(side)]
    df = pd.MultiIndex.from_product(axes, names=["year", "cy", "cx"]).to_frame(index=False)
    rng, n = np.random.default_rng(1), side * side
    df["id"] = df["cy"] * side + df["cx"]
    df["elev"] = rng.uniform(100, 900, n)[df["id"]]
    df["pop"] = rng.integers(50, 500, n)[df["id"]]
    df["region"] = np.array(["north", "south", "west"])[df["id"] * 3 // n]
    df["enso"] = rng.normal(size=periods).repeat(n)
    df["x"], df["z"] = rng.normal(size=(2, len(df)))
    df["rain"] = rng.gamma(4, size=len(df))
    df["k"] = rng.integers(0, 4, len(df))
    level = 10 + 0.1 * (df["year"] - 2001) - df["elev"] / 400
    df["y"] = level + df["x"] + errors(periods, side, side).ravel()
    return df


def cloudy(df, column="y", share=0.06):
    """Return a table with NaN scattered through one column."""
    hidden = np.random.default_rng(2).random(len(df)) < share
    return df.assign(**{column: df[column].mask(hidden)})


def edges(side=5):
    """Return the links between adjacent cells of `panel`, in both directions."""
    cells = [divmod(i, side) for i in range(side * side)]
    apart = np.abs(np.array(cells)[:, None] - cells).sum(axis=2)
    return pd.DataFrame(np.argwhere(apart == 1), columns=["from", "to"])


def cube(y=(50.0, 51, 52, 53, 54), x=(10.0, 11, 12, 13), dims=("lat", "lon"), time=None):
    """Return a simulated raster: temperature v, rain and a static elevation."""
    time = np.arange(2001, 2009) if time is None else time
    rng, shape = np.random.default_rng(3), (len(time), len(y), len(x))
    rain, elev = rng.gamma(4, size=shape), rng.uniform(100, 900, shape[1:])
    v = 15 + 0.1 * np.arange(len(time))[:, None, None] - elev / 400 + errors(*shape)
    layers = {"v": (("time", *dims), v), "rain": (("time", *dims), rain), "elev": (dims, elev)}
    return xr.Dataset(layers, {"time": time, dims[0]: np.array(y), dims[1]: np.array(x)})


def fit(formula="y ~ x", data=None, **options):
    """Fit `panel`, or a table like it, on its grid. The formula sees the caller's names."""
    data = panel() if data is None else data
    return stqmle.qmle(formula, data, eval_env=1, **GRID | options).fit()


def estimates(result):
    """Return what a paper would report of a fit."""
    return {name: getattr(result, name) for name in ("nobs", "params", "bse", "llf")}
