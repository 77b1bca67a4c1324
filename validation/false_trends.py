"""How often `trends` finds a trend in simulated AR(1) noise, and how often it finds a true one.

Usage: python -m validation.false_trends [series]
"""

import sys

import numpy as np
import pandas as pd
from scipy import signal, stats

import stqmle
from validation.common import markdown

GAMMAS = (0, 0.3, 0.6, 0.8, 0.94)


def noise(count: int, periods: int, gamma: float, rng: np.random.Generator) -> np.ndarray:
    """Return stationary AR(1) series, as periods x count."""
    innovations = rng.normal(size=(periods, count))
    innovations[0] /= np.sqrt(1 - gamma**2)
    return signal.lfilter([1], [1, -gamma], innovations, axis=0)


def ours(series: np.ndarray) -> float:
    """Return the share of units with a trend at the 5% level."""
    t, unit = np.indices(series.shape).reshape(2, -1)
    frame = pd.DataFrame({"y": series.ravel(), "t": t, "unit": unit})
    pvalues = stqmle.trends("y ~ t", frame, time="t", unit="unit").summary_frame()["pvalue"]
    return (pvalues.dropna() < 0.05).mean()


def least_squares(series: np.ndarray) -> float:
    """Return the same by the usual t test, which takes the errors to be independent."""
    t = np.arange(len(series)) - (len(series) - 1) / 2
    (slope, _), squares, *_ = np.polyfit(t, series, 1, full=True)
    statistic = slope / np.sqrt(squares / (len(t) - 2) / (t @ t))
    return (2 * stats.t.sf(np.abs(statistic), len(t) - 2) < 0.05).mean()


if __name__ == "__main__":
    count, rows = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000, []
    cases = [(19, 0, least_squares), (19, 0, ours), (19, 0.3, ours), (40, 0, ours), (100, 0, ours)]
    for periods, gaps, test in cases:
        rng, t = np.random.default_rng(periods), np.arange(periods) - (periods - 1) / 2
        panels = [noise(count, periods, gamma, rng) for gamma in GAMMAS]
        panels += [panels[0] + size * t[:, None] / np.sqrt(t @ t) for size in (3, 5)]
        lost = rng.random((periods, count)) < gaps
        name = "Least squares" if test is least_squares else "`trends`"
        shares = [f"{100 * test(np.where(lost, np.nan, each)):.1f}" for each in panels]
        rows.append([name + (f", {gaps:.0%} gaps" if gaps else ""), periods, *shares])
    columns = [
        "Method",
        "T",
        *(f"gamma {gamma:g}" for gamma in GAMMAS),
        "Power, 3 SE",
        "Power, 5 SE",
    ]
    print(markdown(pd.DataFrame(rows, columns=columns)))
