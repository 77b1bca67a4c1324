from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from stqmle.errors import DataError, StqmleWarning
from stqmle.panel import as_frame
from tests.panel.helpers import assert_same, build, dense

FORMULA = "lst ~ year * g + C(zone) + np.log(rain) + wet + I(count * count)"
HOLES = {"lst": 3, "g": 14, "zone": 25, "rain": 36, "wet": 47, "count": 58}


@pytest.fixture
def full(frame):
    return frame.assign(wet=frame["rain"] > 3, count=np.arange(60) + 60)


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow", "object"])
def test_nullable_arrow_and_object_columns(full, backend):
    if backend == "pyarrow":
        pytest.importorskip("pyarrow")
    if backend == "object":
        data = full.astype(object)
    else:
        data = full.convert_dtypes(dtype_backend=backend)
    assert_same(build(FORMULA, data), build(FORMULA, full))
    for column, row in HOLES.items():
        data.loc[row, column] = pd.NA
    assert_same(build(FORMULA, data), build(FORMULA, full.drop(index=HOLES.values())))


@pytest.mark.parametrize(
    "dtypes",
    [
        {"count": "int8", "year": "int16", "zone": "uint8"},
        {"count": "uint8", "year": "uint64"},
        {"count": "float32"},
        {"count": "Sparse[int]"},
        {"g": "category", "zone": "category"},
        {"g": "string", "wet": "boolean"},
    ],
)
def test_other_dtypes(full, dtypes):
    assert_same(build(FORMULA, full.astype(dtypes)), build(FORMULA, full))


def test_decimals_and_arrow_dictionaries(full):
    pa = pytest.importorskip("pyarrow")
    decimals = full["count"].map(Decimal)
    labels = pd.arrays.ArrowExtensionArray(pa.array(full["g"].tolist()).dictionary_encode())
    for count in (decimals, decimals.astype(pd.ArrowDtype(pa.decimal128(9, 2)))):
        assert_same(build(FORMULA, full.assign(count=count, g=labels)), build(FORMULA, full))


def test_powers_of_integers_do_not_overflow(frame):
    design = dense(build("lst ~ 0 + I(year ** 7) + I(year**5 * year)", frame).terms)[1]
    assert_allclose(design, frame[["year"]].to_numpy(float) ** [7, 6])


def test_unused_categories_are_dropped_and_the_order_is_kept(frame):
    frame["g"] = pd.Categorical(frame["g"], categories=["z", "c", "b", "unused", "a"])
    assert build("lst ~ g", frame).terms.names == ("Intercept", "g[T.b]", "g[T.a]")


def test_polars(full):
    pl = pytest.importorskip("polars")
    columns = {name: full[name].tolist() for name in full}
    for column, row in HOLES.items():
        columns[column][row] = None
    data = pl.DataFrame(columns).with_columns(
        pl.col("count").cast(pl.Int8),
        pl.col("sky").cast(pl.Enum(["dull", "clear"])),
        day=pl.date(pl.col("year"), 1, 1),
        stamp=pl.datetime(pl.col("year"), 1, 1, time_zone="Asia/Tokyo"),
        nested=pl.struct("x", "y"),
    )
    clean = build(FORMULA, full.drop(index=HOLES.values()))
    assert_same(build(FORMULA, data), clean)
    assert_same(build(FORMULA, data.lazy(), time="day"), clean)
    categorical = data.reverse().with_columns(pl.col("g").cast(pl.Categorical))
    assert_same(build(FORMULA, categorical, time="stamp"), clean)
    assert build("lst ~ sky", data).terms.names == ("Intercept", "sky[T.clear]")
    assert as_frame(data)["stamp"][0] == pd.Timestamp("2001-01-01", tz="Asia/Tokyo")


def test_dicts_and_single_rows(frame):
    assert_same(build("lst ~ g", frame.to_dict("list")), build("lst ~ g", frame))
    assert as_frame(frame) is frame
    assert as_frame({"a": 1, "b": "u"}).to_dict("list") == {"a": [1], "b": ["u"]}
    assert as_frame(frame.loc[4])["rain"].to_dict() == {4: frame["rain"][4]}
    with pytest.raises(DataError, match="does not make a table"):
        as_frame({"a": [1, 2], "b": [1]})


def test_any_name_through_q(frame):
    data = frame.rename(columns={"lst": "température °C", "rain": "降水 (mm)", "elev": "höhe"})
    panel = build("Q('température °C') ~ np.log(Q('降水 (mm)')) + höhe", data)
    assert_same(panel, build("lst ~ np.log(rain) + elev", frame), names=False)
    assert panel.spec.variables == ("降水 (mm)", "höhe")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lambda rain: rain.round(1).astype(str).str.replace(".", ","), r"'\d,\d'.* do not parse"),
        (lambda rain: rain.astype(str).mask(rain.index == 5, "n/a"), "'n/a' do not parse"),
        (lambda rain: rain.astype(object).mask(rain.index == 5, "-"), "'-' do not parse"),
        (lambda rain: rain.round().astype(int).astype(str), "holds numbers"),
    ],
)
def test_text_that_is_nearly_all_numbers_is_warned_of(frame, text, message):
    frame["rain"] = text(frame["rain"])
    with pytest.warns(StqmleWarning, match=message):
        assert len(build("lst ~ rain", frame).terms.names) == frame["rain"].nunique()
    with pytest.raises(DataError, match=message):
        build("rain ~ 1", frame)


def test_c_makes_labels_of_anything(frame):
    data = frame.astype({"zone": str}).assign(
        day=pd.to_datetime(frame["year"].astype(str), format="%Y")
    )
    clean = build("lst ~ C(zone) + C(year)", frame)
    assert_same(build("lst ~ C(zone) + C(day)", data), clean, names=False)
    with pytest.warns(StqmleWarning, match="day holds dates"):
        assert_same(build("lst ~ C(zone) + day", data), clean, names=False)


@pytest.mark.parametrize("code", [-9999, -32768, 65535, -327.68, np.finfo(np.float32).min])
@pytest.mark.parametrize("column", ["lst", "elev"])
def test_fill_codes_draw_a_warning(frame, column, code):
    frame.loc[[4, 9], column] = float(code)
    with pytest.warns(StqmleWarning, match=f"'{column}' is .* in 2 rows.*fill code"):
        build("lst ~ center(elev)", frame)


def test_ordinary_values_that_equal_a_fill_code_do_not(frame, recwarn):
    frame["balance"] = np.linspace(-9999, 9999, 60)
    frame.loc[3, ["lst", "elev"]] = np.nan, -9999
    build("lst ~ balance + elev", frame)
    assert not [each for each in recwarn if each.category is StqmleWarning]
