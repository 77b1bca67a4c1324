"""The parameters by name, and the map from their region to variables that need no constraint.

beta and sigma2 have closed forms. The search runs over the others, the *free* parameters: the
paper's theta = (lambda, gamma, rho) or what a restriction leaves of it, with a lag's delta before
and the random effects' phi after. They come in *blocks*, and `Parameters` is a model's blocks end
to end. A block knows its names, its region and where a search should start, so a variant that needs
another parameter brings a block and changes nothing here. `ParameterBlock` has the defaults.

One set of values is written in four ways:

- `free`: an array, in the order of ``params``;
- a `Point`: a dict by name, which also has the restricted parameters, such as rho = 0;
- `shares`: coordinates in the unit cube, which each block maps onto its region;
- `logits`: the logits of the shares. Newton's method runs on these.

The region depends on `ends`, W's smallest and largest eigenvalues. A value may be a `Jet`, a number
that carries its first and second derivatives through these maps.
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
        """The coefficients ``(1, -lambda)`` of ``S = I - lambda W`` on I and W."""
        return np.array([1.0, -self.lam])

    @property
    def r(self) -> np.ndarray:
        """The coefficients ``(gamma, rho)`` of ``R = gamma I + rho W`` on I and W."""
        return np.array([self.gamma, self.rho])


class Point(dict[str, Any]):
    """A value for every parameter but beta and sigma2, whether it is free or restricted."""

    @property
    def theta(self) -> Theta:
        """Lambda, gamma and rho, which are all that the errors' process depends on."""
        return Theta(*(self[name] for name in THETA_NAMES))

    def __or__(self, other: Any) -> Point:  # type: ignore[override]
        """Return a point with some values replaced or added; dict's ``|`` would give a dict."""
        return Point(super().__or__(other))

    def numbers(self) -> Point:
        """Return the plain values of a point of jets, for work that needs no derivatives."""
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
        """Return the block's parameters by name, given its `free` ones.

        A block with restricted parameters adds those, and takes `zero` for any that vanish.
        """
        return dict(zip(self.names, free, strict=True))

    def from_cube(self, shares: Sequence[Jet], ends: Ends) -> list[Jet]:
        """Return the block's free parameters at a point of the unit cube, by its own map."""
        return []

    def to_cube(self, free: np.ndarray, ends: Ends) -> np.ndarray:
        """Return the point of the unit cube that `from_cube` takes to `free`, to start a search."""
        return free

    def starts(self, ends: Ends) -> list[np.ndarray]:
        """Return values of the block's free parameters to search from, the likeliest first."""
        return [np.zeros(len(self.names))]

    def allows(self, point: Point) -> bool:
        """Return whether the block's limits that do not depend on W hold; the default has none."""
        return True

    def spatial_coefficients(self, point: Point) -> Sequence[Any]:
        """Return each c of the block that must lie between the reciprocals of W's `ends`.

        ``I - cW`` is then positive definite. By default there are none.
        """
        return []

    def region(self, ends: Ends) -> str:
        """Describe the block's region, for the error about parameters that lie outside it."""
        return ""


@dataclass(frozen=True)
class Parameters:
    """The free parameters of a model: its blocks, end to end."""

    blocks: tuple[ParameterBlock, ...]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The free parameters' names, in the order of ``params``."""
        return tuple(name for block in self.blocks for name in block.names)

    def __len__(self) -> int:
        """Return the number of free parameters."""
        return len(self.names)

    def _split(self, items: Any) -> Iterator[tuple[ParameterBlock, Any]]:
        """Yield each block with its own slice of `items`, which has one for each free parameter."""
        stops = itertools.accumulate(len(block.names) for block in self.blocks)
        for block, stop in zip(self.blocks, stops, strict=True):
            yield block, items[stop - len(block.names) : stop]

    def point(self, free: Sequence[Jet]) -> Point:
        """Return all the parameters by name, restricted ones too, as jets like the `free` ones.

        This is the form in which the likelihood's formulas take them.
        """
        zero = free[0] * 0.0 + 0.0 if len(free) else Jet.constant(0.0, 0)
        point = Point()
        for block, own in self._split(free):
            point |= block.expand(own, zero)
        return point

    def at(self, free: np.ndarray) -> Point:
        """Return all the parameters by name, restricted ones too, as plain numbers."""
        return self.point(Jet.variables(free)).numbers()

    def from_cube(self, shares: Sequence[Jet], ends: Ends) -> list[Jet]:
        """Return the free parameters at a point of the unit cube, each block by its own map."""
        return [x for block, own in self._split(shares) for x in block.from_cube(own, ends)]

    def from_logits(self, logits: np.ndarray, ends: Ends) -> list[Jet]:
        """Return the free parameters at some `logits`, as jets with derivatives in the logits.

        Any real logits give a point inside the region, so Newton's method needs no constraint.
        """
        return self.from_cube([x.expit() for x in Jet.variables(logits)], ends)

    def free(self, logits: np.ndarray, ends: Ends) -> np.ndarray:
        """Return the free parameters at some `logits`, as a plain array."""
        return values(self.from_logits(logits, ends))

    def to_logits(self, free: np.ndarray, ends: Ends) -> np.ndarray:
        """Return the logits of `free` parameters, from which a search can start.

        A point on the boundary would have infinite logits, and is moved in to the search's limit.
        """
        shares = np.concatenate([block.to_cube(own, ends) for block, own in self._split(free)])
        return logit(shares.clip(1e-12, 1 - 1e-12)).clip(-MAX_LOGIT, MAX_LOGIT)

    def starts(self, ends: Ends) -> list[np.ndarray]:
        """Return every combination of the blocks' starting values, the likeliest first.

        Searching from several guards against a likelihood with more than one peak.
        """
        choices = itertools.product(*(block.starts(ends) for block in self.blocks))
        return [np.concatenate(choice) for choice in choices]

    @cached_property
    def may_rest(self) -> np.ndarray:
        """For each free parameter, whether its lower limit of zero is an ordinary estimate.

        That holds for phi, and for gamma on uneven dates. At any other limit a fit warns.
        """
        return np.array([n in b.rests_at_zero for b in self.blocks for n in b.names], dtype=bool)

    def resting(self, free: np.ndarray) -> np.ndarray:
        """Return which `free` parameters are at a limit of zero that is an ordinary estimate.

        They are held there, and have no standard error.
        """
        return self.may_rest & (free == 0)

    def reach(self, logits: np.ndarray) -> float:
        """Return the largest absolute logit, which tells how near the boundary a search came.

        A parameter whose limit of zero is an ordinary estimate does not count in that direction.
        """
        return float(np.abs(np.where(self.may_rest, logits.clip(0), logits)).max(initial=0.0))

    def pick(self, point: Point) -> np.ndarray:
        """Return the array of free parameters, from a `point` that has all of them by name."""
        return np.array([point[name] for name in self.names], dtype=float)

    def allows(self, free: np.ndarray) -> bool:
        """Return whether `free` is finite and within the limits that do not depend on W.

        They are such as ``|gamma| < 1``. `spatial_coefficients` gives what W's eigenvalues limit.
        """
        return bool(np.isfinite(free).all()) and all(b.allows(self.at(free)) for b in self.blocks)

    def spatial_coefficients(self, free: np.ndarray) -> list[float]:
        """Return every c for which these `free` parameters need ``I - cW`` positive definite.

        The parameters are in the region if each c lies between the reciprocals of W's `ends`.
        """
        point = self.at(free)
        return [float(c) for block in self.blocks for c in block.spatial_coefficients(point)]
