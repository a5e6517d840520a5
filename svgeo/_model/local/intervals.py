"""The variance behind an interval, when the spread between areas is itself estimated.

docs/method.md, under "MSE and intervals", gives the reason for each term.
"""

from typing import Any

import numpy as np

from svgeo._model.local.map_data import MapData
from svgeo._model.mixture import Mixture

# A gamma or beta distribution with a smaller shape than this gets narrower as its variance grows.
_MIN_SHAPE = 0.05
_BIAS_FACTOR = 1.2  # With 1, simulated coverage falls to 93% where the spread is moderate.
_FULL_DOUBT = 0.3  # the coefficient of variation of the spread from which the whole margin counts


class ErrorMixture:
    """The error of these rows' estimates, averaged over a posterior for the model's variances."""

    def __init__(self, data: MapData, rows: Any = slice(None)) -> None:
        self._data, self._rows = data, rows
        self._deviation, self._centre, self._between = Mixture(), Mixture(), Mixture()

    def add(self, weight: Any, mean: np.ndarray, variance: np.ndarray, between: Any) -> None:
        """Add the rows' posterior moments under one value of the variances.

        ``between`` is the variance between areas that this value implies, on the link's scale.
        """
        self._deviation.add(weight, np.sqrt(variance))
        self._centre.add(weight, mean)
        self._between.add(weight, between)

    def interval_variance(self, estimate: np.ndarray) -> np.ndarray:
        data, family, deviation = self._data, self._data.family, self._deviation
        within = deviation.mean**2 + deviation.variance
        shift = np.maximum(self._centre.variance, 0) + (self._centre.mean - estimate) ** 2
        # Too much or too little shrinkage is a bias, so it adds to the standard deviation. A small
        # area is hardly moved by its own datum, and gets the error of that deviation instead.
        smallness = np.maximum(1 - data.n[self._rows] / data.scale.unit, 0) ** 2
        margin = _BIAS_FACTOR * np.sqrt(shift)
        margin += smallness * np.sqrt(np.maximum(deviation.variance, 0))
        sampling = family.variance(estimate)
        # Where the data settle the spread, the margin adds to the variance as any other error does.
        doubt = np.sqrt(np.maximum(self._between.variance, 0)) / (self._between.mean + 1e-300)
        variance = within + margin * (
            margin + 2 * np.minimum(doubt / _FULL_DOUBT, 1) * np.sqrt(within)
        )
        variance += beyond_the_data(data, self._rows) * self._between.mean * sampling**2
        if family.counts:
            variance = np.minimum(variance, family.prior_variance(estimate, sampling / _MIN_SHAPE))
        return np.maximum(variance, within + shift)


def beyond_the_data(data: MapData, rows: Any) -> np.ndarray:
    """By what share each row's leverage exceeds that of every sampled area.

    Some of the spread between areas may come from slopes that vary, and that part grows with the
    squared distance from the middle of the covariates.
    """
    x = data.x[rows]
    return np.maximum(np.einsum("ij,ij->i", x, x) / data.scale.farthest - 1, 0)
