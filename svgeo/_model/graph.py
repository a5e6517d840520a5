"""Neighbours for the methods that need them: nearest areas, and islands joined to the map."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

_NEIGHBOURS_OF_AN_ISLAND = 3
_ROUNDING = 1e-7
_TIED_SHARE_OF_SPACING = 0.03


def links(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Any:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)


def nearest(
    points: np.ndarray, n_sources: int, k: int, rows: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Distances to, and indices of, the k nearest of the first ``n_sources`` points but itself."""
    rows = np.arange(len(points)) if rows is None else rows
    k = min(k, n_sources - 1)
    distance, index = cKDTree(points[:n_sources]).query(points[rows], k + 1)
    # Among coincident points, a point need not come first in its own list.
    others = np.argsort(index == rows[:, None], axis=1, kind="stable")[:, :k]
    return np.take_along_axis(distance, others, 1), np.take_along_axis(index, others, 1)


def _tied_with(distance: np.ndarray, sources: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The longest distance that ties with each of these, which lead to the target sources.

    On a regular map, slight errors in the outlines would otherwise choose among equals. The slack
    follows the spacing of areas, so that a remote island is not tied to a whole coast.
    """
    spacing = cKDTree(sources).query(sources[target], 2)[0][:, 1]
    return distance * (1 + _ROUNDING) + _TIED_SHARE_OF_SPACING * np.minimum(distance, spacing)


def join_isolated(adjacency: Any, points: np.ndarray, n_sources: int) -> tuple[Any, np.ndarray]:
    """Give each row with no neighbour its nearest sources. Also returns which rows those are."""
    isolated = np.asarray(adjacency.sum(axis=1)).ravel() == 0
    rows = np.flatnonzero(isolated)
    distance, index = nearest(points, n_sources, _NEIGHBOURS_OF_AN_ISLAND + 5, rows)
    # Areas tied for the last place are all taken, so that a regular grid stays symmetric.
    last = min(_NEIGHBOURS_OF_AN_ISLAND, distance.shape[1]) - 1
    reach = _tied_with(distance[:, last], points[:n_sources], index[:, last])
    row, column = np.nonzero(distance <= reach[:, None])
    return adjacency + links(rows[row], index[row, column], adjacency.shape), isolated


def connect(adjacency: Any, points: np.ndarray) -> tuple[Any, np.ndarray]:
    """One symmetric, connected graph; and the areas that gained a link from a smaller part."""
    adjacency, joined = join_isolated(adjacency, points, len(points))
    while True:
        adjacency = ((adjacency + adjacency.T) > 0).astype(float)
        count, part = connected_components(adjacency, directed=False)
        if count == 1:
            return adjacency, joined
        # Two parts differ in some bit of their labels, so one search for each bit finds every
        # area's nearest outsider.
        gap, outsider = np.full(len(points), np.inf), np.zeros(len(points), int)
        for bit in range(int(count - 1).bit_length()):
            for side in (0, 1):
                here, there = (np.flatnonzero((part >> bit & 1) == s) for s in (side, 1 - side))
                distance, index = cKDTree(points[there]).query(points[here])
                closer = distance < gap[here]
                gap[here[closer]], outsider[here[closer]] = distance[closer], there[index[closer]]
        order = np.lexsort([gap, part])
        shortest = order[np.r_[True, np.diff(part[order]) > 0]]
        # Bridges that tie for the shortest are all built.
        reach = _tied_with(gap[shortest], points, outsider[shortest])[part]
        shore = np.flatnonzero(gap <= reach)
        found = cKDTree(points).query_ball_point(points[shore], reach[shore])
        start = np.r_[shortest, np.repeat(shore, [len(ends) for ends in found])]
        end = np.concatenate([outsider[shortest], *found]).astype(int)
        across = part[start] != part[end]
        joined[start[across & (part[start] != np.argmax(np.bincount(part)))]] = True
        adjacency = adjacency + links(start[across], end[across], adjacency.shape)
