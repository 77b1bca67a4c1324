"""The table from ``cov_type`` to a covariance, `COV_TYPES`.

A covariance is made in two stages. Before the fit, the table's function is called as
``function(panel, problem, **cov_kwds)``, where the panel is the labelled data and the problem is
the model's likelihood. It refuses what it cannot do, and returns an *estimator*. After the fit, the
estimator takes the `Fit`, and returns the `Covariance` with a dict of any other values to save.

To add a type, write such a function and list it; ``CONTRIBUTING.md`` has an example. Its keywords
are the ``cov_kwds`` that the type takes.

This module reads the user's arguments. The algebra is in `stqmle.inference`, where `fit` has
`assemble` and `plugin_root`. N is the number of units, and theta is (lambda, gamma, rho).
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable, Mapping
from dataclasses import asdict
from typing import Any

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

Estimator = Callable[[Fit], tuple[Covariance, dict[str, Any]]]
"""From a fit to its covariance, and to any plain values that results keep in `State.memo`."""


def _plugin(panel: Panel, problem: Problem) -> Estimator:
    """Return the estimator that trusts the error model (Corollary 1). It suits every model."""
    return lambda fit: (plugin(fit), {})


def _sandwich(panel: Panel, problem: Problem, *, seed: int = 0) -> Estimator:
    """Return Theorem 2's estimator, which allows skewed or heavy-tailed innovations.

    `seed` fixes the random vectors from which its sums over the cells are estimated.
    """
    require_theorem_2(problem, "cov_type='sandwich'")
    require_memory(problem, "cov_type='sandwich'")
    return lambda fit: (sandwich(fit, seed), {})


def _subsample(
    panel: Panel,
    problem: Problem,
    *,
    block_size: int | None = None,
    overlap: bool = False,
    blocks: Any = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> Estimator:
    """Return the estimator that takes theta's covariance from fits in spatial blocks.

    The keywords are those of `STQMLEResults.subsample`. The blocks' estimates are kept, so that
    this method can show them without fitting them again.
    """
    require_theorem_2(problem, "cov_type='subsample'")

    def estimator(fit: Fit) -> tuple[Covariance, dict[str, Any]]:
        """Fit the blocks; return the covariance that they imply, and their estimates."""
        fits, labels = fit_blocks(panel, fit, block_size, overlap, blocks, n_jobs, progress)
        table = Subsample.from_fits(fits, labels).to_plain()
        return subsample_covariance(fit, fits), {"subsample": table}

    return estimator


def _cluster(
    panel: Panel, problem: Problem, *, groups: Any = "period", block_size: int | None = None
) -> Estimator:
    """Return the jackknife that leaves out one cluster at a time.

    `groups` is "period", "unit" (or the data's own name for either), "blocks" for spatial blocks of
    about `block_size` units, or anything that gives each unit a label.
    """
    layout = panel.layout
    name = groups if isinstance(groups, str) else None
    own_column = {"period": layout.time_name, "unit": layout.unit_name, "blocks": None}
    if name in own_column and name != own_column[name] and name in panel.rows.table.names:
        warn(
            f"groups={name!r} is taken as the built-in choice, and not as the data's column of "
            "that name. To cluster by the column, rename it."
        )
    if name == "blocks":
        labels = _block_labels(panel, problem, block_size)
        return _cluster_units(panel, problem, labels, "block", "spatial block")
    if block_size is not None:
        raise InputError("block_size belongs to groups='blocks'. Add that, or leave it out.")
    if name is not None and name in ("period", layout.time_name):
        return _cluster_periods(panel, problem)
    if name is not None and name in ("unit", layout.unit_name):
        return _cluster_units(panel, problem, np.arange(len(layout.units)), "unit", "unit")
    title = groups if isinstance(groups, Hashable) else getattr(groups, "name", None)
    labels = pd.factorize(by_unit(panel, groups, "groups"))[0]
    if (labels < 0).any():
        raise InputError(
            f"groups has no label for units {examples(layout.units[labels < 0])}. Give them a "
            "group, or leave them out of the model with subset."
        )
    return _cluster_units(panel, problem, labels, "group", repr(title) if title else "group")


COV_TYPES: dict[str, Callable[..., Estimator]] = {
    "plugin": _plugin,
    "sandwich": _sandwich,
    "subsample": _subsample,
    "cluster": _cluster,
}
"""Each value of ``cov_type``, and the function that prepares its estimator."""

_REFIT_TIME_EFFECTS = {"cluster"}
"""The types that estimate any time effects again, and so need them as columns of X."""


def prepare(
    panel: Panel, problem: Problem, cov_type: str, cov_kwds: Mapping[str, Any] | None
) -> Estimator:
    """Return the estimator that `cov_type` and `cov_kwds` ask for, without computing anything.

    Raise `InputError` for an unknown type or keyword, or a model that the type does not cover. This
    is called before the fit, so that a mistake does not cost the user a long search.
    """
    keywords = dict(cov_kwds or {})
    check_choice("cov_type", cov_type, COV_TYPES)
    function = COV_TYPES[cov_type]
    known = list(inspect.signature(function).parameters)[2:]  # those after panel and problem
    check_keywords(f"cov_type={cov_type!r}", keywords, known)
    return function(panel, problem, **keywords)


def state_with_covariance(
    data: ModelData, fit: Fit, cov_type: str, estimator: Estimator, maxiter: int | None
) -> State:
    """Run a prepared `estimator` on a fit, and return all that the results will hold.

    It warns of coefficients that get no standard error. `maxiter` is kept so that the summary can
    suggest a larger one.
    """
    if cov_type in _REFIT_TIME_EFFECTS:
        fit = fit.with_columns()
    covariance, memo = estimator(fit)
    state = State(data, fit.estimate, covariance, cov_type, memo | {"maxiter": maxiter}, fit)
    for message in state.covariance_warnings():
        warn(message)
    return state


# The ways to cluster.


def _cluster_periods(panel: Panel, problem: Problem) -> Estimator:
    """Return the jackknife over periods, which allows any correlation within a period.

    It does not protect regressors that are constant in time, as they repeat in every cluster. Those
    are recorded for the summary.
    """
    period_clusters.require_clusters(problem)

    def estimator(fit: Fit) -> tuple[Covariance, dict[str, Any]]:
        """Return the covariance clustered by period, and the record of the clustering."""
        exposed = np.flatnonzero(Kinds.of(panel.terms, fit.problem.kept).constant).tolist()
        return period_cluster_covariance(fit), {"clusters": asdict(Clusters("period", exposed))}

    return estimator


def _cluster_units(
    panel: Panel, problem: Problem, labels: np.ndarray, noun: str, title: str
) -> Estimator:
    """Return the jackknife over clusters of units, which allows any correlation within a cluster.

    It does not protect regressors that depend on the period alone, nor coefficients whose
    information lies in few clusters. Both are recorded for the summary.

    Parameters
    ----------
    labels : ndarray
        (N,) integers: each unit's cluster.
    noun, title : str
        What one cluster is, and how the summary names the clustering.
    """
    # A cluster without an observation must not count, so it joins another.
    observed = np.unique(labels[problem.gaps.units_seen()])
    labels = observed.searchsorted(labels).clip(max=len(observed) - 1)
    count = int(labels.max()) + 1
    if count < MIN_CLUSTERS:
        raise ModelError(
            f"Clustering by {title} needs at least {MIN_CLUSTERS} {noun}s, and there are "
            f"{count}. Use more and smaller {noun}s."
        )

    def estimator(fit: Fit) -> tuple[Covariance, dict[str, Any]]:
        """Return the covariance clustered by `labels`, and the record of the clustering."""
        jackknife = unit_clusters.jackknife(fit, labels)
        description = (
            f"Standard errors are clustered by {title} (a jackknife over {count:,} {noun}s), and "
            f"referred to t({count - 1}). Those of the dependence parameters and sigma2 still "
            "assume the error model, with Gaussian innovations."
        )
        dependence_cov = None
        if fit.structure.spatial_lag:
            dependence_cov = lag_widened_covariance(fit, labels)
            description += " That of delta is widened for the clusters, approximately."
        covariance = assemble(fit, jackknife.root, description, count - 1, dependence_cov)

        has_error = ~np.isnan(jackknife.root).any(axis=1)
        in_few = has_error & (jackknife.effective < min(MIN_CLUSTERS, count / 2))
        clusters = Clusters(
            noun,
            exposed=np.flatnonzero(Kinds.of(panel.terms, fit.problem.kept).common).tolist(),
            few=np.flatnonzero(in_few[fit.problem.n_time_columns :]).tolist(),
        )
        return covariance, {"clusters": asdict(clusters)}

    return estimator


def _block_labels(panel: Panel, problem: Problem, size: int | None) -> np.ndarray:
    """Return the (N,) spatial block of each unit, for ``groups="blocks"``.

    The blocks hold about `size` units each. They are cut from the grid or the coordinates if there
    are any, and otherwise grown along the links of W.
    """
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
