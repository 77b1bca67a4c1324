"""Spatial blocks of units: tiles, connected pieces of a graph, or given labels."""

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
    """Return a block size that grows with N, while the number of blocks grows too."""
    return max(4, int(min(4 * math.sqrt(n_units), n_units / 7, EIGENVALUE_SIZE)))


def default_count(n_units: int) -> int:
    """Return how many blocks to cluster by: few enough to be large, and enough for a t test."""
    return min(max(round(math.sqrt(n_units)), 6), 30)


def checked_size(size: object) -> int:
    """Return the user's ``block_size``; raise `InputError` if it is not one."""
    if not isinstance(size, int | np.integer) or size < 3:
        raise InputError(f"block_size={size!r} is not valid; give the units in a block, 3 or more.")
    return int(size)


def equal_parts(points: np.ndarray, count: int) -> np.ndarray:
    """Label the points by `count` compact blocks of equal size, cutting across the longer side."""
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
    """Label the units by about `count` connected blocks; small components are pooled."""
    size = max(1, matrix.shape[0] // max(count, 1))
    labels = np.full(matrix.shape[0], -1)
    for label, units in enumerate(graph_blocks(matrix, size, overlap=False)):
        labels[units] = label
    _, block, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    small = 2 * sizes < size
    pool = -1 - np.cumsum(sizes * small) // size
    return np.where(small[block], pool[block], labels)


def from_labels(labels: np.ndarray) -> Blocks:
    """Group the units by integer labels; a negative label leaves its unit out."""
    order = np.argsort(labels, kind="stable")
    order = order[labels[order] >= 0]
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []


def tiles(points: np.ndarray, size: int, overlap: bool, lattice: bool) -> Blocks:
    """Cut the points' bounding box into equal tiles of about `size` units.

    Overlapping tiles are the same ones, and those shifted by half a tile along either axis or both.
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
    """Cut a graph into connected blocks of about `size` units.

    Overlapping blocks come from four such partitions, begun at different places.
    """
    links = sp.csr_array(abs(matrix) + abs(matrix.T))
    order = reverse_cuthill_mckee(sp.csr_matrix(links), symmetric_mode=True)
    half = len(order) // 2
    sweeps = [order, order[::-1], np.roll(order, half), np.roll(order[::-1], half // 2)]
    return [b for seeds in sweeps[: 4 if overlap else 1] for b in _grow(links, size, seeds)]


def _grow(links: sp.csr_array, size: int, seeds: np.ndarray) -> Blocks:
    """Grow each block outwards from the first free seed; a small remnant joins a neighbour."""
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
