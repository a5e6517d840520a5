"""The broad scales: local fits at several bandwidths. None uses an area's own datum."""

from typing import NamedTuple

import numpy as np

from svgeo._engine.anchors import exact_targets
from svgeo._engine.fitter import Smoother
from svgeo._engine.runner import Runner
from svgeo._model.local.bandwidth import bandwidth_grid, measure_spacing
from svgeo._model.local.map_data import MapData
from svgeo._model.local.passes import (
    SEARCH_TOLERANCE,
    constant_left_out,
    fit_targets,
    leave_one_out,
)
from svgeo._model.local.targets import cell_sides, sampled_targets, separate_lattices, uses_anchors
from svgeo._model.options import Options

# The penalty toward the constant fit, in average areas.
_PENALTY_ON_COEFFICIENTS, _PENALTY_ON_DISPERSION = 1.5, 4.0


class BroadScaleFit(NamedTuple):
    """A cross-fitted local regression, for all areas."""

    smoother: Smoother
    penalty: np.ndarray
    theta: np.ndarray


def _with_non_sampled(
    data: MapData, fit: BroadScaleFit, anchors: bool, runner: Runner
) -> BroadScaleFit:
    rows = np.arange(data.m, len(data.n))
    if not len(rows):
        return fit
    targets = exact_targets(data.points, rows)
    if anchors:
        targets = separate_lattices(data, cell_sides(data, fit.smoother), rows)
    theta = np.r_[fit.theta, np.empty((len(rows), data.p + 1))]
    theta[targets.members] = fit_targets(
        data, fit.smoother, targets, runner, penalty=fit.penalty, tolerance=SEARCH_TOLERANCE
    ).theta
    return fit._replace(theta=theta)


def broad_fits(data: MapData, options: Options, runner: Runner) -> list[BroadScaleFit]:
    """Leave-one-out fits: the constant model first, then each bandwidth."""
    spacing, anchors = measure_spacing(data), uses_anchors(data, options)
    grid = bandwidth_grid(data, options, spacing, 3.0 if options.adaptive else 2.0)
    grid = grid if options.adaptive else grid[2:]  # the widest hardly differ from the constant
    root = np.sqrt([*[_PENALTY_ON_COEFFICIENTS] * data.p, _PENALTY_ON_DISPERSION])
    penalty = data.constant.penalty * np.outer(root, root)
    with runner.stage("Local fits", 1 + len(grid)):
        start = constant = constant_left_out(data, runner)
        others = np.tile(data.constant.theta, (len(data.n) - data.m, 1))
        fits = [BroadScaleFit(Smoother(), data.constant.penalty, np.r_[constant, others])]
        for bandwidth in grid:
            smoother = Smoother(options.kernel, float(bandwidth), options.adaptive, strength=1.0)
            targets = sampled_targets(data, smoother, anchors)
            start = leave_one_out(
                data, smoother, targets, runner, start=start, toward=constant, penalty=penalty
            ).theta
            fit = BroadScaleFit(smoother, penalty, start)
            fits.append(_with_non_sampled(data, fit, anchors, runner))
    return fits
