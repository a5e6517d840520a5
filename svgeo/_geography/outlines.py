"""Project geometries into metres on a flat map that has no seam and does not depend on the CRS."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import shapely
from pyproj import CRS

from svgeo._errors import InputError
from svgeo._geography.centroids import looks_like_degrees, simple_parts, to_degrees

EARTH_RADIUS = 6_371_000.0
_POLYGON = 3
_LONGEST_STRAIGHT_EDGE = 500.0  # An edge of fewer metres bends by about a centimetre at most.
_LARGEST_BEND = 0.05  # Edges are divided until they bend by less than this many metres.
_MOST_PIECES = 1000
_BEYOND_KILOMETRES = 40_000  # No coordinate on the Earth is larger in kilometres or miles.
_ASSUMED_WIDTH = 2000.0  # If the unit is unknown, a typical area is taken to be this many metres.

Projection = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Outlines:
    """The projected single polygons, lines and points, and the polygons' original vertices.

    ``owner`` is each part's row in the frame. ``scale`` is the shortest length that a metre on the
    ground has within each part. ``vertex_part`` is each vertex's part, and ``starts_edge`` says
    whether the next vertex is on the same ring.
    """

    parts: np.ndarray
    owner: np.ndarray
    scale: np.ndarray
    vertices: np.ndarray
    vertex_part: np.ndarray
    starts_edge: np.ndarray


def _directions(lonlat: np.ndarray) -> np.ndarray:
    lon, lat = np.radians(lonlat).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def _stereographic(degrees: Projection, sample: np.ndarray) -> Projection:
    """Return a projection centred on the sample, whose scale is the same in all directions."""
    # The small offset gives a map of the whole globe a centre, and keeps the centre off the poles.
    up = _directions(degrees(sample)).mean(axis=0) + [1e-3, 2e-3, 3e-3]
    up /= np.linalg.norm(up)
    east = np.array([-up[1], up[0], 0.0]) / np.hypot(up[0], up[1])
    axes = np.array([east, np.cross(up, east), up])

    def project(xy: np.ndarray) -> np.ndarray:
        turned = np.einsum("ij,kj->ik", _directions(degrees(xy)), axes)
        return 2 * EARTH_RADIUS * turned[:, :2] / (1 + turned[:, 2:]).clip(1e-12)

    return project


def _projection(polygons: np.ndarray, xy: np.ndarray, crs: CRS | None) -> tuple[Projection, bool]:
    """Return a projection into metres, and whether it starts from positions on the globe.

    If the CRS is missing or does not fit the coordinates, their unit is guessed.
    """
    bounds = np.r_[xy.min(axis=0), xy.max(axis=0)]
    outermost = xy[np.r_[xy.argmin(axis=0), xy.argmax(axis=0)]]
    sample = np.r_[xy[:: len(xy) // 1000 + 1], outermost]
    if crs:
        try:
            degrees = to_degrees(crs, bounds)
        except InputError:
            pass  # A fit with distance="planar" takes the coordinates as they stand.
        else:
            if np.isfinite(degrees(sample)).all():
                return _stereographic(degrees, sample), True
    if looks_like_degrees(bounds):
        return _stereographic(lambda xy: xy, sample), True
    width = np.sqrt(np.median(shapely.area(polygons)))
    in_metres = np.abs(bounds).max() > _BEYOND_KILOMETRES or not 0 < width < _ASSUMED_WIDTH
    metres_per_unit = 1.0 if in_metres else _ASSUMED_WIDTH / width
    return lambda xy: xy * metres_per_unit, False


def _densified_edges(
    xy: np.ndarray, flat: np.ndarray, starts_edge: np.ndarray, project: Projection
) -> tuple[np.ndarray, np.ndarray]:
    """Add vertices along curved edges. Return all the points, and the vertex that each follows.

    An edge is straight in its own CRS, so it may curve once projected. An edge that crosses the
    seam of its own map, such as one from 179 to -179 degrees, takes the short way.
    """
    step, chord = np.diff(xy, axis=0), np.linalg.norm(np.diff(flat, axis=0), axis=1)
    # The rim of a polar cap runs round the whole globe, and ends where it starts.
    circles = (chord < 1e-3) & (np.abs(step[:, 0]) > 0.5 * np.ptp(xy[:, 0]))
    long = np.flatnonzero(starts_edge[:-1] & ((chord > _LONGEST_STRAIGHT_EDGE) | circles))
    pieces = np.ones(len(xy), int)
    if len(long):
        middle = project(xy[long] + step[long] / 2)
        bend = np.linalg.norm(middle - (flat[long] + flat[long + 1]) / 2, axis=1)
        follows = (bend < chord[long]) | (circles[long] & np.isfinite(bend))
        needed = np.ceil(np.sqrt(bend[follows] / _LARGEST_BEND))
        pieces[long[follows]] = needed.clip(1, _MOST_PIECES)
    source = np.repeat(np.arange(len(xy)), pieces)
    along = (np.arange(len(source)) - (np.cumsum(pieces) - pieces)[source]) / pieces[source]
    points, new = flat[source], along > 0
    if new.any():
        points[new] = project(xy[source[new]] + along[new, None] * step[source[new]])
    return points, source


def outlines(geometries: np.ndarray, crs: CRS | None) -> Outlines:
    """Project the geometries, which must include at least one polygon."""
    parts, owner = simple_parts(geometries)
    polygonal = shapely.get_type_id(parts) == _POLYGON
    polygons = np.flatnonzero(polygonal)
    rings, polygon = shapely.get_rings(parts[polygons], return_index=True)
    present = ~shapely.is_empty(rings)
    rings, polygon = rings[present], polygon[present]
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    # A vertex with no position repeats the one before it.
    xy = xy[np.maximum.accumulate(np.arange(len(xy)) * np.isfinite(xy).all(axis=1))]
    project, on_globe = _projection(parts[polygons], xy, crs)
    flat, starts_edge = project(xy), np.r_[ring[1:] == ring[:-1], False]
    points, source = _densified_edges(xy, flat, starts_edge, project)
    rings = shapely.linearrings(points, indices=ring[source])
    parts[polygons] = shapely.polygons(rings, indices=polygon)
    if not polygonal.all():
        parts[~polygonal] = shapely.transform(parts[~polygonal], project)

    scale, vertex_part = np.ones(len(parts)), polygons[polygon[ring]]
    if on_globe:
        first = np.flatnonzero(np.diff(vertex_part, prepend=-1))
        scale[polygons] += np.minimum.reduceat((flat**2).sum(axis=1), first) / 4 / EARTH_RADIUS**2
        # The projection turns a polygon inside out if it contains the point opposite the centre.
        # Its boundary is still right, so use that.
        far = np.flatnonzero(scale > 2)
        inverted = far[shapely.contains_xy(parts[far], 0, 0)]
        parts[inverted] = shapely.boundary(parts[inverted])
    return Outlines(parts, owner, scale, flat, vertex_part, starts_edge)
