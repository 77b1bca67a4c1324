"""A user's data become a `Panel`: the response and the design on N units and T periods.

This is the first stage of every fit. `from_formula` lists the steps, and `from_arrays` joins them
with a design matrix in place of a formula. The NT x k design is never formed. A formula's terms are
products of *factors*, pieces of Python code such as ``year`` or ``C(region)`` that are known by
their text, the `code`. Each factor is evaluated alone and stored once for each unit, period or cell
(a unit in a period), whichever is enough. A *subterm* is a run of design columns: the products of
some factors' columns, with a contrast matrix for each categorical one.

The steps pass on these things:

- a `Table`, the data as named columns with one row for each observation: a `FrameTable`, or a
  `RasterTable` for a *raster*, which is an xarray Dataset;
- `Keys`, the arguments that say which columns give the time and the unit, what W is, and what to do
  about missing values. Their `W` is `UNLINKED` for ``stqmle.trends``, which uses no neighbours;
- a `Reader`, which evaluates the factors on the table and later stores them. By code, the response
  first, it has each factor's `expressions` (the parsed code) and `values` (the result, which has
  `levels` if it is categorical), and `observed` marks the rows in which none is missing. There is
  one for data in memory and one for Dask arrays, with the same members;
- an `Extent`, the units and periods that stay in the model: their labels (`layout`), W (`weights`),
  the units' positions in W (`keep`) and `counts` of what left. Units without any observation
  leave, as do such periods at either end, and as may *islands*, the units without neighbours. Any
  other unobserved cell is a *gap*;
- a `Spec`, the names and coding of the design's columns, which is kept for tests and prediction.

``splag(x)`` in a formula is the spatial lag W x. It needs W, but W is cut to the units that have
observations, which depends on the factors. Such a formula is therefore read twice: first with ``x``
in place of its lag, to settle the units, and then in full. The user's `transform` says how that W
is standardised: by its row sums D as D^-1 W ("row") or D^-1/2 W D^-1/2 ("symmetric"), or not at all
(None). A formula finds ``splag``, like every name that is not a column, in its `namespace`.
"""

from __future__ import annotations

import ast
from collections import ChainMap
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import patsy

from stqmle.design.terms import Gaps, Subterm
from stqmle.errors import DataError, InputError, WeightsError, examples, quietly, warn
from stqmle.panel import arrays, input_checks
from stqmle.panel.chunked import ChunkedReader, is_chunked
from stqmle.panel.data_arguments import chosen_raster, chosen_rows
from stqmle.panel.formula import patsy_compat
from stqmle.panel.formula.expressions import Expression
from stqmle.panel.formula.factor_code import splag_arguments
from stqmle.panel.formula.spec import FormulaSpec
from stqmle.panel.in_memory import MemoryReader
from stqmle.panel.index.given_values import LabelledRows
from stqmle.panel.index.layout import Extent, Rows
from stqmle.panel.index.splag import RegressorLag
from stqmle.panel.index.units import NO_W, UNLINKED, Keys, coordinate_names
from stqmle.panel.record import Panel, Spec
from stqmle.panel.sources.grid import Grid
from stqmle.panel.sources.rasters import RasterTable
from stqmle.panel.sources.tables import (
    FrameTable,
    Table,
    as_dataset,
    as_frame,
    is_instance,
    is_raster,
)

Reader = MemoryReader | ChunkedReader
"""Evaluates a formula's factors, and stores them. `MemoryReader` describes the members."""

Contrasts = dict[str, np.ndarray | None]
"""One subterm: the code of each of its factors, with its contrast, or None if it is numeric."""


def from_formula(
    formula: str,
    data: Any,
    *,
    time: Hashable | None,
    unit: Hashable | None = None,
    coords: tuple[Hashable, Hashable] | None = None,
    W: Any = None,
    subset: Any = None,
    transform: str | None = None,
    eval_env: patsy.EvalEnvironment | None = None,
    **options: Any,
) -> Panel:
    """Read a panel regression from a formula.

    Parameters
    ----------
    formula : str
        A patsy formula with one response.
    data : DataFrame, polars frame or xarray.Dataset
        Long rows in any order, or a raster. It is not modified.
    time : hashable or None
        The column or index level of the periods. None means a cross-section.
    unit : hashable, optional
        That of the units. Without it, each distinct coordinate pair is a unit.
    coords : pair of hashable, optional
        The x and y columns. For a Dataset, its two spatial dimensions by default.
    W : str, Weights or other form of weights, optional
        "rook" (the default with `coords`), "queen", or what `stqmle.weights.as_weights` takes.
    subset : optional
        A mask, in any form that `LabelledRows.read` takes, or index labels of the rows to use.
    transform : {None, "symmetric", "row"}
        The transform of W, for ``splag()``.
    eval_env : patsy.EvalEnvironment, optional
        Where the formula finds names that are not columns; by default, in the caller.
    **options
        `wrap`, `missing`, `islands` and `unobserved`, as in `stqmle.qmle`. And `spatial`,
        `temporal` and `lag`: whether the model uses W, links the periods, and lags the response,
        which decide whether it needs neighbours and a regular step, and how many gaps it takes.
        `filling` is for `stqmle.fill`: the periods are the data's own, the empty ones too, and the
        response is to be read by `batches.responses`.

    Returns
    -------
    Panel
    """
    keys = Keys(time, unit, coordinate_names(coords), W, **options)
    namespace = patsy.EvalEnvironment.capture(eval_env or 0, reference=1).namespace

    # 1. Split the formula into its factors, the response first.
    response_code, terms = patsy_compat.parse(formula)
    for message in patsy_compat.idle_operators(formula):
        warn(message)
    codes = list(dict.fromkeys([response_code, *(code for term in terms for code in term)]))
    response = Expression(response_code)

    # 2. See the data as one long table, and keep the rows that `subset` chooses.
    table, keys = _as_table(data, keys, response)
    n_given = len(table)
    table, chosen = _apply_subset(table, keys, subset, response)

    # 3. Evaluate each factor, check its values, and place the rows in units and periods.
    # A user's own function named splag is like any other, and needs no second reading.
    if not callable(namespace.get("splag")) and _unlagged(codes) != codes:
        reader, extent = _read_with_lags(table, keys, codes, namespace, transform)
    else:
        reader = _reader(table, keys, codes, namespace)
        extent = _check_and_place(reader)

    # 4. Choose the contrasts and name the columns, from the levels that are observed.
    spec, levels = _code_design(formula, terms, reader)
    subterms = [
        dict(zip(subterm.factors, subterm.contrasts, strict=True))
        for subterm in spec.subterms
        if subterm.width  # the contrast of a factor with one level may have no columns
    ]

    # 5. Store each factor by unit, period or cell, and gather them into the design.
    panel = _assemble(reader, keys, extent, spec, subterms, levels)
    if isinstance(panel.rows, Rows) and chosen is not None:
        return replace(panel, rows=replace(panel.rows, chosen=chosen, n_given=n_given))
    return panel


def from_arrays(
    endog: Any,
    exog: Any,
    *,
    time: Any,
    unit: Any = None,
    coords: Any = None,
    W: Any = None,
    **options: Any,
) -> Panel:
    """Read a panel regression from long arrays, with one row for each observation.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : ndarray, DataFrame, sparse matrix or None
        The design. No intercept is added.
    time : array_like or None
        The period of each row. None means a cross-section.
    unit : array_like, optional
        The unit of each row.
    coords : array_like, optional
        An n x 2 array or frame, or a pair of arrays.
    W, **options
        As in `from_formula`.

    Returns
    -------
    Panel
        To place new rows, its layout reads the columns "time", "unit", "x" and "y", or the
        names that the arguments had as pandas objects.
    """
    if is_instance(exog, "polars", "DataFrame"):
        exog = as_frame(exog)
    table, key_names, response_name = arrays.as_table(endog, exog, time, unit, coords)
    xy = (key_names["x"], key_names["y"]) if "x" in key_names else None
    grid = Grid.of_table(xy or ())
    keys = Keys(key_names.get("time"), key_names.get("unit"), xy, W, grid=grid, **options)

    # The columns of exog enter as factors that have already been evaluated and coded. Each product
    # is one subterm, and maps the name of each of its factors to a pair (values, contrast).
    products, spec = arrays.read_exog(exog)
    factors = {name: values for product in products for name, (values, _) in product.items()}
    subterms = [{name: contrast for name, (_, contrast) in each.items()} for each in products]
    reader = MemoryReader(table, keys, codes=["endog"], namespace={}, given=factors)
    extent = _check_and_place(reader)
    panel = _assemble(reader, keys, extent, spec, subterms, levels={})  # none need recoding
    return replace(panel, response_name=response_name)


def _as_table(data: Any, keys: Keys, response: Expression) -> tuple[Table, Keys]:
    """Return the user's frame or raster as a table, and `keys` completed from the data.

    The keys gain the `Grid`, which says what the coordinates mean (axes, units and projection). A
    raster's spatial dimensions also supply the keys that the user left out:

    - two dimensions are the coordinates, unless ``coords=`` was given;
    - one labels the units, unless ``unit=`` was given, or ``coords=`` was and the dimension has no
      labels of its own;
    - with none, the data are a single time series. It becomes one unit, and ``coords=`` is ignored.

    Any other number of spatial dimensions is refused.
    """
    if not is_raster(data):
        frame = FrameTable(as_frame(data))
        return frame, replace(keys, grid=Grid.of_table([*(keys.coords or ()), *frame.names]))
    dataset = as_dataset(data).copy(deep=False)
    time_dims, space_dims = _raster_dims(dataset, keys, response)
    names = RasterTable(dataset, [], []).names  # all that a formula could use as a column
    if not space_dims and time_dims and "unit" not in names:  # a single series is one unit
        dataset = dataset.assign_coords(unit=[0])
        space_dims = ["unit"]
        keys = replace(keys, coords=None)
    if len(space_dims) not in (1, 2):
        raise DataError(
            f"Besides time={keys.time!r}, {response.code} must have two spatial dimensions or one "
            f"of units, but it has {examples(space_dims) or 'none'}. Name its time dimension in "
            "time=, and select one layer of any other with .sel or .isel."
        )
    # The grid is read from the attributes of the first variable that the response's code names.
    response_variable = next((name for name in response.mentions() if name in names), None)
    keys = replace(keys, grid=Grid.of_raster(dataset, space_dims, response_variable))
    if len(space_dims) == 2:
        keys = replace(keys, coords=keys.coords or (keys.grid.dims[0], keys.grid.dims[1]))
    elif keys.unit is None and (keys.coords is None or space_dims[0] in dataset.coords):
        keys = replace(keys, unit=space_dims[0])
    return RasterTable(dataset, time_dims, space_dims), keys


def _raster_dims(
    dataset: Any, keys: Keys, response: Expression
) -> tuple[list[Hashable], list[Hashable]]:
    """Return a Dataset's dimension of time, as a list of at most one, and its dimensions of space.

    Together they say what a row of the raster's table is. The dimensions of space are all but time
    that the variables in the response, ``coords=`` or ``unit=`` vary over. A dimension of length 1
    that only the response has, such as a single band, is left out if ``coords=`` or ``unit=``
    already place the units, or if there would be more than two.
    """
    table = RasterTable(dataset, [], [])

    def dims_of(name: Hashable, argument: str) -> list[Hashable]:
        """Return the dimensions of the variable that an `argument` names, which must exist."""
        if not isinstance(name, Hashable) or name not in table.names:
            raise DataError(f"{argument} {table.not_found(name)}")
        return list(dataset[name].dims)

    time_dims = [] if keys.time is None else dims_of(keys.time, "time")
    if len(time_dims) > 1:
        raise DataError(f"time={keys.time!r} must have one dimension, not {examples(time_dims)}.")
    mentioned = response.mentions()
    response_dims = [dim for name in mentioned if name in table.names for dim in dataset[name].dims]
    if mentioned and not response_dims:
        raise DataError(f"The formula's {table.not_found(mentioned[-1])}")
    key_dims = [dim for name in keys.coords or () for dim in dims_of(name, "coords")]
    if keys.unit is not None:
        key_dims += dims_of(keys.unit, "unit")
    space_dims = [dim for dim in dict.fromkeys(response_dims + key_dims) if dim not in time_dims]
    if key_dims or len(space_dims) > 2:
        space_dims = [dim for dim in space_dims if dim in key_dims or dataset.sizes[dim] > 1]
    return time_dims, space_dims


def _apply_subset(
    table: Table, keys: Keys, subset: Any, response: Expression
) -> tuple[Table, np.ndarray | None]:
    """Return the part of the table that ``subset=`` chooses, and the positions of a frame's rows.

    For a frame, `subset` may be a function of the frame. The positions of the chosen rows let later
    arguments, such as ``weights=``, have a value for each of the original rows. They are None
    without a subset, and for a raster, which keeps its grid. If the subset is a choice of whole
    periods, a raster loses the others. Otherwise its `response` is made NaN outside the subset.
    """
    if subset is None:
        return table, None
    rows = LabelledRows(table, keys.time, keys.unit, keys.coords, keys.grid)
    if isinstance(table, FrameTable):
        chosen = chosen_rows(rows, subset(table.frame) if callable(subset) else subset)
        return FrameTable(table.frame.iloc[chosen]), chosen
    # Pixels that are never chosen have no response, and so usually leave the model. If the user
    # keeps unobserved units, `chosen_raster` must remove them itself.
    keeps_unobserved = keys.unobserved == "keep"
    return chosen_raster(rows, subset, response, keeps_unobserved), None


def _reader(table: Table, keys: Keys, codes: list[str], namespace: Any) -> Reader:
    """Evaluate the factors `codes` on a table, in chunks if they read a large Dask array.

    Return the reader that holds the result. `namespace` has the names that are not columns.
    """
    if isinstance(table, RasterTable) and is_chunked(table, codes):
        return ChunkedReader(table, keys, codes, namespace)
    return MemoryReader(table, keys, codes, namespace)


def _check_and_place(reader: Reader) -> Extent:
    """Refuse or warn of the factors' values, then return the units and periods of the model.

    The checks come first because they may run a factor's code again with the user's own names,
    which `place` lets go of. `place` finds the unit and the period of each row.
    """
    expressions, values = reader.expressions, reader.values
    input_checks.check_values(expressions, values, reader.observed, reader.table)
    for message in input_checks.factor_warnings(
        expressions, values, reader.observed, reader.table, reader.n_dropped
    ):
        warn(message)
    return reader.place()


def _unlagged(codes: list[str]) -> list[str]:
    """Return the factors for the first reading: ``x`` in place of each that calls ``splag(x)``.

    Of nested lags only the innermost argument is kept, and a factor without a lag stays as it is.
    The first factor is the response, in which a lag is refused.
    """
    unlagged: list[str] = []
    for position, code in enumerate(codes):
        arguments = splag_arguments(Expression(code).tree)
        if arguments and position == 0:
            raise InputError(f"The response {code} cannot use splag(). Compute it with W.lag().")
        innermost = [ast.unparse(node) for node in arguments if not splag_arguments(node)]
        unlagged += innermost or [code]
    return unlagged


def _read_with_lags(
    table: Table, keys: Keys, codes: list[str], namespace: Any, transform: str | None
) -> tuple[Reader, Extent]:
    """Evaluate and place the factors `codes` when some call ``splag()``, by reading them twice.

    The first reading, without the lags, settles the units and so W. The second has ``splag`` in its
    `namespace`, which multiplies by that W, standardised as `transform` says. Return the second
    reader, and the model's units and periods. It is an error if the two readings keep different
    units, since the lags would then not be by the model's own W, or if the model uses no W at all.
    """
    if keys.W is UNLINKED:
        raise InputError(
            "splag() needs a W, and trends has none: its regressors depend on the period alone. "
            "Use qmle for a model with the neighbours' values."
        )
    unlagged_extent, splag = _spatial_lag(table, keys, codes, namespace, transform)
    if unlagged_extent.counts["n_dropped_islands"]:
        # The islands that left have NaN for a lag, which must not be an error even if the user
        # passed missing="raise". The first reading has applied that option to the data themselves.
        keys = replace(keys, missing="drop")
    reader = _reader(table, keys, codes, ChainMap({"splag": splag}, namespace))
    return reader, _same_units(_check_and_place(reader), unlagged_extent)


def _spatial_lag(
    table: Table, keys: Keys, codes: list[str], namespace: Any, transform: str | None
) -> tuple[Extent, RegressorLag]:
    """Make the first of the two readings, and return its `Extent` and the function ``splag``.

    The factors `codes` are read without their lags, which settles the units and so W. ``splag``
    multiplies by that W, after its `transform` (None, "symmetric" or "row"). A model without a W
    is refused.
    """
    reader = _reader(table, keys, list(dict.fromkeys(_unlagged(codes))), namespace)
    with quietly():  # the second reading of the data gives the warnings
        extent = _check_and_place(reader)
    if extent.weights.description == NO_W:
        raise WeightsError("splag() needs neighbours: give W=, or coords= on a lattice.")
    splag = RegressorLag.of(extent, transform)
    if isinstance(reader, ChunkedReader):
        # Batches of a Dask array come without labels, so each pixel's unit is looked up now,
        # in the one period that this reader has kept with all its labels.
        splag = splag.for_batches(reader.one_period)
    return extent, splag


def _same_units(extent: Extent, unlagged: Extent) -> Extent:
    """Check that the reading with ``splag()`` kept the same units as the `unlagged` reading.

    Otherwise the lags would not be by the model's own W. Return `extent`, that of the reading with
    lags, but with the first reading's counts of the units that left. The second reading would count
    a dropped island as a unit without observations, because its lag is missing.
    """
    units, unlagged_units = extent.layout.units, unlagged.layout.units
    lost = unlagged_units[~unlagged_units.isin(units)]
    if len(lost):
        raise DataError(
            f"splag() leaves units {examples(lost)} without any observation, as a neighbour's "
            "value is missing in each of their periods. Fill in those values, or drop these units "
            "or those neighbours from the data."
        )
    extra = units[~units.isin(unlagged_units)]
    if len(extra):
        raise DataError(
            f"Units {examples(extra)} never have the value that splag() is given, so they are not "
            "in its W. Drop them, or fill in the value inside splag()."
        )
    counts = {name: unlagged.counts[name] for name in ("n_dropped_units", "n_dropped_islands")}
    return replace(extent, counts=extent.counts | counts)


def _code_design(
    formula: str, terms: list[tuple[str, ...]], reader: Reader
) -> tuple[FormulaSpec, dict[str, Any]]:
    """Return the design's columns and contrasts, and the levels of each categorical factor.

    `terms` has the factors of each term. Only the levels that have an observation in the model are
    coded, since any other would give a column of zeros.
    """
    levels, contrasts = {}, {}
    for code, values in reader.values.items():
        if values.levels is not None:
            categories, observed = reader.categories(code)
            levels[code], contrasts[code] = input_checks.observed_levels(code, categories, observed)
    regressors = {code: reader.expressions[code] for term in terms for code in term}
    widths = {code: reader.values[code].size for code in regressors if code not in levels}
    return FormulaSpec(formula, terms, regressors, widths, levels, contrasts), levels


def _assemble(
    reader: Reader,
    keys: Keys,
    extent: Extent,
    spec: Spec,
    subterms: Sequence[Contrasts],
    levels: dict[str, Any],
) -> Panel:
    """Store the factors, check the finished design, and return it as a `Panel` with its labels.

    This is the last step of reading. Each of the `subterms` maps its factors' codes to their
    contrast matrices (None for numbers), and `spec` names the columns. A factor that several share
    is stored once, and coded by its `levels` if it is categorical. A regressor that equals W y is
    refused, as it is correlated with the errors and would bias the fit. Periods or units that seem
    to have been misread draw a warning.
    """
    codes = dict.fromkeys(code for subterm in subterms for code in subterm)
    factors = {code: reader.store(code, levels.get(code)) for code in codes}
    stored_subterms = tuple(
        Subterm(tuple(factors[code] for code in subterm), tuple(subterm.values()))
        for subterm in subterms
    )
    # `terms` is the finished design, `rows` the user's rows with the cell of each, and `n_absent`
    # the number of gaps that have no row at all.
    terms, rows, n_absent = reader.finish(stored_subterms, spec.names)

    if keys.W is not UNLINKED:
        input_checks.check_no_lagged_column(factors, terms, extent)
    gaps = Gaps(terms.gaps, terms.n_units, terms.n_periods)
    for message in input_checks.placement_warnings(extent, gaps, keys):
        warn(message)

    response = next(iter(reader.expressions.values()))
    return Panel(
        terms=terms,
        weights=extent.weights,
        keep=extent.keep,
        layout=extent.layout,
        spec=spec,
        rows=rows,
        response_name=response.code,
        response=response,
        n_nan_rows=len(terms.gaps) - n_absent,
        n_absent=n_absent,
        **extent.counts,
    )
