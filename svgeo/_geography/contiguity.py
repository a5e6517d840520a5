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
# Wider than the slivers that digitising and rounding leave, and narrower than a street.
_TOLERANCE_METRES = 2.0
_SHARE_OF_TYPICAL_WIDTH = 0.25  # the most that the tolerance may be, on a map of tiny areas
_LARGEST_BEND_METRES = 100.0
_LONGEST_TIP = 5.0  # in tolerances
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


def _sharing_a_vertex(drawn: Outlines) -> tuple[Any, np.ndarray]:
    """Pairs of parts, which on a clean map are nearly all the links; and the shared vertices."""
    _, place = np.unique(_as_keys(drawn.vertices), return_inverse=True)
    shape = place.max() + 1, len(drawn.parts)
    visitors = sparse.csr_array((np.ones(len(place)), (place, drawn.vertex_part)), shape=shape)
    return visitors.T @ visitors > 0, np.diff(visitors.indptr)[place] > 1


def _with_tips(drawn: Outlines, shared: np.ndarray, tolerance: float) -> Outlines:
    """Add a short line beyond each sharp corner that no other part shares.

    When a polygon shrinks, a corner retreats further than the sides: by 1 / sin(half its angle)
    times as much. The line restores what a shrinkage of a quarter of the tolerance would take.
    """
    step = np.diff(drawn.vertices, axis=0)
    length = np.linalg.norm(step, axis=1)
    leaving = np.flatnonzero(drawn.starts_edge[:-1] & (length > 0))
    ring = np.cumsum(~drawn.starts_edge)[leaving]
    arriving = np.roll(leaving, 1)
    arriving[np.diff(ring, prepend=-1) > 0] = leaving[np.diff(ring, append=np.inf) > 0]
    outward = step[arriving] / length[arriving, None] - step[leaving] / length[leaving, None]
    cosine = np.linalg.norm(outward, axis=1) / 2  # of half the corner's angle
    sharp = (cosine > np.cos(np.radians(30))) & ~shared[leaving]
    corner, cosine = leaving[sharp], cosine[sharp]
    part = drawn.vertex_part[corner]
    retreat = 0.25 / np.sqrt((1 - cosine**2).clip(1e-12))
    reach = np.minimum(retreat, _LONGEST_TIP) * tolerance * drawn.scale[part]
    start = drawn.vertices[corner]
    end = start + outward[sharp] * (reach / (2 * cosine))[:, None]
    return replace(
        drawn,
        parts=np.r_[drawn.parts, shapely.linestrings(np.stack([start, end], axis=1))],
        owner=np.r_[drawn.owner, drawn.owner[part]],
        scale=np.r_[drawn.scale, drawn.scale[part]],
    )


def _within(parts: np.ndarray, pairs: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Whether the two parts of each pair are within its reach of each other."""
    # The part with more vertices is indexed, so that a huge one is not walked for each neighbour.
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
    """How far a change of CRS may move a straight edge, at these distances from its two ends.

    Only the ends are transformed. Between them, the edge may curve about as the Earth does.
    """
    return np.minimum(before * after / (2 * EARTH_RADIUS), _LARGEST_BEND_METRES)


def _parted_by_bending(
    drawn: Outlines, tree: shapely.STRtree, pairs: np.ndarray, tolerance: float
) -> np.ndarray:
    """Those of the pairs whose gap is empty, and lies where a long edge may have bent away."""
    ends = drawn.vertices
    half = np.linalg.norm(np.diff(ends, axis=0), axis=1) / 2 / drawn.scale[drawn.vertex_part[:-1]]
    edges = np.flatnonzero(drawn.starts_edge[:-1] & (_bend(half, half) > tolerance / 4))
    most = np.zeros(len(drawn.parts))
    np.maximum.at(most, drawn.vertex_part[edges], _bend(half[edges], half[edges]))
    pairs = np.c_[pairs, pairs[::-1]]
    pairs = pairs[:, most[pairs[0]] > 0]
    reach = (tolerance + most[pairs[0]]) * drawn.scale[pairs[0]]
    pairs = pairs[:, _within(drawn.parts, pairs, reach)]
    if not pairs.size:
        return pairs
    shapely.prepare(drawn.parts[pairs[0]])
    gaps = shapely.shortest_line(*drawn.parts[pairs])
    # Two edges that run side by side bend alike. Only a vertex is left behind.
    to_vertex = np.isin(_as_keys(shapely.get_coordinates(gaps)[1::2]), _as_keys(ends))
    pairs, gaps = pairs[:, to_vertex], gaps[to_vertex]

    # Each gap is set against the long edges of the part that it starts from.
    edges_of = sparse.csr_array(
        (np.ones(len(edges)), (drawn.vertex_part[edges], edges)), shape=(len(most), len(ends))
    )
    gap, edge = edges_of[pairs[0]].nonzero()
    foot, scale = shapely.get_coordinates(gaps)[::2][gap], drawn.scale[pairs[0, gap]]
    before, after = (np.linalg.norm(foot - ends[edge + k], axis=1) / scale for k in (0, 1))
    on_edge = before + after < 2 * half[edge] * 1.001
    narrow = shapely.length(gaps)[gap] / scale <= tolerance + _bend(before, after)
    found = np.unique(gap[on_edge & narrow])

    middles = shapely.centroid(gaps[found])
    gap, third = tree.query(middles, "dwithin", tolerance / 2)
    filled = gap[(drawn.owner[third] != drawn.owner[pairs[:, found[gap]]]).all(axis=0)]
    return pairs[:, np.delete(found, filled)]


def _touching(geometries: np.ndarray, crs: Any, n_fitted: int) -> np.ndarray:
    """Pairs of rows that touch, overlap or nearly touch. The fitted rows come first."""
    drawn = outlines(geometries, crs)
    areas = np.bincount(drawn.owner, shapely.area(drawn.parts) / drawn.scale**2)[:n_fitted]
    width = np.sqrt(np.median(areas[areas > 0])) if areas.any() else 0.0
    tolerance = min(_TOLERANCE_METRES, _SHARE_OF_TYPICAL_WIDTH * width)
    sharing, shared = _sharing_a_vertex(drawn)
    drawn = _with_tips(drawn, shared, tolerance)
    sharing.resize(len(drawn.parts), len(drawn.parts))

    bounds = shapely.bounds(drawn.parts)
    half = np.hypot(*(bounds[:, 2:] - bounds[:, :2]).T) / 2
    margin = (tolerance + _bend(half, half)) * drawn.scale
    tree = shapely.STRtree(drawn.parts)
    pairs = tree.query(shapely.box(*(bounds + margin[:, None] * [-1, -1, 1, 1]).T))
    pairs = pairs[:, drawn.owner[pairs[0]] != drawn.owner[pairs[1]]]
    if n_fitted < len(geometries):
        pairs = pairs[:, (drawn.owner[pairs] < n_fitted).sum(axis=0) == 1]

    candidates = sparse.triu(_symmetric(pairs[0], pairs[1], len(drawn.parts)), format="csr")
    certain = candidates.multiply(sharing)
    pairs = np.array((candidates - certain).nonzero())
    close = _within(drawn.parts, pairs, tolerance * drawn.scale[pairs].max(axis=0))
    bent = _parted_by_bending(drawn, tree, pairs[:, ~close], tolerance)
    return drawn.owner[np.c_[np.array(certain.nonzero()), pairs[:, close], bent]]


def contiguity(frame: pd.DataFrame, graph: Any) -> Any:
    """A symmetric sparse matrix over the rows. Points have no neighbours in it."""
    if graph is not None:
        return _from_graph(frame, graph)
    geometry, shapes = geometry_of(frame), _polygons(frame)
    if geometry is None or shapely.is_geometry(shapes).sum() < 2:
        return sparse.csr_array((len(frame), len(frame)))
    rows, columns = _touching(shapes, geometry.crs, len(frame))
    return _symmetric(rows, columns, len(frame))


def with_added(links: Any, frame: pd.DataFrame, other: pd.DataFrame) -> Any:
    """Extend the links over ``other``, whose rows are joined to the fitted areas they touch."""
    fitted, added, shapes = geometry_of(frame), geometry_of(other), _polygons(frame)
    pairs = np.zeros((2, 0), int)
    if (
        fitted is not None
        and added is not None
        and len(added)
        and shapely.is_geometry(shapes).any()
    ):
        added = added.to_crs(fitted.crs) if fitted.crs and added.crs else added
        pairs = _touching(np.r_[shapes, usable(added.array)], fitted.crs, len(frame))
    old = links.tocoo()
    return _symmetric(np.r_[old.row, pairs[0]], np.r_[old.col, pairs[1]], len(frame) + len(other))
