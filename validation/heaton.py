"""Fill the cloudy MODIS image of Heaton et al. (2019), beside plain interpolation.

Usage: python -m validation.heaton
"""

import itertools
import time

import numpy as np
import pandas as pd
from scipy.interpolate import griddata

import stqmle
from validation.common import DATA, markdown, require_data

OPTIONS = {"dependence": "spatial", "transform": "row", "variance": "degree", "unobserved": "keep"}
PLACES = ["lon", "lat"]


def errors(filled, truth):
    """Return the mean absolute and root mean squared errors."""
    return {"MAE": np.mean(abs(filled - truth)), "RMSE": np.sqrt(np.mean((filled - truth) ** 2))}


def fill(image, mean, w):
    """Return a fit, and its fills of all the image's gaps."""
    fit = stqmle.qmle(f"train ~ {mean}", image, time=None, coords=PLACES, W=w, **OPTIONS).fit()
    return fit, fit.fill_gaps(image[image["train"].isna()])


def main():
    """Print each candidate's AIC and trial error, which do not see the truth, and its score."""
    require_data()
    image = pd.read_csv(DATA / "heaton" / "heaton_lst.csv.gz")
    truth = image.pop("truth")[image["train"].isna()].dropna()
    # The trial hides the clear cells that the clouds would cover if turned half round.
    turned = image["train"].isna().to_numpy()[::-1]
    trial, withheld = (
        image.assign(train=image["train"].mask(turned)),
        image["train"][turned].dropna(),
    )
    rows = []
    for mean, w in itertools.product(("1", "lon + lat"), ("rook", "queen")):
        tried = errors(fill(trial, mean, w)[1]["mean"][withheld.index], withheld)["RMSE"]
        start = time.perf_counter()
        fit, filled = fill(image, mean, w)
        seconds, filled = time.perf_counter() - start, filled.loc[truth.index]
        covered = truth.between(filled["mean_ci_lower"], filled["mean_ci_upper"]).mean()
        row = {"Model": f"~ {mean}, {w}", "Trial RMSE": tried, "AIC": fit.aic}
        row |= errors(filled["mean"], truth) | {"95% cover": 100 * covered, "seconds": seconds}
        rows.append(row)
    rows.sort(key=lambda row: row["Trial RMSE"])
    hidden, seen = image.loc[truth.index, PLACES], image.dropna()
    nearest, linear = (
        griddata(seen[PLACES], seen["train"], hidden, how) for how in ("nearest", "linear")
    )
    linear = np.where(np.isnan(linear), nearest, linear)
    rows.append({"Model": "Linear interpolation"} | errors(linear, truth))
    table = pd.DataFrame(rows).round(2).astype(object).fillna("")
    print(f"{len(truth):,} cells are scored.\n\n{markdown(table)}")


if __name__ == "__main__":
    main()
