"""Checking the response against its exposure, trials or sampling error."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from svgeo._errors import InputError, name_rows
from svgeo._frame.numbers import CONTROLLED
from svgeo._model.families import Family

_RATE_BASES = (1, 100, 1_000, 10_000, 100_000, 1_000_000)
_ROWS_TESTED = 20_000


def _refuse(index: pd.Index, rows: np.ndarray, fault: str, fix: str) -> None:
    if rows.any():
        raise InputError(f"{fault} in {name_rows(index, rows)}. {fix}")


def precision_from(size: np.ndarray, argument: str, moe_level: float) -> np.ndarray:
    """The paper's n: the exposure or trials, or one over the sampling variance."""
    if argument in ("exposure", "trials"):
        return size
    error = size / ndtri(0.5 + moe_level / 2) if argument == "moe" else size
    variance = error if argument == "variance" else error**2
    n = 1 / np.where((size > 0) & (variance > 1e-300), variance, np.nan)
    # An exact value informs the regression as much as the most precise of the others does.
    return np.where(size == CONTROLLED, np.nanmax(n, initial=0), n)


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


def _ignores_size(response: np.ndarray, size: np.ndarray) -> bool:
    """Whether large areas have no more events than small ones, as is true of a rate."""
    count, size = np.log(response), np.log(size)
    if len(count) < 20 or size.std() < 0.4 or np.median(response) < 5:
        return False
    slope = np.cov(count, size)[0, 1] / size.var(ddof=1)
    return bool(slope < 0.25 and count.std() < 0.75 * (count - size).std())


def _check_is_count(
    response: np.ndarray, size: np.ndarray, labels: tuple[str, str], notes: list[str]
) -> None:
    response, size = response[response > 0], size[response > 0]
    if not len(response):
        return
    fractional = ~_is_whole(response, 1e-6 * np.minimum(response, 1))
    base = _rate_base(response, size)
    is_rate = f"The response {labels[0]} looks like a rate or a proportion, where a count belongs."
    fix = f"Use the count itself: multiply it by {labels[1]}"
    if base is not None or (fractional.mean() > 0.5 and response.max() <= 1):
        per = f" and divide by {base:,}" if base and base > 1 else ""
        raise InputError(f"{is_rate} {fix}{per}.")
    if _ignores_size(response, size):
        notes.append(
            f"{is_rate} It does not grow with {labels[1]}, as a count would. If it is a rate, "
            f"every estimate is wrong. {fix} and divide by the rate's base, such as 100,000."
        )
    elif fractional.any():
        notes.append(
            f"The response {labels[0]} has fractional counts in {fractional.sum():,} rows. They "
            "are used as they are, with the precision of counts of that size. If it is a rate or "
            "a mean over years, use the total count instead."
        )


def _is_zero_error(response: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Standard errors that are zero but for rounding, as survey software gives for one cluster."""
    scale = np.nanquantile(np.r_[error[~np.isnan(response)], 0.0], 0.95)
    size = np.where(np.abs(response) > 1e-6 * scale, np.abs(response), scale)
    return ~(error > 0) | (error < 1e-7 * np.minimum(size, 10 * scale))


def check_observations(
    family: Family,
    index: pd.Index,
    response: np.ndarray,
    size: np.ndarray,
    n: np.ndarray,
    labels: tuple[str, str],
    notes: list[str],
) -> np.ndarray:
    """Return which rows have data."""
    name, size_name = labels
    observed = ~np.isnan(response)
    to_missing = "set the response to missing to have the area predicted"
    _refuse(
        index,
        observed & np.isnan(size),
        f"The response {name} has a value but {size_name} is missing",
        f"Fill it in, or {to_missing}.",
    )
    if not family.counts:
        _refuse(
            index,
            observed & _is_zero_error(response, np.where(n > 0, n, np.inf) ** -0.5),
            f"The sampling variance, standard error or margin in {size_name} is not positive, or "
            "is zero but for rounding,",
            "A survey gives that where an area has one cluster, or a share of 0 or 1; it does not "
            "make the value exact. Use a smoothed variance there. You can also "
            f"{to_missing}, but dropping shares of zero makes all the estimates too high.",
        )
        return observed
    _refuse(
        index,
        response < 0,
        f"The count {name} is negative",
        "If that is a code for no data, replace it with NaN.",
    )
    _refuse(index, size < 0, f"The denominator, {size_name}, is negative", "Correct it.")
    _refuse(
        index,
        (response > 0) & (size == 0),
        f"The count {name} has events but {size_name} is zero",
        f"Correct the exposure or trials, or {to_missing}.",
    )
    observed &= size > 0
    if observed.any():
        _check_is_count(response[observed], size[observed], labels, notes)
    if family.bounds[1] == 1:
        _refuse(
            index,
            response > size,
            f"The count {name} is above its trials, {size_name},",
            "Check that the two are not swapped, and that the response is no rate or percentage.",
        )
    return observed
