"""The likelihood of a suppressed count, which is known only to lie in a range.

The probabilities are summed outward from the likeliest count in the range, relative to that
count's own. So nothing cancels or underflows, however far in a tail the range lies.

Here the rate is given. ``local.possible_counts`` serves the fits that integrate it over a prior.
"""

from typing import NamedTuple

import numpy as np

from svgeo._engine.compiling import entry_point
from svgeo._model.families import Family

_NEGLIGIBLE = 1e-17  # a probability, relative to the largest in the range
_CERTAIN_BEYOND = 40.0  # a range that reaches this many (SD + 1) either way has probability one
_MAX_ETA = 80.0
_LARGEST_COUNT = 2.0**52  # above it, adding one to a float changes nothing


class HiddenCount(NamedTuple):
    """A count, given that it lies in its range.

    With ``rate = family.mean(eta)``, the first derivative of ``log_probability`` in eta is
    ``mean - n * rate``, and the second is ``variance - n * family.variance(rate)``.
    """

    log_probability: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


@entry_point
def _sum_outward(inputs: np.ndarray, bend: float, out: np.ndarray) -> None:
    """Sums of 1, d and d squared over the range, where d is the distance from the peak.

    In both families of counts, P(k + 1) / P(k) = odds * (n + bend * k) / (k + 1), where bend is
    the variance function's quadratic coefficient.
    """
    for i in range(inputs.shape[1]):
        low, high, peak = inputs[0, i], inputs[1, i], inputs[2, i]
        n, odds = inputs[3, i], inputs[4, i]
        total, first, second = 1.0, 0.0, 0.0
        count, term = peak, 1.0
        while count < high and term > _NEGLIGIBLE:
            term *= odds * (n + bend * count) / (count + 1.0)
            count += 1.0
            total += term
            first += term * (count - peak)
            second += term * (count - peak) * (count - peak)
        count, term = peak, 1.0
        while count > low and term > _NEGLIGIBLE:
            count -= 1.0
            term *= (count + 1.0) / (odds * (n + bend * count))
            total += term
            first += term * (count - peak)
            second += term * (count - peak) * (count - peak)
        out[0, i], out[1, i], out[2, i] = total, first, second


def whole_range(
    family: Family, low: np.ndarray, high: np.ndarray, n: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The first and last possible count. A range with no whole number becomes its midpoint."""
    low, high = np.maximum(low, 0.0), np.minimum(high, n * family.bounds[1])
    first, last = np.ceil(low - 1e-9), np.floor(high + 1e-9)
    middle = np.minimum((low + high) / 2, high)
    return np.where(first > last, middle, first), np.where(first > last, middle, last)


def hidden_count(
    family: Family, low: np.ndarray, high: np.ndarray, n: np.ndarray, eta: np.ndarray
) -> HiddenCount:
    """P(low <= count <= high), and the count's moments within that range.

    The arguments broadcast together. ``n`` is positive and may be fractional; ``high`` may be
    infinite. The log probability includes every constant, as ``family.log_density`` does.
    """
    low, high = whole_range(family, low, high, n)
    low, high, n, eta = np.broadcast_arrays(low, high, n, eta)
    shape = eta.shape
    low, high, n, eta = (np.ravel(values).astype(float) for values in (low, high, n, eta))
    bend, rate = family.variance_coefficients[2], family.mean(eta)
    mean, variance = n * rate, n * family.variance(rate)
    reach = _CERTAIN_BEYOND * (np.sqrt(variance) + 1)
    certain = (low <= np.maximum(mean - reach, 0)) & (high >= mean + reach)
    peak = np.clip(np.floor(np.minimum((n - bend) * rate, _LARGEST_COUNT)), low, high)
    eta = np.clip(eta, -_MAX_ETA, _MAX_ETA)
    odds = np.exp(eta)
    inputs = np.array([low, high, peak, n, odds])
    inputs[:2, certain] = peak[certain]
    sums = np.empty((3, len(eta)))
    _sum_outward(inputs, bend, sums)
    shift = sums[1] / sums[0]
    # ``family.log_density`` is not used: it keeps a trace of dispersion, which shows in far tails.
    cumulant = np.log1p(-bend * odds) / -bend if bend else odds
    log_probability = family.log_constant(peak, n) + peak * eta - n * cumulant + np.log(sums[0])
    return HiddenCount(
        np.where(certain, 0.0, log_probability).reshape(shape),
        np.where(certain, mean, peak + shift).reshape(shape),
        np.where(certain, variance, np.maximum(sums[2] / sums[0] - shift**2, 0)).reshape(shape),
    )
