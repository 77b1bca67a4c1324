"""pyfixest as a rival on the real PRISM panel, on the model that both packages fit.

That is unit effects, a trend for each ecoregion, independent errors, and clustering by year. Only
the coefficients are compared: our clustered errors are a jackknife, and pyfixest's a sandwich.
"""

import numpy as np
import pandas as pd

import stqmle
from benchmarks.harness import timed
from validation import real
from validation.common import DATA


def _panel(every: int) -> pd.DataFrame:
    frame = real.conus(DATA, every)
    cell, region = frame.groupby(["row", "col"]).ngroup(), pd.factorize(frame["ecoregion"])[0]
    # The centred year keeps pyfixest's normal equations well conditioned.
    return frame.assign(cell=cell, region=region, trend=frame["year"] - 2010.0)


def _ours(frame: pd.DataFrame) -> np.ndarray:
    keys = {"time": "year", "coords": ("col", "row")}
    model = stqmle.qmle(
        "tmean ~ C(region):trend", frame, **keys, unit_effects=True, dependence="none"
    )
    results = model.fit(cov_type="cluster")
    str(results.summary())
    return results.beta.to_numpy()


def _figures(seconds: float, slopes: np.ndarray) -> dict:
    return {"seconds": seconds, "k": len(slopes), "slope": float(slopes.mean())}


def ours(every: int = 1) -> dict:
    """stqmle, from DataFrame to summary, on every `every`-th row and column."""
    frame = _panel(every)
    return _figures(*timed(lambda: _ours(frame)))


def pyfixest(every: int = 1) -> dict:
    """``feols``, from DataFrame to its table, after a small run that warms it up."""
    from pyfixest import feols

    def slopes(frame: pd.DataFrame) -> np.ndarray:
        fit = feols("tmean ~ C(region):trend | cell", frame, vcov={"CRV1": "year"})
        return fit.tidy()["Estimate"].to_numpy()

    frame = _panel(every)
    slopes(frame[frame["cell"] < 200])
    seconds, theirs = timed(lambda: slopes(frame))
    difference = np.abs(theirs - _ours(frame)).max()
    assert difference < 1e-8, f"The slopes differ by {difference:.1e}."
    return _figures(seconds, theirs) | {"note": f"slopes within {difference:.0e} of ours"}


SECTIONS = {
    "fixed-effects": [
        ("stqmle", "fixed_effects.ours", {}),
        ("pyfixest", "fixed_effects.pyfixest", {}),
    ]
}
