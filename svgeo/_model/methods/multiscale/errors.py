"""The MSE and the variance behind the intervals, with the error of the coefficients."""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from svgeo._model.families import Family
from svgeo._model.local.map_data import MapData
from svgeo._model.methods.multiscale.scales import BroadScaleFit
from svgeo._model.methods.multiscale.spreads import MixedPosterior, mixed_posterior

_NODES, _WEIGHTS = hermegauss(9)
# A gamma or beta distribution that is more skewed than this has a shorter upper tail, not a longer.
_MAX_CV = 5.0
# These three were set by simulation. The estimates' penalty on nu makes intervals too wide on
# sparse counts, so they get a weaker one, and count most of the coefficients' error again.
_INTERVAL_PENALTY = 0.03
_ERROR_LEFT_TO_THE_SPREAD = 0.25
_AREAS_THAT_DOUBLE_THE_VARIANCE = 7  # as with Student's t, for a spread that is only estimated


def _largest_variance(family: Family, mean: np.ndarray) -> np.ndarray:
    low, high = family.bounds
    return (_MAX_CV * np.minimum(mean - low, high - mean)) ** 2


def _on_mean_scale(family: Family, mean: np.ndarray, link_variance: np.ndarray) -> np.ndarray:
    moved = family.mean(family.link(mean) + _NODES[:, None] * np.sqrt(link_variance))
    variance = np.einsum("k,ki->i", _WEIGHTS / _WEIGHTS.sum(), (moved - mean) ** 2)
    return np.minimum(variance, _largest_variance(family, mean))


def error_variances(
    data: MapData,
    fits: list[BroadScaleFit],
    mean: np.ndarray,
    link_variance: np.ndarray,
    posterior: MixedPosterior,
) -> tuple[np.ndarray, np.ndarray]:
    """Each area's MSE and interval variance, given the error of the link of its prior ``mean``."""
    typical = np.median(link_variance[: data.m])

    def with_error(found: MixedPosterior, counted: float, widening: float = 1.0) -> np.ndarray:
        error = _on_mean_scale(data.family, mean, np.maximum(link_variance - counted, 0))
        return widening * found.variance + error / (1 + data.n * found.tau) ** 2

    # The spread is fitted about cross-fitted means, so it holds a typical area's error already.
    mse = with_error(posterior, typical)
    interval = with_error(
        mixed_posterior(data, mean, fits, _INTERVAL_PENALTY),
        _ERROR_LEFT_TO_THE_SPREAD * typical,
        1 + _AREAS_THAT_DOUBLE_THE_VARIANCE / data.m,
    )
    return mse, np.minimum(interval, _largest_variance(data.family, posterior.mean))
