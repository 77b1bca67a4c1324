"""Random unit effects: lasting differences between units that leave constant regressors in.

They are a latent block with a Gaussian prior, of variance ``phi * sigma2``.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from stqmle.core.dependence import Dependence
from stqmle.core.latent import marginal
from stqmle.core.latent.block import Latent
from stqmle.core.latent.prior import GaussianPrior, Prior
from stqmle.core.latent.spectral import MOST_NODES, Spectral, spanning_width
from stqmle.core.parameters import Block, Point
from stqmle.core.variants.effects import Effects
from stqmle.core.variants.start import Determinant, Start
from stqmle.design.matrix import Design
from stqmle.linalg.columns import diagonal
from stqmle.linalg.jet import Jet
from stqmle.linalg.space import Space
from stqmle.linalg.spectrum import Ends


class VarianceRatio(Block):
    """phi, which may be any size. Zero, its lower limit, is an ordinary estimate."""

    names = rests_at_zero = ("phi",)

    def from_cube(self, shares: Sequence[Jet], ends: Ends) -> list[Jet]:
        """Return phi as the odds of a share, so that the search runs on its logarithm."""
        return [shares[0] / (1 - shares[0])]

    def to_cube(self, free: np.ndarray, ends: Ends) -> np.ndarray:
        """Invert `from_cube`."""
        return free / (1 + free)

    def starts(self, ends: Ends) -> list[np.ndarray]:
        """Return effects from small to huge: gamma near one can stand in for the large."""
        return [np.array([phi]) for phi in (0.3, 10.0, 1e3)]

    def allows(self, point: Point) -> bool:
        """Return whether phi is not negative."""
        return point["phi"] >= 0

    def region(self, ends: Ends) -> str:
        """Describe the region."""
        return "phi >= 0"


class RandomEffects(Effects):
    """Effects that are independent between units."""

    option = label = "random"
    per_unit = 1
    blocks = (VarianceRatio(),)
    starts = ("stationary",)
    needs: ClassVar[Mapping[str, str]] = {"random effects": "unit_effects=False"}

    def prior(self, space: Space, dependence: Dependence) -> Prior:
        """Return the prior of the scaled effects; on the data's scale their variances are equal."""
        return GaussianPrior(diagonal(1 / space.balance), sp.csr_array(space.matrix.shape))

    def prior_determinant(self, space: Space) -> float:
        """Return half the part of the prior's log-determinant that no parameter enters."""
        return -float(np.log(space.balance).sum())

    def closed_form(self, design: Design, space: Space, dependence: Dependence) -> Latent | None:
        """Return a shorter path for a large panel whose P is a function of a symmetric W."""
        large = space.size >= marginal.LARGE and 2 * spanning_width(design) <= MOST_NODES
        alike = self.linked or (space.balance == 1).all()  # else the prior differs between units
        if large and alike and dependence.spatial and space.is_symmetric:
            return Spectral(design, space, dependence, self.prior)
        return None


class SpatialEffects(RandomEffects):
    """Effects that follow the errors' spatial process, with the same lambda."""

    option, label = "spatial", "random, spatial"
    linked = True

    def prior(self, space: Space, dependence: Dependence) -> Prior:
        """Return the prior under which ``S b`` is independent noise."""
        lagged = -space.matrix if dependence.spatial else sp.csr_array(space.matrix.shape)
        return GaussianPrior(diagonal(np.ones(space.size)), lagged)

    def prior_determinant(self, space: Space) -> float:
        """Return zero: all of that determinant is ``det S``."""
        return 0.0

    def determinant(
        self, start: Start, dependence: Dependence, point: Point, n: int, t: int
    ) -> Determinant:
        """Return that of the errors, and one more ``det S`` for the effects."""
        own = Determinant(point["lambda"] * 0.0, [(1.0, point["lambda"])])
        return own + start.determinant(dependence, point, n, t)
