"""Fay-Herriot: y ~ N(mu, 1 / n), mu ~ N(m, 1 / nu)."""

from typing import Any

import numpy as np
from scipy import special

from svgeo._engine.compiling import TILE
from svgeo._engine.likelihood import read_area, write_area
from svgeo._engine.special import log
from svgeo._model.families.base import TO_MISSING, Array, Family, Reported


def gaussian_terms(tile: Any, out: Any) -> None:
    for k in range(TILE):
        y, n, eta, tau = read_area(tile, out, k)
        shrinkage = 1.0 / (1.0 + n * tau)
        own = n * tau * shrinkage
        pull = (y - eta) * n * shrinkage
        square = (y - eta) * pull
        write_area(
            out,
            k,
            0.5 * (log(shrinkage) - square),
            (pull, 0.5 * own * (square - 1.0)),
            (-n * shrinkage, -own * pull, 0.5 * own * (shrinkage * (square - 1.0) - own * square)),
        )


def _is_zero_error(response: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Standard errors that are zero but for rounding, as survey software gives for one cluster."""
    scale = np.nanquantile(np.r_[error[~np.isnan(response)], 0.0], 0.95)
    size = np.where(np.abs(response) > 1e-6 * scale, np.abs(response), scale)
    return ~(error > 0) | (error < 1e-7 * np.minimum(size, 10 * scale))


class Gaussian(Family):
    name = "gaussian"
    aliases = ("fay-herriot",)
    likelihood_name, model_name, size_name = "Gaussian", "Fay-Herriot", "1 / sampling variance"
    terms = staticmethod(gaussian_terms)
    variance_coefficients = (1.0, 0.0, 0.0)
    bounds = (-np.inf, np.inf)
    size_arguments = ("variance", "se", "moe")
    counts = False

    def precision(self, size: Array, argument: str, moe_level: float) -> Array:
        error = size / special.ndtri(0.5 + moe_level / 2) if argument == "moe" else size
        variance = error if argument == "variance" else error**2
        return 1 / np.where((size > 0) & (variance > 1e-300), variance, np.nan)

    def check(self, given: Reported, n: np.ndarray) -> np.ndarray:
        observed = ~np.isnan(given.response)
        given.refuse(
            observed & _is_zero_error(given.response, np.where(n > 0, n, np.inf) ** -0.5),
            f"The sampling variance, standard error or margin in {given.size_label} is not "
            "positive, or is zero but for rounding,",
            "A survey gives that where an area has one cluster, or a share of 0 or 1; it does not "
            "make the value exact. Use a smoothed variance there. You can also "
            f"{TO_MISSING}, but dropping shares of zero makes all the estimates too high.",
        )
        return observed

    def mean(self, eta: Array) -> Array:
        return eta

    def link(self, mean: Array) -> Array:
        return mean

    def log_constant(self, response: Array, n: Array) -> Array:
        return 0.5 * np.log(n / (2 * np.pi))

    def eta_unit(self, response: Array, n: Array) -> float:
        return float(np.sqrt(np.var(response) + np.median(1 / n)))

    def rough_mean(self, response: Array, n: Array) -> Array:
        return response

    def direct(self, response: Array, n: Array) -> Array:
        return response

    def draw_means(self, rng: np.random.Generator, mean: Array, tau: Array) -> Array:
        return rng.normal(mean, np.sqrt(tau))

    def draw_response(self, rng: np.random.Generator, truth: Array, n: Array) -> Array:
        return rng.normal(truth, 1 / np.sqrt(n))

    def thin(
        self, rng: np.random.Generator, response: Array, n: Array, share: float
    ) -> tuple[Array, Array, Array, Array]:
        noise = rng.normal(0, np.sqrt(share * (1 - share) / n))
        return response + noise / share, share * n, response - noise / (1 - share), (1 - share) * n

    def quantile(self, probability: float, mean: Array, variance: Array) -> Array:
        return mean + special.ndtri(probability) * np.sqrt(variance)

    def survival(self, value: Array, mean: Array, variance: Array) -> Array:
        return special.ndtr((mean - value) / np.sqrt(variance))

    def residual(self, response: Array, n: Array, mean: Array, tau: Array) -> Array:
        return (response - mean) / np.sqrt(tau + 1 / n)


class LogNormal(Gaussian):
    """The distribution of a positive quantity whose log is normal, by its own mean and variance."""

    bounds = (0.0, np.inf)

    def quantile(self, probability: float, mean: Array, variance: Array) -> Array:
        return np.exp(super().quantile(probability, *_log_moments(mean, variance)))

    def survival(self, value: Array, mean: Array, variance: Array) -> Array:
        return super().survival(np.log(np.maximum(value, 1e-300)), *_log_moments(mean, variance))


def _log_moments(mean: Array, variance: Array) -> tuple[Array, Array]:
    log_variance = np.log1p(variance / mean**2)
    return np.log(mean) - log_variance / 2, log_variance
