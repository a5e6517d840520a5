"""Reading a frame's response and sizes for its family."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from svgeo._errors import name_rows
from svgeo._inputs.arguments import Call
from svgeo._inputs.formula import Formula
from svgeo._inputs.markers import CONTROLLED
from svgeo._inputs.suppression import read_bound, read_response
from svgeo._inputs.values import numbers_from
from svgeo._model.families.base import Reported


def read_reported(
    frame: pd.DataFrame, call: Call, formula: Formula, group: np.ndarray, notes: list[str]
) -> tuple[Reported, pd.Series]:
    """The data as the user gave them, and the markers of suppression that stood in the response."""
    response, markers = read_response(frame, formula, call)
    size, size_label = numbers_from(frame, call.size, call.size_argument, controlled=call.is_survey)
    sample_size = call.sample_size
    given = Reported(
        response,
        size,
        repr(formula.response_name),
        size_label,
        partial(name_rows, frame.index),
        notes,
        call.size_argument,
        call.moe_level,
        call.per,
        call.transform,
        None if sample_size is None else numbers_from(frame, sample_size, "sample_size")[0],
        (size == CONTROLLED) & ~np.isnan(response),
        group,
    )
    return replace(given, size=np.where((size == CONTROLLED) & ~given.exact, np.nan, size)), markers


def read_evidence(frame: pd.DataFrame, call: Call, sampled: np.ndarray) -> dict[str, np.ndarray]:
    """The ``events`` and the ``size`` that each row is known to have, if the fit has them."""
    given = read_reported(frame, call, Formula(call.formula), np.zeros(len(frame), int), [])[0]
    found = (
        {"size": given.sample_size}
        if call.is_survey
        else {"events": given.response, "size": given.size}
    )
    if call.suppressed:
        least = read_bound(frame, call.suppressed[0])
        found["events"] = np.where(np.isnan(given.response), least, given.response)
    return {k: np.where(sampled, np.nan_to_num(v), 0.0) for k, v in found.items() if v is not None}
