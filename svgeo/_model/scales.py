"""Candidate prior means for the multiscale method. None uses an area's own datum."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from svgeo._engine.anchors import exact_targets
from svgeo._engine.fitter import Smoother
from svgeo._engine.runner import Runner
from svgeo._model.bandwidth import bandwidth_grid, survey_layout
from svgeo._model.data import Options
from svgeo._model.dispersion import fit_dispersions
from svgeo._model.graph import join_isolated, nearest
from svgeo._model.local import (
    SEARCH_TOLERANCE,
    cell_sides,
    constant_left_out,
    fit_targets,
    leave_one_out,
    sampled_targets,
    separate_lattices,
    uses_anchors,
)
from svgeo._model.sample import Sample

# The pull toward the constant fit on (intercept, slopes, dispersion), in average areas. In the
# first, mostly the level varies; in the second, every coefficient does.
_PULLS = ((3.0, 50.0, 4.0), (1.5, 1.5, 4.0))
_NEAREST = (8, 24)
_STRENGTHS = (0.4, 2.5)  # the variance that neighbours share, over that of the prior


class Broad(NamedTuple):
    """A cross-fitted local regression, for all areas."""

    smoother: Smoother
    pull: np.ndarray
    theta: np.ndarray


def _with_non_sampled(sample: Sample, fit: Broad, anchors: bool, runner: Runner) -> Broad:
    rows = np.arange(sample.m, len(sample.n))
    if not len(rows):
        return fit
    targets = exact_targets(sample.points, rows)
    if anchors:
        targets = separate_lattices(sample, cell_sides(sample, fit.smoother), rows)
    theta = np.r_[fit.theta, np.empty((len(rows), sample.p + 1))]
    theta[targets.members] = fit_targets(
        sample, fit.smoother, targets, runner, pull=fit.pull, tolerance=SEARCH_TOLERANCE
    ).theta
    return fit._replace(theta=theta)


def broad_fits(sample: Sample, options: Options, runner: Runner) -> list[Broad]:
    """The constant model first, then each bandwidth under each pull."""
    layout, anchors = survey_layout(sample), uses_anchors(sample, options)
    grid = bandwidth_grid(sample, options, layout, 3.0 if options.adaptive else 2.0)
    grid = grid if options.adaptive else grid[2:]  # the widest hardly differ from the constant
    pulls = _PULLS if sample.p > 1 else _PULLS[:1]
    with runner.stage("Local fits", 1 + len(grid) * len(pulls)):
        constant = constant_left_out(sample, runner)
        others = np.tile(sample.constant, (len(sample.n) - sample.m, 1))
        fits, start = [Broad(Smoother(), sample.pull, np.r_[constant, others])], constant
        for bandwidth in grid:
            smoother = Smoother(options.kernel, float(bandwidth), options.adaptive, strength=1.0)
            targets = sampled_targets(sample, smoother, anchors)
            for level, slopes, dispersion in pulls:
                root = np.sqrt([level, *[slopes] * (sample.p - 1), dispersion])
                pull = sample.pull * np.outer(root, root)
                start = leave_one_out(
                    sample, smoother, targets, runner, start=start, toward=constant, pull=pull
                ).theta
                fits.append(
                    _with_non_sampled(sample, Broad(smoother, pull, start), anchors, runner)
                )
    return fits


class Neighbourhoods:
    """Weights from each area to sampled ones: contiguity, and two nearest-neighbour kernels."""

    def __init__(self, sample: Sample) -> None:
        shape = len(sample.n), sample.m
        touching, isolated = join_isolated(
            sample.contiguity[:, : sample.m], sample.points, sample.m
        )
        self.islands = isolated & (sample.contiguity.nnz > 0)
        self.weights: list[Any] = [touching]
        distance, index = nearest(sample.points, sample.m, max(_NEAREST))
        for count in _NEAREST:
            near, k = distance[:, :count], min(count, distance.shape[1])
            # The weight falls to zero at the last neighbour, so a tie for that place is harmless.
            rim = near[:, -1:] * 1.001 + 1e-300
            starts = np.arange(shape[0] + 1) * k
            kernel = ((1 - (near / rim) ** 2) ** 2).ravel()
            self.weights.append(sparse.csr_array((kernel, index[:, :k].ravel(), starts), shape))
        self.close = self.weights[1]


def fine_scales(sample: Sample, neighbourhoods: Neighbourhoods, eta: np.ndarray) -> np.ndarray:
    """``eta`` as it is, then moved by what each neighbourhood observed beyond its prediction."""
    family, m = sample.family, sample.m
    mean = family.mean(eta[:m])
    slope = family.variance(mean)
    [tau] = fit_dispersions(sample, eta[None], np.ones(1)).scale
    spread = family.prior_variance(mean, tau)
    weight = slope / (slope / sample.n[:m] + spread)
    information = weight * slope
    link_variance = (weight * spread / slope).sum() / information.sum()
    columns = np.column_stack([weight * sample.direct[:m], weight * mean, weight, information])
    candidates = [eta]
    for weights in neighbourhoods.weights:
        observed, predicted, total, known = (weights @ columns).T
        observed, predicted = observed / total, predicted / total
        for strength in _STRENGTHS:
            trust = np.minimum(known / (known + 1 / (strength * link_variance)), 1 - 1e-9)
            shrunk = predicted + trust * (observed - predicted)
            candidates.append(eta + family.link(shrunk) - family.link(predicted))
    return np.array(candidates)
