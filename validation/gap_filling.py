"""Gap filling on the real Istra MODIS panel, against interpolating each pixel in time.

Usage: python -m validation.gap_filling
"""

import numpy as np
import pandas as pd

import stqmle
from validation import real
from validation.common import DATA, markdown, require_data


def held_out(frame: pd.DataFrame) -> dict[str, np.ndarray]:
    """Return two ways of hiding observed cells: at random, and under another date's clouds."""
    seen = frame["lst"].notna().to_numpy()
    cloud = ~seen.reshape(frame["date"].nunique(), -1)
    moved = np.roll(cloud, len(cloud) // 2, axis=0) & (cloud.mean(axis=1) < 0.05)[:, None]
    scattered = np.random.default_rng(0).random(len(frame)) < 0.02
    return {"Scattered": scattered & seen, "Cloud-shaped": moved.ravel() & seen}


if __name__ == "__main__":
    require_data()
    frame, rows = real.istra(DATA), []
    for name, hidden in held_out(frame).items():
        data, truth = frame.assign(lst=frame["lst"].mask(hidden)), frame.loc[hidden, "lst"]
        results = stqmle.qmle("lst ~ C(date)", data, time="date", coords=("row", "col")).fit()
        filled = results.fill_gaps(data[hidden])
        by_date = pd.DataFrame(data["lst"].to_numpy().reshape(frame["date"].nunique(), -1))
        interpolated = by_date.interpolate(limit_direction="both").to_numpy().ravel()[hidden]
        errors = [np.sqrt(np.mean((each - truth) ** 2)) for each in (filled["mean"], interpolated)]
        covered = truth.between(filled["mean_ci_lower"], filled["mean_ci_upper"]).mean()
        rows.append([name, f"{hidden.sum():,}", *map("{:.2f}".format, errors), f"{covered:.1%}"])
    columns = ["Held out", "Cells", "RMSE of fill_gaps", "RMSE of interpolation", "95% cover"]
    print(markdown(pd.DataFrame(rows, columns=columns)))
