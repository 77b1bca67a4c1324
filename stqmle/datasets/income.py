"""Per-capita income of the 48 contiguous US states, 1929-2009."""

from __future__ import annotations

from importlib.resources import files

import pandas as pd

CREDIT = "US Bureau of Economic Analysis, as distributed with PySAL's libpysal (us_income)"


def _read(name: str) -> pd.DataFrame:
    with files(__package__).joinpath(name).open(encoding="utf-8") as file:
        return pd.read_csv(file)


def load_us_income() -> pd.DataFrame:
    """Return per-capita income by state and year.

    The figures are the US Bureau of Economic Analysis's, as distributed with PySAL's libpysal,
    whose state outlines also gave the divisions and centroids.

    Returns
    -------
    DataFrame
        3,888 rows: ``state``, ``year``, ``income`` (current dollars), the census ``division``, and
        the ``lon`` and ``lat`` of the state's centroid.

    Examples
    --------
    >>> import stqmle
    >>> stqmle.datasets.load_us_income().head(3)
         state  year  income            division    lon    lat
    0  Alabama  1929     323  East South Central -86.83  32.79
    1  Alabama  1930     267  East South Central -86.83  32.79
    2  Alabama  1931     224  East South Central -86.83  32.79
    """
    long = _read("us_income.csv").melt("state", var_name="year", value_name="income")
    frame = long.astype({"year": "int64"}).merge(_read("us_states.csv"), on="state")
    frame = frame.sort_values(["state", "year"], ignore_index=True)
    frame.attrs["source"] = CREDIT
    return frame


def load_us_contiguity() -> pd.DataFrame:
    """Return the pairs of states that touch, from the same source as `load_us_income`.

    Returns
    -------
    DataFrame
        ``from`` and ``to``, in both directions; it can be passed as ``W=``.

    Examples
    --------
    >>> import stqmle
    >>> borders = stqmle.datasets.load_us_contiguity()
    >>> borders.loc[borders["from"] == "Florida", "to"].tolist()
    ['Alabama', 'Georgia']
    """
    return _read("us_contiguity.csv")
