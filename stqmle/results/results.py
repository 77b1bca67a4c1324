"""`STQMLEResults`, the statsmodels face on a `State`, and the wrapper that labels its arrays.

A `State` holds the values of one result. Most methods are written in other modules as functions of
it, with their docstrings, and `_method` attaches them here. This module has the rest: what adapts
statsmodels' own methods, and copying, saving and `remove_data`.

What a summary or a prediction reads from the data is remembered in the state. So results outlive
their data by computing all that before the data go. Attributes that a user has set on the results
are carried through copying and saving.
"""

from __future__ import annotations

import contextlib
import copy
import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Concatenate, ParamSpec, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base import wrapper
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, t_test_multi

from stqmle.core.estimation import Estimate
from stqmle.core.parameters import THETA_NAMES
from stqmle.errors import InputError, SourceError
from stqmle.inference.fit import Covariance
from stqmle.output import tables
from stqmle.output.significance import check_alpha
from stqmle.results import (
    comparisons,
    cov_types,
    export,
    fitted,
    hypotheses,
    plots,
    predictions,
    subsampling,
)
from stqmle.results import summary as summaries
from stqmle.results.advice import diagnostics as checks
from stqmle.results.advice.specification import specification_tests
from stqmle.results.fitted import keep_effects
from stqmle.results.hypotheses import impacts, kept_multipliers
from stqmle.results.state import NotAvailableError, State, fields
from stqmle.saving import archive, disk, format1

P = ParamSpec("P")
R = TypeVar("R")


def _method(function: Callable[Concatenate[State, P], R]) -> Callable[Concatenate[Any, P], R]:
    """Make a function of the state a method of the results, with the same docstring."""

    @functools.wraps(function)
    def method(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> R:
        return function(self._state, *args, **kwargs)

    # Otherwise help() and the manual would call the first parameter "state".
    signature = inspect.signature(function)
    first, *rest = signature.parameters.values()
    shown = signature.replace(
        parameters=[first.replace(name="self", annotation=first.empty), *rest]
    )
    method.__signature__ = shown  # type: ignore[attr-defined]
    return method


@functools.wraps(fitted.rsquared)
def _rsquared(state: State) -> float:
    """Return `fitted.rsquared`, unless an older file holds neither it nor the data."""
    if not (state.data.has_panel or "rsquared" in state.memo):
        raise NotAvailableError(
            "These results were saved without their data or rsquared. Fit the model again."
        )
    return fitted.rsquared(state)


def state_of(other: Any, argument: str = "results") -> State:
    """Return the state of some results, wrapped or not; an error names the user's `argument`."""
    results = getattr(other, "_results", other)
    if not isinstance(results, STQMLEResults):
        raise InputError(f"{argument} must be a stqmle fit; dependence='none' is least squares.")
    return results._state


def _keep_summary(state: State) -> None:
    """Work out, and so remember, all that a summary reads from the data."""
    summaries.summary(state)
    with contextlib.suppress(SourceError):
        checks.diagnostics(state)


class STQMLEResults(LikelihoodModelResults):
    """The results of `STQMLE.fit`, which alone makes them: the constructor is internal.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        The coefficients (beta), then delta, the free ones of lambda, gamma and rho, phi and
        sigma2, each where the model has it.
    sigma2 : float
        The variance of the independent shocks v, with `nobs` as its divisor.
    nobs : int
        The number of observations in the likelihood, less those that fixed effects use up.
    df_model, df_resid : int
        The regressors other than a constant, and `nobs` less all regressors.
    converged, on_boundary : bool
        Whether the search converged, and whether it ended where the errors are about to explode.
    backend : str
        How the log-determinants were computed.

    Examples
    --------
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=3)
    >>> formula, layout = "lst ~ year + elevation + lat", {"time": "year", "coords": ("x", "y")}
    >>> fit = stqmle.qmle(formula + " + C(ecoregion)", df, **layout).fit()
    >>> round(float(fit.beta["elevation"]), 2), fit.theta.round(2).to_dict()
    (-3.93, {'lambda': 0.03, 'gamma': 0.73, 'rho': -0.02})
    >>> round(fit.llf), round(fit.aic), round(fit.bic)
    (-4524, 9067, 9130)
    >>> fit.get_robustcov_results("cluster").conf_int().loc["elevation"].round(2).tolist()
    [-4.14, -3.72]
    >>> covariance, adjusted = fit.cov_params(), fit.pvalues_fdr
    >>> slope, both = fit.t_test("elevation = -4"), fit.wald_test("lambda = 0, rho = 0")
    >>> pairs = fit.t_test_pairwise("C(ecoregion)").result_frame
    >>> statistic, pvalue, n_tested = fit.compare_lr_test(stqmle.qmle(formula, df, **layout).fit())
    >>> fit.remove_data()
    >>> fit.save("fit.pickle")
    >>> stqmle.STQMLEResults.load("fit.pickle").nobs
    3800
    """

    model: Any
    default_model_infos: ClassVar = tables.SUMMARY_COL_ROWS

    def __init__(self, model: Any, state: State) -> None:
        """Set the attributes that statsmodels and users read, from a model and its `state`."""
        estimate, covariance = state.estimate, state.covariance
        matrix = covariance.matrix.copy()
        super().__init__(model, state.params, matrix, scale=1.0, use_t=bool(covariance.df))
        self._state, self.cov_type = state, state.cov_type
        self.cov_kwds: dict[str, Any] = {"description": covariance.description}
        if covariance.df:
            self.cov_kwds["n_groups"] = covariance.df + 1
        self.nobs, self.df_model, self.df_resid = model.nobs, model.df_model, model.df_resid
        self.df_resid_inference = covariance.df or model.df_resid
        self.sigma2, self.backend = estimate.sigma2, estimate.method
        self.converged, self.on_boundary = estimate.converged, estimate.on_boundary
        ending = ("converged", "on_boundary", "iterations", "factorisations")
        self.mle_retvals = {name: getattr(estimate, name) for name in ending}

    def __repr__(self) -> str:
        return f"<STQMLEResults of {self.model!r}, llf = {self.llf:.3f}; see .summary()>"

    summary, summary2 = _method(summaries.summary), _method(summaries.summary2)
    diagnostics = _method(checks.diagnostics)
    summary_frame = _method(hypotheses.summary_frame)
    adjust_pvalues = _method(hypotheses.adjust_pvalues)
    group_slopes = _method(hypotheses.group_slopes)
    wald_test_terms = _method(hypotheses.wald_test_terms)
    subsample = _method(subsampling.subsample)
    cov_theta_subsample = _method(subsampling.cov_theta_subsample)
    fittedvalues = property(_method(fitted.fittedvalues))
    resid = property(_method(fitted.resid))
    innovations = property(_method(fitted.innovations))
    unit_effects = property(_method(fitted.unit_effects))
    time_effects = property(_method(fitted.time_effects))
    rsquared = property(_method(_rsquared))
    specification_tests, impacts = _method(specification_tests), _method(impacts)
    predict, get_prediction = _method(predictions.predict), _method(predictions.get_prediction)
    forecast, get_forecast = _method(predictions.forecast), _method(predictions.get_forecast)
    fill_gaps, to_xarray = _method(predictions.fill_gaps), _method(export.to_xarray)
    plot_map, plot_groups = _method(plots.plot_map), _method(plots.plot_groups)
    plot_coefficients = _method(plots.plot_coefficients)
    plot_diagnostics = _method(plots.plot_diagnostics)

    @property
    def llf(self) -> float:
        """The exact quasi log-likelihood, with every constant."""
        return self._state.estimate.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion. Every parameter counts, sigma2 too; fixed effects do not."""
        return self._state.criterion(2)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the parameters of `aic`."""
        return self._state.criterion(math.log(self.nobs))

    @property
    def rsquared_adj(self) -> float:
        """``1 - (1 - rsquared) (n - 1) / df_resid``, where n counts the observations.

        It charges for the regressors and fixed effects, as least squares with dummies does, and
        not for delta, random effects or the errors' parameters.

        Examples
        --------
        >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
        >>> fit = stqmle.qmle("lst ~ year + elevation", df, time="year", coords=("x", "y")).fit()
        >>> fit.rsquared_adj < fit.rsquared
        True
        """
        return 1 - (1 - self.rsquared) * (tables.observations(self) - 1) / self.df_resid

    @property
    def beta(self) -> pd.Series:
        """The regression coefficients, named by the terms of the formula."""
        return pd.Series(self._state.beta, self._state.data.xnames, name="beta", copy=True)

    @property
    def theta(self) -> pd.Series:
        """Lambda, gamma and rho, whether free or restricted."""
        return pd.Series([*self._state.estimate.theta], list(THETA_NAMES), name="theta")

    @property
    def pvalues_fdr(self) -> pd.Series:
        """The coefficients' p-values, adjusted for the false discovery rate by `adjust_pvalues`."""
        return hypotheses.adjust_pvalues(self._state)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> np.ndarray:
        """Return the covariance of the parameters, or of linear functions, as in statsmodels.

        A parameter without a standard error gives NaN only in the functions that involve it.
        """
        if r_matrix is None or cov_p is not None or column is not None:
            return super().cov_params(r_matrix, column, scale, cov_p, other)
        return self._state.covariance_of(r_matrix, other) * (1.0 if scale is None else scale)

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        """Return the limits of the ``1 - alpha`` confidence intervals, a row for each parameter."""
        check_alpha(alpha)
        return super().conf_int(alpha)

    def get_robustcov_results(self, cov_type: str, **cov_kwds: Any) -> STQMLEResultsWrapper:
        """Return the same estimates with another `cov_type`, without fitting again.

        The keywords are the ``cov_kwds`` of `STQMLE.fit`, such as ``groups="blocks"``.
        """
        data, fit, maxiter = self._state.data, self._state.fit, self._state.memo.get("maxiter")
        estimator = cov_types.prepare(data.panel, fit.problem, cov_type, cov_kwds)
        state = cov_types.state_with_covariance(data, fit, cov_type, estimator, maxiter)
        return STQMLEResultsWrapper(type(self)(self.model, state))

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear constraints one by one, as in statsmodels; ``"lambda = 0"`` works too."""
        constraints = hypotheses.constraints(self._state, r_matrix)
        return super().t_test(constraints, cov_p=cov_p, use_t=use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear constraints jointly, as in statsmodels.

        With G clusters, q constraints are referred to Hotelling's distribution:
        ``F = W (G - q) / (q (G - 1))`` on q and G - q degrees of freedom.

        Raises
        ------
        stqmle.ModelError
            If q is G or more, or a parameter involved has no standard error.
        """
        if cov_p is None and invcov is None and df_constraints is None:
            return hypotheses.joint_test(self._state, r_matrix, use_f, scalar)
        constraints = hypotheses.constraints(self._state, r_matrix)
        return super().wald_test(constraints, cov_p, invcov, use_f, df_constraints, scalar)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare all pairs of levels of a categorical term, as in statsmodels.

        `term_name` is the term, such as ``"C(region)"``, or its column.
        """
        pairs = hypotheses.pairwise_contrasts(self._state, term_name, factor_labels)
        rows, labels = pairs["contrasts"], pairs["contrast_labels"]
        frame = t_test_multi(self, rows, method=method, alpha=alpha, contrast_names=labels)
        return MultiCompResult(result_frame=frame, **pairs)

    def compare_lr_test(self, restricted: Any) -> tuple[float, float, int]:
        """Test a restricted fit of the same data against this one by the likelihood ratio.

        The test trusts the error model, whatever `cov_type` is. That the regressors are nested is
        the caller's to ensure.

        Parameters
        ----------
        restricted : STQMLEResults
            A fit with fewer regressors, a more restricted `dependence`, no spatial lag or no
            random effects. As phi = 0 is on the edge of its range, dropping random effects is
            referred to an equal mixture of chi-squared on ``df_diff`` and ``df_diff - 1``.

        Returns
        -------
        lr_stat, p_value, df_diff
            As in statsmodels.
        """
        return comparisons.likelihood_ratio(self._state, state_of(restricted, "restricted"))

    def hausman(self, other: Any) -> comparisons.Hausman:
        """Test whether random unit effects are uncorrelated with the regressors.

        If they are, fixed and random effects estimate the same coefficients. A small p-value says
        to keep the fixed effects. The test trusts the error model, whatever `cov_type` is.

        Parameters
        ----------
        other : STQMLEResults
            The same model with the other kind of unit effects; the order does not matter.

        Returns
        -------
        statistic, pvalue, df
            A named tuple. It compares the coefficients that both fits have, and delta.

        References
        ----------
        - Hausman, J. A. (1978). Specification tests in econometrics. *Econometrica*, 46, 1251-1271.

        Examples
        --------
        >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=3)
        >>> formula, layout = "lst ~ year:lat", {"time": "year", "coords": ("x", "y")}
        >>> fixed = stqmle.qmle(formula, df, unit_effects=True, **layout).fit()
        >>> random = stqmle.qmle(formula, df, unit_effects="random", **layout).fit()
        >>> fixed.hausman(random).pvalue < 0.001  # so keep the fixed effects
        True
        """
        return comparisons.hausman(self._state, state_of(other, "other"))

    def _stripped(self) -> STQMLEResults:
        """Return results without the data, having worked out all that outlives them."""
        state, model = self._state, copy.copy(self.model)
        if state.data.has_panel:
            _keep_summary(state)
            kept_multipliers(state)
            keep_effects(state)
        model.data = state.data.without_panel()
        stripped = State(model.data, state.estimate, state.covariance, state.cov_type, state.memo)
        return self._copy_changes_to(type(self)(model, stripped))

    def _user_changes(self) -> dict[str, Any]:
        """Return the attributes that the user has added, and `use_t`, which they may set."""
        made = vars(type(self)(self.model, self._state))
        added = {name: value for name, value in vars(self).items() if name not in made}
        return {name: added[name] for name in added if name[0] != "_"} | {"use_t": self.use_t}

    def _copy_changes_to(self, other: STQMLEResults) -> STQMLEResults:
        """Return `other`, having set on it the attributes that the user set on these results."""
        for name, value in self._user_changes().items():
            setattr(other, name, value)
        return other

    def remove_data(self) -> None:
        """Drop the rows and W, keeping the summary, diagnostics, tests and `predict`.

        Unit effects stay, with the units' labels and their regressors' means. The model that was
        fitted is not changed.
        """
        stripped = self._stripped()
        self.model, self._state = stripped.model, stripped._state

    def _save(self, fname: Any, remove_data: bool, wrap: Callable[[Any], Any]) -> None:
        """Write the results to a file, and remove their data only once that has succeeded.

        `wrap` gives what is to be written, so that results load with their wrapper if they had one.
        """
        data = self._state.data
        if data.has_panel and not data.panel.terms.cells.in_memory:
            _keep_summary(self._state)  # so that it outlives the Dataset's source
        disk.write(wrap(self._stripped() if remove_data else self), fname)
        if remove_data:
            self.remove_data()

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save to a path or an open file. If that fails, an old file and these results are intact.

        Parameters
        ----------
        fname : path or file
        remove_data : bool
            Call `remove_data`, and save only what it leaves.
        """
        self._save(fname, remove_data, lambda results: results)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Return what `save` wrote. Loading runs code, so load only files that you trust."""
        return disk.read(fname)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle in the package's saved format, which later releases can open."""
        return archive.reduce(self)

    def __copy__(self) -> STQMLEResults:
        """Return results that share this state. By default `copy` would save and load them."""
        return self._copy_changes_to(type(self)(self.model, self._state))

    def __getstate__(self) -> dict[str, Any]:
        """Return what is saved: the model, the state but for its fit, and a user's attributes."""
        state = self._state
        plain = {"estimate": fields(state.estimate), "covariance": fields(state.covariance)}
        plain["changes"] = self._user_changes()
        return plain | {"model": self.model, "cov_type": state.cov_type, "memo": state.memo}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        """Restore saved results, of this format or an older one."""
        saved = format1.results(saved)
        parts = Estimate(**saved["estimate"]), Covariance(**saved["covariance"])
        state = State(saved["model"].data, *parts, saved["cov_type"], saved["memo"])
        STQMLEResults.__init__(self, saved["model"], state)
        for name, value in saved.get("changes", {}).items():
            setattr(self, name, value)


class STQMLEResultsWrapper(wrapper.ResultsWrapper):
    """`STQMLEResults` with its arrays labelled by parameter, as `STQMLE.fit` returns it."""

    _wrap_attrs: ClassVar[dict[str, str]] = {
        "params": "columns",
        "bse": "columns",
        "tvalues": "columns",
        "pvalues": "columns",
        "normalized_cov_params": "cov",
    }
    _wrap_methods: ClassVar[dict[str, str]] = {"conf_int": "columns"}

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """Return the covariance of the parameters, or of linear functions, as in statsmodels."""
        covariance = self._results.cov_params(*args, **kwargs)
        whole = not args and kwargs.keys() <= {"scale"}
        return self.model.data.wrap_output(covariance, "cov") if whole else covariance

    def __reduce__(self) -> tuple[Any, ...]:
        return archive.reduce(self)

    def __copy__(self) -> STQMLEResultsWrapper:
        return self._rewrap(copy.copy(self._results))

    def _rewrap(self, results: STQMLEResults) -> STQMLEResultsWrapper:
        """Return a wrapper of other results, with what the user has set on this one."""
        other = type(self)(results)
        other.__dict__.update(vars(self) | {"_results": results})
        return other

    def __getstate__(self) -> dict[str, Any]:
        """Return the wrapped results, and any attributes that the user has set on the wrapper."""
        return {name: value for name, value in vars(self).items() if name != "__doc__"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Wrap the loaded results again, and restore the user's attributes."""
        wrapper.ResultsWrapper.__init__(self, state["_results"])
        self.__dict__.update({name: state[name] for name in state if name[0] != "_"})

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the results; see `STQMLEResults.save`."""
        self._results._save(fname, remove_data, self._rewrap)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Return what `save` wrote; see `STQMLEResults.load`."""
        return disk.read(fname)

    def __repr__(self) -> str:
        return repr(self._results)


wrapper.populate_wrapper(STQMLEResultsWrapper, STQMLEResults)
tables.register_with_stargazer(STQMLEResultsWrapper)
