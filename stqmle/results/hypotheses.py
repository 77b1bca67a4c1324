"""Tables of estimates, and tests of functions of the parameters: Wald tests, slopes and impacts.

All of it comes from the estimates and their covariance in a `State`, whose first k parameters are
the regression coefficients. The reference is normal, or t(G - 1) with G clusters. Functions with
examples are methods of `STQMLEResults`.

Constraints are always parsed by patsy, whatever engine statsmodels is set to, as the names are
patsy's.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import stats
from statsmodels.stats.contrast import (
    ContrastResults,
    WaldTestResults,
)

from stqmle.errors import InputError, ModelError, examples, suggest, warn
from stqmle.inference.prediction import impact_multipliers
from stqmle.output.significance import adjusted, check_alpha
from stqmle.results.state import State


def adjust_pvalues(state: State, method: str = "fdr_bh", subset: Any = None) -> pd.Series:
    """Adjust the coefficients' p-values for multiple testing.

    Parameters
    ----------
    method : str
        Any method of `statsmodels.stats.multitest.multipletests`.
    subset : str or sequence of str, optional
        The family of tests: terms of the formula, or coefficients. By default, every coefficient.

    Returns
    -------
    Series

    References
    ----------
    - Benjamini, Y. and Hochberg, Y. (1995). Controlling the false discovery rate: a practical and
      powerful approach to multiple testing. *Journal of the Royal Statistical Society B*, 57,
      289-300.

    Examples
    --------
    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=3)
    >>> formula = "lst ~ year * C(ecoregion) + elevation + lat"
    >>> model = stqmle.qmle(formula, df, time="year", coords=("x", "y"))
    >>> fit = model.fit()
    >>> fit.adjust_pvalues("holm", subset="year:C(ecoregion)").round(3)
    year:C(ecoregion)[T.2]    0.057
    year:C(ecoregion)[T.3]    0.057
    Name: pvalue_holm, dtype: float64
    """
    names = pd.Index(state.data.xnames)
    family = np.arange(state.k)
    if subset is not None:
        known = {name: [j] for j, name in enumerate(names)} | _term_columns(state)
        wanted = [subset] if isinstance(subset, str) else list(subset)
        if unknown := [name for name in wanted if name not in known]:
            raise InputError(
                f"subset has {examples(unknown)}, which is neither a term nor a coefficient."
                + suggest(unknown[0], known)
            )
        family = np.unique([j for name in wanted for j in known[name]]).astype(int)
    return pd.Series(
        adjusted(_all_parameters(state, 0.05)["pvalue"].to_numpy()[family], method),
        names[family],
        name=f"pvalue_{method}",
    )


def _term_columns(state: State) -> dict[str, list[int]]:
    """Return the positions in beta of each term that is not wholly absorbed."""
    kept, slices = state.data.kept, state.data.spec.term_slices
    positions = {n: np.flatnonzero((kept >= s.start) & (kept < s.stop)) for n, s in slices.items()}
    return {name: columns.tolist() for name, columns in positions.items() if len(columns)}


def tidy_table(
    state: State, estimate: np.ndarray, se: np.ndarray, index: Any, alpha: float
) -> pd.DataFrame:
    """Return the columns of `summary_frame` for some estimates, but for the FDR adjustment."""
    check_alpha(alpha)
    reference = stats.t(state.covariance.df) if state.covariance.df else stats.norm
    half = reference.isf(alpha / 2) * se
    columns = {
        "coef": estimate,
        "std_err": se,
        "statistic": estimate / se,
        "pvalue": 2 * reference.sf(np.abs(estimate / se)),
        "pvalue_fdr": np.nan,
        "ci_lower": estimate - half,
        "ci_upper": estimate + half,
    }
    return pd.DataFrame(columns, index)


def summary_frame(state: State, alpha: float = 0.05) -> pd.DataFrame:
    """Return a tidy table of all the parameters.

    Parameters
    ----------
    alpha : float
        The intervals cover ``1 - alpha``.

    Returns
    -------
    DataFrame
        ``coef``, ``std_err``, ``statistic``, ``pvalue``, ``pvalue_fdr`` (the regression
        coefficients' p-values, adjusted for the false discovery rate), ``ci_lower`` and
        ``ci_upper``.

    Examples
    --------
    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
    >>> model = stqmle.qmle("lst ~ year + elevation + lat", df, time="year", coords=("x", "y"))
    >>> fit = model.fit()
    >>> fit.summary_frame()[["coef", "std_err", "ci_lower", "ci_upper"]].round(2)
               coef  std_err  ci_lower  ci_upper
    term
    Intercept -6.39    14.00    -33.82     21.05
    year       0.02     0.01      0.01      0.04
    elevation -3.96     0.06     -4.08     -3.84
    lat       -0.80     0.01     -0.82     -0.79
    lambda     0.03     0.01      0.02      0.04
    gamma      0.73     0.01      0.71      0.75
    rho       -0.02     0.01     -0.03     -0.01
    sigma2     0.61     0.01      0.58      0.63
    """
    table = _all_parameters(state, alpha)
    table["pvalue_fdr"] = np.append(adjust_pvalues(state), [np.nan] * (len(table) - state.k))
    return table


def _all_parameters(state: State, alpha: float) -> pd.DataFrame:
    """Return the `tidy_table` of every parameter, with intervals that cover ``1 - alpha``."""
    index = pd.Index(state.data.param_names, name="term")
    return tidy_table(
        state, state.params, np.sqrt(state.covariance.matrix.diagonal()), index, alpha
    )


def group_slopes(
    state: State, variable: str, by: str | None = None, alpha: float = 0.05
) -> pd.DataFrame:
    """Return each group's own slope from an interaction, such as every region's trend.

    Parameters
    ----------
    variable : str
        The numeric variable, as it is written in the formula.
    by : str, optional
        The categorical variable, if `variable` interacts with more than one.
    alpha : float
        The intervals cover ``1 - alpha``.

    Returns
    -------
    DataFrame
        A row for each group, with the columns of `summary_frame`. ``pvalue_fdr`` controls the
        false discovery rate among the groups.

    References
    ----------
    - Benjamini, Y. and Hochberg, Y. (1995). Controlling the false discovery rate: a practical and
      powerful approach to multiple testing. *Journal of the Royal Statistical Society B*, 57,
      289-300.

    Examples
    --------
    Each simulated region's warming, in degrees C a year:

    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=3)
    >>> formula = "lst ~ year * C(ecoregion) + elevation + lat"
    >>> model = stqmle.qmle(formula, df, time="year", coords=("x", "y"))
    >>> fit = model.fit()
    >>> fit.group_slopes("year")[["coef", "std_err", "pvalue_fdr"]].round(3)
                coef  std_err  pvalue_fdr
    ecoregion
    1          0.016    0.009       0.067
    2          0.052    0.014       0.001
    3          0.054    0.016       0.001
    """
    groups, rows = state.data.spec.slope_contrasts(variable, by)
    rows = state.data.embed(rows)
    se = np.sqrt(state.covariance_of(rows).diagonal())
    table = tidy_table(state, rows @ state.params, se, groups, alpha)
    return table.assign(pvalue_fdr=adjusted(table["pvalue"].to_numpy(), "fdr_bh"))


def constraints(state: State, r_matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return R and q of ``R params = q``; a matrix may leave out the columns after beta."""
    names = state.data.param_names
    rows, target = r_matrix if isinstance(r_matrix, tuple) else (r_matrix, None)
    if np.asarray(rows).dtype.kind in "biuf" and np.shape(rows)[-1:] == (state.k,):
        rows = np.pad(np.atleast_2d(rows), ((0, 0), (0, len(names) - state.k)))
        r_matrix = rows if target is None else (rows, target)
    try:
        parsed = patsy.DesignInfo(names).linear_constraint(r_matrix)
    except (patsy.PatsyError, ValueError) as error:
        raise InputError(
            f"The constraint is not understood: {error}\nWrite it with the names of "
            f"res.params ({examples(names)}), or as a matrix with {len(names)} columns."
        ) from error
    return parsed.coefs, parsed.constants


def joint_test(
    state: State, r_matrix: Any, use_f: bool | None = None, scalar: bool = True
) -> ContrastResults:
    """Return the Wald test of ``R params = q``, for `STQMLEResults.wald_test`.

    The statistic is ``d' V^+ d``, with ``d = R params - q`` and V its covariance, so redundant
    constraints do no harm. It is chi-squared, or with G clusters Hotelling's F.
    """
    rows, target = constraints(state, r_matrix)
    q, df = int(np.linalg.matrix_rank(rows)), state.covariance.df
    if df is not None and q > df and (clusters := state.clusters):
        raise ModelError(
            f"A covariance clustered over {df + 1} {clusters.noun}s supports at most {df} "
            f"joint restrictions, and this test has {q}. Test fewer, or one at a time "
            "with t_test."
        )
    covariance = state.covariance_of(rows)
    if np.isnan(covariance).any():
        raise ModelError("The test involves a parameter without a standard error. Leave it out.")
    # Constraints on very different scales would otherwise pass for a loss of rank.
    se = np.sqrt(covariance.diagonal())[:, None] + 1e-300
    roots, axes = np.linalg.eigh(covariance / se / se.T)
    if roots[-q] < 1e-14:
        raise ModelError(
            "The covariance of these constraints is singular. Test fewer, or centre the "
            "variables that they involve."
        )
    along = axes[:, -q:].T @ ((rows @ state.params[:, None] - target) / se)
    wald: Any = along.T @ (along / roots[-q:, None])
    wald = wald.item() if scalar else wald
    if not (state.covariance.df if use_f is None else use_f):
        return ContrastResults(
            chi2=wald, df_denom=q, statistic=wald, distribution="chi2", distargs=(q,)
        )
    if df is None:
        return ContrastResults(F=wald / q, df_denom=state.nobs - state.k, df_num=q)
    return ContrastResults(F=wald * (df + 1 - q) / (q * df), df_denom=df + 1 - q, df_num=q)


def wald_test_terms(
    state: State,
    skip_single: bool = False,
    extra_constraints: Sequence[tuple[str, Any]] | None = None,
    combine_terms: Sequence[str] | None = None,
    scalar: bool = True,
) -> WaldTestResults:
    """Test each term of the formula jointly, as in statsmodels.

    A term that `wald_test` refuses gets NaN, and a warning.

    Examples
    --------
    The row of the interaction asks whether the regions share one trend:

    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=3)
    >>> formula = "lst ~ year * C(ecoregion) + elevation + lat"
    >>> model = stqmle.qmle(formula, df, time="year", coords=("x", "y"))
    >>> fit = model.fit()
    >>> fit.wald_test_terms().table["pvalue"].astype(float).round(3)
    Intercept            0.555
    C(ecoregion)         0.020
    year                 0.067
    year:C(ecoregion)    0.026
    elevation            0.000
    lat                  0.000
    Name: pvalue, dtype: float64
    """
    identity, terms = np.eye(len(state.params)), _term_columns(state)
    tests: list[tuple[str, Any]]
    tests = [(n, identity[at]) for n, at in terms.items() if len(at) > 1 or not skip_single]
    for part in combine_terms or ():
        if not (columns := [j for name, at in terms.items() if part in name for j in at]):
            raise InputError(f"combine_terms has {part!r}, which is in none of {examples(terms)}.")
        tests.append((part, identity[columns]))
    tests += [(name, constraints(state, each)) for name, each in extra_constraints or ()]
    rows = []
    for name, constraint in tests:
        count = np.linalg.matrix_rank(constraints(state, constraint)[0])
        try:
            test = joint_test(state, constraint)
            rows.append([test.statistic, float(test.pvalue), count, test.df_denom])
        except ModelError as error:
            warn(f"{name!r} is not tested. {error}")
            rows.append([np.nan, np.nan, count, np.nan])
    names = ["statistic", "pvalue", "df_constraint", "df_denom"]
    table = pd.DataFrame(rows, [name for name, _ in tests], names)
    table = table if state.covariance.df else table.drop(columns="df_denom")
    return WaldTestResults(None, "F" if state.covariance.df else "chi2", None, table=table)


def pairwise_contrasts(
    state: State, term_name: str, factor_labels: Sequence[str] | None
) -> dict[str, Any]:
    """Return the contrasts of all pairs of a term's levels, as `MultiCompResult` names them."""
    spec = state.data.spec
    levels, coding = spec.levels(term_name)
    term_name = spec.main_effect(term_name)
    if factor_labels is not None and len(factor_labels) != len(levels):
        raise InputError(f"factor_labels must name all {len(levels)} levels of {term_name!r}.")
    levels = list(levels if factor_labels is None else factor_labels)
    first, second = np.triu_indices(len(levels), 1)
    rows = np.zeros((len(first), len(spec.names)))
    rows[:, spec.term_slices[term_name]] = coding[second] - coding[first]
    rows = state.data.embed(rows)
    labels = [f"{levels[j]}-{levels[i]}" for i, j in zip(first, second, strict=True)]
    return {
        "contrasts": rows,
        "term": term_name,
        "contrast_labels": labels,
        "term_encoding_matrix": coding,
    }


def kept_multipliers(state: State) -> np.ndarray:
    """Return the factors that turn coefficients into impacts, and their derivatives in delta.

    They need W, so they are remembered, and `impacts` then works without the data.
    """
    return state.remember("multipliers", lambda: impact_multipliers(state.fit))


def impacts(state: State) -> pd.DataFrame:
    """Return each regressor's direct, indirect and total impact on the response.

    With a spatial lag a coefficient is not a marginal effect, as a change spreads to the
    neighbours and comes back. Raising the regressor by one in every unit changes a unit's response
    by the *total* on average; the *direct* part is due to its own regressor, and the *indirect* to
    the others'. ``splag(x)`` counts towards x. Standard errors are by the delta method, under the
    fit's `cov_type`.

    Returns
    -------
    DataFrame
        A row for each regressor but the intercept, with ``direct``, ``indirect``, ``total``, and
        the ``_se`` and ``_pvalue`` of each.

    References
    ----------
    - LeSage, J. and Pace, R. K. (2009). *Introduction to Spatial Econometrics*. Chapman & Hall/CRC.

    Examples
    --------
    Simulate a response with a slope of -2 and delta = 0.5, whose total impact is -2 / (1 - 0.5):

    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
    >>> options = {"time": "year", "coords": ("x", "y"), "dependence": "none"}
    >>> options |= {"transform": "row", "spatial_lag": True}
    >>> model = stqmle.qmle("lst ~ elevation", df, **options)
    >>> df["response"] = model.simulate([10, -2, 0.5, 1], rng=0)  # intercept, slope, delta, sigma2
    >>> fit = stqmle.qmle("response ~ elevation", df, **options).fit()
    >>> fit.impacts()[["direct", "indirect", "total", "total_se"]].round(2)
               direct  indirect  total  total_se
    term
    elevation   -2.15     -1.79  -3.94      0.04
    """
    data, (level, slope) = state.data, kept_multipliers(state)
    lagged = data.spec.lagged_columns()
    pairs: dict[str, np.ndarray] = {}
    for j, name in enumerate(data.xnames):
        if name not in ("Intercept", "const"):
            pick = pairs.setdefault(lagged.get(name, name), np.zeros((2, len(state.params))))
            pick[int(name in lagged), j] = 1.0
    picks = np.array([*pairs.values()]).reshape(len(pairs), 2, len(state.params))
    by_delta = np.array(data.param_names) == "delta" if data.structure.spatial_lag else 0.0
    columns: dict[str, pd.Series] = {}
    for kind, mix in {"direct": [1, 0], "indirect": [-1, 1], "total": [0, 1]}.items():
        linear = np.einsum("a,iap->ip", mix @ level, picks)
        gradient = linear + (picks @ state.params @ (mix @ slope))[:, None] * by_delta
        se = np.sqrt(state.covariance_of(gradient).diagonal())
        with np.errstate(invalid="ignore"):  # an impact that is zero by construction has no test
            table = tidy_table(state, linear @ state.params, se, list(pairs), 0.05)
        names = {"coef": kind, "std_err": f"{kind}_se", "pvalue": f"{kind}_pvalue"}
        columns |= {new: table[old] for old, new in names.items()}
    return pd.DataFrame(columns).rename_axis("term")
