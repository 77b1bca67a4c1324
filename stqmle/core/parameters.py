"""The parameters by name, and the map from their region to variables that need no constraint.

The errors are ``S u_t = R u_{t-1} + v_t``, with ``S = I - lambda W`` and ``R = gamma I + rho W``.
beta and sigma2 have closed forms. The search runs over the others, the *free* parameters: the
paper's theta = (lambda, gamma, rho) or what a restriction leaves of it, with delta before and phi
after if the model has them. delta is the coefficient of a spatial lag ``W y_t`` (not the paper's
vector of all parameters), and phi the variance of random unit effects over sigma2.

They come in *blocks*, and `Parameters` is a model's `blocks` end to end. A block knows its `names`,
its region and where a search should start, so a variant that needs another parameter brings a block
and changes nothing here. `ParameterBlock` is their base class. Its methods are defaults, those of a
block without parameters or limits, which the blocks of theta, delta and phi override.

One set of values is written in four ways:

- `free`: an array, in the order of ``params``, the estimates that the user sees;
- a `Point`: a dict by name, which also has the restricted parameters, such as rho = 0. The
  likelihood's formulas take this;
- `shares`: coordinates in the unit cube, which each block maps onto its region;
- `logits`: the logits of the shares. Newton's method runs on these.

The region depends on `ends`, W's smallest and largest eigenvalues. A value may be a `Jet`, a number
that carries its first and second derivatives through these maps.

An estimate at a limit of the region is normally a failure, and the fit warns. But two parameters
have a lower limit of zero that is an ordinary estimate: phi, where it means no effects, and gamma
on unevenly spaced dates, where it means no persistence. (There the correlation over an interval d
is ``gamma**d``, and d may be a fraction, so gamma cannot be negative.) A block lists these in
`rests_at_zero`, and one that is estimated as exactly zero is said to *rest* there.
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
        """The coefficients ``(1, -lambda)`` of S on I and W, which give ``S u`` from u and Wu."""
        return np.array([1.0, -self.lam])

    @property
    def r(self) -> np.ndarray:
        """The coefficients ``(gamma, rho)`` of R on I and W, which give ``R u`` from u and Wu."""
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
        """Return the block's parameters by name, given its `free` ones: its part of a `Point`.

        A block with restricted parameters overrides this to add those. It takes `zero`, a jet whose
        value and derivatives are all zero, for any that the restriction sets to zero.
        """
        return dict(zip(self.names, free, strict=True))

    def from_cube(self, shares: Sequence[Jet], ends: Ends) -> list[Jet]:
        """Return the block's free parameters at a point of the unit cube; by default, none.

        Each block overrides this with a map of the cube onto its region, so that a search over the
        cube cannot leave that region.
        """
        return []

    def to_cube(self, free: np.ndarray, ends: Ends) -> np.ndarray:
        """Return the point of the unit cube that `from_cube` takes to `free`, to start a search.

        In this default block both are empty arrays.
        """
        return free

    def starts(self, ends: Ends) -> list[np.ndarray]:
        """Return values of the block's free parameters to search from, the likeliest first.

        By default there is one start, with all of them zero.
        """
        return [np.zeros(len(self.names))]

    def allows(self, point: Point) -> bool:
        """Return whether `point` is within those limits of the block that do not depend on W.

        An example is ``|gamma| < 1``. This screens a user's values. The default has no limits.
        """
        return True

    def spatial_coefficients(self, point: Point) -> Sequence[Any]:
        """Return each c of the block that must lie between the reciprocals of W's `ends`.

        ``I - cW`` is then positive definite. By default there are none.
        """
        return []

    def region(self, ends: Ends) -> str:
        """Describe the block's region, for the error about values outside it; by default, empty."""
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
        """Yield each block with its own slice of `items`, which has one for each free parameter.

        A block's maps take only its own parameters, so this is how the work is handed to them.
        """
        stops = itertools.accumulate(len(block.names) for block in self.blocks)
        for block, stop in zip(self.blocks, stops, strict=True):
            yield block, items[stop - len(block.names) : stop]

    def point(self, free: Sequence[Jet]) -> Point:
        """Return all the parameters by name, restricted ones too, as jets like the `free` ones.

        This is the form in which the likelihood's formulas take them.
        """
        # A zero with derivatives in the same variables as `free`. Adding 0.0 turns -0.0 into 0.0.
        zero = free[0] * 0.0 + 0.0 if len(free) else Jet.constant(0.0, 0)
        point = Point()
        for block, own in self._split(free):
            point |= block.expand(own, zero)
        return point

    def at(self, free: np.ndarray) -> Point:
        """Return the `Point` of plain numbers at `free`, to look up any parameter by its name."""
        return self.point(Jet.variables(free)).numbers()

    def from_cube(self, shares: Sequence[Jet], ends: Ends) -> list[Jet]:
        """Return the free parameters at a point of the unit cube, each block by its own map.

        Every point of the cube gives one in the region, so a search or a grid can run on the cube.
        """
        return [x for block, own in self._split(shares) for x in block.from_cube(own, ends)]

    def from_logits(self, logits: np.ndarray, ends: Ends) -> list[Jet]:
        """Return the free parameters at some `logits`, as jets with derivatives in the logits.

        Any real logits give a point inside the region, so Newton's method needs no constraint.
        """
        return self.from_cube([x.expit() for x in Jet.variables(logits)], ends)

    def free(self, logits: np.ndarray, ends: Ends) -> np.ndarray:
        """Return the free parameters at some `logits` as a plain array, as when a search ends."""
        return values(self.from_logits(logits, ends))

    def to_logits(self, free: np.ndarray, ends: Ends) -> np.ndarray:
        """Return the logits of `free` parameters, from which a search can start.

        A point on the boundary would have infinite logits. They are clipped to `MAX_LOGIT`, the
        furthest that Newton's method may go.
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

        That holds for phi, which is a ratio of variances, and for gamma on uneven dates, where a
        negative gamma has no fractional powers. The search may then return exactly zero, with no
        warning about the boundary.
        """
        flags = [name in block.rests_at_zero for block in self.blocks for name in block.names]
        return np.array(flags, dtype=bool)

    def resting(self, free: np.ndarray) -> np.ndarray:
        """Return which `free` parameters are at a limit of zero that is an ordinary estimate.

        They are held there, and have no standard error.
        """
        return self.may_rest & (free == 0)

    def reach(self, logits: np.ndarray) -> float:
        """Return the largest absolute logit, which tells how near the boundary a search came.

        It decides whether the fit warns of the boundary. So a negative logit counts as zero for a
        parameter that `may_rest` at its lower limit. With no free parameters the result is zero.
        """
        return float(np.abs(np.where(self.may_rest, logits.clip(0), logits)).max(initial=0.0))

    def pick(self, point: Point) -> np.ndarray:
        """Return the array of free parameters at a `point`, to search from or evaluate at it."""
        return np.array([point[name] for name in self.names], dtype=float)

    def allows(self, free: np.ndarray) -> bool:
        """Return whether `free` is finite and within the limits that do not depend on W.

        These are ``|gamma| < 1`` and any lower limit of zero. It is the first check of a user's
        values; the second is that their `spatial_coefficients` are within W's limits.
        """
        return bool(np.isfinite(free).all()) and all(b.allows(self.at(free)) for b in self.blocks)

    def spatial_coefficients(self, free: np.ndarray) -> list[float]:
        """Return every c for which these `free` parameters need ``I - cW`` positive definite.

        The parameters are in the region if each c lies between the reciprocals of W's `ends`.
        """
        point = self.at(free)
        return [float(c) for block in self.blocks for c in block.spatial_coefficients(point)]
