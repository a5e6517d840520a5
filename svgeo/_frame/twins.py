"""Finding rows that are one area twice: copies, or parts that each hold the whole count."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import cKDTree

_IDENTIFIER = re.compile(r"(^|_|geo|object)id(\d*$|_)|code|fips|key|^index$|^level_0$", re.I)
_NEARBY = 10
_CHANCE = 1e-4


def row_codes(*columns: np.ndarray) -> np.ndarray:
    """An integer for each row, equal where the rows are equal in every column."""
    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        own, distinct = pd.factorize(column, use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return codes


def first_rows(codes: np.ndarray) -> np.ndarray:
    """For each row, the position of the first row with its code."""
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return first[inverse]


def _alike(left: np.ndarray, right: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """Whether pairs of shapes with the same bounds are the same, however they are written."""
    alike = shapely.equals_exact(left, right, tolerance)
    # Two triangles that halve a square share their bounds, but not their centroids.
    gap = shapely.distance(shapely.centroid(left[~alike]), shapely.centroid(right[~alike]))
    unsure = np.flatnonzero(~alike)[gap <= tolerance[~alike]]
    alike[unsure] = shapely.hausdorff_distance(left[unsure], right[unsure]) <= tolerance[unsure]
    return alike


def same_shape(geometries: Any) -> np.ndarray:
    """An integer for each row, equal for equal shapes, and -1 where there is no shape."""
    shapes = np.asarray(geometries, dtype=object)
    # A joined table repeats the very same objects, which need no comparing.
    objects = first_rows(np.fromiter(map(id, shapes), np.int64, len(shapes)))
    rows = np.unique(objects)
    bounds = shapely.bounds(shapes[rows])
    placed = np.isfinite(bounds).all(axis=1)
    rows, bounds = rows[placed], bounds[placed]
    # Single precision hides the rounding of a change of CRS and back.
    boxes = row_codes(*bounds.astype(np.float32).T)
    tolerance = 1e-6 * (bounds[:, 2:] - bounds[:, :2]).max(axis=1, initial=0)
    leaders, pending = np.full(len(shapes), -1), np.arange(len(rows))
    while len(pending):
        first = pending[first_rows(boxes[pending])]
        alike = first == pending
        rest = pending[~alike]
        alike[~alike] = _alike(shapes[rows[rest]], shapes[rows[first[~alike]]], tolerance[rest])
        leaders[rows[pending[alike]]] = rows[first[alike]]
        pending = pending[~alike]
    return leaders[objects]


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


def find_copies(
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
