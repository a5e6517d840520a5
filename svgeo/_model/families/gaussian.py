"""Fay-Herriot: y ~ N(mu, 1 / n), mu ~ N(m, 1 / nu)."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from svgeo._engine.compiling import TILE
from svgeo._engine.likelihood import read_area, write_area
from svgeo._engine.special import log
from svgeo._model.families import surveys
from svgeo._model.families.base import Array, Family, Measured, Reported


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


class Gaussian(Family):
    name = "gaussian"
    aliases = ("fay-herriot",)
    likelihood_name, model_name, size_name = "Gaussian", "Fay-Herriot", "1 / sampling variance"
    terms = staticmethod(gaussian_terms)
    variance_coefficients = (1.0, 0.0, 0.0)
    bounds = (-np.inf, np.inf)
    size_arguments = surveys.ARGUMENTS
    counts = False

    def read(self, given: Reported) -> Measured:
        response, variance = given.response, surveys.sampling_variance(given)
        observed, account = ~np.isnan(response), ""
        if given.transform is not None:
            given.refuse(
                response <= 0,
                f"With transform='log', the response {given.response_label} is not positive",
                "Drop the transform, or set the response to missing there.",
            )
            response, variance = np.log(response), variance / response**2
        imputed = observed & ~given.exact & ~(variance > 0)
        if given.sample_size is None:
            given.require_sizes("pass sample_size=, ")
            given.refuse(
                imputed,
                f"The sampling variance, standard error or margin in {given.size_label} is not "
                "positive, or is zero but for rounding,",
                "A survey gives that where an area has one cluster, or a share of 0 or 1; it does "
                "not make the value exact. For shares use family='binomial'. For means pass "
                "sample_size=, which smooths the variances. Leaving out shares of zero makes all "
                "the estimates too high.",
            )
            # A row with no response may still have an error, which weights it in a benchmark.
            if given.transform is None:
                stated = replace(given, response=np.where(given.size > 0, 1.0, np.nan))
                variance = np.where(observed, variance, surveys.sampling_variance(stated))
        else:
            size = surveys.respondents(given)
            variance = surveys.pooled_ratio(given, size**2 * variance, size, variance > 0) / size
            account = (
                "Each sampling variance is one variance pooled over the map, over sample_size=."
            )
        n = surveys.with_exact(given, 1 / np.where(variance > 0, variance, np.nan))
        return Measured(response, n, observed, given.response, imputed, account)

    def reported(self, transform: str | None) -> Family:
        return self if transform is None else LogNormal()

    def level_remedy(self, is_survey: bool, smoothed: bool, direct: Array, transform: Any) -> str:
        cause = "That happens when the sampling errors grow with the values. "
        if smoothed:
            return super().level_remedy(is_survey, smoothed, direct, transform)
        if transform is not None or direct.min() < 0:
            return cause + "Pass sample_size= to smooth them."
        return cause + (
            "For shares use family='binomial' with the same errors (and per=100 for percentages). "
            "For means use transform='log'. Pass sample_size= too if you have it."
        )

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

    def to_reported(self, mean: Array, variance: Array) -> Array:
        """Given the posterior at the fitted parameters, this is Slud and Maiti's estimate."""
        return np.exp(mean + variance / 2)

    def reported_variance(self, mean: Array, variance: Array) -> Array:
        return mean**2 * np.expm1(variance)

    def to_model(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        log_variance = np.log1p(variance / mean**2)
        return np.log(mean) - log_variance / 2, log_variance

    def quantile(self, probability: float, mean: Array, variance: Array) -> Array:
        return np.exp(super().quantile(probability, *self.to_model(mean, variance)))

    def survival(self, value: Array, mean: Array, variance: Array) -> Array:
        return super().survival(np.log(np.maximum(value, 1e-300)), *self.to_model(mean, variance))
