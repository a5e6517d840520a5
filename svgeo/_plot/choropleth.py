"""The three kinds of printed map."""

from dataclasses import replace
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pyproj import CRS

from svgeo._errors import InputError
from svgeo._plot.fitted_frame import Results
from svgeo._plot.ground import Ground, flat_map
from svgeo._plot.layout import DRAWN_IN, fit_into, sheet
from svgeo._plot.options import sort_options
from svgeo._plot.shapes import require_geometry
from svgeo._plot.themes import column_theme, comparison_themes, parameter_columns, themes_of


def _ground(results: Results, target: CRS | None = None) -> Ground:
    ground = flat_map(require_geometry(results.frame), target)
    return results.stacks.top_of(ground)


def single_map(
    results: Results, column: Any, ax: Axes | None, categorical: bool = False, **options: Any
) -> Axes:
    classing, marking, page = sort_options(options, len(results.frame))
    geometry = require_geometry(results.frame)
    theme = column_theme(results, column, classing, marking, categorical)
    theme = theme if page.title is None else replace(theme, title=str(page.title))
    if ax is None:
        return sheet(_ground(results), [theme], replace(page, title=None)).axes[0]
    if not isinstance(ax, Axes):
        raise InputError(f"ax= is a {type(ax).__name__}. Pass one matplotlib Axes, or None.")
    # Other layers on the Axes are in the frame's own coordinates, and must line up.
    own = geometry.crs if ax.has_data() else None
    fit_into(ax, _ground(results, DRAWN_IN.get(ax, own) if own else None), theme, page)
    return ax


def parameter_maps(results: Results, **options: Any) -> Figure:
    classing, marking, page = sort_options(options, len(results.frame))
    names = parameter_columns(results)
    themes = themes_of(results, names, names[-1], classing, marking)
    return sheet(_ground(results), list(themes.values()), page)


def comparison_maps(results: Results, **options: Any) -> Figure:
    classing, marking, page = sort_options(options, len(results.frame))
    themes = comparison_themes(results, classing, marking)
    page = replace(page, title=results.quantity) if page.title is None else page
    return sheet(_ground(results), themes, page, shared_key=True)
