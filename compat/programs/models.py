"""Options, covariances, tests, predictions and saved results."""
# ruff: noqa: D103

import copy
import pickle

import numpy as np
from statsmodels.iolib.summary2 import summary_col

import stqmle
from compat.programs import cases
from compat.programs.simulated import GRID, cloudy, edges, estimates, fit, panel

REGIONAL = "y ~ x + I(year - 2000) * C(region)"
ROW = {"transform": "row", "dependence": "none"}
LAG = {"spatial_lag": True, **ROW}


@cases(
    **{name: {"dependence": name} for name in ("full", "separable", "additive", "spatial", "none")},
    queen={"W": "queen"},
    row_separable={"transform": "row", "dependence": "separable"},
    row_by_degree={"transform": "row", "variance": "degree"},
    row_conditional={"transform": "row", "initial": "conditional"},
    symmetric={"transform": "symmetric"},
    conditional={"initial": "conditional"},
    no_gaps_allowed={"missing": "raise"},
    unit_effects={"unit_effects": True},
    random_effects={"unit_effects": "random", "dependence": "spatial"},
    spatial_effects={"unit_effects": "spatial", "dependence": "spatial"},
    time_effects={"time_effects": True, "dependence": "spatial"},
    two_way={"time_effects": True, "unit_effects": True, "dependence": "temporal"},
    spatial_lag=LAG,
    lag_and_errors=LAG | {"dependence": "spatial"},
    lag_two_way=LAG | {"time_effects": True, "unit_effects": True},
    weighted={"weights": "pop"},
)
def option(options):
    result = fit("y ~ x + rain", **options)
    return estimates(result), result.theta, result.aic, result.bic, result.df_resid, result.resid


@cases(
    full={},
    temporal={"dependence": "temporal"},
    spatial={"dependence": "spatial"},
    unit_effects={"unit_effects": True, "dependence": "separable"},
    random_effects={"unit_effects": "random", "dependence": "temporal"},
    time_effects={"time_effects": True, "dependence": "spatial"},
)
def gaps(options):
    result = fit("y ~ x", cloudy(panel()), **options)
    return estimates(result), result.fill_gaps(), result.fittedvalues


def fill_absent_rows():
    df = panel()
    result = fit("y ~ x", df.drop([30, 77]))
    return result.fill_gaps(df.loc[[30, 77]], alpha=0.1)


def fill_a_cross_section():
    return fit("y ~ x", cloudy(panel(1, 7)), time=None, dependence="spatial").fill_gaps()


def fill_cells_never_seen():
    df = cloudy(panel(1, 7))
    return fit("y ~ x", df, time=None, dependence="spatial", unobserved="keep").fill_gaps()


def every_other_year_missing():
    df = panel(11, 4)
    result = fit("y ~ x", df.assign(y=df["y"].mask(df["year"] % 2 == 0)), dependence="temporal")
    return estimates(result), result.fill_gaps()


@cases(
    two_periods=(2, {"dependence": "separable"}),
    two_periods_with_effects=(2, {"dependence": "spatial", "unit_effects": True}),
    three_periods_with_effects=(3, {"dependence": "temporal", "unit_effects": True}),
    one_period=(1, {"dependence": "spatial"}),
)
def short_panel(given):
    return estimates(fit("y ~ x", panel(given[0], 7), **given[1]))


@cases(
    sandwich=("sandwich", {}),
    seeded_sandwich=("sandwich", {"seed": 3}),
    subsample=("subsample", {"block_size": 16, "n_jobs": 1}),
    by_period=("cluster", {}),
    by_unit=("cluster", {"groups": "unit"}),
    by_block=("cluster", {"groups": "blocks"}),
    by_column=("cluster", {"groups": "cx"}),
    by_series=("cluster", {"groups": panel(8, 8)["cy"]}),
    by_array=("cluster", {"groups": panel(8, 8)["cy"].to_numpy()}),
)
def covariance(given):
    result = stqmle.qmle("y ~ x + elev", panel(8, 8), dependence="separable", **GRID).fit(*given)
    return estimates(result), result.pvalues, result.conf_int()


@cases(temporal="temporal", spatial="spatial")
def clustered_with_gaps(dependence):
    return fit("y ~ x", cloudy(panel()), dependence=dependence).get_robustcov_results("cluster").bse


@cases(sandwich="sandwich", cluster="cluster")
def robust_with_effects(cov_type):
    return fit(unit_effects=True).get_robustcov_results(cov_type).bse


def clustered_joint_test():
    return fit("y ~ x + z").get_robustcov_results("cluster").f_test("x = 0, z = 0").pvalue


def own_blocks():
    result = fit("y ~ x", panel(8, 8).eval("block = cx // 4 + 2 * (cy // 3)"), dependence="spatial")
    return result.subsample(blocks="block", n_jobs=1).estimates


@cases(
    summary_frame=lambda r: r.summary_frame(alpha=0.1),
    cov_params=lambda r: r.cov_params(),
    parts=lambda r: (r.beta, r.sigma2, r.converged, r.on_boundary, r.df_model, r.tvalues),
    options=lambda r: r.model.options,
    innovations=lambda r: r.innovations,
    fdr=lambda r: r.pvalues_fdr,
    holm=lambda r: r.adjust_pvalues("holm", subset="C(region)"),
    group_slopes=lambda r: r.group_slopes("I(year - 2000)"),
    t_test=lambda r: r.t_test("x = 1").summary_frame(),
    t_test_matrix=lambda r: r.t_test(np.eye(len(r.params))[:2]).pvalue,
    f_test=lambda r: r.f_test("lambda = 0, rho = 0").pvalue,
    wald_test=lambda r: r.wald_test("x = 1, gamma = 0").statistic,
    wald_test_terms=lambda r: r.wald_test_terms().table,
    pairwise=lambda r: r.t_test_pairwise("C(region)").result_frame,
    summary=lambda r: r.summary().tables[1].data,
    summary2=lambda r: r.summary2().tables[1],
    summary_col=lambda r: summary_col([r]).tables[0].iloc[: 2 * len(r.params)],
    prediction=lambda r: r.get_prediction(panel().head()).summary_frame(),
    predict_own_rows=lambda r: r.predict(),
    likelihood=lambda r: (r.model.loglike(0.9 * r.params), r.model.score(0.9 * r.params)),
    hessian=lambda r: r.model.hessian(0.9 * r.params),
    design=lambda r: (r.model.endog, r.model.exog, r.model.exog_names, r.model.endog_names),
    simulate=lambda r: r.model.simulate(r.params, rng=1),
    restart=lambda r: r.model.fit(start_params=r.params).params,
)
def results(ask):
    return ask(fit(REGIONAL))


@cases(
    regressor=("y ~ 1", {}),
    separable=("y ~ x", {"dependence": "separable"}),
    least_squares=("y ~ x", {"dependence": "none"}),
    coordinates_swapped=("y ~ 1", {"coords": ("cy", "cx")}),
    named_units=("y ~ 1", {"unit": "id"}),
    same_w_as_edges=("y ~ 1", {"unit": "id", "coords": None, "W": edges()}),
    shuffled_rows=("y ~ 1", {"data": panel().sample(frac=1, random_state=0)}),
    unused_other_w=("y ~ x", {"W": "queen", "dependence": "temporal"}),
)
def likelihood_ratio(smaller):
    return fit("y ~ x").compare_lr_test(fit(smaller[0], **smaller[1]))


def likelihood_ratio_of_different_w():
    rewired = edges().replace({6: 18, 18: 6})
    larger, smaller = (fit(f, unit="id", W=W) for f, W in (("y ~ x", edges()), ("y ~ 1", rewired)))
    return larger.compare_lr_test(smaller)


@cases(
    full={},
    unit_effects={"unit_effects": True},
    conditional={"initial": "conditional"},
    random_effects={"unit_effects": "random", "dependence": "temporal"},
    spatial_lag=LAG,
)
def forecast(options):
    df = panel()
    result, future = fit("y ~ x", df.query("year < 2007"), **options), df.query("year >= 2007")
    return result.get_forecast(future).summary_frame(), result.predict(future)


@cases(
    durbin=lambda: fit("y ~ x + splag(x)", unit_effects=True, **LAG).impacts(),
    lagged_regressors=lambda: estimates(fit("y ~ splag(np.log(rain))", **ROW)),
    lag_predicts=lambda: fit("y ~ x + splag(x)", **LAG).predict(panel().tail(25)),
    specification_tests=lambda: fit(unit_effects=True, **ROW).specification_tests(),
    hausman=lambda: fit(unit_effects=True, **ROW).hausman(fit(unit_effects="random", **ROW)),
    effects_needed=lambda: fit(unit_effects="random", **ROW).compare_lr_test(fit(**ROW)),
    common_factor=lambda: fit("y ~ x + splag(x)", **LAG).compare_lr_test(
        fit(transform="row", dependence="spatial")
    ),
    time_effects=lambda: fit(time_effects=True, **ROW).time_effects,
    rsquared=lambda: fit(unit_effects=True, **ROW).rsquared,
    islands=lambda: estimates(fit(data=panel().query("cx + cy != 1"), islands="drop", **ROW)),
)
def econometrics(program):
    return program()


@cases(
    mask=lambda df: {"subset": df["cx"] > 0},
    mask_as_array=lambda df: {"subset": (df["year"] > 2002).to_numpy()},
    index_labels=lambda df: {"subset": df.index[df["cy"] < 4]},
    weights_by_row=lambda df: {"weights": df["pop"]},
    weights_as_array=lambda df: {"weights": df["pop"].to_numpy()},
    weights_by_unit=lambda df: {"unit": "id", "weights": df.groupby("id")["pop"].first()},
    weights_and_subset=lambda df: {"weights": "pop", "subset": df["cx"] > 0},
)
def chosen_rows(options):
    df = panel()
    return estimates(fit("y ~ x", df, dependence="spatial", **options(df)))


@cases(whole=False, without_data=True)
def saved(remove_data):
    fit("y ~ center(x) + bs(elev, df=4) + region").save("fit.pickle", remove_data=remove_data)
    loaded = stqmle.STQMLEResults.load("fit.pickle")
    return estimates(loaded), loaded.predict(panel().head()), loaded.t_test("gamma = 0").pvalue


@cases(pickled=lambda result: pickle.loads(pickle.dumps(result)), deep=copy.deepcopy)
def copied(duplicate):
    df = cloudy(panel())
    result = duplicate(fit("y ~ x", df.query("year < 2008"), unit_effects=True))
    return result.unit_effects, result.fill_gaps(), result.forecast(df.tail(25))


def loaded_with_the_class_of_statsmodels():
    from statsmodels.iolib import load_pickle

    fit().save("fit.pickle")
    return estimates(load_pickle("fit.pickle"))


def several_fits_in_one_file():
    with open("fits.pickle", "wb") as file:
        pickle.dump({"small": fit("y ~ 1"), "large": fit("y ~ x")}, file)
    return estimates(stqmle.STQMLEResults.load("fits.pickle")["large"])


def absorbed_by_unit_effects():
    result = fit("y ~ x + elev + region", unit_effects=True)
    return estimates(result), list(result.model.absorbed)
