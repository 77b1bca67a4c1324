"""The model that users build and fit: the statsmodels face on a panel and its likelihood.

`qmle`, which is `STQMLE.from_formula`, checks the options into a `Structure`, has `stqmle.panel`
read the data, and keeps both in a `ModelData`. That also holds the `Problem`, the likelihood on
arrays, to which the methods here pass their arguments. `STQMLE.fit` lists the steps of a fit.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModel
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from tqdm import tqdm

from stqmle import panel as panels
from stqmle.core.estimation import estimate
from stqmle.core.structure import OPTIONS, Structure
from stqmle.errors import InputError, StqmleWarning, check_keywords, warn
from stqmle.inference import prediction, simulation
from stqmle.inference.fit import Fit, raw_columns
from stqmle.results import STQMLEResults, STQMLEResultsWrapper, cov_types
from stqmle.results.model_data import ModelData, weighted
from stqmle.results.summary import search_warnings
from stqmle.saving import archive, format1
from stqmle.weights import Weights

_KEYWORDS = (
    *("time", "unit", "coords", "W", "wrap", "missing", "islands", "unobserved", "weights"),
    *OPTIONS,
)


def _reading_options(structure: Structure) -> dict[str, Any]:
    """Return what reading the data must know of the model: which kinds of link it has."""
    temporal = structure.dependence.temporal
    return {"spatial": structure.uses_w, "temporal": temporal, "lag": structure.spatial_lag}


class FitWarning(StqmleWarning, ConvergenceWarning):
    """A fit did not converge, or found dependence so strong that the errors nearly explode.

    Examples
    --------
    >>> import warnings
    >>> warnings.simplefilter("error", stqmle.FitWarning)  # stop a script at a doubtful fit
    """


class STQMLE(LikelihoodModel):
    """Regression with spatio-temporal autoregressive errors, by exact quasi maximum likelihood.

    ::

        y_t = X_t beta + u_t
        u_t = lambda W u_t + gamma u_{t-1} + rho W u_{t-1} + v_t,    v_t iid(0, sigma2 I)

    The parameters are beta, then delta, the free ones of lambda, gamma and rho, phi and sigma2,
    each where the model has it. Most models are built from a formula, with `stqmle.qmle`.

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
    W, wrap, missing, dependence, transform, variance, initial, islands, unobserved
        As in `from_formula`.
    unit_effects, time_effects, spatial_lag, weights
        Likewise; `weights` has a value for each row, or is a Series by unit.

    Attributes
    ----------
    absorbed : list of str
        The regressors left out because fixed unit or time effects already account for them.
    nobs : int
        The number of observations in the likelihood, less those that fixed effects use up.

    References
    ----------
    - Ma, T. F., Wang, F., Zhu, J., Ives, A. R. and Lewińska, K. E. Scalable semiparametric
      spatio-temporal regression for large data analysis.

    Examples
    --------
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
    >>> X = df[["elevation", "lat"]].assign(const=1)
    >>> model = stqmle.STQMLE(df["lst"], X, time=df["year"], coords=df[["x", "y"]])
    >>> model.endog.shape, model.exog.shape, model.weights.n, len(model.panel.layout.units)
    ((3800,), (3800, 3), 200, 200)
    >>> params = model.fit().params
    >>> model.options["dependence"], round(model.loglike(params), 1), model.score(params).shape
    ('full', -4528.4, (7,))
    >>> bool((model.information(params) == -model.hessian(params)).all())
    True
    >>> mean, simulated = model.predict(params), model.simulate(params, rng=0)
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
        unit_effects: bool | str = False,
        time_effects: bool = False,
        spatial_lag: bool = False,
        weights: Any = None,
        islands: str = "keep",
        unobserved: str = "drop",
        **unknown: Any,
    ) -> None:
        # The base constructor is not called: it would make the design dense.
        check_keywords("STQMLE", unknown, _KEYWORDS)
        structure = Structure.from_options(
            dependence=dependence,
            transform=transform,
            variance=variance,
            initial=initial,
            unit_effects=unit_effects,
            time_effects=time_effects,
            spatial_lag=spatial_lag,
        )
        panel = panels.from_arrays(
            endog,
            exog,
            time=time,
            unit=unit,
            coords=coords,
            W=W,
            wrap=wrap,
            missing=missing,
            islands=islands,
            unobserved=unobserved,
            **_reading_options(structure),
        )
        self._take(ModelData.of(weighted(panel, weights), structure))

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
        unit_effects: bool | str = False,
        time_effects: bool = False,
        spatial_lag: bool = False,
        weights: Any = None,
        islands: str = "keep",
        unobserved: str = "drop",
        subset: Any = None,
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
            The column or index level of the periods; None for a cross-section. Dates may be
            uneven, unless the errors depend on both space and time.
        unit : str, optional
            That of the units. Without it, each distinct pair of `coords` is a unit.
        coords : tuple of str, optional
            Two columns: grid indices, projected coordinates, or longitude and latitude.
        W : optional
            ``"rook"`` (the default with `coords`) or ``"queen"``; a `Weights`; a libpysal ``W``
            or ``Graph``; a dict of neighbours; a DataFrame of edges or a labelled square one; or
            the path of a GAL or GWT file. It is joined to the data by label. A model without
            spatial terms needs none.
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
            With "degree" and ``transform="row"``, the variance of a unit's v is sigma2 divided by
            its row sum, so units with more neighbours vary less.
        initial : {"stationary", "conditional"}
            Draw the first period from the stationary distribution, or condition on it.
        unit_effects : {False, True, "random", "spatial"}
            True gives each unit a fixed effect, which absorbs the columns that are constant in
            time. Random effects keep those: they are independent, or follow lambda's process.
        time_effects : bool
            Give each period a fixed effect, which absorbs the columns that depend on it alone.
        spatial_lag : bool
            Add ``delta W y_t`` to the mean. Report `STQMLEResults.impacts`, not the coefficients.
        weights : str, Series or DataArray, optional
            A column that is constant in time, values by unit, or ``"area"``. As in weighted least
            squares, a unit's errors are the model's divided by the root of its weight.
        islands : {"keep", "drop"}
            Whether units without neighbours stay in the model. Under strong spatial dependence a
            few of them can decide a coefficient.
        unobserved : {"drop", "keep"}
            Whether units that have rows but no observation stay in W, as gaps that
            `STQMLEResults.fill_gaps` fills. Leave out the sea of a raster with `subset`.
        subset : array_like, optional
            The rows to use: True or False by row or by unit, as a column's name, an array, a
            Series or a DataArray. As in ``smf.ols``, it may also be labels of the index.
        eval_env : int or patsy.EvalEnvironment
            Where the formula finds names that are not columns; 0 is the caller.

        Returns
        -------
        STQMLE

        Raises
        ------
        stqmle.InputError
            For any input that does not make an identified model. It is a ValueError.

        References
        ----------
        - Ma, T. F., Wang, F., Zhu, J., Ives, A. R. and Lewińska, K. E. Scalable semiparametric
          spatio-temporal regression for large data analysis.
        - Lee, L.-F. and Yu, J. (2010). Estimation of spatial autoregressive panel data models with
          fixed effects. *Journal of Econometrics*, 154, 165-185.

        Examples
        --------
        >>> import stqmle
        >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
        >>> model = stqmle.qmle("lst ~ year + elevation + lat", df, time="year", coords=("x", "y"))
        >>> model.fit().params[["year", "elevation", "lambda", "gamma"]].round(2).to_dict()
        {'year': 0.02, 'elevation': -3.96, 'lambda': 0.03, 'gamma': 0.73}
        """
        check_keywords("qmle", unknown, (*_KEYWORDS, "subset", "eval_env"))
        structure = Structure.from_options(
            dependence=dependence,
            transform=transform,
            variance=variance,
            initial=initial,
            unit_effects=unit_effects,
            time_effects=time_effects,
            spatial_lag=spatial_lag,
        )
        panel = panels.from_formula(
            formula,
            data,
            time=time,
            unit=unit,
            coords=coords,
            W=W,
            wrap=wrap,
            missing=missing,
            islands=islands,
            unobserved=unobserved,
            subset=subset,
            transform=transform,
            **_reading_options(structure),
            eval_env=patsy.EvalEnvironment.capture(eval_env, reference=1),
        )
        model = cls.__new__(cls)
        model._take(ModelData.of(weighted(panel, weights), structure))
        return model

    def _take(self, data: ModelData) -> None:
        """Set the model's attributes from its `data`. Both constructors and loading end here."""
        self.data, self.absorbed, self.formula = data, data.absorbed, data.spec.formula
        self.nobs, self.k_constant = data.facts["nobs"], data.facts["constant"]
        self.df_model, self.df_resid = len(data.kept) - self.k_constant, self.nobs - len(data.kept)
        self._data_attr: list[str] = []
        self._init_keys: list[str] = []

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle in the package's saved format, which later releases can open."""
        return archive.reduce(self)

    def __copy__(self) -> STQMLE:
        """Return a shallow copy. By default `copy` would save and load the whole model."""
        copied = type(self).__new__(type(self))
        copied.__dict__.update(self.__dict__)
        return copied

    def __getstate__(self) -> dict[str, Any]:
        """Return what is saved: the formula, options, description and panel."""
        return self.data.plain()

    def __setstate__(self, saved: dict[str, Any]) -> None:
        """Restore a saved model. Its problem is set up when it is first needed."""
        self._take(ModelData(**format1.model(saved)))

    def __repr__(self) -> str:
        facts = self.data.facts
        name = self.formula or facts["response"]
        return f"<STQMLE {name!r}: N = {facts['n_units']:,}, T = {facts['n_periods']:,}>"

    @property
    def options(self) -> dict[str, Any]:
        """A copy of the options in effect."""
        return self.data.structure.options

    @property
    def panel(self) -> panels.Panel:
        """The data, their labels and W, in the form that the model computes with."""
        return self.data.panel

    @property
    def weights(self) -> Weights:
        """A copy of W before any transform. Pass it as ``W=`` to reuse what is known about it."""
        return self.panel.weights.copy()

    @property
    def endog(self) -> np.ndarray | None:
        """The response, in the rows of the data that were observed."""
        data = self.data
        return data.by_row(data.response()).dropna().to_numpy() if data.has_panel else None

    @property
    def exog(self) -> np.ndarray | None:
        """The design matrix of the observed rows. It is dense, and built anew at each use."""
        if not self.data.has_panel:
            return None
        at = self.data.observed_cells()
        return self.data.design_at(at[at >= 0]).toarray()

    def loglike(self, params: ArrayLike) -> float:
        """Return the exact quasi log-likelihood, with every constant.

        Parameters
        ----------
        params : array_like
            beta, the free dependence parameters, sigma2.

        Returns
        -------
        float
            Minus infinity if the dependence is so strong that the errors would explode.
        """
        return self.data.problem.loglike(self.data.read(params))

    def score(self, params: ArrayLike) -> np.ndarray:
        """Return the gradient of `loglike`."""
        return self.data.problem.derivatives(self.data.read(params), 1)[0]

    def hessian(self, params: ArrayLike) -> np.ndarray:
        """Return the second derivatives of `loglike`."""
        return self.data.problem.derivatives(self.data.read(params), 2)[1]

    def information(self, params: ArrayLike) -> np.ndarray:
        """Return the observed information, which is minus `hessian`."""
        return -self.hessian(params)

    def predict(self, params: ArrayLike, exog: Any = None) -> np.ndarray:
        """Return the regression mean.

        Parameters
        ----------
        params : array_like
            All the parameters, or beta alone for a model without effects or a lag.
        exog : array_like, optional
            Rows of the design matrix; no effects or lag are applied to them. By default, the
            model's own rows with their effects, and NaN where a row is not an observation.

        Returns
        -------
        ndarray
        """
        beta = self.data.read(params, size=len(self.data.kept))
        if exog is not None:
            if np.shape(exog)[-1:] != beta.shape:
                raise InputError(
                    f"exog has shape {np.shape(exog)}, and the design has {len(beta)} columns. "
                    "To predict from a DataFrame of variables, use the results' predict()."
                )
            return np.asarray(exog @ beta)
        problem, structure = self.data.problem, self.data.structure
        if not (structure.unit_effects.per_unit or structure.additions):
            return self.data.by_row(raw_columns(problem, beta).to_array()).to_numpy()
        params = self.data.read(params)
        point = problem.parameters.at(problem.split(params)[1])
        mean = prediction.mean_response(problem, point, problem.coefficients(params))
        return self.data.by_row(mean).to_numpy()

    def simulate(
        self, params: ArrayLike, rng: Any = None, innovations: simulation.Sampler | None = None
    ) -> pd.Series:
        """Draw a response from the model, starting in its stationary distribution.

        Random effects are drawn too. Fixed effects, and a first period that is conditioned on, are
        taken from the data.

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
            Simulated values in the rows of the data; NaN where a row is not an observation.
        """
        if not (innovations is None or callable(innovations)):
            raise InputError(
                f"innovations={innovations!r} is not a function. Pass one like "
                "lambda rng, size: rng.exponential(size=size) - 1."
            )
        checked, generator = self.data.read(params), np.random.default_rng(rng)
        cells = simulation.simulate(self.data.problem, checked, generator, innovations)
        return self.data.by_row(cells, f"simulated {self.endog_names}")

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
            "cluster" allows any correlation within a cluster, for the coefficients too.
        cov_kwds : dict, optional
            For "cluster", ``groups``: ``"period"`` (the default), ``"unit"``, ``"blocks"`` (up to
            30 spatial blocks, or blocks of ``block_size`` units), a column that is constant in
            time, or labels by unit or by row. For "subsample", the arguments of
            `STQMLEResults.subsample`. For "sandwich", the ``seed`` of its random draws.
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
            If the fit does not converge, or ends where the errors are about to explode.
        """
        # 1. Check the arguments, those of the covariance too, before any time is spent.
        check_keywords("fit", unknown, ("cov_type", "cov_kwds", "start_params", "maxiter", "disp"))
        problem = self.data.problem
        cov_estimator = cov_types.prepare(self.panel, problem, cov_type, cov_kwds)
        if not isinstance(maxiter, int | np.integer) or maxiter < 0:
            raise InputError(f"maxiter={maxiter!r} is not valid; use a whole number, 0 or more.")
        start = None if start_params is None else self.data.read_start(start_params)

        # 2. Maximise the likelihood. `estimate` is the paper's algorithm.
        bar_format = "{desc}: {n} steps and factorisations [{elapsed}]"
        with tqdm(desc="Fitting", disable=not disp, bar_format=bar_format) as bar:
            estimates, at_maximum = estimate(problem, start, maxiter, bar.update)
            fit = Fit(problem, estimates, at_maximum)
        del at_maximum  # it may hold a large factorisation

        # 3. Compute the covariance.
        state = cov_types.state_with_covariance(
            self.data, fit, cov_type, cov_estimator, int(maxiter)
        )

        # 4. Warn of a doubtful search, and return the results.
        for message in search_warnings(state):
            warn(message, FitWarning)
        return STQMLEResultsWrapper(STQMLEResults(self, state))


qmle = STQMLE.from_formula
