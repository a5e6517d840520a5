"""Matching the areas' keys with a table's."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from svgeo._errors import InputError, listing
from svgeo._io.tables.grid import fold

# "1.0" and "1.00" are the key 1, but "1.000" may be a thousand.
_WHOLE_NUMBER = re.compile(r"0*([0-9]+)(?:\.00?)?")
# The Census Bureau's GEO_ID: a summary level, perhaps a variant, a component, "US" and the code.
_CENSUS_ID = re.compile(r"[0-9]{3}(?:[0-9a-z]{2}){1,2}us([0-9a-z]+)")


@dataclass(frozen=True)
class Keys:
    """One side's keys: as given, and with the differences of spelling removed (None if empty)."""

    given: np.ndarray
    normalized: np.ndarray

    @classmethod
    def of(cls, values: pd.Series, label: str) -> "Keys":
        if values.dtype.name == "geometry":
            raise InputError(f"The key {label} holds geometry. Use a column of codes or names.")
        given = values.astype(object).where(values.notna(), None).to_numpy()
        try:
            distinct = set(given)
        except TypeError as error:
            raise InputError(f"The key {label} holds lists. Use codes or names.") from error
        exact_below = 2**24 if str(values.dtype).lower().startswith("float32") else 2**53
        rounded = sorted(k for k in distinct if isinstance(k, float) and abs(k) >= exact_below)
        if rounded:
            raise InputError(
                f"The key {label} holds floating-point numbers too long to be exact "
                f"({listing(rounded)}). Read the column again as text."
            )
        return cls(given, _map_distinct(_normalize, given))

    def has_census_ids(self) -> bool:
        return any(key and _CENSUS_ID.fullmatch(key) for key in set(self.normalized))

    def without_census_prefix(self) -> "Keys":
        def bare(key: str | None) -> str | None:
            match = _CENSUS_ID.fullmatch(key or "")
            return _normalize(match[1]) if match else key

        return Keys(self.given, _map_distinct(bare, self.normalized))


def _map_distinct(function: Callable[[Any], Any], keys: np.ndarray) -> np.ndarray:
    """A long table repeats each key many times, so each distinct one is worked out once."""
    return np.array(list(map(cache(function), keys)), dtype=object)


def _normalize(key: Any) -> str | None:
    if key is None:
        return None
    if isinstance(key, float | Decimal) and key % 1 == 0:
        key = int(key)
    text = fold(key)
    whole = _WHOLE_NUMBER.fullmatch(text)
    return whole[1] if whole else unicodedata.normalize("NFC", text) or None


def match_keys(
    areas: Keys, table: Keys, many_to_one: bool, is_long: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The positions of each area and of a row that matches it, ordered by area and then by row.

    An area without a row is paired with -1. Only a long table may have several rows for an area.
    """
    # Where both sides have the prefix, it tells a county from a ZIP code area of the same number.
    if areas.has_census_ids() != table.has_census_ids():
        areas, table = areas.without_census_prefix(), table.without_census_prefix()
    left, right = _comparable_keys(areas, table)
    wanted = right.notna() & right.isin(left)
    if not is_long and (repeated := wanted & right.duplicated(keep=False)).any():
        raise InputError(
            f"The table has duplicated keys, in {repeated.sum():,} rows: "
            f"{listing(pd.unique(table.given[repeated]))}. If it has a row for each year or group, "
            "name the columns that tell them apart, as in by=['year', 'age']. Otherwise keep one "
            "row for each area, for example by adding up the rows, and attach that DataFrame."
        )
    shared = left.notna() & left.duplicated(keep=False)
    if shared.any() and not many_to_one:
        raise InputError(
            f"The areas have duplicated keys, in {shared.sum():,} rows: "
            f"{listing(pd.unique(areas.given[shared]))}. Their counts would be used more than "
            "once. Dissolve the parts of each area or use a unique key; or, for values that "
            "belong to a whole region, pass many_to_one=True."
        )
    rows = pd.DataFrame({"key": right, "row": range(len(right))})[wanted]
    pairs = pd.DataFrame({"key": left, "area": range(len(left))}).merge(rows, "left", on="key")
    pairs = pairs.sort_values(["area", "row"])
    return pairs["area"].to_numpy(), pairs["row"].fillna(-1).to_numpy(dtype=np.int64)


def _comparable_keys(areas: Keys, table: Keys) -> tuple[pd.Index, pd.Index]:
    """Each side's normalized keys, but the exact text for areas such as "01" and "1"."""
    spellings = pd.Series(map(str, areas.given), areas.normalized).drop_duplicates()
    alike = spellings[spellings.index.notna() & spellings.index.duplicated(keep=False)]
    left, right = (pd.Index(side.normalized, dtype=object) for side in (areas, table))
    exact = right.isin(alike.index)
    for key, normalized in zip(table.given[exact], right[exact], strict=True):
        if key not in (meant := alike[normalized].tolist()):
            raise InputError(
                f"The table's key {listing([key])} is ambiguous: it could mean the areas "
                f"{listing(meant)}. Give both sides the same keys, as text."
            )
    left = left.where(~left.isin(alike.index), list(map(str, areas.given)))
    return left, right.where(~exact, table.given)
