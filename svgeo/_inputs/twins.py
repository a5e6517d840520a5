"""Finding rows that are one area twice: copies, or parts that each hold the whole count."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import cKDTree

from svgeo._errors import InputError, listing, name_rows
from svgeo._geography.locations import geometry_of
from svgeo._geography.sameness import first_rows, row_codes, same_shape
from svgeo._inputs.cell_keys import CellKeys
from svgeo._inputs.expressions import Categories

_IDENTIFIER = re.compile(r"(^|_|geo|object)id(\d*$|_)|code|fips|key|^index$|^level_0$", re.I)
_NEARBY = 10
_CHANCE = 1e-4


def _identifiers(frame: pd.DataFrame, ignored: Any) -> Iterator[np.ndarray]:
    """The index and the columns that could name areas, as codes with -1 for a missing value."""
    levels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
    for name, values in [*(("id", level) for level in levels), *frame.items()]:
        is_text = pd.api.types.is_string_dtype(values.dtype) or values.dtype == "category"
        is_code = values.dtype.kind in "iuf" and _IDENTIFIER.search(str(name))
        if name not in ignored and (is_text or is_code):
            try:
                yield pd.factorize(values)[0]
            except TypeError:  # Cells that hold lists name nothing.
                continue


def _parts_by_name(
    frame: pd.DataFrame, rows: np.ndarray, data: np.ndarray, size: np.ndarray, ignored: Any
) -> np.ndarray | None:
    """Rows that share the finest identifier that repeats, if they always hold the same data."""
    found, n_sizes, n_data = None, len(np.unique(size)), data.max() + 1
    for names in _identifiers(frame, ignored):
        names = names[rows]
        first = np.where(names < 0, np.arange(len(rows)), first_rows(names))
        count = len(np.unique(first))
        # A label that merely restates a count, among equal sizes, names no area.
        names_areas = n_data >= 3 and (count > n_data or 2 * n_sizes >= count)
        if names_areas and count < len(rows) and (data[first] == data).all():
            found = first if found is None or count > len(np.unique(found)) else found
    return found


def _parts_by_place(xy: np.ndarray, data: np.ndarray, size: np.ndarray) -> np.ndarray | None:
    """Rows with the same data, if they lie beside each other far more often than by chance."""
    first = first_rows(data)
    repeats = np.flatnonzero(first != np.arange(len(data)))
    n_distinct = len(data) - len(repeats)
    # Where sizes repeat in their own right, small counts agree by accident.
    if not len(repeats) or n_distinct < 2 * _NEARBY or len(np.unique(size)) < 0.8 * n_distinct:
        return None
    around = cKDTree(xy).query(xy[repeats], _NEARBY + 1)[1]
    beside = ((data[around] == data[repeats, None]) & (around != repeats[:, None])).any(axis=1)
    by_chance = np.minimum(_NEARBY * (np.bincount(data)[data[repeats]] - 1) / len(data), 1)
    if beside.mean() < 0.7 or np.log(by_chance[beside]).sum() > np.log(_CHANCE):
        return None
    return first


def _find_copies(
    frame: pd.DataFrame,
    rows: np.ndarray,
    shapes: np.ndarray,
    xy: np.ndarray,
    values: list[np.ndarray],
    ignored: Any,
) -> np.ndarray:
    """For each row of the frame, the first row that holds the same area with the same data.

    Only ``rows`` are looked at. ``shapes`` are from ``same_shape``, ``values`` are the size and
    the other inputs of the model, and ``ignored`` names their columns.
    """
    original, own = np.arange(len(frame)), np.arange(len(rows))
    data = row_codes(*(column[rows] for column in values))
    if not len(rows) or data.max() + 1 == len(rows):
        return original
    with_shape, with_both = first_rows(shapes[rows]), first_rows(row_codes(shapes[rows], data))
    # In a table by year most rows of a shape differ, and those that agree do so by accident.
    if 2 * (with_both != own).sum() < (with_shape != own).sum():
        return original
    first = _parts_by_name(frame, rows, data, values[0][rows], ignored)
    if first is None or (first[with_both] != first).any():
        distinct = np.unique(with_both)
        parts = _parts_by_place(xy[rows[distinct]], data[distinct], values[0][rows[distinct]])
        first = with_both
        if parts is not None:
            first = distinct[parts][np.searchsorted(distinct, with_both)]
    original[rows] = rows[first]
    return original


def find_twins(
    frame: pd.DataFrame, sampled: np.ndarray, xy: np.ndarray, columns: dict[str, Any]
) -> tuple[np.ndarray, list[str]]:
    """For each row, the first that holds the same area and data; and the warnings to give.

    ``columns`` are the model's inputs by name, with the size first.
    """
    geometry, rows = geometry_of(frame), np.flatnonzero(sampled)
    shapes = np.full(len(frame), -1) if geometry is None else same_shape(geometry.array)
    # Areas that were given points of their own are apart, even if they share a polygon.
    shapes = np.where(shapes < 0, len(frame) + row_codes(*xy.T), shapes)
    values = [v.codes if isinstance(v, Categories) else v for v in columns.values()]
    original, notes = _find_copies(frame, rows, shapes, xy, values, columns), []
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


def refuse_twin_areas(
    frame: pd.DataFrame,
    keys: CellKeys,
    sampled: np.ndarray,
    shapes: np.ndarray,
    xy: np.ndarray,
    columns: dict[str, Any],
) -> None:
    """The same search in a table, where two areas are twins if all their cells hold equal data."""
    values = [v.codes if isinstance(v, Categories) else v for v in columns.values()]
    cells = row_codes(keys.periods.codes, keys.stratum, *values)
    signature = np.zeros(len(frame), np.uint64)
    np.add.at(signature, keys.area[sampled], pd.util.hash_array(cells[sampled]))
    rows = np.unique(keys.area[sampled])
    sizes = np.bincount(keys.area[sampled], values[0][sampled], len(frame))
    original = _find_copies(frame, rows, shapes, xy, [sizes, signature], columns | keys.columns)
    copies = (original != np.arange(len(frame)))[keys.area]
    if copies.any():
        firsts = frame.index[np.unique(original[keys.area[copies]])]
        raise InputError(
            "The same area appears more than once with the same data: "
            f"{name_rows(frame.index, copies)} repeat the area of index {listing(firsts)}. Drop "
            "the copies, or dissolve an area's parts before you attach the table."
        )
