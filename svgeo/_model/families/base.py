"""What a family must supply, and the formulas that all families share (paper, section 2.1).

``tau`` is 1 / nu throughout, so that the boundary nu = inf is the ordinary value zero.
``response`` is a count, or the direct estimate for a Gaussian family; ``n`` is the paper's n_i.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtri

from svgeo._engine.fitter import evaluate_terms

Array = Any  # a NumPy array or scalar


class Family(ABC):
    name: str
    aliases: tuple[str, ...]
    #: Compiled: the marginal log density of a tile of areas. See ``_engine.likelihood``.
    terms: Callable[..., None]
    #: (v0, v1, v2) of the quadratic variance function Q.
    variance_coefficients: tuple[float, float, float]
    bounds: tuple[float, float]
    #: Arguments of ``fit`` that give each area's size.
    size_arguments: tuple[str, ...]
    counts: bool = True
    #: What the data lack when no area is ``informative``.
    uninformative: str = ""

    @abstractmethod
    def mean(self, eta: Array) -> Array: ...

    @abstractmethod
    def link(self, mean: Array) -> Array: ...

    @abstractmethod
    def log_constant(self, response: Array, n: Array) -> Array:
        """The part of the marginal log density that ``terms`` leaves out."""

    @abstractmethod
    def draw_means(self, rng: np.random.Generator, mean: Array, tau: Array) -> Array:
        """True means from the prior; tau is positive."""

    @abstractmethod
    def draw_response(self, rng: np.random.Generator, truth: Array, n: Array) -> Array: ...

    @abstractmethod
    def thin(
        self, rng: np.random.Generator, response: Array, n: Array, share: float
    ) -> tuple[Array, Array, Array, Array]:
        """Split into independent (response, n) for training and (response, n) for testing."""

    @abstractmethod
    def quantile(self, probability: float, mean: Array, variance: Array) -> Array:
        """Of the conjugate distribution with these moments."""

    @abstractmethod
    def survival(self, value: Array, mean: Array, variance: Array) -> Array:
        """Of the conjugate distribution with these moments."""

    @abstractmethod
    def residual(self, response: Array, n: Array, mean: Array, tau: Array) -> Array:
        """The normal score of the response under its marginal distribution."""

    def eta_unit(self, response: Array, n: Array) -> float:
        """A typical change of the linear predictor, so that no tolerance depends on units."""
        return 1.0

    def rough_mean(self, response: Array, n: Array) -> Array:
        """A starting value strictly inside the bounds."""
        overall = response.sum() / n.sum()
        prior = 0.5 / self.variance(overall)
        return (response + prior * overall) / (n + prior)

    def marginal_terms(self, response: Array, n: Array, eta: Array, tau: Array, rows: int) -> Array:
        """The first ``rows`` of: log density, by eta, by d, by eta eta, by eta d, by d d."""
        return evaluate_terms(self.terms, response, n, eta, np.maximum(tau, 1e-13 / n), n_rows=rows)

    def log_density(self, response: Array, n: Array, eta: Array, tau: Array) -> Array:
        return self.marginal_terms(response, n, eta, tau, 1)[0] + self.log_constant(response, n)

    def direct(self, response: Array, n: Array) -> Array:
        return response / n

    def informative(self, response: Array, n: Array) -> Array:
        """Areas without which a likelihood has no finite maximum."""
        return np.ones(response.shape, bool)

    def variance(self, mean: Array) -> Array:
        v0, v1, v2 = self.variance_coefficients
        return v0 + mean * (v1 + v2 * mean)

    def prior_variance(self, mean: Array, tau: Array) -> Array:
        return self.variance(mean) * tau / (1 - self.variance_coefficients[2] * tau)

    def tau_for(self, mean: Array, variance: Array) -> Array:
        """The inverse of ``prior_variance``."""
        room = self.variance(mean) + self.variance_coefficients[2] * variance
        return variance / np.maximum(room, 1e-6 * variance + 1e-300)

    def posterior_mean(self, direct: Array, n: Array, mean: Array, tau: Array) -> Array:
        return (n * tau * direct + mean) / (1 + n * tau)

    def posterior_variance(self, posterior_mean: Array, n: Array, tau: Array) -> Array:
        return self.prior_variance(posterior_mean, tau / (1 + n * tau))

    def bayes_risk(self, n: Array, mean: Array, tau: Array) -> Array:
        """R_1 of section 2.2: the MSE when the parameters are known."""
        return self.prior_variance(mean, tau) / (1 + n * tau)

    def simulate(self, rng: np.random.Generator, n: Array, mean: Array, tau: Array) -> Array:
        truth, varies = mean.copy(), tau > 0
        truth[varies] = self.draw_means(rng, mean[varies], tau[varies])
        return self.draw_response(rng, truth, n)


def mid_score(below: Array, at: Array) -> Array:
    """The normal score of a count, at the middle of its step in the distribution function."""
    return ndtri(np.clip(below + 0.5 * at, 1e-15, 1 - 1e-15))
