"""Build the folium map. The themes go into the page as data, and web.js draws them."""

import json
from collections.abc import Mapping
from dataclasses import fields, replace
from importlib import resources
from typing import Any

import numpy as np

from svgeo._errors import InputError, import_extra, listing, warn
from svgeo._plot.areas import BORDER_COLOUR
from svgeo._plot.classes import Classing, stretched
from svgeo._plot.digits import write_column
from svgeo._plot.fitted_frame import Results, as_floats, as_texts, holds_numbers
from svgeo._plot.options import sort_options
from svgeo._plot.projection import MapView, web_map
from svgeo._plot.shapes import Shapes, require_geometry
from svgeo._plot.themes import INSIGNIFICANT, Marking, Theme, ink_on, themes_of

MAX_AREAS = 100_000
_OPTIONS = [item.name for kind in (Classing, Marking) for item in fields(kind)]
_SHORT_NAMES = {"estimate": "Estimate", "direct": "Direct estimate", "cv": "CV"}
_STYLE = """<style>
.leaflet-container { background: #fff; }
.leaflet-container path:focus { outline: none; }
.leaflet-tooltip, .leaflet-control-layers, .svgeo-legend { font: 13px/1.45 system-ui, sans-serif; }
.svgeo-legend { background: #fff; padding: 8px 10px; max-width: 230px; overflow-wrap: anywhere;
  border: 1px solid #bbb; border-radius: 4px; }
.svgeo-legend div { display: flex; align-items: center; gap: 7px; }
.svgeo-legend i { flex: none; width: 24px; height: 15px; border: 1px solid #888; }
.svgeo-legend small { display: block; margin-top: 5px; color: #444; font-size: 11px; }
</style>"""


def interactive_map(
    results: Results,
    column: Any,
    name: Any,
    tiles: Any,
    map_options: Mapping[str, Any],
    options: Mapping[str, Any],
) -> Any:
    folium = import_extra("folium", "web", "svnef.explore")
    _check(len(results.frame), options)
    view = results.hidden_rows.drop_from(web_map(require_geometry(results.frame)))
    is_on_earth = view.crs is not None
    if tiles is not None and not is_on_earth:
        warn("This map has no CRS or lies at a pole, so no base map fits it. tiles= is left out.")
        tiles = None
    shapes = view.shapes if is_on_earth else _scaled_for_simple_crs(view)
    data = _content(results, column, name, options, view.notes) | {
        "features": _features(shapes),
        "opacity": 1 if tiles is None else 0.8,
        "border": {"color": BORDER_COLOUR, "weight": 0.7 if shapes.n_rows < 500 else 0.25},
        "fitBounds": "location" not in map_options,
    }
    usual: dict[str, Any] = {"zoomSnap": 0.25, "control_scale": is_on_earth}
    usual |= {} if is_on_earth else {"crs": "Simple", "zoom_start": 0, "minZoom": -3}
    web = folium.Map(tiles=tiles, **{**usual, **map_options})
    web.add_child(_script_element(folium, data))
    return web


def _check(n_rows: int, options: Mapping[str, Any]) -> None:
    if unknown := [option for option in options if option not in _OPTIONS]:
        raise InputError(
            f"explore has no option {listing(unknown)}. It takes {listing(_OPTIONS, 20)}; "
            "options of folium.Map go in map_kwds."
        )
    if options.get("scheme", "auto") is None:
        raise InputError("scheme=None is for figures only. Use 'auto', or a mapclassify scheme.")
    if n_rows > MAX_AREAS:
        raise InputError(
            f"{n_rows:,} areas are too many for a web page (the limit is {MAX_AREAS:,}). "
            "Select a region, or use svnef.plot or svnef.to_file."
        )


def _content(
    results: Results, column: Any, name: Any, options: Mapping[str, Any], notes: list[str]
) -> dict[str, Any]:
    classing, marking, _ = sort_options(options, len(results.frame))
    estimate = results.series(results.prefix + "estimate").name
    suffixes = ["estimate", "direct", "cv", "benchmarked", "exceedance"]
    suffixes += [f"beta_{term}" for term in results.terms]
    first = results.series(column).name
    names = [first, *(results.prefix + suffix for suffix in suffixes if results.has(suffix))]
    themes = themes_of(results, list(dict.fromkeys(names)), first, classing, marking)
    if first == estimate and results.has("direct"):
        # Switching between these two should change the values, not the meaning of the colours.
        direct, values = results.prefix + "direct", results.numbers("direct")
        if classes := stretched(themes[estimate].classes, values):
            themes[direct] = replace(themes[direct], classes=classes, codes=classes.codes(values))
    layers = [
        _layer(results, stored, replace(theme, notes=theme.notes + notes))
        for stored, theme in themes.items()
    ]
    lines = [{"name": "Estimate", "values": results.written("estimate")}]
    if results.has("lower") and results.has("upper"):
        lines.append({"name": results.interval_label, "values": results.intervals()})
    return {
        "layers": layers,
        "names": results.area_names(name)[1],
        "lines": lines,
        "estimateMarks": _marks(themes[estimate]),
    }


def _layer(results: Results, column: Any, theme: Theme) -> dict[str, Any]:
    suffix, series = results.suffix_of(column), results.series(column)
    fills = theme.fills
    values = write_column(as_floats(series)) if holds_numbers(series) else as_texts(series)
    position = {code: i for i, code in enumerate(fills)}
    return {
        "name": _SHORT_NAMES.get(suffix or "", theme.title),
        "title": theme.title,
        "isEstimate": suffix == "estimate",
        "values": values,
        "classes": [position[code] for code in theme.codes.tolist()],
        "fills": [
            {
                "label": label,
                "colour": colour,
                "ink": ink_on(colour),
                "isCaution": code == INSIGNIFICANT,
            }
            for code, (label, colour) in fills.items()
        ],
        "marks": _marks(theme),
        "notes": theme.notes,
    }


def _marks(theme: Theme) -> list[dict[str, Any]]:
    return [
        {"label": mark.label, "slope": mark.slope, "rows": "".join(np.where(mark.rows, "1", "0"))}
        for mark in theme.marks
    ]


def _scaled_for_simple_crs(view: MapView) -> Shapes:
    """Scale the shapes to the few hundred units that Leaflet's CRS.Simple shows at usual zooms."""
    coordinates = view.shapes.coordinates * [1, view.aspect]
    return view.shapes.moved_to((coordinates - coordinates.min(axis=0)) * 256 / max(view.size))


def _features(shapes: Shapes) -> list[dict[str, Any]]:
    """Return GeoJSON features with the row's position as id. Six decimals of a degree are 0.1 m."""
    polygons: dict[int, list[Any]] = {}
    rings = np.split(shapes.vertices.round(6), shapes.ring_starts[1:-1])
    for ring, row, is_hole in zip(rings, shapes.ring_rows.tolist(), shapes.is_hole, strict=False):
        if not is_hole:
            polygons.setdefault(row, []).append([])
        polygons[row][-1].append(ring.tolist())
    points = zip(shapes.point_rows.tolist(), shapes.points.round(6).tolist(), strict=True)
    return [
        {"type": "Feature", "id": row, "geometry": {"type": kind, "coordinates": coordinates}}
        for kind, items in (("MultiPolygon", polygons.items()), ("Point", points))
        for row, coordinates in items
    ]


def _script_element(folium: Any, data: dict[str, Any]) -> Any:
    # Without a "<", no text in the data can close the script or open a comment in it.
    payload = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    program = resources.files(__package__).joinpath("web.js").read_text(encoding="utf-8")

    def verbatim(text: str) -> Any:
        # If the text were the template itself, Jinja would run any {{ in it.
        element = folium.Element("{{ this.text }}")
        element.text = text
        return element

    class Areas(folium.MacroElement):  # type: ignore[name-defined]
        def render(self, **_: Any) -> None:
            page, call = self.get_root(), f"({program})({self._parent.get_name()}, {payload});"
            page.header.add_child(verbatim(_STYLE), name="svgeo_style")
            page.script.add_child(verbatim(call), name=self.get_name())

    return Areas()
