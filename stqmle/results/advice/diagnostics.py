"""The diagnostics of a fit, labelled for reading."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd

from stqmle.inference.checks.error_model import Checks

_ROWS = {
    "moran": ("Moran's I of the innovations", "moran", 0.0),
    "serial": ("Serial correlation of the innovations", "serial", 0.0),
    "skewness": ("Skewness of the innovations", "skewness", 0.0),
    "kurtosis": ("Excess kurtosis of the innovations", "kurtosis", 0.0),
    "variance_ratio": ("Variance by neighbours, largest / smallest", "variance_ratio", 1.0),
    "se_ratio": ("Clustered / plug-in standard errors, median", "se_ratio", 1.0),
    "boundary_distance": ("Distance to the boundary (share)", "boundary", np.nan),
}


class Diagnostics:
    """Checks of the error model. What the data are too few for is NaN.

    Attributes
    ----------
    moran, serial, skewness, kurtosis : float
        Moran's I, the lag-one correlation, the skewness and the excess kurtosis of the
        innovations; all near zero for the Gaussian model.
    variance_by_neighbours : DataFrame
        ``units`` and innovation ``variance`` for each number of neighbours. With
        ``variance="degree"`` it is multiplied by the degree.
    variance_ratio : float
        The largest of those variances over the smallest.
    se_ratios : Series
        Each coefficient's standard error clustered by period, over the plug-in one.
    se_ratio : float
        Their median.
    boundary_distance : float
        The share of the way to the edge of the stationary region that theta has left.
    notes : list of str
        What is badly off, and the option to try. `summary` shows the same notes.
    """

    def __init__(self, checks: Checks, distance: float, names: Sequence[str], notes: list[str]):
        self.moran, self.serial = checks.moran, checks.serial
        self.skewness, self.kurtosis = checks.skewness, checks.kurtosis
        self.variance_by_neighbours = pd.DataFrame(
            {"units": checks.units, "variance": checks.variances},
            pd.Index(checks.neighbours, name="neighbours"),
        )
        self.variance_ratio, self.boundary_distance = checks.variance_ratio, distance
        self.se_ratios = pd.Series(checks.se_ratios, list(names), name="clustered / plug-in")
        known = self.se_ratios.dropna()
        self.se_ratio = float(known.median()) if len(known) else np.nan
        self.notes, self._flags = notes, checks.flags

    def to_frame(self) -> pd.DataFrame:
        """Return each check's ``value``, its ``ideal``, and whether it is ``flagged``."""
        rows = {
            label: (getattr(self, name), ideal, flag in self._flags)
            for name, (label, flag, ideal) in _ROWS.items()
        }
        return pd.DataFrame.from_dict(rows, "index", columns=["value", "ideal", "flagged"])

    def __repr__(self) -> str:
        tables = (self.to_frame(), self.variance_by_neighbours)
        parts = [table.to_string(float_format="{:.4g}".format, na_rep="") for table in tables]
        return "\n\n".join(parts + [textwrap.fill(note, 80) for note in self.notes])

    def _repr_html_(self) -> str:
        tables = (self.to_frame(), self.variance_by_neighbours)
        parts = [table.to_html(float_format="{:.4g}".format, na_rep="") for table in tables]
        return "".join(parts + [f"<p>{html.escape(note, quote=False)}</p>" for note in self.notes])
