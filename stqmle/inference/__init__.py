"""What follows from an estimate: standard errors, checks, predictions and simulations.

Everything starts from a `fit.Fit`. `innovations`, `precision` and `patch` apply the fitted model to
arrays; `covariance` and `checks` use them, as do `prediction`, `reduced_form` and `simulation`.
"""
