"""The paper's own recipe: a general optimiser for each area, and a golden-section search.

It shares no code with svgeo. The benchmark times it, and the tests use it as a reference.
"""

import numpy as np
from scipy import optimize, special


def log_density(
    family: str, z: np.ndarray, n: np.ndarray, eta: np.ndarray, nu: float
) -> np.ndarray:
    """The marginal densities of section 2.5."""
    if family == "poisson":
        shape = nu * np.exp(eta)
        ways = special.gammaln(z + shape) - special.gammaln(shape) - special.gammaln(z + 1)
        return ways + z * np.log(n / (n + nu)) - shape * np.log1p(n / nu)
    if family == "binomial":
        a, b = nu * special.expit(eta), nu * special.expit(-eta)
        ways = special.gammaln(n + 1) - special.gammaln(z + 1) - special.gammaln(n - z + 1)
        return ways + special.betaln(z + a, n - z + b) - special.betaln(a, b)
    variance = 1 / nu + 1 / n
    return -0.5 * (np.log(2 * np.pi * variance) + (z - eta) ** 2 / variance)


def local_fit(
    family: str,
    z: np.ndarray,
    n: np.ndarray,
    x: np.ndarray,
    weights: np.ndarray,
    start: np.ndarray,
    **options: float,
) -> np.ndarray:
    """The coefficients, then log nu."""

    def loss(theta: np.ndarray) -> float:
        return -weights @ log_density(family, z, n, x @ theta[:-1], np.exp(theta[-1]))

    bounds = [(-30, 30)] * x.shape[1] + [(-10, 14)]
    return optimize.minimize(loss, start, method="L-BFGS-B", bounds=bounds, options=options).x


def search_and_fit(
    family: str, z: np.ndarray, n: np.ndarray, x: np.ndarray, u: np.ndarray
) -> tuple[float, np.ndarray]:
    """The bandwidth, and each area's parameters."""
    distance = np.linalg.norm(u[:, None] - u, axis=2)
    start = local_fit(family, z, n, x, np.ones(len(z)), np.zeros(x.shape[1] + 1))

    def fits(bandwidth: float, own_weight: float) -> np.ndarray:
        weights = np.exp(-0.5 * (distance / bandwidth) ** 2)
        np.fill_diagonal(weights, own_weight)
        return np.array([local_fit(family, z, n, x, row, start) for row in weights])

    def loss(bandwidth: float) -> float:
        theta = fits(bandwidth, 0.0)
        return -log_density(family, z, n, (x * theta[:, :-1]).sum(1), np.exp(theta[:, -1])).sum()

    # The search ends within 1% of the bandwidth, as svgeo's does.
    golden, low, high = (np.sqrt(5) - 1) / 2, 0.01 * distance.max(), 2 * distance.max()
    left, right = high - golden * (high - low), low + golden * (high - low)
    at_left, at_right = loss(left), loss(right)
    while high - low > 0.02 * left:
        if at_left < at_right:
            high, right, at_right = right, left, at_left
            left = high - golden * (high - low)
            at_left = loss(left)
        else:
            low, left, at_left = left, right, at_right
            right = low + golden * (high - low)
            at_right = loss(right)
    return (low + high) / 2, fits((low + high) / 2, 1.0)
