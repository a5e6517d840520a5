"""Benchmarked estimates: section 2.3 of the paper, by region and with outside targets."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Constraint:
    """Within each region, the weighted mean of the estimates must equal a target."""

    region: np.ndarray  # codes from zero
    weights: np.ndarray  # they sum to one in each region, or to zero if it has no constraint
    adjusted: np.ndarray  # which areas may move
    targets: tuple[float, ...] | None  # by region; None is the direct estimates' weighted mean
    ratio: bool
    scale: np.ndarray  # a row's share of an added gap is its weight times this

    def region_means(self, values: np.ndarray) -> np.ndarray:
        terms = np.where(self.weights > 0, self.weights * values, 0.0)
        return np.bincount(self.region, terms, len(self.targets or ()))

    def apply(self, estimate: np.ndarray, direct: np.ndarray) -> np.ndarray:
        """Equation (6), or its multiplicative form."""
        current = self.region_means(estimate)
        targets = self.region_means(direct) if self.targets is None else np.array(self.targets)
        gap = targets - current
        share = np.where(self.adjusted, estimate if self.ratio else self.weights * self.scale, 0.0)
        base = self.region_means(share)
        change = np.divide(gap, base, out=np.zeros(len(gap)), where=base != 0)
        return estimate + share * change[self.region]
