"""The results of `stqmle.qmle`: the statsmodels face on a fit.

A result has these layers, from the inside out. Each has one reason to exist.

=================  =================================================================================
`Estimate`         What the search found, as plain values (`stqmle.core.estimation`). It is saved.
`Fit`              The estimate joined to the data as arrays, with the residuals and factorisations
                   that follow (`stqmle.inference.fit`). It has no labels, and is never saved.
`ModelData`        What a model shares with all its results: the formula, names and options, and the
                   panel until `remove_data` drops it. statsmodels reads it as ``model.data``.
`State`            One result: a `ModelData`, an `Estimate`, a `Covariance`, and values that outlive
                   the data. It gives the `Fit` on demand.
`STQMLEResults`    The statsmodels class. Most of its methods are functions of the `State`.
Its wrapper        Labels arrays with the parameters' names, as statsmodels' own wrappers do.
=================  =================================================================================

Start at `state`. `cov_types` makes a state from a fit, and `results` lists the methods. They are
written in `hypotheses` and `comparisons` (tests), `fitted` and `predictions` (the response),
`subsampling`, `summary` with its `advice`, `plots` and `export`.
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
