import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import stqmle
from tests.cases import FORMULA, make_case, simulated_lattice


@pytest.mark.parametrize("gaps", [None, "cells"])
@pytest.mark.parametrize(
    "options",
    [{}, {"unit_effects": True}, {"unit_effects": True, "transform": "row", "variance": "degree"}],
)
def test_the_mean_is_generalised_least_squares(options, gaps):
    case = make_case(n=12, t=9, seed=3, gaps=gaps)
    results, twin = case.model(**options).fit(), case.dense(**options)
    x = np.hstack([twin.x, twin.dummies]) if twin.unit_effects else twin.x
    covariance = twin.covariance(results.theta.to_numpy())[np.ix_(twin.seen, twin.seen)]
    weighted = np.linalg.solve(covariance, x[twin.seen]).T
    unscaled = np.linalg.inv(weighted @ x[twin.seen])
    coefficients = unscaled @ weighted @ twin.y[twin.seen]
    se = np.sqrt(results.sigma2 * np.diag(x @ unscaled @ x.T))

    found = results.get_prediction(case.ordered)
    assert_allclose(results.predict(case.ordered), x @ coefficients, atol=1e-9)
    assert_allclose(found.se_mean, se, rtol=1e-8)
    assert_allclose(found.conf_int(0.1)[:, 1], x @ coefficients + stats.norm.ppf(0.95) * se)
    observed = case.frame.dropna().index
    assert_allclose(
        results.get_prediction().summary_frame().loc[observed], found.summary_frame().loc[observed]
    )
    assert_allclose(results.fittedvalues[observed], found.predicted_mean[observed])
    assert_allclose(results.model.predict(results.params), results.fittedvalues)
    assert_allclose(results.fittedvalues + results.resid, case.frame["y"])
    if twin.unit_effects:
        assert_allclose(
            results.unit_effects[case.ordered["id"][:12]], coefficients[-12:], atol=1e-9
        )


def test_innovations_add_up_to_the_variance(backend):
    case = make_case()
    results = case.model().fit()
    assert results.innovations.index.equals(case.frame.index)
    assert_allclose(np.mean(results.innovations**2), results.sigma2, rtol=1e-10)
    conditional = case.model(initial="conditional").fit()
    assert conditional.innovations.isna().equals(case.frame["year"] == 0)
    assert_allclose(np.mean(conditional.innovations**2), conditional.sigma2, rtol=1e-10)


@pytest.mark.parametrize(("formula", "unit_effects"), [("y ~ 0", False), ("y ~ 1", True)])
def test_a_model_without_coefficients_still_predicts(formula, unit_effects):
    case = make_case(n=12, t=9, seed=3, gaps="cells")
    results = case.model(formula, unit_effects=unit_effects).fit()
    twin = case.dense(formula, unit_effects=unit_effects)
    cells = np.flatnonzero(~twin.seen)
    mean, variance = twin.krige(results.theta.to_numpy(), results.sigma2, cells, twin.x[cells])
    assert_allclose(
        results.fill_gaps(case.ordered.iloc[cells])[["mean", "mean_se"]].T, [mean, variance**0.5]
    )
    assert np.isfinite(results.get_prediction(newdata=case.future).se_mean).all()
    assert hasattr(results, "unit_effects") == unit_effects


def test_the_masked_cells_of_a_raster_get_no_forecast():
    pytest.importorskip("xarray")
    frame = simulated_lattice(8, 7, [0.1, 0.4, 0.0])
    raster = frame.assign(y=frame["y"].where(frame["r"] > 0)).set_index(["t", "r", "c"]).to_xarray()
    results = stqmle.qmle("y ~ z", raster.isel(t=slice(6)), time="t", unit_effects=True).fit()
    future = frame.query("t == 6 and r > 0")
    for method in (results.get_forecast, results.get_prediction):
        found = method(raster.isel(t=[6])).summary_frame()
        assert found[:8].isna().all().all()
        assert_allclose(found[8:], method(future).summary_frame())


def test_a_missing_regressor_gives_nan():
    case = make_case()
    results, rows = case.model().fit(), case.future.iloc[:3].assign(x=[0.0, np.nan, 1.0])
    for found in (
        results.predict(rows),
        results.forecast(rows),
        results.get_forecast(rows).se_mean,
    ):
        assert found.isna().tolist() == [False, True, False]
    assert_allclose(
        results.predict(case.design(FORMULA).loc[case.future.index], transform=False),
        results.predict(case.future),
    )


@pytest.mark.parametrize(
    ("method", "change", "message"),
    [
        ("predict", {"group": 7}, "levels that the model was not fitted on: 7"),
        ("forecast", {"id": "elsewhere"}, "'elsewhere'"),
        ("forecast", {"year": 4}, "not after the last fitted period, 4"),
        ("get_forecast", {"year": 10**9}, "periods"),
        ("fill_gaps", {"year": 0}, "not gaps"),
    ],
)
def test_bad_new_data(method, change, message):
    case = make_case()
    with pytest.raises(stqmle.InputError, match=message):
        getattr(case.model().fit(), method)(case.future.assign(**change))


def test_intervals_that_clustering_cannot_give_are_explained():
    model = make_case(12, 7, gaps="cells").model("y ~ x", dependence="none", time_effects=True)
    results = model.fit("cluster")
    for method in (results.fill_gaps, lambda: results.get_prediction().summary_frame()):
        with pytest.warns(stqmle.StqmleWarning, match="time effects, each of which rests on"):
            assert method()["mean_se"].isna().all()
    by_unit = model.fit("cluster", {"groups": "unit"}).fill_gaps().dropna(subset="mean")
    assert len(by_unit) and by_unit["mean_se"].notna().all()
