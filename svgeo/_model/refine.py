"""The final fit on anchors: checked against exact fits, and refined where it errs."""

import numpy as np

from svgeo._engine.anchors import Targets, exact_targets, join_targets
from svgeo._engine.fitter import Smoother
from svgeo._engine.runner import Runner
from svgeo._model.local import (
    SEARCH_TOLERANCE,
    LocalFit,
    by_area,
    cell_sides,
    fit_targets,
    join_fits,
    separate_lattices,
    take,
)
from svgeo._model.sample import Sample

_MAX_ERROR = 0.04  # in RMSEs
_MAX_HALVINGS = 6
_AUDITED_AREAS = 200


def error_scale(sample: Sample, fit: LocalFit, rows: np.ndarray) -> np.ndarray:
    """The naive RMSE, the smaller of the two; it has a floor since it vanishes on the boundary."""
    risk = sample.family.bayes_risk(sample.n[rows], *sample.prior(fit.theta, rows))
    return np.sqrt(np.maximum(risk, 0.05 * fit.uncertainty.posterior_variance))


def _exact_theta(
    sample: Sample, smoother: Smoother, rows: np.ndarray, start: np.ndarray, runner: Runner
) -> np.ndarray:
    starts = np.empty((len(sample.n), start.shape[1]))
    starts[rows] = start
    targets = exact_targets(sample.points, rows)
    return fit_targets(
        sample, smoother, targets, runner, start=starts, tolerance=SEARCH_TOLERANCE
    ).theta


def _cells_in_error(
    sample: Sample, smoother: Smoother, targets: Targets, fit: LocalFit, runner: Runner
) -> np.ndarray:
    """Refit each cell's farthest member exactly, and scale its error to the other members."""
    rows, cell = targets.members, np.repeat(np.arange(len(targets.sizes)), targets.sizes)
    offset = ((sample.points[rows] - targets.centres[cell]) ** 2).sum(axis=1)
    farthest = np.lexsort([offset, cell])[targets.first[1:] - 1]
    anchored = (targets.sizes > 1) & (offset[farthest] > 0)
    if not anchored.any():
        return anchored
    probes = farthest[anchored]
    miss = np.zeros((len(farthest), sample.p + 1))
    miss[anchored] = _exact_theta(sample, smoother, rows[probes], fit.theta[probes], runner)
    miss[anchored] -= fit.theta[probes]
    # The error of a first-order step grows with the squared distance.
    share = offset / np.where(anchored, offset[farthest], np.inf)[cell]
    corrected = fit.theta + share[:, None] * miss[cell]
    error = np.abs(sample.estimate(corrected, rows) - sample.estimate(fit.theta, rows))
    worst = np.maximum.reduceat(error / error_scale(sample, fit, rows), targets.first[:-1])
    return anchored & (worst > _MAX_ERROR)


def refined_fit(sample: Sample, smoother: Smoother, runner: Runner) -> tuple[Targets, LocalFit]:
    sides, pending = cell_sides(sample, smoother), np.arange(len(sample.n))
    accepted, fits = [], []
    start = np.tile(sample.constant, (len(pending), 1))
    for halvings in range(_MAX_HALVINGS + 1):
        if halvings < _MAX_HALVINGS:
            targets = separate_lattices(sample, sides / 2**halvings, pending)
        else:
            targets = exact_targets(sample.points, pending)
        fit = fit_targets(
            sample, smoother, targets, runner, start=start, tolerance=1e-6, detailed=True
        )
        start[targets.members] = fit.theta
        failed = _cells_in_error(sample, smoother, targets, fit, runner)
        accepted.append(targets.select(~failed))
        fits.append(take(fit, np.repeat(~failed, targets.sizes)))
        pending = np.sort(targets.select(failed).members)
        if not len(pending):
            break
    targets = join_targets(accepted)
    return targets, by_area(join_fits(fits), targets)


def audited_rows(sample: Sample) -> np.ndarray:
    """Areas spread evenly over the map, whatever the anchors are."""
    return np.unique(np.linspace(0, sample.m - 1, _AUDITED_AREAS).astype(int))


def audit(sample: Sample, smoother: Smoother, fit: LocalFit, runner: Runner) -> float:
    """The largest error of an estimate, in RMSEs, among areas refitted exactly."""
    rows = audited_rows(sample)
    part = take(fit, rows)
    exact = _exact_theta(sample, smoother, rows, part.theta, runner)
    error = np.abs(sample.estimate(exact, rows) - sample.estimate(part.theta, rows))
    return float(np.max(error / error_scale(sample, part, rows)))
