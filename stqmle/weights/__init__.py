"""The spatial weights matrix W, sparse and with a label for each unit.

Start with `weights`, which holds the public class. Its constructors build W from coordinates or
outlines (`geometry`) or read it from lists, tables and files (`listings`, `edge_tables`), and all
deliver it through the checks in `links`. In a fit, `joining` matches W to the data's units, by the
rules in `matching`, and `standardising` cuts and transforms it.
"""

from stqmle.weights.joining import align, as_weights, lattice_weights
from stqmle.weights.matching import match_labels, match_points
from stqmle.weights.standardising import Standardised, standardise
from stqmle.weights.weights import Weights

__all__ = [
    "Standardised",
    "Weights",
    "align",
    "as_weights",
    "lattice_weights",
    "match_labels",
    "match_points",
    "standardise",
]
