"""Long tables, in which the columns named by ``by=`` tell one area's rows apart."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from svgeo._errors import InputError, listing, warn
from svgeo._inputs.totals import find_totals
from svgeo._io.tables.grid import fold
from svgeo._results.record import KEY

# Takes positions among the table's rows, and names those rows as the user would find them.
Locate = Callable[[np.ndarray], str]


def check_cells(labels: pd.DataFrame, areas: np.ndarray, keys: np.ndarray, locate: Locate) -> None:
    """Refuse two rows for one cell, and warn of labels that would spoil a fit.

    ``labels`` holds the ``by`` columns of the matched rows, indexed by their position in the
    table. ``areas`` gives the position of each row's area among ``keys``.
    """

    def where(mask: Any) -> str:
        return locate(np.unique(labels.index[mask]))

    blank = _find_blanks(labels)
    cells = pd.MultiIndex.from_arrays([areas, *(column for _, column in labels.items())])
    repeated = cells.duplicated(keep=False) & ~blank.any(axis=1).to_numpy()
    if repeated.any():
        area, *values = cells[repeated][0]
        example = ", ".join(f"{n} {listing([v])}" for n, v in zip(labels, values, strict=True))
        raise InputError(
            f"The table has several rows for one area with the same {listing(list(labels))}, such "
            f"as area {listing([keys[area]])}, {example}: see {where(repeated)}. If "
            "another column tells them apart, add it to by=. Otherwise add them up or keep one."
        )
    for name, column in labels.items():
        if blank[name].any():
            warn(
                f"Column {name!r} of the table is empty: see {where(blank[name])}. "
                "Such rows are often subtotals, or lie under a merged cell. They were kept, but a "
                "fit needs every row's period and stratum: fill them in, or leave them out."
            )
        distinct = pd.Series(column[~blank[name]].unique(), dtype=object)
        if alike := distinct[distinct.map(fold).duplicated(keep=False)].tolist():
            warn(
                f"Column {name!r} of the table has labels that differ only in case, spacing or "
                f"type: {listing(alike)}. A fit would take them for different ones. If they mean "
                "the same, give them one spelling."
            )
        if totals := find_totals(distinct):
            warn(
                f"Column {name!r} of the table has {listing(totals)}: see "
                f"{where(column.isin(totals))}. Totals count the same people twice, "
                "so a fit refuses them. They were kept: leave them out with "
                f"cells[~cells[{name!r}].isin({totals!r})]."
            )


def _find_blanks(labels: pd.DataFrame) -> pd.DataFrame:
    def is_blank(column: pd.Series) -> pd.Series:
        spaces = [
            label for label in column.unique() if isinstance(label, str) and not label.strip()
        ]
        return column.isna() | column.isin(spaces)

    return labels.apply(is_blank)


def fill_absent_areas(
    labels: pd.DataFrame, areas: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give each area without a row (-1) one row for each combination of labels in the table.

    Returns three positions for each row of the result: that of its area, that of the table's row
    with its values (or -1), and that of a row of the table with its labels.
    """
    if (rows >= 0).all():
        return areas, rows, rows
    complete = labels[~_find_blanks(labels).any(axis=1)]
    combinations = complete.sort_index().drop_duplicates().index if len(complete) else [-1]
    repeats = np.where(rows < 0, len(combinations), 1)
    label_rows = np.repeat(rows, repeats)
    label_rows[label_rows < 0] = np.tile(combinations, np.count_nonzero(rows < 0))
    return np.repeat(areas, repeats), np.repeat(rows, repeats), label_rows


def repeat_areas(frame: pd.DataFrame, areas: np.ndarray) -> pd.DataFrame:
    """The areas at these positions, with a fresh index. A named index becomes a column."""
    named = [name for name in frame.index.names if name is not None and name not in frame]
    repeated = frame.reset_index(level=named or None, drop=not named).take(areas)
    # The record describes a fit with one row for each area.
    repeated.attrs = {name: value for name, value in frame.attrs.items() if name != KEY}
    return repeated.reset_index(drop=True)
