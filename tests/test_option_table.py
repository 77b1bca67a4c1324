"""The manual's table of which options combine is true."""

import itertools
import re
from pathlib import Path

import numpy as np
import pytest

import stqmle
from tests.cases import lattice
from tests.core.variants.test_combinations import ALL, supported

TEXT = (Path(__file__).parents[1] / "docs" / "choosing.md").read_text(encoding="utf-8")
MEANINGS = {
    "Fixed unit effects": [{"unit_effects": True}],
    "Random effects": [{"unit_effects": "random"}, {"unit_effects": "spatial"}],
    "Time effects": [{"time_effects": True}],
    "Lag": [{"spatial_lag": True}],
    "Weights": [{"weights": "size"}],
    "Gaps": [{"gaps": "cells"}],
    '`initial="conditional"`': [{"initial": "conditional"}],
    "`forecast`": [{"forecast": True}],
} | {f'`cov_type="{name}"`': [{"cov_type": name}] for name in ("cluster", "sandwich", "subsample")}


def pairs():
    """Yield the options of each cell of the table, and what it says of them."""
    lines = re.findall(r"^\|(.*)\|$", TEXT.split("## Which options combine")[1], flags=re.MULTILINE)
    header, _, *rows = ([cell.strip() for cell in line.split("|")] for line in lines)
    for name, *cells in rows:
        for column, says in zip(header[1:], cells, strict=True):
            for first, second in itertools.product(MEANINGS[name], MEANINGS[column]):
                if says:
                    yield first | second, says


PAIRS = list(pairs())


def works(gaps=None, cov_type="plugin", forecast=False, **options):
    frame = lattice(8, 8, 6).assign(size=lambda frame: 1 + frame["r"] % 3)
    frame["y"] += np.cos(frame["r"] * 8 + frame["c"] ** 2)  # or phi creeps to zero, which is slow
    past = frame[frame["t"] < 5].drop(index=[70, 150] if gaps else [])
    options |= {"time": "t", "coords": ("r", "c"), "dependence": "spatial"}
    try:
        results = stqmle.qmle("y ~ z", past, **options).fit(cov_type)
        if forecast:
            assert results.forecast(frame[frame["t"] == 5]).notna().all()
    except stqmle.ModelError:
        return False
    assert results.bse["z"] > 0
    return True


@pytest.mark.filterwarnings("ignore::stqmle.errors.StqmleWarning")  # the panel is tiny
@pytest.mark.parametrize(("options", "says"), PAIRS, ids=str)
def test_a_cell_against_a_real_call(options, says):
    assert works(**options) == (says == "yes")
    if says != "yes":
        assert works(**options, transform="row") == (says == "row W")


def test_options_combine_if_their_pairs_do():
    for options in ALL:
        allowed = ("yes", "row W") if "transform" in options else ("yes",)
        said = {says for pair, says in PAIRS if pair.items() <= options.items()}
        symmetric = "transform" not in options or "variance" in options
        needs_symmetry = options["dependence"] in ("full", "additive")
        exact = symmetric or not needs_symmetry or options["initial"] == "conditional"
        assert supported(options) == (exact and said <= set(allowed)), options
