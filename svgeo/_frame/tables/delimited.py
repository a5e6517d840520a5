"""Decoding a CSV file and splitting it into cells."""

import codecs
import csv
import io
import re
from collections.abc import Iterable
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any

from svgeo._errors import InputError, warn
from svgeo._frame.tables.grid import TITLE_ROWS, Grid, Row, check_cell_count, rate_header

_DELIMITERS = ",;\t|"
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [f"cp{n}" for n in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)]
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', re.IGNORECASE)
_END = "\0"


def read_delimited(
    path: Path, key: Any, area_keys: Iterable[Any], encoding: str | None, delimiter: str | None
) -> Grid:
    source = repr(path.name)
    text = _decode(path.read_bytes(), encoding, area_keys, source).lstrip("\ufeff").rstrip("\x1a")
    if _END in text:
        raise _not_text(source)
    if delimiter is None:
        hint = _EXCEL_HINT.match(text)
        delimiter = hint[1] if hint else _find_delimiter(text, key)
    elif not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"delimiter={delimiter!r} must be one character, such as ';'.")
    check_cell_count(text.count(delimiter) + text.count("\n"), source)
    rows, lines = _split(text, delimiter, source)
    return Grid.from_rows(rows, lines, key, source, delimiter)


def _not_text(source: str) -> InputError:
    return InputError(f"{source} is not a text table. Save it as CSV, or pass its encoding=.")


def _decode(data: bytes, encoding: str | None, area_keys: Iterable[Any], source: str) -> str:
    declared = next((name for mark, name in _MARKS.items() if data.startswith(mark)), encoding)
    start = data[:2000]
    if declared is None and start.count(0) > len(start) / 10:
        declared = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if declared is None and 0 in data:
        raise _not_text(source)
    try:
        return data.decode(declared or "utf-8")
    except (LookupError, TypeError) as error:
        raise InputError(f"encoding={encoding!r} is not known. Use one like 'cp1252'.") from error
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if declared is not None:
            raise InputError(
                f"{source} is not valid {declared} text on line {line}. Save it again as UTF-8, "
                "or pass its encoding=."
            ) from error
        return _decode_code_page(data, area_keys, f"{source} is not UTF-8 text (line {line})")


def _decode_code_page(data: bytes, area_keys: Iterable[Any], fault: str) -> str:
    """A file does not name its code page, but accented names of the areas can reveal it."""
    accented = list(islice((k for k in area_keys if isinstance(k, str) and not k.isascii()), 100))
    most = 0
    readings: dict[str, str] = {}
    for page in _CODE_PAGES if accented else _CODE_PAGES[:1]:
        with suppress(UnicodeDecodeError):
            text = data.decode(page)
            folded = text.casefold()
            found = sum(key.strip().casefold() in folded for key in accented)
            if found > most:
                most, readings = found, {}
            if found == most and (found or page == _CODE_PAGES[0]):
                readings.setdefault(text, page)
    if not readings:
        raise InputError(f"{fault}. Pass its code page, such as encoding='cp1250'.")
    text, page = next(iter(readings.items()))
    if not most or len(readings) > 1:
        spot = next(i for i, character in enumerate(text) if not character.isascii())
        warn(
            f"{fault}, and was read as {page}, which gives {text[max(spot - 10, 0) : spot + 10]!r}"
            f". Pass encoding={page!r} to confirm that, or the right code page."
        )
    return text


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ")


def _find_delimiter(text: str, key: Any) -> str:
    def rate(delimiter: str) -> tuple[bool, int]:
        try:
            top = list(islice(_reader(io.StringIO(text[:2_000_000], ""), delimiter), TITLE_ROWS))
        except csv.Error:
            return False, 0
        names_key, width, position = rate_header(top, key)
        # Decimal commas split the data of a semicolon table, but not its header.
        agreeing = sum(len(row) == len(top[position]) for row in top)
        return names_key and width > 1, agreeing * (width > 1)

    return max(_DELIMITERS, key=rate)


def _split(text: str, delimiter: str, source: str) -> tuple[list[Row], list[int]]:
    # A quote that is never closed swallows the end mark, which gives it away.
    reader = _reader(chain(io.StringIO(text, ""), [_END]), delimiter)
    rows: list[Row] = []
    lines = [1]
    try:
        for row in reader:
            rows.append(tuple(row))
            lines.append(reader.line_num + 1)
    except csv.Error:
        rows.append(())
    if rows.pop() != (_END,):
        raise InputError(
            f"{source} has a quote that is never closed, or a huge cell, on line "
            f"{lines[len(rows)]}. Correct that line."
        )
    return rows, lines
