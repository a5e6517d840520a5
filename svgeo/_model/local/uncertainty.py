"""Parameter error of local fits: standard errors, and the variance behind the intervals."""

from typing import NamedTuple

import numpy as np

from svgeo._engine.anchors import Targets
from svgeo._engine.fitter import SweepResult
from svgeo._engine.likelihood import MIN_DISPERSION
from svgeo._model.local.map_data import MapData
from svgeo._model.matrices import positive_definite, symmetric


class Uncertainty(NamedTuple):
    """One row for each area."""

    se: np.ndarray  # of the user's coefficients
    eta_variance: np.ndarray
    posterior_variance: np.ndarray
    leverage: np.ndarray
    total_weight: np.ndarray
    radius: np.ndarray  # the bandwidth as a distance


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

    # Average the squared error of the estimate over the posterior of the dispersion.
    posterior = np.exp(detail.log_posterior - detail.log_posterior.max(axis=1, keepdims=True))
    posterior /= posterior.sum(axis=1, keepdims=True)
    estimate = data.estimate(theta, rows)
    variance = np.zeros(len(rows))
    for nodes, weights in zip(detail.nodes.T, posterior.T, strict=True):
        dispersion = nodes[target]
        tau = data.scale.tau(dispersion)
        centre, spread = data.update(mean, tau, rows)
        # The error of the coefficients grows with the marginal variance, which is e^t times
        # that of sampling alone in an area of typical size.
        mean_error = family.variance(mean) ** 2 * eta_variance * np.exp(dispersion - theta[:, -1])
        variance += weights[target] * (
            spread + (centre - estimate) ** 2 + mean_error / (1 + n * tau) ** 2
        )
    return Uncertainty(
        np.sqrt(np.abs(variances))[target],
        eta_variance,
        variance,
        np.minimum(leverage, 1.0),
        detail.weights[target, 0],
        detail.weights[target, 2],
    )
