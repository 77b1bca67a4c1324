"""The ways to cluster standard errors: by period, unit, spatial block, or the user's groups."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pandas as pd

from stqmle.core.problem import Problem
from stqmle.design.terms import Kinds
from stqmle.errors import InputError, ModelError, examples, warn
from stqmle.inference.covariance import blocks, period_clusters, unit_clusters
from stqmle.inference.covariance import plugin as covariance
from stqmle.inference.covariance.period_clusters import MIN_CLUSTERS
from stqmle.inference.covariance.plugin import Covariance
from stqmle.inference.fit import Fit
from stqmle.panel import Panel
from stqmle.panel.data_arguments import by_unit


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
        return covariance.clustered(fit), Clusters("period", exposed)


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
        if (others := covariance.widened(fit, self.labels)) is not None:
            description += " That of delta is widened for the clusters, approximately."
        has_error = ~np.isnan(found.root).any(axis=1)
        few = has_error & (found.effective < min(MIN_CLUSTERS, self.count / 2))
        exposed, few_at = (
            np.flatnonzero(each).tolist()
            for each in (kinds.common, few[fit.problem.n_time_columns :])
        )
        return (
            covariance.joined(fit, found.root, description, self.count - 1, others),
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
