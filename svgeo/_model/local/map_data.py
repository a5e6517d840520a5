"""One map's observations in the engine's order, and the conjugate model's formulas on them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from svgeo._engine.anchors import Targets
from svgeo._engine.fitter import Design, Smoother, SweepResult, run_sweep
from svgeo._engine.kdtree import build_tree, spatial_order
from svgeo._model.families import Family
from svgeo._model.local.constant_fit import ConstantFit, fit_constant
from svgeo._model.local.whitening import Whitening, whiten
from svgeo._model.observations import Geography, Observations, take_rows


@dataclass(frozen=True)
class MapData:
    """One row for each area: the ``m`` sampled ones in spatial order, then the non-sampled ones.

    As in the paper, ``p`` counts the coefficients and ``n`` is an area's size. ``Whitening``
    explains the parameter vector ``theta``.
    """

    observations: Observations
    geography: Geography
    scale: Whitening
    design: Design  # what the compiled engine reads
    order: np.ndarray  # the caller's row for each row here
    draw_rank: np.ndarray  # the place of each sampled row in a simulation, whatever the CRS

    family = property(lambda self: self.observations.family)
    n = property(lambda self: self.observations.n)
    response = property(lambda self: self.observations.response[: self.m])
    points = property(lambda self: self.geography.points)
    x = property(lambda self: self.scale.x)
    m = property(lambda self: len(self.draw_rank))
    p = property(lambda self: len(self.scale.to_user))

    @cached_property
    def constant(self) -> ConstantFit:
        return fit_constant(self)

    @cached_property
    def direct(self) -> np.ndarray:
        return self.padded(self.family.direct(self.response, self.n[: self.m]))

    @cached_property
    def informative(self) -> np.ndarray:
        return self.family.informative(self.response, self.n[: self.m])

    @cached_property
    def _log_constant(self) -> np.ndarray:
        return self.family.log_constant(self.response, self.n[: self.m])

    def with_response(self, response: np.ndarray) -> "MapData":
        """The same map with other responses in its sampled areas."""
        observations = replace(self.observations, response=self.padded(response))
        return replace(self, observations=observations)

    def sweep(self, smoother: Smoother, targets: Targets, **given: Any) -> SweepResult:
        """Run the engine's local fits; ``given`` are the further arguments of ``run_sweep``."""
        own = {"responses": self.response[None], "informative": self.informative[None]}
        return run_sweep(self.design, smoother, targets, points=self.points, **own | given)

    def padded(self, values: np.ndarray, fill: float = 0.0) -> np.ndarray:
        """Values of the sampled areas, along the last axis, extended over the non-sampled."""
        rest = np.full((*values.shape[:-1], len(self.n) - self.m), fill)
        return np.concatenate([values, rest], axis=-1)

    def eta(self, theta: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        """The linear predictor of these rows, under one theta or under one for each."""
        return np.einsum("...j,...j->...", self.x[rows], theta[..., :-1])

    def prior(self, theta: np.ndarray, rows: Any = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The prior mean and tau = 1 / nu of these rows."""
        mean = self.family.mean(self.eta(theta, rows))
        return mean, np.broadcast_to(self.scale.tau(theta[..., -1]), mean.shape)

    def estimate(self, theta: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        """The Bayes estimate of these rows: the weighted mean of direct estimate and prior mean."""
        return self.family.posterior_mean(self.direct[rows], self.n[rows], *self.prior(theta, rows))

    def log_density(self, theta: np.ndarray) -> np.ndarray:
        """The marginal log density of each sampled area, under its own row of theta."""
        eta, tau = self.eta(theta, slice(self.m)), self.scale.tau(theta[..., -1])
        return self.marginal_terms(eta, tau, 1)[0]

    def marginal_terms(self, eta: np.ndarray, tau: Any, rows: int) -> np.ndarray:
        """``Family.marginal_terms`` of the sampled areas, with the log density's constant."""
        terms = self.family.marginal_terms(self.response, self.n[: self.m], eta, tau, rows)
        terms[0] += self._log_constant
        return terms

    def simulate(self, theta: np.ndarray, seed: int, replicate: int) -> np.ndarray:
        """Responses from the model. Each replicate has its own random stream, wherever it runs."""
        rng = np.random.default_rng([seed, replicate])
        mean, tau = self.prior(theta[: self.m] if theta.ndim > 1 else theta, slice(self.m))
        by_rank = np.empty((3, self.m))
        by_rank[:, self.draw_rank] = self.n[: self.m], mean, tau
        return self.family.simulate(rng, *by_rank)[self.draw_rank]


def prepare_map(observations: Observations, geography: Geography) -> MapData:
    """Sort observations that have one row for each area, whiten their design, and index them."""
    family: Family = observations.family
    points, has_data = geography.points[observations.area], observations.n > 0
    sampled = observations.canonical_order(geography, np.flatnonzero(has_data))
    others = observations.canonical_order(geography, np.flatnonzero(~has_data))
    draw_rank, m = spatial_order(points[sampled]), len(sampled)
    others = others[spatial_order(points[others])] if len(others) else others
    order = np.r_[sampled[draw_rank], others]
    rows, places = take_rows(observations, order), geography.take(observations.area[order])
    places = replace(places, points=places.points - places.points[:m].min(axis=0))
    n = rows.n[:m]
    scale = whiten(rows.design, n, family.eta_unit(rows.response[:m], n))
    columns = np.column_stack([n, scale.x[:m]])
    design = Design(family.terms, build_tree(places.points[:m]), columns, scale.unit)
    return MapData(
        replace(rows, area=np.arange(len(order))), places, scale, design, order, draw_rank
    )
