"""The prior of the fixed effects: a time series for the levels, and a vague one for the slopes.

The level of a period and stratum is the sum of a series common to the map and one of the stratum's
own. Each is a random walk with drift, and the common drift may itself bend. Four SDs govern them.
They rest on a few periods however large the map is, so they are always integrated out. That is
cheap, because the data reach them only through the Schur complement of the fixed effects.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import softmax

from svgeo._engine.runner import raise_if_stopped
from svgeo._model.methods.car.spacetime.proposal import Proposal, adapt
from svgeo._model.methods.car.spacetime.system import FixedPrior, Solution, System, transposed
from svgeo._model.methods.car.spacetime.table import Table

_NAMES = ("level_walk", "level_bend", "stratum_walk", "stratum_drift")
_PRIOR_MEANS = np.array([0.2, 0.3, 0.1, 0.3])  # of exponential priors; over the span of the data
_INTERCEPT_SD, _STRATUM_SD, _DRIFT_SD, _SLOPE_SD = 100.0, 2.5, 2.0, 10.0
_NUGGET = 3e-4  # an independent SD of each level, which keeps the prior precision bounded
_CHUNK_VALUES = 100_000
_MANY_LEVELS = 200  # with more, the SDs are better known and each point costs more


class Evidence(NamedTuple):
    """The likelihood of the fixed effects, with all the others integrated out."""

    precision: np.ndarray
    force: np.ndarray

    @classmethod
    def of(cls, system: System, mean: Solution) -> "Evidence":
        total = system.fixed_information + system.prior.precision
        return cls(system.fixed_information, total @ mean.fixed[:, 0] - system.prior.force)


class Levels:
    def __init__(self, table: Table) -> None:
        self._table, times, seen = table, table.times, table.seen_periods
        self._n_sds = 4 if table.n_strata > 1 else 2
        self.names = _NAMES[: self._n_sds] if table.n_periods > 1 else ()
        self._prior_means = _PRIOR_MEANS[: self._n_sds]
        self._n_points = 128 if table.n_periods * table.n_strata <= _MANY_LEVELS else 48
        self._mean = np.outer(seen, seen) / seen.sum() ** 2

        # The covariances below are of the steps between periods, over the root of their lengths.
        gaps = np.diff(times)
        self._steps = np.diff(np.eye(len(times)), axis=0) / np.sqrt(gaps)[:, None]
        self._drift = np.sqrt(np.outer(gaps, gaps))
        self._nugget = _NUGGET**2 * self._steps @ self._steps.T
        # The bend is an integrated random walk, less its chord over the span of the data.
        knots = np.r_[times, 0.0, 1.0]
        off_chord = self._steps @ np.c_[np.eye(len(times)), times - 1, -times]
        self._bend = off_chord @ (np.abs(knots[:, None] - knots) ** 3 / 12) @ off_chord.T

    def first_proposal(self) -> Proposal:
        scale = np.sqrt(self._prior_means)
        return Proposal(0.7 * scale, np.diag(0.45 * scale))

    def _precisions(self, sds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the fixed effects at each row of SDs; and log determinants, but for a constant."""
        table, (_, n_periods, n_strata) = self._table, self._table.shape
        variances = np.zeros((4, len(sds), 1, 1))
        variances[: self._n_sds, :, 0, 0] = sds.T**2
        walk, bend, own_walk, own_drift = variances
        identity = np.eye(n_periods - 1)
        own = own_walk * identity + own_drift * self._drift + self._nugget
        common = walk * identity + bend * self._bend + _DRIFT_SD**2 * self._drift
        # The strata's contrasts have the first covariance, and their scaled mean the second.
        roots = np.linalg.cholesky(np.array([own, own + n_strata * common]))
        whitened = np.linalg.inv(roots) @ self._steps
        contrast, mean = transposed(whitened) @ whitened
        contrast += self._mean / _STRATUM_SD**2
        mean += self._mean / (_STRATUM_SD**2 + n_strata * _INTERCEPT_SD**2)
        period = np.arange(table.n_levels) // n_strata
        out = np.zeros((len(sds), table.n_fixed, table.n_fixed))
        levels = out[:, : table.n_levels, : table.n_levels]
        levels[:] = ((mean - contrast) / n_strata)[:, period][:, :, period]
        for code in range(n_strata):
            levels[:, code::n_strata, code::n_strata] += contrast
        slopes = np.arange(table.n_levels, table.n_fixed)
        out[:, slopes, slopes] = _SLOPE_SD**-2
        log_determinants = -2 * np.log(roots.diagonal(axis1=2, axis2=3)).sum(axis=2)
        return out, np.array([n_strata - 1, 1]) @ log_determinants

    def typical_prior(self, proposal: Proposal) -> FixedPrior:
        """The prior with the SDs held at the centre of a proposal."""
        precision = self._precisions(proposal.mean[None] ** 2)[0][0]
        return FixedPrior(precision, np.zeros(self._table.n_fixed))

    def _posteriors(
        self, evidence: Evidence, sds: np.ndarray
    ) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
        """At each point: the log likelihood, the mean, and the precision's Cholesky factor."""
        step = max(1, _CHUNK_VALUES // evidence.precision.size)
        for first in range(0, len(sds), step):
            raise_if_stopped()
            precisions, log_determinants = self._precisions(sds[first : first + step])
            roots = np.linalg.cholesky(precisions + evidence.precision)
            for root, log_determinant in zip(roots, log_determinants, strict=True):
                mean = lapack.dpotrs(root, evidence.force, 1)[0]
                fit = 0.5 * (mean @ evidence.force + log_determinant)
                yield fit - np.log(root.diagonal()).sum(), mean, root

    def adapt(self, proposal: Proposal, evidence: Evidence) -> Proposal:
        def log_likelihood(sds: np.ndarray) -> np.ndarray:
            return np.array([point[0] for point in self._posteriors(evidence, sds)])

        return adapt(proposal, log_likelihood, self._prior_means, self._n_points)

    def matched_prior(
        self, proposal: Proposal, evidence: Evidence
    ) -> tuple[FixedPrior, np.ndarray]:
        """A Gaussian prior that gives the moments of the posterior over all SDs; and their mean."""
        points = proposal.points(2 * self._n_points, self._prior_means)
        log_weights, means = points.log_ratio.copy(), []
        within, log_total = np.zeros(evidence.precision.shape), -np.inf
        for k, (fit, mean, root) in enumerate(self._posteriors(evidence, points.sd)):
            log_weights[k] += fit
            log_total = np.logaddexp(log_total, log_weights[k])
            within += np.exp(log_weights[k] - log_total) * (lapack.dpotri(root, 1)[0] - within)
            means.append(mean)
        weights = softmax(log_weights)
        mean = weights @ np.array(means)
        gaps = np.array(means) - mean
        root = np.linalg.cholesky(within + np.tril(within, -1).T + (weights * gaps.T) @ gaps)
        # A mixture can be wider than the likelihood alone. There, the prior is made flat.
        from_data, turn = np.linalg.eigh(root.T @ evidence.precision @ root)
        back = np.linalg.solve(root.T, turn)
        precision = (back * np.maximum(1 - from_data, 0)) @ back.T
        force = (precision + evidence.precision) @ mean - evidence.force
        return FixedPrior(precision, force), weights @ points.sd
