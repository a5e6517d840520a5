"""Matching the areas' keys with a table's."""

import re
import unicodedata
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from svgeo._errors import InputError, listing

# Not ".000", which may be a thousand.
_WHOLE_NUMBER = re.compile(r"0*([0-9]+)(?:\.00?)?")
# The Census Bureau's GEO_ID: a summary level, perhaps a variant, a component, "US" and the code.
_CENSUS_ID = re.compile(r"[0-9]{3}(?:[0-9a-z]{2}){1,2}us([0-9a-z]+)")


@dataclass(frozen=True)
class Keys:
    """One side's keys: as given, and with the differences of spelling removed (None if empty)."""

    given: np.ndarray
    loose: np.ndarray

    @classmethod
    def of(cls, values: pd.Series, label: str) -> "Keys":
        if values.dtype.name == "geometry":
            raise InputError(f"The key {label} holds geometry. Use a column of codes or names.")
        given = values.astype(object).where(values.notna(), None).to_numpy()
        exact_below = 2**24 if str(values.dtype).lower().startswith("float32") else 2**53
        rounded = [key for key in given if isinstance(key, float) and abs(key) >= exact_below]
        if rounded:
            raise InputError(
                f"The key {label} holds floating-point numbers too long to be exact "
                f"({listing(rounded)}). Read the column again as text."
            )
        return cls(given, np.array([_loosen(key) for key in given], dtype=object))

    def has_census_ids(self) -> bool:
        return any(key and _CENSUS_ID.fullmatch(key) for key in self.loose)

    def without_census_prefix(self) -> "Keys":
        matches = (_CENSUS_ID.fullmatch(key or "") for key in self.loose)
        bare = [_loosen(m[1]) if m else key for m, key in zip(matches, self.loose, strict=True)]
        return Keys(self.given, np.array(bare, dtype=object))


def _loosen(key: Any) -> str | None:
    if key is None:
        return None
    if isinstance(key, float | Decimal) and key % 1 == 0:
        key = int(key)
    text = " ".join(str(key).split()).casefold()
    whole = _WHOLE_NUMBER.fullmatch(text)
    return whole[1] if whole else unicodedata.normalize("NFC", text) or None


def match_keys(areas: Keys, table: Keys, many_to_one: bool) -> np.ndarray:
    """For each area, the position of its row in the table, or -1."""
    # Where both sides have the prefix, it tells a county from a ZIP code area of the same number.
    if areas.has_census_ids() != table.has_census_ids():
        areas, table = areas.without_census_prefix(), table.without_census_prefix()
    # An empty key has the code -1, and matches nothing.
    codes, distinct = pd.factorize(np.concatenate([areas.loose, table.loose]))
    left, right = codes[: len(areas.loose)], codes[len(areas.loose) :]
    _tell_apart_by_spelling(areas, table, left, right, len(distinct))

    wanted = (right >= 0) & np.isin(right, left)
    repeated = wanted & pd.Index(right).duplicated(keep=False)
    if repeated.any():
        raise InputError(
            f"The table has duplicated keys, in {repeated.sum():,} rows: "
            f"{listing(pd.unique(table.given[repeated]))}. Keep one row for each area, for "
            "example by choosing one year or adding up the rows, and attach that DataFrame."
        )
    shared = (left >= 0) & pd.Index(left).duplicated(keep=False)
    if shared.any() and not many_to_one:
        raise InputError(
            f"The areas have duplicated keys, in {shared.sum():,} rows: "
            f"{listing(pd.unique(areas.given[shared]))}. Their counts would be used more than "
            "once. Dissolve the parts of each area or use a unique key; or, for values that "
            "belong to a whole region, pass many_to_one=True."
        )
    return np.append(np.flatnonzero(wanted), -1)[pd.Index(right[wanted]).get_indexer(left)]


def _tell_apart_by_spelling(
    areas: Keys, table: Keys, left: np.ndarray, right: np.ndarray, next_code: int
) -> None:
    """Recode in place areas such as "01" and "1", which only an exact text can match."""
    alike = np.flatnonzero((left >= 0) & pd.Index(left).duplicated(keep=False))
    spellings: dict[int, dict[str, int]] = {}
    for i in alike:
        spellings.setdefault(left[i], {}).setdefault(str(areas.given[i]), next_code + int(i))
    spellings = {code: group for code, group in spellings.items() if len(group) > 1}
    for i in np.flatnonzero(np.isin(right, list(spellings))):
        key, group = table.given[i], spellings[right[i]]
        if not isinstance(key, str) or key not in group:
            raise InputError(
                f"The table's key {listing([key])} is ambiguous: it could mean the areas "
                f"{listing(list(group))}. Give both sides the same keys, as text."
            )
        right[i] = group[key]
    for i in np.flatnonzero(np.isin(left, list(spellings))):
        left[i] = spellings[left[i]][str(areas.given[i])]
