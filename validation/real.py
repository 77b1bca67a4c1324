"""The real panels as long frames. They are read in place, and are not part of the repository."""

import pandas as pd

import stqmle

CONUS_FORMULA = "tmean ~ year * C(ecoregion) + elevation + lat"


def conus(folder, every=1):
    """Return PRISM air temperature, on every `every`-th row and column."""
    frame = stqmle.datasets.load_prism(folder / "conus")
    return frame.query(f"row % {every} == 0 and col % {every} == 0") if every > 1 else frame


def istra(folder):
    """Return MODIS 8-day land surface temperature; cloud is NaN."""
    wide = pd.read_csv(folder / "istra" / "istra_lst_2008_wide.csv.gz")
    frame = wide.melt(["row", "col", "lon", "lat"], var_name="date", value_name="lst")
    return frame.assign(date=pd.to_datetime(frame["date"], format="LST%Y_%m_%d"))
