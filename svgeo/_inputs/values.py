"""Arguments that give one value for each row: a column name, a Series or an array."""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from svgeo._errors import InputError, name_rows
from svgeo._geography.locations import geometry_of
from svgeo._inputs.expressions import Categories, categories_of, column_of
from svgeo._inputs.numbers import to_numbers


def aligned(frame: pd.DataFrame, given: Any, argument: str) -> Any:
    """A Series in the frame's order. A Series is matched by its index, an array by position."""
    if isinstance(given, pd.Series):
        if given.index.equals(frame.index):
            return given
        if not given.index.is_unique:
            raise InputError(
                f"The index of {argument}= has duplicates and differs from the frame's, so rows "
                "cannot be matched. Pass a column name, or an array in the frame's order."
            )
        absent = ~frame.index.isin(given.index)
        if absent.any():
            raise InputError(
                f"{argument}= has no value for {name_rows(frame.index, absent)}: a Series is "
                "matched by its index. Pass a column name, or an array in the frame's order."
            )
        return given.reindex(frame.index)
    if np.ndim(given) > 1 or (np.ndim(given) == 1 and len(given) != len(frame)):
        raise InputError(
            f"{argument}= has shape {np.shape(given)}, but the frame has {len(frame):,} rows. "
            "Pass one value for each row."
        )
    return pd.Series(given, index=frame.index)


def series_from(frame: pd.DataFrame, given: Any, argument: str) -> tuple[pd.Series, str]:
    """The values, and how a message should call them."""
    if isinstance(given, str):
        return column_of(frame, given, f"given as {argument}="), f"column {given!r}"
    return aligned(frame, given, argument), f"{argument}="


def numbers_from(
    frame: pd.DataFrame, given: Any, argument: str, *, controlled: bool = False
) -> tuple[np.ndarray, str]:
    values, label = series_from(frame, given, argument)
    return to_numbers(values, label, controlled=controlled), label


def regions_from(frame: pd.DataFrame, by: Any, needed: Any = True) -> tuple[pd.Series, Categories]:
    """Each row's region, as given and as a code. The ``needed`` rows must have one."""
    values, label = series_from(frame, by, "by")
    regions = categories_of(values)
    if (lacking := (regions.codes < 0) & needed).any():
        raise InputError(
            f"The region, {label}, is missing in {name_rows(frame.index, lacking)}. Fill it in."
        )
    return values, regions


def is_column_pair(coords: Any) -> bool:
    return isinstance(coords, tuple | list) and len(coords) == 2


def places_from(frame: pd.DataFrame, coords: Any) -> gpd.GeoSeries | np.ndarray:
    """What ``coords=`` stands for: two columns of coordinates, points, or the frame's shapes."""
    if is_column_pair(coords):
        return np.column_stack([numbers_from(frame, name, "coords")[0] for name in coords])
    geometry = geometry_of(frame)
    if isinstance(coords, gpd.GeoSeries):
        points = aligned(frame, coords, "coords")
        return points if points.crs or geometry is None else points.set_crs(geometry.crs or None)
    if coords is not None:
        raise InputError("coords must be a pair of column names, or a GeoSeries of points.")
    if geometry is None:
        raise InputError(
            "The frame has no active geometry. Use a GeoDataFrame, call set_geometry, or pass "
            "coords=('x', 'y')."
        )
    return geometry
