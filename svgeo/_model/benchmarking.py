"""Benchmarked estimates and their excess MSE: section 2.3, by region and with outside targets."""

from dataclasses import dataclass, replace

import numpy as np

from svgeo._engine.runner import Runner
from svgeo._model.bootstrap import Replicates, bootstrap_mean
from svgeo._model.data import Options
from svgeo._model.methods.sveb import fit_at
from svgeo._model.sample import Sample


@dataclass(frozen=True)
class Constraint:
    """Within each region, the weighted mean of the estimates must equal a target."""

    region: np.ndarray  # codes from zero
    weights: np.ndarray  # they sum to one in each region, or to zero if it has no constraint
    adjusted: np.ndarray  # which areas may move
    targets: np.ndarray | None  # None: the weighted mean of the direct estimates
    ratio: bool

    def region_means(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.region, np.where(self.weights > 0, self.weights * values, 0.0))

    def apply(self, estimate: np.ndarray, direct: np.ndarray) -> np.ndarray:
        """Equation (6), or its multiplicative form."""
        current = self.region_means(estimate)
        gap = (self.region_means(direct) if self.targets is None else self.targets) - current
        share = np.where(self.adjusted, estimate if self.ratio else self.weights, 0.0)
        base = self.region_means(share)
        change = np.divide(gap, base, out=np.zeros(len(gap)), where=base != 0)
        return estimate + share * change[self.region]

    def __call__(self, replicates: Replicates) -> np.ndarray:
        """The terms of equation (7)."""
        pairs = zip(replicates.estimate, replicates.direct, strict=True)
        moved = np.array([self.apply(*pair) for pair in pairs]) - replicates.estimate
        return moved * (moved + 2 * (replicates.estimate - replicates.ideal))


def excess_mse(
    sample: Sample, options: Options, constraint: Constraint, n_boot: int, runner: Runner
) -> np.ndarray:
    """In the order of the areas that the sample was made from."""
    world, _ = fit_at(sample, options, options.bandwidth or np.inf, runner)
    rows = sample.order
    ordered = replace(
        constraint,
        region=constraint.region[rows],
        weights=constraint.weights[rows],
        adjusted=constraint.adjusted[rows],
    )
    return bootstrap_mean(sample, world, ordered, n_boot, options.seed, runner)[np.argsort(rows)]
