"""The test for spatial variation of section 4.1."""

import copy

import numpy as np

from svgeo._engine.fitter import Smoother
from svgeo._engine.runner import Runner
from svgeo._errors import InputError
from svgeo._model.bandwidth import CrossValidation, Layout, survey_layout
from svgeo._model.data import Options
from svgeo._model.local import SEARCH_TOLERANCE, by_area, fit_targets, sampled_targets, uses_anchors
from svgeo._model.sample import Sample

# Data from a constant model have no fine structure, so their scan can end once it is falling.
_GIVE_UP = 6.0


def statistics(sample: Sample, options: Options, bandwidth: float, runner: Runner) -> np.ndarray:
    """Equation (13) for each coefficient, then for nu / (nu + median n), which is bounded."""
    if np.isinf(bandwidth):
        return np.zeros(sample.p + 1)
    smoother = Smoother(options.kernel, bandwidth, options.adaptive)
    targets = sampled_targets(sample, smoother, uses_anchors(sample, options))
    fit = fit_targets(sample, smoother, targets, runner, tolerance=SEARCH_TOLERANCE)
    theta = by_area(fit, targets).theta
    shrinkage = 1 / (1 + sample.unit * sample.tau(theta[:, -1]))
    values, weights = np.column_stack([sample.coefficients(theta), shrinkage]), sample.n[: sample.m]
    centre = np.average(values, axis=0, weights=weights)
    return np.average((values - centre) ** 2, axis=0, weights=weights)


def _null_statistics(
    sample: Sample, options: Options, layout: Layout, numbers: range
) -> list[np.ndarray]:
    found, runner = [], Runner()
    for number in numbers:
        null = copy.copy(sample)
        try:
            null.set_response(sample.simulate(sample.constant, options.seed, number))
        except InputError:
            continue  # the real data could be fitted, so the test is conditional on that
        bandwidth = options.bandwidth or CrossValidation(null, options, layout, runner).search(
            _GIVE_UP
        )
        found.append(statistics(null, options, bandwidth, runner))
    return found


def variation_test(
    sample: Sample, options: Options, bandwidth: float | None, n_boot: int, runner: Runner
) -> tuple[np.ndarray, np.ndarray]:
    """Statistics and p-values. Without ``options.bandwidth``, each replicate chooses its own."""
    layout = survey_layout(sample)
    bandwidth = bandwidth or CrossValidation(sample, options, layout, runner).search()
    observed = statistics(sample, options, bandwidth, runner)
    if not observed.any():
        return observed, np.ones(len(observed))
    size = int(np.clip(2000 // sample.m, 1, 10))
    tasks = [range(k, min(k + size, n_boot)) for k in range(0, n_boot, size)]
    null = [observed]  # counting the data themselves keeps a p-value above zero
    with runner.stage("Variation test", len(tasks)):
        for part in runner.map(_null_statistics, (sample, options, layout), tasks):
            null += part
            runner.advance(1)
    return observed, (np.array(null) >= observed).mean(axis=0)
