"""`to_xarray`: a fit laid out on the grid that its data came on, for export.

A `Template` is that whole grid, with its coordinates and CRS, and the place of each unit on it. It
may hold cells that the model left out.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from stqmle.errors import DataError
from stqmle.output.template import Template, template_of
from stqmle.panel import Panel
from stqmle.panel.sources.grid_lines import nearest
from stqmle.panel.sources.rasters import RasterTable
from stqmle.panel.sources.tables import FrameTable
from stqmle.results import fitted
from stqmle.results.fitted import effects
from stqmle.results.predictions import fill_gaps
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
    if state.data.structure.unit_effects.per_unit:
        layers["unit_effects"] = effects(state), "Unit effect"
    if state.data.structure.time_effects:
        levels = fitted.time_effects(state).to_numpy()
        layers["time_effects"] = np.broadcast_to(levels[:, None], mean.shape), "Time effect"
    template = template_of(panel)
    dataset = template.dataset(
        {layer: (*each, template.units) for layer, each in layers.items()},
        {"formula": state.data.spec.formula or name},
    )
    at, values = _unused_responses(panel, template)
    dataset["filled"].values.flat[at], dataset["filled_se"].values.flat[at] = values, 0.0
    return dataset


def _unused_responses(panel: Panel, template: Template) -> tuple[np.ndarray, np.ndarray]:
    """Return the flat positions on the template of the observed responses, and their values.

    The model leaves out a row whose regressors are missing, but its response should still show in
    the filled map. So the response is evaluated again on the user's data. The result is empty if
    nothing was left out, or that cannot be done. The positions count time, y and x.
    """
    table, layout, response = panel.rows.table, panel.layout, panel.response
    left_out = panel.n_dropped_units + panel.n_dropped_islands + panel.n_trimmed_periods
    nothing = np.zeros(0, dtype=int), np.zeros(0)
    if not (left_out or len(panel.terms.unknown)):
        return nothing
    if response is None or response.per_row or response.uses_other_rows:
        return nothing
    n_places, n = int(np.prod([*template.sizes.values()])), panel.terms.n_units
    if isinstance(table, RasterTable):
        table = RasterTable(table.dataset, table.time_dims, [*template.sizes])
        at = np.arange(len(table))
    else:
        assert isinstance(table, FrameTable)
        cell, periods = panel.rows.cell, layout.locate_periods(table.frame)
        place = np.where(cell < 0, -1, template.places[cell % n])
        if len(template.sizes) == 2 and len(rows := np.flatnonzero(cell < 0)):
            y, x = (
                nearest(template.coords[d][1], table.column(d).to_numpy(float)[rows], False)
                for d in template.sizes
            )
            place[rows] = np.where((y < 0) | (x < 0), -1, y * [*template.sizes.values()][1] + x)
        inside = (place >= 0) & (periods >= 0) & (periods < len(layout.periods))
        at = np.where(inside, periods * n_places + place, -1)
    try:
        values = response.evaluate(table, categorical=False).numbers()[:, 0]
    except DataError:  # its function may not have been saved
        return nothing
    known = (at >= 0) & np.isfinite(values)
    return at[known], values[known]
