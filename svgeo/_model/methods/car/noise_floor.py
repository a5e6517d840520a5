"""The least error that the BYM model may report on a large map, from its noise variance alone.

Many areas can pin the field's variance near zero. The prior, which ties the two variances together,
then drags the noise variance down with it, and sparse data do not pull it back. So the field's
variance is held fixed here, and the noise variance is treated as the constant model treats its own.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from svgeo._model.local.intervals import with_margin
from svgeo._model.methods.car.bym import Bym, Marginals
from svgeo._model.mixture import Mixture

_SMALL_MAP = 80  # sampled areas; up to this, a floor would only make intervals too wide
_NEGLIGIBLE = 4.0  # the fall in log density at which a walk ends
_MAX_STEPS = 24


class Floor(NamedTuple):
    """A variance below its floor gains ``share`` of the shortfall."""

    share: float
    of_mse: Any = 0.0
    of_interval: Any = 0.0

    def raise_mse(self, mse: np.ndarray) -> np.ndarray:
        return mse + self.share * np.maximum(self.of_mse - mse, 0)

    def raise_interval(self, variance: np.ndarray) -> np.ndarray:
        return variance + self.share * np.maximum(self.of_interval - variance, 0)


def _posteriors(
    model: Bym, spatial: float, noise: float, eta: np.ndarray
) -> Iterator[tuple[float, Marginals]]:
    """Walk up and down from ``noise`` in even steps of its cube root, in which the prior is flat.

    Each step yields the summed leave-one-out log density. It stands in for Laplace's approximation
    to the likelihood, which favours too little noise when areas have only a few trials.
    """
    error, root = model.noise_error(noise, eta), np.cbrt(noise)
    step = min(np.cbrt(noise + error) - root, np.cbrt(noise + 2.5 * error) / 6)
    step, best = max(step, 0.03 * root), -np.inf
    first = int(root / step)
    for places in (range(first, first + _MAX_STEPS), range(first)[::-1][:_MAX_STEPS]):
        start = eta
        for place in places:
            hyper = model.hyper_for(spatial, ((place + 0.5) * step) ** 3)
            start = model.mode(hyper, start).eta
            part = model.marginals(hyper, start)
            score = float(part.log_density.sum())
            yield score, part
            best = max(best, score)
            if score < best - _NEGLIGIBLE:
                break


def noise_floor(
    model: Bym, spatial: float, noise: float, eta: np.ndarray, estimate: np.ndarray
) -> Floor:
    """Average each estimate's squared error over the noise variance, starting from ``noise``."""
    if model.data.m <= _SMALL_MAP:
        return Floor(share=0.0)
    found = [
        (score, part.variance, (part.mean - estimate) ** 2)
        for score, part in _posteriors(model, spatial, noise, eta)
    ]
    best, risk, shift = max(score for score, _, _ in found), Mixture(), Mixture()
    for score, variance, squared_shift in found:
        risk.add(np.exp(score - best), variance)
        shift.add(np.exp(score - best), squared_shift)
    doubt = risk.variance / np.maximum(risk.mean**2, 1e-300)
    error = risk.mean + shift.mean
    return Floor(1 - _SMALL_MAP / model.data.m, error, with_margin(error, doubt, share_of_map=1.0))
