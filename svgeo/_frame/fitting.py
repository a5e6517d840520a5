"""``fit`` and ``predict``: a frame in, a frame with results out."""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.sparse.csgraph import connected_components

from svgeo._engine.runner import Runner
from svgeo._errors import InputError, listing, warn
from svgeo._frame import record
from svgeo._frame.call import Call
from svgeo._frame.columns import CORE
from svgeo._frame.edits import result_ranges
from svgeo._frame.formula import field_suffixes
from svgeo._frame.inputs import Inputs, read_added, read_inputs, to_areas
from svgeo._frame.locations import geometry_of, is_column_pair
from svgeo._frame.restore import describe_inputs, restore_inputs
from svgeo._frame.results import (
    own_columns,
    owned_after,
    reciprocal,
    require_free,
    result_columns,
    with_columns,
)
from svgeo._model.data import Estimates
from svgeo._model.methods import estimate
from svgeo._model.sample import Sample
from svgeo._version import __version__

_MOST_PARTS = 0.2  # for each area; a real coast has fewer


def _neighbour_counts(frame: pd.DataFrame, inputs: Inputs, links: Any) -> dict[str, float]:
    """Links, parts and islands. A map that has fallen to pieces gets a note."""
    if links is None:
        return {}
    parts, islands = connected_components(links)[0], int((links.sum(axis=1) == 0).sum())
    geometry = geometry_of(frame)
    expects_links = inputs.call.graph is not None or (
        geometry is not None and (shapely.get_dimensions(geometry.array) == 2).mean() > 0.5
    )
    if expects_links and parts > max(_MOST_PARTS * links.shape[0], 5):
        inputs.notes.append(
            f"{islands:,} of {links.shape[0]:,} areas have no neighbour, and the map falls into "
            f"{parts:,} parts, so the nearest areas serve as neighbours. If the areas should "
            "touch, close the gaps between their polygons, or pass your own graph=."
        )
    return {"neighbour_links": links.nnz // 2, "map_parts": parts, "islands": islands}


def _describe(
    inputs: Inputs, sample: Sample, fitted: Estimates, neighbours: dict[str, float]
) -> record.Model:
    call, options = inputs.call, inputs.call.options
    constant = dict(zip(inputs.terms, sample.coefficients(sample.constant), strict=True))
    return record.Model(
        formula=call.formula,
        family=call.family.name,
        method=options.method,
        kernel=options.kernel,
        adaptive=options.adaptive,
        distance=inputs.locations.distance,
        mse=call.mse,
        n_boot=call.n_boot,
        seed=options.seed,
        level=call.level,
        prefix=call.prefix,
        bandwidth=fitted.bandwidth,
        bandwidth_unit="neighbours" if options.adaptive else inputs.locations.bandwidth_unit,
        bandwidth_selected=options.bandwidth is None and len(fitted.cv_curve) > 1,
        cv_score=fitted.cv_score,
        constant_cv_score=fitted.constant_cv_score,
        cv_curve=fitted.cv_curve,
        constant=constant | {"nu": float(reciprocal(sample.tau(sample.constant[-1])))},
        terms=field_suffixes(inputs.terms),
        n_areas=len(inputs.observed),
        n_sampled=sample.m,
        neighbours=float(np.median(fitted.effective_n[inputs.sampled[inputs.modelled]])),
        effective_parameters=fitted.effective_parameters,
        approximate=fitted.approximate,
        approximation_error=fitted.approximation_error,
        details=fitted.details | neighbours,
        notes=tuple(inputs.notes),
        version=__version__,
    )


def _kept_inputs(frame: pd.DataFrame, inputs: Inputs) -> dict[str, np.ndarray]:
    """Inputs that are not columns of the user's become columns, so that a refit finds them."""
    call, kept = inputs.call, {}
    replaced = own_columns(frame, call.prefix)
    lost = [name for name in inputs.columns if name in replaced]
    if lost:
        raise InputError(
            f"The fit reads {listing(lost)}, which its own results would replace. Copy it to "
            "another name, or pass another prefix=."
        )
    if not isinstance(call.size, str):
        kept["input_size"] = inputs.size
    if isinstance(call.coords, gpd.GeoSeries):
        kept["input_x"], kept["input_y"] = inputs.locations.xy.T
    return kept


def fit(frame: pd.DataFrame, call: Call, runner: Runner) -> pd.DataFrame:
    require_free(frame, call.prefix, CORE)
    inputs = read_inputs(frame, call)
    kept = _kept_inputs(frame, inputs)
    options, count = call.options, int(inputs.sampled[inputs.modelled].sum())
    if options.adaptive and count < (options.bandwidth or 0) < np.inf:
        raise InputError(
            f"bandwidth={options.bandwidth:,.0f} neighbours is more than the {count:,} sampled "
            "areas. Use fewer, or bandwidth='cv'."
        )
    areas = to_areas(frame, inputs)
    neighbours = _neighbour_counts(frame, inputs, areas.contiguity)
    for note in inputs.notes:
        warn(note)
    sample = Sample(areas)
    fitted = estimate(sample, options, runner)
    if fitted.flags.get("fallback", np.zeros(1)).mean() > 0.5 and options.bandwidth is not None:
        inputs.notes.append(
            f"At bandwidth={options.bandwidth:g}, most areas have too little data nearby and were "
            "pulled toward the constant model. Check the bandwidth's unit, or use bandwidth='cv'."
        )
        warn(inputs.notes[-1])
    columns = result_columns(inputs, fitted) | kept
    result = with_columns(frame, call.prefix, columns, new_fit=True)
    result.attrs[record.KEY] = record.make_record(
        _describe(inputs, sample, fitted, neighbours),
        describe_inputs(frame, inputs),
        owned_after(frame, result, call.prefix, columns),
    ) | {"ranges": result_ranges(columns)}
    return result


def predict(
    frame: pd.DataFrame, other: Any, coords: Any, graph: Any, runner: Runner
) -> pd.DataFrame:
    if not isinstance(other, pd.DataFrame):
        raise InputError("predict needs a GeoDataFrame with the formula's covariates.")
    inputs = restore_inputs(frame, graph, needs_graph=True)
    call = inputs.call
    require_free(other, call.prefix, CORE)
    if coords is None and is_column_pair(call.coords):
        coords = call.coords
    elif is_column_pair(coords) and inputs.locations.on_earth:
        raise InputError("The fit measured distance on the Earth. Pass coords= as a GeoSeries.")
    added = read_added(inputs, other, coords)
    unreferenced = not (inputs.locations.on_earth or inputs.locations.crs or call.coords)
    if unreferenced and getattr(geometry_of(other), "crs", None):
        added.notes.append(
            "The fit had no CRS, so the coordinates of these areas are used as they are. If they "
            "are in another system, call set_crs on the fitted areas and fit again."
        )
    for note in added.notes:
        warn(note)
    areas = to_areas(frame, inputs, (other, added))
    fitted = estimate(Sample(areas), call.options, runner)
    assert areas.added is not None
    columns = result_columns(added, fitted.reordered(np.flatnonzero(areas.added)))
    result = with_columns(other, call.prefix, columns, new_fit=True)
    # The record lets maps and exceedance describe the predictions; they cannot be refitted.
    result.attrs[record.KEY] = record.make_record(
        record.require_model(frame),
        {"predicted": True, "size_column": frame.attrs[record.KEY]["inputs"]["size_column"]},
        owned_after(other, result, call.prefix, columns),
    ) | {"ranges": result_ranges(columns)}
    return result
