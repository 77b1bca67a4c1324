"""What a change in a regressor does to a unit itself, and to all the others."""

from __future__ import annotations

import numpy as np
import pandas as pd

from stqmle.inference.reduced_form import multipliers
from stqmle.results.hypotheses import tidy_table
from stqmle.results.state import State


def kept_multipliers(state: State) -> np.ndarray:
    """Return the multipliers of the impacts, which outlive the data once they are computed."""
    return state.remember("multipliers", lambda: multipliers(state.fit))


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
            own = pairs.setdefault(lagged.get(name, name), np.zeros((2, len(state.params))))
            own[int(name in lagged), j] = 1.0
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
