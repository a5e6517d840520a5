"""Give each map, key, title and note its own room on the page. Lengths are in inches."""

import math
from collections.abc import Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.transforms import Bbox
from pyproj import CRS

from svgeo._errors import InputError
from svgeo._plot.areas import Painter
from svgeo._plot.canvas import new_figure
from svgeo._plot.furniture import NOTE_SIZE, NOTE_STYLE, PLAIN, add_legend, add_scale_bar, wrap
from svgeo._plot.options import Page
from svgeo._plot.projection import MapView
from svgeo._plot.themes import Theme

_MARGIN, _SCALE_BAR_HEIGHT = 0.14, 0.22
_SINGLE_MAP, _PANEL_MAP, _NARROWEST_PANEL = (7.5, 6.0), (4.6, 4.2), 2.2
_TITLE_SIZE = 11
# Small multiples share about this much room, and none is larger than a panel.
_MULTIPLES_ROOM = (9.5, 7.5)

# This remembers each Axes' projection, so that a second map lines up with the first.
DRAWN_IN: WeakKeyDictionary[Axes, CRS | None] = WeakKeyDictionary()


def map_figure(
    view: MapView,
    themes: Sequence[Theme],
    page: Page,
    shared_legend: bool = False,
) -> Figure:
    """Make a figure with one map for each theme, sized to fit unless the page has a figsize."""
    themes = [page.with_missing_style(theme) for theme in themes]
    figure = new_figure(_SINGLE_MAP if page.figsize is None else page.figsize)
    shape = np.array(view.size)
    is_multiples = shared_legend and len(themes) > 2
    if is_multiples:
        n_columns, natural = _multiples(len(themes), shape)
    else:
        n_columns = _number_of_columns(len(themes), shape[0] / shape[1])
        natural = shape * min(np.array(_SINGLE_MAP if len(themes) == 1 else _PANEL_MAP) / shape)
    n_rows = math.ceil(len(themes) / n_columns)
    axes = [figure.add_subplot(n_rows, n_columns, i + 1) for i in range(len(themes))]
    # A shared legend ends the first row, and lists the greys that any of the maps uses.
    keyed = dict(zip(axes, themes, strict=True))
    keyed = {axes[n_columns - 1]: _pooled(themes)} if shared_legend else keyed
    keys = [key for ax, theme in keyed.items() for key in _key(ax, theme, page)]
    key_width, key_height = _extent(keys, figure)
    key_columns = 1 if shared_legend else n_columns

    slot_width = max(natural[0], _NARROWEST_PANEL / (2 if is_multiples else 1))
    width = n_columns * (slot_width + _MARGIN) + key_columns * key_width + _MARGIN
    if page.figsize is not None:
        width = page.figsize[0]
        slot_width = (width - _MARGIN - key_columns * key_width) / n_columns - _MARGIN
    cell_width = slot_width + (0 if shared_legend else key_width)
    titles = [wrap(theme.title, cell_width, _TITLE_SIZE) for theme in themes]
    title_height = max(_text_height(title, _TITLE_SIZE) for title in titles) + 0.1
    heading = wrap(page.title or "", width - 2 * _MARGIN, _TITLE_SIZE + 2)
    top = _MARGIN + _text_height(heading, _TITLE_SIZE + 2)

    painter = Painter(view, page.style)
    has_bar = page.scale_bar and view.metres_per_unit is not None
    notes = [note for theme in themes for note in theme.notes] + view.notes
    scale = min(slot_width / shape[0], natural[1] / shape[1])
    # Notes on small areas depend on the scale, which may depend on the room that the notes leave.
    for _ in range(2):
        caption = _caption(notes + painter.notes(themes, scale), width - 2 * _MARGIN)
        bottom = _MARGIN + _text_height(caption, NOTE_SIZE) + has_bar * _SCALE_BAR_HEIGHT
        slot_height = max(natural[1], key_height / (n_rows if shared_legend else 1))
        height = top + n_rows * (title_height + slot_height + _MARGIN) - _MARGIN + bottom
        if page.figsize is not None:
            height = page.figsize[1]
            slot_height = (height - top - bottom + _MARGIN) / n_rows - title_height - _MARGIN
        scale = min(slot_width / shape[0], slot_height / shape[1])
    if scale * max(shape) < 0.3:
        raise InputError(
            f"figsize={page.figsize!r} leaves no room for the map beside its legend and notes. "
            "Make it larger, or pass legend=False."
        )

    figure.set_size_inches(width, height)
    map_width, map_height = shape * scale
    for i, (ax, theme, title) in enumerate(zip(axes, themes, titles, strict=True)):
        row, column = divmod(i, n_columns)
        left = _MARGIN + column * (cell_width + _MARGIN)
        upper = height - top - title_height - row * (title_height + slot_height + _MARGIN)
        box = Bbox.from_bounds(left, upper - map_height, map_width, map_height)
        _place(ax, box.transformed(figure.dpi_scale_trans), "NW")
        _draw(ax, view, painter, theme, title, scale)
    if has_bar:
        add_scale_bar(axes[(n_rows - 1) * n_columns], view)
    if caption:
        figure.text(_MARGIN / width, _MARGIN / height, caption, va="bottom", **NOTE_STYLE)
    if heading:
        corner = {"x": _MARGIN / width, "y": 1 - _MARGIN / height}
        figure.suptitle(heading, **corner, ha="left", fontsize=_TITLE_SIZE + 2, **PLAIN)
    return figure


def draw_on_axes(ax: Axes, view: MapView, theme: Theme, page: Page) -> None:
    """Draw on the user's Axes, which shrinks to make room unless a layout engine does that."""
    theme = page.with_missing_style(theme)
    figure = ax.figure.figure
    is_first = ax not in DRAWN_IN
    keys = _key(ax, theme, page)
    room = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
    width, height = room.width / figure.dpi, room.height / figure.dpi
    key_width, key_height = _extent(keys, figure)
    key_width = min(key_width, 0.7 * width) * is_first
    painter = Painter(view, page.style)
    scale = min((width - key_width) / view.size[0], height / view.size[1])
    key_hangs_below = key_height > scale * view.size[1]
    notes = theme.notes + view.notes + painter.notes([theme], scale)
    caption = _caption(notes, width - key_width * key_hangs_below)
    has_bar = page.scale_bar and view.metres_per_unit is not None and is_first
    bar_height = has_bar * _SCALE_BAR_HEIGHT
    if is_first and figure.get_layout_engine() is None:
        below = min(bar_height + _text_height(caption, NOTE_SIZE), height / 2)
        shift = np.array([[0, below], [-key_width, 0]]) * figure.dpi
        _place(ax, Bbox(room.get_points() + shift), "NW")
    _draw(ax, view, painter, theme, wrap(theme.title, width, _TITLE_SIZE), scale)
    if has_bar:
        add_scale_bar(ax, view)
    if caption:
        offset = (0, -72 * bar_height - 2)
        ax.annotate(
            caption, (0, 0), offset, "axes fraction", "offset points", va="top", **NOTE_STYLE
        )


def _draw(
    ax: Axes, view: MapView, painter: Painter, theme: Theme, title: str, scale: float
) -> None:
    painter.paint(ax, theme, scale)
    coordinates = view.shapes.coordinates
    middle = (coordinates.min(axis=0) + coordinates.max(axis=0)) / 2
    reach = np.array(view.size) / [2, 2 * view.aspect]
    ax.update_datalim([middle - reach, middle + reach])
    ax.margins(0.03 if len(view.shapes.points) else 0.012)
    ax.autoscale_view()
    ax.set_aspect(view.aspect, adjustable="box")
    ax.set_axis_off()
    # Matplotlib keeps a left title apart from the one that get_title and set_title use.
    ax.set_title(title, x=0, y=1, ha="left", fontsize=_TITLE_SIZE, **PLAIN)
    DRAWN_IN[ax] = view.crs


def _place(ax: Axes, pixels: Bbox, anchor: str) -> None:
    ax.set_position(pixels.transformed(ax.figure.transSubfigure.inverted()))
    ax.set_in_layout(True)  # set_position turns this off, and a tight crop would lose the map.
    ax.set_anchor(anchor)


def _key(ax: Axes, theme: Theme, page: Page) -> list[Artist]:
    return (
        add_legend(ax, theme, page.legend_kwds or {}, page.style.get("alpha"))
        if page.legend
        else []
    )


def _pooled(themes: Sequence[Theme]) -> Theme:
    marks = {mark.label: mark for theme in themes for mark in theme.marks}
    codes = np.concatenate([theme.codes for theme in themes])
    return replace(themes[0], codes=codes, marks=list(marks.values()))


def _extent(keys: Sequence[Artist], figure: Figure) -> tuple[float, float]:
    """Return the width that the legends need to the right of their Axes, and their height."""
    width = height = 0.0
    for key in keys:
        if (box := key.get_tightbbox()) is not None:
            is_beside = not isinstance(key, Legend) or box.x1 > key.parent.bbox.x1
            width = max(width, is_beside * (box.width / figure.dpi + 0.2))
            height = max(height, box.height / figure.dpi + 0.1)
    return width, height


def _number_of_columns(n_panels: int, width_over_height: float) -> int:
    if n_panels <= 3:
        return 1 if n_panels == 3 and width_over_height > 1.5 else n_panels
    return 2 if n_panels == 4 or (width_over_height > 0.9 and n_panels <= 10) else 3


def _multiples(n_panels: int, shape: np.ndarray) -> tuple[int, np.ndarray]:
    """Return the number of columns that gives large maps and full rows, and each map's size."""

    def scale(n_columns: int) -> float:
        room = np.divide(_MULTIPLES_ROOM, [n_columns, math.ceil(n_panels / n_columns)])
        return float(min(np.minimum(room, _PANEL_MAP) / shape))

    def merit(n_columns: int) -> float:
        filled = n_panels / (n_columns * math.ceil(n_panels / n_columns))
        return scale(n_columns) * filled

    best = max(range(n_panels, 0, -1), key=merit)
    return best, shape * scale(best)


def _caption(notes: Sequence[str], width: float) -> str:
    return wrap(" ".join(dict.fromkeys(notes)), width, NOTE_SIZE)


def _text_height(text: str, font_size: float) -> float:
    return len(text.splitlines()) * font_size * 1.3 / 72
