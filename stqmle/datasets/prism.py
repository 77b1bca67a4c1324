"""PRISM annual air temperature on an 8 km grid, read from a folder that is not distributed."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
import pandas as pd

from stqmle.errors import DataError

CREDIT = (
    "PRISM Climate Group, Oregon State University (temperature, elevation); US EPA (ecoregions)"
)


def load_prism(folder: str | os.PathLike[str]) -> pd.DataFrame:
    """Return the mean air temperature of the contiguous US by cell and year, 2001-2019.

    Parameters
    ----------
    folder : path
        It holds ``conus_prism_8km.npz`` and ``ecoregions.csv``.

    Returns
    -------
    DataFrame
        ``tmean`` (degrees C), ``year``, ``row``, ``col``, ``lon``, ``lat``, ``elevation`` (km) and
        ``ecoregion``. ``attrs`` has the ``source`` to credit, and the regions' ``names``.

    Examples
    --------
    The files do not come with the package. Where they are absent, use `simulate_lst`:

    >>> import stqmle
    >>> try:
    ...     df = stqmle.datasets.load_prism("prism")
    ... except stqmle.DataError:
    ...     df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=3)
    >>> df["year"].nunique()
    19
    """
    try:
        names = pd.read_csv(Path(folder) / "ecoregions.csv", index_col=0)["US_L3NAME"]
        source = dict(np.load(Path(folder) / "conus_prism_8km.npz"))
    except FileNotFoundError as error:
        raise DataError(f"{error.filename} is absent; simulate_lst() gives a stand-in.") from None
    years, cells = source["year"], {n: source[n] for n in ("row", "col", "lon", "lat", "ecoregion")}
    cells["elevation"] = source["elevation_m"] / 1000
    columns = {
        "tmean": source["tmean_centi_c"].T.ravel() / 100,
        "year": years.repeat(len(cells["row"])),
    }
    frame = pd.DataFrame(columns | {name: np.tile(x, len(years)) for name, x in cells.items()})
    frame.attrs = {"source": CREDIT, "names": names.to_dict()}
    return frame
