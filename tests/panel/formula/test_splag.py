"""Spatial lags in formulas, against the dense product."""

import pickle

import numpy as np
import pandas as pd
import pytest

import stqmle
from stqmle import DataError, InputError, Weights

N, T = 12, 5
RING = np.roll(np.eye(N), 1, axis=1) * np.arange(1, N + 1) + np.eye(N, k=3)
DENSE = RING + RING.T
W = Weights(DENSE, range(N))
KEYS = {"time": "year", "unit": "id", "W": W, "dependence": "none"}


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"year": np.arange(2001, 2001 + T).repeat(N), "id": np.tile(range(N), T)})
    return frame.assign(**{name: rng.uniform(1, 3, N * T) for name in "yxz"})


def product(values, transform=None, matrix=DENSE):
    degree = matrix.sum(axis=1)
    scale = {None: 1, "row": degree[:, None], "symmetric": np.sqrt(np.outer(degree, degree))}
    by_period = np.asarray(values, float).reshape(-1, len(matrix))
    lag = np.nan_to_num(by_period) @ (matrix / scale[transform]).T
    return np.where(np.isnan(by_period) @ (matrix > 0), np.nan, lag).ravel()


@pytest.mark.parametrize("transform", [None, "row", "symmetric"])
def test_is_the_dense_product_in_any_row_order(data, transform):
    mixed = data.sample(frac=1, random_state=0)
    formula = "y ~ 0 + splag(np.log(x / z)) + splag(splag(z))"
    model = stqmle.qmle(formula, mixed, **KEYS, transform=transform)
    twice = product(product(data.z, transform), transform)
    wanted = np.column_stack([product(np.log(data.x / data.z), transform), twice])
    np.testing.assert_allclose(model.exog, wanted[mixed.index], atol=1e-12)


@pytest.mark.parametrize("empty", ["x", "y"])
def test_w_is_cut_before_it_is_transformed(data, empty):
    data.loc[data.id == 0, empty] = np.nan
    model = stqmle.qmle("y ~ 0 + splag(x)", data, **KEYS, transform="row")
    wanted = product(data.x[data.id > 0], "row", DENSE[1:, 1:])
    np.testing.assert_allclose(model.exog[:, 0], wanted)


@pytest.mark.parametrize("term", ["x", "x > 2"])
@pytest.mark.filterwarnings("ignore:.*rests on NaN in 3 rows")
def test_a_missing_value_makes_gaps_of_the_neighbours_alone(data, term):
    data.loc[14, "x"] = data.loc[30, "y"] = np.nan
    wanted = product(data.eval(term).astype(float).where(data.x.notna()))
    model = stqmle.qmle(f"y ~ 0 + splag({term})", data, **KEYS)
    np.testing.assert_allclose(model.exog[:, 0], wanted[np.isfinite(wanted + data.y)])


def test_a_unit_that_the_lag_empties_is_an_error(data):
    data.loc[((data.id == 1) & (data.year < 2003)) | ((data.id == 3) & (data.year > 2002)), "x"] = (
        None
    )
    with pytest.raises(DataError, match="leaves units 0"):
        stqmle.qmle("y ~ splag(x)", data, **KEYS)


def test_dropped_islands_are_counted_as_such(data):
    matrix = DENSE.copy()
    matrix[0] = matrix[:, 0] = 0
    keys = KEYS | {"W": Weights(matrix, range(N)), "islands": "drop", "missing": "raise"}
    panel = stqmle.qmle("y ~ splag(x)", data, **keys).panel
    assert (panel.n_dropped_islands, panel.n_dropped_units) == (1, 0)


@pytest.mark.parametrize("term", ["splag(x)", "W.lag(x, id, year)", "W.lag(x, unit=id, time=year)"])
def test_prediction_forecast_and_saving(data, term):
    data["wx"] = product(data.x)
    past, future = data[data.year < 2004], data[data.year >= 2004].iloc[::-1]
    ours = stqmle.qmle(f"y ~ {term}", past, **KEYS | {"dependence": "temporal"}).fit()
    theirs = stqmle.qmle("y ~ wx", past, **KEYS | {"dependence": "temporal"}).fit()
    np.testing.assert_allclose(ours.forecast(future), theirs.forecast(future), rtol=1e-6)
    ours.remove_data()
    loaded = pickle.loads(pickle.dumps(ours))
    some = future[future.id != 5]
    wanted = theirs.predict(some).mask(DENSE[5][some.id] > 0)
    np.testing.assert_allclose(loaded.predict(some), wanted, rtol=1e-6)


def test_new_rows_that_cannot_be_lagged(data):
    fit = stqmle.qmle("y ~ splag(x)", data, **KEYS).fit()
    with pytest.raises(DataError, match="unit and period of every row"):
        fit.predict(data[["x", "id"]])
    with pytest.raises(DataError, match="one scenario"):
        fit.predict(pd.concat([data, data]))
    with pytest.warns(stqmle.StqmleWarning, match="depends on other rows"):
        stqmle.qmle("y ~ splag(np.argsort(x))", data, **KEYS).fit().predict(data[:N])


def test_chunks_give_the_fit_in_memory():
    xr, _ = pytest.importorskip("xarray"), pytest.importorskip("dask")
    values = np.random.default_rng(1).normal(size=(3, 5, 4, 5))
    values[0, :, 0, 0] = values[1, 2, 2, 2] = values[1, :, 3, 4] = np.nan
    dims = ("year", "y", "x")
    layers = {"v": (dims, values[0]), "a": (dims, values[1]), "h": (dims[1:], values[2, 0])}
    cube = xr.Dataset(layers, {"year": range(5), "y": range(4), "x": range(5)})
    formula = "v ~ a + center(splag(a)) + splag(h) + splag(year)"
    options = {"time": "year", "coords": ("x", "y"), "transform": "row", "dependence": "spatial"}
    forms = cube.to_dataframe().reset_index(), cube, cube.chunk(year=2)
    first, *others = (stqmle.qmle(formula, each, **options).fit() for each in forms)
    for fit in others:
        np.testing.assert_allclose(fit.params, first.params, rtol=1e-6)
        assert fit.predict(cube).sum() == pytest.approx(first.predict(forms[0]).sum())


def test_the_callers_names_win(data):
    model = stqmle.qmle("y ~ 0 + splag + splag(x)", data.assign(splag=data.z), **KEYS)
    np.testing.assert_allclose(model.exog, np.column_stack([data.z, product(data.x)]))

    def own():
        def splag(values):
            return 2 * values

        return stqmle.qmle("y ~ 0 + splag(x)", data, **KEYS)

    np.testing.assert_allclose(own().exog[:, 0], 2 * data.x)
    assert own().panel.spec.lagged_columns() == {}


def test_lagged_columns(data):
    formula = "y ~ I(x*z) + splag(x*z) + splag(np.log(z)) + I(x>2) + splag(x>2)"
    assert stqmle.qmle(formula, data, **KEYS).panel.spec.lagged_columns() == {
        "splag(x * z)": "I(x * z)",
        "splag(np.log(z))": "np.log(z)",
        "splag(x > 2)": "I(x > 2)[T.True]",
    }
    for term in ("z:splag(x)", "np.log(splag(x))", "splag(splag(x))", "W.lag(x, id, year)"):
        with pytest.raises(InputError, match="no single impact"):
            stqmle.qmle(f"y ~ {term}", data, **KEYS).panel.spec.lagged_columns()


def test_code_that_looks_like_a_lag_of_the_response_is_warned_of(data):
    with pytest.warns(stqmle.StqmleWarning, match="spatial_lag=True"):
        stqmle.qmle("y ~ x + z:splag(np.log(y))", data, **KEYS)


@pytest.mark.filterwarnings("ignore:.*seems to be a spatial lag")
@pytest.mark.parametrize("term", ["splag(y)", "W.lag(y, id, year)", "raw", "row", "symmetric"])
def test_a_lag_of_the_response_is_refused(data, term):
    data = data.assign(raw=product(data.y), **{k: product(data.y, k) for k in ("row", "symmetric")})
    with pytest.raises(InputError, match="spatial_lag=True"):
        stqmle.qmle(f"y ~ x + {term}", data, **KEYS)


def test_lags_that_are_not_of_the_response(data):
    assert stqmle.qmle("I(y / z) ~ splag(z)", data, **KEYS).nobs == N * T
    assert stqmle.qmle("y ~ splag(y.groupby(id).shift())", data, **KEYS).nobs == N * (T - 1)


def test_refusals(data):
    with pytest.raises(InputError, match="trends has none"):
        stqmle.trends("y ~ year + splag(x)", data, time="year", unit="id")
    with pytest.raises(DataError, match="takes numbers"):
        stqmle.qmle("y ~ splag(C(id))", data, **KEYS)
