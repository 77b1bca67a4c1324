"""`STQMLEResults`, and the wrapper that labels its arrays."""

from __future__ import annotations

from typing import Any, ClassVar

import pandas as pd
from statsmodels.base import wrapper

from stqmle.inference.checks import error_model as checks
from stqmle.output import drawing
from stqmle.results import summary
from stqmle.results.advice.diagnostics import Diagnostics
from stqmle.results.base import fields
from stqmle.results.covariances import cov_types
from stqmle.results.plots import Plots


class STQMLEResults(Plots):
    """The results of `STQMLE.fit`.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        beta under patsy's names, then the free ones of lambda, gamma and rho, then sigma2.
    sigma2 : float
        The innovation variance, with `nobs` as its divisor.
    nobs : int
        The observations that the likelihood covers; with unit effects, the within contrasts.
    df_model, df_resid : int
        The regressors other than a constant, and `nobs` less all regressors.
    converged, on_boundary : bool
        Whether the search converged, and whether it ended at the edge of the stationary region.
    backend : str
        How the log-determinants were computed.
    """

    def get_robustcov_results(self, cov_type: str, **cov_kwds: Any) -> STQMLEResultsWrapper:
        """Return the same estimates with another `cov_type`, without fitting again."""
        cov_types.check_cov_type(self.model._problem, cov_type, cov_kwds)
        results = self._from_estimate(self.model, self._estimate, cov_type, cov_kwds)
        return STQMLEResultsWrapper(results)

    def subsample(
        self,
        block_size: int | None = None,
        overlap: bool = False,
        blocks: Any = None,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> cov_types.Subsample:
        """Estimate the dependence parameters in spatial blocks.

        With no choice of blocks, this returns those behind ``cov_type="subsample"``, if any.

        Parameters
        ----------
        block_size : int, optional
            About how many units a block holds: ``4 sqrt(N)`` by default, and at most 400. Blocks
            are tiles if there are coordinates, and connected pieces of W if not.
        overlap : bool
            Use about four times as many blocks, overlapping by half.
        blocks : str, Series or dict, optional
            Blocks of your own: a column of the data, or labels by unit.
        n_jobs : int, optional
            As in joblib. The result does not depend on it.
        progress : bool
            Show a progress bar.

        Returns
        -------
        Subsample
            The covariance, and each block's estimates and status.
        """

        def compute() -> dict[str, Any]:
            choice = block_size, overlap, blocks, n_jobs, progress
            fits = cov_types.fit_blocks(self.model.panel, self._fit, *choice)
            return cov_types.Subsample.from_fits(*fits).to_plain()

        chosen = block_size is not None or overlap or blocks is not None
        plain = compute() if chosen else self._remember("subsample", compute)
        return cov_types.Subsample.from_plain(plain)

    def cov_theta_subsample(self, *args: Any, **kwargs: Any) -> pd.DataFrame:
        """Return the 3 x 3 covariance of lambda, gamma and rho from spatial blocks.

        The arguments are those of `subsample`, and all are optional.
        """
        cov_types.check_cov_kwds("subsample", kwargs)
        return self.subsample(*args, **kwargs).cov.iloc[:3, :3]

    def _checks(self) -> checks.Checks:
        return checks.Checks(
            **self._remember("checks", lambda: fields(checks.run_checks(self._fit)))
        )

    def _advice(self) -> list[str]:
        return checks.advice(self._checks(), self.model.options, self.cov_type)

    def diagnostics(self) -> Diagnostics:
        """Check the error model against the data.

        Returns
        -------
        Diagnostics
            The figures, and a note for each that is badly off.
        """
        distance = self._remember("distance", lambda: checks.boundary_distance(self._fit, True))
        return Diagnostics(self._checks(), distance, self.model.exog_names, self._advice())

    def plot_diagnostics(self, ax: Any = None) -> Any:
        """Plot the innovations' quantiles, their variance by neighbours, and the SE ratios.

        Parameters
        ----------
        ax : sequence of three matplotlib axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        scale = self._fit.problem.scale[self.model.panel.rows.cell % len(self._fit.problem.scale)]
        innovations = (self.innovations * scale).dropna().to_numpy()
        return drawing.draw_diagnostics(innovations, self.diagnostics(), ax).figure

    def _report(self, yname: Any, xname: Any, title: Any, alpha: float) -> summary.Report:
        warnings = self._fit_warnings() + self._covariance_warnings()
        return summary.report(self, warnings, self._advice(), yname, xname, title, alpha)

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """Summarise the fit, with a note on each diagnostic that is badly off.

        Parameters
        ----------
        yname, xname, title : optional
            Other names for the response, the coefficients and the table.
        alpha : float
            The intervals cover ``1 - alpha``.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, shows as HTML in Jupyter, and has ``as_latex`` and ``as_csv``.
        """
        return summary.Summary(self._report(yname, xname, title, alpha))

    def summary2(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Any:
        """Return `summary` in statsmodels' other form, whose ``tables`` are DataFrames."""
        return summary.Summary2(self._report(yname, xname, title, alpha), float_format)

    def remove_data(self) -> None:
        """Drop the rows and W, keeping the summary, diagnostics, tests and `predict`.

        Unit effects stay, with the units' labels and their regressors' means. The model that was
        fitted is not changed.
        """
        self.diagnostics()
        if self.model.options["unit_effects"]:
            self._effects()
            self._effect_errors()
            self._memo["layout"] = self._layout()
        self.model = self.model._without_data()
        self.__dict__.pop("_fit", None)

    def __repr__(self) -> str:
        return f"<STQMLEResults of {self.model!r}, llf = {self.llf:.3f}; see .summary()>"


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
        found = self._results.cov_params(*args, **kwargs)
        whole = not args and kwargs.keys() <= {"scale"}
        return self.model.data.wrap_output(found, "cov") if whole else found

    def __repr__(self) -> str:
        return repr(self._results)


wrapper.populate_wrapper(STQMLEResultsWrapper, STQMLEResults)
