"""Draw the static maps: one column, the local parameters, or direct beside model estimates."""

from dataclasses import replace
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pyproj import CRS

from svgeo._errors import InputError
from svgeo._plot.fitted_frame import Results
from svgeo._plot.layout import DRAWN_IN, draw_on_axes, map_figure
from svgeo._plot.options import sort_options
from svgeo._plot.projection import MapView, flat_map
from svgeo._plot.shapes import require_geometry
from svgeo._plot.themes import column_theme, comparison_themes, parameter_columns, themes_of


def _map_view(results: Results, target: CRS | None = None) -> MapView:
    return results.hidden_rows.drop_from(flat_map(require_geometry(results.frame), target))


def single_map(
    results: Results, column: Any, ax: Axes | None, categorical: bool = False, **options: Any
) -> Axes:
    classing, marking, page = sort_options(options, len(results.frame))
    geometry = require_geometry(results.frame)
    theme = column_theme(results, column, classing, marking, categorical)
    theme = theme if page.title is None else replace(theme, title=str(page.title))
    if ax is None:
        return map_figure(_map_view(results), [theme], replace(page, title=None)).axes[0]
    if not isinstance(ax, Axes):
        raise InputError(f"ax= is a {type(ax).__name__}. Pass one matplotlib Axes, or None.")
    # Other layers on the Axes are in the frame's own coordinates, and must line up.
    own = geometry.crs if ax.has_data() else None
    draw_on_axes(ax, _map_view(results, DRAWN_IN.get(ax, own) if own else None), theme, page)
    return ax


def parameter_maps(results: Results, **options: Any) -> Figure:
    classing, marking, page = sort_options(options, len(results.frame))
    names = parameter_columns(results)
    themes = themes_of(results, names, names[-1], classing, marking)
    return map_figure(_map_view(results), list(themes.values()), page)


def comparison_maps(results: Results, **options: Any) -> Figure:
    classing, marking, page = sort_options(options, len(results.frame))
    themes = comparison_themes(results, classing, marking)
    page = replace(page, title=results.quantity) if page.title is None else page
    return map_figure(_map_view(results), themes, page, shared_legend=True)
