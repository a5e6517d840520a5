"""A cheap bootstrap: linear refits, centred and checked by a few full ones.

The pilot replicates are refitted both ways. Their mean difference centres the linear refits, which
supplies the bias of the local fit. What is left of the difference shows where a linear refit is not
good enough, and those targets are refitted in full in every replicate.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from svgeo._engine.likelihood import MAX_DISPERSION, MIN_DISPERSION
from svgeo._engine.runner import Runner
from svgeo._engine.sweep import LOCAL
from svgeo._model.local.linear_refits import LinearRefits, Scorer, linear_refits
from svgeo._model.local.map_data import MapData
from svgeo._model.local.passes import LocalFit
from svgeo._model.local.targets import per_target, uses_anchors
from svgeo._model.methods.sveb.mse import combined_mse, posterior_share
from svgeo._model.methods.sveb.replicates import BootstrapPopulation, batches, outcome, refit
from svgeo._model.options import Options

_PAYS_FROM = 300  # sampled areas
_PILOTS = 12
_INFORMATION_DRAWS = 16
# A fit with less total weight for each parameter can go astray in a way that no pilot shows.
_THIN_WEIGHT = 3.0
# The estimated error allowed in an MSE, as a share of it, at a total weight of 100. The estimate is
# noisy, so lighter fits, which err more often and cost less to refit, are allowed less.
_MAX_ERROR = 0.06
_MAX_REFITTED = 0.75  # With a larger share of targets to refit in full, all of them are.
_WARM_TOLERANCE = 0.5  # A search that starts from a linear refit is already near its end.


@dataclass(frozen=True)
class Shortcut:
    """The masks have one entry for each target."""

    linear: LinearRefits
    centre: np.ndarray  # (area, parameter): the refit when every score is zero
    thin: np.ndarray  # These are refitted exactly as without a shortcut.
    unsure: np.ndarray  # These are refitted in full, starting from the linear refit.
    rough: bool  # whether the latter ignore the areas of very small weight

    def refits(
        self, data: MapData, population: BootstrapPopulation, replicas: list[MapData]
    ) -> Iterator[np.ndarray]:
        """Yield each replica's parameters, with a row for each area."""
        thin, unsure = (population.targets.select(mask) for mask in (self.thin, self.unsure))
        steps = self.linear.at_targets(data, Scorer(data, population.theta).scores(replicas))
        start = per_target(self.centre, unsure) + np.clip(steps[:, self.unsure, 0], -1, 1)
        start[..., -1] = np.clip(start[..., -1], MIN_DISPERSION, MAX_DISPERSION)
        warm = {"start": start, "rough": self.rough, "tolerance": _WARM_TOLERANCE}
        of_unsure = refit(data, population, unsure, replicas, **warm)
        of_thin = refit(data, population, thin, replicas)
        for k, step in enumerate(steps):
            theta = _bounded(self.centre + self.linear.at_members(step))
            theta[thin.members], theta[unsure.members] = of_thin[k], of_unsure[k]
            yield theta


class _Pilot(NamedTuple):
    replica: MapData
    theta: np.ndarray  # from the full refit
    step: np.ndarray  # from the linear one, at the targets


def _bounded(theta: np.ndarray) -> np.ndarray:
    np.minimum(theta[:, -1], MAX_DISPERSION, out=theta[:, -1])
    return theta


def _information(
    data: MapData, population: BootstrapPopulation, task: tuple[int, range]
) -> np.ndarray:
    scorer = Scorer(data, population.theta)
    return sum(map(scorer.information, data.simulations(population.theta, *task)), np.zeros(1))


def _pilots(
    data: MapData, population: BootstrapPopulation, plan: Shortcut, task: tuple[int, range]
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Each replicate's response, its full refit and its linear one. Thin targets are left out."""
    replicas, targets = list(data.simulations(population.theta, *task)), population.targets
    targets = targets.select(~plan.thin)
    theta = np.tile(population.theta, (len(replicas), 1, 1))
    theta[:, targets.members] = refit(data, population, targets, replicas, rough=plan.rough)
    steps = plan.linear.at_targets(data, Scorer(data, population.theta).scores(replicas))
    return list(zip((r.observations.response for r in replicas), theta, steps, strict=True))


def _centre(linear: LinearRefits, pilots: list[_Pilot]) -> tuple[np.ndarray, np.ndarray]:
    """The mean of full less linear refits, and which areas have too few pilots for it.

    A refit on the boundary does not show how far its step would have gone, so it is left out.
    """
    total, count = np.zeros_like(pilots[0].theta), np.zeros(len(pilots[0].theta))
    for pilot in pilots:
        inside = pilot.theta[:, -1] > MIN_DISPERSION
        total += inside[:, None] * (pilot.theta - linear.at_members(pilot.step))
        count += inside
    centre = np.where(count[:, None] > 0, total / np.maximum(count, 1)[:, None], pilots[0].theta)
    return centre, count < 2


def _relative_error(
    data: MapData, local: LocalFit, linear: LinearRefits, centre: np.ndarray, pilots: list[_Pilot]
) -> np.ndarray:
    """Roughly the error that linear refits would make in each MSE, as a share of it."""
    true_prior, count = data.prior(local.theta), len(pilots)
    sums = np.zeros((4, len(data.n)))
    for replica, theta, step in pilots:
        full = outcome(replica, theta, true_prior)
        near = outcome(replica, _bounded(centre + linear.at_members(step)), true_prior)
        sums[0] += full.risk
        sums[1] += (full.estimate - full.ideal) ** 2
        sums[2] += (full.risk - near.risk) ** 2
        sums[3] += (full.estimate - near.estimate) ** 2
    mean_risk, parameter_error = sums[:2] / count
    risk_noise, estimate_noise = sums[2:] / (count - 1)
    # The mean risk errs as its centre does. The error of the estimates mostly averages out.
    error = (1 - posterior_share(data, local)) * np.sqrt(risk_noise / count)
    error += np.sqrt(estimate_noise * parameter_error / count)
    return error / np.maximum(combined_mse(data, local, mean_risk, parameter_error)[0], 1e-300)


def _is_worthwhile(data: MapData, population: BootstrapPopulation, options: Options) -> bool:
    wanted = data.m >= _PAYS_FROM if options.approximate is None else options.approximate
    return (
        wanted
        and options.n_boot > 3 * _PILOTS
        # The constant model has one target, so its full refits are already cheap.
        and bool(np.isfinite(population.smoother.bandwidth))
        # Which counts are hidden changes from one replicate to the next.
        and data.observations.breakdown is None
    )


def plan_shortcut(
    data: MapData,
    population: BootstrapPopulation,
    local: LocalFit,
    options: Options,
    runner: Runner,
) -> Shortcut | None:
    """Run the pilots. The result is None if every target should be refitted in full."""
    if not _is_worthwhile(data, population, options):
        return None
    targets, weight = population.targets, local.uncertainty.total_weight

    def at_targets(mask: np.ndarray) -> np.ndarray:
        return np.logical_or.reduceat(mask[targets.members], targets.first[:-1])

    def too_many(mask: np.ndarray) -> bool:
        return mask[targets.members[targets.first[:-1]] < data.m].mean() > _MAX_REFITTED

    def tasks(count: int) -> list[tuple[int, range]]:
        return [(options.seed, numbers) for numbers in batches(data, count, 4)]

    thin = at_targets((weight < _THIN_WEIGHT * (data.p + 1)) | (local.status != LOCAL))
    if too_many(thin):
        return None
    parts = runner.map(_information, (data, population), tasks(_INFORMATION_DRAWS))
    information = sum(parts, np.zeros(1))
    linear = linear_refits(data, population.smoother, targets, information / _INFORMATION_DRAWS)
    plan = Shortcut(linear, population.theta, thin, ~thin, uses_anchors(data, options))
    pilots = [
        _Pilot(replace(data, observations=replace(data.observations, response=response)), *refits)
        for part in runner.map(_pilots, (data, population, plan), tasks(_PILOTS))
        for response, *refits in part
    ]
    centre, too_few = _centre(linear, pilots)
    allowed = _MAX_ERROR * np.minimum(weight / 100, 1)
    unsure = at_targets(too_few | ~(_relative_error(data, local, linear, centre, pilots) < allowed))
    return None if too_many(thin | unsure) else replace(plan, centre=centre, unsure=unsure & ~thin)
