"""Simulated images and stacks, with simulated clouds."""

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter

xr = pytest.importorskip("xarray")

DIMS = ("time", "y", "x")


def smooth(rng, shape, width):
    """Noise of unit variance, smoothed over the last two axes."""
    noise = gaussian_filter(rng.normal(size=shape), (0,) * (len(shape) - 2) + (width, width))
    return noise / noise.std()


def clouds(rng, shape, share):
    """A mask that covers this share of each image."""
    cover = smooth(rng, shape, 2.5)
    return cover > np.quantile(cover, 1 - share, axis=(-2, -1), keepdims=True)


def simulated(n_images=12, share=0.3, seed=0, shape=(16, 20), days=8):
    """A Dataset with `truth` and its cloudy `lst`: a fixed pattern, seasons, weather, noise."""
    rng, full = np.random.default_rng(seed), (n_images, *shape)
    elevation, fields = smooth(rng, shape, 1), rng.normal(size=shape)
    season = 10 * np.sin(2 * np.pi * days * np.arange(n_images) / 365.25)
    level = 280 + season + 0.5 * rng.normal(size=n_images)
    truth = level[:, None, None] + rng.uniform(0.5, 1.5, (n_images, 1, 1)) * (
        fields - 2 * elevation
    )
    truth += 0.5 * smooth(rng, full, 2) + 0.1 * rng.normal(size=full)
    variables = {
        "truth": (DIMS, truth),
        "lst": (DIMS, np.where(clouds(rng, full, share), np.nan, truth), {"units": "K"}),
        "elevation": (DIMS[1:], elevation),
    }
    time = pd.date_range("2020-01-01", periods=n_images, freq=f"{days}D")
    return xr.Dataset(variables, {"time": time, "y": range(shape[0]), "x": range(shape[1])})


def scores(fit, data, where=True):
    """The RMSE of the fills in the gaps, and the share of them that 95% intervals cover."""
    maps = fit.to_xarray()
    gaps = (data["lst"].isnull() & where).transpose(*maps["filled"].dims).values
    errors = (maps["filled"] - data["truth"]).values[gaps]
    return np.sqrt(np.mean(errors**2)), np.mean(abs(errors) < 1.96 * maps["filled_se"].values[gaps])
