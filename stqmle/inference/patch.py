"""The whitened rows of some units, without forming those of the others."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from stqmle.core.process import Filter
from stqmle.design.matrix import Design


@dataclass(frozen=True, eq=False)
class Patch:
    """Some units, and the neighbours that their innovations involve.

    Attributes
    ----------
    reach : ndarray
        The units and their neighbours, sorted.
    own : ndarray
        The units' positions in `reach`.
    links : csr_array
        The units' rows of W, on the columns `reach`.
    """

    reach: np.ndarray
    own: np.ndarray
    links: sp.csr_array

    @classmethod
    def around(cls, units: np.ndarray, matrix: sp.csr_array) -> Patch:
        """Return the patch of `units`, whose order it keeps."""
        rows = matrix[units]
        reach = np.union1d(units, rows.indices)
        return cls(reach, reach.searchsorted(units), sp.csr_array(rows[:, reach]))

    def cut(self, design: Design) -> Design:
        """Return a design whose periods have only the rows `reach`."""
        return design.cut(self.reach)

    def filter(self, whole: Filter) -> Filter:
        """Return the part of a filter that gives the units' rows from the rows `reach`."""
        return replace(whole, matrix=self.links, own=self.own)
