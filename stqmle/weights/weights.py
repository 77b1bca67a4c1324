"""`Weights`: a sparse matrix with a label for each unit."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from stqmle.weights import lags
from stqmle.weights.builders import files, lattice, listings, points
from stqmle.weights.links import Links, as_ids, canonical


class Weights:
    """Spatial weights, joined to data by label.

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
    is_symmetric : bool
        Whether the matrix equals its transpose.
    coords, grid : ndarray or None
        N x 2 coordinates, and positions on a lattice, where they are known.
    description : str
        Where the weights came from, for summaries.
    lists_islands : bool
        False for an edge list, which need not name the units without neighbours.
    cache : dict
        What fits have computed about these weights. It is not saved.
    """

    def __init__(self, matrix: Any, ids: Any) -> None:
        self._take(Links(matrix, ids, "matrix"))

    def _take(self, links: Links) -> None:
        self.ids = as_ids(links.ids)
        self.matrix, self.is_symmetric = canonical(links.matrix, self.ids)
        self.description, self.lists_islands = links.description, links.lists_islands
        self.coords, self.grid = links.coords, links.grid
        self.cache: dict[Any, Any] = {}

    @classmethod
    def _of(cls, links: Links) -> Weights:
        weights = cls.__new__(cls)
        weights._take(links)
        return weights

    def __getstate__(self) -> dict[str, Any]:
        state = {name: getattr(self, name) for name in Links.__dataclass_fields__}
        return state | {"matrix": (self.matrix.data, self.matrix.indices, self.matrix.indptr)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        matrix = sp.csr_array(state["matrix"], shape=(len(state["ids"]),) * 2)
        self._take(Links(**state | {"matrix": matrix}))

    def __repr__(self) -> str:
        kind = "symmetric" if self.is_symmetric else "asymmetric"
        return (
            f"<Weights ({self.description}): {self.n:,} units, {self.n_links:,} links, "
            f"{len(self.islands):,} without neighbours, {kind}>"
        )

    @property
    def n(self) -> int:
        """The number of units."""
        return len(self.ids)

    @property
    def n_links(self) -> int:
        """The number of non-zero weights; a mutual pair counts twice."""
        return self.matrix.nnz

    @property
    def cardinalities(self) -> pd.Series:
        """Each unit's number of neighbours."""
        return pd.Series(np.diff(self.matrix.indptr), self.ids, name="neighbours")

    @property
    def islands(self) -> pd.Index:
        """The units without neighbours."""
        return self.ids[np.diff(self.matrix.indptr) == 0]

    def subset(self, positions: Any) -> Weights:
        """Return the weights among the units at some positions."""
        coords, grid = (
            None if each is None else each[positions] for each in (self.coords, self.grid)
        )
        matrix, ids = self.matrix[positions][:, positions], self.ids[positions]
        return self._of(Links(matrix, ids, self.description, coords, grid))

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
        """
        return lags.lag(self.matrix, self.ids, values, unit, time)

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
        """
        return cls._of(lattice.lattice(x, y, kind, ids, wrap))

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
            A link weighs ``distance ** -power``; by default 1.
        """
        return cls._of(points.distance_band(x, y, threshold, ids, metric, power))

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
        """
        return cls._of(points.nearest(x, y, k, ids, metric, symmetric))

    @classmethod
    def from_groups(cls, groups: Any, ids: Any = None) -> Weights:
        """Link all the units of each group, which makes W block diagonal.

        Parameters
        ----------
        groups : Series, dict or sequence
            Each unit's group.
        ids : sequence, optional
            The labels; by default the index or keys of `groups`.
        """
        return cls._of(listings.groups(groups, ids))

    @classmethod
    def from_polygons(cls, frame: Any, kind: str = "queen", ids: Any = None) -> Weights:
        """Link the polygons that touch. This needs libpysal.

        Parameters
        ----------
        frame : geopandas.GeoDataFrame
            One polygon for each unit.
        kind : {"queen", "rook"}
            Polygons that share a vertex, or an edge.
        ids : str or sequence, optional
            A column, or the labels; by default the index.
        """
        return cls._of(listings.polygons(frame, kind, ids))

    @classmethod
    def from_edges(cls, edges: pd.DataFrame, ids: Any = None) -> Weights:
        """Read a list of links. If none is listed in both directions, all are mutual.

        Parameters
        ----------
        edges : DataFrame
            From, to, and an optional weight. A missing "to" names a unit without neighbours.
        ids : sequence, optional
            All the units, including those without neighbours.
        """
        return cls._of(listings.edge_list(edges, ids))

    @classmethod
    def from_frame(cls, frame: pd.DataFrame) -> Weights:
        """Read a square DataFrame that has the same labels on both axes, or an edge list."""
        return cls._of(listings.table(frame))

    @classmethod
    def from_neighbours(cls, neighbours: Mapping[Any, Any]) -> Weights:
        """Read a dict from each id to a list of its neighbours, or to a dict of their weights."""
        return cls._of(listings.neighbours(neighbours))

    @classmethod
    def from_libpysal(cls, weights: Any) -> Weights:
        """Read a libpysal ``W`` or ``Graph``, with any transform that it has."""
        return cls._of(listings.libpysal_object(weights))

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], encoding: str | None = None) -> Weights:
        """Read a GAL or GWT file.

        Parameters
        ----------
        path : path
            Ending in ``.gal`` or ``.gwt``.
        encoding : str, optional
            By default UTF-8 or UTF-16, or failing those Windows-1252.
        """
        return cls._of(files.read(path, encoding))
