"""All that results hold: the model's description, the estimates and their covariance."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from stqmle.core.estimation import Estimate
from stqmle.errors import (
    DataError,
    InputError,
    ModelError,
    SourceError,
    examples,
)
from stqmle.inference.fit import Covariance, Fit
from stqmle.results.model_data import ModelData


def fields(record: Any) -> dict[str, Any]:
    """Return a dataclass's fields by name, without copying them."""
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


@dataclass(frozen=True, eq=False)
class State:
    """Plain values in the data's coordinates. Every method of the results is a function of these.

    Attributes
    ----------
    memo : dict
        More plain values, which were dear to compute or must outlive the data.
    """

    data: ModelData
    estimate: Estimate
    covariance: Covariance
    cov_type: str
    memo: dict[str, Any]

    @cached_property
    def fit(self) -> Fit:
        """The estimates joined to the data again, after loading."""
        if self.data.panel.terms.cells.in_memory:
            return Fit(self.data.problem.recast(self.latent_periods), self.estimate)
        # The file holds only the way to the data, which may have been rewritten since.
        try:
            problem = self.data.problem.recast(self.latent_periods)
            found = problem.evaluate(self.estimate.free)
            # sigma2 alone is blind to a change of units in X, and to a shift or a sign in y.
            moved = problem.regression.residual_coef(self.coefficients) - found.residual_coef
            same = np.linalg.norm(moved) <= 1e-5 * np.linalg.norm(found.residual_coef)
            if same and math.isclose(found.sigma2, self.estimate.sigma2, rel_tol=1e-6):
                return Fit(problem, self.estimate, found)
        except SourceError:
            raise
        except (DataError, ModelError, np.linalg.LinAlgError):
            pass
        raise SourceError(
            "The Dataset's source no longer holds the values that were fitted, or this Dask "
            "cannot read the way to them. Put those back, or fit the model again."
        )

    def remember(self, key: str, compute: Callable[[], Any]) -> Any:
        """Compute a plain value once."""
        if key not in self.memo:
            self.memo[key] = compute()
        return self.memo[key]

    @property
    def k(self) -> int:
        """The number of regression coefficients."""
        return len(self.data.kept)

    @property
    def latent_periods(self) -> bool:
        """Whether there are time effects that are not among the estimate's coefficients."""
        return self.data.structure.time_effects and len(self.estimate.beta) == self.k

    @property
    def beta(self) -> np.ndarray:
        """The regression coefficients."""
        return self.estimate.beta[len(self.estimate.beta) - self.k :]

    @property
    def coefficients(self) -> np.ndarray:
        """Those of every column of the design: time effects unless latent, beta and a lag."""
        tied = [self.estimate.values[name] for name in self.data.structure.lag_names]
        return np.append(self.estimate.beta, tied)

    @property
    def params(self) -> np.ndarray:
        """Beta, the free parameters and sigma2."""
        return np.concatenate([self.beta, self.estimate.free, [self.estimate.sigma2]])

    @property
    def nobs(self) -> int:
        """The observations, or contrasts, that the likelihood covers."""
        return self.data.facts["nobs"]

    def criterion(self, penalty: float) -> float:
        """Return minus twice the log-likelihood, plus a penalty for each parameter."""
        return -2 * self.estimate.llf + penalty * len(self.params)

    @property
    def clusters(self) -> Clusters | None:
        """The clustering in use, if any. Results saved without a record of it used periods."""
        return Clusters(**self.memo.get("clusters", {})) if self.cov_type == "cluster" else None

    def covariance_of(self, left: Any, right: Any = None) -> np.ndarray:
        """Return the covariance of linear functions of the parameters.

        A parameter without a standard error spoils only the functions that involve it.
        """
        left, matrix = np.asarray(left), self.covariance.matrix
        right = left if right is None else np.asarray(right)
        if not left.ndim or not right.ndim:
            raise InputError("r_matrix must be a vector or a matrix, with a column per parameter.")
        spoilt = np.add.outer(
            *(np.abs(each) @ np.isnan(matrix.diagonal()) for each in (left, right))
        )
        return np.where(spoilt > 0, np.nan, left @ np.nan_to_num(matrix) @ right.T)

    def covariance_warnings(self) -> list[str]:
        """Return which coefficients have no standard error."""
        lacking = np.flatnonzero(np.isnan(self.covariance.matrix.diagonal()[: self.k]))
        if not len(lacking) or self.clusters is None:
            return []
        names, noun = examples([self.data.xnames[j] for j in lacking], 3), self.clusters.noun
        return [
            f"Each of {names} rests on a single {noun}, so clustering by {noun} gives it no "
            "standard error. The other coefficients are not affected."
        ]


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
