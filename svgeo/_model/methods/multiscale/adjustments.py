"""Cross-fitted corrections to a prior mean, for what a linear term in each covariate misses."""

from typing import Any

import numpy as np

from svgeo._model.local.map_data import MapData
from svgeo._model.methods.multiscale.dispersion import (
    fit_dispersions,
    variance_shapes,
    weights_from,
)

# The variance that one feature may explain, over that of the prior; and the prior on each, with
# no correction first.
_STRENGTHS = (0.03, 0.3)
_PRIOR = np.array([0.8, 0.1, 0.1])
_MAX_COVARIATES = 20  # with more, as from a large category, the features would be mostly noise


def _ranks(values: np.ndarray, m: int) -> np.ndarray:
    """From -1 to 1 among the sampled areas, so that no curve is extrapolated."""
    ordered = np.sort(values[:m])
    return (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")) / m - 1


def _corrected(data: MapData, eta: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Leave-one-out ridge regressions of the working residuals, averaged by their scores."""
    family, m = data.family, data.m
    shapes = np.array(variance_shapes(data, eta))
    fitted = fit_dispersions(data, eta[None], shapes)
    shape = shapes[np.argmax(fitted.score)]
    mean = family.mean(eta[:m])
    slope = family.variance(mean)
    tau = fitted.scale[np.argmax(fitted.score)] * shape[:m]
    spread = family.prior_variance(mean, tau)
    weight = slope**2 / (slope / data.n[:m] + spread)
    residual = (data.expected_direct(mean, tau, slice(m))[0] - mean) / slope
    link_variance = np.average(spread / slope**2, weights=weight)

    features = features - np.average(features[:m], axis=0, weights=weight)
    deviation = np.sqrt(np.average(features[:m] ** 2, axis=0, weights=weight))
    features = features[:, deviation > 1e-6] / deviation[deviation > 1e-6]
    gram = np.einsum("ij,ik->jk", features[:m] * weight[:, None], features[:m])
    moment = np.einsum("ij,i->j", features[:m], weight * residual)
    candidates = [eta]
    for strength in _STRENGTHS:
        inverse = np.linalg.inv(gram + np.eye(len(gram)) / (strength * link_variance))
        solved = np.einsum("ij,jk->ik", features, inverse)
        leverage = data.padded(weight) * np.einsum("ik,ik->i", solved, features)
        change = np.einsum("ik,k->i", solved, moment) - leverage * data.padded(residual)
        candidates.append(eta + change / (1 - leverage))
    scores = fit_dispersions(data, np.array(candidates), shape[None]).score
    return np.einsum("c,ci->i", weights_from(data, scores, _PRIOR), np.array(candidates))


def adjust_for_covariates(data: MapData, eta: np.ndarray, neighbours: Any) -> np.ndarray:
    """Correct ``eta`` for the neighbours' covariates, then for curvature in the area's own."""
    varies = np.ptp(data.observations.design[: data.m], axis=0) > 0
    if not 0 < varies.sum() <= _MAX_COVARIATES:
        return eta
    own = data.observations.design[:, varies]
    own = (own - own[: data.m].mean(axis=0)) / own[: data.m].std(axis=0)
    around = neighbours @ own[: data.m] / neighbours.sum(axis=1)[:, None]
    eta = _corrected(data, eta, around - own)
    ranks = np.column_stack([_ranks(column, data.m) for column in own.T])
    return _corrected(data, eta, np.column_stack([own, ranks, ranks**2, ranks**3]))
