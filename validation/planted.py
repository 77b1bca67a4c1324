"""Whether fits recover trends that are planted in real weather.

Each cell of the PRISM panel keeps its own level and least squares slope as the truth, and the years
of its residuals are shuffled, all cells alike. The target is each ecoregion's mean slope.
Usage: python -m validation.planted [draws]
"""

import sys

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

import stqmle
from validation import real
from validation.common import DATA, in_parallel, markdown, require_data

EVERY, YEARS, CLOUD = 5, 19, 0.3
KEYS = {"time": "year", "coords": ("row", "col")}
FLATTENING = {"unit_effects": True, "transform": "row", "variance": "degree"}


def drifting_cloud(cells: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """Return years x cells: smooth clouds, mostly in the west at first and in the east at last."""
    row, column = (cells[name].to_numpy() // EVERY for name in ("row", "col"))
    field = gaussian_filter(rng.normal(size=(YEARS, row.max() + 1, column.max() + 1)), (0, 4, 4))
    cover = field[:, row, column] / field.std()
    cover += 1.5 * np.outer(np.linspace(-1, 1, YEARS), 2 * column / column.max() - 1)
    return cover > np.quantile(cover, 1 - CLOUD)


def by_trends(frame: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the regions' trends, and their differences."""
    fit = stqmle.trends("tmean ~ year", frame, **KEYS)
    return fit.summary_frame("ecoregion"), fit.differences("ecoregion")


def by_qmle(frame: pd.DataFrame, cov_type: str, **options: object) -> tuple[pd.DataFrame, ...]:
    """Return the same from a model with a slope for each region."""
    formula = "tmean ~ C(ecoregion) + year:C(ecoregion) + elevation + lat"
    results = stqmle.qmle(formula, frame, **KEYS, **options).fit(cov_type=cov_type)
    slopes = np.eye(len(results.params))[results.params.index.str.startswith("year:")]
    minus, plus = np.triu_indices(len(slopes), 1)
    limits = results.t_test(slopes[plus] - slopes[minus]).conf_int()
    return results.group_slopes("year"), pd.DataFrame(limits, columns=["ci_lower", "ci_upper"])


FITS = {
    "`trends`": (by_trends, False),
    "`trends`, 30% drifting cloud": (by_trends, True),
    '`qmle`: unit effects, `"temporal"`, clustered': (
        lambda frame: by_qmle(frame, "cluster", unit_effects=True, dependence="temporal"),
        False,
    ),
    "`qmle`: the default": (lambda frame: by_qmle(frame, "plugin"), False),
    "`qmle`: unit effects, row W, variance by degree, clustered": (
        lambda frame: by_qmle(frame, "cluster", **FLATTENING),
        False,
    ),
}


def replicate(name: str, seeds: range) -> list[list[float]]:
    """Return the shares of trends and differences covered, and the slope of estimate on truth."""
    frame, (fit, cloudy), found = real.conus(DATA, EVERY), FITS[name], []
    cells, values = frame.query("year == 2001"), frame["tmean"].to_numpy().reshape(YEARS, -1)
    slope, level = np.polyfit(np.arange(YEARS), values, 1)
    line = level + slope * np.arange(YEARS)[:, None]
    truth = pd.Series(slope).groupby(cells["ecoregion"].to_numpy()).mean().to_numpy()
    minus, plus = np.triu_indices(len(truth), 1)
    for seed in seeds:
        rng = np.random.default_rng(seed)
        planted = line + (values - line)[rng.permutation(YEARS)]
        if cloudy:
            planted[drifting_cloud(cells, rng)] = np.nan
        tables = fit(frame.assign(tmean=planted.ravel()))
        covered = [
            ((table["ci_lower"] <= target) & (target <= table["ci_upper"])).mean()
            for table, target in zip(tables, (truth, truth[plus] - truth[minus]), strict=True)
        ]
        found.append([*covered, tables[0]["coef"].cov(pd.Series(truth, tables[0].index))])
        found[-1][-1] /= truth.var(ddof=1)
    return found


if __name__ == "__main__":
    require_data()
    count, rows = int(sys.argv[1]) if len(sys.argv) > 1 else 100, []
    for name in FITS:
        draws = range(count * (5 if FITS[name][0] is by_trends else 1))  # those cost less
        runs = np.vstack(in_parallel(replicate, [(name, draws[i::2]) for i in (0, 1)]))
        mean, error = runs.mean(axis=0), runs.std(axis=0, ddof=1) / np.sqrt(len(draws))
        shares = [f"{100 * m:.1f} ({100 * e:.1f})" for m, e in zip(mean[:2], error, strict=False)]
        rows.append([name, *shares, f"{mean[2]:.2f} ({error[2]:.2f})"])
        print(rows[-1], file=sys.stderr, flush=True)
    columns = [
        "Fit",
        "Trends covered, %",
        "Differences covered, %",
        "Estimates on the truth, slope",
    ]
    print(markdown(pd.DataFrame(rows, columns=columns)))
