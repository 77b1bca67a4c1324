"""``cov_type`` and ``cov_kwds``: from the user's arguments to a covariance."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stqmle.core.parameters import THETA_NAMES
from stqmle.core.problem import Problem
from stqmle.design.terms import Kinds
from stqmle.errors import InputError, ModelError, check_choice, check_keywords
from stqmle.inference.covariance import blocks as cuts
from stqmle.inference.covariance import plugin as covariance
from stqmle.inference.covariance.plugin import Covariance
from stqmle.inference.covariance.subsample import BlockFits, subsample
from stqmle.inference.fit import Fit, require_memory
from stqmle.panel import Panel
from stqmle.panel.data_arguments import by_unit, warn_of_no_value
from stqmle.results.covariances import clustering

Outcome = tuple[Covariance, dict[str, Any]]
"""A covariance, and the plain values that results keep beside it."""

Estimator = Callable[[Fit], Outcome]

_NAMES = [*THETA_NAMES, "sigma2"]
_KEYWORDS = {
    "plugin": (),
    "sandwich": ("seed",),
    "subsample": ("block_size", "overlap", "blocks", "n_jobs", "progress"),
    "cluster": ("groups", "block_size"),
}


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


def check_cov_kwds(cov_type: str, cov_kwds: Mapping[str, Any]) -> None:
    """Refuse an unknown `cov_type`, or a keyword that it does not take."""
    check_choice("cov_type", cov_type, _KEYWORDS)
    check_keywords(f"cov_type={cov_type!r}", cov_kwds, _KEYWORDS[cov_type])


def _require_error_model(problem: Problem, feature: str) -> None:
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
    """Cut the units into blocks and fit them; see `STQMLEResults.subsample`."""
    _require_error_model(fit.problem, "Subsampling")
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
    return subsample(fit, members, n_jobs, progress), labels


def prepare(
    panel: Panel, problem: Problem, cov_type: str, cov_kwds: Mapping[str, Any] | None
) -> Estimator:
    """Return what computes a covariance; whatever can be refused before the fit is refused now."""
    keywords = dict(cov_kwds or {})
    check_cov_kwds(cov_type, keywords)
    if cov_type == "cluster":
        return partial(_clustered, panel, clustering.choose(panel, problem, **keywords))
    if cov_type != "plugin":
        _require_error_model(problem, f"cov_type={cov_type!r}")
    if cov_type == "subsample":
        return partial(_subsampled, panel, keywords)
    if cov_type == "sandwich":
        require_memory(problem, "cov_type='sandwich'")
        return lambda fit: (covariance.sandwich(fit, **keywords), {})
    return lambda fit: (covariance.plugin(fit), {})


def _clustered(panel: Panel, way: clustering.Clustering, fit: Fit) -> Outcome:
    found, clusters = way.covariance(fit, Kinds.of(panel.terms, fit.problem.kept))
    return found, {"clusters": asdict(clusters)}


def _subsampled(panel: Panel, keywords: Mapping[str, Any], fit: Fit) -> Outcome:
    fits, labels = fit_blocks(panel, fit, **keywords)
    plain = Subsample.from_fits(fits, labels).to_plain()
    return covariance.from_blocks(fit, fits), {"subsample": plain}
