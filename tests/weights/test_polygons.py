import numpy as np
import pytest
from numpy.testing import assert_array_equal

from stqmle import StqmleWarning, Weights, WeightsError

geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")

# Courses of bricks of several lengths: most borders have no common vertex, and a few corners meet.
JOINTS = [[0, 2, 4, 6, 9], [0, 1, 4, 7, 9], [0, 3, 5, 7, 9], [0, 9]]
BOXES = np.array(
    [(x[i], y, x[i + 1], y + 1) for y, x in enumerate(JOINTS) for i in range(len(x) - 1)]
)


@pytest.mark.parametrize(("angle", "origin"), [(0, 0), (31, 0), (17, 5e6)])
@pytest.mark.parametrize("kind", ["queen", "rook"])
def test_borders_without_common_vertices(kind, angle, origin):
    overlap = (
        np.minimum(BOXES[:, None], BOXES)[..., 2:] - np.maximum(BOXES[:, None], BOXES)[..., :2]
    )
    expected = (overlap.min(axis=2) == 0) & ((overlap.max(axis=2) > 0) | (kind == "queen"))
    shapes = geopandas.GeoSeries(shapely.box(*BOXES.T)).rotate(angle, origin=(0, 0))
    frame = geopandas.GeoDataFrame(geometry=shapes.translate(origin, origin))
    assert_array_equal(Weights.from_polygons(frame, kind).matrix.toarray(), expected)


@pytest.mark.parametrize("kind", ["queen", "rook"])
def test_enclaves_overlaps_and_crossed_outlines(kind):
    hole = shapely.box(1, 1, 2, 2)
    shapes = {
        "ring": shapely.box(0, 0, 3, 3) - hole,
        "enclave": hole,
        "overlapping": shapely.box(2.99, 0.5, 4, 2.5),
        "crossed": shapely.Polygon([(4, 1), (5, 2), (5, 1), (4, 2)]),
        "offshore": shapely.box(0, 3.001, 3, 4),
    }
    with pytest.warns(StqmleWarning, match=r"positions \(0, 2\) overlap"):
        weights = Weights.from_polygons(geopandas.GeoSeries(shapes), kind)
    assert weights.cardinalities.tolist() == [2, 1, 2, 1, 0]
    assert Weights.from_polygons(geopandas.GeoSeries([hole]), kind).n_links == 0
    with pytest.raises(WeightsError, match="a polygon in every row"):
        Weights.from_polygons(geopandas.GeoSeries([hole, shapely.Point(0, 0)]), kind)


@pytest.mark.parametrize("kind", ["queen", "rook"])
def test_an_empty_polygon_has_no_neighbours(kind):
    shapes = [shapely.box(0, 0, 1, 1), shapely.Polygon(), shapely.box(1, 0, 2, 1)]
    with pytest.warns(StqmleWarning, match="positions 1 are empty"):
        weights = Weights.from_polygons(geopandas.GeoSeries(shapes), kind)
    assert weights.cardinalities.tolist() == [1, 0, 1]
