"""Reading the cells of an Excel sheet."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

from svgeo import _limits
from svgeo._errors import InputError, SvgeoError, import_extra, listing
from svgeo._io.tables.grid import TITLE_ROWS, Grid, Row, check_cell_count, rate_header

_ZIP_MARK = b"PK\x03\x04"
_XLS_MARK = b"\xd0\xcf\x11\xe0"


def is_workbook(path: Path) -> bool:
    """By content, since text tables are often saved under the name .xls."""
    with path.open("rb") as file:
        return file.read(4) in (_ZIP_MARK, _XLS_MARK)


def read_workbook(path: Path, key: Any, sheet: str | int | None) -> Grid:
    data = path.read_bytes()
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that have no bearing on the values.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = _Xlsx(data, path.name) if data.startswith(_ZIP_MARK) else _Xls(data)
            name = _choose_sheet(book, key, sheet, path.name)
            source = f"{path.name!r} (sheet {name!r})"
            rows, count = [], 0
            for row in book.rows(name):
                count += len(row) + 1
                check_cell_count(count, source)
                rows.append(row)
            if isinstance(book, _Xlsx):
                book.refuse_uncalculated(name, source)
    except SvgeoError:
        raise
    except Exception as error:  # The two libraries raise many kinds of error for a bad file.
        raise InputError(
            f"{path.name!r} cannot be read as an Excel workbook ({error}). Save it again as .xlsx "
            "without a password, or as CSV."
        ) from error
    return Grid.from_rows(rows, range(1, len(rows) + 1), key, source, None)


def _plain(value: Any) -> Any:
    """Booleans are spelled as in CSV, since True would be taken for the number 1."""
    return "" if value is None else str(value).upper() if isinstance(value, bool) else value


class _Xlsx:
    def __init__(self, data: bytes, name: str) -> None:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(part.file_size for part in archive.infolist())
        if size > _limits.MAX_TABLE_BYTES:
            raise InputError(
                f"{name!r} unpacks to {size:,} bytes; the limit for a table is "
                f"{_limits.MAX_TABLE_BYTES:,}. Save only the sheet and columns that you need."
            )
        self._data = data
        self._values = self._open(data_only=True)
        self._unfilled: set[str] = set()
        self.sheets = [sheet.title for sheet in self._values.worksheets]

    def _open(self, data_only: bool) -> Any:
        openpyxl = import_extra("openpyxl", "excel", "Reading an Excel file")
        book = openpyxl.load_workbook(io.BytesIO(self._data), read_only=True, data_only=data_only)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs state a wrong size, which would cut rows off.
        return book

    def rows(self, sheet: str) -> Iterator[Row]:
        self._unfilled = set()
        for row in self._values[sheet].iter_rows():
            self._unfilled.update(
                cell.coordinate
                for cell in row
                if cell.value is None and cell.data_type == "n" and hasattr(cell, "coordinate")
            )
            yield [_plain(cell.value) for cell in row]

    def refuse_uncalculated(self, sheet: str, source: str) -> None:
        """A formula that no spreadsheet program has calculated would look like a missing value."""
        if not self._unfilled:
            return
        with closing(self._open(data_only=False)) as book:
            formulas = (c for row in book[sheet].iter_rows() for c in row if c.data_type == "f")
            cells = [cell.coordinate for cell in formulas if cell.coordinate in self._unfilled]
        if cells:
            raise InputError(
                f"{source} has formulas without a stored result, in cells {listing(cells)}. Open "
                "the file in a spreadsheet program and save it, so that they are calculated."
            )


class _Xls:
    def __init__(self, data: bytes) -> None:
        self._xlrd = import_extra("xlrd", "excel", "Reading an .xls file")
        self._book = self._xlrd.open_workbook(file_contents=data, logfile=io.StringIO())
        self.sheets = self._book.sheet_names()

    def rows(self, sheet: str) -> Iterator[Row]:
        for row in self._book.sheet_by_name(sheet).get_rows():
            yield [self._value(cell) for cell in row]

    def _value(self, cell: Any) -> Any:
        # The format stores errors, dates and booleans as numbers.
        if cell.ctype == self._xlrd.XL_CELL_ERROR:
            return self._xlrd.error_text_from_code[cell.value]
        if cell.ctype == self._xlrd.XL_CELL_DATE:
            return self._xlrd.xldate_as_datetime(cell.value, self._book.datemode)
        if cell.ctype == self._xlrd.XL_CELL_BOOLEAN:
            return _plain(bool(cell.value))
        whole = isinstance(cell.value, float) and cell.value.is_integer()
        return int(cell.value) if whole else cell.value


def _choose_sheet(book: _Xlsx | _Xls, key: Any, sheet: str | int | None, name: str) -> str:
    if isinstance(sheet, int) and 0 <= sheet < len(book.sheets):
        return book.sheets[sheet]
    if sheet is not None:
        if sheet not in book.sheets:
            raise InputError(f"{name!r} has no sheet {sheet!r}. Use {listing(book.sheets, 20)}.")
        return str(sheet)
    rated = {s: rate_header(list(islice(book.rows(s), TITLE_ROWS)), key) for s in book.sheets}
    found = [s for s, (names_key, width, _) in rated.items() if names_key and width > 1]
    found = found or [s for s, (_, width, _) in rated.items() if width] or book.sheets[:1]
    if len(found) > 1:
        raise InputError(
            f"{name!r} has several sheets that could be meant: {listing(found, 20)}. Name one, "
            "with sheet= in svnef.attach or layer= in svgeo.read_file."
        )
    return found[0]
