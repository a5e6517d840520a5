"""Longitude and latitude, cut at the antimeridian as section 3.1.9 of RFC 7946 asks.

GDAL can cut shapes too, but it silently leaves an invalid polygon stretched around the world.
"""

import geopandas as gpd
import numpy as np
import shapely
from shapely import Geometry
from shapely.affinity import translate

# A shape given in degrees may have a long edge on purpose. This is GDAL's limit too.
_LONGEST_EDGE_IN_DEGREES = 350
_ROUNDING = 1e-7  # Degrees; about a centimetre.
_COLLECT = {0: shapely.multipoints, 1: shapely.multilinestrings, 2: shapely.multipolygons}


def cut_at_antimeridian(degrees: gpd.GeoSeries, source: gpd.GeoSeries) -> gpd.GeoSeries:
    """Cut those of ``degrees`` that cross. ``source`` has the same shapes in their original CRS."""
    converted = source.crs.is_projected or source.crs.is_derived
    longest = 180 if converted else _LONGEST_EDGE_IN_DEGREES
    shapes = degrees.to_numpy(copy=True)
    rows = _crossing(shapes, longest)
    if converted and rows.size:
        # A very long edge can look like a jump. Dividing it into short steps tells them apart.
        suspects = source.iloc[rows]
        # Outlines are used, because segmentize drops parts of an invalid polygon.
        suspects = suspects.mask(suspects.geom_type.str.endswith("Polygon"), suspects.boundary)
        steps = np.maximum(shapely.length(suspects.to_numpy()) / 100, 1e-6)
        rows = rows[_crossing(suspects.segmentize(steps).to_crs(4326).to_numpy(), longest)]
    for row in rows:
        shapes[row] = _cut(shapes[row], longest)
    return gpd.GeoSeries(shapes, index=degrees.index, crs=degrees.crs)


def _crossing(shapes: np.ndarray, longest: float) -> np.ndarray:
    """Positions of shapes with a longitude beyond 180, or a jump between vertices or parts."""
    points, rows = shapely.get_coordinates(shapes, return_index=True)
    jumps = _is_jump(np.diff(points[:, 0]), longest) & (np.diff(rows) == 0)
    return np.union1d(rows[1:][jumps], rows[np.abs(points[:, 0]) > 180])


def _is_jump(steps: np.ndarray, longest: float) -> np.ndarray:
    # An edge from -180 to 180 is the side of a band around the world.
    return (np.abs(steps) > longest) & (np.abs(np.abs(steps) - 360) > _ROUNDING)


def _cut(shape: Geometry, longest: float) -> Geometry:
    if shape.geom_type == "GeometryCollection":
        return shapely.GeometryCollection([_cut(part, longest) for part in shape.geoms])
    dimension = shapely.get_dimensions(shape)
    parts = shapely.get_parts(shape)
    crossing = _crossing(parts, longest)
    if not crossing.size:
        return shape
    for i in crossing:
        if dimension == 0:
            parts[i] = translate(parts[i], -360 * np.sign(parts[i].x))
        elif dimension == 1:
            parts[i] = _wrap(shapely.LineString(_unwrap(parts[i], longest)), dimension)
        else:
            shell, *holes = (_area_inside(ring, longest) for ring in shapely.get_rings(parts[i]))
            parts[i] = shell.difference(shapely.union_all(holes)) if holes else shell
    pieces = shapely.get_parts(parts)
    if len(pieces) == 1 and not shape.geom_type.startswith("Multi"):
        return pieces[0]
    return _COLLECT[dimension](pieces) if len(pieces) else shape


def _unwrap(line: Geometry, longest: float) -> np.ndarray:
    """The vertices, with longitudes that run on past 180 instead of jumping."""
    points = shapely.get_coordinates(line, include_z=line.has_z)
    longitude = points[:, 0]
    if _is_jump(np.diff(longitude), longest).any():
        longitude[:] = np.unwrap(longitude, period=360)
    # Rounding in a projection would otherwise leave a sliver on the far side.
    on_cut = np.abs(longitude % 360 - 180) < _ROUNDING
    longitude[on_cut] = longitude[on_cut].round()
    return points


def _area_inside(ring: Geometry, longest: float) -> Geometry:
    """The area inside a ring, cut at the antimeridian."""
    points = _unwrap(ring, longest)
    if abs(points[-1, 0] - points[0, 0]) > 180:  # The ring goes round a pole.
        corners = points[[-1, 0]]
        corners[:, 1] = np.copysign(90, points[:, 1].mean())
        points = np.vstack([points, corners])
        # The two ends must meet exactly once they are moved together.
        points[:, 0] = np.round(points[:, 0] * 2**40) / 2**40
        points[-3:-1, 0] = points[0, 0] + np.round(points[-3, 0] - points[0, 0])
    else:
        points[-1] = points[0]
    return shapely.union_all(shapely.get_parts(_wrap(shapely.Polygon(points), 2)))


def _wrap(shape: Geometry, dimension: int) -> Geometry:
    """Move whatever lies beyond 180 degrees, east or west, back into range."""
    valid = shapely.make_valid(shape)
    world = shapely.box(-180, -91, 180, 91)
    cuts = [translate(valid, shift).intersection(world) for shift in (0, -360, 360)]
    pieces = shapely.get_parts(cuts)
    kept = pieces[(shapely.get_dimensions(pieces) == dimension) & ~shapely.is_empty(pieces)]
    return _COLLECT[dimension](kept) if len(kept) else shapely.GeometryCollection()
