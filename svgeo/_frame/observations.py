"""Checking the response against its exposure, trials or sampling error."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from svgeo._errors import InputError, name_rows
from svgeo._model.families import Family

_RATE_BASES = (1, 100, 1_000, 10_000, 100_000, 1_000_000)


def _refuse(index: pd.Index, rows: np.ndarray, fault: str, fix: str) -> None:
    if rows.any():
        raise InputError(f"{fault} in {name_rows(index, rows)}. {fix}")


def precision_from(size: np.ndarray, argument: str, moe_level: float) -> np.ndarray:
    """The paper's n: the exposure or trials, or one over the sampling variance."""
    if argument in ("exposure", "trials"):
        return size
    error = size / ndtri(0.5 + moe_level / 2) if argument == "moe" else size
    variance = error if argument == "variance" else error**2
    return 1 / np.where(size > 0, variance, np.nan)


def _is_whole(values: np.ndarray, tolerance: float) -> np.ndarray:
    return np.abs(values - np.rint(values)) <= tolerance


def _rate_base(response: np.ndarray, size: np.ndarray) -> int | None:
    """The base at which response times size gives whole counts, if that is no accident."""
    for base in _RATE_BASES:
        counts = response * size / base
        matched, shuffled = (
            np.mean(_is_whole(values, 0.05) & (values > 0.5))
            for values in (counts, response * np.roll(size, 1) / base)
        )
        if len(counts) >= 8 and matched > 0.9 and shuffled < 0.5:
            return base
    return None


def _check_fractions(
    response: np.ndarray, size: np.ndarray, labels: tuple[str, str], notes: list[str]
) -> None:
    positive = response > 0
    fractional = ~_is_whole(response[positive], 1e-6 * np.minimum(response[positive], 1))
    if not fractional.any():
        return
    if fractional.mean() > 0.5:
        base = _rate_base(response[positive], size[positive])
        if base is not None or response.max() <= 1:
            per = f" and divide by {base:,}" if base and base > 1 else ""
            raise InputError(
                f"The response {labels[0]} looks like a rate or a proportion, where a count "
                f"belongs. Use the count itself: multiply it by {labels[1]}{per}."
            )
    notes.append(
        f"The response {labels[0]} has fractional counts in {fractional.sum():,} rows. They are "
        "used as they are, with the precision of counts of that size. If it is a rate or a mean "
        "over years, use the total count instead."
    )


def check_observations(
    family: Family,
    index: pd.Index,
    response: np.ndarray,
    size: np.ndarray,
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
            observed & (size <= 0),
            f"The sampling variance, standard error or margin in {size_name} is not positive",
            f"Use a smoothed variance there, or {to_missing}.",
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
        _check_fractions(response[observed], size[observed], labels, notes)
    if family.bounds[1] == 1:
        _refuse(
            index,
            response > size,
            f"The count {name} is above its trials, {size_name},",
            "Check that the two are not swapped, and that the response is no rate or percentage.",
        )
    return observed
