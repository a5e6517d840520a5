"""Refits to simulated data, each by one Newton step with the information held fixed.

The step needs only each area's score at the parameters that generated its data, and kernel-weighted
sums of those scores. So a replicate costs one log density for each area, where a full refit costs
several for each pair of a target and an area near it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from svgeo._engine.anchors import Targets
from svgeo._engine.fitter import Smoother, kernel_sums
from svgeo._engine.likelihood import MIN_DISPERSION
from svgeo._model.local.map_data import MapData
from svgeo._model.matrices import positive_definite


@dataclass(frozen=True)
class Scorer:
    """The derivatives of each sampled area's log density, at its own row of ``theta``."""

    data: MapData
    theta: np.ndarray

    @cached_property
    def _point(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """eta, tau, and the derivative of d = log(tau) in the dispersion t."""
        data, theta = self.data, self.theta[: self.data.m]
        grown = np.expm1(np.maximum(theta[:, -1], MIN_DISPERSION))
        return data.eta(theta, slice(data.m)), grown / data.scale.unit, 1 + 1 / grown

    def _terms(self, replica: MapData, rows: int) -> np.ndarray:
        data, (eta, tau, _) = self.data, self._point
        return data.family.marginal_terms(replica.response, data.n[: data.m], eta, tau, rows)

    def scores(self, replicas: list[MapData]) -> np.ndarray:
        """The score, as an array of (area, parameter, replicate)."""
        data = self.data
        by_eta, by_t = np.empty((2, len(replicas), data.m))
        for k, replica in enumerate(replicas):
            _, by_eta[k], by_t[k] = self._terms(replica, 3)
        scores = np.empty((data.m, data.p + 1, len(replicas)))
        for j in range(data.p):
            np.multiply(by_eta.T, data.x[: data.m, j, None], out=scores[:, j])
        np.multiply(by_t.T, self._point[2][:, None], out=scores[:, -1])
        return scores

    def information(self, replica: MapData) -> np.ndarray:
        """Unbiased estimates of the expected information in (eta, eta), (eta, t) and (t, t).

        A score has mean zero, so any multiple of it may be added to the observed information. These
        multiples remove all the noise for a Gaussian response, and most of it for a count.
        """
        _, tau, chain = self._point
        own = 1 - 1 / (1 + self.data.n[: self.data.m] * tau)
        _, by_eta, by_d, eta_eta, eta_d, d_d = self._terms(replica, 6)
        return -np.stack(
            [eta_eta, chain * (eta_d + own * by_eta), chain**2 * (d_d - (1 - 2 * own) * by_d)]
        )


@dataclass(frozen=True)
class LinearRefits:
    """Turns the areas' scores into each member's Newton step."""

    smoother: Smoother
    targets: Targets
    inverse: np.ndarray  # (target, parameter, parameter): the inverse information
    gradient: np.ndarray  # (target, axis, parameter, parameter): that of the information
    reading: sparse.csr_array  # It moves a target's step and its gradient to each member.

    def at_targets(self, data: MapData, scores: np.ndarray) -> np.ndarray:
        """The steps, as (replicate, target, row, parameter). Rows 1 to 3 are their gradient."""
        _, q, count = scores.shape
        sums = kernel_sums(data.design, self.smoother, self.targets, scores.reshape(data.m, -1))
        sums = sums.reshape(len(sums), -1, q, count)
        sums[:, 0] = self.inverse @ sums[:, 0]
        for axis in range(self.gradient.shape[1]):
            sums[:, axis + 1] -= self.gradient[:, axis] @ sums[:, 0]
            sums[:, axis + 1] = self.inverse @ sums[:, axis + 1]
        return np.moveaxis(sums, -1, 0)

    def at_members(self, steps: np.ndarray) -> np.ndarray:
        """One replicate's step for each area, from its part of ``at_targets``."""
        return self.reading @ steps.reshape(-1, steps.shape[-1])


def linear_refits(
    data: MapData, smoother: Smoother, targets: Targets, information: np.ndarray
) -> LinearRefits:
    """``information`` is the mean of ``Scorer.information`` over some replicates."""
    x, p = data.x[: data.m], data.p
    rows = []
    for j in range(p + 1):
        to_eta, to_t = information[:2] * x[:, j] if j < p else information[1:]
        values = np.column_stack([to_eta[:, None] * x, to_t])
        rows.append(kernel_sums(data.design, smoother, targets, values))
    sums = np.stack(rows, axis=2)
    target, depth = np.repeat(np.arange(len(sums)), targets.sizes), sums.shape[1]
    offsets = data.points[targets.members] - targets.centres[target]
    factors = np.column_stack([np.ones(len(target)), offsets])[:, :depth]
    columns = depth * target[:, None] + np.arange(depth)
    reading = sparse.csr_array(
        (factors.ravel(), (np.repeat(targets.members, depth), columns.ravel())),
        shape=(len(data.n), depth * len(sums)),
    )
    return LinearRefits(smoother, targets, positive_definite(sums[:, 0], -1), sums[:, 1:], reading)
