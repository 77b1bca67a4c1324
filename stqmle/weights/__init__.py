"""Labelled sparse spatial weights.

Read `links` (the one form, and its checks), `builders`, `weights` (the public class), then
`joining` (to the data's units, by `matching` and `spelling`), `standardising` and `lags`.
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
