"""The real panels as long frames. They are read in place, and are not part of the repository."""

import numpy as np
import pandas as pd

CONUS_FORMULA = "tmean ~ year * C(ecoregion) + elevation + lat"


def conus(folder, every=1):
    """Return PRISM air temperature, on every `every`-th row and column."""
    source = np.load(folder / "conus" / "conus_prism_8km.npz")
    keep = (source["row"] % every == 0) & (source["col"] % every == 0)
    years = source["year"]
    cells = {name: source[name][keep] for name in ("row", "col", "lat", "ecoregion")}
    cells["elevation"] = source["elevation_m"][keep] / 1000
    frame = pd.DataFrame({name: np.tile(values, len(years)) for name, values in cells.items()})
    return frame.assign(
        year=years.repeat(keep.sum()), tmean=source["tmean_centi_c"][keep].T.ravel() / 100
    )


def istra(folder):
    """Return MODIS 8-day land surface temperature; cloud is NaN."""
    wide = pd.read_csv(folder / "istra" / "istra_lst_2008_wide.csv.gz")
    frame = wide.melt(["row", "col", "lon", "lat"], var_name="date", value_name="lst")
    return frame.assign(date=pd.to_datetime(frame["date"], format="LST%Y_%m_%d"))
