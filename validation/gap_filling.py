"""`fill` on real images with cells hidden, beside `fill_gaps`, interpolation and published rivals.

Usage: python -m validation.gap_filling [part ...]
"""

import sys

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import griddata
from scipy.ndimage import gaussian_filter

import stqmle
from validation import real
from validation.common import DATA, in_parallel, markdown, require_data

SITES = ("st_petersburg", "madrid", "vladivostok")
HALF_HIDDEN = 5  # of the eight cases
LOCAL_MEAN = {"W": "queen", "transform": "row", "variance": "degree"}


def site(name: str) -> xr.Dataset:
    """Return one stack of the SSGP comparison, with its eight masks."""
    return xr.load_dataset(DATA / "ssgp" / f"{name}.nc")


def case(data: xr.Dataset, number: int, date=None) -> xr.DataArray:
    """Return the cells that one of a site's masks hides on a date, by default the published one."""
    on_date = data["time"] == (np.datetime64(data.attrs["target"]) if date is None else date)
    return on_date & data["hidden"].isel(case=number, drop=True)


def by_fill(cloudy: xr.DataArray, **options) -> xr.Dataset:
    """Return ``filled`` and ``filled_se`` from `fill`, with its defaults."""
    time = "time" if "time" in cloudy.dims else None
    return stqmle.fill("lst ~ 1", cloudy.to_dataset(name="lst"), time=time, **options).to_xarray()


def by_fill_gaps(cloudy: xr.DataArray, mean: str = "C(step)") -> xr.Dataset:
    """Return the same from `qmle`, with the options that suit filling best.

    The images are numbered, since the days between a site's years would otherwise be gaps.
    """
    data = cloudy.to_dataset(name="lst")
    if "time" not in cloudy.dims:
        options = {"time": None, "dependence": "spatial", "unobserved": "keep"}
        return stqmle.qmle("lst ~ 1", data, **options, **LOCAL_MEAN).fit().to_xarray()
    data = data.assign_coords(step=("time", np.arange(cloudy.sizes["time"])))
    model = stqmle.qmle(f"lst ~ {mean}", data, time="step", dependence="separable", **LOCAL_MEAN)
    return model.fit().to_xarray()


def by_line(cloudy: xr.DataArray) -> xr.Dataset:
    """Return linear interpolation: of each cell in time, level beyond its ends; or in one image."""
    values = cloudy.values
    if "time" in cloudy.dims:
        days = (cloudy["time"] - cloudy["time"][0]).values / np.timedelta64(1, "D")
        table = pd.DataFrame(values.reshape(len(days), -1), days)
        line = table.interpolate("index", limit_direction="both").to_numpy()
    else:
        clear = ~np.isnan(values)
        known = np.argwhere(clear), values[clear], np.argwhere(np.ones_like(clear))
        line = griddata(*known, "linear")
        line = np.where(np.isnan(line), griddata(*known, "nearest"), line)
    return cloudy.copy(data=line.reshape(values.shape)).to_dataset(name="filled")


def score(method, truth: xr.DataArray, hidden: xr.DataArray, *arguments) -> dict[str, float]:
    """Return a method's errors on the hidden cells, and the percentage that its intervals cover."""
    maps = method(truth.where(~hidden), *arguments)
    error = abs(maps["filled"] - truth).where(hidden)
    row = {"MAE": error.mean(), "RMSE": np.sqrt((error**2).mean()), "Cells": error.count()}
    if "filled_se" in maps:
        row["Cover"] = 100 * (error < 1.96 * maps["filled_se"]).sum() / error.count()
    return {name: float(value) for name, value in row.items()}


def published() -> pd.DataFrame:
    """The mean of the eight cases at each site; and the half-hidden one, with `fill_gaps`."""
    rows = []
    for name in SITES:
        data = site(name)
        tasks = [(m, data["lst"], case(data, j)) for m in (by_fill, by_line) for j in range(8)]
        tasks.append((by_fill_gaps, data["lst"], case(data, HALF_HIDDEN)))
        scores = pd.DataFrame(in_parallel(score, tasks))
        ours = scores[:8]
        errors = {"fill": ours["MAE"], "SSGP-toolbox": data["mae_ssgp"]}
        errors |= {"gapfill": data["mae_gapfill"], "Interpolation": scores["MAE"][8:16]}
        cases = pd.DataFrame({method: np.asarray(mae) for method, mae in errors.items()})
        cases["Cover"] = ours["Cover"]
        pooled = np.average(ours["Cover"], weights=ours["Cells"])
        rows.append({"Site": name, "Cases": "mean", **cases.mean(), "Cover, pooled": pooled})
        rows[-1] |= {"Lowest cover": ours["Cover"].min()}
        rows.append({"Site": name, "Cases": "half hidden", **cases.loc[HALF_HIDDEN]})
        rows[-1] |= {"fill_gaps": scores["MAE"][16]}
    return pd.DataFrame(rows)


def other_dates() -> pd.DataFrame:
    """Each other date that is 80% clear, under two of the masks, which take turns."""
    rows = []
    for name in SITES:
        data = site(name)
        clear = data["lst"].notnull().mean(["row", "col"]) > 0.8
        dates = data["time"].values[clear & (data["time"] != np.datetime64(data.attrs["target"]))]
        masks = [case(data, j % 8, date) for j, date in enumerate(dates.repeat(2))]
        ours, line = (
            pd.DataFrame(in_parallel(score, [(method, data["lst"], mask) for mask in masks]))
            for method in (by_fill, by_line)
        )
        rows.append({"Site": name, "Cases": len(masks), "fill": ours["MAE"].mean()})
        rows[-1] |= {"Interpolation": line["MAE"].mean(), "Cover": ours["Cover"].mean()}
        rows[-1] |= {"Lowest cover": ours["Cover"].min()}
    return pd.DataFrame(rows)


def istra() -> xr.DataArray:
    """Return the Istra panel on its grid."""
    frame = real.istra(DATA).rename(columns={"date": "time"})
    return frame.set_index(["time", "row", "col"])["lst"].to_xarray()


def simulated_clouds(truth: xr.DataArray, widths: tuple[float, ...]) -> xr.DataArray:
    """Return a fifth of the cells: the peaks of white noise, smoothed over `widths` cells."""
    noise = gaussian_filter(np.random.default_rng(0).normal(size=truth.shape), widths)
    return truth.copy(data=noise > np.quantile(noise, 0.8))


def ostia() -> xr.DataArray:
    """Return the sea temperatures of the guide's example."""
    import iris_sample_data

    sea = xr.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc")["surface_temperature"]
    return sea.isel(time=slice(24)).sel(longitude=slice(210, 260)).astype(float)


def more_images() -> pd.DataFrame:
    """The image of Heaton et al. (2019), Istra under three kinds of cloud, and the guide's."""
    image = pd.read_csv(DATA / "heaton" / "heaton_lst.csv.gz").set_index(["lat", "lon"]).to_xarray()
    land, sea = istra(), ostia()
    cloud = land.isnull() & land.notnull().any("time")
    nearly_clear = cloud.sum(["row", "col"]) < 0.05 * land.notnull().any("time").sum()
    scattered = land.copy(data=np.random.default_rng(0).random(land.shape) < 0.02)
    problems = {
        "Heaton": (image["truth"], image["train"].isnull()),
        "Istra, other dates' clouds": (land, cloud.roll(time=23) & nearly_clear),
        "Istra, simulated clouds": (land, simulated_clouds(land, (0, 5, 5))),
        "Istra, at random": (land, scattered),
        "OSTIA, simulated clouds": (sea, simulated_clouds(sea, (0, 2, 3))),
    }
    rows = []
    for name, problem in problems.items():
        mean = ["C(time.dt.month)"] if "OSTIA" in name else []
        tasks = [(by_fill_gaps, *problem, *mean), (by_fill, *problem), (by_line, *problem)]
        old, ours, line = in_parallel(score, tasks)
        rows.append({"Hidden": name, **ours, "fill_gaps MAE": old["MAE"]})
        rows[-1] |= {"fill_gaps RMSE": old["RMSE"], "fill_gaps cover": old["Cover"]}
        rows[-1] |= {"Interpolation RMSE": line["RMSE"]}
    return pd.DataFrame(rows)


def whole_images() -> pd.DataFrame:
    """Every seventh image hidden whole, in seven runs that between them hide each image once."""
    buffalo = stqmle.datasets.open_mod11a2(DATA / "buffalo" / "MOD11A2.006_aid0001.nc")["lst"]
    stacks = {name: site(name)["lst"] for name in SITES}
    stacks |= {
        "Istra": istra(),
        "Buffalo": buffalo.sel(time=slice("2008", "2011")),
        "OSTIA": ostia(),
    }
    rows = []
    for name, truth in stacks.items():
        turn = truth["time"].copy(data=np.arange(truth.sizes["time"]) % 7)
        pooled = []
        for method in (by_fill, by_line):
            runs = pd.DataFrame(in_parallel(score, [(method, truth, turn == j) for j in range(7)]))
            runs = runs.dropna().assign(MSE=runs["RMSE"] ** 2)
            pooled.append(runs.mul(runs["Cells"], axis=0).sum() / runs["Cells"].sum())
        ours, line = pooled
        rows.append({"Stack": name, "RMSE": ours["MSE"] ** 0.5, "Cover": ours["Cover"]})
        rows[-1] |= {"Interpolation RMSE": line["MSE"] ** 0.5}
    return pd.DataFrame(rows)


PARTS = {part.__name__: part for part in (published, other_dates, more_images, whole_images)}

if __name__ == "__main__":
    require_data()
    for name in sys.argv[1:] or PARTS:
        table = PARTS[name]().round(3).astype(object).fillna("")
        print(f"{PARTS[name].__doc__}\n\n{markdown(table)}\n", flush=True)
