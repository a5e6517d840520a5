"""Survey estimates with design-based errors: checking them, and smoothing their errors.

An area's standard error is itself estimated from its few respondents, and it tends to grow with
the estimate. Taken as known, it gives the low estimates too much weight and biases the whole map
downward. Each function here returns sizes that do not follow the areas' own sampling errors.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import logit, ndtri

from svgeo._model.families.base import TO_MISSING, Reported

ARGUMENTS = ("variance", "se", "moe")
_FEWEST_IN_GROUP = 10  # a period and stratum with fewer usable errors borrows the whole table's


def variance_from(size: np.ndarray, argument: str, moe_level: float) -> np.ndarray:
    """The variance that a column given as one of ``ARGUMENTS`` stands for."""
    if argument == "variance":
        return size
    return (size / ndtri(0.5 + moe_level / 2) if argument == "moe" else size) ** 2


def sampling_variance(given: Reported) -> np.ndarray:
    """NaN where the error is missing or belongs to an exact value, and zero where it is zero."""
    size = np.where(given.exact | np.isnan(given.response), np.nan, given.size)
    given.refuse(
        size < 0,
        f"The sampling variance, standard error or margin in {given.size_label} is not positive",
        "If that is a code for no data, replace it with NaN.",
    )
    variance = variance_from(size, given.argument, given.moe_level)
    error = np.sqrt(variance)
    # Survey software gives an error such as 2e-15, not zero, for an area with one cluster.
    scale = np.nanquantile(np.r_[error, 0.0], 0.95)
    level = np.where(np.abs(given.response) > 1e-6 * scale, np.abs(given.response), scale)
    is_zero = (error < 1e-7 * np.minimum(level, 10 * scale)) | (error < 1e-150)
    return np.where(is_zero, 0.0, variance)


def respondents(given: Reported) -> np.ndarray:
    assert given.sample_size is not None
    given.refuse(
        ~np.isnan(given.response) & ~given.exact & ~(given.sample_size > 0),
        f"The response {given.response_label} has a value but sample_size= is missing or "
        "not positive",
        f"Fill it in, or {TO_MISSING}.",
    )
    return np.where(given.sample_size > 0, given.sample_size, np.nan)


def pooled_ratio(
    given: Reported, top: np.ndarray, bottom: np.ndarray, used: np.ndarray
) -> np.ndarray:
    """For each row, the sum of ``top`` over that of ``bottom`` in its period and stratum."""
    given.refuse(
        ~np.isnan(given.response) & (not used.any()),
        f"No sampling error can be worked out: {given.size_label} is zero or missing, or the "
        "estimate is at the end of its range,",
        "Check that column.",
    )
    top, bottom, count = (
        np.bincount(given.group, np.where(used, values, 0.0)) for values in (top, bottom, 1.0)
    )
    enough = count >= _FEWEST_IN_GROUP
    overall = top.sum() / max(bottom.sum(), 1e-300)
    return np.where(enough, top / np.where(enough, bottom, 1), overall)[given.group]


def with_exact(given: Reported, n: np.ndarray) -> np.ndarray:
    """An exact value informs the regression as much as the most precise of the others does."""
    return np.where(given.exact, np.nanmax(np.where(given.exact, np.nan, n), initial=0), n)


def _by_group(
    given: Reported, used: np.ndarray, work: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """``work`` takes the rows of a period and stratum. The small groups are worked together."""
    small = np.bincount(given.group, used)[given.group] < _FEWEST_IN_GROUP
    everything = np.arange(len(used))
    values = work(everything) if small.any() else np.empty(len(used))
    order = everything[~small][np.argsort(given.group[~small], kind="stable")]
    for rows in np.split(order, np.flatnonzero(np.diff(given.group[order])) + 1):
        if len(rows):
            values[rows] = work(rows)
    return values


def _sizes_of_group(share: np.ndarray, variance: np.ndarray, usable: np.ndarray) -> np.ndarray:
    p, own = share[usable], (share * (1 - share))[usable] / variance[usable]
    mean, sampling = p.mean(), p.mean() * (1 - p.mean()) / own
    # The part of each share's departure from the mean that is likely to be sampling error.
    between = max(np.mean((p - mean) ** 2 - variance[usable]), 0.0)
    departure, log_size = logit(p) - logit(p).mean(), np.log(own)
    typical = np.exp(np.log(sampling).mean())
    noisy = np.sqrt(sampling * typical) / (np.sqrt(sampling * typical) + between + 1e-300)
    columns = np.column_stack([np.ones(len(p)), noisy * departure, (1 - noisy) * departure])
    # Without the ridge, the two slopes could not be told apart where all areas are equally noisy.
    gram = columns.T @ columns + np.diag([0, 1e-3, 0.05]) * (departure @ departure + 1e-12)
    slope = np.clip(np.linalg.solve(gram, columns.T @ log_size)[1], -1, 1)
    sizes = np.full(len(share), np.nan)
    sizes[usable] = size = np.exp(log_size - slope * noisy * departure)
    # A share of 0 or 1 gets the size of the areas that could most easily have given one.
    for end, other_side in ((0, 1 - mean), (1, mean)):
        chance = size * np.log(other_side)
        sizes[share == end] = np.average(size, weights=np.exp(chance - chance.max()))
    at_end = (share * (1 - share) == 0) & (variance > 0)
    sizes[at_end] = variance[at_end] ** -0.5  # A published error for none of n is about 1 / n.
    return np.where(np.isnan(sizes), np.quantile(size, 0.1), sizes)


def sizes_from_errors(given: Reported, share: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Numbers proportional to the sample sizes, from shares and their errors alone.

    An area's own effective size, p (1 - p) / se^2, falls when a heavily weighted respondent raises
    its share. That dependence is estimated by regression over the map, and removed.
    """
    usable = (variance > 0) & (share > 0) & (share < 1)
    if not usable.any():
        return np.ones(len(share))
    return _by_group(given, usable, lambda r: _sizes_of_group(share[r], variance[r], usable[r]))
