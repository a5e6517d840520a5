"""Parameter error of local fits: standard errors, and the variance behind the intervals."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from svgeo._engine.anchors import Targets
from svgeo._engine.fitter import SweepResult
from svgeo._engine.likelihood import MIN_DISPERSION
from svgeo._model.local.intervals import extrapolation_variance, widened, with_margin
from svgeo._model.local.map_data import MapData
from svgeo._model.matrices import positive_definite, symmetric
from svgeo._model.mixture import Mixture

_ROOT = 1 / 3  # The prior is flat in this power of the dispersion t.
_HALF_A_STEP_BACK = np.array([15, -10, 3]) / 8  # It extends a parabola through three nodes.


class Uncertainty(NamedTuple):
    """One row for each area."""

    se: np.ndarray  # of the user's coefficients
    eta_variance: np.ndarray
    leverage: np.ndarray
    total_weight: np.ndarray
    radius: np.ndarray  # the bandwidth as a distance
    squared_error: np.ndarray  # the estimate's posterior squared error, under a flat prior for t
    posterior_variance: np.ndarray  # the variance behind the interval
    posterior_risk: np.ndarray  # the posterior mean of R_1
    risk_doubt: np.ndarray  # the squared coefficient of variation of R_1 in that posterior


def _without_dispersion(matrices: np.ndarray, where: np.ndarray) -> np.ndarray:
    matrices[where, -1, :] = matrices[where, :, -1] = 0.0
    matrices[where, -1, -1] = matrices[where, 0, 0]
    return matrices


def _quadratic_form(x: np.ndarray, matrices: np.ndarray, target: np.ndarray) -> np.ndarray:
    # Row by row: a matrix for each area would not fit in memory with many terms.
    rows = (np.einsum("ik,ik->i", matrices[target, j], x) * x[:, j] for j in range(x.shape[1]))
    return sum(rows, np.zeros(len(x)))


def describe(data: MapData, targets: Targets, result: SweepResult) -> Uncertainty:
    """Turn the information matrices of a detailed sweep into each member's uncertainty.

    docs/method.md, under "MSE and intervals", gives the variance behind the intervals.
    """
    family, detail, rows = data.family, result.detail, targets.members
    theta = result.parameters[0]
    target = np.repeat(np.arange(len(targets.sizes)), targets.sizes)
    x, n = data.x[rows], data.n[rows]

    # The sandwich of a weighted likelihood. The dispersion counts as known where it is on the
    # boundary, or so poorly determined that its curvature is no guide.
    information, variability = symmetric(detail.information), symmetric(detail.variability)
    known = np.minimum.reduceat(theta[:, -1], targets.first[:-1]) <= MIN_DISPERSION
    known |= np.linalg.eigvalsh(variability)[:, 0] <= 0
    inverse = positive_definite(_without_dispersion(information, known), -1)
    middle = positive_definite(_without_dispersion(variability, known))
    covariance = (inverse @ middle @ inverse)[:, :-1, :-1]
    variances = np.einsum("ij,tjk,ik->ti", data.scale.to_user, covariance, data.scale.to_user)
    eta_variance = np.abs(_quadratic_form(x, covariance, target))

    mean, tau = data.prior(theta, rows)
    own_information = family.variance(mean) ** 2 * n
    own_information /= family.variance(mean) + family.prior_variance(mean, tau) * np.maximum(
        n + family.variance_coefficients[2], 0
    )
    leverage = own_information * _quadratic_form(x, inverse[:, :-1, :-1], target)

    return Uncertainty(
        np.sqrt(np.abs(variances))[target],
        eta_variance,
        np.minimum(leverage, 1.0),
        detail.weights[target, 0],
        detail.weights[target, 2],
        *_over_dispersion(data, targets, result, eta_variance),
    )


def _over_dispersion(
    data: MapData, targets: Targets, result: SweepResult, eta_variance: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The last four fields of ``Uncertainty``, which are averages over the dispersion t."""
    family, rows, theta = data.family, targets.members, result.parameters[0]
    n, mean, estimate = data.n[rows], data.prior(theta, rows)[0], data.estimate(theta, rows)
    typical = family.mean(np.einsum("ij,j->i", theta[:, :-1], data.scale.middle))
    error, flat_error, risk, between = (Mixture() for _ in range(4))
    for dispersion, flat_weight, weight in _dispersion_nodes(targets, result):
        tau = data.scale.tau(dispersion)
        centre, spread = data.update(mean, tau, rows)
        # The error of the coefficients grows with the marginal variance, which is e^t times
        # that of sampling alone in an area of typical size.
        mean_error = family.variance(mean) ** 2 * eta_variance * np.exp(dispersion - theta[:, -1])
        squared_error = spread + mean_error / (1 + n * tau) ** 2 + (centre - estimate) ** 2
        error.add(weight, squared_error)
        flat_error.add(flat_weight, squared_error)
        risk.add(weight, family.bayes_risk(n, mean, tau))
        between.add(weight, family.prior_variance(typical, tau) / family.variance(typical) ** 2)
    doubt = risk.variance / np.maximum(risk.mean**2, 1e-300)
    total, squares = np.repeat(result.detail.weights[:, :2], targets.sizes, axis=0).T
    wanted = with_margin(error.mean, doubt, total**2 / np.maximum(squares * data.m, 1e-300))
    wanted += extrapolation_variance(data, estimate, between.mean, rows)
    return flat_error.mean, widened(family, estimate, error.mean, wanted), risk.mean, doubt


def _dispersion_nodes(targets: Targets, result: SweepResult) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield each member's t at a node, and the node's weight under a flat prior and under ours.

    The engine's nodes are the middles of equal steps. Our prior has a pole at zero, so the lower
    end of the range is added as a node, and the prior is integrated exactly against a likelihood
    that is linear between nodes.
    """
    nodes, log_likelihood = result.detail.nodes, result.detail.log_posterior
    target = np.repeat(np.arange(len(nodes)), targets.sizes)
    lowest = np.maximum(1.5 * nodes[:, 0] - 0.5 * nodes[:, 1], MIN_DISPERSION)
    at_lowest = np.einsum("tk,k->t", log_likelihood[:, :3], _HALF_A_STEP_BACK)
    flat = softmax(np.column_stack([np.full(len(nodes), -np.inf), log_likelihood]), axis=1)
    nodes = np.column_stack([lowest, nodes])
    mass, moment = (np.diff(nodes**power) / power for power in (_ROOT, _ROOT + 1))
    upper = (moment - nodes[:, :-1] * mass) / np.diff(nodes)
    prior = np.pad(upper, ((0, 0), (1, 0))) + np.pad(mass - upper, ((0, 0), (0, 1)))
    log_weights = np.column_stack([at_lowest, log_likelihood]) + np.log(prior)

    # A member of an anchor has its own t. This tilt would move a normal posterior just that far.
    own = result.parameters[0, :, -1]
    gap = own - (np.add.reduceat(own, targets.first[:-1]) / targets.sizes)[target]
    centred = nodes - (flat * nodes).sum(axis=1, keepdims=True)
    spread = np.maximum((flat * centred**2).sum(axis=1), (nodes[:, 2] - nodes[:, 1]) ** 2)
    tilt = (centred / spread[:, None])[target] * gap[:, None]
    weights = softmax(log_weights[target] + tilt, axis=1)
    for k in range(nodes.shape[1]):
        yield nodes[target, k], flat[target, k], weights[:, k]
