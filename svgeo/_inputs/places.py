"""Where each row is."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from svgeo._geography.locations import Locations, geometry_of
from svgeo._geography.sameness import row_codes, same_shape
from svgeo._inputs.arguments import Call
from svgeo._inputs.values import places_from


def read_places(frame: pd.DataFrame, call: Call, coords: Any) -> Any:
    """The rows' shapes or coordinates. They may be absent if the method uses none."""
    if coords is None and geometry_of(frame) is None and not call.needs_places:
        return np.full((len(frame), 2), np.nan)
    return places_from(frame, coords)


def shape_codes(places: Any) -> np.ndarray:
    """Equal for rows with the same shape or coordinates, and -1 for rows with none."""
    if isinstance(places, np.ndarray):
        return np.where(np.isnan(places).any(axis=1), -1, row_codes(*places.T))
    return same_shape(places.array)


def located(places: Any, area: np.ndarray, locate_all: Callable[[Any], Locations]) -> Locations:
    """Each row's location, found once for each area."""
    rows, position = np.unique(area, return_inverse=True)
    found = locate_all(places[rows] if isinstance(places, np.ndarray) else places.iloc[rows])
    return replace(found, xy=found.xy[position])


def with_stand_ins(locations: Locations, call: Call) -> Locations:
    """For a method that uses no locations, put the rows that have none in the map's middle."""
    placed = ~np.isnan(locations.xy).any(axis=1)
    if call.needs_places or placed.all():
        return locations
    middle = np.median(locations.xy[placed], axis=0) if placed.any() else np.zeros(2)
    return replace(locations, xy=np.where(placed[:, None], locations.xy, middle))
