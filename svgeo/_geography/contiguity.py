"""Which areas are neighbours: those that touch or nearly touch, or the user's own graph."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from svgeo._errors import InputError, name_rows
from svgeo._geography.centroids import usable
from svgeo._geography.locations import geometry_of
from svgeo._geography.outlines import EARTH_RADIUS, Outlines, outlines

_POLYGON, _MULTIPOLYGON, _COLLECTION = 3, 6, 7
# The tolerance is wider than the gaps that digitising leaves, and narrower than a street.
_TOLERANCE_METRES = 2.0
_SHARE_OF_TYPICAL_WIDTH = 0.25  # This limits the tolerance on a map of tiny areas.
_LARGEST_BEND_METRES = 100.0
_LONGEST_TIP = 5.0  # A sharp corner is extended by at most this many tolerances.
_PAIRS_AT_ONCE = 50_000


def _symmetric(rows: np.ndarray, columns: np.ndarray, size: int) -> Any:
    distinct = rows != columns
    links = sparse.csr_array(
        (np.ones(distinct.sum()), (rows[distinct], columns[distinct])), shape=(size, size)
    )
    return ((links + links.T) > 0).astype(float)


def _from_graph(frame: pd.DataFrame, graph: Any) -> Any:
    if not hasattr(graph, "adjacency") or not hasattr(graph, "unique_ids"):
        raise InputError("graph= must be a libpysal.graph.Graph. Convert a W with Graph.from_W.")
    if not frame.index.is_unique:
        raise InputError("A graph is matched by index, and the frame's has duplicates. Reset it.")
    absent = ~frame.index.isin(graph.unique_ids)
    if absent.any():
        raise InputError(
            f"graph= lacks {name_rows(frame.index, absent)}. Build it from this frame, whose "
            "index gives its ids."
        )
    links = graph.adjacency[graph.adjacency != 0].index
    rows, columns = (frame.index.get_indexer(links.get_level_values(k)) for k in (0, 1))
    inside = (rows >= 0) & (columns >= 0)
    return _symmetric(rows[inside], columns[inside], len(frame))


def _polygons(frame: pd.DataFrame) -> np.ndarray:
    geometry = geometry_of(frame)
    shapes = np.full(len(frame), None) if geometry is None else usable(geometry.array)
    mixed = shapely.get_type_id(shapes) == _COLLECTION
    for row in np.flatnonzero(mixed):
        parts = shapely.get_parts(shapely.get_parts(shapes[row]))
        shapes[row] = shapely.MultiPolygon(list(parts[shapely.get_type_id(parts) == _POLYGON]))
    polygonal = np.isin(shapely.get_type_id(shapes), (_POLYGON, _MULTIPOLYGON))
    shapes[~polygonal | shapely.is_empty(shapes)] = None
    return shapes


def _as_keys(xy: np.ndarray) -> np.ndarray:
    return xy[:, 0] + 1j * xy[:, 1]


def _sharing_a_vertex(flat: Outlines) -> tuple[Any, np.ndarray]:
    """Return a matrix of the parts that share a vertex, and a mask of the shared vertices.

    On a clean map this finds nearly all the links, without measuring any distance.
    """
    _, place = np.unique(_as_keys(flat.vertices), return_inverse=True)
    shape = place.max() + 1, len(flat.parts)
    parts_at = sparse.csr_array((np.ones(len(place)), (place, flat.vertex_part)), shape=shape)
    return parts_at.T @ parts_at > 0, np.diff(parts_at.indptr)[place] > 1


def _extend_corners(flat: Outlines, shared: np.ndarray, tolerance: float) -> Outlines:
    """Add a short line beyond each sharp corner that no other part shares.

    When a polygon shrinks, a corner retreats further than the sides: by 1 / sin(half its angle)
    times as much. The line is as long as the corner would retreat if the sides moved in by a
    quarter of the tolerance.
    """
    step = np.diff(flat.vertices, axis=0)
    length = np.linalg.norm(step, axis=1)
    leaving = np.flatnonzero(flat.starts_edge[:-1] & (length > 0))
    ring = np.cumsum(~flat.starts_edge)[leaving]
    arriving = np.roll(leaving, 1)
    arriving[np.diff(ring, prepend=-1) > 0] = leaving[np.diff(ring, append=np.inf) > 0]
    outward = step[arriving] / length[arriving, None] - step[leaving] / length[leaving, None]
    cosine = np.linalg.norm(outward, axis=1) / 2  # The angle is half the corner's.
    sharp = (cosine > np.cos(np.radians(30))) & ~shared[leaving]
    corner, cosine = leaving[sharp], cosine[sharp]
    part = flat.vertex_part[corner]
    retreat = 0.25 / np.sqrt((1 - cosine**2).clip(1e-12))
    reach = np.minimum(retreat, _LONGEST_TIP) * tolerance * flat.scale[part]
    start = flat.vertices[corner]
    end = start + outward[sharp] * (reach / (2 * cosine))[:, None]
    return replace(
        flat,
        parts=np.r_[flat.parts, shapely.linestrings(np.stack([start, end], axis=1))],
        owner=np.r_[flat.owner, flat.owner[part]],
        scale=np.r_[flat.scale, flat.scale[part]],
    )


def _within(parts: np.ndarray, pairs: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Return whether the two parts of each pair are at most its ``reach`` apart."""
    # Index the part with more vertices, so that it is not scanned again for each neighbour.
    size = shapely.get_num_coordinates(parts)
    larger, smaller = np.where(size[pairs[0]] >= size[pairs[1]], pairs, pairs[::-1])
    close, order = np.zeros(len(reach), bool), np.argsort(larger)
    for start in range(0, len(order), _PAIRS_AT_ONCE):
        rows = order[start : start + _PAIRS_AT_ONCE]
        indexed = parts[larger[rows]]
        shapely.prepare(indexed)
        close[rows] = shapely.dwithin(indexed, parts[smaller[rows]], reach[rows])
        shapely.destroy_prepared(indexed)
    return close


def _bend(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return how far a change of CRS may move a straight edge, at these distances from its ends.

    Only the ends are transformed. Between them, the edge may curve about as much as the Earth does.
    """
    return np.minimum(before * after / (2 * EARTH_RADIUS), _LARGEST_BEND_METRES)


def _separated_by_bending(
    flat: Outlines, tree: shapely.STRtree, pairs: np.ndarray, tolerance: float
) -> np.ndarray:
    """Return the pairs whose gap may have been opened by a change of CRS that bent a long edge.

    A gap counts only if no third area lies in it.
    """
    ends = flat.vertices
    half = np.linalg.norm(np.diff(ends, axis=0), axis=1) / 2 / flat.scale[flat.vertex_part[:-1]]
    edges = np.flatnonzero(flat.starts_edge[:-1] & (_bend(half, half) > tolerance / 4))
    most = np.zeros(len(flat.parts))
    np.maximum.at(most, flat.vertex_part[edges], _bend(half[edges], half[edges]))
    pairs = np.c_[pairs, pairs[::-1]]
    pairs = pairs[:, most[pairs[0]] > 0]
    reach = (tolerance + most[pairs[0]]) * flat.scale[pairs[0]]
    pairs = pairs[:, _within(flat.parts, pairs, reach)]
    if not pairs.size:
        return pairs
    shapely.prepare(flat.parts[pairs[0]])
    gaps = shapely.shortest_line(*flat.parts[pairs])
    # Two edges that run side by side bend alike, so a gap can only open at a vertex.
    to_vertex = np.isin(_as_keys(shapely.get_coordinates(gaps)[1::2]), _as_keys(ends))
    pairs, gaps = pairs[:, to_vertex], gaps[to_vertex]

    # Compare each gap with the possible bend of the long edge on which it starts.
    edges_of = sparse.csr_array(
        (np.ones(len(edges)), (flat.vertex_part[edges], edges)), shape=(len(most), len(ends))
    )
    gap, edge = edges_of[pairs[0]].nonzero()
    foot, scale = shapely.get_coordinates(gaps)[::2][gap], flat.scale[pairs[0, gap]]
    before, after = (np.linalg.norm(foot - ends[edge + k], axis=1) / scale for k in (0, 1))
    on_edge = before + after < 2 * half[edge] * 1.001
    narrow = shapely.length(gaps)[gap] / scale <= tolerance + _bend(before, after)
    found = np.unique(gap[on_edge & narrow])

    middles = shapely.centroid(gaps[found])
    gap, third = tree.query(middles, "dwithin", tolerance / 2)
    filled = gap[(flat.owner[third] != flat.owner[pairs[:, found[gap]]]).all(axis=0)]
    return pairs[:, np.delete(found, filled)]


def _touching(geometries: np.ndarray, crs: Any, n_fitted: int) -> np.ndarray:
    """Return the pairs of rows that touch, overlap or nearly touch, as an array (2, pair).

    The first ``n_fitted`` rows are the fitted areas. If other rows follow, only the pairs of one
    fitted area and one other are returned. docs/method.md gives the rule under "Neighbours".
    """
    flat = outlines(geometries, crs)
    areas = np.bincount(flat.owner, shapely.area(flat.parts) / flat.scale**2)[:n_fitted]
    width = np.sqrt(np.median(areas[areas > 0])) if areas.any() else 0.0
    tolerance = min(_TOLERANCE_METRES, _SHARE_OF_TYPICAL_WIDTH * width)
    sharing, shared = _sharing_a_vertex(flat)
    flat = _extend_corners(flat, shared, tolerance)
    sharing.resize(len(flat.parts), len(flat.parts))

    bounds = shapely.bounds(flat.parts)
    half = np.hypot(*(bounds[:, 2:] - bounds[:, :2]).T) / 2
    margin = (tolerance + _bend(half, half)) * flat.scale
    tree = shapely.STRtree(flat.parts)
    pairs = tree.query(shapely.box(*(bounds + margin[:, None] * [-1, -1, 1, 1]).T))
    pairs = pairs[:, flat.owner[pairs[0]] != flat.owner[pairs[1]]]
    if n_fitted < len(geometries):
        pairs = pairs[:, (flat.owner[pairs] < n_fitted).sum(axis=0) == 1]

    candidates = sparse.triu(_symmetric(pairs[0], pairs[1], len(flat.parts)), format="csr")
    certain = candidates.multiply(sharing)
    pairs = np.array((candidates - certain).nonzero())
    close = _within(flat.parts, pairs, tolerance * flat.scale[pairs].max(axis=0))
    bent = _separated_by_bending(flat, tree, pairs[:, ~close], tolerance)
    return flat.owner[np.c_[np.array(certain.nonzero()), pairs[:, close], bent]]


def contiguity(frame: pd.DataFrame, graph: Any) -> Any:
    """Return a symmetric sparse matrix with a one for each pair of neighbouring rows.

    The links come from ``graph`` if it is given. Otherwise rows that are points have no neighbours.
    """
    if graph is not None:
        return _from_graph(frame, graph)
    geometry, shapes = geometry_of(frame), _polygons(frame)
    if geometry is None or shapely.is_geometry(shapes).sum() < 2:
        return sparse.csr_array((len(frame), len(frame)))
    rows, columns = _touching(shapes, geometry.crs, len(frame))
    return _symmetric(rows, columns, len(frame))


def with_added(links: Any, frame: pd.DataFrame, other: pd.DataFrame, is_area: np.ndarray) -> Any:
    """Extend the links over ``other``, whose rows are joined to the fitted areas they touch.

    ``is_area`` marks the rows of both frames that stand for an area. The rest repeat one.
    """
    fitted, added, pairs = geometry_of(frame), geometry_of(other), np.zeros((2, 0), int)
    rows = np.flatnonzero(is_area)
    own, new = rows[rows < len(frame)], rows[rows >= len(frame)] - len(frame)
    shapes = _polygons(frame.iloc[own])
    if fitted is not None and added is not None and len(new) and shapely.is_geometry(shapes).any():
        added = added.iloc[new].to_crs(fitted.crs) if fitted.crs and added.crs else added.iloc[new]
        pairs = rows[np.array(_touching(np.r_[shapes, usable(added.array)], fitted.crs, len(own)))]
    old = links.tocoo()
    return _symmetric(np.r_[old.row, pairs[0]], np.r_[old.col, pairs[1]], len(frame) + len(other))
