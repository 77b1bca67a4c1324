"""From ``cov_type`` and ``cov_kwds`` to a covariance: `cov_types`, then `clustering`."""
