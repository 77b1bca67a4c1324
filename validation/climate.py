"""Met Office rasters from the package iris-sample-data (Open Government Licence)."""

from pathlib import Path

import numpy as np
import xarray as xr

A1B_FORMULA = "air_temperature ~ year * C(band)"


def _open(name: str, variable: str) -> xr.Dataset:
    import iris_sample_data

    with xr.open_dataset(Path(iris_sample_data.path) / name, decode_times=False) as data:
        return data[[variable]].reset_coords(drop=True).load()


def a1b(years: int = 120) -> xr.Dataset:
    """Return the last years of a climate model's run over North America, in three bands."""
    data = _open("A1B_north_america.nc", "air_temperature").isel(time=slice(-years, None))
    data = data.assign_coords(time=np.arange(2100 - years, 2100)).rename(time="year")
    band = np.select([data["latitude"] < 30, data["latitude"] > 45], ["south", "north"], "middle")
    return data.assign(band=("latitude", band))


def ostia() -> xr.Dataset:
    """Return 54 months of analysed tropical sea surface temperature; land is NaN."""
    data = _open("ostia_monthly.nc", "surface_temperature")
    return data.assign_coords(time=np.arange(data.sizes["time"])).rename(time="month")
