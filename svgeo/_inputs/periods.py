"""Placing the values of a ``time`` column on one axis, whatever their type or spelling."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svgeo._errors import InputError, listing, name_rows

_YEAR = r"((?:1[6-9]|2[01])\d\d)"
_DECORATION = re.compile(r"^(?:fy|cy|year|y)\s*|\s*(?:\(.*\)|\*+)$")
_SPAN = re.compile(rf"{_YEAR}\s*(?:[-/_\u2013\u2014]|to|through)\s*(\d\d|\d{{4}})")
_PART = re.compile(rf"{_YEAR}[-\s/]?([qmwhs])\s?(\d\d?)|([qmwhs])\s?(\d\d?)[-\s/]?{_YEAR}")
_PARTS_OF_A_YEAR = {"h": 2, "s": 2, "q": 4, "m": 12, "w": 52.18}
_DATE_FORMATS = ("ISO8601", "%b %Y", "%B %Y", "%b., %Y", "%b-%Y", "%Y/%m", "%m/%Y", "%Y/%m/%d")
_PACKED_DATES = {6: "%Y%m", 8: "%Y%m%d"}


class Periods(NamedTuple):
    codes: np.ndarray  # for each row, its period's position in time
    times: tuple[float, ...]  # the middle of each period; in years, where that can be told
    labels: tuple[str, ...]
    overlap: bool  # whether some periods share years, as rolling averages do


def period_label(value: Any) -> str:
    """One spelling for a period, whatever dtype its column has now."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value).strip().removesuffix(" 00:00:00")


def key_label(key: Any) -> Any:
    """The same for a key of a user's mapping, which may be a tuple."""
    return tuple(map(period_label, key)) if isinstance(key, tuple) else period_label(key)


def _years(dates: Any) -> np.ndarray:
    """Every month counts as a twelfth of a year, so that monthly data are evenly spaced."""
    dates = pd.DatetimeIndex(dates)
    day = dates.day - 1 + (dates - dates.normalize()) / pd.Timedelta(days=1)
    return np.asarray(dates.year + (dates.month - 1 + day / dates.days_in_month) / 12, float)


def _dates(texts: list[str], formats: Any) -> np.ndarray | None:
    for spelling in formats:
        dates = pd.to_datetime(pd.Series(texts), format=spelling, errors="coerce", utc=True)
        if dates.notna().all():
            return _years(dates)
    return None


def _span(text: str) -> tuple[float, float] | None:
    """The start and end of a label such as "2014", "2010-14" or "2020 Q3", in years."""
    if re.fullmatch(_YEAR, text):
        return int(text), int(text) + 1
    if match := _SPAN.fullmatch(text):
        first, last = int(match[1]), int(match[2])
        last = first + (last - first) % 100 if len(match[2]) == 2 else last
        # "2010/11" and "2010-11" are one financial or school year, not two calendar years.
        straddles = last == first + 1 and (len(match[2]) == 2 or "/" in text)
        return (first + 0.5, last + 0.5) if straddles else (first, last + 1)
    if match := _PART.fullmatch(text):
        year, kind, part = match.group(1, 2, 3) if match[1] else match.group(6, 4, 5)
        length = 1 / _PARTS_OF_A_YEAR[kind]
        return int(year) + (int(part) - 1) * length, int(year) + min(int(part) * length, 1)
    return None


def _spans_of_labels(labels: list[str]) -> np.ndarray | None:
    """(start or end, period), or None if the labels say nothing of time."""
    texts = [_DECORATION.sub("", label.lower()) for label in labels]
    spans: Any = [_span(text) for text in texts]
    # "2010-03" and "2010-04" are months, since as spans of years they would differ in length.
    lengths = {span[1] - span[0] for span in spans if span}
    as_months = _dates(texts, ["%Y-%m", "%Y/%m"]) if len(lengths) > 1 else None
    if as_months is None and None not in spans and all(start < end for start, end in spans):
        return np.array(spans, float).T
    numbers = pd.to_numeric(pd.Series(texts), errors="coerce").to_numpy(float)
    if not np.isfinite(numbers).all():
        moments = _dates(texts, _DATE_FORMATS) if as_months is None else as_months
        return None if moments is None else np.array([moments, moments])
    # As a plain number, 201012 would lie 89 steps before 201101.
    width = len(texts[0])
    packed = all(len(text) == width and re.match(_YEAR, text) for text in texts)
    dates = _dates(texts, [_PACKED_DATES[width]]) if packed and width in _PACKED_DATES else None
    if packed and width == 5 and np.isin(numbers % 10, [1, 2, 3, 4]).all():
        dates = numbers // 10 + (numbers % 10 - 1) / 4
    return np.array([numbers if dates is None else dates] * 2)


def _spans(distinct: pd.Index, labels: list[str]) -> np.ndarray | None:
    if isinstance(distinct, pd.CategoricalIndex):
        plain = _spans(pd.Index(distinct.astype(distinct.categories.dtype)), labels)
        if not distinct.ordered:
            return plain
        # Labels that are dates know the spacing; the order that the user declared prevails.
        in_order = (
            plain is not None and (np.diff(plain.sum(0)[np.argsort(distinct.codes)]) > 0).all()
        )
        return plain if in_order else np.array([distinct.codes] * 2, float)
    if isinstance(distinct, pd.PeriodIndex):
        return np.array([_years(distinct.start_time), _years((distinct + 1).start_time)])
    if isinstance(distinct, pd.IntervalIndex):
        return _spans(distinct.mid, [period_label(value) for value in distinct.mid])
    if isinstance(distinct, pd.DatetimeIndex):
        return np.array([_years(distinct)] * 2)
    return _spans_of_labels(labels)


def read_periods(values: pd.Series, label: str) -> Periods:
    """``label`` is how a message should call the column."""
    codes, found = pd.factorize(values)
    labels = [period_label(value) for value in found]
    blank = np.array([not name for name in labels] + [True])[codes]
    if blank.any():
        raise InputError(
            f"The period, {label}, is missing in {name_rows(values.index, blank)}. Fill it in, or "
            "drop these rows if they are totals."
        )
    spans = _spans(pd.Index(found), labels)
    if spans is None:
        odd = [name for name in labels if _spans_of_labels([name]) is None] or labels
        raise InputError(
            f"The periods in {label} cannot be put in order: {listing(odd)}, in "
            f"{name_rows(values.index, np.isin(labels, odd)[codes])}. Use years, ISO dates or "
            "labels such as '2010-2014', or give the order with pd.Categorical(..., ordered=True). "
            "Drop any rows of totals."
        )
    # One period can have several spellings, such as 2010 and "2010".
    spans, first, position = np.unique(spans.T, axis=0, return_index=True, return_inverse=True)
    start, end = spans.T
    names = [labels[k] for k in first]
    if (nested := np.flatnonzero((np.diff(end) <= 0) | (np.diff(start) <= 0))).size:
        pair = [names[nested[0]], names[nested[0] + 1]]
        rows = np.isin(position.ravel()[codes], [nested[0], nested[0] + 1])
        raise InputError(
            f"The periods in {label} cannot be put in order: one of {listing(pair)} lies within "
            f"the other, in {name_rows(values.index, rows)}. Drop the rows of totals."
        )
    overlap = bool((start[1:] < end[:-1] - 1e-9).any())
    return Periods(position.ravel()[codes], tuple((start + end) / 2), tuple(names), overlap)


def find_period(periods: Periods, value: Any, argument: str) -> int:
    """The position of the period that a value names, in any of its spellings."""
    label = period_label(value)
    if label in periods.labels:
        return periods.labels.index(label)
    spans = _spans_of_labels([label])
    if spans is not None:
        # A year or a month names the one period that lies within it, such as 1 July of that year.
        times = np.array(periods.times)
        within = np.flatnonzero((times >= spans[0, 0] - 1e-9) & (times < spans[1, 0] - 1e-9))
        same = np.flatnonzero(np.isclose(times, spans.mean(), rtol=0, atol=1e-9))
        dated = not any(_SPAN.fullmatch(name) for name in periods.labels)
        if len(same) and (dated or _SPAN.fullmatch(label)):
            return int(same[0])
        if len(within) == 1 and dated:
            return int(within[0])
    raise InputError(
        f"{argument}={value!r} is not one of the periods, which are {listing(periods.labels, 30)}."
    )
