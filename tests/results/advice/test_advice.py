"""Every remedy that a summary names is typed in, until none is left."""

import ast
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, signal

import stqmle
from tests.cases import lattice, make_case
from validation import real

FLATTENING = {"unit_effects": True, "transform": "row", "variance": "degree"}
GRID = {"time": "t", "coords": ("r", "c")}
FITTING = ("cov_type", "cov_kwds", "maxiter")
TRENDS = "stqmle.trends"


def remedies(text, verb):
    """The remedies after a verb, as they stand in the text."""
    sentences = re.findall(rf"{verb} (.+?)\.(?:\s|$)", text, flags=re.MULTILINE)
    return list(dict.fromkeys(each for line in sentences for each in line.split(", or ")))


def typed(remedy, call):
    """The call after a user has typed the remedy in."""
    if term := re.fullmatch(r"adding (.+) to the formula", remedy):
        return call | {"formula": f"{call['formula']} + {term[1]}"}
    keywords = ast.parse(f"f({re.sub(' (with|and) ', ', ', remedy)})").body[0].value.keywords
    changes = {each.arg: ast.literal_eval(each.value) for each in keywords}
    return call | ({"cov_kwds": None} if "cov_type" in changes else {}) | changes


class User:
    """Follows every path through the notes on one panel."""

    def __init__(self, data, keys):
        self.data, self.keys, self.models, self.seen, self.ends = data, keys, {}, {}, []
        self.named = set()

    def fit(self, call):
        building = {name: value for name, value in call.items() if name not in FITTING}
        key = repr(sorted((building | {"maxiter": call.get("maxiter", 200)}).items()))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", stqmle.StqmleWarning)  # the summary repeats them
            if key not in self.models:
                model = stqmle.qmle(data=self.data, **self.keys, **building)
                self.models[key] = model.fit(maxiter=call.get("maxiter", 200))
            keywords = call.get("cov_kwds") or {}
            return self.models[key].get_robustcov_results(call["cov_type"], **keywords)

    def follow(self, call, path=()):
        key = repr(sorted((name, value) for name, value in call.items() if value))
        assert key not in path, f"the advice loops: {[*path, key]}"
        if key in self.seen:
            return
        results = self.fit(call)
        text = results.summary().extra_txt
        self.seen[key] = results.beta, text
        advice = remedies(text, "Try")
        self.named |= {*advice}
        for remedy in remedies(text, ", see"):
            self.fit(typed(remedy, call))
        for remedy in (each for each in advice if each != TRENDS):
            self.follow(typed(remedy, call), (*path, key))
        if set(advice) <= {TRENDS}:
            self.ends.append((results, advice))


def check(formula, data, keys, trend, **start):
    """Follow the notes from a start; `trend` is the formula that `stqmle.trends` is given."""
    user = User(data, keys)
    user.follow({"formula": formula, "cov_type": "plugin"} | start)
    if TRENDS in user.named:
        reading = {name: value for name, value in keys.items() if name != "W"}
        assert np.isfinite(stqmle.trends(trend, data, **reading).overall["std_err"])
    for beta, text in user.seen.values():
        if trend.split()[-1] in beta:  # which variance by degree would flatten
            assert "variance='degree'" not in text
    assert user.ends
    for results, advice in user.ends:
        found, text = results.diagnostics(), results.summary().extra_txt
        table = found.to_frame()
        flagged = " ".join(table.index[table["flagged"]])
        assert results.converged
        assert "Departure" not in flagged or advice
        assert not re.search("Moran|Clustered", flagged) or results.cov_type == "cluster"
        assert all(note in text for note in found.notes)
        assert len(found.notes) >= table["flagged"].sum() - 1  # skewness and kurtosis share one
    return user


def field(periods, side, width, seed=0):
    """Smooth weather that is independent between periods, with a little local noise."""
    rng = np.random.default_rng(seed)
    smooth = ndimage.gaussian_filter(rng.normal(size=(periods, side, side)), (0, width, width))
    return (smooth / smooth.std() + 0.05 * rng.normal(size=smooth.shape)) / 2


def polar_warming():
    frame = lattice(12, 12, 16).eval("zone = r // 4")
    return frame.assign(y=frame["t"] * (0.02 + 0.02 * frame["r"]) + field(16, 12, 3).ravel())


@pytest.mark.parametrize(
    "start", [{}, FLATTENING | {"cov_type": "cluster"}], ids=["default", "flat"]
)
def test_smooth_warming_leads_to_average_trends(start):
    user = check("y ~ t * C(zone)", polar_warming(), GRID, "y ~ t", **start)
    assert TRENDS in remedies(next(iter(user.seen.values()))[1], "Try")


def test_a_longer_memory_is_not_met_with_a_second_trend():
    errors = signal.lfilter([1], [1, -0.2, -0.6], field(40, 10, 0.5), axis=0)[10:]
    frame = lattice(10, 10, 30).assign(y=errors.ravel())
    user = check("y ~ t", frame, GRID, "y ~ t", **FLATTENING, cov_type="cluster")
    assert "serially" in user.ends[0][0].summary().extra_txt
    assert not any("formula" in each for each in user.named)


def test_a_warming_island_is_dropped():
    frame = lattice(12, 12, 10).assign(y=field(10, 12, 3).ravel()).query("r + c != 1")
    frame = frame.assign(y=frame["y"] + 0.2 * frame["t"] * (frame["r"] + frame["c"] == 0))
    user = check("y ~ t", frame, GRID, "y ~ t", **FLATTENING, cov_type="cluster")
    assert "islands='drop'" in user.named
    assert not any("peculiar" in results.summary().extra_txt for results, _ in user.ends)
    marked = stqmle.qmle("y ~ z:island", frame.eval("island = 1.0 * (r + c == 0)"), **GRID).fit()
    (note,) = (each for each in marked.diagnostics().notes if "without neighbours" in each)
    assert "Try" not in note


@pytest.mark.parametrize(
    ("periods", "formula", "start"),
    [
        (1, "y ~ z", {"dependence": "none"}),
        (2, "y ~ z", {}),
        (4, "y ~ z", {"transform": "row", "initial": "conditional"}),
        (6, "y ~ z", {"transform": "row", "dependence": "spatial"}),
        (6, "y ~ t + age", {"dependence": "temporal"}),  # collinear once there are unit effects
        (6, "y ~ age", {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}),
    ],
)
def test_models_that_accept_few_remedies(periods, formula, start):
    frame = lattice(12, 12, periods)
    level = np.tile(6 * field(1, 12, 2, seed=1).ravel() + frame["y"][:144], periods)
    frame = frame.assign(y=level + field(periods, 12, 2).ravel(), age=frame["t"] + frame["r"])
    assert check(formula, frame, GRID, "y ~ t", **start).named


def test_a_directed_graph_and_chunks_with_gaps():
    case = make_case(60, 6, directed=True)
    frame = case.frame.assign(y=case.frame["y"] + 9 * case.frame["z"] ** 3)
    keys = {"time": "year", "unit": "id", "W": case.weights}
    assert check("y ~ x", frame, keys, "y ~ year", initial="conditional").named
    pytest.importorskip("dask")
    frame = lattice(8, 8, 6).eval("y = y ** 5").assign(z=lambda f: f["z"].where(f["z"] < 2))
    data = frame.set_index(["t", "r", "c"]).to_xarray().chunk(t=-1)
    results = stqmle.qmle("y ~ z", data, time="t", dependence="none").fit()
    (note,) = (each for each in results.diagnostics().notes if "Gaussian" in each)
    assert note.endswith("Try cov_type='cluster'.")  # and not 'sandwich', which Dask refuses
    assert results.get_robustcov_results("cluster").bse.notna().all()


@pytest.mark.parametrize(
    "limit",
    [
        "stqmle.limits.MAX_GAPS",
        "stqmle.limits.MAX_GAP_FACTOR_ENTRIES",
        "stqmle.results.advice.remedies.MANY_GAPS",
    ],
)
def test_spatial_terms_are_not_advised_for_too_many_gaps(monkeypatch, limit):
    frame = lattice(12, 12, 8)
    frame = frame.assign(y=field(8, 12, 2).ravel()).query("z < 1.5")

    def advice():
        results = stqmle.qmle("y ~ z", frame, dependence="temporal", **GRID).fit()
        return remedies(results.summary().extra_txt, "Try")

    assert "dependence='full'" in advice()
    monkeypatch.setattr(limit, 10)
    assert advice() == ["cov_type='cluster'"]


def test_maxiter_is_named_only_if_it_stopped_the_search(monkeypatch):
    case, keys = make_case(), {"time": "year", "unit": "id"}
    user = check("y ~ x", case.frame, keys | {"W": case.weights}, "y ~ year", maxiter=1)
    assert "maxiter=200" in user.named
    monkeypatch.setattr("stqmle.core.search.MAX_ROUNDS", 0)
    with pytest.warns(stqmle.FitWarning, match="did not converge.*Try dependence='temporal'"):
        assert "maxiter" not in case.model().fit().summary().extra_txt


@pytest.mark.parametrize("formula", ["np.log(income) ~ year", "np.log(income) ~ 1"])
def test_income(formula):
    keys = {"time": "year", "unit": "state", "W": stqmle.datasets.load_us_contiguity()}
    income = stqmle.datasets.load_us_income().query("year >= 1995")
    assert check(formula, income, keys, "np.log(income) ~ year").named


@pytest.mark.parametrize(
    ("name", "formula", "unit", "time"),
    [
        ("cigar", "np.log(sales) ~ np.log(price / cpi) + np.log(ndi / cpi)", "state", "year"),
        ("produc", "np.log(gsp) ~ np.log(pcap) + np.log(emp) + unemp", "state", "year"),
        ("insurance", "np.log(ppcd) ~ np.log(rgdp) + rirs + South", "code", "year"),
        ("ricefarms", "np.log(goutput) ~ np.log(seed) + np.log(size)", "id", "time"),
        ("columbus", "CRIME ~ INC + HOVAL", "POLYID", "time"),
    ],
)
def test_economic_panels(name, formula, unit, time, shared_data):
    data, edges = (
        pd.read_csv(shared_data / "panels" / name / f) for f in ("data.csv", "edges.csv")
    )
    start = {"dependence": "none"} if name == "columbus" else {}
    trend = f"{formula.split('~')[0]} ~ {time}"
    check(formula, data, {"time": time, "unit": unit, "W": edges}, trend, **start)


def test_conus(shared_data):
    frame, keys = real.conus(shared_data, 16), {"time": "year", "coords": ("row", "col")}
    assert check("tmean ~ year + elevation + lat", frame, keys, "tmean ~ year").named


def test_buffalo(shared_data):
    frame = pd.read_csv(shared_data / "buffalo" / "buffalo_lst_annual_long.csv.gz")
    keys, frame = {"time": "year", "coords": ("row", "col")}, frame.query("row < 16 and col > 30")
    assert check("lst_day ~ year + lat", frame, keys, "lst_day ~ year").named


def test_istra(shared_data):
    frame = real.istra(shared_data).query("40 <= row < 48 and 40 <= col < 48 and date < '2008-04'")
    frame = frame.assign(day=frame["date"].dt.day_of_year)
    assert check("lst ~ day", frame, {"time": "date", "coords": ("row", "col")}, "lst ~ day").named


def test_met_office_rasters():
    pytest.importorskip("iris_sample_data")
    from validation import climate

    run = climate.a1b(20).isel(latitude=slice(None, None, 3), longitude=slice(None, None, 3))
    assert check(climate.A1B_FORMULA, run, {"time": "year"}, "air_temperature ~ year").named
    sea, formula = climate.ostia().isel(longitude=slice(130, 150)), "surface_temperature ~ month"
    assert check(formula, sea.isel(month=slice(12)), {"time": "month"}, formula).named


@pytest.mark.parametrize("dependence", ["none", "temporal"])
@pytest.mark.parametrize("n", [1, 40])
def test_a_model_without_w_gets_no_advice_about_neighbours(dependence, n):
    frame, rng = lattice(n, 1, 30), np.random.default_rng(0)
    frame["x"] = rng.normal(size=n)[frame["r"]]
    frame["y"] += 3 * rng.normal(size=30)[frame["t"]] + 3 * rng.normal(size=n)[frame["r"]]
    formula = "y ~ z + x" if n > 1 else "y ~ z"
    results = stqmle.qmle(formula, frame, time="t", unit="r", dependence=dependence).fit()
    checks = results.diagnostics()
    assert np.isnan(checks.moran) and (checks.notes or n == 1 or dependence == "temporal")
    for word in ("neighbours", "islands", "blocks", "'full'", "'separable'", "'spatial'"):
        assert word not in " ".join(checks.notes)
    with pytest.raises(stqmle.ModelError, match="needs a W"):
        results.specification_tests()
