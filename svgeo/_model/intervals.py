"""Intervals and exceedance probabilities, from one distribution for each area.

It is the family's conjugate distribution, with the estimate as its mean and a variance that
includes parameter error. So it never leaves the family's range.
"""

import numpy as np

from svgeo._model.families import Family


def _floored(estimate: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return np.maximum(variance, np.maximum((1e-14 * estimate) ** 2, 1e-300))


def interval(
    family: Family, estimate: np.ndarray, variance: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    variance, tail = _floored(estimate, variance), (1 - level) / 2
    lower, upper = (family.quantile(p, estimate, variance) for p in (tail, 1 - tail))
    # The mean of a very skewed distribution can lie beyond its upper quantile.
    return np.minimum(lower, estimate), np.maximum(upper, estimate)


def exceedance(
    family: Family, estimate: np.ndarray, variance: np.ndarray, threshold: np.ndarray
) -> np.ndarray:
    return family.survival(threshold, estimate, _floored(estimate, variance))
