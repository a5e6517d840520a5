"""Write the report as one HTML file, with its figures embedded so that it needs no network."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from svgeo._errors import InputError, SvgeoError, warn
from svgeo._io.files.atomic import draft_of, replace_file
from svgeo._io.files.formats import require_writable
from svgeo._plot.fitted_frame import Results
from svgeo._plot.panels import PanelData
from svgeo._plot.table_rows import in_period
from svgeo._plot.themes import Marking
from svgeo._report import markup, sections
from svgeo._report.area_table import area_table


@dataclass(frozen=True, kw_only=True)
class Sources:
    """What the report is made from. The functions may refit, so they run only if needed."""

    fit: PanelData
    get_rates: Callable[[], Results]  # a row for each area and period, with no strata
    get_summary: Callable[..., Any]
    get_checks: Callable[[], pd.DataFrame]
    get_whole_map: Callable[[], pd.DataFrame]
    get_change: Callable[[str, str, str], pd.DataFrame]  # from the start, the end and how


def _change(sources: Sources, rates: Results, name: Any) -> str:
    periods: Any = rates.periods
    observed = periods.codes[~rates.predicted & ~np.isnan(rates.numbers("estimate"))]
    if len(np.unique(observed)) < 2:
        return ""
    if rates.stratum:
        return markup.notice("Not shown, since a change is worked out for all strata together.")
    start, end = periods.labels[observed.min()], periods.labels[observed.max()]
    # A ratio has a meaning only for rates and proportions.
    how = "ratio" if rates.family and rates.family.counts else "difference"
    return sections.change(Results(sources.get_change(start, end, how)), name)


def _trends(sources: Sources, rates: Results, name: Any, cv_threshold: Any) -> str:
    fit, whole_map = sources.fit.results, None
    if fit.answer is None and fit.sizes is not None and not rates.stratum:
        # If the frame cannot be refitted, the sections on change and diagnostics say so.
        with suppress(InputError):
            whole_map = Results(sources.get_whole_map())
    return sections.trends(rates, whole_map, name, cv_threshold)


def write_report(
    location: Any, sources: Sources, *, title: str | None, name: Any, cv_threshold: Any, time: Any
) -> Path:
    """Write the report and return its path.

    A section with no meaning for this frame is left out. One that cannot be made, as when the model
    record is lost, is replaced by a note that says why, and a warning is given.
    """
    path, marking = _checked_path(location), Marking(cv_threshold=cv_threshold)
    results, is_fit = sources.get_rates(), sources.fit.results.answer is None
    results.series(results.prefix + "estimate")
    # The maps show the latest period with data, and leave forecasts to the section on trends.
    mapped = in_period(
        results, time, results.prefix + ("direct" if results.has("direct") else "estimate")
    )
    areas = area_table(results, name, marking, mapped.period)
    # The summary counts reliable areas by the threshold that the maps use.
    threshold = {} if cv_threshold in ("auto", None) else {"cv_threshold": cv_threshold}
    omitted: dict[str, list[str]] = {}
    parts: dict[str, str] = {}

    def add(heading: str, make: Callable[[], str]) -> None:
        # A frame that lost its record or some rows still has maps and a table worth reporting.
        try:
            parts[heading] = make()
        except InputError as error:
            omitted.setdefault(str(error), []).append(heading.lower())
            parts[heading] = markup.notice(f"Not available. {error}")

    add("Summary", lambda: sources.get_summary(**threshold)._repr_html_())
    parts["Standard"] = sections.standard(results)
    parts["Maps"] = "\n".join(sections.maps(mapped, cv_threshold))
    if sources.fit.results.has("exceedance") and not results.has("exceedance"):
        parts["Maps"] += markup.notice("Exceedance is not mapped: it was found for single strata.")
    if results.periods is not None and len(results.periods.labels) > 1:
        add("Trends", lambda: _trends(sources, results, name, cv_threshold))
        if is_fit:
            add("Change", lambda: _change(sources, results, name))
    if is_fit:
        add("Diagnostics", lambda: sections.diagnostics(sources.fit, sources.get_checks()))
    add("Methods", lambda: sections.methods(results))
    if not is_fit:
        parts["Methods"] += markup.paragraph("The report of the fit itself has its diagnostics.")
    parts["Areas"] = areas
    for reason, headings in omitted.items():
        warn(f"The report has no {' or '.join(headings)}. {reason}")
    if title is None:
        title = "Small area estimates" + (f": {results.quantity}" if results.quantity else "")
    page = markup.document(str(title), {heading: text for heading, text in parts.items() if text})
    try:
        with draft_of(path) as draft:
            draft.write_text(page, "utf-8", errors="replace")
            replace_file(draft, path)
    except OSError as error:
        raise SvgeoError(
            f"The report {str(path)!r} could not be written ({error}). Any earlier file is as it "
            "was. Check the space on the disk and your right to write there."
        ) from error
    return path


def _checked_path(location: Any) -> Path:
    is_path = isinstance(location, str | os.PathLike)
    if not is_path or Path(location).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"A report is a web page, not {location!r}. Give a path ending in .html.")
    path = Path(location).expanduser().resolve()
    require_writable(path)
    return path
