"""The BYM model at fixed variances, by sparse Laplace approximation.

eta = x'beta + u + v, where u is an intrinsic CAR field and v is independent noise. The field's
flat level stands in for the intercept, and v is integrated out area by area.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import sparse
from scipy.special import expit, logsumexp

from svgeo._engine.cholesky import SparsePattern
from svgeo._engine.runner import raise_if_stopped
from svgeo._model.graph import connect, join_isolated
from svgeo._model.local.map_data import MapData

_NODES, _WEIGHTS = hermegauss(21)
_MAX_ITERATIONS = 200


class Mode(NamedTuple):
    log_marginal: float
    eta: np.ndarray
    converged: bool


class Marginals(NamedTuple):
    """First and second moments; the arrays but ``beta`` have one row for each area."""

    mean: np.ndarray
    variance: np.ndarray
    prior_mean: np.ndarray  # given all the other areas
    prior_variance: np.ndarray
    log_density: np.ndarray  # of each sampled area, given all the others
    beta: np.ndarray
    beta_variance: np.ndarray
    effective_parameters: float


class _System(NamedTuple):
    """The Gaussian approximation, with the coefficients eliminated last."""

    factor: np.ndarray
    weight: np.ndarray  # of each sampled area on x'beta + u
    carried: np.ndarray  # (coefficient, node): how the field takes up each covariate
    schur: np.ndarray


class Bym:
    def __init__(self, data: MapData) -> None:
        self.data = data
        self.scale = data.scale.eta_unit
        nodes, added = (
            np.flatnonzero(~data.observations.added),
            np.flatnonzero(data.observations.added),
        )
        self._size = size = len(nodes)
        adjacency, joined = connect(data.geography.contiguity[nodes][:, nodes], data.points[nodes])
        self.degree, self.joined = np.zeros(len(data.n)), np.zeros(len(data.n), bool)
        self.degree[nodes] = adjacency.sum(axis=1)
        self.joined[nodes] = joined & (data.geography.contiguity[nodes][:, nodes].nnz > 0)
        self._structure = sparse.diags_array(self.degree[nodes]) - adjacency

        # An added area takes the mean field of its neighbours, and is no node itself.
        order = np.r_[nodes, added]
        touching = join_isolated(
            data.geography.contiguity[order][:, nodes], data.points[order], size
        )[0]
        touching = touching[size:]
        self.degree[added] = touching.sum(axis=1)
        averaging = (
            sparse.diags_array(1 / self.degree[added]) @ touching if len(added) else touching
        )
        self._reading = sparse.csr_array(sparse.vstack([sparse.eye_array(size), averaging]))
        self._reading = self._reading[np.argsort(order)]
        self._pattern = SparsePattern(self._structure, self._reading.T @ self._reading)
        self._variance_reader = self._pattern.variance_reader(self._reading)
        self._typical_variance = self._field_variance(nodes)
        # Without an intercept the field must sum to zero. The constraint's Lagrange multiplier is
        # then eliminated like one more coefficient, whose covariate is zero.
        self._centred = data.observations.terms[0] != "intercept"
        columns = (
            np.column_stack([data.x, np.zeros(len(data.n))]) if self._centred else data.x[:, 1:]
        )
        self._x = np.ascontiguousarray(columns.T)

    def _field_variance(self, nodes: np.ndarray) -> float:
        """The geometric mean variance of the centred field, which makes its scale comparable."""
        factor = self._pattern.factorise(1.0, np.r_[1.0, np.zeros(self._size - 1)])
        with_mean = self._pattern.solve(factor, np.full((1, self._size), 1 / self._size))[0]
        variance = (self._variance_reader @ self._pattern.inverse(factor))[nodes]
        return float(np.exp(np.log(variance - 2 * with_mean + with_mean.mean()).mean()))

    def variances(self, hyper: np.ndarray) -> tuple[float, float]:
        """The conditional variance of u, and the variance of v.

        ``hyper`` holds the log of their total standard deviation and the logit of u's share.
        """
        total = (self.scale * np.exp(hyper[0])) ** 2
        return total * expit(hyper[1]) / self._typical_variance, total * expit(-hyper[1])

    def hyper_for(self, spatial: float, noise: float) -> np.ndarray:
        """The inverse of ``variances``."""
        field = spatial * self._typical_variance
        return np.log([np.sqrt(field + noise) / self.scale, field / noise])

    def noise_error(self, noise: float, eta: np.ndarray) -> float:
        """The standard error that the variance of v would have if the field were known."""
        precision = self._linearised(eta)[0]
        return float(np.sqrt(2 / ((precision / (1 + precision * noise)) ** 2).sum()))

    def _on_nodes(self, values: np.ndarray) -> np.ndarray:
        out = np.zeros((*values.shape[:-1], self._size))
        out[..., : self.data.m] = values
        return out

    def _system(self, weight: np.ndarray, spatial: float) -> _System:
        m = self.data.m
        factor = self._pattern.factorise(1 / spatial, self._on_nodes(weight))
        weighted = self._x[:, :m] * weight
        forces = self._on_nodes(weighted)
        if self._centred:
            forces[-1] = 1 / self._size
        carried = self._pattern.solve(factor, forces)
        schur = np.einsum("im,jm->ij", weighted, self._x[:, :m] - carried[:, :m])
        if self._centred:
            schur[-1] = -carried.mean(axis=1)
        return _System(factor, weight, carried, schur)

    def _solve(self, system: _System, force: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        m = self.data.m
        left = np.einsum("jm,m->j", self._x[:, :m] - system.carried[:, :m], force)
        beta = np.linalg.solve(system.schur, left)
        field = self._pattern.solve(system.factor, self._on_nodes(force[None]))[0]
        return field - np.einsum("j,jm->m", beta, system.carried), beta

    def _linearised(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each area's likelihood as a Gaussian in eta: its precision, and precision times mean."""
        data, m = self.data, self.data.m
        mean = data.family.mean(eta)
        precision = data.n[:m] * data.family.variance(mean)
        direct, unknown = data.expected_direct(mean, 0.0, slice(m))
        # A hidden count has less information, by its variance within its range.
        precision = np.maximum(precision - data.n[:m] ** 2 * unknown, 1e-6 * precision)
        return precision, precision * eta + data.n[:m] * (direct - mean)

    def _log_likelihood(self, eta: np.ndarray) -> np.ndarray:
        return self.data.marginal_terms(eta, 0.0, 1)[0]

    def _penalty(self, beta: np.ndarray) -> float:
        """The deviance of the coefficients' prior, which is flat here."""
        return 0.0

    def mode(self, hyper: np.ndarray, eta: np.ndarray) -> Mode:
        """Find the most probable linear predictor by Newton's method, starting from ``eta``.

        The result also has the Laplace approximation to the marginal likelihood of ``hyper``.
        """
        spatial, noise = self.variances(hyper)
        m, limit = self.data.m, (2 * self.scale if self.data.family.counts else np.inf)
        for _ in range(_MAX_ITERATIONS):
            raise_if_stopped()
            precision, force = self._linearised(eta)
            shrinkage = 1 / (1 + precision * noise)
            system = self._system(precision * shrinkage, spatial)
            field, beta = self._solve(system, force * shrinkage)
            smooth = field[:m] + np.einsum("j,jm->m", beta, self._x[:, :m])
            step = (smooth + noise * force) * shrinkage - eta
            eta = eta + np.clip(step, -limit, limit)
            converged = np.abs(step).max() < 1e-6 * self.scale or not self.data.family.counts
            if converged:
                break
        field = field - field.mean()
        deviance = (
            ((eta - smooth) ** 2).sum() / noise
            + (field * (self._structure @ field)).sum() / spatial
            + (self._size - 1) * np.log(spatial)
            - np.log(shrinkage).sum()
            + self._pattern.log_determinant(system.factor)
            + np.linalg.slogdet(system.schur)[1]
            + self._penalty(beta)
        )
        return Mode(float(self._log_likelihood(eta).sum() - 0.5 * deviance), eta, bool(converged))

    def marginals(self, hyper: np.ndarray, eta: np.ndarray) -> Marginals:
        """The posterior moments of each area, given the variances and the mode ``eta``.

        An area's posterior is its exact likelihood times the Gaussian that the other areas give
        it. It is integrated by Gauss-Hermite quadrature.
        """
        data, m = self.data, self.data.m
        spatial, noise = self.variances(hyper)
        precision, force = self._linearised(eta)
        shrinkage = 1 / (1 + precision * noise)
        system = self._system(precision * shrinkage, spatial)
        covariance = np.linalg.inv(system.schur)
        unexplained = self._x - (self._reading @ system.carried.T).T
        smooth_variance = self._variance_reader @ self._pattern.inverse(system.factor)
        smooth_variance += np.einsum("im,ij,jm->m", unexplained, covariance, unexplained)
        kept = np.maximum(1 - data.padded(system.weight) * smooth_variance, 1e-10)
        others_variance = (
            smooth_variance / kept + noise + data.observations.added * spatial / self.degree
        )
        # Nothing else is known of an area that alone determines a coefficient: cap its prior.
        flat = others_variance > (5 * self.scale) ** 2
        own_variance = 1 / (1 / others_variance[:m] + precision)
        grid = eta + np.sqrt(own_variance) * _NODES[:, None]
        log_weights = (np.log(_WEIGHTS) + 0.5 * _NODES**2)[:, None] + self._log_likelihood(grid)

        # The second round moves the approximation from the modes to the means.
        for _ in range(2):
            field, beta = self._solve(system, force * shrinkage)
            smooth = self._reading @ field + np.einsum("j,jm->m", beta, self._x)
            others = (smooth - data.padded(force * shrinkage) * smooth_variance) / kept
            tilted = log_weights - 0.5 * (grid - others[:m]) ** 2 / others_variance[:m]
            log_total = logsumexp(tilted, axis=0)
            posterior = np.exp(tilted - log_total)
            force = (posterior * grid).sum(axis=0) / own_variance - others[:m] / others_variance[:m]
        prior_grid = np.where(flat, smooth, others) + _NODES[:, None] * np.sqrt(
            np.minimum(others_variance, (5 * self.scale) ** 2)
        )
        prior = _moments(data.family.mean(prior_grid), _WEIGHTS[:, None] / _WEIGHTS.sum())
        own = _moments(data.family.mean(grid), posterior)
        return Marginals(
            np.r_[own[0], prior[0][m:]],
            np.r_[own[1], prior[1][m:]],
            *prior,
            log_total + 0.5 * np.log(own_variance / (2 * np.pi * others_variance[:m])),
            *self._coefficients(system, field, beta, covariance),
            float((precision * own_variance).sum()),
        )

    def error_sampler(self, hyper: np.ndarray, eta: np.ndarray) -> Callable[..., np.ndarray]:
        """A function that draws the errors of the fitted linear predictor, over their SDs.

        It fits the Gaussian approximation to random data under a randomly moved prior, which
        gives the posterior's own covariance. It takes a generator and two arrays of (draw, area)
        that move the prior: the sums over each area's links of standard normal differences, and
        standard normal noise. No area may be an added one.
        """
        spatial, noise = self.variances(hyper)
        precision = self.data.padded(self._linearised(eta)[0])
        shrinkage = 1 / (1 + precision * noise)
        system = self._system((precision * shrinkage)[: self.data.m], spatial)
        covariance, carried = np.linalg.inv(system.schur), system.carried
        smooth_variance = self._variance_reader @ self._pattern.inverse(system.factor)
        smooth_variance += np.einsum(
            "im,ij,jm->m", self._x - carried, covariance, self._x - carried
        )
        scale = shrinkage / np.sqrt(shrinkage * (shrinkage * smooth_variance + noise))

        def draw(rng: np.random.Generator, field: np.ndarray, own: np.ndarray) -> np.ndarray:
            of_data, own = np.sqrt(precision) * rng.standard_normal(own.shape), np.sqrt(noise) * own
            force = shrinkage * (of_data - precision * own)
            on_field = force + field / np.sqrt(spatial)
            beta = (force @ self._x.T - on_field @ carried.T) @ covariance
            smooth = self._pattern.solve(system.factor, on_field) + beta @ (self._x - carried)
            return (smooth + own + noise * of_data) * scale

        return draw

    def _coefficients(
        self, system: _System, field: np.ndarray, beta: np.ndarray, covariance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The user's coefficients and their variances. The intercept is the field's mean."""
        to_user = self.data.scale.to_user
        if self._centred:
            return to_user @ beta[:-1], np.diag(to_user @ covariance[:-1, :-1] @ to_user.T)
        per_level = to_user[:, 0] / self.data.x[0, 0]
        averaging = np.full((1, self._size), 1 / self._size)
        level_variance = self._pattern.solve(system.factor, averaging).mean()
        by_beta = to_user[:, 1:] - np.outer(per_level, system.carried.mean(axis=1))
        return (
            per_level * field.mean() + to_user[:, 1:] @ beta,
            per_level**2 * level_variance + np.einsum("ij,jk,ik->i", by_beta, covariance, by_beta),
        )


def _moments(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = (weights * values).sum(axis=0)
    return mean, (weights * (values - mean) ** 2).sum(axis=0)
