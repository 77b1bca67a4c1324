"""Results: the statsmodels face on a fit.

Read `model_data` (what a model and its results share; with `names` and `facts`), `state` (all that
results hold) and `results` (the one class). Its methods are functions of the state, in
`hypotheses`, `comparisons`, `means`, `summary`, `subsampling`,
`advice`, `plots` and `export`. `covariances` turns ``cov_type`` into a covariance.
"""

from stqmle.results.advice.diagnostics import Diagnostics
from stqmle.results.predictions import ForecastResults, PredictionResults
from stqmle.results.results import STQMLEResults, STQMLEResultsWrapper

__all__ = [
    "Diagnostics",
    "ForecastResults",
    "PredictionResults",
    "STQMLEResults",
    "STQMLEResultsWrapper",
]
