"""A fit laid out on the grid that its data came on."""

from __future__ import annotations

from typing import Any

import numpy as np

from stqmle.panel.template import template_of, unused_responses
from stqmle.results.means import fitted
from stqmle.results.means.forecasts import fill_gaps
from stqmle.results.means.rows import effects
from stqmle.results.state import State


def to_xarray(state: State) -> Any:
    """Return the fit on the input's whole grid, with its coordinates and CRS.

    Returns
    -------
    xarray.Dataset
        ``fitted`` and ``resid``; ``filled``, which is the response with its gaps from
        `fill_gaps`, and ``filled_se``; and any ``unit_effects`` and ``time_effects``. It is
        ready for ``to_netcdf``, and each map for ``rio.to_raster``. Units that are not on a grid
        lie along one dimension.

    Examples
    --------
    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
    >>> model = stqmle.qmle("lst ~ year + elevation + lat", df, time="year", coords=("x", "y"))
    >>> fit = model.fit()
    >>> maps = fit.to_xarray()
    >>> sorted(maps.data_vars), dict(maps["filled"].sizes)
    (['filled', 'filled_se', 'fitted', 'resid'], {'year': 19, 'y': 12, 'x': 23})
    """
    problem, panel, name = state.fit.problem, state.data.panel, state.data.ynames
    filled, mean, gaps = state.data.response(), fitted.fitted_panel(state), fill_gaps(state)
    mean.flat[problem.gaps.cells] = np.nan
    resid, se = filled - mean, np.zeros(filled.shape)
    filled.flat[problem.gaps.cells], se.flat[problem.gaps.cells] = gaps["mean"], gaps["mean_se"]
    layers = {
        "fitted": (mean, f"Fitted {name}"),
        "resid": (resid, f"Residual {name}"),
        "filled": (filled, f"{name}, with its gaps filled"),
        "filled_se": (se, "Standard error of a filled gap; 0 where observed"),
    }
    if state.data.structure.effects.per_unit:
        layers["unit_effects"] = effects(state), "Unit effect"
    if state.data.structure.periods.option:
        levels = fitted.time_effects(state).to_numpy()
        layers["time_effects"] = np.broadcast_to(levels[:, None], mean.shape), "Time effect"
    template = template_of(panel)
    found = template.dataset(
        {layer: (*each, template.units) for layer, each in layers.items()},
        {"formula": state.data.spec.formula or name},
    )
    at, values = unused_responses(panel, template)
    found["filled"].values.flat[at], found["filled_se"].values.flat[at] = values, 0.0
    return found
