"""The MSE and the variance behind the intervals, with the error of the coefficients."""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from svgeo._model.families import Family
from svgeo._model.local.intervals import extrapolation_variance, largest_variance, widened
from svgeo._model.local.map_data import MapData
from svgeo._model.methods.multiscale.scales import BroadScaleFit
from svgeo._model.methods.multiscale.spreads import MixedPosterior, mixed_posterior

_NODES, _WEIGHTS = hermegauss(9)
# These three were set by simulation. The estimates' penalty on nu makes intervals too wide on
# sparse counts, so they get a weaker one, and count most of the coefficients' error again.
_INTERVAL_PENALTY = 0.03
_ERROR_LEFT_TO_THE_SPREAD = 0.25
_AREAS_THAT_DOUBLE_THE_VARIANCE = 7  # as with Student's t, for a spread that is only estimated


def _on_mean_scale(family: Family, mean: np.ndarray, link_variance: np.ndarray) -> np.ndarray:
    moved = family.mean(family.link(mean) + _NODES[:, None] * np.sqrt(link_variance))
    variance = np.einsum("k,ki->i", _WEIGHTS / _WEIGHTS.sum(), (moved - mean) ** 2)
    return np.minimum(variance, largest_variance(family, mean))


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
    loose = mixed_posterior(data, mean, fits, _INTERVAL_PENALTY)
    wanted = with_error(
        loose, _ERROR_LEFT_TO_THE_SPREAD * typical, 1 + _AREAS_THAT_DOUBLE_THE_VARIANCE / data.m
    )
    family = data.family
    between = family.prior_variance(mean, loose.prior_tau) / (family.variance(mean) ** 2 + 1e-300)
    wanted += extrapolation_variance(data, posterior.mean, np.median(between[: data.m]))
    return mse, widened(family, posterior.mean, loose.variance, wanted)
