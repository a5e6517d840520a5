"""Reading and checking the rows of a frame for a call."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from svgeo._errors import InputError, listing, name_rows
from svgeo._geography.locations import Locations, geometry_of, locate, locate_like
from svgeo._inputs.arguments import Call
from svgeo._inputs.formula import Formula, require_full_rank
from svgeo._inputs.markers import CONTROLLED
from svgeo._inputs.missing_codes import missing_code_notes
from svgeo._inputs.twins import find_twins
from svgeo._inputs.values import numbers_from, places_from
from svgeo._limits import MAX_AREAS
from svgeo._model.families.base import TO_MISSING, Reported

_GAPS = {
    "missing_covariate": "a missing covariate",
    "missing_geometry": "a missing or empty geometry",
    "unseen_category": "a category that no sampled area has",
}


@dataclass(frozen=True)
class Inputs:
    """Arrays over all rows of the frame, including those that cannot be estimated."""

    call: Call
    formula: Formula
    response: np.ndarray
    size: np.ndarray  # as given
    n: np.ndarray  # NaN where unknown
    observed: np.ndarray
    design: np.ndarray
    terms: tuple[str, ...]
    locations: Locations
    gaps: dict[str, np.ndarray]
    columns: dict[str, Any]  # everything read, for the fingerprint
    notes: list[str]
    original: np.ndarray  # for each row, the first row that holds the same area and data
    extrapolated: np.ndarray

    @property
    def modelled(self) -> np.ndarray:
        """The rows that the model sees: those that can be estimated, with each area once."""
        return self.usable & (self.original == np.arange(len(self.original)))

    def on_rows(self, values: np.ndarray, fill: Any = np.nan) -> np.ndarray:
        """Values of the modelled rows, extended to all the rows of the frame."""
        full = np.full(len(self.original), fill, dtype=values.dtype)
        full[self.modelled] = values
        return full[self.original]

    @property
    def controlled(self) -> np.ndarray:
        return self.sampled & (self.size == CONTROLLED)

    @property
    def duplicated(self) -> np.ndarray:
        return np.bincount(self.original, minlength=len(self.original))[self.original] > 1

    @property
    def usable(self) -> np.ndarray:
        return ~np.any(list(self.gaps.values()), axis=0)

    @property
    def sampled(self) -> np.ndarray:
        return self.observed & self.usable

    @property
    def direct(self) -> np.ndarray:
        return self.call.family.direct(np.where(self.observed, self.response, np.nan), self.n)


def _gaps(missing: np.ndarray, locations: Locations, unseen: np.ndarray) -> dict[str, np.ndarray]:
    unplaced = np.isnan(locations.xy).any(axis=1)
    return dict(zip(_GAPS, (missing, unplaced, unseen & ~missing & ~unplaced), strict=True))


def _gap_notes(gaps: dict[str, np.ndarray], index: pd.Index) -> list[str]:
    causes = [f"{_GAPS[k]} in {name_rows(index, rows)}" for k, rows in gaps.items() if rows.any()]
    ending = "They stay in the frame, flagged. Fill in the values, or merge the category."
    return [f"Some areas get no estimate: {'; '.join(causes)}. {ending}"] if causes else []


def _require_enough(sampled: np.ndarray, observed: np.ndarray, n_terms: int) -> None:
    count, lost = int(sampled.sum()), int((observed & ~sampled).sum())
    if count < n_terms + 3:
        raise InputError(
            f"Too few sampled areas: {count:,} of {len(sampled):,} rows can be used, and "
            f"{n_terms} coefficient(s) need at least {n_terms + 3}. "
            + (
                f"{lost:,} more have a response but lack a covariate or a geometry. "
                if lost
                else ""
            )
            + "Check the response for missing values, as after a failed join, or drop terms."
        )


def _require_within_limit(frame: pd.DataFrame) -> None:
    if len(frame) > MAX_AREAS:
        raise InputError(
            f"The frame has {len(frame):,} rows, and the limit is {MAX_AREAS:,}. Fit it by region."
        )


def _extrapolated(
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


def read_sizes(frame: pd.DataFrame, call: Call) -> tuple[np.ndarray, np.ndarray, str]:
    """Each row's size as it was given and as the paper's n, and how a message should call it."""
    size, label = numbers_from(
        frame, call.size, call.size_argument, controlled=not call.family.counts
    )
    n = call.family.precision(size, call.size_argument, call.moe_level)
    # An exact value informs the regression as much as the most precise of the others does.
    return size, np.where(size == CONTROLLED, np.nanmax(n, initial=0), n), label


def read_inputs(frame: pd.DataFrame, call: Call, locations: Locations | None = None) -> Inputs:
    _require_within_limit(frame)
    notes: list[str] = []
    formula = Formula(call.formula)
    if objection := call.method.objection(formula.has_intercept, len(frame)):
        raise InputError(f"method={call.method.name!r} cannot be used. {objection}")
    response = formula.response(frame)
    size, n, size_label = read_sizes(frame, call)
    labels = repr(formula.response_name), size_label
    given = Reported(response, size, *labels, partial(name_rows, frame.index), notes)
    given.refuse(
        ~np.isnan(response) & np.isnan(size),
        f"The response {labels[0]} has a value but {size_label} is missing",
        f"Fill it in, or {TO_MISSING}.",
    )
    observed = call.family.check(given, n)
    factors = formula.factors(frame, has_data=observed)
    own_crs = getattr(geometry_of(frame), "crs", None)
    locations = locations or locate(places_from(frame, call.coords), own_crs, call.distance, notes)
    sampled = observed & ~factors.missing & ~np.isnan(locations.xy).any(axis=1)
    _require_enough(sampled, observed, 1)
    formula.learn_levels(factors, sampled)
    design, terms, unseen = formula.matrix(factors)
    _require_enough(sampled, observed, len(terms))
    require_full_rank(design[sampled], terms)
    gaps = _gaps(factors.missing, locations, unseen)
    size_name = call.size if isinstance(call.size, str) else call.size_argument
    columns = {size_name: size} | factors.used | {formula.response_name: response, size_name: size}
    original, twin_notes = find_twins(frame, sampled, locations.xy, columns)
    predicted = ~sampled & ~np.any(list(gaps.values()), axis=0)
    extrapolated, far_notes = _extrapolated(design, design[sampled], predicted, terms, frame.index)
    notes += missing_code_notes(columns, frame.index) + twin_notes + far_notes
    return Inputs(
        call,
        formula,
        response,
        size,
        n,
        observed,
        design,
        terms,
        locations,
        gaps,
        columns,
        notes + _gap_notes(gaps, frame.index),
        original,
        extrapolated,
    )


def read_added(fitted: Inputs, other: pd.DataFrame, coords: Any) -> Inputs:
    """Rows to predict, all non-sampled, coded like the fitted ones."""
    _require_within_limit(other)
    factors = fitted.formula.factors(other)
    locations = locate_like(fitted.locations, places_from(other, coords))
    design, _, unseen = fitted.formula.matrix(factors)
    gaps, nothing = _gaps(factors.missing, locations, unseen), np.full(len(other), np.nan)
    usable = ~np.any(list(gaps.values()), axis=0)
    extrapolated, far_notes = _extrapolated(
        design, fitted.design[fitted.sampled], usable, fitted.terms, other.index
    )
    notes = missing_code_notes(factors.used, other.index) + far_notes
    return replace(
        fitted,
        response=nothing,
        size=nothing,
        n=nothing,
        observed=np.zeros(len(other), bool),
        design=design,
        locations=locations,
        gaps=gaps,
        notes=notes + _gap_notes(gaps, other.index),
        original=np.arange(len(other)),
        extrapolated=extrapolated,
    )
