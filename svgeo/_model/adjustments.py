"""Cross-fitted corrections to a prior mean, for what a linear term in each covariate misses."""

from typing import Any

import numpy as np

from svgeo._model.dispersion import fit_dispersions, variance_shapes, weights_from
from svgeo._model.sample import Sample

# The variance that one feature may explain, over that of the prior; and the prior on each, with
# no correction first.
_STRENGTHS = (0.03, 0.3)
_PRIOR = np.array([0.8, 0.1, 0.1])
_MAX_COVARIATES = 20  # with more, as from a large category, the features would be mostly noise


def _ranks(values: np.ndarray, m: int) -> np.ndarray:
    """From -1 to 1 among the sampled areas, so that no curve is extrapolated."""
    ordered = np.sort(values[:m])
    return (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")) / m - 1


def _corrected(sample: Sample, eta: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Leave-one-out ridge regressions of the working residuals, averaged by their scores."""
    family, m = sample.family, sample.m
    shapes = np.array(variance_shapes(sample, eta))
    fitted = fit_dispersions(sample, eta[None], shapes)
    shape = shapes[np.argmax(fitted.score)]
    mean = family.mean(eta[:m])
    slope = family.variance(mean)
    spread = family.prior_variance(mean, fitted.scale[np.argmax(fitted.score)] * shape[:m])
    weight = slope**2 / (slope / sample.n[:m] + spread)
    residual = (sample.direct[:m] - mean) / slope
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
        leverage = sample.padded(weight) * np.einsum("ik,ik->i", solved, features)
        change = np.einsum("ik,k->i", solved, moment) - leverage * sample.padded(residual)
        candidates.append(eta + change / (1 - leverage))
    scores = fit_dispersions(sample, np.array(candidates), shape[None]).score
    return np.einsum("c,ci->i", weights_from(sample, scores, _PRIOR), np.array(candidates))


def adjust_for_covariates(sample: Sample, eta: np.ndarray, neighbours: Any) -> np.ndarray:
    """First for the neighbours' covariates, then for curvature in the area's own."""
    varies = np.ptp(sample.covariates[: sample.m], axis=0) > 0
    if not 0 < varies.sum() <= _MAX_COVARIATES:
        return eta
    own = sample.covariates[:, varies]
    own = (own - own[: sample.m].mean(axis=0)) / own[: sample.m].std(axis=0)
    around = neighbours @ own[: sample.m] / neighbours.sum(axis=1)[:, None]
    eta = _corrected(sample, eta, around - own)
    ranks = np.column_stack([_ranks(column, sample.m) for column in own.T])
    return _corrected(sample, eta, np.column_stack([own, ranks, ranks**2, ranks**3]))
