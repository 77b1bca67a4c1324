"""From whatever was passed as ``W=`` to weights that are matched to the data's units.

`as_weights` accepts every form of W that has labels, and `align` finds each unit of the data among
those labels (the ids). An *island* is a unit without neighbours.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from stqmle.errors import WeightsError, examples, warn
from stqmle.weights.links import Links
from stqmle.weights.listings import is_libpysal
from stqmle.weights.matching import match_labels, near_misses
from stqmle.weights.weights import Weights, from_links

lattice_weights = Weights.from_lattice


def as_weights(given: Any) -> Weights:
    """Return any labelled form of W as `Weights`."""
    if isinstance(given, Weights):
        return given.copy()
    if isinstance(given, str | os.PathLike):
        return Weights.from_file(given)
    if type(given).__module__.startswith("polars") and hasattr(given, "columns"):
        given = pd.DataFrame(given.to_dict(as_series=False))
    if isinstance(given, pd.DataFrame):
        return Weights.from_frame(given)
    if is_libpysal(given):
        return Weights.from_libpysal(given)
    if isinstance(given, Mapping):
        return Weights.from_neighbours(given)
    raise WeightsError(
        f"W is a {type(given).__name__}, which has no labels to join it to the data by. Wrap a "
        "matrix as stqmle.Weights(matrix, ids), with the unit of each of its rows."
    )


def align(weights: Weights, units: pd.Index) -> tuple[Weights, np.ndarray]:
    """Return the weights, with any islands added, and the position of each unit in their ids.

    A unit that W lacks is an error, with one exception. An edge list cannot name islands, so such
    units are added as islands, with a warning, if they are at most half of the units and all of W's
    ids are in the data. Ids that the data lack give a warning; `standardise` cuts them out later.
    """
    position = match_labels(weights.ids, units)
    absent, extra = units[position < 0], weights.ids.delete(position[position >= 0])
    # A misspelt id leaves its twin unmatched in W, and a unit without neighbours does not.
    if len(absent) and (weights.lists_islands or len(extra) or 2 * len(absent) > len(units)):
        unmatched = f" W's ids {examples(extra)} are not in the data." if len(extra) else ""
        islands = "" if weights.lists_islands else " Weights.from_edges(edges, ids) names islands."
        raise WeightsError(
            f"{len(absent):,} of the data's {len(units):,} units are not among the ids of W: "
            f"{examples(absent)}.{unmatched}{near_misses(extra, absent)} Make the labels agree, or "
            f"drop those units.{islands}"
        )
    if len(absent):
        warn(
            f"The units {examples(absent)} are in no link of W, and are taken to have no "
            "neighbours. To confirm that, list all units in Weights.from_edges(edges, ids)."
        )
        matrix = sp.block_diag([weights.matrix, sp.csr_array((len(absent),) * 2)])
        position[position < 0] = weights.n + np.arange(len(absent))
        return from_links(Links(matrix, [*weights.ids, *absent], weights.description)), position
    if len(extra):
        # One of a unit's links may have gone to a misspelling of it.
        warn(
            f"W has {len(extra):,} units that are not in the data ({examples(extra)}), and is cut "
            f"down to the others.{near_misses(units, extra)}"
        )
    return weights, position
