"""What follows from an estimate: standard errors, checks, predictions and simulations.

All of it works on arrays, without labels. Start at `fit`, which joins an estimate to its data and
has the paper's plug-in covariance (Corollary 1). Each other covariance has a module: `sandwich`
(Theorem 2), `subsample` (Section 4.2), and the jackknives `period_clusters` and `unit_clusters`.
`stqmle.results.cov_types` chooses among them. `prediction` and `simulation` apply the fitted model,
and `checks` asks whether the data agree with it.
"""
