"""Average trends: each unit's slope, and the means of those over groups.

This is another estimator than `stqmle.qmle`, and needs no W. Start at `model.trends`, which reads
from top to bottom.

- `term` chooses the coefficient to report, and `periods` finds the shared regressors and years.
- `slopes` fits single series by least squares, and weighs each autocorrelation of their errors.
  `mixture` is the resulting distribution, and `errors` scales it to a unit's or a group's slope.
- `estimates` makes the passes over a panel, for its units and its groups.
- Three options each change one step: `yearly` sums the residuals of records with several periods a
  year, `sen` replaces the series by pseudo-values, and `pooling` replaces the prior.
- `results` labels the estimates, `report` words their summary, and `derived` has the regression of
  the slopes and the detrended data.
"""

from stqmle.trend.model import trends
from stqmle.trend.results import TrendResults

__all__ = ["TrendResults", "trends"]
