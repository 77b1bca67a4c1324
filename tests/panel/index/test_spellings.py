"""One unit under two labels, and time labels that would leave the panel nearly empty."""

import numpy as np
import pandas as pd
import pytest

import stqmle
from stqmle.errors import StqmleWarning
from tests.panel.helpers import build
from tests.panel.index.test_time import with_labels


def count_units(early, late, **keys):
    parts = [pd.DataFrame(early if t < 4 else late).assign(t=t) for t in range(8)]
    data = pd.concat(parts, ignore_index=True)
    data["v"] = np.random.default_rng(0).normal(size=len(data))
    return len(stqmle.trends("v ~ t", data, time="t", **keys).summary_frame())


@pytest.mark.parametrize("late", [["07", "8"], [7, "8"], ["7.0", "8"]])
def test_ids_that_spell_one_number(late):
    with pytest.warns(StqmleWarning, match="type or leading zeros"):
        assert count_units({"id": ["7", "8"]}, {"id": late}, unit="id") == 3


@pytest.mark.parametrize(
    ("late", "cause"),
    [(np.float32([-9.9, 5.3]).astype(float), "float32"), ([350.1, 5.3], "360 degrees")],
)
def test_places_written_in_two_ways(late, cause):
    early, late = {"lon": [-9.9, 5.3], "lat": 1}, {"lon": late, "lat": 1}
    with pytest.warns(StqmleWarning, match=cause):
        assert count_units(early, late, coords=("lon", "lat")) == len({*early["lon"], *late["lon"]})


def test_labels_that_share_a_period_are_two_units():
    ids, places = {"id": ["7", "07"]}, {"lon": [0, 360], "lat": 1}
    assert count_units(ids, ids, unit="id") == 2
    assert count_units(places, places, coords=("lon", "lat")) == 2


@pytest.mark.parametrize(
    ("labels", "said"),
    [
        ([2001, 2002, 2003, 9999], "9999 lies far"),
        ([0, 2001, 2002, 2003], "0 lies far"),
        (["1900-01-01", "2001-01-01", "2001-02-01", "2001-03-01"], "lies far"),
        ([32001, 42001, 12002, 22002], "look like dates"),
        ([11.2001, 12.2001, 1.2002, 2.2002], "look like dates"),
    ],
)
def test_times_that_imply_thousands_of_periods(labels, said):
    with pytest.warns(StqmleWarning, match=said):
        terms = build("lst ~ 1", with_labels(labels, range(4)), time="when").terms
    assert 4 * terms.n_periods - len(terms.gaps) == 16
