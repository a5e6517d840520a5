"""Which areas are neighbours: queen contiguity, or the user's own libpysal graph."""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from svgeo._errors import InputError, name_rows
from svgeo._frame.centroids import usable
from svgeo._frame.locations import geometry_of

_POLYGON, _MULTIPOLYGON, _COLLECTION = 3, 6, 7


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


def contiguity(frame: pd.DataFrame, graph: Any) -> Any:
    """A symmetric sparse matrix over the rows. Points have no neighbours in it."""
    if graph is not None:
        return _from_graph(frame, graph)
    shapes = _polygons(frame)
    rows = np.flatnonzero(~shapely.is_missing(shapes))
    if len(rows) < 2:
        return sparse.csr_array((len(frame), len(frame)))
    from libpysal.graph import Graph

    queen = Graph.build_contiguity(gpd.GeoSeries(shapes[rows], index=rows), rook=False)
    links = queen.adjacency.index
    focal, neighbour = (links.get_level_values(k).to_numpy() for k in (0, 1))
    return _symmetric(focal, neighbour, len(frame))


def with_added(links: Any, frame: pd.DataFrame, other: pd.DataFrame) -> Any:
    """Extend the links over ``other``, whose rows are joined to the fitted areas they touch."""
    fitted, added = geometry_of(frame), geometry_of(other)
    pairs = np.zeros((2, 0), int)
    if fitted is not None and added is not None:
        added = added.to_crs(fitted.crs) if fitted.crs and added.crs else added
        shapes = _polygons(frame)
        # A change of CRS moves shared borders apart by a rounding error.
        gap = 1e-4 * np.sqrt(np.median(np.nan_to_num(shapely.area(shapes))))
        pairs = shapely.STRtree(shapes).query(usable(added.array), "dwithin", gap)
    old = links.tocoo()
    rows, columns = np.r_[old.row, pairs[0] + len(frame)], np.r_[old.col, pairs[1]]
    return _symmetric(rows, columns, len(frame) + len(other))
