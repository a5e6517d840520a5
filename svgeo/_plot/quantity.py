"""Work out what a frame's estimates measure, from its record or else from its columns."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from svgeo._plot.column_values import as_floats

_EXPECTED_COUNT = re.compile(r"expect|^(e|exp)_?\d*$", re.IGNORECASE)
# Without a record, these are the values of ``per`` that the columns are tested for.
USUAL_PERS = (1.0, 100.0, 1e3, 1e4, 1e5, 1e6)


class Quotient(NamedTuple):
    """The direct estimate is ``per`` times the numerator's column over the divisor's."""

    numerator: str
    divisor: str
    per: float


def find_quotient(
    direct: np.ndarray, frame: pd.DataFrame, is_input: list[bool], pers: tuple[float, ...]
) -> Quotient | None:
    """Find the quotient among the frame's input columns, judging by a few rows."""
    rows = np.flatnonzero(np.isfinite(direct) & (direct != 0))[:50]
    inputs = {
        name: as_floats(values)
        for name, values in frame.iloc[rows].loc[:, is_input].items()
        # A column of counts holds text if some are suppressed.
        if pd.api.types.is_numeric_dtype(values) or pd.api.types.is_string_dtype(values.dtype)
    }
    direct = direct[rows]
    if len(direct) < 3 or not inputs:
        return None
    names, samples = list(inputs), np.array(list(inputs.values()))
    for per in pers:
        for divisor, sample in inputs.items():
            if np.isfinite(sample).all() and (sample > 0).all() and (sample != 1).any():
                matches = np.isclose(samples, direct * sample / per, rtol=1e-6, atol=0).all(axis=1)
                if matches.any():
                    return Quotient(names[int(matches.argmax())], divisor, per)
    return None


def is_relative_risk(
    direct: np.ndarray, estimate: np.ndarray, divisor: str | None, sizes: np.ndarray | None
) -> bool:
    """Return whether the exposure is an expected count, judged by its name or by its total.

    The estimates must have ``per`` undone. Expected counts usually add up to the number of events.
    A rate that merely lies near 1, such as deaths per 100,000, passes neither test.
    """
    estimate = estimate[np.isfinite(estimate)]
    # Estimates far from 1 have been rescaled, for example so that the average is 100.
    if len(estimate) == 0 or not 0.1 < np.median(estimate) < 10:
        return False
    if _EXPECTED_COUNT.search(divisor or ""):
        return True
    if sizes is None or not (known := np.isfinite(direct) & (sizes > 0)).any():
        return False
    overall = np.average(direct[known], weights=sizes[known])
    return bool(abs(overall - 1) < 0.001 and direct[known].max() > 1)


def is_rescaled(values: np.ndarray, estimate: np.ndarray) -> bool:
    """Return whether the values are the estimate in other units, such as per 1,000."""
    usable = np.isfinite(estimate) & np.isfinite(values) & (estimate != 0)
    ratio = values[usable] / estimate[usable]
    return len(ratio) > 2 and ratio[0] != 0 and np.allclose(ratio, ratio[0], rtol=1e-6, atol=0)


def kind_of_change(estimate: np.ndarray, lower: np.ndarray, prob_increase: np.ndarray) -> str:
    """Tell a "ratio" from a "difference", by the value at which an increase becomes likely."""
    if (estimate < 0).any() or (lower < 0).any():
        return "difference"
    return "difference" if ((estimate < 1) & (prob_increase > 0.9)).any() else "ratio"
