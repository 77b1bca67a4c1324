"""One adapter for each contender, all on the same simulated lattice.

Each is timed from data and weights in memory to estimates with standard errors. The quick ones
run three times and report their best.
"""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.optimize import minimize

import stqmle
from benchmarks.harness import timed
from stqmle.linalg.cholesky import backend
from validation.common import lattice

KEYS = {"time": "t", "coords": ("row", "column")}


def _panel(side: int, periods: int) -> tuple[pd.DataFrame, sp.csr_array]:
    frame = lattice(side, periods)
    model = stqmle.qmle("y ~ x", frame, **KEYS)
    return frame.assign(y=model.simulate([1, 0.5, 0.1, 0.5, -0.05, 1], 1)), model.weights.matrix


def ours(side: int, periods: int, **options: object) -> dict:
    """stqmle, which also builds W in each run."""
    frame, _ = _panel(side, periods)
    seconds, results = timed(lambda: stqmle.qmle("y ~ x", frame, **KEYS, **options).fit(), 3)
    return {"seconds": seconds, "slope": results.beta["x"], "lambda": results.theta["lambda"]}


def least_squares(side: int, periods: int) -> dict:
    """``smf.ols``, which ignores all dependence."""
    import statsmodels.formula.api as smf

    frame, _ = _panel(side, periods)
    seconds, results = timed(lambda: smf.ols("y ~ x", frame).fit(), 3)
    return {"seconds": seconds, "slope": results.params["x"]}


def spatialreg(side: int, periods: int) -> dict:
    """R's ``errorsarlm`` on the stacked periods: the spatial model."""
    with tempfile.TemporaryDirectory() as folder:
        _panel(side, periods)[0].to_csv(path := Path(folder) / "panel.csv", index=False)
        command = ["Rscript", Path(__file__).with_name("spatialreg.R"), path]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return json.loads(output.splitlines()[-1])


def spreg(side: int, periods: int) -> dict:
    """PySAL's fixed-effects panel error model: the spatial model with unit effects."""
    import libpysal
    from spreg import Panel_FE_Error

    frame, matrix = _panel(side, periods)
    weights = libpysal.weights.W.from_sparse(sp.csr_matrix(matrix))
    y, x = frame[["y"]].to_numpy(), frame[["x"]].to_numpy()
    seconds, results = timed(lambda: Panel_FE_Error(y, x, weights))
    return {"seconds": seconds, "slope": results.betas[0, 0], "lambda": float(results.lam)}


def gpboost(side: int, periods: int) -> dict:
    """A Vecchia space-time Gaussian process, the counterpart of the paper's GpGp."""
    from gpboost import GPModel

    frame, _ = _panel(side, periods)
    places, x = frame[["t", "row", "column"]].to_numpy(float), frame.assign(one=1.0)[["one", "x"]]

    def fit() -> np.ndarray:
        model = GPModel(
            gp_coords=places,
            cov_function="matern_space_time",
            cov_fct_shape=0.5,
            gp_approx="vecchia",
        )
        model.fit(frame["y"].to_numpy(), x.to_numpy())
        return np.ravel(model.get_coef())

    seconds, beta = timed(fit)
    return {"seconds": seconds, "slope": beta[1]}


def paper_recipe(side: int, periods: int) -> dict:
    """SQP over all six parameters, with finite differences and fresh factorisations."""
    frame, w = _panel(side, periods)
    y, x = (frame[name].to_numpy().reshape(periods, -1).T for name in ("y", "x"))
    identity, limit = sp.identity(len(y), format="csr"), 1 / (4 * np.cos(np.pi / (side + 1)))

    def logdet(matrix: sp.sparray) -> float:
        matrix = sp.csc_array(matrix)
        matrix.sort_indices()
        return backend()(matrix).factor(matrix).logdet

    def loss(params: np.ndarray) -> float:
        beta0, beta1, lam, gamma, rho, sigma2 = params
        s, r, u = identity - lam * w, gamma * identity + rho * w, y - beta0 - beta1 * x
        first = s @ s - r @ r
        squares = u[:, 0] @ first @ u[:, 0] + np.square(s @ u[:, 1:] - r @ u[:, :-1]).sum()
        try:
            determinant = logdet(first) + 2 * (periods - 1) * logdet(s)
        except np.linalg.LinAlgError:
            return 1e3
        return (np.log(sigma2) + (squares / sigma2 - determinant) / y.size) / 2

    def inside(params: np.ndarray) -> list[float]:
        lam, gamma, rho = params[2:5]
        return [
            limit * (1 - i * gamma) + j * (lam + i * rho) - 1e-6 for i in (1, -1) for j in (1, -1)
        ]

    seconds, found = timed(
        lambda: minimize(
            loss,
            [y.mean(), 0, 0, 0, 0, y.var()],
            method="SLSQP",
            bounds=[(None, None)] * 5 + [(1e-6, None)],
            constraints={"type": "ineq", "fun": inside},
            tol=1e-10,
        )
    )
    return {"seconds": seconds, "slope": found.x[1], "lambda": found.x[2]}
