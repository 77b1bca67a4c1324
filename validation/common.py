"""What the validation runs share."""

import os
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import stqmle

DATA = Path(os.environ.get("STQMLE_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
JOBS = int(os.environ.get("JOBS", -1))


def require_data() -> None:
    """End a run that needs the real panels if they are absent."""
    if not DATA.is_dir():
        raise SystemExit(f"This needs the real panels, which are not in {DATA}. Set STQMLE_DATA.")


def in_parallel(function: Callable[..., Any], arguments: Iterable[tuple]) -> list:
    """Call a function on each tuple of arguments, on ``JOBS`` processes."""

    def quietly(*each: Any) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", stqmle.StqmleWarning)  # results record what matters
            return function(*each)

    return Parallel(JOBS)(delayed(quietly)(*each) for each in arguments)


def lattice(side: int, periods: int, seed: int = 0) -> pd.DataFrame:
    """Return a square panel with a fixed Gaussian regressor ``x`` and a placeholder ``y``."""
    t, row, column = np.unravel_index(np.arange(side * side * periods), (periods, side, side))
    x, y = np.random.default_rng(seed).normal(size=(2, len(t)))
    return pd.DataFrame({"t": t, "row": row, "column": column, "x": x, "y": y})


def markdown(table: pd.DataFrame) -> str:
    """Return a frame of text or numbers as a Markdown table, without its index."""
    rows = [table.columns, ["---"] * table.shape[1], *table.to_numpy(dtype=object)]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)
