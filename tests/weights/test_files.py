import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import stqmle
from stqmle import Weights, WeightsError

IDS = ["Köln", "Île", "b", "alone"]
MATRIX = [[0, 1, 1, 0], [1, 0, 0, 0], [1, 0, 0, 0], [0, 0, 0, 0]]
GAL = "4\nKöln 2\nÎle b\nÎle 1\nKöln\nb 1\nKöln\nalone 0\n\n"
GWT = "0 4 layer id\nKöln Île 1\nKöln b 1.0\nÎle Köln 1e0\nb Köln 1\nalone alone 0\n"


def read(folder, text, suffix=".gal", encoding="utf-8", **arguments):
    path = folder / f"w{suffix}"
    path.write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
    return Weights.from_file(path, **arguments)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", " \t\n\n"])
@pytest.mark.parametrize(
    ("text", "suffix"),
    [
        (GAL, ".gal"),
        ("0 4 my layer ID" + GAL[1:].rstrip(), ".GAL"),
        (GWT, ".gwt"),
        ("4" + GWT[12:], ".gwt"),
    ],
)
def test_headers_islands_line_ends_and_encodings(tmp_path, text, suffix, newline, encoding):
    weights = read(tmp_path, text.replace("\n", newline), suffix, encoding)
    assert list(weights.ids) == IDS
    assert_array_equal(weights.matrix.toarray(), MATRIX)


def test_another_code_page_and_leading_zeros(tmp_path):
    text = '2\nŁódź 1\n"New York"\n"New York" 1\nŁódź\n'.encode("cp1250")
    (tmp_path / "w.gal").write_bytes(text)
    assert list(Weights.from_file(tmp_path / "w.gal", "cp1250").ids) == ["Łódź", "New York"]
    assert list(read(tmp_path, "2\n01 1\n2\n2 1\n01").ids) == ["01", "2"]
    assert list(read(tmp_path, "2\n1 1\n2\n2 1\n1").ids) == [1, 2]


def test_a_path_is_a_w_and_a_gwt_may_leave_out_its_islands(tmp_path):
    frame = pd.DataFrame({"id": IDS * 6, "t": np.arange(6).repeat(4)})
    frame["y"] = np.random.default_rng(0).normal(size=24)

    def fit(weights):
        return stqmle.qmle(
            "y ~ 1", frame, time="t", unit="id", W=weights, dependence="spatial"
        ).fit()

    read(tmp_path, GAL)
    read(tmp_path, GWT.replace("alone alone 0\n", ""), ".gwt")
    expected = fit(Weights(MATRIX, IDS)).params
    assert_allclose(fit(str(tmp_path / "w.gal")).params, expected)
    with pytest.warns(stqmle.StqmleWarning, match="'alone'"):
        assert_allclose(fit(tmp_path / "w.gwt").params, expected)


@pytest.mark.parametrize(
    ("text", "suffix", "message"),
    [
        ("", ".gal", "line 1 should be a header"),
        (GAL.replace("4", "5"), ".gal", "promises 5 units, and 4 follow"),
        (GAL.replace("Île b", "Île"), ".gal", "line 3 should be the 2 neighbours of 'Köln'"),
        (GAL.replace("Île b", "Île c"), ".gal", "'c', which are not among its ids"),
        (GWT.replace("1.0", "1,0"), ".gwt", "line 3 .* decimal point"),
        (GWT.replace("0 4", "0 3"), ".gwt", "promises 3 units"),
        ("1 2 1.0\n2 1 1.0\n", ".gwt", "a header"),
        (b"1\n\x81 0", ".gal", "cannot be decoded"),
    ],
)
def test_damage_is_named(tmp_path, text, suffix, message):
    with pytest.raises(WeightsError, match=message):
        read(tmp_path, text, suffix)


@settings(derandomize=True, max_examples=400, deadline=None, database=None)
@given(
    st.sampled_from([(GAL, ".gal"), (GWT, ".gwt")]),
    st.lists(
        st.tuples(
            st.integers(0, 80),
            st.integers(0, 12),
            st.binary(max_size=3)
            | st.sampled_from([b" ", b"\n", b"0", b"-1", b"nan", b"inf", b'"', b"9" * 30]),
        ),
        min_size=1,
        max_size=3,
    ),
)
def test_damaged_text_parses_or_raises_the_packages_error(tmp_path_factory, sample, edits):
    raw = bytearray(sample[0].encode())
    for at, length, new in edits:
        raw[at : at + length] = new
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", stqmle.StqmleWarning)
            weights = read(tmp_path_factory.getbasetemp(), bytes(raw), sample[1])
    except stqmle.InputError:
        return
    assert weights.ids.is_unique and np.isfinite(weights.matrix.data).all()
    assert weights.matrix.shape == (weights.n, weights.n) and not weights.matrix.diagonal().any()


@pytest.mark.filterwarnings(
    "ignore::UserWarning", "ignore::RuntimeWarning", "ignore::FutureWarning"
)
def test_libpysals_own_files():
    libpysal = pytest.importorskip("libpysal")
    folder = Path(libpysal.__file__).parent / "examples"
    paths = [*folder.rglob("*.gal"), *folder.rglob("*.gwt")]
    assert len(paths) > 10
    for path in paths:
        file = libpysal.io.open(str(path))
        matrix, ids = file.read().full()
        file.close()
        ours = Weights.from_file(path)
        order = ours.ids.get_indexer([int(float(each)) for each in ids])
        assert_allclose(ours.matrix[order][:, order].toarray(), matrix, err_msg=path.name)
