"""What the families of counts share: checking that the response is a count, and not a rate."""

import numpy as np

from svgeo._errors import InputError
from svgeo._model.families.base import TO_MISSING, Family, Measured, Reported

_RATE_BASES = (1, 100, 1_000, 10_000, 100_000, 1_000_000)
_ROWS_TESTED = 20_000


class CountFamily(Family):
    def read(self, given: Reported) -> Measured:
        given.require_sizes()
        n = given.size
        count, size = f"The count {given.response_label}", given.size_label
        given.refuse(
            given.response < 0,
            f"{count} is negative",
            "If that is a code for no data, replace it with NaN.",
        )
        given.refuse(n < 0, f"The denominator, {size}, is negative", "Correct it.")
        given.refuse(
            (given.response > 0) & (n == 0),
            f"{count} has events but {size} is zero",
            f"Correct the exposure or trials, or {TO_MISSING}.",
        )
        _check_is_count(given)
        observed = ~np.isnan(given.response) & (n > 0)
        return Measured(given.response, n, observed, np.where(observed, given.response, np.nan) / n)


def _is_whole(values: np.ndarray, tolerance: float | np.ndarray) -> np.ndarray:
    return np.abs(values - np.rint(values)) <= tolerance


def _rounding_step(values: np.ndarray) -> float:
    """The last decimal place that the values use, or zero if they are not rounded."""
    steps = (10.0**-digits for digits in range(4))
    return next((step for step in steps if _is_whole(values / step, 1e-4).all()), 0.0)


def _rate_base(response: np.ndarray, size: np.ndarray) -> int | None:
    """The base at which response times size gives whole counts, if that is no accident.

    A rounded rate gives its count only roughly, so each row has its own tolerance. Pairing the
    responses with other rows' sizes shows how often they would match by chance.
    """
    step = _rounding_step(response)
    response, size = np.unique([response[:_ROWS_TESTED], size[:_ROWS_TESTED]], axis=1)
    for base in reversed(_RATE_BASES):
        tolerance = np.maximum(0.501 * step * size / base, 0.05 if step < 1 else 1e-9)
        telling = tolerance < 0.35
        if telling.sum() < 8:
            continue
        shifts = (0, *(len(size) * k // 4 for k in (1, 2, 3)))
        counts = np.array([np.roll(response, shift) for shift in shifts]) * size / base
        whole = (_is_whole(counts, tolerance) & (counts > 0.5))[:, telling]
        chance = max(whole[1:].mean(), 2 * tolerance[telling].mean(), 0.01)
        if whole[0].mean() > 0.9 and chance < 0.7 and whole[0].sum() * np.log(chance) < -12:
            return base
    return None


def _ignores_size(response: np.ndarray, size: np.ndarray, group: np.ndarray) -> bool:
    """Whether large areas have no more events than small ones, as is true of a rate."""
    # Only within a period and stratum: the young are many, and have few deaths.
    members = np.maximum(np.bincount(group), 1)
    count, size = (v - (np.bincount(group, v) / members)[group] for v in np.log([response, size]))
    if len(count) < 20 or size.std() < 0.4 or np.median(response) < 5:
        return False
    slope = np.cov(count, size)[0, 1] / size.var(ddof=1)
    return bool(slope < 0.25 and count.std() < 0.75 * (count - size).std())


def _check_is_count(given: Reported) -> None:
    response, size = given.response[given.response > 0], given.size[given.response > 0]
    if not len(response):
        return
    fractional = ~_is_whole(response, 1e-6 * np.minimum(response, 1))
    base = _rate_base(response, size)
    name = f"The response {given.response_label}"
    is_rate = f"{name} looks like a rate or a proportion, where a count belongs."
    fix = f"Use the count itself: multiply it by {given.size_label}"
    if base is not None or (fractional.mean() > 0.5 and response.max() <= 1):
        per = f" and divide by {base:,}" if base and base > 1 else ""
        raise InputError(f"{is_rate} {fix}{per}.")
    if _ignores_size(response, size, given.group[given.response > 0]):
        given.notes.append(
            f"{is_rate} It does not grow with {given.size_label}, as a count would. If it is a "
            f"rate, every estimate is wrong. {fix} and divide by the rate's base, such as 100,000."
        )
    elif fractional.any():
        given.notes.append(
            f"{name} has fractional counts in {fractional.sum():,} rows. They "
            "are used as they are, with the precision of counts of that size. If it is a rate or "
            "a mean over years, use the total count instead."
        )
