"""Unit ids, coordinates, column types, polars and arrays."""
# ruff: noqa: D103

import numpy as np
import pandas as pd
import polars as pl
import scipy.sparse as sp
import statsmodels.api as sm

import stqmle
from compat.programs import cases
from compat.programs.simulated import LETTERS, cloudy, edges, estimates, fit, panel


@cases(
    letters=LETTERS,
    fips_numbers=1001 + 2 * np.arange(25),
    fips_text=[f"{1001 + 2 * i:05}" for i in range(25)],
    floats=np.arange(25.0),
    long_integers=10**15 + np.arange(25),
    accents=[f"São João {i}" for i in range(25)],
    case_matters=[*"abcdefghijklmABCDEFGHIJKL"],
    spacing_matters=[f"{row} {plot}" for row in (1, 11, 2, 3, 4) for plot in (1, 11, 2, 3, 4)],
    decimal_codes=[f"1.{i}" for i in range(1, 26)],
    categorical=pd.Categorical(LETTERS, categories=LETTERS[::-1]),
)
def ids(labels):
    df, labels = panel(), pd.Series(labels).array
    df["id"] = labels.take(df["id"])
    W = edges().apply(lambda end: labels.take(end))
    result = stqmle.qmle("y ~ x", df, time="year", unit="id", W=W, unit_effects=True).fit()
    return estimates(result), result.unit_effects


@cases(case=("b", "B"), zeros=("7", "07"), decimals=("1.1", "1.10"))
def replaced_plot(names):
    """One plot is lost and another is laid out; they are the only two without neighbours."""
    df = panel()
    df["plot"] = np.where(df["id"] < 24, "p" + df["id"].astype(str), names[0])
    df.loc[(df["id"] == 24) & (df["year"] > 2004), "plot"] = names[1]
    W = "p" + edges().query("`from` < 24 and to < 24").astype(str)
    return estimates(stqmle.qmle("y ~ x", df, time="year", unit="plot", W=W).fit())


def ids_of_another_type_than_in_w():
    W = edges().map("{:03}".format)
    return estimates(stqmle.qmle("y ~ x", panel(), time="year", unit="id", W=W).fit())


@cases(
    degrees=lambda i, j: (-100.25 + 0.5 * i, 40.25 + 0.5 * j),
    utm_north_up=lambda i, j: (500_015 + 30 * i, 4_100_015 - 30 * j),
    float32=lambda i, j: ((10.05 + 0.1 * i).astype("f4"), (45.05 + 0.1 * j).astype("f4")),
    rounded=lambda i, j: ((5 + i / 12).round(3), (50 + j / 12).round(3)),
    unequal_steps=lambda i, j: (2.5 * i, 2.0 * j),
    empty_column=lambda i, j: (i + (i > 2), j),
)
def coordinates(place):
    df = panel()
    df["lon"], df["lat"] = place(df["cx"], df["cy"])
    result = fit("y ~ x", cloudy(df), coords=("lon", "lat"), dependence="separable")
    return estimates(result), result.fill_gaps()


@cases(globe=[0, 72, 144, 216, 288], date_line=[170, 175, -180, -175, -170])
def wrapped(longitudes):
    df = panel()
    df["lon"] = np.array(longitudes)[df["cx"]]
    return estimates(fit("y ~ x", df, coords=("lon", "cy"), wrap=True))


def years_in_two_conventions_of_longitude():
    df = panel().assign(lon=lambda d: d["cx"] - 2.0)
    df["lon"] = df["lon"].where(df["year"] < 2005, df["lon"] % 360)
    return estimates(fit("y ~ x", df, coords=("lon", "cy"), dependence="none"))


def predict_with_other_longitudes():
    df = panel().assign(lon=lambda d: 250.0 + d["cx"])
    result = fit("y ~ x", df, coords=("lon", "cy"))
    return result.predict(df.assign(lon=df["lon"] - 360).tail(25))


@cases(
    shuffled=lambda df: df.sample(frac=1, random_state=0),
    repeated_index=lambda df: df.set_axis(df["id"].to_numpy()),
    text_index=lambda df: df.rename(index="row {}".format),
    nullable=lambda df: cloudy(df).convert_dtypes(),
    arrow=lambda df: cloudy(df).convert_dtypes(dtype_backend="pyarrow"),
    narrow=lambda df: df.astype({"y": "f4", "x": "f4", "year": "i2", "cx": "u1", "cy": "u1"}),
    objects=lambda df: df.astype({"x": object, "region": object}),
    unused_level=lambda df: df.astype({"region": "category"}).query("region != 'north'"),
    missing_level=lambda df: cloudy(df, "region"),
    absent_rows=lambda df: df.sample(frac=0.9, random_state=0),
    unit_never_seen=lambda df: df.assign(y=df["y"].mask(df["id"] == 12)),
    late_entrants=lambda df: df.query("year > 2003 or cx > 0"),
    zeros_and_ones=lambda df: df.assign(y=(df["y"] > 9).astype(int)),
    fill_code_left_in=lambda df: df.assign(x=df["x"].mask(df.index == 7, -9999)),
    tiny_units=lambda df: df.assign(y=1e-12 * df["y"]),
    joules=lambda df: df.assign(y=1e22 * df["y"]),
    spreadsheet_tail=lambda df: df.reindex(range(len(df) + 2)),
    polars=lambda df: pl.from_pandas(df),
    polars_with_nulls=lambda df: pl.from_pandas(cloudy(df)),
    polars_categorical=lambda df: pl.from_pandas(df).cast({"region": pl.Categorical}),
    polars_dates=lambda df: pl.from_pandas(df).with_columns(year=pl.date("year", 7, 1)),
)
def frame(prepare):
    result = fit("y ~ x + region", prepare(panel()), dependence="separable")
    return estimates(result), result.resid


def ergs_of_a_galaxy():
    return fit("I(1e40 * y) ~ x", dependence="none").beta


def polars_forecast():
    df = pl.from_pandas(panel())
    return fit("y ~ x", df.filter(pl.col("year") < 2008)).forecast(df.tail(25))


def from_csv():
    cloudy(panel()).to_csv("panel.csv")
    return estimates(fit("y ~ x + region", pd.read_csv("panel.csv")))


def bundled_income():
    income = stqmle.datasets.load_us_income().query("year >= 2002")
    keys = {"time": "year", "unit": "state", "W": stqmle.datasets.load_us_contiguity()}
    return estimates(
        stqmle.qmle("np.log(income) ~ year", income, dependence="spatial", **keys).fit()
    )


def bundled_simulation():
    return stqmle.datasets.simulate_lst(n_cells=36, n_years=4, n_regions=2)


@cases(
    matrix=lambda df: np.column_stack([np.ones(len(df)), df["x"]]),
    vector=lambda df: df["x"].to_numpy(),
    series=lambda df: df["x"],
    add_constant=lambda df: sm.add_constant(df[["x", "elev"]]),
    dummies=lambda df: pd.get_dummies(df["region"]).join(df["x"]),
    sparse=lambda df: sp.csr_matrix(pd.get_dummies(df["k"], dtype=float)),
    lists=lambda df: [[1, x] for x in df["x"]],
    with_nan=lambda df: sm.add_constant(cloudy(df, "x")[["x"]]),
    none=lambda df: None,
)
def arrays(design):
    df = panel()
    keys = {"time": df["year"], "coords": df[["cx", "cy"]]}
    result = stqmle.STQMLE(df["y"] - 9, design(df), **keys).fit()
    return estimates(result), result.fittedvalues


def arrays_by_unit():
    df = panel()
    y, year, unit = (df[name].to_numpy() for name in ("y", "year", "id"))
    X = sm.add_constant(df[["x", "z"]].to_numpy())
    result = stqmle.STQMLE(y[:175], X[:175], time=year[:175], unit=unit[:175], W=edges()).fit()
    future = result.forecast(X[175:], unit=unit[175:], time=year[175:])
    return estimates(result), result.predict(X[:5]), future


def arrays_with_effects_and_gaps():
    df = cloudy(panel())
    keys = {"time": df["year"], "coords": (df["cx"], df["cy"]), "unit_effects": True}
    result = stqmle.STQMLE(df["y"], df[["x", "z"]], **keys).fit()
    return estimates(result), result.unit_effects, result.fill_gaps()


def arrays_of_a_cross_section():
    df = panel(1, side=7)
    keys = {"time": None, "coords": df[["cx", "cy"]].to_numpy(), "dependence": "spatial"}
    return estimates(stqmle.STQMLE(df["y"], sm.add_constant(df["x"]), **keys).fit())


def years_stored_in_two_precisions():
    df = panel().assign(lon=lambda d: 10.05 + 0.1 * d["cx"])
    df["lon"] = df["lon"].where(df["year"] < 2005, df["lon"].astype("f4").astype(float))
    places = df[["lon", "cy"]].drop_duplicates()
    W = stqmle.Weights.from_knn(
        places["lon"], places["cy"], 4, ids=pd.MultiIndex.from_frame(places)
    )
    return estimates(fit("y ~ x", df, coords=("lon", "cy"), W=W, dependence="none"))
