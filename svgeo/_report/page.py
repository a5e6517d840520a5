"""Write the report as one HTML file, with its figures embedded so that it needs no network."""

import base64
import io
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd

from svgeo._errors import InputError, SvgeoError, warn
from svgeo._io.files.atomic import draft_of, replace_file
from svgeo._io.files.formats import require_writable
from svgeo._model.methods import method_named
from svgeo._plot.choropleth import comparison_maps, parameter_maps, single_map
from svgeo._plot.classes import Classing
from svgeo._plot.digits import write_short
from svgeo._plot.fitted_frame import Results, as_texts
from svgeo._plot.panels import BENCHMARK_PANELS, PANELS, PanelData, diagnostic_figure
from svgeo._plot.themes import Marking, column_theme, title_of
from svgeo._report.methods_text import methods_paragraph
from svgeo._results.flags import flag_masks
from svgeo._results.record import require_model

MAX_TABLE_ROWS = 20_000
_DOTS_PER_INCH = 160
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
  max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h2 { margin-top: 2.4rem; border-bottom: 1px solid #ccc; }
nav a { margin-right: 1rem; }
p, figcaption { max-width: 46rem; }
figure { margin: 1.5rem 0; break-inside: avoid; }
figcaption { font-size: .9rem; color: #444; }
img { max-width: 100%; height: auto; }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #e2e2e2; text-align: right; }
tr > :first-child, .data tr > :last-child { text-align: left; }
.data tbody th { font-weight: normal; }
.data thead th { white-space: nowrap; position: sticky; top: 0; background: #f2f2f2; }
.absent { background: #fff4e0; padding: .5rem .8rem; }
@media print { nav { display: none; } .data thead th { position: static; } }
"""


def write_report(
    location: Any,
    data: PanelData,
    *,
    get_summary: Callable[..., Any],
    get_checks: Callable[[], pd.DataFrame],
    title: str | None,
    name: Any,
    cv_threshold: Any,
) -> Path:
    """Write the report and return its path.

    ``get_summary`` and ``get_checks`` need the model record. A section that cannot be made is
    replaced by a note that says why, and a warning is given.
    """
    path, results = _checked_path(location), data.results
    areas = _area_table(results, name, Marking(cv_threshold=cv_threshold))
    # The summary counts reliable areas by the threshold that the maps use.
    threshold = {} if cv_threshold in ("auto", None) else {"cv_threshold": cv_threshold}
    omitted: dict[str, list[str]] = {}

    def section_or_note(heading: str, make: Callable[[], str]) -> str:
        # A frame that lost its record or some rows still has maps and a table worth reporting.
        try:
            return make()
        except InputError as error:
            omitted.setdefault(str(error), []).append(heading.lower())
            return f'<p class="absent">Not available. {escape(str(error))}</p>'

    sections = {
        "Summary": section_or_note("Summary", lambda: get_summary(**threshold)._repr_html_()),
        "Maps": "\n".join(_maps(results, cv_threshold)),
        "Diagnostics": section_or_note("Diagnostics", lambda: _diagnostics(data, get_checks())),
        "Methods": section_or_note("Methods", lambda: _methods(results)),
        "Areas": areas,
    }
    for reason, headings in omitted.items():
        warn(f"The report has no {' or '.join(headings)}. {reason}")
    if title is None:
        title = "Small area estimates" + (f": {results.quantity}" if results.quantity else "")
    try:
        with draft_of(path) as draft:
            draft.write_text(_page(str(title), sections), "utf-8", errors="replace")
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


def _page(title: str, sections: dict[str, str]) -> str:
    links = "".join(f'<a href="#{heading.lower()}">{heading}</a>' for heading in sections)
    body = "\n".join(
        f'<section id="{heading.lower()}">\n<h2>{heading}</h2>\n{content}\n</section>'
        for heading, content in sections.items()
    )
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{escape(title)}</title>
<link rel="icon" href="data:,">
<style>{_STYLE}</style>
</head>
<body>
<h1>{escape(title)}</h1>
<nav>{links}</nav>
{body}
</body>
</html>
"""


def _figure(figure: Any, caption: str) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
    titles = escape("; ".join(" ".join(ax.get_title().split()) for ax in figure.axes))
    return (
        f'<figure><img src="{source}" width="{figure.get_figwidth() * 100:.0f}" alt="{titles}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def _maps(results: Results, cv_threshold: Any) -> Iterator[str]:
    def single(suffix: str, caption: str) -> str:
        ax = single_map(results, results.prefix + suffix, None, cv_threshold=cv_threshold)
        return _figure(ax.figure, caption)

    for note in results.hidden_rows.notes:
        yield f'<p class="absent">{escape(note)} The table of areas lists hidden rows too.</p>'
    yield single("estimate", "The model's estimate for each area.")
    if results.has("benchmarked"):
        yield single("benchmarked", "The estimates after benchmarking.")
    if results.has("direct"):
        caption = "Each area's own data alone, beside the model's estimate, in the same colours."
        yield _figure(comparison_maps(results), caption)
    if results.has("cv"):
        caption = "Root mean squared error as a share of the estimate. Lower is more precise."
        yield single("cv", caption)
    if results.has("exceedance"):
        yield single("exceedance", "The probability that the true value lies above the threshold.")
    if results.terms:
        caption = "The model's parameters in each area. Coefficients show association, not cause."
        yield _figure(parameter_maps(results, cv_threshold=cv_threshold), caption)


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    head = "".join(f'<th scope="col">{escape(heading)}</th>' for heading in headings)
    body = "\n".join(
        f'<tr><th scope="row">{escape(first)}</th>'
        + "".join(f"<td>{escape(cell)}</td>" for cell in rest)
        + "</tr>"
        for first, *rest in rows
    )
    return f'<table class="data"><thead><tr>{head}</tr></thead>\n<tbody>{body}</tbody></table>'


def _diagnostics(data: PanelData, checks: pd.DataFrame) -> str:
    def p_value(value: float) -> str:
        return "< 0.001" if value < 0.001 else write_short(value, 2)

    rows = [
        (str(check), write_short(float(statistic)), p_value(float(p)), str(note))
        for check, statistic, p, note in checks[["statistic", "p_value", "note"]].itertuples()
    ]
    panels = [name for name in PANELS if data.is_benchmarked or name not in BENCHMARK_PANELS]
    caption = "Where the model suits the data, most residuals lie within the grey band."
    table = _table(["Check", "Statistic", "p-value", "Note"], rows)
    return table + _figure(diagnostic_figure(data, panels), caption)


def _methods(results: Results) -> str:
    model = require_model(results.frame)
    cited = escape(method_named(model.method).reference)
    return f"<p>{escape(methods_paragraph(model))}</p><p><cite>{cited}</cite></p>"


def _area_table(results: Results, name: Any, marking: Marking) -> str:
    marks = column_theme(results, results.prefix + "estimate", Classing(), marking).marks
    listed = Results(results.frame.iloc[:MAX_TABLE_ROWS], results.prefix)
    heading, names = listed.area_names(name)
    columns = {"Direct": listed.written("direct"), "Estimate": listed.written("estimate")}
    columns[listed.interval_label] = listed.intervals()
    columns["RMSE"] = listed.written("rmse")
    columns["CV (%)"] = [write_short(cv, 2) for cv in (100 * listed.numbers("cv")).tolist()]
    for suffix in ("benchmarked", "exceedance"):
        if listed.has(suffix):
            columns[title_of(results, suffix)] = listed.written(suffix)
    remarks = {mark.label: mark.rows for mark in marks}
    if listed.has("flag"):
        flags = flag_masks(pd.Series(as_texts(listed.series(listed.prefix + "flag"))))
        remarks |= {word: rows for word, rows in flags.items() if word != "non_sampled"}
    columns["Notes"] = [
        "; ".join(str(remark) for remark, rows in remarks.items() if rows[row])
        for row in range(len(names))
    ]
    table = _table([heading, *columns], zip(names, *columns.values(), strict=True))
    if len(names) == len(results.frame):
        return table
    cut = f"The table lists the first {len(names):,} of {len(results.frame):,} areas."
    warn(f"{cut} Use svnef.to_file for them all.")
    return f'<p class="absent">{cut}</p>{table}'
