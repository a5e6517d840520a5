"""The test for spatial variation of section 4.1."""

from contextlib import suppress

import numpy as np

from svgeo._engine.fitter import Smoother
from svgeo._engine.runner import Runner
from svgeo._errors import InputError
from svgeo._model.local.bandwidth import CrossValidation, Spacing, measure_spacing
from svgeo._model.local.map_data import MapData
from svgeo._model.local.passes import SEARCH_TOLERANCE, by_area, fit_targets
from svgeo._model.local.targets import sampled_targets, uses_anchors
from svgeo._model.options import Options

# Data from a constant model have no fine structure, so their scan can end once it is falling.
_GIVE_UP = 6.0


def statistics(data: MapData, options: Options, bandwidth: float, runner: Runner) -> np.ndarray:
    """Equation (13) for each coefficient, then for nu / (nu + median n), which is bounded."""
    if np.isinf(bandwidth):
        return np.zeros(data.p + 1)
    smoother = Smoother(options.kernel, bandwidth, options.adaptive)
    targets = sampled_targets(data, smoother, uses_anchors(data, options))
    fit = fit_targets(data, smoother, targets, runner, tolerance=SEARCH_TOLERANCE)
    theta = by_area(fit, targets).theta
    shrinkage = 1 / (1 + data.scale.unit * data.scale.tau(theta[:, -1]))
    values, weights = np.column_stack([data.scale.coefficients(theta), shrinkage]), data.n[: data.m]
    centre = np.average(values, axis=0, weights=weights)
    return np.average((values - centre) ** 2, axis=0, weights=weights)


def _null_statistics(
    data: MapData, options: Options, spacing: Spacing, numbers: range
) -> list[np.ndarray]:
    found, runner = [], Runner()
    for number in numbers:
        null = data.simulated(data.constant.theta, options.seed, number)
        # The real data could be fitted, so the test is conditional on that.
        with suppress(InputError):
            chosen = options.bandwidth or CrossValidation(null, options, spacing, runner).search(
                _GIVE_UP
            )
            found.append(statistics(null, options, chosen, runner))
    return found


def variation_test(
    data: MapData, options: Options, bandwidth: float | None, n_boot: int, runner: Runner
) -> tuple[np.ndarray, np.ndarray]:
    """Each parameter's statistic, and its p-value among data sets from the constant model.

    ``bandwidth`` is that of the real data, or None to search for it. Without
    ``options.bandwidth``, each replicate chooses its own.
    """
    spacing = measure_spacing(data)
    bandwidth = bandwidth or CrossValidation(data, options, spacing, runner).search()
    observed = statistics(data, options, bandwidth, runner)
    if not observed.any():
        return observed, np.ones(len(observed))
    size = int(np.clip(2000 // data.m, 1, 10))
    tasks = [range(k, min(k + size, n_boot)) for k in range(0, n_boot, size)]
    null = [observed]  # counting the data themselves keeps a p-value above zero
    with runner.stage("Variation test", len(tasks)):
        for part in runner.map(_null_statistics, (data, options, spacing), tasks):
            null += part
            runner.advance(1)
    return observed, (np.array(null) >= observed).mean(axis=0)
