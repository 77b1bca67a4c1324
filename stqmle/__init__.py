"""Exact quasi maximum likelihood regression for large spatio-temporal panels."""

from stqmle import datasets, limits
from stqmle._version import __version__
from stqmle.errors import (
    DataError,
    InputError,
    LimitError,
    ModelError,
    StqmleError,
    StqmleWarning,
    WeightsError,
)
from stqmle.filling import FillResults, fill
from stqmle.model import STQMLE, FitWarning, qmle
from stqmle.results import Diagnostics, ForecastResults, PredictionResults, STQMLEResults
from stqmle.results.subsampling import Subsample
from stqmle.trend import TrendResults, trends
from stqmle.weights import Weights

__all__ = [
    "STQMLE",
    "DataError",
    "Diagnostics",
    "FillResults",
    "FitWarning",
    "ForecastResults",
    "InputError",
    "LimitError",
    "ModelError",
    "PredictionResults",
    "STQMLEResults",
    "StqmleError",
    "StqmleWarning",
    "Subsample",
    "TrendResults",
    "Weights",
    "WeightsError",
    "__version__",
    "datasets",
    "fill",
    "limits",
    "qmle",
    "trends",
]
