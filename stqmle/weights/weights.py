"""`Weights`: the N x N spatial weights matrix W, with a label (an id) for each of the N units.

Entry w_ij is the weight of unit j among the neighbours of unit i, and a *link* is a non-zero entry.
W is always matched to the data by label and never by position, so that sorting the data cannot
change a result. It is held as given; a fit cuts and transforms it in `standardising`.

Each ``from_...`` constructor calls a builder in `geometry` or `listings`, which returns a `Links`
record of unchecked values. `Weights.lag` multiplies a variable by W, period by period.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from stqmle.errors import WeightsError, examples
from stqmle.weights import geometry, listings
from stqmle.weights.links import Links, as_ids, canonical, nearly_symmetric
from stqmle.weights.matching import match_labels, near_misses


def _checked_pairs(values: Any, name: str, n: int) -> np.ndarray | None:
    """Return a copy of the (n, 2) coordinates or lattice positions `name`, or None if absent."""
    if values is not None and np.shape(values) != (n, 2):
        raise WeightsError(
            f"The weights' {name} has shape {np.shape(values)}. Give two values for each of the "
            f"{n:,} ids, or None."
        )
    return None if values is None else np.array(values)


class Weights:
    """Spatial weights: which units are neighbours. They are matched to the data by label.

    A model keeps its own copy, so editing them afterwards changes only later models.

    Parameters
    ----------
    matrix : sparse matrix or array_like
        N x N. It is copied to float64, stored zeros are dropped, and a diagonal is set to zero
        with a warning.
    ids : sequence
        The label of each row and column.

    Attributes
    ----------
    matrix : scipy.sparse.csr_array
        The weights.
    ids : pandas.Index
        The labels; pairs of coordinates if a builder was given no others.
    coords, grid : ndarray or None
        N x 2 coordinates, and positions on a lattice, where they are known.
    description : str
        Where the weights came from, for summaries.
    lists_islands : bool
        False for an edge list, which need not name the units without neighbours.
    cache : dict
        What fits have computed about these weights. It is not saved.

    Examples
    --------
    >>> import stqmle
    >>> stqmle.Weights([[0, 1], [1, 0]], ids=["a", "b"])
    <Weights (matrix): 2 units, 2 links, 0 without neighbours, symmetric>
    """

    def __init__(self, matrix: Any, ids: Any) -> None:
        """Check and copy a matrix and its ids."""
        self._set_links(Links(matrix, ids, "matrix"))

    def _set_links(self, links: Links) -> None:
        """Check and copy the matrix, ids and places of `links` into this object."""
        self.ids = as_ids(links.ids).copy(deep=True)
        self.matrix = canonical(links.matrix, self.ids)
        self.description, self.lists_islands = links.description, links.lists_islands
        self.coords = _checked_pairs(links.coords, "coords", self.n)
        self.grid = _checked_pairs(links.grid, "grid", self.n)
        self.cache: dict[Any, Any] = {}

    def _fields(self) -> dict[str, Any]:
        """Return the attributes that make up a `Links` record: all but the cache."""
        return {name: getattr(self, name) for name in Links.__dataclass_fields__}

    def copy(self) -> Weights:
        """Return the same weights as a new object, checking any edits that were made.

        Examples
        --------
        >>> stqmle.Weights([[0, 1], [1, 0]], ids=["a", "b"]).copy().ids.tolist()
        ['a', 'b']
        """
        copied = self._from_links(Links(**self._fields()))
        copied.cache = self.cache  # its entries are filed under the matrix that they belong to
        return copied

    @classmethod
    def _from_links(cls, links: Links) -> Weights:
        """Return new weights from a builder's result, which holds more than `__init__` takes."""
        weights = cls.__new__(cls)
        weights._set_links(links)
        return weights

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to save, with W as three plain arrays that any SciPy can read."""
        matrix = sp.csr_array(self.matrix)
        return self._fields() | {"matrix": (matrix.data, matrix.indices, matrix.indptr)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Rebuild the weights from saved state, with an empty cache."""
        matrix = sp.csr_array(state["matrix"], shape=(len(state["ids"]),) * 2)
        self._set_links(Links(**state | {"matrix": matrix}))

    def __repr__(self) -> str:
        """Return one line with the source of W, its size, and whether it is symmetric."""
        kind = "symmetric" if self.is_symmetric else "asymmetric"
        return (
            f"<Weights ({self.description}): {self.n:,} units, {self.n_links:,} links, "
            f"{len(self.islands):,} without neighbours, {kind}>"
        )

    @property
    def is_symmetric(self) -> bool:
        """Whether the matrix equals its transpose.

        Examples
        --------
        >>> stqmle.Weights([[0, 1], [0.5, 0]], ids=["a", "b"]).is_symmetric
        False
        """
        return nearly_symmetric(sp.csr_array(self.matrix, dtype=np.float64))

    @property
    def n(self) -> int:
        """The number of units.

        Examples
        --------
        >>> stqmle.Weights.from_edges(stqmle.datasets.load_us_contiguity()).n
        48
        """
        return len(self.ids)

    @property
    def n_links(self) -> int:
        """The number of non-zero weights; a mutual pair counts twice.

        Examples
        --------
        >>> stqmle.Weights([[0, 1], [1, 0]], ids=["a", "b"]).n_links
        2
        """
        return self.matrix.nnz

    @property
    def cardinalities(self) -> pd.Series:
        """Each unit's number of neighbours.

        Examples
        --------
        >>> stqmle.Weights.from_groups({"a": 1, "b": 1, "c": 2}).cardinalities.to_dict()
        {'a': 1, 'b': 1, 'c': 0}
        """
        return pd.Series(np.diff(self.matrix.indptr), self.ids, name="neighbours")

    @property
    def islands(self) -> pd.Index:
        """The units without neighbours.

        Examples
        --------
        >>> stqmle.Weights.from_neighbours({"a": ["b"], "b": ["a"], "c": []}).islands.tolist()
        ['c']
        """
        return self.ids[np.diff(self.matrix.indptr) == 0]

    def subset(self, positions: Any) -> Weights:
        """Return the weights among the units at some positions.

        Examples
        --------
        >>> stqmle.Weights.from_lattice(x=[0, 1, 2], y=[0, 0, 0]).subset([0, 1]).n_links
        2
        """
        coords, grid = (
            None if each is None else each[positions] for each in (self.coords, self.grid)
        )
        matrix, ids = self.matrix[positions][:, positions], self.ids[positions]
        return self._from_links(Links(matrix, ids, self.description, coords, grid))

    def lag(self, values: Any, unit: Any = None, time: Any = None) -> Any:
        """Return the weighted sum of the neighbours' values, for use as a regressor.

        Parameters
        ----------
        values : Series, DataFrame or array_like
            Without `unit`: indexed by id, or a bare array in the order of `ids`.
        unit, time : array_like or str, optional
            For a long panel, each row's unit and period, or names of index levels. `unit` is a
            tuple of two if the ids are coordinate pairs.

        Returns
        -------
        Series, DataFrame or ndarray
            Like `values`; NaN where a neighbour's value is missing or absent.

        Examples
        --------
        >>> row = stqmle.Weights.from_lattice(x=[0, 1, 2], y=[0, 0, 0])
        >>> row.lag([1, 10, 100]).tolist()
        [10.0, 101.0, 10.0]
        """
        return _lag(self.matrix, self.ids, values, unit, time)

    @classmethod
    def from_lattice(
        cls, x: Any, y: Any, kind: str = "rook", ids: Any = None, wrap: bool = False
    ) -> Weights:
        """Link the adjacent cells of a lattice, which may have any outline.

        Parameters
        ----------
        x, y : array_like
            Each unit's grid indices, projected coordinates, or longitude and latitude.
        kind : {"rook", "queen"}
            Cells that share a side, or a corner too.
        ids : sequence, optional
            The labels; by default the coordinate pairs.
        wrap : bool
            Treat `x` as a longitude in degrees that goes round the globe.

        Examples
        --------
        >>> stqmle.Weights.from_lattice(x=[0, 1, 0, 1], y=[0, 0, 1, 1], kind="queen")
        <Weights (queen): 4 units, 12 links, 0 without neighbours, symmetric>
        """
        return cls._from_links(geometry.lattice(x, y, kind, ids, wrap))

    @classmethod
    def from_distance_band(
        cls,
        x: Any,
        y: Any,
        threshold: float,
        ids: Any = None,
        metric: str = "planar",
        power: float = 0.0,
    ) -> Weights:
        """Link the points that are at most `threshold` apart.

        Parameters
        ----------
        x, y, ids
            As in `from_lattice`.
        threshold : float
            In the units of the coordinates, or in kilometres along a great circle.
        metric : {"planar", "great_circle"}
            With "great_circle", `x` and `y` are longitude and latitude in degrees.
        power : float
            A link weighs ``distance ** -power``; by default every link weighs 1.

        Examples
        --------
        >>> stqmle.Weights.from_distance_band([0, 3, 9], [0, 4, 0], threshold=6).n_links
        2
        """
        return cls._from_links(geometry.distance_band(x, y, threshold, ids, metric, power))

    @classmethod
    def from_knn(
        cls, x: Any, y: Any, k: int, ids: Any = None, metric: str = "planar", symmetric: bool = True
    ) -> Weights:
        """Link each point to its `k` nearest. Ties are broken arbitrarily.

        Parameters
        ----------
        x, y, ids, metric
            As in `from_distance_band`.
        k : int
            The number of neighbours.
        symmetric : bool
            Link two points if either is among the other's nearest.

        Examples
        --------
        >>> stqmle.Weights.from_knn([0, 1, 5], [0, 0, 0], k=1).cardinalities.tolist()
        [1, 2, 1]
        """
        return cls._from_links(geometry.nearest(x, y, k, ids, metric, symmetric))

    @classmethod
    def from_groups(cls, groups: Any, ids: Any = None) -> Weights:
        """Link all the units of each group, which makes W block diagonal.

        Parameters
        ----------
        groups : Series, dict or sequence
            Each unit's group.
        ids : sequence, optional
            The labels; by default the index or keys of `groups`.

        Examples
        --------
        >>> stqmle.Weights.from_groups({"a": "north", "b": "north", "c": "south"})
        <Weights (groups): 3 units, 2 links, 1 without neighbours, symmetric>
        """
        return cls._from_links(listings.groups(groups, ids))

    @classmethod
    def from_polygons(cls, frame: Any, kind: str = "queen", ids: Any = None) -> Weights:
        """Link the polygons that touch or overlap. An empty one has no neighbours.

        Parameters
        ----------
        frame : geopandas.GeoDataFrame
            One polygon for each unit.
        kind : {"queen", "rook"}
            Polygons that have any point in common, or a stretch of border.
        ids : str or sequence, optional
            A column, or the labels; by default the index.

        Examples
        --------
        >>> import geopandas, shapely
        >>> plots = geopandas.GeoDataFrame(geometry=[shapely.box(x, 0, x + 1, 1) for x in range(3)])
        >>> stqmle.Weights.from_polygons(plots).cardinalities.tolist()
        [1, 2, 1]
        """
        return cls._from_links(geometry.polygons(frame, kind, ids))

    @classmethod
    def from_edges(cls, edges: pd.DataFrame, ids: Any = None) -> Weights:
        """Read a list of links. If none is listed in both directions, all are mutual.

        Parameters
        ----------
        edges : DataFrame
            From, to, and an optional weight. A missing "to" names a unit without neighbours.
            A column that is a saved index is ignored.
        ids : sequence, optional
            All the units, including those without neighbours.

        Examples
        --------
        >>> stqmle.Weights.from_edges(stqmle.datasets.load_us_contiguity())
        <Weights (edge list): 48 units, 214 links, 0 without neighbours, symmetric>
        """
        return cls._from_links(listings.edge_list(edges, ids))

    @classmethod
    def from_frame(cls, frame: pd.DataFrame) -> Weights:
        """Read a square DataFrame that has the same labels on both axes, or an edge list.

        Examples
        --------
        >>> stqmle.Weights.from_frame(stqmle.datasets.load_us_contiguity()).n
        48
        """
        return cls._from_links(listings.table(frame))

    @classmethod
    def from_neighbours(cls, neighbours: Mapping[Any, Any]) -> Weights:
        """Read a dict from each id to a list of its neighbours, or to a dict of their weights.

        Examples
        --------
        >>> stqmle.Weights.from_neighbours({"a": {"b": 0.5}, "b": {"a": 2}}).matrix.data
        array([0.5, 2. ])
        """
        return cls._from_links(listings.neighbours(neighbours))

    @classmethod
    def from_libpysal(cls, weights: Any) -> Weights:
        """Read a libpysal ``W`` or ``Graph``, with any transform that it has.

        Examples
        --------
        >>> from libpysal.weights import lat2W
        >>> stqmle.Weights.from_libpysal(lat2W(3, 3)).n_links
        24
        """
        return cls._from_links(listings.libpysal_object(weights))

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], encoding: str | None = None) -> Weights:
        """Read a GAL or GWT file.

        Parameters
        ----------
        path : path
            Ending in ``.gal`` or ``.gwt``.
        encoding : str, optional
            By default UTF-8 or UTF-16, or failing those Windows-1252.

        Examples
        --------
        >>> with open("example.gal", "w") as file:
        ...     for line in ["2", "a 1", "b", "b 1", "a"]:
        ...         print(line, file=file)
        >>> stqmle.Weights.from_file("example.gal").ids.tolist()
        ['a', 'b']
        """
        return cls._from_links(listings.read_file(path, encoding))


def from_links(links: Links) -> Weights:
    """Check and wrap what one of the package's own builders returns."""
    return Weights._from_links(links)


def _row_labels(values: Any, given: Any, argument: str) -> pd.Index:
    """Return the label of each row of `values` from the ``unit=`` or ``time=`` of `Weights.lag`.

    `given` is the labels themselves, the name of an index level, or a pair of either.
    """
    if isinstance(given, tuple) and len(given) == 2:
        return pd.MultiIndex.from_arrays([_row_labels(values, each, argument) for each in given])
    index = values.index if isinstance(values, pd.Series | pd.DataFrame) else None
    if isinstance(given, str):
        if index is None or given not in index.names:
            raise WeightsError(
                f"{argument}={given!r} is not an index level; pass the column itself."
            )
        return index.get_level_values(given)
    other_rows = (
        index is not None and isinstance(given, pd.Series) and not index.equals(given.index)
    )
    if other_rows or np.shape(given)[:1] != (len(values),):
        raise WeightsError(f"{argument} must have the same rows as the values. Align them.")
    return pd.Index(given)


def _lag(matrix: sp.csr_array, ids: pd.Index, values: Any, unit: Any, time: Any) -> Any:
    """Return W times the values, within each period; `Weights.lag` describes the arguments.

    The rows are spread into an N x T array, with NaN where a unit has none, so that one sparse
    product lags all the periods.
    """
    labelled = isinstance(values, pd.Series | pd.DataFrame)
    try:
        numbers = values.to_numpy(float, na_value=np.nan) if labelled else np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise WeightsError(f"Only numbers can be lagged: {error}.") from None
    if unit is None and not labelled:
        if numbers.shape[:1] != (len(ids),) or time is not None:
            raise WeightsError(
                f"An array needs one row for each of the {len(ids):,} ids, and this one has shape "
                f"{numbers.shape}. For a long panel, give unit= and time=."
            )
        return matrix @ numbers
    codes, units = (values.index if unit is None else _row_labels(values, unit, "unit")).factorize()
    units = as_ids(units)
    position = match_labels(ids, units)
    period = np.zeros(len(codes), dtype=int)
    if time is not None:
        period = _row_labels(values, time, "time").factorize()[0]
    if (position < 0).any() or min(codes.min(initial=0), period.min(initial=0)) < 0:
        absent = units[position < 0]
        raise WeightsError(
            f"The values have units that W lacks: {examples(absent) or 'missing labels'}."
            f"{near_misses(ids, absent)} Index them by unit, or give unit= and time=."
        )
    rows = position[codes]
    n_periods = period.max(initial=0) + 1
    if pd.Index(rows * n_periods + period).has_duplicates:
        raise WeightsError(
            "A unit has several values in one period. Give time=, or drop duplicates."
        )
    panel = np.full((len(ids), n_periods, *numbers.shape[1:]), np.nan)
    panel[rows, period] = numbers
    lagged = (matrix @ panel.reshape(len(ids), -1)).reshape(panel.shape)[rows, period]
    if isinstance(values, pd.DataFrame):
        return pd.DataFrame(lagged, values.index, values.columns)
    return pd.Series(lagged, values.index, name=values.name) if labelled else lagged
