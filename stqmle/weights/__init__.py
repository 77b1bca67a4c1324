"""Labelled sparse spatial weights: their builders, readers and transforms."""

from stqmle.weights.joining import align, as_weights, lattice_weights
from stqmle.weights.matching import match_labels
from stqmle.weights.standardising import Standardised, standardise
from stqmle.weights.weights import Weights

__all__ = [
    "Standardised",
    "Weights",
    "align",
    "as_weights",
    "lattice_weights",
    "match_labels",
    "standardise",
]
