"""A frame and a call to the checked arrays of the model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from svgeo._errors import InputError, listing, name_rows
from svgeo._frame.call import Call
from svgeo._frame.codes import missing_code_notes
from svgeo._frame.contiguity import contiguity, with_added
from svgeo._frame.expressions import Categories
from svgeo._frame.formula import Formula, require_full_rank
from svgeo._frame.locations import Locations, geometry_of, locate, locate_like, to_points
from svgeo._frame.numbers import CONTROLLED
from svgeo._frame.observations import check_observations, precision_from
from svgeo._frame.twins import find_copies, row_codes, same_shape
from svgeo._frame.values import numbers_from
from svgeo._limits import MAX_AREAS, MAX_CAR_AREAS
from svgeo._model.data import Areas
from svgeo._model.methods import METHODS
from svgeo._model.methods.car import car_objection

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


def _twins(
    frame: pd.DataFrame, sampled: np.ndarray, xy: np.ndarray, columns: dict[str, Any]
) -> tuple[np.ndarray, list[str]]:
    """Each row's original, and warnings. The first of ``columns`` is the size."""
    geometry, rows = geometry_of(frame), np.flatnonzero(sampled)
    shapes = np.full(len(frame), -1) if geometry is None else same_shape(geometry.array)
    # Areas that were given points of their own are apart, even if they share a polygon.
    shapes = np.where(shapes < 0, len(frame) + row_codes(*xy.T), shapes)
    values = [v.codes if isinstance(v, Categories) else v for v in columns.values()]
    original, notes = find_copies(frame, rows, shapes, xy, values, columns), []
    copies = original != np.arange(len(frame))
    if copies.any():
        notes.append(
            "The same area appears more than once with the same data: "
            f"{name_rows(frame.index, copies)} repeat index "
            f"{listing(frame.index[original[copies]])}. Each such area is counted once, and all "
            "its rows get its results and the flag 'duplicate'. Use drop_duplicates() for copies "
            "of a row, or dissolve() for parts that each hold the whole area's count."
        )
    distinct = sampled & ~copies
    stacked = distinct & (np.bincount(shapes[distinct], minlength=shapes.max() + 1)[shapes] > 1)
    # Some sites may share a point, such as a postcode's. It is a fault only where that is the rule.
    polygonal = (
        geometry is not None and (shapely.area(np.asarray(geometry.array)[stacked]) > 0).any()
    )
    if polygonal or (2 * stacked.sum() > distinct.sum() and len(set(shapes[stacked])) >= 5):
        notes.append(
            f"Rows with different data have the same geometry: {name_rows(frame.index, stacked)}. "
            "They are fitted as separate areas, which overstates the evidence if they are one "
            "area's years or age groups. Then pass time= or strata=, or keep one row for each area."
        )
    return original, notes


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
    far = beyond.any(axis=1)
    if not far.any():
        return far, []
    names = [term for term, some in zip(terms, beyond.any(axis=0), strict=True) if some]
    return far, [
        f"The value of {listing(names)} in {name_rows(index, far)} lies far outside its range in "
        "the sampled areas, so the prediction there is a guess; it is flagged 'extrapolated'. "
        "Check the value's unit, and whether it is a code for no data."
    ]


def read_inputs(frame: pd.DataFrame, call: Call, locations: Locations | None = None) -> Inputs:
    _require_within_limit(frame)
    if call.options.method == "car" and len(frame) > MAX_CAR_AREAS:
        raise InputError(
            f"method='car' cannot be used. {car_objection(('intercept',), len(frame))}"
        )
    notes: list[str] = []
    formula = Formula(call.formula)
    response = formula.response(frame)
    size, size_label = numbers_from(
        frame, call.size, call.size_argument, controlled=not call.family.counts
    )
    n = precision_from(size, call.size_argument, call.moe_level)
    labels = repr(formula.response_name), size_label
    observed = check_observations(call.family, frame.index, response, size, n, labels, notes)
    factors = formula.factors(frame, has_data=observed)
    locations = locations or locate(frame, call.coords, call.distance, notes)
    sampled = observed & ~factors.missing & ~np.isnan(locations.xy).any(axis=1)
    _require_enough(sampled, observed, 1)
    formula.learn_levels(factors, sampled)
    design, terms, unseen = formula.matrix(factors)
    _require_enough(sampled, observed, len(terms))
    require_full_rank(design[sampled], terms)
    gaps = _gaps(factors.missing, locations, unseen)
    size_name = call.size if isinstance(call.size, str) else call.size_argument
    columns = {size_name: size} | factors.used | {formula.response_name: response, size_name: size}
    original, twin_notes = _twins(frame, sampled, locations.xy, columns)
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
    locations = locate_like(fitted.locations, other, coords)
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


def _whole_area_locations(frame: pd.DataFrame, inputs: Inputs) -> np.ndarray:
    """An area that came in parts lies at their common centre."""
    xy, geometry, rows = inputs.locations.xy.copy(), geometry_of(frame), inputs.duplicated
    if geometry is not None and rows.any():
        first = inputs.original[rows]
        offset = xy[rows] - xy[first]
        if inputs.locations.on_earth:
            offset[:, 0] = (offset[:, 0] + 180) % 360 - 180
        weight = np.nan_to_num(shapely.area(np.asarray(geometry.array)[rows])) + 1e-300
        np.add.at(xy, first, offset * (weight / np.bincount(first, weight)[first])[:, None])
    return xy


def _whole_area_links(links: Any, original: np.ndarray) -> Any:
    """The first row of an area that came in parts gets the neighbours of them all."""
    pairs = links.tocoo()
    rows, columns = original[pairs.row], original[pairs.col]
    apart = rows != columns
    merged = sparse.csr_array((pairs.data[apart], (rows[apart], columns[apart])), links.shape)
    return (merged > 0).astype(float)


def to_areas(
    frame: pd.DataFrame,
    inputs: Inputs,
    added: tuple[pd.DataFrame, Inputs] | None = None,
    *,
    with_contiguity: bool = False,
) -> Areas:
    """The usable rows of the frame, then those of the frame to predict."""
    parts = [inputs] if added is None else [inputs, added[1]]
    rows = np.flatnonzero(np.concatenate([part.modelled for part in parts]))

    def joined(values: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(values)[rows]

    sampled = joined([part.sampled for part in parts])
    links = None
    if with_contiguity or METHODS[inputs.call.options.method].uses_contiguity:
        links = contiguity(frame, inputs.call.graph)
        links = links if added is None else with_added(links, frame, added[0])
        original = np.r_[inputs.original, len(frame) : links.shape[0]]
        links = _whole_area_links(links, original)[rows][:, rows]
    xy = joined([_whole_area_locations(frame, inputs), *(p.locations.xy for p in parts[1:])])
    return Areas(
        inputs.call.family,
        joined([part.response for part in parts]),
        np.where(sampled, joined([part.n for part in parts]), 0.0),
        joined([part.design for part in parts]),
        inputs.terms,
        to_points(replace(inputs.locations, xy=xy), sampled),
        links,
        rows >= len(frame),
    )
