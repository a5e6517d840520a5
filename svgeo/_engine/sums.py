"""Kernel-weighted sums of values that each area holds, at every target."""

import math

import numpy as np

from svgeo._engine import likelihood as rows
from svgeo._engine.compiling import TILE, entry_point, inlined
from svgeo._engine.kdtree import Tree, bandwidth_slope, collect, kth_distance
from svgeo._engine.tiles import load_weights


@inlined
def _add_four(
    values: np.ndarray, found: np.ndarray, at: int, tile: np.ndarray, row: int, total: np.ndarray
) -> None:
    # Four areas at a time need a quarter of the loads and stores of ``total``.
    k, row = at % TILE, rows.WEIGHT + row
    a, b, c, d = found[at], found[at + 1], found[at + 2], found[at + 3]
    wa, wb, wc, wd = tile[row, k], tile[row, k + 1], tile[row, k + 2], tile[row, k + 3]
    for j in range(len(total)):
        total[j] += wa * values[a, j] + wb * values[b, j] + wc * values[c, j] + wd * values[d, j]


@entry_point
def weighted_sums(
    tree: Tree,
    centres: np.ndarray,
    kernel: int,
    bandwidth: float,
    neighbours: int,
    reach: float,
    values: np.ndarray,
    found: np.ndarray,
    squares: np.ndarray,
    slope: np.ndarray,
    tile: np.ndarray,
    sums: np.ndarray,
    stop: np.ndarray,
) -> None:
    """Add the weighted sums of ``values`` (area, column) to ``sums`` (target, row, column).

    Row 0 has the kernel's weights. Rows 1 to 3, if there are any, have the weights' gradient with
    respect to the target's location. ``found`` needs room for four more than all the areas.
    """
    points = tree.points
    for target in range(len(centres)):
        if stop[0]:
            return
        centre = centres[target]
        if neighbours > 0:
            last = centres[max(target - 1, 0)]
            bound = bandwidth if target > 0 else math.inf
            bandwidth = kth_distance(tree, centre, neighbours, last, bound, found, squares)
        count = collect(tree, centre, reach * bandwidth, np.int64(-1), found, squares)
        if neighbours > 0:
            bandwidth_slope(points, centre, bandwidth, found, squares, count, slope)
        for spare in range(4):
            found[count + spare] = 0
        for begin in range(0, count, TILE):
            end = min(count, begin + TILE)
            load_weights(points, found[begin:end], centre, kernel, bandwidth, slope, tile)
            for row in range(sums.shape[1]):
                total = sums[target, row]
                for at in range(begin, end, 4):
                    _add_four(values, found, at, tile, row, total)
