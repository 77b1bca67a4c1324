"""A simulated panel with the shape of the paper's land surface temperatures."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from stqmle.core.dependence import DEPENDENCE
from stqmle.core.parameters import Theta
from stqmle.core.process import Process
from stqmle.errors import InputError
from stqmle.linalg.weight_matrix import WeightMatrix
from stqmle.weights import lattice_weights

# The paper's estimates for its night-time panel.
_THETA = {"lambda": 0.0360, "gamma": 0.7273, "rho": -0.0247}
_SIGMA2 = 0.6061
_ELEVATION, _LATITUDE = -4.0, -0.8


def _outline(n_cells: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the cells of an invented continent, and the height of its grid."""
    height = math.ceil(math.sqrt(n_cells / 1.3)) + 1
    y, x = np.divmod(np.arange(2 * height * height), 2 * height)
    east, north = (x + 0.5) / height - 1, 2 * (y + 0.5) / height - 1
    angle = np.arctan2(north, east)
    coast = 1 + 0.08 * np.sin(3 * angle + 1) + 0.05 * np.sin(7 * angle)
    land = np.sort(np.argsort(np.hypot(east, north) / coast, kind="stable")[:n_cells])
    return x[land], y[land], height


def simulate_lst(
    n_cells: int = 155_900, n_years: int = 19, n_regions: int = 85, rng: Any = 0
) -> pd.DataFrame:
    """Return SIMULATED land surface temperatures; nothing in them was measured.

    The outline, terrain, regions and trends are invented. The errors follow `stqmle.STQMLE`, with
    cells that share a side as neighbours, and the dependence that Ma and others estimated.

    Parameters
    ----------
    n_cells, n_years, n_regions : int
        The size; by default that of their study. Years start at 2001.
    rng : int or numpy.random.Generator
        The source of randomness.

    Returns
    -------
    DataFrame
        ``lst`` (degrees C), ``year``, the grid indices ``x`` and ``y``, ``lon``, ``lat``,
        ``elevation`` (km) and ``ecoregion``. ``attrs["source"]`` says that it is simulated, and
        ``attrs["truth"]`` holds the parameters and each region's trend.

    References
    ----------
    - Ma, T. F., Wang, F., Zhu, J., Ives, A. R. and Lewińska, K. E. Scalable semiparametric
      spatio-temporal regression for large data analysis.

    Examples
    --------
    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=3)
    >>> df.head(3).round(2)
         lst  year   x  y    lon   lat  elevation  ecoregion
    0  13.04  2001  10  1 -104.0  25.0       1.64          2
    1  14.42  2001  11  1 -102.0  25.0       1.52          2
    2  16.49  2001  12  1 -100.0  25.0       0.84          2
    >>> df.attrs["truth"]["elevation"]  # degrees C per km
    -4.0
    """
    if not (n_years >= 1 and 1 <= n_regions <= n_cells and n_cells >= 9):
        raise InputError(
            f"n_cells={n_cells}, n_years={n_years}, n_regions={n_regions} make no panel; give at "
            "least 9 cells and one year, and between one region and one for each cell."
        )
    generator = np.random.default_rng(rng)
    x, y, height = _outline(n_cells)
    lon, lat = -124 + x * 28 / height, 23 + y * 28 / height
    points = np.column_stack([x, y])
    seeds = generator.choice(n_cells, n_regions, replace=False)
    region = KDTree(points[seeds]).query(points)[1]
    ridges = 1 + 0.35 * np.sin(lon * 1.3 + lat * 0.5) * np.cos(lat * 1.1)
    elevation = 0.15 + 2 * np.exp(-(((lon + 108) / 8) ** 2)) * ridges
    elevation += generator.exponential(0.08, n_cells)
    trend = 0.025 - 0.002 * (lat[seeds] - 37) + generator.normal(0, 0.015, n_regions)
    level = generator.normal(11, 1, n_regions)[region] + _ELEVATION * elevation
    level += _LATITUDE * (lat - 37)

    matrix = lattice_weights(x, y).matrix
    theta = Theta(*_THETA.values())
    process = Process(WeightMatrix(matrix, matrix), DEPENDENCE["full"], theta, (-4.0, 4.0))
    errors = process.draw(n_years, lambda: generator.normal(0, math.sqrt(_SIGMA2), n_cells))
    lst = np.concatenate([level + trend[region] * t + u for t, u in enumerate(errors)])
    static: dict[str, Any] = {
        "x": x.astype(np.int32),
        "y": y.astype(np.int32),
        "lon": lon,
        "lat": lat,
    }
    static |= {"elevation": elevation, "ecoregion": (region + 1).astype(np.int32)}
    columns = {"lst": lst, "year": np.arange(2001, 2001 + n_years, dtype=np.int32).repeat(n_cells)}
    columns |= {name: np.tile(values, n_years) for name, values in static.items()}
    frame = pd.DataFrame(columns, copy=False)
    frame.attrs["source"] = "SIMULATED by stqmle.datasets.simulate_lst; not real temperatures"
    frame.attrs["truth"] = _THETA | {
        "sigma2": _SIGMA2,
        "elevation": _ELEVATION,
        "lat": _LATITUDE,
        "trends": trend.tolist(),
    }
    return frame
