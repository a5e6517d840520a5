"""Word a map's title and the heading of its legend."""

import numpy as np

from svgeo._plot.digits import count_of, write
from svgeo._plot.fitted_frame import Results
from svgeo._results import columns

ON_ESTIMATE_SCALE = ("direct", "estimate", "benchmarked", "lower", "upper", "prior_mean")
_IN_ESTIMATE_UNITS = (*ON_ESTIMATE_SCALE, "rmse", "posterior_sd")
_OF_THE_QUANTITY = (*ON_ESTIMATE_SCALE, "exceedance", "rank", "prob_top", "prob_increase")


def name_of(results: Results, suffix: str) -> str:
    """Say what a result column holds."""
    kind, _, term = suffix.partition("_")
    if kind in ("beta", "se"):
        return str(columns.describe(f"{kind}_{results.term_label(term)}"))
    words, answer = str(columns.describe(suffix)), results.answer
    if suffix == "exceedance" and results.threshold is not None:
        return words.replace("the threshold", write(float(f"{results.threshold:.6g}")))
    if suffix in ("lower", "upper"):
        return words.replace("interval", results.interval_label.lower())
    if suffix == "prob_top" and answer and answer.top:
        return words.replace("the highest", f"the {answer.top:,} highest")
    if suffix == "rank":
        return "Rank"
    if results.change:
        words = {"estimate": "Change", "direct": "Direct change"}.get(suffix, words)
        if answer and suffix in ("estimate", "direct", "prob_increase"):
            return f"{words} from {answer.start} to {answer.end}"
    return words


def title_of(results: Results, suffix: str) -> str:
    words = name_of(results, suffix)
    has_quantity = suffix in _OF_THE_QUANTITY and results.quantity
    return f"{words}: {results.quantity}" if has_quantity else words


def with_selection(title: str | None, results: Results) -> str:
    """Add the period and the stratum that were chosen from a table."""
    if results.period:
        title = f"{title} in {results.period}" if title else results.period
        title += " (forecast)" if results.forecast.any() else ""
    return ", ".join(filter(None, [title, results.stratum]))


def selection_notes(results: Results) -> list[str]:
    """Name the period and the stratum under a map whose title is the user's own."""
    parts = [f"period {results.period}" if results.period else None, results.stratum]
    return [f"Shown: {', '.join(filter(None, parts))}."] if any(parts) else []


def notes_on(results: Results) -> list[str]:
    """Say how the rows were made from a table, and whether any sum lacks some of its parts."""
    partial = int((results.flagged("incomplete") & ~np.isnan(results.numbers("estimate"))).sum())
    note = f"Incomplete: {count_of(partial, 'sum')} with a stratum or an area left out."
    return [*results.notes, note] if partial else list(results.notes)


def unit_of(results: Results, suffix: str | None, with_standard: bool = True) -> str:
    """Give the unit of a column and the standard population behind it, a line for each."""
    lines, answer = [], results.answer
    if suffix in _IN_ESTIMATE_UNITS:
        per = f"per {write(results.per)}" if results.per != 1 else ""
        if results.change == "ratio":
            lines.append(f"Ratio of {answer.end} to {answer.start}" if answer else "Ratio")
        elif results.change:
            lines.append(f"Difference {per}".strip())
        elif per:
            lines.append(per)
    elif suffix == "rank":
        lines.append("1 is the highest")
    is_standardised = suffix is not None and not suffix.startswith(("total", "events", "size"))
    if with_standard and is_standardised and answer and answer.standard:
        lines.append(f"Standardised to {answer.standard}")
    return "\n".join(lines)
