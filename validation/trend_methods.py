"""How often `trends` is wrong with yearly sums, pooling, Sen's slope and `regress`.

Each is set beside a plain baseline. A record without a trend is made from a real one by shuffling
its years, all cells alike. Rates are in percent, at the 5% level.
Usage: python -m validation.trend_methods [yearly | pooling | sen | gradients ...]
"""

import sys

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
import xarray as xr
from scipy import signal

import stqmle
from validation import real
from validation.common import DATA, in_parallel, markdown, require_data
from validation.false_trends import noise
from validation.planted import EVERY, KEYS, YEARS, drifting_cloud


def panel(values: np.ndarray, time: object = None) -> xr.Dataset:
    """Return periods x units `values` as a Dataset; the periods are numbers by default."""
    time = np.arange(len(values)) if time is None else time
    return xr.Dataset(
        {"v": (("time", "unit"), values)}, {"time": time, "unit": range(values.shape[1])}
    )


def annual(values: np.ndarray, **options: object) -> pd.DataFrame:
    """Return the units' table of years x units `values`."""
    return stqmle.trends("v ~ time", panel(values), time="time", **options).summary_frame()


def one_standard_error(periods: int) -> np.ndarray:
    """Return a line, as a column, whose slope is one standard error in noise of variance one."""
    t = np.arange(periods) - (periods - 1) / 2
    return (t / np.linalg.norm(t))[:, None]


def mean_of_draws(function: object, count: int, *arguments: object) -> np.ndarray:
    """Return the mean over `count` seeds of a function that gives a row for each of some seeds."""
    halves = in_parallel(function, [(range(i, count, 2), *arguments) for i in (0, 1)])
    return np.vstack(halves).mean(axis=0)


def show(rows: list[list], columns: list[str]) -> None:
    """Print a table whose floats are shares."""
    text = [[f"{100 * x:.1f}" if isinstance(x, float) else x for x in row] for row in rows]
    print(markdown(pd.DataFrame(text, columns=columns)), end="\n\n", flush=True)


# Yearly sums


def three_ways(values: np.ndarray, time: pd.DatetimeIndex, region: np.ndarray) -> np.ndarray:
    """Return the shares of units and of regions with a trend: by period, yearly sums, and means.

    Numbered steps hide the years from `trends`, which then takes AR(1) from period to period.
    The yearly means are those of the departures from each unit's seasonal cycle.
    """
    season = (
        time.month if len(set(time.month)) * len(set(time.year)) >= len(time) else time.day_of_year
    )
    data = panel(values, time).assign(season=("time", season))
    cycle = data["v"].groupby(data["season"])
    means = (cycle - cycle.mean()).groupby("time.year").mean().to_dataset(name="v")
    fits = [
        stqmle.trends(
            "v ~ time + C(season)", data.assign_coords(time=range(len(time))), time="time"
        ),
        stqmle.trends("v ~ years(time) + C(season)", data, time="time"),
        stqmle.trends("v ~ year", means, time="year"),
    ]
    by = pd.Series(region).rename_axis("unit")
    return np.array(
        [[(f.summary_frame(g)["pvalue"] < 0.05).mean() for g in (None, by)] for f in fits]
    )


def null_and_power(
    values: np.ndarray, time: pd.DatetimeIndex, region: np.ndarray, slope: float
) -> np.ndarray:
    """Return `three_ways` without a trend and with the yearly `slope`, flattened."""
    line = slope * ((time - time[0]).days.to_numpy() / 365.25)[:, None]
    return np.ravel([three_ways(each, time, region) for each in (values, values + line)])


def shuffled_buffalo(seeds: range) -> list[np.ndarray]:
    """Use every eighth cell of Buffalo's 8-day record of 2001 to 2016, with its own clouds."""
    folder = DATA / "buffalo"
    data = stqmle.datasets.open_mod11a2(
        folder / "MOD11A2.006_aid0001.nc", cover=folder / "MCD12Q1.051_aid0001.nc"
    )
    days = [pd.date_range(str(year), periods=46, freq="8D") for year in range(2001, 2017)]
    time = pd.DatetimeIndex(np.concatenate(days))
    cells = data.reindex(time=time).stack(cell=("y", "x"))
    kept = np.flatnonzero(cells["cover"].notnull() & cells["lst"].notnull().any("time"))[::8]
    by_year, cover = cells["lst"].values[:, kept].reshape(16, 46, -1), cells["cover"].values[kept]
    orders = (np.random.default_rng(seed).permutation(16) for seed in seeds)
    return [null_and_power(np.vstack(by_year[order]), time, cover, 0.13) for order in orders]


def simulated_months(seeds: range, years: int, gamma: float) -> list[np.ndarray]:
    """Use monthly AR(0.3) weather on AR(`gamma`) years, half of both shared within a region."""
    time, region, rows = (
        pd.date_range("2001", periods=12 * years, freq="MS"),
        np.arange(1000) // 4,
        [],
    )
    for seed in seeds:
        rng = np.random.default_rng(seed)
        own, shared = (
            noise(n, 12 * years, 0.3, rng) + 0.5 * noise(n, years, gamma, rng).repeat(12, axis=0)
            for n in (1000, 250)
        )
        values = own + shared[:, region]
        slopes = np.polyfit(np.arange(12 * years) / 12, values, 1)[0]
        rows.append(null_and_power(values, time, region, 3 * slopes.std()))
    return rows


def yearly() -> None:
    """Print the false trends and power of units and regions."""
    cases = {"Buffalo, 8-day, 16 years shuffled": (shuffled_buffalo, 400)}
    for years, gamma in [(20, 0), (20, 0.3), (20, 0.6), (10, 0.6), (5, 0), (5, 0.6)]:
        cases[f"Simulated months, {years} years, gamma {gamma:g}"] = (
            simulated_months,
            20,
            years,
            gamma,
        )
    rows = []
    for name, arguments in cases.items():
        null, power = 100 * mean_of_draws(*arguments).reshape(2, 3, 2)
        rows.append([name, *(f"{u:.1f}; {r:.1f}" for u, r in (*null, *power[1:]))])
    ways = ["AR(1) by period", "**yearly sums**", "yearly means"]
    show(rows, ["Record", *(f"False: {w}" for w in ways), *(f"Power: {w}" for w in ways[1:])])


# Pooling


def pooled_draws(seeds: range, correlated: bool, gamma: float | None) -> list[list[float]]:
    """Return false trends, the false discovery proportion and power, alone and pooled.

    Correlated noise has the correlations of the detrended PRISM panel. For the last two figures a
    tenth of the cells get a trend of five standard errors. A `gamma` of None runs from -0.1 to
    0.8 over the map, and false trends are then counted in the most persistent tenth.
    """
    if correlated:
        maps = real.conus(DATA, 2 * EVERY)["tmean"].to_numpy().reshape(YEARS, -1)
        maps = signal.detrend(maps, axis=0)
        maps /= np.linalg.norm(maps, axis=0)
    count = maps.shape[1] if correlated else 1000
    gammas = np.linspace(-0.1, 0.8, count) if gamma is None else np.full(count, gamma)
    counted, rows = gammas >= np.quantile(gammas, 0.9), []
    line = one_standard_error(YEARS)
    lags = np.abs(np.subtract.outer(range(YEARS), range(YEARS)))
    slope_errors = np.array([np.sqrt(line.T @ g**lags @ line).item() for g in gammas])
    for seed in seeds:
        rng = np.random.default_rng(seed)
        values = (
            rng.normal(size=(YEARS, YEARS)) @ maps if correlated else noise(count, YEARS, 0, rng)
        )
        for t in range(1, YEARS):
            values[t] = gammas * values[t - 1] + np.sqrt(1 - gammas**2) * values[t]
        true, row = rng.random(count) < 0.1, []
        for pool in (False, True):
            table = annual(values + 5 * line * slope_errors * true, pool=pool)
            marked, false = table["pvalue_fdr"] < 0.05, table["pvalue"][counted & ~true] < 0.05
            row += [
                false.mean(),
                (marked & ~true).sum() / max(marked.sum(), 1),
                marked[true].mean(),
            ]
        rows.append(row)
    return rows


def pooling() -> None:
    """Print the false trends, false discovery rate and power at T = 19, alone and pooled."""
    rows = []
    for correlated, draws in ((False, 100), (True, 1000)):
        for gamma in (0, 0.3, 0.6, 0.8, None):
            alone, pooled = 100 * mean_of_draws(pooled_draws, draws, correlated, gamma).reshape(
                2, 3
            )
            names = (
                "As in PRISM" if correlated else "None",
                "-0.1 to 0.8" if gamma is None else f"{gamma:g}",
            )
            rows.append(
                [*names, *(f"{a:.1f}; {p:.1f}" for a, p in zip(alone, pooled, strict=True))]
            )
    show(rows, ["Spatial correlation", "gamma", "False trends", "False discovery rate", "Marked"])


# Sen's slope


def sen() -> None:
    """Print the false trends and power of 20,000 simulated series."""
    rng, rows = np.random.default_rng(0), []
    for periods in (19, 40):
        series = [noise(20_000, periods, gamma, rng) for gamma in (0, 0.3, 0.6)]
        trend = series[0] + 3 * one_standard_error(periods)
        dimmed = trend - 10 * (rng.random(trend.shape) < 0.1)
        tables = [
            (annual(each), annual(each, method="sen"))
            for each in (*series, np.exp(series[2]), trend, dimmed)
        ]
        tests = {
            "Mann-Kendall": (1, "mk_pvalue"),
            "`trends`, Sen": (1, "pvalue"),
            "`trends`, least squares": (0, "pvalue"),
        }
        for name, (method, column) in tests.items():
            rows.append([name, periods, *((pair[method][column] < 0.05).mean() for pair in tables)])
    false = ["gamma 0", "gamma 0.3", "gamma 0.6", "gamma 0.6, log-normal"]
    show(rows, ["Test", "T", *false, "Power", "Power, with outliers"])


# Gradients

GRADIENTS = ("lat", "lon", "elevation")


def gradient_draws(seeds: range, cloudy: bool) -> list[list[bool]]:
    """Return whether `regress`, and least squares on the slopes, find each gradient."""
    frame, rows = real.conus(DATA, EVERY), []
    cells, right = frame.query("year == 2001"), "~ " + " + ".join(GRADIENTS)
    values = frame["tmean"].to_numpy().reshape(YEARS, -1)
    covariates = cells.set_index(list(KEYS["coords"]))[list(GRADIENTS)]
    for seed in seeds:
        rng = np.random.default_rng(seed)
        shuffled = values[rng.permutation(YEARS)]
        if cloudy:
            shuffled[drifting_cloud(cells, rng)] = np.nan
        fit = stqmle.trends("tmean ~ year", frame.assign(tmean=shuffled.ravel()), **KEYS)
        plain = smf.ols(f"coef {right}", fit.summary_frame().join(covariates)).fit().pvalues
        rows.append(np.r_[fit.regress(right)["pvalue"][1:], plain[1:]] < 0.05)
    return rows


def gradients() -> None:
    """Print the false gradients on the PRISM panel with its years shuffled."""
    rows = []
    for cloudy in (False, True):
        ours, plain = mean_of_draws(gradient_draws, 1000, cloudy).reshape(2, -1)
        cloud = ", 30% drifting cloud" * cloudy
        rows += [[f"`regress`{cloud}", *ours], [f"Least squares on the slopes{cloud}", *plain]]
    show(rows, ["Method", *GRADIENTS])


if __name__ == "__main__":
    require_data()
    runs = {run.__name__: run for run in (yearly, pooling, sen, gradients)}
    for name in sys.argv[1:] or runs:
        runs[name]()
