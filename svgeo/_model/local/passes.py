"""One pass of local fits over the map, split into blocks for threads or Dask."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from svgeo._engine.anchors import (
    Targets,
    exact_targets,
)
from svgeo._engine.fitter import Smoother
from svgeo._engine.runner import Runner
from svgeo._engine.sweep import UNSURE
from svgeo._model.local.constant_fit import FINAL_TOLERANCE
from svgeo._model.local.map_data import MapData
from svgeo._model.local.targets import per_target, sampled_targets
from svgeo._model.local.uncertainty import Uncertainty, describe

SEARCH_TOLERANCE = 1e-4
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


def _fit_block(data: MapData, block: _Block) -> LocalFit:
    result = data.sweep(block.smoother, block.targets, **block.settings)
    detailed = block.settings["detailed"]
    uncertainty = describe(data, block.targets, result) if detailed else None
    return LocalFit(result.parameters[0], result.status[0], uncertainty)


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
    """Reorder a fit from the targets' members to the areas. The members must be the first rows."""
    position = np.empty_like(targets.members)
    position[targets.members] = np.arange(len(position))
    return take(fit, position)


def block_edges(data: MapData, targets: Targets) -> list[tuple[int, int]]:
    n_targets = len(targets.centres)
    pairs = n_targets * data.m
    n_blocks = int(np.clip(pairs // 500_000, 2, 12 + len(data.n) // 5_000))
    # A detailed block holds several matrices for each target.
    n_blocks = max(n_blocks, n_targets * (data.p + 1) ** 2 // 2_000_000)
    n_blocks = 1 if pairs < _PAIRS_WORTH_A_THREAD else min(n_blocks, n_targets)
    return list(pairwise(k * n_targets // n_blocks for k in range(n_blocks + 1)))


def fit_targets(
    data: MapData,
    smoother: Smoother,
    targets: Targets,
    runner: Runner,
    *,
    start: np.ndarray | None = None,
    toward: np.ndarray | None = None,
    penalty: np.ndarray | None = None,
    tolerance: float = FINAL_TOLERANCE,
    leave_out: bool = False,
    detailed: bool = False,
) -> LocalFit:
    """Maximise the kernel-weighted likelihood, equation (3) of the paper, at each target.

    ``start`` is where Newton's method begins, and ``toward`` is the centre of the ``penalty`` that
    a fit with little information gets. Both have a row for each area, and default to the constant
    fit. With ``leave_out`` each area is fitted without its own datum, and with ``detailed`` the
    result holds standard errors and posterior variances. Its rows follow ``targets.members``.
    """
    starts = per_target(data.constant.theta if start is None else start, targets)
    towards = per_target(data.constant.theta if toward is None else toward, targets)
    common: dict[str, Any] = {"tolerance": tolerance, "leave_out": leave_out, "detailed": detailed}
    common["penalty"] = data.constant.penalty if penalty is None else penalty
    blocks = [
        _Block(
            smoother, targets.part(a, b), common | {"start": starts[a:b], "toward": towards[a:b]}
        )
        for a, b in block_edges(data, targets)
    ]
    fits = []
    quick = len(targets.centres) * data.m < _PAIRS_WORTH_A_THREAD
    for fit in runner.map(_fit_block, (data,), blocks, quick=quick):
        fits.append(fit)
        runner.advance(1 / len(blocks))
    return join_fits(fits)


def leave_one_out(
    data: MapData, smoother: Smoother, targets: Targets, runner: Runner, **settings: Any
) -> LocalFit:
    """Each sampled area's parameters, fitted without it."""
    settings |= {"leave_out": True, "tolerance": SEARCH_TOLERANCE}
    fit = by_area(fit_targets(data, smoother, targets, runner, **settings), targets)
    unsure = np.flatnonzero(fit.status == UNSURE)
    if len(unsure):
        exact = exact_targets(data.points, unsure)
        settings["start"] = fit.theta
        again = fit_targets(data, smoother, exact, runner, **settings)
        fit.theta[unsure], fit.status[unsure] = again.theta, again.status
    return fit


def constant_left_out(data: MapData, runner: Runner) -> np.ndarray:
    """For each sampled area, the constant model's parameters when that area is left out."""
    targets = sampled_targets(data, Smoother(), anchors=False)
    return leave_one_out(data, Smoother(), targets, runner).theta
