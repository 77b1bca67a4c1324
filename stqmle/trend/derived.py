"""What is made from the units' trends: their regression on covariates, and the detrended data.

The weighted least squares coefficients of the slopes b on an N x p design Z are
``(Z'WZ)^-1 Z'W b``, for the diagonal W of the units' weights. Each is a weighted sum of the slopes,
as a group's mean is, and gets its uncertainty in the same way: from the weather of the T periods.
The true map of trends is taken as fixed.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy
import scipy.sparse as sp
from scipy.linalg import qr, solve_triangular

from stqmle.design.terms import Gaps, sparse_design
from stqmle.errors import DataError, InputError, ModelError, examples, quietly
from stqmle.output.template import Template
from stqmle.panel import Panel, from_formula
from stqmle.panel.batches import response_array
from stqmle.panel.data_arguments import by_unit, warn_of_no_value
from stqmle.panel.formula import patsy_compat
from stqmle.panel.formula.expressions import Expression
from stqmle.panel.index.layout import Rows
from stqmle.panel.index.units import UNLINKED
from stqmle.panel.sources.rasters import RasterTable
from stqmle.panel.sources.tables import FrameTable, is_instance
from stqmle.trend.estimates import Weighting
from stqmle.trend.periods import period_design

_SLOPE, _UNIT = "_slope", "_unit"  # columns of the table of covariates
_QR_ROWS = 10_000


def _covariates(panel: Panel, names: list[Any], env: patsy.EvalEnvironment) -> pd.DataFrame:
    """Return a row for each unit, with those of a formula's `names` that are covariates.

    They are columns of the data, or the caller's Series and DataArrays. All are matched to the
    units as ``by=`` is.
    """
    columns = {}
    for name in names:
        given = env.namespace.get(name)
        if name in panel.rows.table.names:
            columns[name] = by_unit(panel, name, "covariate")
        elif isinstance(given, pd.Series) or is_instance(given, "xarray", "DataArray"):
            columns[name] = by_unit(panel, given, str(name))
    by_position = {name: column.reset_index(drop=True) for name, column in columns.items()}
    return pd.DataFrame({**by_position, _SLOPE: 0.0, _UNIT: np.arange(panel.terms.n_units)})


def _design(
    panel: Panel, formula: str, used: np.ndarray, env: patsy.EvalEnvironment
) -> tuple[sp.csr_array, np.ndarray, pd.Index]:
    """Return the design Z of the `used` units that have all covariates, those units, and names."""
    response, tilde, right = formula.partition("~") if isinstance(formula, str) else ("", "", "")
    if not isinstance(formula, str) or (tilde and response.strip() not in ("", "coef")):
        raise InputError(
            "regress takes the right side of a formula, such as '~ lat + C(cover)'. Its response "
            f"is the units' trends, so leave that out of {formula!r}."
        )
    formula = f"{_SLOPE} ~ {right if tilde else response}"
    codes = {code for term in patsy_compat.parse(formula)[1] for code in term}
    mentioned = sorted({name for code in codes for name in Expression(code).mentions()}, key=str)
    table = _covariates(panel, mentioned, env)[used]
    try:
        section = from_formula(formula, table, time=None, unit=_UNIT, W=UNLINKED, eval_env=env)
    except DataError as error:
        for name in mentioned:  # an unknown name is better compared with all the data's columns
            if FrameTable(table).not_found(name) in str(error):
                raise DataError(f"The formula's {panel.rows.table.not_found(name)}") from None
        raise
    names, complete = pd.Index(section.spec.names), Gaps.of(section.terms).observed(0)
    if not len(names):
        raise ModelError("The formula has no terms. Give some, as in '~ lat + C(cover)'.")
    design = sparse_design(section.terms, np.flatnonzero(complete))
    # Values from outside the table are read by position, and would not follow its rows' order.
    try:
        with quietly():
            backwards = section.spec.matrix(table[::-1])[0][np.flatnonzero(complete[::-1])[::-1]]
        by_position = abs(backwards - design).max() > 1e-9 * abs(design).max()
    except DataError:
        by_position = True
    if by_position:
        raise DataError(
            "The formula takes values by their position, as from an array or another table, and "
            "nothing says which unit each belongs to. Add them to the data, or name a Series that "
            "is indexed by unit, or a DataArray."
        )
    units = section.layout.units.to_numpy()
    warn_of_no_value("A covariate", panel.layout.units[units[~complete]], "are left out")
    return design, units[complete], names


def regression_weights(
    panel: Panel, formula: str, weight: np.ndarray, env: patsy.EvalEnvironment
) -> tuple[Weighting, pd.Index]:
    """Return a function for the columns of ``(Z'WZ)^-1 Z'W``, and the names of Z's columns.

    That matrix is dense, so it is made for a block of units at a time. Units with a `weight` of
    zero are left out, as are those that lack a covariate.
    """
    design, units, names = _design(panel, formula, weight > 0, env)
    root, p = np.sqrt(weight), len(names)
    to_units = sp.csr_array((root[units], (units, np.arange(len(units)))), (len(root), len(units)))
    weighted, r = to_units @ design, np.zeros((p, p))
    for start in range(0, len(root), _QR_ROWS):  # R of sqrt(W) Z = QR, without holding Q
        r = qr(np.vstack([r, weighted[start : start + _QR_ROWS].toarray()]), mode="r")[0][:p]
    repeats = ~(np.abs(np.diag(r)) > 1e-10 * np.linalg.norm(r, axis=0))
    if repeats.any():
        raise ModelError(
            f"Among the {len(units):,} units with a trend, the columns "
            f"{examples(names[repeats], 3)} are zero or collinear with those before them. Drop the "
            "terms that repeat others, or merge rare levels."
        )
    return partial(_unit_columns, weighted, root, solve_triangular(r, np.eye(p))), names


def _unit_columns(
    weighted: sp.csr_array, root: np.ndarray, r_inverse: np.ndarray, units: np.ndarray
) -> sp.csc_array:
    """Return some units' columns of ``R^-1 Q' sqrt(W)``, where `weighted` is ``sqrt(W) Z = QR``."""
    columns = r_inverse @ (weighted[units] @ r_inverse).T
    # Rounding would make every unit a member of every group's mean.
    columns[np.abs(columns) < 1e-14 * np.linalg.norm(r_inverse, axis=1, keepdims=True)] = 0.0
    return sp.csc_array(columns * root[units])


def detrended(panel: Panel, grid: Template, term: str, coef: np.ndarray) -> Any:
    """Return ``y_it - coef_i (x_t - mean_i x)``, by row of a frame or on the grid of a raster.

    x is the column `term`, and its mean is over the unit's observations.
    """
    gaps, table, name = Gaps.of(panel.terms), panel.rows.table, panel.response_name
    design, seen = period_design(panel)
    x = design[:, panel.spec.names.index(term)]
    x = x - x[seen].mean()
    mean = (x.sum() - gaps.incidence() @ x) / (len(x) - gaps.per_unit()).clip(1)
    response = response_array(panel.terms)
    # Adding zeros like the response keeps the T x N products unread if it is Dask's.
    times = np.zeros_like(response[:, :1]) + np.where(seen, x, np.nan)[:, None]
    values = response - (times - mean) * coef
    if not isinstance(table, RasterTable):
        rows = panel.rows
        assert isinstance(rows, Rows)
        by_row = np.where(rows.cell >= 0, values.ravel()[rows.cell], np.nan)
        return pd.Series(by_row, rows.index, name=name)
    layer = grid.dataset({"": (values, f"{name}, less its trend", grid.units)}, {})[""]
    variables = table.dataset.variables
    mentioned = [variables[each] for each in Expression(name).mentions() if each in variables]
    own = [dim for variable in mentioned for dim in variable.dims]
    dims = [str(dim) for dim in dict.fromkeys(own) if str(dim) in layer.dims]
    added = [dim for dim in layer.dims if dim not in dims and layer.sizes[dim] == 1]
    return layer.squeeze(added, drop=True).transpose(*dims, ...).rename(name)
