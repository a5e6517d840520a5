"""Check a map's keyword options, and group them into classes, marks and page layout."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from matplotlib.colors import is_color_like

from svgeo._errors import InputError
from svgeo._plot.areas import checked_style
from svgeo._plot.classes import MISSING, Classing
from svgeo._plot.marks import Mark
from svgeo._plot.themes import Marking, Theme


@dataclass(frozen=True, kw_only=True)
class Page:
    """The user's options for a figure's title, legend, size and style."""

    title: str | None = None
    legend: bool = True
    legend_kwds: Mapping[str, Any] | None = None
    missing_kwds: Mapping[str, Any] | None = None
    scale_bar: bool = True
    figsize: tuple[float, float] | None = None
    style: Mapping[str, Any] = field(default_factory=dict)

    def with_missing_style(self, theme: Theme) -> Theme:
        options = dict(self.missing_kwds or {})
        colour = options.pop("color", options.pop("facecolor", theme.missing_colour))
        label = str(options.pop("label", theme.missing_label))
        hatch, ink = options.pop("hatch", None), options.pop("edgecolor", None)
        if options or not is_color_like(colour):
            raise InputError(
                f"missing_kwds cannot use {options or colour!r}. It takes label, color, and "
                "hatch with its edgecolor."
            )
        missing = theme.codes == MISSING
        marks = [Mark(None, hatch, missing, ink=ink)] if hatch and missing.any() else []
        return replace(theme, missing_colour=colour, missing_label=label, marks=theme.marks + marks)


def sort_options(options: Mapping[str, Any], n_rows: int) -> tuple[Classing, Marking, Page]:
    rest = dict(options)

    def take(kind: type) -> dict[str, Any]:
        names = [item.name for item in fields(kind) if item.name != "style"]
        return {name: rest.pop(name) for name in names if name in rest}

    classing, marking, page = Classing(**take(Classing)), Marking(**take(Marking)), take(Page)
    return classing, marking, Page(**page, style=checked_style(rest, n_rows))
