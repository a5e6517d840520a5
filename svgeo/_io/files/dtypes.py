"""Storing a column of any dtype as numbers or text, and restoring it from a JSON description.

GDAL has no field type for categories, periods, intervals or a mixture of numbers and text.
A description comes from a file, so it only ever selects among the conversions written here.
"""

import datetime
import json
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

Description = dict[str, Any]

# Readers give an integer field with missing values as float64, which is exact only up to here.
_EXACT_INTEGER = 2**53
_MISSING = {"None": None, "nan": np.nan, "<NA>": pd.NA, "NaT": pd.NaT}


def _interval_text(cell: pd.Interval) -> str:
    return f"{'[' if cell.closed_left else '('}{cell.left}, {cell.right}" + ")]"[cell.closed_right]


def _interval_end(text: str) -> Any:
    if "days" in text:
        return pd.Timedelta(text)
    if ":" in text:
        # Both ends need one time zone, and summer time can give them different offsets.
        moment = pd.Timestamp(text)
        return moment.tz_convert("UTC") if moment.tz else moment
    return int(text) if text.lstrip("-").isdigit() else float(text)


def _interval(text: str) -> pd.Interval:
    ends = map(_interval_end, text[1:-1].split(", "))
    closed = {"(]": "right", "[)": "left", "[]": "both", "()": "neither"}[text[0] + text[-1]]
    return pd.Interval(*ends, closed=closed)


_JSON = json.JSONEncoder(ensure_ascii=False, default=lambda item: item.tolist())

# How to write a cell as text and read it back, by the name that pandas infers for its type.
_AS_TEXT: dict[str, tuple[Callable[[Any], str], Callable[[str], Any]]] = {
    "integer": (str, int),
    "decimal": (str, Decimal),
    "complex": (str, complex),
    "bytes": (bytes.hex, bytes.fromhex),
    "date": (datetime.date.isoformat, datetime.date.fromisoformat),
    "time": (datetime.time.isoformat, datetime.time.fromisoformat),
    "datetime": (lambda cell: cell.isoformat(), pd.Timestamp),
    "timedelta": (lambda cell: str(pd.Timedelta(cell)), pd.Timedelta),
    "period": (str, str),
    "interval": (_interval_text, _interval),
    "json": (_JSON.encode, json.loads),
}
_NULLABLE = {"integer": "Int64", "floating": "float64", "boolean": "boolean"}


def map_cells(column: pd.Series, convert: Callable[[Any], Any]) -> pd.Series:
    """Convert each cell, with None for a missing one. Unlike Series.map, this infers no dtype."""
    pairs = zip(column.astype(object), column.isna(), strict=True)
    cells = (None if gap else convert(cell) for cell, gap in pairs)
    return pd.Series(np.fromiter(cells, dtype=object, count=len(column)), dtype=object)


def as_objects(column: pd.Series, missing: Any = None) -> pd.Series:
    cells = column.astype(object).to_numpy(copy=True)
    cells[column.isna().to_numpy()] = missing
    return pd.Series(cells, dtype=object)


def encode(column: pd.Series) -> tuple[pd.Series, Description | None]:
    """The values to store, and a description from which :func:`decode` restores them.

    Values that would not come back equal are stored as plain text, and their description is None.
    """
    try:
        stored, description = _encode(column)
        ordinary = description["form"] in ("number", "text", "geometry")
        if ordinary or _equal(decode(stored, description), column):
            return stored, description
    except (TypeError, ValueError, KeyError, AttributeError, ArithmeticError, NotImplementedError):
        pass
    return map_cells(column, str), None


def _equal(restored: pd.Series, column: pd.Series) -> bool:
    if column.dtype != object:
        return restored.equals(column)
    return as_objects(restored).tolist() == as_objects(column).tolist()


def _encode(column: pd.Series) -> tuple[pd.Series, Description]:
    dtype = column.dtype
    # An interval's name leaves out the dtype of its ends, with their unit and time zone.
    described: Description = {"dtype": str(dtype) if dtype.name == "interval" else dtype.name}
    if dtype.name == "geometry":
        crs = column.array.crs
        stored = as_objects(gpd.GeoSeries(column).to_wkb(hex=True, flavor="iso"))
        return stored, described | {"form": "geometry", "crs": crs and crs.srs}
    if isinstance(dtype, pd.CategoricalDtype):
        return _encode_categories(column)
    if isinstance(dtype, pd.SparseDtype):
        return _encode(column.sparse.to_dense())
    if isinstance(dtype, pd.StringDtype):
        described["dtype"] = f"string[{dtype.storage}]" if dtype.na_value is pd.NA else "str"
        return as_objects(column), described | {"form": "text"}
    if dtype.kind == "U":
        return as_objects(column), {"dtype": f"arrow {dtype.pyarrow_dtype}", "form": "text"}
    if dtype.kind == "M" and isinstance(dtype, np.dtype) and _fits_date_field(column):
        return column.astype("datetime64[ms]"), described | {"form": "timestamp"}

    if dtype.kind in "biuf":
        kind = {"b": "boolean", "f": "floating"}.get(dtype.kind, "integer")
    else:
        kind = pd.api.types.infer_dtype(as_objects(column).dropna())
        if dtype == np.dtype(object) and column.hasnans:
            described["missing"] = str(column[column.isna()].iloc[0])
    if kind in ("string", "empty"):
        return as_objects(column), described | {"form": "text"}
    limit = _EXACT_INTEGER if column.hasnans else 2**63 - 1
    if kind in _NULLABLE and (kind != "integer" or integers_within(column, limit)):
        plain = isinstance(dtype, np.dtype) and dtype.kind in "bif" and dtype.name != "float16"
        stored = column if plain else as_objects(column).astype(_NULLABLE[kind])
        cells = {"cells": kind} if dtype == np.dtype(object) else {}
        return stored, described | {"form": "number"} | cells
    form = kind if kind in _AS_TEXT else "json"
    return map_cells(column, _AS_TEXT[form][0]), described | {"form": form}


def _encode_categories(column: pd.Series) -> tuple[pd.Series, Description]:
    """The labels are stored, not the codes, so that the field makes sense in other programs."""
    labels, inner = _encode(pd.Series(column.cat.categories))
    if labels.dtype.kind == "i" and not integers_within(labels, _EXACT_INTEGER):
        labels, inner = map_cells(labels, str), inner | {"form": "integer"}
    description = {
        "dtype": "category",
        "form": "category",
        "categories": (labels.astype(str) if labels.dtype.kind == "M" else labels).tolist(),
        "of": inner,
        "ordered": bool(column.cat.ordered),
    }
    nullable = labels.astype({"b": "boolean", "i": "Int64"}.get(labels.dtype.kind, labels.dtype))
    stored = nullable.reindex(column.cat.codes.to_numpy()).reset_index(drop=True)
    return as_objects(stored) if stored.dtype == object else stored, description


def integers_within(column: pd.Series, limit: int) -> bool:
    """Whether every integer in the column lies between ``-limit`` and ``limit``."""
    filled = column.dropna()
    return filled.empty or (-limit <= int(filled.min()) and int(filled.max()) <= limit)


def _fits_date_field(column: pd.Series) -> bool:
    filled = column.dropna()
    return bool(filled.dt.year.between(1700, 2200).all() and (filled.dt.floor("s") == filled).all())


def decode(stored: pd.Series, description: Description) -> pd.Series:
    """Undo :func:`encode`. This raises if the values no longer fit, as after an edit elsewhere."""
    form, dtype = description["form"], description["dtype"]
    if form == "geometry":
        return gpd.GeoSeries.from_wkb(as_objects(stored), crs=description["crs"])
    if form == "category":
        return _decode_categories(stored, description)
    if form == "number":
        numbers = _NULLABLE[description["cells"]] if dtype == "object" else dtype
        values = _cast_exactly(stored, numbers)
    elif form in ("text", "timestamp"):
        values = stored
    else:
        values = map_cells(stored, _AS_TEXT[form][1])

    if dtype == "object":
        return as_objects(values, _MISSING.get(description.get("missing", "None")))
    if dtype == "str":
        # Before pandas 3, "str" is no dtype and would spell a missing value as "None".
        return values.astype("str") if pd.api.types.pandas_dtype("str").kind == "O" else values
    return values.astype(_arrow_dtype(dtype) if dtype.startswith(("arrow", "decimal")) else dtype)


def _arrow_dtype(name: str) -> pd.ArrowDtype:
    """An Arrow text or decimal dtype, which pandas cannot build from its name."""
    import pyarrow as pa

    if name.startswith("arrow"):
        return pd.ArrowDtype(pa.type_for_alias(name.removeprefix("arrow ")))
    precision, scale = name[name.index("(") + 1 : name.index(")")].split(",")
    return pd.ArrowDtype(pa.decimal128(int(precision), int(scale)))


def _cast_exactly(stored: pd.Series, dtype: str) -> pd.Series:
    if stored.dtype.name == dtype:
        return stored
    kind = pd.api.types.pandas_dtype(dtype).kind
    if kind in "biu":
        # A nullable dtype refuses a fraction, and does not turn a missing value into a number.
        stored = stored.astype("boolean" if kind == "b" else "Int64")
    cast = stored.astype(dtype)
    before, after = (c.to_numpy(dtype=np.float64, na_value=np.nan) for c in (stored, cast))
    if not np.array_equal(before, after, equal_nan=True):
        raise ValueError(f"the values do not fit {dtype}")
    return cast


def _decode_categories(stored: pd.Series, description: Description) -> pd.Series:
    inner = description["of"]
    listed = pd.Series(description["categories"], dtype=object)
    categories = decode(listed, inner)
    if inner["form"] == "timestamp":
        listed, stored = categories, stored.astype(categories.dtype)
    # A dictionary also finds True and 3 where they are read back as 1.0 and 3.0.
    code_of = {label: code for code, label in enumerate(listed)}
    codes = [code_of[label] if pd.notna(label) else -1 for label in stored]
    index = pd.Index(categories, dtype=categories.dtype)
    return pd.Series(pd.Categorical.from_codes(codes, index, ordered=description["ordered"]))
