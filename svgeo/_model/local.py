"""One pass of local fits over the map, split into blocks."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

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
from svgeo._engine.neighbours import KERNELS
from svgeo._engine.runner import Runner
from svgeo._engine.sweep import UNSURE
from svgeo._model.data import Options
from svgeo._model.sample import FINAL_TOLERANCE, Sample
from svgeo._model.uncertainty import Uncertainty, describe

SEARCH_TOLERANCE = 1e-4
_ANCHORS_PAY_FROM = 1500  # sampled areas
_CELL_SIDE = 0.7  # in Gaussian bandwidths
_PAIRS_WORTH_A_THREAD = 30_000


class LocalFit(NamedTuple):
    """One row for each member of the targets, in their order."""

    theta: np.ndarray
    status: np.ndarray
    uncertainty: Any = None


@dataclass(frozen=True)
class _Block:
    smoother: Smoother
    targets: Targets
    settings: dict[str, Any]


def uses_anchors(sample: Sample, options: Options) -> bool:
    return sample.m >= _ANCHORS_PAY_FROM if options.approximate is None else options.approximate


def cell_sides(sample: Sample, smoother: Smoother) -> np.ndarray:
    """The spacing of the anchor lattice at each area."""
    side = _CELL_SIDE * KERNELS[smoother.kernel].spread
    if not smoother.adaptive:
        return np.full(len(sample.points), side * smoother.bandwidth)
    # Every few areas in spatial order are an even sample, which gives the radius well enough.
    stride = max(int(smoother.bandwidth) // 12, 1)
    thinned = cKDTree(sample.points[: sample.m : stride])
    rank = max(min(int(smoother.bandwidth) // stride, thinned.n), 1)
    radius = thinned.query(sample.points, [rank])[0][:, 0]
    extent = float(sample.points[: sample.m].max()) or 1.0
    return side * extent * np.exp2(np.floor(np.log2(np.maximum(radius / extent, 1e-12)) + 0.3))


def sampled_targets(sample: Sample, smoother: Smoother, anchors: bool) -> Targets:
    points = sample.points[: sample.m]
    if np.isinf(smoother.bandwidth):
        # On a large map, one Newton step leaves an area out of the constant fit almost exactly.
        return single_target(points) if sample.m >= _ANCHORS_PAY_FROM else exact_targets(points)
    if not anchors:
        return exact_targets(points)
    return lattice_targets(points, cell_sides(sample, smoother)[: sample.m])


def all_targets(sample: Sample, smoother: Smoother, anchors: bool) -> Targets:
    """Non-sampled areas get anchors of their own, so they never move a sampled area's result."""
    if np.isinf(smoother.bandwidth):
        return single_target(sample.points)
    if not anchors:
        return exact_targets(sample.points)
    return separate_lattices(sample, cell_sides(sample, smoother), np.arange(len(sample.points)))


def separate_lattices(sample: Sample, sides: np.ndarray, rows: np.ndarray) -> Targets:
    groups = rows[rows < sample.m], rows[rows >= sample.m]
    return join_targets([lattice_targets(sample.points, sides, g) for g in groups if len(g)])


def per_target(values: np.ndarray, targets: Targets) -> np.ndarray:
    """One theta for each target, from one for each area or one for all."""
    if values.ndim == 1:
        return np.repeat(values[None], len(targets.centres), axis=0)
    if len(targets.members) == len(targets.centres):
        return values[targets.members]
    sums = np.add.reduceat(values[targets.members], targets.first[:-1])
    return sums / targets.sizes[:, None]


def _fit_block(sample: Sample, block: _Block) -> LocalFit:
    swept = sample.sweep(block.smoother, block.targets, **block.settings)
    detailed = block.settings["detailed"]
    uncertainty = describe(sample, block.targets, swept) if detailed else None
    return LocalFit(swept.parameters[0], swept.status[0], uncertainty)


def join_fits(fits: list[LocalFit]) -> LocalFit:
    theta, status, parts = zip(*fits, strict=True)
    uncertainty = None
    if parts[0] is not None:
        uncertainty = Uncertainty(*map(np.concatenate, zip(*parts, strict=True)))
    return LocalFit(np.concatenate(theta), np.concatenate(status), uncertainty)


def take(fit: LocalFit, rows: np.ndarray) -> LocalFit:
    uncertainty = fit.uncertainty and Uncertainty(*(part[rows] for part in fit.uncertainty))
    return LocalFit(fit.theta[rows], fit.status[rows], uncertainty)


def by_area(fit: LocalFit, targets: Targets) -> LocalFit:
    """From the order of the members, which must be all of the first rows, to that of the areas."""
    position = np.empty_like(targets.members)
    position[targets.members] = np.arange(len(position))
    return take(fit, position)


def block_edges(sample: Sample, targets: Targets) -> list[tuple[int, int]]:
    n_targets = len(targets.centres)
    pairs = n_targets * sample.m
    n_blocks = int(np.clip(pairs // 500_000, 2, 12 + len(sample.n) // 5_000))
    # A detailed block holds several matrices for each target.
    n_blocks = max(n_blocks, n_targets * (sample.p + 1) ** 2 // 2_000_000)
    n_blocks = 1 if pairs < _PAIRS_WORTH_A_THREAD else min(n_blocks, n_targets)
    return list(pairwise(k * n_targets // n_blocks for k in range(n_blocks + 1)))


def fit_targets(
    sample: Sample,
    smoother: Smoother,
    targets: Targets,
    runner: Runner,
    *,
    start: np.ndarray | None = None,
    toward: np.ndarray | None = None,
    pull: np.ndarray | None = None,
    tolerance: float = FINAL_TOLERANCE,
    leave_out: bool = False,
    detailed: bool = False,
) -> LocalFit:
    """``start`` and ``toward`` have a row for each area; they default to the constant fit."""
    starts = per_target(sample.constant if start is None else start, targets)
    towards = per_target(sample.constant if toward is None else toward, targets)
    common: dict[str, Any] = {"tolerance": tolerance, "leave_out": leave_out, "detailed": detailed}
    common["pull"] = sample.pull if pull is None else pull
    blocks = [
        _Block(
            smoother, targets.part(a, b), common | {"start": starts[a:b], "toward": towards[a:b]}
        )
        for a, b in block_edges(sample, targets)
    ]
    fits = []
    quick = len(targets.centres) * sample.m < _PAIRS_WORTH_A_THREAD
    for fit in runner.map(_fit_block, (sample,), blocks, quick=quick):
        fits.append(fit)
        runner.advance(1 / len(blocks))
    return join_fits(fits)


def leave_one_out(
    sample: Sample, smoother: Smoother, targets: Targets, runner: Runner, **settings: Any
) -> LocalFit:
    """Each sampled area's parameters, fitted without it."""
    settings |= {"leave_out": True, "tolerance": SEARCH_TOLERANCE}
    fit = by_area(fit_targets(sample, smoother, targets, runner, **settings), targets)
    unsure = np.flatnonzero(fit.status == UNSURE)
    if len(unsure):
        exact = exact_targets(sample.points, unsure)
        settings["start"] = fit.theta
        again = fit_targets(sample, smoother, exact, runner, **settings)
        fit.theta[unsure], fit.status[unsure] = again.theta, again.status
    return fit


def constant_left_out(sample: Sample, runner: Runner) -> np.ndarray:
    targets = sampled_targets(sample, Smoother(), anchors=False)
    return leave_one_out(sample, Smoother(), targets, runner).theta
