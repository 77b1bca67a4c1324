"""Results: the statsmodels face on a fit, with its tests, predictions and summaries."""

from stqmle.results.advice.diagnostics import Diagnostics
from stqmle.results.means.intervals import ForecastResults, PredictionResults
from stqmle.results.results import STQMLEResults, STQMLEResultsWrapper

__all__ = [
    "Diagnostics",
    "ForecastResults",
    "PredictionResults",
    "STQMLEResults",
    "STQMLEResultsWrapper",
]
