"""An estimate together with the problem it solves: where all inference starts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from stqmle.core.estimate import Estimate
from stqmle.core.problem import Problem
from stqmle.core.process import Process
from stqmle.design.matrix import Design
from stqmle.errors import InputError
from stqmle.linalg.jet import Jet, jacobian


@dataclass(frozen=True, eq=False)
class Fit:
    """A problem and its estimate."""

    problem: Problem
    estimate: Estimate

    @cached_property
    def beta(self) -> np.ndarray:
        """The regression coefficients."""
        return self.problem.regression.beta(self.estimate.direction)

    @cached_property
    def process(self) -> Process:
        """The fitted process of the scaled errors."""
        return self.problem.process(self.estimate.theta, self.estimate.ends)

    @cached_property
    def errors(self) -> Design:
        """The scaled residuals, less any unit effects, with the gaps at their best fill."""
        return self.problem.projected(self.estimate.theta, self.estimate.direction)

    @cached_property
    def whitener(self) -> np.ndarray:
        """M, for which ``Q @ M`` is orthonormal in the fitted precision."""
        root = self.estimate.root
        return solve_triangular(root, np.eye(len(root)), lower=True).T if root.size else root

    @cached_property
    def theta_axes(self) -> np.ndarray:
        """The directions in (lambda, gamma, rho) along which the information is held."""
        free = Jet.variables(self.estimate.maximum.free, self.estimate.axes)
        return jacobian(self.problem.dependence.theta(free))

    def require_memory(self, feature: str) -> None:
        """Refuse a feature that needs whole T x N arrays when the panel is not in memory."""
        if not self.problem.raw.cells.in_memory:
            raise InputError(
                f"{feature} needs the panel in memory, and this one is backed by Dask. "
                "Call .load() on the Dataset, or on a part of it, first."
            )
