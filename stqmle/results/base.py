"""The estimates, their covariance, and how both are saved."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from stqmle import saving
from stqmle.core.dependence import THETA_NAMES
from stqmle.core.estimate import Estimate, Maximum
from stqmle.errors import InputError, examples, warn
from stqmle.inference.covariance.plugin import Covariance
from stqmle.inference.fit import Fit
from stqmle.results.covariances import cov_types

if TYPE_CHECKING:
    from stqmle.model import STQMLE


def fields(record: Any) -> dict[str, Any]:
    """Return a dataclass's fields by name, without copying them."""
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


def check_alpha(alpha: float) -> None:
    """Raise `InputError` unless `alpha` is a significance level."""
    if not 0 < alpha < 1:
        raise InputError(f"alpha={alpha!r} is not between 0 and 1; use 0.05 for 95% intervals.")


class Estimates(LikelihoodModelResults):
    """The part of `STQMLEResults` that holds state. Everything else is derived from it."""

    model: STQMLE

    def __init__(
        self,
        model: STQMLE,
        params: np.ndarray,
        llf: float,
        estimate: Estimate,
        covariance: Covariance,
        cov_type: str,
        memo: dict[str, Any],
    ) -> None:
        super().__init__(model, params, covariance.matrix, scale=1.0, use_t=bool(covariance.df))
        self._llf, self._estimate, self._covariance = llf, estimate, covariance
        self._memo = memo  # plain values that were dear to compute, or must outlive the data
        self.cov_type, self.cov_kwds = cov_type, {"description": covariance.description}
        self.nobs, self.df_model, self.df_resid = model.nobs, model.df_model, model.df_resid
        self.df_resid_inference = covariance.df or model.df_resid
        self.sigma2: float = estimate.sigma2
        self.converged, self.on_boundary = estimate.maximum.converged, estimate.maximum.on_boundary
        self.backend = estimate.method
        self.mle_retvals = {
            "converged": self.converged,
            "on_boundary": self.on_boundary,
            "iterations": estimate.maximum.iterations,
            "factorisations": estimate.factorisations,
        }
        self._k = len(model.exog_names)

    @classmethod
    def _from_estimate(
        cls, model: STQMLE, estimate: Estimate, cov_type: str, cov_kwds: Mapping[str, Any] | None
    ) -> Self:
        """Return the results of an estimate, with the covariance asked for."""
        fit = Fit(model._problem, estimate)
        covariance, blocks = cov_types.compute(model.panel, fit, cov_type, cov_kwds or {})
        params = np.concatenate([fit.beta, estimate.maximum.free, [estimate.sigma2]])
        memo = {} if blocks is None else {"subsample": blocks.to_plain()}
        llf = estimate.llf + fit.problem.jacobian
        results = cls(model, params, llf, estimate, covariance, cov_type, memo)
        results.__dict__["_fit"] = fit
        for message in results._covariance_warnings():
            warn(message)
        return results

    @cached_property
    def _fit(self) -> Fit:
        return Fit(self.model._problem, self._estimate)

    def _remember(self, key: str, compute: Callable[[], Any]) -> Any:
        if key not in self._memo:
            self._memo[key] = compute()
        return self._memo[key]

    def __getstate__(self) -> dict[str, Any]:
        estimate = fields(self._estimate) | {"maximum": fields(self._estimate.maximum)}
        return saving.stamp(
            {
                "model": self.model,
                "params": self.params,
                "llf": self._llf,
                "estimate": estimate,
                "covariance": fields(self._covariance),
                "cov_type": self.cov_type,
                "memo": dict(self._memo),
            }
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = saving.unstamp(state)
        maximum = Maximum(**state["estimate"]["maximum"])
        state["estimate"] = Estimate(**state["estimate"] | {"maximum": maximum})
        state["covariance"] = Covariance(**state["covariance"])
        Estimates.__init__(self, **state)

    def _fit_warnings(self) -> list[str]:
        """Return what went wrong in the search."""
        found = []
        if not self.converged:
            found.append(
                "The fit did not converge, so these are not the maximum likelihood estimates. "
                "Raise maxiter, give start_params, or restrict dependence."
            )
        if self.on_boundary:
            found.append(
                "The fit ended on the boundary of the stationary region, where standard errors "
                "do not hold. Add a trend or period dummies, or try other unit_effects, "
                "transform or dependence."
            )
        elif self.converged and not self._estimate.identified:
            found.append(
                "The information matrix is singular: the data do not identify the dependence "
                "parameters. Restrict dependence."
            )
        return found

    def _covariance_warnings(self) -> list[str]:
        """Return which coefficients have no standard error."""
        lacking = np.flatnonzero(np.isnan(self._covariance.matrix.diagonal()[: self._k]))
        if not len(lacking):
            return []
        names = examples([self.model.exog_names[j] for j in lacking], 3)
        return [
            f"Each of {names} rests on a single period, so clustering by period gives it no "
            "standard error. The other coefficients are not affected."
        ]

    @property
    def llf(self) -> float:
        """The exact quasi log-likelihood, with every constant."""
        return self._llf

    @property
    def aic(self) -> float:
        """Akaike's criterion. Every parameter counts, sigma2 too; unit effects do not."""
        return -2 * self.llf + 2 * len(self.params)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the parameters of `aic`."""
        return -2 * self.llf + math.log(self.nobs) * len(self.params)

    @property
    def beta(self) -> pd.Series:
        """The regression coefficients, under patsy's names."""
        return pd.Series(self.params[: self._k], self.model.exog_names, name="beta", copy=True)

    @property
    def theta(self) -> pd.Series:
        """Lambda, gamma and rho, whether free or restricted."""
        return pd.Series(self._estimate.theta, list(THETA_NAMES), name="theta", copy=True)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> np.ndarray:
        """Return the covariance of the parameters, or of linear functions, as in statsmodels.

        A parameter without a standard error spoils only the functions that involve it.
        """
        if r_matrix is None or cov_p is not None:
            return super().cov_params(r_matrix, column, scale, cov_p, other)
        matrix = self._covariance.matrix * (1.0 if scale is None else scale)
        found = super().cov_params(r_matrix, column, scale, np.nan_to_num(matrix), other)
        lacking = np.isnan(matrix.diagonal())
        left, right = (
            np.abs(r) @ lacking for r in (r_matrix, r_matrix if other is None else other)
        )
        return np.where(np.add.outer(left, right) > 0, np.nan, found)

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        """Return the limits of the ``1 - alpha`` confidence intervals, a row for each parameter."""
        check_alpha(alpha)
        return super().conf_int(alpha)

    def _embedded(self, rows: np.ndarray) -> np.ndarray:
        """Turn contrasts of the formula's columns into contrasts of the parameters."""
        kept = self.model._kept
        if np.delete(rows, kept, axis=1).any():
            raise InputError(
                "That involves columns which the unit effects absorb, such as "
                f"{examples(self.model.absorbed, 3)}. Fit with unit_effects=False."
            )
        return np.pad(rows[:, kept], ((0, 0), (0, len(self.params) - self._k)))
