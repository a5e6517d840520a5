"""The Gaussian model at fixed variances and sites, and its posterior mean.

The effects are eliminated from the most local to the most shared:

1. the noise of each cell, which only lowers the cell's weight;
2. each area's stratum effects, which are independent given the rest;
3. each area's own period effects: a small dense block;
4. the spatial fields, by ``FieldFactor``;
5. the fixed effects, by a dense Schur complement.

Step 4 is approximate on large maps, so the mean is refined by conjugate gradients. A *force* is a
weight times a value: the right-hand side of the normal equations. Forces and effects have a last
axis of columns, so that several systems are solved at once.
"""

from typing import NamedTuple

import numpy as np

from svgeo._engine.runner import raise_if_stopped
from svgeo._model.methods.car.spacetime.field import FieldFactor
from svgeo._model.methods.car.spacetime.parts import Deviations, Parts
from svgeo._model.methods.car.spacetime.table import Table

_MAX_ITERATIONS = 300


class FixedPrior(NamedTuple):
    """A Gaussian prior of the fixed effects: its precision, and its precision times its mean."""

    precision: np.ndarray
    force: np.ndarray


class Solution(NamedTuple):
    fields: np.ndarray  # (area, mode, column)
    fixed: np.ndarray  # (fixed effect, column)
    smooth: np.ndarray  # (area, period, stratum, column): the predictor without the cell noise
    residual: np.ndarray  # the force that ``smooth`` leaves unexplained
    converged: bool


def transposed(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(-1, -2)


def flat(values: np.ndarray) -> np.ndarray:
    """A matrix with the same last axis."""
    return values.reshape(-1, values.shape[-1])


class System:
    def __init__(
        self, table: Table, parts: Parts, sd: Deviations, precision: np.ndarray, prior: FixedPrior
    ) -> None:
        """``precision`` is that of each observed cell's site."""
        self.table, self.parts, self.sd = table, parts, sd
        #: The share of a site's precision and force that passes through the cell noise.
        self.passed = 1 / (1 + precision * sd.cell**2)
        self.weight = table.on_grid(precision * self.passed)
        #: (area, stratum): the variance of a stratum effect, given all the other effects.
        self.stratum_variance = sd.area_stratum**2 / (
            1 + sd.area_stratum**2 * self.weight.sum(axis=1)
        )
        #: Each cell's share in the estimate of its stratum effect.
        self.share = self.weight * self.stratum_variance[:, None]
        self.own_covariance = parts.own_covariances(sd).sum(axis=0)
        self._eliminate_areas()
        self._eliminate_fields()
        self.set_prior(prior)

    def set_prior(self, prior: FixedPrior) -> None:
        self.prior = prior
        root = np.linalg.cholesky(self.fixed_information + prior.precision)
        self._fixed_log_determinant = 2 * np.log(np.diag(root)).sum()
        self.fixed_root = np.linalg.inv(root).T
        self.fixed_covariance = self.fixed_root @ self.fixed_root.T

    def period_precision(self, areas: slice) -> np.ndarray:
        """(area, period, period): what the data say of an effect common to an area's strata."""
        out = -self.share[areas] @ transposed(self.weight[areas])
        diagonal = np.arange(out.shape[1])
        out[:, diagonal, diagonal] += self.weight[areas].sum(axis=2)
        return out

    def _own_block(self, precision: np.ndarray) -> np.ndarray:
        return np.eye(precision.shape[1]) + self.own_covariance @ precision

    def _eliminate_areas(self) -> None:
        n_areas, n_periods, _ = self.table.shape
        #: (area, period, period): what is left of a spatial effect once the own effects respond.
        self.kept = np.empty((n_areas, n_periods, n_periods))
        precision = np.empty(self.kept.shape)
        for areas in self.table.area_chunks():
            raise_if_stopped()
            direct = self.period_precision(areas)
            self.kept[areas] = np.linalg.inv(self._own_block(direct))
            precision[areas] = direct @ self.kept[areas]
        # The modes are independent under the prior and, in the average area, under the data.
        root = self.parts.spatial_root(self.sd)
        self.rotation = np.linalg.eigh(root.T @ precision.mean(axis=0) @ root)[1][:, ::-1].copy()
        #: (period, mode)
        self.modes = root @ self.rotation
        for areas in self.table.area_chunks():
            turned = self.modes.T @ precision[areas] @ self.modes
            precision[areas] = (turned + transposed(turned)) / 2
        self.mode_precision = precision
        self.factor = FieldFactor(self.table.neighbours, precision)

    def _weighted_design(self, areas: slice) -> np.ndarray:
        """The force of each covariate that the stratum effects leave."""
        design = self.table.design[areas]
        absorbed = np.einsum("its,itsp->isp", self.share[areas], design)
        return self.weight[areas][..., None] * (design - absorbed[:, None])

    def fixed_forces(self, areas: slice) -> np.ndarray:
        """(area, period, fixed effect): each fixed effect's force on the areas' period effects."""
        weight = self.weight[areas]
        count, n_periods, _ = weight.shape
        levels = -self.share[areas][:, :, None, :] * weight[:, None, :, :]
        levels[:, np.arange(n_periods), np.arange(n_periods)] += weight
        levels = levels.reshape(count, n_periods, -1)
        if self.table.n_fixed == self.table.n_levels:
            return levels
        return np.concatenate([levels, self._weighted_design(areas).sum(axis=2)], axis=2)

    def _information_given_periods(self) -> np.ndarray:
        """Of the fixed effects, with only the cell noise and the stratum effects eliminated."""
        table, n_levels = self.table, self.table.n_levels
        out = np.zeros((table.n_fixed, table.n_fixed))
        for stratum in range(table.shape[2]):
            weight, own = self.weight[:, :, stratum], slice(stratum, n_levels, table.shape[2])
            out[own, own] = np.diag(weight.sum(axis=0)) - self.share[:, :, stratum].T @ weight
        if table.n_fixed > n_levels:
            out[:, n_levels:] = table.collect(self._weighted_design(slice(None)))
            out[n_levels:] = out[:, n_levels:].T.copy()
        return out

    def _eliminate_fields(self) -> None:
        table, information = self.table, self._information_given_periods()
        carried = np.empty((*table.shape[:2], table.n_fixed))
        for areas in table.area_chunks():
            raise_if_stopped()
            forces = self.fixed_forces(areas)
            passed = transposed(self.kept[areas]) @ forces
            information -= flat(forces).T @ flat(self.own_covariance @ passed)
            carried[areas] = self.modes.T @ passed
        #: (area, mode, fixed effect): how the fields take up each fixed effect.
        self.carried = self.factor.solve(carried, out=carried)
        # Where the factor is approximate, this form errs only in the second order, and upward.
        for areas in table.area_chunks():
            raise_if_stopped()
            own = self.carried[areas]
            force = table.neighbours.times(self.carried, areas) + self.mode_precision[areas] @ own
            if not self.factor.exact:
                force -= 2 * self.factor.left_out(areas) @ own
            information -= flat(own).T @ flat(force)
        #: What the data say of the fixed effects, with all the others integrated out.
        self.fixed_information = (information + information.T) / 2

    def _local_effects(self, force: np.ndarray) -> np.ndarray:
        """The sum of the areas' own period and stratum effects that best explains a force."""
        by_stratum = force.sum(axis=1)
        by_period = force.sum(axis=2) - self.share @ by_stratum
        period = self.kept @ (self.own_covariance @ by_period)
        stratum = self.stratum_variance[..., None] * by_stratum - transposed(self.share) @ period
        return period[:, :, None] + stratum[:, None]

    def _shared_effects(self, effects: np.ndarray) -> np.ndarray:
        fields, fixed = self._split(effects)
        return self.table.expand(fixed) + (self.modes @ fields)[:, :, None]

    def _shared_force(self, force: np.ndarray) -> np.ndarray:
        """What the local effects leave of a force, gathered on the fields and fixed effects."""
        left = force - self.weight[..., None] * self._local_effects(force)
        return np.vstack([flat(self.modes.T @ left.sum(axis=2)), self.table.collect(left)])

    def _split(self, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        n_fixed = self.table.n_fixed
        return effects[:-n_fixed].reshape(*self.table.shape[:2], -1), effects[-n_fixed:]

    def _times(self, effects: np.ndarray) -> np.ndarray:
        fields, fixed = self._split(effects)
        prior = np.vstack([flat(self.table.neighbours.times(fields)), self.prior.precision @ fixed])
        return prior + self._shared_force(self.weight[..., None] * self._shared_effects(effects))

    def _precondition(self, force: np.ndarray) -> np.ndarray:
        on_fields, on_fixed = self._split(force)
        # The fields sum to zero, so a force common to all areas is idle. Removing it spares
        # the factor's nearly flat direction.
        on_fields = on_fields - on_fields.mean(axis=0)
        fixed = self.fixed_covariance @ (on_fixed - flat(self.carried).T @ flat(on_fields))
        return np.vstack([flat(self.factor.solve(on_fields)) - flat(self.carried) @ fixed, fixed])

    def _conjugate_gradients(self, force: np.ndarray, tolerance: float) -> tuple[np.ndarray, bool]:
        effects = self._precondition(force)
        if self.factor.exact:
            return effects, True
        force = force - self._times(effects)
        direction = self._precondition(force)
        error = np.einsum("ij,ij->j", force, direction)
        for _ in range(_MAX_ITERATIONS):
            if error.max() < tolerance**2:
                return effects, True
            raise_if_stopped()
            response = self._times(direction)
            length = error / np.maximum(np.einsum("ij,ij->j", direction, response), 1e-300)
            effects += length * direction
            force -= length * response
            step = self._precondition(force)
            previous, error = error, np.einsum("ij,ij->j", force, step)
            direction = step + error / np.maximum(previous, 1e-300) * direction
        return effects, False

    def solve(self, force: np.ndarray, prior_force: np.ndarray, tolerance: float) -> Solution:
        """``tolerance`` bounds the error of any sum of effects, in its posterior SDs."""
        shared_force = self._shared_force(force)
        shared_force[-self.table.n_fixed :] += prior_force[:, None]
        effects, converged = self._conjugate_gradients(shared_force, tolerance)
        smooth, weight = self._shared_effects(effects), self.weight[..., None]
        smooth += self._local_effects(force - weight * smooth)
        return Solution(*self._split(effects), smooth, force - weight * smooth, converged)

    def mean(self, site_force: np.ndarray) -> Solution:
        """The posterior mean, in one column."""
        force = self.table.on_grid(site_force * self.passed)[..., None]
        return self.solve(force, self.prior.force, 1e-4)

    def log_determinant(self) -> float:
        """Of the posterior precision over the prior's, but for a constant."""
        chunks = self.table.area_chunks()
        return float(
            np.log1p(self.sd.area_stratum**2 * self.weight.sum(axis=1)).sum()
            - np.log(self.passed).sum()
            - np.linalg.slogdet(self.kept)[1].sum()
            + self.factor.log_determinant(chunks)
            + self._fixed_log_determinant
        )
