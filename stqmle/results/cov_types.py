"""``cov_type`` and ``cov_kwds``: from the user's arguments to a covariance.

The ways to cluster standard errors: by period, unit, spatial block, or the user's groups.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import asdict
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd

from stqmle.core.problem import Problem
from stqmle.design.terms import Kinds
from stqmle.errors import InputError, ModelError, check_choice, check_keywords, examples, warn
from stqmle.inference import blocks, period_clusters, unit_clusters
from stqmle.inference.fit import Covariance, Fit, assemble, plugin, require_memory
from stqmle.inference.period_clusters import MIN_CLUSTERS, period_cluster_covariance
from stqmle.inference.sandwich import sandwich
from stqmle.inference.subsample import subsample_covariance
from stqmle.inference.unit_clusters import lag_widened_covariance
from stqmle.panel import Panel
from stqmle.panel.data_arguments import by_unit
from stqmle.results.model_data import ModelData
from stqmle.results.state import Clusters, State
from stqmle.results.subsampling import Subsample, fit_blocks, require_theorem_2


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
        return period_cluster_covariance(fit), Clusters("period", exposed)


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
        if (others := lag_widened_covariance(fit, self.labels)) is not None:
            description += " That of delta is widened for the clusters, approximately."
        has_error = ~np.isnan(found.root).any(axis=1)
        few = has_error & (found.effective < min(MIN_CLUSTERS, self.count / 2))
        exposed, few_at = (
            np.flatnonzero(each).tolist()
            for each in (kinds.common, few[fit.problem.n_time_columns :])
        )
        return (
            assemble(fit, found.root, description, self.count - 1, others),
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

_KEYWORDS = {
    "plugin": (),
    "sandwich": ("seed",),
    "subsample": ("block_size", "overlap", "blocks", "n_jobs", "progress"),
    "cluster": ("groups", "block_size"),
}


def check_cov_kwds(cov_type: str, cov_kwds: Mapping[str, Any]) -> None:
    """Refuse an unknown `cov_type`, or a keyword that it does not take."""
    check_choice("cov_type", cov_type, _KEYWORDS)
    check_keywords(f"cov_type={cov_type!r}", cov_kwds, _KEYWORDS[cov_type])


def prepare(
    panel: Panel, problem: Problem, cov_type: str, cov_kwds: Mapping[str, Any] | None
) -> Estimator:
    """Return what computes a covariance; whatever can be refused before the fit is refused now."""
    keywords = dict(cov_kwds or {})
    check_cov_kwds(cov_type, keywords)
    if cov_type == "cluster":
        return partial(_clustered, panel, choose(panel, problem, **keywords))
    if cov_type != "plugin":
        require_theorem_2(problem, f"cov_type={cov_type!r}")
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
    return subsample_covariance(fit, fits), {"subsample": plain}


def state_with_covariance(
    data: ModelData, fit: Fit, cov_type: str, estimator: Estimator, maxiter: int | None
) -> State:
    """Return the state of a fit, with the covariance asked for."""
    if cov_type == "cluster":  # the jackknife estimates any time effects again
        fit = fit.with_columns()
    covariance, memo = estimator(fit)
    state = State(data, fit.estimate, covariance, cov_type, memo | {"maxiter": maxiter})
    state.__dict__["fit"] = fit
    for message in state.covariance_warnings():
        warn(message)
    return state
