"""Adding a table's columns to the areas."""

import copy
import os
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from svgeo._errors import InputError, listing, unknown_column, warn
from svgeo._io.tables.cells import trim, type_columns
from svgeo._io.tables.grid import fold
from svgeo._io.tables.keys import Keys, match_keys
from svgeo._io.tables.missing import MissingValues, warn_of_census_codes
from svgeo._io.tables.reader import read_grid, refuse_options

_RIGHT_ROLE = "the table's key: name it with right_on="


def attach_table(
    frame: pd.DataFrame,
    table: Any,
    on: Any,
    right_on: Any,
    *,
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
            "first join them into one column of text on each side."
        )
    areas = Keys.of(_key_column(frame, on, "on=, the areas' key"), f"column {on!r}")
    markers = MissingValues(missing)

    if isinstance(table, pd.DataFrame):
        refuse_options("a DataFrame", decimal=decimal, **file_options)
        if table.columns.has_duplicates:
            repeated = table.columns[table.columns.duplicated()]
            raise InputError(f"The table has several columns named {listing(repeated)}.")
        key = _find_name(wanted, [*table.columns, *table.index.names])
        keys = Keys.of(_key_column(table, key, _RIGHT_ROLE), f"column {key!r} of the table")
        rows = match_keys(areas, keys, many_to_one)
        _report_unmatched(areas, keys, rows, np.zeros(len(table), dtype=bool))
        columns = {name: _take(column, rows) for name, column in table.items()}
        columns |= {n: markers.clean_column(n, c) for n, c in columns.items() if n != key}
    elif isinstance(table, str | os.PathLike):
        grid = read_grid(table, wanted, areas.given, **file_options)
        key = _find_name(wanted, grid.names)
        if key not in grid.names:
            raise unknown_column(wanted, filter(None, grid.names), _RIGHT_ROLE)
        keys = Keys.of(grid.column(key).map(trim), f"column {key!r} of {grid.source}")
        rows = match_keys(areas, keys, many_to_one)
        matched = np.isin(np.arange(len(grid.rows)), rows)
        _report_unmatched(areas, keys, rows, grid.find_notes(key, matched))
        typed = type_columns(grid, matched, key, decimal, markers)
        rows = np.where(rows < 0, -1, np.cumsum(matched)[rows] - 1)
        columns = {name: _take(column, rows) for name, column in typed.items()}
    else:
        raise InputError(
            "The table must be a DataFrame or the path of a CSV or Excel file, not of type "
            f"{type(table).__name__}."
        )

    markers.warn_of_misuse()
    if wanted == on:
        columns.pop(key, None)
    for name, column in columns.items():
        warn_of_census_codes(name, column)
    return _add_columns(frame, columns, suffix)


def _find_name(wanted: Any, names: Sequence[Any]) -> Any:
    """The name as the table spells it."""
    alike = [name for name in names if name is not None and fold(name) == fold(wanted)]
    return alike[0] if len(alike) == 1 else wanted


def _key_column(frame: pd.DataFrame, name: Any, role: str) -> pd.Series:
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


def _report_unmatched(areas: Keys, table: Keys, rows: np.ndarray, notes: np.ndarray) -> None:
    absent = areas.given[rows < 0].tolist()
    unused = table.given[~np.isin(np.arange(len(notes)), rows) & ~notes].tolist()
    if len(absent) == len(rows):
        raise InputError(
            f"No key matches. The areas have {listing(absent) or 'no rows'}; the table has "
            f"{listing(unused) or 'no rows'}. Check on= and right_on=, or bring the keys to "
            "one form."
        )
    parts = []
    if absent:
        parts.append(
            f"No row of the table matches {len(absent):,} of the {len(rows):,} areas: "
            f"{listing(absent, 20)}. Their new columns are missing, so a fit would treat them as "
            "non-sampled and predict them."
        )
    if unused:
        parts.append(f"No area matches {len(unused):,} of the table's rows: {listing(unused, 20)}.")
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
