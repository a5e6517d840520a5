"""A file's rows of cells, split into a header, data and notes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from svgeo._errors import InputError, listing, warn
from svgeo._inputs.numbers import is_number

# The header is looked for this far down.
TITLE_ROWS = 200
# Each cell is a Python object while the file is read, so memory goes by cells and not by bytes.
MAX_TABLE_CELLS = 100_000_000

Row = Sequence[Any]


def check_cell_count(count: int, source: str) -> None:
    if count > MAX_TABLE_CELLS:
        raise InputError(
            f"{source} has more than {MAX_TABLE_CELLS:,} cells, the limit for a table. Read the "
            "columns that you need with pandas, and attach that DataFrame."
        )


def _heading(cell: Any) -> str:
    return " ".join(str(cell).split())


def _is_filled(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(cell.strip())


def _is_numeric(cell: Any) -> bool:
    return is_number(cell.strip()) if isinstance(cell, str) else isinstance(cell, int | float)


def count_filled(row: Row) -> int:
    return sum(map(_is_filled, row))


def rate_header(rows: Sequence[Row], key: Any) -> tuple[bool, int, int]:
    """Whether the likeliest header names the key, how many names it has, and its position."""
    top = rows[:TITLE_ROWS]
    wanted = None if key is None else _heading(key).casefold()
    named = [i for i, row in enumerate(top) if wanted in [_heading(c).casefold() for c in row]]
    if named:
        # A title or a row of data may hold the same word: one is short, the other has numbers.
        widest = max(count_filled(top[i]) for i in named)
        wide = [i for i in named if 2 * count_filled(top[i]) > widest]
        best = max(wide, key=lambda i: count_filled(top[i]) - sum(map(_is_numeric, top[i])))
        return True, count_filled(top[best]), best
    counts = [count_filled(row) for row in top]
    widest = max(counts, default=0)
    return False, widest, next((i for i, n in enumerate(counts) if 2 * n > widest), 0)


@dataclass(frozen=True)
class Grid:
    """The header and the rows under it, without the empty ones. An empty cell is ""."""

    source: str
    names: list[str]
    rows: list[Row]
    lines: list[int]
    delimiter: str | None

    @classmethod
    def from_rows(
        cls, rows: list[Row], lines: Sequence[int], key: Any, source: str, delimiter: str | None
    ) -> "Grid":
        _, _, start = rate_header(rows, key)
        kept = [i for i in range(start + 1, len(rows)) if any(map(_is_filled, rows[i]))]
        if not kept:
            raise InputError(f"{source} has no rows of data under a header.")
        names = [_heading(cell) for cell in rows[start]]
        repeated = [name for name, count in Counter(names).items() if name and count > 1]
        if repeated:
            raise InputError(
                f"{source} repeats {listing(repeated)} in its header (line {lines[start]}). Give "
                "each column a name of its own."
            )
        return cls(source, names, [rows[i] for i in kept], [lines[i] for i in kept], delimiter)

    def column(self, name: str) -> pd.Series:
        spot = self.names.index(name)
        cells = [row[spot] if spot < len(row) else "" for row in self.rows]
        return pd.Series(cells, index=self.lines, dtype=object)

    def find_notes(self, key: str, matched: np.ndarray) -> np.ndarray:
        """Rows of labels, headings and footnotes. A row that matches an area is never one."""
        notes = np.zeros(len(self.rows), dtype=bool)
        data = np.flatnonzero(matched)
        if not len(data):
            return notes
        spot = self.names.index(key)

        def has_numbers(row: Row) -> bool:
            return any(_is_numeric(cell) for i, cell in enumerate(row) if i != spot)

        numeric = any(has_numbers(self.rows[i]) for i in data[:TITLE_ROWS])
        width = len(self.rows[data[0]])
        for i in np.flatnonzero(~matched):
            row = self.rows[i]
            if [_heading(cell) for cell in row] == self.names:
                notes[i] = True
            elif spot < len(row) and _is_numeric(row[spot]):
                continue
            elif data[0] < i < data[-1]:
                notes[i] = count_filled(row) == 1 and spot > 0 and _is_filled(row[0])
            else:
                wordy = numeric and not has_numbers(row)
                notes[i] = wordy or count_filled(row) == 1 or (i > data[-1] and len(row) != width)
        return notes

    def cells(self, chosen: np.ndarray) -> dict[str, pd.Series]:
        """The columns of the rows under a mask, indexed by their line in the file."""
        rows = list(compress(self.rows, chosen))
        lines = pd.Index(self.lines)[chosen]
        self._check_lengths(rows, lines)
        width = max(len(self.names), *map(len, rows))
        padded = [row if len(row) == width else (*row, *[""] * (width - len(row))) for row in rows]
        columns = {}
        for spot, column in pd.DataFrame(padded, index=lines, dtype=object).items():
            name = self.names[spot] if spot < len(self.names) else ""
            if not name and any(map(_is_filled, column)):
                name = f"column_{spot + 1}"
                while name in self.names:
                    name += "_"
            if name:
                columns[name] = column
        return columns

    def _check_lengths(self, rows: list[Row], lines: pd.Index) -> None:
        if self.delimiter is None:
            return
        width = max(i for i, name in enumerate(self.names, 1) if name)
        lengths = np.fromiter(map(len, rows), dtype=np.int64, count=len(rows))
        # Even an empty extra cell means shifted values, unless every line ends with a delimiter.
        long = lengths > max(len(self.names), lengths.min())
        if not long.any() and lengths.min() > len(self.names):
            long = np.array([count_filled(row[len(self.names) :]) > 0 for row in rows])
        if long.any():
            raise InputError(
                f"{self.source} has more cells than its {len(self.names)} column names on line "
                f"{listing(lines[long])}. Put quotes around values that contain "
                f"{self.delimiter!r}, or complete the header."
            )
        if (lengths < width).any():
            warn(
                f"{self.source} has fewer cells than its {width} column names on line "
                f"{listing(lines[lengths < width])}. The last columns are read as missing there. "
                "Check that the file is complete, and that no cell was left out."
            )
