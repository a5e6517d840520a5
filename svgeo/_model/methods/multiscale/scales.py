"""Candidate prior means for the multiscale method. None uses an area's own datum."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from svgeo._engine.anchors import exact_targets
from svgeo._engine.fitter import Smoother
from svgeo._engine.runner import Runner
from svgeo._model.graph import join_isolated, nearest
from svgeo._model.local.bandwidth import bandwidth_grid, measure_spacing
from svgeo._model.local.map_data import MapData
from svgeo._model.local.passes import (
    SEARCH_TOLERANCE,
    constant_left_out,
    fit_targets,
    leave_one_out,
)
from svgeo._model.local.targets import cell_sides, sampled_targets, separate_lattices, uses_anchors
from svgeo._model.methods.multiscale.dispersion import fit_dispersions
from svgeo._model.options import Options

# Penalties toward the constant fit, on (intercept, slopes, dispersion), in average areas. In the
# first, mostly the level varies; in the second, every coefficient does.
_PENALTIES = ((3.0, 50.0, 4.0), (1.5, 1.5, 4.0))
_NEAREST = (8, 24)
_STRENGTHS = (0.4, 2.5)  # the variance that neighbours share, over that of the prior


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
    """Leave-one-out fits: the constant model first, then each bandwidth under each penalty."""
    spacing, anchors = measure_spacing(data), uses_anchors(data, options)
    grid = bandwidth_grid(data, options, spacing, 3.0 if options.adaptive else 2.0)
    grid = grid if options.adaptive else grid[2:]  # the widest hardly differ from the constant
    penalties = _PENALTIES if data.p > 1 else _PENALTIES[:1]
    with runner.stage("Local fits", 1 + len(grid) * len(penalties)):
        constant = constant_left_out(data, runner)
        others = np.tile(data.constant.theta, (len(data.n) - data.m, 1))
        fits, start = (
            [BroadScaleFit(Smoother(), data.constant.penalty, np.r_[constant, others])],
            constant,
        )
        for bandwidth in grid:
            smoother = Smoother(options.kernel, float(bandwidth), options.adaptive, strength=1.0)
            targets = sampled_targets(data, smoother, anchors)
            for level, slopes, dispersion in penalties:
                root = np.sqrt([level, *[slopes] * (data.p - 1), dispersion])
                penalty = data.constant.penalty * np.outer(root, root)
                start = leave_one_out(
                    data, smoother, targets, runner, start=start, toward=constant, penalty=penalty
                ).theta
                fits.append(
                    _with_non_sampled(
                        data, BroadScaleFit(smoother, penalty, start), anchors, runner
                    )
                )
    return fits


class Neighbourhoods:
    """Weights from each area to sampled ones: contiguity, and two nearest-neighbour kernels."""

    def __init__(self, data: MapData) -> None:
        shape = len(data.n), data.m
        touching, isolated = join_isolated(
            data.geography.contiguity[:, : data.m], data.points, data.m
        )
        self.islands = isolated & (data.geography.contiguity.nnz > 0)
        self.weights: list[Any] = [touching]
        distance, index = nearest(data.points, data.m, max(_NEAREST))
        for count in _NEAREST:
            near, k = distance[:, :count], min(count, distance.shape[1])
            # The weight falls to zero at the last neighbour, so a tie for that place is harmless.
            rim = near[:, -1:] * 1.001 + 1e-300
            starts = np.arange(shape[0] + 1) * k
            kernel = ((1 - (near / rim) ** 2) ** 2).ravel()
            self.weights.append(sparse.csr_array((kernel, index[:, :k].ravel(), starts), shape))
        self.close = self.weights[1]


def fine_scales(data: MapData, neighbourhoods: Neighbourhoods, eta: np.ndarray) -> np.ndarray:
    """Candidates for the linear predictor: ``eta``, then ``eta`` moved by neighbours' residuals."""
    family, m = data.family, data.m
    mean = family.mean(eta[:m])
    slope = family.variance(mean)
    [tau] = fit_dispersions(data, eta[None], np.ones(1)).scale
    spread = family.prior_variance(mean, tau)
    weight = slope / (slope / data.n[:m] + spread)
    information = weight * slope
    link_variance = (weight * spread / slope).sum() / information.sum()
    direct = data.expected_direct(mean, tau, slice(m))[0]
    columns = np.column_stack([weight * direct, weight * mean, weight, information])
    candidates = [eta]
    for weights in neighbourhoods.weights:
        observed, predicted, total, known = (weights @ columns).T
        observed, predicted = observed / total, predicted / total
        for strength in _STRENGTHS:
            trust = np.minimum(known / (known + 1 / (strength * link_variance)), 1 - 1e-9)
            shrunk = predicted + trust * (observed - predicted)
            candidates.append(eta + family.link(shrunk) - family.link(predicted))
    return np.array(candidates)
