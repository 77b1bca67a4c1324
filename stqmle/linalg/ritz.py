"""A small diagonal stand-in for a symmetric N x N matrix W, by the Rayleigh-Ritz method.

Random effects need ``F' g(W) F`` for a few N-row columns F and many functions g. Projected on the
span of F, W F, W^2 F, ..., W becomes a small matrix that nearly preserves those products. Its
eigenvalues are the *Ritz values*. With F written on its eigenvectors, any g is then a short sum.

The span is never formed. All its inner products follow from the *Chebyshev moments*
``F' T_j(W) F``, where T_j is Chebyshev's polynomial and W is first mapped from its `ends`, bounds
on its eigenvalues, onto [-1, 1]. F comes as `blocks` of columns, each part dense and part sparse.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from stqmle.linalg.columns import Columns
from stqmle.linalg.weight_matrix import Ends

_MAX_DEPTH = 12  # the most powers of W in the span of `ritz_pairs`


def _chebyshev_moments(mapped: sp.csr_array, blocks: list[Columns], depth: int) -> list[np.ndarray]:
    """Return ``F' T_j F`` for j < 2 `depth`, where F is the `blocks` of columns side by side.

    `ritz_pairs` gets from these small matrices all inner products of F, W F, W^2 F, ..., without
    holding those columns. T_j is Chebyshev's polynomial of `mapped`, the symmetric W shifted and
    scaled to have its spectrum in [-1, 1]. Each product with it gives two moments:
    ``T_2j = 2 T_j T_j - T_0``, and ``T_2j+1 = 2 T_j T_j+1 - T_1``.
    """
    minus_ones = -np.ones(mapped.shape[0])
    moments: list[np.ndarray] = []
    current, previous = blocks, None
    for _ in range(depth):
        # `current` is T_j F, and `following` is T_j+1 F = 2 mapped T_j F - T_j-1 F.
        following = [block.lagged(mapped if previous is None else 2 * mapped) for block in current]
        if previous is not None:
            following = [a + b.scaled(minus_ones) for a, b in zip(following, previous, strict=True)]
        for parity, right in enumerate((current, following)):
            product = np.block([[a.cross(b) for b in right] for a in current])
            moments.append(product if previous is None else 2 * product - moments[parity])
        current, previous = following, current
    return moments


def _chebyshev_products(moments: list[np.ndarray], shift: int) -> np.ndarray:
    """Return the block matrix of ``(T_i F)' (T_|j + shift| F)``, from the `moments` ``F' T_j F``.

    To approximate ``F' g(W) F`` for some N-row columns F, `ritz_pairs` projects W on the span of
    the ``T_j F``. The T are Chebyshev's polynomials of M, the symmetric W mapped to have its
    spectrum in [-1, 1], so ``2 T_i T_j = T_i+j + T_|i-j|`` gives each block. i and j run up to half
    the number of moments. A `shift` of 0 gives the Gram matrix of the ``T_j F``. Those of 1 and -1
    add up to the blocks ``(T_i F)' 2 M (T_j F)``, since ``2 M T_j = T_j+1 + T_|j-1|``.
    """
    depth = len(moments) // 2
    shifted = abs(np.arange(depth) + shift)
    blocks = [[moments[i + j] + moments[abs(i - j)] for j in shifted] for i in range(depth)]
    return np.block(blocks) / 2


def ritz_pairs(
    matrix: sp.csr_array, ends: Ends, blocks: list[Columns], most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes d and rows Y for which ``F' g(W) F`` is about ``Y' diag(g(d)) Y``, for smooth g.

    Random unit effects need such a form for a new g at every step of the search, and can
    approximate it without a solve. F is the `blocks` of columns side by side, and W the symmetric
    `matrix`, with its spectrum inside `ends`. The nodes, no more than `most`, are W's eigenvalues
    within the span of F, W F, W^2 F, ... (Ritz values), and Y holds F's coordinates on their
    vectors. The span is never formed: in Chebyshev's polynomials T_j of W, all its inner products
    follow from the `moments` ``F' T_j F``. From them ``_chebyshev_products(moments, shift)`` makes
    the matrix with the blocks ``(T_i F)' (T_|j + shift| F)``.
    """
    width = sum(block.width for block in blocks)
    depth = min(most // width, _MAX_DEPTH)
    middle, half_width = np.mean(ends), np.ptp(ends) / 2
    mapped = sp.csr_array((matrix - middle * sp.identity(matrix.shape[0])) / half_width)
    moments = _chebyshev_moments(mapped, blocks, depth)

    # An orthonormal basis of the span, without the directions that are only rounding.
    gram = _chebyshev_products(moments, 0)
    norms = np.sqrt(np.tile(moments[0].diagonal(), depth)) + 1e-150
    values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
    resolved = values > 1e-11
    basis = vectors[:, resolved] / np.sqrt(values[resolved]) / norms[:, None]

    # W in that basis, by 2 x T_j(x) = T_j+1(x) + T_|j-1|(x).
    twice_mapped = _chebyshev_products(moments, 1) + _chebyshev_products(moments, -1)
    nodes, rotation = np.linalg.eigh(basis.T @ twice_mapped @ basis / 2)
    return middle + half_width * nodes.clip(-1, 1), rotation.T @ (basis.T @ gram[:, :width])
