"""Read a fitted frame for drawing. The columns are enough, and the record adds detail."""

import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from svgeo._errors import InputError, unknown_column
from svgeo._model.families import family_named
from svgeo._plot.digits import write_column
from svgeo._plot.hidden_rows import HiddenRows, find_hidden_rows
from svgeo._results import columns
from svgeo._results.record import KEY, optional_model

_EXPECTED_COUNT = re.compile(r"expect|^(e|exp)_?\d*$", re.IGNORECASE)
_ADDED_BY = {
    "exceedance": "exceedance(threshold)",
    "benchmarked": "benchmark()",
    "excess_mse": "benchmark()",
}


def as_floats(values: pd.Series) -> np.ndarray:
    return pd.to_numeric(values, errors="coerce").to_numpy(dtype=float, na_value=np.nan)


def as_texts(values: pd.Series) -> list[str]:
    return values.astype(object).where(values.notna(), "").map(str).tolist()


def holds_numbers(values: pd.Series) -> bool:
    kinds = ("floating", "integer", "mixed-integer-float", "decimal", "empty")
    return pd.api.types.infer_dtype(values, skipna=True) in kinds


class Results:
    """Read-only access to the results under one prefix."""

    def __init__(self, frame: pd.DataFrame, prefix: str | None = None, column: Any = None) -> None:
        self.frame = frame
        self._hidden_rows: HiddenRows | None = None
        if prefix is None and isinstance(column, str) and column in frame.columns:
            # A result's full name shows which fit is meant, and so which areas to hatch.
            owners = [
                start
                for start in columns.fitted_prefixes(frame)
                if start and column.startswith(start) and columns.describe(column[len(start) :])
            ]
            prefix = max(owners, key=len, default=None)
        self.prefix = columns.find_prefix(frame, prefix)
        model = optional_model(frame)
        # The record describes the latest fit only.
        self.model = model if model is not None and model.prefix == self.prefix else None
        self.family = family_named(self.model.family) if self.model else None

    def has(self, suffix: str) -> bool:
        return self.prefix + suffix in self.frame.columns

    def series(self, column: Any) -> pd.Series:
        """Return a result column, named with or without its prefix, or a column of the user's."""
        if not pd.api.types.is_hashable(column):
            raise InputError("column= takes the name of a column. Add the values to the frame.")
        if column in _ADDED_BY and not self.has(column) and column not in self.frame.columns:
            raise InputError(
                f"There is no column {self.prefix + column!r} yet. "
                f"Use the frame that svnef.{_ADDED_BY[column]} returns."
            )
        name = columns.resolve_column(self.frame, column, self.prefix)
        values = self.frame[name]
        if isinstance(values, pd.DataFrame):
            raise InputError(f"Several columns are named {name!r}. Rename or drop all but one.")
        return values

    def suffix_of(self, name: Any) -> str | None:
        """Return a column's name without the prefix, or None if the column is not a result."""
        if not isinstance(name, str) or not name.startswith(self.prefix):
            return None
        suffix = name.removeprefix(self.prefix)
        return suffix if columns.describe(suffix) else None

    def numbers(self, suffix: str) -> np.ndarray:
        """Return a result column as floats, which are all NaN if the column has been dropped."""
        if not self.has(suffix):
            return np.full(len(self.frame), np.nan)
        return as_floats(self.series(self.prefix + suffix))

    def written(self, suffix: str) -> list[str]:
        return write_column(self.numbers(suffix))

    def intervals(self) -> list[str]:
        ends = zip(self.written("lower"), self.written("upper"), strict=True)
        return [f"{lower} to {upper}" if lower and upper else "" for lower, upper in ends]

    @cached_property
    def predicted(self) -> np.ndarray:
        """A mask of the rows that have an estimate but no data of their own."""
        if self.has("sampled"):
            # Text formats bring booleans back as words.
            stored = self.series(self.prefix + "sampled")
            non_sampled = stored.isin([False, 0, "False", "false", "0", "F"]).to_numpy(dtype=bool)
        else:
            non_sampled = np.isnan(self.numbers("direct")) & self.has("direct")
        return non_sampled & ~np.isnan(self.numbers("estimate"))

    @property
    def hidden_rows(self) -> HiddenRows:
        """The rows that a map hides. They are found once, so that a report warns only once."""
        # Under cached_property the warning would point at functools, not at the user's line.
        if self._hidden_rows is None:
            self._hidden_rows = find_hidden_rows(self.frame)
        return self._hidden_rows

    @property
    def has_both_signs(self) -> bool:
        estimate = self.numbers("estimate")
        return bool((estimate < 0).any() and (estimate > 0).any())

    @property
    def terms(self) -> list[str]:
        return columns.term_suffixes(self.frame, self.prefix)

    def term_label(self, suffix: str) -> str:
        """Return the term as the formula spells it."""
        terms = self.model.terms if self.model else {}
        return next((term for term, stored in terms.items() if stored == suffix), suffix)

    @property
    def interval_label(self) -> str:
        return f"{self.model.level * 100:g}% interval" if self.model else "Interval"

    @property
    def threshold(self) -> float | None:
        """The threshold behind the exceedance column."""
        stored = self.frame.attrs[KEY].get("exceedance_threshold") if self.model else None
        return float(stored) if isinstance(stored, int | float) else None

    def is_rescaled_estimate(self, values: np.ndarray) -> bool:
        """Return whether the values are the estimate in other units, such as per 1,000."""
        estimate = self.numbers("estimate")
        usable = np.isfinite(estimate) & np.isfinite(values) & (estimate != 0)
        ratio = values[usable] / estimate[usable]
        return len(ratio) > 2 and ratio[0] != 0 and np.allclose(ratio, ratio[0], rtol=1e-6, atol=0)

    def _input_columns(self) -> Iterator[tuple[str, pd.Series]]:
        for name, values in self.frame.items():
            is_input = self.suffix_of(name) in (None, "input_size")
            if is_input and pd.api.types.is_numeric_dtype(values):
                yield str(name), values

    @cached_property
    def _ratio(self) -> tuple[str, str, np.ndarray] | None:
        """The two columns whose quotient is the direct estimate, and the divisor's values."""
        direct = self.numbers("direct")
        rows = np.flatnonzero(np.isfinite(direct) & (direct != 0))[:50]
        if len(rows) < 3 or (self.family and not self.family.counts):
            return None
        inputs = list(self._input_columns())
        samples = np.array([as_floats(values.iloc[rows]) for _, values in inputs])
        for (divisor, values), sample in zip(inputs, samples, strict=True):
            if np.isfinite(sample).all() and (sample > 0).all() and (sample != 1).any():
                matches = np.isclose(samples, direct[rows] * sample, rtol=1e-6, atol=0).all(axis=1)
                if matches.any():
                    return inputs[int(matches.argmax())][0], divisor, as_floats(values)
        return None

    @property
    def _divisor(self) -> str | None:
        """The name of the user's column of exposures or trials."""
        recorded = self.frame.attrs[KEY]["inputs"].get("size_column") if self.model else None
        name = self._ratio[1] if recorded is None and self._ratio else recorded
        return name if isinstance(name, str) and self.suffix_of(name) is None else None

    @property
    def quantity(self) -> str | None:
        """What is estimated, in the user's own column names."""
        if self.model is None:
            return f"{self._ratio[0]} / {self._divisor}" if self._ratio and self._divisor else None
        response = self.model.formula.partition("~")[0].strip().replace("`", "")
        usual = self.family.size_arguments[0] if self.family and self.family.counts else None
        return f"{response} / {self._divisor or usual}" if usual else response

    @cached_property
    def is_relative_risk(self) -> bool:
        """Whether the exposure is an expected count, judged by its name or by its total.

        Expected counts usually add up to the number of events. A rate that merely lies near 1,
        such as deaths per 100,000, passes neither test.
        """
        direct, estimate = self.numbers("direct"), self.numbers("estimate")
        estimate = estimate[np.isfinite(estimate)]
        if self.family and not self.family.has_relative_risk:
            return False
        # Estimates far from 1 have been rescaled, for example so that the average is 100.
        if len(estimate) == 0 or not 0.1 < np.median(estimate) < 10:
            return False
        if _EXPECTED_COUNT.search(self._divisor or ""):
            return True
        if self._ratio is None:
            return False
        known = np.isfinite(direct) & (self._ratio[2] > 0)
        overall = np.average(direct[known], weights=self._ratio[2][known])
        return bool(abs(overall - 1) < 0.001 and direct[known].max() > 1)

    def area_names(self, column: Any = None) -> tuple[str, list[str]]:
        """Return a heading and each row's name, from ``column`` or the likeliest column."""
        frame = self.frame
        if column is not None and column not in frame.columns:
            raise unknown_column(column, frame.columns, "name=")
        column = self._name_column() if column is None else column
        if column is None:
            return str(frame.index.name or "Area"), [str(label) for label in frame.index]
        values = frame.iloc[:, list(frame.columns).index(column)]
        return str(column), as_texts(values)

    def _name_column(self) -> Any:
        texts = {
            name: values
            for name, values in self.frame.items()
            if self.suffix_of(name) is None
            and pd.api.types.infer_dtype(values, skipna=True) in ("string", "categorical")
        }
        exact = [name for name in texts if str(name).lower() == "name"]
        if exact or not pd.api.types.is_integer_dtype(self.frame.index):
            return next(iter(exact), None)
        distinct = [name for name, values in texts.items() if values.nunique() > 0.9 * len(values)]
        return min(distinct, key=lambda name: "name" not in str(name).lower(), default=None)
