"""Where local fits are made: at every area, or on a large map at a lattice of anchors."""

import numpy as np
from scipy.spatial import cKDTree

from svgeo._engine.anchors import (
    Targets,
    exact_targets,
    join_targets,
    lattice_targets,
    single_target,
)
from svgeo._engine.fitter import Smoother
from svgeo._engine.kdtree import KERNELS
from svgeo._model.local.map_data import MapData
from svgeo._model.options import Options

_ANCHORS_PAY_FROM = 1500  # sampled areas
_CELL_SIDE = 0.7  # in Gaussian bandwidths


def uses_anchors(data: MapData, options: Options) -> bool:
    return data.m >= _ANCHORS_PAY_FROM if options.approximate is None else options.approximate


def cell_sides(data: MapData, smoother: Smoother) -> np.ndarray:
    """The spacing of the anchor lattice at each area."""
    side = _CELL_SIDE * KERNELS[smoother.kernel].spread
    if not smoother.adaptive:
        return np.full(len(data.points), side * smoother.bandwidth)
    # Areas taken at equal steps in spatial order cover the map evenly, which is enough here.
    stride = max(int(smoother.bandwidth) // 12, 1)
    thinned = cKDTree(data.points[: data.m : stride])
    rank = max(min(int(smoother.bandwidth) // stride, thinned.n), 1)
    radius = thinned.query(data.points, [rank])[0][:, 0]
    extent = float(data.points[: data.m].max()) or 1.0
    return side * extent * np.exp2(np.floor(np.log2(np.maximum(radius / extent, 1e-12)) + 0.3))


def sampled_targets(data: MapData, smoother: Smoother, anchors: bool) -> Targets:
    points = data.points[: data.m]
    if np.isinf(smoother.bandwidth):
        # On a large map, one Newton step leaves an area out of the constant fit almost exactly.
        return single_target(points) if data.m >= _ANCHORS_PAY_FROM else exact_targets(points)
    if not anchors:
        return exact_targets(points)
    return lattice_targets(points, cell_sides(data, smoother)[: data.m])


def all_targets(data: MapData, smoother: Smoother, anchors: bool) -> Targets:
    """Non-sampled areas get anchors of their own, so they never move a sampled area's result."""
    if np.isinf(smoother.bandwidth):
        return single_target(data.points)
    if not anchors:
        return exact_targets(data.points)
    return separate_lattices(data, cell_sides(data, smoother), np.arange(len(data.points)))


def separate_lattices(data: MapData, sides: np.ndarray, rows: np.ndarray) -> Targets:
    groups = rows[rows < data.m], rows[rows >= data.m]
    return join_targets([lattice_targets(data.points, sides, g) for g in groups if len(g)])


def per_target(values: np.ndarray, targets: Targets) -> np.ndarray:
    """One theta for each target, from one for each area or one for all."""
    if values.ndim == 1:
        return np.repeat(values[None], len(targets.centres), axis=0)
    if len(targets.members) == len(targets.centres):
        return values[targets.members]
    sums = np.add.reduceat(values[targets.members], targets.first[:-1])
    return sums / targets.sizes[:, None]
