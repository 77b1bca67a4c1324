"""Cutting N units into spatial blocks, for subsampling and for clustering.

Blocks come from the units' coordinates, N x 2 *points*, if there are any, and otherwise from the
links of the weight matrix W. The two uses ask for different things:

- Subsampling fits the model in each block, so it wants many blocks of a given size, which may
  overlap: `tiles` and `graph_blocks`. They return `Blocks`, a list with an array of units for each.
- Clustering wants a few large blocks of equal size, which hold each unit once: `equal_parts` and
  `graph_parts`. They return *labels*, an integer for each unit, which need not be consecutive.
"""

from __future__ import annotations

import itertools
import math
from collections import deque

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from stqmle.errors import InputError
from stqmle.linalg.weight_matrix import EIGENVALUE_SIZE

Blocks = list[np.ndarray]


def default_size(n_units: int) -> int:
    """Return the units in a block for subsampling: ``4 sqrt(N)``, but at most N/7 and at least 4.

    Both the size and the number of blocks then grow with N, as subsampling needs. The size stops at
    `EIGENVALUE_SIZE`, up to which a block's log-determinant comes cheaply from its eigenvalues.
    """
    return max(4, int(min(4 * math.sqrt(n_units), n_units / 7, EIGENVALUE_SIZE)))


def default_count(n_units: int) -> int:
    """Return how many blocks to cluster by: ``sqrt(N)``, kept between 6 and 30.

    That is few enough for the blocks to be large, and enough for a t test.
    """
    return min(max(round(math.sqrt(n_units)), 6), 30)


def checked_size(size: object) -> int:
    """Return the user's ``block_size``; raise `InputError` unless it is an integer, 3 or more."""
    if not isinstance(size, int | np.integer) or size < 3:
        raise InputError(f"block_size={size!r} is not valid; give the units in a block, 3 or more.")
    return int(size)


def equal_parts(points: np.ndarray, count: int) -> np.ndarray:
    """Return (N,) labels that put the points in `count` compact blocks of nearly equal size.

    The points are cut in two across their longer side, in proportion to the blocks that each part
    is to hold, and so on within each part. A block is labelled by one of its units.
    """
    labels, pending = np.zeros(len(points), dtype=int), [(np.arange(len(points)), count)]
    while pending:
        units, parts = pending.pop()
        if parts < 2 or len(units) < 2:
            labels[units] = units[0]
            continue
        along = np.ptp(points[units], axis=0).argmax()
        units = units[np.lexsort((points[units, 1 - along], points[units, along]))]
        cut = max(1, len(units) * (parts // 2) // parts)
        pending += [(units[:cut], parts // 2), (units[cut:], parts - parts // 2)]
    return labels


def graph_parts(matrix: sp.csr_array, count: int) -> np.ndarray:
    """Return (N,) labels that put the units in about `count` blocks, given only W as `matrix`.

    The blocks are connected, but for those under half the intended size, such as islands. These are
    pooled into blocks of about that size, under negative labels.
    """
    size = max(1, matrix.shape[0] // max(count, 1))
    labels = np.full(matrix.shape[0], -1)
    for label, units in enumerate(graph_blocks(matrix, size, overlap=False)):
        labels[units] = label
    _, block, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    small = 2 * sizes < size
    pool = -1 - np.cumsum(sizes * small) // size
    return np.where(small[block], pool[block], labels)


def from_labels(labels: np.ndarray) -> Blocks:
    """Return the units of each of the (N,) `labels`, in order; a negative one is in no block."""
    order = np.argsort(labels, kind="stable")
    order = order[labels[order] >= 0]
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []


def tiles(points: np.ndarray, size: int, overlap: bool, lattice: bool) -> Blocks:
    """Return the units in each of the equal tiles that cover the points' bounding box.

    The tiles are about square, and would hold about `size` units if the box were full. Empty ones
    are left out. On a `lattice` the points are grid indices, each of which takes up a unit square.
    With `overlap`, the same tiles shifted by half along either axis or both are added, if they lie
    within the box.
    """
    offsets = points - points.min(axis=0)
    extent = offsets.max(axis=0) + lattice
    extent = np.maximum(extent, extent.max() / len(points))
    area = size if lattice else extent.prod() * size / len(points)
    side = max(math.sqrt(area), area / extent.min())  # a thin strip is cut along its length only
    counts = np.ceil(extent / side - 1e-9).astype(int)
    position = np.minimum(offsets / extent * counts + 1e-9, counts - 1e-9)
    blocks = []
    for shift in itertools.product(*([0, 1] if overlap and n > 1 else [0] for n in counts)):
        tile = np.floor(position - np.array(shift) / 2).astype(int)
        inside = ((tile >= 0) & (tile < counts - shift)).all(axis=1)
        blocks += from_labels(np.where(inside, tile[:, 0] * counts[1] + tile[:, 1], -1))
    return blocks


def graph_blocks(matrix: sp.csr_array, size: int, overlap: bool) -> Blocks:
    """Return connected blocks of about `size` units, for units that have links but no coordinates.

    Blocks are begun in reverse Cuthill-McKee order, which sweeps across the graph and so leaves few
    holes. With `overlap` there are four such partitions, begun at different places.
    """
    links = sp.csr_array(abs(matrix) + abs(matrix.T))
    order = reverse_cuthill_mckee(sp.csr_matrix(links), symmetric_mode=True)
    half = len(order) // 2
    sweeps = [order, order[::-1], np.roll(order, half), np.roll(order[::-1], half // 2)]
    return [b for seeds in sweeps[: 4 if overlap else 1] for b in _grow(links, size, seeds)]


def _grow(links: sp.csr_array, size: int, seeds: np.ndarray) -> Blocks:
    """Return a partition of the units, by growing blocks breadth first along symmetric `links`.

    Each block starts at the first of the `seeds` that is still free, and stops at `size` units. One
    that is hemmed in at under half that size joins an adjacent block, if it has one.
    """
    indptr, indices = links.indptr.tolist(), links.indices.tolist()
    labels = [-1] * links.shape[0]
    for seed in seeds.tolist():
        if labels[seed] >= 0:
            continue
        labels[seed], members, queue, adjacent_block = seed, [seed], deque([seed]), seed
        while queue and len(members) < size:
            unit = queue.popleft()
            for other in indices[indptr[unit] : indptr[unit + 1]]:
                if labels[other] < 0 and len(members) < size:
                    labels[other] = seed
                    members.append(other)
                    queue.append(other)
                elif labels[other] not in (-1, seed):
                    adjacent_block = labels[other]
        if 2 * len(members) < size:
            for unit in members:
                labels[unit] = adjacent_block
    return from_labels(np.array(labels))
