"""Noticing predictions whose covariates lie far outside those of the fit."""

import numpy as np
import pandas as pd

from svgeo._errors import listing, name_rows


def find_extrapolated(
    design: np.ndarray,
    fitted: np.ndarray,
    rows: np.ndarray,
    terms: tuple[str, ...],
    index: pd.Index,
) -> tuple[np.ndarray, list[str]]:
    """The ``rows`` that lie beyond the fitted range of a term by more than that range's width."""
    low, high = fitted.min(axis=0), fitted.max(axis=0)
    beyond = rows[:, None] & ((design < 2 * low - high) | (design > 2 * high - low))
    # A small sample can leave one real area that far out, so the warning waits for more.
    absurd = beyond & ((design < 4 * low - 3 * high) | (design > 4 * high - 3 * low))
    far = beyond.any(axis=1)
    if not absurd.any():
        return far, []
    names = [term for term, some in zip(terms, beyond.any(axis=0), strict=True) if some]
    return far, [
        f"The value of {listing(names)} in {name_rows(index, far)} lies far outside its range in "
        "the sampled areas, so the prediction there is a guess; it is flagged 'extrapolated'. "
        "Check the value's unit, and whether it is a code for no data."
    ]
