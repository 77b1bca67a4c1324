"""Average trends: each unit's least squares slope, and the means of those over groups.

This is another estimator than `stqmle.qmle`, and needs no W. Start at `model.trends`, which reads
from top to bottom. `term` chooses the coefficient to report, `slopes` fits single series and gives
their uncertainty, and `estimates` does so for a panel's units and groups. `results` labels the
estimates, and `report` words their summary.
"""

from stqmle.trend.model import trends
from stqmle.trend.results import TrendResults

__all__ = ["TrendResults", "trends"]
