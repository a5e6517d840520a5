"""Adding a table's columns to the areas."""

import copy
import os
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svgeo._errors import InputError, listing, name_rows, unknown_column, warn
from svgeo._io.tables.cells import trim, type_columns
from svgeo._io.tables.grid import Grid, fold
from svgeo._io.tables.keys import Keys, match_keys
from svgeo._io.tables.long import Locate, check_cells, fill_absent_areas, repeat_areas
from svgeo._io.tables.missing import MissingValues, warn_of_census_codes
from svgeo._io.tables.publishers import warn_of_hidden_wonder_rows
from svgeo._io.tables.reader import read_grid, refuse_options

_RIGHT_ROLE = "the table's key: name it with right_on="
_BY_ROLE = "by=, a column of the table that tells one area's rows apart"


class _Match(NamedTuple):
    """A table whose rows have been paired with the areas."""

    columns: dict[Any, pd.Series]
    # The key and the columns of by=, as the table spells them.
    key: Any
    by: list[Any]
    # One item for each pair: the area's position, and that of its row in ``columns`` (or -1).
    areas: np.ndarray
    rows: np.ndarray
    locate: Locate


def attach_table(
    frame: pd.DataFrame,
    table: Any,
    on: Any,
    right_on: Any,
    *,
    by: Any,
    missing: Any,
    suffix: str | None,
    many_to_one: bool,
    decimal: str | None,
    **file_options: Any,
) -> pd.DataFrame:
    wanted = on if right_on is None else right_on
    if isinstance(on, list) or isinstance(wanted, list) or not pd.api.types.is_hashable(on):
        raise InputError(
            "on= and right_on= each take the name of one column. If the key has several parts, "
            "first join them into one column of text on each side. Name a column of years or "
            "groups with by=."
        )
    areas = Keys.of(_column(frame, on, "on=, the areas' key"), f"column {on!r}")
    markers = MissingValues(missing)
    by = _list_by(by, wanted)

    if isinstance(table, pd.DataFrame):
        refuse_options("a DataFrame", decimal=decimal, **file_options)
        match = _match_dataframe(areas, table, [wanted, *by], many_to_one)
    elif isinstance(table, str | os.PathLike):
        grid = read_grid(table, wanted, areas.given, **file_options)
        match = _match_file(areas, grid, [wanted, *by], many_to_one, decimal, markers)
    else:
        raise InputError(
            "The table must be a DataFrame or the path of a CSV or Excel file, not of type "
            f"{type(table).__name__}."
        )

    rows = label_rows = match.rows
    if by:
        found = rows >= 0
        labels = pd.DataFrame({name: _take(match.columns[name], rows[found]) for name in match.by})
        labels.index = rows[found]
        check_cells(labels, match.areas[found], areas.given, match.locate)
        positions, rows, label_rows = fill_absent_areas(labels, match.areas, rows)
        frame = repeat_areas(frame, positions)

    columns = {}
    for name, column in match.columns.items():
        if name in match.by:
            # It is named as the user spelled it, which is how a fit will ask for it.
            columns[by[match.by.index(name)]] = _take(column, label_rows)
        elif name != match.key or wanted != on:
            columns[name] = _take(column, rows)
            if isinstance(table, pd.DataFrame) and name != match.key:
                columns[name] = markers.clean_column(name, columns[name])
            warn_of_census_codes(name, columns[name])
    markers.warn_of_misuse()
    return _add_columns(frame, columns, suffix)


def _match_dataframe(
    areas: Keys, table: pd.DataFrame, names: list[Any], many_to_one: bool
) -> _Match:
    """``names`` holds the name of the key, and then those of by=."""
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()]
        raise InputError(f"The table has several columns named {listing(repeated)}.")
    key, *by = (_find_name(name, [*table.columns, *table.index.names]) for name in names)
    keys = Keys.of(_column(table, key, _RIGHT_ROLE), f"column {key!r} of the table")
    columns = {name: _column(table, name, _BY_ROLE) for name in by if name not in table}
    columns.update(table.items())
    positions, rows = match_keys(areas, keys, many_to_one, is_long=bool(by))
    _report_unmatched(areas, keys, positions, rows, notes=np.zeros(len(table), dtype=bool))
    return _Match(columns, key, by, positions, rows, partial(name_rows, table.index))


def _match_file(
    areas: Keys,
    grid: Grid,
    names: list[Any],
    many_to_one: bool,
    decimal: str | None,
    markers: MissingValues,
) -> _Match:
    """Only the rows that match an area are typed, so a footnote cannot turn numbers into text."""
    key, *by = (_find_name(name, grid.names) for name in names)
    for name in (key, *by):
        if name not in grid.names:
            role = _RIGHT_ROLE if name == key else _BY_ROLE
            raise unknown_column(name, filter(None, grid.names), role)
    keys = Keys.of(grid.column(key).map(trim), f"column {key!r} of {grid.source}")
    positions, rows = match_keys(areas, keys, many_to_one, is_long=bool(by))
    matched = np.isin(np.arange(len(grid.rows)), rows)
    _report_unmatched(areas, keys, positions, rows, grid.find_notes(key, matched))
    if by:
        warn_of_hidden_wonder_rows(grid)
    columns = dict(type_columns(grid, matched, key, decimal, markers, by).items())
    rows = np.where(rows < 0, -1, np.cumsum(matched)[rows] - 1)
    lines = pd.Index(grid.lines)[matched]
    return _Match(columns, key, by, positions, rows, lambda found: f"line {listing(lines[found])}")


def _list_by(by: Any, key: Any) -> list[Any]:
    names = list(by) if pd.api.types.is_list_like(by) else [] if by is None else [by]
    if isinstance(by, pd.Series) or not all(map(pd.api.types.is_hashable, names)):
        raise InputError("by= takes the name of a column of the table, or a list of such names.")
    if names and fold(key) in map(fold, names):
        raise InputError(
            f"by= names the key {key!r}. Give it only the columns that tell one area's rows apart, "
            "such as by=['year', 'age']."
        )
    return list(dict.fromkeys(names))


def _find_name(wanted: Any, names: Sequence[Any]) -> Any:
    """The name as the table spells it."""
    alike = [name for name in names if name is not None and fold(name) == fold(wanted)]
    return alike[0] if len(alike) == 1 else wanted


def _column(frame: pd.DataFrame, name: Any, role: str) -> pd.Series:
    if name in frame.columns:
        if isinstance(frame[name], pd.DataFrame):
            raise InputError(f"There are several columns named {name!r} ({role}). Keep one.")
        return frame[name]
    if name is not None and name in frame.index.names:
        return pd.Series(frame.index.get_level_values(frame.index.names.index(name)))
    raise unknown_column(name, frame.columns, role)


def _take(column: pd.Series, rows: np.ndarray) -> pd.Series:
    """The values at these positions, with a missing value for each -1."""
    if (rows < 0).any() and isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu":
        # A gap would turn booleans into objects, and round long integers to floats.
        needs_nullable = column.dtype == bool or not column.between(-(2**53), 2**53).all()
        column = column.convert_dtypes() if needs_nullable else column
    return column.reset_index(drop=True).reindex(rows).reset_index(drop=True)


def _report_unmatched(
    areas: Keys, table: Keys, positions: np.ndarray, rows: np.ndarray, notes: np.ndarray
) -> None:
    absent = areas.given[positions[rows < 0]].tolist()
    is_unused = ~np.isin(np.arange(len(notes)), rows) & ~notes
    unused = list(dict.fromkeys(table.given[is_unused]))
    if len(absent) == len(rows):
        raise InputError(
            f"No key matches. The areas have {listing(absent) or 'no rows'}; the table has "
            f"{listing(unused) or 'no rows'}. Check on= and right_on=, or bring the keys to "
            "one form."
        )
    parts = []
    if absent:
        parts.append(
            f"No row of the table matches {len(absent):,} of the {len(areas.given):,} areas: "
            f"{listing(absent, 20)}. Their new columns are missing, so a fit would treat them as "
            "non-sampled and predict them."
        )
    if unused:
        count = np.count_nonzero(is_unused)
        parts.append(f"No area matches {count:,} of the table's rows: {listing(unused, 20)}.")
    if absent and notes.any():
        parts.append(f"Rows taken for labels or footnotes: {listing(list(table.given[notes]))}.")
    if parts:
        warn(" ".join([*parts, "If that is not intended, correct the keys."]))


def _same_values(ours: pd.Series, theirs: pd.Series) -> bool:
    """Whether two columns hold equal values, whatever their dtypes and indexes."""
    left, right = (c.astype(object).where(c.notna(), None) for c in (ours, theirs))
    return bool(left.reset_index(drop=True).equals(right))


def _add_columns(frame: pd.DataFrame, columns: dict[Any, Any], suffix: str | None) -> pd.DataFrame:
    new = {n: c for n, c in columns.items() if n not in frame or not _same_values(frame[n], c)}
    names = [f"{name}{suffix}" if suffix and name in frame else name for name in new]
    if clashes := [name for name, count in Counter(names).items() if count > 1 or name in frame]:
        raise InputError(
            f"The areas and the table both have {listing(clashes, 20)}, with different values. "
            "Drop or rename those columns on one side, or pass a suffix= such as '_table' to keep "
            "both."
        )
    added = pd.DataFrame(dict(zip(names, new.values(), strict=True)), index=range(len(frame)))
    # Join by position, since the index may have duplicates.
    joined = frame.reset_index(drop=True).join(added).set_axis(frame.index)
    joined.attrs = copy.deepcopy(frame.attrs)
    return joined
