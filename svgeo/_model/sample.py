"""Areas prepared for the engine, with the constant fit that every method starts from."""

from typing import Any

import numpy as np

from svgeo._engine.anchors import Targets, exact_targets
from svgeo._engine.fitter import Design, Smoother, Swept, run_sweep
from svgeo._engine.likelihood import MIN_DISPERSION
from svgeo._engine.neighbours import build_tree, spatial_order
from svgeo._engine.sweep import LOCAL
from svgeo._errors import InputError
from svgeo._model.data import Areas

# Newton stops when the squared step is below this. The last step then squares the error again.
FINAL_TOLERANCE = 1e-9
_MIN_PULL_ON_DISPERSION = 0.1


def canonical_order(areas: Areas, rows: np.ndarray) -> np.ndarray:
    """An order that depends on the data alone: not on row order, on units or on the CRS."""
    response = np.where(areas.n > 0, areas.response, 0)
    keys = [*areas.points.T, *areas.design.T[::-1], areas.n, response]
    return rows[np.lexsort([key[rows] for key in keys])]


class Sample:
    """Rows are the ``m`` sampled areas in spatial order, then the non-sampled ones.

    A parameter vector ``theta`` is the coefficients of the whitened design, then the dispersion
    t = log(1 + unit / nu).
    """

    def __init__(self, areas: Areas) -> None:
        self.family = family = areas.family
        self.terms = areas.terms
        sampled = canonical_order(areas, np.flatnonzero(areas.n > 0))
        others = canonical_order(areas, np.flatnonzero(~(areas.n > 0)))
        #: Row k is the ``draw_rank[k]``-th to be simulated, whatever the CRS.
        self.draw_rank = spatial_order(areas.points[sampled])
        self.m = m = len(sampled)
        others = others[spatial_order(areas.points[others])] if len(others) else others
        #: The caller's row for each row here.
        self.order = np.r_[sampled[self.draw_rank], others]
        self.added = np.zeros(len(self.order), bool)
        if areas.added is not None:
            self.added = areas.added[self.order]
        self.contiguity: Any = areas.contiguity
        if areas.contiguity is not None:
            self.contiguity = areas.contiguity[self.order][:, self.order]

        points = areas.points[self.order]
        self.points = points - points[:m].min(axis=0)
        self.response = areas.response[self.order[:m]]
        self.n = np.r_[areas.n[self.order[:m]], np.zeros(len(others))]
        self.unit = float(np.median(self.n[:m]))
        self.covariates = areas.design[self.order]
        self._whiten(self.covariates, family.eta_unit(self.response, self.n[:m]))
        columns = np.column_stack([self.n[:m], self.x[:m]])
        self.design = Design(family.terms, build_tree(self.points[:m]), columns, self.unit)
        self.set_response(self.response)

    def _whiten(self, design: np.ndarray, eta_unit: float) -> None:
        triangle = np.linalg.qr(design[: self.m], mode="r") / (np.sqrt(self.m) * eta_unit)
        triangle *= np.sign(np.diag(triangle))[:, None]
        self.p = len(triangle)
        #: The user's coefficients are ``to_user @ theta[:p]``.
        self.to_user = np.triu(np.linalg.inv(triangle))
        self.x = np.einsum("ij,jk->ik", design, self.to_user)

    def set_response(self, response: np.ndarray) -> None:
        self.response = response
        self.direct = self.padded(self.family.direct(response, self.n[: self.m]))
        self._log_constant = self.family.log_constant(response, self.n[: self.m])
        self.informative = self.family.informative(response, self.n[: self.m]).view(np.uint8)
        if not self.informative.any():
            raise InputError(
                f"Nothing can be fitted: {self.family.uninformative}. "
                "Pool more years or larger areas."
            )
        self.constant, information = self._fit_constant()
        #: The information of an average area, with which local fits are pulled to the constant.
        self.pull = np.zeros_like(information)
        self.pull[:-1, :-1] = positive_definite(information[:-1, :-1]) / self.m
        self.pull[-1, -1] = max(information[-1, -1] / self.m, _MIN_PULL_ON_DISPERSION)

    def _fit_constant(self) -> tuple[np.ndarray, np.ndarray]:
        family, n, x = self.family, self.n[: self.m], self.x[: self.m]
        rough = family.link(family.rough_mean(self.response, n))
        start = np.einsum("ij,i->j", x, rough) / np.einsum("ij,ij->j", x, x)
        swept = self.sweep(
            Smoother(),
            exact_targets(self.points[:1]),
            start=np.r_[start, 2.0],
            toward=np.r_[start, 2.0],
            pull=np.zeros((self.p + 1, self.p + 1)),
            tolerance=FINAL_TOLERANCE,
            min_pivot=1e-11,
            detailed=True,
        )
        theta, information = swept.parameters[0, 0], symmetric(swept.detail.information[0])
        if swept.status[0, 0] != LOCAL:
            raise self._no_maximum()
        return theta, information

    def _no_maximum(self) -> InputError:
        # The coefficients that run away are those that the informative areas leave free.
        seen = self.x[: self.m][self.informative > 0]
        free = self.to_user @ np.linalg.eigh(seen.T @ seen)[1][:, 0]
        spread = self.covariates[: self.m].std(axis=0)
        term = self.terms[int(np.argmax(np.abs(free) * spread))]
        return InputError(
            f"The likelihood has no maximum: the term {term!r} sets apart areas whose counts are "
            "all zero (or all at their trials), so its coefficient runs to infinity. "
            "Drop the term, or merge its category with another."
        )

    def sweep(self, smoother: Smoother, targets: Targets, **given: Any) -> Swept:
        if "responses" not in given:
            given |= {"responses": self.response[None], "informative": self.informative[None]}
        if "pull" not in given:
            given["pull"] = self.pull
        return run_sweep(self.design, smoother, targets, points=self.points, **given)

    def padded(self, values: np.ndarray, fill: float = 0.0) -> np.ndarray:
        """Values of the sampled areas, along the last axis, extended over the non-sampled."""
        rest = np.full((*values.shape[:-1], len(self.n) - self.m), fill)
        return np.concatenate([values, rest], axis=-1)

    def eta(self, theta: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        return np.einsum("...j,...j->...", self.x[rows], theta[..., :-1])

    def tau(self, dispersion: np.ndarray) -> np.ndarray:
        return np.where(dispersion > MIN_DISPERSION, np.expm1(dispersion) / self.unit, 0.0)

    def prior(self, theta: np.ndarray, rows: Any = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The prior mean and 1 / nu of these rows, under one theta or one for each."""
        mean = self.family.mean(self.eta(theta, rows))
        return mean, np.broadcast_to(self.tau(theta[..., -1]), mean.shape)

    def estimate(self, theta: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        return self.family.posterior_mean(self.direct[rows], self.n[rows], *self.prior(theta, rows))

    def log_density(self, theta: np.ndarray) -> np.ndarray:
        """Of each sampled area, under its own row of theta."""
        eta, tau = self.eta(theta, slice(self.m)), self.tau(theta[..., -1])
        return self.marginal_terms(eta, tau, 1)[0]

    def marginal_terms(self, eta: np.ndarray, tau: Any, rows: int) -> np.ndarray:
        """The family's terms for the sampled areas, with the log density's constant."""
        terms = self.family.marginal_terms(self.response, self.n[: self.m], eta, tau, rows)
        terms[0] += self._log_constant
        return terms

    def coefficients(self, theta: np.ndarray) -> np.ndarray:
        return np.einsum("jk,...k->...j", self.to_user, theta[..., :-1])

    def simulate(self, theta: np.ndarray, seed: int, replicate: int) -> np.ndarray:
        """A response from the model. Each replicate has its own stream, wherever it runs."""
        rng = np.random.default_rng([seed, replicate])
        mean, tau = self.prior(theta[: self.m] if theta.ndim > 1 else theta, slice(self.m))
        by_rank = np.empty((3, self.m))
        by_rank[:, self.draw_rank] = self.n[: self.m], mean, tau
        return self.family.simulate(rng, *by_rank)[self.draw_rank]


def symmetric(lower: np.ndarray) -> np.ndarray:
    return lower + np.tril(lower, -1).swapaxes(-1, -2)


def positive_definite(matrices: np.ndarray, power: int = 1) -> np.ndarray:
    """Observed information can have a negative eigenvalue; its size still sets the scale."""
    values, vectors = np.linalg.eigh(matrices)
    values = np.abs(values)
    values = np.maximum(values, 1e-14 * values.max(axis=-1, keepdims=True) + 1e-300)
    return np.einsum("...ik,...jk->...ij", vectors * values[..., None, :] ** power, vectors)
