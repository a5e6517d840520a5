"""A frame and a call to the checked arrays of the model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from svgeo._errors import InputError, name_rows
from svgeo._frame.call import Call
from svgeo._frame.contiguity import contiguity, with_added
from svgeo._frame.formula import Formula, require_full_rank
from svgeo._frame.locations import Locations, locate, locate_like, to_points
from svgeo._frame.observations import check_observations, precision_from
from svgeo._frame.values import numbers_from
from svgeo._limits import MAX_AREAS
from svgeo._model.data import Areas
from svgeo._model.methods import METHODS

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


def read_inputs(frame: pd.DataFrame, call: Call, locations: Locations | None = None) -> Inputs:
    _require_within_limit(frame)
    notes: list[str] = []
    formula = Formula(call.formula)
    response, factors = formula.response(frame), formula.factors(frame)
    size, size_label = numbers_from(frame, call.size, call.size_argument)
    labels = repr(formula.response_name), size_label
    observed = check_observations(call.family, frame.index, response, size, labels, notes)
    locations = locations or locate(frame, call.coords, call.distance, notes)
    sampled = observed & ~factors.missing & ~np.isnan(locations.xy).any(axis=1)
    _require_enough(sampled, observed, 1)
    formula.learn_levels(factors, sampled)
    design, terms, unseen = formula.matrix(factors)
    _require_enough(sampled, observed, len(terms))
    require_full_rank(design[sampled], terms)
    gaps = _gaps(factors.missing, locations, unseen)
    size_name = call.size if isinstance(call.size, str) else call.size_argument
    return Inputs(
        call,
        formula,
        response,
        size,
        precision_from(size, call.size_argument, call.moe_level),
        observed,
        design,
        terms,
        locations,
        gaps,
        factors.used | {formula.response_name: response, size_name: size},
        notes + _gap_notes(gaps, frame.index),
    )


def read_added(fitted: Inputs, other: pd.DataFrame, coords: Any) -> Inputs:
    """Rows to predict, all non-sampled, coded like the fitted ones."""
    _require_within_limit(other)
    factors = fitted.formula.factors(other)
    locations = locate_like(fitted.locations, other, coords)
    design, _, unseen = fitted.formula.matrix(factors)
    gaps, nothing = _gaps(factors.missing, locations, unseen), np.full(len(other), np.nan)
    return replace(
        fitted,
        response=nothing,
        size=nothing,
        n=nothing,
        observed=np.zeros(len(other), bool),
        design=design,
        locations=locations,
        gaps=gaps,
        notes=_gap_notes(gaps, other.index),
    )


def to_areas(
    frame: pd.DataFrame,
    inputs: Inputs,
    added: tuple[pd.DataFrame, Inputs] | None = None,
    *,
    with_contiguity: bool = False,
) -> Areas:
    """The usable rows of the frame, then those of the frame to predict."""
    parts = [inputs] if added is None else [inputs, added[1]]
    rows = np.flatnonzero(np.concatenate([part.usable for part in parts]))

    def joined(values: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(values)[rows]

    sampled = joined([part.sampled for part in parts])
    links = None
    if with_contiguity or METHODS[inputs.call.options.method].uses_contiguity:
        links = contiguity(frame, inputs.call.graph)
        links = links if added is None else with_added(links, frame, added[0])
        links = links[rows][:, rows]
    xy = joined([part.locations.xy for part in parts])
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
