"""Standard populations, and matching a table's age groups to them by their labels."""

import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svgeo._errors import InputError, choose, listing
from svgeo._geography.sameness import first_rows, row_codes
from svgeo._inputs.expressions import Categories
from svgeo._inputs.numbers import to_numbers
from svgeo._inputs.periods import key_label

_FIVE_YEARS = tuple(range(0, 95, 5))
# Each has its name, the age at which each group starts (the last is open), and the populations.
_STANDARDS = {
    "us2000": (
        "the US 2000 standard population",
        (0, 1, *_FIVE_YEARS[1:]),
        (3794901, 15191619, 19919840, 20056779, 19819518, 18257225, 17722067, 19511370, 22179956,
         22479229, 19805793, 17224359, 13307234, 10654272, 9409940, 8725574, 7414559, 4900234,
         2678567, 1580606),
    ),
    "europe2013": (
        "the 2013 European standard population",
        _FIVE_YEARS,
        (5000, 5500, 5500, 5500, 6000, 6000, 6500, 7000, 7000, 7000, 7000, 6500, 6000, 5500, 5000,
         4000, 2500, 1500, 1000),
    ),
    "who": (
        "the WHO 2000-2025 standard population",
        _FIVE_YEARS,
        (88569, 86870, 85970, 84670, 82171, 79272, 76073, 71475, 65877, 60379, 53681, 45484,
         37187, 29590, 22092, 15195, 9097, 4398, 1950),
    ),
}  # fmt: skip
_FILLER = re.compile(r"years?|yrs?|\bold\b|\baged?s?\b|\bof\b|\bgroup\b|(?<=\d)\s?y\b|^y(?=[\d ])")
_MORE = r"(?:over|older|above|more|up|plus)"
_OPEN_FROM = 100  # a group that ends at this age or later is as good as open
# Each spelling, with the first age of the group and the first age after it.
_SPELLINGS: dict[str, Any] = {
    r"\[(\d+), ?(\d+)\)": lambda a, b: (a, b),
    r"\((\d+), ?(\d+)\]": lambda a, b: (a + 1, b + 1),
    r"\((-\d+), ?(\d+)\]": lambda a, b: (0, b + 1),
    r"\[(\d+), ?inf[)\]]": lambda a: (a, np.inf),
    r"\((\d+), ?inf[)\]]": lambda a: (a + 1, np.inf),
    r"(\d+) ?(?:to|-|bis) ?(?:<|under|less than|unter) ?(\d+)": lambda a, b: (a, b),
    r"(?:from )?(\d+) ?(?:[-\u2010-\u2015]|to|t|through| ) ?(\d+)": lambda a, b: (a, b + 1),
    r"(?:<|under|less than|younger than|below|lt) ?(\d+)": lambda b: (0, b),
    r"(?:<=|\u2264|le|up to) ?(\d+)|(\d+) (?:and|or) (?:under|younger|less)": lambda b: (0, b + 1),
    rf"(\d+) ?(?:\+|-|(?:(?:and|or|&) ?)?{_MORE})|(?:>=|\u2265|ge) ?(\d+)": lambda a: (a, np.inf),
    r"(?:>|over|older than|more than|gt) ?(\d+)": lambda a: (a + 1, np.inf),
    r"(\d+)": lambda a: (a, a + 1),
}


class Standard(NamedTuple):
    group: np.ndarray  # for each row, its position in ``weights``
    weights: np.ndarray  # they sum to one
    labels: list[Any]
    description: str


def age_range(label: str) -> tuple[float, float] | None:
    """The first age of a group and the first age after it, or None if the label is no age."""
    text = re.sub(r"(?<=\d)\.0\b", "", label.lower().replace("_", " "))
    text = " ".join(_FILLER.sub(" ", text).split())
    for spelling, ends in _SPELLINGS.items():
        if match := re.fullmatch(spelling, text):
            start, stop = ends(*(int(number) for number in match.groups() if number))
            return (start, np.inf if stop >= _OPEN_FROM > start else stop) if start < stop else None
    return None


def _age_column(strata: dict[str, Categories]) -> str:
    def evidence(name: str) -> tuple[float, bool]:
        # Bare numbers may as well be codes for sex or race.
        ages = [label for label in strata[name].labels if age_range(label) and not label.isdigit()]
        return len(ages) / len(strata[name].labels), "age" in name.lower()

    return max(strata, key=evidence)


def _age_groups(name: str, labels: list[str]) -> list[tuple[float, float]]:
    found: Any = [age_range(label) for label in labels]
    fix = "Or pass standard= a mapping from each label to its weight."
    if unread := [label for label, ages in zip(labels, found, strict=True) if ages is None]:
        raise InputError(
            f"The age groups {listing(unread)} in column {name!r} cannot be read. Write them like "
            f"'<1', '35-44' or '85+', and drop rows of unknown age before the fit. {fix}"
        )
    if (1, 2) in found and (1, 5) in found:  # CDC WONDER's code for the first year of life is "1".
        found[found.index((1, 2))] = (0, 1)
    faults: dict[str, list[tuple[str, str]]] = {"overlap": [], "leave a gap": []}
    for young, old in pairwise(sorted(range(len(found)), key=found.__getitem__)):
        if found[young][1] != found[old][0]:
            fault = "overlap" if found[young][1] > found[old][0] else "leave a gap"
            faults[fault].append((labels[young], labels[old]))
    if any(faults.values()):
        said = "; ".join(f"{listing(pairs)} {fault}" for fault, pairs in faults.items() if pairs)
        raise InputError(
            f"The age groups in column {name!r} do not follow one another: {said}. Correct the "
            f"labels, or add the missing ages and fit again. {fix}"
        )
    return found


def _named_standard(key: str, strata: dict[str, Categories]) -> Standard:
    title, starts, people = _STANDARDS[key]
    name, edges = _age_column(strata), [*starts, np.inf]
    labels = strata[name].labels
    groups = _age_groups(name, labels)
    if split := [k for k, ends in zip(labels, groups, strict=True) if not set(ends) <= set(edges)]:
        raise InputError(
            f"The age groups {listing(split)} in column {name!r} split a group of {title}, whose "
            f"groups start at {listing(starts, 4)}, up to 90 and over. Merge them before the fit, "
            "or pass standard= a mapping from each label to its weight."
        )
    weights = np.array([sum(people[edges.index(a) : edges.index(b)]) for a, b in groups], float)
    first, after = min(groups)[0], max(groups)[1]
    ages = f"ages {first} to {after - 1}" if np.isfinite(after) else f"ages {first} and over"
    ages = "all ages" if (first, after) == (0, np.inf) else ages
    return Standard(strata[name].codes, weights / weights.sum(), labels, f"{title}, {ages}")


def _own_standard(standard: Any, strata: dict[str, Categories]) -> Standard:
    given = pd.Series(standard)
    keys = [key_label(key) for key in given.index]
    weight_of = dict(zip(keys, to_numbers(given, "standard="), strict=True))
    if keys and isinstance(keys[0], tuple):
        group = row_codes(*(column.codes for column in strata.values()))
        rows = np.unique(first_rows(group))
        labels: list[Any] = [tuple(c.labels[c.codes[row]] for c in strata.values()) for row in rows]
    else:
        column = max(strata.values(), key=lambda c: len(weight_of.keys() & set(c.labels)))
        group, labels = column.codes, column.labels
    weights = np.array([weight_of.get(label, np.nan) for label in labels])
    lacking = [label for label, weight in zip(labels, weights, strict=True) if not weight >= 0]
    if lacking or len(weight_of) < len(keys) or not weights.sum() > 0:
        raise InputError(
            "standard= needs one weight for each stratum, none negative and some positive"
            + (f"; {listing(lacking)} have none that can be used" if lacking else "")
            + f". Its keys are {listing(keys)}."
        )
    description = f"the given standard population, over {listing(labels, 3)}"
    return Standard(group, weights / weights.sum(), labels, description)


def read_standard(standard: Any, strata: dict[str, Categories]) -> Standard:
    """``strata`` are the fit's columns of strata, by name."""
    if not strata:
        raise InputError(
            "A standard population needs a fit by age group. Fit the table with strata=, such as "
            "strata='age'."
        )
    if isinstance(standard, Mapping | pd.Series):
        return _own_standard(standard, strata)
    return _named_standard(choose("standard", standard, _STANDARDS), strata)
