"""The variance behind the BYM model's intervals, from its posteriors on a grid of variances.

The model's prior favours a small noise variance, which suits estimates but makes intervals too
short. They therefore use other priors. The constants were set by simulation; see docs/method.md.
"""

import numpy as np

from svgeo._model.local.intervals import extrapolation_variance, widened
from svgeo._model.methods.car.bym import Bym, Marginals
from svgeo._model.methods.car.noise_floor import Floor
from svgeo._model.mixture import Mixture

# Between these squared coefficients of variation of the total deviation, the data cease to show
# that the areas differ at all. A half-normal posterior has 0.57.
_SOME_SPREAD, _NO_SPREAD = 0.47, 0.62
_MARGIN, _SHARE_WITHOUT_SPREAD = 1.4, 0.73
_LEAST_DENSITY = np.exp(-6)  # keeps the grid's farthest points from ruling the flat prior


class GridIntervals:
    def __init__(self, model: Bym) -> None:
        self._model = model
        self._tilted, self._flat, self._deviation = Mixture(), Mixture(), Mixture()

    def add(self, weight: float, hyper: np.ndarray, part: Marginals, prior_density: float) -> None:
        """Add a point of the grid. ``prior_density`` is that of its total deviation, at most 1."""
        self._tilted.add(weight * self._model.variances(hyper)[1], part.mean, part.variance)
        self._flat.add(weight / max(prior_density, _LEAST_DENSITY), part.mean, part.variance)
        self._deviation.add(weight, self._model.scale * np.exp(hyper[0]))

    def variance(self, estimate: np.ndarray, floor: Floor) -> np.ndarray:
        """Where the data show a spread, the prior is multiplied by the noise variance. Where they
        show none, that would make intervals too wide, and the prior is flat in the deviation.
        """
        data, deviation = self._model.data, self._deviation
        tilted, flat = (m.variance + (m.mean - estimate) ** 2 for m in (self._tilted, self._flat))
        doubt = deviation.variance / deviation.mean**2
        share = np.interp(doubt, [_SOME_SPREAD, _NO_SPREAD], [0, 1])
        without_spread = share * _SHARE_WITHOUT_SPREAD * flat
        wanted = (1 - share) * tilted * (1 + _MARGIN * doubt**2) + without_spread
        wanted = floor.raise_interval(wanted)
        wanted += extrapolation_variance(data, estimate, deviation.mean**2 + deviation.variance)
        return widened(data.family, estimate, (1 - share) * tilted + without_spread, wanted)
