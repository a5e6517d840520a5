"""Finding the variances, and the sites that go with them.

Given the sites, the model is a linear mixed model. Its variances are found by Newton's method on
the score and the average information, and the sites are updated in the same loop.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from svgeo._engine.runner import Runner
from svgeo._model.methods.car.spacetime.cells import Cells, State
from svgeo._model.methods.car.spacetime.covariances import cavities, spread
from svgeo._model.methods.car.spacetime.levels import Evidence, Levels
from svgeo._model.methods.car.spacetime.parts import SMALLEST_DEVIATION, Parts
from svgeo._model.methods.car.spacetime.proposal import Proposal, adapt
from svgeo._model.methods.car.spacetime.sites import (
    Normal,
    Sites,
    first_sites,
    matching_sites,
    tilt,
    times_sites,
)
from svgeo._model.methods.car.spacetime.system import FixedPrior, Solution, System, flat
from svgeo._model.methods.car.spacetime.table import Table

SEARCH_STEPS, SETTLING_STEPS = 10, 4  # the usual numbers, for the progress bar
_MAX_STEPS = 80
_LARGEST_STEP = 1.4  # in the log of an SD
_LARGEST_DEVIATION = 30.0
# Points to average over: as many as this budget of cells allows, within these limits.
_CELL_BUDGET, _FEWEST_POINTS, _MOST_POINTS = 250_000, 16, 256
# With this many cells and effective parameters, the variances' error is lost in the rest.
_MANY_CELLS, _MANY_PARAMETERS = 20_000, 500
_FACTOR_BUDGET = 1.8e8  # some seconds of factorising


class Model:
    """A table with its priors."""

    def __init__(self, cells: Cells) -> None:
        self.table = Table(cells)
        self.parts, self.levels = Parts(self.table), Levels(self.table)

    def system(self, sd: np.ndarray, sites: Sites, prior: FixedPrior) -> System:
        return System(self.table, self.parts, self.parts.deviations(sd), sites.precision, prior)

    def prepare_for(self, n_points: int) -> None:
        """Before the last passes, spend more on the factor if the table has a hole.

        In a hole, a period is known only through the ties between the neighbours' modes.
        """
        if self.table.neighbours.has_holes(self.table.seen.sum(axis=2) > 0):
            self.table.neighbours.allow(_FACTOR_BUDGET / n_points)

    def observed(self, cells: Normal) -> Normal:
        return Normal(cells.mean[self.table.observed], cells.variance[self.table.observed])


class _SiteUpdater:
    """Updates all sites at once, with damping where that could overshoot."""

    def __init__(self, model: Model) -> None:
        self._model, self.sites = model, first_sites(model.table)
        self._pace, self._last = 1.0, np.zeros(len(self.sites.force))

    def update(self, system: System, mean: Solution, variance: np.ndarray) -> float:
        """Returns how far the old sites were from agreeing with the likelihood, in SDs."""
        table = self._model.table
        if not table.family.counts:
            return 0.0
        cavity = self._model.observed(cavities(system, mean, variance))
        tilted, old = tilt(table, cavity, self.sites), times_sites(cavity, self.sites)
        gap = (tilted.mean - old.mean) / np.sqrt(old.variance)
        # Small gaps of one sign add up in a level, so their sum is measured too.
        pull = table.collect(table.on_grid((tilted.mean - old.mean) / old.variance)[..., None])
        levels = pull[: table.n_levels, 0] ** 2 / (system.weight.sum(axis=0).ravel() + 1)
        swinging = gap @ self._last < -0.5 * self._last @ self._last
        self._pace, self._last = self._pace / 2 if swinging else min(1.0, 1.3 * self._pace), gap
        pace = self._pace / np.clip(variance.ravel()[table.observed], 1, 2)
        new = matching_sites(cavity, tilted)
        self.sites = Sites(*(a + pace * (b - a) for a, b in zip(self.sites, new, strict=True)))
        widths = np.abs(np.log(tilted.variance / old.variance)) / 2
        return float(max(np.abs(gap).max(), widths.max(), np.sqrt(levels.max())))


def _fitted_parts(system: System, mean: Solution) -> np.ndarray:
    """(area, period, stratum, part): the posterior mean of each active part."""
    sd, residual = system.sd, mean.residual[..., 0]
    spatial = mean.fields[..., 0] @ system.rotation.T
    root = system.parts.spatial_root(sd)
    lasting, change, shock = residual.sum(axis=2) @ system.parts.own_covariances(sd)
    by_period = [
        spatial[:, :1] * root[:, 0],
        lasting,
        spatial[:, 1:] @ root[:, 1:].T,
        change,
        shock,
    ]
    parts = [part[:, :, None] for part in by_period]
    parts += [sd.area_stratum**2 * residual.sum(axis=1, keepdims=True), sd.cell**2 * residual]
    active = [part for part, on in zip(parts, system.parts.active, strict=True) if on]
    return np.stack([np.broadcast_to(part, residual.shape) for part in active], axis=-1)


class _Quadratic:
    """The log likelihood of the variances near one point, from its score and information.

    It is quadratic in log(variance + floor), where a part's floor is the noise through which the
    data see it. So it is linear in a variance that the data cannot tell from zero.
    """

    def __init__(self, system: System, mean: Solution, freedom: np.ndarray) -> None:
        active = system.parts.active
        self._sd, self._prior_means = np.array(system.sd)[active], system.parts.prior_means
        parts = _fitted_parts(system, mean)
        self._score = (mean.residual.ravel() @ flat(parts) - freedom[active]) / 2
        no_prior = np.zeros(system.table.n_fixed)
        left = system.solve(system.weight[..., None] * parts, no_prior, 0.1).residual
        information = flat(parts).T @ flat(left)
        sizes, turn = np.linalg.eigh((information + information.T) / 4)
        self._information = (turn * np.maximum(sizes, 0)) @ turn.T
        self._reach = np.clip(
            freedom[active] / (2 * np.diag(self._information) + 1e-12), 1.001, 1e6
        )

    def _distance(self, sd: np.ndarray) -> np.ndarray:
        return self._reach * np.log1p(((sd / self._sd) ** 2 - 1) / self._reach)

    def log_likelihood(self, sd: np.ndarray) -> np.ndarray:
        distance = self._distance(sd)
        return distance @ self._score - 0.5 * ((distance @ self._information) * distance).sum(-1)

    def _loss(self, step: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log posterior of the SDs' square roots, after a step in the log SDs."""
        sd, ratio = self._sd * np.exp(step), np.exp(2 * step)
        slope = self._score - self._information @ self._distance(sd)
        slope *= 2 * ratio / (1 + (ratio - 1) / self._reach)
        value = self.log_likelihood(sd) + (step / 2 - sd / self._prior_means).sum()
        return -float(value), -(slope + 0.5 - sd / self._prior_means)

    def _curvature(self) -> np.ndarray:
        own = np.maximum(self._sd / self._prior_means - 4 * self._score, 0.5)
        return 4 * self._information + np.diag(own)

    def best_step(self, limits: np.ndarray) -> tuple[np.ndarray, float]:
        """In the log SDs; and its squared length in posterior SDs."""
        lower = np.maximum(-limits, np.log(SMALLEST_DEVIATION / self._sd))
        upper = np.minimum(limits, np.log(_LARGEST_DEVIATION / self._sd))
        options = {"ftol": 1e-15, "gtol": 1e-8}
        bounds = list(zip(lower, upper, strict=True))
        step = minimize(self._loss, 0 * limits, jac=True, bounds=bounds, options=options).x
        return step, float(step @ self._curvature() @ step)

    def proposal(self) -> Proposal:
        roots = np.sqrt(self._sd)
        root = roots[:, None] / 2 * np.linalg.cholesky(np.linalg.inv(self._curvature()))
        return adapt(Proposal(roots, root), self.log_likelihood, self._prior_means, 4096)


def _point_count(table: Table, freedom: float) -> int:
    cells = table.shape[0] * table.n_periods * table.n_strata
    if cells > _MANY_CELLS and freedom > _MANY_PARAMETERS:
        return 1
    return 2 * int(np.clip(_CELL_BUDGET / cells, _FEWEST_POINTS, _MOST_POINTS) / 2)


def search(model: Model, runner: Runner) -> State:
    """Proposals for the SDs of the parts and of the levels, and how many points to take."""
    updater, levels = _SiteUpdater(model), model.levels.first_proposal()
    sd = 0.3 * model.parts.prior_means
    limits, last = np.full(len(sd), _LARGEST_STEP), np.zeros(len(sd))
    for number in range(_MAX_STEPS):
        system = model.system(sd, updater.sites, model.levels.typical_prior(levels))
        mean = system.mean(updater.sites.force)
        variance, freedom = spread(system, with_freedom=True)
        quadratic, evidence = _Quadratic(system, mean, freedom), Evidence.of(system, mean)
        disagreement = updater.update(system, mean, variance)
        del system, mean  # or two systems would be in memory at once
        step, length = quadratic.best_step(limits)
        runner.advance(number < SEARCH_STEPS)
        converged = number > 2 and length < 0.02 and disagreement < 0.05
        if number == 2 or converged:
            levels = model.levels.adapt(levels, evidence)
        if converged:
            break
        # A step that undoes the last one has overshot.
        reversed_ = (step * last < 0) & (np.abs(step) > 0.5 * np.abs(last))
        step = np.where(reversed_, step / 2, step)
        limits = np.where(reversed_, np.abs(step) + 0.02, np.minimum(2 * limits, _LARGEST_STEP))
        sd, last = sd * np.exp(step), step
    runner.advance(max(SEARCH_STEPS - number - 1, 0))
    parts, count = quadratic.proposal(), _point_count(model.table, freedom.sum())
    if count == 1:
        parts = Proposal(parts.mean, 0 * parts.root)
    return {
        "parts": parts.to_list(),
        "levels": levels.to_list(),
        "n_points": count,
        "converged": bool(converged),
    }


class Settled(NamedTuple):
    """The Gaussian stand-ins for the likelihood and for the levels' prior."""

    sites: Sites
    prior: FixedPrior
    level_sd: np.ndarray
    converged: bool


def settle(model: Model, state: State, runner: Runner, tolerance: float) -> Settled:
    """Fit the sites at the central variances. It starts afresh, so a ``state`` repeats a fit."""
    sd, levels = Proposal.from_list(state["parts"]).mean ** 2, Proposal.from_list(state["levels"])
    updater, prior = _SiteUpdater(model), model.levels.typical_prior(levels)
    matched = False
    for number in range(_MAX_STEPS):
        system = model.system(sd, updater.sites, prior)
        mean = system.mean(updater.sites.force)
        if matched or number == _MAX_STEPS - 1 or not model.table.family.counts:
            prior, level_sd = model.levels.matched_prior(levels, Evidence.of(system, mean))
            system.set_prior(prior)
            mean, matched = system.mean(updater.sites.force), True
        disagreement = updater.update(system, mean, spread(system).variance)
        del system, mean
        runner.advance(number < SETTLING_STEPS)
        if converged := matched and disagreement < tolerance:
            break
        # The levels' prior is matched only once the sites are nearly right.
        matched = matched or disagreement < 30 * tolerance
    runner.advance(max(SETTLING_STEPS - number - 1, 0))
    return Settled(updater.sites, prior, level_sd, converged)
