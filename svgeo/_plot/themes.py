"""Decide what a map of one column shows: the colours, hatching, legend, title and notes.

Figures, the web map and the QGIS style all draw a Theme, so they cannot disagree.
"""

from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import to_rgba

from svgeo._errors import InputError
from svgeo._plot.classes import MISSING, Classes, Classing, categorise, classify
from svgeo._plot.digits import INFINITY, write
from svgeo._plot.fitted_frame import Results, as_floats, as_texts, holds_numbers
from svgeo._plot.significance import check_test, not_significant
from svgeo._results import columns

INSIGNIFICANT = -2
MISSING_COLOUR = "#a8a8a8"
INSIGNIFICANT_COLOUR = "#dedede"
NON_SAMPLED_HATCH = "/////"
UNRELIABLE_HATCH = "\\" * 5
USUAL_CV_THRESHOLD = 0.3

_ON_ESTIMATE_SCALE = ("direct", "estimate", "benchmarked", "lower", "upper", "prior_mean")
_PROBABILITY_BINS = [0.05, 0.2, 0.8, 0.95]


@dataclass(frozen=True, kw_only=True)
class Marking:
    """The user's options for the colours' centre, and for marking uncertain areas."""

    center: Any = "auto"
    cv_threshold: Any = "auto"
    significance: float | None = 0.05
    correction: str = "auto"

    def __post_init__(self) -> None:
        check_test(self.significance, self.correction)
        for name, floor in (("center", -np.inf), ("cv_threshold", 0)):
            value = getattr(self, name)
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            if not (floor < value < np.inf if is_number else value is None or value == "auto"):
                kind = "positive number, such as 0.3" if floor == 0 else "number"
                raise InputError(f"{name}={value!r} is not usable. Give 'auto', None or a {kind}.")


@dataclass(frozen=True)
class Mark:
    """Hatching over some areas. If it has no label, it joins the legend's entry for no value."""

    label: str | None
    hatch: str
    rows: np.ndarray
    cv_threshold: float | None = None
    ink: Any = None

    @property
    def slope(self) -> int:
        """1 if the hatching rises to the right, and -1 if it falls."""
        return 1 if self.hatch == NON_SAMPLED_HATCH else -1


@dataclass(frozen=True, kw_only=True)
class Theme:
    title: str
    classes: Classes
    codes: np.ndarray
    marks: list[Mark] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    missing_colour: str = MISSING_COLOUR
    missing_label: str = "No value"

    @property
    def fills(self) -> dict[int, tuple[str, str]]:
        """The label and colour for each code, in the legend's order: classes, then greys in use."""
        fills = dict(enumerate(zip(self.classes.labels, self.classes.colours, strict=True)))
        if (self.codes == INSIGNIFICANT).any():
            fills[INSIGNIFICANT] = ("Cannot be told from 0", INSIGNIFICANT_COLOUR)
        if (self.codes == MISSING).any():
            fills[MISSING] = (self.missing_label, self.missing_colour)
        return fills


def ink_on(colour: Any) -> str:
    """Return a colour for hatching that is visible on this fill."""
    *rgb, opacity = to_rgba(colour)
    darkness = opacity * (1 - np.dot(rgb, [0.299, 0.587, 0.114]))
    return "#ffffff" if darkness > 0.55 else "#2b2b2b"


def column_theme(
    results: Results, column: Any, classing: Classing, marking: Marking, categorical: bool = False
) -> Theme:
    series = results.series(column)
    suffix = results.suffix_of(series.name)
    title = title_of(results, suffix) if suffix else str(series.name)
    if categorical or suffix in ("flag", "sampled") or not holds_numbers(series):
        classes, codes = categorise(_categories(series, suffix), classing.cmap)
        return Theme(title=title, classes=classes, codes=codes)

    values = as_floats(series)
    center = _center(results, suffix, marking)
    if suffix == "exceedance" and replace(classing, cmap=None) == Classing():
        # Probabilities are read against fixed levels, whatever their spread on this map.
        classing = replace(
            classing, vmin=0, vmax=1, classification_kwds={"bins": _PROBABILITY_BINS}
        )
    classes = classify(values, classing, center)
    if suffix == "nu" and INFINITY in classes.labels:
        classes.labels[-1] = f"{INFINITY} (full shrinkage)"
    theme = Theme(title=title, classes=classes, codes=classes.codes(values))

    if suffix and suffix.startswith("beta_") and marking.significance is not None:
        term = suffix.removeprefix("beta_")
        grey, test = not_significant(results, term, marking.significance, marking.correction)
        theme.codes[grey] = INSIGNIFICANT
        theme.notes.append(test)
    is_estimate = suffix in ("estimate", "benchmarked") or (
        suffix is None and results.is_rescaled_estimate(values)
    )
    is_parameter = suffix is not None and (suffix == "nu" or suffix.startswith(("beta_", "se_")))
    if is_estimate or (suffix and not is_parameter):
        theme.marks.extend(_non_sampled(results))
    if is_estimate:
        _mark_unreliable(theme, results, marking.cv_threshold)
    return theme


def themes_of(
    results: Results, names: list[Any], main: Any, classing: Classing, marking: Marking
) -> dict[Any, Theme]:
    """Return a theme for each column.

    Limits, bins and a centre are in the units of one column, so they apply only to ``main``.
    """
    general = replace(classing, vmin=None, vmax=None)
    if classing.bins is not None:
        general = replace(general, scheme="auto", classification_kwds=None)
    others = general, replace(marking, center="auto")
    return {
        name: column_theme(results, name, *((classing, marking) if name == main else others))
        for name in names
    }


def comparison_themes(results: Results, classing: Classing, marking: Marking) -> list[Theme]:
    """Return themes for the direct and the model estimates, with the same classes.

    Neither is hatched for a high CV. The direct estimates have no CV column, and would wrongly
    look more reliable.
    """
    sides = {
        name: as_floats(results.series(results.prefix + name)) for name in ("direct", "estimate")
    }
    pooled = np.concatenate(list(sides.values()))
    classes = classify(pooled, classing, _center(results, "estimate", marking))
    marks = _non_sampled(results)
    return [
        Theme(title=title, classes=classes, codes=classes.codes(values), marks=marks)
        for title, values in zip(("Direct estimate", "Model estimate"), sides.values(), strict=True)
    ]


def parameter_columns(results: Results) -> list[str]:
    """Return the columns of the paper's Figure 1: any precision, each term and the estimate."""
    results.series(results.prefix + "estimate")
    precision = [] if np.isnan(results.numbers("nu")).all() else ["nu"]
    suffixes = [*precision, *(f"beta_{term}" for term in results.terms), "estimate"]
    return [results.prefix + suffix for suffix in suffixes]


def title_of(results: Results, suffix: str) -> str:
    kind, _, term = suffix.partition("_")
    if kind in ("beta", "se"):
        return str(columns.describe(f"{kind}_{results.term_label(term)}"))
    words = str(columns.describe(suffix))
    if suffix == "exceedance" and results.threshold is not None:
        words = words.replace("the threshold", write(results.threshold))
    if suffix in ("lower", "upper"):
        words = words.replace("interval", results.interval_label.lower())
    if suffix in (*_ON_ESTIMATE_SCALE, "exceedance") and results.quantity:
        return f"{words}: {results.quantity}"
    return words


def _categories(series: pd.Series, suffix: str | None) -> pd.Series:
    if suffix == "flag":
        return pd.Series([flag or "(none)" for flag in as_texts(series)])
    if holds_numbers(series) or isinstance(series.dtype, pd.CategoricalDtype):
        return series
    return series.astype(object).map(str, na_action="ignore")


def _center(results: Results, suffix: str | None, marking: Marking) -> float | None:
    if marking.center != "auto":
        return None if marking.center is None else float(marking.center)
    if suffix in _ON_ESTIMATE_SCALE:
        return 1.0 if results.is_relative_risk else None
    if suffix == "exceedance":
        return 0.5
    return 0.0 if suffix and suffix.startswith("beta_") else None


def _non_sampled(results: Results) -> list[Mark]:
    rows = results.predicted
    return [Mark("Not sampled", NON_SAMPLED_HATCH, rows)] if rows.any() else []


def _mark_unreliable(theme: Theme, results: Results, threshold: Any) -> None:
    if threshold is None:
        return
    estimate, cv = results.numbers("estimate"), results.numbers("cv")
    if np.isnan(cv).all() and not np.isnan(estimate).all():
        theme.notes.append("Unreliable areas are not marked: the frame has no CVs.")
    elif threshold == "auto" and results.has_both_signs:
        theme.notes.append("Unreliable areas are not marked: a CV needs estimates of one sign.")
    else:
        limit = USUAL_CV_THRESHOLD if threshold == "auto" else float(threshold)
        if results.model and results.model.mse == "naive":
            theme.notes.append("The naive MSE is too small, so more areas may be unreliable.")
        rows = (cv > limit) & (theme.codes != MISSING)
        if rows.any():
            label = f"Unreliable (CV > {limit * 100:g}%)"
            theme.marks.append(Mark(label, UNRELIABLE_HATCH, rows, limit))
