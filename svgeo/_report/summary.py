"""``summary``: a fit in plain words and three small tables, as text or as HTML."""

import html
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

from svgeo._inputs.expressions import column_of
from svgeo._inputs.rows import read_sizes
from svgeo._model.description import Model
from svgeo._model.methods import method_named
from svgeo._results import record
from svgeo._results.assemble import result_values
from svgeo._results.edits import check_unedited
from svgeo._results.flags import MEANINGS, flag_masks
from svgeo._results.restore import stored_call

_WIDTH = 96
Table = list[list[str]]  # the first row is the header


@dataclass(frozen=True, repr=False)
class Summary:
    """Print it, or let Jupyter show it."""

    _facts: Table
    _tables: list[Table]
    _remarks: list[str]

    def __repr__(self) -> str:
        label = max(len(name) for name, _ in self._facts) + 2
        facts = [_wrapped(text, name.ljust(label)) for name, text in self._facts]
        remarks = [_wrapped(remark, "- ") for remark in self._remarks]
        blocks = [facts, *map(_aligned, self._tables), ["Notes", *remarks] if remarks else []]
        return "\n\n".join("\n".join(block) for block in blocks if block)

    def _repr_html_(self) -> str:
        def row(cells: list[str], tag: str, side: str) -> str:
            styles = [f"text-align:{a};padding:2px 10px" for a in ["left", *[side] * len(cells)]]
            pairs = zip(styles, map(html.escape, cells), strict=False)
            return "<tr>" + "".join(f'<{tag} style="{s}">{c}</{tag}>' for s, c in pairs) + "</tr>"

        tables = ["".join(row(fact, "td", "left") for fact in self._facts)] + [
            row(table[0], "th", "right") + "".join(row(r, "td", "right") for r in table[1:])
            for table in self._tables
        ]
        remarks = "".join(f"<li>{html.escape(remark)}</li>" for remark in self._remarks)
        body = "".join(f'<table style="margin:0 0 1em">{table}</table>' for table in tables)
        notes = f"<ul>{remarks}</ul>" if remarks else ""
        # The classes keep MathJax from reading a name with dollar signs as a formula.
        return f'<div class="svgeo-summary tex2jax_ignore mathjax_ignore">{body}{notes}</div>'


def _wrapped(text: str, lead: str) -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead))


def _aligned(table: Table) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in table
    ]


def _number(value: float) -> str:
    if np.isnan(value):
        return "-"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:#.3g}".rstrip(".")


def _bandwidth(model: Model, origin: str) -> str:
    if np.isinf(model.bandwidth):
        chosen = model.bandwidth_selected
        return "infinite: constant coefficients" + (" predict best" if chosen else "")
    size = f"{model.bandwidth:,.0f}" if model.adaptive else _number(model.bandwidth)
    return (
        f"{size} {model.bandwidth_unit}, {origin}; {model.kernel} kernel; "
        f"about {model.neighbours:,.0f} neighbours in a typical local fit"
    )


def _table_facts(model: Model) -> Table:
    facts, periods = [], model.periods
    if model.time:
        facts.append(
            ["Periods", f"{len(periods):,} in {model.time}: {periods[0]} to {periods[-1]}"]
        )
    if model.strata:
        facts.append(["Strata", ", ".join(model.strata)])
    if model.time or model.strata:
        facts.append(["Table", method_named(model.method).table_account(model)])
    if model.suppressed:
        low, high = (f"{end:g}" if isinstance(end, float) else end for end in model.suppressed)
        facts.append(["Suppressed", f"a withheld count is fitted as lying from {low} to {high}"])
    if model.per != 1:
        facts.append(["Scale", f"estimates are per {model.per:,.15g}"])
    return facts


def _period_bandwidths(frame: pd.DataFrame, model: Model) -> str:
    """Where each period has a fit of its own, the range of their bandwidths."""
    periods = record.stored(frame)["inputs"].get("state", {}).get("periods", [])
    widths = [float(state["bandwidth"]) for state in periods if state]
    if len(widths) < 2:
        return ""
    ends = f"{_number(min(widths))} to {_number(max(widths))} {model.bandwidth_unit}"
    return f"{ends} over the periods; in the latest, "


def _facts(frame: pd.DataFrame, model: Model, estimate: np.ndarray, sampled: np.ndarray) -> Table:
    method, lacking = method_named(model.method), int(np.isnan(estimate).sum())
    areas = f"{sampled.sum():,} sampled, {len(estimate) - sampled.sum() - lacking:,} non-sampled"
    if model.time or model.strata:
        areas = f"{model.n_areas:,}, in {len(estimate):,} cells: {areas}"
    mse = {"bootstrap": f"hybrid bootstrap, {model.n_boot:,} replicates"} | {
        "naive": "naive: it leaves out parameter error, and is too small",
        "posterior": "posterior variance",
    }
    facts = [
        ["Model", f"{model.formula}  ({model.family})"],
        ["Method", f"{method.name}: {method.title}"],
        ["Areas", areas + (f", {lacking:,} with no estimate" if lacking else "")],
        *_table_facts(model),
    ]
    if origin := method.bandwidth_origin(model):
        facts.append(["Bandwidth", _period_bandwidths(frame, model) + _bandwidth(model, origin)])
    details = dict(model.details)
    if "neighbour_links" in details:
        links, parts, islands = map(details.pop, ("neighbour_links", "map_parts", "islands"))
        counted = f"{links:,.0f} links; {parts:,.0f} part(s); {islands:,.0f} island(s)"
        facts.append(["Neighbours", counted])
    if details:
        named = (f"{k.replace('_', ' ')} {_number(v)}" for k, v in details.items())
        facts.append(["Details", "; ".join(named)])
    score = f"{model.cv_score:,.2f}"
    if _period_bandwidths(frame, model):
        score += " in the latest period"
    if abs(model.cv_score - model.constant_cv_score) > 0:
        score += (
            f", against {model.constant_cv_score:,.2f} for the constant model; higher is better"
        )
    facts += [["CV score", score], ["MSE", mse.get(model.mse, "")]]
    facts.append(["Intervals", f"{100 * model.level:g}%, with parameter error"])
    if model.approximate:
        error = _number(model.approximation_error or 0.0)
        checked = f"largest error {error} RMSE in a sample of areas refitted exactly"
        facts.append(["Approximate", f"fitted at anchor points; {checked}"])
    return facts


def _row_word(model: Model) -> str:
    return "cell" if model.time or model.strata else "area"


def _parameters(frame: pd.DataFrame, model: Model) -> Table:
    if np.isnan(model.constant.get("nu", np.nan)):  # One regression for the whole table.
        table = [["Parameter", "estimate", "standard error"]]
        for term, suffix in model.terms.items():
            pair = (result_values(frame, model.prefix, f"{k}_{suffix}") for k in ("beta", "se"))
            table.append([term, *(_number(pd.Series(column).median()) for column in pair)])
        return table
    table = [["Parameter", "constant", "local min", "25%", "median", "75%", "max"]]
    columns = {term: f"beta_{suffix}" for term, suffix in model.terms.items()} | {"nu": "nu"}
    for term, suffix in columns.items():
        values = result_values(frame, model.prefix, suffix)
        known = values[~np.isnan(values)] if (~np.isnan(values)).any() else [np.nan]
        quartiles = np.quantile(known, [0, 0.25, 0.5, 0.75, 1], method="nearest")
        table.append([term, *map(_number, [model.constant.get(term, np.nan), *quartiles])])
    return table


def _precision(
    frame: pd.DataFrame, model: Model, sampled: np.ndarray, cv_threshold: float
) -> tuple[Table, str]:
    call = stored_call(frame)
    n = read_sizes(frame, call)[1][sampled]
    direct, estimate, rmse, cv = (
        result_values(frame, model.prefix, suffix)[sampled]
        for suffix in ("direct", "estimate", "rmse", "cv")
    )
    # At the direct value itself, an area with no events would seem to have no error.
    direct_error, own_error = (
        model.per * np.sqrt(call.family.variance(values / model.per) / n)
        for values in (estimate, direct)
    )
    meets = (own_error < cv_threshold * np.abs(direct)).sum()
    unit = _row_word(model)
    table = [
        [f"Sampled {unit}s", "direct", "model"],
        ["Median RMSE", _number(np.median(direct_error)), _number(np.median(rmse))],
        [f"With CV under {cv_threshold:.0%}", f"{meets:,}", f"{(cv < cv_threshold).sum():,}"],
    ]
    change = np.median(rmse / direct_error) - 1
    side = "below" if change < 0 else "above"
    return table, f"the typical {unit}'s RMSE is {abs(change):.0%} {side} its direct estimate's"


def summarise(frame: pd.DataFrame, cv_threshold: float) -> Summary:
    model = record.require_model(frame)
    sampled = result_values(frame, model.prefix, "sampled") > 0
    facts = _facts(frame, model, result_values(frame, model.prefix, "estimate"), sampled)
    tables, remarks = [_parameters(frame, model)], []
    if edited := check_unedited(frame):
        remarks.append(edited)
    elif sampled.any():
        table, gain = _precision(frame, model, sampled, cv_threshold)
        facts.append(["Precision", gain])
        tables.append(table)
    if len(frame) != model.n_rows:
        remarks.append(f"The model was fitted to {model.n_rows:,} rows; these are {len(frame):,}.")
    remarks += method_named(model.method).remarks(model)
    flags = flag_masks(column_of(frame, f"{model.prefix}flag", "a result of the fit"))
    remarks += [
        f"{rows.sum():,} {_row_word(model)}{'' if rows.sum() == 1 else 's'} flagged '{word}'. "
        + MEANINGS[word]
        for word, rows in flags.items()
        if rows.any()
    ]
    return Summary(facts, tables, [*remarks, *model.notes])
