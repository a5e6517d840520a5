"""The parametric bootstrap of sections 2.2 and 2.3. The bandwidth stays at its fitted value."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from svgeo._engine.anchors import Targets
from svgeo._engine.fitter import Smoother
from svgeo._engine.runner import Runner
from svgeo._model.local import per_target
from svgeo._model.sample import Sample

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
class World:
    """A fitted model to simulate from, and how it was fitted."""

    smoother: Smoother
    targets: Targets
    theta: np.ndarray


Statistic = Callable[[Replicates], np.ndarray]


def _sum_over(
    sample: Sample, world: World, statistic: Statistic, task: tuple[int, range]
) -> np.ndarray:
    seed, numbers = task
    family, n = sample.family, sample.n
    responses = np.array([sample.simulate(world.theta, seed, number) for number in numbers])
    swept = sample.sweep(
        world.smoother,
        world.targets,
        responses=responses,
        informative=family.informative(responses, n[: sample.m]),
        start=per_target(world.theta, world.targets),
        toward=sample.constant,
        tolerance=_TOLERANCE,
    )
    theta = np.empty_like(swept.parameters)
    theta[:, world.targets.members] = swept.parameters
    direct, prior = sample.padded(family.direct(responses, n[: sample.m])), sample.prior(theta)
    replicates = Replicates(
        direct,
        family.posterior_mean(direct, n, *prior),
        family.posterior_mean(direct, n, *sample.prior(world.theta)),
        family.bayes_risk(n, *prior),
    )
    return statistic(replicates).sum(axis=-2)


def bootstrap_mean(
    sample: Sample, world: World, statistic: Statistic, n_boot: int, seed: int, runner: Runner
) -> np.ndarray:
    # Replicates in one task share the search for neighbours and the kernel weights.
    size = int(np.clip(2_000_000 // (sample.m * (sample.p + 1)), 1, 10))
    tasks = [(seed, range(k, min(k + size, n_boot))) for k in range(0, n_boot, size)]
    total = np.zeros(1)
    with runner.stage("Bootstrap", len(tasks)):
        for part in runner.map(_sum_over, (sample, world, statistic), tasks):
            total = total + part
            runner.advance(1)
    return total / n_boot


def _mse_parts(replicates: Replicates) -> np.ndarray:
    return np.stack([replicates.risk, (replicates.estimate - replicates.ideal) ** 2])


def hybrid_mse(
    sample: Sample, world: World, n_boot: int, seed: int, runner: Runner
) -> tuple[np.ndarray, np.ndarray]:
    """Equation (5), and where its additive correction gave way to a multiplicative one."""
    risk = sample.family.bayes_risk(sample.n, *sample.prior(world.theta))
    mean_risk, parameter_error = bootstrap_mean(sample, world, _mse_parts, n_boot, seed, runner)
    mse = 2 * risk - mean_risk + parameter_error
    multiplicative = risk**2 / np.where(mean_risk > 0, mean_risk, 1.0) + parameter_error
    # An additive result just above zero is as much an accident as one just below it.
    corrected = ~(mse > _MIN_SHARE * multiplicative)
    return np.where(corrected, multiplicative, mse), corrected
