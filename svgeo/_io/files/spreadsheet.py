"""CSV and Excel: the values without geometry, with text that a spreadsheet never runs."""

import math
import re
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from svgeo._errors import InputError, import_extra, listing, warn
from svgeo._inputs.numbers import is_number
from svgeo._io.files.atomic import draft_of, replace_file
from svgeo._io.files.dtypes import as_objects, map_cells
from svgeo._io.files.fields import (
    Field,
    distinct_names,
    only_numbers_rows,
    refuse_text,
    refuse_unwritable,
    renamings,
    simplify,
    split_fields,
)

_FORMULA_START = re.compile(r"\s*[=+\-@].", re.DOTALL)
_NOT_IN_EXCEL = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_SHEET_NAME = re.compile(r"(?!')[^\\/*?:\[\]\0-\x1f]{1,31}(?<!')")
_EXCEL_ROWS, _EXCEL_COLUMNS, _EXCEL_TEXT, _EXCEL_DIGITS = 1_048_575, 16_384, 32_767, 15


def _flatten(frame: pd.DataFrame, digits: int) -> tuple[pd.DataFrame, list[Field]]:
    every = split_fields(frame, with_index=not only_numbers_rows(frame.index))
    fields = [field for field in every if not field.is_geometry]
    if not fields:
        raise InputError("This frame has no columns besides its geometry. Write a GeoPackage.")
    names = distinct_names(fields, fold=str)
    if renamed := renamings(fields, names):
        warn(f"Each column needs a name of its own. The file has {renamed}.")
    columns = {name: simplify(f.values, digits) for name, f in zip(names, fields, strict=True)}
    for field, values in zip(fields, columns.values(), strict=True):
        refuse_unwritable(field, values, frame.index)
    return pd.DataFrame(columns, copy=False), fields


def _disarm(text: str) -> str:
    return f"'{text}" if _FORMULA_START.match(text) and not is_number(text.strip()) else text


def write_csv_table(table: pd.DataFrame, path: Path) -> list[str]:
    """Returns the columns in which text got an apostrophe, the only guard that CSV allows."""
    safe, guarded = {}, []
    for name, values in table.items():
        safe[name] = map_cells(values, _disarm) if values.dtype == object else values
        if _disarm(name) != name or not safe[name].equals(values):
            guarded.append(name)
    # Excel needs the byte-order mark to read UTF-8.
    pd.DataFrame(safe, copy=False).to_csv(
        path,
        index=False,
        header=[_disarm(name) for name in table],
        encoding="utf-8-sig",
        lineterminator="\r\n",
    )
    return guarded


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    table, _ = _flatten(frame, digits=18)
    with draft_of(path) as draft:
        if guarded := write_csv_table(table, draft):
            warn(
                f"Text in {listing(guarded, 20)} starts with =, +, - or @, which a spreadsheet "
                "would run as a formula. It is written with an apostrophe in front. An .xlsx file "
                "keeps such text unchanged."
            )
        replace_file(draft, path)


def write_excel(frame: pd.DataFrame, path: Path, sheet_name: str | None) -> None:
    openpyxl = import_extra("openpyxl", "excel", "Writing an Excel file")
    sheet_name = "results" if sheet_name is None else sheet_name
    _check_fits_excel(frame, path, sheet_name)
    table, fields = _flatten(frame, _EXCEL_DIGITS)
    for field, (name, values) in zip(fields, table.items(), strict=True):
        if _is_too_much_for_excel(name):
            raise InputError(f"Excel cannot hold the column name {name!r}. Rename the column.")
        fault = "control characters, or text too long for Excel"
        refuse_text(field, values, frame.index, _is_too_much_for_excel, fault)

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet(sheet_name)
    sheet.freeze_panes = "A2"

    def to_cell(value: Any) -> Any:
        if isinstance(value, float) and math.isinf(value):
            value = str(value)
        if not isinstance(value, str):
            return value
        cell = openpyxl.cell.WriteOnlyCell(sheet, value)
        cell.data_type = "s"  # openpyxl takes "=..." for a formula, and "#N/A" for an error.
        cell.quotePrefix = _disarm(value) != value
        return cell

    sheet.append([to_cell(name) for name in table])
    for row in zip(*(as_objects(values) for _, values in table.items()), strict=True):
        sheet.append([to_cell(value) for value in row])
    with draft_of(path) as draft:
        book.save(draft)
        replace_file(draft, path)


def _is_too_much_for_excel(text: str) -> bool:
    return len(text) > _EXCEL_TEXT or bool(_NOT_IN_EXCEL.search(text))


def _check_fits_excel(frame: pd.DataFrame, path: Path, sheet_name: str) -> None:
    if len(frame) > _EXCEL_ROWS or frame.shape[1] + frame.index.nlevels > _EXCEL_COLUMNS:
        raise InputError(
            f"An Excel sheet holds {_EXCEL_ROWS:,} rows of data and {_EXCEL_COLUMNS:,} columns. "
            "Write .csv or .parquet."
        )
    if not _SHEET_NAME.fullmatch(sheet_name):
        raise InputError(
            f"layer={sheet_name!r} cannot name a sheet. Use at most 31 characters, and none of "
            "\\ / * ? : [ ]."
        )
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as old:
            sheets = [n for n in old.namelist() if re.fullmatch(r"xl/\w+sheets/[^/]+\.xml", n)]
        if len(sheets) > 1:
            raise InputError(
                f"{path.name!r} has {len(sheets)} sheets, which writing would remove. Use another "
                "name, or delete the file first."
            )
