"""The interface of a latent block, and the block of a panel that has nothing latent."""

from __future__ import annotations

import numpy as np

from stqmle.core.moments import Form, MomentForm
from stqmle.core.parameters import Point
from stqmle.design.matrix import Design


class Latent:
    """Gap values and effects, integrated out of the likelihood of the complete panel."""

    @property
    def forms(self) -> tuple[Form, ...]:
        """What they add to its quadratic form and determinant."""
        return ()

    @property
    def surrogates(self) -> list[tuple[Form, ...]]:
        """Cheaper stand-ins for `forms`, each nearer to them than the last."""
        return []

    def fitted(
        self, point: Point, right: np.ndarray
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Return the best effects and gap values of ``Z @ right``; None if there are none."""
        return None, None

    def projected(self, design: Design, point: Point, right: np.ndarray) -> Design:
        """Return ``design @ right`` less what is `fitted`; the design is Z."""
        return design.times_matrix(right).minus(*self.fitted(point, right))

    def prior_rows(self, point: Point, right: np.ndarray) -> np.ndarray | None:
        """Return the rows that a prior adds to the whitened ``Z @ right``; None without one."""
        return None

    def as_regressors(
        self, form: MomentForm, basis: np.ndarray, anchors: list[Point]
    ) -> MomentForm:
        """Put a few patterns of effects and gap values before the columns ``Z @ basis`` of `form`.

        Profiling them out stands in for `forms`, best near the `anchors`.
        """
        return form
