"""Write the default map as a QGIS style (QML), for a GeoPackage's layer_styles table."""

from collections.abc import Mapping
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import shapely
from geopandas import GeoDataFrame
from matplotlib.colors import to_rgb

from svgeo._errors import InputError
from svgeo._plot.classes import MISSING, Classing
from svgeo._plot.fitted_frame import Results
from svgeo._plot.themes import Mark, Marking, column_theme, ink_on
from svgeo._results.columns import describe

# A graduated style skips NULL and can list only ranges. So areas without a value, and the key's
# entries for hatching and notes, get ranges at numbers that no estimate reaches.
_NO_VALUE = -1e300


def default_style(frame: GeoDataFrame, field_names: Mapping[str, str] | None = None) -> str | None:
    """Return a graduated style on the estimate, or None if the frame has no estimate.

    ``field_names`` maps columns to their stored names, where those differ.
    """
    try:
        results = Results(frame)
        if not np.isfinite(results.numbers("estimate")).any():
            return None
        theme = column_theme(results, results.prefix + "estimate", Classing(), Marking())
    except InputError:
        return None  # With several fits or duplicated columns, it is unclear what to draw.
    if not theme.classes.ranges:
        return None

    def stored(suffix: str) -> str:
        return (field_names or {}).get(results.prefix + suffix, results.prefix + suffix)

    def quoted(suffix: str) -> str:
        return '"' + stored(suffix).replace('"', '""') + '"'

    def condition(mark: Mark) -> str:
        if mark.cv_threshold is not None:
            return f"coalesce({quoted('cv')} > {mark.cv_threshold!r}, false)"
        if results.has("sampled"):
            return f"coalesce(lower(to_string({quoted('sampled')})) IN ('0', 'f', 'false'), false)"
        return f"{quoted('direct')} IS NULL"

    has_missing = MISSING in theme.fills
    value = f"coalesce({quoted('estimate')}, {_NO_VALUE!r})" if has_missing else stored("estimate")
    root = Element("qgis", version="3.22.0", styleCategories="Symbology|Fields")
    renderer = SubElement(
        root, "renderer-v2", type="graduatedSymbol", attr=value, graduatedMethod="GraduatedColor"
    )
    ranges, symbols = SubElement(renderer, "ranges"), SubElement(renderer, "symbols")
    dimension = int(shapely.get_dimensions(frame.geometry.to_numpy()).max())
    kind = {0: "marker", 1: "line"}.get(dimension, "fill")

    def add_class(label: str, colour: str, low: float, high: float) -> Element:
        name = str(len(ranges))
        ends = {"lower": repr(float(low)), "upper": repr(float(high))}
        SubElement(ranges, "range", ends, symbol=name, label=label, render="true")
        symbol = SubElement(symbols, "symbol", type=kind, name=name, alpha="1")
        _add_fill(symbol, colour, border_mm=float(np.clip(2 / len(frame) ** 0.5, 0.03, 0.2)))
        return symbol

    marks = [] if kind == "line" else theme.marks
    for code, (label, colour) in theme.fills.items():
        if code == MISSING:
            add_class(label, colour, _NO_VALUE * 1.5, _NO_VALUE / 1.5)
        else:
            symbol = add_class(label, colour, *theme.classes.ranges[code])
            for mark in marks:
                _add_hatch(symbol, mark, ink_on(colour), condition(mark))
    for mark in marks:
        symbol = add_class(str(mark.label), "white", -_NO_VALUE, -_NO_VALUE)
        _add_hatch(symbol, mark, ink_on("white"), None)
    for note in results.hidden_rows.notes:
        add_class(note, "white", -_NO_VALUE, -_NO_VALUE).set("alpha", "0")
    # Older QGIS releases do not read a GeoPackage's own field descriptions, but all show aliases.
    aliases = SubElement(root, "aliases")
    for suffix in filter(None, map(results.suffix_of, frame.columns)):
        alias = f"{describe(suffix)} ({stored(suffix)})"
        SubElement(aliases, "alias", field=stored(suffix), name=alias)
    return tostring(root, encoding="unicode")


def _rgba(colour: str) -> str:
    return ",".join(str(round(255 * part)) for part in (*to_rgb(colour), 1))


def _add_options(parent: Element, options: Mapping[str, object], name: str | None = None) -> None:
    group = SubElement(parent, "Option", {"name": name} if name else {}, type="Map")
    for key, value in options.items():
        if isinstance(value, Mapping):
            _add_options(group, value, key)
        else:
            kind = {bool: "bool", int: "int"}.get(type(value), "QString")
            text = str(value).lower() if kind == "bool" else str(value)
            SubElement(group, "Option", name=key, type=kind, value=text)


def _add_layer(symbol: Element, **options: str) -> Element:
    name = "Simple" + symbol.attrib["type"].capitalize()
    layer = SubElement(symbol, "layer", {"class": name}, enabled="1")
    _add_options(layer, options)
    return layer


def _add_fill(symbol: Element, colour: str, border_mm: float) -> None:
    if symbol.attrib["type"] == "line":
        _add_layer(symbol, line_color=_rgba(colour), line_width="0.6")
        return
    border = {"outline_color": _rgba("#555555"), "outline_width": f"{border_mm:.2f}"}
    shape = {"name": "circle", "size": "2.6"} if symbol.attrib["type"] == "marker" else {}
    _add_layer(symbol, color=_rgba(colour), **border, **shape)


def _add_hatch(symbol: Element, mark: Mark, ink: str, condition: str | None) -> None:
    rises = mark.slope > 0
    if symbol.attrib["type"] == "marker":
        stroke = {"name": "line", "size": "2.6", "angle": "45" if rises else "135"}
        layer = _add_layer(symbol, outline_color=_rgba(ink), outline_width="0.25", **stroke)
    else:
        style = "b_diagonal" if rises else "f_diagonal"
        layer = _add_layer(symbol, color=_rgba(ink), style=style, outline_style="no")
    if condition is not None:
        expression_type = 3
        enabled = {"active": True, "expression": condition, "type": expression_type}
        properties = {"name": "", "properties": {"enabled": enabled}, "type": "collection"}
        _add_options(SubElement(layer, "data_defined_properties"), properties)
