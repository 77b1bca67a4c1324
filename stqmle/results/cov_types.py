"""``cov_type`` and ``cov_kwds``: from the user's arguments to a covariance.

The ways to cluster standard errors: by period, unit, spatial block, or the user's groups.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd

from stqmle.core.parameters import THETA_NAMES
from stqmle.core.problem import Problem
from stqmle.design.terms import Kinds
from stqmle.errors import InputError, ModelError, check_choice, check_keywords, examples, warn
from stqmle.inference import blocks, period_clusters, unit_clusters
from stqmle.inference import blocks as cuts
from stqmle.inference.fit import Covariance, Fit, joined, plugin, require_memory
from stqmle.inference.period_clusters import MIN_CLUSTERS, clustered
from stqmle.inference.sandwich import sandwich
from stqmle.inference.subsample import BlockFits, from_blocks, subsample
from stqmle.inference.unit_clusters import widened
from stqmle.panel import Panel
from stqmle.panel.data_arguments import by_unit, warn_of_no_value


@dataclass(frozen=True)
class Clusters:
    """What results keep of their clustering. Coefficients are given by position.

    Attributes
    ----------
    noun : str
        What one cluster is: "period", "unit", "block" or "group".
    exposed : list of int
        The coefficients whose regressors repeat from cluster to cluster.
    few : list of int
        Those whose information lies in few clusters.
    """

    noun: str = "period"
    exposed: list[int] = field(default_factory=list)
    few: list[int] = field(default_factory=list)


class Clustering(Protocol):
    """A way of clustering that a model accepts."""

    def covariance(self, fit: Fit, kinds: Kinds) -> tuple[Covariance, Clusters]:
        """Return the covariance, and what it does not protect."""


class ByPeriod:
    """Any correlation within a period, and none between the periods' innovations."""

    def __init__(self, problem: Problem) -> None:
        period_clusters.require_clusters(problem)

    def covariance(self, fit: Fit, kinds: Kinds) -> tuple[Covariance, Clusters]:
        """Return the covariance, and what it does not protect."""
        exposed = np.flatnonzero(kinds.constant).tolist()
        return clustered(fit), Clusters("period", exposed)


class ByUnits:
    """Any correlation within a cluster of units, and none between the clusters' innovations.

    Parameters
    ----------
    problem : Problem
    labels : ndarray
        Each unit's cluster.
    noun, title : str
        What one cluster is, and how the summary names the clustering.
    """

    def __init__(self, problem: Problem, labels: np.ndarray, noun: str, title: str) -> None:
        # A cluster without an observation must not count, so it joins another.
        real = np.unique(labels[problem.gaps.units_seen()])
        self.labels = real.searchsorted(labels).clip(max=len(real) - 1)
        self.noun, self.title = noun, title
        self.count = int(self.labels.max()) + 1
        if self.count < MIN_CLUSTERS:
            raise ModelError(
                f"Clustering by {title} needs at least {MIN_CLUSTERS} {noun}s, and there are "
                f"{self.count}. Use more and smaller {noun}s."
            )

    def covariance(self, fit: Fit, kinds: Kinds) -> tuple[Covariance, Clusters]:
        """Return the covariance, and what it does not protect."""
        found = unit_clusters.jackknife(fit, self.labels)
        description = (
            f"Standard errors are clustered by {self.title} (a jackknife over {self.count:,} "
            f"{self.noun}s), and referred to t({self.count - 1}). Those of the dependence "
            "parameters and sigma2 still assume the error model, with Gaussian innovations."
        )
        if (others := widened(fit, self.labels)) is not None:
            description += " That of delta is widened for the clusters, approximately."
        has_error = ~np.isnan(found.root).any(axis=1)
        few = has_error & (found.effective < min(MIN_CLUSTERS, self.count / 2))
        exposed, few_at = (
            np.flatnonzero(each).tolist()
            for each in (kinds.common, few[fit.problem.n_time_columns :])
        )
        return (
            joined(fit, found.root, description, self.count - 1, others),
            Clusters(self.noun, exposed, few_at),
        )


def choose(
    panel: Panel, problem: Problem, groups: Any = "period", block_size: int | None = None
) -> Clustering:
    """Return the clustering that ``cov_kwds`` asks for; raise `InputError` if there is none."""
    layout, name = panel.layout, groups if isinstance(groups, str) else None
    own_column = {"period": layout.time_name, "unit": layout.unit_name, "blocks": None}
    if name in own_column and name != own_column[name] and name in panel.rows.table.names:
        warn(
            f"groups={name!r} is taken as the built-in choice, and not as the data's column of "
            "that name. To cluster by the column, rename it."
        )
    if name == "blocks":
        return ByUnits(problem, _block_labels(panel, problem, block_size), "block", "spatial block")
    if block_size is not None:
        raise InputError("block_size belongs to groups='blocks'. Add that, or leave it out.")
    if name is not None and name in ("period", layout.time_name):
        return ByPeriod(problem)
    if name is not None and name in ("unit", layout.unit_name):
        return ByUnits(problem, np.arange(len(layout.units)), "unit", "unit")
    title = groups if isinstance(groups, Hashable) else getattr(groups, "name", None)
    codes = pd.factorize(by_unit(panel, groups, "groups"))[0]
    if (codes < 0).any():
        raise InputError(
            f"groups has no label for units {examples(layout.units[codes < 0])}. Give them a "
            "group, or leave them out of the model with subset."
        )
    return ByUnits(problem, codes, "group", repr(title) if title else "group")


def _block_labels(panel: Panel, problem: Problem, size: int | None) -> np.ndarray:
    layout, n = panel.layout, len(panel.layout.units)
    count = blocks.default_count(n) if size is None else round(n / blocks.checked_size(size))
    for points in (layout.grid, layout.coords):
        if points is not None and np.ptp(points, axis=0).any():
            return blocks.equal_parts(points, count)
    if not problem.W.matrix.nnz:
        raise InputError(
            "groups='blocks' needs to know where the units are. Give the model coords= or W=, or "
            "use groups='unit'."
        )
    return blocks.graph_parts(problem.W.matrix, count)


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
        return partial(_clustered, panel, choose(panel, problem, **keywords))
    if cov_type != "plugin":
        _require_error_model(problem, f"cov_type={cov_type!r}")
    if cov_type == "subsample":
        return partial(_subsampled, panel, keywords)
    if cov_type == "sandwich":
        require_memory(problem, "cov_type='sandwich'")
        return lambda fit: (sandwich(fit, **keywords), {})
    return lambda fit: (plugin(fit), {})


def _clustered(panel: Panel, way: Clustering, fit: Fit) -> Outcome:
    found, clusters = way.covariance(fit, Kinds.of(panel.terms, fit.problem.kept))
    return found, {"clusters": asdict(clusters)}


def _subsampled(panel: Panel, keywords: Mapping[str, Any], fit: Fit) -> Outcome:
    fits, labels = fit_blocks(panel, fit, **keywords)
    plain = Subsample.from_fits(fits, labels).to_plain()
    return from_blocks(fit, fits), {"subsample": plain}
