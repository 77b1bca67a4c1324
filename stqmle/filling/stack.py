"""A user's data as a stack: T images of N units, with their neighbours, dates and regressors.

The data are read as for `stqmle.qmle`, into a `Panel`. An *image* is the (N,) response at one of
the data's times, with NaN in its *gaps*. A cell is *clear* if it has a response and all regressors.

A `Store` maps the number of an image, 0 to T - 1, to an array. It is a dict or, if the data are
Dask-backed and so may not fit in memory, an `OnDisk`. The response is then not read from its
source again, though each image is used many times.
"""

from __future__ import annotations

import shutil
import tempfile
import weakref
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from stqmle.design.terms import Gaps, Terms, sparse_design
from stqmle.errors import WeightsError, quietly
from stqmle.filling.one_image import Neighbours
from stqmle.output.template import Template, storable_attrs, template_of
from stqmle.panel import Layout, Panel, from_formula
from stqmle.panel.batches import responses
from stqmle.panel.formula.functions import years
from stqmle.panel.raster_layers import attrs_to_keep
from stqmle.panel.sources.rasters import RasterTable
from stqmle.weights.standardising import standardise


class OnDisk:
    """Arrays by number, in a temporary folder that lasts as long as this object.

    A copy that is sent to a worker reads the same files, and does not remove them.
    """

    def __init__(self) -> None:
        """Make the folder, and arrange for its removal."""
        self._folder = Path(tempfile.mkdtemp(prefix="stqmle-"))
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)

    def __setitem__(self, number: int, array: np.ndarray) -> None:
        """Write an array to its own file."""
        np.save(self._folder / f"{number}.npy", array)

    def __getitem__(self, number: int) -> np.ndarray:
        """Read an array back."""
        return np.load(self._folder / f"{number}.npy")


Store = dict[int, np.ndarray] | OnDisk


def new_store(on_disk: bool) -> Store:
    """Return an empty store, in a temporary folder if `on_disk`, and else in memory."""
    return OnDisk() if on_disk else {}


@dataclass(frozen=True, eq=False)
class Stack:
    """The images to fill.

    Attributes
    ----------
    images : Store
        The response as it was observed.
    neighbours : Neighbours
    layout, template
        The labels of the units and images, and their places on the input's grid.
    facts : dict
        Plain values for the summary and for export.
    design : Terms or None
        The formula's regressors, if it has any.
    design_units : ndarray
        The stack's unit for each of the design's, which lacks those that never have regressors.
    """

    images: Store
    neighbours: Neighbours
    layout: Layout
    template: Template
    facts: dict[str, Any]
    design: Terms | None
    design_units: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        """(T, N), the numbers of images and of units."""
        return len(self.layout.periods), len(self.layout.units)

    @property
    def on_disk(self) -> bool:
        """Whether the data are Dask-backed, so that Dask does the work and images stay on disk."""
        return isinstance(self.images, OnDisk)

    @property
    def times(self) -> np.ndarray:
        """The (T,) time of each image, in units of the median interval between them."""
        return np.zeros(1) if self.layout.times is None else self.layout.times

    @property
    def years(self) -> np.ndarray:
        """The (T,) decimal year of each image, which gives its season; zeros if it has no date."""
        labels = self.layout.periods
        are_dates = isinstance(labels, pd.PeriodIndex) or hasattr(labels[0], "timetuple")
        return years(labels).to_numpy() if are_dates else np.zeros(len(labels))

    def _design_rows(self, t: int) -> np.ndarray:
        """Return the design's units whose regressors are known in image `t`, if it is to use them.

        An image does without regressors if none of its observed cells has them.
        """
        if self.design is None:
            return np.zeros(0, dtype=int)
        unknown = Gaps(self.design.unknown, self.design.n_units, self.design.n_periods)
        rows = np.flatnonzero(unknown.observed(t))
        return rows[:0] if np.isnan(self.images[t][self.design_units[rows]]).all() else rows

    def has_regressors(self, t: int) -> np.ndarray:
        """Return the (N,) mask of the cells of image `t` that have all the regressors it uses."""
        rows = self._design_rows(t)
        known = np.full(self.shape[1], not len(rows))
        known[self.design_units[rows]] = True
        return known

    def clear_values(self, t: int) -> np.ndarray:
        """Return image `t` as it is fitted: NaN in its gaps, and also where a regressor lacks."""
        return np.where(self.has_regressors(t), self.images[t], np.nan)

    @cached_property
    def shuffled(self) -> np.ndarray:
        """The N units in a random order that is the same in every run, to take some of them."""
        return np.random.default_rng(0).permutation(self.shape[1])

    @property
    def sample(self) -> np.ndarray:
        """At most 1,000 units, which are few enough to hold in memory for all T images."""
        return self.shuffled[:1000]

    @cached_property
    def _clear_counts(self) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of clear cells in each image (T,) and of each unit (N,), from one pass."""
        by_image, by_unit = (np.zeros(size, dtype=int) for size in self.shape)
        for t in range(len(by_image)):
            clear = ~np.isnan(self.clear_values(t))
            by_image[t] = np.count_nonzero(clear)
            by_unit += clear
        return by_image, by_unit

    @property
    def clear_share(self) -> np.ndarray:
        """The (T,) share of each image's cells that are clear."""
        return self._clear_counts[0] / self.shape[1]

    @property
    def times_seen(self) -> np.ndarray:
        """The (N,) number of images in which each unit is clear."""
        return self._clear_counts[1]

    @property
    def partly_cloudy(self) -> np.ndarray:
        """The numbers of the images that have both clear cells and others."""
        return np.flatnonzero((self.clear_share > 0) & (self.clear_share < 1))

    @property
    def is_single(self) -> bool:
        """Whether only one image has clear cells, so that it has no others to draw on."""
        return bool(np.count_nonzero(self.clear_share) == 1)

    def regressors(self, t: int) -> np.ndarray:
        """Return the formula's columns in image `t`, N x k, each centred and with a range of 1.

        Columns that are constant in the image are left out, as it has its own intercept. A cell
        whose regressors are unknown gets zeros.
        """
        units = self._design_rows(t)
        if self.design is None or not len(units):
            return np.zeros((self.shape[1], 0))
        rows = sparse_design(self.design, t * self.design.n_units + units)
        ranges = np.ravel((rows.max(axis=0) - rows.min(axis=0)).toarray())
        varying = rows[:, np.flatnonzero(ranges)].toarray()
        columns = np.zeros((self.shape[1], varying.shape[1]))
        columns[self.design_units[units]] = (varying - varying.mean(axis=0)) / ranges[ranges > 0]
        return columns


def read_stack(formula: str, data: Any, unobserved: str, **keys: Any) -> Stack:
    """Return the stack of a formula's response, given the other `keys` of `from_formula`.

    In a single image the units that are never observed are the gaps, so they stay whatever
    `unobserved` says. A row that lacks a regressor is a gap to `from_formula`, but its response
    must come back untouched. So the response is read again alone if there are regressors.
    """
    options: dict[str, Any] = dict(keys, filling=True, temporal=False, transform="row")
    unobserved = "keep" if keys["time"] is None else unobserved
    panel = from_formula(formula, data, unobserved=unobserved, **options)
    if panel.terms.n_periods == 1 and unobserved == "drop":
        with quietly():
            return read_stack(formula, data, "keep", **keys)

    design, design_units = None, np.zeros(0, dtype=int)
    if any(subterm.factors for subterm in panel.terms.subterms):
        design, labels, response = panel.terms, panel.layout.units, panel.response_name
        del panel  # its rows take as much memory as the data
        with quietly():
            panel = from_formula(f"{response} ~ 1", data, unobserved=unobserved, **options)
        design_units = panel.layout.units.get_indexer(labels)

    images = new_store(on_disk=not panel.terms.cells.in_memory)
    for t, image in enumerate(responses(panel.terms)):
        images[t] = image
    facts = {"formula": formula, "response": panel.response_name} | _attributes(panel)
    neighbours = Neighbours.of(_links(panel))
    return Stack(images, neighbours, panel.layout, template_of(panel), facts, design, design_units)


def _links(panel: Panel) -> sp.csr_array:
    """Return the symmetric links C among a panel's units, of which its W is the row-standardised.

    If the neighbours are not mutual there is no such C, and a link counts for both its ends.
    """
    if (panel.weights.matrix.data < 0).any():
        raise WeightsError("fill averages over neighbours, so W must have no negative weights.")
    W = standardise(panel.weights, panel.keep, "row")
    links = W.matrix if W.degree is None else sp.diags_array(W.degree) @ W.matrix
    return sp.csr_array(links + links.T)


def _attributes(panel: Panel) -> dict[str, dict[str, Any]]:
    """Return the attributes of a Dataset, and of its response if that is a variable, for export."""
    table = panel.rows.table
    if not isinstance(table, RasterTable):
        return {"dataset_attrs": {}, "response_attrs": {}}
    of_response = getattr(table.dataset.variables.get(panel.response_name), "attrs", {})
    return {
        "dataset_attrs": storable_attrs(attrs_to_keep(table.dataset.attrs)),
        "response_attrs": storable_attrs(attrs_to_keep(of_response)),
    }
