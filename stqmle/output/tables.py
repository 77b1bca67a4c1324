"""What other packages' tables of several models read from a fit.

Left alone, statsmodels' ``summary_col`` shows no count and stargazer shows ``nobs``, which under
fixed effects counts contrasts. A paper's table gives the observations.
"""

from __future__ import annotations

import contextlib
from typing import Any


def observations(results: Any) -> int:
    """Return `nobs`, and the observations that fixed effects have used up."""
    facts = results.model.data.facts
    if results.model.data.structure.fixed_effects:
        return facts["n_units"] * facts["n_periods"] - facts["gaps"]
    return results.nobs


SUMMARY_COL_ROWS = {"Observations": lambda results: str(observations(results))}


def _for_stargazer(results: Any) -> dict[str, Any]:
    limits = results.conf_int()
    absent = ("r2_adj", "pseudo_r2", "resid_std_err", "f_statistic", "f_p_value")
    return dict.fromkeys(absent) | {
        "dependent_variable": results.model.endog_names,
        "cov_names": results.params.index.to_numpy(),
        "cov_values": results.params,
        "cov_std_err": results.bse,
        "p_values": results.pvalues,
        "conf_int_low_values": limits[0],
        "conf_int_high_values": limits[1],
        "nobs": observations(results),
        "r2": getattr(results, "rsquared", None),
        "degree_freedom": results.df_model,
        "degree_freedom_resid": results.df_resid,
    }


def register_with_stargazer(wrapper: type) -> None:
    """Tell stargazer, if it is installed, how to read labelled results."""
    with contextlib.suppress(ImportError):
        from stargazer.stargazer import RESULTS_CLASSES

        RESULTS_CLASSES[wrapper] = _for_stargazer
