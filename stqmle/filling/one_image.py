"""Filling one image from its own clear cells, by kriging under one period of the paper's model.

An image y has a value for each of N units, of which some are *clear* and the others are *gaps*.
Let C be the symmetric matrix of links between neighbours, D the diagonal matrix of its row sums
(the *degrees*), and ``W = inv(D) C``. The model is

    y = m + c + Z beta + u,    beta ~ N(0, I),    precision of u = Q / sigma2,
    Q = D (I - aW)(I - bW) = (b/a) L inv(D) L + (1 - b/a) L,    where L = D - aC.

m is a known prior mean, and the intercept c has a flat prior. The caller scales the N x k
regressors Z so that their coefficients have unit prior variance. Q is the precision of one period
of the paper's errors, and a and b are its two *roots*.

a is fixed just below its limit of 1. Far from the clear cells the fill then levels off like a
membrane, whereas with ``a = b`` it would overshoot like a stiff plate. Estimating a too fills large
clouds worse, as the likelihood is decided by adjacent cells. b sets the smoothness over short
distances. b and sigma2 are estimated for each image, and where few cells are clear they lean on the
*typical* values of the other images.

`Neighbours` holds what all images share, and `ImageFill` is the result for one. A *component* is a
set of units that links connect, such as an island.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from stqmle.linalg.cholesky import Factorisation, factorise
from stqmle.linalg.inverse import inverse_diagonal
from stqmle.linalg.logdet import log_determinant
from stqmle.linalg.weight_matrix import WeightMatrix

ROOT_A = 1 / (1 + 1e-6)
"""The fixed root a. On a lattice, errors stay correlated over some 500 cells."""

_CANDIDATES = 1 - np.geomspace(1.5, 1e-4, 999)  # for b, from -0.5 (noisy) to nearly 1 (smooth)
_USUAL_B = 0.5  # where there are no other images to go by
_GAP_WEIGHT = 0.05  # in sigma2, each gap counts as this much of a cell of a typical image

Typical = tuple[float, float]
"""The median b and sigma2 of a stack's images."""


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The links between N units, in the forms that every image needs.

    Attributes
    ----------
    links : csr_array
        C. A unit without neighbours is linked to itself, which frees it as any small component is
        free. It would otherwise pass for a very precise observation of the intercept.
    degree, component : ndarray
        (N,) the diagonal of D, and the number of each unit's component.
    logdets : ndarray
        ``log det(I - bW) / N`` at each candidate for b.
    """

    links: sp.csr_array
    degree: np.ndarray
    component: np.ndarray
    logdets: np.ndarray

    @classmethod
    def of(cls, links: sp.csr_array) -> Neighbours:
        """Return the neighbours that symmetric, non-negative `links` of any scale define."""
        links = links / links.data.mean()
        alone = links.sum(axis=1) == 0
        degree = links.sum(axis=1) + alone
        root = sp.diags_array(degree**-0.5)
        symmetric = sp.csr_array(root @ links @ root)  # has the eigenvalues of W
        spectrum = log_determinant(WeightMatrix(symmetric, symmetric, radius=1.0)).spectrum
        return cls(
            links=sp.csr_array(links + sp.diags_array(alone.astype(float))),
            degree=degree,
            component=connected_components(links, directed=False)[1],
            logdets=spectrum.at_many(_CANDIDATES) / len(degree),
        )

    def mean_of(self, values: np.ndarray) -> np.ndarray:
        """Return ``W @ values``: each unit's weighted mean of its neighbours' (N,) values."""
        return self.links @ values / self.degree


@dataclass(frozen=True, eq=False)
class ImageFill:
    """One image with its gaps filled.

    Attributes
    ----------
    mean : ndarray
        (N,) the clear values, and the predictions of the gaps.
    variance : ndarray
        (N,) the variances of their errors: 0 if clear, and NaN if unknown or not asked for.
    b, sigma2 : float
        The estimates; NaN for an image that was not fitted.
    """

    mean: np.ndarray
    variance: np.ndarray
    b: float = np.nan
    sigma2: float = np.nan


def fill_image(
    neighbours: Neighbours,
    image: np.ndarray,
    regressors: Iterable[np.ndarray],
    prior_mean: np.ndarray | float = 0.0,
    typical: Typical | None = None,
    *,
    rough: bool = False,
) -> ImageFill:
    """Return the best linear prediction of an image's gaps, and its variance.

    With ``r = y - m - c - Z beta`` and any values in its gaps g, the prediction subtracts
    ``inv(Q_gg) (Q r)_g`` from those values. Its variance is ``sigma2 diag(inv(Q_gg))`` plus that of
    ``G (c, beta)``, where ``G = inv(Q_gg) (Q [1 Z])_g`` is what the clear cells' regressors cannot
    tell of the gaps'.

    Parameters
    ----------
    neighbours : Neighbours
    image : ndarray
        (N,) y, with NaN in the gaps. At least one cell is clear.
    regressors, prior_mean
        The (N,) columns of Z, and m.
    typical : pair of float, optional
        The b and sigma2 of other images.
    rough : bool
        Leave out the variances, and estimate b before the regression only. That takes a third of
        the time, and serves for an image that is only to be a regressor.
    """
    clear = ~np.isnan(image)
    gaps, n_clear = np.flatnonzero(~clear), np.count_nonzero(clear)
    if np.ptp(image[clear]) == 0 and typical is None:
        variance = np.where(clear | (n_clear > 1), 0.0, np.nan)  # one cell shows no variance
        return ImageFill(np.full(len(image), image[clear][0]), variance)
    if np.ptp(image[clear]) == 0 and n_clear > len(gaps):
        # It stays constant. But other images vary, so its clouds may hide something.
        regressors, prior_mean = (), 0.0

    level = prior_mean + (image - prior_mean)[clear].mean()
    centred = np.where(clear, image - level, 0.0)
    # The regressors are centred too, for precision.
    columns = np.column_stack([np.ones(len(image)), *(z - z.mean() for z in regressors), centred])
    usual_b = _USUAL_B if typical is None else typical[0]
    b = _estimate_b(neighbours, centred, clear, usual_b)
    if not rough:
        residual = _regress(neighbours, columns, clear, b, typical).residual
        b = _estimate_b(neighbours, residual, clear, usual_b)
    fit = _regress(neighbours, columns, clear, b, typical)
    del columns  # to make room for the selected inverse

    mean, variance = np.where(clear, image, level), np.where(clear, 0.0, np.nan)
    mean[gaps] += fit.prediction
    if fit.factor is not None and not rough:
        variance[gaps] = fit.sigma2 * inverse_diagonal(fit.factor) + fit.coefficient_variance

    # With a so near 1, the model has no useful variance for an island that is wholly cloudy. Its
    # residuals are taken to be like those of the clear cells, and no better known than other gaps.
    cut_off = ~np.isin(neighbours.component, neighbours.component[clear], kind="table")
    if cut_off.any():
        mean[cut_off] += fit.residual[clear].mean()
        of_other_gaps = variance[~clear & ~cut_off]
        least = of_other_gaps.mean() if len(of_other_gaps) else fit.sigma2
        variance[cut_off] = np.maximum(fit.residual[clear].var(), least)
    return ImageFill(mean, variance, b, fit.sigma2)


@dataclass(frozen=True, eq=False)
class _Fit:
    """An image's regression at one value of b.

    Attributes
    ----------
    sigma2 : float
    residual : ndarray
        (N,) the image less its fitted values. It means nothing in the gaps g.
    prediction, coefficient_variance : ndarray
        For each gap: its best linear prediction, and the variance that the coefficients add to it.
    factor : Factorisation or None
        That of ``Q_gg``; None without gaps.
    """

    sigma2: float
    residual: np.ndarray
    prediction: np.ndarray
    coefficient_variance: np.ndarray
    factor: Factorisation | None


def _regress(
    neighbours: Neighbours,
    columns: np.ndarray,
    clear: np.ndarray,
    b: float,
    typical: Typical | None,
) -> _Fit:
    """Fit an image by generalised least squares at the root `b`, and predict its gaps g.

    `columns` is ``V = [1 Z y]``, with N rows and zeros in y's gaps, the units that are not `clear`.
    ``G = inv(Q_gg) (Q V)_g`` is V in the gaps less its prediction from the clear cells. The Gram
    matrix of V's clear rows, in their own precision, is ``V' Q V - (Q V)_g' G``.
    """
    gaps, links, degree = np.flatnonzero(~clear), neighbours.links, neighbours.degree
    left = sp.csr_array(sp.diags_array(degree) - ROOT_A * links)  # L
    right = sp.csr_array(sp.eye_array(len(degree)) - sp.diags_array(b / degree) @ links)  # I - bW
    products = left @ (right @ columns)
    gram, in_gaps = columns.T @ products, products[gaps]
    among_gaps = sp.csc_array(left[gaps] @ right[:, gaps])
    del left, right, products  # to make room for the factor
    factor = factorise(among_gaps) if len(gaps) else None
    unexplained = in_gaps if factor is None else factor.solve(in_gaps)  # G
    gram -= in_gaps.T @ unexplained

    # The mean of each component is all but free, and so takes a degree of freedom.
    df = len(degree) - len(gaps) - int(np.count_nonzero(np.bincount(neighbours.component[clear])))
    # A few cells that disagree wildly must still be able to raise sigma2, or the regressors would
    # be bent to fit them. So the typical value gets at most half the weight.
    n_borrowed = min(_GAP_WEIGHT * len(gaps), max(df, 1))
    borrowed = (0.0, 0.0) if typical is None else (n_borrowed, typical[1])
    coefficients, covariance, sigma2 = _ridge((gram + gram.T) / 2, df, *borrowed)
    to_residual = np.append(-coefficients, 1.0)
    of_regressors = unexplained[:, :-1]
    variance = np.einsum("ij,ij->i", of_regressors @ covariance, of_regressors)
    return _Fit(sigma2, columns @ to_residual, unexplained @ -to_residual, variance, factor)


def _estimate_b(
    neighbours: Neighbours, residual: np.ndarray, clear: np.ndarray, usual: float
) -> float:
    """Return the root b of an image's (N,) residuals r, without any factorisation.

    ``r' Q r`` is a sum over units, whose term for unit i needs only r at i and its neighbours. Let
    H(b) be that sum over the n clear units whose neighbours are all clear. b maximises
    ``n/2 [log det(I - bW) / N - log H(b)]``, plus the log of a weak prior under which
    ``log(1 - b)`` is within about 1 of ``log(1 - usual)``. That decides where n is small.
    """
    inner = clear & (neighbours.mean_of(~clear) == 0)
    r = np.where(clear, residual - residual[clear].mean(), 0.0)
    degree, around = neighbours.degree, neighbours.mean_of(r)
    half_squared_steps = (r**2 - 2 * r * around + neighbours.mean_of(r**2)) / 2  # to the neighbours
    first = (degree * (ROOT_A * half_squared_steps + (1 - ROOT_A) * r**2))[inner].sum()  # r' L r
    second = (degree * (r - ROOT_A * around) ** 2)[inner].sum()  # r' L inv(D) L r
    if not (first > 0 and second > 0):
        return usual
    share = _CANDIDATES / ROOT_A
    per_unit = neighbours.logdets - np.log((1 - share) * first + share * second)
    log_prior = -(np.log((1 - _CANDIDATES) / (1 - usual)) ** 2) / 2
    return float(_CANDIDATES[np.argmax(np.count_nonzero(inner) * per_unit / 2 + log_prior)])


def _ridge(
    gram: np.ndarray, df: int, n_borrowed: float, typical_sigma2: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the posterior mean and covariance of ``(c, beta)``, and sigma2.

    `gram` is the Gram matrix of ``[1 Z y]`` in the metric Q. sigma2 maximises the restricted
    likelihood, and so solves ``sigma2 = RSS / (df - effective number of coefficients)``, which is
    iterated. A small clear patch may be unlike the rest of its image, so `n_borrowed` more degrees
    of freedom are added that have the `typical_sigma2`.
    """
    centred = gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]) / gram[0, 0]  # without c
    values, vectors = np.linalg.eigh(centred[:-1, :-1])
    values, with_y = values.clip(0), vectors.T @ centred[:-1, -1]
    borrowed = n_borrowed * typical_sigma2
    # An exact fit must not make the ridge vanish, since the regressors may be collinear.
    least = 1e-12 * np.trace(gram[1:, 1:]) / max(df, 1) + np.finfo(float).tiny
    sigma2 = max((centred[-1, -1] + borrowed) / max(df + n_borrowed, 1), least)
    for _ in range(30):
        beta = with_y / (values + sigma2)
        rss = centred[-1, -1] - 2 * beta @ with_y + beta @ (values * beta)
        residual_df = df + n_borrowed - (values / (values + sigma2)).sum()
        sigma2 = max((rss + borrowed) / max(residual_df, 1), least)
    inverse = np.linalg.inv(gram[:-1, :-1] + np.diag([0.0, *[sigma2] * len(values)]))
    return inverse @ gram[:-1, -1], sigma2 * inverse, float(sigma2)
