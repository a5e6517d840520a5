"""Tests of a fit's residuals."""

from typing import Any

import numpy as np
from scipy import sparse, stats

from svgeo._model.families import Family


def morans_i(values: np.ndarray, neighbours: Any) -> tuple[float, float]:
    """Moran's I with row-standardised weights, and its two-sided p-value under normality."""
    count, centred = len(values), values - values.mean()
    if np.ptp(values) < 1e-6:
        return 0.0, 1.0
    weights = sparse.diags_array(1 / neighbours.sum(axis=1)) @ neighbours
    statistic = float(centred @ (weights @ centred) / (centred @ centred))
    s1 = 0.5 * (weights + weights.T).power(2).sum()
    s2 = ((weights.sum(axis=0) + 1) ** 2).sum()
    expected = -1 / (count - 1)
    variance = (count * s1 - s2 + 3 * count) / (count * (count**2 - 1)) - expected**2
    z = abs(statistic - expected) / np.sqrt(max(variance, 1e-12))
    return statistic, float(2 * stats.norm.sf(z))


def brown_test(
    family: Family, direct: np.ndarray, n: np.ndarray, estimate: np.ndarray, mse: np.ndarray
) -> tuple[float, float]:
    """The goodness-of-fit test of Brown, Chambers, Heady and Heasman (2001).

    The sampling variance is taken at the estimate: at the direct value it is zero for no events.
    """
    statistic = float(((direct - estimate) ** 2 / (family.variance(estimate) / n + mse)).sum())
    return statistic, float(stats.chi2.sf(statistic, len(n)))
