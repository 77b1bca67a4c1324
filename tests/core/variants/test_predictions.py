"""Means, effects, forecasts and impacts of the panel models, from dense matrices."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stqmle
from tests import dense
from tests.core.variants.cases import FORMULA, N, T, design, panel, twin

ROW = {"transform": "row", "dependence": "separable"}


def fitted(gaps=None, **options):
    case = panel(gaps)
    results = case.model(FORMULA, **options).fit()
    free = results.params.to_numpy()[len(results.beta) : -1]
    return case, results, twin(case, **options), free


@pytest.mark.parametrize(
    "options",
    [
        {"unit_effects": "random"},
        {"unit_effects": "spatial", "weights": "size"} | ROW,
        {"unit_effects": "random", "transform": "row", "variance": "degree"},
        {"unit_effects": True, "weights": "size"},
    ],
    ids=str,
)
def test_forecasts_and_fills_are_the_best_linear_predictions(options):
    case, results, other, free = fitted("cells", **options)
    x, cells = design(case, **options), case.future.index.to_numpy()
    mean, variance = other.krige(free, results.sigma2, cells, x[cells], periods=T + 2)
    forecast = results.get_forecast(case.future)
    assert_allclose(forecast.predicted_mean, mean, atol=1e-8)
    assert_allclose(forecast.se_mean**2, variance, rtol=1e-7)
    cells = np.flatnonzero(~other.seen)
    mean, variance = other.krige(free, results.sigma2, cells, x[cells])
    filled = results.fill_gaps(case.ordered.iloc[cells])
    assert_allclose(filled["mean"], mean, atol=1e-8)
    assert_allclose(filled["mean_se"] ** 2, variance, rtol=1e-7)


def test_random_effects_are_shrunk_means_and_enter_the_fitted_values():
    case, results, _, _ = fitted(unit_effects="random", dependence="none")
    plain = pd.Series(design(case)[: N * T] @ results.beta)
    means = (case.ordered["y"] - plain).groupby(case.ordered["id"]).mean()
    expected = means * T * results.params["phi"] / (1 + T * results.params["phi"])
    assert_allclose(results.unit_effects[means.index], expected, atol=1e-9)
    assert_allclose(results.fittedvalues.sort_index(), plain + case.ordered["id"].map(expected))
    assert_allclose(results.fittedvalues + results.resid, case.frame["y"])
    assert_allclose(results.rsquared, results.fittedvalues.corr(case.frame["y"]) ** 2)


@pytest.mark.parametrize("gaps", [None, "period"])
@pytest.mark.parametrize("unit_effects", [False, True])
def test_time_effects_predict_as_dummies_do_at_the_same_dependence(gaps, unit_effects):
    case, results, other, free = fitted(gaps, time_effects=True, unit_effects=unit_effects, **ROW)
    seen = other.periods[other.seen].any(axis=0)
    x = np.hstack([other.x, other.periods[:, seen][:, unit_effects:]])
    dummies = dense.Dense(other.y, x, case.w, unit_effects=unit_effects, **ROW)
    levels = np.append([0.0] * unit_effects, dummies.gls(free)[0][other.x.shape[1] :])
    assert_allclose(results.time_effects[seen], levels - unit_effects * levels.mean(), atol=1e-8)
    assert results.time_effects[~seen].isna().all()
    assert_allclose(results.fittedvalues + results.resid, case.frame["y"])
    if gaps:
        known = seen[np.flatnonzero(~other.seen) // N]
        cells = np.flatnonzero(~other.seen)
        filled = results.fill_gaps(case.ordered.iloc[cells])
        mean, variance = dummies.krige(free, results.sigma2, cells[known], x[cells[known]])
        assert_allclose(filled["mean"][known], mean, atol=1e-8)
        assert_allclose(filled["mean_se"][known] ** 2, variance, rtol=1e-7)
        assert filled[~known][["mean", "mean_se"]].isna().all(axis=None)
    expected, rows = results.get_prediction().summary_frame().dropna(), case.frame.dropna()
    results.remove_data()
    loaded = pickle.loads(pickle.dumps(results))
    assert_allclose(loaded.get_prediction(rows).summary_frame(), expected)
    with pytest.raises(stqmle.DataError, match="outside the fitted periods"):
        loaded.predict(case.future)
    with pytest.raises(stqmle.ModelError, match="cannot forecast"):
        loaded.forecast(case.future)


def test_a_lag_predicts_from_the_reduced_form():
    case, results, other, free = fitted(spatial_lag=True, **ROW)
    k, x = len(results.beta), design(case)

    def mean(params):
        return np.linalg.solve(other.lag(params[k:], T + 2), x @ params[:k])

    params, everything = results.params.to_numpy(), pd.concat([case.ordered, case.future])
    slopes = dense.gradient(mean, params, 1e-4)
    found = results.get_prediction(everything.sample(frac=1, random_state=0)).summary_frame()
    assert_allclose(found["mean"].sort_index(), mean(params))
    variance = np.einsum("pi,pq,qi->i", slopes, results.cov_params(), slopes)
    assert_allclose(found["mean_se"].sort_index() ** 2, variance, rtol=1e-7)
    assert_allclose(results.predict().sort_index(), mean(params)[: N * T])
    assert_allclose(results.model.predict(params), results.predict())
    errors = other.lag(free) @ other.y - other.x @ results.beta
    assert_allclose(results.resid.sort_index(), errors, atol=1e-10)
    assert_allclose(results.fittedvalues + results.resid, case.frame["y"])
    with pytest.raises(stqmle.DataError, match="one row for each of the 12 units"):
        results.predict(case.future.iloc[1:])


@pytest.mark.parametrize("unit_effects", [False, True, "random"])
def test_a_lag_forecasts_the_reduced_form_of_the_error_models_forecast(unit_effects):
    options = {"spatial_lag": True, "unit_effects": unit_effects} | ROW
    case, results, other, free = fitted(**options)
    cells, y = case.future.index.to_numpy(), other.y
    x, spread = design(case, **options)[cells], np.linalg.inv(other.lag(free, 2))

    def mean(delta):
        other.y = other.lag(delta) @ y
        inner = other.krige(free, results.sigma2, cells, x, periods=T + 2)[0]
        return np.linalg.solve(other.lag(delta, 2), inner)

    forecast = results.get_forecast(case.future)
    assert_allclose(forecast.predicted_mean, mean(free[:1]), atol=1e-8)
    # The error of the best linear prediction, written as weights on all the errors.
    other.y = np.eye(N * T)
    weights = other.krige(free, 1.0, cells, x, periods=T + 2)[0]
    error = spread @ np.hstack([-np.transpose(weights), np.eye(2 * N)])
    variance = results.sigma2 * np.diag(error @ other.covariance(free, T + 2) @ error.T)
    variance += (dense.gradient(mean, free[:1], 1e-4)[0] * results.bse["delta"]) ** 2
    assert_allclose(forecast.se_mean**2, variance, rtol=1e-6)


@pytest.mark.parametrize("options", [ROW, {"dependence": "none", "unit_effects": True}], ids=str)
@pytest.mark.parametrize("cov_type", ["plugin", "cluster"])
def test_impacts(backend, options, cov_type):
    case = panel()
    model = case.model("y ~ x + splag(x) + year:z", spatial_lag=True, **options)
    results, w = model.fit(cov_type), twin(case, **options).w
    names = list(results.params.index)

    def impacts(params):
        own, lagged, delta = (params[names.index(n)] for n in ("x", "splag(x)", "delta"))
        matrix = np.linalg.solve(np.eye(N) - delta * w, own * np.eye(N) + lagged * w)
        return np.array([matrix.trace(), matrix.sum() - matrix.trace(), matrix.sum()]) / N

    slopes = dense.gradient(impacts, results.params.to_numpy(), 1e-4)
    results.remove_data()
    table, kinds = results.impacts(), ["direct", "indirect", "total"]
    assert list(table.index) == ["x", "year:z"]
    assert_allclose(table.loc["x", kinds], impacts(results.params.to_numpy()), rtol=1e-6)
    se = np.sqrt(np.diag(slopes.T @ results.cov_params().to_numpy() @ slopes))
    assert_allclose(table.loc["x", [f"{kind}_se" for kind in kinds]], se, rtol=1e-5)


@pytest.mark.parametrize("kind", ["random", "spatial"])
def test_simulation_has_the_models_mean_and_covariance(kind):
    options = {"spatial_lag": True, "unit_effects": kind, "weights": "size"} | ROW
    case, free = panel(), np.array([0.3, 0.4, 0.5, 2.0])
    model, other, rng = (
        case.model(FORMULA, **options),
        twin(case, **options),
        np.random.default_rng(0),
    )
    draws = np.array(
        [model.simulate([1, 1, 1, 1, *free, 1.5], rng).sort_index() for _ in range(300)]
    )
    errors = draws @ other.lag(free).T - other.x.sum(axis=1)
    white = np.linalg.solve(np.linalg.cholesky(1.5 * other.covariance(free)), errors.T)
    assert abs(white.mean()) < 0.03
    assert_allclose((white.reshape(T, -1) ** 2).mean(axis=1), 1, atol=0.08)


@pytest.mark.parametrize("unit_effects", [False, "spatial"])
def test_units_that_are_never_observed_can_stay_and_be_filled(unit_effects):
    case = panel("cells")
    masked = case.ordered.assign(y=case.ordered["y"].mask(case.ordered["id"].isin(["u3", "u7"])))
    case = type(case)(masked, case.future, masked, case.w, case.weights)
    results = case.model(FORMULA, unobserved="keep", unit_effects=unit_effects).fit()
    other = twin(case, unit_effects=unit_effects)
    free, cells = results.params.to_numpy()[4:-1], np.flatnonzero(~other.seen)
    assert_allclose(results.params, other.fit()[0], atol=1e-6)
    mean, variance = other.krige(free, results.sigma2, cells, other.x[cells])
    filled = results.fill_gaps(masked.iloc[cells])
    assert_allclose(filled["mean"], mean, atol=1e-8)
    assert_allclose(filled["mean_se"] ** 2, variance, rtol=1e-7)
    assert "Units (N):" in results.summary().as_text()
    assert results.get_robustcov_results("cluster").bse.notna().all()
    with pytest.raises(stqmle.ModelError, match="2 units have no observation"):
        case.model(FORMULA, unobserved="keep", unit_effects=True)
