"""The diagnostics of a fit, labelled for reading."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd

from stqmle.inference.checks import boundary_distance
from stqmle.results.advice.findings import Findings
from stqmle.results.advice.notes import Notes
from stqmle.results.state import State

_ROWS = {
    "moran": ("Moran's I of the innovations", "moran", 0.0),
    "serial": ("Serial correlation of the innovations", "serial", 0.0),
    "skewness": ("Skewness of the innovations", "skewness", 0.0),
    "kurtosis": ("Excess kurtosis of the innovations", "kurtosis", 0.0),
    "variance_ratio": ("Variance by neighbours, largest / smallest", "variance_ratio", 1.0),
    "se_ratio": ("Clustered / plug-in standard errors, median", "se_ratio", 1.0),
    "boundary_distance": ("Distance to the boundary (share)", "boundary", np.nan),
    "memory": ("Memory of the errors / length of the panel", "memory", np.nan),
    "departure": ("Departure from an unweighted fit, in SEs", "departure", 0.0),
    "concentration": ("Information in a few units (share)", "concentration", 0.0),
}


class Diagnostics:
    """Checks of whether the model of the errors suits the data.

    The *innovations* are what is left of the residuals once their dependence on neighbours and on
    the past is removed. A figure is NaN if there are too few data to compute it.

    Attributes
    ----------
    moran, serial, skewness, kurtosis : float
        Moran's I, the lag-one correlation, the skewness and the excess kurtosis of the
        innovations; all near zero for the Gaussian model.
    variance_by_neighbours : DataFrame
        ``units`` and innovation ``variance`` for each number of neighbours. With
        ``variance="degree"`` it is multiplied by the unit's row sum in W.
    variance_ratio : float
        The largest of those variances over the smallest.
    se_ratios : Series
        Each coefficient's standard error clustered by period, divided by the one that trusts the
        model. Values well above 1 mean that the default intervals are too narrow.
    se_ratio : float
        Their median.
    boundary_distance : float
        How far the dependence is from making the errors explode: 1 with no dependence, 0 at the
        limit.
    memory : float
        ``1 / (1 - gamma)``, the periods over which an error fades, divided by the number of
        periods in the data. Unevenly spaced dates count their span in median intervals.
    departures : Series
        How far each coefficient and group slope moves when the same formula is fitted without
        spatial dependence, in the standard errors of this fit. It is empty if this fit has none.
    departure : float
        The largest of those.
    concentrations : Series
        How much each coefficient, and the mean of group slopes, rests on a few units: the share of
        its precision that comes from the 20 most influential (fewer in a small panel), or from
        the units without neighbours. A small share may be understated.
    concentration : float
        The largest of those.
    notes : list of str
        Each check that failed, and the option to try. The summary shows the same notes.

    Examples
    --------
    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
    >>> model = stqmle.qmle("lst ~ year + elevation + lat", df, time="year", coords=("x", "y"))
    >>> fit = model.fit()
    >>> checks = fit.diagnostics()
    >>> round(float(checks.moran), 2), round(float(checks.serial), 2)
    (0.0, -0.01)
    >>> checks.variance_by_neighbours.round(2)
                units  variance
    neighbours
    1               1      0.77
    2              20      0.59
    3              29      0.60
    4             150      0.60
    """

    def __init__(self, found: Findings, distance: float, names: Sequence[str], notes: list[str]):
        checks = found.checks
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
        self.memory = found.memory
        self.departures = pd.Series(found.departures.sizes, found.departures.names, float)
        self.concentrations = pd.Series(
            found.concentration.largest, found.concentration.names, float
        )
        self.departure = float(self.departures.max())
        self.concentration = float(self.concentrations.max())
        self.notes, self._flags = notes, found.flags

    def to_frame(self) -> pd.DataFrame:
        """Return each check's ``value``, its ``ideal``, and whether it is ``flagged``.

        Examples
        --------
        >>> import stqmle
        >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
        >>> model = stqmle.qmle("lst ~ year + elevation + lat", df, time="year", coords=("x", "y"))
        >>> fit = model.fit()
        >>> fit.diagnostics().to_frame().head(4).round(2)
                                               value  ideal  flagged
        Moran's I of the innovations            0.00    0.0    False
        Serial correlation of the innovations  -0.01    0.0    False
        Skewness of the innovations             0.02    0.0    False
        Excess kurtosis of the innovations     -0.12    0.0    False
        """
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


def diagnostics(state: State) -> Diagnostics:
    """Check whether the model of the errors suits the data.

    Returns
    -------
    Diagnostics
        The figures, and a note for each check that failed.

    Examples
    --------
    These simulated errors are correlated in time, and a model that ignores this is flagged:

    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
    >>> formula = "lst ~ year + elevation + lat"
    >>> model = stqmle.qmle(formula, df, time="year", coords=("x", "y"), dependence="spatial")
    >>> fit = model.fit()
    >>> fit.diagnostics().to_frame().query("flagged").round(2)
                                           value  ideal  flagged
    Serial correlation of the innovations   0.73    0.0     True
    """
    distance = state.remember("distance", lambda: boundary_distance(state.fit, True))
    notes = Notes(state)
    return Diagnostics(notes.findings, distance, state.data.xnames, notes.on_checks())
