"""The model: a statsmodels face on a panel and its likelihood."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModel
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from tqdm import tqdm

from stqmle import panel as panels
from stqmle import saving
from stqmle.core.dependence import DEPENDENCE
from stqmle.core.problem import Problem
from stqmle.design.sparse_rows import sparse_design
from stqmle.errors import InputError, StqmleWarning, check_keywords, warn
from stqmle.inference import prediction, simulation
from stqmle.linalg.jet import Jet, values
from stqmle.options import Options, build_problem
from stqmle.results import STQMLEResults, STQMLEResultsWrapper
from stqmle.results.covariances.cov_types import check_cov_type
from stqmle.results.facts import describe
from stqmle.results.names import Labels
from stqmle.weights import Weights

_KEYWORDS = ("time", "unit", "coords", "W", "wrap", "missing", *Options().as_dict())


class FitWarning(StqmleWarning, ConvergenceWarning):
    """A fit did not converge, or ended on the boundary of the stationary region."""


class STQMLE(LikelihoodModel):
    """Regression with spatio-temporal autoregressive errors, by exact quasi maximum likelihood.

    ::

        y_t = X_t beta + u_t
        u_t = lambda W u_t + gamma u_{t-1} + rho W u_{t-1} + v_t,    v_t iid(0, sigma2 I)

    The parameters are beta, then the free ones of lambda, gamma and rho, then sigma2. Most models
    are built from a formula, with `stqmle.qmle`.

    Parameters
    ----------
    endog : array_like
        The response, one row for each unit and period, in any order.
    exog : array_like or sparse matrix, optional
        The regressors, in the same rows. No intercept is added.
    time, unit : array_like
        Each row's period and unit.
    coords : array_like, optional
        Each row's two coordinates.
    W, wrap, missing, dependence, transform, variance, initial, unit_effects
        As in `from_formula`.

    Attributes
    ----------
    options : dict
        The options in effect.
    absorbed : list of str
        The columns that the unit effects absorb.
    nobs : int
        The observations, or within-unit contrasts, that the likelihood covers.
    """

    def __init__(
        self,
        endog: ArrayLike,
        exog: Any = None,
        *,
        time: Any,
        unit: Any = None,
        coords: Any = None,
        W: Any = None,
        wrap: bool = False,
        missing: str = "drop",
        dependence: str = "full",
        transform: str | None = None,
        variance: str = "constant",
        initial: str = "stationary",
        unit_effects: bool = False,
        **unknown: Any,
    ) -> None:
        # The base constructor is not called: it would make the design dense.
        check_keywords("STQMLE", unknown, _KEYWORDS)
        options = Options(dependence, transform, variance, initial, unit_effects)
        panel = panels.from_arrays(
            endog, exog, time=time, unit=unit, coords=coords, W=W, wrap=wrap, missing=missing
        )
        self._build(panel, options)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        time: str | None,
        unit: str | None = None,
        coords: tuple[str, str] | None = None,
        W: Any = None,
        wrap: bool = False,
        missing: str = "drop",
        dependence: str = "full",
        transform: str | None = None,
        variance: str = "constant",
        initial: str = "stationary",
        unit_effects: bool = False,
        eval_env: int | patsy.EvalEnvironment = 0,
        **unknown: Any,
    ) -> STQMLE:
        """Build a model from a patsy formula.

        Parameters
        ----------
        formula : str
            Such as ``"lst ~ year * C(ecoregion) + elevation"``. It is run as Python code.
        data : DataFrame or xarray.Dataset
            One row for each unit and period, in any order. It is never modified.
        time : str or None
            The column or index level of the periods; None for a cross-section.
        unit : str, optional
            That of the units. Without it, each distinct pair of `coords` is a unit.
        coords : tuple of str, optional
            Two columns: grid indices, projected coordinates, or longitude and latitude.
        W : optional
            ``"rook"`` (the default with `coords`) or ``"queen"``; a `Weights`; a libpysal ``W``
            or ``Graph``; a dict of neighbours; a DataFrame of edges or a labelled square one; or
            the path of a GAL or GWT file. It is joined to the data by label.
        wrap : bool
            Join the ends of the first coordinate, a longitude that goes round the globe.
        missing : {"drop", "raise"}
            With "drop", absent and NaN rows are gaps and the likelihood of the rest is exact.
        dependence : {"full", "separable", "additive", "spatial", "temporal", "none"}
            All of lambda, gamma and rho; rho = -lambda gamma; rho = 0; lambda alone; gamma
            alone; or none.
        transform : {None, "symmetric", "row"}
            Use W as given, as ``D^-1/2 W D^-1/2`` or as ``D^-1 W``, with D its row sums.
        variance : {"constant", "degree"}
            With "degree" and ``transform="row"``, a unit's innovation variance is sigma2 over
            its row sum.
        initial : {"stationary", "conditional"}
            Draw the first period from the stationary distribution, or condition on it.
        unit_effects : bool
            Give each unit a fixed effect, which absorbs the columns that are constant in time.
        eval_env : int or patsy.EvalEnvironment
            Where the formula finds names that are not columns; 0 is the caller.

        Returns
        -------
        STQMLE

        Raises
        ------
        stqmle.InputError
            For any input that does not make an identified model. It is a ValueError.
        """
        check_keywords("qmle", unknown, (*_KEYWORDS, "eval_env"))
        options = Options(dependence, transform, variance, initial, unit_effects)
        panel = panels.from_formula(
            formula,
            data,
            time=time,
            unit=unit,
            coords=coords,
            W=W,
            wrap=wrap,
            missing=missing,
            eval_env=patsy.EvalEnvironment.capture(eval_env, reference=1),
        )
        model = cls.__new__(cls)
        model._build(panel, options)
        return model

    def _build(self, panel: panels.Panel, options: Options) -> None:
        self.__dict__["_problem"], options = build_problem(panel, options)
        facts = describe(panel, self._problem)
        self._restore(panel, panel.spec, options.as_dict(), facts)

    def _restore(
        self, panel: panels.Panel | None, spec: Any, options: dict[str, Any], facts: dict[str, Any]
    ) -> None:
        self._panel, self._spec, self.options, self._facts = panel, spec, options, facts
        self._kept = np.array(facts["kept"], dtype=int)
        names = [spec.names[j] for j in self._kept]
        self.absorbed = [name for name in spec.names if name not in set(names)]
        self.data = Labels(facts["response"], names, DEPENDENCE[options["dependence"]].free, spec)
        self.formula, self.nobs, self.k_constant = spec.formula, facts["nobs"], facts["constant"]
        self.df_model, self.df_resid = len(names) - self.k_constant, self.nobs - len(names)
        self._data_attr: list[str] = []
        self._init_keys: list[str] = []

    def __getstate__(self) -> dict[str, Any]:
        parts = {"panel": self._panel, "spec": self._spec, "options": self.options}
        return saving.stamp(parts | {"facts": self._facts})

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._restore(**saving.unstamp(state))

    def __repr__(self) -> str:
        facts = self._facts
        name = self.formula or facts["response"]
        return f"<STQMLE {name!r}: N = {facts['n_units']:,}, T = {facts['n_periods']:,}>"

    def _without_data(self) -> STQMLE:
        stripped = copy.copy(self)
        stripped._panel = None
        return stripped

    @property
    def panel(self) -> panels.Panel:
        """The data as the model holds them: labels, weights and the factored design."""
        if self._panel is None:
            raise InputError(
                "This needs the data, which remove_data() took out of these results. Fit the "
                "model again, or save results with remove_data=False."
            )
        return self._panel

    @cached_property
    def _problem(self) -> Problem:
        return build_problem(self.panel, Options(**self.options))[0]

    @property
    def weights(self) -> Weights:
        """W before any transform. Pass it as ``W=`` to reuse what has been computed about it."""
        return self.panel.weights

    def _observed_rows(self) -> np.ndarray:
        """Return each of the caller's rows' cell, or -1 if it is not an observation."""
        cell, gaps = self.panel.rows.cell, self.panel.terms.gaps
        return np.where(np.isin(cell, gaps), -1, cell) if len(gaps) else cell

    def _by_row(self, cells: np.ndarray, name: str | None = None) -> pd.Series:
        """Lay a T x N array out in the caller's rows, with NaN where they are not observations."""
        at = self._observed_rows()
        return pd.Series(
            np.where(at >= 0, cells.ravel()[at], np.nan), self.panel.rows.index, name=name
        )

    def _response(self) -> pd.Series:
        cells = prediction.raw_columns(self._problem, np.zeros(len(self._kept)), 1.0).to_array()
        return self._by_row(cells, self.endog_names)

    @property
    def endog(self) -> np.ndarray | None:
        """The response in the caller's observed rows."""
        return None if self._panel is None else self._response().dropna().to_numpy()

    @property
    def exog(self) -> np.ndarray | None:
        """The design in the caller's observed rows. It is dense, and built anew at each use."""
        if self._panel is None:
            return None
        at = self._observed_rows()
        return sparse_design(self.panel.terms, at[at >= 0])[:, self._kept].toarray()

    def loglike(self, params: ArrayLike) -> float:
        """Return the exact quasi log-likelihood, with every constant.

        Parameters
        ----------
        params : array_like
            beta, the free dependence parameters, sigma2.

        Returns
        -------
        float
            Minus infinity outside the stationary region.
        """
        return self._problem.loglike(self.data.read(params))

    def score(self, params: ArrayLike) -> np.ndarray:
        """Return the gradient of `loglike`."""
        return self._problem.derivatives(self.data.read(params), 1)[0]

    def hessian(self, params: ArrayLike) -> np.ndarray:
        """Return the second derivatives of `loglike`."""
        return self._problem.derivatives(self.data.read(params), 2)[1]

    def information(self, params: ArrayLike) -> np.ndarray:
        """Return the observed information, which is minus `hessian`."""
        return -self.hessian(params)

    def predict(self, params: ArrayLike, exog: Any = None) -> np.ndarray:
        """Return the regression mean.

        Parameters
        ----------
        params : array_like
            All the parameters, or beta alone unless unit effects are to be added.
        exog : array_like, optional
            Rows of the design matrix; no unit effects are added to them. By default, the model's
            own rows with their effects, and NaN where a row is not an observation.

        Returns
        -------
        ndarray
        """
        beta = self.data.read(params, size=len(self._kept))
        if exog is not None:
            if np.shape(exog)[-1:] != beta.shape:
                raise InputError(
                    f"exog has shape {np.shape(exog)}, and the design has {len(beta)} columns. "
                    "To predict from a DataFrame of variables, use the results' predict()."
                )
            return np.asarray(exog @ beta)
        problem = self._problem
        mean = prediction.raw_columns(problem, beta).to_array()
        if problem.variant.unit_effects:
            free = Jet.variables(problem.split(self.data.read(params))[1])
            theta = values(problem.dependence.theta(free))
            mean += prediction.split_residuals(problem, theta, beta).effects
        return self._by_row(mean).to_numpy()

    def simulate(
        self, params: ArrayLike, rng: Any = None, innovations: simulation.Sampler | None = None
    ) -> pd.Series:
        """Draw a response from the model, starting in its stationary distribution.

        Unit effects, and a first period that is conditioned on, are taken from the data.

        Parameters
        ----------
        params : array_like
            beta, the free dependence parameters, sigma2.
        rng : int or numpy.random.Generator, optional
            The source of randomness.
        innovations : callable, optional
            ``innovations(rng, size)`` returns independent draws with mean 0 and variance 1, which
            are scaled to sigma2. Gaussian by default.

        Returns
        -------
        Series
            Simulated values in the caller's rows; NaN where a row is not an observation.
        """
        if not (innovations is None or callable(innovations)):
            raise InputError(
                f"innovations={innovations!r} is not a function. Pass one like "
                "lambda rng, size: rng.exponential(size=size) - 1."
            )
        checked, generator = self.data.read(params), np.random.default_rng(rng)
        cells = simulation.simulate(self._problem, checked, generator, innovations)
        return self._by_row(cells, f"simulated {self.endog_names}")

    def fit(
        self,
        cov_type: str = "plugin",
        cov_kwds: Mapping[str, Any] | None = None,
        start_params: ArrayLike | None = None,
        maxiter: int = 200,
        disp: bool = False,
        **unknown: Any,
    ) -> STQMLEResultsWrapper:
        """Maximise the exact quasi likelihood.

        Parameters
        ----------
        cov_type : {"plugin", "sandwich", "subsample", "cluster"}
            "plugin" trusts the error model. "sandwich" allows any innovation distribution, and
            "subsample" uses spatial blocks; both change only the dependence parameters' errors.
            "cluster" allows any correlation within a period, for the coefficients too.
        cov_kwds : dict, optional
            The arguments of `STQMLEResults.subsample`, or the ``seed`` of the sandwich's probes.
        start_params : array_like, optional
            All the parameters, or the free dependence parameters, which alone are used.
        maxiter : int
            The most Newton steps in one search.
        disp : bool
            Show progress. A fit may be interrupted, and the model fitted again.

        Returns
        -------
        STQMLEResults

        Warns
        -----
        stqmle.FitWarning
            If the fit does not converge, or ends on the boundary of the stationary region.
        """
        check_keywords("fit", unknown, ("cov_type", "cov_kwds", "start_params", "maxiter", "disp"))
        problem, start = self._problem, None
        check_cov_type(problem, cov_type, cov_kwds)
        if not isinstance(maxiter, int | np.integer) or maxiter < 0:
            raise InputError(f"maxiter={maxiter!r} is not valid; use a whole number, 0 or more.")
        if start_params is not None:
            start = self.data.read_start(start_params)
        shown = "{desc}: {n} steps and factorisations [{elapsed}]"
        with tqdm(desc="Fitting", disable=not disp, bar_format=shown) as bar:
            estimate = problem.fit(start, maxiter, bar.update)
        results = STQMLEResults._from_estimate(self, estimate, cov_type, cov_kwds)
        for message in results._fit_warnings():
            warn(message, FitWarning)
        return STQMLEResultsWrapper(results)


qmle = STQMLE.from_formula
