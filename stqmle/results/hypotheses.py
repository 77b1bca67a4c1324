"""Tests of hypotheses, and tables of estimates.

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
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)
from statsmodels.stats.multitest import multipletests

from stqmle.errors import InputError, ModelError, examples, suggest, warn
from stqmle.results.base import Estimates, check_alpha

_NESTED = {
    "full": ("full", "separable", "additive", "spatial", "temporal", "none"),
    "separable": ("separable", "spatial", "temporal", "none"),
    "additive": ("additive", "spatial", "temporal", "none"),
    "spatial": ("spatial", "none"),
    "temporal": ("temporal", "none"),
    "none": ("none",),
}


def _adjusted(pvalues: np.ndarray, method: str) -> np.ndarray:
    adjusted, known = np.full(len(pvalues), np.nan), np.isfinite(pvalues)
    if not known.any():
        return adjusted
    if method == "fdr_bh":  # statsmodels' routine runs the garbage collector, at 0.1 s a call
        adjusted[known] = stats.false_discovery_control(pvalues[known])
        return adjusted
    try:
        adjusted[known] = multipletests(pvalues[known], method=method)[1]
    except ValueError as error:
        raise InputError(
            f"method={method!r} is not known; use one of statsmodels' multipletests, such as "
            "'fdr_bh', 'fdr_by', 'holm' or 'bonferroni'."
        ) from error
    return adjusted


class Hypotheses(Estimates):
    """The tests of `STQMLEResults`."""

    @property
    def pvalues_fdr(self) -> pd.Series:
        """The p-values of beta, adjusted by Benjamini and Hochberg's procedure."""
        return self.adjust_pvalues()

    def adjust_pvalues(self, method: str = "fdr_bh", subset: Any = None) -> pd.Series:
        """Adjust the p-values of beta for multiple testing.

        Parameters
        ----------
        method : str
            Any method of `statsmodels.stats.multitest.multipletests`.
        subset : str or sequence of str, optional
            The family of tests: terms of the formula, or coefficients. All of beta by default.

        Returns
        -------
        Series
        """
        names = pd.Index(self.model.exog_names)
        at = np.arange(self._k)
        if subset is not None:
            known = {name: [j] for j, name in enumerate(names)} | self._term_columns()
            wanted = [subset] if isinstance(subset, str) else list(subset)
            if unknown := [name for name in wanted if name not in known]:
                raise InputError(
                    f"subset has {examples(unknown)}, which is neither a term nor a coefficient."
                    + suggest(unknown[0], known)
                )
            at = np.unique([j for name in wanted for j in known[name]]).astype(int)
        return pd.Series(_adjusted(self.pvalues[at], method), names[at], name=f"pvalue_{method}")

    def _term_columns(self) -> dict[str, list[int]]:
        """Return the positions in beta of each term that is not wholly absorbed."""
        kept, slices = self.model._kept, self.model._spec.term_slices
        found = {n: np.flatnonzero((kept >= s.start) & (kept < s.stop)) for n, s in slices.items()}
        return {name: columns.tolist() for name, columns in found.items() if len(columns)}

    def _table(
        self, estimate: np.ndarray, se: np.ndarray, index: Any, alpha: float
    ) -> pd.DataFrame:
        check_alpha(alpha)
        reference = stats.t(self.df_resid_inference) if self.use_t else stats.norm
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

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a tidy table of all the parameters.

        Parameters
        ----------
        alpha : float
            The intervals cover ``1 - alpha``.

        Returns
        -------
        DataFrame
            ``coef``, ``std_err``, ``statistic``, ``pvalue``, ``pvalue_fdr`` (for beta),
            ``ci_lower`` and ``ci_upper``.
        """
        index = pd.Index(self.model.data.param_names, name="term")
        table = self._table(self.params, self.bse, index, alpha)
        table["pvalue_fdr"] = np.append(self.pvalues_fdr, [np.nan] * (len(table) - self._k))
        return table

    def group_slopes(
        self, variable: str, by: str | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return each group's own slope from an interaction, such as every region's trend.

        Parameters
        ----------
        variable : str
            The numeric factor, as it is written in the formula.
        by : str, optional
            The categorical factor, if `variable` interacts with more than one.
        alpha : float
            The intervals cover ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each group, with the columns of `summary_frame`. The FDR adjustment is over
            the groups.
        """
        groups, rows = self.model._spec.slope_contrasts(variable, by)
        rows = self._embedded(rows)
        se = np.sqrt(self.cov_params(r_matrix=rows).diagonal())
        table = self._table(rows @ self.params, se, groups, alpha)
        return table.assign(pvalue_fdr=_adjusted(table["pvalue"].to_numpy(), "fdr_bh"))

    def _constraints(self, r_matrix: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return R and q of ``R params = q``; a matrix may leave out the columns after beta."""
        names = self.model.data.param_names
        rows, target = r_matrix if isinstance(r_matrix, tuple) else (r_matrix, None)
        if np.asarray(rows).dtype.kind in "biuf" and np.shape(rows)[-1:] == (self._k,):
            rows = np.pad(np.atleast_2d(rows), ((0, 0), (0, len(names) - self._k)))
            r_matrix = rows if target is None else (rows, target)
        try:
            parsed = patsy.DesignInfo(names).linear_constraint(r_matrix)
        except (patsy.PatsyError, ValueError) as error:
            raise InputError(
                f"The constraint is not understood: {error}\nWrite it with the names of "
                f"res.params ({examples(names)}), or as a matrix with {len(names)} columns."
            ) from error
        return parsed.coefs, parsed.constants

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear constraints one by one, as in statsmodels; ``"lambda = 0"`` works too."""
        return super().t_test(self._constraints(r_matrix), cov_p=cov_p, use_t=use_t)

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

        With clustering over G periods, q constraints are referred to Hotelling's distribution:
        ``F = W (G - q) / (q (G - 1))`` on q and G - q degrees of freedom.

        Raises
        ------
        stqmle.ModelError
            If q is G or more, or a parameter involved has no standard error.
        """
        rows, target = self._constraints(r_matrix)
        if cov_p is not None or invcov is not None or df_constraints is not None:
            return super().wald_test((rows, target), cov_p, invcov, use_f, df_constraints, scalar)
        q, df = int(np.linalg.matrix_rank(rows)), self._covariance.df
        if df is not None and q > df:
            raise ModelError(
                f"A covariance clustered over {df + 1} periods supports at most {df} joint "
                f"restrictions, and this test has {q}. Test fewer, or one at a time with t_test."
            )
        covariance = self.cov_params(r_matrix=rows)
        if np.isnan(covariance).any():
            raise ModelError(
                "The test involves a parameter without a standard error. Leave it out."
            )
        # Constraints on very different scales would otherwise pass for a loss of rank.
        se = np.sqrt(covariance.diagonal())[:, None] + 1e-300
        roots, axes = np.linalg.eigh(covariance / se / se.T)
        if roots[-q] < 1e-14:
            raise ModelError(
                "The covariance of these constraints is singular. Test fewer, or centre the "
                "variables that they involve."
            )
        along = axes[:, -q:].T @ ((rows @ self.params[:, None] - target) / se)
        wald: Any = along.T @ (along / roots[-q:, None])
        wald = wald.item() if scalar else wald
        if not (self.use_t if use_f is None else use_f):
            return ContrastResults(
                chi2=wald, df_denom=q, statistic=wald, distribution="chi2", distargs=(q,)
            )
        if df is None:
            return ContrastResults(F=wald / q, df_denom=self.df_resid, df_num=q)
        return ContrastResults(F=wald * (df + 1 - q) / (q * df), df_denom=df + 1 - q, df_num=q)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the formula jointly, as in statsmodels.

        A term that `wald_test` refuses gets NaN, and a warning.
        """
        identity, terms = np.eye(len(self.params)), self._term_columns()
        tests: list[tuple[str, Any]]
        tests = [(n, identity[at]) for n, at in terms.items() if len(at) > 1 or not skip_single]
        for part in combine_terms or ():
            if not (columns := [j for name, at in terms.items() if part in name for j in at]):
                raise InputError(
                    f"combine_terms has {part!r}, which is in none of {examples(terms)}."
                )
            tests.append((part, identity[columns]))
        tests += [(name, self._constraints(each)) for name, each in extra_constraints or ()]
        rows = []
        for name, constraint in tests:
            count = np.linalg.matrix_rank(self._constraints(constraint)[0])
            try:
                test = self.wald_test(constraint)
                rows.append([test.statistic, float(test.pvalue), count, test.df_denom])
            except ModelError as error:
                warn(f"{name!r} is not tested. {error}")
                rows.append([np.nan, np.nan, count, np.nan])
        names = ["statistic", "pvalue", "df_constraint", "df_denom"]
        table = pd.DataFrame(rows, [name for name, _ in tests], names)
        table = table if self.use_t else table.drop(columns="df_denom")
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare all pairs of levels of a categorical term, as in statsmodels."""
        spec = self.model._spec
        levels, coding = spec.levels(term_name)
        if factor_labels is not None and len(factor_labels) != len(levels):
            raise InputError(f"factor_labels must name all {len(levels)} levels of {term_name!r}.")
        levels = list(levels if factor_labels is None else factor_labels)
        first, second = np.triu_indices(len(levels), 1)
        rows = np.zeros((len(first), len(spec.names)))
        rows[:, spec.term_slices[term_name]] = coding[second] - coding[first]
        rows = self._embedded(rows)
        labels = [f"{levels[j]}-{levels[i]}" for i, j in zip(first, second, strict=True)]
        frame = t_test_multi(self, rows, method=method, alpha=alpha, contrast_names=labels)
        return MultiCompResult(
            result_frame=frame,
            contrasts=rows,
            term=term_name,
            contrast_labels=labels,
            term_encoding_matrix=coding,
        )

    def compare_lr_test(self, restricted: Any) -> tuple[float, float, int]:
        """Test a restricted fit of the same data against this one by the likelihood ratio.

        The test trusts the error model, whatever `cov_type` is. That the regressors are nested is
        the caller's to ensure.

        Parameters
        ----------
        restricted : STQMLEResults
            A fit with fewer regressors, a more restricted `dependence`, or both.

        Returns
        -------
        lr_stat, p_value, df_diff
            As in statsmodels.
        """
        other = getattr(restricted, "_results", restricted)
        if not isinstance(other, Estimates):
            raise InputError("restricted must be a stqmle fit; dependence='none' is least squares.")
        _check_nested(self, other)
        statistic, df = 2 * (self.llf - other.llf), len(self.params) - len(other.params)
        if df <= 0 or statistic < -1e-6:
            raise ModelError(
                f"restricted is not nested in this fit: it has {len(other.params)} parameters and "
                f"llf {other.llf:.4f}, against {len(self.params)} and {self.llf:.4f}. Call "
                "compare_lr_test on the larger model."
            )
        if self.cov_type != "plugin":
            warn("The likelihood ratio test ignores cov_type; wald_test uses it.")
        return max(statistic, 0.0), float(stats.chi2.sf(statistic, df)), df


def _check_nested(larger: Estimates, smaller: Estimates) -> None:
    ours, theirs = (each.model.options | each.model._facts for each in (larger, smaller))
    same = ["initial", "unit_effects", "variance", "nobs"]
    differ = [name for name in same if ours[name] != theirs[name]]
    checksums = {"the response": "response_checksum"}
    if theirs["dependence"] not in ("temporal", "none") or theirs["variance"] == "degree":
        checksums["W"] = "weights_checksum"
    differ += [
        n for n, key in checksums.items() if not np.allclose(ours[key], theirs[key], 1e-10, 0)
    ]
    if differ:
        raise ModelError(
            f"The fits differ in {', '.join(differ)}, so they are not nested. Fit both to the same "
            "rows, with the same options but for the formula and dependence."
        )
    if theirs["dependence"] not in _NESTED[ours["dependence"]]:
        raise ModelError(
            f"dependence={theirs['dependence']!r} is not nested in {ours['dependence']!r}. Call "
            "compare_lr_test on the larger model, or compare the two by aic."
        )
