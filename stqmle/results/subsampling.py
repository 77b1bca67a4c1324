"""The dependence parameters in spatial blocks, as the results give them."""

from __future__ import annotations

from typing import Any

import pandas as pd

from stqmle.results import cov_types
from stqmle.results.state import State


def subsample(
    state: State,
    block_size: int | None = None,
    overlap: bool = False,
    blocks: Any = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> cov_types.Subsample:
    """Estimate the dependence parameters in spatial blocks, to see how much they vary.

    Their spread gives standard errors that do not assume normal errors. Called without arguments
    on a fit with ``cov_type="subsample"``, this returns the blocks that the fit used.

    Parameters
    ----------
    block_size : int, optional
        About how many units a block holds: ``4 sqrt(N)`` by default, and at most 400. Blocks
        are tiles if there are coordinates, and connected pieces of W if not.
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
        fits = cov_types.fit_blocks(state.data.panel, state.fit, *choice)
        return cov_types.Subsample.from_fits(*fits).to_plain()

    chosen = block_size is not None or overlap or blocks is not None
    plain = compute() if chosen else state.remember("subsample", compute)
    return cov_types.Subsample.from_plain(plain)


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
    cov_types.check_cov_kwds("subsample", kwargs)
    return subsample(state, *args, **kwargs).cov.iloc[:3, :3]
