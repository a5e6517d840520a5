"""Paint a theme's fills, hatching and borders on an Axes."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib import cbook
from matplotlib.axes import Axes
from matplotlib.collections import Collection, PathCollection
from matplotlib.colors import is_color_like, to_rgba_array
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from svgeo._errors import InputError, listing
from svgeo._plot.digits import count_of
from svgeo._plot.marks import Mark
from svgeo._plot.projection import MapView
from svgeo._plot.shapes import Shapes
from svgeo._plot.themes import Theme, ink_on

BORDER_COLOUR = "#2b2b2b"
_STYLE_OPTIONS = (
    *("alpha", "antialiased", "edgecolor", "linestyle", "linewidth"),
    *("marker", "markersize", "rasterized", "zorder"),
)
# These sizes divide the areas into four groups, each with a border width. All are in points.
_AREA_SIZES, _BORDER_WIDTHS = [2.0, 4.0, 10.0], [0.0, 0.06, 0.12, 0.3]
_SMALLEST_VISIBLE, _SMALLEST_HATCHED, _MOST_DOTS = 2.0, 3.5, 12
_SHUFFLED_BATCHES = 100
# Matplotlib's Agg renderer refuses very long paths, and PDF readers are slow on huge vector maps.
_RINGS_PER_PATH, _MOST_VECTOR_VERTICES = 2_000, 400_000


def checked_style(style: Mapping[str, Any], n_rows: int) -> dict[str, Any]:
    given = {name: value for name, value in style.items() if value is not None}
    checked = cbook.normalize_kwargs(given, Collection)
    unknown = [name for name in checked if name not in _STYLE_OPTIONS]
    if unknown:
        raise InputError(
            f"A map has no option {listing(unknown)}. Colours come from cmap=; "
            f"the style options are {listing(_STYLE_OPTIONS, 20)}."
        )
    for name, value in checked.items():
        is_per_row = not isinstance(value, str | tuple) and np.ndim(value) > 0
        if is_per_row and (name != "markersize" or len(value) != n_rows):
            raise InputError(f"{name}= takes one value for the whole map. Give just one.")
    if checked.get("edgecolor", "face") != "face" and not is_color_like(checked["edgecolor"]):
        raise InputError(f"edgecolor={checked['edgecolor']!r} is not a colour. Try 'white'.")
    return checked


def hatched(patch: Any, hatch: str, ink: str) -> Any:
    patch.set(hatch=hatch, edgecolor=ink, linewidth=0)
    if hasattr(patch, "set_hatch_linewidth"):  # This is new in matplotlib 3.10.
        patch.set_hatch_linewidth(0.5)
    return patch


def stroke_marker(mark: Mark) -> Path:
    """A point cannot be hatched, so it gets one stroke in the hatching's direction, or a dot."""
    if mark.slope == 0:
        return Path.unit_circle()
    return Path([(-1, -mark.slope), (1, mark.slope)])


class Painter:
    """Paint themes on a map. The shapes are prepared once, for any number of panels."""

    def __init__(self, view: MapView, style: Mapping[str, Any]) -> None:
        self._shapes = shapes = view.shapes
        self._style = dict(style)
        self._size = view.size
        signed = shapes.signed_areas()
        # Matplotlib leaves a hole only if its ring runs the opposite way to the outer ring.
        self._is_reversed = (signed < 0) != shapes.is_hole
        covered = np.where(shapes.is_hole, -1, 1) * np.abs(signed) * view.aspect
        self._sizes = np.sqrt(np.bincount(shapes.ring_rows, covered, shapes.n_rows).clip(0))

    def notes(self, themes: Iterable[Theme], scale: float) -> list[str]:
        """Return notes on the areas that are too small to see or to hatch at this scale."""
        rows, dots = self._shapes.ring_rows, self._dots(scale)
        marked = np.zeros(self._shapes.n_rows, dtype=bool)
        for mark in (mark for theme in themes for mark in theme.marks):
            marked[rows] |= mark.rows[rows]
        marked[rows[dots]] = False
        notes = ["Dots stand for areas too small to see."] if len(dots) else []
        if hidden := int((marked & (self._sizes * scale * 72 < _SMALLEST_HATCHED)).sum()):
            notes.append(f"Hatching may not show in {count_of(hidden, 'small area')}.")
        return notes

    def _dots(self, scale: float) -> np.ndarray:
        """Return one ring of each area that is too small to see, such as Ceuta in Spain.

        These areas are drawn as dots, unless there are so many that dots would hide the map.
        """
        rows = self._shapes.ring_rows
        rings = np.flatnonzero(self._sizes[rows] * scale * 72 < _SMALLEST_VISIBLE)
        rings = rings[np.unique(rows[rings], return_index=True)[1]]
        return rings if len(rings) <= _MOST_DOTS else rings[:0]

    def paint(self, ax: Axes, theme: Theme, scale: float) -> None:
        """Paint the polygons and points. ``scale`` is the number of inches for one unit of x."""
        width, height = np.array(self._size) * scale * 72
        shared = {
            "alpha": self._style.get("alpha"),
            "zorder": self._style.get("zorder", 1),
            "rasterized": self._style.get(
                "rasterized", len(self._shapes.vertices) > _MOST_VECTOR_VERTICES
            ),
        }
        self._paint_polygons(ax, theme, self._sizes * scale * 72, shared)
        if len(self._shapes.points):
            rows = self._shapes.point_rows
            usual = np.clip(width * height / len(rows) / 8, 0.5, 40)
            size = np.asarray(self._style.get("markersize", usual))
            size = np.broadcast_to(size, self._shapes.n_rows)[rows]
            self._paint_points(ax, theme, self._shapes.points, rows, size, shared)
        if len(rings := self._dots(scale)):
            points = self._shapes.vertices[self._shapes.ring_starts[rings]]
            rows = self._shapes.ring_rows[rings]
            self._paint_points(ax, theme, points, rows, np.full(len(rows), 16.0), shared)

    def _paint_polygons(
        self, ax: Axes, theme: Theme, sizes: np.ndarray, shared: dict[str, Any]
    ) -> None:
        if len(self._shapes.ring_rows) == 0:
            return
        is_tiny = sizes <= _SMALLEST_VISIBLE
        # Snapping to pixels would drop some small square areas and swell others.
        shared = shared | {"transform": ax.transData, "snap": False}
        fills, paths, rows_of_paths = theme.fills, [], []
        for rings in self._rings_in_painting_order(theme.codes, is_tiny):
            for path in self._paths(rings):
                paths.append(path)
                rows_of_paths.append(self._shapes.ring_rows[rings[0]])
        colours = [fills[code][1] for code in theme.codes[rows_of_paths]]
        # Smoothing the edges of areas near a pixel in size would bleach their colours.
        is_smooth = self._style.get("antialiased", (~is_tiny[rows_of_paths]).tolist())
        look: dict[str, Any] = {"linewidths": 0, "antialiaseds": is_smooth}
        ax.add_collection(PathCollection(paths, facecolors=colours, **look | shared), autolim=False)
        for mark in theme.marks:
            for ink, rows in _rows_by_ink(theme).items():
                for path in self._paths(self._rings_of(mark.rows & rows)):
                    patch = PathPatch(path, fill=False, **shared)
                    ax.add_artist(hatched(patch, mark.hatch, mark.ink or ink))
        widths = np.take(_BORDER_WIDTHS, np.digitize(sizes, _AREA_SIZES))
        if "linewidth" in self._style:
            widths[:] = self._style["linewidth"]
        elif "edgecolor" in self._style:
            widths = widths.clip(_BORDER_WIDTHS[1])
        for width in np.unique(widths[widths > 0]):
            borders = PathCollection(
                list(self._paths(self._rings_of(widths == width))),
                facecolors="none",
                edgecolors=self._style.get("edgecolor", BORDER_COLOUR),
                linestyles=self._style.get("linestyle", "solid"),
                linewidths=width,
                joinstyle="round",
                **shared,
            )
            ax.add_collection(borders, autolim=False)

    def _rings_of(self, rows: np.ndarray) -> np.ndarray:
        return np.flatnonzero(rows[self._shapes.ring_rows])

    def _rings_in_painting_order(self, codes: np.ndarray, is_tiny: np.ndarray) -> list[np.ndarray]:
        """Return groups of rings, each of one class, in the order in which to paint them.

        Where many areas share a pixel, the last one painted takes it. If classes were painted in
        order, the highest would seem to cover the map. So tiny areas are painted first, in
        shuffled batches.
        """
        rows, random = self._shapes.ring_rows, np.random.default_rng(0)
        last = _SHUFFLED_BATCHES
        batches = np.where(is_tiny, random.integers(last, size=len(codes)), last)
        present, which = np.unique(codes, return_inverse=True)
        turns = np.array([random.permutation(len(present)) for _ in range(last + 1)])
        groups = (batches * len(present) + turns[batches, which])[rows]
        order = np.argsort(groups, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)

    def _paths(self, rings: np.ndarray) -> Iterator[Path]:
        """Yield the rings as a few compound paths, which draw far faster than a path per area."""
        shapes = self._shapes
        # A polygon's holes stay in its path.
        shells = np.flatnonzero(~shapes.is_hole[rings])
        for chosen in np.split(rings, shells[::_RINGS_PER_PATH])[1:]:
            yield _compound_path(shapes, chosen, self._is_reversed[chosen])

    def _paint_points(
        self,
        ax: Axes,
        theme: Theme,
        points: np.ndarray,
        rows: np.ndarray,
        sizes: np.ndarray,
        shared: dict[str, Any],
    ) -> None:
        fills = theme.fills
        codes, which = np.unique(theme.codes[rows], return_inverse=True)
        colours = to_rgba_array([fills[code][1] for code in codes])[which]
        shared = shared | {"rasterized": shared["rasterized"] or len(rows) > 50_000}
        # Points are drawn in the frame's order, so that no one class covers the others.
        ax.scatter(
            points[:, 0],
            points[:, 1],
            s=sizes,
            facecolors=colours,
            marker=self._style.get("marker", "o"),
            edgecolors=self._style.get("edgecolor", BORDER_COLOUR),
            linewidths=self._style.get("linewidth", 0.3 if np.median(sizes) > 8 else 0),
            **shared,
        )
        for mark in theme.marks:
            for ink, inked in _rows_by_ink(theme).items():
                chosen = (mark.rows & inked)[rows]
                if chosen.any():
                    x, y = points[chosen].T
                    look: dict[str, Any] = shared | {"marker": stroke_marker(mark), "color": ink}
                    size = sizes[chosen] / (2 if mark.slope else 12)
                    ax.scatter(x, y, s=size, linewidths=0.7, **look)


def _rows_by_ink(theme: Theme) -> dict[str, np.ndarray]:
    inks = {code: ink_on(colour) for code, (_, colour) in theme.fills.items()}
    return {
        ink: np.isin(theme.codes, [code for code in inks if inks[code] == ink])
        for ink in sorted(set(inks.values()))
    }


def _compound_path(shapes: Shapes, rings: np.ndarray, is_reversed: np.ndarray) -> Path:
    starts, ends = shapes.ring_starts[rings], shapes.ring_starts[rings + 1]
    lengths = ends - starts
    firsts = np.cumsum(lengths) - lengths
    along = np.arange(lengths.sum()) - np.repeat(firsts, lengths)
    origins = np.repeat(np.where(is_reversed, ends - 1, starts), lengths)
    directions = np.repeat(np.where(is_reversed, -1, 1), lengths)
    codes = np.full(len(along), Path.LINETO)
    codes[firsts], codes[firsts + lengths - 1] = Path.MOVETO, Path.CLOSEPOLY
    return Path(shapes.vertices[origins + directions * along], codes)
