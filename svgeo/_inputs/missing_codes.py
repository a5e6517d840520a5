"""Noticing numbers such as -999 that stand for a missing value."""

import re
from typing import Any

import numpy as np
import pandas as pd

from svgeo._errors import name_rows

_REPEATED_DIGITS = re.compile(r"-?(9+(\.9+)?|99+[6-8]|8888+|7777+)|-(8+|7+|66+|1)(\.[6-9]+)?")
# The ends of integer types, which rasters and statistical packages use for no data.
_TYPE_LIMITS = {2.0**bits + step for bits in (15, 16, 31, 32) for step in (-1, 0)} | {255.0}
_BEYOND_ALL_DATA = 1e20
_FAR = 5.0  # ranges of the other values
_MOST_CODES = 3


def _looks_like_code(value: float) -> bool:
    if abs(value) >= _BEYOND_ALL_DATA or abs(value) in _TYPE_LIMITS:
        return True
    # Single precision spoils the last digits of a code such as -999.9.
    spelled = f"{value:.0f}" if value.is_integer() else f"{value:.6g}"
    return bool(_REPEATED_DIGITS.fullmatch(spelled))


def _codes(distinct: np.ndarray) -> list[float]:
    """Code-like values at either end of the sorted values, far from all the others."""
    for below in range(_MOST_CODES, -1, -1):
        for above in range(_MOST_CODES, -1, -1):
            rest = distinct[below : len(distinct) - above]
            ends = [*distinct[:below], *distinct[len(distinct) - above :]]
            if len(rest) >= 2 and ends and all(_is_apart(value, rest) for value in ends):
                return [float(value) for value in ends]
    return []


def _is_apart(value: float, rest: np.ndarray) -> bool:
    if not _looks_like_code(value):
        return False
    gap = max(rest[0] - value, value - rest[-1])
    if len(rest) < 10:
        return abs(value) > 50 and gap > _FAR * (rest[-1] - rest[0])
    # A lone negative among shares or incomes needs no great distance to be out of place.
    lone_negative = value < 0 <= rest[0] and (value < -1 or gap > 5 * (rest[5] - rest[0]))
    return bool(lone_negative or gap > _FAR * (rest[-1] - rest[0]))


def missing_code_notes(columns: dict[str, Any], index: pd.Index) -> list[str]:
    """A warning for each numeric column that seems to hold a code for a missing value."""
    notes = []
    for name, values in columns.items():
        if not isinstance(values, np.ndarray):
            continue
        codes = _codes(np.unique(values[~np.isnan(values)]))
        if codes:
            coded = np.isin(values, codes)
            spelled = ", ".join(f"{code:.10g}" for code in codes)
            notes.append(
                f"Column {name!r} holds {spelled} in {name_rows(index, coded)}, while its other "
                f"values run from {np.nanmin(values[~coded]):.4g} to "
                f"{np.nanmax(values[~coded]):.4g}. That looks like a code for a missing value, but "
                "it is used as a number, which distorts every estimate. If it is a code, mark it "
                f"missing with .replace([{spelled}], np.nan), or missing=[{spelled}] in "
                "svnef.attach, and fit again."
            )
    return notes
