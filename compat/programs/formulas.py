"""Formulas, in the fit and on new data."""
# ruff: noqa: D103

import numpy as np
import pandas as pd

import stqmle
from compat.programs import cases
from compat.programs.simulated import cloudy, edges, estimates, fit, panel

QUICK = {"dependence": "temporal"}


def _kilometres(metres):
    return metres / 1000


def _anomaly(values, groups):
    return values - values.groupby(groups).transform("mean")


def _zscore(values):
    return (values - values.mean()) / values.std()


def _is_wet(rain):
    return rain > 4


@cases(
    mean_only="y ~ 1",
    no_intercept="y ~ 0 + region + x",
    logs="np.log(y) ~ np.log(rain) + np.sqrt(elev)",
    response_difference="I(y - x) ~ z",
    quadratic_trend="y ~ I(year - 2000) + I((year - 2000) ** 2)",
    interactions="y ~ (x + z + rain) ** 2",
    regional_trends="y ~ center(year) * C(region) + elev",
    nested="y ~ region / x",
    year_dummies="y ~ x + C(year)",
    reference_level="y ~ C(region, Treatment('south'))",
    reference_by_position="y ~ C(region, Treatment(1))",
    sum_contrast="y ~ C(k, Sum)",
    polynomial_contrast="y ~ C(k, Poly)",
    listed_levels="y ~ C(k, levels=[3, 2, 1, 0])",
    standardised="y ~ standardize(rain) + center(elev)",
    b_spline="y ~ bs(elev, df=4)",
    natural_spline="y ~ cr(rain, df=3, constraints='center')",
    cyclic_spline="y ~ cc(k, df=2, constraints='center')",
    tensor_spline="y ~ te(cr(cx, df=3), cr(cy, df=3), constraints='center')",
    quoted="y ~ Q('rain')",
    threshold="y ~ I(rain > 4)",
    hinge="y ~ x + np.maximum(x - 0.5, 0)",
    clipped="y ~ rain.clip(upper=6)",
    where="y ~ np.where(x > 0, x, 0)",
    membership="y ~ k.isin([1, 2])",
    text_method="y ~ region.str.endswith('th')",
    fixed_bins="y ~ pd.cut(rain, [0, 3, 5, 99])",
    mapped="y ~ region.map({'north': 1, 'south': 2, 'west': 5})",
    own_function="y ~ _kilometres(elev)",
    row_lambda="y ~ rain.apply(lambda r: min(r, 5))",
    both="y ~ I((x > 0) & (z > 0))",
    either="y ~ I((x > 0) | (z > 0))",
    bare_either="y ~ x.gt(0) | z.gt(0)",
    exclusive_or="y ~ I((x > 0) ^ (z > 0))",
    exclusive_or_of_dummies="y ~ I((k % 2) ^ (cx % 2))",
    flipped_flag_bits="y ~ C(k ^ 3)",
    flag_bit="y ~ I(k & 1) + I(k // 2)",
    bare_or_of_dummies="y ~ k.mod(2) | cx.mod(2)",
    since_first_year="y ~ I(year - 2001)",
)
def terms(formula):
    df = panel()
    result = fit(formula, df, **QUICK)
    return estimates(result), result.predict(df.query("year == 2008"))


def bar_meant_as_grouping():
    return estimates(fit("y ~ k | id", **QUICK))


@cases(
    plain="y ~ rain",
    logarithm="y ~ np.log(rain)",
    centred="y ~ center(rain)",
    spline="y ~ bs(rain, df=4)",
    comparison="y ~ I(rain > 4)",
    comparison_beside_its_column="y ~ rain + I(rain > 4)",
    comparison_as_integer="y ~ I((rain > 4).astype(int))",
    comparison_by_method="y ~ rain.gt(4)",
    between="y ~ rain.between(3, 5)",
    membership="y ~ rain.round().isin([3, 4])",
    where="y ~ np.where(rain > 4, 1, 0)",
    zero_where_unrecorded="y ~ np.where(rain > 0, rain, 0)",
    unused_branch="y ~ np.where(x > 0, rain, 0)",
    either="y ~ I((rain > 4) | (x > 0))",
    comparison_in_a_branch="y ~ np.where(x > 0, rain > 4, False)",
    comparison_of_a_function="y ~ I(np.log(rain) > 1.4)",
    digitised="y ~ C(np.digitize(rain, [3, 5]))",
    filled="y ~ I(rain.fillna(0) > 4)",
    indicator="y ~ rain.fillna(0) + rain.isna()",
    nan_to_num="y ~ np.nan_to_num(rain)",
    own_function="y ~ _is_wet(rain)",
    own_lambda="y ~ rain.apply(lambda v: 0 if np.isnan(v) else v)",
)
def with_nan(formula):
    return estimates(fit(formula, cloudy(panel(), "rain"), **QUICK))


ACROSS_ROWS = {
    "year_mean": "y ~ I(x - x.groupby(year).transform('mean'))",
    "share_of_year": "y ~ I(rain / rain.groupby(year).transform('sum'))",
    "rank_in_year": "y ~ x.groupby(year).rank()",
    "own_anomaly": "y ~ _anomaly(x, year)",
    "static_rank": "y ~ elev.rank(method='dense')",
}


@cases(
    **ACROSS_ROWS,
    unit_mean="y ~ x + x.groupby(id).transform('mean')",
    lag="y ~ x.groupby(id).shift()",
    difference="y ~ x.groupby(id).diff()",
    running_sum="y ~ rain.groupby(id).cumsum()",
    terciles="y ~ pd.qcut(elev, 3)",
    demeaned="y ~ I(x - x.mean())",
    own_zscore="y ~ _zscore(rain)",
)
def across_rows(formula):
    df = panel()
    result = fit(formula, df, **QUICK)
    return estimates(result), result.predict(df)


@cases(**ACROSS_ROWS)
def predict_a_whole_year(formula):
    df = panel()
    return fit(formula, df, **QUICK).predict(df.query("year == 2008"))


def forecast_with_the_years_mean():
    df = panel()
    result = fit(ACROSS_ROWS["year_mean"], df.query("year < 2008"), **QUICK)
    return result.forecast(df.query("year == 2008"))


@cases(unit_mean="y ~ x + x.groupby(id).transform('mean')", lag="y ~ x.groupby(id).shift()")
def predict_whole_units(formula):
    df = panel()
    return fit(formula, df, **QUICK).predict(df.query("region == 'north'"))


def predict_a_scenario_with_a_lag():
    df = panel()
    return fit("y ~ rain.groupby(id).shift()", df, **QUICK).predict(df.assign(rain=1.1 * df.rain))


def predict_reordered_rows():
    df = panel()
    return fit("y ~ _zscore(rain)", df, **QUICK).predict(df.sort_values(["id", "year"]))


@cases(mean="y ~ I(x - x.mean())", first_year="y ~ I(year - year.min())")
def predict_with_a_summary(formula):
    df = panel()
    return fit(formula, df, **QUICK).predict(df.query("year == 2008"))


def predict_at_a_years_means():
    df = panel()
    return fit("y ~ x + center(rain)", df, **QUICK).predict(
        df.groupby("year")[["x", "rain"]].mean()
    )


def predict_from_a_dict():
    return fit("y ~ x + region", **QUICK).predict({"x": [0, 1.5], "region": ["west", "north"]})


def predict_with_nan():
    return fit("y ~ I(rain > 4) + x", **QUICK).predict(cloudy(panel(), "rain").head(50))


@cases(
    regressor="y ~ x + W.lag(x, id, year)",
    transformed="y ~ W.lag(np.log(rain), id, year)",
    by_keyword="y ~ W.lag(x, unit=id, time=year)",
)
def neighbours(formula):
    df, W = panel(), stqmle.Weights.from_edges(edges())
    result = stqmle.qmle(formula, df, time="year", unit="id", W=W).fit()
    return estimates(result), result.predict(df.query("year == 2008"))


@cases(
    last_year="y ~ W.lag(y.groupby(id).shift(), id, year)",
    starting_level="growth ~ W.lag(y - growth, id, year)",
    first_value="y ~ W.lag(y.groupby(id).transform('first'), id, year)",
    last_year_by_difference="y ~ W.lag(y - y.groupby(id).diff(), id, year)",
    same_year="y ~ x + W.lag(y, id, year)",
)
def neighbours_response(formula):
    df, W = panel(), stqmle.Weights.from_edges(edges())
    df["growth"] = df["y"] - df.groupby("id")["y"].transform("first")
    return estimates(stqmle.qmle(formula, df, time="year", unit="id", W=W, **QUICK).fit())


def column_of_neighbours_response():
    df, W = panel(), stqmle.Weights.from_edges(edges())
    df["wy"] = W.lag(df["y"], df["id"], df["year"])
    return estimates(fit("y ~ x + wy", df, dependence="none"))


def moran_scatterplot_slope():
    df, W = panel(), stqmle.Weights.from_edges(edges())
    df["wy"] = W.lag(df["y"], df["id"], df["year"])
    return estimates(fit("wy ~ y", df, dependence="none"))


@cases(pooled={"dependence": "spatial"}, fixed={"dependence": "none", "unit_effects": True})
def last_years_response(options):
    df = panel()
    return estimates(fit("y ~ past + x", df.assign(past=df.groupby("id")["y"].shift()), **options))


def names_of_the_caller():
    df, base, extra = panel(), 2004, np.arange(200) % 7  # noqa: F841
    return estimates(fit("y ~ I(year - base) + extra", df, **QUICK))


def own_function_called_years():
    def years(year):
        return year - 2000

    return estimates(fit("y ~ years(year)", **QUICK))


@cases(years="years", rho="rho", gamma="gamma", splag="splag", weights="weights", area="area")
def column_called(name):
    return estimates(fit(f"y ~ {name}", panel().rename(columns={"x": name})))


def levels_that_differ_in_case():
    df = panel()
    df["genotype"] = pd.Series(["AA", "Aa", "aa", "Aa"]).to_numpy()[df["k"]]
    return estimates(fit("y ~ genotype", df, **QUICK))


def reference_position_beside_an_unused_level():
    df = panel().astype({"k": "category"}).query("k != 0")
    df["k"] = df["k"].cat.rename_categories(list("abcd"))
    return estimates(fit("y ~ C(k, Treatment(2))", df, **QUICK))
