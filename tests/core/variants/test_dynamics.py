"""Last period's response as a regressor, which is not a dynamic panel model."""

import numpy as np
import pytest

import stqmle
from tests.cases import lattice, on_lattice

pytestmark = pytest.mark.filterwarnings("error::stqmle.StqmleWarning")


def with_past(gaps=False):
    frame = lattice(6, 6, 6)
    frame["y"] = frame["y"].mask(gaps & (frame["z"] > 1.2))
    by_unit = frame.groupby(["r", "c"])
    return frame.assign(past=by_unit["y"].shift(), old_z=by_unit["z"].shift()).query("t > 0")


@pytest.mark.parametrize("term", ["past", "I(past - 3)", "I(np.round(past, 4))"])
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "dependence='full'"),
        ({"dependence": "spatial", "unit_effects": True}, "unit_effects=True"),
        ({"dependence": "none", "unit_effects": "random"}, "unit_effects='random'"),
    ],
)
def test_it_draws_a_warning_where_it_is_biased(term, gaps, options, cause):
    frame = with_past(gaps)
    with pytest.warns(stqmle.StqmleWarning, match=f"past.* period before. With {cause} it is"):
        stqmle.qmle(f"y ~ C(r) + z + {term}", frame, time="t", coords=("r", "c"), **options)


def test_it_is_least_squares_where_nothing_else_lasts():
    frame = with_past()
    found = on_lattice(frame, "y ~ past", dependence="none").fit().beta["past"]
    assert found == pytest.approx(np.polyfit(frame["past"], frame["y"], 1)[0])
    assert on_lattice(frame, "y ~ old_z", unit_effects=True).fit().converged


def test_one_huge_unit_does_not_make_another_column_the_past():
    frame = (
        lattice(6, 6, 6)
        .eval("size = 1 + 1e6 * (r + c == 0)")
        .eval("y = y + size")
        .eval("z = z + size")
    )
    assert on_lattice(frame, unit_effects=True).fit().converged
