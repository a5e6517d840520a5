"""A frame's index and columns as fields with names that a format can hold."""

import re
import string
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from svgeo._errors import InputError, name_rows
from svgeo._io.files.dtypes import as_objects, map_cells

# Ends a string inside GDAL, or cannot be encoded.
UNWRITABLE = re.compile("[\0\ud800-\udfff]")
_ASCII_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)


def fold_ascii(name: str) -> str:
    """A name as SQLite and GDAL compare it: "A" equals "a", but "É" differs from "é"."""
    return name.translate(_ASCII_LOWER)


@dataclass(frozen=True)
class Field:
    """A column or a level of the index. Its values have the default index."""

    label: Any
    values: pd.Series
    in_index: bool = False

    @property
    def is_geometry(self) -> bool:
        return self.values.dtype.name == "geometry"

    @property
    def title(self) -> str:
        if self.label is None and self.in_index:
            return "index"
        return "_".join(map(str, self.label)) if isinstance(self.label, tuple) else str(self.label)


def active_geometry(frame: pd.DataFrame) -> Any:
    """The name of the active geometry column, or None."""
    name = frame.active_geometry_name if isinstance(frame, gpd.GeoDataFrame) else None
    return name if name is not None and name in frame.columns else None


def split_fields(frame: pd.DataFrame, with_index: bool) -> list[Field]:
    def detach(values: Any) -> pd.Series:
        return pd.Series(values.array, dtype=values.dtype, copy=False)

    levels = enumerate(frame.index.names if with_index else [])
    index = [Field(name, detach(frame.index.get_level_values(i)), True) for i, name in levels]
    return index + [Field(label, detach(column)) for label, column in frame.items()]


def only_numbers_rows(index: pd.Index) -> bool:
    """Whether the index is the default one, though perhaps sorted."""
    unnamed = index.names == [None] and index.dtype.kind in "iu"
    return unnamed and np.array_equal(np.sort(index), np.arange(len(index)))


def distinct_names(
    fields: Sequence[Field],
    reserved: Iterable[str] = (),
    fold: Callable[[str], str] = fold_ascii,
    length: int | None = None,
) -> list[str]:
    """A name for each field, distinct after ``fold``; with ``length``, short and plain ASCII."""
    wishes = [_plain(f.title) if length else UNWRITABLE.sub("_", f.title) for f in fields]
    wishes = [(wish if wish.strip() else "field")[:length] for wish in wishes]
    taken = set(map(fold, reserved))
    names: dict[int, str] = {}
    # A column that can keep its name does, before any other is cut to that name.
    order = sorted(
        range(len(fields)), key=lambda i: (wishes[i] != fields[i].label, fields[i].in_index)
    )
    for i in order:
        if fold(wishes[i]) not in taken:
            names[i] = wishes[i]
            taken.add(fold(wishes[i]))
    for i in order:
        number = 2
        while i not in names:
            ending = f"_{number}"
            name = wishes[i][: length and length - len(ending)] + ending
            if fold(name) not in taken:
                names[i] = name
                taken.add(fold(name))
            number += 1
    return [names[i] for i in range(len(fields))]


def _plain(title: str) -> str:
    letters = "".join(
        c for c in unicodedata.normalize("NFKD", title) if not unicodedata.combining(c)
    )
    name = re.sub(r"[^A-Za-z0-9_]+", "_", letters).lstrip("_") or "field"
    return f"x{name}" if name[0].isdigit() else name


def renamings(fields: Sequence[Field], names: Sequence[str]) -> str:
    pairs = zip(fields, names, strict=True)
    return ", ".join(f"{field.title!r} as {name!r}" for field, name in pairs if field.title != name)


def simplify(values: pd.Series, digits: int) -> pd.Series:
    """Numbers, booleans or text, for a format that keeps no dtypes and integers of few digits."""
    if isinstance(values.dtype, pd.CategoricalDtype | pd.SparseDtype):
        values = as_objects(values)
    kind = pd.api.types.infer_dtype(values) if values.dtype == object else values.dtype.kind
    if kind in ("f", "floating", "mixed-integer-float", "decimal"):
        return pd.Series(values.to_numpy(dtype=np.float64, na_value=np.nan))
    if kind in ("b", "boolean"):
        return as_objects(values).astype("boolean")
    if kind in ("i", "u", "integer"):
        filled = values.dropna()
        if filled.empty or max(-int(filled.min()), int(filled.max())) < 10**digits:
            return (as_objects(values) if values.dtype == object else values).astype("Int64")
    return map_cells(values, str)


def refuse_text(
    field: Field, values: pd.Series, index: pd.Index, is_bad: Callable[[str], Any], fault: str
) -> None:
    if values.dtype == object:
        bad = np.array([cell is not None and bool(is_bad(cell)) for cell in values], dtype=bool)
        if bad.any():
            raise InputError(
                f"Column {field.title!r} has {fault}, in {name_rows(index, bad)}. Correct the "
                "text, or drop the column."
            )


def refuse_unwritable(field: Field, values: pd.Series, index: pd.Index) -> None:
    refuse_text(field, values, index, UNWRITABLE.search, "a NUL or an invalid character")
