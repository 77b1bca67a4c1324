"""Large panels: the paper's size, growth in N, T and k, gaps, and the real data."""

import os
from operator import itemgetter

import numpy as np
import pandas as pd
import scipy.sparse as sp
import statsmodels.formula.api as smf

import stqmle
from benchmarks.harness import timed
from stqmle.linalg.cholesky import backend
from validation import real
from validation.common import DATA

# With 84 regions this has the paper's 171 columns.
FORMULA = "lst ~ year * C(ecoregion) + elevation + lat + lon"
KEYS = {"time": "year", "coords": ("x", "y")}


def _panel(cells: int = 155_900, years: int = 19, regions: int = 84) -> pd.DataFrame:
    return stqmle.datasets.simulate_lst(cells, years, regions)


def _summarised(formula: str, data: object, **arguments: object) -> stqmle.STQMLEResults:
    results = stqmle.qmle(formula, data, **arguments).fit()
    str(results.summary())
    assert results.converged
    return results


def _figures(formula: str, data: object, **arguments: object) -> dict:
    seconds, results = timed(lambda: _summarised(formula, data, **arguments))
    return {"seconds": seconds, "k": len(results.beta)}


def simulated(cells: int = 155_900, years: int = 19, regions: int = 84) -> dict:
    """From DataFrame to summary."""
    return _figures(FORMULA, _panel(cells, years, regions), **KEYS)


def with_backend(name: str, cells: int) -> dict:
    """From DataFrame to summary, with the factorisations by CHOLMOD or SuperLU; median of three."""
    os.environ["STQMLE_BACKEND"], frame = name, _panel(cells)
    runs = [_figures(FORMULA, frame, **KEYS) for _ in range(3)]
    return sorted(runs, key=itemgetter("seconds"))[1]


def trends(cloud: float = 0.0) -> dict:
    """From DataFrame to the table of every unit's trend, with a share of the cells missing."""
    frame = _panel()
    if cloud:
        frame["lst"] = frame["lst"].mask(np.random.default_rng(1).random(len(frame)) < cloud)
    return {"seconds": timed(lambda: stqmle.trends("lst ~ year", frame, **KEYS).summary_frame())[0]}


def second_formula() -> dict:
    """Another formula of the same size, on the weights of a first fit."""
    frame = _panel()
    weights = _summarised(FORMULA, frame, **KEYS).model.weights
    return _figures(FORMULA.replace("lon", "I(elevation ** 2)"), frame, W=weights, **KEYS)


def least_squares() -> dict:
    """``smf.ols`` on the same formula, with the regions in the form that patsy codes fastest."""
    frame = _panel().astype({"ecoregion": "category"})
    formula = FORMULA.replace("C(ecoregion)", "ecoregion")
    return {"seconds": timed(lambda: str(smf.ols(formula, frame).fit().summary()))[0], "k": 171}


def factorisation() -> dict:
    """One numerical factorisation of ``I - cW``, after the symbolic analysis."""
    frame = _panel(years=1)
    weights = stqmle.Weights.from_lattice(frame["x"], frame["y"])
    matrix = sp.csc_array(sp.identity(weights.n) - 0.2 * weights.matrix)
    factoriser = backend()(matrix)
    return {"seconds": timed(lambda: factoriser.factor(matrix), 5)[0], "note": factoriser.name}


def afterwards(what: str) -> dict:
    """Something computed from a finished fit at the paper's size."""
    frame = _panel()
    results, last = stqmle.qmle(FORMULA, frame, **KEYS).fit(), frame.query("year == 2019")
    if what == "forecast":
        return {"seconds": timed(lambda: results.get_forecast(last.assign(year=2020)))[0]}
    return {"seconds": timed(lambda: results.get_robustcov_results(what))[0]}


def gaps(share: float, patch: int, cells: int = 20_000) -> dict:
    """A share of the cells missing, in squares of `patch` cells a side."""
    frame = _panel(cells, regions=10)
    tiles = frame["year"] - 2001, frame["x"] // patch, frame["y"] // patch
    cloud = np.random.default_rng(1).random([each.max() + 1 for each in tiles]) < share
    frame["lst"] = frame["lst"].mask(cloud[tiles])

    def attempt() -> str:
        try:
            _summarised(FORMULA, frame, **KEYS)
        except stqmle.LimitError:
            return "refused"
        return ""

    seconds, note = timed(attempt)
    return {"seconds": seconds, "note": f"{frame['lst'].isna().sum():,} gaps {note}".strip()}


def conus(subsample: bool = False, **options: object) -> dict:
    """The real PRISM panel at 8 km, or the subsampling after its fit."""
    arguments = {"time": "year", "coords": ("row", "col"), **options}
    if not subsample:
        return _figures(real.CONUS_FORMULA, real.conus(DATA), **arguments)
    results = stqmle.qmle(real.CONUS_FORMULA, real.conus(DATA), **arguments).fit()
    return {"seconds": timed(results.cov_theta_subsample)[0]}


def conus_4km() -> dict:
    """The real PRISM rasters at 4 km, with the ecoregions of the 8 km grid."""
    data = stqmle.panel.open_raster(
        tmean=DATA / "conus_4km" / "prism_tmean_4km_2001_2019.tif",
        elevation=DATA / "conus_4km" / "prism_elevation_4km.tif",
        ecoregion=DATA / "conus" / "ecoregion_8km.tif",
    )
    formula = "tmean ~ time * C(ecoregion) + elevation + y"
    seconds, results = timed(lambda: _summarised(formula, data, time="time"))
    return {"seconds": seconds, "k": len(results.beta), "note": f"N = {results.nobs // 19:,}"}


def istra(**options: object) -> dict:
    """The real MODIS panel with its clouds."""
    return _figures(
        "lst ~ C(date)", real.istra(DATA), time="date", coords=("row", "col"), **options
    )
