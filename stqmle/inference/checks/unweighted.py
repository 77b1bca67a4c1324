"""The same mean, fitted without spatial weighting."""

from __future__ import annotations

import numpy as np

from stqmle.inference.fit import Fit


def least_squares(fit: Fit) -> np.ndarray:
    """Return beta as ``dependence="none"`` with a constant variance gives it."""
    problem, regression, balance = fit.problem, fit.problem.regression, fit.problem.W.balance
    if np.ptp(balance):
        regression = problem.regress(problem.scale / balance)
    return regression.to_beta(regression.offset)[problem.n_time_columns :]


def temporal_only(fit: Fit) -> np.ndarray:
    """Return beta with the fit's gamma and any phi, and with lambda and rho at zero."""
    problem = fit.problem
    free = problem.parameters.pick(fit.point | {"lambda": 0.0, "rho": 0.0})
    try:
        return problem.regression.beta(problem.evaluate(free).residual_coef)[
            problem.n_time_columns :
        ]
    except np.linalg.LinAlgError:  # gamma is on the boundary
        return least_squares(fit)
