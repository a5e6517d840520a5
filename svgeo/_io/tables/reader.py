"""Opening a table file of either kind."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from svgeo import _limits
from svgeo._errors import InputError
from svgeo._io.tables.cells import type_columns
from svgeo._io.tables.delimited import read_delimited
from svgeo._io.tables.grid import Grid
from svgeo._io.tables.missing import MissingValues, warn_of_census_codes
from svgeo._io.tables.publishers import without_wonder_totals
from svgeo._io.tables.workbook import is_workbook, read_workbook

_NOT_TEXT_TABLES = {".dbf", ".shp", ".gpkg", ".parquet", ".json", ".geojson", ".ods", ".zip", ".gz"}


def read_grid(
    location: str | os.PathLike[str],
    key: Any = None,
    area_keys: Iterable[Any] = (),
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
) -> Grid:
    """Read a file's cells. The key's name is used to find the header, and the sheet."""
    path = Path(location).expanduser()
    if path.suffix.lower() in _NOT_TEXT_TABLES:
        raise InputError(
            f"{path.name!r} is not a CSV or Excel file. Read it with pandas or GeoPandas, and "
            "attach that DataFrame."
        )
    try:
        if not path.is_file():
            raise InputError(f"There is no file {str(path)!r}. Check the name and the folder.")
        if (size := path.stat().st_size) > _limits.MAX_TABLE_BYTES:
            raise InputError(
                f"{path.name!r} has {size:,} bytes; the limit for a table is "
                f"{_limits.MAX_TABLE_BYTES:,}. Read the rows and columns that you need with "
                "pandas, and attach that DataFrame."
            )
        if is_workbook(path):
            refuse_options("an Excel file", encoding=encoding, delimiter=delimiter)
            return without_wonder_totals(read_workbook(path, key, sheet))
        refuse_options("a text file", sheet=sheet)
        return without_wonder_totals(read_delimited(path, key, area_keys, encoding, delimiter))
    except OSError as error:
        raise InputError(f"{str(path)!r} cannot be opened: {error.strerror}.") from error


def read_table(path: Path, sheet: str | None = None) -> pd.DataFrame:
    """Every row under the header. Without areas to match, no row is set aside as a note."""
    grid = read_grid(path, sheet=sheet)
    table = type_columns(grid, np.full(len(grid.rows), True), None, None, MissingValues(None))
    for name, column in table.items():
        warn_of_census_codes(name, column)
    return table


def refuse_options(kind: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{name}={value!r} does not apply to {kind}. Leave it out.")
