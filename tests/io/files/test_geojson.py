"""GeoJSON follows RFC 7946. The files are read with the json module, not with GDAL."""

import json

import geopandas as gpd
import numpy as np
import pyproj
import pytest
import shapely
from shapely import LineString, MultiPolygon, Point, Polygon, box

import svgeo
from svgeo import InputError

FIJI = box(1.9e6, 3.9e6, 2.3e6, 4.1e6)
BOW_TIE = Polygon([(1.9e6, 3.9e6), (2.3e6, 4.1e6), (2.3e6, 3.9e6), (1.9e6, 4.1e6)])
ROTATED = "+proj=ob_tran +o_proj=longlat +o_lon_p=0 +o_lat_p=40 +lon_0=180 +datum=WGS84"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.geojson"


def written(shapes, crs, path):
    gpd.GeoDataFrame(geometry=list(shapes), crs=crs).svnef.to_file(path)
    content = json.loads(path.read_text())
    assert "crs" not in content
    shapes = [f["geometry"] and shapely.geometry.shape(f["geometry"]) for f in content["features"]]
    assert (np.abs(shapely.get_coordinates(shapes)[:, 0]) <= 180).all()
    for part in shapely.get_parts(shapely.get_parts(shapes)):
        if part.geom_type == "Polygon" and not part.is_empty:  # Section 3.1.6.
            assert part.exterior.is_ccw and not any(hole.is_ccw for hole in part.interiors)
    return shapes


def test_rings_are_turned_and_no_vertex_moves(scotland, path):
    shapes = written(scotland.geometry, scotland.crs, path)
    expected = scotland.geometry.to_crs(4326).normalize().to_numpy()
    assert shapely.equals_exact(shapely.normalize(shapes), expected, 1e-13).all()


@pytest.mark.parametrize(
    ("shape", "crs"),
    [
        (FIJI, 3460),
        (shapely.force_3d(FIJI, 5), 3460),
        (BOW_TIE, 3460),
        (FIJI.difference(box(2.0e6, 3.95e6, 2.2e6, 4.0e6)), 3460),
        (MultiPolygon([FIJI, box(1.7e6, 3.9e6, 1.8e6, 4e6)]), 3460),
        (shapely.GeometryCollection([FIJI, Point(2e6, 4e6)]), 3460),
        (box(0, 0, 6e6, 1e6), 3832),
        (box(-8, 0, 8, 3), ROTATED),
        (Polygon([(178, 0), (-178, 0), (-178, 2), (178, 2)]), 4326),
        (box(170, 0, 190, 1), 4326),
    ],
)
def test_an_area_is_cut_at_the_antimeridian(shape, crs, path):
    (cut,) = written([shape], crs, path)
    assert cut.is_valid and cut.bounds[::2] == (-180, 180) and cut.has_z == shape.has_z
    # Longitudes from 0 to 360 have no break in the Pacific.
    degrees = gpd.GeoSeries([shape], crs=crs).to_crs(4326)[0]
    whole = shapely.transform(degrees, lambda xy: np.c_[xy[:, 0] % 360, xy[:, 1]])
    assert cut.area == pytest.approx(shapely.make_valid(whole).area, rel=1e-9)


def test_lines_points_and_missing_shapes(path):
    shapes = [LineString([(178, 0), (-178, 2)]), Point(200, 1), box(200, 0, 210, 1), None]
    line, point, square, missing = written(shapes, 4326, path)
    assert line.equals(shapely.MultiLineString([[(178, 0), (180, 1)], [(-180, 1), (-178, 2)]]))
    assert point == Point(-160, 1) and square.equals(box(-160, 0, -150, 1)) and missing is None


@pytest.mark.parametrize("crs", [4326, 3857])
def test_wide_shapes_and_those_already_cut_stay(crs, path):
    halves = MultiPolygon([box(178, 0, 180, 1), box(-180, 0, -179, 1)])
    shapes = [box(-180, -80, 180, -60), box(-100, 0, 100, 1), halves]
    back = written(gpd.GeoSeries(shapes, crs=4326).to_crs(crs), crs, path)
    assert shapely.equals_exact(shapely.normalize(back), shapely.normalize(shapes), 1e-9).all()


def test_halves_that_were_projected_get_no_slivers(path):
    halves = MultiPolygon([box(178, -17, 180, -16), box(-180, -19, -179, -18)])
    (back,) = written(gpd.GeoSeries([halves], crs=4326).to_crs(3460), 3460, path)
    assert sorted(shapely.area(back.geoms)) == pytest.approx([1, 2])


@pytest.mark.parametrize("crs", [3031, 3413])
def test_an_area_around_a_pole(crs, path):
    disc = Point(1e5, 2e5).buffer(1e6, quad_segs=64)
    (cap,) = written([disc], crs, path)
    assert cap.geom_type == "Polygon" and cap.is_valid
    ring = gpd.GeoSeries([disc], crs=crs).to_crs(4326)[0]
    areas = [abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(s)[0]) for s in (cap, ring)]
    assert areas[0] == pytest.approx(areas[1], rel=1e-4) and cap.area < 360 * 12


def test_text_stays_text(path):
    texts = ["[0, 5]", "12:30", '{"a": 1}', "2020-01-02", "2020/01/02", "2020-01-02T03:04:05Z"]
    columns = dict(zip(["Été", "été", "id", "c", "d", "e"], texts, strict=True))
    gpd.GeoDataFrame([columns], geometry=[Point(0, 0)], crs=4326).svnef.to_file(path)
    assert json.loads(path.read_bytes())["features"][0]["properties"] == columns
    assert svgeo.read_file(path).drop(columns="geometry").iloc[0].to_dict() == columns


@pytest.mark.parametrize("crs", ["IAU_2015:49900", 4978, 'LOCAL_CS["site",UNIT["metre",1]]'])
def test_a_crs_without_longitude_and_latitude(crs, path):
    with pytest.raises(InputError, match="CRS.*map of the Earth"):
        written([Point(1, 2)], crs, path)
