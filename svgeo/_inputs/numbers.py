"""Reading a column as numbers, whatever its dtype, without mistaking a marker for a value."""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from svgeo._errors import InputError, listing, name_rows
from svgeo._inputs import markers
from svgeo._inputs.markers import CONTROLLED, advise, find_decorated, find_flagged

# The US Census Bureau's stand-ins for estimates and margins of error that it does not publish.
CENSUS_CODES = tuple(-111_111_111 * digit for digit in (2, 3, 6, 8, 9))
MISSING_WORDS = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null"})

_GROUPING = " \u00a0\u202f\u2009'\u2019"
_UNIT_SIGNS = " \u00a0\u202f%$\u20ac\u00a3\u00a5"


# pandas.to_numeric knows neither thousands separators nor decimal commas, and read_csv takes
# "1,2" for 12 once it is told of thousands. These patterns check the groups of digits.
def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{thousands}{_GROUPING}])\d{{3}}(?:\1\d{{3}})*"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if thousands == "," else ""
    plain = rf"(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?"
    return re.compile(rf"[+\-\u2212]?(?:{plain}|(?:{grouped}{lakhs})(?:[{decimal}]\d+)?)", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_PLAIN_SPELLING = {
    ".": str.maketrans("\u2212", "-", "," + _GROUPING),
    ",": str.maketrans("\u2212,", "-.", "." + _GROUPING),
}


def plain_spelling(text: str, decimal: str) -> str | None:
    """The number in a trimmed text as Python spells it, or None if the text is not a number."""
    return text.translate(_PLAIN_SPELLING[decimal]) if _NUMBER[decimal].fullmatch(text) else None


def is_number(text: str) -> bool:
    return bool(_NUMBER["."].fullmatch(text) or _NUMBER[","].fullmatch(text))


def decimal_evidence(texts: Iterable[str]) -> dict[str, str]:
    """The first example of each kind of number: one that needs ".", needs ",", or allows "both"."""
    found: dict[str, str] = {}
    for text in texts:
        if "." in text or "," in text:
            point, comma = _NUMBER["."].fullmatch(text), _NUMBER[","].fullmatch(text)
            if point or comma:
                found.setdefault("both" if point and comma else "." if point else ",", text)
    return found


def is_code(numbers: np.ndarray, codes: Sequence[float]) -> np.ndarray:
    """Which numbers are among the codes, either exactly or as single precision rounds them."""
    return np.isin(numbers, np.concatenate([codes, np.array(codes, dtype=np.float32)]))


def to_numbers(values: pd.Series, label: str, *, controlled: bool = False) -> np.ndarray:
    """A fresh float64 array, with NaN where a value is missing.

    ``label`` names the values in messages, such as "column 'x'". With ``controlled``, any spelling
    of the margin of a controlled estimate gives ``CONTROLLED``.
    """
    if values.dtype.kind in "biuf":
        numbers = values.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    elif values.dtype.kind in "mM":
        raise InputError(
            f"There are dates or durations in {label}, not numbers: "
            f"{name_rows(values.index, values.notna().to_numpy())}. Convert them first, for "
            "example with .dt.year or .dt.days."
        )
    else:
        numbers = _read_cells(values, label)

    infinite = np.isinf(numbers)
    if infinite.any():
        raise InputError(
            f"There are infinite values in {label}, in {name_rows(values.index, infinite)}. "
            "Look for a division by zero or a logarithm of zero, or mark them missing with "
            ".replace([np.inf, -np.inf], np.nan)."
        )
    coded = is_code(numbers, CENSUS_CODES)
    if coded.any():
        raise _markers_error(values, coded, label, "Census Bureau codes for unpublished values")
    exact = is_code(numbers, [CONTROLLED])
    if exact.any() and not controlled:
        raise InputError(
            f"There is a code in {label}: {listing(_distinct_cells(values[exact])[1])}, in "
            f"{name_rows(values.index, exact)}. {markers.CONTROLLED_MEANING} It is not a "
            "quantity: give the column of margins, unchanged, to svnef.fit as moe=. In any other "
            "column, correct it to a plain number or mark it missing."
        )
    numbers[exact] = CONTROLLED
    return numbers


def is_categorical(values: pd.Series, label: str) -> bool:
    """Whether a covariate that a formula names without C(...) holds labels and not numbers."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return True
    if values.dtype.kind in "biufmM":
        return False
    codes, cells = _distinct_cells(values)
    texts = {i: cell.strip() for i, cell in enumerate(cells) if isinstance(cell, str)}
    blank = {i for i, text in texts.items() if text.lower() in MISSING_WORDS}
    others = {t for i, t in texts.items() if i not in blank and not is_number(t.strip(_UNIT_SIGNS))}
    labels = others.difference(find_flagged(others), find_decorated(others))
    words = [i for i, text in texts.items() if text in labels]
    counts = np.bincount(codes[codes >= 0], minlength=len(cells))
    counts[list(blank)] = 0
    # Markers may fill most rows of a numeric column, but not most of its distinct values as well.
    if 2 * len(words) > len(cells) - len(blank) and 2 * counts[words].sum() > counts.sum():
        return True
    if padded := [text for text in texts.values() if re.fullmatch("0[0-9]+", text)]:
        raise InputError(
            f"There are zero-padded codes in {label} ({listing(padded)}). If they are labels, "
            "wrap the column in C(...) in the formula. If they are quantities, convert them with "
            "pd.to_numeric."
        )
    return False


def _distinct_cells(values: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Each row's position among the distinct values (-1 if missing), and those values."""
    try:
        codes, distinct = pd.factorize(values.astype(object))
    except TypeError:  # Lists and other cells that cannot be hashed.
        return np.where(values.isna(), -1, np.arange(len(values))), list(values)
    return codes, distinct.tolist()


def _read_cells(values: pd.Series, label: str) -> np.ndarray:
    codes, cells = _distinct_cells(values)
    cells = [cell.strip() if isinstance(cell, str) else cell for cell in cells]
    evidence = decimal_evidence(cell for cell in cells if isinstance(cell, str))
    decimal = "," if "," in evidence else "."

    def rows_with(*texts: str) -> str:
        positions = [i for i, cell in enumerate(cells) if isinstance(cell, str) and cell in texts]
        return name_rows(values.index, np.isin(codes, positions))

    if "." in evidence and "," in evidence:
        raise InputError(
            f"The text in {label} mixes decimal points ({evidence['.']!r}) with decimal commas "
            f"({evidence[',']!r}), as in {rows_with(evidence['.'], evidence[','])}. Correct them "
            "to one form."
        )
    # The extra last item is where the code -1 of a missing cell points.
    read = [_read_cell(cell, decimal) for cell in cells] + [np.nan]
    unread = np.array([number is None for number in read])[codes]
    if unread.any():
        raise _markers_error(values, unread, label, "values that are not numbers")
    if set(evidence) == {"both"}:
        text = evidence["both"]
        mark = "," if "," in text else "."
        as_decimal = ".str.replace(',', '.')" if mark == "," else ""
        raise InputError(
            f"The text {text!r} in {label}, in {rows_with(text)}, is ambiguous: {mark!r} may "
            "separate thousands or decimals, and nothing in the column settles it. Convert the "
            f"column with .str.replace({mark!r}, '').astype(float) for thousands or "
            f"{as_decimal}.astype(float) for decimals."
        )
    return np.array(read, dtype=np.float64)[codes]


def _read_cell(cell: Any, decimal: str) -> float | None:
    if isinstance(cell, str):
        if cell.lower() in MISSING_WORDS:
            return np.nan
        if cell == markers.CONTROLLED_TEXT:
            return CONTROLLED
        cell = plain_spelling(cell, decimal)
    elif isinstance(cell, np.timedelta64) or not isinstance(cell, Real | Decimal | np.bool_):
        return None
    try:
        return None if cell is None else float(cell)
    except OverflowError:
        return np.inf


def _markers_error(values: pd.Series, mask: np.ndarray, label: str, what: str) -> InputError:
    found = _distinct_cells(values[mask])[1]
    how_to_mark_missing = (
        "use .mask(column.isin([{}])) on the column, or pass them as missing=[...] to svnef.attach"
    )
    return InputError(
        f"There are {what} in {label}: {listing(found)}, in {name_rows(values.index, mask)}. "
        + advise(found, how_to_mark_missing)
    )
