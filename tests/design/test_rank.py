"""Columns that nearly repeat others, against least squares on columns that do not."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import stqmle
from tests.cases import lattice, on_lattice


@pytest.fixture(scope="module")
def frame():
    frame, rng = lattice(6, 8, 5), np.random.default_rng(1)
    return frame.assign(
        g=frame["c"] // 2,
        by_unit=np.tile(rng.normal(size=48), 5),
        by_cell=rng.normal(size=len(frame)),
    )


@pytest.mark.parametrize("apart", [1e4, 1e7])
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(
    ("formula", "small", "group"),
    [
        ("y ~ C(g) + x + z", "by_unit", "g"),
        ("y ~ C(g) + x + z", "by_cell", "g"),
        ("y ~ C(t) + z + x", "by_cell", "t"),
        ("y ~ C(g) / x", "by_unit", "g"),
    ],
)
def test_little_variation_within_distant_groups(frame, formula, small, group, gaps, apart):
    frame = frame.drop(index=frame.index[5::17]) if gaps else frame
    expected = on_lattice(frame.assign(x=frame[small]), formula).fit()
    far = frame.assign(x=frame[small] + apart * frame[group])
    found = on_lattice(far, formula).fit()
    slopes = [name for name in found.params.index if not name.startswith(("Intercept", "C("))]
    slopes += [name for name in found.params.index if ":" in name]
    assert_allclose(found.params[slopes], expected.params[slopes], atol=1e-7)
    assert_allclose(found.bse[slopes], expected.bse[slopes], rtol=1e-6)
    assert_allclose(found.fittedvalues, expected.fittedvalues, atol=1e-6)


@pytest.mark.parametrize("unit_effects", [False, True])
def test_a_near_repeat_is_named_and_still_right(frame, unit_effects):
    frame = frame.assign(near=frame["t"] * 1e6 + frame["z"])
    with pytest.warns(stqmle.StqmleWarning, match="nearly collinear: 'near'.*'t'"):
        model = on_lattice(frame, "y ~ t + near", dependence="none", unit_effects=unit_effects)
    expected = smf.ols("y ~ z + t" + " + C(r):C(c)" * unit_effects, frame).fit()
    assert_allclose(model.fit().beta["near"], expected.params["z"], rtol=1e-7)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ z + C(g):C(t)", "collinear with the unit effects"),
        ("y ~ t + I(t - by_unit)", r"unit effects: 'I\(t - by_unit\)'.* of 't' only"),
        ("y ~ z + I(2 * z + r)", "collinear with the unit effects"),
        ("y ~ z + by_cell + I(z - by_cell)", "collinear: .* of 'z', 'by_cell'"),
        ("y ~ z + I(1.8 * z + 32)", "collinear: .* of 'Intercept', 'z'"),
        ("y ~ r + z + I(2 * z + r)", "collinear: .* of 'r', 'z'"),
        ("y ~ C(t) + t", "collinear: 't'"),
    ],
)
def test_unit_effects_are_blamed_only_when_they_are_the_cause(frame, formula, message, gaps):
    frame = frame.drop(index=frame.index[5::17]) if gaps else frame
    with pytest.raises(stqmle.ModelError, match=message):
        on_lattice(frame, formula, unit_effects=True)


def test_too_few_rows_are_not_called_collinear():
    with pytest.raises(stqmle.ModelError, match="4 observations for 5 regressors"):
        on_lattice(lattice(2, 2, 1), "y ~ z + r * c", dependence="none")


@pytest.mark.parametrize("scale", [1e80, 1e200, 1e-80])
def test_a_scale_beyond_double_precision_is_named(frame, scale):
    with pytest.raises(stqmle.DataError, match="double precision"):
        on_lattice(frame.assign(y=frame["y"] * scale)).fit()


@pytest.mark.parametrize("scale", [1e40, 1e-40])
def test_an_extreme_scale_is_fitted_with_a_warning(frame, scale):
    with pytest.warns(stqmle.StqmleWarning, match="of the order of"):
        found = on_lattice(frame.assign(y=frame["y"] * scale)).fit()
    np.testing.assert_allclose(found.tvalues, on_lattice(frame).fit().tvalues, rtol=1e-5)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("keys", "kind"), [(["r", "c"], "unit"), (["t"], "time")])
def test_what_effects_explain_up_to_float32_is_absorbed_or_warned_of(keys, kind, weighted):
    frame = lattice(6, 6, 8).eval("size = 1 + r")
    mean = 3 + frame.groupby(keys)["z"].transform("mean")
    frame["m"] = mean.where((frame["t"] + frame["r"]) % 2 == 0, mean.astype("f4").astype("f8"))
    options = {f"{kind}_effects": True, "weights": "size" if weighted else None}
    try:
        assert "m" in on_lattice(frame, "y ~ z + m", **options).absorbed
    except stqmle.StqmleWarning as warning:
        assert f"{kind} effects explain 'm' to 7 digits" in str(warning)
    # Being far from zero is no such case.
    assert not set(on_lattice(frame, "y ~ I(1e7 + z)", **options).absorbed) - {"Intercept"}
