"""Every way of making weights."""
# ruff: noqa: D103

import io
from pathlib import Path

import geopandas
import libpysal
import numpy as np
import pandas as pd
import scipy.sparse as sp
import shapely

import stqmle
from compat.programs import cases
from compat.programs.simulated import LETTERS, edges, estimates, panel
from stqmle import Weights


def _table(W):
    return pd.DataFrame(W.matrix.toarray(), W.ids, W.ids)


def _flows():
    """Return weighted links of which some run one way only."""
    links = edges().query("`from` < to or to % 4 == 0").reset_index(drop=True)
    return links.assign(weight=1.0 + links.index % 3)


def _points():
    lon, lat = np.random.default_rng(0).uniform(0, 10, (2, 12))
    return pd.DataFrame({"lon": lon, "lat": 40 + lat}, LETTERS[:12])


def _squares(shift=0.0):
    corners = [(x + shift * (y % 2), y) for y in range(3) for x in range(3)]
    boxes = [shapely.box(x, y, x + 1, y + 1) for x, y in corners]
    return geopandas.GeoDataFrame({"name": LETTERS[:9]}, geometry=boxes)


def _lists():
    return edges().groupby("from")["to"].agg(list).to_dict()


def _matrix():
    return pd.crosstab(edges()["from"], edges()["to"]).to_numpy()


@cases(
    from_to=["from", "to", "weight"],
    to_from=["to", "from", "weight"],
    capitals=["TO", "FROM", "W"],
    target_source=["target", "source", "value"],
    focal_neighbor=["focal", "neighbor", "weight"],
    origin_destination=["origin", "destination", "flow"],
    destination_origin=["destination", "origin", "flow"],
    importer_exporter=["importer", "exporter", "trade"],
    i_j=["i", "j", "w"],
    x_y=["x", "y", "z"],
    index_first=["index", "neighbour", "share"],
    numbered=[0, 1, 2],
    numbered_as_text=["0", "1", "2"],
    numbered_from_one=["1", "2", "3"],
    r_names=["V1", "V2", "V3"],
    spaces=["county a", "county b", "shared border"],
    distance=["id1", "id2", "distance"],
    weights_of_a_year=["origin_id", "dest_id", "2010"],
    weighing_stations=["weight_station", "next_station", "trucks"],
    bar_in_a_name=["state|county", "neighbour", "w"],
    padded=[" to", " from", " weight"],
)
def edge_columns(names):
    return _table(Weights.from_edges(_flows().set_axis(names, axis=1)))


@cases(i_j=["i", "j"], a_b=["a", "b"], u_v=["u", "v"], from_to=["from", "to"])
def edges_of_letters(names):
    return _table(Weights.from_edges(pd.DataFrame(LETTERS[edges()], columns=names)))


@cases(
    one_direction=lambda: edges().query("`from` < to"),
    weight_first=lambda: _flows()[["weight", "from", "to"]],
    weight_first_other_names=lambda: (
        _flows().iloc[:, [2, 0, 1]].set_axis(["weight", *"ij"], axis=1)
    ),
    repeated=lambda: pd.concat([edges(), edges().head(5)]),
    self_links=lambda: pd.concat([edges(), pd.DataFrame({"from": [3], "to": [3]})]),
    island_row=lambda: pd.concat([edges(), pd.DataFrame({"from": [25], "to": [np.nan]})]),
    two_level_index=lambda: _flows().set_index(["from", "to"]),
    stacked_matrix=lambda: pd.DataFrame(_matrix()).stack().reset_index(),
    saved_index=lambda: pd.read_csv(io.StringIO(edges().to_csv())),
    header_none=lambda: pd.read_csv(io.StringIO("1,2\n2,3\n3,4\n4,1"), header=None),
    unnamed_index_as_from=lambda: pd.read_csv(io.StringIO(",down,km\n1,2,5\n2,3,4\n3,4,2\n4,5,2")),
    unnamed_series=lambda: pd.read_csv(io.StringIO(",,0\na,b,1\nb,c,2\nc,d,1\nd,a,3")),
)
def edge_table(make):
    return _table(Weights.from_edges(make()))


def edges_with_listed_islands():
    W = Weights.from_edges(edges(), ids=range(27))
    return _table(W), list(W.islands), W.cardinalities, W.n_links, W.is_symmetric


@cases(
    edge_list=edges,
    directed_edges=_flows,
    square_frame=lambda: pd.DataFrame(_matrix()).iloc[::-1],
    lists=_lists,
    dicts=lambda: {i: {j: 1 / (1 + i + j) for j in js} for i, js in _lists().items()},
    dense=lambda: Weights(_matrix(), range(25)),
    sparse_booleans=lambda: Weights(sp.csr_matrix(_matrix() > 0), range(25)),
    row_standardised=lambda: Weights(_matrix() / _matrix().sum(1, keepdims=True), range(25)),
    with_diagonal=lambda: Weights(_matrix() + np.eye(25), range(25)),
    more_units=lambda: edges(6),
    island=lambda: edges().query("`from` != 24 and to != 24"),
    libpysal_w=lambda: libpysal.weights.lat2W(5, 5, rook=False),
    libpysal_graph=lambda: libpysal.graph.Graph.from_W(libpysal.weights.lat2W(5, 5)).transform("r"),
)
def fit_with(make):
    model = stqmle.qmle("y ~ x", panel(), time="year", unit="id", W=make(), dependence="spatial")
    return estimates(model.fit()), _table(model.weights)


def fit_some_units_of_case_sensitive_ids():
    labels = np.array([*"abcdefghijklmABCDEFGHIJKL"])
    df = panel().query("id < 15").assign(id=lambda d: labels[d["id"]])
    W = pd.DataFrame(labels[edges()], columns=["from", "to"])
    return estimates(stqmle.qmle("y ~ x", df, time="year", unit="id", W=W).fit())


@cases(
    nearest=lambda p: Weights.from_knn(p.lon, p.lat, 3, ids=p.index),
    nearest_directed=lambda p: Weights.from_knn(p.lon, p.lat, 2, symmetric=False),
    nearest_on_earth=lambda p: Weights.from_knn(p.lon, p.lat, 3, metric="great_circle"),
    band=lambda p: Weights.from_distance_band(p.lon, p.lat, 4, ids=p.index),
    band_in_km=lambda p: Weights.from_distance_band(p.lon, p.lat, 400, metric="great_circle"),
    inverse_square=lambda p: Weights.from_distance_band(p.lon, p.lat, 6, power=2),
    ids_from_another_table=lambda p: Weights.from_knn(p.lon, p.lat, 3, ids=pd.Series(p.index)),
    groups=lambda p: Weights.from_groups(p.lon > 5),
    groups_with_ids=lambda p: Weights.from_groups(list("aabbbcccdddd"), ids=p.index),
    subset=lambda p: Weights.from_knn(p.lon, p.lat, 3, ids=p.index).subset([0, 2, 3, 7]),
)
def points(build):
    return _table(build(_points()))


@cases(rook={}, queen={"kind": "queen"}, named={"ids": LETTERS[:12]}, wrapped={"wrap": True})
def lattice(options):
    y, x = np.divmod(np.arange(12), 4)
    return _table(Weights.from_lattice(90.0 * x, y, **options))


@cases(
    queen=lambda: Weights.from_polygons(_squares(), ids="name"),
    rook=lambda: Weights.from_polygons(_squares(), "rook"),
    without_shared_vertices=lambda: Weights.from_polygons(_squares(0.5)),
    via_libpysal=lambda: Weights.from_libpysal(libpysal.graph.Graph.build_contiguity(_squares())),
)
def polygons(build):
    return _table(build())


@cases(
    gal=("w.gal", "3\n1 1\n2\n2 2\n1 3\n3 1\n2\n"),
    geoda_gal=("w.gal", "0 3 counties name\nAda 1\nBoise\nBoise 1\nAda\nCamas 0\n\n"),
    gwt=("w.gwt", "0 3 points id\n1 2 0.5\n2 1 0.5\n2 3 1.5\n3 2 1.5\n"),
)
def file(given):
    Path(given[0]).write_text(given[1])
    return _table(Weights.from_file(given[0]))


@cases(
    by_row=lambda W, df: W.lag(df["x"], unit=df["id"], time=df["year"]),
    by_unit=lambda W, df: W.lag(df.groupby("id")["x"].mean()),
    arrays=lambda W, df: W.lag(*(df[name].to_numpy() for name in ("x", "id", "year"))),
    with_nan=lambda W, df: W.lag(df["x"].mask(df.index == 7), df["id"], df["year"]),
)
def lag(call):
    return call(Weights.from_neighbours(_lists()), panel(3).sample(frac=1, random_state=0))


def edited_before_the_model():
    W = Weights.from_edges(edges())
    W.matrix.data *= 0.5
    return estimates(stqmle.qmle("y ~ x", panel(), time="year", unit="id", W=W).fit())


def reused_from_a_model():
    df = panel()
    W = stqmle.qmle("y ~ 1", df, time="year", unit="id", coords=("cx", "cy"), W="queen").weights
    return estimates(stqmle.qmle("y ~ x", df, time="year", unit="id", W=W).fit())


def edited_after_the_model():
    W = Weights.from_edges(edges())
    model = stqmle.qmle("y ~ x", panel(), time="year", unit="id", W=W)
    W.matrix.data *= 0.5
    return estimates(model.fit())
