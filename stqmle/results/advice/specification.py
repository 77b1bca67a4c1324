"""The table of specification tests: LM tests and Pesaran's CD, on least squares residuals.

The model's formula is fitted again without any dependence, and `stqmle.inference.specification`
computes the statistics. They are kept in the results' memo, so they outlive the data.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from stqmle.core.estimation import estimate
from stqmle.design.terms import Gaps
from stqmle.errors import ModelError, quietly
from stqmle.inference import prediction
from stqmle.inference.fit import Fit, raw_columns
from stqmle.inference.specification import LeastSquares, lm_tests, pesaran_cd
from stqmle.results.model_data import build_problem
from stqmle.results.state import State

_TESTS = ("LM error", "LM lag", "robust LM error", "robust LM lag", "Pesaran CD")


def specification_tests(state: State) -> pd.DataFrame:
    """Test the least squares residuals of this model's formula for spatial dependence.

    The tests use the model's formula, effects and transformed W, whatever its ``dependence``,
    ``spatial_lag``, ``variance`` and ``initial``; random effects are taken as fixed. They say what
    least squares leaves out; for what this fit leaves out, see ``diagnostics``.

    Returns
    -------
    DataFrame
        Columns ``statistic``, ``df`` and ``pvalue``. ``LM error`` and ``LM lag`` test for spatial
        errors and for a spatial lag of the response, and each ``robust`` form allows for a little
        of the other; all are chi-squared. ``Pesaran CD`` tests for correlation between any units,
        without W. It is standard normal and two-sided, so it has no ``df``.

    Notes
    -----
    All assume errors that are independent over time, and the LM tests a constant variance. Serial
    correlation makes them reject too often, as do very few periods for CD.

    With unit effects the LM tests allow for the period that each unit's mean uses up: they are
    (T - 1) / T times the statistics of demeaned data, for T periods.

    The robust forms are NaN if the lag of the fitted mean is
    among the regressors, as with a common trend and a row-standardised W, for a lag and an error
    process then look the same. CD is NaN for a cross-section, and with time effects, which make
    the residuals of a period sum to zero and so correlate them.

    With missing data, the LM tests use the observed values; where a gap's regressors are unknown,
    its unit's average fitted value enters its neighbours' lags. CD correlates each pair over the
    periods that both have, while N^2 T is at most 1e9. Beyond that each unit is standardised over
    all its own periods, which gives the same null distribution, and the same value without gaps.

    References
    ----------
    - Anselin, L., Bera, A. K., Florax, R. and Yoon, M. J. (1996). Simple diagnostic tests for
      spatial dependence. *Regional Science and Urban Economics*, 26, 77-104.
    - Pesaran, M. H. (2004). General diagnostic tests for cross section dependence in panels.
      Cambridge Working Papers in Economics 0435.

    Examples
    --------
    Is the yearly growth of income correlated between neighbouring US states?

    >>> import stqmle
    >>> income = stqmle.datasets.load_us_income().query("year >= 2000")
    >>> W = stqmle.datasets.load_us_contiguity()
    >>> income["growth"] = 100 * income.groupby("state")["income"].pct_change()
    >>> model = stqmle.qmle(
    ...     "growth ~ lon + lat", income.dropna(), time="year", unit="state", W=W, dependence="none"
    ... )
    >>> model.fit().specification_tests().round(2)
                     statistic   df  pvalue
    LM error            565.70  1.0    0.00
    LM lag              423.26  1.0    0.00
    robust LM error     142.47  1.0    0.00
    robust LM lag         0.02  1.0    0.88
    Pesaran CD           79.16  NaN    0.00
    """
    statistics = state.remember("specification_tests", lambda: _statistics(state))
    pvalues = [*stats.chi2.sf(statistics[:4], 1), 2 * stats.norm.sf(abs(statistics[4]))]
    columns = {"statistic": statistics, "df": [1, 1, 1, 1, np.nan], "pvalue": pvalues}
    return pd.DataFrame(columns, list(_TESTS))


def _statistics(state: State) -> list[float]:
    """Refit by least squares and return the five statistics, or raise if they do not apply."""
    data = state.data
    gaps = state.fit.problem.gaps  # first: this refuses a source that has changed since the fit
    if not data.has_links:
        raise ModelError(
            "specification_tests needs a W, and no unit of this model has a neighbour. Build the "
            "model with W=, or with coords= on a lattice."
        )
    centred = data.structure.time_effects
    if data.panel.unit_weights is not None or (centred and data.facts["gaps"]):
        raise ModelError(
            "specification_tests is not built for weights=, or for time effects with gaps. Test a "
            "fit without those, or compare fits with compare_lr_test."
        )
    if data.structure.unit_effects.per_unit and (never := gaps.n_units - len(gaps.units_seen())):
        raise ModelError(
            f"specification_tests takes random effects as fixed, and {never:,} units have no "
            "observation to fix theirs. Test a fit with unobserved='drop'."
        )
    plain: Any = {"dependence": "none", "variance": "constant", "initial": "stationary"}
    within = bool(data.structure.unit_effects.per_unit)  # contrasts are free of random effects too
    structure = data.structure.with_options(**plain, spatial_lag=False, unit_effects=within)
    try:
        with quietly():  # the model has given its warnings already
            problem = build_problem(data.panel, structure)
    except ModelError as error:  # whose remedies are for options that the user did not choose
        is_random = data.structure.unit_effects.blocks
        fixed = ", with the random effects taken as fixed" if is_random else ""
        raise ModelError(
            f"specification_tests fits this formula by least squares{fixed}, and that model is "
            f"refused. {str(error).split('. ')[0]}. Test a fit with fewer regressors."
        ) from error
    fit, terms = Fit(problem, *estimate(problem, None, 1)), data.panel.terms
    levels = prediction.split_residuals(problem, fit.point, fit.beta).levels if centred else None
    fitted = LeastSquares(
        fit.errors,
        prediction.with_levels(raw_columns(problem, fit.beta), levels),
        fit.standardised.times_matrix(np.eye(problem.n_beta + 1)[:, :-1]),
        Gaps(terms.unknown, terms.n_units, terms.n_periods),
        bool(problem.structure.unit_effects.periods_lost),
        problem.nobs,
        centred,
    )
    cd = np.nan if centred else pesaran_cd(fitted.residual)
    return [*lm_tests(fitted, problem.W.matrix), cd]
