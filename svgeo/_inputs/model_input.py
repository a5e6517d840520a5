"""From checked rows to the observations and geography that a method fits."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from svgeo._geography.contiguity import contiguity, with_added
from svgeo._geography.locations import geometry_of, to_points
from svgeo._inputs.rows import Inputs
from svgeo._model.observations import Geography, Observations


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


def model_input(
    frame: pd.DataFrame,
    inputs: Inputs,
    added: tuple[pd.DataFrame, Inputs] | None = None,
    *,
    with_neighbours: bool | None = None,
) -> tuple[Observations, Geography]:
    """The modelled rows of the frame, then those of a frame to predict.

    Neighbours are found if the method needs them, unless ``with_neighbours`` says otherwise.
    """
    parts = [inputs] if added is None else [inputs, added[1]]
    rows = np.flatnonzero(np.concatenate([part.modelled for part in parts]))
    sampled, response, n, design = (
        np.concatenate([getattr(part, name) for part in parts])[rows]
        for name in ("sampled", "response", "n", "design")
    )
    links = None
    if inputs.call.method.uses_neighbours if with_neighbours is None else with_neighbours:
        links = contiguity(frame, inputs.call.graph)
        links = links if added is None else with_added(links, frame, added[0])
        original = np.r_[inputs.original, len(frame) : links.shape[0]]
        links = _whole_area_links(links, original)[rows][:, rows]
    xy = np.vstack([_whole_area_locations(frame, inputs), *(p.locations.xy for p in parts[1:])])
    observations = Observations(
        inputs.call.family,
        response,
        np.where(sampled, n, 0.0),
        design,
        inputs.terms,
        area=np.arange(len(rows)),
        added=rows >= len(frame),
    )
    points = to_points(replace(inputs.locations, xy=xy[rows]), sampled)
    return observations, Geography(points, links)
