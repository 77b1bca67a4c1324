"""The parameters by name: the paper's theta (Section 2.1), and any that a variant adds.

beta and sigma2 have closed forms. The search runs over the others, the *free* parameters, which
come in blocks. A block knows its names, its region and where a search should start, so a variant
that needs another parameter brings a block and changes nothing here.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit

from stqmle.linalg.jet import Jet, values
from stqmle.linalg.newton import MAX_LOGIT
from stqmle.linalg.weight_matrix import Ends

THETA_NAMES = ("lambda", "gamma", "rho")


class Theta(NamedTuple):
    """The dependence parameters of equation (2), as numbers or as jets."""

    lam: Any
    gamma: Any
    rho: Any

    @property
    def s(self) -> np.ndarray:
        """The coefficients of ``S = I - lambda W`` on I and W."""
        return np.array([1.0, -self.lam])

    @property
    def r(self) -> np.ndarray:
        """The coefficients of ``R = gamma I + rho W`` on I and W."""
        return np.array([self.gamma, self.rho])


class Point(dict[str, Any]):
    """A value for every parameter but beta and sigma2, whether it is free or restricted."""

    @property
    def theta(self) -> Theta:
        """Lambda, gamma and rho."""
        return Theta(*(self[name] for name in THETA_NAMES))

    def __or__(self, other: Any) -> Point:  # type: ignore[override]
        return Point(super().__or__(other))

    def numbers(self) -> Point:
        """Return the values of a point of jets."""
        return Point({name: jet.value + 0.0 for name, jet in self.items()})  # no negative zeros


class ParameterBlock:
    """Some free parameters, and a map of the unit cube onto the region that they may lie in.

    This block has none. `ends` are always W's extreme eigenvalues.

    Attributes
    ----------
    names : tuple of str
        The free parameters.
    rests_at_zero : tuple of str
        Those whose lower limit is zero, and is an ordinary estimate.
    """

    names: tuple[str, ...] = ()
    rests_at_zero: tuple[str, ...] = ()

    def expand(self, free: Sequence[Jet], zero: Jet) -> dict[str, Jet]:
        """Return them by name, with any that they determine."""
        return dict(zip(self.names, free, strict=True))

    def from_cube(self, shares: Sequence[Jet], ends: Ends) -> list[Jet]:
        """Return the free parameters at a point of the unit cube."""
        return []

    def to_cube(self, free: np.ndarray, ends: Ends) -> np.ndarray:
        """Invert `from_cube`, for parameters inside the region."""
        return free

    def starts(self, ends: Ends) -> list[np.ndarray]:
        """Return where to start searches, the likeliest place first."""
        return [np.zeros(len(self.names))]

    def allows(self, point: Point) -> bool:
        """Return whether the limits that do not depend on W hold."""
        return True

    def spatial_coefficients(self, point: Point) -> Sequence[Any]:
        """Return the values c for which ``I - cW`` must be positive definite."""
        return []

    def region(self, ends: Ends) -> str:
        """Describe the region, for an error."""
        return ""


@dataclass(frozen=True)
class Parameters:
    """The free parameters of a model: its blocks, end to end."""

    blocks: tuple[ParameterBlock, ...]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Their names, in the order of ``params``."""
        return tuple(name for block in self.blocks for name in block.names)

    def __len__(self) -> int:
        return len(self.names)

    def _split(self, items: Any) -> Iterator[tuple[ParameterBlock, Any]]:
        stops = itertools.accumulate(len(block.names) for block in self.blocks)
        for block, stop in zip(self.blocks, stops, strict=True):
            yield block, items[stop - len(block.names) : stop]

    def point(self, free: Sequence[Jet]) -> Point:
        """Return all the parameters as functions of whatever the free ones are functions of."""
        zero = free[0] * 0.0 + 0.0 if len(free) else Jet.constant(0.0, 0)
        found = Point()
        for block, own in self._split(free):
            found |= block.expand(own, zero)
        return found

    def at(self, free: np.ndarray) -> Point:
        """Return all the parameters as numbers."""
        return self.point(Jet.variables(free)).numbers()

    def from_cube(self, shares: Sequence[Jet], ends: Ends) -> list[Jet]:
        """Return the free parameters at a point of the unit cube."""
        return [x for block, own in self._split(shares) for x in block.from_cube(own, ends)]

    def from_logits(self, logits: np.ndarray, ends: Ends) -> list[Jet]:
        """Return them as functions of the logits of that point, which have no constraint."""
        return self.from_cube([x.expit() for x in Jet.variables(logits)], ends)

    def free(self, logits: np.ndarray, ends: Ends) -> np.ndarray:
        """Return the values of `from_logits`."""
        return values(self.from_logits(logits, ends))

    def to_logits(self, free: np.ndarray, ends: Ends) -> np.ndarray:
        """Invert `free`."""
        shares = np.concatenate([block.to_cube(own, ends) for block, own in self._split(free)])
        return logit(shares.clip(1e-12, 1 - 1e-12)).clip(-MAX_LOGIT, MAX_LOGIT)

    def starts(self, ends: Ends) -> list[np.ndarray]:
        """Return every combination of the blocks' starting points."""
        choices = itertools.product(*(block.starts(ends) for block in self.blocks))
        return [np.concatenate(each) for each in choices]

    @cached_property
    def may_rest(self) -> np.ndarray:
        """Whether zero is an ordinary estimate of each, although it is its lower limit."""
        return np.array([n in b.rests_at_zero for b in self.blocks for n in b.names], dtype=bool)

    def resting(self, free: np.ndarray) -> np.ndarray:
        """Return which are at such a limit. They are held there, and have no standard error."""
        return self.may_rest & (free == 0)

    def reach(self, logits: np.ndarray) -> float:
        """Return the logit that is furthest towards a limit that is no ordinary estimate."""
        return float(np.abs(np.where(self.may_rest, logits.clip(0), logits)).max(initial=0.0))

    def pick(self, point: Point) -> np.ndarray:
        """Return the free ones of some parameters."""
        return np.array([point[name] for name in self.names], dtype=float)

    def allows(self, free: np.ndarray) -> bool:
        """Return whether the limits that do not depend on W hold."""
        return bool(np.isfinite(free).all()) and all(b.allows(self.at(free)) for b in self.blocks)

    def spatial_coefficients(self, free: np.ndarray) -> list[float]:
        """Return the values c for which ``I - cW`` must be positive definite."""
        point = self.at(free)
        return [float(c) for block in self.blocks for c in block.spatial_coefficients(point)]
