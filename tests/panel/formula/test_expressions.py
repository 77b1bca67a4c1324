"""What a factor's code may do: meet NaN, use other rows, or use R's signs."""

import pickle
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from stqmle import limits
from stqmle.errors import DataError, LimitError, StqmleWarning
from tests.panel.helpers import assert_same, build, dense, grid_frame


def wet(rain):
    return rain > 3


def dry_if_unknown(rain):
    return rain.fillna(0)


def zero_if_nan(value):
    return 0 if pd.isna(value) else value


def wet_if_known(rain):
    return dry_if_unknown(rain) > 3


def capped(values):
    return values.clip(upper=values.quantile(0.97))


def within(values, unit):
    return values - values.groupby(unit).transform("mean")


def long_ago(values):
    return values.shift(36).fillna(0)


@pytest.fixture
def holed(frame):
    frame.loc[[8, 30], ["rain", "sky"]] = np.nan
    return frame


@pytest.mark.parametrize(
    "right",
    [
        "I(abs(rain - 3) > 1)",
        "I(standardize(rain) > 0)",
        "center(rain > 3)",
        "center(np.where(rain > 3, elev, 0))",
        "I((rain > 3) - (rain > 3).mean())",
        "rain.between(2, 4)",
        "rain.round().isin([2, 3])",
        "rain.gt(3).astype(int)",
        "C(rain.astype(int))",
        "rain.astype(bool)",
        "C(sky.astype(str))",
        "sky.str.startswith('c')",
        "I(sky.str[0] != 'c')",
        "sky.astype('category').cat.codes",
        "C(np.digitize(rain, [2, 4]))",
        "np.select([rain > 4, rain > 2], ['wet', 'damp'], 'dry')",
        "rain.where(rain > 3, 0)",
        "np.where(rain.astype('Float64') > 3, 1, 0)",
        "np.array([value > 3 for value in rain])",
        "np.any([rain > 3, elev > 400], axis=0)",
        "np.column_stack([rain > 3, elev])",
        "I((rain > 3) | (elev > 0))",
        "I(elev.fillna(0) * (rain.values > 3))",
        "I(elev.isna() | (rain > 3))",
        "I(rain ** 0)",
        "wet(4 * (rain > 3))",
    ],
)
def test_nan_stays_missing(holed, right):
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always", StqmleWarning)
        panel = build(f"lst ~ {right}", holed)
    # No warning is due where pandas itself keeps the NaN, which depends on its version.
    may_keep = right in ("C(rain.astype(int))", "C(sky.astype(str))", "sky.str.startswith('c')")
    assert may_keep or any("rests on NaN in 2 rows" in str(each.message) for each in told)
    assert_same(panel, build(f"lst ~ {right}", holed.dropna()))
    assert np.flatnonzero(~panel.spec.matrix(holed)[1]).tolist() == [8, 30]


@pytest.mark.parametrize(
    "right",
    [
        "I(rain.notna() * (rain > 3))",
        "np.where(np.isnan(rain), 0, rain > 3)",
        "np.where(rain != rain, 0, rain)",
        "np.where(y == 1, rain, 0)",
        "elev.mask(y == 1, rain)",
        "np.select([y != 1, rain > 3], [0, 1], 2)",
        "I(rain.replace(np.nan, 0) > 3)",
        "sky.map({np.nan: 0, 'clear': 1, 'dull': 2})",
        "sky.str.contains('c', na=False)",
        "rain.add(elev, fill_value=0)",
        "np.fmax(rain, 3)",
        "C(sky.replace({None: 'unknown'}))",
        "C(sky.replace(to_replace=[None], value='unknown'))",
        "pd.concat([rain, elev], axis=1).mean(axis=1)",
        "pd.DataFrame({'a': rain, 'b': elev / 100}).max(axis='columns')",
        "I(elev > rain.mean() * 100)",
        "I(rain.groupby(g).transform('mean') > 3)",
        "I((elev > 400) & (np.log(elev - 400) > 5))",
    ],
)
def test_nan_that_is_dealt_with_or_not_needed(holed, right):
    panel = build(f"lst ~ {right}", holed)
    assert not len(panel.terms.gaps)
    with np.errstate(invalid="ignore"):
        assert_allclose(dense(panel.terms)[1], patsy.dmatrix(right, holed))


def zeroed(rain):
    return np.where(rain == rain, rain, 0)


def high_if_wet(rain, elev):
    return np.where(rain > 3, elev.fillna(0), 0)


@pytest.mark.parametrize(
    "right",
    [
        "wet(rain)",
        "zeroed(rain)",
        "high_if_wet(rain, elev)",
        "rain.apply(wet)",
        "rain.apply(zero_if_nan)",
        "wet_if_known(rain)",
    ],
)
def test_what_an_own_function_makes_of_nan_is_used_and_reported(holed, right):
    with pytest.warns(StqmleWarning, match="has a value in rows 8, 30"):
        panel = build(f"lst ~ {right}", holed)
    assert_allclose(dense(panel.terms)[1], patsy.dmatrix(right, holed))


def test_a_lambda_is_an_own_function(holed):
    with pytest.warns(StqmleWarning, match="has a value in rows 8, 30"):
        panel = build("lst ~ rain.apply(lambda v: 0 if np.isnan(v) else v)", holed)
    assert_same(panel, build("lst ~ rain.fillna(0)", holed), names=False)


def test_a_group_share_leaves_nan_out(holed):
    panel = build("lst ~ 0 + I((rain > 3).groupby(g).transform('mean'))", holed)
    share = (holed["rain"] > 3).groupby(holed["g"]).sum() / holed.groupby("g")["rain"].count()
    assert_allclose(dense(panel.terms)[1][:, 0], share[holed["g"]])


def test_nan_made_inside_a_comparison(frame):
    with pytest.warns(StqmleWarning) as told:
        panel = build("lst ~ I(rain.shift(2) > 3)", frame)
    assert "runs down the data's rows" in str(told[0].message)
    assert "rests on NaN in 2 rows" in str(told[1].message)
    assert panel.terms.gaps.tolist() == [0, 1]


@pytest.mark.parametrize(
    "right",
    [
        "I((rain - rain.mean()) / np.std(rain))",
        "I(year - min(year))",
        "I(rain > np.percentile(rain, 60))",
        "I(rain - rain[year == year.min()].mean())",
        "I((day - day.min()).dt.days)",
        "center(rain / rain.max())",
        "bs(rain, knots=np.quantile(rain, [0.3, 0.6]))",
        "C(g, levels=sorted(set(g), reverse=True))",
        "sky.map({'clear': 0, 'dull': 1})",
        "np.column_stack([rain, elev]).max(axis=1)",
    ],
)
def test_new_rows_get_the_design_of_the_fit(frame, right):
    frame["day"] = pd.to_datetime(frame["year"].astype(str), format="%Y", utc=True)
    spec = pickle.loads(pickle.dumps(build(f"lst ~ {right}", frame).spec))
    for rows in ([59], [50, 17, 33]):
        wanted = np.asarray(patsy.dmatrix(right, frame))[rows]
        assert_allclose(spec.matrix(frame.iloc[rows])[0].toarray(), wanted, atol=1e-12)


@pytest.mark.parametrize(
    "right",
    [
        "I(rain - rain.groupby(g).transform('mean'))",
        "np.cumsum(rain)",
        "np.log(rain).rank()",
        "pd.cut(rain, 3)",
        "pd.qcut(rain, 3, labels=False)",
        "pd.factorize(g)[0]",
        "capped(rain)",
        "within(rain, id)",
        "long_ago(rain)",
    ],
)
@pytest.mark.filterwarnings("ignore:.*runs down the data's rows")
def test_other_rows_are_fitted_and_predicted_with_a_warning(frame, right):
    panel, wanted = build(f"lst ~ {right}", frame), patsy.dmatrix(right, frame)
    assert_allclose(dense(panel.terms)[1], wanted)
    spec = pickle.loads(pickle.dumps(panel.spec))
    assert_allclose(spec.matrix(frame.copy())[0].toarray(), wanted)
    with pytest.warns(StqmleWarning, match="depends on other rows"):
        found = spec.matrix(frame[::-1])[0].toarray()
    assert_allclose(found, patsy.dmatrix(right, frame[::-1]))


def test_a_state_without_summaries_is_restored_and_warns_of_them(frame):
    spec = build("lst ~ I(year - year.mean())", frame).spec
    saved = spec.__getstate__()
    for factor in saved["factors"]:
        del factor["summaries"], factor["only_on"]
    spec.__setstate__(saved)
    with pytest.warns(StqmleWarning, match="depends on other rows"):
        spec.matrix({"year": 2009})


@pytest.fixture
def cube(frame):
    pytest.importorskip("dask")
    data = frame.set_index(["year", "y", "x"])[["lst", "rain", "elev", "zone"]].to_xarray()
    data["fire"] = 0 * data["rain"]
    data["fire"][2, 1, 1] = 1
    return data.assign({name: data[name].isel(year=0, drop=True) for name in ("elev", "zone")})


@pytest.mark.parametrize(
    "right",
    [
        "I(year - year.mean()) + C(year > year.median())",
        "C(year, Treatment(year.max()))",
        "I(elev / elev.max()) + within(elev, zone)",
        "wet(rain) + rain.between(2, 4)",
        "center(year - year.min()) + bs(rain, knots=np.nanquantile(rain, [0.5]))",
    ],
)
@pytest.mark.filterwarnings("ignore:.*rests on NaN in 1 rows")
def test_chunks_agree_with_memory(cube, right):
    cube["rain"][1, 1, 1] = np.nan
    assert_same(build(f"lst ~ {right}", cube.chunk(year=2)), build(f"lst ~ {right}", cube))


@pytest.mark.parametrize(
    "formula",
    [
        "lst ~ I(fire - np.mean(fire))",
        "lst ~ within(fire, 10 * x + y)",
        "lst ~ long_ago(rain)",
        "lst ~ I(rain * (year == max(year)))",
        "lst ~ I(elev * np.unique(year, return_inverse=True)[1])",
        "lst ~ I(year / year.std())",
        "lst ~ elev.rank()",
        "lst ~ center(year - year.min())",
        "lst ~ bs(rain, knots=np.quantile(rain, [0.5]))",
        "capped(lst) ~ year",
    ],
)
def test_chunks_refuse_other_rows(cube, formula, monkeypatch):
    if "center" in formula or "knots" in formula:  # one batch would hold the whole column
        monkeypatch.setattr("stqmle.panel.batches.BATCH_CELLS", 2 * cube["lst"][0].size)
    with pytest.raises(DataError, match="depends on other rows"):
        build(formula, cube.chunk(year=2))


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("rain^2", r"I\(x \*\* 2\)"),
        ("(x + y)^2", r"\(a \+ b\) \*\* 2"),
        ("rain | g + year", "unit_effects"),
        ("rain | id | elev ~ zone", "unit_effects"),
    ],
)
def test_signs_of_r_that_python_cannot_run_are_explained(frame, right, message):
    with pytest.raises(DataError, match=message):
        build(f"lst ~ {right}", frame)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("I(year ^ 2)", r"I\(x \*\* 2\)"),
        ("I(2 ^ x)", r"I\(x \*\* 2\)"),
        ("x^zone", r"C\(a\):C\(b\)"),
        ("x | id", "unit_effects"),
        ("rain + (1 | id)", "unit_effects"),
        ("rain + (1 + x | id)", "unit_effects"),
    ],
)
def test_signs_of_r_that_python_can_run_are_warned_of(frame, right, message):
    with pytest.warns(StqmleWarning, match=message):
        panel = build(f"lst ~ {right}", frame)
    assert_allclose(dense(panel.terms)[1], patsy.dmatrix(right, frame))


def test_signs_with_the_meaning_of_python(frame):
    frame = frame.assign(a=frame["rain"] > 3, b=frame["elev"] > 400)
    right = "I((rain > 4) | (x > 2)) + I(a ^ b) + I((id | 3) & 4)"
    assert_array_equal(dense(build(f"lst ~ {right}", frame).terms)[1], patsy.dmatrix(right, frame))
    with pytest.warns(StqmleWarning, match="read as one term"):
        assert_same(build("lst ~ a | b", frame), build("lst ~ I(a | b)", frame), names=False)


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize(
    ("contrast", "named"),
    [("Treatment(2)", "Treatment(2003)"), ("Sum(1)", "Sum(2002)"), ("Sum(-2)", "Sum(2004)")],
)
def test_a_position_counts_unobserved_levels(cube, contrast, named, chunked):
    cube["lst"][[0, -1]] = np.nan
    data = cube.chunk(year=2) if chunked else cube
    with pytest.warns(StqmleWarning, match="counted among all the levels"):
        ours = build(f"lst ~ C(year, {contrast})", data)
    assert_same(ours, build(f"lst ~ C(year, {named})", data), names=False)
    with pytest.raises(DataError, match=r"level 2001 in .* has no observation"):
        build("lst ~ C(year, Treatment(0))", data)


@pytest.mark.parametrize(
    "right",
    [
        "bs(rain, 5000)",
        "cr(rain, df=5000)",
        "cc(np.log(rain), knots=np.linspace(0.1, 1.5, 5000))",
        "te(bs(rain, df=80), bs(elev, df=80))",
    ],
)
def test_a_wide_spline_is_refused_before_it_is_built(right):
    with pytest.raises(LimitError, match=f"limit is {limits.MAX_COLUMNS:,}.*fewer knots"):
        build(f"lst ~ {right}", grid_frame())
