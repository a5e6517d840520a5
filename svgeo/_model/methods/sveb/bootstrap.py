"""The parametric bootstrap of sections 2.2 and 2.3. The bandwidth stays at its fitted value."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from svgeo._engine.anchors import Targets
from svgeo._engine.fitter import Smoother
from svgeo._engine.runner import Runner
from svgeo._model.inference.benchmarking import Constraint
from svgeo._model.local.map_data import MapData
from svgeo._model.local.targets import per_target
from svgeo._model.options import Options

# The last Newton step leaves an error of about a hundredth of the bootstrap's own spread.
_TOLERANCE = 2e-2
_MIN_SHARE = 0.25


class Replicates(NamedTuple):
    """Arrays of (replicate, area)."""

    direct: np.ndarray
    estimate: np.ndarray  # under the refitted parameters
    ideal: np.ndarray  # under the parameters that generated the data
    risk: np.ndarray  # R_1 under the refitted parameters


@dataclass(frozen=True)
class BootstrapPopulation:
    """A fitted model to simulate from, and how it was fitted."""

    smoother: Smoother
    targets: Targets
    theta: np.ndarray


Statistic = Callable[[Replicates], np.ndarray]


def _sum_over(
    data: MapData, population: BootstrapPopulation, statistic: Statistic, task: tuple[int, range]
) -> np.ndarray:
    seed, numbers = task
    family, n = data.family, data.n
    replicas = [data.simulated(population.theta, seed, number) for number in numbers]
    result = data.sweep(
        population.smoother,
        population.targets,
        replicas,
        start=per_target(population.theta, population.targets),
        toward=data.constant.theta,
        penalty=data.constant.penalty,
        tolerance=_TOLERANCE,
    )
    theta = np.empty_like(result.parameters)
    theta[:, population.targets.members] = result.parameters
    prior, true_prior = data.prior(theta), data.prior(population.theta)
    priors = zip(replicas, *prior, strict=True)
    direct = np.array([replica.expected_direct(mean, tau)[0] for replica, mean, tau in priors])
    true_direct = np.array([replica.expected_direct(*true_prior)[0] for replica in replicas])
    replicates = Replicates(
        direct,
        family.posterior_mean(direct, n, *prior),
        family.posterior_mean(true_direct, n, *true_prior),
        family.bayes_risk(n, *prior),
    )
    return statistic(replicates).sum(axis=-2)


def bootstrap_mean(
    data: MapData,
    population: BootstrapPopulation,
    statistic: Statistic,
    options: Options,
    runner: Runner,
) -> np.ndarray:
    """The mean of a statistic over data sets simulated from the population and fitted again."""
    n_boot, seed = options.n_boot, options.seed
    # Replicates in one task share the search for neighbours and the kernel weights.
    size = int(np.clip(2_000_000 // (data.m * (data.p + 1)), 1, 10))
    tasks = [(seed, range(k, min(k + size, n_boot))) for k in range(0, n_boot, size)]
    total = np.zeros(1)
    with runner.stage("Bootstrap", len(tasks)):
        for part in runner.map(_sum_over, (data, population, statistic), tasks):
            total = total + part
            runner.advance(1)
    return total / n_boot


def _mse_parts(replicates: Replicates) -> np.ndarray:
    return np.stack([replicates.risk, (replicates.estimate - replicates.ideal) ** 2])


def hybrid_mse(
    data: MapData, population: BootstrapPopulation, options: Options, runner: Runner
) -> tuple[np.ndarray, np.ndarray]:
    """The MSE of equation (5), and which areas needed its multiplicative form.

    The additive correction of the risk R_1 can come out negative. The multiplicative one cannot.
    """
    risk = data.family.bayes_risk(data.n, *data.prior(population.theta))
    mean_risk, parameter_error = bootstrap_mean(data, population, _mse_parts, options, runner)
    mse = 2 * risk - mean_risk + parameter_error
    multiplicative = risk**2 / np.where(mean_risk > 0, mean_risk, 1.0) + parameter_error
    # An additive result just above zero is as much an accident as one just below it.
    corrected = ~(mse > _MIN_SHARE * multiplicative)
    return np.where(corrected, multiplicative, mse), corrected


def _benchmarking_terms(constraint: Constraint, replicates: Replicates) -> np.ndarray:
    pairs = zip(replicates.estimate, replicates.direct, strict=True)
    moved = np.array([constraint.apply(*pair) for pair in pairs]) - replicates.estimate
    return moved * (moved + 2 * (replicates.estimate - replicates.ideal))


def benchmarking_cost(
    data: MapData,
    population: BootstrapPopulation,
    constraint: Constraint,
    options: Options,
    runner: Runner,
) -> np.ndarray:
    """The excess MSE of benchmarked estimates, equation (7)."""
    statistic = partial(_benchmarking_terms, constraint)
    return bootstrap_mean(data, population, statistic, options, runner)
