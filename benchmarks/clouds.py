"""Simulated clouds over a real panel."""

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter


def clouded(frame: pd.DataFrame, share: float, seed: int = 0, width: float = 8.0) -> pd.DataFrame:
    """Return a copy of a `validation.real.conus` frame, with `share` of ``tmean`` under cloud.

    Each year's clouds are the peaks of white noise, smoothed over `width` of the frame's cells.
    """
    year, row, column = (pd.factorize(frame[name], sort=True)[0] for name in ("year", "row", "col"))
    noise = np.random.default_rng(seed).normal(size=[x.max() + 1 for x in (year, row, column)])
    cover = gaussian_filter(noise, (0, width, width))[year, row, column]
    return frame.assign(tmean=frame["tmean"].mask(cover > np.quantile(cover, 1 - share)))
