"""Storing a column of any dtype as numbers or text, and restoring it from a JSON description.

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

# Readers give an integer field with gaps as float64, which is exact only up to here.
_EXACT_INTEGER = 2**53
_MISSING = {"None": None, "nan": np.nan, "<NA>": pd.NA, "NaT": pd.NaT}


def _interval_text(cell: pd.Interval) -> str:
    return f"{'[' if cell.closed_left else '('}{cell.left}, {cell.right}" + ")]"[cell.closed_right]


def _interval(text: str) -> pd.Interval:
    ends = [int(end) if end.lstrip("-").isdigit() else float(end) for end in text[1:-1].split(", ")]
    closed = {"(]": "right", "[)": "left", "[]": "both", "()": "neither"}[text[0] + text[-1]]
    return pd.Interval(*ends, closed=closed)


def _json_text(cell: Any) -> str:
    return json.dumps(cell, ensure_ascii=False, default=lambda item: item.tolist())


# Cells stored as text, by the name that pandas infers for them: how to write and read one.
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
    "json": (_json_text, json.loads),
}
_NULLABLE = {"integer": "Int64", "floating": "float64", "boolean": "boolean"}


def map_cells(column: pd.Series, convert: Callable[[Any], Any]) -> pd.Series:
    """Objects, with None for missing. Unlike Series.map, this infers no dtype."""
    pairs = zip(column.astype(object), column.isna(), strict=True)
    cells = (None if gap else convert(cell) for cell, gap in pairs)
    return pd.Series(np.fromiter(cells, dtype=object, count=len(column)), dtype=object)


def as_objects(column: pd.Series, missing: Any = None) -> pd.Series:
    cells = column.astype(object).to_numpy(copy=True)
    cells[column.isna().to_numpy()] = missing
    return pd.Series(cells, dtype=object)


def encode(column: pd.Series) -> tuple[pd.Series, Description | None]:
    """The values to store, and how to restore them: None if they had to become plain text."""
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
    described: Description = {"dtype": dtype.name}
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
    if kind in _NULLABLE and (kind != "integer" or _fits_integer_field(column)):
        plain = isinstance(dtype, np.dtype) and dtype.kind in "bif" and dtype.name != "float16"
        stored = column if plain else _to_nullable(column, _NULLABLE[kind])
        cells = {"cells": kind} if dtype == np.dtype(object) else {}
        return stored, described | {"form": "number"} | cells
    form = kind if kind in _AS_TEXT else "json"
    return map_cells(column, _AS_TEXT[form][0]), described | {"form": form}


def _encode_categories(column: pd.Series) -> tuple[pd.Series, Description]:
    """The labels are stored, not the codes, so that the field makes sense in other programs."""
    labels, inner = _encode(pd.Series(column.cat.categories))
    if labels.dtype.kind == "i" and not labels.between(-_EXACT_INTEGER, _EXACT_INTEGER).all():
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


def _to_nullable(column: pd.Series, dtype: str) -> pd.Series:
    if dtype == "float64":
        return pd.Series(column.to_numpy(dtype=np.float64, na_value=np.nan))
    return (as_objects(column) if column.dtype == object else column).astype(dtype)


def _fits_integer_field(column: pd.Series) -> bool:
    filled = column.dropna()
    limit = _EXACT_INTEGER if column.hasnans else 2**63 - 1
    return filled.empty or (-limit <= int(filled.min()) and int(filled.max()) <= limit)


def _fits_date_field(column: pd.Series) -> bool:
    filled = column.dropna()
    return bool(filled.dt.year.between(1700, 2200).all() and (filled.dt.floor("s") == filled).all())


def decode(stored: pd.Series, description: Description) -> pd.Series:
    """Raises if the values do not fit the description, as after an edit in another program."""
    form, dtype = description["form"], description["dtype"]
    if form == "geometry":
        return gpd.GeoSeries.from_wkb(as_objects(stored), crs=description["crs"])
    if form == "category":
        return _decode_categories(stored, description)
    if form == "number":
        values = _cast_exactly(
            stored, _NULLABLE[description["cells"]] if dtype == "object" else dtype
        )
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
    """Those that pandas cannot build from their name."""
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
        # By way of a nullable dtype, which refuses a fraction and keeps a gap a gap.
        stored = stored.astype("boolean" if kind == "b" else "Int64")
    cast = stored.astype(dtype)
    before, after = (c.to_numpy(dtype=np.float64, na_value=np.nan) for c in (stored, cast))
    if not np.array_equal(before, after, equal_nan=True):
        raise ValueError(f"the values do not fit {dtype}")
    return cast


def _decode_categories(stored: pd.Series, description: Description) -> pd.Series:
    inner = description["of"]
    listed = pd.Series(
        description["categories"], dtype=None if inner["form"] == "number" else object
    )
    categories = decode(listed, inner)
    if inner["form"] == "timestamp":
        listed, stored = categories, stored.astype(categories.dtype)
    elif inner["form"] == "number":
        listed, stored = (
            c.astype("float64") if c.dtype.kind in "bO" else c for c in (listed, stored)
        )
    codes = pd.Index(listed).get_indexer(stored)
    if ((codes < 0) & stored.notna()).any():
        raise ValueError("some values are not among its categories")
    index = pd.Index(categories, dtype=categories.dtype)
    return pd.Series(pd.Categorical.from_codes(codes, index, ordered=description["ordered"]))
