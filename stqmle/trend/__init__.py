"""Average trends: each unit's least squares slope, and the means of those over groups.

Read `model` (the entry point), then `term` (what is reported), `analysis` (the passes over a
panel), `least_squares` (with gaps), `serial` (its uncertainty) and `estimates` (units, groups and
differences); `results` and `report` label what they find.
"""

from stqmle.trend.model import trends
from stqmle.trend.results import TrendResults

__all__ = ["TrendResults", "trends"]
