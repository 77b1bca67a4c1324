"""Tables 1-3 of the paper, simulated anew and set beside its figures (published.csv).

Usage: python -m validation.paper_tables [replicates]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from stqmle import Weights
from stqmle.core import search
from stqmle.core.dependence import DEPENDENCE
from stqmle.core.parameters import Theta
from stqmle.core.problem import Problem
from stqmle.core.process import Process
from stqmle.core.structure import Structure
from stqmle.design.terms import ArrayCells, Factor, Subterm, Terms
from stqmle.linalg.cholesky import one_thread
from stqmle.linalg.jet import Jet
from stqmle.linalg.weight_matrix import WeightMatrix
from validation.common import in_parallel, markdown

NAMES = ["beta0", "beta1", "lambda", "gamma", "rho", "sigma2"]
TRUTH = np.array([1, 0.5, 0.05, 0.5, -0.05, 1])
PUBLISHED = pd.read_csv(Path(__file__).with_name("published.csv"), index_col=["side", "T"])
BATCH, PAPER_REPLICATES = 10, 1000


def rook(side: int) -> WeightMatrix:
    """Return the binary rook weights of a square grid."""
    matrix = Weights.from_lattice(*np.divmod(np.arange(side * side), side)).matrix
    return WeightMatrix(matrix, matrix)


def fit(y: np.ndarray, x: np.ndarray, space: WeightMatrix) -> np.ndarray:
    """Return the six estimates, then beta's plug-in SEs and its SDs at the true parameters.

    This is `STQMLE.fit` on T x N arrays, less the factorisations that only `llf` needs.
    """
    none, regressor = np.zeros(0, dtype=int), Subterm((Factor("cell", 1, 1, False),), (None,))
    cells = ArrayCells((y, x[:, :, None]))
    terms = Terms(space.size, len(y), (Subterm((), ()), regressor), ("1", "x"), cells, none, none)
    problem = Problem(terms, space, Structure(DEPENDENCE["full"]))
    logdet = problem.logdet()
    maximum = search.search(problem.likelihood, logdet)
    assert maximum.converged and not maximum.on_boundary
    at_fit, at_truth = (
        problem.likelihood.at(Jet.variables(free), logdet.spectrum)
        for free in (maximum.free, TRUTH[2:5])
    )
    errors = [
        np.sqrt(sigma2) * np.linalg.norm(problem.regression.to_beta(np.linalg.inv(root).T), axis=1)
        for root, sigma2 in ((at_fit.root[:2, :2], at_fit.sigma2), (at_truth.root[:2, :2], 1.0))
    ]
    beta = problem.regression.beta(at_fit.residual_coef)
    return np.concatenate([beta, maximum.free, [at_fit.sigma2], *errors])


def replicate(side: int, periods: int, batches: range) -> np.ndarray:
    """Return the fits of some batches of simulated panels; each batch has its own seed."""
    space, found = rook(side), []
    process = Process(space, DEPENDENCE["full"], Theta(*TRUTH[2:5]), (-4.0, 4.0))
    x = np.random.default_rng([side, periods]).normal(size=(periods, space.size))
    with one_thread():
        for batch in batches:
            rng = np.random.default_rng([side, periods, batch + 1])
            draws = process.draw(periods, lambda rng=rng: rng.normal(size=(space.size, BATCH)))
            errors = np.stack([each.T for each in draws], axis=1)
            found += [fit(TRUTH[0] + TRUTH[1] * x + u, x, space) for u in errors]
    return np.array(found)


def summarise(fits: np.ndarray) -> pd.Series:
    """Return one cell's figures, in the paper's units."""
    error, plugin, asymptotic = fits[:, :6] - TRUTH, fits[:, 6:8], fits[:, 8:]
    parts = [1e4 * error.mean(axis=0), 1e4 * np.square(error).mean(axis=0)]
    parts += [
        100 * error[:, :2].std(axis=0, ddof=1),
        100 * asymptotic[0],
        100 * plugin.mean(axis=0),
    ]
    parts += [100 * (np.abs(error[:, :2]) < 1.96 * se).mean(axis=0) for se in (asymptotic, plugin)]
    return pd.Series(np.concatenate(parts), PUBLISHED.columns)


def discrepancies(ours: pd.DataFrame, replicates: int) -> pd.DataFrame:
    """Return ours less the paper's, in standard errors of both runs and the paper's rounding."""
    both, spread = np.sqrt(1 / replicates + 1 / PAPER_REPLICATES), {}
    for column in ours:
        kind, name = column.split()
        n = np.array([side * side * periods for side, periods in ours.index])
        se, last_place = {
            "bias": (100 * np.sqrt(ours[f"mse {name}"]) * both, 0.01),
            "mse": (np.sqrt(2) * ours[column] * both, 0.01),
            "sd": (ours[column] * both / np.sqrt(2), 0.001),
            # Beta1's SD depends on the draw of x, and the mean SE on the estimates' noise.
            "asymptotic": (ours[column] * np.sqrt(1.3 / n) * (name == "beta1"), 0.001),
            "plugin": (ours[column] * np.sqrt((1.3 * (name == "beta1") + 5 * both**2) / n), 0.001),
        }.get(kind, (100 * np.sqrt(0.95 * 0.05) * both, 0.1))
        spread[column] = np.sqrt(se**2 + last_place**2 / 12)
    return (ours - PUBLISHED) / pd.DataFrame(spread, ours.index)


def report(ours: pd.DataFrame, replicates: int) -> str:
    """Return the tables as Markdown: ours, with the paper's in brackets."""
    z, sections = discrepancies(ours, replicates), []
    tables = {
        "Table 1: bias (x 1e-4)": (["bias"], 2),
        "Table 1: mean squared error (x 1e-4)": (["mse"], 2),
        "Table 2: standard deviations and errors (x 1e-2)": (["sd", "asymptotic", "plugin"], 3),
        "Table 3: coverage of 95% intervals": (["cover_asymptotic", "cover_plugin"], 1),
    }
    for title, (kinds, digits) in tables.items():
        table = pd.DataFrame([(f"{side}²", t) for side, t in ours.index], columns=["N", "T"])
        columns = [column for column in ours if column.split()[0] in kinds]
        for column in columns:
            label = column.split()[1] if len(kinds) == 1 else column.removeprefix("cover_")
            table[label] = [
                f"{a:.{digits}f} ({b:.{digits}f}){' !' * bool(abs(c) > 3)}"
                for a, b, c in zip(ours[column], PUBLISHED[column], z[column], strict=True)
            ]
        far = int((z[columns].abs() > 3).sum().sum())
        count = f"{far} of {z[columns].size} figures differ by more than three standard errors."
        sections.append(f"## {title}\n\n{count}\n\n{markdown(table)}\n")
    own = ours.filter(like="bias").to_numpy() / 100 / np.sqrt(ours.filter(like="mse") / replicates)
    largest = (
        f"Our largest bias at N = 200² is {own.loc[200].abs().max().max():.1f} of its own SEs."
    )
    return "\n".join([*sections, largest])


if __name__ == "__main__":
    count = int(sys.argv[1]) // BATCH if len(sys.argv) > 1 else PAPER_REPLICATES // BATCH
    cells = {}
    for cell in PUBLISHED.index:
        parts = in_parallel(replicate, [(*cell, range(count)[i::2]) for i in range(min(2, count))])
        cells[cell] = summarise(np.vstack(parts))
        print("done", cell, *cells[cell].round(4), file=sys.stderr, flush=True)
    print(report(pd.DataFrame(list(cells.values()), PUBLISHED.index), count * BATCH))
