"""``cov_type`` and ``cov_kwds``: from the user's arguments to a covariance."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stqmle.core.dependence import THETA_NAMES
from stqmle.core.problem import Problem
from stqmle.errors import InputError, check_choice, check_keywords, examples
from stqmle.inference.covariance import blocks as cuts
from stqmle.inference.covariance import period_clusters as cluster
from stqmle.inference.covariance import plugin as covariance
from stqmle.inference.covariance.plugin import Covariance
from stqmle.inference.covariance.subsample import BlockFits, subsample
from stqmle.inference.fit import Fit
from stqmle.panel import Panel
from stqmle.weights import match_labels

_NAMES = [*THETA_NAMES, "sigma2"]
_KEYWORDS = {
    "plugin": (),
    "sandwich": ("seed",),
    "subsample": ("block_size", "overlap", "blocks", "n_jobs", "progress"),
    "cluster": (),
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
    """

    cov: pd.DataFrame
    estimates: pd.DataFrame

    @classmethod
    def from_fits(cls, fits: BlockFits, labels: pd.Index) -> Subsample:
        """Label the block estimates."""
        table = pd.DataFrame(fits.estimates, labels, _NAMES)
        table = table.assign(n_units=fits.n_units, nobs=fits.nobs, status=fits.status)
        return cls(pd.DataFrame(fits.covariance, _NAMES, _NAMES), table)

    def to_plain(self) -> dict[str, Any]:
        """Return arrays and lists, which open under any version of pandas."""
        columns = self.estimates.reset_index().to_dict("list")
        return {"cov": self.cov.to_numpy(), "estimates": columns}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Subsample:
        """Invert `to_plain`."""
        cov = pd.DataFrame(plain["cov"], _NAMES, _NAMES, copy=True)
        return cls(cov, pd.DataFrame(plain["estimates"]).set_index("block"))

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(np.sqrt(np.diag(self.cov)), self.cov.index)

    @property
    def n_failed(self) -> int:
        """How many blocks could not be fitted."""
        return int((self.estimates["status"] == "failed").sum())

    def __repr__(self) -> str:
        counts = self.estimates["status"].value_counts().items()
        blocks = "; ".join(f"{count} {status}" for status, count in counts)
        return f"Subsampling standard errors (blocks: {blocks})\n{self.bse.to_string()}"


def check_cov_kwds(cov_type: str, cov_kwds: Mapping[str, Any]) -> None:
    """Refuse an unknown `cov_type`, or a keyword that it does not take."""
    check_choice("cov_type", cov_type, _KEYWORDS)
    check_keywords(f"cov_type={cov_type!r}", cov_kwds, _KEYWORDS[cov_type])


def check_cov_type(problem: Problem, cov_type: str, cov_kwds: Mapping[str, Any] | None) -> None:
    """Refuse what can be refused before the fit."""
    check_cov_kwds(cov_type, cov_kwds or {})
    if cov_type == "cluster":
        cluster.require_clusters(problem)


def _unit_labels(panel: Panel, blocks: Any) -> pd.Series:
    """Return each unit's block label, given a column's name or labels by unit."""
    units = panel.layout.units
    if isinstance(blocks, str):
        cell = panel.rows.cell
        column = pd.Series(np.asarray(panel.rows.column(blocks))[cell >= 0])
        groups = column.groupby(cell[cell >= 0] % len(units))
        if len(mixed := np.flatnonzero(groups.nunique() > 1)):
            raise InputError(
                f"blocks={blocks!r} changes over time for units {examples(units[mixed])}. Name a "
                "column that is constant within each unit."
            )
        return groups.first()
    if not isinstance(blocks, Mapping | pd.Series):
        raise InputError("blocks must be a column's name, or a Series or dict of labels by unit.")
    labels = pd.Series(blocks)
    at = match_labels(labels.index, units) if labels.index.is_unique else np.full(len(units), -1)
    if (at < 0).any():
        raise InputError(
            f"blocks has no single label for units {examples(units[at < 0])}. Index it by unit, "
            "once each; a missing value leaves a unit out."
        )
    return labels.iloc[at]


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
    layout, names = panel.layout, None
    size = cuts.default_size(len(layout.units)) if block_size is None else block_size
    if not isinstance(size, int | np.integer) or size < 3:
        raise InputError(f"block_size={size!r} is not valid; give the units in a block, 3 or more.")
    if blocks is not None:
        if block_size is not None or overlap:
            raise InputError("blocks fixes the blocks, so leave out block_size and overlap.")
        codes, names = pd.factorize(_unit_labels(panel, blocks), sort=True)
        members = cuts.from_labels(codes)
    elif layout.grid is not None:
        members = cuts.tiles(layout.grid, size, overlap, lattice=True)
    elif layout.coords is not None and np.ptp(layout.coords, axis=0).any():
        members = cuts.tiles(layout.coords, size, overlap, lattice=False)
    else:
        members = cuts.graph_blocks(fit.problem.space.matrix, size, overlap)
    labels = pd.Index(range(len(members)) if names is None else names, name="block")
    return subsample(fit, members, n_jobs, progress), labels


def compute(
    panel: Panel, fit: Fit, cov_type: str, cov_kwds: Mapping[str, Any]
) -> tuple[Covariance, Subsample | None]:
    """Return the covariance, and the block estimates if it rests on them."""
    if cov_type == "subsample":
        fits, labels = fit_blocks(panel, fit, **cov_kwds)
        return covariance.from_blocks(fit, fits), Subsample.from_fits(fits, labels)
    if cov_type == "sandwich":
        return covariance.sandwich(fit, **cov_kwds), None
    return (covariance.clustered if cov_type == "cluster" else covariance.plugin)(fit), None
