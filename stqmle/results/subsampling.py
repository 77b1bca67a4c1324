"""Spatial subsampling as users see it: choosing the blocks, and the labelled `Subsample`.

The dependence parameters theta = (lambda, gamma, rho) and sigma2 are estimated in blocks of
neighbouring units, and their spread gives a covariance (Section 4.2). `stqmle.inference.subsample`
does that. This module serves both ``cov_type="subsample"`` and the results' methods `subsample` and
`cov_theta_subsample`, which are written here as functions of the results' `State`.
"""

from __future__ import annotations

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stqmle.core.parameters import THETA_NAMES
from stqmle.core.problem import Problem
from stqmle.errors import InputError, ModelError, check_keywords
from stqmle.inference import blocks as cuts
from stqmle.inference.fit import Fit
from stqmle.inference.subsample import BlockFits, fit_in_blocks
from stqmle.panel import Panel
from stqmle.panel.data_arguments import by_unit, warn_of_no_value
from stqmle.results.state import State


def subsample(
    state: State,
    block_size: int | None = None,
    overlap: bool = False,
    blocks: Any = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> Subsample:
    """Estimate the dependence parameters in spatial blocks, to see how much they vary.

    Their spread gives standard errors that do not assume normal errors. Called without arguments
    on a fit with ``cov_type="subsample"``, this returns the blocks that the fit used.

    Parameters
    ----------
    block_size : int, optional
        About how many units a block holds: ``4 sqrt(N)`` by default, but at most N / 7 or 400.
        Blocks are tiles if there are coordinates, and connected pieces of W if not.
    overlap : bool
        Use about four times as many blocks, overlapping by half.
    blocks : str, Series or dict, optional
        Blocks of your own: a column of the data, or labels by unit.
    n_jobs : int, optional
        As in joblib. The result does not depend on it.
    progress : bool
        Show a progress bar.

    Returns
    -------
    Subsample
        The covariance, and each block's estimates and status.

    References
    ----------
    - Ma, T. F., Wang, F., Zhu, J., Ives, A. R. and Lewińska, K. E. Scalable semiparametric
      spatio-temporal regression for large data analysis.

    Examples
    --------
    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
    >>> model = stqmle.qmle("lst ~ year + elevation + lat", df, time="year", coords=("x", "y"))
    >>> fit = model.fit()
    >>> fit.subsample(block_size=25).bse.round(3)
    lambda    0.004
    gamma     0.010
    rho       0.004
    sigma2    0.018
    dtype: float64
    """

    def compute() -> dict[str, Any]:
        choice = block_size, overlap, blocks, n_jobs, progress
        fits = fit_blocks(state.data.panel, state.fit, *choice)
        return Subsample.from_fits(*fits).to_plain()

    chosen = block_size is not None or overlap or blocks is not None
    plain = compute() if chosen else state.remember("subsample", compute)
    return Subsample.from_plain(plain)


def cov_theta_subsample(state: State, *args: Any, **kwargs: Any) -> pd.DataFrame:
    """Return the 3 x 3 covariance of lambda, gamma and rho from spatial blocks.

    The arguments are those of `subsample`, and all are optional.

    References
    ----------
    - Ma, T. F., Wang, F., Zhu, J., Ives, A. R. and Lewińska, K. E. Scalable semiparametric
      spatio-temporal regression for large data analysis.

    Examples
    --------
    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
    >>> model = stqmle.qmle("lst ~ year + elevation + lat", df, time="year", coords=("x", "y"))
    >>> fit = model.fit()
    >>> (1e4 * fit.cov_theta_subsample(block_size=25)).round(1)
            lambda  gamma  rho
    lambda     0.2    0.1 -0.1
    gamma      0.1    0.9  0.1
    rho       -0.1    0.1  0.2
    """
    check_keywords(
        "cov_type='subsample'", kwargs, list(inspect.signature(subsample).parameters)[1:]
    )
    return subsample(state, *args, **kwargs).cov.iloc[:3, :3]


_NAMES = [*THETA_NAMES, "sigma2"]


@dataclass(frozen=True, eq=False)
class Subsample:
    """Estimates of the dependence parameters in spatial blocks.

    Attributes
    ----------
    cov : DataFrame
        The covariance of the full fit's lambda, gamma, rho and sigma2 that they imply.
    estimates : DataFrame
        One row for each block: the four estimates, ``n_units``, ``nobs`` and ``status``.

    References
    ----------
    - Ma, T. F., Wang, F., Zhu, J., Ives, A. R. and Lewińska, K. E. Scalable semiparametric
      spatio-temporal regression for large data analysis.

    Examples
    --------
    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
    >>> model = stqmle.qmle("lst ~ year + elevation + lat", df, time="year", coords=("x", "y"))
    >>> fit = model.fit()
    >>> blocks = fit.subsample(block_size=25)
    >>> blocks.estimates[["lambda", "gamma", "rho", "n_units"]].head(3).round(2)
           lambda  gamma   rho  n_units
    block
    0        0.04   0.78 -0.00        9
    1        0.06   0.69 -0.02       17
    2        0.01   0.64 -0.04        9
    """

    cov: pd.DataFrame
    estimates: pd.DataFrame

    @classmethod
    def from_fits(cls, fits: BlockFits, labels: pd.Index) -> Subsample:
        """Label the block estimates. For the package's own use."""
        table = pd.DataFrame(fits.estimates, labels, _NAMES)
        table = table.assign(n_units=fits.n_units, nobs=fits.nobs, status=fits.status)
        return cls(pd.DataFrame(fits.covariance, _NAMES, _NAMES), table)

    def to_plain(self) -> dict[str, Any]:
        """Return arrays and lists, which open under any version of pandas. For saving."""
        columns = self.estimates.reset_index().to_dict("list")
        return {"cov": self.cov.to_numpy(), "estimates": columns}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Subsample:
        """Invert `to_plain`. For loading."""
        cov = pd.DataFrame(plain["cov"], _NAMES, _NAMES, copy=True)
        return cls(cov, pd.DataFrame(plain["estimates"]).set_index("block"))

    @property
    def bse(self) -> pd.Series:
        """The standard errors.

        Examples
        --------
        >>> import stqmle
        >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
        >>> model = stqmle.qmle("lst ~ year + elevation + lat", df, time="year", coords=("x", "y"))
        >>> fit = model.fit()
        >>> fit.subsample(block_size=25).bse.round(3)
        lambda    0.004
        gamma     0.010
        rho       0.004
        sigma2    0.018
        dtype: float64
        """
        return pd.Series(np.sqrt(np.diag(self.cov)), self.cov.index)

    @property
    def n_failed(self) -> int:
        """How many blocks could not be fitted.

        Examples
        --------
        >>> import stqmle
        >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
        >>> model = stqmle.qmle("lst ~ year + elevation + lat", df, time="year", coords=("x", "y"))
        >>> fit = model.fit()
        >>> fit.subsample(block_size=25).n_failed
        0
        """
        return int((self.estimates["status"] == "failed").sum())

    def __repr__(self) -> str:
        counts = self.estimates["status"].value_counts().items()
        blocks = "; ".join(f"{count} {status}" for status, count in counts)
        return f"Subsampling standard errors (blocks: {blocks})\n{self.bse.to_string()}"


def require_theorem_2(problem: Problem, feature: str) -> None:
    """Raise `ModelError`, naming the `feature`, if Theorem 2 does not cover the model."""
    if additions := problem.structure.additions:
        raise ModelError(
            f"{feature} is not built for {' or '.join(additions)}. Use cov_type='plugin', or "
            "'cluster' by period, unit or block."
        )


def fit_blocks(
    panel: Panel,
    fit: Fit,
    block_size: int | None = None,
    overlap: bool = False,
    blocks: Any = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> tuple[BlockFits, pd.Index]:
    """Cut the units into blocks and fit them; return the fits, and a label for each block.

    The blocks are the user's, or else tiles of the grid or of the coordinates, or else connected
    parts of W. The arguments are those of `STQMLEResults.subsample`.
    """
    require_theorem_2(fit.problem, "Subsampling")
    layout, names = panel.layout, None
    n = len(layout.units)
    size = cuts.default_size(n) if block_size is None else cuts.checked_size(block_size)
    if blocks is not None:
        if block_size is not None or overlap:
            raise InputError("blocks fixes the blocks, so leave out block_size and overlap.")
        codes, names = pd.factorize(by_unit(panel, blocks, "blocks"), sort=True)
        warn_of_no_value("blocks", layout.units[codes < 0], "are in no block")
        members = cuts.from_labels(codes)
    elif layout.grid is not None:
        members = cuts.tiles(layout.grid, size, overlap, lattice=True)
    elif layout.coords is not None and np.ptp(layout.coords, axis=0).any():
        members = cuts.tiles(layout.coords, size, overlap, lattice=False)
    else:
        members = cuts.graph_blocks(fit.problem.W.matrix, size, overlap)
    labels = pd.Index(range(len(members)) if names is None else names, name="block")
    return fit_in_blocks(fit, members, n_jobs, progress), labels
