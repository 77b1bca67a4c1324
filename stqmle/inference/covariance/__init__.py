"""One module for each way to a covariance of the parameters.

`plugin` has Corollary 1, and assembles the others: `sandwich` (Theorem 2), `subsample` (the
resampling of Section 4.2, on `blocks`), `period_clusters` and `unit_clusters` (with
`lag_clusters`).
"""
