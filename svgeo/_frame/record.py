"""The model record: what a fit keeps in ``attrs["svnef"]``, and its frozen view."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from types import MappingProxyType
from typing import Any

import pandas as pd

from svgeo._errors import InputError

KEY = "svnef"
FORMAT_VERSION = 1


@dataclass(frozen=True, kw_only=True)
class Model:
    """What was fitted, as returned by ``fit.svnef.model``. Read-only.

    Attributes
    ----------
    formula, family, method, kernel, adaptive, distance, mse, n_boot, seed, level, prefix
        The arguments of the fit, in their standard spelling.
    bandwidth : float
        In ``bandwidth_unit``. It is ``inf`` where the coefficients are the same everywhere.
    bandwidth_unit : str
        "km", "neighbours", "standard deviations", or the unit of planar coordinates.
    bandwidth_selected : bool
        Whether the data chose the bandwidth.
    cv_score, constant_cv_score : float
        Summed leave-one-out log density of this model, and of the constant model.
    cv_curve : tuple of (bandwidth, score)
        Every bandwidth tried, in ascending order.
    constant : mapping
        The constant model: "intercept", each term, and "nu".
    terms : mapping
        Each term, and the suffix of its ``beta_`` and ``se_`` columns.
    n_areas, n_sampled : int
        Rows in the frame, and rows in the likelihood.
    neighbours : float
        Median sum of kernel weights: how many areas' worth of data a typical local fit uses.
    effective_parameters : float
        Trace of the local regression's hat matrix.
    approximate : bool
        Whether anchor points were used.
    approximation_error : float or None
        Largest error of an estimate, in RMSEs, over a sample of areas refitted exactly.
    details : mapping
        Numbers particular to the method, such as the variances of the CAR model.
    notes : tuple of str
        Warnings that the fit gave.
    version : str
        The version of svgeo that made the fit.

    Examples
    --------
    >>> round(fit.svnef.model.constant["nu"], 2)
    2.13
    """

    formula: str
    family: str
    method: str
    kernel: str
    adaptive: bool
    distance: str
    mse: str
    n_boot: int
    seed: int
    level: float
    prefix: str
    bandwidth: float
    bandwidth_unit: str
    bandwidth_selected: bool
    cv_score: float
    constant_cv_score: float
    cv_curve: tuple[tuple[float, float], ...] = field(repr=False)
    constant: Mapping[str, float]
    terms: Mapping[str, str] = field(repr=False)
    n_areas: int
    n_sampled: int
    neighbours: float
    effective_parameters: float
    approximate: bool
    approximation_error: float | None
    details: Mapping[str, float]
    notes: tuple[str, ...] = field(repr=False)
    version: str


def _json_safe(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _json_safe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json_safe(item) for item in value]
    if hasattr(value, "item"):
        value = value.item()
    # JSON has no infinity; float() reads these strings back.
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def make_record(model: Model, inputs: Mapping[str, Any], columns: list[str]) -> dict[str, Any]:
    """``inputs`` is what a refit needs; ``columns`` are those that svgeo owns in the frame."""
    described = {item.name: getattr(model, item.name) for item in fields(Model)}
    return _json_safe(
        {"format_version": FORMAT_VERSION, "model": described, "inputs": inputs, "columns": columns}
    )


def _exactly(kind: type) -> Any:
    def check(value: Any) -> Any:
        if not isinstance(value, kind):
            raise TypeError(f"{value!r} is not of type {kind.__name__}")
        return value

    return check


def _mapping_of(convert: Any) -> Any:
    return lambda value: MappingProxyType({key: convert(item) for key, item in value.items()})


_READERS: dict[Any, Any] = {
    str: _exactly(str),
    bool: _exactly(bool),
    int: _exactly(int),
    float: float,
    float | None: lambda value: None if value is None else float(value),
    Mapping[str, float]: _mapping_of(float),
    Mapping[str, str]: _mapping_of(_exactly(str)),
    tuple[str, ...]: lambda value: tuple(map(_exactly(str), value)),
    tuple[tuple[float, float], ...]: lambda value: tuple((float(b), float(s)) for b, s in value),
}


def damaged(error: Exception) -> InputError:
    return InputError(
        f"The model record is damaged ({type(error).__name__}: {error}). The result columns can "
        "still be mapped and exported; call svnef.fit again to get a new record."
    )


def read_model(record: Any) -> Model:
    """Check a record, which may come from anywhere, and return its frozen view."""
    try:
        version = _exactly(int)(record["format_version"])
        if version <= FORMAT_VERSION:
            _exactly(dict)(record["inputs"])
            _READERS[tuple[str, ...]](_exactly(list)(record["columns"]))
            stored = record["model"]
            return Model(**{f.name: _READERS[f.type](stored[f.name]) for f in fields(Model)})
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise damaged(error) from error
    raise InputError(
        f"The model record has format version {version}, from a newer svgeo; this one reads up "
        f"to version {FORMAT_VERSION}. Upgrade svgeo to use the model. The columns are unaffected."
    )


def record_from_json(text: str) -> dict[str, Any]:
    """Raises InputError if the record is damaged or newer."""
    try:
        record = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise damaged(error) from error
    read_model(record)
    return record


def optional_model(frame: pd.DataFrame) -> Model | None:
    """The frame's model, or None if the record is absent or unreadable."""
    try:
        return require_model(frame)
    except InputError:
        return None


def require_model(frame: pd.DataFrame) -> Model:
    if KEY not in frame.attrs:
        raise InputError(
            "This frame has no model record. Call svnef.fit first. If it was fitted: merge and "
            "sjoin drop the record (svnef.attach keeps it), as does geopandas.read_file "
            "(svgeo.read_file restores it)."
        )
    return read_model(frame.attrs[KEY])
