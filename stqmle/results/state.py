"""`State`: the values behind one set of results, of which all their methods are functions.

It holds the model's description (`ModelData`), the `Estimate`, its `Covariance`, and a *memo* of
values that were computed from the data. All of these are saved, and serve without the data. The
`Fit`, which joins the estimate to the data, is not saved, and is rebuilt when it is needed.
`Clusters` is the record of a clustering. `stqmle.results` says how the layers fit together.

The reported parameters are the k regression coefficients, the *free* dependence parameters (any
delta, the unrestricted ones of lambda, gamma and rho, any phi) and sigma2. Time effects are not
among them. They are either extra columns at the start of X, or *latent*: integrated out.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stqmle.core.estimation import Estimate
from stqmle.design.terms import Kinds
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


class NotAvailableError(InputError, AttributeError):
    """A property that these results lack, such as the unit effects of a model without any.

    As it is an AttributeError too, ``hasattr`` works, and tables of several models leave it out.
    """


class State:
    """The values behind the results. Every method of the results is a function of these.

    Parameters
    ----------
    data : ModelData
    estimate : Estimate
    covariance : Covariance
    cov_type : str
    memo : dict
        Plain values that were costly to compute, or must outlive the data. They are saved, so their
        keys are part of the saved format.
    fit : Fit, optional
        The estimate joined to the data, if that is at hand. Loaded results have none at first.
    """

    def __init__(
        self,
        data: ModelData,
        estimate: Estimate,
        covariance: Covariance,
        cov_type: str,
        memo: dict[str, Any],
        fit: Fit | None = None,
    ) -> None:
        """Hold the parts of a result; `fit` may be left to be rebuilt from the data."""
        self.data = data
        self.estimate = estimate
        self.covariance = covariance
        self.cov_type = cov_type
        self.memo = memo
        self._fit = fit

    @property
    def fit(self) -> Fit:
        """The estimate joined to the data, for whatever reads them. It needs the panel."""
        if self._fit is None:
            self._fit = self._rejoin_data()
        return self._fit

    def _rejoin_data(self) -> Fit:
        """Return the `Fit` of loaded results, by setting up the problem again from their panel.

        If the panel is read from files, the fit is evaluated once more, and `SourceError` is raised
        unless that gives the saved coefficients and sigma2.
        """
        if self.data.panel.terms.cells.in_memory:
            return Fit(self.data.problem.recast(self.latent_periods), self.estimate)
        # The file holds only the way to the data, which may have been rewritten since.
        try:
            problem = self.data.problem.recast(self.latent_periods)
            evaluation = problem.evaluate(self.estimate.free)
            # sigma2 alone is blind to a change of units in X, and to a shift or a sign in y.
            difference = (
                problem.regression.residual_coef(self.coefficients) - evaluation.residual_coef
            )
            same = np.linalg.norm(difference) <= 1e-5 * np.linalg.norm(evaluation.residual_coef)
            if same and math.isclose(evaluation.sigma2, self.estimate.sigma2, rel_tol=1e-6):
                return Fit(problem, self.estimate, evaluation)
        except SourceError:
            raise
        except (DataError, ModelError, np.linalg.LinAlgError):
            pass
        raise SourceError(
            "The Dataset's source no longer holds the values that were fitted, or this Dask "
            "cannot read the way to them. Put those back, or fit the model again."
        )

    def remember(self, key: str, compute: Callable[[], Any]) -> Any:
        """Return ``memo[key]``, which is computed at the first call and saved with the rest."""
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
        """The coefficients of all columns: any time effects that are not latent, beta and delta."""
        delta = [self.estimate.values[name] for name in self.data.structure.lag_names]
        return np.append(self.estimate.beta, delta)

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
        """The clustering behind the standard errors; None if they are not clustered."""
        return Clusters(**self.memo["clusters"]) if "clusters" in self.memo else None

    @property
    def regressor_kinds(self) -> Kinds:
        """What each coefficient's regressor varies over; all False if the data went too soon."""
        if "kinds" not in self.memo:
            if not self.data.has_panel:
                return Kinds(*np.zeros((5, self.k), dtype=bool))
            self.memo["kinds"] = fields(Kinds.of(self.data.panel.terms, self.data.kept))
        return Kinds(**self.memo["kinds"])

    def covariance_of(self, left: Any, right: Any = None) -> np.ndarray:
        """Return ``left @ V @ right.T``, the covariance of linear functions of the parameters.

        `right` is `left` by default. A parameter without a standard error, whose row of V is NaN,
        spoils only the functions that involve it.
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
        """Return a warning, if there is one, of coefficients that rest on a single cluster."""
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
